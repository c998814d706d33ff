"""Compiled random draws that several models need."""

import math
from collections.abc import Callable
from typing import TypeVar

from shiftzoo.models.engines.numerics.arrays import Array, Generator, inlined, jitable, kernel
from shiftzoo.models.engines.numerics.lanes import WIDTH, at_least, greatest, load, spread

Given = TypeVar("Given")

# A term this far below the largest is lost to rounding, so its exponential is never taken.
NEGLIGIBLE = 40.0
# After this many rejections a slice's interval has shrunk to its starting point, to within rounding.
_MOST_SHRINKAGES = 200


@kernel
def largest(values: Array) -> float:
    """Of a contiguous array, ignoring NaN."""
    whole = len(values) - len(values) % WIDTH
    tops = spread(-math.inf)
    for i in range(0, whole, WIDTH):
        tops = at_least(load(values, i), tops)
    top = greatest(tops)
    for i in range(whole, len(values)):
        top = at_least(values[i], top)
    return top


@inlined
def _negligible_lanes(values: Array, start: int, floor: float) -> bool:
    return greatest(at_least(load(values, start), floor)) <= floor


@kernel
def draw_index(log_weights: Array, rng: Generator) -> int:
    """One position, drawn by its weight. Overwrites ``log_weights``, which must be contiguous."""
    top = largest(log_weights)
    low = 0
    high = len(log_weights) - 1
    # Most of a sharp posterior's range holds nothing, and is passed over eight at a time.
    while high - low >= WIDTH and _negligible_lanes(log_weights, low, top - NEGLIGIBLE):
        low += WIDTH
    while high - low >= WIDTH and _negligible_lanes(log_weights, high + 1 - WIDTH, top - NEGLIGIBLE):
        high -= WIDTH
    total = 0.0
    for i in range(low, high + 1):
        if log_weights[i] > top - NEGLIGIBLE:
            total += math.exp(log_weights[i] - top)
        log_weights[i] = total
    target = rng.random() * total
    while low < high:
        middle = (low + high) // 2
        if log_weights[middle] > target:
            high = middle
        else:
            low = middle + 1
    return low


@kernel
def invert_cdf(weights: Array, rng: Generator) -> int:
    """One position, drawn by plain weights, which are left as they are."""
    target = rng.random() * weights.sum()
    for j in range(len(weights) - 1):
        target -= weights[j]
        if target < 0:
            return j
    return len(weights) - 1


@kernel
def draw_log_gamma(shape: float, rng: Generator) -> float:
    """The log of a unit-rate gamma draw, which for a small shape would itself underflow."""
    if shape >= 1.0:
        return math.log(rng.standard_gamma(shape))
    return math.log(rng.standard_gamma(shape + 1.0)) - rng.standard_exponential() / shape


@kernel
def shuffle(order: Array, rng: Generator) -> None:
    """The Fisher-Yates shuffle, in place."""
    for i in range(len(order) - 1, 0, -1):
        j = int(rng.random() * (i + 1))
        order[i], order[j] = order[j], order[i]


@jitable(inline="always")
def slice_sample(
    log_density: Callable[[float, Given], float],
    given: Given,
    start: float,
    width: float,
    most_steps: int,
    rng: Generator,
) -> float:
    """Neal's slice sampler on ``log_density(x, given)``: stepping out to ``most_steps`` widths, then shrinkage.

    It is plain Python to a Python caller. A kernel inlines it, since one that passes a function on cannot be cached.
    """
    height = log_density(start, given) - rng.standard_exponential()
    low = start - width * rng.random()
    high = low + width
    left = rng.integers(0, most_steps) if most_steps > 1 else 0
    right = most_steps - 1 - left
    while left and log_density(low, given) > height:
        low = low - width
        left = left - 1
    while right and log_density(high, given) > height:
        high = high + width
        right = right - 1
    for _ in range(_MOST_SHRINKAGES):
        value = low + (high - low) * rng.random()
        if log_density(value, given) > height:
            return value
        if value < start:
            low = value
        else:
            high = value
    return start
