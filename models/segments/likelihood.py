"""A segment model's likelihood, with the segmentation summed out."""

import math
from typing import Any

import numpy as np

from shiftzoo.models.core.likelihood import CompiledLikelihood
from shiftzoo.models.core.numerics import Array, Draws, Generator, kernel, segmentation
from shiftzoo.models.core.numerics.segment_costs import Segments, draw_segment
from shiftzoo.models.core.priors import ParameterSpace


class SegmentLikelihood(CompiledLikelihood):
    """``theta`` is the shared parameter, and then the rate of changes unless their number is fixed."""

    reads_series = False

    def __init__(
        self, space: ParameterSpace, y: Array, segments: Segments, fixed: int, centre: float, scale: float, guesses: Any
    ) -> None:
        """``segments`` hold ``(y - centre) / scale``. ``guesses()`` gives pairs of the shared parameter and a count."""
        self.segments, self.fixed, self._centre, self._scale, self._guesses = segments, fixed, centre, scale, guesses
        # A sigma is in the data's units, and an autocorrelation has none.
        self.unit = 1.0 if segments.is_line else scale
        self.log_jacobian = len(segments.values) * math.log(scale)
        super().__init__(space, _log_likelihood, y, segments, fixed, self.unit, self.log_jacobian)

    def forward(self, theta: Array, maximum: bool = False) -> segmentation.Forward:
        return segmentation.forward(self.segments, theta[0] / self.unit, theta[-1], self.fixed, maximum)

    def segmentations(self, theta: Array, sums: segmentation.Forward, count: int, rng: Generator) -> Array:
        return segmentation.trace_back(self.segments, theta[0] / self.unit, sums, rng, count, False)

    def best(self, theta: Array) -> Array:
        """The likeliest segmentation at these parameters."""
        sums, unused = self.forward(theta, True), np.random.default_rng(0)
        return segmentation.trace_back(self.segments, theta[0] / self.unit, sums, unused, 1, True)[0]

    def given(self, theta: Array, ends: Array) -> Array:
        """The log probability of each segmentation together with the data, but for a constant."""
        return _given(theta, ends, self.segments, self.fixed, self.unit)

    def starting_points(self) -> Array:
        count = len(self.segments.values)
        points = [(shared, min(changes / count, 0.3)) for shared, changes in self._guesses()]
        return np.array(points)[:, : self.space.size]

    def draw_latents(self, theta: Array, rng: Generator) -> Draws:
        return self.paths(
            theta, np.vstack([self.segmentations(point, self.forward(point), 1, rng) for point in theta]), rng
        )

    def paths(self, theta: Array, ends: Array, rng: Generator) -> Draws:
        length, is_line = len(self.y), self.segments.is_line
        mean, sigma = np.empty((len(ends), length)), np.empty((len(ends) * is_line, length))
        slopes = draw_paths(self.segments, ends, theta[:, 0] / self.unit, self._centre, self._scale, rng, mean, sigma)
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
        values[k] = segmentation.forward(
            segments, max(point[0] / unit, -1.0 if segments.is_line else 1e-100), point[-1], fixed, False
        ).log_evidence
        if k % 2:
            gradient[j] = (values[k - 1] - values[k]) / (2e-4 * room)
    return values[-1] - log_jacobian


@kernel
def _given(theta: Array, ends: Array, segments: Segments, fixed: int, unit: float) -> Array:
    out = np.empty(len(ends))
    for i in range(len(ends)):
        constant, log_odds = segmentation.log_prior_terms(ends.shape[1], theta[i, -1], fixed)
        log_prior = constant + (ends[i].sum() - 1) * log_odds
        out[i] = log_prior + segmentation.log_likelihood_given(segments, ends[i], theta[i, 0] / unit)
    return out


@kernel
def draw_paths(
    segments: Segments,
    ends: Array,
    shared: Array,
    centre: float,
    scale: float,
    rng: Generator,
    mean: Array,
    sigma: Array,
) -> Array:
    """Fills each row of ``mean``, and of ``sigma`` unless it is empty, in the data's units. Returns the last slopes.

    A missing point after a change belongs to the new regime.
    """
    slopes, times = np.empty(len(ends)), segments.times
    for draw in range(len(ends)):
        start = time = 0
        for i in segmentation.changes_of(ends[draw]):
            height, slope, sd = draw_segment(segments, start, i + 1, shared[draw], rng)
            until = mean.shape[1] if i == len(times) - 1 else int(times[i]) + 1
            for t in range(time, until):
                mean[draw, t] = centre + scale * (height + slope * (t - times[start]))
            for t in range(time, until if len(sigma) else 0):
                sigma[draw, t] = scale * sd
            start, time, slopes[draw] = i + 1, until, scale * slope
    return slopes
