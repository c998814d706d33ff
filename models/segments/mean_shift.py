"""A mean that is constant between changes, with one noise variance."""

from dataclasses import replace
from typing import Any

import numpy as np

from shiftzoo.models.core import families, stacks
from shiftzoo.models.core.arrays import Array, Draws, Generator
from shiftzoo.models.core.overrides import Overrides
from shiftzoo.models.core.priors import half_normal, normal
from shiftzoo.models.core.series import as_series
from shiftzoo.models.segments.base import SegmentModel, spread_of
from shiftzoo.models.segments.costs import Segments, mean_segments
from shiftzoo.models.segments.findings import SegmentFindings
from shiftzoo.models.segments.search import greedy_search


class MeanShift(SegmentModel):
    """A piecewise-constant ``mean`` in independent noise of sd ``sigma``. ``n_changes`` is inferred unless given.

    On a series that trends or wanders it finds far too many changes. Use `SegmentedTrend` there.
    """

    def __init__(self, y: Any, n_changes: int | None = None, *, priors: Overrides = None) -> None:
        super().__init__(as_series(y), n_changes=n_changes, priors=priors)
        values = self.y.dropna().to_numpy()
        self._scale = spread_of(values)
        # Without a floor, steps with no noise would have no posterior. Below it the prefix sums lose their digits.
        sigma = replace(half_normal(self._scale), shift=1e-6 * np.sqrt(len(values)) * self._scale, domain=(0.0, np.inf))
        self._lay_out(n_changes, {"sigma": sigma, "segment_mean": normal(values.mean(), 2 * self._scale)})
        self._centre = float(self.priors["segment_mean"].shift)

    def findings(self, draws: Draws, tables: Draws) -> "_Findings":
        return _Findings(self, draws, tables)

    def _segments(self) -> Segments:
        return mean_segments(*self._standardised(), (self.priors["segment_mean"].scale / self._scale) ** 2)

    def _guesses(self) -> list[tuple[float, float]]:
        ends, squares = greedy_search(self._standardised()[1], None if self._fixed < 0 else self._fixed)
        sigma = max(self._scale * np.sqrt(squares / len(self._seen)), 1.01 * self.priors["sigma"].support[0])
        # In a short series, no change in wide noise may explain the data as well.
        return [(sigma, len(ends) + 0.5)] + [(self._scale, 0.5)] * (len(self._seen) < 200 and bool(ends))

    def _non_conjugate_prior(self) -> str | None:
        return (
            None
            if self.priors["segment_mean"].family == families.NORMAL
            else "it needs a Normal prior for segment_mean"
        )

    def _declare_segments(self, shared: Any, first: Any, dims: str) -> None:
        pm = stacks.pymc()
        mean = self.priors["segment_mean"].declare("segment_mean", dims)[first]
        pm.Deterministic("mean", mean[self._owners()], dims="time")
        pm.Normal("y", mean, shared, observed=self.observed[self._seen], dims=dims)

    def _simulate(self, parameters: Draws, rng: Generator) -> Draws:
        first = self._draw_firsts(parameters, rng)
        mean = self.priors["segment_mean"].draw(len(first), rng)[first, 0][self._owners()]
        return {"n_changes": np.array(len(set(first)) - 1), "mean": mean, "y": rng.normal(mean, parameters["sigma"])}


class _Findings(SegmentFindings[MeanShift]):
    _marker = "mean"

    def caveats(self) -> list[str]:
        model, found = self.model, []
        if np.median(self.draws["sigma"]) < 2 * model.priors["sigma"].support[0]:
            return ["The segments have next to no noise, so sigma only shows the least that can be resolved."]
        values = model.observed[model._seen]
        residuals = values - self._spaced(200)["mean"].mean(axis=0)[model._seen]
        correlation = residuals[1:] @ residuals[:-1] / (residuals @ residuals)
        if correlation > max(0.25, 3 / np.sqrt(len(values))):
            found.append(f"The residuals are strongly autocorrelated ({correlation:.2f} at lag one)")
        # Enough changes can soak up the autocorrelation. They then form staircases of small steps.
        pieces = np.split(values, np.flatnonzero(self._best)[:-1] + 1)
        steps = np.abs(np.diff([piece.mean() for piece in pieces]))
        if len(steps) >= 3 and np.median(steps) < 0.8 * values.std() and not found:
            tilts = [
                np.corrcoef(p, np.arange(len(p)))[0, 1] ** 2 * (len(p) - 1) for p in pieces if len(p) > 3 and np.ptp(p)
            ]
            if tilts and sum(tilts) > len(tilts) + 4 * np.sqrt(2 * len(tilts)):
                found.append("The residuals trend within the segments, a sign of autocorrelation")
        return [
            f"{text}, so some of these changes are not real. Use SegmentedTrend (segmented-trend)." for text in found
        ]

    def replicate(self, rng: Generator) -> Array:
        return rng.normal(self.draws["mean"], self.draws["sigma"][:, None])

    def _continued(self, changes: Array, rng: Generator) -> Array:
        mean, paths = self.draws["mean"][:, -1].copy(), []
        for change in changes.T:
            mean[change] = self.model.priors["segment_mean"].draw(change.sum(), rng)[:, 0]
            paths.append(rng.normal(mean, self.draws["sigma"]))
        return np.column_stack(paths)
