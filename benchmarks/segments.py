"""Changes in the mean, against ruptures."""

import time
from collections.abc import Iterator

import numpy as np
import ruptures

import shiftzoo as sz
from benchmarks.measure import Row, best_seconds, size_row, time_row

LONG = """
rng = np.random.default_rng(0)
y = np.repeat(np.resize([0.0, 2.0, -1.0], {0} // 500), 500) + rng.normal(size={0})
sz.fit(sz.MeanShift(y[:50]), draws=10)
"""
PANEL = """
import pandas as pd
steps = np.random.default_rng(0).normal(size=(2457, 812))
walks = pd.DataFrame(steps.cumsum(axis=0), pd.bdate_range("2000", periods=2457))
"""


def rows() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    stops = np.r_[np.arange(1, 13) * 192 + rng.integers(-60, 60, 12), 2500]
    y = np.repeat(np.resize([0.0, 2.5, -1.5], 13), np.diff(stops, prepend=0)) + rng.normal(size=2500)
    began = time.perf_counter()
    theirs = ruptures.Pelt("l2", min_size=1, jump=1).fit_predict(y, pen=3 * np.log(2500))
    pelt = time.perf_counter() - began
    assert [last + 1 for last in sz.fit(sz.MeanShift(y), seed=1).changepoints] == theirs[:-1]
    ours = best_seconds(lambda: sz.fit(sz.MeanShift(y), seed=1).changepoints, 2)
    yield time_row("mean shift, T = 2,500, 12 changes, `exact` with its diagnosis", ours, "`Pelt(jump=1)`", pelt)

    def peer() -> list[int]:
        return ruptures.KernelCPD("linear", min_size=1).fit_predict(y, n_bkps=12)

    assert [last + 1 for last in sz.mdl_changepoints(y, 12, "optimal")] == peer()[:-1]
    ours = best_seconds(lambda: sz.mdl_changepoints(y, 12, "optimal"))
    yield time_row("the same, optimal search for 12", ours, "`KernelCPD`", best_seconds(peer))
    yield size_row(
        "influence, 811 targets of 2,457 points, null included", PANEL, "sz.rank_influence(walks[0], walks.iloc[:, 1:])"
    )
    for length in (10_000, 100_000):
        task = f"mean shift, T = {length:,}, a change every 500, `exact`"
        yield size_row(task, LONG.format(length), "sz.fit(sz.MeanShift(y)).changepoints")
