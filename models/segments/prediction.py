"""Each point predicted from those before it, over all the segmentations so far."""

import math

import numpy as np

from shiftzoo.models.core.numerics import Array, Generator, kernel
from shiftzoo.models.core.numerics.sampling import invert_cdf
from shiftzoo.models.core.numerics.segment_costs import Segments, normal_equations, workspace
from shiftzoo.models.core.numerics.segmentation import FREE, forward, log_prior_terms, start_probabilities
from shiftzoo.models.core.predictions import NORMAL


@kernel
def _component(segments: Segments, start: int, at: int, shared: float) -> tuple[float, float, float]:
    """The location, scale and degrees of freedom of point ``at``, in a segment that began at ``start``."""
    is_line, sums, times, values, _, prior = segments
    if not is_line:
        variance = 1 / (1 / prior[0] + (at - start) / shared**2)
        return variance * (sums[0, at] - sums[0, start]) / shared**2, math.sqrt(variance + shared**2), NORMAL
    if start == at:
        return 0.0, math.sqrt(prior[1] / prior[0] * (1 / prior[2] + 1 / (1 - shared**2))), 2 * prior[0]
    a11, a12, a22, height, slope, scale = normal_equations(
        sums, times, values, prior, np.uint64(start), np.uint64(at), shared
    )
    r, shape = 1 - shared, prior[0] + (at - start) / 2
    u = times[at] - times[start] - shared * (times[at - 1] - times[start])
    leverage = (a22 * r * r - 2 * a12 * r * u + a11 * u * u) / (a11 * a22 - a12 * a12)
    return shared * values[at - 1] + r * height + u * slope, math.sqrt(scale / shape * (1 + leverage)), 2 * shape


@kernel
def one_step(segments: Segments, shared: float, rate: float, rng: Generator) -> tuple[Array, Array]:
    """Each log density, and two of `_component` for each point: drawn before it is seen, and after."""
    count = len(segments.values)
    sums, (constant, log_odds) = forward(segments, shared, rate, FREE, False), log_prior_terms(count, rate, FREE)
    log_density, out = np.empty(count), np.empty((2, 3, count))
    work, before, start = workspace(segments, shared), 0.0, 0
    for t in range(count):
        total = sums.entry[0, t + 1] - log_odds if t + 1 < count else sums.log_evidence - constant
        log_density[t], before = total - before + (math.log1p(-rate) if t else 0.0), total
        out[0, 0, t], out[0, 1, t], out[0, 2, t] = _component(segments, t if rng.random() < rate else start, t, shared)
        start, weights = start_probabilities(work, segments, shared, sums, 0, t + 1)
        start += invert_cdf(weights, rng)
        out[1, 0, t], out[1, 1, t], out[1, 2, t] = _component(segments, start, t, shared)
    return log_density, out
