"""The updates of the noise's regimes in a sweep, between a chain's state and the moves themselves."""

import math

import numpy as np

from shiftzoo.models.core.priors import families
from shiftzoo.models.engines.numerics import Array, Generator, inner_kernel, inner_loop, separate_kernel
from shiftzoo.models.engines.numerics.lanes import WIDTH
from shiftzoo.models.structural import sites
from shiftzoo.models.structural.jumps import spread, unseen
from shiftzoo.models.structural.jumps.state import (
    SPREADS,
    Progress,
    State,
    Target,
    copy_vector,
    parameters_of,
)
from shiftzoo.models.structural.sites import NoiseForm


@inner_kernel
def move_unseen_spread(target: Target, state: State, progress: Progress, rng: Generator) -> None:
    """Updates the regimes of the noise's sd with the states integrated out."""
    noise = target.noise
    theta = parameters_of(target, state)[0]
    length = len(state.known)
    thetas = np.empty((WIDTH, len(theta)))
    multipliers = np.empty(length)
    of_classes = sites.noise_classes(noise, theta)[0]
    for lane in range(WIDTH):
        copy_vector(theta, thetas[lane])
    for t in range(length):
        multipliers[t] = of_classes[state.classes[0, t]]
    values = noise.points[sites.VALUE : sites.VALUE + 1]
    scales = _scales(target, theta)
    fixed = unseen.Noise(
        target.bare,
        progress.walker.shocks,
        thetas,
        values,
        multipliers,
        target.possible,
        scales,
        np.empty((WIDTH, length)),
    )
    _rescale(scales, unseen.move_regimes(fixed, progress.spread, _log_odds_of_spread(progress), rng), state.position)
    _set_spread(noise, progress.spread)


@separate_kernel
def move_seen_spread(target: Target, state: State, progress: Progress, signal: Array, rng: Generator) -> None:
    """Updates the regimes of the noise's sd given the signal, by reversible jump MCMC."""
    noise = target.noise
    theta = parameters_of(target, state)[0]
    count = len(target.possible) + 1
    multipliers = sites.noise_classes(noise, theta)[0]
    sums = np.zeros(count + 1)
    changes = np.zeros(count)
    seen = 0
    for t in range(len(signal)):
        if noise.observed[t]:
            sums[seen + 1] = (
                sums[seen] + (noise.points[sites.VALUE, t] - signal[t]) ** 2 / multipliers[state.classes[0, t]]
            )
            changes[seen] = progress.spread[t]
            seen += 1
    scales = _scales(target, theta)
    attempts = 4 + 2 * round(progress.usual[SPREADS])
    errors = spread.Errors(sums, target.log_gammas)
    log_odds = _log_odds_of_spread(progress)
    _rescale(scales, spread.split_and_merge(errors, changes, scales, log_odds, attempts, rng), state.position)
    for i in range(1, count):
        progress.spread[target.possible[i - 1]] = changes[i]
    _set_spread(noise, progress.spread)


@inner_kernel
def _scales(target: Target, theta: Array) -> spread.Scales:
    """An outlier's scale moves in proportion with the first regime's."""
    places = np.empty(1 + (target.noise.places[sites.WILD_SIZE] >= 0), np.int64)
    places[-1] = target.noise.places[sites.WILD_SIZE]
    places[0] = target.noise.places[sites.SCALE]
    return spread.Scales(target.priors, places, theta)


@inner_kernel
def _rescale(scales: spread.Scales, factor: float, position: Array) -> None:
    for place in scales.places:
        position[place] = families.unconstrain(scales.priors[place], scales.theta[place] * factor)


@inner_loop
def _log_odds_of_spread(progress: Progress) -> float:
    return math.log(progress.rates[-1]) - math.log1p(-progress.rates[-1])


@inner_loop
def _set_spread(noise: NoiseForm, changes: Array) -> None:
    multiplier = 1.0
    for t in range(len(changes)):
        if changes[t]:
            multiplier *= math.exp(2 * changes[t])
        noise.points[sites.SPREAD, t] = multiplier
