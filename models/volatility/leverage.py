"""How a return moves the next log variance, and the parameters of linear stochastic volatility.

The log variance's shock has correlation ``rho`` with the return's normal shock. Under t noise that shock is hidden by a
random scale. Given the return it is a scaled chi variable, which is taken as normal with its exact mean and variance.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import Array, inlined, kernel, vector_math
from shiftzoo.models.volatility import noise


class Form(NamedTuple):
    """The parameters are mu, phi, sigma, rho if there is leverage, the mean's terms, and nu if it is estimated."""

    fixed_nu: float
    leverage: bool
    mean_terms: int


class Point(NamedTuple):
    mu: float
    phi: float
    sigma: float
    rho: float
    nu: float
    # The normal shock's mean, as a share of its root mean square.
    share: float
    leverage: bool


@inlined
def mean_share(nu: float) -> float:
    """The mean of the normal shock behind a return, as a share of its root mean square."""
    return min(vector_math.exp(noise.log_constant(nu + 1)) * math.sqrt(2 * math.pi * (1 - 2 / (nu + 1))), 1.0)


@inlined
def point_of(theta: Array, form: Form) -> Point:
    nu = noise.nu_of(theta, form.fixed_nu)
    rho = min(max(theta[3], -1 + 1e-9), 1 - 1e-9) if form.leverage else 0.0
    return Point(theta[0], theta[1], theta[2], rho, nu, mean_share(nu), form.leverage)


@inlined
def mean_part(theta: Array, form: Form) -> Array:
    return theta[3 + form.leverage : 3 + form.leverage + form.mean_terms]


@inlined
def shock_size(standardised: float, nu: float) -> float:
    """The signed root mean square of the normal shock behind a return, which is given over its sd."""
    inverse = 1 / nu
    return standardised * math.sqrt((1 + inverse) / (1 - 2 * inverse + standardised * standardised * inverse))


@inlined
def next_shock(standardised: float, point: Point) -> tuple[float, float]:
    """The mean and variance of the log variance's next shock. A missing return leaves it standard."""
    size = point.rho * shock_size(standardised, point.nu)
    seen = standardised == standardised
    variance = 1 - point.rho * point.rho + (1 - point.share * point.share) * size * size
    return point.share * size if seen else 0.0, variance if seen else 1.0


@inlined
def next_state(u: float, error: float, point: Point) -> tuple[float, float]:
    """The mean and variance of the next ``(log variance - mu) / sigma``, from this one and its return's error."""
    mean, variance = next_shock(error * vector_math.exp(-0.5 * max(point.mu + point.sigma * u, noise.LOWEST)), point)
    return point.phi * u + mean, variance


@inlined
def log_transition(u: float, following: float, error: float, point: Point) -> float:
    """The log density of the ``following`` state, without its constant ``-log(2 pi) / 2``."""
    mean, variance = next_state(u, error, point)
    return -0.5 * ((following - mean) ** 2 / variance + vector_math.log(variance))


@kernel
def shock_moments(standardised: Array, theta: Array, form: Form) -> Array:
    """`next_shock` for each row of ``theta``."""
    out = np.empty((2, len(theta)))
    for i in range(len(theta)):
        out[0, i], out[1, i] = next_shock(standardised[i], point_of(theta[i], form))
    return out


@kernel
def simulate_path(shocks: Array, standardised: Array, point: Point) -> Array:
    """The log variances, from standard normals and each return over its sd."""
    u = shocks / math.sqrt(1 - point.phi**2)
    for t in range(1, len(u)):
        mean, variance = next_shock(standardised[t - 1], point)
        u[t] = point.phi * u[t - 1] + mean + math.sqrt(variance) * shocks[t]
    return point.mu + point.sigma * u
