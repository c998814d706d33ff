"""Compiled random draws that several models need."""

import math

from shiftzoo.models.core.arrays import Array, Generator, kernel

# A term this far below the largest is lost to rounding, so its exponential is never taken.
NEGLIGIBLE = 40.0


@kernel
def largest(values: Array) -> float:
    top = -math.inf
    for value in values:
        if value > top:
            top = value
    return top


@kernel
def draw_index(log_weights: Array, rng: Generator) -> int:
    """One position, drawn by its weight. Overwrites ``log_weights`` with running totals."""
    top = largest(log_weights)
    total = 0.0
    for i in range(len(log_weights)):
        if log_weights[i] > top - NEGLIGIBLE:
            total += math.exp(log_weights[i] - top)
        log_weights[i] = total
    target = rng.random() * total
    low, high = 0, len(log_weights) - 1
    while low < high:
        middle = (low + high) // 2
        if log_weights[middle] > target:
            high = middle
        else:
            low = middle + 1
    return low


@kernel
def draw_log_gamma(shape: float, rng: Generator) -> float:
    """The log of a unit-rate gamma draw, which for a small shape would itself underflow."""
    if shape >= 1.0:
        return math.log(rng.standard_gamma(shape))
    return math.log(rng.standard_gamma(shape + 1.0)) - rng.standard_exponential() / shape


@kernel
def shuffle(order: Array, rng: Generator) -> None:
    for i in range(len(order) - 1, 0, -1):
        j = int(rng.random() * (i + 1))
        order[i], order[j] = order[j], order[i]
