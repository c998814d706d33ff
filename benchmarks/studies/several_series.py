"""How often `find_changes` on a table dates a faint shared change, or finds a false one, and what a table costs.

    python -m benchmarks.studies.several_series [made-up real cost] [--first-seed 1000] [--repeats 20]

Constants were picked on seeds under 1,000.
"""

import json
import resource
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import shiftzoo as sz
from benchmarks.data import vendor_file
from benchmarks.studies.changepoints import turing_scores
from benchmarks.studies.parts import print_parts

SHAPE = (160, 30)
LAST_CALM = 79
FAINT = 0.7 * np.outer(np.arange(SHAPE[0]) > LAST_CALM, np.arange(SHAPE[1]) < 12)
TABLES: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "a faint shift": lambda rng: rng.normal(size=SHAPE) + FAINT,
    "correlated noise": lambda rng: 0.4 * rng.normal(size=SHAPE) + rng.normal(size=(SHAPE[0], 1)),
    "random walks": lambda rng: rng.normal(size=SHAPE).cumsum(axis=0),
    "correlated walks": lambda rng: (0.5 * rng.normal(size=SHAPE) + rng.normal(size=(SHAPE[0], 1))).cumsum(axis=0),
}


def made_up(seeds: range) -> pd.DataFrame:
    rows = []
    for name, make in TABLES.items():
        for seed in seeds:
            fit = sz.find_changes(make(np.random.default_rng(seed)), seed=seed, progress=False)
            gaps = np.abs(np.array(fit.changepoints, int) - LAST_CALM)
            is_true = (gaps <= 2) & (name == "a faint shift")
            verdicts = {"draws ok": fit.diagnose().ok, "model ok": fit.check_model().ok}
            rows.append(
                {"table": name, "dated": is_true.any(), "false": (~is_true).any(), "seconds": fit.seconds} | verdicts
            )
    return pd.DataFrame(rows).groupby("table").mean()


def run_log_scores(path: Path, seed: int) -> tuple[float, float]:
    """The covering and F1 on the Turing Change Point Dataset's log of a run, which has two columns."""
    run = json.loads(path.read_text())
    table = pd.DataFrame(run["values"])
    changepoints = sz.find_changes(table, seed=seed, progress=False).changepoints
    return turing_scores({"values": table, "annotations": list(run["annotations"].values())}, changepoints)


def real(seeds: range) -> pd.DataFrame:
    scores = [run_log_scores(vendor_file("changepoints/run_log.json"), seed) for seed in seeds[:3]]
    return pd.DataFrame(scores, columns=["covering", "F1"])


def cost(seeds: range) -> pd.DataFrame:
    rows = []
    for shape in ((100, 4), (1000, 25), (250, 100), (1000, 100)):
        table = np.random.default_rng(seeds[0]).normal(size=shape)
        table[shape[0] // 2 :, ::3] += 1
        began = time.perf_counter()
        sz.find_changes(table, seed=1, progress=False).headline()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        rows.append({"points": shape[0], "columns": shape[1], "seconds": time.perf_counter() - began, "peak MB": peak})
    # The first only loads the kernels.
    return pd.DataFrame(rows[1:])


if __name__ == "__main__":
    print_parts({"made-up": made_up, "real": real, "cost": cost}, __doc__, digits=2)
