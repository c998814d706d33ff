"""Backward passes over the grid filter: the likelihood's gradient, and draws of the path."""

import math

import numpy as np

from shiftzoo.models.engines.numerics import Array, Generator, kernel, spliced, vector_kernel, vector_math
from shiftzoo.models.engines.numerics.lanes import WIDTH, load, spread, store, total
from shiftzoo.models.volatility import grid_leverage, mean, noise
from shiftzoo.models.volatility.grid import Filtered, banded, multiply, peak, run_filter
from shiftzoo.models.volatility.leverage import Form, Point, log_transition, mean_part, point_of


@kernel
def log_likelihood(theta: Array, y: Array, gradient: Array, form: Form) -> float:
    point, errors = point_of(theta, form), mean.errors(mean_part(theta, form), y)
    filtered = run_filter(errors, point, 0.0, len(gradient) > 0, 0.0)
    if len(gradient) and filtered.log_likelihood > -math.inf:
        slopes, by_error = _score(filtered, errors, point)
        for i in range(3 + form.leverage):
            gradient[i] = slopes[i]
        mean.add_gradient(mean_part(gradient, form), mean_part(theta, form), y, by_error)
        if form.fixed_nu == noise.ESTIMATED:
            gradient[-1] = slopes[4]
    return filtered.log_likelihood


@spliced
def _score(filtered: Filtered, y: Array, point: Point) -> tuple[Array, Array]:
    """The derivatives by mu, phi, sigma, rho and nu, and by each error.

    Fisher's identity: the score is the smoothed mean of the joint density's. In ``u``, a tiny sigma does no harm.
    """
    mu, phi, sigma, nu = point.mu, point.phi, point.sigma, point.nu
    u, mass, size = filtered.u, filtered.mass, len(filtered.u)
    weights, first = banded(u[:WIDTH] if point.leverage else u, phi, filtered.band, False)
    slopes, by_error, work = np.zeros(5), np.zeros(len(y)), grid_leverage.workspace(u, point)
    v = np.maximum(mu + sigma * u, noise.LOWEST)
    precision = np.exp(-v)
    # The likelihood of the later returns given this state, and the same times the next state.
    later, later_u, carried = np.ones(size), phi * u, np.empty((2, size))
    second_moment = 0.0
    constant_slope = noise.log_constant_slope(nu)
    for t in range(len(y) - 1, -1, -1):
        seen = y[t] == y[t]
        square = y[t] * y[t] if seen else 0.0
        top = peak(square, nu, v[0], v[-1])
        norm = moment = cross = pulls = pulls_u = falls = scale = spread(0.0)
        for j in range(0, size, WIDTH):
            state, onward, own = load(u, j), load(later, j), load(mass, t * size + j)
            smoothed = own * onward
            ratio = square * load(precision, j)
            fall, pull = noise.penalty(ratio, nu), noise.pull(ratio, nu)
            norm = norm + smoothed
            moment = moment + smoothed * state * state
            cross = cross + own * load(later_u, j) * state
            pulls = pulls + smoothed * pull
            pulls_u = pulls_u + smoothed * (pull - 0.5) * state
            falls = falls + smoothed * fall
            if seen:
                onward = onward * vector_math.exp(-0.5 * load(v, j) - fall - top)
            store(carried, j, onward)
            store(carried, size + j, onward * state)
            scale = scale + onward
        share = 1 / total(norm)
        second_moment = total(moment) * share
        if seen:
            pulled = total(pulls) * share
            slopes[0] += pulled - 0.5
            slopes[2] += total(pulls_u) * share
            slopes[4] += constant_slope + noise.nu_slope(total(falls) * share, pulled, nu)
            by_error[t] -= 2 * pulled / y[t] if square else 0.0
        if not point.leverage:
            slopes[1] += total(cross) * share - phi * second_moment
            multiply(later, weights, first, carried, 0, 1 / total(scale))
            multiply(later_u, weights, first, carried, 1, 1 / total(scale))
        elif t:
            grid_leverage.pull(later, carried[0], mass[t - 1], u, y[t - 1], point, filtered.band, work)
            by_error[t - 1] = grid_leverage.add_slopes(slopes, later, mass[t - 1], u, y[t - 1], point, work)
    slopes[1] += phi * second_moment - phi / (1 - phi * phi)
    return slopes, by_error


@kernel
def draw_paths(theta: Array, y: Array, form: Form, smoothed: bool, rng: Generator) -> Array:
    """A path of log variances for each row of ``theta``. If not ``smoothed``, each point is from its own filter."""
    paths = np.empty((len(theta), len(y)))
    for i in range(len(theta)):
        point, errors, path = point_of(theta[i], form), mean.errors(mean_part(theta[i], form), y), paths[i]
        # A grid at a random offset has continuous marginals, with no jitter to inflate them.
        filtered = run_filter(errors, point, rng.random() - 0.5, True, 0.0)
        _draw_on_grid(path, filtered, errors, point, smoothed, rng)
        if smoothed:
            _jitter(path, errors, point, rng)
        for t in range(len(y)):
            path[t] = point.mu + point.sigma * path[t]
    return paths


@vector_kernel
def _arrivals(out: Array, u: Array, onward: float, error: float, point: Point) -> None:
    for j in range(len(u)):
        out[j] = vector_math.exp(log_transition(u[j], onward, error, point))


@spliced
def _draw_on_grid(path: Array, filtered: Filtered, y: Array, point: Point, smoothed: bool, rng: Generator) -> None:
    u, mass = filtered.u, filtered.mass
    weights, first = filtered.transition
    totals, arrivals, at = np.empty(len(u)), np.ones(len(u)), 0
    for t in range(len(path) - 1, -1, -1):
        linked = smoothed and t < len(path) - 1
        if linked and point.leverage:
            _arrivals(arrivals, u, u[at], y[t], point)
            linked = False
        block, lane = at // WIDTH, at % WIDTH
        start, count = (first[block], weights.shape[1]) if linked else (0, len(u))
        running = 0.0
        for j in range(count):
            running += mass[t, start + j] * (weights[block, j, lane] if linked else arrivals[j])
            totals[j] = running
        target, at = rng.random() * running, start
        for j in range(count - 1):
            at += totals[j] < target
        path[t] = u[at]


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
    last, phi = len(path) - 1, point.phi
    inner = 1 / (1 + phi * phi)
    for parity in range(2):
        for t in range(parity, last + 1, 2):
            variance = inner if 0 < t < last else 1.0
            neighbours = (path[t - 1] if t else 0.0) + (path[t + 1] if t < last else 0.0)
            proposal = phi * neighbours * variance + math.sqrt(variance) * rng.standard_normal()
            loss = _log_tilt(path[t], t, path, y, point) - _log_tilt(proposal, t, path, y, point)
            path[t] = proposal if loss < rng.standard_exponential() else path[t]
