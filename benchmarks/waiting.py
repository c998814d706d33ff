"""The wait that users feel: ``shiftzoo fit`` from start to finish, at the papers' sizes."""

import os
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
from benchmarks.measure import empty_caches, seconds

COLUMNS = ["`shiftzoo fit`", "T", "first run", "second run", "peak MB"]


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
            command = [sys.executable, "-m", "shiftzoo", "fit", name, "y.csv", "--seed", "1"]
            (cold, _), (warm, memory) = (_timed(command, folder, environment) for _ in range(2))
        yield [name, f"{len(y):,}", seconds(cold), seconds(warm), f"{memory:,.0f}"]


def _timed(command: list[str], folder: str, environment: dict[str, str]) -> tuple[float, float]:
    began = time.perf_counter()
    process = subprocess.Popen(
        command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - began, usage.ru_maxrss / 1024
