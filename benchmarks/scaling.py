"""The longest series, and what a second core gives."""

from collections.abc import Iterator

import numpy as np

from benchmarks import data, ours
from benchmarks.measure import Contender, Run, check_agreement, figure, run, seconds

COLUMNS = ["task", "time", "peak MB", "against one core"]
_FAMILIES = ["MeanShift", "SegmentedTrend", "RateShift", "ProportionShift", "VarianceShift", "RegressionShift"]


def rows() -> Iterator[list[str]]:
    counts = np.random.default_rng(0).poisson(np.repeat([2.0, 2.1], 500_000))
    yield _row(
        "switchpoint, T = 1,000,000, `exact`, imports included",
        run(Contender("", ours.long_switchpoint), counts, cold=True),
    )
    yield _row("mean shift, T = 100,000, a change every 190", run(Contender("", ours.mean_shifts), data.steps(40)))
    yield _row("`find_changes`, T = 100,000, a change every 190", run(Contender("", ours.long_changes), data.steps(40)))
    # With no change, no date can be ruled out as a segment's start, so this is their worst case.
    noise = np.random.default_rng(0).normal(size=10_000)
    for family in _FAMILIES:
        contender = Contender("", ours.no_change, {"model": family})
        short, long = (run(contender, noise[:length]) for length in (1000, 10_000))
        yield _row(f"`{family}`, no change, T = 10,000: {long.seconds / short.seconds:.1f} times T = 1,000", long)
    for backend in ("gibbs", "particle"):
        settings = {"model": "StochasticVolatility", "backend": backend, "trusted": backend == "gibbs"}
        one, two = (run(Contender("", ours.whole_fit, settings | {"cores": n}), data.returns(1)) for n in (1, 2))
        yield _row(f"stochastic volatility, T = 2,500, `{backend}`, two cores", two, one)
    table = data.walks(1, 500, 400)
    one, two = (run(Contender("", ours.scan, {"workers": n}), table) for n in (1, 2))
    yield _row("scan of 400 local levels, T = 500, two workers", two, one)
    yield _row("the same, one worker", one)
    yield _row("a tenth of the columns, one worker", run(Contender("", ours.scan, {"workers": 1}), table[:, :40]))


def _row(task: str, measured: Run, one_core: Run | None = None) -> list[str]:
    if one_core:
        check_agreement(measured, one_core, 0.0)
    ratio = f"**{figure(one_core.seconds / measured.seconds)}**" if one_core else ""
    return [task, seconds(measured.seconds), f"{measured.megabytes:,.0f}", ratio]
