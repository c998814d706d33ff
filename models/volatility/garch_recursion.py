"""The GARCH recursion and its adjoint."""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import Array, Generator, inlined, kernel, vector_kernel, vector_math
from shiftzoo.models.volatility import mean, noise

_LARGEST = 1e250


class Form(NamedTuple):
    """``theta`` is omega, the alphas, the betas, the first alpha after a fall, the mean's terms, and nu.

    ``start`` stands for every square and variance before position ``begin``.
    """

    p: int
    q: int
    asymmetric: bool
    mean_terms: int
    fixed_nu: float
    start: float
    begin: int


@inlined
def mean_part(theta: Array, form: Form) -> Array:
    first = 1 + form.p + form.q + form.asymmetric
    return theta[first : first + form.mean_terms]


@inlined
def fall_share(errors: Array, t: int) -> float:
    """How much of the square before time ``t`` was a fall's: a half if it is not known."""
    return 1.0 * (errors[t - 1] < 0) if t and errors[t - 1] == errors[t - 1] else 0.5


@inlined
def _next_variance(theta: Array, errors: Array, squares: Array, variance: Array, t: int, form: Form) -> float:
    p = form.p
    start = form.start
    total = theta[0]
    if t < form.begin:
        return start
    for lag in range(1, p + 1):
        total += theta[lag] * (squares[t - lag] if lag <= t else start)
    if form.asymmetric:
        total += (theta[1 + p + form.q] - theta[1]) * fall_share(errors, t) * (squares[t - 1] if t else start)
    for lag in range(1, form.q + 1):
        total += theta[p + lag] * (variance[t - lag] if lag <= t else start)
    return min(total, _LARGEST)


@kernel
def variances(theta: Array, y: Array, form: Form) -> tuple[Array, Array, Array]:
    """The variances, the squared errors with its expectation in place of each missing one, and the errors."""
    errors = mean.errors(mean_part(theta, form), y)
    variance = np.empty(len(y))
    squares = errors * errors
    for t in range(len(y)):
        variance[t] = _next_variance(theta, errors, squares, variance, t, form)
        if math.isnan(errors[t]):
            squares[t] = variance[t]
    return variance, squares, errors


@vector_kernel
def log_likelihood(theta: Array, y: Array, gradient: Array, form: Form) -> float:
    """The log likelihood, and its gradient by a reverse pass. ``by_x`` is the derivative by ``x``."""
    nu = noise.nu_of(theta, form.fixed_nu)
    p = form.p
    start = form.start
    alpha_fall_at = 1 + form.p + form.q
    variance, squares, errors = variances(theta, y, form)
    slope = np.empty(len(y))
    by_square = np.empty(len(y))
    log_variances = penalties = penalty_slopes = count = 0.0
    for t in range(len(y)):
        seen = 1.0 if errors[t] == errors[t] else 0.0
        precision = 1 / variance[t]
        ratio = seen * squares[t] * precision
        penalty_slope = noise.penalty_slope(ratio, nu)
        log_variances += seen * vector_math.log(variance[t])
        penalties += noise.penalty(ratio, nu)
        penalty_slopes += penalty_slope
        count += seen
        square = max(squares[t], 1e-300)
        slope[t] = seen * (penalty_slope - 0.5) * precision
        by_square[t] = -penalty_slope / square
    if len(gradient):
        for t in range(len(y) - 1, form.begin - 1, -1):
            by_variance = slope[t] if errors[t] == errors[t] else slope[t] + by_square[t]
            gradient[0] += by_variance
            for lag in range(1, p + 1):
                gradient[lag] += by_variance * (squares[t - lag] if lag <= t else start)
                if lag <= t:
                    by_square[t - lag] += by_variance * theta[lag]
            if form.asymmetric:
                share = by_variance * fall_share(errors, t)
                gradient[alpha_fall_at] += share * (squares[t - 1] if t else start)
                gradient[1] -= share * (squares[t - 1] if t else start)
                if t:
                    by_square[t - 1] += share * (theta[alpha_fall_at] - theta[1])
            for lag in range(1, form.q + 1):
                gradient[p + lag] += by_variance * (variance[t - lag] if lag <= t else start)
                if lag <= t:
                    slope[t - lag] += by_variance * theta[p + lag]
        if form.mean_terms:
            for t in range(len(y)):
                slope[t] = 2 * errors[t] * by_square[t] if errors[t] == errors[t] else 0.0
            mean.add_gradient(mean_part(gradient, form), mean_part(theta, form), y, slope)
        if form.fixed_nu == noise.ESTIMATED:
            gradient[-1] = count * noise.log_constant_slope(nu) + noise.nu_slope(penalties, penalty_slopes, nu)
    return count * noise.log_constant(nu) - 0.5 * log_variances - penalties


@kernel
def simulate(theta: Array, scored: Array, form: Form, rng: Generator) -> Array:
    """Draws the errors. One that is not ``scored`` enters later variances as its expectation."""
    drawn, errors, squares, variance = np.empty((4, len(scored)))
    for t in range(len(scored)):
        variance[t] = _next_variance(theta, errors, squares, variance, t, form)
        drawn[t] = math.sqrt(variance[t]) * noise.draw_one(noise.nu_of(theta, form.fixed_nu), rng)
        if scored[t]:
            errors[t] = drawn[t]
            squares[t] = drawn[t] ** 2
        else:
            errors[t] = math.nan
            squares[t] = variance[t]
    return drawn
