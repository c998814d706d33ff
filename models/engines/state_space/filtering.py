"""The Kalman filter, augmented with a column for each fixed coefficient, and the likelihood that it gives."""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import Array, inner_kernel, inner_loop, jitable, lane_kernel, lanes, vector_math
from shiftzoo.models.engines.numerics.callbacks import as_matrix
from shiftzoo.models.engines.numerics.lanes import WIDTH, Lanes, gather, scatter, spread, sqrt
from shiftzoo.models.engines.state_space.blocks import lane_matrices
from shiftzoo.models.engines.state_space.steps import (
    condition_on,
    predict,
    project,
    signal_variance,
    times_own_transpose,
)
from shiftzoo.models.engines.state_space.system import Matrices, System

# What the filter keeps of each time: nothing; the gains and precisions; or those and the innovations.
NOTHING, GAINS, INNOVATIONS = range(3)
LOG_TWO_PI = math.log(2 * math.pi)
# The times whose innovations wait to be added to the products together.
_BATCH = 4


class Record(NamedTuple):
    """What the filter found at each time, in lanes. What was not kept has no rows."""

    gains: Array  # (n, m): P Z' / F
    precisions: Array  # (n,): 1 / F, and zero where the observation is missing
    innovations: Array  # (n, k + 1)


class Filtered(NamedTuple):
    """In lanes. Columns are the k regressors and then the series."""

    root: Array  # (k + 1, k + 1): the lower Cholesky factor of the whitened columns' products plus the prior's
    log_determinant: Lanes  # of the series' covariance, with the coefficients integrated out
    squares: Lanes  # the series' Mahalanobis distance, squared
    record: Record


class Moments(NamedTuple):
    """The filter as it stands at one time, in lanes."""

    means: Array  # (m, k + 1)
    covariance: Array  # (m, m)
    cross: Array  # (m,): the states' covariance with the observation
    innovations: Array  # (k + 1,)
    scratch: Array  # for products by T


@inner_kernel
def zero_moments(system: System) -> Moments:
    size = len(system.start_mean)
    width = len(system.prior_mean) + 1
    return Moments(
        lanes.zeros((size, width)),
        lanes.zeros((size, size)),
        lanes.zeros((size,)),
        lanes.zeros((width,)),
        lanes.zeros((system.structure.change_count, max(size, width))),
    )


@inner_kernel
def start_moments(system: System, matrices: Matrices) -> Moments:
    """The filter's moments before the first observation."""
    moments = zero_moments(system)
    columns, size = system.start_regressors.shape
    times_own_transpose(matrices.start_root, moments.covariance)
    for i in range(size):
        moments.means[i, columns] = spread(system.start_mean[i])
        for j in range(columns):
            moments.means[i, j] = spread(-system.start_regressors[j, i])
    return moments


@inner_loop
def fill_innovations(out: Array, means: Array, loading: Array, regressors: Array, value: Lanes) -> None:
    """Each regressor, and then the series' ``value``, less its prediction."""
    project(means, loading, out)
    for j in range(len(regressors)):
        out[j] = regressors[j] - out[j]
    out[len(regressors)] = value - out[len(regressors)]


@inner_kernel
def kalman_filter(
    system: System, matrices: Matrices, values: Array, variances: Array, first: int, keep: int
) -> Filtered:
    """De Jong's augmented Kalman filter, for the eight rows of ``values`` and ``variances`` from ``first`` on."""
    length, size = system.loadings.shape
    width = len(system.prior_mean) + 1
    record = Record(
        lanes.zeros((length if keep >= GAINS else 0, size)),
        lanes.zeros((length if keep >= GAINS else 0,)),
        lanes.zeros((length if keep >= INNOVATIONS else 0, width)),
    )
    moments = start_moments(system, matrices)
    products = lanes.zeros((width, width))
    waiting = lanes.zeros((width, 2, _BATCH))
    from_innovations = _forward(system, matrices, values, variances, first, moments, waiting, products, record)
    squares, from_coefficients = _integrate_coefficients(system, products)
    return Filtered(products, from_innovations + from_coefficients, squares, record)


@inner_loop
def _forward(
    system: System,
    matrices: Matrices,
    values: Array,
    variances: Array,
    first: int,
    moments: Moments,
    waiting: Array,
    products: Array,
    record: Record,
) -> Lanes:
    """Adds the whitened columns' products to ``products``. Returns the sum of the innovations' log variances."""
    means, covariance, cross, innovations, scratch = moments
    log_determinant = spread(0.0)
    held = 0
    for t in range(len(system.observed)):
        if t:
            predict(means, covariance, system.structure, matrices.entries[system.step_kinds[t]], scratch)
        if not system.observed[t]:
            continue
        loading = system.loadings[t]
        variance = signal_variance(covariance, loading, cross) + gather(variances, first, t)
        precision = 1.0 / variance
        value = gather(values, first, t) - system.baseline[t]
        fill_innovations(innovations, means, loading, system.regressors[t], value)
        condition_on(means, covariance, cross, innovations, precision)
        log_determinant += vector_math.log(variance)
        for i in range(len(innovations)):
            waiting[i, 0, held] = innovations[i]
            waiting[i, 1, held] = innovations[i] * precision
        held += 1
        if held == _BATCH:
            _add_products(waiting, products)
            held = 0
        if len(record.gains):
            record.precisions[t] = precision
            for i in range(len(cross)):
                record.gains[t, i] = cross[i] * precision
        if len(record.innovations):
            for j in range(len(innovations)):
                record.innovations[t, j] = innovations[j]
    for i in range(len(innovations)):
        for unused in range(held, _BATCH):
            waiting[i, 1, unused] = spread(0.0)
    _add_products(waiting, products)
    return log_determinant


@inner_loop
def _add_products(waiting: Array, products: Array) -> None:
    """Adds the products of four times' innovations at once, since writing to memory is what takes the time."""
    for i in range(len(products)):
        a = waiting[i, 1, 0]
        b = waiting[i, 1, 1]
        c = waiting[i, 1, 2]
        d = waiting[i, 1, 3]
        for j in range(i + 1):
            other = waiting[j, 0]
            products[i, j] = products[i, j] + a * other[0] + b * other[1] + c * other[2] + d * other[3]


@inner_loop
def _integrate_coefficients(system: System, products: Array) -> tuple[Lanes, Lanes]:
    """Adds the prior to ``products`` and factorises them in place. Returns the squares left, and a log determinant."""
    last = len(products) - 1
    log_determinant = spread(0.0)
    for j in range(last):
        mean = system.prior_mean[j]
        precision = system.prior_precision[j]
        products[j, j] += precision
        products[last, j] += precision * mean
        products[last, last] += precision * mean * mean
        if precision:
            log_determinant -= math.log(precision)
    for j in range(last):
        log_determinant += vector_math.log(products[j, j])
        pivot = sqrt(products[j, j])
        for i in range(j, last + 1):
            products[i, j] /= pivot
        for i in range(j + 1, last + 1):
            for k in range(j + 1, i + 1):
                products[i, k] -= products[i, j] * products[k, j]
    return products[last, last], log_determinant


@inner_loop
def observed_count(system: System) -> int:
    count = 0
    for t in range(len(system.observed)):
        count += system.observed[t]
    return count


@inner_loop
def log_likelihood_of(filtered: Filtered, count: int) -> Lanes:
    """For ``count`` observations."""
    return -0.5 * (count * LOG_TWO_PI + filtered.log_determinant + filtered.squares)


class LeastSquares(NamedTuple):
    """For b parameter vectors: the likelihood with the states and the coefficients integrated out, and its parts."""

    log_likelihood: Array  # (b,)
    log_determinant: Array  # (b,)
    squares: Array  # (b,)
    root: Array  # (b, k + 1, k + 1), as in `Filtered`; or no rows


@lane_kernel
def generalised_least_squares(
    system: System, theta: Array, values: Array, variances: Array, keep_root: bool
) -> LeastSquares:
    width = len(system.prior_mean) + 1
    count = observed_count(system)
    root = np.empty((len(theta) if keep_root else 0, width * width))
    terms = np.empty((3, len(theta)))
    for first in range(0, len(theta), WIDTH):
        filtered = kalman_filter(system, lane_matrices(system, theta, first), values, variances, first, NOTHING)
        for i, term in enumerate((log_likelihood_of(filtered, count), filtered.log_determinant, filtered.squares)):
            scatter(as_matrix(terms[i], len(theta), 1), first, 0, term)
        for i in range(width * width if keep_root else 0):
            scatter(root, first, i, filtered.root[i // width, i % width])
    for i in range(len(theta)):
        if not math.isfinite(terms[0, i]):
            terms[0, i] = -math.inf
    return LeastSquares(terms[0], terms[1], terms[2], root.reshape(len(root), width, width))


@jitable(inline="always")
def log_likelihoods(system: System, theta: Array, values: Array, variances: Array) -> Array:
    """For each row of ``theta``. It is plain Python to a Python caller."""
    return generalised_least_squares(system, theta, values, variances, False).log_likelihood
