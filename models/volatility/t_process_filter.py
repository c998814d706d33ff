"""The t-process as a state-space model. Each particle carries the exact posterior of the weights given its path.

A state is the log variance, the process's inverse-gamma scale, the standardised weights' mean, and the lower
triangle of their covariance. ``constants`` is the fixed nu and the log of the returns' mean square.
"""

import math

import numpy as np

from shiftzoo.models.engines.numerics import Array, Draws, Generator, vector_kernel
from shiftzoo.models.volatility import noise
from shiftzoo.models.volatility.basis import PAIRS, SIZE, hermite_table

_MEAN = 2
_COVARIANCE = 2 + SIZE
_TRIANGLE = np.tril_indices(SIZE)
STATE_SIZE = _COVARIANCE + len(_TRIANGLE[0])


def draw_scale(nu: Array, rng: Generator) -> Array:
    nu = np.minimum(nu, noise.NORMAL_BEYOND**2)
    return (nu - 2) / rng.chisquare(nu)


def start(constants: Array, theta: Array, rng: Generator) -> Array:
    fixed_nu, level = constants
    count = theta.shape[1]
    states = np.zeros((STATE_SIZE, count))
    states[0] = level + rng.standard_normal(count)
    states[1] = draw_scale(theta[-1] if fixed_nu == noise.ESTIMATED else np.full(count, fixed_nu), rng)
    states[_COVARIANCE:] = np.eye(SIZE)[_TRIANGLE][:, None]
    return states


def complete(theta: Array, paths: Array, states: Array, rng: Generator) -> Draws:
    covariance = np.zeros((len(states), SIZE, SIZE))
    covariance[:, *_TRIANGLE] = states[:, _COVARIANCE:]
    variances, axes = np.linalg.eigh(np.nan_to_num(covariance))
    shocks = np.sqrt(np.maximum(variances, 0)) * rng.standard_normal(variances.shape)
    weights = states[:, _MEAN:_COVARIANCE] + np.einsum("nij,nj->ni", axes, shocks)
    return {"log_variance": paths, "basis_weights": np.sqrt(theta[:, 2] * states[:, 1])[:, None] * weights}


@vector_kernel
def step(states: Array, theta: Array, constants: Array, row: Array, shocks: Array, log_density: Array) -> None:
    """A Rao-Blackwellised step: draws each particle's log variance, and updates its weights by the Kalman filter."""
    count = len(log_density)
    fixed_nu = constants[0]
    level = constants[1]
    parameters = theta + np.zeros(count)
    v = states[0] - level
    x = np.full(count, row[1] * math.exp(-level / 2))
    of_v = hermite_table(v, parameters[3])
    of_x = hermite_table(x, parameters[3])
    amplitude = np.sqrt(parameters[2] * states[1])
    features = np.empty((SIZE, count))
    gain = np.zeros((SIZE, count))
    mean = parameters[0] * v + parameters[1] * x
    variance = parameters[4] * parameters[4]
    at = _COVARIANCE
    for j in range(SIZE):
        feature = features[j]
        gain_row = gain[j]
        first = of_v[PAIRS[j, 0] + 1]
        second = of_x[PAIRS[j, 1] + 1]
        weight = states[_MEAN + j]
        for i in range(count):
            feature[i] = amplitude[i] * first[i] * second[i]
            mean[i] += feature[i] * weight[i]
        for k in range(j + 1):
            _add_product(gain_row, states[at], features[k], 1.0)
            if k < j:
                _add_product(gain[k], states[at], feature, 1.0)
            at += 1
    for j in range(SIZE):
        _add_product(variance, features[j], gain[j], 1.0)
    sd = np.sqrt(variance)
    at = _COVARIANCE
    for j in range(SIZE):
        for i in range(count):
            gain[j, i] /= sd[i]
        _add_product(states[_MEAN + j], gain[j], shocks[0], 1.0)
        for k in range(j + 1):
            _add_product(states[at], gain[j], gain[k], -1.0)
            at += 1
    for i in range(count):
        nu = parameters[-1, i] if fixed_nu == noise.ESTIMATED else fixed_nu
        states[0, i] = level + mean[i] + sd[i] * shocks[0, i]
        log_density[i] = noise.log_constant(nu) + noise.log_kernel(row[0] * row[0], states[0, i], nu)


@vector_kernel
def _add_product(out: Array, first: Array, second: Array, sign: float) -> None:
    for i in range(len(out)):
        out[i] += sign * first[i] * second[i]
