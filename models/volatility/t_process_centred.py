"""The t-process's parameters given its path, with the weights integrated out; and then the weights."""

import math

import numpy as np

from shiftzoo.models.core.priors import families
from shiftzoo.models.engines.numerics import Array, Generator, kernel, vector_kernel
from shiftzoo.models.engines.numerics.sampling import slice_sample
from shiftzoo.models.volatility import noise
from shiftzoo.models.volatility.basis import SIZE, hermite_table
from shiftzoo.models.volatility.t_process_state import (
    GAMMA,
    LENGTH,
    NU,
    SIGMA,
    A,
    B,
    Problem,
    State,
    back_substitute,
    eliminate,
    features,
    log_prior_of,
    value_of,
)


@kernel
def _gram(v: Array, length: float, problem: Problem) -> tuple[Array, Array]:
    """Of the basis functions, the last log variance and return, and the next log variance. Also the returns' table."""
    of_x = hermite_table(problem.lagged, np.full(len(v) - 1, length))
    columns = features(v, of_x, length, 3)
    for t in range(len(v) - 1):
        columns[SIZE, t] = v[t]
        columns[SIZE + 1, t] = problem.lagged[t]
        columns[SIZE + 2, t] = v[t + 1]
    return np.dot(columns, columns.T), of_x


@kernel
def _squared_errors(a: float, b: float, factor: Array) -> float:
    vv = factor[SIZE, SIZE]
    vx = factor[SIZE, SIZE + 1]
    vn = factor[SIZE, SIZE + 2]
    xx = factor[SIZE + 1, SIZE + 1]
    xn = factor[SIZE + 1, SIZE + 2]
    nn = factor[SIZE + 2, SIZE + 2]
    return nn + a * (a * vv - 2 * vn) + b * (b * xx - 2 * xn) + 2 * a * b * vx


@kernel
def _collapsed(z: Array, log_scale: float, gram: Array, problem: Problem) -> tuple[float, Array]:
    """The log density of the parameters and the path with the weights integrated out, and the factor that gave it."""
    sigma = value_of(z, SIGMA, problem)
    factor = gram.copy()
    ridge = sigma * sigma / (value_of(z, GAMMA, problem) * math.exp(log_scale))
    for k in range(SIZE):
        factor[k, k] += ridge
    density = 0.5 * SIZE * math.log(ridge) - eliminate(factor, SIZE) - len(problem.lagged) * math.log(sigma)
    errors = _squared_errors(value_of(z, A, problem), value_of(z, B, problem), factor)
    return density - 0.5 * errors / sigma**2 + log_prior_of(z, problem), factor


@kernel
def _log_mean_density(x: float, given: tuple[Array, int, Array, Problem]) -> float:
    z, j, factor, problem = given
    z[j] = x
    errors = _squared_errors(value_of(z, A, problem), value_of(z, B, problem), factor)
    return families.log_prior(problem.rows[j], x)[0] - 0.5 * errors / value_of(z, SIGMA, problem) ** 2


@kernel
def update_parameters(state: State, problem: Problem, rng: Generator) -> Array:
    """Metropolis steps for the kernel and sigma, slice sampling for a and b, and a Gibbs draw of the weights.

    Returns the returns' Hermite table at the new length scale.
    """
    z = state.z
    log_scale = state.log_scale[0]
    gram, of_x = _gram(state.v, value_of(z, LENGTH, problem), problem)
    current, factor = _collapsed(z, log_scale, gram, problem)
    for j in (LENGTH, GAMMA, LENGTH, SIGMA, LENGTH, GAMMA):
        moved = z.copy()
        other_gram = gram
        other_table = of_x
        shock = rng.standard_normal()
        if j == LENGTH:
            step = 0.3
        elif j == GAMMA:
            step = 1.3
        else:
            step = 1.7 / math.sqrt(len(state.v))
        moved[j] += shock * step
        if j == LENGTH:
            # A smoother function needs more amplitude for the same curvature.
            moved[GAMMA] += 1.2 * shock * rng.random()
            other_gram, other_table = _gram(state.v, value_of(moved, LENGTH, problem), problem)
        density, other_factor = _collapsed(moved, log_scale, other_gram, problem)
        if current - density < rng.standard_exponential():
            current = density
            factor = other_factor
            gram = other_gram
            of_x = other_table
            z[j] = moved[j]
            z[GAMMA] = moved[GAMMA]
    if not math.isfinite(current):
        return of_x
    for j in (A, B):
        z[j] = slice_sample(_log_mean_density, (z, j, factor, problem), z[j], 1.0, 10, rng)
    a = value_of(z, A, problem)
    b = value_of(z, B, problem)
    sigma = value_of(z, SIGMA, problem)
    for k in range(SIZE):
        explained = factor[k, SIZE + 2] - a * factor[k, SIZE] - b * factor[k, SIZE + 1]
        state.weights[k] = explained + sigma * rng.standard_normal()
    back_substitute(factor, state.weights)
    return of_x


@vector_kernel
def _log_tail_density(x: float, given: tuple[Array, int, float, Array, Problem]) -> float:
    """Of gamma or nu, holding the weights' variance: the process's scale makes up the difference."""
    z, j, log_variance, ratios, problem = given
    z[j] = x
    nu = value_of(z, NU, problem)
    log_scale = log_variance - math.log(value_of(z, GAMMA, problem))
    total = families.log_prior(problem.rows[j], x)[0] - math.lgamma(nu / 2)
    total += nu / 2 * (math.log(nu / 2 - 1) - log_scale) - (nu / 2 - 1) * math.exp(-log_scale)
    constant = noise.log_constant(nu)
    for t in range(len(ratios) if j == NU else 0):
        total += constant - noise.penalty(ratios[t], nu) if ratios[t] == ratios[t] else 0.0
    return total


@kernel
def update_tails(state: State, problem: Problem, rng: Generator) -> None:
    """Slice sampling for gamma, and for nu if it is estimated."""
    z = state.z
    ratios = problem.squares * np.exp(-state.v)
    log_variance = state.log_scale[0] + math.log(value_of(z, GAMMA, problem))
    for j in range(GAMMA, len(z), NU - GAMMA):
        z[j] = slice_sample(_log_tail_density, (z, j, log_variance, ratios, problem), z[j], 1.5, 10, rng)
    state.log_scale[0] = log_variance - math.log(value_of(z, GAMMA, problem))
