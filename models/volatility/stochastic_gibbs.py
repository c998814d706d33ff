"""Random-scan Metropolis-within-Gibbs for linear stochastic volatility.

A Gaussian approximation to the path gives proposals for whole blocks, and a non-centred update to interweave with the
centred one. Each is accepted against the true density, so there are no mixing weights. Particle Gibbs redraws the path
by conditional SMC in place of the blocks.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.lazy import ndimage
from shiftzoo.models.core.priors import ParameterSpace, families
from shiftzoo.models.engines import conditional_smc
from shiftzoo.models.engines.numerics import Array, Draws, Generator, by_reference, kernel, vector_kernel, vector_math
from shiftzoo.models.engines.numerics.keyed_random import fill_normal, new_key
from shiftzoo.models.engines.numerics.sampling import shuffle
from shiftzoo.models.volatility import mean, noise, stochastic_path
from shiftzoo.models.volatility.leverage import Form, Point, mean_part, next_state, point_of
from shiftzoo.models.volatility.stochastic_path import Anchors, Gaussian

_NON_CENTRED, _CENTRED = range(2)  # The third move is the path's.
_SCANS, _LOG_STEP, _ACCEPTANCE = range(3)
# The degrees of freedom of the independence sampler's t proposal.
_FREEDOM = 8.0
# The least and greatest spacing of the knots. Long blocks move the path's level; short ones are accepted at outliers.
_LONG_BLOCKS = (40, 140)
_SHORT_BLOCKS = (2, 26)
# The non-centred update's turns: the first weighs the present point, one is a random walk, and the others use the t.
_TURNS = 4
_RANDOM_WALK_TURN = 2
_RANDOM_WALK_ACCEPTANCE = 0.3


@by_reference
class _Problem(NamedTuple):
    y: Array
    rows: Array
    form: Form
    anchors: Anchors


@by_reference
class _State(NamedTuple):
    z: Array  # the unconstrained parameters
    u: Array
    # What tuning has learnt: the parameters' mean, covariance and its root, and the log variance's mean and variance.
    mean: Array
    covariance: Array
    root: Array
    moments: Array
    progress: Array


class VolatilityChain:
    """``particles`` is zero for block updates."""

    def __init__(
        self, space: ParameterSpace, y: Array, form: Form, start: Array, particles: int, rng: Generator
    ) -> None:
        self._space = space
        self._particles = particles
        self._rng = rng
        z = np.clip(space.unconstrain(start[None])[0], -8, 8)
        theta = space.constrain(z[None])[0]
        squares = mean.errors(mean_part(theta, form), np.array(y)) ** 2
        level = np.log(
            ndimage.uniform_filter1d(np.nan_to_num(squares, nan=np.nanmean(squares)), 15) + np.nanmean(squares) / 100
        )
        self._problem = _Problem(np.array(y), space.rows, form, Anchors(*np.empty((4, len(y)))))
        spread = np.full(space.size, 4.0)
        spread[0] = 1 / space.rows[0, 4] ** 2
        mean_part(spread, form)[:] = 0.1
        covariance = np.diag(spread) * min(10 / len(y), 0.1)
        moments = np.array([level, np.full(len(y), 0.25)])
        self._state = _State(z, np.zeros(len(y)), z.copy(), covariance, np.sqrt(covariance), moments, np.zeros(3))
        _place_anchors(self._problem.anchors, moments)
        gaussian = stochastic_path.empty_gaussian(len(y))
        point, errors, _ = _evaluate(z, self._problem)
        stochastic_path.approximate(gaussian, errors, point, self._problem.anchors)
        stochastic_path.factor(gaussian, point.phi, self._state.u, -1, 1)
        stochastic_path.backward_sample(self._state.u, gaussian, rng.standard_normal(len(y)))

    def resume(self, state: Draws) -> None:
        theta = self._space.join(state)
        point = point_of(theta[0], self._problem.form)
        self._state.z[:] = self._space.unconstrain(theta)[0]
        self._state.u[:] = (state["log_variance"] - point.mu) / point.sigma

    def advance(self, sweeps: int, tuning: bool) -> Draws:
        z = np.empty((sweeps, self._space.size))
        paths = np.empty((sweeps, len(self._state.u)))
        if self._particles:
            for sweep in range(sweeps):
                _update_by_particles(self._state, self._problem, self._particles, self._rng)
                _sweeps(z[sweep : sweep + 1], paths[sweep:], self._state, self._problem, tuning, False, self._rng)
        else:
            _sweeps(z, paths, self._state, self._problem, tuning, True, self._rng)
        return self._space.split(self._space.constrain(z)) | {"log_variance": paths}


@kernel
def _evaluate(z: Array, problem: _Problem) -> tuple[Point, Array, float]:
    """The parameters, the errors that they leave, and their log prior."""
    theta = np.empty(len(z))
    log_prior = 0.0
    for j in range(len(z)):
        theta[j] = families.constrain(problem.rows[j], z[j])[0]
        log_prior += families.log_prior(problem.rows[j], z[j])[0]
    return point_of(theta, problem.form), mean.errors(mean_part(theta, problem.form), problem.y), log_prior


@kernel
def _copy(target: Array, source: Array) -> None:
    # Slice assignment takes numba seconds to compile.
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def _update_blocks(state: _State, problem: _Problem, gaussian: Gaussian, work: Array, rng: Generator) -> None:
    """Block Metropolis-Hastings for the path.

    It redraws all the stretches between evenly spaced knots at once: long ones, and now and then short ones too.
    """
    u = state.u
    point, errors, _ = _evaluate(state.z, problem)
    old = work[0]
    new = work[1]
    proposal = work[2]
    count = len(u)
    stochastic_path.approximate(gaussian, errors, point, problem.anchors)
    stochastic_path.log_terms(old, u, errors, point)
    stochastic_path.log_weights(old, old, u, gaussian)
    for turn in range(1 + (point.leverage or _needs_local_move(state, rng))):
        shortest, longest = _SHORT_BLOCKS if turn else _LONG_BLOCKS
        # Squared, the share favours the very shortest.
        share = rng.random() ** 2 if turn else rng.random()
        spacing = shortest + int((longest - shortest) * share)
        first = int(rng.random() * spacing)
        stochastic_path.factor(gaussian, point.phi, u, first, spacing)
        fill_normal(new, new_key(rng))
        stochastic_path.backward_sample(proposal, gaussian, new)
        stochastic_path.log_terms(new, proposal, errors, point)
        stochastic_path.log_weights(new, new, proposal, gaussian)
        for knot in range(first - spacing, count, spacing):
            loss = 0.0
            for t in range(max(knot, 0), min(knot + spacing, count)):
                loss += old[t] - new[t]
            if loss < rng.standard_exponential():
                for t in range(max(knot, 0), min(knot + spacing, count)):
                    u[t] = proposal[t]
                    old[t] = new[t]


@vector_kernel
def _transition(work: Array, states: Array, t: int, given: tuple[Array, Point]) -> None:
    errors, point = given
    for i in range(len(states)):
        middle, variance = next_state((states[i] - point.mu) / point.sigma, errors[t], point)
        work[0, i] = point.mu + point.sigma * middle
        work[1, i] = point.sigma * math.sqrt(variance)


@kernel
def _update_by_particles(state: _State, problem: _Problem, count: int, rng: Generator) -> None:
    point, errors, _ = _evaluate(state.z, problem)
    v = point.mu + point.sigma * state.u
    start = (point.mu, point.sigma / math.sqrt(1 - point.phi**2))
    returns = (errors * errors, point.nu)
    for _ in range(_scans(state)):
        conditional_smc.update_path(v, start, _transition, (errors, point), noise.log_kernels, returns, count, rng)
    _copy(state.u, (v - point.mu) / point.sigma)


@kernel
def _propose(state: _State, independent: bool, rng: Generator) -> tuple[Array, float]:
    """From a t fitted to the posterior, or by a random walk. Also gives the log of the Hastings ratio."""
    size = len(state.z)
    root = state.root
    z = state.mean.copy() if independent else state.z.copy()
    whitened = np.empty(size)
    scale = math.sqrt(_FREEDOM / (2 * rng.standard_gamma(_FREEDOM / 2)))
    scale = scale if independent else math.exp(state.progress[_LOG_STEP])
    old = _FREEDOM
    new = _FREEDOM
    for j in range(size):
        shock = scale * rng.standard_normal()
        gap = state.z[j] - state.mean[j]
        for i in range(j, size):
            z[i] += root[i, j] * shock
        for i in range(j):
            gap -= root[j, i] * whitened[i]
        whitened[j] = gap / root[j, j]
        old = old + whitened[j] ** 2
        new = new + shock * shock
    return z, 0.5 * (_FREEDOM + size) * math.log(new / old) if independent else 0.0


@kernel
def _update_non_centred(
    state: _State, problem: _Problem, gaussian: Gaussian, work: Array, tuning: bool, rng: Generator
) -> None:
    """Metropolis-Hastings steps given the path's standardised residuals, which say little about the parameters."""
    shocks = work[0]
    scratch = work[1]
    proposal = work[2]
    progress = state.progress
    z = state.z
    hastings = 0.0
    current = 0.0
    for turn in range(_TURNS):
        independent = turn != _RANDOM_WALK_TURN
        if not independent and not _needs_local_move(state, rng):
            continue
        if turn:
            z, hastings = _propose(state, independent, rng)
        point, errors, density = _evaluate(z, problem)
        stochastic_path.approximate(gaussian, errors, point, problem.anchors)
        stochastic_path.factor(gaussian, point.phi, state.u, -1, 1)
        if turn:
            stochastic_path.backward_sample(proposal, gaussian, shocks)
        else:
            stochastic_path.standardise(shocks, gaussian, state.u)
        density += stochastic_path.log_terms(scratch, proposal if turn else state.u, errors, point)
        density += stochastic_path.log_jacobian(gaussian)
        accepted = turn > 0 and current - density - hastings < rng.standard_exponential()
        if accepted or not turn:
            current = density
        if accepted:
            _copy(state.z, z)
            _copy(state.u, proposal)
        if tuning and turn and independent:
            progress[_ACCEPTANCE] += (accepted - progress[_ACCEPTANCE]) / (5 + progress[_SCANS] / 2)
        elif tuning and turn:
            progress[_LOG_STEP] += 2 * (accepted - _RANDOM_WALK_ACCEPTANCE) / math.sqrt(10 + progress[_SCANS])


@kernel
def _update_centred(state: _State, problem: _Problem, work: Array, rng: Generator) -> None:
    """Metropolis steps given the log variances. They mix well where the approximation is poor: when sigma is large."""
    u = state.u
    scratch = work[1]
    proposal = work[2]
    point, errors, current = _evaluate(state.z, problem)
    current += stochastic_path.log_terms(scratch, u, errors, point) - len(u) * math.log(point.sigma)
    for _ in range(2):
        z = state.z.copy()
        j = int(rng.random() * len(state.z))
        z[j] += math.sqrt(state.covariance[j, j]) * math.exp(1 - 3 * rng.random()) * rng.standard_normal()
        other, errors, density = _evaluate(z, problem)
        shift = (point.mu - other.mu) / other.sigma
        stretch = point.sigma / other.sigma
        for t in range(len(u)):
            proposal[t] = shift + stretch * u[t]
        density += stochastic_path.log_terms(scratch, proposal, errors, other) - len(u) * math.log(other.sigma)
        if current - density < rng.standard_exponential():
            current = density
            point = other
            state.z[j] = z[j]
            _copy(u, proposal)


@vector_kernel
def _place_anchors(anchors: Anchors, moments: Array) -> None:
    centre, sharpness, below, above = anchors
    for t in range(len(centre)):
        sd = math.sqrt(moments[1, t] + 1e-4)
        centre[t] = moments[0, t]
        sharpness[t] = 0.5 / sd
        mean_level = centre[t]
        below[t] = vector_math.exp(0.5 * (sd - mean_level))
        above[t] = vector_math.exp(-0.5 * (sd + mean_level))


@vector_kernel
def _adapt(state: _State, problem: _Problem) -> None:
    """Adaptive Metropolis: updates the running moments, at a rate that forgets the start."""
    state.progress[_SCANS] += 1
    rate = 3 / (state.progress[_SCANS] + 12)
    point = _evaluate(state.z, problem)[0]
    size = len(state.z)
    centre = state.moments[0]
    variance = state.moments[1]
    covariance = state.covariance
    root = state.root
    for t in range(len(centre)):
        gap = point.mu + point.sigma * state.u[t] - centre[t]
        centre[t] += rate * gap
        variance[t] += rate * (gap * gap - variance[t])
    _place_anchors(problem.anchors, state.moments)
    for i in range(size):
        for j in range(i + 1):
            product = (state.z[i] - state.mean[i]) * (state.z[j] - state.mean[j]) + 1e-12 * (i == j)
            covariance[i, j] += rate * (product - covariance[i, j])
            rest = covariance[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            root[i, j] = math.sqrt(max(rest, 1e-4 * covariance[i, i])) if i == j else rest / root[j, j]
    for i in range(size):
        state.mean[i] += rate * (state.z[i] - state.mean[i])


@kernel
def _needs_local_move(state: _State, rng: Generator) -> bool:
    """Small steps serve where the fitted t is a poor proposal, so they are made as often as that is refused."""
    return rng.random() > state.progress[_ACCEPTANCE]


@kernel
def _scans(state: _State) -> int:
    """The number of scans for each draw: more where they are cheap, or the posterior is far from the fitted t."""
    return max(min(1 + 1000 // len(state.u), 4), int(0.7 / max(state.progress[_ACCEPTANCE], 0.11)))


@kernel
def _sweeps(
    z: Array, paths: Array, state: _State, problem: _Problem, tuning: bool, blocks: bool, rng: Generator
) -> None:
    gaussian = stochastic_path.empty_gaussian(len(state.u))
    work = np.empty((3, len(state.u)))
    for sweep in range(len(z)):
        for _ in range(_scans(state)):
            order = np.arange(3)
            shuffle(order, rng)
            for move in order:
                if move == _NON_CENTRED:
                    _update_non_centred(state, problem, gaussian, work, tuning, rng)
                elif move == _CENTRED:
                    if _needs_local_move(state, rng):
                        _update_centred(state, problem, work, rng)
                elif blocks:
                    _update_blocks(state, problem, gaussian, work, rng)
            if tuning:
                _adapt(state, problem)
        _copy(z[sweep], state.z)
        point = _evaluate(state.z, problem)[0]
        for t in range(len(state.u)):
            paths[sweep, t] = point.mu + point.sigma * state.u[t]
