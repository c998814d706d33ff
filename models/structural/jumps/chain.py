"""One chain of the sampler of a structural model with jumps: its start, and the reading of its sweeps."""

import copy
import math

import numpy as np
from scipy import special

from shiftzoo.models.core.priors import Prior
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.engines.numerics.keyed_random import new_keys, normal_rows
from shiftzoo.models.engines.numerics.lanes import WIDTH
from shiftzoo.models.engines.state_space.few_states import has_few_states
from shiftzoo.models.engines.state_space.simulation import SIGNAL, draw_states, normal_count
from shiftzoo.models.engines.state_space.system import System
from shiftzoo.models.structural import parts, sites
from shiftzoo.models.structural.approximation import ConditionallyGaussian
from shiftzoo.models.structural.design import Design
from shiftzoo.models.structural.gibbs import CATCHING_UP
from shiftzoo.models.structural.jumps import sweeps
from shiftzoo.models.structural.jumps.collapsed import collapse, whole_start
from shiftzoo.models.structural.jumps.shapes import JumpForm
from shiftzoo.models.structural.jumps.state import (
    Kept,
    Progress,
    State,
    Target,
)
from shiftzoo.models.structural.slicing import move_normals, new_walker, trades_among

# In units of the noise, the most wandering that a chain starts with.
_FIRST_WANDERING = {"sigma_level": 0.4, "sigma_slope": 0.02, "sigma_ar": 0.4, "sigma_first_slope": 1.0}
# The candidates for a Student-t's degrees of freedom are drawn for this many sweeps at a time.
_CANDIDATE_BLOCK = 256
# A chain starts from the median of this many draws of the default priors, which is seldom in their tails.
_STARTING_DRAWS = 25
# On the unconstrained scale, a start stays within this of zero, so that it is finite.
_FURTHEST_START = 30


class JumpChain:
    """A chain of the collapsed Gibbs sampler. ``share``, between zero and one, spreads the chains' starts."""

    def __init__(self, design: Design, jumps: JumpForm, priors: dict[str, Prior], share: float, rng: Generator) -> None:
        self._form = form = ConditionallyGaussian(design, priors, whole_start(design, priors))
        self._jumps = jumps
        self._rng, self._candidate_rng = rng.spawn(2)
        self._candidates = np.empty((0, WIDTH - 1))
        length = len(design.y)
        possible = np.flatnonzero(design.can_jump)
        rate_priors = priors["jump_rate"].rows[:, 1:3].copy()
        self._target = target = Target(
            with_coefficients=form.system._replace(baseline=np.empty(length)),
            bare=_without_coefficients(form.system),
            baseline=form.system.baseline,
            noise=form.noise,
            priors=form.space.rows,
            collapsed=collapse(design, jumps, priors),
            rate_priors=rate_priors,
            has_spread=jumps.has_spread,
            possible=possible,
            log_gammas=special.gammaln(np.arange(len(possible) + 2).clip(1) / 2),
        )
        walker = new_walker(self._first_position(share), self._sliced(), trades_among(form.space, length))
        if has_few_states(target.bare) and not form.has_counts:
            walker = walker._replace(shocks=np.zeros(target.bare.loadings.shape))
        shapes = np.zeros(length, np.int16)
        shapes[0] = len(jumps.shapes)
        self._state = State(
            position=walker.position,
            classes=form.usual_classes.copy(),
            coefficients=np.zeros(len(form.system.prior_mean)),
            shapes=shapes,
            grades=np.zeros(length, np.int8),
            sizes=np.zeros((length, jumps.directions.shape[1])),
            known=target.bare.baseline,
        )
        self._progress = Progress(
            walker=walker,
            rates=rate_priors[:, 0] / rate_priors.sum(axis=1),
            spread=np.zeros(length),
            usual=np.zeros(3),
            earlier=copy.deepcopy(self._state),
            log_weight=np.zeros(1),
            sweeps=np.zeros(1, np.int64),
        )
        sweeps.compile_parts_aside(target, self._state, self._progress, rng)
        self._normals = normal_rows(new_keys(1, self._rng), normal_count(target.bare))

    def resume(self, state: Draws) -> None:
        form = self._form
        current = self._state
        rng = self._rng
        design = form.design
        noise = form.noise
        self.advance(0, tuning=True)
        one_draw = {name: np.asarray(value)[None] for name, value in state.items()}
        if design.parameters:
            current.position[:] = form.space.unconstrain(form.space.join(state))[0]
        current.coefficients[:] = (design.assembly.join(one_draw, 1)[0] - form.linear.guess)[form.linear.columns]
        current.shapes[1:] = state["jump_shape"][1:]
        current.grades[1:] = self._jumps.draw_auxiliary(one_draw, rng)["jump_grade"][0, 1:]
        current.sizes[:] = state["jump_size"]
        current.known[:] = form.system.baseline + form.system.regressors @ current.coefficients
        current.known[:] += self._jumps.path(one_draw, self._jumps.total_loadings())[0]
        self._progress.rates[:] = state["jump_rate"]
        if self._jumps.has_spread:
            spread = state["sigma"] / state["sigma_obs"]
            self._progress.spread[:] = np.diff(np.log(spread), prepend=np.log(spread[0]))
            noise.points[sites.SPREAD] = spread**2
        theta = form.space.constrain(current.position[None])
        current.classes[0] = _draw_classes(noise, theta[0], parts.signal(design, one_draw)[0], rng)
        if form.has_counts:
            for _ in range(CATCHING_UP):
                move_normals(self._target.bare, noise, theta, current.classes, self._normals, rng)
            seen = sites.observe(noise, theta, current.classes)
            path = draw_states(self._target.bare, theta, seen.values, seen.variances, self._normals, SIGNAL).signal
            self._progress.log_weight[:] = sites.log_weights(noise, theta, seen, current.classes, path)

    def advance(self, count: int, tuning: bool) -> Draws:
        if not self._progress.sweeps[0]:
            self._sweep(sweeps.SETTLING_SWEEPS, tuning=True)
        kept = self._sweep(count, tuning)
        return {} if tuning else self._read(kept)

    def _sweep(self, count: int, tuning: bool) -> Kept:
        form = self._form
        state = self._state
        rows = 0 if tuning else count
        kept = Kept(
            positions=np.empty((rows, form.space.size)),
            states=np.empty((form.design.assembly.state_size, rows, len(state.known))),
            coefficients=np.empty((rows, len(state.coefficients))),
            shapes=np.zeros((rows, len(state.known)), np.int16),
            sizes=np.empty((rows, *state.sizes.shape)),
            rates=np.empty((rows, len(self._progress.rates))),
            spread=np.empty((rows, len(state.known))),
        )
        chain = (self._target, state, self._progress, self._normals)
        if form.has_counts:
            sweeps.sweep_with_counts(*chain, count, kept, self._rng)
            return kept
        sweeps.sweep_with_normal_mixtures(*chain, self._freedoms(count), kept, self._rng)
        return kept

    def _freedoms(self, count: int) -> Array:
        """Candidates for a Student-t's degrees of freedom, with a row for each of ``count`` sweeps.

        They are drawn in blocks of one size, so that the draws do not depend on how the sweeps are batched.
        """
        prior = self._form.space.priors.get("nu")
        if prior is None:
            return np.zeros((count, WIDTH - 1))
        while len(self._candidates) < count:
            block = prior.draw_unconstrained(_CANDIDATE_BLOCK * (WIDTH - 1), self._candidate_rng)
            self._candidates = np.vstack([self._candidates, block.reshape(_CANDIDATE_BLOCK, -1)])
        taken, self._candidates = np.split(self._candidates, [count])
        return taken

    def _read(self, kept: Kept) -> Draws:
        form = self._form
        design = self._form.design
        theta = form.space.constrain(kept.positions)
        draws = {name: x for name, x in form.space.split(theta).items() if name in design.parameters}
        draws |= design.read(kept.states, form.linear.unknowns(kept.coefficients))
        return self._jumps.added_to(draws, kept.rates, kept.shapes, kept.sizes, kept.spread)

    def _sliced(self) -> Array:
        """The places of the parameters that get slice updates. A Student-t's tails have cheaper ones."""
        noise = self._form.noise
        count = self._form.space.size if self._form.design.parameters else 0
        return np.setdiff1d(np.arange(count), noise.places[sites.FREEDOM :] if noise.nodes > 1 else ())

    def _first_position(self, share: float) -> Array:
        """With enough wandering that only plain jumps come at first. The rest come as the wandering dies down."""
        form = self._form
        design = self._form.design
        from_prior = form.defaults.constrain(form.defaults.draw(_STARTING_DRAWS, self._rng))
        theta = np.median(from_prior, axis=0, keepdims=True)
        for name, size in _FIRST_WANDERING.items():
            if name in design.parameters:
                theta[0, form.space.columns[name]] = size * design.scale.noise * math.exp(-1.5 * self._rng.random())
        if "sigma_obs" in design.parameters:
            theta[0, 0] = design.scale.noise * (0.3 + 0.4 * share)
        return np.clip(form.space.unconstrain(theta)[0], -_FURTHEST_START, _FURTHEST_START)


def _draw_classes(noise: sites.NoiseForm, theta: Array, signal: Array, rng: Generator) -> Array:
    """Draws each point's component of the noise's mixture, given the signal, by the Gumbel-max trick."""
    own = sites.make_sites(noise, theta)
    variances = own.variances[:, None] * own.multipliers
    log_likelihoods = -0.5 * (np.log(2 * np.pi * variances) + (own.values - signal)[:, None] ** 2 / variances)
    if noise.family != sites.SCALE_MIXTURE and len(own.multipliers) > 1:
        # A wild count says nothing of the signal. A regular one has its own likelihood in the place of its site's.
        size = sites.parameter(noise, theta, sites.SCALE, 1.0)
        points = noise.points
        log_likelihoods[:, 1] += own.corrections[1]
        for t, y in enumerate(points[sites.VALUE]):
            bounded = sites.bounded_size(size, y)
            log_mean = signal[t] + points[sites.LOG_EXPOSURE, t]
            log_likelihoods[t, 0] = sites.count_terms(noise.family, y, points[sites.TRIALS, t], bounded, log_mean)[0]
            log_likelihoods[t, 0] += points[sites.NORMALISER, t]
            if noise.family == sites.NEGATIVE_BINOMIAL:
                log_likelihoods[t, 0] += sites.size_normaliser(y, bounded)
    log_weights = own.log_weights + np.where(noise.observed[:, None], log_likelihoods, 0.0)
    return np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=1)


def _without_coefficients(system: System) -> System:
    return system._replace(
        baseline=system.baseline.copy(),
        regressors=np.empty((len(system.observed), 0)),
        prior_mean=np.empty(0),
        prior_precision=np.empty(0),
        start_regressors=np.empty((0, len(system.start_mean))),
    )
