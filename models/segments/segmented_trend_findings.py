"""A segmented trend's caveat, its replicates and its future."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from shiftzoo.models.core.arrays import Array, Generator
from shiftzoo.models.segments.findings import SegmentFindings

if TYPE_CHECKING:
    from shiftzoo.models.segments.segmented_trend import SegmentedTrend  # noqa: F401


class LineFindings(SegmentFindings["SegmentedTrend"]):
    _marker = "sigma"

    def caveats(self) -> list[str]:
        draws, seen = self._spaced(100), self.model._seen
        residuals = self.model.observed[seen] - draws["mean"][:, seen].mean(axis=0)
        innovations = residuals[1:] - draws["rho"].mean() * residuals[:-1]
        excess = np.sqrt(np.mean(draws["sigma"] ** 2) / max(np.mean(innovations**2), 1e-300))
        if excess < 2:
            return []
        return [
            "The series is smooth for its range, so the priors set sigma, at more than twice the size of the residuals."
            " The bands are too wide, and changes that are small beside the range will be missed."
        ]

    def replicate(self, rng: Generator) -> Array:
        sigma, rho = self.draws["sigma"], self.draws["rho"]
        noise = sigma * rng.standard_normal(sigma.shape)
        for t in range(sigma.shape[1]):
            fresh = (sigma[:, t] != sigma[:, t - 1]) | (t == 0)
            noise[:, t] = np.where(fresh, noise[:, t] / np.sqrt(1 - rho**2), noise[:, t] + rho * noise[:, t - 1])
        return self.draws["mean"] + noise

    def _continued(self, changes: Array, rng: Generator) -> Array:
        model, draws, last = self.model, self.draws, self.model._seen[-1]
        mean, sigma, slope = draws["mean"][:, -1].copy(), draws["sigma"][:, -1].copy(), draws["last_slope"].copy()
        noise, rho, paths = model.observed[last] - draws["mean"][:, last], draws["rho"], []
        for change in changes.T:
            mean += slope
            mean[change], slope[change], sigma[change] = model._new_segments(change.sum(), rng)
            shock = sigma * rng.standard_normal(len(mean))
            noise = np.where(change, shock / np.sqrt(1 - rho**2), rho * noise + shock)
            paths.append(mean + noise)
        return np.column_stack(paths)
