"""Merges the old starts of a long series into blocks, which makes the forward recursion about linear."""

import math

import numpy as np

from shiftzoo.models.engines.numerics import vector_math
from shiftzoo.models.engines.numerics.arrays import Array, kernel, spliced, vector_kernel
from shiftzoo.models.engines.segmentation.segments import Segments
from shiftzoo.models.engines.segmentation.weights import relative_weights

# A series of more points than this has its run lengths merged, unless the full recursion is asked for.
LONGEST_UNTHINNED = 400
# The latest starts are summed at every step, and join the blocks this many at a time.
RECENT = 32
# About the relative error that one block may give a step's total.
_TOLERANCE = 0.002
# Blocks are joined as they age, so that their number grows only as the logarithm of the length.
_MOST_BLOCKS = 64
# The largest relative weight is one, but for the error of `vector_math.exp`.
_NEARLY_ONE = 0.999999

# The columns of a table with a row for each block of old starts.
_BEGIN = 0
END = 1
_STAND_IN = 2  # the start that stands for the whole block
_EXCESS = 3  # the log of the block's mass over that of its stand-in
MASS = 4  # its latest log mass
_SUMMED = 5  # the stop at which it was last summed in full
_DRIFT = 6  # how fast it drifts from its stand-in
_COLUMN_COUNT = 7


@spliced
def empty_blocks() -> Array:
    return np.zeros((_MOST_BLOCKS, _COLUMN_COUNT))


@kernel
def regroup(blocks: Array, used: int, oldest: int, limit: int) -> int:
    """Drops the pruned blocks, adds one when enough starts have aged, and joins neighbours as they age."""
    kept = 0
    for b in range(used):
        if blocks[b, END] > oldest:
            if kept < b:
                for column in range(_COLUMN_COUNT):
                    blocks[kept, column] = blocks[b, column]
            kept += 1
    edge = blocks[kept - 1, END] if kept else float(oldest)
    if limit - edge >= 2 * RECENT:
        blocks[kept, _BEGIN] = edge
        blocks[kept, END] = edge + RECENT
        blocks[kept, _SUMMED] = -math.inf
        kept += 1
        for b in range(kept - 2, 0, -1):
            if blocks[b, END] - blocks[b - 1, _BEGIN] <= 2 * (limit - blocks[b, END]):
                blocks[b - 1, END] = blocks[b, END]
                blocks[b - 1, _SUMMED] = -math.inf
                kept -= 1
                for later in range(b, kept):
                    for column in range(_COLUMN_COUNT):
                        blocks[later, column] = blocks[later + 1, column]
    return kept


@vector_kernel
def add_blocks(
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
            blocks[b, MASS] = entry[0, start] + one[0] + blocks[b, _EXCESS]
            top = max(top, blocks[b, MASS])
    total = math.exp(recent - top)
    last = stop == entry.shape[1]
    for b in range(len(blocks)):
        begin = int(blocks[b, _BEGIN])
        width = int(blocks[b, END] - blocks[b, _BEGIN])
        waited = stop - blocks[b, _SUMMED]
        share = vector_math.exp(blocks[b, MASS] - top)
        if last or 4 * waited > stop - begin or waited * (share * blocks[b, _DRIFT]) ** 2 > _TOLERANCE**2:
            log_marginals(work[0][:width], sums, constants, shared, scratch, begin, stop)
            peak, weight = relative_weights(work, entry, 0, begin, width)
            weights = work[1][:width]
            heaviest = 0
            distance = 0.0
            while weights[heaviest] < _NEARLY_ONE and heaviest < width - 1:
                heaviest += 1
            for i in range(width):
                distance += weights[i] * abs(np.int32(i - heaviest))
            blocks[b, _STAND_IN] = begin + heaviest
            blocks[b, _EXCESS] = 0.0 if maximum else math.log(weight)
            blocks[b, MASS] = peak + blocks[b, _EXCESS]
            blocks[b, _SUMMED] = stop
            blocks[b, _DRIFT] = math.sqrt(distance / weight) / (stop - begin - heaviest)
            if blocks[b, MASS] > top:
                total = total * math.exp(top - blocks[b, MASS])
                top = blocks[b, MASS]
            share = vector_math.exp(blocks[b, MASS] - top)
        total += share
    return top if maximum else top + math.log(total)
