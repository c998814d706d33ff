"""Assertions in Monte Carlo standard errors, and access to draws."""

import numpy as np
import pytest

from shiftzoo.inference.diagnostics.accuracy import grade
from shiftzoo.inference.diagnostics.table import effective_size


def slow_unless(quick, cases):
    """Parameters for every case, of which `make test` runs those that ``quick`` accepts."""
    rows = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [pytest.param(*row, marks=() if quick(*row) else pytest.mark.slow) for row in rows]


def draws_of(fit, name):
    return fit.idata.posterior[name].values


def standard_error(values, limit=np.inf):
    values = np.atleast_2d(np.asarray(values, dtype=float))
    return values.std() / np.sqrt(effective_size(values, "mean", limit))


def assert_mean(values, expected, reference_error=0.0, errors=4.5):
    """``values`` is (chain, draw), or one chain."""
    error = np.hypot(standard_error(values), reference_error)
    assert abs(np.mean(values) - expected) <= errors * error + 1e-12, f"{np.mean(values)} ± {error}, not {expected}"


def counts(rates, lengths, seed=0):
    return np.random.default_rng(seed).poisson(np.repeat(rates, lengths))


def sp500_returns():
    from arch.data import sp500

    returns = (100 * np.log(sp500.load()["Adj Close"]).diff()).iloc[-2500:]
    return returns - returns.mean()


def volatile(length, phi=0.9, sigma=0.4, nu=8, seed=0):
    rng = np.random.default_rng(seed)
    v = np.zeros(length)
    for t in range(1, length):
        v[t] = phi * v[t - 1] + sigma * rng.normal()
    return np.exp(v / 2) * rng.standard_t(nu, length) * np.sqrt(1 - 2 / nu)


AWKWARD = ["zeros", "missing", "outlier", "short", "persistent"]


def awkward(case):
    y = volatile(30 if case == "short" else 200, *((0.999, 0.15) if case == "persistent" else ()))
    if case == "zeros":
        y[::10] = 0
    if case == "missing":
        y[:5] = np.nan
    if case == "outlier":
        y[100] = 50 * y.std()
    return y


def assert_agree(fit, reference):
    problem = grade(fit, reference).problem
    assert problem is None, problem
