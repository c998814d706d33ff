"""The local level, and how the trend-shift model grows with the length."""

from collections.abc import Iterator

import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents

import shiftzoo as sz
from benchmarks.measure import Row, best_seconds, check_means, ess_rate, nutpie_rate, rate_row, size_row, time_row

GROWTH = """
rng = np.random.default_rng(0)
x = rng.normal(size={0}).cumsum()
y = x + 0.3 * rng.normal(size={0}).cumsum() + rng.normal(size={0})
sz.fit(sz.LocalLevel(y[:50]), draws=10)
"""


def rows() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    y = 0.3 * rng.normal(size=2000).cumsum() + rng.normal(size=2000)
    model, theta = sz.LocalLevel(y), np.array([[1.0, 0.3]])
    likelihood, peer, start = model.likelihood(), UnobservedComponents(y, "local level"), model.priors["start"]
    peer.ssm.initialize_known(np.array([start.shift]), np.array([[start.scale**2]]))
    peer.loglikelihood_burn = 0
    assert abs(likelihood.log_likelihood(theta)[0] - peer.loglike(theta[0] ** 2)) < 1e-5
    ours = best_seconds(lambda: likelihood.log_likelihood(theta), 200)
    yield time_row(
        "local level, T = 2,000, one likelihood",
        ours,
        "statsmodels",
        best_seconds(lambda: peer.loglike(theta[0] ** 2), 200),
    )
    names = ["sigma_obs", "sigma_level"]
    explicit, posterior = nutpie_rate(model.to_pymc(), names)
    for backend in ("exact", "importance", "gibbs", "nuts"):
        rate, fit = ess_rate(model, backend)
        check_means(fit, posterior, names)
        yield rate_row(f"local level, T = 2,000, `{backend}`", rate, "explicit model, nutpie", explicit)
    for length in (2000, 20_000):
        work = f"sz.fit(sz.TrendShift(y, x, min_length={length // 10}))"
        yield size_row(f"trend shift with a factor, T = {length:,}, `exact`", GROWTH.format(length), work)
