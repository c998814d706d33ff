"""Backward passes over the grid filter: the likelihood with its gradient, and draws of the path."""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.hidden_markov import banded
from shiftzoo.models.engines.hidden_markov.backward_sampling import backward_sample
from shiftzoo.models.engines.hidden_markov.backward_smoothing import backward_smooth
from shiftzoo.models.engines.hidden_markov.banded import Banded
from shiftzoo.models.engines.numerics import Array, Generator, kernel, spliced, vector_kernel, vector_math
from shiftzoo.models.engines.numerics.inline_steps import inline_step
from shiftzoo.models.engines.numerics.lanes import WIDTH, load, spread, store, total
from shiftzoo.models.engines.numerics.sampling import invert_cdf
from shiftzoo.models.volatility import grid, grid_leverage, mean, noise
from shiftzoo.models.volatility.grid import Chain
from shiftzoo.models.volatility.grid_leverage import MU, NU, PHI, SIGMA
from shiftzoo.models.volatility.leverage import Form, Point, log_transition, mean_part, point_of


@kernel
def log_likelihood(theta: Array, y: Array, gradient: Array, form: Form) -> float:
    errors = mean.errors(mean_part(theta, form), y)
    chain, filtered = grid.run_filter(errors, point_of(theta, form), 0.0, len(gradient) > 0, 0.0)
    if len(gradient) and filtered.log_likelihood > -math.inf:
        score = _empty_score(chain, filtered.mass)
        backward_smooth(len(chain.u), chain.observed, _emission, _predict_backward, _add_to_score, score)
        for i in range(3 + form.leverage):
            gradient[i] = score.by_parameter[i]
        mean.add_gradient(mean_part(gradient, form), mean_part(theta, form), y, score.by_error)
        if form.fixed_nu == noise.ESTIMATED:
            gradient[-1] = score.by_parameter[NU]
    return filtered.log_likelihood


class _Score(NamedTuple):
    """By Fisher's identity, the smoothed mean of the joint density's score. In ``u``, a tiny sigma does no harm."""

    chain: Chain
    mass: Array  # (times, states): the filter's
    transposed: Banded
    log_constant_slope: float
    # (states,): the backward message with the next state as a factor inside its expectation, and room to compute it.
    message_times_next: Array
    scratch: Array
    by_parameter: Array  # by mu, phi, sigma, rho and nu
    by_error: Array  # (times,)


@spliced
def _empty_score(chain: Chain, mass: Array) -> _Score:
    size = len(chain.u)
    return _Score(
        chain,
        mass,
        grid.transition_matrix(chain.u, chain.point, chain.band, False),
        noise.log_constant_slope(chain.point.nu),
        chain.point.phi * chain.u,
        np.empty(size),
        np.zeros(NU + 1),
        np.zeros(len(mass)),
    )


@inline_step
def _emission(out: Array, t: int, score: _Score) -> float:
    return grid.emission(out, t, score.chain)


@inline_step
def _predict_backward(out: Array, values: Array, factor: float, t: int, score: _Score) -> None:
    chain = score.chain
    if chain.point.leverage:
        mass = score.mass[t]
        error = chain.errors[t]
        grid_leverage.predict_backward(out, values, mass, chain.u, error, chain.point, chain.band, chain.workspace)
        score.by_error[t] = grid_leverage.add_slopes(
            score.by_parameter, out, mass, chain.u, error, chain.point, chain.workspace
        )
    else:
        for j in range(0, len(out), WIDTH):
            store(score.scratch, j, load(values, j) * load(chain.u, j))
        banded.multiply(out, score.transposed, values, factor)
        banded.multiply(score.message_times_next, score.transposed, score.scratch, factor)


@inline_step
def _add_to_score(message: Array, conditioned: Array, log_scale: float, t: int, score: _Score) -> None:
    """Adds the part of return ``t``, and that of the next transition unless leverage has added it."""
    chain = score.chain
    phi = chain.point.phi
    nu = chain.point.nu
    square = chain.errors[t] * chain.errors[t] if chain.observed[t] else 0.0
    norm = squares = products = penalty_slopes = by_sigma = penalties = spread(0.0)
    for j in range(0, len(message), WIDTH):
        state = load(chain.u, j)
        filtered = load(score.mass, t * len(message) + j)
        smoothed = filtered * load(message, j)
        penalty_slope = noise.penalty_slope(square * load(chain.precision, j), nu)
        norm = norm + smoothed
        squares = squares + smoothed * state * state
        products = products + filtered * load(score.message_times_next, j) * state
        penalty_slopes = penalty_slopes + smoothed * penalty_slope
        by_sigma = by_sigma + smoothed * (penalty_slope - 0.5) * state
        penalties = penalties + smoothed * load(chain.penalty, j)
    share = 1 / total(norm)
    second_moment = total(squares) * share
    if chain.observed[t]:
        mean_penalty_slope = total(penalty_slopes) * share
        score.by_parameter[MU] += mean_penalty_slope - 0.5
        score.by_parameter[SIGMA] += total(by_sigma) * share
        score.by_parameter[NU] += score.log_constant_slope + noise.nu_slope(
            total(penalties) * share, mean_penalty_slope, nu
        )
        score.by_error[t] -= 2 * mean_penalty_slope / chain.errors[t] if square else 0.0
    if not chain.point.leverage:
        score.by_parameter[PHI] += total(products) * share - phi * second_moment
    if t == 0:
        # The first state's stationary distribution depends on phi too.
        score.by_parameter[PHI] += phi * second_moment - phi / (1 - phi * phi)


@kernel
def draw_paths(theta: Array, y: Array, form: Form, smoothed: bool, rng: Generator) -> Array:
    """A path of log variances for each row of ``theta``, by forward filtering and backward sampling.

    If not ``smoothed``, each point is drawn from its own filtered distribution.
    """
    paths = np.empty((len(theta), len(y)))
    for i in range(len(theta)):
        point = point_of(theta[i], form)
        errors = mean.errors(mean_part(theta[i], form), y)
        path = paths[i]
        # A grid at a random offset has continuous marginals, with no jitter to inflate them.
        chain, filtered = grid.run_filter(errors, point, rng.random() - 0.5, True, 0.0)
        if smoothed:
            states = backward_sample(filtered.mass, _transition_into, chain, rng)
            for t in range(len(y)):
                path[t] = chain.u[states[t]]
            _jitter(path, errors, point, rng)
        else:
            for t in range(len(y) - 1, -1, -1):
                path[t] = chain.u[invert_cdf(filtered.mass[t], rng)]
        for t in range(len(y)):
            path[t] = point.mu + point.sigma * path[t]
    return paths


@inline_step
def _transition_into(out: Array, state: int, t: int, chain: Chain) -> tuple[int, int]:
    if chain.point.leverage:
        _densities_into(out, chain.u, chain.u[state], chain.errors[t], chain.point)
        return 0, len(out)
    return banded.copy_row(out, chain.transition, state)


@vector_kernel
def _densities_into(out: Array, u: Array, successor: float, error: float, point: Point) -> None:
    for j in range(len(u)):
        out[j] = vector_math.exp(log_transition(u[j], successor, error, point))


@kernel
def _log_tilt(u: float, t: int, path: Array, y: Array, point: Point) -> float:
    """What the returns add to the log density of ``path[t] = u``, beyond the plain autoregression."""
    tilt = noise.log_kernel(y[t] * y[t], point.mu + point.sigma * u, point.nu)
    if point.leverage and t:
        tilt += log_transition(path[t - 1], u, y[t - 1], point) + 0.5 * (u - point.phi * path[t - 1]) ** 2
    if point.leverage and t + 1 < len(y):
        tilt += log_transition(u, path[t + 1], y[t], point) + 0.5 * (path[t + 1] - point.phi * u) ** 2
    return tilt


@spliced
def _jitter(path: Array, y: Array, point: Point, rng: Generator) -> None:
    """A Metropolis step at each point, so that the path's moves are not whole multiples of the grid's step."""
    last = len(path) - 1
    phi = point.phi
    inner = 1 / (1 + phi * phi)
    for parity in range(2):
        for t in range(parity, last + 1, 2):
            variance = inner if 0 < t < last else 1.0
            neighbours = (path[t - 1] if t else 0.0) + (path[t + 1] if t < last else 0.0)
            proposal = phi * neighbours * variance + math.sqrt(variance) * rng.standard_normal()
            loss = _log_tilt(path[t], t, path, y, point) - _log_tilt(proposal, t, path, y, point)
            path[t] = proposal if loss < rng.standard_exponential() else path[t]
