"""Random-scan Metropolis-within-Gibbs for linear stochastic volatility.

Tuning fits a Gaussian approximation to each return's density in the log variance. With those the path is Gaussian and
tridiagonal, which gives proposals for whole blocks, and a non-centred update to interweave with the centred one.
Each proposal is accepted against the true t density, so there are no mixing weights and nothing is approximate.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.numerics import Array, Draws, Generator, kernel, vector_kernel, vector_math
from shiftzoo.models.core.numerics.sampling import shuffle
from shiftzoo.models.core.priors import ParameterSpace, families
from shiftzoo.models.volatility import noise

_LONG_BLOCKS, _SHORT_BLOCKS, _NON_CENTRED, _CENTRED, _NU = range(5)
_SCANS_PER_DRAW = 2


class _State(NamedTuple):
    z: Array  # the unconstrained parameters
    v: Array  # the path
    # The approximations, as exp(linear * v - precision * v**2 / 2).
    precision: Array
    linear: Array
    # What tuning has learnt of mu, phi and sigma, and then [scans so far, log step size].
    mean: Array
    covariance: Array
    progress: Array


class VolatilityChain:
    def __init__(self, space: ParameterSpace, y: Array, fixed_nu: float, start: Array, rng: Generator) -> None:
        self._space, self._rng = space, rng
        self._fixed = (y * y, space.rows, fixed_nu)
        z = np.clip(space.unconstrain(start[None])[0], -8, 8)
        seen = np.isfinite(y)
        level = np.log(np.nanmean(y * y))
        linear = np.where(seen, 0.4 * level + np.minimum(y * y / np.exp(level), 5) / 2 - 0.5, 0)
        spread = np.diag([1 / space.rows[0, 4] ** 2, 4.0, 4.0]) * min(10 / len(y), 0.1)
        self._state = _State(z, np.full(len(y), level), 0.4 * seen, linear, z[:3].copy(), spread, np.zeros(2))
        mu, phi, sigma = space.constrain(z[None])[0, :3]
        _draw_block(self._state.v, self._state.v, 0, len(y), mu, phi, sigma, self._state, np.empty((2, len(y))), rng)

    def advance(self, sweeps: int, tuning: bool) -> Draws:
        z, paths = _sweeps(self._state, sweeps, tuning, *self._fixed, self._rng)
        return self._space.split(self._space.constrain(z)) | {"log_variance": paths}


@kernel
def _parameters(z: Array, rows: Array) -> tuple[float, float, float, float]:
    """mu, phi, sigma, and their log prior."""
    log_prior = 0.0
    for j in range(3):
        log_prior += families.log_prior(rows[j], z[j])[0]
    mu, phi = families.constrain(rows[0], z[0])[0], families.constrain(rows[1], z[1])[0]
    return mu, phi, families.constrain(rows[2], z[2])[0], log_prior


@vector_kernel
def _log_weights(v: Array, squares: Array, nu: float, precision: Array, linear: Array, out: Array) -> float:
    """Each return's true log density less its approximation's, and their sum."""
    total = 0.0
    for t in range(len(v)):
        out[t] = noise.log_kernel(squares[t], v[t], nu) - v[t] * (linear[t] - 0.5 * precision[t] * v[t])
        total += out[t]
    return total


@kernel
def _factor_tridiagonal(
    v: Array, start: int, stop: int, mu: float, phi: float, sigma: float, state: _State, work: Array
) -> None:
    """Leaves in ``work`` the variance and offset of each ``(v - mu) / sigma`` of a block, given the next."""
    last, precision, linear = len(v) - 1, state.precision, state.linear
    variance, offset = 0.0, (v[start - 1] - mu) / sigma if start else 0.0
    for t in range(start, stop):
        diagonal = (1 + phi * phi if 0 < t < last else 1.0) + sigma * sigma * precision[t]
        variance = 1 / (diagonal - phi * phi * variance)
        offset = variance * (sigma * (linear[t] - precision[t] * mu) + phi * offset)
        work[0, t], work[1, t] = variance, offset


@kernel
def _draw_block(
    out: Array,
    v: Array,
    start: int,
    stop: int,
    mu: float,
    phi: float,
    sigma: float,
    state: _State,
    work: Array,
    rng: Generator,
) -> None:
    _factor_tridiagonal(v, start, stop, mu, phi, sigma, state, work)
    u = (v[stop] - mu) / sigma if stop < len(v) else 0.0
    for t in range(stop - 1, start - 1, -1):
        u = work[1, t] + phi * work[0, t] * u + math.sqrt(work[0, t]) * rng.standard_normal()
        out[t] = mu + sigma * u


@kernel
def _update_blocks(length: int, state: _State, squares: Array, rows: Array, nu: float, rng: Generator) -> None:
    """Every other block at once, and then the rest. Their edges fall at random."""
    v, count = state.v, len(state.v)
    mu, phi, sigma, _ = _parameters(state.z, rows)
    work, old, new = np.empty((2, count)), np.empty(count), np.empty(count)
    origin = -int(rng.random() * length)
    _log_weights(v, squares, nu, state.precision, state.linear, old)
    for parity in range(2):
        proposal = v.copy()
        for edge in range(origin + parity * length, count, 2 * length):
            _draw_block(proposal, v, max(edge, 0), min(edge + length, count), mu, phi, sigma, state, work, rng)
        _log_weights(proposal, squares, nu, state.precision, state.linear, new)
        for edge in range(origin + parity * length, count, 2 * length):
            loss = 0.0
            for t in range(max(edge, 0), min(edge + length, count)):
                loss += old[t] - new[t]
            if loss < rng.standard_exponential():
                for t in range(max(edge, 0), min(edge + length, count)):
                    v[t] = proposal[t]


@vector_kernel
def _gaussian_evidence(mu: float, phi: float, state: _State, work: Array) -> float:
    total, precision, linear = 0.5 * math.log(1 - phi * phi), state.precision, state.linear
    for t in range(len(linear)):
        total += 0.5 * (vector_math.log(work[0, t]) + work[1, t] ** 2 / work[0, t])
        total += mu * (linear[t] - 0.5 * precision[t] * mu)
    return total


@kernel
def _step(state: _State, size: float, rng: Generator) -> Array:
    """A random-walk proposal for mu, phi and sigma."""
    root = np.linalg.cholesky(state.covariance)
    z = state.z.copy()
    for j in range(3):
        shock = size * rng.standard_normal()
        for i in range(j, 3):
            z[i] += root[i, j] * shock
    return z


@kernel
def _update_non_centred(state: _State, squares: Array, rows: Array, nu: float, tuning: bool, rng: Generator) -> None:
    """Holds the path's standardised residuals, which say almost nothing about the parameters."""
    v, count = state.v, len(state.v)
    work, shocks, proposal, scratch = np.empty((2, count)), np.empty(count), np.empty(count), np.empty(count)
    mu, phi, sigma, log_prior = _parameters(state.z, rows)
    _factor_tridiagonal(v, 0, count, mu, phi, sigma, state, work)
    for t in range(count):
        after = (v[t + 1] - mu) / sigma if t + 1 < count else 0.0
        shocks[t] = ((v[t] - mu) / sigma - work[1, t] - phi * work[0, t] * after) / math.sqrt(work[0, t])
    current = log_prior + _gaussian_evidence(mu, phi, state, work)
    current += _log_weights(v, squares, nu, state.precision, state.linear, scratch)
    for _ in range(4):
        z = _step(state, math.exp(state.progress[1]), rng)
        mu, phi, sigma, log_prior = _parameters(z, rows)
        _factor_tridiagonal(v, 0, count, mu, phi, sigma, state, work)
        u = 0.0
        for t in range(count - 1, -1, -1):
            u = work[1, t] + math.sqrt(work[0, t]) * shocks[t] + phi * work[0, t] * u
            proposal[t] = mu + sigma * u
        proposed = log_prior + _gaussian_evidence(mu, phi, state, work)
        proposed += _log_weights(proposal, squares, nu, state.precision, state.linear, scratch)
        accepted = current - proposed < rng.standard_exponential()
        if accepted:
            current = proposed
            _copy(state.z, z)
            _copy(v, proposal)
        if tuning:
            state.progress[1] += (accepted - 0.3) / math.sqrt(10 + state.progress[0])


@kernel
def _copy(target: Array, source: Array) -> None:
    # Slice assignment takes numba seconds to compile.
    for i in range(len(source)):
        target[i] = source[i]


@vector_kernel
def _log_path_density(z: Array, v: Array, rows: Array) -> float:
    mu, phi, sigma, log_prior = _parameters(z, rows)
    total = (1 - phi * phi) * (v[0] - mu) ** 2
    for t in range(len(v) - 1):
        total += (v[t + 1] - mu - phi * (v[t] - mu)) ** 2
    return log_prior + 0.5 * math.log(1 - phi * phi) - len(v) * math.log(sigma) - 0.5 * total / sigma**2


@kernel
def _update_centred(state: _State, rows: Array, rng: Generator) -> None:
    """The plain conditional, which mixes well just where the approximations are poor: when sigma is large."""
    current = _log_path_density(state.z, state.v, rows)
    for j in (0, 1, 2, 0, 1, 2):
        z = state.z.copy()
        z[j] += math.sqrt(state.covariance[j, j]) * math.exp(1 - 3 * rng.random()) * rng.standard_normal()
        proposed = _log_path_density(z, state.v, rows)
        if current - proposed < rng.standard_exponential():
            current, state.z[j] = proposed, z[j]


@vector_kernel
def _log_nu_density(z: float, row: Array, v: Array, squares: Array) -> float:
    nu = families.constrain(row, z)[0]
    total, constant = families.log_prior(row, z)[0], noise.log_constant(nu)
    for t in range(len(v)):
        total += noise.log_kernel(squares[t], v[t], nu) + (constant if squares[t] == squares[t] else 0.0)
    return total


@kernel
def _update_nu(state: _State, squares: Array, row: Array, rng: Generator) -> None:
    current = _log_nu_density(state.z[3], row, state.v, squares)
    for _ in range(4):
        z = state.z[3] + math.exp(0.7 - 2.5 * rng.random()) * rng.standard_normal()
        proposed = _log_nu_density(z, row, state.v, squares)
        if current - proposed < rng.standard_exponential():
            current, state.z[3] = proposed, z


@kernel
def _adapt(state: _State, squares: Array, nu: float) -> None:
    """Running means that forget the start: each return's slope and curvature, and the parameters' spread."""
    state.progress[0] += 1
    rate = 3 / (state.progress[0] + 12)
    for t in range(len(squares)):
        if squares[t] == squares[t]:
            ratio = min(squares[t] * math.exp(-state.v[t]), 50.0)
            pull = noise.pull(ratio, nu)
            curvature = pull / (1 + ratio / (nu - 2))
            state.precision[t] += rate * (curvature - state.precision[t])
            state.linear[t] += rate * (pull - 0.5 + curvature * state.v[t] - state.linear[t])
    gap = state.z[:3] - state.mean
    for i in range(3):
        state.mean[i] += rate * gap[i]
        for j in range(3):
            state.covariance[i, j] += 0.6 * rate * (gap[i] * gap[j] + 1e-12 * (i == j) - state.covariance[i, j])


@kernel
def _sweeps(
    state: _State, sweeps: int, tuning: bool, squares: Array, rows: Array, fixed_nu: float, rng: Generator
) -> tuple[Array, Array]:
    z, paths = np.empty((sweeps, len(state.z))), np.empty((sweeps, len(squares)))
    estimated, nu = fixed_nu == noise.ESTIMATED, fixed_nu
    for sweep in range(sweeps):
        for _ in range(_SCANS_PER_DRAW):
            order = np.arange(4 + estimated)
            shuffle(order, rng)
            for move in order:
                if estimated:
                    nu = families.constrain(rows[3], state.z[3])[0]
                if move <= _SHORT_BLOCKS:
                    length = 20 + int(60 * rng.random()) if move == _LONG_BLOCKS else 1 + int(24 * rng.random() ** 2)
                    _update_blocks(length, state, squares, rows, nu, rng)
                elif move == _NON_CENTRED:
                    _update_non_centred(state, squares, rows, nu, tuning, rng)
                elif move == _CENTRED:
                    _update_centred(state, rows, rng)
                else:
                    _update_nu(state, squares, rows[3], rng)
            if tuning:
                _adapt(state, squares, nu)
        _copy(z[sweep], state.z)
        _copy(paths[sweep], state.v)
    return z, paths
