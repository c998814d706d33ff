"""Observations that are Gaussian given a class for each, and Gerlach, Carter and Kohn's sampler of those classes.

The sampler integrates the states out. It joins a Kalman filter of the earlier observations to an information filter of
the later ones, and so redraws every class in linear time.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import (
    Array,
    Generator,
    inner_kernel,
    inner_loop,
    lane_kernel,
    vector_loop,
    vector_math,
)
from shiftzoo.models.engines.numerics.keyed_random import new_key, subkey, uniform
from shiftzoo.models.engines.numerics.sampling import largest
from shiftzoo.models.engines.state_space.blocks import COLUMN, ROW, matrices_at
from shiftzoo.models.engines.state_space.filtering import LOG_TWO_PI
from shiftzoo.models.engines.state_space.steps import (
    condition_on,
    dot,
    predict,
    project,
    signal_variance,
    times_own_transpose,
    times_transposed,
)
from shiftzoo.models.engines.state_space.system import Structure, System


class Sites(NamedTuple):
    """In class j, observation t is ``values[t]`` with the variance ``variances[t] * multipliers[j]``.

    Its log weight is ``log_weights[j] + corrections[min(j, 1), t]``.
    """

    values: Array  # (n,)
    variances: Array  # (n,)
    multipliers: Array  # (classes,)
    log_weights: Array  # (classes,)
    corrections: Array  # (2, n)


@vector_loop
def class_weights(sites: Sites, t: int, mean: float, variance: float, out: Array) -> float:
    """Fills ``out`` with the classes' probabilities for a signal of this mean and variance. Returns the log density."""
    square = (sites.values[t] - mean) ** 2
    own = sites.variances[t]
    for j in range(len(out)):
        out[j] = sites.log_weights[j] - 0.5 * square / (variance + own * sites.multipliers[j])
    out[0] += sites.corrections[0, t] - sites.corrections[1, t]
    top = largest(out)
    total = 0.0
    for j in range(len(out)):
        out[j] = vector_math.exp(out[j] - top) / math.sqrt(variance + own * sites.multipliers[j])
        total += out[j]
    for j in range(len(out)):
        out[j] *= 1 / total
    return top + math.log(total) + sites.corrections[1, t] - 0.5 * LOG_TWO_PI


@inner_loop
def pick_class(probabilities: Array, key: int, t: int) -> int:
    """One class, drawn by inverting the distribution function at the uniform that ``key`` and ``t`` give."""
    target = uniform(subkey(key, t))
    for j in range(len(probabilities) - 1):
        target -= probabilities[j]
        if target < 0:
            return j
    return len(probabilities) - 1


class _Gaussian(NamedTuple):
    """What the observations on one side of a time say of its state. A first axis may hold one for each time.

    For the earlier observations it is a mean and a covariance, and for the later ones an information vector and matrix.
    """

    vector: Array  # (m, 1)
    matrix: Array  # (m, m)


class _Work(NamedTuple):
    cross: Array  # (m,)
    column: Array  # (m,)
    innovation: Array  # (1,)
    scratch: Array  # for products by T
    equations: Array  # (m, m + 1)
    probabilities: Array  # (classes,)


@lane_kernel
def redraw_classes(
    system: System, theta: Array, root: Array, sites: Sites, classes: Array, backward: bool, rng: Generator
) -> None:
    """Draws the coefficients from their posterior's ``root``, and then each class in turn, in place.

    A sweep ``backward`` is the reverse of one forward, so that a random choice between them is reversible.
    """
    length, size = system.loadings.shape
    structure = system.structure
    matrices = matrices_at(system, theta)
    key = new_key(rng)
    start, known = _given_coefficients(system, root, rng)
    past = _Gaussian(start, np.empty((size, size)))
    future = _Gaussian(np.zeros((size, 1)), np.zeros((size, size)))
    times_own_transpose(matrices.start_root, past.matrix)
    stored = _Gaussian(np.empty((length, size, 1)), np.empty((length, size, size)))
    work = _Work(
        np.empty(size),
        np.empty(size),
        np.empty(1),
        np.empty((structure.change_count, size)),
        np.empty((size, size + 1)),
        np.empty(len(sites.multipliers)),
    )
    # The first pass stores what the second will not yet have seen.
    for drawing in (False, True):
        forward = drawing != backward
        _one_pass(system, matrices.entries, sites, known, classes, past, future, stored, forward, drawing, key, work)


@inner_kernel
def _given_coefficients(system: System, root: Array, rng: Generator) -> tuple[Array, Array]:
    """Draws the coefficients. Returns the first state's mean, and the part of each signal that is not the states'."""
    count = len(system.prior_mean)
    coefficients = np.empty(count)
    start = system.start_mean.copy()
    known = system.baseline.copy()
    for i in range(count - 1, -1, -1):
        total = root[count, i] + rng.standard_normal()
        for k in range(i + 1, count):
            total -= root[k, i] * coefficients[k]
        coefficients[i] = total / root[i, i]
        for j in range(len(start)):
            start[j] += coefficients[i] * system.start_regressors[i, j]
    for t in range(len(known)):
        for i in range(count):
            known[t] += system.regressors[t, i] * coefficients[i]
    return start.reshape(-1, 1), known


@inner_loop
def _one_pass(
    system: System,
    entries: Array,
    sites: Sites,
    known: Array,
    classes: Array,
    past: _Gaussian,
    future: _Gaussian,
    stored: _Gaussian,
    forward: bool,
    drawing: bool,
    key: int,
    work: _Work,
) -> None:
    """The Kalman filter if ``forward``, and otherwise the backward information filter.

    If ``drawing``, it redraws each class with the help of the other filter's ``stored`` moments. If not, it stores its
    own.
    """
    length = len(classes)
    moving = past if forward else future
    for count in range(length):
        t = count if forward else length - 1 - count
        if forward and count:
            predict(past.vector, past.matrix, system.structure, entries[system.step_kinds[t]], work.scratch)
        elif count:
            _predict_backward(future, system.structure, entries[system.step_kinds[t + 1]], work)
        if not system.observed[t]:
            continue
        loading = system.loadings[t]
        other = _Gaussian(stored.vector[t], stored.matrix[t])
        if drawing:
            earlier = past if forward else other
            later = other if forward else future
            mean, variance = _signal_given_both(earlier, later, loading, work)
            class_weights(sites, t, known[t] + mean, variance, work.probabilities)
            classes[t] = pick_class(work.probabilities, key, t)
        else:
            _copy(moving, other)
        value = sites.values[t] - known[t]
        noise = sites.variances[t] * sites.multipliers[classes[t]]
        if forward:
            precision = 1 / (signal_variance(past.matrix, loading, work.cross) + noise)
            work.innovation[0] = value - dot(loading, past.vector[:, 0])
            condition_on(past.vector, past.matrix, work.cross, work.innovation, precision)
        else:
            _add_information(future, loading, value, 1 / noise)


@inner_loop
def _copy(source: _Gaussian, target: _Gaussian) -> None:
    for i in range(len(source.matrix)):
        target.vector[i, 0] = source.vector[i, 0]
        for j in range(len(source.matrix)):
            target.matrix[i, j] = source.matrix[i, j]


@inner_loop
def _add_information(future: _Gaussian, loading: Array, value: float, precision: float) -> None:
    for i in range(len(loading)):
        future.vector[i, 0] += loading[i] * precision * value
        for j in range(len(loading)):
            future.matrix[i, j] += loading[i] * loading[j] * precision


@inner_loop
def _predict_backward(future: _Gaussian, structure: Structure, entries: Array, work: _Work) -> None:
    """Integrating a shock out of the likelihood has the algebra of observing a zero, with R's column as the loading."""
    places = structure.entries
    column = work.column
    for shock in range(structure.shock_count):
        for i in range(len(column)):
            column[i] = 0.0
        for entry in range(structure.change_count, len(entries)):
            if places[entry, COLUMN] == shock:
                column[places[entry, ROW]] += entries[entry]
        precision = 1 / (1 + signal_variance(future.matrix, column, work.cross))
        work.innovation[0] = -dot(column, future.vector[:, 0])
        condition_on(future.vector, future.matrix, work.cross, work.innovation, precision)
    times_transposed(future.vector, structure, entries, work.scratch)
    times_transposed(future.matrix, structure, entries, work.scratch)
    times_transposed(future.matrix.T, structure, entries, work.scratch)


@inner_loop
def _signal_given_both(past: _Gaussian, future: _Gaussian, loading: Array, work: _Work) -> tuple[float, float]:
    """With ``h = (I + Ω P)⁻¹ Z'``, the mean of ``Z x`` is ``h'(a + P ω)``, and its variance ``h' P Z'``."""
    equations = work.equations
    h = work.column
    size = len(loading)
    for i in range(size):
        for j in range(size):
            equations[i, j] = (i == j) + dot(future.matrix[i], past.matrix[j])
        equations[i, size] = loading[i]
    _solve(equations, h)
    project(past.matrix, h, work.cross)
    mean = dot(h, past.vector[:, 0]) + dot(work.cross, future.vector[:, 0])
    return mean, max(dot(work.cross, loading), 0.0)


@inner_loop
def _solve(equations: Array, out: Array) -> None:
    """Gaussian elimination with partial pivoting. The right-hand side is the last column."""
    size = len(out)
    for j in range(size):
        pivot = j
        for i in range(j + 1, size):
            if abs(equations[i, j]) > abs(equations[pivot, j]):
                pivot = i
        for k in range(j, size + 1):
            equations[j, k], equations[pivot, k] = equations[pivot, k], equations[j, k]
        for i in range(j + 1, size):
            factor = equations[i, j] / equations[j, j]
            for k in range(j + 1, size + 1):
                equations[i, k] -= factor * equations[j, k]
    for i in range(size - 1, -1, -1):
        total = equations[i, size]
        for k in range(i + 1, size):
            total -= equations[i, k] * out[k]
        out[i] = total / equations[i, i]
