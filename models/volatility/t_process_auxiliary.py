"""The t-process's free variables that no backend stores, drawn given those that it does."""

import numpy as np
from scipy.special import log_ndtr

from shiftzoo.models.core.lazy import stats
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.volatility import basis

# Between these nodes f is taken as linear. They span a standard normal, and are far closer than any length scale.
_NODES = np.linspace(-6.0, 6.0, 121)


def draw_process_scale(draws: Draws, nu: Array, rng: Generator) -> Array:
    """Its inverse-gamma prior is conjugate to the normal weights."""
    squares = np.sum(draws["basis_weights"] ** 2, axis=1) / draws["gamma"]
    return (nu - 2 + squares) / rng.chisquare(nu + basis.SIZE)


def draw_initial_state(draws: Draws, following: Array, rng: Generator) -> Array:
    """``v[0]`` given the ``following`` state. The return before the first counts as zero.

    With ``f`` piecewise linear, its distribution is a mixture of truncated normals, however small ``sigma`` is.
    """
    features = basis.features(_NODES, np.zeros(1), draws["length_scale"][:, None])
    f = draws["a"][:, None] * _NODES + np.einsum("dnk,dk->dn", features, draws["basis_weights"])
    slope = np.diff(f) / np.diff(_NODES)
    innovation = following[:, None] - (f[:, :-1] - slope * _NODES[:-1])
    variance = slope**2 + draws["sigma"][:, None] ** 2
    mean = slope * innovation / variance
    sd = draws["sigma"][:, None] / np.sqrt(variance)
    lower = (np.r_[-np.inf, _NODES[1:-1]] - mean) / sd
    upper = (np.r_[_NODES[1:-1], np.inf] - mean) / sd
    log_weights = _log_normal_mass(lower, upper) - 0.5 * (innovation**2 / variance + np.log(variance))
    chosen = np.arange(len(f)), np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=1)
    return stats.truncnorm.rvs(lower[chosen], upper[chosen], mean[chosen], sd[chosen], len(f), random_state=rng)


def _log_normal_mass(lower: Array, upper: Array) -> Array:
    """Worked out in the left tail, where the distribution function keeps its digits."""
    mirrored = lower > 0
    outer = log_ndtr(np.where(mirrored, -upper, lower))
    inner = log_ndtr(np.where(mirrored, -lower, upper))
    with np.errstate(divide="ignore"):
        return inner + np.log(-np.expm1(outer - inner))
