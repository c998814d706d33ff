"""A joint update of a Student-t's scale and tails, for noise of which the wandering hides all but the largest values.

The data then fix how many variances stand out, and little else, so a smaller scale goes with heavier tails. Updates
given the classes or the signal cannot follow that ridge. This one is partly centred. Each point keeps its side of a
threshold of variance, and its quantile within that side, and the states are integrated out.
"""

import math

import numpy as np

from shiftzoo.models.core.priors import families
from shiftzoo.models.engines.numerics import Array, Generator, inner_kernel, inner_loop, vector_loop
from shiftzoo.models.engines.numerics.keyed_random import new_key, subkey, uniform
from shiftzoo.models.engines.numerics.lanes import WIDTH
from shiftzoo.models.engines.state_space.blocks import matrices_at
from shiftzoo.models.engines.state_space.few_states import lane_log_likelihoods
from shiftzoo.models.engines.state_space.system import System
from shiftzoo.models.structural.jumps.unseen import first_in_slice, shrinkage_offsets
from shiftzoo.models.structural.sites import FREEDOM, SCALE, SPREAD, VALUE, NoiseForm, noise_classes

# The bounds of the log of the threshold, in variances of one step of the wandering.
_LOG_THRESHOLDS = (-2.0, 1.0)
# Of the slice, on the unconstrained scale.
_WIDTH = 6.0
# The least share of the prior on either side of the threshold.
_LEAST_SHARE = 1e-6


@inner_kernel
def move_tails(
    system: System, shocks: Array, noise: NoiseForm, priors: Array, position: Array, classes: Array, rng: Generator
) -> None:
    """Slice sampling along a random direction in the scale and the degrees of freedom, in place.

    It is for noise with no class of outliers.
    """
    offsets = np.empty(WIDTH)
    densities = np.zeros(WIDTH)
    theta = np.empty((WIDTH, len(position)))
    low = -_WIDTH * rng.random()
    angle = 0.5 * math.pi * rng.random()
    direction = np.zeros(len(position))
    shrinkage_offsets(low, low + _WIDTH, offsets, rng)
    direction[noise.places[SCALE]] = math.cos(angle)
    direction[noise.places[FREEDOM]] = math.sin(angle)
    for lane in range(WIDTH):
        for j in range(len(position)):
            theta[lane, j] = families.constrain(priors[j], position[j] + offsets[lane] * direction[j])[0]
            if direction[j]:
                densities[lane] += families.log_prior(priors[j], position[j] + offsets[lane] * direction[j])[0]
    log_threshold = _LOG_THRESHOLDS[0] + (_LOG_THRESHOLDS[1] - _LOG_THRESHOLDS[0]) * rng.random()
    threshold = _wandering_variance(system, theta[0]) * math.exp(log_threshold)
    nodes = np.empty((WIDTH, noise.nodes))
    above = np.zeros((WIDTH, noise.nodes + 1))
    shares = np.empty(WIDTH)
    for lane in range(WIDTH):
        multipliers, log_weights = noise_classes(noise, theta[lane])
        for j in range(noise.nodes - 1, -1, -1):
            nodes[lane, j] = theta[lane, noise.places[SCALE]] ** 2 * multipliers[j]
            above[lane, j] = above[lane, j + 1] + math.exp(log_weights[j])
        shares[lane] = _share_above(threshold, nodes[lane], above[lane])
    moved = np.empty((WIDTH, len(classes)), classes.dtype)
    variances = np.empty((WIDTH, len(classes)))
    _carry_classes(noise, above, shares, classes, new_key(rng), moved, densities)
    for lane in range(WIDTH):
        for t in range(len(classes)):
            variances[lane, t] = nodes[lane, moved[lane, t]] * noise.points[SPREAD, t]
    likelihoods = lane_log_likelihoods(system, theta, noise.points[VALUE : VALUE + 1], variances, shocks)
    for lane in range(WIDTH):
        densities[lane] += likelihoods[lane]
    chosen = first_in_slice(densities, rng)
    for j in range(len(position)):
        position[j] += offsets[chosen] * direction[j]
    for t in range(len(classes)):
        classes[t] = moved[chosen, t]


@inner_kernel
def _wandering_variance(system: System, theta: Array) -> float:
    """The trace of Q, which the noise's parameters have no part in."""
    entries = matrices_at(system, theta).entries
    total = 0.0
    for kind in range(len(entries)):
        for entry in range(system.structure.change_count, entries.shape[1]):
            total += entries[kind, entry] ** 2 / len(entries)
    return total


@inner_loop
def _share_above(threshold: float, nodes: Array, above: Array) -> float:
    """The prior probability that a point's variance is above ``threshold``.

    It is interpolated, so that it moves smoothly with the parameters.
    """
    place = math.log(max(threshold / nodes[0], 1e-300)) / math.log(nodes[1] / nodes[0]) + 0.5
    place = min(place, len(nodes) - 1.0) if place > 0 else 0.0
    node = int(place)
    share = (above[node] + (place - node) * (above[node + 1] - above[node])) / above[0]
    return min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)


@inner_loop
def _carry_classes(
    noise: NoiseForm, above: Array, shares: Array, classes: Array, key: int, moved: Array, densities: Array
) -> None:
    """Fills each lane of ``moved``, and adds the log of that map's Jacobian to ``densities``.

    ``above`` has the prior's mass from each class up. A point's place in that mass is uniform, and gives its class.
    """
    visible = hidden = 0
    bound = above[0, 0] * shares[0]
    rest = above[0, 0] * (1 - shares[0])
    for t in range(len(classes)):
        node = np.int64(classes[t])
        for lane in range(WIDTH):
            moved[lane, t] = node
        if not noise.observed[t]:
            continue
        tail = above[0, node + 1] + uniform(subkey(key, t)) * (above[0, node] - above[0, node + 1])
        is_visible = tail < bound
        quantile = tail / bound if is_visible else (tail - bound) / rest
        visible += is_visible
        hidden += not is_visible
        for lane in range(1, WIDTH):
            share = shares[lane]
            tail = above[lane, 0] * (share * quantile if is_visible else share + (1 - share) * quantile)
            moved[lane, t] = _class_at(above[lane], tail)
    for lane in range(WIDTH):
        densities[lane] += visible * math.log(above[lane, 0] * shares[lane])
        densities[lane] += hidden * math.log(above[lane, 0] * (1 - shares[lane]))


@vector_loop
def _class_at(above: Array, tail: float) -> int:
    """The class that has this upper ``tail`` probability. Counting has no branches to mispredict, unlike a search."""
    node = 0
    for j in range(1, len(above) - 1):
        node += above[j] > tail
    return node
