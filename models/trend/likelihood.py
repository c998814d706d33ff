"""A trend model with normal priors on its coefficients, in the form that the Kalman core takes."""

from functools import partial

import numpy as np

from shiftzoo.models.core.capabilities import Dynamics
from shiftzoo.models.core.likelihood import CompiledLikelihood
from shiftzoo.models.core.priors import ParameterSpace, Prior
from shiftzoo.models.engines.numerics import Array, Draws, Generator, kalman
from shiftzoo.models.engines.numerics.smoother import States, draw_many, draw_plain_levels
from shiftzoo.models.trend import particle_form
from shiftzoo.models.trend.design import Design


class TrendLikelihood(CompiledLikelihood):
    def __init__(self, design: Design, priors: dict[str, Prior]) -> None:
        self._design, scale = design, design.noise_scale
        self._means, self._sds = np.vstack([np.empty((0, 5)), *(priors[name].rows for name in design.blocks)]).T[3:]
        start, slope = priors["start"], priors.get("start_slope")
        self._slope_baseline = slope.shift if slope else 0.0
        self._level_baseline = start.shift + self._slope_baseline * design.times
        self.system = kalman.System(
            np.ascontiguousarray(design.matrix.T * self._sds[:, None] / scale),
            self._level_baseline + design.offset + design.matrix @ design.least_squares,
            (self._means - design.least_squares) / self._sds,
            float(start.scale / scale) ** 2,
            float(slope.scale / scale) ** 2 if slope else 0.0,
            design.smooth,
            scale,
            *design.wandering(),
        )
        space = ParameterSpace({name: priors[name] for name in design.sigmas})
        super().__init__(space, kalman.log_likelihood, design.y.to_numpy(), self.system)

    def log_likelihood(self, theta: Array) -> Array:
        return kalman.log_likelihoods(np.array(theta, float, order="C"), self.y, self.system)

    def ridge(self) -> Array:
        """For a wide range of ratios between the first two sigmas, a set with about the right size."""
        values, points = kalman.standardised(self.y, self.system), []
        for log_ratio in np.arange(-14.0 if self.system.smooth else -7.0, 5.0, 0.5):
            pair = np.array([1.0, np.exp(log_ratio)]) / np.hypot(1, np.exp(log_ratio))
            pair = np.r_[pair, np.full(self.space.size - 2, 0.02)]
            gain = kalman.gains(self.y, pair, self.system)
            count, _, squares = kalman.log_terms(gain, kalman.factorise(values, gain, self.system, 1.0))
            points.append(pair * self.system.scale * np.sqrt(squares / count))
        return np.array(points)

    def starting_points(self) -> Array:
        """The peaks along the ridge."""
        points = self.ridge()
        height = np.r_[-np.inf, self.log_likelihood(points) + np.log(points).sum(axis=1), -np.inf]
        return points[(height[1:-1] >= height[:-2]) & (height[1:-1] >= height[2:])]

    def draw_latents(self, theta: Array, rng: Generator) -> Draws:
        system, theta = self.system, np.ascontiguousarray(theta)
        if system.smooth or len(system.columns):
            return self.in_own_units(draw_many(theta, self.y, system, rng))
        values, nothing = (self.y - system.baseline) / system.scale, np.zeros((len(theta), 1))
        levels = draw_plain_levels(theta / system.scale, values, system.steps, system.level_variance, rng)
        return self.in_own_units(States(nothing[:, :0], levels, nothing[:, :0], nothing))

    def in_own_units(self, states: States) -> Draws:
        design, levels, scale = self._design, states.level, self.system.scale
        coefficients = design.least_squares + self._sds * states.coefficients
        levels *= scale
        levels += self._level_baseline
        levels -= (coefficients @ design.origin)[:, None]
        draws = {name: coefficients[:, block.columns] for name, block in design.blocks.items()} | {"level": levels}
        if design.drifts:
            draws["season"] = design.fixed_season(draws["season_weight"]) + scale * states.drift
            draws["last_season_drift"] = scale * states.last[:, 1:]
        draws["last_slope"] = self._slope_baseline + scale * states.last[:, 0]
        return {name: values for name, values in draws.items() if name in design.variables}

    def dynamics(self) -> Dynamics:
        system, groups = self.system, np.zeros(len(self._sds))
        groups[len(groups) - len(system.groups) :] = system.groups
        observations = (self.y - system.baseline) / system.scale
        rows = np.column_stack([observations, system.columns.T, self._level_baseline, system.steps]).copy(order="C")
        start, constants = partial(particle_form.start, system), np.r_[system.smooth, system.scale, groups, self._sds]
        size = 1 + (2 + len(groups)) * (3 + len(groups))
        return Dynamics(self.space, start, particle_form.step, constants, rows, "level", size, integrated=True)
