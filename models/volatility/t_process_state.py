"""What the moves of the t-process's particle Gibbs sampler share.

The returns and the log variance are standardised, and begin with a time before the first return.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.priors import families
from shiftzoo.models.engines.numerics import Array, kernel, vector_kernel
from shiftzoo.models.volatility import basis, noise
from shiftzoo.models.volatility.basis import DEGREE, PAIRS, SIZE, hermite_table

A, B, GAMMA, LENGTH, SIGMA, NU = range(6)
# The entries of `State.tuned`, and the rows of `State.guide`.
SCANS, LOG_STEP, A_SLOPE, B_SLOPE = range(4)
GUIDE_MEAN, GUIDE_LINEAR, GUIDE_PRECISION, GUIDE_LATER_PRECISION, GUIDE_SLOPE = range(5)


class Problem(NamedTuple):
    squares: Array
    lagged: Array
    rows: Array
    fixed_nu: float


class State(NamedTuple):
    z: Array  # the unconstrained parameters
    weights: Array
    v: Array
    log_scale: Array  # of the inverse-gamma variable that makes the process a t
    # What tuning has learnt: the scans so far, the log of the leapfrog step, and the derivatives of a and b by their z.
    tuned: Array
    # Running means for each time: the log variance; the linear term and the precision of its return's log density in
    # it; the precision that all the returns from there on give it; and the slope of f.
    guide: Array


class Transition(NamedTuple):
    """``f`` at time t is ``a v + drift[t] + exp(-rate v²)`` times a polynomial with the coefficients ``powers[t]``."""

    a: float
    drift: Array
    rate: float
    powers: Array
    sigma: float


@kernel
def value_of(z: Array, j: int, problem: Problem) -> float:
    if j == NU and problem.fixed_nu != noise.ESTIMATED:
        return problem.fixed_nu
    return families.constrain(problem.rows[j], z[j])[0]


@kernel
def log_prior_of(z: Array, problem: Problem) -> float:
    total = 0.0
    for j in range(len(z)):
        total += families.log_prior(problem.rows[j], z[j])[0]
    return total


@vector_kernel
def transition_of(
    a: float, b: float, length: float, sigma: float, weights: Array, lagged: Array, of_x: Array
) -> Transition:
    rate, polynomials = basis.polynomials(length)
    mixed = np.zeros((DEGREE + 1, DEGREE + 1))
    for k in range(SIZE):
        for power in range(DEGREE + 1):
            mixed[PAIRS[k, 1], power] += weights[k] * polynomials[power, PAIRS[k, 0]]
    return Transition(a, b * lagged, rate, np.dot(of_x[1:].T, mixed), sigma)


@kernel
def transition_at(z: Array, weights: Array, problem: Problem, of_x: Array) -> Transition:
    a = value_of(z, A, problem)
    b = value_of(z, B, problem)
    length = value_of(z, LENGTH, problem)
    return transition_of(a, b, length, value_of(z, SIGMA, problem), weights, problem.lagged, of_x)


@vector_kernel
def step(work: Array, states: Array, t: int, f: Transition) -> None:
    """Writes the mean and the sd of each state's successor into the two rows of ``work``."""
    powers = f.powers[t]
    drift = f.drift[t]
    for i in range(len(states)):
        work[0, i] = f.a * states[i] + drift + basis.nonlinear_part(states[i], f.rate, powers)[0]
        work[1, i] = f.sigma


@vector_kernel
def features(v: Array, of_x: Array, length: float, spare_rows: int) -> Array:
    """A row for each basis function, and a column for each step of the path."""
    count = len(v) - 1
    of_v = hermite_table(v[:-1], np.full(count, length))
    out = np.empty((SIZE + spare_rows, count))
    for k in range(SIZE):
        row = out[k]
        first = of_v[PAIRS[k, 0] + 1]
        second = of_x[PAIRS[k, 1] + 1]
        for t in range(count):
            row[t] = first[t] * second[t]
    return out


@vector_kernel
def eliminate(matrix: Array, count: int) -> float:
    """Cholesky's first ``count`` rows, in place in the upper triangle. The rest become the Schur complement.

    Returns the log determinant of the factor, which is NaN if rounding has left none.
    """
    log_determinant = 0.0
    for j in range(count):
        pivot = matrix[j]
        root = math.sqrt(matrix[j, j])
        log_determinant += math.log(root)
        for k in range(len(pivot)):
            pivot[k] = pivot[k] / root if k >= j else 0.0
        for i in range(j + 1, len(matrix)):
            multiple = pivot[i]
            for k in range(len(pivot)):
                matrix[i, k] -= multiple * matrix[j, k]
    return log_determinant


@vector_kernel
def back_substitute(upper: Array, x: Array) -> None:
    for j in range(len(x) - 1, -1, -1):
        for k in range(j + 1, len(x)):
            x[j] -= upper[j, k] * x[k]
        x[j] /= upper[j, j]
