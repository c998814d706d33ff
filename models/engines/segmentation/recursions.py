"""Sums, maxima and draws over all segmentations, for any family of segments.

These are the forward and backward recursions of a product partition model, with pruning of the unlikely starts.

A segmentation is a mask over the observed points, true at the last point of each segment. With a free number of
changes there is one layer, which feeds itself. With ``fixed`` changes, layer ``k`` holds the paths with ``k`` of them.
A family's functions come as C pointers, so that one cached copy of each recursion serves them all.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numba
import numpy as np

from shiftzoo.models.engines.numerics import vector_math
from shiftzoo.models.engines.numerics.arrays import Array, Generator, as_pointer, kernel, spliced, vector_kernel
from shiftzoo.models.engines.numerics.lanes import WIDTH, at_least, greatest, load, spread, store, total

# ``log_marginals(out, sums, constants, shared, scratch, first, stop)`` writes into ``out[i]`` the log marginal
# likelihood of the segment from ``first + i`` up to ``stop``.
LogMarginals = Callable[[Array, Array, Array, float, Array, int, int], None]
# ``prepare(sums, constants, shared, scratch, whole)`` fills ``scratch``, and returns the bound for pruning.
Prepare = Callable[[Array, Array, float, Array, bool], float]

FREE = -1
# The share of the posterior that pruning may lose in all.
PRUNING_ERROR = 1e-9
IMPOSSIBLE = -1e300
# A series of more points than this has its run lengths merged, unless the full recursion is asked for.
LONGEST_UNTHINNED = 400
# The latest starts are summed at every step, and join the blocks this many at a time.
_RECENT = 32
# About the relative error that one block may give a step's total.
_TOLERANCE = 0.002
# In the backward pass, a stop with less probability than this hands it to the one before.
_LIGHT_STOP = 2e-4
# The backward pass leaves out whatever has less probability than this.
_NEGLIGIBLE = 1e-12
# Keeps the log probability of no change finite.
_HIGHEST_RATE = 1 - 1e-15
# Keeps a relative weight, and its products, from being subnormal, which is slow.
_LEAST_LOG_WEIGHT = -300.0
# Blocks are joined as they age, so that their number grows only as the logarithm of the length.
_MOST_BLOCKS = 64
# The largest relative weight is one, but for the error of `vector_math.exp`.
_NEARLY_ONE = 0.999999
_MATRIX = numba.float64[:, ::1]
_VECTOR = numba.float64[::1]
_LOG_MARGINALS = numba.void(_VECTOR, _MATRIX, _VECTOR, numba.float64, _MATRIX, numba.int64, numba.int64)
_PREPARE = numba.float64(_MATRIX, _VECTOR, numba.float64, _MATRIX, numba.boolean)


class Segments(NamedTuple):
    """A family's two functions and its statistics, and the prior's rules. ``clock`` has each observed point's time."""

    log_marginals: LogMarginals
    prepare: Prepare
    sums: Array
    constants: Array
    clock: Array
    fixed: int
    min_length: int
    thinned: bool


class Forward(NamedTuple):
    log_evidence: float
    # entry[layer, s] is the log weight of the points before s, with a segment of that layer starting at s.
    entry: Array
    # The earliest start that is still kept for a segment that stops here.
    first: Array
    # The log weight of the points before each stop, in the last layer.
    totals: Array


@cache
def pointers(log_marginals: LogMarginals, prepare: Prepare) -> tuple[LogMarginals, Prepare]:
    return as_pointer(log_marginals, _LOG_MARGINALS), as_pointer(prepare, _PREPARE)


@kernel
def scratch_for(segments: Segments, shared: float, whole: bool) -> tuple[Array, float]:
    """What the family works out once for each value of its shared parameter, and its bound for pruning."""
    scratch = np.empty((2, len(segments.clock) + 1))
    return scratch, segments.prepare(segments.sums, segments.constants, shared, scratch, whole)


@kernel
def log_prior_constant(segments: Segments, rate: float) -> float:
    """The log prior of a segmentation is this, plus `log_start_weight` for each of its segments."""
    count = len(segments.clock)
    fixed = segments.fixed
    min_length = segments.min_length
    if fixed == FREE:
        return math.log1p(-min(rate, _HIGHEST_RATE)) * (segments.clock[count - min_length] - segments.clock[0])
    free = count - (fixed + 1) * (min_length - 1)
    return math.lgamma(fixed + 1) + math.lgamma(free - fixed) - math.lgamma(free)


@kernel
def log_start_weight(clock: Array, fixed: int, min_length: int, start: int, log_stay: float) -> float:
    """The hazard is ``1 - exp(log_stay)`` for each unit of time, and zero where a segment would be too short."""
    if start and not min_length <= start <= len(clock) - min_length:
        return IMPOSSIBLE
    if fixed != FREE:
        return 0.0
    cumulative_hazard = -log_stay * (clock[start] - clock[start - 1])
    log_odds = cumulative_hazard + math.log(-math.expm1(-cumulative_hazard)) if start else 0.0
    return log_odds - log_stay * (clock[min(start + min_length - 1, len(clock) - min_length)] - clock[start])


@spliced
def _has_unit_steps(clock: Array) -> bool:
    even = True
    for t in range(1, len(clock)):
        even &= clock[t] - clock[t - 1] == 1
    return even


@kernel
def log_start_weights(segments: Segments, rate: float) -> Array:
    """`log_start_weight` at every point. On an even clock it is constant away from the ends."""
    clock = segments.clock
    min_length = segments.min_length
    log_stay = math.log1p(-min(rate, _HIGHEST_RATE))
    out = np.empty(len(clock))
    count = len(clock)
    even = clock[-1] - clock[0] == count - 1 and _has_unit_steps(clock)
    for start in range(count):
        same = even and min_length < start <= count - 2 * min_length
        out[start] = out[start - 1] if same else log_start_weight(clock, segments.fixed, min_length, start, log_stay)
    return out


@kernel
def _relative_weights(work: Array, entry: Array, layer: int, oldest: int, width: int) -> tuple[float, float]:
    """From the costs in ``work`` to weights relative to the largest. Returns the log of that one, and their sum."""
    row = work.shape[1]
    origin = np.uint64(oldest)
    for i in range(width):
        work[1, i] = work[0, i] + entry[layer, origin + np.uint64(i)]
    # Padded to whole lanes, since a scalar remainder would cost as much as the rest of a short segment.
    store(work, row + width, spread(IMPOSSIBLE))
    tops = spread(IMPOSSIBLE)
    sums = spread(0.0)
    for at in range(row, row + width, WIDTH):
        tops = at_least(load(work, at), tops)
    top = greatest(tops)
    for at in range(row, row + width, WIDTH):
        weights = vector_math.exp(at_least(load(work, at) - top, _LEAST_LOG_WEIGHT))
        store(work, at, weights)
        sums = sums + weights
    return top, total(sums)


# The columns of a table with a row for each block of old starts.
_BEGIN = 0
_END = 1
_STAND_IN = 2  # the start that stands for the whole block
_EXCESS = 3  # the log of the block's mass over that of its stand-in
_MASS = 4  # its latest log mass
_SUMMED = 5  # the stop at which it was last summed in full
_DRIFT = 6  # how fast it drifts from its stand-in
_COLUMN_COUNT = 7


@kernel
def _regroup(blocks: Array, used: int, oldest: int, limit: int) -> int:
    """Drops the pruned blocks, adds one when enough starts have aged, and joins neighbours as they age."""
    kept = 0
    for b in range(used):
        if blocks[b, _END] > oldest:
            if kept < b:
                for column in range(_COLUMN_COUNT):
                    blocks[kept, column] = blocks[b, column]
            kept += 1
    edge = blocks[kept - 1, _END] if kept else float(oldest)
    if limit - edge >= 2 * _RECENT:
        blocks[kept, _BEGIN] = edge
        blocks[kept, _END] = edge + _RECENT
        blocks[kept, _SUMMED] = -math.inf
        kept += 1
        for b in range(kept - 2, 0, -1):
            if blocks[b, _END] - blocks[b - 1, _BEGIN] <= 2 * (limit - blocks[b, _END]):
                blocks[b - 1, _END] = blocks[b, _END]
                blocks[b - 1, _SUMMED] = -math.inf
                kept -= 1
                for later in range(b, kept):
                    for column in range(_COLUMN_COUNT):
                        blocks[later, column] = blocks[later + 1, column]
    return kept


@vector_kernel
def _add_blocks(
    recent: float,
    blocks: Array,
    work: Array,
    scratch: Array,
    segments: Segments,
    shared: float,
    entry: Array,
    stop: int,
    maximum: bool,
) -> float:
    """Adds the blocks of old starts to ``recent``, the log weight of the latest ones.

    Neighbouring old starts predict a point almost alike, so one stands for each block until their predictions may have
    diverged. The block is then summed afresh, so its error never builds up.
    """
    log_marginals, _, sums, constants, _, _, _, _ = segments
    one = work[0][:1]
    top = recent
    for b in range(len(blocks)):
        start = int(blocks[b, _STAND_IN])
        if blocks[b, _SUMMED] > 0:
            log_marginals(one, sums, constants, shared, scratch, start, stop)
            blocks[b, _MASS] = entry[0, start] + one[0] + blocks[b, _EXCESS]
            top = max(top, blocks[b, _MASS])
    total = math.exp(recent - top)
    last = stop == entry.shape[1]
    for b in range(len(blocks)):
        begin = int(blocks[b, _BEGIN])
        width = int(blocks[b, _END] - blocks[b, _BEGIN])
        waited = stop - blocks[b, _SUMMED]
        share = vector_math.exp(blocks[b, _MASS] - top)
        if last or 4 * waited > stop - begin or waited * (share * blocks[b, _DRIFT]) ** 2 > _TOLERANCE**2:
            log_marginals(work[0][:width], sums, constants, shared, scratch, begin, stop)
            peak, weight = _relative_weights(work, entry, 0, begin, width)
            weights = work[1][:width]
            heaviest = 0
            distance = 0.0
            while weights[heaviest] < _NEARLY_ONE and heaviest < width - 1:
                heaviest += 1
            for i in range(width):
                distance += weights[i] * abs(np.int32(i - heaviest))
            blocks[b, _STAND_IN] = begin + heaviest
            blocks[b, _EXCESS] = 0.0 if maximum else math.log(weight)
            blocks[b, _MASS] = peak + blocks[b, _EXCESS]
            blocks[b, _SUMMED] = stop
            blocks[b, _DRIFT] = math.sqrt(distance / weight) / (stop - begin - heaviest)
            if blocks[b, _MASS] > top:
                total = total * math.exp(top - blocks[b, _MASS])
                top = blocks[b, _MASS]
            share = vector_math.exp(blocks[b, _MASS] - top)
        total += share
    return top if maximum else top + math.log(total)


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
    blocks = np.zeros((_MOST_BLOCKS, _COLUMN_COUNT))
    used = 0
    for stop in range(min_length, count + 1):
        oldest = max(first[stop], first[stop - 1])
        first[stop] = oldest
        if thinned:
            used = _regroup(blocks, used, oldest, stop - min_length + 1)
            if used:
                oldest = int(blocks[used - 1, _END])
        width = stop - min_length + 1 - oldest
        log_marginals(costs[:width], sums, constants, shared, scratch, oldest, stop)
        for layer in range(layers):
            top, weight = _relative_weights(work, entry, layer, oldest, width)
            totals[stop] = top if maximum else top + math.log(weight)
            if used:
                totals[stop] = _add_blocks(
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
            while dropped < used and blocks[dropped, _MASS] < limit:
                first[stop + min_length] = int(blocks[dropped, _END])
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
    share = 1 / _relative_weights(work, sums.entry, layer, oldest, width)[1]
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
                if segments.thinned and stop - sums.first[stop] > 8 * _RECENT:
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
        log_stay = math.log1p(-min(rate[draw], _HIGHEST_RATE))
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


def tabulated(segments: Segments, shared: float) -> Segments:
    """The same at one value of the shared parameter, with every segment's log marginal worked out beforehand."""
    look_up, stored_bound = pointers(_look_up, _stored_bound)
    table, bound = _tabulate(segments, shared)
    return segments._replace(log_marginals=look_up, prepare=stored_bound, sums=table, constants=bound)


@kernel
def _tabulate(segments: Segments, shared: float) -> tuple[Array, Array]:
    count = len(segments.clock)
    scratch, bound = scratch_for(segments, shared, True)
    table = np.empty((1, count * (count + 1) // 2))
    for stop in range(1, count + 1):
        row = table[0][stop * (stop - 1) // 2 : stop * (stop + 1) // 2]
        segments.log_marginals(row, segments.sums, segments.constants, shared, scratch, 0, stop)
    return table, np.full(1, bound)


@kernel
def _look_up(out: Array, sums: Array, constants: Array, shared: float, scratch: Array, first: int, stop: int) -> None:
    origin = np.uint64(stop * (stop - 1) // 2 + first)
    for i in range(len(out)):
        out[i] = sums[0, origin + np.uint64(i)]


@kernel
def _stored_bound(sums: Array, constants: Array, shared: float, scratch: Array, whole: bool) -> float:
    return constants[0]
