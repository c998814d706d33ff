"""Two more updates of a Student-t's parameters, which the points' classes would otherwise hold almost still.

Where the signal is known well, the noise is seen, and the classes can be integrated out given the signal. Where it is
not, the classes only echo their prior, and can move with the degrees of freedom at fixed quantiles.
"""

import math

import numpy as np

from shiftzoo.models.core.priors import families
from shiftzoo.models.engines.numerics import Array, Generator, kernel, vector_kernel, vector_math
from shiftzoo.models.engines.numerics.keyed_random import new_key, new_keys, normal_rows
from shiftzoo.models.engines.numerics.lanes import WIDTH
from shiftzoo.models.engines.numerics.sampling import slice_sample
from shiftzoo.models.engines.state_space.filtering import log_likelihoods
from shiftzoo.models.engines.state_space.mixtures import class_weights, pick_class
from shiftzoo.models.engines.state_space.simulation import SIGNAL, draw_states, normal_count
from shiftzoo.models.engines.state_space.system import System
from shiftzoo.models.structural.approximation import ConditionallyGaussian
from shiftzoo.models.structural.sites import (
    FREEDOM,
    SCALE,
    VALUE,
    WILD_RATE,
    WILD_SIZE,
    NoiseForm,
    make_sites,
    noise_classes,
    observe,
    parameter,
)

# Of the slices given the signal, on the unconstrained scale; and their number, as each costs little.
_WIDTH = 3.0
_REPEATS = 2


def interweave(form: ConditionallyGaussian, system: System, position: Array, classes: Array, rng: Generator) -> None:
    """Moves ``position`` and ``classes`` in place."""
    noise, space, place = form.noise, form.space, form.noise.places[FREEDOM]
    # Candidates from the prior compete with the present value by their likelihoods.
    z = np.tile(position, (WIDTH, 1))
    z[1:, place] = space.priors["nu"].draw_unconstrained(WIDTH - 1, rng)[:, 0]
    theta = space.constrain(z)
    moved, possible = _at_same_quantiles(noise, theta, classes[0], rng.random(classes[0].shape))
    values, variances, _ = observe(noise, theta, moved)
    heights = np.where(possible, log_likelihoods(system, theta, values, variances), -np.inf)
    chosen = int(np.argmax(heights + rng.gumbel(size=WIDTH)))
    position[:] = z[chosen]

    own, normals = slice(chosen, chosen + 1), normal_rows(new_keys(1, rng), normal_count(system))
    signal = draw_states(system, theta[own], values[own], variances[own], normals, SIGNAL).signal[0]
    _given_signal(noise, space.rows, position, theta[chosen], signal, classes[0], rng)


@kernel
def _at_same_quantiles(noise: NoiseForm, theta: Array, classes: Array, uniforms: Array) -> tuple[Array, Array]:
    """The classes under each row, given those under the first; and whether the grid reaches them all."""
    nodes = noise.nodes
    above = np.zeros((len(theta), nodes + 1))
    for i in range(len(theta)):
        log_weights = noise_classes(noise, theta[i])[1]
        for j in range(nodes - 1, -1, -1):
            above[i, j] = above[i, j + 1] + math.exp(log_weights[j])
    moved, possible = np.empty((len(theta), len(classes)), classes.dtype), np.ones(len(theta), np.bool_)
    for t in range(len(classes)):
        own = classes[t] % nodes
        tail = above[0, own + 1] + uniforms[t] * (above[0, own] - above[0, own + 1])
        moved[0, t] = classes[t]
        for i in range(1, len(theta)):
            node = own
            while node < nodes - 1 and above[i, node + 1] > tail:
                node += 1
            while node > 0 and above[i, node] <= tail:
                node -= 1
            moved[i, t] = classes[t] - own + node
            if noise.observed[t] and above[i, node] <= tail:
                possible[i] = False
    return moved, possible


@vector_kernel
def _log_density(z: float, given: tuple[NoiseForm, Array, Array, int, Array]) -> float:
    """Of one of the noise's parameters, given the squared errors."""
    noise, priors, theta, place, squares = given
    theta[place] = families.constrain(priors[place], z)[0]
    half, rate = 0.5 * theta[noise.places[FREEDOM]], parameter(noise, theta, WILD_RATE, 0.0)
    regular = 2 * half * theta[noise.places[SCALE]] ** 2
    wild = regular + 2 * half * parameter(noise, theta, WILD_SIZE, 0.0) ** 2
    total = len(squares) * (math.lgamma(half + 0.5) - math.lgamma(half) - 0.5 * math.log(regular))
    if rate:
        regular_weight, wild_weight = math.log1p(-rate), math.log(rate) + 0.5 * math.log(regular / wild)
        for square in squares:
            first = regular_weight - (half + 0.5) * vector_math.log(1 + square / regular)
            second = wild_weight - (half + 0.5) * vector_math.log(1 + square / wild)
            total += max(first, second) + vector_math.log(1 + vector_math.exp(-abs(first - second)))
    else:
        for t in range(len(squares)):
            total -= (half + 0.5) * vector_math.log(1 + squares[t] / regular)
    return total + families.log_prior(priors[place], z)[0]


@kernel
def _given_signal(
    noise: NoiseForm, priors: Array, position: Array, theta: Array, signal: Array, classes: Array, rng: Generator
) -> None:
    squares, count = np.empty(len(signal)), 0
    for t in range(len(signal)):
        squares[count] = (noise.points[VALUE, t] - signal[t]) ** 2
        count += noise.observed[t]
    for _ in range(_REPEATS):
        for place in noise.places:
            if place >= 0:
                given = (noise, priors, theta, place, squares[:count])
                position[place] = slice_sample(_log_density, given, position[place], _WIDTH, 1, rng)
                theta[place] = families.constrain(priors[place], position[place])[0]
    sites, key = make_sites(noise, theta), new_key(rng)
    probabilities = np.empty(len(sites.multipliers))
    for t in range(len(signal)):
        if noise.observed[t]:
            class_weights(sites, t, signal[t], 0.0, probabilities)
            classes[t] = pick_class(probabilities, key, t)
