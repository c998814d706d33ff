"""Metropolis-Hastings updates of each series' two sds, in all the series at once."""

from collections.abc import Callable

import numpy as np

from shiftzoo.models.core.priors import families
from shiftzoo.models.engines.numerics import Array, Generator

# The range of a random walk's steps in the log of an sd. The least is over the root of the number of points.
_STEPS = (1.5, 6.0)
# Of the independent proposals: their degrees of freedom, and their spread over that of the tuning draws.
_FREEDOM = 4.0
_WIDENING = 1.2
# The tuning draws that are needed for those, and the least weight of the latest.
_FEWEST_TUNED = 15
_ADAPTATION = 0.01
_INDEPENDENT_MOVES = 2


class SdSampler:
    """``rows`` are the priors of ``sigma_obs`` in every series, and then of ``sigma_level``."""

    def __init__(self, rows: Array, length: int, rng: Generator) -> None:
        self._rows = rows
        self._rng = rng
        self._log_steps = np.log([_STEPS[0] / np.sqrt(length), _STEPS[1]])
        self._mean = np.zeros((2, len(rows) // 2))
        self._covariance = np.zeros((2, *self._mean.shape))
        self._tuned = 0

    def move(self, sds: Array, log_likelihoods: Callable[[Array], Array], tuning: bool) -> Array:
        """``sds`` is (2, series). ``log_likelihoods`` gives one for each series."""
        z = families.unconstrain_rows(self._rows, sds.reshape(1, -1)).reshape(sds.shape)
        sds, density = self._evaluate(z, log_likelihoods)
        is_tuned = self._tuned >= _FEWEST_TUNED
        later_proposal = self._independent if is_tuned else self._walk
        for propose in [self._walk] + [later_proposal] * _INDEPENDENT_MOVES:
            proposed, correction = propose(z)
            proposed_sds, proposed_density = self._evaluate(proposed, log_likelihoods)
            accepted = proposed_density - density + correction > -self._rng.standard_exponential(len(density))
            z = np.where(accepted, proposed, z)
            sds = np.where(accepted, proposed_sds, sds)
            density = np.where(accepted, proposed_density, density)
        if tuning:
            self._learn(z)
        return sds

    def _evaluate(self, z: Array, log_likelihoods: Callable[[Array], Array]) -> tuple[Array, Array]:
        sds, _, log_priors, _ = families.evaluate_rows(self._rows, z.reshape(1, -1)).reshape(4, *z.shape)
        return sds, log_likelihoods(sds) + log_priors.sum(axis=0)

    def _walk(self, z: Array) -> tuple[Array, Array]:
        """A random-walk proposal, with steps of every size, in one sd or the other."""
        rng = self._rng
        width = z.shape[1]
        steps = np.exp(rng.uniform(self._log_steps[0], self._log_steps[1], width)) * rng.standard_normal(width)
        return z + steps * (np.arange(2)[:, None] == rng.integers(2, size=width)), np.zeros(width)

    def _independent(self, z: Array) -> tuple[Array, Array]:
        """An independence proposal, from a Student-t that is fitted to the tuning draws."""
        rng = self._rng
        (first, both), (_, second) = _WIDENING**2 * self._covariance
        first = first + np.exp(2 * self._log_steps[0]) / 4
        slope = both / first
        sds = np.sqrt([first, second - slope * both + np.exp(2 * self._log_steps[0]) / 4])
        new = rng.standard_normal(z.shape) * np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, z.shape[1]))
        gaps = z - self._mean
        old = np.array([gaps[0], gaps[1] - slope * gaps[0]]) / sds
        proposed = self._mean + sds * new
        proposed[1] += slope * sds[0] * new[0]
        log_new, log_old = (-(_FREEDOM / 2 + 1) * np.log1p(np.sum(x**2, axis=0) / _FREEDOM) for x in (new, old))
        return proposed, log_old - log_new

    def _learn(self, z: Array) -> None:
        self._tuned += 1
        weight = max(2 / (1 + self._tuned), _ADAPTATION)
        gaps = z - self._mean
        self._mean += weight * gaps
        self._covariance = (1 - weight) * (self._covariance + weight * gaps[:, None] * gaps)
