"""Each observation predicted: from those before it, and from all the others."""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import Array, inner_kernel, inner_loop, lane_kernel, lanes
from shiftzoo.models.engines.numerics.callbacks import NUMBER, VECTOR, call
from shiftzoo.models.engines.numerics.lanes import WIDTH, Lanes, gather, scatter, spread, sqrt
from shiftzoo.models.engines.state_space.blocks import lane_matrices
from shiftzoo.models.engines.state_space.filtering import (
    INNOVATIONS,
    Filtered,
    Moments,
    fill_innovations,
    kalman_filter,
    start_moments,
    zero_moments,
)
from shiftzoo.models.engines.state_space.steps import (
    condition_on,
    dot,
    predict,
    rotate_in,
    signal_variance,
    times_transposed,
)
from shiftzoo.models.engines.state_space.system import Matrices, System

# The types of ``match(constants, point, mean, variance, out)``, which does the moment matching for noise that is not
# Gaussian. Given the signal's prediction, it fills ``out`` with the value and the variance of the Gaussian observation
# that would give the same posterior moments, and with the point's own log density.
MATCH_ARGUMENTS = (VECTOR, VECTOR, NUMBER, NUMBER, VECTOR)
_VALUE, _VARIANCE, _LOG_DENSITY = range(3)


class Predicted(NamedTuple):
    """The moments of the signal, the observation without its noise. Each is (b, n), and zero at a missing point."""

    mean: Array
    variance: Array


class Matching(NamedTuple):
    """What makes the filter an assumed-density filter. With an ``address`` of zero it is the Kalman filter."""

    address: int
    constants: Array  # a row for each parameter vector
    points: Array  # a row for each time
    log_density: Array  # (b, n): filled in


NO_MATCHING = Matching(0, np.empty((0, 0)), np.empty((0, 0)), np.empty((0, 0)))


@lane_kernel
def one_step(system: System, theta: Array, values: Array, variances: Array, stop: int, matching: Matching) -> Predicted:
    """One-step predictions for each time before ``stop``. Recursive least squares learns the coefficients."""
    out = Predicted(np.zeros((len(theta), stop)), np.zeros((len(theta), stop)))
    whitened = lanes.zeros((len(system.prior_mean),))
    matched = np.ones((WIDTH, 3))
    for first in range(0, len(theta), WIDTH):
        matrices = lane_matrices(system, theta, first)
        learning = _Learning(start_moments(system, matrices), _prior_root(system), whitened, matched)
        _predict_each(system, matrices, values, variances, matching, first, learning, out)
    return out


class _Learning(NamedTuple):
    moments: Moments
    root: Array  # (k, k + 1): the coefficients' least-squares problem so far, with the series in the last column
    whitened: Array  # (k,): scratch
    matched: Array  # (8, 3): what ``match`` said of each lane


@inner_loop
def _predict_each(
    system: System,
    matrices: Matrices,
    values: Array,
    variances: Array,
    matching: Matching,
    first: int,
    learning: _Learning,
    out: Predicted,
) -> None:
    means, covariance, cross, innovations, scratch = learning.moments
    columns = len(learning.root)
    for t in range(out.mean.shape[1]):
        if t:
            predict(means, covariance, system.structure, matrices.entries[system.step_kinds[t]], scratch)
        if not system.observed[t]:
            continue
        from_states = signal_variance(covariance, system.loadings[t], cross)
        fill_innovations(innovations, means, system.loadings[t], system.regressors[t], spread(0.0))
        shift, from_coefficients = _coefficients_share(learning.root, innovations, learning.whitened)
        scatter(out.mean, first, t, system.baseline[t] - innovations[columns] + shift)
        scatter(out.variance, first, t, from_states + from_coefficients)
        if matching.address:
            value, noise = _match(matching, out, first, t, learning.matched)
        else:
            value = gather(values, first, t)
            noise = gather(variances, first, t)
        innovations[columns] += value - system.baseline[t]
        precision = 1.0 / (from_states + noise)
        condition_on(means, covariance, cross, innovations, precision)
        if columns:
            weight = sqrt(precision)
            for j in range(columns + 1):
                innovations[j] *= weight
            rotate_in(learning.root, innovations)


@inner_loop
def _match(matching: Matching, predicted: Predicted, first: int, t: int, matched: Array) -> tuple[Lanes, Lanes]:
    for row in range(first, min(first + WIDTH, len(predicted.mean))):
        mean = predicted.mean[row, t]
        variance = predicted.variance[row, t]
        own = matched[row - first]
        call(matching.address, (matching.constants[row], matching.points[t], mean, variance, own))
        matching.log_density[row, t] = own[_LOG_DENSITY]
    return gather(matched, 0, _VALUE), gather(matched, 0, _VARIANCE)


@inner_kernel
def _prior_root(system: System) -> Array:
    """The coefficients' prior as rows of a least-squares problem, with the series in the last column."""
    columns = len(system.prior_mean)
    root = lanes.zeros((columns, columns + 1))
    for j in range(columns):
        root[j, j] = spread(math.sqrt(system.prior_precision[j]))
        root[j, columns] = root[j, j] * system.prior_mean[j]
    return root


@inner_loop
def _coefficients_share(root: Array, innovations: Array, whitened: Array) -> tuple[Lanes, Lanes]:
    """The mean and the variance that the coefficients, as learnt so far, add to a prediction."""
    mean = variance = spread(0.0)
    for j in range(len(root)):
        total = innovations[j]
        for i in range(j):
            total -= root[i, j] * whitened[i]
        whitened[j] = total / root[j, j]
        mean += whitened[j] * root[j, len(root)]
        variance += whitened[j] * whitened[j]
    return mean, variance


class Deleted(NamedTuple):
    """Each observation less its prediction from all the others, and that error's variance. Each is (b, n)."""

    error: Array
    variance: Array


@lane_kernel
def disturbance_smoother(system: System, theta: Array, values: Array, variances: Array) -> Deleted:
    """De Jong's deletion residuals, from r[t], the weighted sum of the later innovations, and its variance N[t]."""
    length = len(system.observed)
    out = Deleted(np.zeros((len(theta), length)), np.ones((len(theta), length)))
    for first in range(0, len(theta), WIDTH):
        matrices = lane_matrices(system, theta, first)
        filtered = kalman_filter(system, matrices, values, variances, first, INNOVATIONS)
        _smooth_backward(system, matrices, filtered, first, zero_moments(system), out)
    return out


@inner_loop
def _smooth_backward(
    system: System, matrices: Matrices, filtered: Filtered, first: int, work: Moments, out: Deleted
) -> None:
    later, information, product, errors, scratch = work
    structure = system.structure
    record = filtered.record
    size, width = later.shape
    for t in range(len(system.observed) - 1, -1, -1):
        if system.observed[t]:
            gain = record.gains[t]
            loading = system.loadings[t]
            for j in range(width):
                errors[j] = record.precisions[t] * record.innovations[t, j] - dot(gain, later[:, j])
            for i in range(size):
                product[i] = dot(information[i], gain)
            precision = record.precisions[t] + dot(gain, product)
            for i in range(size):
                for j in range(width):
                    later[i, j] += loading[i] * errors[j]
                for j in range(size):
                    information[i, j] += loading[i] * (precision * loading[j] - product[j]) - product[i] * loading[j]
            precision -= _without_coefficients(filtered.root, errors)
            scatter(out.error, first, t, errors[width - 1] / precision)
            scatter(out.variance, first, t, 1.0 / precision)
        if t:
            entries = matrices.entries[system.step_kinds[t]]
            times_transposed(later, structure, entries, scratch)
            times_transposed(information, structure, entries, scratch)
            times_transposed(information.T, structure, entries, scratch)


@inner_loop
def _without_coefficients(root: Array, errors: Array) -> Lanes:
    """Takes the regressors' part out of the last smoothing error. Returns the precision that it loses to them."""
    columns = len(errors) - 1
    lost = spread(0.0)
    for j in range(columns + 1):
        for k in range(j):
            errors[j] -= root[j, k] * errors[k]
        if j < columns:
            errors[j] /= root[j, j]
            lost += errors[j] * errors[j]
    return lost
