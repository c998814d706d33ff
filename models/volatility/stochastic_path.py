"""Linear stochastic volatility's path: its density, and a Gaussian approximation to its posterior.

The path is ``u = (log variance - mu) / sigma``. Each return's log density is replaced by a parabola, and its leverage
by a line, through two points either side of where the log variance usually is. The precision is then tridiagonal.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import Array, kernel, vector_kernel, vector_math
from shiftzoo.models.volatility import noise
from shiftzoo.models.volatility.leverage import Point, log_transition, next_shock

# A fraction is reduced once its denominator passes this, which is long before it could overflow.
_REDUCED_BEYOND = 1e100


class Anchors(NamedTuple):
    """For each time: the log variance's mean, 1 / (2 sd), and 1 / sd of the return at one sd below and above."""

    centre: Array
    sharpness: Array
    below: Array
    above: Array


class Gaussian(NamedTuple):
    """exp(linear u - precision u² / 2) for each return, and N(drift + slope u, 1 / step_precision) for the next state.

    `factor` then gives each state, given the next one, the mean ``offset + gain * next`` and this ``sd``.
    """

    linear: Array
    precision: Array
    slope: Array
    drift: Array
    step_precision: Array
    offset: Array
    gain: Array
    sd: Array


@kernel
def empty_gaussian(length: int) -> Gaussian:
    rows = np.empty((8, length))
    return Gaussian(rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], rows[6], rows[7])


@vector_kernel
def approximate(out: Gaussian, errors: Array, point: Point, anchors: Anchors) -> None:
    linear, precision, slope, drift, step_precision = out[:5]
    centre, sharpness, below, above = anchors
    mu = point.mu
    sigma = point.sigma
    inverse = 1 / point.nu
    for t in range(len(errors)):
        low = min((errors[t] * below[t]) ** 2, 100.0)
        high = min((errors[t] * above[t]) ** 2, 100.0)
        low_damping = 1 + (low - 2) * inverse
        high_damping = 1 + (high - 2) * inverse
        common = 0.5 * (1 + inverse) / (low_damping * high_damping)
        low = low * high_damping * common
        high = high * low_damping * common
        seen = errors[t] == errors[t]
        curvature = (low - high) * sharpness[t]
        precision[t] = sigma * sigma * curvature if seen else 0.0
        linear[t] = sigma * (0.5 * (low + high - 1) + curvature * (centre[t] - mu)) if seen else 0.0
    if point.leverage:
        for t in range(len(errors)):
            low, low_variance = next_shock(errors[t] * below[t], point)
            high, high_variance = next_shock(errors[t] * above[t], point)
            rise = (high - low) * sharpness[t]
            level = centre[t] - mu
            slope[t] = point.phi + sigma * rise
            drift[t] = 0.5 * (low + high) - rise * level
            step_precision[t] = 2 / (low_variance + high_variance)
    else:
        for t in range(len(errors)):
            slope[t] = point.phi
            drift[t] = 0.0
            step_precision[t] = 1.0
    step_precision[-1] = 0.0


@vector_kernel
def factor(gaussian: Gaussian, phi: float, u: Array, first_knot: int, spacing: int) -> None:
    """The forward information filter, or Cholesky factor, given the path at the knots. A knot's own sd is zero.

    The precision from the times before is kept as a fraction, so that no step waits for the last one's division.
    """
    linear, precision, slope, drift, step_precision, offset, gain, sd = gaussian
    numerator = 1 - phi * phi
    denominator = 1.0
    prior_linear = 0.0
    knot = first_knot
    for t in range(len(u)):
        link = slope[t] * step_precision[t]
        filtered = numerator + precision[t] * denominator
        total = numerator + (precision[t] + slope[t] * link) * denominator
        variance = denominator / total
        # The part of the mean that does not wait for the times before.
        own_part = variance * (linear[t] - link * drift[t])
        numerator = step_precision[t] * filtered
        denominator = total
        if t == knot:
            variance = 0.0
            own_part = u[t]
            numerator = step_precision[t]
            denominator = 1.0
            knot = knot + spacing
        elif total > _REDUCED_BEYOND:
            numerator = numerator / denominator
            denominator = 1.0
        offset[t] = own_part + variance * prior_linear
        gain[t] = variance * link
        sd[t] = variance
        prior_linear = (step_precision[t] * drift[t] + link * own_part) + (variance * link) * prior_linear
    for t in range(len(u)):
        sd[t] = math.sqrt(sd[t])


@vector_kernel
def backward_sample(u: Array, gaussian: Gaussian, shocks: Array) -> None:
    """The path that these standard normal ``shocks`` give, from the last state to the first."""
    offset, gain, sd = gaussian[5:]
    for t in range(len(u)):
        u[t] = offset[t] + sd[t] * shocks[t]
    following = 0.0
    for t in range(len(u) - 1, -1, -1):
        u[t] = following = u[t] + gain[t] * following


@vector_kernel
def standardise(shocks: Array, gaussian: Gaussian, u: Array) -> None:
    """The shocks that give this path: the inverse of `backward_sample`."""
    offset, gain, sd = gaussian[5:]
    for t in range(len(u) - 1):
        shocks[t] = (u[t] - offset[t] - gain[t] * u[t + 1]) / sd[t]
    shocks[-1] = (u[-1] - offset[-1]) / sd[-1]


@vector_kernel
def log_jacobian(gaussian: Gaussian) -> float:
    """Of `backward_sample`. One logarithm serves four points."""
    sd = gaussian.sd
    quarter = len(gaussian.sd) // 4
    total = 0.0
    second = sd[quarter:]
    third = sd[2 * quarter :]
    fourth = sd[3 * quarter :]
    for t in range(quarter):
        total += vector_math.log(sd[t] * second[t] * third[t] * fourth[t])
    for t in range(4 * quarter, len(sd)):
        total += math.log(sd[t])
    return total


@vector_kernel
def log_terms(out: Array, u: Array, errors: Array, point: Point) -> float:
    """Each return's log density with that of the next state. Returns the whole log density of both series."""
    mu = point.mu
    phi = point.phi
    sigma = point.sigma
    nu = point.nu
    total = 0.5 * (math.log(1 - phi * phi) - (1 - phi * phi) * u[0] ** 2)
    constant = noise.log_constant(nu)
    following = u[1:]
    # Apart, since vector instructions would take both branches of the noise.
    if nu > noise.NORMAL_BEYOND:
        for t in range(len(u)):
            out[t] = noise.log_kernel(errors[t] * errors[t], mu + sigma * u[t], math.inf)
    else:
        for t in range(len(u)):
            out[t] = noise.log_kernel(errors[t] * errors[t], mu + sigma * u[t], nu)
    if point.leverage:
        for t in range(len(following)):
            out[t] += log_transition(u[t], following[t], errors[t], point)
    else:
        for t in range(len(following)):
            out[t] -= 0.5 * (following[t] - phi * u[t]) ** 2
    for t in range(len(u)):
        total += out[t] + (constant if errors[t] == errors[t] else 0.0)
    return total


@vector_kernel
def log_weights(out: Array, terms: Array, u: Array, gaussian: Gaussian) -> None:
    """`log_terms` less the approximation's."""
    linear, precision, slope, drift, step_precision = gaussian[:5]
    following = u[1:]
    for t in range(len(u)):
        out[t] = terms[t] - u[t] * (linear[t] - 0.5 * precision[t] * u[t])
    for t in range(len(following)):
        out[t] += 0.5 * step_precision[t] * (following[t] - drift[t] - slope[t] * u[t]) ** 2
