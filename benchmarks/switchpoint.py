"""The switchpoint at the paper's size and rates."""

from collections.abc import Iterator

import numpy as np

import shiftzoo as sz
from benchmarks.measure import Row, ess_rate, rate_row, size_row


def rows() -> Iterator[Row]:
    model = sz.PoissonSwitchpoint(np.random.default_rng(0).poisson(np.repeat([1.08, 3.92], [519, 815])))
    # The seed decides whether a textbook chain is trapped, so the peer gets its best of three.
    sz.fit(model, "pymc", draws=20, tune=20, chains=2)
    fits = [sz.fit(model, "pymc", seed=seed) for seed in range(3)]
    textbook = max(fit.summary()["ess_bulk"].min() / fit.seconds for fit in fits)
    for backend, draws in [("gibbs", 25_000), ("importance", 1000), ("nuts", 1000)]:
        rate, fit = ess_rate(model, backend, draws=draws)
        assert fit.diagnose().ok, fit.diagnose()
        yield rate_row(f"switchpoint, T = 1,334, `{backend}`, 4 x {draws:,} draws", rate, "`pymc`", textbook)
    data = "y = np.random.default_rng(0).poisson(np.repeat([2.0, 2.1], 500_000))"
    yield size_row("switchpoint, T = 1,000,000, `exact`, imports included", data, "sz.fit(sz.PoissonSwitchpoint(y))")
