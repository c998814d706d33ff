"""Sums, maxima and draws over all segmentations, for any family of segments.

A segmentation is a mask over the observed points, true at the last point of each segment. With a free number of
changes there is one layer, which feeds itself. With ``fixed`` changes, layer ``k`` holds the paths with ``k`` of them.
A family's functions come as C pointers, so that one cached copy of each recursion serves them all.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np

from shiftzoo.models.engines.numerics import vector_math
from shiftzoo.models.engines.numerics.arrays import Array, Generator, as_pointer, kernel, spliced, vector_kernel
from shiftzoo.models.engines.numerics.lanes import WIDTH, at_least, greatest, load, spread, store, total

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
_MATRIX = numba.float64[:, ::1]
_VECTOR = numba.float64[::1]
_LOG_MARGINALS = numba.void(_VECTOR, _MATRIX, _VECTOR, numba.float64, _MATRIX, numba.int64, numba.int64)
_PREPARE = numba.float64(_MATRIX, _VECTOR, numba.float64, _MATRIX, numba.boolean)


class Segments(NamedTuple):
    """A family's two functions and its statistics, and the prior's rules. ``clock`` has each observed point's time."""

    log_marginals: Any
    prepare: Any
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
def pointers(log_marginals: Any, prepare: Any) -> tuple[Any, Any]:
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
    least = segments.min_length
    if fixed == FREE:
        return math.log1p(-min(rate, 1 - 1e-15)) * (segments.clock[count - least] - segments.clock[0])
    free = count - (fixed + 1) * (least - 1)
    return math.lgamma(fixed + 1) + math.lgamma(free - fixed) - math.lgamma(free)


@kernel
def log_start_weight(clock: Array, fixed: int, least: int, start: int, log_stay: float) -> float:
    """The hazard is ``1 - exp(log_stay)`` for each unit of time, and zero where a segment would be too short."""
    if start and not least <= start <= len(clock) - least:
        return IMPOSSIBLE
    if fixed != FREE:
        return 0.0
    risk = -log_stay * (clock[start] - clock[start - 1])
    log_odds = risk + math.log(-math.expm1(-risk)) if start else 0.0
    return log_odds - log_stay * (clock[min(start + least - 1, len(clock) - least)] - clock[start])


@spliced
def _steady(clock: Array) -> bool:
    steady = True
    for t in range(1, len(clock)):
        steady &= clock[t] - clock[t - 1] == 1
    return steady


@kernel
def log_start_weights(segments: Segments, rate: float) -> Array:
    clock = segments.clock
    least = segments.min_length
    log_stay = math.log1p(-min(rate, 1 - 1e-15))
    out = np.empty(len(clock))
    count = len(clock)
    even = clock[-1] - clock[0] == count - 1 and _steady(clock)
    for start in range(count):
        same = even and least < start <= count - 2 * least
        out[start] = out[start - 1] if same else log_start_weight(clock, segments.fixed, least, start, log_stay)
    return out


@kernel
def _weigh(work: Array, entry: Array, layer: int, oldest: int, width: int) -> tuple[float, float]:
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
        weights = vector_math.exp(at_least(load(work, at) - top, -300.0))
        store(work, at, weights)
        sums = sums + weights
    return top, total(sums)


# A block of old starts: its range; the one that stands for it, with the log of the block's mass over that one's; its
# latest log mass; when it was last summed in full; and how fast it drifts from its stand-in.
_BEGIN, _END, _STAND_IN, _EXCESS, _MASS, _SUMMED, _DRIFT = range(7)


@kernel
def _regroup(blocks: Array, used: int, oldest: int, limit: int) -> int:
    """Drops the pruned blocks, adds one when enough starts have aged, and joins neighbours as they age."""
    kept = 0
    for b in range(used):
        if blocks[b, _END] > oldest:
            for column in range(7 * (kept < b)):
                blocks[kept, column] = blocks[b, column]
            kept += 1
    edge = blocks[kept - 1, _END] if kept else float(oldest)
    if limit - edge >= 2 * _RECENT:
        blocks[kept, _BEGIN], blocks[kept, _END], blocks[kept, _SUMMED] = edge, edge + _RECENT, -math.inf
        kept += 1
        for b in range(kept - 2, 0, -1):
            if blocks[b, _END] - blocks[b - 1, _BEGIN] <= 2 * (limit - blocks[b, _END]):
                blocks[b - 1, _END], blocks[b - 1, _SUMMED], kept = blocks[b, _END], -math.inf, kept - 1
                for later in range(b, kept):
                    for column in range(7):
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
    """Neighbouring old starts predict a point almost alike, so one stands for each block until they may have parted.

    The block is then summed afresh, so its error never builds up.
    """
    fill, _, sums, constants, _, _, _, _ = segments
    one = work[0][:1]
    top = recent
    for b in range(len(blocks)):
        start = int(blocks[b, _STAND_IN])
        if blocks[b, _SUMMED] > 0:
            fill(one, sums, constants, shared, scratch, start, stop)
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
            fill(work[0][:width], sums, constants, shared, scratch, begin, stop)
            peak, weight = _weigh(work, entry, 0, begin, width)
            weights = work[1][:width]
            heaviest = 0
            distance = 0.0
            while weights[heaviest] < 0.999999 and heaviest < width - 1:
                heaviest += 1
            for i in range(width):
                distance += weights[i] * abs(np.int32(i - heaviest))
            blocks[b, _STAND_IN], blocks[b, _EXCESS] = begin + heaviest, 0.0 if maximum else math.log(weight)
            blocks[b, _MASS], blocks[b, _SUMMED] = peak + blocks[b, _EXCESS], stop
            blocks[b, _DRIFT] = math.sqrt(distance / weight) / (stop - begin - heaviest)
            if blocks[b, _MASS] > top:
                total = total * math.exp(top - blocks[b, _MASS])
                top = blocks[b, _MASS]
            share = vector_math.exp(blocks[b, _MASS] - top)
        total += share
    return top if maximum else top + math.log(total)


@kernel
def forward(segments: Segments, shared: float, rate: float, maximum: bool) -> Forward:
    """With ``maximum``, only the best path counts."""
    fill, _, sums, constants, clock, fixed, least, thinned = segments
    count = len(clock)
    layers = max(fixed + 1, 1)
    weights = log_start_weights(segments, rate)
    entry = np.full((layers, count), IMPOSSIBLE)
    first = np.zeros(count + least + 1, np.int64)
    scratch, bound = scratch_for(segments, shared, True)
    work = np.empty((2, count + WIDTH))
    entry[0, 0], totals, costs = weights[0], np.full(count + 1, IMPOSSIBLE), work[0]
    blocks = np.zeros((64, 7))
    used = 0
    for stop in range(least, count + 1):
        first[stop] = oldest = max(first[stop], first[stop - 1])
        if thinned:
            used = _regroup(blocks, used, oldest, stop - least + 1)
            oldest = int(blocks[used - 1, _END]) if used else oldest
        width = stop - least + 1 - oldest
        fill(costs[:width], sums, constants, shared, scratch, oldest, stop)
        for layer in range(layers):
            top, weight = _weigh(work, entry, layer, oldest, width)
            totals[stop] = top if maximum else top + math.log(weight)
            if used:
                totals[stop] = _add_blocks(
                    totals[stop], blocks[:used], work, scratch, segments, shared, entry, stop, maximum
                )
            if stop < count and (fixed == FREE or layer < fixed):
                entry[layer + (fixed != FREE), stop] = max(totals[stop] + weights[stop], IMPOSSIBLE)
        if fixed == FREE and stop < count:
            # Each path through a dropped start has a twin that changes here, and is far heavier. The twin is
            # allowed only once its new segment is long enough.
            limit = entry[0, stop] + math.log(PRUNING_ERROR / count) - bound
            dropped = 0
            while dropped < used and blocks[dropped, _MASS] < limit:
                first[stop + least], dropped = int(blocks[dropped, _END]), dropped + 1
            if not used:
                while dropped < width - 1 and entry[0, oldest + dropped] + costs[dropped] < limit:
                    dropped += 1
                first[stop + least] = oldest + dropped
    return Forward(totals[count] + log_prior_constant(segments, rate), entry, first, totals)


@kernel
def start_probabilities(
    work: Array, scratch: Array, segments: Segments, shared: float, sums: Forward, layer: int, stop: int
) -> tuple[int, Array]:
    """Where a segment that stops here began: the earliest start, and each one's probability."""
    oldest = sums.first[stop]
    width = stop - segments.min_length + 1 - oldest
    segments.log_marginals(work[0][:width], segments.sums, segments.constants, shared, scratch, oldest, stop)
    share = 1 / _weigh(work, sums.entry, layer, oldest, width)[1]
    weights = work[1][:width]
    for i in range(width):
        weights[i] *= share
    return oldest, weights


@kernel
def marginals(segments: Segments, shared: float, sums: Forward, counts: int) -> tuple[Array, Array]:
    """The probability of a change after each point, and of each number of changes below ``counts``."""
    layers, count = sums.entry.shape
    scratch = scratch_for(segments, shared, True)[0]
    work = np.empty((2, count + WIDTH))
    reach = np.zeros((layers, count + 1))
    later = np.zeros((count + 1, counts + 1))
    reach[-1, -1] = later[-1, 0] = 1.0
    probability = np.zeros(count)
    handed_on = 0.0
    for stop in range(count, 0, -1):
        for layer in range(layers):
            if reach[layer, stop] > 1e-12:
                probability[stop - 1] += reach[layer, stop] * (stop < count)
                if segments.thinned and stop - sums.first[stop] > 8 * _RECENT:
                    handed_on += reach[layer, stop]
                    if handed_on < _LIGHT_STOP:
                        continue
                    reach[layer, stop], handed_on = handed_on, 0.0
                oldest, weights = start_probabilities(work, scratch, segments, shared, sums, layer, stop)
                before = reach[max(layer - 1, 0), oldest:stop]
                share = reach[layer, stop]
                for i in range(len(weights)):
                    before[i] += share * weights[i]
                for i in range(len(weights) if counts else 0):
                    if share * weights[i] > 1e-12:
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
        low, high = (middle + 1, high) if totals[middle] < target else (low, middle)
    return low


@kernel
def trace_back(segments: Segments, shared: float, sums: Forward, rng: Generator, draws: int, maximum: bool) -> Array:
    """Segmentations, drawn or the best. Those that stop at one point share the work of that point."""
    layers, count = sums.entry.shape
    scratch = scratch_for(segments, shared, True)[0]
    work = np.empty((2, count + WIDTH))
    ends = np.zeros((draws, count), np.bool_)
    # Each draw waits in a linked list, at the point and in the layer where its next segment stops.
    head = np.full((layers, count + 1), -1)
    behind = np.arange(draws) - 1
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
                following = behind[draw]
                behind[draw], head[below, start] = head[below, start], draw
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
    fill, prepare, sums, constants, clock, fixed, least, _ = segments
    out = np.empty(len(ends))
    one = np.empty(1)
    scratch = np.empty((2, len(clock) + 1))
    for draw in range(len(ends)):
        prepare(sums, constants, shared[draw], scratch, False)
        out[draw], start, log_stay = (
            log_prior_constant(segments, rate[draw]),
            0,
            math.log1p(-min(rate[draw], 1 - 1e-15)),
        )
        for i in range(len(clock)):
            if ends[draw, i]:
                fill(one, sums, constants, shared[draw], scratch, start, i + 1)
                out[draw] += one[0] + log_start_weight(clock, fixed, least, start, log_stay)
                start = i + 1
    return out


@kernel
def log_bayes_factor_of_one(segments: Segments, shared: float) -> float:
    """Of exactly one change, anywhere that it may be, against none."""
    fill, _, sums, constants, clock, _, least, _ = segments
    count = len(clock)
    scratch = scratch_for(segments, shared, True)[0]
    one = np.empty(1)
    total = -math.inf
    later = np.empty(count)
    fill(later, sums, constants, shared, scratch, 0, count)
    for i in range(least, count - least + 1):
        fill(one, sums, constants, shared, scratch, 0, i)
        total = np.logaddexp(total, one[0] + later[i])
    return total - math.log(count - 2 * least + 1) - later[0]


def tabulated(segments: Segments, shared: float) -> Segments:
    """The same at one value of the shared parameter, with every segment's log marginal worked out beforehand."""
    return Segments._make([*pointers(_look_up, _stored_bound), *_tabulate(segments, shared), *segments[4:]])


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
