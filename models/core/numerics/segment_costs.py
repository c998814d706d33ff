"""The evidence of one segment, ``[start, stop)`` among the observed points, from prefix sums.

The data are standardised. ``shared`` is the one parameter that segments have in common: the noise's sd for a
constant mean, and its autocorrelation for a line.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from shiftzoo.models.core.numerics import vector_math
from shiftzoo.models.core.numerics.arrays import Array, Generator, inlined, kernel, vector_kernel
from shiftzoo.models.core.numerics.lanes import WIDTH

_ONE = np.uint64(1)


class Segments(NamedTuple):
    is_line: bool
    sums: Array
    times: Array
    values: Array
    by_length: Array
    # For a mean: its prior variance. For a line: the inverse gamma's two parameters, and the prior precisions of
    # the start and the slope over the noise's.
    prior: tuple[float, float, float, float]


def mean_segments(times: Array, values: Array, prior_variance: float) -> Segments:
    sums = np.pad(np.cumsum([values, values**2], axis=1), [(0, 0), (1, 0)])
    return Segments(False, sums, times, values, np.empty(0), (float(prior_variance), 0.0, 0.0, 0.0))


def line_segments(times: Array, values: Array, shape: float, scale: float, start: float, slope: float) -> Segments:
    """The sums are over steps, and do not depend on the autocorrelation. Those of times are whole, and so exact."""
    g, x, d, y = np.diff(times), times[:-1], np.diff(values), values[:-1]
    terms = [g, x, d, y, g * g, g * x, g * d, g * y, x * x, x * d, x * y, d * d, d * y, y * y]
    half = np.arange(len(values) + 1) / 2
    by_length = gammaln(shape + half) - gammaln(shape) - half * np.log(2 * np.pi)
    by_length += shape * np.log(scale) + np.log(start * slope) / 2
    prior = (float(shape), float(scale), float(start), float(slope))
    return Segments(True, np.pad(np.cumsum(terms, axis=1), [(0, 0), (1, 0)]), times, values, by_length, prior)


@inlined
def _length_terms(count: float, prior_variance: float, sigma: float) -> tuple[float, float]:
    """The parts of a mean's cost that the data do not touch: its constant, and the weight of the squared total."""
    precision = 1 / (sigma * sigma)
    gain = 1 + count * prior_variance * precision
    constant = -0.5 * (count * vector_math.log(2 * math.pi * sigma * sigma) + vector_math.log(gain))
    return constant, 0.5 * precision * (prior_variance * precision / gain)


@inlined
def _mean_cost(sums: Array, prior_variance: float, start: np.uint64, stop: np.uint64, sigma: float) -> float:
    constant, weight = _length_terms(float(np.int32(stop - start)), prior_variance, sigma)
    total, squares = sums[0, stop] - sums[0, start], sums[1, stop] - sums[1, start]
    return constant + weight * total * total - 0.5 * squares / (sigma * sigma)


@inlined
def normal_equations(
    sums: Array, times: Array, values: Array, prior: tuple[float, ...], s: np.uint64, stop: np.uint64, rho: float
) -> tuple[float, float, float, float, float, float]:
    """For the line's start and slope: the precision's three entries, the two means, and the variance's scale."""
    e, r, first = stop - _ONE, 1 - rho, 1 - rho * rho
    steps, x0, y0 = float(np.int32(e - s)), times[s], values[s]
    g, x, d, y = sums[0, e] - sums[0, s], sums[1, e] - sums[1, s], sums[2, e] - sums[2, s], sums[3, e] - sums[3, s]
    gx, xx = sums[5, e] - sums[5, s] - x0 * g, (sums[8, e] - sums[8, s]) - x0 * (2 * x - steps * x0)
    xd, xy = sums[9, e] - sums[9, s] - x0 * d, sums[10, e] - sums[10, s] - x0 * y
    a11, a12 = prior[2] + first + steps * r * r, r * (g + r * (x - steps * x0))
    a22 = prior[3] + (sums[4, e] - sums[4, s]) + r * (2 * gx + r * xx)
    b1 = first * y0 + r * (d + r * y)
    b2 = (sums[6, e] - sums[6, s]) + r * (sums[7, e] - sums[7, s] + xd + r * xy)
    squares = (
        first * y0 * y0
        + (sums[11, e] - sums[11, s])
        + r * (2 * (sums[12, e] - sums[12, s]) + r * (sums[13, e] - sums[13, s]))
    )
    inverse = 1 / (a11 * a22 - a12 * a12)
    start, slope = (a22 * b1 - a12 * b2) * inverse, (a11 * b2 - a12 * b1) * inverse
    return a11, a12, a22, start, slope, prior[1] + 0.5 * max(squares - start * b1 - slope * b2, 0.0)


@inlined
def _line_cost(
    sums: Array,
    times: Array,
    values: Array,
    by_length: Array,
    prior: tuple[float, ...],
    s: np.uint64,
    stop: np.uint64,
    rho: float,
) -> float:
    a11, a12, a22, _, _, scale = normal_equations(sums, times, values, prior, s, stop, rho)
    spread = vector_math.log((a11 * a22 - a12 * a12) / max(1 - rho * rho, 1e-100))
    return by_length[stop - s] - 0.5 * spread - (prior[0] + 0.5 * np.int32(stop - s)) * vector_math.log(scale)


@inlined
def cost(segments: Segments, start: int, stop: int, shared: float) -> float:
    is_line, sums, times, values, by_length, prior = segments
    if is_line:
        return _line_cost(sums, times, values, by_length, prior, np.uint64(start), np.uint64(stop), shared)
    return _mean_cost(sums, prior[0], np.uint64(start), np.uint64(stop), shared)


@vector_kernel
def workspace(segments: Segments, shared: float) -> Array:
    """A row for costs and one for weights. Then, for a mean, its `_length_terms` from the longest segment down."""
    count = len(segments.values)
    work = np.empty((4, count + WIDTH))
    for i in range(0 if segments.is_line else count):
        work[2, i], work[3, i] = _length_terms(float(np.int32(count - i)), segments.prior[0], shared)
    return work


@vector_kernel
def fill_costs(work: Array, segments: Segments, first: int, stop: int, shared: float) -> None:
    """``work[0, i]`` for the segment that starts at ``first + i``, in a `workspace` made for ``shared``."""
    is_line, sums, times, values, by_length, prior = segments
    origin, end = np.uint64(first), np.uint64(stop)
    if is_line:
        for i in range(stop - first):
            work[0, i] = _line_cost(sums, times, values, by_length, prior, origin + np.uint64(i), end, shared)
        return
    longest, total, squares = np.uint64(len(values) - (stop - first)), sums[0, end], sums[1, end]
    half_precision = 0.5 / (shared * shared)
    for i in range(stop - first):
        start, at = origin + np.uint64(i), longest + np.uint64(i)
        fitted = work[3, at] * (total - sums[0, start]) ** 2
        work[0, i] = work[2, at] + fitted - half_precision * (squares - sums[1, start])


@kernel
def log_gain_bound(segments: Segments, start: int, stop: int, shared: float) -> float:
    """The most that going on with this segment can ever gain over starting afresh at ``stop``.

    For a mean it is proven: the largest ratio of the mean's posterior to its prior. For a line it is a margin of
    several times what a segment's three parameters cost.
    """
    if segments.is_line:
        return 100.0
    count, total = stop - start, segments.sums[0, stop] - segments.sums[0, start]
    gain = 1 + count * segments.prior[0] / shared**2
    return 0.5 * (math.log(gain) + total**2 / (count * shared**2 * gain))


@kernel
def draw_segment(
    segments: Segments, start: int, stop: int, shared: float, rng: Generator
) -> tuple[float, float, float]:
    """The value at the segment's first point, the slope, and the innovations' sd."""
    is_line, sums, times, values, _, prior = segments
    if not is_line:
        variance = 1 / (1 / prior[0] + (stop - start) / shared**2)
        mean = variance * (sums[0, stop] - sums[0, start]) / shared**2
        return mean + math.sqrt(variance) * rng.standard_normal(), 0.0, shared
    a11, a12, a22, height, slope, scale = normal_equations(
        sums, times, values, prior, np.uint64(start), np.uint64(stop), shared
    )
    sigma = math.sqrt(scale / rng.standard_gamma(prior[0] + (stop - start) / 2))
    tilt = sigma * rng.standard_normal() / math.sqrt(a22 - a12 * a12 / a11)
    return height - a12 / a11 * tilt + sigma * rng.standard_normal() / math.sqrt(a11), slope + tilt, sigma
