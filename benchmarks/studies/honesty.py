"""How often a finding is right, wrong with a warning, or silently wrong, on series with a known truth.

    python -m benchmarks.studies.honesty [--first-seed N] [--repeats N] [WORD ...]

Words narrow the run to the rows that hold them. Constants were picked on seeds under 1,000.
"""

import argparse
import sys
import warnings
import zlib
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

import shiftzoo as sz
from benchmarks.studies import made_up as m
from shiftzoo.models.engines.numerics.cores import available_cores

Key = TypeVar("Key")

LENGTHS = (80, 150, 300)
# Scales and offsets, which must change nothing. Counts take neither, and returns no offset.
UNITS = ((1.0, 0.0), (1e-3, 0.0), (1e4, -3e5), (1.0, 1e6))
WEEK = [0, 0, 0, 0, 0, -12, -12]


class Case(NamedTuple):
    model: str
    series: str
    suits: bool
    make: m.Maker


def cases(model: str, suitable: dict[str, m.Maker], unsuitable: dict[str, m.Maker]) -> list[Case]:
    return [Case(model, name, name in suitable, make) for name, make in (suitable | unsuitable).items()]


RAMP = m.counts([10], factor=lambda rng, t: 1 + 1.5 * t / len(t))
WANDERING_RATE = m.counts([30], factor=lambda rng, t: np.exp(0.1 * m.red(0.9)(rng, len(t))))
DIPS = m.counts([40], factor=lambda rng, t: 1 - 0.5 * (t % 7 > 4))
AWKWARD = {
    "step under a season": m.steps([0, 3], season=5),
    "weekend dips": m.steps(season=WEEK),
    "t noise": m.steps(noise=m.heavy),
    "step in t noise": m.steps([0, 5], m.heavy),
    "skewed noise": m.steps(noise=m.skewed),
    "rounded readings": m.rounded(m.steps(), 2.5),
    "step and fill values": m.spoiled(m.steps([0, 6]), -5000, 5),
    "parabola": m.curve(lambda x: 40 * x**2),
    "rare events": m.counts([0.08]),
}
FORECASTS = {
    "season": m.forecastable(0.1, season=5),
    "one bad value": m.spoiled(m.forecastable(0.1), 300),
}
RISKS = {
    "momentum": m.returns("garch", momentum=0.5),
    "a mean": m.returns("garch", mean=1.0),
    "skewed returns": m.returns("flat", m.skewed),
}
CASES = [
    *cases(
        "PoissonSwitchpoint",
        {
            "one rate": m.counts([5]),
            "one switch": m.counts([3, 9]),
            "large counts": m.counts([10_000, 10_250]),
            "rare events": m.counts([0.2]),
        },
        {
            "three rates": m.counts([20, 28, 38]),
            "three close rates": m.counts([20, 24, 28]),
            "there and back": m.counts([5, 12, 5]),
            "ramp": RAMP,
            "overdispersed": m.counts([20], size=3),
            "wandering rate": WANDERING_RATE,
            "weekend dips": DIPS,
            "shares": m.shares([0.1, 0.14], 1000),
            "one bad value": m.spoiled(m.counts([5]), 30),
        },
    ),
    *cases(
        "MeanShift",
        {
            "white noise": m.steps(),
            "one step": m.steps([0, 2.5]),
            "three steps": m.steps([0, 3, -1, 2]),
            "stairs": m.steps([0, 3, 6, 9]),
        },
        {
            "line": m.steps(slope=0.05),
            "red noise": m.steps(noise=m.red(0.6)),
            "random walk": m.steps(noise=m.red(1)),
            "variance change": m.variances([1, 4]),
            "step and spike": m.spoiled(m.steps([0, 4]), 100),
        }
        | AWKWARD,
    ),
    *cases(
        "SegmentedTrend",
        {
            "white noise": m.steps(),
            "line": m.steps(slope=0.3),
            "red noise": m.steps(noise=m.red(0.7)),
            "one step": m.steps([0, 4]),
            "two steps": m.steps([0, 5, 1]),
            "step on a steep line": m.steps([0, 8], slope=1),
            "kink": m.kink(0.5, 1.5),
            "V": m.kink(-0.5, 0.5),
            "variance change": m.variances([1, 5]),
        },
        {
            "random walk": m.steps(noise=m.red(1)),
            "wandering slope": lambda rng, n: m.forecastable(bend=0.1)(rng, n)._replace(truth=[]),
            "step and last spike": m.spoiled(m.steps([0, 4]), 200, place=1.0),
        }
        | AWKWARD,
    ),
    *cases(
        "RateShift",
        {"one rate": m.counts([5]), "three rates": m.counts([20, 34, 50]), "rare events": m.counts([0.2])},
        {"overdispersed": m.counts([20], size=3), "ramp": RAMP, "weekend dips": DIPS, "wandering rate": WANDERING_RATE},
    ),
    *cases(
        "ProportionShift",
        {"one share": m.shares([0.3], 50, True), "two shares": m.shares([0.1, 0.14], 1000, True)},
        {"overdispersed": m.overdispersed_shares},
    ),
    *cases(
        "VarianceShift",
        {"white noise": m.steps(), "variance change": m.variances([1, 4])},
        {"t noise": m.steps(noise=m.heavy), "step": lambda rng, n: m.steps([0, 4])(rng, n)._replace(truth=[])},
    ),
    *cases(
        "RegressionShift",
        {"no break": m.regression([2]), "one break": m.regression([2, -2])},
        {"red noise": m.regression([2], m.red(0.8)), "t noise": m.regression([2], m.heavy)},
    ),
    *cases(
        "TrendShift",
        {"line": m.steps(slope=0.1), "random walk": m.steps(noise=m.red(1)), "V": m.kink(-0.5, 0.5)},
        {"step": lambda rng, n: m.steps([0, 12])(rng, n)._replace(truth=[]), "season": m.steps(season=5)},
    ),
    *cases(
        "LocalLevel",
        {"white noise": m.forecastable(), "local level": m.forecastable(0.5)},
        FORECASTS | {"steep line": m.forecastable(slope=3)},
    ),
    *cases(
        "LinearDrift", {"drifting level": m.forecastable(0.3, slope=1)}, {"wandering slope": m.forecastable(bend=0.5)}
    ),
    *cases("SmoothTrend", {"wandering slope": m.forecastable(bend=0.05)}, FORECASTS),
    *cases(
        "ExponentialTrend",
        {
            "stationary": m.autoregression(lambda n: 0.8),
            "random walk": m.autoregression(lambda n: 1.0),
            "explosive": m.autoregression(lambda n: 1.05),
        },
        {
            "parabola": m.curve(lambda x: 400 * x**2, False),
            "step": lambda rng, n: m.steps([0, 15])(rng, n)._replace(truth=False),
        },
    ),
    *cases("Garch", {"GARCH": m.returns("garch"), "even returns": m.returns("flat")}, RISKS),
    *cases("StochasticVolatility", {"stochastic volatility": m.returns("stochastic")}, {"momentum": RISKS["momentum"]}),
]


def near(found: list[int], truth: list[int], margin: int = 5) -> bool:
    return len(found) == len(truth) and all(abs(a - b) <= margin for a, b in zip(found, truth, strict=False))


def is_right(fit: sz.Fit, truth: m.Truth, scale: float, offset: float) -> bool:
    """Judged as a user would read the headline, or for a model with no claim in it, the forecast."""
    if hasattr(fit, "risk"):
        return bool(1 / 2 < fit.risk().iloc[0, 0] / scale / truth < 2)
    if hasattr(fit, "probability_explosive"):
        return bool(fit.probability_explosive > 0.9 if truth else fit.probability_explosive < 0.95)
    if hasattr(fit, "changepoints"):
        return near(fit.changepoints, truth)
    if not isinstance(truth, tuple):
        return near(fit.turns, truth, 10)
    mean, sd = fit.forecast(1).iloc[0][["mean", "sd"]]
    return bool(abs(mean - offset - scale * truth[0]) < 2.5 * sd and 1 / 2 < sd / scale / truth[1] < 2)


def trial(number: int, seed: int) -> dict[str, object]:
    case = CASES[number]
    rng = np.random.default_rng([seed, zlib.crc32(f"{case.model} {case.series}".encode())])
    series = case.make(rng, LENGTHS[seed % len(LENGTHS)])
    model = getattr(sz, case.model)
    scale, offset = (1.0, 0.0) if model.kind == "counts" else UNITS[seed % len(UNITS)]
    offset *= model.kind == "levels"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = sz.fit(model(scale * series.y + offset, **series.arguments), seed=seed, cores=1, progress=False)
    said = [str(warning.message) for warning in caught if warning.category.__module__.startswith("shiftzoo")]
    right = is_right(fit, series.truth, scale, offset)
    return case._asdict() | {
        "make": seed,
        "right": right,
        "warned": bool(said),
        "said": " ".join([fit.headline(), *said]),
        "truth": series.truth,
    }


def tally(trials: pd.DataFrame) -> pd.DataFrame:
    outcomes = {
        "fits": True,
        "right": trials["right"],
        "wrong but warned": ~trials["right"] & trials["warned"],
        "silently wrong": ~trials["right"] & ~trials["warned"],
        "warned without cause": trials["suits"] & trials["warned"],
    }
    keys = ["model", "suits", "series"]
    return trials[keys].assign(**outcomes).groupby(keys, sort=False).sum()


def run(one: Callable[[Key, int], dict[str, object]], rows: dict[Key, str]) -> tuple[pd.DataFrame, bool]:
    """The trials of the rows whose names the command line asks for, and whether to explain the errors."""
    parser = argparse.ArgumentParser()
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=12)
    parser.add_argument("--explain", action="store_true", help="print each error and needless warning")
    asked = parser.parse_args()
    chosen = [row for row, name in rows.items() if any(word in name for word in asked.words)]
    work = [(row, asked.first_seed + i) for row in chosen for i in range(asked.repeats)]
    with ProcessPoolExecutor(available_cores()) as pool:
        return pd.DataFrame(pool.map(one, *zip(*work, strict=True), chunksize=4)), asked.explain


if __name__ == "__main__":
    trials, explain = run(trial, {i: f"{case.model} {case.series}" for i, case in enumerate(CASES)})
    if explain:
        for row in trials[np.where(trials["warned"], trials["suits"], ~trials["right"])].itertuples():
            print(row.model, row.series, row.make, row.truth, row.said, sep=" | ", file=sys.stderr)
    table = tally(trials)
    print(table.to_string(), table.groupby(["model", "suits"], sort=False).sum().to_string(), sep="\n\n")
    silent = table["silently wrong"].sum() / len(trials)
    needless = trials["warned"][trials["suits"]].mean()
    print(f"\nSilently wrong: {silent:.1%} of {len(trials):,} fits. Warned: {needless:.1%} of the suitable.")
    sys.exit(int(silent > 0.03 or needless > 0.05))
