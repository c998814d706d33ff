"""The grid's transition with leverage. It changes with each return, so no matrix is kept.

States with next to no mass are passed over, at the level where the band cuts the transition off.
"""

import math

import numpy as np

from shiftzoo.models.engines.numerics import Array, inlined, kernel, vector_kernel, vector_math
from shiftzoo.models.engines.numerics.lanes import WIDTH, load, spread, store, total
from shiftzoo.models.volatility import noise
from shiftzoo.models.volatility.leverage import Point, mean_share, next_shock, shock_size

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
# The rows of a workspace: 1 / sd of the returns at each state, the next state's mean, sd and 1 / sd, and two moments.
_ROOT, _MEAN, _SD, _INVERSE, _FIRST, _SECOND = range(6)
# The places of the derivatives that `add_slopes` adds to.
MU, PHI, SIGMA, RHO, NU = range(5)


@kernel
def workspace(u: Array, point: Point) -> Array:
    work = np.zeros((6, len(u)))
    for j in range(len(u)):
        work[_ROOT, j] = vector_math.exp(-0.5 * max(point.mu + point.sigma * u[j], noise.LOWEST))
    return work


@vector_kernel
def _fill_moments(work: Array, u: Array, error: float, point: Point, mass: Array, band: float) -> tuple[int, int]:
    """Fills in where each state leads, and gives the range of those that matter."""
    for j in range(len(u)):
        mean, variance = next_shock(error * work[_ROOT, j], point)
        work[_MEAN, j] = point.phi * u[j] + mean
        work[_SD, j] = math.sqrt(variance)
        work[_INVERSE, j] = 1 / work[_SD, j]
    floor = mass.sum() * vector_math.exp(-0.5 * band * band)
    low = 0
    high = len(u)
    while low < high and mass[low] <= floor:
        low += 1
    while low < high and mass[high - 1] <= floor:
        high -= 1
    return low, high


@inlined
def _successors(work: Array, j: int, u: Array, per_step: float, band: float) -> tuple[int, int]:
    # Whole lanes are filled, which on average adds the last sd on each side.
    middle = (work[_MEAN, j] - u[0]) * per_step
    half = (band - 1) * work[_SD, j] * per_step
    return int(min(max(middle - half + 1, 0), len(u))) & -WIDTH, int(min(max(middle + half + 1, 0), len(u)))


@kernel
def predict(
    out: Array, mass: Array, factor: float, u: Array, error: float, point: Point, band: float, work: Array
) -> None:
    """The next state's distribution."""
    out.fill(0.0)
    per_step = 1 / (u[1] - u[0])
    factor /= per_step * _ROOT_TWO_PI
    for j in range(*_fill_moments(work, u, error, point, mass, band)):
        weight = mass[j] * work[_INVERSE, j] * factor
        start, stop = _successors(work, j, u, per_step, band)
        for i in range(start, stop, WIDTH):
            z = (load(u, i) - work[_MEAN, j]) * work[_INVERSE, j]
            store(out, i, load(out, i) + weight * vector_math.exp(-0.5 * z * z))


@kernel
def predict_backward(
    out: Array, later: Array, mass: Array, u: Array, error: float, point: Point, band: float, work: Array
) -> None:
    """The mean of ``later`` over each state's successors, up to a factor. ``work`` keeps what `add_slopes` needs."""
    out.fill(0.0)
    work[_FIRST:].fill(0.0)
    per_step = 1 / (u[1] - u[0])
    factor = 1 / max(later.sum(), 1e-300)
    for j in range(*_fill_moments(work, u, error, point, mass, band)):
        plain = first = second = spread(0.0)
        start, stop = _successors(work, j, u, per_step, band)
        for i in range(start, stop, WIDTH):
            z = (load(u, i) - work[_MEAN, j]) * work[_INVERSE, j]
            term = load(later, i) * vector_math.exp(-0.5 * z * z)
            plain = plain + term
            first = first + term * z
            second = second + term * z * z
        inverse = work[_INVERSE, j]
        out[j] = total(plain) * inverse * factor
        work[_FIRST, j] = total(first) * inverse**2 * factor
        work[_SECOND, j] = 0.5 * total(second - plain) * inverse**3 * factor


@vector_kernel
def add_slopes(slopes: Array, later: Array, mass: Array, u: Array, error: float, point: Point, work: Array) -> float:
    """One transition's part in the derivatives by mu, phi, sigma, rho and nu. Returns that by the error."""
    rho = point.rho
    share = point.share
    inverse = 1 / point.nu
    norm = by_phi = by_rho = by_log_size = by_sigma = by_share = by_inverse = 0.0
    known = error if error == error else 0.0
    for j in range(len(u)):
        by_mean = mass[j] * work[_FIRST, j]
        by_variance = mass[j] * work[_SECOND, j]
        r = known * work[_ROOT, j]
        size = shock_size(r, point.nu)
        damping = 1 / (1 + (r * r - 2) * inverse)
        spread_part = 2 * rho * (1 - share * share) * size * size * by_variance
        outer = rho * (share * size * by_mean + spread_part)
        norm += mass[j] * later[j]
        by_phi += u[j] * by_mean
        by_rho += share * size * by_mean + spread_part - 2 * rho * by_variance
        by_share += rho * size * (by_mean - 2 * rho * share * size * by_variance)
        by_log_size += outer * (1 - 2 * inverse) * damping
        by_sigma += outer * (1 - 2 * inverse) * damping * u[j]
        by_inverse += 0.5 * outer * (1 / (1 + inverse) - (r * r - 2) * damping)
    slopes[PHI] += by_phi / norm
    if error != error:
        return 0.0
    slopes[MU] -= 0.5 * by_log_size / norm
    slopes[SIGMA] -= 0.5 * by_sigma / norm
    slopes[RHO] += by_rho / norm
    if point.nu < noise.NORMAL_BEYOND:
        share_slope = (mean_share(point.nu * 1.0001) - mean_share(point.nu * 0.9999)) * inverse / 0.0002
        slopes[NU] += (by_share * share_slope - by_inverse * inverse * inverse) / norm
    return by_log_size / (norm * error) if error else 0.0
