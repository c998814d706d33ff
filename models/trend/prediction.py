"""Each point predicted by the Kalman core: from those before it, and from all the others. All is standardised."""

import math

import numpy as np

from shiftzoo.models.engines.numerics import Array, kernel
from shiftzoo.models.engines.numerics.kalman import Gains, System, factorise, gains, innovations, rotate, standardised


@kernel
def _whitened(theta: Array, y: Array, system: System) -> tuple[Gains, Array]:
    gain, size = gains(y, theta / system.scale, system), len(system.columns)
    out = np.empty((size + 1, len(y)))
    for j in range(size):
        innovations(system.columns[j], gain, system, out[j])
    innovations(standardised(y, system), gain, system, out[size])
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
    states = 2 + len(system.groups)
    later, information = np.zeros((size + 1, states)), np.zeros((states, states))
    kalman_gain, loading, product, pull = np.empty(states), np.zeros(states), np.empty(states), np.empty(size + 1)
    for t in range(len(y) - 1, -1, -1):
        kalman_gain[0], kalman_gain[1], loading[0], step = gain.level[t], gain.slope[t], 1.0, system.steps[t]
        for i in range(2, states):
            kalman_gain[i], loading[i] = gain.drift[t, i - 2], system.loadings[t, i - 2]
        for j in range(size + 1):
            pull[j] = gain.precision[t] * smoothed[j, t] - _dot(kalman_gain, later[j])
            later[j, 1] += step * later[j, 0]
            for i in range(states):
                later[j, i] += loading[i] * pull[j]
        for i in range(states):
            product[i] = _dot(information[i], kalman_gain)
        precision = gain.precision[t] + _dot(kalman_gain, product)
        product[1] += step * product[0]
        for i in range(states):
            information[1, i] += step * information[0, i]
        for i in range(states):
            information[i, 1] += step * information[i, 0]
            for j in range(states):
                information[i, j] += loading[i] * (precision * loading[j] - product[j]) - product[i] * loading[j]
        for j in range(size + 1):
            for k in range(j):
                pull[j] -= root[j, k] * pull[k]
            if j < size:
                pull[j] /= root[j, j]
                precision -= pull[j] ** 2
        if gain.precision[t]:
            out[t] = 0.5 * (math.log(precision / (2 * math.pi * system.scale**2)) - pull[size] ** 2 / precision)
    return out


@kernel
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total
