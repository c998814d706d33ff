"""The t-process's moves that carry the path along, for when sigma is so small that the path pins ``f`` down."""

import math

import numpy as np

from shiftzoo.models.core.priors import families
from shiftzoo.models.engines.numerics import Array, Generator, kernel, vector_kernel, vector_math
from shiftzoo.models.volatility import basis, noise
from shiftzoo.models.volatility.basis import DEGREE, PAIRS, SIZE
from shiftzoo.models.volatility.t_process_state import (
    A_SLOPE,
    B_SLOPE,
    GAMMA,
    GUIDE_LATER_PRECISION,
    GUIDE_LINEAR,
    GUIDE_MEAN,
    GUIDE_PRECISION,
    GUIDE_SLOPE,
    LENGTH,
    LOG_STEP,
    NU,
    SCANS,
    SIGMA,
    A,
    B,
    Problem,
    State,
    Transition,
    back_substitute,
    eliminate,
    features,
    transition_at,
    transition_of,
    value_of,
)

_LEAPFROG_STEPS = 12


@vector_kernel
def _joint(
    x: Array, z: Array, precision: float, shrinkage: Array, of_x: Array, problem: Problem
) -> tuple[float, Array, Array]:
    """The log density, its gradient and the path. ``x`` is the weights, a, b, and each ``v[t] - shrinkage[t] f``."""
    count = len(problem.lagged)
    nu = value_of(z, NU, problem)
    length = value_of(z, LENGTH, problem)
    a, a_stretch = families.constrain(problem.rows[A], x[SIZE])
    b, b_stretch = families.constrain(problem.rows[B], x[SIZE + 1])
    f = transition_of(a, b, length, value_of(z, SIGMA, problem), x, problem.lagged, of_x)
    v = np.empty(count + 1)
    gradient = np.zeros(len(x))
    slopes, by_f, scores = np.empty((3, count))
    rest = x[SIZE + 2 :]
    by_rest = gradient[SIZE + 2 :]
    after = v[1:]
    squares = problem.squares[1:]
    density = -0.5 * rest[0] ** 2
    v[0] = rest[0]
    for t in range(count):
        nonlinear, slope = basis.nonlinear_part(v[t], f.rate, f.powers[t])
        expected = a * v[t] + f.drift[t] + nonlinear
        after[t] = shrinkage[t + 1] * expected + rest[t + 1]
        slopes[t] = a + slope
        by_f[t] = (after[t] - expected) / f.sigma**2
    for t in range(count):
        density += noise.log_kernel(squares[t], after[t], nu) - 0.5 * (f.sigma * by_f[t]) ** 2
        penalty_slope = noise.penalty_slope(squares[t] * vector_math.exp(-after[t]), nu)
        scores[t] = (penalty_slope - 0.5 if squares[t] == squares[t] else 0.0) - by_f[t]
    from_later = by_a = by_b = 0.0
    for t in range(count - 1, -1, -1):
        by_rest[t + 1] = scores[t] + from_later
        by_f[t] += shrinkage[t + 1] * by_rest[t + 1]
        from_later = slopes[t] * by_f[t]
        by_a = by_a + by_f[t] * v[t]
        by_b = by_b + by_f[t] * problem.lagged[t]
    by_rest[0] = from_later - v[0]
    by_power = np.empty((DEGREE + 1, count))
    for t in range(count):
        by_power[0, t] = by_f[t] * vector_math.exp(-f.rate * v[t] * v[t])
    for power in range(DEGREE):
        for t in range(count):
            by_power[power + 1, t] = by_power[power, t] * v[t]
    by_pair = np.dot(basis.polynomials(length)[1].T, np.dot(by_power, of_x[1:].T))
    for k in range(SIZE):
        density -= 0.5 * precision * x[k] ** 2
        gradient[k] = by_pair[PAIRS[k, 0], PAIRS[k, 1]] - precision * x[k]
    for j, slope in enumerate((by_a * a_stretch, by_b * b_stretch)):
        log_prior, prior_slope = families.log_prior(problem.rows[j], x[SIZE + j])
        density = density + log_prior
        gradient[SIZE + j] = slope + prior_slope
    return density, gradient, v


@vector_kernel
def _metric(state: State, precision: float, shrinkage: Array, of_x: Array, problem: Problem) -> Array:
    """The factor of Fisher's information about the weights, a and b, along the path that tuning found typical."""
    centre = state.guide[GUIDE_MEAN]
    slopes = state.guide[GUIDE_SLOPE]
    sigma = value_of(state.z, SIGMA, problem)
    direct = features(centre, of_x, value_of(state.z, LENGTH, problem), 2)
    size = SIZE + 2
    for t in range(len(centre) - 1):
        by_a = state.tuned[A_SLOPE] * centre[t]
        by_b = state.tuned[B_SLOPE] * problem.lagged[t]
        direct[SIZE, t] = by_a
        direct[SIZE + 1, t] = by_b
    carried = np.zeros(size)
    design = np.empty((len(centre) - 1, size))
    for t in range(len(design)):
        root = math.sqrt(0.4 * shrinkage[t + 1] ** 2 + ((1 - shrinkage[t + 1]) / sigma) ** 2)
        carry = slopes[t] * shrinkage[t]
        for k in range(size):
            carried[k] = carry * carried[k] + direct[k, t]
            design[t, k] = root * carried[k]
    factor = np.dot(design.T, design)
    for k in range(size):
        factor[k, k] += precision if k < SIZE else 1.5
    eliminate(factor, size)
    return factor


@vector_kernel
def _update_momentum(momentum: Array, gradient: Array, size: float, factor: Array, sds: Array) -> None:
    """The leapfrog integrator's step for the momentum, which is whitened. It overwrites the gradient."""
    for j in range(len(factor)):
        solved = gradient[j] / factor[j, j]
        momentum[j] += size * solved
        for k in range(len(factor)):
            gradient[k] -= factor[j, k] * solved
    for t in range(len(sds)):
        momentum[len(factor) + t] += size * sds[t] * gradient[len(factor) + t]


@kernel
def update_function(state: State, problem: Problem, of_x: Array, tuning: bool, rng: Generator) -> None:
    """Hamiltonian Monte Carlo on ``f`` and the path together, with a step of random size."""
    f = transition_at(state.z, state.weights, problem, of_x)
    v = state.v
    z = state.z
    x = np.empty(SIZE + 2 + len(v))
    shrinkage, sds = np.empty((2, len(v)))
    precision = math.exp(-state.log_scale[0])
    precision /= value_of(z, GAMMA, problem)
    for k in range(SIZE + 2):
        x[k] = state.weights[k] if k < SIZE else z[k - SIZE]
    x[SIZE + 2] = v[0]
    shrinkage[0] = 0.0
    sds[0] = 1 / math.sqrt(1 + state.guide[GUIDE_LATER_PRECISION, 0])
    for t in range(len(v) - 1):
        shrinkage[t + 1] = 1 / (1 + f.sigma**2 * state.guide[GUIDE_LATER_PRECISION, t + 1])
        expected = f.a * v[t] + f.drift[t] + basis.nonlinear_part(v[t], f.rate, f.powers[t])[0]
        x[SIZE + 3 + t] = v[t + 1] - shrinkage[t + 1] * expected
        sds[t + 1] = f.sigma * math.sqrt(shrinkage[t + 1])
    density, gradient, path = _joint(x, z, precision, shrinkage, of_x, problem)
    # On an unstable path rounding errors grow, and the steps do not give it back.
    if not np.abs(path - v).sum() < 1e-4:
        return
    factor = _metric(state, precision, shrinkage, of_x, problem)
    momentum = rng.standard_normal(len(x))
    energy = 0.5 * np.dot(momentum, momentum) - density
    size = math.exp(state.tuned[LOG_STEP] - 1.5 * rng.random())
    for leap in range(_LEAPFROG_STEPS):
        _update_momentum(momentum, gradient, size if leap else size / 2, factor, sds)
        velocity = momentum[: SIZE + 2].copy()
        back_substitute(factor, velocity)
        for k in range(len(x)):
            x[k] += size * (velocity[k] if k < SIZE + 2 else sds[k - SIZE - 2] * momentum[k])
        density, gradient, path = _joint(x, z, precision, shrinkage, of_x, problem)
    _update_momentum(momentum, gradient, size / 2, factor, sds)
    accepted = 0.5 * np.dot(momentum, momentum) - density - energy < rng.standard_exponential()
    if accepted:
        for target, source in ((state.weights, x[:SIZE]), (z, x[SIZE : SIZE + 2]), (v, path)):
            for i in range(len(source)):
                target[i] = source[i]
    if tuning:
        state.tuned[LOG_STEP] += (accepted - 0.7) / math.sqrt(10 + state.tuned[SCANS])


@vector_kernel
def _guided(
    v: Array, shocks: Array, forward: bool, sigma: float, nu: float, f: Transition, lines: Array, problem: Problem
) -> float:
    """The path from its guided shocks, or those from the path. Returns the log density of the shocks.

    Each step is drawn towards what the later returns suggest, by a backward information filter on the linearised model.
    """
    count = len(v)
    variance = sigma * sigma
    slope, intercept, linear, precision = lines
    shrinkage, offset, sd = np.empty((3, count))
    later_precision = later_linear = 0.0
    for t in range(count - 1, -1, -1):
        later_linear = linear[t] + slope[t] * (later_linear - later_precision * intercept[t])
        later_precision = precision[t] + slope[t] * slope[t] * later_precision
        spread = variance if t else 1.0
        shrinkage[t] = 1 / (1 + spread * later_precision)
        later_precision = later_precision * shrinkage[t]
        later_linear = later_linear * shrinkage[t]
        step_variance = spread * shrinkage[t]
        offset[t] = spread * later_linear
        sd[t] = math.sqrt(step_variance)
    density = expected = 0.0
    for t in range(count):
        if forward:
            v[t] = shrinkage[t] * expected + (offset[t] + sd[t] * shocks[t])
        else:
            shocks[t] = (v[t] - shrinkage[t] * expected - offset[t]) / sd[t]
        density -= 0.5 * (v[t] - expected) ** 2 * (1 / variance if t else 1.0)
        if t < count - 1:
            expected = f.a * v[t] + f.drift[t] + basis.nonlinear_part(v[t], f.rate, f.powers[t])[0]
    squares = problem.squares
    for t in range(count):
        density += noise.log_kernel(squares[t], v[t], nu) + 0.5 * vector_math.log(shrinkage[t])
    return density


@kernel
def update_sigma(state: State, problem: Problem, f: Transition, rng: Generator) -> None:
    """Holds the guided shocks, which say far less about sigma than the path or the plain shocks do."""
    v = state.v
    z = state.z
    row = problem.rows[SIGMA]
    nu = value_of(state.z, NU, problem)
    lines = np.zeros((4, len(v)))
    shocks, proposal = np.empty((2, len(v)))
    for t in range(len(v)):
        centre = state.guide[GUIDE_MEAN, t]
        lines[2, t] = state.guide[GUIDE_LINEAR, t]
        lines[3, t] = state.guide[GUIDE_PRECISION, t]
        if t < len(v) - 1:
            nonlinear, slope = basis.nonlinear_part(centre, f.rate, f.powers[t])
            lines[0, t] = f.a + slope
            lines[1, t] = f.drift[t] + nonlinear - slope * centre
    current = _guided(v, shocks, False, f.sigma, nu, f, lines, problem) + families.log_prior(row, z[SIGMA])[0]
    for _ in range(3):
        moved = z[SIGMA] + math.exp(0.7 - 2.5 * rng.random()) * rng.standard_normal()
        density = _guided(proposal, shocks, True, families.constrain(row, moved)[0], nu, f, lines, problem)
        density += families.log_prior(row, moved)[0]
        if current - density < rng.standard_exponential():
            current = density
            z[SIGMA] = moved
            for t in range(len(v)):
                v[t] = proposal[t]


@kernel
def adapt_guide(state: State, problem: Problem, f: Transition, nu: float) -> None:
    state.tuned[SCANS] += 1
    rate = 3 / (state.tuned[SCANS] + 12)
    guide = state.guide
    for j in (A, B):
        state.tuned[A_SLOPE + j] += rate * (
            families.constrain(problem.rows[j], state.z[j])[1] - state.tuned[A_SLOPE + j]
        )
    for t, v in enumerate(state.v):
        ratio = min(problem.squares[t] * math.exp(-v), 50.0)
        seen = problem.squares[t] == problem.squares[t]
        penalty_slope = noise.penalty_slope(ratio, nu)
        curvature = penalty_slope / (1 + ratio / (nu - 2))
        guide[GUIDE_MEAN, t] += rate * (v - guide[GUIDE_MEAN, t])
        guide[GUIDE_LINEAR, t] += (
            rate * (penalty_slope - 0.5 + curvature * v - guide[GUIDE_LINEAR, t]) if seen else -guide[GUIDE_LINEAR, t]
        )
        guide[GUIDE_PRECISION, t] += (
            rate * (curvature - guide[GUIDE_PRECISION, t]) if seen else -guide[GUIDE_PRECISION, t]
        )
    later_precision = guide[GUIDE_PRECISION, -1]
    for t in range(len(state.v) - 2, -1, -1):
        guide[GUIDE_LATER_PRECISION, t + 1] += rate * (later_precision - guide[GUIDE_LATER_PRECISION, t + 1])
        slope = f.a + basis.nonlinear_part(state.v[t], f.rate, f.powers[t])[1]
        later_precision = guide[GUIDE_PRECISION, t] + slope * slope * later_precision / (
            1 + f.sigma**2 * later_precision
        )
        guide[GUIDE_SLOPE, t] += rate * (slope - guide[GUIDE_SLOPE, t])
    guide[GUIDE_LATER_PRECISION, 0] += rate * (later_precision - guide[GUIDE_LATER_PRECISION, 0])
