"""Kinds of made-up series with a known truth. Each maker takes a generator and a length."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

Rng = np.random.Generator
Noise = Callable[[Rng, int], np.ndarray]
# The last point of each old regime, the next value's mean and sd, a value at risk, or whether growth is explosive.
Truth = Sequence[int] | tuple[float, float] | float | bool


class Series(NamedTuple):
    y: np.ndarray
    truth: Truth
    arguments: dict[str, object] = {}  # noqa: RUF012


Maker = Callable[[Rng, int], Series]


def white(rng: Rng, n: int) -> np.ndarray:
    return rng.standard_normal(n)


def red(rho: float) -> Noise:
    return lambda rng, n: lfilter([1], [1, -rho], rng.standard_normal(n + 50))[50:]


def heavy(rng: Rng, n: int) -> np.ndarray:
    return rng.standard_t(3, n)


def skewed(rng: Rng, n: int) -> np.ndarray:
    return rng.lognormal(size=n)


def places(rng: Rng, n: int, count: int) -> list[int]:
    """About evenly spread."""
    return [int(n * (i + 1 + rng.uniform(-0.3, 0.3)) / (count + 1)) for i in range(count)]


def staircase(rng: Rng, n: int, levels: Sequence[float]) -> tuple[np.ndarray, list[int]]:
    at = places(rng, n, len(levels) - 1)
    return np.asarray(levels, float)[np.searchsorted(at, np.arange(n))], at


def steps(
    levels: Sequence[float] = (0,), noise: Noise = white, slope: float = 0.0, season: float | Sequence[float] = 0.0
) -> Maker:
    """``season`` is the height of a sine of period 12, or a whole pattern."""

    def make(rng: Rng, n: int) -> Series:
        mean, at = staircase(rng, n, levels)
        t = np.arange(n)
        pattern = season * np.sin(2 * np.pi * t / 12) if np.isscalar(season) else np.resize(season, n)
        return Series(mean + slope * t + pattern + noise(rng, n), at)

    return make


def kink(before: float, after: float, noise: Noise = white) -> Maker:
    def make(rng: Rng, n: int) -> Series:
        [at], t = places(rng, n, 1), np.arange(n)
        return Series(before * t + (after - before) * np.maximum(t - at, 0) + noise(rng, n), [at])

    return make


def variances(sds: Sequence[float]) -> Maker:
    def make(rng: Rng, n: int) -> Series:
        sd, at = staircase(rng, n, sds)
        return Series(sd * white(rng, n), at)

    return make


def curve(shape: Callable[[np.ndarray], np.ndarray], truth: Truth = ()) -> Maker:
    return lambda rng, n: Series(shape(np.linspace(0, 1, n)) + white(rng, n), truth)


def counts(
    rates: Sequence[float],
    size: float = np.inf,
    factor: Callable[[Rng, np.ndarray], np.ndarray | float] = lambda rng, t: 1.0,
) -> Maker:
    """Negative binomial of that ``size``. ``factor`` multiplies the rate, and makes no change of its own."""

    def make(rng: Rng, n: int) -> Series:
        rate, at = staircase(rng, n, rates)
        mixing = 1.0 if np.isinf(size) else rng.gamma(size, 1 / size, n)
        return Series(rng.poisson(rate * mixing * factor(rng, np.arange(n))), at)

    return make


def shares(probabilities: Sequence[float], trials: int, as_counts: bool = False) -> Maker:
    def make(rng: Rng, n: int) -> Series:
        probability, at = staircase(rng, n, probabilities)
        successes = rng.binomial(trials, probability)
        return Series(successes, at, {"trials": trials}) if as_counts else Series(successes / trials, at)

    return make


def overdispersed_shares(rng: Rng, n: int) -> Series:
    return Series(rng.binomial(200, rng.beta(6, 14, n)), [], {"trials": 200})


def regression(slopes: Sequence[float], noise: Noise = white) -> Maker:
    def make(rng: Rng, n: int) -> Series:
        slope, at = staircase(rng, n, slopes)
        x = white(rng, n)
        return Series(slope * x + noise(rng, n), at, {"factors": {"x": x}})

    return make


def spoiled(maker: Maker, size: float, run: int = 1, place: float | None = None) -> Maker:
    """With ``run`` values replaced by one that lies ``size`` sds out."""

    def make(rng: Rng, n: int) -> Series:
        series = maker(rng, n)
        y = np.array(series.y, float)
        at = int((n - run) * (rng.uniform(0.05, 0.25) if place is None else place))
        y[at : at + run] = np.round(y[at] + size * np.diff(y).std())
        return series._replace(y=y)

    return make


def rounded(maker: Maker, tick: float) -> Maker:
    return lambda rng, n: (series := maker(rng, n))._replace(y=np.round(series.y / tick))


def forecastable(level: float = 0.0, bend: float = 0.0, slope: float = 0.0, season: float = 0.0) -> Maker:
    """Unit noise on a level and a slope that wander. The truth is the next value's mean and sd, given the states."""

    def make(rng: Rng, n: int) -> Series:
        path = (slope + bend * white(rng, n + 1).cumsum()).cumsum() + season * np.cos(2 * np.pi * np.arange(n + 1) / 12)
        walk = level * white(rng, n).cumsum()
        return Series(path[:n] + walk + white(rng, n), (path[n] + walk[-1], np.hypot(1, level)))

    return make


def autoregression(weight: Callable[[int], float], drift: float = 0.0) -> Maker:
    return lambda rng, n: Series(lfilter([1], [1, -weight(n)], drift + white(rng, n), zi=[20.0])[0], weight(n) > 1)


def returns(kind: str, noise: Noise = white, mean: float = 0.0, momentum: float = 0.0) -> Maker:
    """The truth is the next return's 99% value at risk, given its variance."""

    def make(rng: Rng, n: int) -> Series:
        sample = noise(rng, 20_000)
        shocks = (noise(rng, n + 1) - sample.mean()) / sample.std()
        variance = np.exp(0.25 * red(0.9)(rng, n + 1) * (kind == "stochastic"))
        for t in range(1, (n + 1) * (kind == "garch")):
            variance[t] = 0.05 + (0.1 * shocks[t - 1] ** 2 + 0.85) * variance[t - 1]
        y = mean + lfilter([1], [1, -momentum], np.sqrt(variance) * shocks)
        worst = (np.quantile(sample, 0.01) - sample.mean()) / sample.std()
        return Series(y[:n], -(y[n] + np.sqrt(variance[n]) * (worst - shocks[n])))

    return make
