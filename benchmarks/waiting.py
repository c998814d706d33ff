"""The waits that users feel, beside the first release's in the same run."""

import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import data, ours
from benchmarks.measure import ROOT, Contender, Run, figure, run, seconds

COLUMNS = ["task", "0.1.0", "now", "ratio"]
FIRST_RELEASE = "5ef68f9"
_FAMILIES = ["MeanShift", "SegmentedTrend", "RateShift", "ProportionShift", "VarianceShift", "RegressionShift"]
# What any fit imports. Numba loads most of itself when the first kernel is called.
_DEPENDENCIES = (
    "import gc, os; gc.disable(); import pandas, scipy.special; from numba.core.registry import cpu_target; "
    "cpu_target.target_context.refresh(); os._exit(0)"
)


@contextmanager
def _installed(commit: str) -> Iterator[dict[str, str]]:
    """An environment in which that commit is as pip leaves it: its bytecode is compiled, and its kernels are not."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
        tarfile.open(fileobj=BytesIO(archive)).extractall(folder, filter="tar")  # noqa: SIM115
        for name in ("models", "inference"):
            Path(folder, "shiftzoo", name).unlink()
            Path(folder, name).rename(Path(folder, "shiftzoo", name))
        site = Path(folder, "site")
        site.mkdir()
        Path(folder, "shiftzoo").rename(site / "shiftzoo")
        (site / "benchmarks").symlink_to(ROOT / "benchmarks")
        subprocess.run([sys.executable, "-m", "compileall", "-q", site / "shiftzoo"], check=True)
        yield os.environ | {"PYTHONPATH": str(site), "PYTHONSAFEPATH": "1", "NUMBA_CACHE_DIR": f"{folder}/kernels"}


def rows() -> Iterator[list[str]]:
    with _installed(FIRST_RELEASE) as old, _installed("HEAD") as new:
        yield from _commands(old, new)
        yield from _fits(old, new)


def _commands(old: dict[str, str], new: dict[str, str]) -> Iterator[list[str]]:
    importing = min(_timed(["-c", "import pymc"], new) for _ in range(4))
    loading = min(_timed(["-c", _DEPENDENCIES], new) for _ in range(4))
    yield ["loading pandas, SciPy and Numba alone, in times `import pymc`", "", f"{loading / importing:.2f}", ""]
    counts = np.random.default_rng(0).poisson(np.repeat([3, 8], [50, 53]))
    returns = data.sp500_returns().iloc[-103:]
    series = [(name, counts) for name in ("poisson-switchpoint", "local-level", "segmented-trend")]
    # The last two were the first release's longest waits.
    series += [
        ("stochastic-volatility", returns),
        *((name, data.steps(1)) for name in ("mean-shift", "segmented-trend")),
    ]
    for name, y in series:
        with tempfile.TemporaryDirectory() as folder:
            pd.Series(y, name="y").rename_axis("date").to_csv(path := Path(folder, "y.csv"))
            words = ["-m", "shiftzoo", "fit", name, str(path), "--seed", "1"]
            emptied = [env | {"NUMBA_CACHE_DIR": f"{folder}/{i}"} for i, env in enumerate((old, new))]
            first = [_timed(words, env) for env in emptied]
            second = [min(_timed(words, env) for _ in range(3)) for env in emptied]
        yield [f"first `shiftzoo fit {name}`, {len(y):,} points", *map(seconds, first), _ratio(*first)]
        yield ["the second, in times `import pymc`", *(f"{x / importing:.2f}" for x in second), _ratio(*second)]


def _fits(old: dict[str, str], new: dict[str, str]) -> Iterator[list[str]]:
    def both(contender: Contender, y: np.ndarray) -> list[Run]:
        return [run(contender, y, environment) for environment in (old, new)]

    noise = np.random.default_rng(0).normal(size=10_000)
    for family in _FAMILIES:
        contender = Contender("", ours.no_change, {"model": family})
        short, long = (run(contender, noise[:length], new).seconds for length in (1000, 10_000))
        # The first release takes minutes at 10,000 points, and has only the first two families.
        before = run(contender, noise[:1000], old).seconds if family in _FAMILIES[:2] else None
        yield [
            f"`{family}`, no change, 1,000 points",
            seconds(before) if before else "",
            seconds(short),
            _ratio(before, short) if before else "",
        ]
        yield ["at 10,000 points, in times that", "", f"{long / short:.1f}", ""]
    peaks = [one.megabytes for one in both(Contender("", ours.mean_shifts), data.steps(40))]
    yield ["`MeanShift`, 100,000 points, peak MB", *(f"{peak:,.0f}" for peak in peaks), _ratio(*peaks)]
    for kind in ("t", "normal"):
        settings = {"model": "StochasticVolatility", "backend": "gibbs", "arguments": {"noise": kind}, "cores": 1}
        speeds = [one.speed for one in both(Contender("", ours.posterior, settings), data.returns(1))]
        yield [
            f"`StochasticVolatility`, {kind} noise, T = 2,500, one core, ESS/s",
            *map(figure, speeds),
            _ratio(*speeds[::-1]),
        ]
        settings["arguments"] = {"noise": kind, "leverage": True}
        levered = run(Contender("", ours.posterior, settings), data.returns(1), new).speed
        yield ["with leverage, as a share of that", "", f"{levered / speeds[1]:.2f}", ""]
    each = [one.seconds / 20 for one in both(Contender("", ours.scan, {"workers": 1}), data.walks(1, 500, 20))]
    yield ["`scan` of local levels, T = 500, one worker, a column", *map(seconds, each), _ratio(*each)]


def _ratio(first: float, second: float) -> str:
    return f"**{first / second:.1f}**"


def _timed(words: list[str], environment: dict[str, str]) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, *words], env=environment, capture_output=True, check=True)
    return time.perf_counter() - began
