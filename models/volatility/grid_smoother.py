"""Backward passes over the grid filter: the likelihood's gradient, and draws of the path."""

import math

import numpy as np

from shiftzoo.models.core.numerics import Array, Generator, kernel, vector_math
from shiftzoo.models.core.numerics.lanes import WIDTH, load, spread, store, total
from shiftzoo.models.volatility import noise
from shiftzoo.models.volatility.grid import Filtered, banded, multiply, peak, run_filter


@kernel
def log_likelihood(theta: Array, y: Array, gradient: Array, fixed_nu: float) -> float:
    mu, phi, sigma, nu = theta[0], theta[1], theta[2], noise.nu_of(theta, fixed_nu)
    filtered = run_filter(y, mu, phi, sigma, nu, 0.0, len(gradient) > 0, 0.0)
    if len(gradient) and filtered.log_likelihood > -math.inf:
        slopes = _score(filtered, y, mu, phi, sigma, nu)
        for i in range(len(gradient)):
            gradient[i] = slopes[i]
    return filtered.log_likelihood


@kernel
def _score(
    filtered: Filtered, y: Array, mu: float, phi: float, sigma: float, nu: float
) -> tuple[float, float, float, float]:
    """Fisher's identity: the score is the smoothed mean of the joint density's. In ``u``, a tiny sigma does no harm."""
    u, mass, size = filtered.u, filtered.mass, len(filtered.u)
    weights, first = banded(u, phi, filtered.band, False)
    v = np.maximum(mu + sigma * u, noise.LOWEST)
    precision = np.exp(-v)
    # The likelihood of the later returns given this state, and the same times the next state.
    later, later_u, carried = np.ones(size), phi * u, np.empty((2, size))
    by_mu = by_phi = by_sigma = by_nu = second_moment = 0.0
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
        by_phi += total(cross) * share - phi * second_moment
        if seen:
            pulled = total(pulls) * share
            by_mu += pulled - 0.5
            by_sigma += total(pulls_u) * share
            by_nu += constant_slope + noise.nu_slope(total(falls) * share, pulled, nu)
        multiply(later, weights, first, carried, 0, 1 / total(scale))
        multiply(later_u, weights, first, carried, 1, 1 / total(scale))
    return by_mu, by_phi + phi * second_moment - phi / (1 - phi * phi), by_sigma, by_nu


@kernel
def draw_paths(theta: Array, y: Array, fixed_nu: float, smoothed: bool, rng: Generator) -> Array:
    """A path of log variances for each row of ``theta``. If not ``smoothed``, each point is from its own filter."""
    paths = np.empty((len(theta), len(y)))
    for i in range(len(theta)):
        mu, phi, sigma, nu = theta[i, 0], theta[i, 1], theta[i, 2], noise.nu_of(theta[i], fixed_nu)
        # A grid at a random offset has continuous marginals, with no jitter to inflate them.
        filtered = run_filter(y, mu, phi, sigma, nu, rng.random() - 0.5, True, 0.0)
        path = paths[i]
        _draw_on_grid(path, filtered, smoothed, rng)
        if smoothed:
            _jitter(path, y, mu, phi, sigma, nu, rng)
        for t in range(len(y)):
            path[t] = mu + sigma * path[t]
    return paths


@kernel
def _draw_on_grid(path: Array, filtered: Filtered, smoothed: bool, rng: Generator) -> None:
    u, mass = filtered.u, filtered.mass
    weights, first = filtered.transition
    totals, at = np.empty(len(u)), 0
    for t in range(len(path) - 1, -1, -1):
        linked = smoothed and t < len(path) - 1
        block, lane = at // WIDTH, at % WIDTH
        start, count = (first[block], weights.shape[1]) if linked else (0, len(u))
        running = 0.0
        for j in range(count):
            running += mass[t, start + j] * (weights[block, j, lane] if linked else 1.0)
            totals[j] = running
        target, at = rng.random() * running, start
        for j in range(count - 1):
            at += totals[j] < target
        path[t] = u[at]


@kernel
def _jitter(path: Array, y: Array, mu: float, phi: float, sigma: float, nu: float, rng: Generator) -> None:
    """A Metropolis step at each point, so that the path's moves are not whole multiples of the grid's step."""
    last = len(path) - 1
    inner = 1 / (1 + phi * phi)
    for parity in range(2):
        for t in range(parity, last + 1, 2):
            variance = inner if 0 < t < last else 1.0
            neighbours = (path[t - 1] if t else 0.0) + (path[t + 1] if t < last else 0.0)
            proposal = phi * neighbours * variance + math.sqrt(variance) * rng.standard_normal()
            square = y[t] * y[t]
            loss = noise.log_kernel(square, mu + sigma * path[t], nu) - noise.log_kernel(
                square, mu + sigma * proposal, nu
            )
            path[t] = proposal if loss < rng.standard_exponential() else path[t]
