"""A trend model with normal priors on its coefficients, in the form that the Kalman core takes."""

from functools import partial

import numpy as np

from shiftzoo.models.core.capabilities import Dynamics
from shiftzoo.models.core.likelihood import CompiledLikelihood
from shiftzoo.models.core.numerics import Array, Draws, Generator, kalman
from shiftzoo.models.core.priors import ParameterSpace, Prior
from shiftzoo.models.trend import particle_form
from shiftzoo.models.trend.design import Design


class TrendLikelihood(CompiledLikelihood):
    def __init__(self, design: Design, priors: dict[str, Prior]) -> None:
        self._design, scale = design, design.noise_scale
        self._means, self._sds = np.vstack([np.empty((0, 5)), *(priors[name].rows for name in design.blocks)]).T[3:]
        start, slope = priors["start"], priors.get("start_slope")
        self._level_baseline = start.shift + (slope.shift if slope else 0.0) * np.arange(len(design.y))
        self.system = kalman.System(
            np.ascontiguousarray(design.matrix.T * self._sds[:, None] / scale),
            self._level_baseline + design.offset + design.matrix @ design.least_squares,
            (self._means - design.least_squares) / self._sds,
            float(start.scale / scale) ** 2,
            float(slope.scale / scale) ** 2 if slope else 0.0,
            design.smooth,
            scale,
        )
        space = ParameterSpace({name: priors[name] for name in ("sigma_obs", design.state_sigma)})
        super().__init__(space, kalman.log_likelihood, design.y.to_numpy(), self.system)

    def ridge(self) -> Array:
        """For a wide range of ratios between the two sigmas, the pair with about the right size."""
        values, points = kalman.standardised(self.y, self.system), []
        for log_ratio in np.arange(-14.0 if self.system.smooth else -7.0, 5.0, 0.5):
            pair = np.array([1.0, np.exp(log_ratio)]) / np.hypot(1, np.exp(log_ratio))
            gain = kalman.gains(self.y, pair[0], pair[1], self.system)
            count, _, squares = kalman.log_terms(gain, kalman.factorise(values, gain, self.system, 1.0))
            points.append(pair * self.system.scale * np.sqrt(squares / count))
        return np.array(points)

    def starting_points(self) -> Array:
        """The peaks along the ridge."""
        points = self.ridge()
        height = np.r_[-np.inf, self.log_likelihood(points) + np.log(points).sum(axis=1), -np.inf]
        return points[(height[1:-1] >= height[:-2]) & (height[1:-1] >= height[2:])]

    def draw_latents(self, theta: Array, rng: Generator) -> Draws:
        return self.in_own_units(*kalman.draw_many(theta, self.y, self.system, rng))

    def in_own_units(self, coefficients: Array, levels: Array) -> Draws:
        design = self._design
        coefficients = design.least_squares + self._sds * coefficients
        levels *= self.system.scale
        levels += self._level_baseline
        levels -= (coefficients @ design.origin)[:, None]
        return {name: coefficients[:, block.columns] for name, block in design.blocks.items()} | {"level": levels}

    def dynamics(self) -> Dynamics:
        system = self.system
        rows = np.column_stack([(self.y - system.baseline) / system.scale, system.columns.T, self._level_baseline])
        start, constants = partial(particle_form.start, system), np.array([system.smooth, system.scale])
        size = 1 + rows.shape[1] + rows.shape[1] ** 2
        return Dynamics(
            self.space, start, particle_form.step, constants, rows.copy(order="C"), "level", size, integrated=True
        )
