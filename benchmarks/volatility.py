"""Stochastic volatility on 2,500 returns of the S&P 500."""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import shiftzoo as sz
from benchmarks.data import sp500_returns
from benchmarks.measure import Row, best_seconds, check_means, ess_rate, nutpie_rate, rate_row, time_row
from shiftzoo.inference.particles import loops
from shiftzoo.inference.particles.sequential import bootstrap

PEER_PYTHON = os.environ.get("PEER_PYTHON", ".venv-peers/bin/python")


def rows() -> Iterator[Row]:
    returns = sp500_returns()
    model = sz.StochasticVolatility(returns)
    names = list(model.priors)
    textbook, posterior = nutpie_rate(model.to_pymc(), names)
    for backend in ("gibbs", "importance", "nuts"):
        rate, fit = ess_rate(model, backend)
        check_means(fit, posterior, names)
        yield rate_row(f"stochastic volatility, T = 2,500, `{backend}`", rate, "explicit model, nutpie", textbook)
    for backend in ("gibbs", "particle"):
        two, one = (sz.fit(model, backend, seed=1, cores=cores).seconds for cores in (2, 1))
        yield time_row(f"the same, `{backend}` on two cores", two, "one core", one)
    for noise, nu in (("t", 11.3), ("normal", np.inf)):
        dynamics, theta = sz.StochasticVolatility(returns, nu=nu).dynamics(), np.array([-0.42, 0.973, 0.246])
        for count in (1000, 10_000):
            work = partial(bootstrap, dynamics, theta, count, np.random.default_rng(1))
            seconds, log_likelihood = _peer_filter(returns.to_numpy(), count, *theta, nu)
            assert abs(work()[:, loops.SCORE].sum() - log_likelihood) < 250 / np.sqrt(count)
            yield time_row(
                f"bootstrap filter, {noise} noise, N = {count:,}", best_seconds(work, 3), "`particles`", seconds
            )


def _peer_filter(y: np.ndarray, *arguments: float) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "y"), y)
        command = [
            PEER_PYTHON,
            Path(__file__).parent / "peers/particles_filter.py",
            Path(folder, "y"),
            *map(str, arguments),
        ]
        return [float(word) for word in subprocess.run(command, check=True, capture_output=True).stdout.split()]
