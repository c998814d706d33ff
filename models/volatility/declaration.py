"""The volatility models in PyMC. ``nu`` is a fixed number, infinite for normal noise, or zero if it has a prior."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from shiftzoo.models.core.model import Observed
from shiftzoo.models.core.numerics import Array, Generator
from shiftzoo.models.core.priors import Prior
from shiftzoo.models.volatility import basis


def stochastic_volatility(data: Observed, priors: dict[str, Prior], nu: Any) -> None:
    """The log variance is a stationary autoregression.

    v[t] = mu + phi (v[t-1] - mu) + N(0, sigma²)
    y[t] ~ t(nu) with variance exp(v[t])
    """
    mu, phi, sigma = (priors[name].declare(name) for name in ("mu", "phi", "sigma"))
    nu = nu or priors["nu"].declare("nu")
    start = pm.Normal.dist(mu, sigma / pt.sqrt(1 - phi**2))
    v = pm.AR("log_variance", pt.stack([mu * (1 - phi), phi]), sigma, constant=True, init_dist=start, dims="time")
    _returns(data, pt.exp(v), nu)


def t_process_volatility(data: Observed, priors: dict[str, Prior], nu: Any, x: Array, scale: float) -> None:
    """The log variance follows an unknown function. ``x`` holds the lagged returns over ``scale``.

    v[t] = a v[t-1] + b x[t-1] + Σ weights[j] basis_j(v[t-1], x[t-1]) + N(0, sigma²),   v[0] ~ N(0, 1)
    weights[j] ~ N(0, gamma s),   s ~ InverseGamma(nu / 2, nu / 2 - 1)
    y[t] / scale ~ t(nu) with variance exp(v[t])
    """

    def f(exp: Any, v: Any, x: Any, a: Any, b: Any, length_scale: Any, weights: Any) -> Any:
        return a * v + b * x + (weights * basis.features(v, x, length_scale, exp)).sum(axis=-1)

    def logp(v: Any, _: Any, sigma: Any, *of_f: Any) -> Any:
        return (
            pm.logp(pm.Normal.dist(), v[0]) + pm.logp(pm.Normal.dist(f(pt.exp, v[:-1], x, *of_f), sigma), v[1:]).sum()
        )

    def draw(steps: Array, sigma: Array, *of_f: Array, rng: Generator, size: Any = None) -> Array:
        v = rng.standard_normal(len(steps))
        for t in range(len(x)):
            v[t + 1] = f(np.exp, v[t], x[t], *of_f) + sigma * v[t + 1]
        return v

    a, b, gamma, length, sigma = (priors[name].declare(name) for name in ("a", "b", "gamma", "length_scale", "sigma"))
    nu = nu or priors["nu"].declare("nu")
    if not _is_normal(nu):
        gamma *= pm.InverseGamma("process_scale", nu / 2, nu / 2 - 1)
    weights = pm.Deterministic(
        "basis_weights", pt.sqrt(gamma) * pm.Normal("standard_weights", dims="basis"), dims="basis"
    )
    inputs = (np.zeros(len(x) + 1), sigma, a, b, length, weights)
    v = pm.CustomDist("v", *inputs, logp=logp, random=draw, signature="(t),(),(),(),(),(k)->(t)")
    _returns(data, pt.exp(pm.Deterministic("log_variance", v[1:] + 2 * np.log(scale), dims="time")), nu)


def garch(data: Observed, priors: dict[str, Prior], nu: Any, y: Array, start_variance: float) -> None:
    """The variance follows the observed returns ``y``. A missing square is replaced by its expectation.

    variance[t] = omega + Σ alpha[i] y[t-i]² + Σ beta[j] variance[t-j],   i = 1..p, j = 1..q
    y[t] ~ t(nu) with that variance
    """
    p, q = priors["alpha"].size, priors["beta"].size if "beta" in priors else 0

    def step(square: Any, missing: Any, past: Any, omega: Any, weights: Any) -> tuple[Any, Any]:
        variance = omega + (weights * past).sum()
        squares = [pt.switch(missing, variance, square)[None], past[: p - 1]]
        return pt.concatenate(squares + ([variance[None], past[p:-1]] if q else [])), variance

    omega = priors["omega"].declare("omega")
    weights = pt.concatenate(
        [priors[name].declare(name, f"{name}_lag") for name in ("alpha", "beta") if name in priors]
    )
    nu = nu or priors["nu"].declare("nu")
    sequences = [pt.as_tensor(np.nan_to_num(y**2)), pt.as_tensor(np.isnan(y))]
    start = pt.as_tensor(np.full(p + q, start_variance))
    _returns(data, pytensor.scan(step, sequences, [start, None], [omega, weights], return_updates=False)[1], nu)


def _returns(data: Observed, variance: Any, nu: Any) -> None:
    sd = pt.sqrt(variance[data.positions])
    if _is_normal(nu):
        pm.Normal("y", 0, sd, observed=data.values, dims=data.dims)
    else:
        # PyMC's t takes a scale, which is less than its sd.
        pm.StudentT("y", nu=nu, sigma=sd * pt.sqrt(1 - 2 / nu), observed=data.values, dims=data.dims)


def _is_normal(nu: Any) -> bool:
    return isinstance(nu, float) and nu == np.inf
