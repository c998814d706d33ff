"""Student-t noise scaled by its variance. An infinite ``nu`` is normal noise."""

import math

import numpy as np

from shiftzoo.models.engines.numerics import Array, Generator, inlined, kernel, vector_kernel, vector_math
from shiftzoo.models.engines.numerics.lanes import Lanes, at_least

# Beyond this, log(1 + x / nu) loses more to rounding than the t differs from the normal.
NORMAL_BEYOND = 1e8
# A `fixed_nu` of this means that nu is the last parameter.
ESTIMATED = 0.0
# Log variances are held above this. Past the exponential's range, a lower one would only seem to fit better.
LOWEST = -400.0


@inlined
def nu_of(theta: Array, fixed_nu: float) -> float:
    return max(theta[-1], 2 + 1e-12) if fixed_nu == ESTIMATED else fixed_nu


@inlined
def log_constant(nu: float) -> float:
    """The log density at zero, for unit variance. An asymptotic series, since ``lgamma`` does not vectorise."""
    z = min(max(nu, 2 + 1e-12), 1e14) / 2
    ratio = 1.0
    for i in range(8):
        ratio *= (z + i) / (z + i + 0.5)
    w = 1 / (z + 8)
    series = w * (-1 / 8 + w * w * (1 / 192 + w * w * (-1 / 640 + w * w * (17 / 14336 - w * w * 31 / 18432))))
    return series + 0.5 * vector_math.log(ratio * ratio * (z + 8) / ((z - 1) * 2 * math.pi))


@kernel
def log_constant_slope(nu: float) -> float:
    step = 1e-4 * (nu - 2)
    return (log_constant(nu + step) - log_constant(nu - step)) / (2 * step) if 0 < step < 1e4 else 0.0


@inlined
def penalty(ratio: Lanes, nu: float) -> Lanes:
    """How far the log density falls from its peak, at ``ratio`` = return squared over variance."""
    if nu > NORMAL_BEYOND:
        return 0.5 * ratio
    return 0.5 * (nu + 1) * vector_math.log(1 + ratio * (1 / max(nu - 2, 1e-12)))


@inlined
def penalty_slope(ratio: Lanes, nu: float) -> Lanes:
    """The derivative of `penalty` by the log of ``ratio``. Less a half, it is the score of the log variance."""
    if nu > NORMAL_BEYOND:
        return 0.5 * ratio
    return 0.5 * (nu + 1) * ratio / (nu - 2 + ratio)


@inlined
def nu_slope(penalties: float, penalty_slopes: float, nu: float) -> float:
    """The derivative of minus the `penalty` by ``nu``, from sums of `penalty` and `penalty_slope`."""
    return penalty_slopes / (nu - 2) - penalties / (nu + 1)


@inlined
def log_kernel_if_seen(square: float, log_variance: Lanes, nu: float) -> Lanes:
    """The log density of a return with this square, less `log_constant`."""
    log_variance = at_least(log_variance, LOWEST)
    return -0.5 * log_variance - penalty(square * vector_math.exp(0.0 - log_variance), nu)


@inlined
def log_kernel(square: float, log_variance: float, nu: float) -> float:
    """As `log_kernel_if_seen`, and zero for a missing return."""
    value = log_kernel_if_seen(square, log_variance, nu)
    return value if square == square else 0.0


@vector_kernel
def log_kernels(out: Array, log_variances: Array, t: int, returns: tuple[Array, float]) -> None:
    """`log_kernel` of return ``t`` at each log variance. ``returns`` holds the squares and ``nu``."""
    squares, nu = returns
    square = squares[t]
    for i in range(len(log_variances)):
        out[i] = log_kernel(square, log_variances[i], nu)


@kernel
def draw_one(nu: float, rng: Generator) -> float:
    if nu > NORMAL_BEYOND:
        return rng.standard_normal()
    return rng.standard_normal() * math.sqrt((nu - 2) / (2 * rng.standard_gamma(nu / 2)))


def draw(nu: Array | float, size: int | tuple[int, ...], rng: Generator) -> Array:
    nu = np.minimum(nu, NORMAL_BEYOND)
    return rng.standard_t(nu, size) * np.sqrt(1 - 2 / nu)
