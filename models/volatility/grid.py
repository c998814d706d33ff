"""Linear stochastic volatility as a hidden Markov chain on a grid, and its forward filter.

The state is ``u = (log variance - mu) / sigma``. A step of at most one makes the trapezoid rule good to about
1e-8 for each point. The grid follows the parameters, and is widened whenever the data reach its edges.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.hidden_markov import banded
from shiftzoo.models.engines.hidden_markov.banded import Banded
from shiftzoo.models.engines.hidden_markov.forward_filtering import Filtered, forward_filter
from shiftzoo.models.engines.numerics import Array, kernel, vector_math
from shiftzoo.models.engines.numerics.inline_steps import inline_step
from shiftzoo.models.engines.numerics.lanes import WIDTH, load, store
from shiftzoo.models.volatility import grid_leverage, noise
from shiftzoo.models.volatility.leverage import Point

_HALF_WIDTH = 6.0  # stationary sds on each side of the mean
_BAND = 7.5  # the longest move in one step, in sds of the innovation
_WIDEST_BAND = 36.0  # a longer move's density would underflow
_WIDEST_STEP = 0.6  # in log variance, to resolve the density of a return
_MOST_POINTS = 4096  # bounds the time and memory that a phi near one can take
_MOST_WIDENING = 4.0  # two doublings, each of which runs the filter again
# A grid is too narrow if its two ends hold more probability than this, or if a return's evidence is below this.
_EDGE_PROBABILITY = 1e-5
_SURPRISE = 1e-6
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class Chain(NamedTuple):
    """What the hidden Markov recursions hand back to `emission` and `predict`."""

    errors: Array  # (times,): each return less its mean
    observed: Array  # (times,)
    point: Point
    log_constant: float  # of the noise's density
    u: Array  # (states,)
    log_variance: Array  # (states,)
    precision: Array  # (states,)
    penalty: Array  # (states,): `noise.penalty` as `emission` last left it, which spares the gradient a logarithm
    band: float
    transition: Banded  # Not used with leverage.
    workspace: Array  # Used only with leverage.


@kernel
def _chain(errors: Array, point: Point, u: Array, band: float, transition: Banded) -> Chain:
    observed = np.empty(len(errors), np.bool_)
    for t in range(len(errors)):
        observed[t] = not math.isnan(errors[t])
    log_variance = np.maximum(point.mu + point.sigma * u, noise.LOWEST)
    precision = np.exp(-log_variance)
    log_constant = noise.log_constant(point.nu)
    workspace = grid_leverage.workspace(u, point)
    penalty = np.zeros(len(u))
    return Chain(
        errors, observed, point, log_constant, u, log_variance, precision, penalty, band, transition, workspace
    )


@kernel
def transition_matrix(u: Array, point: Point, band: float, forward: bool) -> Banded:
    """With leverage no matrix is used, and the smallest one stands in."""
    return banded.autoregression(u[:WIDTH] if point.leverage else u, point.phi, band, forward)


@kernel
def peak(square: float, nu: float, lowest: float, highest: float) -> float:
    """The largest `noise.log_kernel` over a range of log variances."""
    best = vector_math.log(max(square * (1 + 2 / (nu - 2)), 1e-300))
    return noise.log_kernel(square, min(max(best, lowest), highest), nu)


@inline_step
def emission(out: Array, t: int, chain: Chain) -> float:
    """The density of return ``t`` at each state, over its peak. Returns the peak's logarithm."""
    nu = chain.point.nu
    square = chain.errors[t] * chain.errors[t]
    top = peak(square, nu, chain.log_variance[0], chain.log_variance[-1])
    for j in range(0, len(out), WIDTH):
        penalty = noise.penalty(square * load(chain.precision, j), nu)
        store(chain.penalty, j, penalty)
        store(out, j, vector_math.exp(-0.5 * load(chain.log_variance, j) - penalty - top))
    return chain.log_constant + top


@inline_step
def predict(out: Array, mass: Array, factor: float, t: int, chain: Chain) -> None:
    """The state's distribution at ``t + 1``, if that at ``t`` is ``mass * factor``."""
    if chain.point.leverage:
        grid_leverage.predict(out, mass, factor, chain.u, chain.errors[t], chain.point, chain.band, chain.workspace)
    else:
        banded.multiply(out, chain.transition, mass, factor)


@kernel
def run_filter(errors: Array, point: Point, offset: float, keep: bool, fixed_widening: float) -> tuple[Chain, Filtered]:
    """Chooses a grid, shifted by the share ``offset`` of a step, and filters on it.

    The likelihood is -inf where no grid would fit.
    """
    step = min(1.0, _WIDEST_STEP / point.sigma) * math.sqrt(1 - point.rho * point.rho)
    stationary_precision = 1 - point.phi * point.phi
    needed = 2 * _HALF_WIDTH / math.sqrt(max(stationary_precision, 1e-300)) / step
    if not needed <= _MOST_POINTS:
        u = np.arange(WIDTH) * 1.0
        chain = _chain(errors, point, u, _BAND, banded.autoregression(u, 0.0, _BAND, True))
        return chain, Filtered(-math.inf, np.ones((len(errors), WIDTH)), np.ones(len(errors)), 1.0)
    widening = fixed_widening or 1.0
    while True:
        size = WIDTH * math.ceil(min(needed * widening, _MOST_POINTS) / WIDTH)
        u = step * (np.arange(size) - (size - 1) / 2 + offset)
        band = min(_BAND * widening, _WIDEST_BAND)
        chain = _chain(errors, point, u, band, transition_matrix(u, point, band, True))
        height = math.sqrt(stationary_precision) * (u[1] - u[0]) / _ROOT_TWO_PI
        initial = np.exp(-0.5 * stationary_precision * u * u) * height
        filtered = forward_filter(initial, chain.observed, emission, predict, chain, keep)
        if fixed_widening or widening >= _MOST_WIDENING or not _too_narrow(chain, filtered):
            return chain, filtered
        widening *= 2


@kernel
def _too_narrow(chain: Chain, filtered: Filtered) -> bool:
    for t in range(len(chain.errors)):
        # A return near zero is a surprise to no state in particular: its density falls only slowly.
        if filtered.evidence[t] < _SURPRISE and chain.errors[t] * chain.errors[t] * chain.precision[0] > 1:
            return True
    return filtered.edge_probability > _EDGE_PROBABILITY
