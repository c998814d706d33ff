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


class Anchors(NamedTuple):
    """For each time: the log variance's mean, 1 / (2 sd), and 1 / sd of the return at one sd below and above."""

    centre: Array
    sharpness: Array
    below: Array
    above: Array


class Gaussian(NamedTuple):
    """exp(linear u - precision u² / 2) for each return, and N(drift + slope u, 1 / tightness) for the next state.

    `factor` then gives each state, given the next one, the mean ``offset + lean * next`` and this ``sd``.
    """

    linear: Array
    precision: Array
    slope: Array
    drift: Array
    tightness: Array
    offset: Array
    lean: Array
    sd: Array


@kernel
def empty_gaussian(length: int) -> Gaussian:
    rows = np.empty((8, length))
    return Gaussian(rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], rows[6], rows[7])


@vector_kernel
def approximate(out: Gaussian, errors: Array, point: Point, anchors: Anchors) -> None:
    linear, precision, slope, drift, tightness = out[:5]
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
            slope[t], drift[t] = point.phi + sigma * rise, 0.5 * (low + high) - rise * (centre[t] - mu)
            tightness[t] = 2 / (low_variance + high_variance)
    else:
        for t in range(len(errors)):
            slope[t], drift[t], tightness[t] = point.phi, 0.0, 1.0
    tightness[-1] = 0.0


@vector_kernel
def factor(gaussian: Gaussian, phi: float, u: Array, first_knot: int, spacing: int) -> None:
    """The Cholesky factor, given the path at the knots. A knot's own sd is zero."""
    linear, precision, slope, drift, tightness, offset, lean, sd = gaussian
    # The state's precision and linear term, from the times before it.
    known = 1 - phi * phi
    pulled = 0.0
    knot = first_knot
    for t in range(len(u)):
        link = slope[t] * tightness[t]
        variance = 1 / (known + (precision[t] + slope[t] * link))
        middle = variance * (pulled + (linear[t] - link * drift[t]))
        if t == knot:
            variance = 0.0
            middle = u[t]
            knot = knot + spacing
        offset[t], lean[t], sd[t] = middle, variance * link, variance
        known = tightness[t] - link * link * variance
        pulled = tightness[t] * drift[t] + link * middle
    for t in range(len(u)):
        sd[t] = math.sqrt(sd[t])


@vector_kernel
def unroll(u: Array, gaussian: Gaussian, shocks: Array) -> None:
    offset, lean, sd = gaussian[5:]
    for t in range(len(u)):
        u[t] = offset[t] + sd[t] * shocks[t]
    onward = 0.0
    for t in range(len(u) - 1, -1, -1):
        u[t] = onward = u[t] + lean[t] * onward


@vector_kernel
def standardise(shocks: Array, gaussian: Gaussian, u: Array) -> None:
    offset, lean, sd = gaussian[5:]
    for t in range(len(u) - 1):
        shocks[t] = (u[t] - offset[t] - lean[t] * u[t + 1]) / sd[t]
    shocks[-1] = (u[-1] - offset[-1]) / sd[-1]


@vector_kernel
def log_jacobian(gaussian: Gaussian) -> float:
    """Of `unroll`. One logarithm serves four points."""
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
    onward = u[1:]
    # Apart, since vector instructions would take both branches of the noise.
    if nu > noise.NORMAL_BEYOND:
        for t in range(len(u)):
            out[t] = noise.log_kernel(errors[t] * errors[t], mu + sigma * u[t], math.inf)
    else:
        for t in range(len(u)):
            out[t] = noise.log_kernel(errors[t] * errors[t], mu + sigma * u[t], nu)
    if point.leverage:
        for t in range(len(onward)):
            out[t] += log_transition(u[t], onward[t], errors[t], point)
    else:
        for t in range(len(onward)):
            out[t] -= 0.5 * (onward[t] - phi * u[t]) ** 2
    for t in range(len(u)):
        total += out[t] + (constant if errors[t] == errors[t] else 0.0)
    return total


@vector_kernel
def log_weights(out: Array, terms: Array, u: Array, gaussian: Gaussian) -> None:
    """`log_terms` less the approximation's."""
    linear, precision, slope, drift, tightness = gaussian[:5]
    onward = u[1:]
    for t in range(len(u)):
        out[t] = terms[t] - u[t] * (linear[t] - 0.5 * precision[t] * u[t])
    for t in range(len(onward)):
        out[t] += 0.5 * tightness[t] * (onward[t] - drift[t] - slope[t] * u[t]) ** 2
