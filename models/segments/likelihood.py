"""A segment model's likelihood, with the segmentation summed out."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from shiftzoo.models.core.arrays import Array, Draws, Generator, kernel
from shiftzoo.models.core.compiled import CompiledLikelihood
from shiftzoo.models.core.parameters import ParameterSpace
from shiftzoo.models.segments import recursion
from shiftzoo.models.segments.costs import Segments

if TYPE_CHECKING:
    from shiftzoo.models.segments.base import SegmentModel


class SegmentLikelihood(CompiledLikelihood):
    """``theta`` is the shared parameter, and then the rate of changes unless their number is fixed."""

    reads_series = False

    def __init__(self, model: SegmentModel) -> None:
        self._model, self.segments, self.fixed = model, model._segments(), model._fixed
        # A sigma is in the data's units, and an autocorrelation has none.
        self.unit = 1.0 if self.segments.is_line else model._scale
        self.log_jacobian = len(self.segments.values) * math.log(model._scale)
        space = ParameterSpace({name: model.priors[name] for name in model._parameter_names})
        super().__init__(
            space, _log_likelihood, model.observed, self.segments, self.fixed, self.unit, self.log_jacobian
        )

    def forward(self, theta: Array, maximum: bool = False) -> recursion.Forward:
        return recursion.forward(self.segments, theta[0] / self.unit, theta[-1], self.fixed, maximum)

    def segmentations(self, theta: Array, sums: recursion.Forward, count: int, rng: Generator) -> Array:
        return recursion.trace_back(self.segments, theta[0] / self.unit, sums, rng, count, False)

    def best(self, theta: Array) -> Array:
        """The likeliest segmentation at these parameters."""
        unused = np.random.default_rng(0)
        return recursion.trace_back(self.segments, theta[0] / self.unit, self.forward(theta, True), unused, 1, True)[0]

    def given(self, theta: Array, ends: Array) -> Array:
        """The log probability of each segmentation together with the data, but for a constant."""
        return _given(theta, ends, self.segments, self.fixed, self.unit)

    def starting_points(self) -> Array:
        count = len(self.segments.values)
        points = [(shared, min(changes / count, 0.3)) for shared, changes in self._model._guesses()]
        return np.array(points)[:, : self.space.size]

    def draw_latents(self, theta: Array, rng: Generator) -> Draws:
        return self.paths(
            theta, np.vstack([self.segmentations(point, self.forward(point), 1, rng) for point in theta]), rng
        )

    def paths(self, theta: Array, ends: Array, rng: Generator) -> Draws:
        model, is_line = self._model, self.segments.is_line
        mean, sigma = np.empty((len(ends), len(model.y))), np.empty((len(ends) * is_line, len(model.y)))
        slopes = recursion.draw_paths(
            self.segments, ends, theta[:, 0] / self.unit, model._centre, model._scale, rng, mean, sigma
        )
        return {"n_changes": ends.sum(axis=1) - 1, "mean": mean} | (
            {"sigma": sigma, "last_slope": slopes} if is_line else {}
        )


@kernel
def _log_likelihood(
    theta: Array, y: Array, gradient: Array, segments: Segments, fixed: int, unit: float, log_jacobian: float
) -> float:
    """The gradient is by central differences, in steps that keep each parameter inside its range."""
    values = np.empty(2 * len(gradient) + 1)
    for k in range(len(values)):
        point, j = theta.copy(), k // 2
        if j < len(gradient):
            room = min(theta[j], 1 - theta[j]) if j else 1 - abs(theta[j]) if segments.is_line else theta[j]
            point[j] += 1e-4 * room * (1 - 2 * (k % 2))
        values[k] = recursion.forward(
            segments, max(point[0] / unit, -1.0 if segments.is_line else 1e-100), point[-1], fixed, False
        ).log_evidence
        if k % 2:
            gradient[j] = (values[k - 1] - values[k]) / (2e-4 * room)
    return values[-1] - log_jacobian


@kernel
def _given(theta: Array, ends: Array, segments: Segments, fixed: int, unit: float) -> Array:
    out = np.empty(len(ends))
    for i in range(len(ends)):
        constant, log_odds = recursion.log_prior_terms(ends.shape[1], theta[i, -1], fixed)
        out[i] = (
            constant
            + (ends[i].sum() - 1) * log_odds
            + recursion.log_likelihood_given(segments, ends[i], theta[i, 0] / unit)
        )
    return out
