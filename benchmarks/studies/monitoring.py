"""The monitor's false alarms, its delays beside a CUSUM that is told the size, and its alarms on real series.

    python -m benchmarks.studies.monitoring [false-alarms delays real speed] [--first-seed 1000] [--repeats 20]

Constants were picked on seeds under 1,000.
"""

import argparse
import copy
import json
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, signal

import shiftzoo as sz
from benchmarks.data import vendor_file
from shiftzoo.analyses.monitoring.monitor import save_monitors
from shiftzoo.cli import commands

GAP = 500
HISTORY = 200
STREAM = 2500
SIZES = (1.0, 1.5, 2.0, 2.5, 3.0, 4.0)
STREAMS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "white": lambda rng, n: rng.normal(size=n),
    "autocorrelated": lambda rng, n: signal.lfilter([1], [1, -0.7], rng.normal(size=n)),
    "Student-t": lambda rng, n: rng.standard_t(3, n),
    "seasonal": lambda rng, n: rng.normal(size=n) + np.resize([3, 2, 0, 0, 1, -2, -4], n),
    "Poisson": lambda rng, n: rng.poisson(3, n),
    "random walk": lambda rng, n: rng.normal(size=n).cumsum(),
}


def false_alarms(seeds: range, history: int = HISTORY) -> pd.Series:
    """As a multiple of the promised rate."""
    rates = {}
    for name, make in STREAMS.items():
        streams = (make(np.random.default_rng(seed), history + STREAM) for seed in seeds)
        alarms = [sz.Monitor(y[:history], GAP).update(y[history:])["alarm"].sum() for y in streams]
        rates[name] = np.mean(alarms) * GAP / STREAM
    return pd.Series(rates)


def cusum_delay(size: float, noise: np.ndarray) -> float:
    """The mean, in points, of a one-sided CUSUM that knows the level, the sd and the size."""

    def gap(limit: float) -> float:
        # Siegmund's approximation of the mean run length with no shift.
        reach = size * (limit + 1.166)
        return 2 * (np.exp(reach) - reach - 1) / size**2 - GAP

    totals = np.cumsum(noise + size / 2, axis=1)
    statistic = totals - np.minimum.accumulate(np.minimum(totals, 0), axis=1)
    return float(np.mean(np.argmax(statistic > optimize.brentq(gap, 0, 20), axis=1) + 1))


def delays(seeds: range, each: int = 15, length: int = 150) -> pd.DataFrame:
    """The point of the step counts as one. A step that is never caught counts as the whole ``length``."""
    found: dict[float, list[int]] = {size: [] for size in SIZES}
    for seed in seeds:
        rng = np.random.default_rng(seed)
        learnt = sz.Monitor(rng.normal(size=HISTORY), GAP)
        for _ in range(each):
            before = copy.deepcopy(learnt)
            if before.update(rng.normal(size=30))["alarm"].any():
                continue
            for size in SIZES:
                alarms = copy.deepcopy(before).update(size + rng.normal(size=length))["alarm"]
                found[size].append(np.argmax(alarms) + 1 if alarms.any() else length)
    noise = np.random.default_rng(0).normal(size=(4000, length))
    table = pd.DataFrame(found).agg(["median", "mean"]).T
    table["CUSUM"] = [cusum_delay(size, noise) for size in SIZES]
    return table.assign(allowed=1.3 * table["CUSUM"] + 1)


def real() -> None:
    cpu = sz.read_series(vendor_file("studies/database_cpu.csv"))
    rows = sz.Monitor(cpu[:2000]).update(cpu[2000:])
    print(rows[rows["alarm"]][["since", "size", "relative"]], f"{rows['spike'].sum()} spikes", sep="\n")
    for name, series in json.loads(vendor_file("changepoints/outbreaks.json").read_text()).items():
        counts = np.array(series["counts"])
        marked = np.flatnonzero(series["outbreak"])
        rows = sz.Monitor(counts[:26], direction="up").update(counts[26:])
        alarms, spikes = (rows.index[rows[column]].tolist() for column in ("alarm", "spike"))
        print(f"{name}: outbreak weeks {marked[0]} to {marked[-1]}, alarms {alarms}, spikes {spikes}")


def speed(columns: int = 1000) -> None:
    rng = np.random.default_rng(0)
    days = pd.date_range("2020", periods=HISTORY + 1, name="date")
    for name in ("seasonal", "Poisson"):
        y = STREAMS[name](rng, HISTORY + 20_000)
        monitor = sz.Monitor(y[:HISTORY])
        began = time.process_time()
        monitor.update(y[HISTORY:])
        print(f"{name}: {(time.process_time() - began) / 20:.3f} ms a point")
    y = pd.Series(STREAMS["seasonal"](rng, HISTORY + 1), days)
    table = pd.DataFrame(dict.fromkeys((f"c{i}" for i in range(columns)), y))
    monitor = sz.Monitor(y[:-1])
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(file := Path(folder, "table.csv"))
        save_monitors(dict.fromkeys(table, monitor), state := Path(folder, "state"))
        began = time.process_time()
        commands.shiftzoo.main(["watch", str(file), "--state", str(state)], standalone_mode=False)
        print(f"{columns} columns: {time.process_time() - began:.1f} s, {state.stat().st_size / 1e6:.0f} MB of state")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["false-alarms", "delays", "real", "speed"])
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=20)
    asked = parser.parse_args()
    seeds = range(asked.first_seed, asked.first_seed + asked.repeats)
    if "false-alarms" in asked.parts:
        print(pd.DataFrame({length: false_alarms(seeds, length) for length in (HISTORY, 40)}).round(2), flush=True)
    if "delays" in asked.parts:
        print(delays(seeds).round(2), flush=True)
    if "real" in asked.parts:
        real()
    if "speed" in asked.parts:
        speed()
