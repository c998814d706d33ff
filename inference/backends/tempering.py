"""A pilot run of tempered sequential Monte Carlo, from the prior to the posterior.

Climbing finds peaks. Where several parameters can explain the same thing, most of the posterior may lie along ridges
and in other basins instead, and importance weights cannot report what was never proposed. A cloud that contracts from
the whole prior stays in all of them.
"""

import numpy as np

from shiftzoo.models.core.capabilities import Workers
from shiftzoo.models.core.target import Target
from shiftzoo.models.engines.numerics import Array, Generator
from shiftzoo.models.engines.resampling import effective_size, systematic_resample

_PARTICLES_EACH = 150
# The share of the particles that each rise in temperature leaves effective.
_KEPT = 0.5
_MOVES = 3
_LAST_MOVES = 8
_MOST_STAGES = 60
# The least and the greatest share of the gap between two other particles that a move may be.
_STEP_SHARES = (0.08, 1.2)


def explore(target: Target, workers: Workers, rng: Generator) -> Array:
    """Points that are roughly draws from the posterior, on the unconstrained scale. The priors must be proper."""
    cloud = _Cloud(target, workers, rng)
    power = 0.0
    for _ in range(_MOST_STAGES):
        if power == 1:
            break
        rise = _largest_rise(cloud.log_likelihood, 1 - power)
        cloud.resample(rise * cloud.log_likelihood)
        power = 1.0 if rise == 1 - power else power + rise
        for _ in range(_MOVES):
            cloud.move(power)
    return np.vstack([cloud.move(1.0).copy() for _ in range(_LAST_MOVES)])


def _largest_rise(log_likelihood: Array, most: float) -> float:
    wanted = _KEPT * np.isfinite(log_likelihood).sum()
    rise = most
    while effective_size(rise * log_likelihood) < wanted and rise > 1e-300:
        rise *= 0.8
    return rise


class _Cloud:
    def __init__(self, target: Target, workers: Workers, rng: Generator) -> None:
        self._target = target
        self._workers = workers
        self._rng = rng
        self._z = target.space.draw(_PARTICLES_EACH * target.space.size, rng)
        self._log_prior, self.log_likelihood = self._evaluate(self._z)

    def resample(self, log_weights: Array) -> None:
        kept = systematic_resample(log_weights, len(self._z), self._rng)
        self._z = self._z[kept]
        self._log_prior = self._log_prior[kept]
        self.log_likelihood = self.log_likelihood[kept]

    def move(self, power: float) -> Array:
        """One step of differential evolution Metropolis, on a random half of the coordinates or on all."""
        rng = self._rng
        z = self._z
        count, size = self._z.shape
        gaps = z[rng.permutation(count)] - z[rng.permutation(count)]
        moving = rng.random((count, size)) < rng.choice([0.4, 1.0], (count, 1))
        shares = np.exp(rng.uniform(np.log(_STEP_SHARES[0]), np.log(_STEP_SHARES[1]), (count, 1)))
        proposed = z + shares * gaps * moving
        log_prior, log_likelihood = self._evaluate(proposed)
        with np.errstate(invalid="ignore"):
            log_ratio = log_prior - self._log_prior + power * (log_likelihood - self.log_likelihood)
        accepted = log_ratio > -rng.standard_exponential(count)
        z[accepted] = proposed[accepted]
        self._log_prior[accepted] = log_prior[accepted]
        self.log_likelihood[accepted] = log_likelihood[accepted]
        return z

    def _evaluate(self, z: Array) -> tuple[Array, Array]:
        log_prior = self._target.space.evaluate(z).log_prior.sum(axis=1)
        density = self._target.log_density(z, self._workers)
        with np.errstate(invalid="ignore"):
            return log_prior, np.where(np.isfinite(density), density - log_prior, -np.inf)
