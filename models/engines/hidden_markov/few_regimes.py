"""The forward filter and backward sampling, written out for the small chains that are commonest.

The general recursions keep their distributions in memory and normalise them at every step, so each step waits for the
last one's division. With a few states that wait is nearly all of the time. Here the distribution is left unnormalised
until it is about to underflow.
"""

import math

import numpy as np

from shiftzoo.models.engines.numerics import Array, Generator, inner_loop, lane_kernel

MOST_REGIMES = 4
# It leaves room for one more step, which loses no more than its rarest transition.
_RESCALE_BELOW = 1e-100
# As in the general filter.
_LEAST_EVIDENCE = 1e-300

_Four = tuple[float, float, float, float]


@inner_loop
def _predicted(last: _Four, transition: Array, into: int, size: int) -> float:
    """The unnormalised probability of the regime ``into``, one step after ``last``."""
    if into >= size:
        return 0.0
    total = last[0] * transition[0, into] + last[1] * transition[1, into]
    if size > 2:
        total += last[2] * transition[2, into]
    if size > 3:
        total += last[3] * transition[3, into]
    return total


@inner_loop
def _filter(mass: Array, evidence: Array, initial: Array, transition: Array, density: Array, size: int) -> float:
    """Hamilton's filter. ``size`` is a constant where this is inlined, so the compiler drops the regimes beyond it."""
    predicted = (initial[0], initial[1], initial[2] if size > 2 else 0.0, initial[3] if size > 3 else 0.0)
    factor = 1.0
    log_total = 0.0
    total = 1.0
    for t in range(len(evidence)):
        joint = (
            predicted[0] * density[0, t],
            predicted[1] * density[1, t],
            predicted[2] * density[2, t] if size > 2 else 0.0,
            predicted[3] * density[3, t] if size > 3 else 0.0,
        )
        total = joint[0] + joint[1] + joint[2] + joint[3]
        mass[t, 0] = joint[0] * factor
        mass[t, 1] = joint[1] * factor
        if size > 2:
            mass[t, 2] = joint[2] * factor
        if size > 3:
            mass[t, 3] = joint[3] * factor
        evidence[t] = total * factor
        factor = 1 / total
        if total < _RESCALE_BELOW:
            log_total += math.log(total)
            joint = (joint[0] * factor, joint[1] * factor, joint[2] * factor, joint[3] * factor)
            total = factor = 1.0
        predicted = (
            _predicted(joint, transition, 0, size),
            _predicted(joint, transition, 1, size),
            _predicted(joint, transition, 2, size),
            _predicted(joint, transition, 3, size),
        )
    return log_total + math.log(total)


@lane_kernel
def filter_regimes(mass: Array, evidence: Array, initial: Array, transition: Array, density: Array) -> float:
    """For two to four regimes and no history. Fills what `Filtered` holds, and returns the summed log evidence.

    ``density`` is (regimes, times), and one where a point is missing.
    """
    if len(initial) == 2:
        return _filter(mass, evidence, initial, transition, density, 2)
    if len(initial) == 3:
        return _filter(mass, evidence, initial, transition, density, 3)
    return _filter(mass, evidence, initial, transition, density, 4)


@lane_kernel
def filter_histories(mass: Array, evidence: Array, initial: Array, into: Array, density: Array) -> float:
    """As `filter_regimes`, for two regimes with a history. Both of a state's predecessors lead to it alike."""
    half = np.uint64(len(initial) // 2)
    one = np.uint64(1)
    product = 1.0
    log_total = 0.0
    total = 0.0
    for state in range(len(initial)):
        mass[0, state] = initial[state] * density[state, 0]
        total += mass[0, state]
    for t in range(len(evidence)):
        evidence[t] = max(total, _LEAST_EVIDENCE)
        if min(product, evidence[t]) < _RESCALE_BELOW:
            log_total += math.log(product)
            product = 1.0
        product *= evidence[t]
        if t + 1 == len(evidence):
            break
        factor = 1 / evidence[t]
        lower = upper = 0.0
        for history in range(half):
            kept = (mass[t, history + history] + mass[t, history + history + one]) * factor
            low = kept * into[history, 0] * density[history, t + 1]
            high = kept * into[half + history, 0] * density[half + history, t + 1]
            mass[t + 1, history] = low
            mass[t + 1, half + history] = high
            lower += low
            upper += high
        total = lower + upper
    return log_total + math.log(product)


@lane_kernel
def sample_stays(mass: Array, transition: Array, rng: Generator) -> Array:
    """Backward sampling for regimes with no history. One uniform decides the length of a whole stay."""
    length, size = mass.shape
    path = np.empty(length, np.int64)
    # The last time has no successor, so its regime is drawn as if the chain had just left one that does not exist.
    regime = size
    into = np.ones(size)
    survival = 0.0
    threshold = 1.0
    for t in range(length - 1, -1, -1):
        total = 0.0
        for j in range(size):
            total += mass[t, j] * into[j]
        staying = mass[t, regime] * into[regime] if regime < size else 0.0
        survival *= staying / total
        if not survival > threshold:
            regime = _draw_other(mass[t], into, regime, rng.random())
            for j in range(size):
                into[j] = transition[j, regime]
            survival = 1.0
            threshold = rng.random()
        path[t] = regime
    return path


@inner_loop
def _draw_other(mass: Array, into: Array, excluded: int, uniform: float) -> int:
    """Any regime but ``excluded``, drawn by the weights ``mass * into``."""
    total = 0.0
    for j in range(len(mass)):
        total += mass[j] * into[j] if j != excluded else 0.0
    target = uniform * total
    chosen = 0
    for j in range(len(mass)):
        if j != excluded and target >= 0:
            chosen = j
            target -= mass[j] * into[j]
    return chosen
