"""Each point predicted by the Kalman core: from those before it, and from all the others. All is standardised."""

import math

import numpy as np

from shiftzoo.models.core.numerics import Array, kernel
from shiftzoo.models.core.numerics.kalman import Gains, System, factorise, gains, innovations, rotate, standardised


@kernel
def _whitened(theta: Array, y: Array, system: System) -> tuple[Gains, Array]:
    gain, size = gains(y, theta[0] / system.scale, theta[1] / system.scale, system), len(system.columns)
    out = np.empty((size + 1, len(y)))
    for j in range(size):
        innovations(system.columns[j], gain, out[j])
    innovations(standardised(y, system), gain, out[size])
    return gain, out


@kernel
def one_step(theta: Array, y: Array, system: System) -> Array:
    """Each one-step error and its sd, with the coefficients learnt on the way by Givens rotations."""
    gain, whitened = _whitened(theta, y, system)
    size, out = len(system.columns), np.ones((2, len(y)))
    root = np.eye(size + 1)
    for j in range(size):
        root[j, size] = system.coefficient_mean[j]
    for t in np.flatnonzero(gain.precision):
        precision = math.sqrt(gain.precision[t])
        row = whitened[:, t] * precision
        for j in range(size):
            precision *= rotate(root, row, j)
        out[0, t], out[1, t] = row[size] / precision, 1 / precision
    return out


@kernel
def leave_one_out(theta: Array, y: Array, system: System) -> Array:
    """De Jong's deletion residuals, less what the regressors' uncertainty takes from their precision."""
    gain, smoothed = _whitened(theta, y, system)
    size, out = len(system.columns), np.zeros(len(y))
    root = factorise(standardised(y, system), gain, system, 1.0)
    on_level, on_slope = np.zeros(size + 1), np.zeros(size + 1)
    n11 = n12 = n22 = 0.0
    for t in range(len(y) - 1, -1, -1):
        first, second = gain.level[t] + gain.slope[t], gain.slope[t]
        pull = gain.precision[t] * smoothed[:, t] - first * on_level - second * on_slope
        on_level, on_slope = on_level + pull, on_slope + on_level
        a, b = first * n11 + second * n12, first * n12 + second * n22
        precision = gain.precision[t] + first * a + second * b
        n11, n12, n22 = precision + n11 - 2 * a, n11 + n12 - a - b, n11 + 2 * n12 + n22
        for j in range(size + 1):
            for k in range(j):
                pull[j] -= root[j, k] * pull[k]
            if j < size:
                pull[j] /= root[j, j]
                precision -= pull[j] ** 2
        if gain.precision[t]:
            out[t] = 0.5 * (math.log(precision / (2 * math.pi * system.scale**2)) - pull[size] ** 2 / precision)
    return out
