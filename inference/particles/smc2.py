"""SMC²: each parameter particle carries its own filter, and is rejuvenated by particle Metropolis-Hastings."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from shiftzoo.inference.job import Tick
from shiftzoo.inference.particles import loops
from shiftzoo.inference.particles.cloud import moments, reweigh
from shiftzoo.inference.particles.sequential import BATCH_WORK, Pass, new_seed, setting_for
from shiftzoo.models.core.capabilities import Dynamics
from shiftzoo.models.core.lazy import stats
from shiftzoo.models.engines.numerics import Array, Generator, in_blocks
from shiftzoo.models.engines.resampling import systematic_resample

# Rejuvenation goes on until each particle has moved this often on average, or the tries run out.
_MOVES_WANTED = 1.0
_MOST_TRIES = 10
# Before the last point this share of those moves will do, since more rejuvenations follow.
_EARLY_SHARE = 0.6
# A rejuvenation with under this share of them has failed.
_FAILING_SHARE = 0.2
# Each rejuvenation filters the whole past, so a run in which they keep failing would never end.
_MOST_FAILURES = 5
# The sd of a random-walk proposal, as a share of the cloud's own.
_RANDOM_WALK_SD = 0.7


class _Population(NamedTuple):
    """A row per parameter particle."""

    z: Array
    theta: Array
    log_target: Array
    states: Array
    log_weights: Array


class SMC2:
    def __init__(self, dynamics: Dynamics, count: int, inner: int, rng: Generator, tick: Tick) -> None:
        self._dynamics = dynamics
        self._count = count
        self._inner = inner
        self._rng = rng
        self._tick = tick
        self._failures = 0
        self._step = loops.pointer(dynamics.step)
        self._setting = setting_for(dynamics)

    def run(self, draws: int) -> Pass:
        rows = self._dynamics.rows
        count = self._count
        population = self._begin(self._dynamics.space.draw(count, self._rng))
        log_weights = np.full(count, -np.log(count))
        weights = np.empty(count)
        records = np.empty((len(rows), loops.PARAMETERS + 2 * self._dynamics.space.size))
        for t, record in enumerate(records):
            summary = self._advance(population, rows[t : t + 1]).T.copy()
            scores, _, sds = summary
            record[loops.SCORE], record[loops.ESS] = reweigh(log_weights, scores, weights)
            record[loops.STATE_MEAN], between = moments(summary, 1, weights)
            record[loops.STATE_SD] = np.hypot(between, np.sqrt(weights @ np.nan_to_num(sds) ** 2))
            theta = population.theta.T.copy()
            record[loops.PARAMETERS :] = np.ravel([moments(theta, j, weights) for j in range(len(theta))])
            if record[loops.ESS] < loops.RESAMPLE_BELOW * count or t == len(rows) - 1:
                population = self._resample_move(population, log_weights, rows[: t + 1])
                log_weights.fill(-np.log(count))
            self._tick(1 / len(rows))
        return Pass(population.z[systematic_resample(log_weights, draws, self._rng)], records, {})

    def _begin(self, z: Array) -> _Population:
        theta, _, log_prior, _ = self._dynamics.space.evaluate(z)
        states = self._dynamics.start(np.repeat(theta.T, self._inner, axis=1), self._rng)
        states = states.reshape(-1, len(z), self._inner).transpose(1, 0, 2).copy()
        return _Population(
            z, theta, log_prior.sum(axis=1), states, np.full((len(z), self._inner), -np.log(self._inner))
        )

    def _advance(self, population: _Population, rows: Array) -> Array:
        _, theta, log_target, states, log_weights = population
        parts = []
        for block in in_blocks(len(theta), max(BATCH_WORK // (len(rows) * states[0].size), 1)):
            self._tick(0)
            arrays = (states[block], theta[block], log_weights[block])
            parts.append(loops.filter_each(self._step, *arrays, self._setting, rows, new_seed(self._rng)))
        results = np.concatenate(parts)
        log_target += results[:, 0]
        return results

    def _resample_move(self, population: _Population, log_weights: Array, rows: Array) -> _Population:
        weights = np.exp(log_weights - logsumexp(log_weights))
        mean = weights @ population.z
        covariance = (population.z - mean).T @ ((population.z - mean) * weights[:, None])
        # A cloud that has collapsed to a point keeps a little of its former spread, to grow back from.
        covariance += np.diag(population.z.var(axis=0) / self._count + 1e-12)
        root = np.linalg.cholesky(covariance)
        standard = stats.multivariate_t(np.zeros(len(mean)), df=5)
        chosen = systematic_resample(log_weights, self._count, self._rng)
        population = _Population(*(array[chosen] for array in population))
        moves = 0.0
        for attempt in range(_MOST_TRIES):
            old = np.linalg.solve(root, (population.z - mean).T).T
            # Independent proposals mix fastest. A random walk now and then frees those stuck in the tails.
            if attempt % 3 == 1:
                new = old + _RANDOM_WALK_SD * self._rng.standard_normal(old.shape)
                correction = 0.0
            else:
                new = standard.rvs(self._count, self._rng).reshape(old.shape)
                correction = standard.logpdf(old) - standard.logpdf(new)
            proposal = self._begin(mean + new @ root.T)
            self._advance(proposal, rows)
            with np.errstate(invalid="ignore"):
                loss = population.log_target - proposal.log_target - correction
            accepted = loss < self._rng.standard_exponential(self._count)
            for ours, theirs in zip(population, proposal, strict=True):
                ours[accepted] = theirs[accepted]
            moves += accepted.mean()
            if moves >= _MOVES_WANTED * (1.0 if len(rows) == len(self._dynamics.rows) else _EARLY_SHARE):
                break
        if moves < _FAILING_SHARE * _MOVES_WANTED:
            self._failures += 1
        if self._failures > _MOST_FAILURES:
            raise RuntimeError(
                f"smc2 could not renew its particles by point {len(rows):,}: the filters' likelihoods are too noisy."
                " Raise state_particles, or use another backend"
            )
        return population
