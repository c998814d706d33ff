"""Series for the benchmarks and studies. Those with a ``scale`` come at that multiple of their stated size."""

import os
from pathlib import Path

import numpy as np
import pandas as pd


def sp500_returns() -> pd.Series:
    from arch.data import sp500

    returns = (100 * np.log(sp500.load()["Adj Close"]).diff()).iloc[-2500:]
    return returns - returns.mean()


def vendor_file(name: str) -> Path:
    """Vendors' data cannot be shipped, so the user supplies a folder of it."""
    path = Path(os.environ.get("SHIFTZOO_DATA", ""), name)
    if not path.is_file():
        raise SystemExit(f"This needs {name} in the folder that SHIFTZOO_DATA names.")
    return path


def returns(scale: float) -> np.ndarray:
    """The S&P 500's, repeated where there are too few."""
    return np.resize(sp500_returns(), round(2500 * scale))


def counts(scale: float) -> np.ndarray:
    """At the switchpoint paper's size and rates."""
    return np.random.default_rng(0).poisson(np.repeat([1.08, 3.92], [round(519 * scale), round(815 * scale)]))


def noisy_walk(scale: float) -> np.ndarray:
    steps, noise = np.random.default_rng(0).normal(size=(2, round(2000 * scale)))
    return 0.3 * steps.cumsum() + noise


def walk_with_factor(scale: float) -> np.ndarray:
    y = noisy_walk(scale)
    factor = np.random.default_rng(1).normal(size=len(y)).cumsum()
    return np.column_stack([y + factor, factor])


def steps(scale: float, changes: int | None = None) -> np.ndarray:
    """Unless their number is given, the changes come as often at any size."""
    rng = np.random.default_rng(0)
    length = round(2500 * scale)
    changes = round(13 * scale) - 1 if changes is None else changes
    stops = np.round((np.arange(1, changes + 1) + rng.uniform(-0.3, 0.3, changes)) * length / (changes + 1)).astype(int)
    means = np.repeat(np.resize([0.0, 2.5, -1.5], changes + 1), np.diff([0, *stops, length]))
    return means + rng.normal(size=length)


def walks(scale: float, length: int, columns: int) -> np.ndarray:
    """It is the columns that grow."""
    return np.random.default_rng(0).normal(size=(round(columns * scale), length)).cumsum(axis=1).T


def seasonal_walk(scale: float) -> np.ndarray:
    walk = noisy_walk(scale)
    return walk + 3 * np.sin(np.pi * np.arange(len(walk)) / 6)


def components(scale: float) -> np.ndarray:
    """A level, a slope, a monthly season and an AR(2), seen through noise."""
    from scipy.signal import lfilter

    level, slope, ar, noise = np.random.default_rng(0).normal(size=(4, round(500 * scale)))
    trend = (0.2 * level + (0.01 * slope).cumsum()).cumsum()
    season = 3 * np.sin(np.pi * np.arange(len(trend)) / 6)
    return trend + season + lfilter([0.7], [1.0, -0.9, 0.4], ar) + 0.5 * noise


def component_counts(scale: float) -> np.ndarray:
    """Poisson counts of about 20, whose log rate has the same components."""
    from scipy.signal import lfilter

    rng = np.random.default_rng(0)
    level, slope, ar = rng.normal(size=(3, round(500 * scale)))
    # The trend is as wide at any length, or a long series would run off to zero or to millions.
    trend = (0.02 * level / scale**0.5 + (1e-4 * slope / scale**1.5).cumsum()).cumsum()
    season = 0.3 * np.sin(np.pi * np.arange(len(trend)) / 6)
    return rng.poisson(20 * np.exp(trend + season + lfilter([0.1], [1.0, -0.9, 0.4], ar)))


def daily(scale: float) -> np.ndarray:
    """Ten years, with a weekly and a yearly season."""
    t = np.arange(int(3653 * scale))
    rng = np.random.default_rng(0)
    yearly = sum(np.cos(2 * np.pi * k * t / 365.25 + k) * 5 / k for k in range(1, 7))
    return yearly + 2.0 * (t % 7 > 4) + 0.1 * rng.normal(size=len(t)).cumsum() + rng.normal(size=len(t))


def made_up(scale: float, kind: str) -> np.ndarray:
    from benchmarks.studies.finding_changes import KINDS

    return KINDS[kind](np.random.default_rng(0), round(500 * scale)).y
