"""A bank of small Kalman filters, each of a level, its slope and an AR(1), and of the step that it supposes."""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import Array, inlined, kernel
from shiftzoo.models.structural.monitoring.observing import Evidence

# The states. The level holds the step already, which is kept apart only to be read.
LEVEL, SLOPE, AR, STEP = range(4)
STATES = 4
# The parameters. The first four are variances, but for a negative binomial's, which is one over its size.
DISPERSION, LEVEL_VARIANCE, SLOPE_VARIANCE, AR_VARIANCE, MEMORY, FREEDOM = range(6)
PARAMETERS = 6
# What a filter that supposes a step also keeps: the number of the step's first point; how many points have borne it
# out; the variance that a series which is still settling adds to its next point; and the two largest terms of its log
# likelihood ratio.
START, SUPPORT, UNSETTLED, BEST, SECOND_BEST = range(5)
NOTES = 5


class Bank(NamedTuple):
    """A row for each filter."""

    means: Array  # (n, STATES)
    covariances: Array  # (n, STATES, STATES)
    parameters: Array  # (n, PARAMETERS)
    log_weights: Array  # (n,)
    notes: Array  # (n, NOTES)


def empty_bank(size: int) -> Bank:
    shapes = [(STATES,), (STATES, STATES), (PARAMETERS,), (), (NOTES,)]
    bank = Bank(*(np.zeros((size, *shape)) for shape in shapes))
    bank.log_weights[:] = -np.inf
    return bank


@kernel
def copy_filter(source: Bank, i: int, target: Bank, j: int) -> None:
    for a in range(STATES):
        target.means[j, a] = source.means[i, a]
        for b in range(STATES):
            target.covariances[j, a, b] = source.covariances[i, a, b]
    for a in range(PARAMETERS):
        target.parameters[j, a] = source.parameters[i, a]


@kernel
def predict(bank: Bank, steps: float) -> None:
    """The Kalman filter's time update, over so many ``steps``, for each filter in use."""
    for i in range(len(bank.means)):
        if bank.log_weights[i] == -math.inf:
            continue
        phi = bank.parameters[i, MEMORY]
        decay = phi if steps == 1 else phi**steps
        bank.means[i, LEVEL] += steps * bank.means[i, SLOPE]
        bank.means[i, AR] *= decay
        for a in range(STATES):
            bank.covariances[i, LEVEL, a] += steps * bank.covariances[i, SLOPE, a]
            bank.covariances[i, AR, a] *= decay
        for a in range(STATES):
            bank.covariances[i, a, LEVEL] += steps * bank.covariances[i, a, SLOPE]
            bank.covariances[i, a, AR] *= decay
        # The slope's shocks within a gap reach the level too.
        of_slope = steps * bank.parameters[i, SLOPE_VARIANCE]
        within = max(steps - 1, 0.0)
        bank.covariances[i, LEVEL, LEVEL] += steps * bank.parameters[i, LEVEL_VARIANCE]
        bank.covariances[i, LEVEL, LEVEL] += of_slope * within * (2 * within + 1) / 6
        bank.covariances[i, LEVEL, SLOPE] += of_slope * within / 2
        bank.covariances[i, SLOPE, LEVEL] += of_slope * within / 2
        bank.covariances[i, SLOPE, SLOPE] += of_slope
        bank.covariances[i, AR, AR] += bank.parameters[i, AR_VARIANCE] * (1 - decay * decay) / (1 - phi * phi)


@inlined
def signal_mean(bank: Bank, i: int) -> float:
    return bank.means[i, LEVEL] + bank.means[i, AR]


@inlined
def signal_variance(bank: Bank, i: int) -> float:
    covariances = bank.covariances
    return max(covariances[i, LEVEL, LEVEL] + 2 * covariances[i, LEVEL, AR] + covariances[i, AR, AR], 0.0)


@kernel
def condition(bank: Bank, i: int, variance: float, evidence: Evidence, gains: Array) -> None:
    """The measurement update, as in assumed density filtering.

    It matches the moments of the mixture of a regular point and a spike. ``variance`` is the whole signal's.
    """
    regular = evidence.regular
    move = evidence.move
    for a in range(STATES):
        gains[a] = (bank.covariances[i, a, LEVEL] + bank.covariances[i, a, AR]) / variance
    change = regular * ((1 - regular) * move * move - evidence.shrinkage * variance)
    for a in range(STATES):
        bank.means[i, a] += regular * move * gains[a]
        for b in range(STATES):
            bank.covariances[i, a, b] += change * gains[a] * gains[b]


@kernel
def add_step(bank: Bank, i: int, mean: float, variance: float) -> None:
    for a in (LEVEL, STEP):
        bank.means[i, a] += mean
        for b in (LEVEL, STEP):
            bank.covariances[i, a, b] += variance


@kernel
def merge(source: Bank, weights: Array, target: Bank) -> None:
    """Gives every filter of ``target`` the moments of a mixture of ``source``'s, and no step of its own."""
    for a in range(STEP):
        target.means[0, a] = 0.0
        for i in range(len(weights)):
            target.means[0, a] += weights[i] * source.means[i, a]
    for a in range(STEP):
        for b in range(STEP):
            total = 0.0
            for i in range(len(weights)):
                gaps = (source.means[i, a] - target.means[0, a]) * (source.means[i, b] - target.means[0, b])
                unsettled = source.notes[i, UNSETTLED] if a == b == LEVEL else 0.0
                total += weights[i] * (source.covariances[i, a, b] + gaps + unsettled)
            for j in range(len(target.means)):
                target.covariances[j, a, b] = total
                target.means[j, a] = target.means[0, a]
