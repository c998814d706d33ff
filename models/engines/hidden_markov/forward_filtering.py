"""The forward algorithm: the likelihood, and each state's probability given the observations so far.

It is Hamilton's filter when the states are regimes, and a grid (point-mass) filter when they are points of a grid.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from shiftzoo.models.engines.numerics import Array, spliced, vector_math
from shiftzoo.models.engines.numerics.inline_steps import inline_step
from shiftzoo.models.engines.numerics.lanes import WIDTH, load, spread, store, total

Model = TypeVar("Model")

# An impossible observation gets this evidence, so that its logarithm and its reciprocal stay finite.
_LEAST_EVIDENCE = 1e-300


class Filtered(NamedTuple):
    log_likelihood: float
    # (times, states): the filtered distributions, each times its evidence. Only the last row, unless all were kept.
    mass: Array
    # (times,): each observation's density given the earlier ones, in the scale that `emission` chose for it.
    evidence: Array
    # The most probability that the first and last states ever held together. On a grid, it shows one too narrow.
    edge_probability: float


@inline_step
def condition_on(out: Array, prior: Array, density: Array) -> float:
    """Bayes' rule, left unnormalised: writes ``prior * density``, and returns its sum."""
    whole = len(out) - len(out) % WIDTH
    sums = spread(0.0)
    for j in range(0, whole, WIDTH):
        product = load(prior, j) * load(density, j)
        store(out, j, product)
        sums = sums + product
    evidence = total(sums)
    for j in range(whole, len(out)):
        out[j] = prior[j] * density[j]
        evidence += out[j]
    return max(evidence, _LEAST_EVIDENCE)


@spliced
def forward_filter(
    initial: Array,
    observed: Array,
    emission: Callable[[Array, int, Model], float],
    predict: Callable[[Array, Array, float, int, Model], None],
    model: Model,
    keep: bool,
) -> Filtered:
    """Filters from the ``initial`` distribution, over the times of ``observed``, which is false at a missing point.

    ``emission(out, t, model)`` writes observation ``t``'s density at each state, divided by whatever keeps it from
    underflowing, and returns that divisor's logarithm.
    ``predict(out, mass, factor, t, model)`` writes the distribution at ``t + 1``, from ``mass * factor`` at ``t``.
    A backward pass needs every time's distribution, which ``keep`` asks for.
    """
    length = len(observed)
    size = len(initial)
    predicted = initial.copy()
    density = np.empty(size)
    mass = np.empty((length if keep else 1, size))
    evidence = np.empty(length)
    log_likelihood = 0.0
    edge_probability = 0.0
    for t in range(length):
        current = mass[t if keep else 0]
        if observed[t]:
            log_scale = emission(density, t, model)
            evidence[t] = condition_on(current, predicted, density)
            log_likelihood += log_scale + vector_math.log(evidence[t])
        else:
            density.fill(1.0)
            evidence[t] = condition_on(current, predicted, density)
        factor = 1 / evidence[t]
        edge_probability = max(edge_probability, (current[0] + current[size - 1]) * factor)
        if t + 1 < length:
            predict(predicted, current, factor, t, model)
    return Filtered(log_likelihood, mass, evidence, edge_probability)
