"""Sums, maxima and draws over all segmentations.

A segmentation is a mask over the observed points, true at the last point of each segment. With a free number of
changes there is one layer, which feeds itself. With ``fixed`` changes, layer ``k`` holds the paths with ``k`` of them.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.numerics import vector_math
from shiftzoo.models.core.numerics.arrays import Array, Generator, kernel
from shiftzoo.models.core.numerics.lanes import WIDTH, at_least, greatest, load, spread, store, total
from shiftzoo.models.core.numerics.segment_costs import Segments, cost, fill_costs, log_gain_bound, workspace

FREE = -1
# The share of the posterior that pruning may lose in all.
PRUNING_ERROR = 1e-9
_IMPOSSIBLE = -1e300


class Forward(NamedTuple):
    log_evidence: float
    # entry[layer, s] is the log weight of the points before s, with a segment of that layer starting at s.
    entry: Array
    # The earliest start that is still kept for a segment that stops here.
    first: Array


@kernel
def _weigh(work: Array, entry: Array, layer: int, oldest: int, width: int) -> tuple[float, float]:
    """From the costs in ``work`` to weights relative to the largest. Returns the log of that one, and their sum."""
    row, origin = work.shape[1], np.uint64(oldest)
    for i in range(width):
        work[1, i] = work[0, i] + entry[layer, origin + np.uint64(i)]
    # Padded to whole lanes, since a scalar remainder would cost as much as the rest of a short segment.
    store(work, row + width, spread(_IMPOSSIBLE))
    tops, sums = spread(_IMPOSSIBLE), spread(0.0)
    for at in range(row, row + width, WIDTH):
        tops = at_least(load(work, at), tops)
    top = greatest(tops)
    for at in range(row, row + width, WIDTH):
        weights = vector_math.exp(at_least(load(work, at) - top, -300.0))
        store(work, at, weights)
        sums = sums + weights
    return top, total(sums)


@kernel
def log_prior_terms(count: int, rate: float, fixed: int) -> tuple[float, float]:
    """The log prior of a segmentation is the first, plus the second for each change."""
    if fixed == FREE:
        rate = min(rate, 1 - 1e-15)
        return (count - 1) * math.log1p(-rate), math.log(rate) - math.log1p(-rate)
    return math.lgamma(fixed + 1) + math.lgamma(count - fixed) - math.lgamma(count), 0.0


@kernel
def forward(segments: Segments, shared: float, rate: float, fixed: int, maximum: bool) -> Forward:
    """With ``maximum``, only the best path counts."""
    count, layers = len(segments.values), max(fixed + 1, 1)
    constant, log_odds = log_prior_terms(count, rate, fixed)
    entry, first = np.full((layers, count), _IMPOSSIBLE), np.zeros(count + 1, np.int64)
    entry[0, 0] = 0.0
    work, oldest, log_total = workspace(segments, shared), 0, 0.0
    for stop in range(1, count + 1):
        first[stop], width = oldest, stop - oldest
        fill_costs(work, segments, oldest, stop, shared)
        for layer in range(layers):
            top, weight = _weigh(work, entry, layer, oldest, width)
            log_total = top if maximum else top + math.log(weight)
            if stop < count and (fixed == FREE or layer < fixed):
                entry[layer + (fixed != FREE), stop] = log_total + log_odds
        if fixed == FREE:
            # Each path through a dropped start has a twin that changes here, and is far heavier.
            limit, origin = log_total + log_odds + math.log(PRUNING_ERROR / count), oldest
            while (
                oldest < stop - 1
                and entry[0, oldest] + work[0, oldest - origin] + log_gain_bound(segments, oldest, stop, shared) < limit
            ):
                oldest += 1
    return Forward(log_total + constant, entry, first)


@kernel
def start_probabilities(
    work: Array, segments: Segments, shared: float, sums: Forward, layer: int, stop: int
) -> tuple[int, Array]:
    """Where a segment that stops here began: the earliest start, and each one's probability."""
    oldest = sums.first[stop]
    fill_costs(work, segments, oldest, stop, shared)
    share, weights = 1 / _weigh(work, sums.entry, layer, oldest, stop - oldest)[1], work[1][: stop - oldest]
    for i in range(len(weights)):
        weights[i] *= share
    return oldest, weights


@kernel
def marginals(segments: Segments, shared: float, sums: Forward, fixed: int, counts: int) -> tuple[Array, Array]:
    """The probability of a change after each point, and of each number of changes below ``counts``."""
    layers, count = sums.entry.shape
    reach, later, work = np.zeros((layers, count + 1)), np.zeros((count + 1, counts + 1)), workspace(segments, shared)
    reach[-1, -1] = later[-1, 0] = 1.0
    probability = np.zeros(count)
    for stop in range(count, 0, -1):
        for layer in range(layers):
            if reach[layer, stop] > 1e-15:
                probability[stop - 1] += reach[layer, stop] * (stop < count)
                oldest, weights = start_probabilities(work, segments, shared, sums, layer, stop)
                before, share = reach[max(layer - 1, 0), oldest:stop], reach[layer, stop]
                for i in range(len(weights)):
                    before[i] += share * weights[i]
                for i in range(len(weights) if counts and fixed == FREE else 0):
                    if share * weights[i] > 1e-15:
                        for k in range(min(counts, count - stop + 1)):
                            later[oldest + i, k + 1] += weights[i] * later[stop, k]
    return probability, later[0, 1:]


@kernel
def trace_back(
    segments: Segments, shared: float, sums: Forward, uniforms: Generator, draws: int, maximum: bool
) -> Array:
    """Segmentations, drawn or the best. Those that stop at one point share the work of that point."""
    layers, count = sums.entry.shape
    ends, work = np.zeros((draws, count), np.bool_), workspace(segments, shared)
    # Each draw waits in a linked list, at the point and in the layer where its next segment stops.
    head, behind = np.full((layers, count + 1), -1), np.arange(draws) - 1
    head[-1, -1] = draws - 1
    for stop in range(count, 0, -1):
        for layer in range(layers):
            draw = head[layer, stop]
            if draw < 0:
                continue
            oldest, weights = start_probabilities(work, segments, shared, sums, layer, stop)
            totals = np.cumsum(weights)
            while draw >= 0:
                ends[draw, stop - 1] = True
                at = np.argmax(weights) if maximum else np.searchsorted(totals, uniforms.random() * totals[-1])
                start, below, following = oldest + at, max(layer - 1, 0), behind[draw]
                behind[draw], head[below, start] = head[below, start], draw
                draw = following
    return ends


@kernel
def changes_of(ends: Array) -> Array:
    """The last point of each segment."""
    return np.flatnonzero(ends)


@kernel
def log_likelihood_given(segments: Segments, ends: Array, shared: float) -> float:
    log_likelihood, start = 0.0, 0
    for i in changes_of(ends):
        log_likelihood += cost(segments, start, i + 1, shared)
        start = i + 1
    return log_likelihood


@kernel
def log_bayes_factor_of_one(segments: Segments, shared: float) -> float:
    """Of exactly one change, anywhere, against none."""
    count, total = len(segments.values), -math.inf
    for i in range(1, count):
        total = np.logaddexp(total, cost(segments, 0, i, shared) + cost(segments, i, count, shared))
    return total - math.log(count - 1) - cost(segments, 0, count, shared)
