"""The switchpoint in PyMC.

``pm.Poisson`` would truncate observations that are not whole, so the density is written in log-gamma form.
"""

from functools import partial
from typing import Any

import numpy as np

from shiftzoo.models.core import stacks
from shiftzoo.models.core.arrays import Array, Generator

pm = stacks.pymc()
pt = pm.math


def declare_full(before: Any, after: Any, counts: Array, seen: Array, dims: str, log_prior_k: Array) -> None:
    length = len(log_prior_k)
    if np.ptp(log_prior_k) == 0:
        k = pm.DiscreteUniform("k", 1, length)
    else:
        k = pm.Deterministic("k", pm.Categorical("k_raw", np.exp(log_prior_k)) + 1)
    rate = pt.switch(seen < k, before, after)
    pm.CustomDist("y", rate, logp=_log_poisson, random=_draw_poisson, observed=counts[seen], dims=dims)


def declare_marginal(before: Any, after: Any, counts: Array, seen: Array, dims: str, log_prior_k: Array) -> None:
    points_before = np.searchsorted(seen, np.arange(1, len(log_prior_k) + 1))

    def logp(value: Any, before: Any, after: Any, _: Any) -> Any:
        start = np.zeros(1)
        head = pt.concatenate([start, _log_poisson(value, before).cumsum()])
        tail = pt.concatenate([_log_poisson(value, after)[::-1].cumsum()[::-1], start])
        return pt.logsumexp((head + tail)[points_before] + log_prior_k)

    draw = partial(_draw_series, np.exp(log_prior_k))
    signature = "(),(),(t)->(t)"
    pm.CustomDist(
        "y", before, after, seen, logp=logp, random=draw, signature=signature, observed=counts[seen], dims=dims
    )


def _log_poisson(value: Any, rate: Any) -> Any:
    from pytensor.tensor import gammaln

    return pm.distributions.dist_math.logpow(rate, value) - rate - gammaln(value + 1)


def _draw_poisson(rate: Array, rng: Generator, size: Any = None) -> Array:
    return np.asarray(rng.poisson(rate, size), dtype=float)


def _draw_series(prior_k: Array, before: Array, after: Array, seen: Array, rng: Generator, size: Any = None) -> Array:
    k = rng.choice(len(prior_k), size=np.shape(before) if size is None else size, p=prior_k) + 1
    k, before, after = (np.asarray(x)[..., None] for x in (k, before, after))
    return _draw_poisson(np.where(seen < k, before, after), rng)
