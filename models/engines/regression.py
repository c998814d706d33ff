"""Quick regressions with correlated errors, for checks and searches that try many designs."""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics.arrays import Array, vector_kernel

# Errors are an AR(1) plus white noise. A row is its coefficient, and the share of its shocks in the two variances.
WHITE = np.array([[0.0, 1.0]])
AUTOREGRESSIVE = np.array([[phi, 1.0] for phi in (-0.8, -0.5, -0.25, 0.0, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.96, 0.995)])
WANDERING = np.vstack(
    [AUTOREGRESSIVE, [[phi, share] for phi in (0.85, 0.995) for share in (0.002, 0.01, 0.04, 0.12, 0.3, 0.6)]]
)

# What turns a normal sample's median absolute deviation, or its mean one, into its sd.
_SD_PER_MEDIAN_DEVIATION = 1.4826
_SD_PER_MEAN_DEVIATION = 1.2533
# The filter is in its steady state once the innovations' variance changes by less than this share.
_STEADY = 1e-12
# A column is collinear with the earlier ones if they leave less than this share of its squares.
_COLLINEAR = 1e-9


class Profile(NamedTuple):
    """Entry ``j`` is for the regression on the first ``j + 1`` columns, under the errors that suit it best."""

    log_likelihood: Array
    errors: Array  # the row of the grid


def profile(y: Array, columns: Array, grid: Array = WHITE) -> Profile:
    """Maximum likelihood for nested designs. ``columns`` has a row for each, and the first must be the constant."""
    stacked = np.vstack([columns, y])
    stacked[1:] -= stacked[1:].mean(axis=1, keepdims=True)
    sizes = np.sqrt(np.mean(stacked**2, axis=1))
    # A column that is only rounding, as a sine sampled at its zeros is, must stay out.
    sizes[:-1] = np.where(sizes[:-1] > 1e-7, sizes[:-1], np.inf)
    sizes[-1] = max(sizes[-1], 1e-150)
    values = _nested_log_likelihoods(stacked / sizes[:, None], grid) - len(y) * np.log(sizes[-1])
    return Profile(values.max(axis=0), grid[values.argmax(axis=0)])


def powers(times: Array, degree: int) -> Array:
    """A row for each power of the standardised times, from zero."""
    scaled = (times - times.mean()) / (times.std() or 1.0)
    rows = np.ones((degree + 1, len(times)))
    for power in range(degree):
        rows[power + 1] = rows[power] * scaled
    return rows


def robust_sd(values: Array) -> float:
    """From the median absolute deviation, or from the mean one where most values are tied."""
    gaps = np.abs(values - np.median(values))
    return float(_SD_PER_MEDIAN_DEVIATION * np.median(gaps) or _SD_PER_MEAN_DEVIATION * gaps.mean())


@vector_kernel
def _nested_log_likelihoods(columns: Array, grid: Array) -> Array:
    """Generalised least squares for each row of ``grid``. The last of ``columns`` is the series.

    A Kalman filter whitens the columns, and the Cholesky factor of their products gives every nested fit at once.
    """
    size, count = columns.shape
    out = np.empty((len(grid), size - 1))
    whitened = np.empty((size, count))
    root = np.zeros((size, size))
    gain = np.empty(count)
    weight = np.empty(count)
    for row in range(len(grid)):
        phi = grid[row, 0]
        shock_variance = grid[row, 1]
        variance = shock_variance / (1 - phi * phi)
        log_determinant = 0.0
        for t in range(count):
            innovation_variance = variance + 1 - shock_variance
            if t and abs(innovation_variance * weight[t - 1] ** 2 - 1) < _STEADY:
                gain[t:] = gain[t - 1]
                weight[t:] = weight[t - 1]
                log_determinant += (count - t) * math.log(innovation_variance)
                break
            gain[t] = phi * variance / innovation_variance
            weight[t] = 1 / math.sqrt(innovation_variance)
            variance = phi * phi * variance * (1 - shock_variance) / innovation_variance + shock_variance
            log_determinant += math.log(innovation_variance)
        for i in range(size):
            state = 0.0
            for t in range(count):
                innovation = columns[i, t] - state
                whitened[i, t] = innovation * weight[t]
                state = phi * state + gain[t] * innovation
            for j in range(i + 1):
                total = 0.0
                for t in range(count):
                    total += whitened[i, t] * whitened[j, t]
                product = total
                for k in range(j):
                    total -= root[i, k] * root[j, k]
                if i > j:
                    root[i, j] = total / root[j, j]
                else:
                    root[i, i] = math.sqrt(total) if total > _COLLINEAR * product else math.inf
        # The last product was the series' with itself.
        residual_squares = product
        for j in range(size - 1):
            residual_squares -= root[-1, j] ** 2
            variance = max(residual_squares, 1e-14 * product, 1e-300) / count
            out[row, j] = -0.5 * (count * (math.log(2 * math.pi * variance) + 1) + log_determinant)
    return out
