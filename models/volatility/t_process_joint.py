"""The t-process's likelihood of its parameters and standardised latents together, with its adjoint.

``theta`` is a, b, gamma, length_scale, sigma, nu if estimated, the process's own scale, the basis weights, and
T + 1 shocks. ``y`` is standardised, and so is the log variance ``v``.

Plain shocks would let a small change in ``f`` grow along the path, and NUTS diverge. So each step is drawn a
little towards a fixed ``guide``, as the later returns would draw it. That is only a change of variables: the
density has the true shocks and the Jacobian.
"""

import math

import numpy as np
import pandas as pd

from shiftzoo.models.engines.numerics import Array, kernel, vector_kernel, vector_math
from shiftzoo.models.volatility import basis, noise
from shiftzoo.models.volatility.basis import DEGREE, PAIRS, ROOTS, SIZE, hermite_slopes, hermite_table

# Roughly the precision that the later returns give to a log variance.
_GUIDE_PRECISION = 1.5


def guide_path(y: Array) -> Array:
    """The log of a mean of the squared returns to come, in which no one outlier counts for much."""
    squares = pd.Series(y[::-1] ** 2)
    cap = 12 * squares.rolling(21, center=True, min_periods=1).median()
    return np.log(squares.clip(upper=cap).ewm(alpha=0.2).mean().fillna(1.0).to_numpy()[::-1] * 1.1 + 1e-6)


@kernel
def process_scale(score: float, nu: float) -> tuple[float, float]:
    """The log of the inverse-gamma scale that turns a GP into a t-process, and a correction to the prior.

    ``score`` is declared standard normal. The correction gives it its true density, which is nearly that.
    """
    if nu > noise.NORMAL_BEYOND:
        return 0.0, 0.0
    half = nu / 2
    q = score / math.sqrt(half)
    log_density = (half - 0.5) * math.log(half) - math.lgamma(half) - half * (q + math.exp(-q))
    return q + math.log(1 - 1 / half), log_density + 0.5 * (score * score + math.log(2 * math.pi))


@vector_kernel
def _mix(weights: Array, table: Array, side: int) -> Array:
    """Sums the weights over their degree on ``side``, leaving a coefficient for each degree on the other."""
    mixed = np.zeros((DEGREE + 1, table.shape[1]))
    for k in range(SIZE):
        out = mixed[PAIRS[k, 1 - side]]
        source = table[PAIRS[k, side] + 1]
        weight = weights[k]
        for t in range(len(out)):
            out[t] += weight * source[t]
    return mixed


@vector_kernel
def unroll(theta: Array, lagged: Array, guide: Array, fixed_nu: float) -> tuple[Array, float, Array, Array]:
    """The path from before the first point, the weights' amplitude, the returns' table and its mixture."""
    count = len(lagged)
    a = theta[0]
    b = theta[1]
    gamma = theta[2]
    length = theta[3]
    sigma = theta[4]
    weights = theta[-count - 1 - SIZE : -count - 1]
    shocks = theta[-count - 1 :]
    log_scale = process_scale(theta[-count - 2 - SIZE], noise.nu_of(theta[:6], fixed_nu))[0]
    amplitude = math.sqrt(gamma * math.exp(log_scale))
    of_x = hermite_table(lagged, np.full(count, length))
    mixed = _mix(amplitude * weights, of_x, 1)
    ratio, rate, height, gain = basis.compiled_expansion(length)
    v = np.empty(count + 1)
    v[0] = shocks[0]
    shrinkage = 1 / (1 + _GUIDE_PRECISION * sigma * sigma)
    for t in range(count):
        older = 0.0
        newer = 1.0
        nonlinear = mixed[0, t]
        for n in range(DEGREE):
            older, newer = newer, (gain * v[t] / ROOTS[n + 1]) * newer - (ratio * ROOTS[n] / ROOTS[n + 1]) * older
            nonlinear += mixed[n + 1, t] * newer
        expected = a * v[t] + b * lagged[t] + nonlinear * height * vector_math.exp(-rate * v[t] * v[t])
        v[t + 1] = shrinkage * expected + (1 - shrinkage) * guide[t] + sigma * math.sqrt(shrinkage) * shocks[t + 1]
    return v, amplitude, of_x, mixed


@vector_kernel
def _dot(first: Array, second: Array, third: Array) -> float:
    total = 0.0
    for t in range(len(first)):
        total += first[t] * second[t] * third[t]
    return total


@vector_kernel
def log_likelihood(theta: Array, y: Array, gradient: Array, lagged: Array, guide: Array, fixed_nu: float) -> float:
    count = len(y)
    nu = noise.nu_of(theta[:6], fixed_nu)
    score_at = len(theta) - count - 2 - SIZE
    shocks_at = len(theta) - count - 1
    path, amplitude, of_x, mixed = unroll(theta, lagged, guide, fixed_nu)
    before = path[:-1]
    after = np.maximum(path[1:], noise.LOWEST)
    adjoint = np.empty(count)
    levels = penalties = penalty_slopes = seen_count = 0.0
    for t in range(count):
        seen = 1.0 if y[t] == y[t] else 0.0
        ratio = y[t] * y[t] * vector_math.exp(-after[t]) if y[t] == y[t] else 0.0
        penalty_slope = noise.penalty_slope(ratio, nu)
        levels += seen * after[t]
        penalties += noise.penalty(ratio, nu)
        penalty_slopes += penalty_slope
        seen_count += seen
        adjoint[t] = seen * (penalty_slope - 0.5)
    score = theta[score_at]
    sigma = theta[4]
    shocks = theta[shocks_at + 1 :]
    shrinkage = 1 / (1 + _GUIDE_PRECISION * sigma * sigma)
    ones = np.ones(count)
    root = math.sqrt(shrinkage)
    guide_gain = _GUIDE_PRECISION * sigma * shrinkage
    # The guide less the expected log variance, and the shocks as the model has them.
    gap = (guide - path[1:] + sigma * root * shocks) / shrinkage
    true_shocks = root * shocks + guide_gain * gap
    value = seen_count * noise.log_constant(nu) - 0.5 * levels - penalties + process_scale(score, nu)[1]
    value += 0.5 * (_dot(shocks, shocks, ones) - _dot(true_shocks, true_shocks, ones) + count * math.log(shrinkage))
    if not len(gradient):
        return value

    of_v = hermite_table(before, np.full(count, theta[3]))
    v_by_point, v_by_length = hermite_slopes(of_v, before, theta[3])
    f_slope = np.full(count, theta[0])
    for n in range(DEGREE + 1):
        for t in range(count):
            f_slope[t] += mixed[n, t] * v_by_point[n, t]
    from_later = 0.0
    for t in range(count - 1, -1, -1):
        by_v = adjoint[t] + from_later
        gradient[shocks_at + 1 + t] = root * (sigma * by_v - true_shocks[t]) + shocks[t]
        gradient[4] += by_v * shrinkage * (2 * guide_gain * gap[t] + root * shocks[t]) - guide_gain
        gradient[4] -= true_shocks[t] * (
            _GUIDE_PRECISION * shrinkage * (2 * shrinkage - 1) * gap[t] - guide_gain * root * shocks[t]
        )
        # From here on it is the derivative by the expected log variance.
        adjoint[t] = shrinkage * by_v + guide_gain * true_shocks[t]
        from_later = adjoint[t] * f_slope[t]
    gradient[shocks_at] = from_later
    by_a = _dot(adjoint, before, ones)
    by_b = _dot(adjoint, lagged, ones)
    gradient[0] = by_a
    gradient[1] = by_b
    weights = theta[score_at + 1 : shocks_at]
    x_by_length = hermite_slopes(of_x, lagged, theta[3])[1]
    mixed_v = _mix(amplitude * weights, of_v, 0)
    for n in range(DEGREE + 1):
        gradient[3] += _dot(adjoint, mixed[n], v_by_length[n]) + _dot(adjoint, mixed_v[n], x_by_length[n])
    by_log_variance = 0.0
    for k in range(SIZE):
        gradient[score_at + 1 + k] = slope = amplitude * _dot(adjoint, of_v[PAIRS[k, 0] + 1], of_x[PAIRS[k, 1] + 1])
        by_log_variance += 0.5 * slope * weights[k]
    gradient[2] = by_log_variance / theta[2]
    gradient[score_at] = _scale_slope(score, nu, 1e-5, 0.0, by_log_variance)
    if fixed_nu == noise.ESTIMATED:
        gradient[5] = seen_count * noise.log_constant_slope(nu) + noise.nu_slope(penalties, penalty_slopes, nu)
        gradient[5] += _scale_slope(score, nu, 0.0, 1e-4 * (nu - 2), by_log_variance)
    return value


@kernel
def _scale_slope(score: float, nu: float, score_step: float, nu_step: float, by_log_variance: float) -> float:
    """A central difference of the scalar `process_scale`, for which numba has no digamma."""
    up = process_scale(score + score_step, nu + nu_step)
    down = process_scale(score - score_step, nu - nu_step)
    return (by_log_variance * (up[0] - down[0]) + up[1] - down[1]) / (2 * (score_step + nu_step))
