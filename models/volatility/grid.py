"""The forward filter of linear stochastic volatility, on a grid.

The state is ``u = (log variance - mu) / sigma``. A step of at most one makes the trapezoid rule good to about
1e-8 for each point. The grid follows the parameters, and is widened whenever the data press on its edges.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import Array, kernel, spliced, vector_math
from shiftzoo.models.engines.numerics.lanes import WIDTH, load, spread, store, total
from shiftzoo.models.volatility import grid_leverage, noise
from shiftzoo.models.volatility.leverage import Point

_REACH = 6.0  # stationary sds on each side of the mean
_BAND = 7.5  # the longest move in one step, in sds of the innovation
_WIDEST_STEP = 0.6  # in log variance, to resolve the density of a return
_MOST_POINTS = 4096
_EDGE_MASS = 1e-5
_SURPRISE = 1e-6
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class Banded(NamedTuple):
    """A matrix by blocks of `WIDTH` outputs. Block ``b`` reads ``weights.shape[1]`` inputs from ``first[b]``."""

    weights: Array
    first: Array


class Filtered(NamedTuple):
    log_likelihood: float
    u: Array
    band: float
    transition: Banded  # Not used with leverage.
    # Each time's distribution, up to a factor. Only the last if they were not asked for.
    mass: Array


@kernel
def banded(u: Array, phi: float, band: float, forward: bool) -> Banded:
    """The transition, or its transpose."""
    size, step = len(u), u[1] - u[0]
    slope = math.copysign(max(abs(phi), 1e-9), phi)
    gain, reach = (1 / slope, band / abs(slope)) if forward else (slope, band)
    width = int(min(size, 2 * math.ceil(reach / step + abs(gain) * WIDTH / 2 + 0.5)))
    weights, first = np.empty((size // WIDTH, width, WIDTH)), np.empty(size // WIDTH, np.int64)
    for block in range(size // WIDTH):
        middle = gain * (u[block * WIDTH] + step * (WIDTH - 1) / 2)
        first[block] = int(min(max((middle - u[0]) / step - width / 2 + 1, 0), size - width))
        outputs = load(u, block * WIDTH)
        for i in range(width):
            other = u[first[block] + i]
            gap = outputs - phi * other if forward else other - phi * outputs
            store(weights, (block * width + i) * WIDTH, vector_math.exp(-0.5 * gap * gap) * (step / _ROOT_TWO_PI))
    return Banded(weights, first)


@kernel
def multiply(out: Array, weights: Array, first: Array, vectors: Array, row: int, factor: float) -> None:
    width = weights.shape[1]
    for block in range(len(first)):
        even, odd = spread(0.0), spread(0.0)
        # Unsigned, so that numba leaves out its test for a negative index.
        start = np.uint64(first[block])
        for i in range(0, width, 2):
            at = (block * width + i) * WIDTH
            even = even + load(weights, at) * vectors[row, start + np.uint64(i)]
            odd = odd + load(weights, at + WIDTH) * vectors[row, start + np.uint64(i + 1)]
        store(out, block * WIDTH, (even + odd) * factor)


@kernel
def peak(square: float, nu: float, lowest: float, highest: float) -> float:
    """The largest `noise.log_kernel` over a range of log variances."""
    best = vector_math.log(max(square * (1 + 2 / (nu - 2)), 1e-300))
    return noise.log_kernel(square, min(max(best, lowest), highest), nu)


@kernel
def run_filter(y: Array, point: Point, offset: float, keep: bool, fixed_widening: float) -> Filtered:
    """``y`` holds the errors, and ``offset`` shifts the grid by that share of a step.

    The likelihood is -inf where no grid would fit.
    """
    step = min(1.0, _WIDEST_STEP / point.sigma) * math.sqrt(1 - point.rho * point.rho)
    needed = 2 * _REACH / math.sqrt(max(1 - point.phi * point.phi, 1e-300)) / step
    if not needed <= _MOST_POINTS:
        u = np.arange(WIDTH) * 1.0
        return Filtered(-math.inf, u, _BAND, banded(u, 0.0, _BAND, True), np.ones((len(y), WIDTH)))
    widening = fixed_widening or 1.0
    while True:
        size = WIDTH * math.ceil(min(needed * widening, _MOST_POINTS) / WIDTH)
        u = step * (np.arange(size) - (size - 1) / 2 + offset)
        result, too_narrow = _forward(y, u, point, min(_BAND * widening, 36.0), keep)
        if fixed_widening or not too_narrow or widening > 3:
            return result
        widening *= 2


@spliced
def _forward(y: Array, u: Array, point: Point, band: float, keep: bool) -> tuple[Filtered, bool]:
    mu, phi, sigma, nu = point.mu, point.phi, point.sigma, point.nu
    size, constant = len(u), noise.log_constant(nu)
    transition, work = banded(u[:WIDTH] if point.leverage else u, phi, band, True), grid_leverage.workspace(u, point)
    weights, first = transition
    v = np.maximum(mu + sigma * u, noise.LOWEST)
    precision = np.exp(-v)
    stationary = 1 - phi * phi
    predicted = np.exp(-0.5 * stationary * u * u) * (math.sqrt(stationary) * (u[1] - u[0]) / _ROOT_TWO_PI)
    mass = np.empty((len(y) if keep else 1, size))
    log_likelihood, too_narrow = 0.0, False
    for t in range(len(y)):
        row, square = t if keep else 0, y[t] * y[t]
        top = peak(square, nu, v[0], v[-1])
        sums = spread(0.0)
        for j in range(0, size, WIDTH):
            weight = load(predicted, j)
            if square == square:
                weight = weight * vector_math.exp(
                    -0.5 * load(v, j) - noise.penalty(square * load(precision, j), nu) - top
                )
            store(mass, row * size + j, weight)
            sums = sums + weight
        evidence = max(total(sums), 1e-300)
        if square == square:
            log_likelihood += constant + top + vector_math.log(evidence)
        too_narrow |= mass[row, 0] + mass[row, size - 1] > _EDGE_MASS * evidence
        # A return near zero is a surprise to no state in particular: its density falls only slowly.
        too_narrow |= evidence < _SURPRISE and square * precision[0] > 1
        if point.leverage:
            grid_leverage.push(predicted, mass[row], 1 / evidence, u, y[t], point, band, work)
        else:
            multiply(predicted, weights, first, mass, row, 1 / evidence)
    return Filtered(log_likelihood, u, band, transition, mass), too_narrow
