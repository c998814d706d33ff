"""Random-scan Gibbs on the parameters, with the states and the coefficients integrated out.

A sampler that conditions on the states stalls when a variance is near zero, since the path then pins it. Here each
parameter gets a slice update under the Kalman filter's likelihood, and the simulation smoother draws the states last.

Heavy tails and outliers add each point's class, which is redrawn with the states integrated out too. Counts add the
normals from which the smoother makes its draw. They are held fixed while a parameter moves, so that the path moves
with it. They are themselves moved by elliptical slice sampling, under the weights that correct the Gaussian sites.
"""

import numpy as np

from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.engines.numerics.keyed_random import new_keys, normal_rows
from shiftzoo.models.engines.numerics.second_core import compile_aside
from shiftzoo.models.engines.state_space.filtering import generalised_least_squares
from shiftzoo.models.engines.state_space.mixtures import redraw_classes
from shiftzoo.models.engines.state_space.prediction import NO_MATCHING, one_step
from shiftzoo.models.engines.state_space.simulation import draw_states, normal_count
from shiftzoo.models.engines.state_space.system import System
from shiftzoo.models.structural.approximation import ConditionallyGaussian, EstimatedLikelihood
from shiftzoo.models.structural.blocking import HeldCoefficients
from shiftzoo.models.structural.interweaving import interweave
from shiftzoo.models.structural.likelihood import UNCONSTRAINED_LIMIT, are_sigmas, prior_scales
from shiftzoo.models.structural.sites import make_sites, observe
from shiftzoo.models.structural.slicing import move_normals, new_walker, sweep_parameters

# The updates that bring the classes and the normals to their distribution given a state that a chain resumes from.
CATCHING_UP = 20


class StructuralChain:
    """``share``, between zero and one, spreads the chains' starts: among ``starts``, if there are any."""

    def __init__(self, form: ConditionallyGaussian, share: float, rng: Generator, starts: Array | None) -> None:
        self._form = form
        _compile_readers_aside(form.system)
        self._held = HeldCoefficients(form)
        # The states have a stream of their own, so that it does not matter how the sweeps are batched.
        self._rng, self._state_rng = rng.spawn(2)
        self._walker = new_walker(self._first_position(share, starts), np.arange(form.space.size))
        self._classes = form.usual_classes.copy()
        self._normals = None
        if isinstance(form, EstimatedLikelihood):
            self._classes = form.likeliest_classes(self._rng)
            self._normals = self._fresh_normals(1)

    def resume(self, state: Draws) -> None:
        form = self._form
        rng = self._rng
        # A model with no parameter has one that stands for nothing.
        if form.design.parameters:
            self._walker.position[:] = form.space.unconstrain(form.space.join(state))[0]
        theta = form.space.constrain(self._walker.position[None])
        for _ in range(CATCHING_UP):
            self._update_latents(theta)
            if self._normals is not None:
                move_normals(self._held.system, form.noise, theta, self._classes, self._normals, rng)

    def advance(self, sweeps: int, tuning: bool) -> Draws:
        form = self._form
        held = self._held
        if form.has_counts or form.has_classes or len(held.values):
            swept = [self._sweep(tuning) for _ in range(sweeps)]
            z, classes, coefficients, normals = map(np.vstack, zip(*swept, strict=True))
        else:
            z = sweep_parameters(
                form.system, form.noise, form.space.rows, self._walker, None, None, sweeps, tuning, self._rng
            )
            classes = None
            coefficients = np.empty((sweeps, 0))
        if tuning:
            return {}
        theta = form.space.constrain(z)
        parameters = {name: x for name, x in form.space.split(theta).items() if name in form.design.parameters}
        normals = normals if form.has_counts else self._fresh_normals(sweeps)
        return parameters | held.draw_latents(theta, classes, coefficients, normals)

    def _sweep(self, tuning: bool) -> tuple[Array, Array, Array, Array]:
        """Returns the new position, classes, held coefficients and normals."""
        form = self._form
        held = self._held
        rng = self._rng
        theta = form.space.constrain(self._walker.position[None])
        self._update_latents(theta)
        if form.noise.nodes > 1:
            interweave(form, held.system, self._walker.position, self._classes, rng)
        if self._normals is not None:
            move_normals(held.system, form.noise, theta, self._classes, self._normals, rng)
        classes = self._classes if form.has_classes or form.has_counts else None
        z = sweep_parameters(
            held.system, form.noise, form.space.rows, self._walker, classes, self._normals, 1, tuning, rng
        )
        normals = np.empty(0) if self._normals is None else self._normals.copy()
        return z, self._classes.copy(), held.values, normals

    def _update_latents(self, theta: Array) -> None:
        if len(self._held.values):
            self._held.redraw(theta, self._classes, self._rng)
        if self._form.has_classes:
            self._update_classes(theta)

    def _update_classes(self, theta: Array) -> None:
        """A Gibbs sweep over the classes. For counts it is a Metropolis-Hastings proposal, under the Gaussian sites."""
        form = self._form
        system = self._held.system
        rng = self._rng
        root = np.ones((1, 1))
        if len(system.prior_mean):
            values, variances, _ = observe(form.noise, theta, self._classes)
            root = generalised_least_squares(system, theta, values, variances, True).root[0]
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
        form = self._form
        rng = self._rng
        space = form.space
        if starts is not None:
            start = space.unconstrain(starts)[int(share * len(starts))]
            return np.clip(start, -UNCONSTRAINED_LIMIT, UNCONSTRAINED_LIMIT)
        if isinstance(form, EstimatedLikelihood):
            mode = space.unconstrain(form.mode[None])[0]
            return np.clip(mode, -UNCONSTRAINED_LIMIT, UNCONSTRAINED_LIMIT) + rng.standard_normal(space.size)
        theta = space.constrain(space.draw(1, rng))
        sigmas = are_sigmas(space)
        # From chain to chain the first sigma shrinks as the second grows. Any others start small.
        logs = np.r_[-3 * share, -3 * (1 - share), np.full(space.size, -2 - 3 * share)][: sigmas.sum()]
        defaults = prior_scales(form.defaults)
        theta[0, sigmas] = (defaults * form.design.scale.noise / form.design.scale.shock)[sigmas] * np.exp(logs)
        return np.clip(space.unconstrain(theta)[0], -UNCONSTRAINED_LIMIT, 8)


def _compile_readers_aside(system: System) -> None:
    """While this core compiles the sweep, a second compiles what draws the states and what checks the model."""
    matrix = np.empty((1, 1))
    compile_aside(
        (draw_states, (system, matrix, matrix, matrix, matrix, 0)),
        (one_step, (system, matrix, matrix, matrix, 0, NO_MATCHING)),
    )
