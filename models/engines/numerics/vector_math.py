"""exp and log as plain arithmetic, which the compiler can turn into vector instructions.

The C library's versions are calls, and one call makes a whole loop scalar. These take a float or lanes, and
are good to about 1e-14.
"""

from numba import config

from shiftzoo.models.engines.numerics import interpreting
from shiftzoo.models.engines.numerics.arrays import inlined
from shiftzoo.models.engines.numerics.lanes import (
    ROUNDER,
    Lanes,
    at_least,
    at_most,
    mantissa,
    shifted_exponent,
    times_power,
)

_LOG_TWO = 0.6931471805599453
_ROOT_HALF = 0.7071067811865476


@inlined
def exp(x: Lanes) -> Lanes:
    """By Taylor's series, after a power of two is taken out. ``x`` is held within ±700, and NaN counts as -700."""
    x = at_most(at_least(x, -700.0), 700.0)
    shifted = x * (1 / _LOG_TWO) + ROUNDER
    # The bound never binds. It stops a caller's fast arithmetic from cancelling the rounding.
    r = x - (at_least(shifted, 0.0) - ROUNDER) * _LOG_TWO
    square = r * r
    odd = 1 + square * (
        1 / 6 + square * (1 / 120 + square * (1 / 5040 + square * (1 / 362880 + square * (1 / 39916800))))
    )
    even = 1 + square * (1 / 2 + square * (1 / 24 + square * (1 / 720 + square * (1 / 40320 + square * (1 / 3628800)))))
    return times_power(even + r * odd, shifted)


@inlined
def log(x: Lanes) -> Lanes:
    """By the series of ``2 artanh(s)``, after a power of two is taken out. For positive, finite, normal floats."""
    m = mantissa(x, _ROOT_HALF)
    s = (m - 1) / (m + 1)
    q = s * s
    series = 2 + q * (
        2 / 3 + q * (2 / 5 + q * (2 / 7 + q * (2 / 9 + q * (2 / 11 + q * (2 / 13 + q * (2 / 15 + q * (2 / 17)))))))
    )
    return s * series + at_least(shifted_exponent(x, _ROOT_HALF) - ROUNDER, -2000.0) * _LOG_TWO


@inlined
def stirling_remainder(x: float) -> float:
    """``lgamma(x) - x log(x) + x``, which is small. Callers join the large terms in a way that keeps their digits."""
    z = x + 4
    w = 1 / z
    ratio = z * z * z / (x * (x + 1) * (x + 2)) * z / (x + 3)
    series = w * (1 / 12 - w * w * (1 / 360 - w * w * (1 / 1260 - w * w * (1 / 1680 - w * w / 1188))))
    return x * log(z / x) - 4 + 0.5 * log(6.283185307179586 * w * ratio * ratio) + series


if config.DISABLE_JIT:
    globals().update(interpreting.VECTOR_MATH)
