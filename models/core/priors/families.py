"""Compiled prior densities, on the unconstrained scale that samplers work on.

A prior is a row ``(family, a, b, shift, scale)``. Its value is ``shift + scale * g(z)``, where ``g`` is
the identity, the exponential or the logistic function, by the family's support.
"""

import math

import numpy as np

from shiftzoo.models.engines.numerics import Array, kernel

# The OTHER families stand for any distribution that only PyMC can evaluate. They add just the Jacobian.
NORMAL = 0
OTHER_REAL = 1
HALF_NORMAL = 2
GAMMA = 3
INVERSE_GAMMA = 4
LOG_NORMAL = 5
OTHER_POSITIVE = 6
BETA = 7
OTHER_INTERVAL = 8
# A gamma variable of shape ``a`` to the power ``b``, such as the root of an inverse gamma. Saved fits hold these codes.
POWER_GAMMA = 9

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_LOG_RANGE = 650.0


@kernel
def constrain(row: Array, z: float) -> tuple[float, float]:
    """The value at ``z``, and its derivative."""
    family = row[0]
    shift = row[3]
    scale = row[4]
    if family <= OTHER_REAL:
        return shift + scale * z, scale
    if family <= OTHER_POSITIVE or family == POWER_GAMMA:
        size = scale * math.exp(min(max(z, -_LOG_RANGE), _LOG_RANGE))
        return shift + size, size
    share = 1.0 / (1.0 + math.exp(-z))
    return shift + scale * share, scale * share * (1.0 - share)


@kernel
def unconstrain(row: Array, value: float) -> float:
    """The inverse of `constrain`. A value outside the support is taken to its edge."""
    standard = (value - row[3]) / row[4]
    if row[0] <= OTHER_REAL:
        return standard
    if row[0] <= OTHER_POSITIVE or row[0] == POWER_GAMMA:
        return math.log(max(standard, 1e-300))
    standard = min(max(standard, 1e-15), 1.0 - 1e-15)
    return math.log(standard / (1.0 - standard))


@kernel
def log_prior(row: Array, z: float) -> tuple[float, float]:
    """The log density of ``z``, Jacobian included, and its derivative."""
    family = row[0]
    a = row[1]
    b = row[2]
    if family == NORMAL:
        return -0.5 * z * z - _LOG_ROOT_TWO_PI, -z
    if family == HALF_NORMAL:
        square = math.exp(2.0 * z)
        return z - 0.5 * square + math.log(2.0) - _LOG_ROOT_TWO_PI, 1.0 - square
    if family == GAMMA:
        return a * z - math.exp(z) - math.lgamma(a), a - math.exp(z)
    if family == INVERSE_GAMMA:
        return -a * z - math.exp(-z) - math.lgamma(a), math.exp(-z) - a
    if family == POWER_GAMMA:
        return a * z / b - math.exp(z / b) - math.lgamma(a) - math.log(abs(b)), (a - math.exp(z / b)) / b
    if family == LOG_NORMAL:
        return -0.5 * (z / a) ** 2 - math.log(a) - _LOG_ROOT_TWO_PI, -z / a**2
    if family == OTHER_REAL:
        return math.log(row[4]), 0.0
    if family == OTHER_POSITIVE:
        return z + math.log(abs(row[4])), 1.0
    log_share = min(z, 0.0) - math.log1p(math.exp(-abs(z)))
    if family == OTHER_INTERVAL:
        return 2.0 * log_share - z + math.log(row[4]), 1.0 - 2.0 * math.exp(log_share)
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    return (a + b) * log_share - b * z - log_beta, a - (a + b) * math.exp(log_share)


@kernel
def evaluate_rows(rows: Array, z: Array) -> Array:
    """For points ``z`` of shape (n, d): values, their derivatives, log priors and theirs, as (4, n, d)."""
    out: Array = np.empty((4, z.shape[0], z.shape[1]))
    for i in range(z.shape[0]):
        for j in range(z.shape[1]):
            out[0, i, j], out[1, i, j] = constrain(rows[j], z[i, j])
            out[2, i, j], out[3, i, j] = log_prior(rows[j], z[i, j])
    return out


@kernel
def unconstrain_rows(rows: Array, values: Array) -> Array:
    z: Array = np.empty(values.shape)
    for i in range(z.shape[0]):
        for j in range(z.shape[1]):
            z[i, j] = unconstrain(rows[j], values[i, j])
    return z
