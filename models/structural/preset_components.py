"""The parts that only the named trend models have."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from shiftzoo.models.core.priors import Prior, half_normal, normal
from shiftzoo.models.core.series import seasons
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.structural.components.base import Component, Readout, Regressors, Scale, Timeline
from shiftzoo.models.structural.components.season import Season
from shiftzoo.models.structural.components.slope import Slope


class Trends(Component):
    """A slope that changes at given positions. The first is the series' first point."""

    name = "trend"
    noun = "the slope change at"

    def __init__(self, starts: Sequence[int]) -> None:
        self.starts = np.array(starts, dtype=int)

    def default_priors(self, scale: Scale) -> dict[str, Prior]:
        return {"slope_change": normal(0.0, 2 * scale.move, self.starts.shape)}

    def regressors(self, timeline: Timeline) -> Regressors:
        """trend[t] = Σ slope_change[i] max(t - knot[i], 0)"""
        hinges = np.maximum(timeline.times[:, None] - self.timeline.times[self.starts], 0)
        return {"slope_change": pd.DataFrame(hinges, columns=self.timeline.labels[self.starts].rename("trend"))}


class SmoothSlope(Slope):
    """The slope of a level with no shocks of its own. The level shows it, so that its path is not kept."""

    def default_priors(self, scale: Scale) -> dict[str, Prior]:
        return super().default_priors(scale) | {"sigma_slope": half_normal(scale.move)}

    def readouts(self, loadings: Array) -> list[Readout]:
        return []

    def last_state_name(self, loadings: Array) -> str | None:
        return "last_slope" if np.any(self.timeline.steps != 1) else None

    def last_state(self, draws: Draws, rng: Generator) -> Array:
        return rng.normal(draws["level"][:, -1] - draws["level"][:, -2], draws["sigma_slope"])[:, None]

    def first_states(self, draws: Draws) -> Draws:
        return {"start_slope": (draws["level"][:, 1] - draws["level"][:, 0]) / self.timeline.steps[0]}


class FoundSeason(Season):
    """A season that the model has found already, together with the outliers."""

    def __init__(self, found: seasons.Season, drifting: bool) -> None:
        super().__init__(found.periods, found.harmonics, drifting)
        self.found = found

    def find_waves(self, y: pd.Series) -> seasons.Season:
        return self.found
