"""Conditional sequential Monte Carlo with ancestor sampling: the path update of particle Gibbs.

A bootstrap particle filter runs with its last particle held to the current path. That particle draws a new ancestor at
each time, so the early states move too, even with few particles. The state is one number with a normal transition. Its
mean and sd, and the observation density, are the caller's.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from shiftzoo.models.engines.numerics import Array, Generator, jitable, kernel, vector_kernel, vector_math
from shiftzoo.models.engines.numerics.sampling import invert_cdf, largest

Dynamics = TypeVar("Dynamics")
Observations = TypeVar("Observations")

# The rows that a transition fills.
_MEAN, _SD = range(2)


@jitable(inline="always")
def update_path(
    path: Array,
    start: tuple[float, float],
    transition: Callable[[Array, Array, int, Dynamics], None],
    dynamics: Dynamics,
    log_density: Callable[[Array, Array, int, Observations], None],
    observations: Observations,
    count: int,
    rng: Generator,
) -> None:
    """Redraws ``path`` in place, with ``count`` particles. ``start`` is its first point's mean and sd.

    ``transition(moments, states, t, dynamics)`` writes the mean and sd of each state's successor to rows 0 and 1.
    ``log_density(out, states, t, observations)`` writes that of observation ``t`` at each state, up to a constant.

    A kernel inlines this function, since one that passes a function on cannot be cached.
    """
    last = len(path) - 1
    reference = count - 1
    states = np.empty((len(path), count))
    ancestors = np.empty((len(path), count), np.int32)
    moments = np.empty((2, count))
    weights = np.empty(count)
    ancestor_weights = np.empty(count)
    for i in range(count):
        states[0, i] = start[0] + start[1] * rng.standard_normal()
    for t in range(last):
        states[t, reference] = path[t]
        transition(moments, states[t], t, dynamics)
        log_density(weights, states[t], t, observations)
        _weigh(weights, ancestor_weights, moments, path[t + 1])
        _resample_and_propagate(states[t + 1], ancestors[t + 1], weights, moments, rng)
        ancestors[t + 1, reference] = invert_cdf(ancestor_weights, rng)
    states[last, reference] = path[last]
    log_density(weights, states[last], last, observations)
    _exponentiate(weights)
    chosen = invert_cdf(weights, rng)
    for t in range(last, -1, -1):
        path[t] = states[t, chosen]
        chosen = ancestors[t, chosen]


@vector_kernel
def _exponentiate(log_weights: Array) -> None:
    top = largest(log_weights)
    for i in range(len(log_weights)):
        log_weights[i] = vector_math.exp(log_weights[i] - top)


@vector_kernel
def _weigh(weights: Array, ancestor_weights: Array, moments: Array, successor: float) -> None:
    """Turns the log densities in ``weights`` into weights, and weighs each particle as ``successor``'s ancestor."""
    for i in range(len(weights)):
        z = (successor - moments[_MEAN, i]) / moments[_SD, i]
        ancestor_weights[i] = weights[i] - 0.5 * z * z - vector_math.log(moments[_SD, i])
    _exponentiate(weights)
    _exponentiate(ancestor_weights)


@kernel
def _resample_and_propagate(states: Array, ancestors: Array, weights: Array, moments: Array, rng: Generator) -> None:
    """Multinomial resampling and a step, for all but the reference particle. Leaves ``weights`` cumulative."""
    count = len(states)
    for i in range(1, count):
        weights[i] += weights[i - 1]
    for i in range(count - 1):
        target = rng.random() * weights[count - 1]
        ancestor = 0
        for j in range(count):
            ancestor += weights[j] < target
        ancestors[i] = ancestor
        states[i] = moments[_MEAN, ancestor] + moments[_SD, ancestor] * rng.standard_normal()
