"""The switchpoint in PyMC."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from shiftzoo.models.core.model import Observed
from shiftzoo.models.core.priors import Prior
from shiftzoo.models.engines.numerics import Array, Generator


def poisson_switchpoint(data: Observed, priors: dict[str, Prior], log_prior_k: Array) -> None:
    """One change in a rate.

    y[t] ~ Poisson(rate_before)   for t = 1..k
    y[t] ~ Poisson(rate_after)    for t = k+1..T
    k ~ Uniform{1..T}, unless it is given another prior
    """
    rate_before = priors["rate_before"].declare("rate_before")
    rate_after = priors["rate_after"].declare("rate_after")
    if "k" in priors:  # It comes from an enclosing model.
        k = priors["k"].declare("k")
    elif np.ptp(log_prior_k) == 0:
        k = pm.DiscreteUniform("k", 1, len(log_prior_k))
    else:
        k = pm.Deterministic("k", pm.Categorical("k_raw", np.exp(log_prior_k)) + 1)
    rate = pt.switch(data.positions < k, rate_before, rate_after)
    # pm.Poisson would truncate observations that are not whole.
    pm.CustomDist("y", rate, logp=_log_poisson, random=_draw_poisson, observed=data.values, dims=data.dims)


def marginal_switchpoint(data: Observed, priors: dict[str, Prior], log_prior_k: Array) -> None:
    """The same with ``k`` summed out."""
    points_before = np.searchsorted(data.positions, np.arange(1, len(log_prior_k) + 1))

    def logp(value: TensorVariable, before: TensorVariable, after: TensorVariable, _: TensorVariable) -> TensorVariable:
        start = np.zeros(1)
        head = pt.concatenate([start, _log_poisson(value, before).cumsum()])
        tail = pt.concatenate([_log_poisson(value, after)[::-1].cumsum()[::-1], start])
        return pt.logsumexp((head + tail)[points_before] + log_prior_k)

    inputs = [*(prior.declare(name) for name, prior in priors.items()), data.positions]
    draw = partial(_draw_series, np.exp(log_prior_k))
    pm.CustomDist(
        "y", *inputs, logp=logp, random=draw, signature="(),(),(t)->(t)", observed=data.values, dims=data.dims
    )


def _log_poisson(value: TensorVariable, rate: TensorVariable) -> TensorVariable:
    return pm.distributions.dist_math.logpow(rate, value) - rate - pt.gammaln(value + 1)


def _draw_poisson(rate: Array, rng: Generator, size: tuple[int, ...] | None = None) -> Array:
    return np.asarray(rng.poisson(rate, size), dtype=float)


def _draw_series(
    prior_k: Array, before: Array, after: Array, seen: Array, rng: Generator, size: tuple[int, ...] | None = None
) -> Array:
    k = rng.choice(len(prior_k), size=np.shape(before) if size is None else size, p=prior_k) + 1
    k, before, after = (np.asarray(x)[..., None] for x in (k, before, after))
    return _draw_poisson(np.where(seen < k, before, after), rng)
