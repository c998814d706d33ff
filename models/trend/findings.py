"""What moved the series, by how much, and where its trend turned."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from shiftzoo.models.core.arrays import Array, Draws, Generator
from shiftzoo.models.core.findings import Findings, Panel, band
from shiftzoo.models.core.labels import labels_at, show
from shiftzoo.models.trend.future import future_design

if TYPE_CHECKING:
    from shiftzoo.models.trend.base import TrendModel  # noqa: F401


class TrendFindings(Findings["TrendModel"]):
    public = ("knots", "slopes", "fitted", "decomposition", "attribution")

    @property
    def knots(self) -> list[Any]:
        return labels_at(self.model.y.index, self.model._trend_starts[1:])

    def slopes(self, level: float = 0.9) -> pd.DataFrame:
        """The slope per step of each trend, by its start. A smooth trend has one for each step."""
        index = self.model.y.index
        if self.model._smooth:
            return band(np.diff(self._spaced(1000)["level"]), index[:-1].rename("start"), level)
        starts = np.array(self.model._trend_starts, dtype=int)
        table = band(
            self._coefficients(self.draws)[:, : len(starts)].cumsum(axis=1), index[starts].rename("start"), level
        )
        table.insert(0, "end", index[np.r_[starts, len(index) - 1][1:]])
        return table

    def fitted(self, level: float = 0.9) -> pd.DataFrame:
        """The series without its noise."""
        return band(self._signal(self._spaced(1000)), self.model.y.index, level).assign(
            mean=self.decomposition().sum(axis=1)
        )

    def decomposition(self) -> pd.DataFrame:
        """Posterior means of the parts, which sum to the fit. Each factor counts from its first value."""
        means = {name: values.mean(axis=0, keepdims=True) for name, values in self.draws.items()}
        return pd.DataFrame(
            {name: part[0] for name, part in self._parts(means, slice(None)).items()}, self.model.y.index
        )

    def attribution(self, level: float = 0.9) -> pd.DataFrame:
        """How much each part changed from the first point to the last."""
        parts = self._parts(self.draws, [0, -1])
        return band(np.hstack([np.diff(part) for part in parts.values()]), pd.Index(list(parts), name="part"), level)

    def headline(self) -> str:
        change = self.attribution()["mean"]
        index, leading = self.model.y.index, change.abs().nlargest(3).index
        sentence = f"From {show(index[0])} to {show(index[-1])} the series moved by {change.sum():+.4g}"
        if len(change) > 1:
            names = {"level": "the unexplained level", "trend": "the trend", "offset": "the offset"}
            sentence += ", led by " + ", ".join(f"{names.get(name, name)} ({change[name]:+.4g})" for name in leading)
        turns = ", ".join(map(show, self.knots)) if len(self.knots) < 8 else f"{len(self.knots)} knots"
        return sentence + (f". Its trend turned at {turns}." if self.knots else ".")

    def results(self) -> dict[str, Any]:
        slopes = self.slopes()
        return {
            "knots": self.knots,
            "attribution": self.attribution(),
            "slopes": slopes.tail(1) if self.model._smooth else slopes,
        }

    def panels(self) -> list[Panel]:
        y, parts = self.model.y, self.decomposition()
        panels = [Panel(f"{y.name or 'The series'}, with the fit and its 90% band", y, self.fitted(), marks=self.knots)]
        if parts.shape[1] > 1:
            events = list(self.model._events)
            if len(events) > 3:
                parts = parts.drop(columns=events).join(parts[events].sum(axis=1).rename(f"{len(events)} events"))
            panels.append(
                Panel("What each part has added since the start", lines=parts - parts.iloc[0], marks=self.knots)
            )
        return panels

    def other_plots(self) -> dict[str, Callable[[], list[Panel]]]:
        return {"decomposition": self._decomposition_panels}

    def forecast_paths(self, h: int, rng: Generator, factors: Any = None, offset: Any = None) -> tuple[pd.Index, Array]:
        model, draws = self.model, self.draws
        labels, regressors, ahead = future_design(model, h, factors, offset)
        level = draws["level"][:, -1:]
        path = (draws[model._state_sigma][:, None] * rng.standard_normal((len(level), h))).cumsum(axis=1)
        if model._smooth:
            path = (level - draws["level"][:, -2:-1] + path).cumsum(axis=1)
        mean = level + path + self._coefficients(draws) @ (regressors + model._origin).T + ahead
        return labels, rng.normal(mean, draws["sigma_obs"][:, None])

    def replicate(self, rng: Generator) -> Array:
        return rng.normal(self._signal(self.draws), self.draws["sigma_obs"][:, None])

    def _signal(self, draws: Draws) -> Array:
        model = self.model
        return draws["level"] + self._coefficients(draws) @ (model._design + model._origin).T + model._offset

    def _decomposition_panels(self) -> list[Panel]:
        parts, events = self._parts(self._spaced(500), slice(None)), list(self.model._events)
        index = self.model.y.index
        bands = [
            Panel(f"{name}, with its 90% band", band=band(x, index)) for name, x in parts.items() if name not in events
        ]
        steps = [Panel("Events" if events[1:] else events[0], lines=self.decomposition()[events])] if events else []
        return [self.panels()[0], *bands, *steps]

    def _coefficients(self, draws: Draws) -> Array:
        return np.hstack([np.empty((len(draws["level"]), 0)), *(draws[name] for name in self.model._blocks)])

    def _parts(self, draws: Draws, times: Any) -> Draws:
        model, coefficients = self.model, self._coefficients(draws)
        regressors, trends = model._design[times], len(model._trend_starts)
        parts = {"level": draws["level"][:, times] + (coefficients @ model._origin)[:, None]}
        if trends:
            parts["trend"] = coefficients[:, :trends] @ regressors[:, :trends].T
        for j, name in enumerate([*model._factors, *model._events], trends):
            parts[name] = np.outer(coefficients[:, j], regressors[:, j])
        if model._given["offset"] is not None:
            parts["offset"] = np.broadcast_to(model._offset[times], parts["level"].shape)
        return parts
