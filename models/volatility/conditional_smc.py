"""Conditional sequential Monte Carlo with ancestor sampling, for a log variance with a normal transition."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import register_jitable

from shiftzoo.models.engines.numerics import Array, Generator, kernel, vector_kernel, vector_math
from shiftzoo.models.engines.numerics.sampling import invert_cdf, largest
from shiftzoo.models.volatility import noise


@vector_kernel
def _exponentiate(values: Array) -> None:
    top = largest(values)
    for i in range(len(values)):
        values[i] = vector_math.exp(values[i] - top)


@vector_kernel
def _weigh(work: Array, states: Array, square: float, nu: float, onward: float) -> None:
    """Rows 0 and 1 hold the transition's mean and sd. Row 2 gets the weights, and row 3 those as ancestors."""
    for i in range(len(states)):
        work[2, i] = noise.log_kernel(square, states[i], nu)
        work[3, i] = work[2, i] - 0.5 * ((onward - work[0, i]) / work[1, i]) ** 2 - vector_math.log(work[1, i])
    _exponentiate(work[2])
    _exponentiate(work[3])


@kernel
def _descend(states: Array, parents: Array, work: Array, rng: Generator) -> None:
    """Multinomial resampling and a step for all but the last particle, which draws an ancestor for its fixed state."""
    count, totals = len(states), work[2]
    for i in range(1, count):
        totals[i] += totals[i - 1]
    for i in range(count - 1):
        target, parent = rng.random() * totals[count - 1], 0
        for j in range(count):
            parent += totals[j] < target
        parents[i], states[i] = parent, work[0, parent] + work[1, parent] * rng.standard_normal()
    parents[count - 1] = invert_cdf(work[3], rng)


@register_jitable(inline="always")
def update_path(
    path: Array,
    squares: Array,
    nu: float,
    start: tuple[float, float],
    transition: Callable[..., None],
    given: Any,
    count: int,
    rng: Generator,
) -> None:
    """Redraws ``path`` in place. ``start`` is its first point's mean and sd.

    ``transition(work, states, t, given)`` writes the mean and sd of each state's successor to rows 0 and 1.
    """
    length = len(path)
    states, parents, work = np.empty((length, count)), np.empty((length, count), np.int32), np.ones((4, count))
    for i in range(count):
        states[0, i] = start[0] + start[1] * rng.standard_normal()
    for t in range(length - 1):
        states[t, count - 1] = path[t]
        transition(work, states[t], t, given)
        _weigh(work, states[t], squares[t], nu, path[t + 1])
        _descend(states[t + 1], parents[t + 1], work, rng)
    states[length - 1, count - 1] = path[length - 1]
    _weigh(work, states[length - 1], squares[length - 1], nu, math.nan)
    chosen = invert_cdf(work[2], rng)
    for t in range(length - 1, -1, -1):
        path[t], chosen = states[t, chosen], parents[t, chosen]
