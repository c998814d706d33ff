"""The waits that users feel: whole commands, with an empty cache of kernels and then with a full one."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import data
from benchmarks.measure import empty_caches, seconds

COLUMNS = ["command", "points", "first", "later", "later, in times `import pymc`"]
_REPEATS = 3


def rows() -> Iterator[list[str]]:
    importing = min(_timed(["-c", "import pymc"], dict(os.environ)) for _ in range(_REPEATS))
    for command, options, y in _commands():
        with tempfile.TemporaryDirectory() as folder, empty_caches() as environment:
            path = Path(folder, "y.csv")
            y.rename("y").rename_axis("date").to_csv(path)
            words = ["-m", "shiftzoo", *command.split(), str(path), *options, "--seed", "1"]
            first = _timed(words, environment)
            later = min(_timed(words, environment) for _ in range(_REPEATS))
        yield [f"`shiftzoo {command}`", f"{len(y):,}", seconds(first), seconds(later), f"{later / importing:.2f}"]


def _commands() -> Iterator[tuple[str, list[str], pd.Series]]:
    from statsmodels.datasets import elec_equip

    turnover = elec_equip.load().data.squeeze().loc["2003":"2012"]
    yield "changes", [], turnover
    yield "forecast", ["--steps", "12"], turnover
    yield "impact", ["--start", "2009-01-01"], turnover
    counts = pd.Series(np.random.default_rng(0).poisson(np.repeat([3, 8], [50, 53])))
    for model in ("poisson-switchpoint", "local-level", "segmented-trend"):
        yield f"fit {model}", [], counts
    yield "fit stochastic-volatility", [], data.sp500_returns().iloc[-250:]
    yield "fit mean-shift", [], pd.Series(data.steps(1))


def _timed(words: list[str], environment: dict[str, str]) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, *words], env=environment, capture_output=True, check=True)
    return time.perf_counter() - began
