"""The linear Gaussian engine: a level, a slope, fixed coefficients and wandering ones, seen through noise.

A block of the model is a set of columns. Those in ``loadings`` have coefficients that are random walks from zero, as
a drifting season's are. The gains do not depend on the data, so one recursion whitens the series and every fixed
column alike, and least squares then integrates their coefficients out. Time and memory are linear in the length.

``sigmas`` are the noise's, the trend's, and then one for each group of loadings.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import vector_math
from shiftzoo.models.engines.numerics.arrays import Array, inlined, kernel, spliced, vector_kernel


class System(NamedTuple):
    """All that is fixed, scaled so that the coefficients are standard normal and the first state has mean zero."""

    columns: Array  # a row per regressor
    baseline: Array  # subtracted from the series
    coefficient_mean: Array  # is not zero, as the baseline holds a rough fit to keep the sums of squares small
    level_variance: float
    slope_variance: float
    smooth: bool  # whether the trend's noise goes to the slope, and not the level
    scale: float
    steps: Array  # the time from each point to the next
    loadings: Array  # a row per time
    groups: Array  # for each column of loadings, its place among the sigmas


class Gains(NamedTuple):
    """For each time: the innovation's precision, zero if the point is missing, and what it adds to the next states."""

    precision: Array
    level: Array
    slope: Array
    drift: Array


@inlined
def _same(new: float, old: float) -> bool:
    return abs(new - old) <= 1e-15 * abs(old)


@inlined
def trend_noise(step: float, smooth: bool) -> tuple[float, float, float]:
    """Over ``step`` units of time, at unit sigma: the slope's variance, the level's share of it, and the level's own.

    A step of several units is as many steps of one, with the points between them missing.
    """
    more = max(step - 1, 0.0)
    return (step, more / 2, step * more * (step + 1) / 12) if smooth else (0.0, 0.0, step)


@kernel
def gains(y: Array, sigmas: Array, system: System) -> Gains:
    """``sigmas`` are standardised."""
    out = Gains(np.zeros(len(y)), np.zeros(len(y)), np.zeros(len(y)), np.zeros((len(y), len(system.groups))))
    if len(system.groups):
        _fill_general_gains(out, y, sigmas, system)
        return out
    noise, drive, steps = max(sigmas[0] * sigmas[0], 1e-200), sigmas[1] * sigmas[1], system.steps
    level, cross, slope = system.level_variance, 0.0, system.slope_variance
    # Carrying the determinant leaves no subtraction, so a tiny variance keeps its digits beside a wide start.
    determinant = level * slope
    settled = False
    for t in range(len(y)):
        # Once the variances have stopped moving they stay put until a gap, and the slow division can be skipped.
        if settled and y[t] == y[t] and steps[t] == steps[t - 1]:
            out.precision[t], out.level[t], out.slope[t] = out.precision[t - 1], out.level[t - 1], out.slope[t - 1]
            continue
        last_level, last_cross, last_slope, step = level, cross, slope, steps[t]
        if y[t] == y[t]:
            out.precision[t] = precision = 1 / (level + noise)
            out.level[t], out.slope[t] = (level + step * cross) * precision, cross * precision
            slope = (determinant + slope * noise) * precision
            level, cross, determinant = noise * level * precision, noise * out.slope[t], determinant * precision * noise
        if system.smooth:
            to_slope, lean, to_level = trend_noise(step, True)
            reach = step - lean
            determinant += drive * to_slope * (level + reach * (2 * cross + reach * slope))
            level, cross = level + step * (2 * cross + step * slope), cross + step * slope + drive * to_slope * lean
            level, slope = level + drive * (to_slope * lean * lean + to_level), slope + drive * to_slope
            determinant += drive * to_level * slope
        else:
            level += drive * step
        settled = y[t] == y[t] and _same(level, last_level) and _same(cross, last_cross) and _same(slope, last_slope)
    return out


@vector_kernel
def _fill_general_gains(out: Gains, y: Array, sigmas: Array, system: System) -> None:
    """The covariance form, with the states in the order level, slope, wandering coefficients."""
    size = 2 + len(system.groups)
    covariance, loading, product = np.zeros((size, size)), np.zeros(size), np.empty(size)
    covariance[0, 0], covariance[1, 1], loading[0] = system.level_variance, system.slope_variance, 1.0
    for t in range(len(y)):
        step = system.steps[t]
        if y[t] == y[t]:
            variance = 0.0
            for i in range(2, size):
                loading[i] = system.loadings[t, i - 2]
            for i in range(size):
                total = 0.0
                for j in range(size):
                    total += covariance[i, j] * loading[j]
                product[i] = total
                variance += loading[i] * total
            out.precision[t] = precision = 1 / max(max(variance, 0.0) + sigmas[0] ** 2, 1e-200)
            out.level[t], out.slope[t] = (product[0] + step * product[1]) * precision, product[1] * precision
            for i in range(size):
                gain = product[i] * precision
                for j in range(size):
                    covariance[i, j] -= gain * product[j]
                if i > 1:
                    out.drift[t, i - 2] = gain
        predict(covariance, step, sigmas[1] ** 2, system.smooth)
        for i in range(2, size):
            covariance[i, i] += step * sigmas[system.groups[i - 2]] ** 2


@kernel
def predict(covariance: Array, step: float, drive: float, smooth: bool) -> None:
    """Carries a covariance whose first two states are the level and the slope over one step of the trend."""
    to_slope, lean, to_level = trend_noise(step, smooth)
    for j in range(len(covariance)):
        covariance[0, j] += step * covariance[1, j]
    for i in range(len(covariance)):
        covariance[i, 0] += step * covariance[i, 1]
    covariance[0, 0] += drive * (to_slope * lean * lean + to_level)
    covariance[0, 1] += drive * to_slope * lean
    covariance[1, 0] += drive * to_slope * lean
    covariance[1, 1] += drive * to_slope


@vector_kernel
def innovations(values: Array, gain: Gains, system: System, out: Array) -> Array:
    """Fills ``out`` with the innovations. Returns the states predicted for one step after the last."""
    level = slope = 0.0
    states, steps, loadings = np.zeros(2 + len(system.groups)), system.steps, system.loadings
    if not len(system.groups):
        for t in range(len(values)):
            out[t] = error = values[t] - level
            level += steps[t] * slope + gain.level[t] * error
            slope += gain.slope[t] * error
    else:
        drift = states[2:]
        for t in range(len(values)):
            error = values[t] - level
            for j in range(len(drift)):
                error -= loadings[t, j] * drift[j]
            for j in range(len(drift)):
                drift[j] += gain.drift[t, j] * error
            out[t], level, slope = (
                error,
                level + steps[t] * slope + gain.level[t] * error,
                slope + gain.slope[t] * error,
            )
    states[0], states[1] = level, slope
    return states


@kernel
def standardised(y: Array, system: System) -> Array:
    out = np.empty(len(y))
    for t in range(len(y)):
        out[t] = (y[t] - system.baseline[t]) / system.scale if y[t] == y[t] else 0.0
    return out


@vector_kernel
def factorise(values: Array, gain: Gains, system: System, prior_precision: float) -> Array:
    """The lower Cholesky factor of the whitened columns' products plus the prior's, with the series last."""
    size = len(system.columns) + 1
    whitened, root = np.empty((size, len(values))), np.zeros((size, size))
    for i in range(size):
        innovations(system.columns[i] if i < size - 1 else values, gain, system, whitened[i])
        for j in range(i + 1):
            total = 0.0
            for t in range(len(values)):
                total += whitened[i, t] * whitened[j, t] * gain.precision[t]
            if i < size - 1:
                total += prior_precision * (i == j)
            else:
                total += prior_precision * (system.coefficient_mean[j] if j < i else np.sum(system.coefficient_mean**2))
            for k in range(j):
                total -= root[i, k] * root[j, k]
            root[i, j] = math.sqrt(total) if i == j else total / root[j, j]
    return root


@kernel
def rotate(root: Array, row: Array, j: int) -> float:
    """Folds entry ``j`` of a new row into an upper triangular factor. Returns the rotation's cosine."""
    radius = math.sqrt(root[j, j] ** 2 + row[j] ** 2)
    cosine, sine = root[j, j] / radius, row[j] / radius
    for k in range(j, len(row)):
        root[j, k], row[k] = cosine * root[j, k] + sine * row[k], cosine * row[k] - sine * root[j, k]
    return cosine


@kernel
def recursive_residuals(columns: Array, gain: Gains, system: System) -> Array:
    """The last row's standardised one-step errors, with the other rows' coefficients learnt on the way.

    By Givens rotations. A point that first shows a new regressor is spent on its coefficient, and gives NaN.
    """
    size, length = columns.shape
    whitened, root, out = np.empty((size, length)), np.zeros((size, size)), np.full(length, np.nan)
    for j in range(size):
        innovations(columns[j], gain, system, whitened[j])
    for t in np.flatnonzero(gain.precision):
        row, spent = whitened[:, t] * math.sqrt(gain.precision[t]), False
        rounding = 1e-9 * np.abs(row).max()
        for j in range(size - 1):
            if root[j, j] or abs(row[j]) > rounding:
                spent |= root[j, j] == 0
                rotate(root, row, j)
        out[t] = np.nan if spent else row[-1]
    return out


@vector_kernel
def log_terms(gain: Gains, root: Array) -> tuple[float, float, float]:
    """The number of observations, the log determinant of their covariance, and their Mahalanobis term."""
    count = log_determinant = 0.0
    for t in range(len(gain.precision)):
        seen = 1.0 if gain.precision[t] > 0 else 0.0
        count += seen
        log_determinant -= seen * vector_math.log(gain.precision[t] + (1 - seen))
    for i in range(len(root) - 1):
        log_determinant += 2 * math.log(root[i, i])
    return count, log_determinant, root[-1, -1] ** 2


@spliced
def log_marginal(sigmas: Array, y: Array, system: System) -> float:
    gain = gains(y, sigmas / system.scale, system)
    count, log_determinant, squares = log_terms(gain, factorise(standardised(y, system), gain, system, 1.0))
    value = -0.5 * (count * math.log(2 * math.pi * system.scale**2) + log_determinant + squares)
    return value if math.isfinite(value) else -math.inf


@kernel
def log_likelihoods(theta: Array, y: Array, system: System) -> Array:
    """Of each row. A call from Python costs as much as a short series does."""
    out = np.empty(len(theta))
    for i in range(len(theta)):
        out[i] = log_marginal(theta[i], y, system)
    return out


@kernel
def log_likelihood(theta: Array, y: Array, gradient: Array, system: System) -> float:
    """With so few parameters, central differences cost no more than a backward pass would."""
    points = np.empty((2 * len(gradient) + 1, len(theta)))
    for i in range(len(points)):
        for j in range(len(theta)):
            points[i, j] = theta[j] * (1 + 1e-4 * ((i == 2 * j + 1) - (i == 2 * j + 2)))
    values = log_likelihoods(points, y, system)
    for j in range(len(gradient)):
        gradient[j] = (values[2 * j + 1] - values[2 * j + 2]) / (2e-4 * theta[j])
    return values[0]
