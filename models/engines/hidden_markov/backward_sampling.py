"""The second half of forward filtering and backward sampling: a draw of the whole path, given every observation."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from shiftzoo.models.engines.numerics import Array, Generator, spliced

Model = TypeVar("Model")


@spliced
def backward_sample(
    mass: Array,
    transition_into: Callable[[Array, int, int, Model], tuple[int, int]],
    model: Model,
    rng: Generator,
) -> Array:
    """The state at each time, from the ``mass`` that `forward_filter` kept.

    ``transition_into(out, state, t, model)`` returns ``(first, count)``: the run of states at ``t`` that can lead to
    ``state`` at ``t + 1``. It writes their probabilities of doing so to ``out[:count]``, up to a factor.
    """
    length, size = mass.shape
    path = np.empty(length, np.int64)
    weights = np.ones(size)
    first = 0
    count = size
    for t in range(length - 1, -1, -1):
        if t < length - 1:
            first, count = transition_into(weights, path[t + 1], t, model)
        running = 0.0
        for j in range(count):
            running += mass[t, first + j] * weights[j]
            weights[j] = running
        target = rng.random() * running
        # Counting, unlike a search, leaves no branch to mispredict.
        state = first
        for j in range(count - 1):
            state += weights[j] < target
        path[t] = state
    return path
