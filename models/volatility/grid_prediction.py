"""Each return predicted on the grid: from those before it, and from all the others."""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.predictions import NORMAL
from shiftzoo.models.engines.hidden_markov import banded
from shiftzoo.models.engines.hidden_markov.backward_smoothing import backward_smooth
from shiftzoo.models.engines.hidden_markov.banded import Banded
from shiftzoo.models.engines.hidden_markov.forward_filtering import condition_on
from shiftzoo.models.engines.numerics import Array, Generator, kernel, vector_kernel
from shiftzoo.models.engines.numerics.inline_steps import inline_step
from shiftzoo.models.engines.numerics.sampling import invert_cdf
from shiftzoo.models.volatility import grid, grid_leverage, mean
from shiftzoo.models.volatility.grid import Chain
from shiftzoo.models.volatility.leverage import Form, mean_part, point_of

# One-step scores always take this wide grid, so that a later return cannot change an earlier score by widening it.
_ONE_STEP_WIDENING = 1.5


@vector_kernel
def _predictive(out: Array, mass: Array, t: int, chain: Chain) -> None:
    """The state's distribution at ``t``, given the returns before it."""
    if t:
        grid.predict(out, mass[t - 1], 1.0, t - 1, chain)
    else:
        for j in range(len(out)):
            out[j] = math.exp(-0.5 * (1 - chain.point.phi**2) * chain.u[j] * chain.u[j])
    total = out.sum()
    for j in range(len(out)):
        out[j] /= total


@kernel
def one_step(theta: Array, y: Array, form: Form, rng: Generator) -> tuple[Array, Array, Array, Array]:
    """Each log density; the t scale at a state drawn before the point, and at one drawn after it; and nu."""
    point = point_of(theta, form)
    chain, filtered = grid.run_filter(mean.errors(mean_part(theta, form), y), point, 0.0, True, _ONE_STEP_WIDENING)
    nu = min(point.nu, NORMAL)
    scales = np.exp((point.mu + point.sigma * chain.u) / 2) * math.sqrt(1 - 2 / nu)
    log_density, before, after = np.zeros((3, len(y)))
    predicted, density, updated = np.empty((3, len(chain.u)))
    for t in range(len(y)):
        _predictive(predicted, filtered.mass, t, chain)
        if chain.observed[t]:
            log_scale = grid.emission(density, t, chain)
            log_density[t] = log_scale + math.log(condition_on(updated, predicted, density))
        before[t] = scales[invert_cdf(predicted, rng)]
        after[t] = scales[invert_cdf(filtered.mass[t], rng)]
    return log_density, before, after, np.full(len(y), nu)


class _LeftOut(NamedTuple):
    chain: Chain
    mass: Array  # (times, states): the filter's
    transposed: Banded
    everywhere: Array  # (states,): ones, as the mass with which no state is passed over
    predicted: Array  # (states,)
    # (states,): the backward message, were this time's return missing. Only leverage makes that differ.
    message_if_missing: Array
    log_density: Array  # (times,)


@kernel
def leave_one_out(theta: Array, y: Array, form: Form) -> Array:
    """Each return's log density, given all the others."""
    point = point_of(theta, form)
    chain, filtered = grid.run_filter(mean.errors(mean_part(theta, form), y), point, 0.0, True, 0.0)
    size = len(chain.u)
    transposed = grid.transition_matrix(chain.u, point, chain.band, False)
    left_out = _LeftOut(
        chain, filtered.mass, transposed, np.ones(size), np.empty(size), np.ones(size), np.empty(len(y))
    )
    backward_smooth(size, chain.observed, _emission, _predict_backward, _score_left_out, left_out)
    return left_out.log_density


@inline_step
def _emission(out: Array, t: int, left_out: _LeftOut) -> float:
    return grid.emission(out, t, left_out.chain)


@inline_step
def _predict_backward(out: Array, values: Array, factor: float, t: int, left_out: _LeftOut) -> None:
    chain = left_out.chain
    if chain.point.leverage:
        for message, error in ((out, chain.errors[t]), (left_out.message_if_missing, math.nan)):
            grid_leverage.predict_backward(
                message, values, left_out.everywhere, chain.u, error, chain.point, chain.band, chain.workspace
            )
    else:
        banded.multiply(out, left_out.transposed, values, factor)


@inline_step
def _score_left_out(message: Array, conditioned: Array, log_scale: float, t: int, left_out: _LeftOut) -> None:
    predicted = left_out.predicted
    _predictive(predicted, left_out.mass, t, left_out.chain)
    if_missing = left_out.message_if_missing if left_out.chain.point.leverage else message
    with_return = without_return = 0.0
    for j in range(len(predicted)):
        with_return += predicted[j] * conditioned[j]
        without_return += predicted[j] * if_missing[j]
    left_out.log_density[t] = log_scale + math.log(with_return / without_return)
