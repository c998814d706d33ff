"""The GARCH recursion and its adjoint. ``theta`` is omega, the alphas, the betas, then nu if it is estimated."""

import math

import numpy as np

from shiftzoo.models.core.numerics import Array, Generator, inlined, kernel, vector_kernel, vector_math
from shiftzoo.models.volatility import noise

_LARGEST = 1e250


@inlined
def _next_variance(theta: Array, squares: Array, variance: Array, t: int, p: int, q: int, start: float) -> float:
    total = theta[0]
    for lag in range(1, p + 1):
        total += theta[lag] * (squares[t - lag] if lag <= t else start)
    for lag in range(1, q + 1):
        total += theta[p + lag] * (variance[t - lag] if lag <= t else start)
    return min(total, _LARGEST)


@kernel
def variances(theta: Array, y: Array, p: int, q: int, start: float) -> tuple[Array, Array]:
    """The variances, and the squared returns with its expectation in place of each missing one."""
    variance, squares = np.empty(len(y)), y * y
    for t in range(len(y)):
        variance[t] = _next_variance(theta, squares, variance, t, p, q, start)
        if math.isnan(y[t]):
            squares[t] = variance[t]
    return variance, squares


@vector_kernel
def log_likelihood(theta: Array, y: Array, gradient: Array, p: int, q: int, start: float, fixed_nu: float) -> float:
    nu = noise.nu_of(theta, fixed_nu)
    variance, squares = variances(theta, y, p, q, start)
    slope = np.empty(len(y))
    logs = falls = pulls = count = 0.0
    for t in range(len(y)):
        seen = 1.0 if y[t] == y[t] else 0.0
        ratio = seen * squares[t] / variance[t]
        pull = noise.pull(ratio, nu)
        logs += seen * vector_math.log(variance[t])
        falls += noise.penalty(ratio, nu)
        pulls += pull
        count += seen
        slope[t] = seen * (pull - 0.5) / variance[t]
    if len(gradient):
        for t in range(len(y) - 1, -1, -1):
            gradient[0] += slope[t]
            for lag in range(1, p + 1):
                gradient[lag] += slope[t] * (squares[t - lag] if lag <= t else start)
                if lag <= t and math.isnan(y[t - lag]):
                    slope[t - lag] += slope[t] * theta[lag]
            for lag in range(1, q + 1):
                gradient[p + lag] += slope[t] * (variance[t - lag] if lag <= t else start)
                if lag <= t:
                    slope[t - lag] += slope[t] * theta[p + lag]
        if fixed_nu == noise.ESTIMATED:
            gradient[-1] = count * noise.log_constant_slope(nu) + noise.nu_slope(falls, pulls, nu)
    return count * noise.log_constant(nu) - 0.5 * logs - falls


@kernel
def simulate(theta: Array, missing: Array, p: int, q: int, start: float, fixed_nu: float, rng: Generator) -> Array:
    length = len(missing)
    y, squares, variance = np.empty(length), np.empty(length), np.empty(length)
    for t in range(length):
        variance[t] = _next_variance(theta, squares, variance, t, p, q, start)
        y[t] = math.sqrt(variance[t]) * noise.draw_one(noise.nu_of(theta, fixed_nu), rng)
        squares[t] = variance[t] if missing[t] else y[t] * y[t]
    return y
