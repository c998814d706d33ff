"""Random-scan Gibbs on the two sigmas, with the level and coefficients from the simulation smoother.

Each sigma is updated both given the path and with the path integrated out. The first alone stalls when a
variance is near zero, since the path then pins it.
"""

import math

import numpy as np

from shiftzoo.models.core.numerics import Array, Draws, Generator, kernel
from shiftzoo.models.core.numerics.kalman import System, draw_states, log_marginal
from shiftzoo.models.core.numerics.sampling import shuffle, slice_sample
from shiftzoo.models.core.priors import families
from shiftzoo.models.trend.likelihood import TrendLikelihood


class TrendChain:
    def __init__(self, likelihood: TrendLikelihood, share: float, rng: Generator) -> None:
        self._likelihood, self._rng = likelihood, rng
        start = likelihood.system.scale * np.exp([[-3 * share, -3 * (1 - share)]])
        self._z = np.clip(likelihood.space.unconstrain(start)[0], -30, 8)

    def advance(self, sweeps: int, tuning: bool) -> Draws:
        likelihood, space = self._likelihood, self._likelihood.space
        z, *latents = _sweeps(self._z, sweeps, likelihood.y, likelihood.system, space.rows, self._rng)
        return space.split(space.constrain(z)) | likelihood.in_own_units(*latents)


@kernel
def _log_density(value: float, given: tuple[Array, int, float, float, Array, System, Array]) -> float:
    """Of coordinate ``j``: given ``count`` disturbances with these ``squares``, or collapsed if there are none."""
    z, j, count, squares, y, system, priors = given
    z[j] = value
    sigmas = (families.constrain(priors[0], z[0])[0], families.constrain(priors[1], z[1])[0])
    log_prior = families.log_prior(priors[j], z[j])[0]
    if not count:
        return log_prior + log_marginal(sigmas[0], sigmas[1], y, system)
    return log_prior - count * math.log(sigmas[j]) - 0.5 * squares * (system.scale / sigmas[j]) ** 2


@kernel
def _disturbances(j: int, y: Array, residuals: Array, level: Array, smooth: bool) -> tuple[float, float]:
    count = squares = 0.0
    for t in range(len(y)):
        if j == 0 and y[t] == y[t]:
            count, squares = count + 1, squares + residuals[t] ** 2
        elif j == 1 and t > smooth:
            move = level[t] - level[t - 1] - (level[t - 1] - level[t - 2] if smooth else 0.0)
            count, squares = count + 1, squares + move**2
    return count, squares


@kernel
def _sweeps(
    z: Array, total: int, y: Array, system: System, priors: Array, rng: Generator
) -> tuple[Array, Array, Array]:
    draws, levels = np.empty((total, 2)), np.empty((total, len(y)))
    coefficients, residuals = np.empty((total, len(system.columns))), np.empty(0)
    for sweep in range(total):
        order = np.arange(5)
        shuffle(order[:4], rng)
        stale = True
        for move in order:
            j, collapsed = int(move % 2), bool(move < 2)
            if stale and not collapsed:
                sigmas = (families.constrain(priors[0], z[0])[0], families.constrain(priors[1], z[1])[0])
                residuals = draw_states(sigmas[0], sigmas[1], y, system, rng, coefficients[sweep], levels[sweep])
            # The fifth move only sees to it that the path which is kept is a fresh one.
            if move < 4:
                count, squares = (
                    (0.0, 0.0) if collapsed else _disturbances(j, y, residuals, levels[sweep], system.smooth)
                )
                z[j] = slice_sample(_log_density, (z, j, count, squares, y, system, priors), z[j], 6.0, 1, rng)
            stale = collapsed
        draws[sweep, 0], draws[sweep, 1] = z[0], z[1]
    return draws, coefficients, levels
