"""A random scan over segmentations, with each segment's own parameters integrated out.

A season's weights are drawn given the segments' parameters, by Metropolis-Hastings with a Fisher-scoring proposal,
which for normal noise is the full conditional itself.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from shiftzoo.models.core.priors import Prior, families
from shiftzoo.models.engines.numerics import Array, Draws, Generator, kernel
from shiftzoo.models.engines.numerics.arrays import concatenate
from shiftzoo.models.engines.numerics.sampling import draw_index, shuffle
from shiftzoo.models.engines.segmentation import recursions
from shiftzoo.models.engines.segmentation.segments import FREE, Segments, scratch_for
from shiftzoo.models.engines.segmentation.weights import IMPOSSIBLE, log_start_weights
from shiftzoo.models.segments.families.family import UNUSED_PARAMETER, Statistics
from shiftzoo.models.segments.likelihood import SegmentLikelihood

_SLIDE, _RELOCATE, _PARAMETERS, _REDRAW_ALL, _FLIP, _FLIP_PAIRS = range(6)
# Sweeps are made in rounds of a fixed size, so that the draws do not depend on how they are asked for.
_ROUND = 20
_SEASONAL_ROUND = 2


class Scoring(NamedTuple):
    """The log posterior of a season's weights, and the normal proposal from there. ``root root'`` is its precision."""

    log_density: float
    mean: Array
    root: Array

    def log_proposal(self, weights: Array) -> float:
        return np.log(np.diag(self.root)).sum() - 0.5 * np.sum(((weights - self.mean) @ self.root) ** 2)


class SegmentChain:
    """``season`` is the prior of a season's weights, and their starting values."""

    def __init__(
        self, likelihood: SegmentLikelihood, number: int, rng: Generator, season: tuple[Prior, Array] | None = None
    ) -> None:
        self._likelihood = likelihood
        self._rng = rng
        self._ready = list[Draws]()
        timeline = likelihood.timeline
        starts = likelihood.starting_points()
        self._z = np.clip(likelihood.space.unconstrain(starts)[number % len(starts)], -15, 8)
        places = np.arange(timeline.min_length, len(timeline.seen) - timeline.min_length + 1, timeline.min_length) - 1
        changes = min(5 * number, len(places) // 3) if timeline.fixed == FREE else timeline.fixed
        self._ends = np.zeros(len(timeline.seen), bool)
        self._ends[[*rng.choice(places, changes, replace=False), -1]] = True
        self._prior = season[0] if season else None
        self.weights: Array = season[1] if season else np.empty(0)
        self._waves = timeline.waves[timeline.seen]

    def resume(self, state: Draws) -> None:
        space = self._likelihood.space
        if space.size:
            self._z = space.unconstrain(space.join(state))[0]
        self._ends = state["segment_ends"].copy()
        self.weights = state.get("season_weight", self.weights)
        self._ready = []

    def advance(self, sweeps: int, tuning: bool) -> Draws:
        while sum(len(part["n_changes"]) for part in self._ready[:1]) + self._size * len(self._ready[1:]) < sweeps:
            self._ready.append(self._round())
        made = concatenate(self._ready)
        self._ready = [{name: values[sweeps:].copy() for name, values in made.items()}]
        return {} if tuning else {name: values[:sweeps] for name, values in made.items()}

    @property
    def _size(self) -> int:
        return _SEASONAL_ROUND if self._prior else _ROUND

    def _round(self) -> Draws:
        likelihood = self._likelihood
        space = self._likelihood.space
        family = self._likelihood.family
        if self._prior:
            statistics = Statistics(*family.statistics(self._waves @ self.weights))
            segments = likelihood.timeline.segments(family, statistics)
        else:
            statistics = likelihood.statistics
            segments = likelihood.at(space.constrain(self._z[None])[0])[0]
        # With a season there is no exact backend to turn to, so more is spent on crossing between modes.
        redraw_probability = (60 if self._prior else 30) / len(self._ends)
        theta, ends = _sweeps(
            self._z, self._ends, self._size, redraw_probability, segments, space.rows, bool(family.shared), self._rng
        )
        paths = likelihood.paths(theta, ends, self._rng, statistics)
        draws = space.split(theta) | likelihood.variables(paths, ends)
        if self._prior:
            draws["season_weight"] = np.tile(self.weights, (len(theta), 1))
            last = {name: values[-1, likelihood.timeline.seen] for name, values in paths.items()}
            self._update_season(self._prior, last, float(likelihood.unpack(theta[-1])[0]), np.r_[True, ends[-1, :-1]])
        return draws

    def _update_season(self, prior: Prior, paths: Draws, shared: float, fresh: Array) -> None:
        def scoring(weights: Array) -> Scoring:
            log_likelihood, gradient, data_information = self._likelihood.family.season_terms(
                paths, self._waves @ weights, self._waves, shared, fresh
            )
            gap = weights - prior.shift
            precision = np.broadcast_to(prior.scale**-2.0, len(weights))
            information = data_information + np.diag(precision)
            step = np.linalg.solve(information, gradient - precision * gap)
            log_density = float(log_likelihood - 0.5 * precision @ gap**2)
            return Scoring(log_density, weights + step, np.linalg.cholesky(information))

        self.scoring = here = scoring(self.weights)
        proposal = here.mean + solve_triangular(
            here.root.T, self._rng.standard_normal(len(here.mean)), check_finite=False
        )
        there = scoring(proposal)
        loss = here.log_density + here.log_proposal(proposal) - there.log_density - there.log_proposal(self.weights)
        if loss < self._rng.standard_exponential():
            self.weights = proposal


class _Terms(NamedTuple):
    """All that a segment's weight needs at the current parameters. ``one`` is room for one number."""

    segments: Segments
    shared: float
    scratch: Array
    start_weights: Array
    one: Array


@kernel
def _term(terms: _Terms, start: int, stop: int) -> float:
    """A segment's log marginal and its share of the log prior."""
    segments = terms.segments
    if stop - start < segments.min_length:
        return IMPOSSIBLE
    segments.log_marginals(terms.one, segments.sums, segments.constants, terms.shared, terms.scratch, start, stop)
    return terms.one[0] + terms.start_weights[start]


@kernel
def _next_end(ends: Array, i: int) -> int:
    while not ends[i]:
        i += 1
    return i


@kernel
def _fill_log_odds(out: Array, terms: _Terms, start: int, stop: int) -> None:
    """What a change after each inner point would add to this segment's log weight."""
    (log_marginals, _, sums, constants, _, _, min_length, _), shared, scratch, weights, one = terms
    unsplit = _term(terms, start, stop) - weights[start]
    log_marginals(out[start : stop - 1], sums, constants, shared, scratch, start + 1, stop)
    for i in range(start, stop - 1):
        log_marginals(one, sums, constants, shared, scratch, start, i + 1)
        if start + min_length <= i + 1 <= stop - min_length:
            out[i] = out[i] + one[0] + weights[i + 1] - unsplit
        else:
            out[i] = IMPOSSIBLE


@kernel
def _slide(ends: Array, terms: _Terms, rng: Generator) -> None:
    """Redraws each change anywhere between its neighbours."""
    changes = np.flatnonzero(ends)
    change_log_odds = np.empty(len(ends))
    start = 0
    for j in range(len(changes) - 1):
        ends[changes[j]] = False
        _fill_log_odds(change_log_odds, terms, start, changes[j + 1] + 1)
        start += draw_index(change_log_odds[start : changes[j + 1]], rng) + 1
        ends[start - 1] = True


@kernel
def _relocate(ends: Array, terms: _Terms, rng: Generator) -> None:
    """Redraws one change anywhere at all."""
    changes = np.flatnonzero(ends)
    if len(changes) > 1:
        ends[changes[int(rng.random() * (len(changes) - 1))]] = False
        change_log_odds = np.full(len(ends), -np.inf)
        start = 0
        for end in np.flatnonzero(ends):
            _fill_log_odds(change_log_odds, terms, start, int(end) + 1)
            start = int(end) + 1
        ends[draw_index(change_log_odds, rng)] = True


@kernel
def _flip(ends: Array, width: int, terms: _Terms, rng: Generator) -> None:
    """Adds or removes a change after each point in turn, or a pair ``width`` apart with none between.

    A brief excursion needs the pair: either of its changes alone fits no better than neither.
    """
    (log_marginals, _, sums, constants, _, _, min_length, _), shared, scratch, weights, one = terms
    start = 0
    following = _next_end(ends, 0)
    cached_bounds = (-1, -1)
    unsplit = 0.0
    for i in range(len(ends) - 1 - width):
        j = i + width
        if following <= i:
            following = _next_end(ends, i + 1)
        if following >= j and ends[i] == ends[j]:
            stop = (_next_end(ends, j + 1) if following == j else following) + 1
            if cached_bounds != (start, stop):
                cached_bounds = (start, stop)
                unsplit = _term(terms, start, stop)
            log_odds = -unsplit
            for a, b in ((start, i + 1), (i + 1, j + 1), (j + 1, stop)):
                if b - a >= min_length:
                    log_marginals(one, sums, constants, shared, scratch, a, b)
                    log_odds += one[0] + weights[a]
                elif b > a:
                    log_odds = IMPOSSIBLE
            present = log_odds > -40 and rng.random() * (1 + math.exp(-log_odds)) < 1
            ends[i] = ends[j] = present
            following = j if present and width else stop - 1
        if ends[i]:
            start = i + 1


@kernel
def _values(z: Array, priors: Array, has_shared: bool) -> tuple[float, float, float]:
    """The shared parameter, the rate and their log prior."""
    shared = UNUSED_PARAMETER
    rate = UNUSED_PARAMETER
    log_prior = 0.0
    for j in range(len(z)):
        value = families.constrain(priors[j], z[j])[0]
        log_prior = log_prior + families.log_prior(priors[j], z[j])[0]
        if has_shared and j == 0:
            shared = value
        else:
            rate = value
    return shared, rate, log_prior


@kernel
def _log_conditional(z: Array, ends: Array, segments: Segments, priors: Array, has_shared: bool) -> float:
    shared, rate, log_prior = _values(z, priors, has_shared)
    return log_prior + recursions.log_joint(segments, np.full(1, shared), np.full(1, rate), ends.reshape(1, -1))[0]


@kernel
def _update_parameters(
    z: Array, ends: Array, segments: Segments, priors: Array, has_shared: bool, rng: Generator
) -> None:
    """Metropolis steps of every size from 3 down to 0.003, which need no tuning."""
    current = _log_conditional(z, ends, segments, priors, has_shared)
    for j in range(len(z)):
        for power in range(-1, 7 if has_shared and not j else 3):
            old = z[j]
            z[j] += math.exp(-power) * rng.standard_normal()
            proposed = _log_conditional(z, ends, segments, priors, has_shared)
            if current - proposed < rng.standard_exponential():
                current = proposed
            else:
                z[j] = old


@kernel
def _sweeps(
    z: Array,
    ends: Array,
    total: int,
    redraw_probability: float,
    segments: Segments,
    priors: Array,
    has_shared: bool,
    rng: Generator,
) -> tuple[Array, Array]:
    """Random-scan collapsed Gibbs sampling. Returns the parameters and the segmentation after each sweep."""
    theta = np.empty((total, len(z)))
    drawn = np.zeros((total, len(ends)), np.bool_)
    stale = True
    for sweep in range(total):
        order = np.arange(6 if segments.fixed == FREE else 4)
        shuffle(order, rng)
        for move in order:
            if stale:
                shared, rate, _ = _values(z, priors, has_shared)
                scratch = scratch_for(segments, shared, True)[0]
                terms = _Terms(segments, shared, scratch, log_start_weights(segments, rate), np.empty(1))
            stale = move == _PARAMETERS
            if move == _SLIDE:
                _slide(ends, terms, rng)
            elif move == _RELOCATE:
                _relocate(ends, terms, rng)
            elif move == _PARAMETERS:
                _update_parameters(z, ends, segments, priors, has_shared, rng)
            elif move != _REDRAW_ALL:
                _flip(ends, 0 if move == _FLIP else int((len(ends) / 2) ** rng.random()), terms, rng)
            elif rng.random() < redraw_probability:
                # Forward filtering and backward sampling crosses between modes. It is quadratic, and so is run rarely.
                sums = recursions.forward(segments, shared, rate, False)
                fresh = recursions.trace_back(segments, shared, sums, rng, 1, False)
                for i in range(len(ends)):
                    ends[i] = fresh[0, i]
        for j in range(len(z)):
            theta[sweep, j] = families.constrain(priors[j], z[j])[0]
        for i in range(len(ends)):
            drawn[sweep, i] = ends[i]
    return theta, drawn
