"""The state-space form for the particle backends. Each particle carries a whole Kalman filter.

A state is a draw of the level, then the mean and the covariance of (level, slope, coefficients), standardised. A row
is the standardised observation, the regressors, the level's baseline and the step to the next point. ``constants`` is
smooth and scale, and then for each coefficient its place among the sigmas, zero if it is fixed, and its prior's sd.
"""

import math

import numpy as np

from shiftzoo.models.engines.numerics import Array, Generator, vector_kernel, vector_math
from shiftzoo.models.engines.numerics.kalman import System, predict


def start(system: System, theta: Array, rng: Generator) -> Array:
    variances = np.r_[system.level_variance, system.slope_variance, np.ones(len(system.columns))]
    state = np.r_[0.0, 0.0, 0.0, system.coefficient_mean, np.diag(variances).ravel()]
    return np.repeat(state[:, None], theta.shape[1], axis=1)


@vector_kernel
def step(states: Array, theta: Array, constants: Array, row: Array, noise: Array, log_density: Array) -> None:
    """Updates on the observation and then predicts, since `start` is already the prior of the first point."""
    size, smooth, scale, elapsed = len(row) - 1, constants[0] > 0, constants[1], row[-1]
    loading, gain, covariance = np.zeros(size), np.empty(size), np.empty((size, size))
    loading[0], flat = 1.0, covariance.reshape(-1)
    for j in range(2, size):
        loading[j] = row[j - 1]
    for i in range(len(log_density)):
        own = min(i, theta.shape[1] - 1)
        for k in range(len(flat)):
            flat[k] = states[1 + size + k, i]
        if row[0] == row[0]:
            error, variance = row[0], (theta[0, own] / scale) ** 2
            for j in range(size):
                gain[j] = 0.0
                for k in range(size):
                    gain[j] += covariance[j, k] * loading[k]
                error -= loading[j] * states[1 + j, i]
                variance += loading[j] * gain[j]
            variance = max(variance, 1e-200)
            log_density[i] = -0.5 * (vector_math.log(2 * math.pi * variance * scale**2) + error * error / variance)
            for j in range(size):
                states[1 + j, i] += gain[j] * error / variance
                for k in range(size):
                    covariance[j, k] -= gain[j] * gain[k] / variance
        states[0, i] = row[-2] + scale * (states[1, i] + math.sqrt(max(covariance[0, 0], 0.0)) * noise[0, i])
        states[1, i] += elapsed * states[2, i]
        predict(covariance, elapsed, (theta[1, own] / scale) ** 2, smooth)
        for j in range(2, size):
            if constants[j]:
                covariance[j, j] += elapsed * (theta[int(constants[j]), own] / constants[size - 2 + j]) ** 2
        for k in range(len(flat)):
            states[1 + size + k, i] = flat[k]
