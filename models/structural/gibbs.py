"""Random-scan Gibbs on the parameters, with the states and the coefficients integrated out.

A sampler that conditions on the states stalls when a variance is near zero, since the path then pins it. Here each
parameter gets a slice update under the Kalman filter's likelihood, and the simulation smoother draws the states last.

Heavy tails and outliers add each point's class, which is redrawn with the states integrated out too. Counts add the
normals from which the smoother makes its draw. They are held fixed while a parameter moves, so that the path moves
with it. They are themselves moved by elliptical slice sampling, under the weights that correct the Gaussian sites.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.priors import families
from shiftzoo.models.engines.numerics import Array, Draws, Generator, inner_kernel, kernel, lane_kernel
from shiftzoo.models.engines.numerics.keyed_random import fill_normal, new_key, new_keys, normal_rows
from shiftzoo.models.engines.numerics.lanes import WIDTH
from shiftzoo.models.engines.numerics.sampling import shuffle
from shiftzoo.models.engines.state_space.filtering import generalised_least_squares, log_likelihoods
from shiftzoo.models.engines.state_space.mixtures import redraw_classes
from shiftzoo.models.engines.state_space.simulation import SIGNAL, draw_states, normal_count
from shiftzoo.models.engines.state_space.system import System
from shiftzoo.models.structural import sites
from shiftzoo.models.structural.approximation import ConditionallyGaussian, EstimatedLikelihood
from shiftzoo.models.structural.blocking import HeldCoefficients
from shiftzoo.models.structural.interweaving import interweave
from shiftzoo.models.structural.likelihood import are_sigmas
from shiftzoo.models.structural.sites import NoiseForm, make_sites, observe

# A slice's first bracket, on the unconstrained scale: at the start, at most, and in mean moves once it is tuned.
_FIRST_WIDTH = 6.0
_WIDEST = 12.0
_WIDTH_IN_MOVES = 15.0
_ADAPTATION = 0.1
# Along the difference between two earlier positions, which follows the posterior's ridges.
_DIFFERENCE_WIDTH = 5.0
_HISTORY = 250
_MOST_BATCHES = 25
_MOST_SHRINKS = 100


class _Walker(NamedTuple):
    """A chain's parameters, on the unconstrained scale, and what it has learnt while tuning."""

    position: Array  # (d,)
    widths: Array  # (d,)
    history: Array  # (_HISTORY, d): its latest positions, in a ring
    tuned: Array  # (1,): the sweeps of tuning so far


@inner_kernel
def _log_densities(
    system: System, noise: NoiseForm, priors: Array, z: Array, classes: Array | None, normals: Array | None
) -> Array:
    theta, out = np.empty(z.shape), np.zeros(len(z))
    for i in range(len(z)):
        for j in range(len(priors)):
            theta[i, j] = families.constrain(priors[j], z[i, j])[0]
            out[i] += families.log_prior(priors[j], z[i, j])[0]
    if classes is None:
        variances = np.empty((len(z), 1))
        for i in range(len(z)):
            variances[i, 0] = theta[i, 0] ** 2
        _add(log_likelihoods(system, theta, noise.points[:1], variances), out)
    else:
        observations = observe(noise, theta, classes)
        _add(observations.log_constants, out)
        if normals is None:
            _add(log_likelihoods(system, theta, observations.values, observations.variances), out)
        else:
            drawn = draw_states(system, theta, observations.values, observations.variances, normals, SIGNAL)
            _add(drawn.log_likelihood.reshape(-1), out)
            _add(sites.log_weights(noise, theta, observations, classes, drawn.signal), out)
    return out


@inner_kernel
def _add(terms: Array, out: Array) -> None:
    """One term stands for all."""
    for i in range(len(out)):
        out[i] += terms[min(i, len(terms) - 1)]


@lane_kernel
def _sweep_parameters(
    system: System,
    noise: NoiseForm,
    priors: Array,
    walker: _Walker,
    classes: Array | None,
    normals: Array | None,
    sweeps: int,
    tuning: bool,
    rng: Generator,
) -> Array:
    """Slice updates by shrinkage, in a random order. Returns the position after each sweep.

    The points that shrinkage would try do not depend on their densities, so eight are tried at once.
    """
    position, size = walker.position, len(walker.position)
    out, direction = np.empty((sweeps, size)), np.empty(size)
    points, offsets = np.empty((WIDTH, size)), np.empty(WIDTH)
    for sweep in range(sweeps):
        known = min(walker.tuned[0], _HISTORY)
        order = np.arange(size + (size // 2 if size > 2 and known > 2 * size else 0))
        shuffle(order, rng)
        density = math.nan
        for move in order:
            width = _choose_direction(walker, int(move), known, direction, rng)
            drop, low = rng.standard_exponential(), -width * rng.random()
            high, chosen = low + width, -1
            for _ in range(_MOST_BATCHES):
                # The first pass of a sweep spends a lane on the present point.
                first = 1 if math.isnan(density) else 0
                offsets[0] = 0.0
                for lane in range(first, WIDTH):
                    offsets[lane] = low + (high - low) * rng.random()
                    low, high = (offsets[lane], high) if offsets[lane] < 0 else (low, offsets[lane])
                for lane in range(WIDTH):
                    for j in range(size):
                        points[lane, j] = position[j] + offsets[lane] * direction[j]
                densities = _log_densities(system, noise, priors, points, classes, normals)
                if first:
                    density = densities[0] if math.isfinite(densities[0]) else -math.inf
                for lane in range(WIDTH - 1, first - 1, -1):
                    if density - drop < densities[lane] < math.inf:
                        chosen = lane
                if chosen >= 0:
                    density = densities[chosen]
                    for j in range(size):
                        position[j] = points[chosen, j]
                    break
            if tuning and move < size and chosen >= 0:
                wanted = _WIDTH_IN_MOVES * abs(offsets[chosen])
                walker.widths[move] = min(width + _ADAPTATION * (wanted - width), _WIDEST)
        for j in range(size):
            out[sweep, j] = position[j]
            if tuning:
                walker.history[walker.tuned[0] % _HISTORY, j] = position[j]
        walker.tuned[0] += tuning
    return out


@inner_kernel
def _choose_direction(walker: _Walker, move: int, known: int, direction: Array, rng: Generator) -> float:
    """Returns the bracket's width."""
    if move < len(direction):
        for j in range(len(direction)):
            direction[j] = j == move
        return walker.widths[move]
    first, second = int(known * rng.random()), int(known * rng.random())
    for j in range(len(direction)):
        direction[j] = walker.history[first, j] - walker.history[second, j]
    return _DIFFERENCE_WIDTH


@lane_kernel
def _move_normals(
    system: System, noise: NoiseForm, theta: Array, classes: Array, normals: Array, rng: Generator
) -> None:
    """Six elliptical slice updates. A draw is linear in its normals, so one pass gives every ellipse."""
    ends, same = np.zeros((WIDTH, normals.shape[1])), np.empty((WIDTH, theta.shape[1]))
    for lane in range(WIDTH):
        for j in range(theta.shape[1]):
            same[lane, j] = theta[0, j]
        if lane > 1:
            fill_normal(ends[lane], new_key(rng))
    _turn(normals[0], ends[0], 0.0, ends[0], ends[1])
    values, variances, _ = observe(noise, theta, classes)
    signals = draw_states(system, same, values, variances, ends, SIGNAL).signal
    size, mean, tried = sites.parameter(noise, theta[0], sites.SCALE, 1.0), signals[0], np.empty(signals.shape[1])
    density = sites.count_remainder(noise, size, values[0], variances[0], classes[0], signals[1])
    for lane in range(2, WIDTH):
        height, angle = density - rng.standard_exponential(), 2 * math.pi * rng.random()
        low, high = angle - 2 * math.pi, angle
        for _ in range(_MOST_SHRINKS):
            _turn(signals[1], signals[lane], angle, mean, tried)
            proposed = sites.count_remainder(noise, size, values[0], variances[0], classes[0], tried)
            if proposed > height:
                density = proposed
                _turn(signals[1], signals[lane], angle, mean, signals[1])
                _turn(normals[0], ends[lane], angle, ends[0], normals[0])
                break
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = low + (high - low) * rng.random()


@kernel
def _turn(start: Array, quarter: Array, angle: float, centre: Array, out: Array) -> None:
    """The point at this angle on the ellipse through ``start`` and, a quarter turn on, ``quarter``."""
    cosine, sine = math.cos(angle), math.sin(angle)
    for i in range(len(out)):
        out[i] = centre[i] + cosine * (start[i] - centre[i]) + sine * (quarter[i] - centre[i])


class StructuralChain:
    """``share``, between zero and one, spreads the chains' starts: among ``starts``, if there are any."""

    def __init__(self, form: ConditionallyGaussian, share: float, rng: Generator, starts: Array | None) -> None:
        self._form = form
        self._held = HeldCoefficients(form)
        # The states have a stream of their own, so that it does not matter how the sweeps are batched.
        self._rng, self._state_rng = rng.spawn(2)
        size = form.space.size
        self._walker = _Walker(
            self._first_position(share, starts),
            np.full(size, _FIRST_WIDTH),
            np.zeros((_HISTORY, size)),
            np.zeros(1, np.int64),
        )
        self._classes = form.usual_classes.copy()
        self._normals = None
        if isinstance(form, EstimatedLikelihood):
            self._classes = form.likeliest_classes(self._rng)
            self._normals = self._fresh_normals(1)

    def advance(self, sweeps: int, tuning: bool) -> Draws:
        form, held = self._form, self._held
        if form.has_counts or form.has_classes or len(held.values):
            z, classes, coefficients, normals = map(
                np.vstack, zip(*(self._sweep(tuning) for _ in range(sweeps)), strict=True)
            )
        else:
            z = _sweep_parameters(
                form.system, form.noise, form.space.rows, self._walker, None, None, sweeps, tuning, self._rng
            )
            classes, coefficients = None, np.empty((sweeps, 0))
        if tuning:
            return {}
        theta = form.space.constrain(z)
        parameters = {name: x for name, x in form.space.split(theta).items() if name in form.design.parameters}
        normals = normals if form.has_counts else self._fresh_normals(sweeps)
        return parameters | held.draw_latents(theta, classes, coefficients, normals)

    def _sweep(self, tuning: bool) -> tuple[Array, Array, Array, Array]:
        """Returns the new position, classes, held coefficients and normals."""
        form, held, rng = self._form, self._held, self._rng
        theta = form.space.constrain(self._walker.position[None])
        if len(held.values):
            held.redraw(theta, self._classes, rng)
        if form.has_classes:
            self._update_classes(theta)
        if form.noise.nodes > 1:
            interweave(form, held.system, self._walker.position, self._classes, rng)
        if self._normals is not None:
            _move_normals(held.system, form.noise, theta, self._classes, self._normals, rng)
        classes = self._classes if form.has_classes or form.has_counts else None
        z = _sweep_parameters(
            held.system, form.noise, form.space.rows, self._walker, classes, self._normals, 1, tuning, rng
        )
        return z, self._classes.copy(), held.values, np.empty(0) if self._normals is None else self._normals.copy()

    def _update_classes(self, theta: Array) -> None:
        """For counts the sweep is under the Gaussian sites. It is reversible, so their weights accept or reject it."""
        form, system, rng = self._form, self._held.system, self._rng
        root = np.ones((1, 1))
        if len(system.prior_mean):
            root = generalised_least_squares(system, theta, *observe(form.noise, theta, self._classes)[:2], True).root[
                0
            ]
        proposed = self._classes.copy()
        redraw_classes(system, theta[0], root, make_sites(form.noise, theta[0]), proposed[0], rng.random() < 0.5, rng)
        if self._normals is not None:
            old, new = form.joint(np.vstack([theta, theta]), np.vstack([self._classes, proposed]), self._normals)[1]
            if not new - old > -rng.standard_exponential():
                return
        self._classes = proposed

    def _fresh_normals(self, count: int) -> Array:
        return normal_rows(new_keys(count, self._state_rng), normal_count(self._held.system))

    def _first_position(self, share: float, starts: Array | None) -> Array:
        form, rng = self._form, self._rng
        space = form.space
        if starts is not None:
            return np.clip(space.unconstrain(starts)[int(share * len(starts))], -30, 30)
        if isinstance(form, EstimatedLikelihood):
            return np.clip(space.unconstrain(form.mode[None])[0], -30, 30) + rng.standard_normal(space.size)
        theta, sigmas = space.constrain(space.draw(1, rng)), are_sigmas(space)
        logs = np.r_[-3 * share, -3 * (1 - share), np.full(space.size, -2 - 3 * share)][: sigmas.sum()]
        defaults = form.defaults.rows[:, 4]
        theta[0, sigmas] = (defaults * form.design.scale.noise / form.design.scale.shock)[sigmas] * np.exp(logs)
        return np.clip(space.unconstrain(theta)[0], -30, 8)
