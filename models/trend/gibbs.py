"""Random-scan Gibbs on the sigmas, with the states and coefficients from the simulation smoother.

Each sigma is updated with the path integrated out, and where the path shows its shocks, given the path too. The
second alone stalls when a variance is near zero, since the path then pins it.
"""

import math

import numpy as np

from shiftzoo.models.core.priors import families
from shiftzoo.models.engines.numerics import Array, Draws, Generator, kernel
from shiftzoo.models.engines.numerics.kalman import System, log_marginal
from shiftzoo.models.engines.numerics.sampling import shuffle, slice_sample
from shiftzoo.models.engines.numerics.smoother import States, draw_states, empty_states
from shiftzoo.models.trend.likelihood import TrendLikelihood


class TrendChain:
    def __init__(self, likelihood: TrendLikelihood, share: float, rng: Generator) -> None:
        self._likelihood, self._rng = likelihood, rng
        logs = [-3 * share, -3 * (1 - share), *[-2 - 3 * share] * (likelihood.space.size - 2)]
        self._z = np.clip(likelihood.space.unconstrain(likelihood.system.scale * np.exp([logs]))[0], -30, 8)

    def advance(self, sweeps: int, tuning: bool) -> Draws:
        likelihood, space = self._likelihood, self._likelihood.space
        theta, states = _sweeps(self._z, sweeps, likelihood.y, likelihood.system, space.rows, self._rng)
        return space.split(theta) | likelihood.in_own_units(states)


@kernel
def _log_density(z: float, given: tuple[Array, int, float, float, Array, System, Array]) -> float:
    """Of sigma ``j``: given ``count`` disturbances with these ``squares``, or collapsed if there are none."""
    sigmas, j, count, squares, y, system, priors = given
    sigmas[j], log_prior = families.constrain(priors[j], z)[0], families.log_prior(priors[j], z)[0]
    if not count:
        return log_prior + log_marginal(sigmas, y, system)
    return log_prior - count * math.log(sigmas[j]) - 0.5 * squares * (system.scale / sigmas[j]) ** 2


@kernel
def _disturbances(j: int, y: Array, residuals: Array, level: Array, system: System) -> tuple[float, float]:
    count = squares = 0.0
    for t in range(len(y)):
        if j == 0 and y[t] == y[t]:
            count, squares = count + 1, squares + residuals[t] ** 2
        elif j == 1 and t > system.smooth:
            move = level[t] - level[t - 1] - (level[t - 1] - level[t - 2] if system.smooth else 0.0)
            count, squares = count + 1, squares + move**2 / system.steps[t - 1]
    return count, squares


@kernel
def _sweeps(z: Array, total: int, y: Array, system: System, priors: Array, rng: Generator) -> tuple[Array, States]:
    size, residuals = len(z), np.empty(0)
    theta, states, sigmas = np.empty((total, size)), empty_states(total, len(y), system), np.empty(size)
    # Over uneven steps a smooth level does not show its slope's shocks.
    moves = size + 2 - (system.smooth and np.any(system.steps != 1))
    for j in range(size):
        sigmas[j] = families.constrain(priors[j], z[j])[0]
    for sweep in range(total):
        order = np.arange(moves + 1)
        shuffle(order[:moves], rng)
        stale = True
        for move in order:
            j, collapsed = int(move % size), bool(move < size)
            if stale and not collapsed:
                residuals = draw_states(sigmas, y, system, rng, states, sweep)
            # The last move only sees to it that the path which is kept is a fresh one.
            if move < moves:
                count, squares = (
                    (0.0, 0.0) if collapsed else _disturbances(j, y, residuals, states.level[sweep], system)
                )
                z[j] = slice_sample(_log_density, (sigmas, j, count, squares, y, system, priors), z[j], 6.0, 1, rng)
                sigmas[j] = families.constrain(priors[j], z[j])[0]
            stale = collapsed
        for j in range(size):
            theta[sweep, j] = sigmas[j]
    return theta, states
