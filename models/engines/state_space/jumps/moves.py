"""The Gibbs move that adds, removes, relocates and reshapes jumps.

The disturbance smoother's r[t] and N[t] give the Bayes factor of a new jump at every time at once. One move removes a
jump, or none, and redraws from nothing and from every free time, shape and size. Wild observations can take part too,
as extra variance in the noise.

A sweep makes that move in each window of a partition of time. As in Gerlach, Carter and Kohn's sampler, a filter of
the earlier points and an information filter of the later ones stand for all that is outside, so a sweep is linear.
"""

import math

import numpy as np

from shiftzoo.models.engines.numerics import Array, Generator, inner_kernel, inner_loop, vector_math
from shiftzoo.models.engines.numerics.keyed_random import new_key, subkey, uniform
from shiftzoo.models.engines.numerics.lanes import WIDTH, at_least, greatest, load, spread, sqrt, store, total
from shiftzoo.models.engines.state_space.dense import (
    add_multiple,
    copy_into,
    dense_at,
    join,
    times_matrix,
    transform,
)
from shiftzoo.models.engines.state_space.jumps.filtering import (
    Work,
    filter_backward,
    filter_forward,
    first_state,
    new_work,
)
from shiftzoo.models.engines.state_space.jumps.model import NEVER, NO_JUMP, JumpModel, Jumps, Series, Shapes
from shiftzoo.models.engines.state_space.mixtures import pick_class
from shiftzoo.models.engines.state_space.system import System

# Keeps the products of weights from being subnormal, which is slow.
_LEAST_LOG_WEIGHT = -500.0
# The rows of `Work.candidates`. `_exponentiate` turns the exponents into weights in place.
_EXPONENTS, _FACTORS, _CHOSEN_WEIGHTS = range(3)
# The counters of a window's two other random draws. Each time's own draw has that time as its counter.
_REMOVAL_COUNTER = -1
_CANDIDATE_COUNTER = -2


@inner_kernel
def move_jumps(
    system: System, theta: Array, shapes: Shapes, series: Series, jumps: Jumps, edges: Array, wild: bool, rng: Generator
) -> None:
    """One move in each window between ``edges``, in place. Whatever is at time zero stays.

    The windows are taken forward or backward by chance, which makes the sweep reversible.
    """
    dense = dense_at(system, theta, series.loadings.shape[1])
    model = JumpModel(dense, shapes, series, jumps, system.step_kinds, system.observed)
    count = len(edges) - 1
    longest = 0
    for number in range(count):
        longest = max(longest, edges[number + 1] - edges[number])
    past = first_state(system, dense)
    work = new_work(model, longest)
    future = np.zeros(past.shape)
    stored = np.zeros((count, len(past), past.shape[1]))
    backward = rng.random() < 0.5
    key = new_key(rng)
    # The first pass stores what the second will not yet have seen.
    for drawing in (False, True):
        forward = drawing != backward
        for place in range(count):
            number = place if forward else count - 1 - place
            start = edges[number]
            stop = edges[number + 1]
            if drawing:
                earlier, later = (past, stored[number]) if forward else (stored[number], future)
                _move_in_window(model, earlier, later, start, stop, wild, subkey(key, number), work)
            else:
                copy_into(stored[number], past if forward else future)
            if place < count - 1:
                if forward:
                    filter_forward(model, past, start, stop, work)
                else:
                    filter_backward(model, future, start, stop, work)


@inner_loop
def _smooth(model: JumpModel, t: int, row: int, work: Work) -> tuple[float, float]:
    """The disturbance smoother's update of N and r by one observation. Returns its smoothing error, with variance."""
    smoothed = work.smoothed
    loading = model.series.loadings[t]
    product = work.cross
    size = len(smoothed) - 1
    width = len(loading)
    quadratic, linear = times_matrix(smoothed, work.gains[row], product)
    error = work.scaled_innovations[row] - linear
    information = work.precisions[row] + quadratic
    add_multiple(smoothed[size], loading, error)
    add_multiple(product, loading, -0.5 * information)
    for j in range(0, width, WIDTH):
        own_loading = load(loading, j)
        own_product = load(product, j)
        for i in range(size):
            at = i * width + j
            store(smoothed, at, load(smoothed, at) - loading[i] * own_product - product[i] * own_loading)
    return error, information


@inner_loop
def _remove_one(jumps: Jumps, start: int, stop: int, wild: bool, chance: float) -> int:
    """Removes one jump or wild point, or none, all with the same probability. Returns the number left in the window."""
    count = 0
    for t in range(start, stop):
        if t > 0 and jumps.shapes[t] != NO_JUMP:
            count += 1
        if wild and jumps.wild[t]:
            count += 1
    chosen = int(chance * (count + 1))
    if chosen == count:
        return count
    for t in range(start, stop):
        if t > 0 and jumps.shapes[t] != NO_JUMP:
            chosen -= 1
            if chosen < 0:
                jumps.shapes[t] = NO_JUMP
                break
        if wild and jumps.wild[t]:
            chosen -= 1
            if chosen < 0:
                jumps.wild[t] = 0
                break
    return count - 1


@inner_loop
def _move_in_window(
    model: JumpModel, past: Array, future: Array, start: int, stop: int, wild: bool, key: int, work: Work
) -> None:
    """The Gibbs move: removes a jump or none, and then adds one or none, by the Bayes factors of all candidates."""
    jumps = model.jumps
    weights = work.candidates[_EXPONENTS]
    chosen_weights = work.candidates[_CHOSEN_WEIGHTS]
    left = _remove_one(jumps, start, stop, wild, uniform(subkey(key, _REMOVAL_COUNTER)))
    copy_into(work.moving, past)
    filter_forward(model, work.moving, start, stop, work)
    join(work.moving, future, work.equations, work.smoothed)
    # Weighted reservoir sampling: each time replaces the choice with a probability of its share of the weight so far.
    # Weights are in units of exp(top), and the first is that of adding nothing.
    top = 0.0
    so_far = (left + 2) / (left + 1)
    chosen = -1
    for t in range(stop - 1, start - 1, -1):
        if model.observed[t]:
            error, information = _smooth(model, t, t - start, work)
            _score_jumps(model, t, work)
            _score_wild(model, t, wild, error, information, work)
            higher, weight = _exponentiate(work.candidates, top)
            if higher > top:
                so_far *= math.exp(top - higher)
                top = higher
            so_far += weight
            if uniform(subkey(key, t)) * so_far < weight:
                chosen = t
                for j in range(len(weights)):
                    chosen_weights[j] = weights[j] / weight
        transform(work.smoothed, model.dense, model.step_kinds[t], True, work.scratch)
    if chosen >= 0:
        candidate = pick_class(chosen_weights, key, _CANDIDATE_COUNTER)
        grade, shape = divmod(candidate, model.shapes.log_odds.shape[1])
        if grade < len(model.shapes.variances):
            jumps.shapes[chosen] = shape
            jumps.grades[chosen] = grade
        else:
            jumps.wild[chosen] = 1


@inner_loop
def _score_jumps(model: JumpModel, t: int, work: Work) -> None:
    """A shock of variance v along a direction has the Bayes factor ``(1 + v N)^(-1/2) exp(v r² / (2 (1 + v N)))``."""
    shapes = model.shapes
    smoothed = work.smoothed
    exponents = work.candidates[_EXPONENTS]
    factors = work.candidates[_FACTORS]
    size, count = shapes.first_directions.shape
    is_free = t > 0 and model.jumps.shapes[t] == NO_JUMP
    for first in range(0, count, WIDTH):
        score = information = spread(0.0)
        for i in range(size):
            row = spread(0.0)
            for j in range(size):
                row += smoothed[i, j] * load(shapes.first_directions, j * count + first)
            direction = load(shapes.first_directions, i * count + first)
            information += row * direction
            score += smoothed[size, i] * direction
        for grade in range(len(shapes.variances)):
            at = grade * count + first
            variance = load(shapes.variances[grade], first)
            factor = 1.0 / sqrt(1.0 + variance * at_least(information, 0.0))
            exponent = load(shapes.log_odds, at) + 0.5 * variance * (score * factor) * (score * factor)
            store(exponents, at, exponent if is_free else spread(NEVER))
            store(factors, at, factor)
    for shape in range(min(len(shapes.ranks), count)):
        if is_free and shapes.ranks[shape] > 1 and shapes.log_odds[0, shape] > NEVER:
            _score_joint(shapes, shape, work)


@inner_loop
def _score_joint(shapes: Shapes, shape: int, work: Work) -> None:
    """The same along several directions, by the Cholesky factor of ``I + v N``. The scores are its last row."""
    rank = shapes.ranks[shape]
    products = work.joint[0]
    root = work.joint[1]
    for i in range(rank):
        products[rank, i] = times_matrix(work.smoothed, shapes.directions[shape, i], work.cross)[1]
        for j in range(i + 1):
            products[i, j] = 0.0
            for k in range(len(work.smoothed) - 1):
                products[i, j] += shapes.directions[shape, j, k] * work.cross[k]
    for grade in range(len(shapes.variances)):
        variance = shapes.variances[grade, shape]
        squares = 0.0
        factor = 1.0
        for j in range(rank):
            for i in range(j, rank + 1):
                rest = variance * products[i, j] + (i == j)
                for k in range(j):
                    rest -= root[i, k] * root[j, k]
                root[i, j] = math.sqrt(max(rest, 1.0)) if i == j else rest / root[j, j]
            squares += root[rank, j] ** 2
            factor /= root[j, j]
        at = grade * shapes.log_odds.shape[1] + shape
        work.candidates[_EXPONENTS, at] = shapes.log_odds[grade, shape] + 0.5 * squares / variance + math.log(factor)
        work.candidates[_FACTORS, at] = 1.0


@inner_loop
def _score_wild(model: JumpModel, t: int, wild: bool, error: float, information: float, work: Work) -> None:
    """The posterior log odds that observation ``t`` is wild. It is the last candidate, and has lanes of its own."""
    at = model.shapes.log_odds.size
    series = model.series
    store(work.candidates[_EXPONENTS], at, spread(NEVER))
    if wild and not model.jumps.wild[t]:
        variance = series.variances[1, t] - series.variances[0, t]
        ratio = 1 + variance * information
        log_factor = 0.5 * (variance * error * error / ratio - vector_math.log(ratio))
        work.candidates[_EXPONENTS, at] = series.wild_log_odds[t] + log_factor
        work.candidates[_FACTORS, at] = 1.0


@inner_loop
def _exponentiate(candidates: Array, top: float) -> tuple[float, float]:
    """Turns the exponents into weights, in units of the exponential of a new ``top``. Returns that, and their sum."""
    exponents = candidates[_EXPONENTS]
    factors = candidates[_FACTORS]
    tops = spread(top)
    sums = spread(0.0)
    for j in range(0, len(exponents), WIDTH):
        tops = at_least(load(exponents, j), tops)
    top = greatest(tops)
    for j in range(0, len(exponents), WIDTH):
        weights = vector_math.exp(at_least(load(exponents, j) - top, _LEAST_LOG_WEIGHT)) * load(factors, j)
        store(exponents, j, weights)
        sums += weights
    return top, total(sums)
