"""The weight of each point at which a segment may start: under the prior, and given the data."""

import math

import numpy as np

from shiftzoo.models.engines.numerics import vector_math
from shiftzoo.models.engines.numerics.arrays import Array, kernel, spliced
from shiftzoo.models.engines.numerics.lanes import WIDTH, at_least, greatest, load, spread, store, total
from shiftzoo.models.engines.segmentation.segments import FREE, Segments

# The log weight of what cannot happen. An infinity would spoil the sums.
IMPOSSIBLE = -1e300
# Keeps the log probability of no change finite.
HIGHEST_RATE = 1 - 1e-15
# Keeps a relative weight, and its products, from being subnormal, which is slow.
_LEAST_LOG_WEIGHT = -300.0


@kernel
def log_prior_constant(segments: Segments, rate: float) -> float:
    """The log prior of a segmentation is this, plus `log_start_weight` for each of its segments."""
    count = len(segments.clock)
    fixed = segments.fixed
    min_length = segments.min_length
    if fixed == FREE:
        return math.log1p(-min(rate, HIGHEST_RATE)) * (segments.clock[count - min_length] - segments.clock[0])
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
    log_stay = math.log1p(-min(rate, HIGHEST_RATE))
    out = np.empty(len(clock))
    count = len(clock)
    even = clock[-1] - clock[0] == count - 1 and _has_unit_steps(clock)
    for start in range(count):
        same = even and min_length < start <= count - 2 * min_length
        out[start] = out[start - 1] if same else log_start_weight(clock, segments.fixed, min_length, start, log_stay)
    return out


@kernel
def relative_weights(work: Array, entry: Array, layer: int, oldest: int, width: int) -> tuple[float, float]:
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
