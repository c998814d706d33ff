"""Two more updates of a Student-t's parameters, which the points' classes would otherwise hold almost still.

Where the signal is known well, the noise is seen, and the classes can be integrated out given the signal. Where it is
not, the classes only echo their prior, and can move with the degrees of freedom at fixed quantiles.
"""

import math

import numpy as np

from shiftzoo.models.core.priors import families
from shiftzoo.models.engines.numerics import Array, Generator, jitable, kernel, vector_kernel, vector_loop, vector_math
from shiftzoo.models.engines.numerics.keyed_random import new_key, new_keys, normal_rows, subkey, uniform
from shiftzoo.models.engines.numerics.lanes import WIDTH
from shiftzoo.models.engines.numerics.sampling import draw_index, largest, slice_sample
from shiftzoo.models.engines.state_space.filtering import log_likelihoods
from shiftzoo.models.engines.state_space.simulation import SIGNAL, draw_states, normal_count
from shiftzoo.models.engines.state_space.system import System
from shiftzoo.models.structural.approximation import ConditionallyGaussian
from shiftzoo.models.structural.sites import (
    FREEDOM,
    SCALE,
    SPREAD,
    VALUE,
    WILD_RATE,
    WILD_SIZE,
    NoiseForm,
    noise_classes,
    observe,
    parameter,
)

# The width of a slice update given the signal, on the unconstrained scale.
_SLICE_WIDTH = 3.0
# Each of those updates costs little, so it is made this many times.
_REPEATS = 2


def interweave(form: ConditionallyGaussian, system: System, position: Array, classes: Array, rng: Generator) -> None:
    """Ancillarity-sufficiency interweaving: the non-centred update, and then the centred one. It works in place."""
    candidates = form.space.priors["nu"].draw_unconstrained(WIDTH - 1, rng)[:, 0]
    move_freedom(system, form.noise, form.space.rows, position, classes, candidates, rng)
    theta = form.space.constrain(position[None])
    normals = normal_rows(new_keys(1, rng), normal_count(system))
    values, variances, _ = observe(form.noise, theta, classes)
    signal = draw_states(system, theta, values, variances, normals, SIGNAL).signal[0]
    given_signal(form.noise, form.space.rows, position, theta[0], signal, classes[0], rng)


@jitable(inline="always")
def move_freedom(
    system: System, noise: NoiseForm, priors: Array, position: Array, classes: Array, candidates: Array, rng: Generator
) -> None:
    """Updates the degrees of freedom in place, with the states integrated out and the classes at fixed quantiles.

    The ``candidates``, from the prior, compete with the present value by their likelihoods.
    """
    place = noise.places[FREEDOM]
    theta = _with_candidates(priors, position, place, candidates)
    moved, possible = _at_same_quantiles(noise, theta, classes[0], new_key(rng))
    values, variances, _ = observe(noise, theta, moved)
    log_densities = log_likelihoods(system, theta, values, variances)
    chosen = _take_classes(log_densities, possible, moved, classes, rng)
    if chosen:
        position[place] = candidates[chosen - 1]


@kernel
def _with_candidates(priors: Array, position: Array, place: int, candidates: Array) -> Array:
    """The parameters as they are, and then with each candidate."""
    theta = np.empty((WIDTH, len(position)))
    for lane in range(WIDTH):
        for j in range(len(position)):
            z = candidates[lane - 1] if lane and j == place else position[j]
            theta[lane, j] = families.constrain(priors[j], z)[0]
    return theta


@kernel
def _take_classes(log_densities: Array, possible: Array, moved: Array, classes: Array, rng: Generator) -> int:
    """Draws one candidate by its likelihood, copies its classes into ``classes``, and returns its number."""
    for lane in range(WIDTH):
        if not possible[lane]:
            log_densities[lane] = -math.inf
    chosen = draw_index(log_densities, rng)
    for t in range(classes.shape[1]):
        classes[0, t] = moved[chosen, t]
    return chosen


@kernel
def _at_same_quantiles(noise: NoiseForm, theta: Array, classes: Array, key: int) -> tuple[Array, Array]:
    """The classes under each row, given those under the first; and whether the grid reaches them all."""
    nodes = noise.nodes
    above = np.zeros((len(theta), nodes + 1))
    for i in range(len(theta)):
        log_weights = noise_classes(noise, theta[i])[1]
        for j in range(nodes - 1, -1, -1):
            above[i, j] = above[i, j + 1] + math.exp(log_weights[j])
    moved = np.empty((len(theta), len(classes)), classes.dtype)
    possible = np.ones(len(theta), np.bool_)
    for t in range(len(classes)):
        own = classes[t] % nodes
        tail = above[0, own + 1] + uniform(subkey(key, t)) * (above[0, own] - above[0, own + 1])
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
    """The log posterior density of one of the noise's parameters, given the squared errors."""
    noise, priors, theta, place, squares = given
    theta[place] = families.constrain(priors[place], z)[0]
    half = 0.5 * theta[noise.places[FREEDOM]]
    rate = parameter(noise, theta, WILD_RATE, 0.0)
    regular = 2 * half * theta[noise.places[SCALE]] ** 2
    wild = regular + 2 * half * parameter(noise, theta, WILD_SIZE, 0.0) ** 2
    total = len(squares) * (math.lgamma(half + 0.5) - math.lgamma(half) - 0.5 * math.log(regular))
    if rate:
        regular_weight = math.log1p(-rate)
        wild_weight = math.log(rate) + 0.5 * math.log(regular / wild)
        for square in squares:
            first = regular_weight - (half + 0.5) * vector_math.log(1 + square / regular)
            second = wild_weight - (half + 0.5) * vector_math.log(1 + square / wild)
            total += max(first, second) + vector_math.log(1 + vector_math.exp(-abs(first - second)))
    else:
        for t in range(len(squares)):
            total -= (half + 0.5) * vector_math.log(1 + squares[t] / regular)
    return total + families.log_prior(priors[place], z)[0]


@kernel
def given_signal(
    noise: NoiseForm, priors: Array, position: Array, theta: Array, signal: Array, classes: Array, rng: Generator
) -> None:
    """Redraws the classes in place; and before them a Student-t's parameters, with the classes integrated out."""
    squares = np.empty(len(signal))
    count = 0
    for t in range(len(signal)):
        squares[count] = (noise.points[VALUE, t] - signal[t]) ** 2 / noise.points[SPREAD, t]
        count += noise.observed[t]
    for _ in range(_REPEATS if noise.nodes > 1 else 0):
        for place in noise.places:
            if place >= 0:
                given = (noise, priors, theta, place, squares[:count])
                position[place] = slice_sample(_log_density, given, position[place], _SLICE_WIDTH, 1, rng)
                theta[place] = families.constrain(priors[place], position[place])[0]
    multipliers, log_weights = noise_classes(noise, theta)
    precisions = np.empty(len(multipliers))
    weights = np.empty(len(multipliers))
    key = new_key(rng)
    for j in range(len(multipliers)):
        precisions[j] = 1 / (multipliers[j] * theta[noise.places[SCALE]] ** 2)
        log_weights[j] -= 0.5 * math.log(multipliers[j])
    count = 0
    for t in range(len(signal)):
        if noise.observed[t]:
            classes[t] = _draw_class(squares[count], precisions, log_weights, uniform(subkey(key, t)), weights)
            count += 1


@vector_loop
def _draw_class(square: float, precisions: Array, log_heights: Array, chance: float, weights: Array) -> int:
    """Draws a point's class given its squared error. ``log_heights`` are the log weights at an error of zero."""
    for j in range(len(weights)):
        weights[j] = log_heights[j] - 0.5 * square * precisions[j]
    top = largest(weights)
    total = 0.0
    for j in range(len(weights)):
        weights[j] = vector_math.exp(weights[j] - top)
        total += weights[j]
    left = chance * total
    for j in range(len(weights) - 1):
        left -= weights[j]
        if left < 0:
            return j
    return len(weights) - 1
