"""The forward and backward recursions of a product partition model, with pruning of the unlikely starts.

With a free number of changes there is one layer, which feeds itself. With ``fixed`` changes, layer ``k`` holds the
paths with ``k`` of them.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics.arrays import Array, Generator, kernel, spliced
from shiftzoo.models.engines.numerics.lanes import WIDTH
from shiftzoo.models.engines.segmentation.segments import FREE, Segments, scratch_for
from shiftzoo.models.engines.segmentation.thinning import END, MASS, RECENT, add_blocks, empty_blocks, regroup
from shiftzoo.models.engines.segmentation.weights import (
    HIGHEST_RATE,
    IMPOSSIBLE,
    log_prior_constant,
    log_start_weight,
    log_start_weights,
    relative_weights,
)

# The share of the posterior that pruning may lose in all.
PRUNING_ERROR = 1e-9
# In the backward pass, a stop with less probability than this hands it to the one before.
_LIGHT_STOP = 2e-4
# The backward pass leaves out whatever has less probability than this.
_NEGLIGIBLE = 1e-12


class Forward(NamedTuple):
    log_evidence: float
    # entry[layer, s] is the log weight of the points before s, with a segment of that layer starting at s.
    entry: Array
    # The earliest start that is still kept for a segment that stops here.
    first: Array
    # The log weight of the points before each stop, in the last layer.
    totals: Array


@kernel
def forward(segments: Segments, shared: float, rate: float, maximum: bool) -> Forward:
    """The forward recursion over the start of the last segment. With ``maximum`` it is Viterbi's, for the best path."""
    log_marginals, _, sums, constants, clock, fixed, min_length, thinned = segments
    count = len(clock)
    layers = max(fixed + 1, 1)
    weights = log_start_weights(segments, rate)
    entry = np.full((layers, count), IMPOSSIBLE)
    first = np.zeros(count + min_length + 1, np.int64)
    scratch, bound = scratch_for(segments, shared, True)
    work = np.empty((2, count + WIDTH))
    costs = work[0]
    totals = np.full(count + 1, IMPOSSIBLE)
    entry[0, 0] = weights[0]
    blocks = empty_blocks()
    used = 0
    for stop in range(min_length, count + 1):
        oldest = max(first[stop], first[stop - 1])
        first[stop] = oldest
        if thinned:
            used = regroup(blocks, used, oldest, stop - min_length + 1)
            if used:
                oldest = int(blocks[used - 1, END])
        width = stop - min_length + 1 - oldest
        log_marginals(costs[:width], sums, constants, shared, scratch, oldest, stop)
        for layer in range(layers):
            top, weight = relative_weights(work, entry, layer, oldest, width)
            totals[stop] = top if maximum else top + math.log(weight)
            if used:
                totals[stop] = add_blocks(
                    totals[stop], blocks[:used], work, scratch, segments, shared, entry, stop, maximum
                )
            if stop < count and (fixed == FREE or layer < fixed):
                next_layer = layer if fixed == FREE else layer + 1
                entry[next_layer, stop] = max(totals[stop] + weights[stop], IMPOSSIBLE)
        if fixed == FREE and stop < count:
            # A start is pruned when every path through it is far less probable than the same path with a change here.
            # That takes effect only once the segment after this change is long enough.
            limit = entry[0, stop] + math.log(PRUNING_ERROR / count) - bound
            dropped = 0
            while dropped < used and blocks[dropped, MASS] < limit:
                first[stop + min_length] = int(blocks[dropped, END])
                dropped += 1
            if not used:
                while dropped < width - 1 and entry[0, oldest + dropped] + costs[dropped] < limit:
                    dropped += 1
                first[stop + min_length] = oldest + dropped
    return Forward(totals[count] + log_prior_constant(segments, rate), entry, first, totals)


@kernel
def start_probabilities(
    work: Array, scratch: Array, segments: Segments, shared: float, sums: Forward, layer: int, stop: int
) -> tuple[int, Array]:
    """Where a segment that stops here began: the earliest start, and each one's probability."""
    oldest = sums.first[stop]
    width = stop - segments.min_length + 1 - oldest
    segments.log_marginals(work[0][:width], segments.sums, segments.constants, shared, scratch, oldest, stop)
    share = 1 / relative_weights(work, sums.entry, layer, oldest, width)[1]
    weights = work[1][:width]
    for i in range(width):
        weights[i] *= share
    return oldest, weights


@kernel
def marginals(segments: Segments, shared: float, sums: Forward, counts: int) -> tuple[Array, Array]:
    """The backward pass: the probability of a change after each point, and of each number below ``counts``."""
    layers, count = sums.entry.shape
    scratch = scratch_for(segments, shared, True)[0]
    work = np.empty((2, count + WIDTH))
    # The probability that a segment of each layer stops at each point.
    stop_probability = np.zeros((layers, count + 1))
    stop_probability[-1, -1] = 1.0
    # The probability of a stop at each point, together with each number of segments after it.
    later = np.zeros((count + 1, counts + 1))
    later[-1, 0] = 1.0
    probability = np.zeros(count)
    handed_on = 0.0
    for stop in range(count, 0, -1):
        for layer in range(layers):
            if stop_probability[layer, stop] > _NEGLIGIBLE:
                if stop < count:
                    probability[stop - 1] += stop_probability[layer, stop]
                if segments.thinned and stop - sums.first[stop] > 8 * RECENT:
                    handed_on += stop_probability[layer, stop]
                    if handed_on < _LIGHT_STOP:
                        continue
                    stop_probability[layer, stop] = handed_on
                    handed_on = 0.0
                oldest, weights = start_probabilities(work, scratch, segments, shared, sums, layer, stop)
                before = stop_probability[max(layer - 1, 0), oldest:stop]
                share = stop_probability[layer, stop]
                for i in range(len(weights)):
                    before[i] += share * weights[i]
                if not counts:
                    continue
                for i in range(len(weights)):
                    if share * weights[i] > _NEGLIGIBLE:
                        for k in range(min(counts, count - stop + 1)):
                            later[oldest + i, k + 1] += weights[i] * later[stop, k]
    return probability, later[0, 1:]


@spliced
def _bisect(totals: Array, target: float) -> int:
    """NumPy's `searchsorted`, which numba is slow to compile."""
    low = 0
    high = len(totals) - 1
    while low < high:
        middle = (low + high) // 2
        if totals[middle] < target:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def trace_back(segments: Segments, shared: float, sums: Forward, rng: Generator, draws: int, maximum: bool) -> Array:
    """Backward sampling of segmentations, or with ``maximum`` the best. Draws that stop at a point share its work."""
    layers, count = sums.entry.shape
    scratch = scratch_for(segments, shared, True)[0]
    work = np.empty((2, count + WIDTH))
    ends = np.zeros((draws, count), np.bool_)
    # Each draw waits in a linked list, at the point and in the layer where its next segment stops.
    head = np.full((layers, count + 1), -1)
    next_in_list = np.arange(draws) - 1
    head[-1, -1] = draws - 1
    for stop in range(count, 0, -1):
        for layer in range(layers):
            draw = head[layer, stop]
            if draw < 0:
                continue
            oldest, weights = start_probabilities(work, scratch, segments, shared, sums, layer, stop)
            best = 0
            for i in range(1, len(weights)):
                if not maximum:
                    weights[i] += weights[i - 1]
                elif weights[i] > weights[best]:
                    best = i
            while draw >= 0:
                ends[draw, stop - 1] = True
                at = best if maximum else _bisect(weights, rng.random() * weights[-1])
                start = oldest + at
                below = max(layer - 1, 0)
                following = next_in_list[draw]
                next_in_list[draw] = head[below, start]
                head[below, start] = draw
                draw = following
    return ends


@kernel
def filtered_starts(segments: Segments, shared: float, sums: Forward, uniforms: Array) -> Array:
    """For each point, a draw of where its segment began, given the points up to it alone."""
    scratch = scratch_for(segments, shared, True)[0]
    work = np.empty((2, len(uniforms) + WIDTH))
    starts = np.empty(len(uniforms), np.int64)
    for t in range(len(uniforms)):
        start, weights = start_probabilities(work, scratch, segments, shared, sums, 0, t + 1)
        left = uniforms[t]
        for weight in weights[:-1]:
            left -= weight
            start += left > 0
        starts[t] = start
    return starts


@kernel
def log_joint(segments: Segments, shared: Array, rate: Array, ends: Array) -> Array:
    """The log probability of the data together with each segmentation, at its own parameters."""
    log_marginals, prepare, sums, constants, clock, fixed, min_length, _ = segments
    out = np.empty(len(ends))
    one = np.empty(1)
    scratch = np.empty((2, len(clock) + 1))
    for draw in range(len(ends)):
        prepare(sums, constants, shared[draw], scratch, False)
        out[draw] = log_prior_constant(segments, rate[draw])
        log_stay = math.log1p(-min(rate[draw], HIGHEST_RATE))
        start = 0
        for i in range(len(clock)):
            if ends[draw, i]:
                log_marginals(one, sums, constants, shared[draw], scratch, start, i + 1)
                out[draw] += one[0] + log_start_weight(clock, fixed, min_length, start, log_stay)
                start = i + 1
    return out


@kernel
def log_bayes_factor_of_one(segments: Segments, shared: float) -> float:
    """The log Bayes factor of exactly one change, anywhere that it may be, against none."""
    log_marginals, _, sums, constants, clock, _, min_length, _ = segments
    count = len(clock)
    scratch = scratch_for(segments, shared, True)[0]
    one = np.empty(1)
    total = -math.inf
    later = np.empty(count)
    log_marginals(later, sums, constants, shared, scratch, 0, count)
    for i in range(min_length, count - min_length + 1):
        log_marginals(one, sums, constants, shared, scratch, 0, i)
        total = np.logaddexp(total, one[0] + later[i])
    return total - math.log(count - 2 * min_length + 1) - later[0]
