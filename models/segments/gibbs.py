"""A random scan over segmentations, with each segment's own parameters integrated out."""

import math

import numpy as np

from shiftzoo.models.core.numerics import Array, Draws, Generator, kernel
from shiftzoo.models.core.numerics.sampling import draw_index, shuffle
from shiftzoo.models.core.numerics.segment_costs import Segments, cost
from shiftzoo.models.core.numerics.segmentation import FREE, changes_of, log_likelihood_given, log_prior_terms
from shiftzoo.models.core.priors import families
from shiftzoo.models.segments.likelihood import SegmentLikelihood

_SLIDE, _RELOCATE, _PARAMETERS, _FLIP, _FLIP_PAIRS = range(5)


class SegmentChain:
    def __init__(self, likelihood: SegmentLikelihood, number: int, rng: Generator) -> None:
        self._likelihood = likelihood
        # Two streams, so that the draws do not depend on how the sweeps are batched.
        self._rng, self._path_rng = rng.spawn(2)
        starts, count = likelihood.starting_points(), len(likelihood.segments.values)
        self._z = np.clip(likelihood.space.unconstrain(starts)[number % len(starts)], -15, 8)
        changes = min(5 * number, count // 3) if likelihood.fixed == FREE else likelihood.fixed
        self._ends = np.zeros(count, bool)
        self._ends[[*rng.choice(count - 1, changes, replace=False), -1]] = True

    def advance(self, sweeps: int, tuning: bool) -> Draws:
        likelihood, space = self._likelihood, self._likelihood.space
        z, ends = _sweeps(self._z, self._ends, sweeps, likelihood.segments, space.rows, likelihood.unit, self._rng)
        theta = space.constrain(z)
        return {} if tuning else space.split(theta) | likelihood.paths(theta, ends, self._path_rng)


@kernel
def _cost(segments: Segments, start: int, stop: int, shared: float) -> float:
    """Compiled once, where `cost` would be copied into each caller."""
    return cost(segments, start, stop, shared)


@kernel
def _next_end(ends: Array, i: int) -> int:
    while not ends[i]:
        i += 1
    return i


@kernel
def _fill_gains(out: Array, segments: Segments, start: int, stop: int, shared: float) -> None:
    """What a change after each inner point would add to this segment's log evidence."""
    whole = _cost(segments, start, stop, shared)
    for i in range(start, stop - 1):
        out[i] = cost(segments, start, i + 1, shared) + cost(segments, i + 1, stop, shared) - whole


@kernel
def _slide(ends: Array, segments: Segments, shared: float, rng: Generator) -> None:
    """Redraws each change anywhere between its neighbours."""
    changes, gains, start = changes_of(ends), np.empty(len(ends)), 0
    for j in range(len(changes) - 1):
        ends[changes[j]] = False
        _fill_gains(gains, segments, start, changes[j + 1] + 1, shared)
        start += draw_index(gains[start : changes[j + 1]], rng) + 1
        ends[start - 1] = True


@kernel
def _relocate(ends: Array, segments: Segments, shared: float, rng: Generator) -> None:
    """Redraws one change anywhere at all."""
    changes = changes_of(ends)
    if len(changes) > 1:
        ends[changes[int(rng.random() * (len(changes) - 1))]] = False
        gains, start = np.full(len(ends), -np.inf), 0
        for end in changes_of(ends):
            _fill_gains(gains, segments, start, end + 1, shared)
            start = end + 1
        ends[draw_index(gains, rng)] = True


@kernel
def _flip(ends: Array, width: int, segments: Segments, shared: float, log_odds: float, rng: Generator) -> None:
    """Adds or removes a change after each point in turn, or a pair ``width`` apart with none between.

    A brief excursion needs the pair: either of its changes alone fits no better than neither.
    """
    start, following = 0, _next_end(ends, 0)
    for i in range(len(ends) - 1 - width):
        j = i + width
        if following <= i:
            following = _next_end(ends, i + 1)
        if following >= j and ends[i] == ends[j]:
            stop = (_next_end(ends, j + 1) if following == j else following) + 1
            gain = cost(segments, start, i + 1, shared) + cost(segments, j + 1, stop, shared) + log_odds
            gain += (_cost(segments, i + 1, j + 1, shared) + log_odds if width else 0.0) - _cost(
                segments, start, stop, shared
            )
            present = gain > -40 and rng.random() * (1 + math.exp(-gain)) < 1
            ends[i] = ends[j] = present
            following = j if present and width else stop - 1
        if ends[i]:
            start = i + 1


@kernel
def _log_conditional(z: float, j: int, ends: Array, segments: Segments, priors: Array, unit: float) -> float:
    value, log_prior = families.constrain(priors[j], z)[0], families.log_prior(priors[j], z)[0]
    if j == 0:
        return log_prior + log_likelihood_given(segments, ends, value / unit)
    constant, log_odds = log_prior_terms(len(ends), value, FREE)
    return log_prior + constant + (ends.sum() - 1) * log_odds


@kernel
def _update_parameters(z: Array, ends: Array, segments: Segments, priors: Array, unit: float, rng: Generator) -> None:
    """Metropolis steps of every size from 3 down to 0.003, which need no tuning."""
    for j in range(len(z)):
        current = _log_conditional(z[j], j, ends, segments, priors, unit)
        for power in range(-1, 7):
            proposal = z[j] + math.exp(-power) * rng.standard_normal()
            proposed = _log_conditional(proposal, j, ends, segments, priors, unit)
            if current - proposed < rng.standard_exponential():
                z[j], current = proposal, proposed


@kernel
def _sweeps(
    z: Array, ends: Array, total: int, segments: Segments, priors: Array, unit: float, rng: Generator
) -> tuple[Array, Array]:
    """``z`` is the shared parameter, and then the rate of changes unless their number is fixed."""
    z_draws, end_draws = np.empty((total, len(z))), np.zeros((total, len(ends)), np.bool_)
    for sweep in range(total):
        order = np.arange(3) if len(z) == 1 else np.array([0, 1, 2, 3, 4, 3, 4])
        shuffle(order, rng)
        for move in order:
            shared = families.constrain(priors[0], z[0])[0] / unit
            if move == _SLIDE:
                _slide(ends, segments, shared, rng)
            elif move == _RELOCATE:
                _relocate(ends, segments, shared, rng)
            elif move == _PARAMETERS:
                _update_parameters(z, ends, segments, priors, unit, rng)
            else:
                log_odds = log_prior_terms(len(ends), families.constrain(priors[1], z[1])[0], FREE)[1]
                width = 0 if move == _FLIP else int((len(ends) / 2) ** rng.random())
                _flip(ends, width, segments, shared, log_odds, rng)
        for j in range(len(z)):
            z_draws[sweep, j] = z[j]
        for i in changes_of(ends):
            end_draws[sweep, i] = True
    return z_draws, end_draws
