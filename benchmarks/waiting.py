"""The wait that users feel: ``shiftzoo fit`` from start to finish, at the papers' sizes."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from arch.data import nasdaq

from benchmarks.data import sp500_returns
from benchmarks.measure import ROOT, empty_caches, seconds

COLUMNS = ["`shiftzoo fit`", "T", "first run", "second run", "peak MB"]
_COMMAND = "import benchmarks.worker, shiftzoo.cli; shiftzoo.cli.main(); print(benchmarks.worker.peak_megabytes())"


def rows() -> Iterator[list[str]]:
    prices, returns = nasdaq.load()["Adj Close"], sp500_returns().iloc[-469:]
    counts = pd.Series(np.random.default_rng(0).poisson(np.repeat([1.08, 3.92], [519, 815])), name="count")
    series = {"poisson-switchpoint": counts, "stochastic-volatility": returns, "garch": returns}
    series |= dict.fromkeys(
        ["local-level", "linear-drift", "smooth-trend", "trend-shift"], np.log(prices["2016":].iloc[:190])
    )
    series |= dict.fromkeys(["mean-shift", "segmented-trend"], prices["2000":].iloc[:2457])
    series["exponential-trend"] = prices["1999-10-19":].iloc[:100]
    for name, y in series.items():
        with tempfile.TemporaryDirectory() as folder, empty_caches() as environment:
            y.to_csv(Path(folder, "y.csv"))
            words = ["fit", name, str(Path(folder, "y.csv")), "--seed", "1"]
            (cold, _), (warm, memory) = (_timed(words, environment) for _ in range(2))
        yield [name, f"{len(y):,}", seconds(cold), seconds(warm), f"{memory:,.0f}"]


def _timed(words: list[str], environment: dict[str, str]) -> tuple[float, float]:
    """Seconds from start to finish, and peak megabytes."""
    command, began = [sys.executable, "-c", _COMMAND, *words], time.perf_counter()
    done = subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, check=True)
    return time.perf_counter() - began, float(done.stdout.split()[-1])
