"""GARCH against ``arch``, and how the volatility models grow with the length."""

from collections.abc import Iterator

import numpy as np
from arch import arch_model

import shiftzoo as sz
from benchmarks.data import sp500_returns
from benchmarks.measure import Row, best_seconds, size_row, time_row

GROWTH = """
from benchmarks.data import sp500_returns
y = np.resize(sp500_returns(), {0})
sz.fit(sz.{1}(y[:100]), {2!r}, draws=20, tune=20)
"""


def rows() -> Iterator[Row]:
    returns = sp500_returns()

    def peer() -> np.ndarray:
        return arch_model(returns, mean="Zero", dist="t").fit(disp="off").params.to_numpy()

    np.testing.assert_allclose(sz.Garch(returns).mle().params, peer(), rtol=1e-3)
    theirs = best_seconds(peer)
    yield time_row(
        "GARCH(1, 1)-t, T = 2,500, maximum likelihood", best_seconds(lambda: sz.Garch(returns).mle()), "`arch`", theirs
    )
    ours = best_seconds(lambda: sz.fit(sz.Garch(returns), seed=1))
    yield time_row("the same, the whole posterior", ours, "`arch`'s point estimate", theirs)
    for model, backend in (("Garch", "importance"), ("StochasticVolatility", "gibbs")):
        for length in (2500, 25_000):
            work = f"sz.fit(sz.{model}(y), {backend!r}, seed=1)"
            yield size_row(f"`{model}`, T = {length:,}, `{backend}`", GROWTH.format(length, model, backend), work)
