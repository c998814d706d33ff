"""The Kalman core: a level and a slope, seen through noise, with regressors.

The gains do not depend on the data, so one recursion whitens the series and every regressor alike. Least squares
on the whitened columns then integrates the coefficients out. Time and memory are linear in the length.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.numerics import vector_math
from shiftzoo.models.core.numerics.arrays import Array, Generator, inlined, kernel, vector_kernel


class System(NamedTuple):
    """All that is fixed, scaled so that the coefficients are standard normal and the first state has mean zero."""

    columns: Array  # a row per regressor
    baseline: Array  # subtracted from the series
    coefficient_mean: Array  # is not zero, as the baseline holds a rough fit to keep the sums of squares small
    level_variance: float
    slope_variance: float
    smooth: bool  # whether the state's noise goes to the slope, and not the level
    scale: float


class Gains(NamedTuple):
    """For each time: the innovation's precision, zero if the point is missing, and the Kalman gain of each state."""

    precision: Array
    level: Array
    slope: Array


@inlined
def _same(new: float, old: float) -> bool:
    return abs(new - old) <= 1e-15 * abs(old)


@kernel
def gains(y: Array, sigma_obs: float, sigma_state: float, system: System) -> Gains:
    out = Gains(np.zeros(len(y)), np.zeros(len(y)), np.zeros(len(y)))
    noise, drive = max(sigma_obs * sigma_obs, 1e-200), sigma_state * sigma_state
    level, cross, slope = system.level_variance, 0.0, system.slope_variance
    # Carrying the determinant leaves no subtraction, so a tiny variance keeps its digits beside a wide start.
    determinant = level * slope
    settled = False
    for t in range(len(y)):
        # Once the variances have stopped moving they stay put until a gap, and the slow division can be skipped.
        if settled and y[t] == y[t]:
            out.precision[t], out.level[t], out.slope[t] = out.precision[t - 1], out.level[t - 1], out.slope[t - 1]
            continue
        last_level, last_cross, last_slope = level, cross, slope
        if y[t] == y[t]:
            out.precision[t] = precision = 1 / (level + noise)
            out.level[t], out.slope[t] = level * precision, cross * precision
            slope = (determinant + slope * noise) * precision
            level, cross, determinant = noise * out.level[t], noise * out.slope[t], determinant * precision * noise
        if system.smooth:
            level, cross = level + 2 * cross + slope, cross + slope
            slope, determinant = slope + drive, determinant + drive * level
        else:
            level += drive
        settled = y[t] == y[t] and _same(level, last_level) and _same(cross, last_cross) and _same(slope, last_slope)
    return out


@vector_kernel
def innovations(values: Array, gain: Gains, out: Array) -> tuple[float, float]:
    """Fills ``out`` with the innovations. Returns the level and the slope predicted for the step after the last."""
    level = slope = 0.0
    for t in range(len(values)):
        out[t] = error = values[t] - level
        level += slope + (gain.level[t] + gain.slope[t]) * error
        slope += gain.slope[t] * error
    return level, slope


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
        innovations(system.columns[i] if i < size - 1 else values, gain, whitened[i])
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
def recursive_residuals(columns: Array, gain: Gains) -> Array:
    """The last row's standardised one-step errors, with the other rows' coefficients learnt on the way.

    By Givens rotations. A point that first shows a new regressor is spent on its coefficient, and gives NaN.
    """
    size, length = columns.shape
    whitened, root, out = np.empty((size, length)), np.zeros((size, size)), np.full(length, np.nan)
    for j in range(size):
        innovations(columns[j], gain, whitened[j])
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


@kernel
def log_marginal(sigma_obs: float, sigma_state: float, y: Array, system: System) -> float:
    gain = gains(y, sigma_obs / system.scale, sigma_state / system.scale, system)
    count, log_determinant, squares = log_terms(gain, factorise(standardised(y, system), gain, system, 1.0))
    value = -0.5 * (count * math.log(2 * math.pi * system.scale**2) + log_determinant + squares)
    return value if math.isfinite(value) else -math.inf


@kernel
def log_likelihood(theta: Array, y: Array, gradient: Array, system: System) -> float:
    """With two parameters, central differences cost no more than a backward pass would."""
    for j in range(len(gradient)):
        first, second = 1e-4 * (j == 0), 1e-4 * (j == 1)
        up = log_marginal(theta[0] * (1 + first), theta[1] * (1 + second), y, system)
        down = log_marginal(theta[0] * (1 - first), theta[1] * (1 - second), y, system)
        gradient[j] = (up - down) / (2e-4 * theta[j])
    return log_marginal(theta[0], theta[1], y, system)


@kernel
def draw_states(
    sigma_obs: float, sigma_state: float, y: Array, system: System, rng: Generator, coefficients: Array, level: Array
) -> Array:
    """Draws the coefficients, then the level by Durbin and Koopman's simulation smoother. Returns the residuals.

    All three are standardised.
    """
    sigma_obs, sigma_state = sigma_obs / system.scale, sigma_state / system.scale
    gain, residuals = gains(y, sigma_obs, sigma_state, system), standardised(y, system)
    root = factorise(residuals, gain, system, 1.0)
    for i in range(len(coefficients) - 1, -1, -1):
        total = root[-1, i] + rng.standard_normal()
        for k in range(i + 1, len(coefficients)):
            total -= root[k, i] * coefficients[k]
        coefficients[i] = total / root[i, i]
        for t in range(len(y)):
            residuals[t] -= coefficients[i] * system.columns[i, t]

    gap = np.empty(len(y))
    height = math.sqrt(system.level_variance) * rng.standard_normal()
    slope = math.sqrt(system.slope_variance) * rng.standard_normal()
    to_level, to_slope = (0.0, sigma_state) if system.smooth else (sigma_state, 0.0)
    for t in range(len(y)):
        level[t], gap[t] = height, residuals[t] - height - sigma_obs * rng.standard_normal()
        shock = rng.standard_normal()
        height, slope = height + slope + to_level * shock, slope + to_slope * shock

    innovations(gap, gain, gap)
    on_level = on_slope = 0.0
    for t in range(len(y) - 1, -1, -1):
        pull = gain.precision[t] * gap[t] - (gain.level[t] + gain.slope[t]) * on_level - gain.slope[t] * on_slope
        gap[t] = on_slope if system.smooth else on_level
        on_level, on_slope = on_level + pull, on_slope + on_level
    height, slope = system.level_variance * on_level, system.slope_variance * on_slope
    for t in range(len(y)):
        level[t] += height
        residuals[t] -= level[t]
        height, slope = height + slope + to_level**2 * gap[t], slope + to_slope**2 * gap[t]
    return residuals


@kernel
def draw_many(theta: Array, y: Array, system: System, rng: Generator) -> tuple[Array, Array]:
    coefficients, levels = np.empty((len(theta), len(system.columns))), np.empty((len(theta), len(y)))
    for i in range(len(theta)):
        draw_states(theta[i, 0], theta[i, 1], y, system, rng, coefficients[i], levels[i])
    return coefficients, levels
