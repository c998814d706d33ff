"""What moved the series, by how much, and where its trend turned."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from shiftzoo.models.core.findings import Findings, Panel, band
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.numerics import Array, Draws, Generator
from shiftzoo.models.core.series import labels_at, show
from shiftzoo.models.trend.design import Design
from shiftzoo.models.trend.future import future_design


class TrendFindings(Findings[Model]):
    public = ("knots", "slopes", "fitted", "decomposition", "attribution")

    def __init__(self, model: Model, draws: Draws, tables: Draws, design: Design) -> None:
        super().__init__(model, draws, tables)
        self._design = design

    @property
    def knots(self) -> list[Any]:
        """The labels at which the slope is allowed to change."""
        return labels_at(self._design.y.index, self._design.trend_starts[1:])

    def slopes(self, level: float = 0.9) -> pd.DataFrame:
        """The slope per step of each trend, by its start. A smooth trend has one for each step.

        Parameters
        ----------
        level : float, default 0.9
            The probability that the interval holds.

        Returns
        -------
        DataFrame
            The ``mean``, ``sd``, ``lower``, ``median`` and ``upper``, with each trend's ``end``.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.abs(np.arange(81) - 40) + np.random.default_rng(0).normal(0, 0.1, 81)
        >>> fit = sz.fit(sz.TrendShift(y, knots=[40]), seed=1)
        >>> fit.slopes()["mean"].round(1).tolist()
        [-1.0, 1.0]
        """
        index = self._design.y.index
        if self._design.smooth:
            return band(np.diff(self.thinned(1000)["level"]), index[:-1].rename("start"), level)
        starts = np.array(self._design.trend_starts, dtype=int)
        table = band(
            self._coefficients(self.draws)[:, : len(starts)].cumsum(axis=1), index[starts].rename("start"), level
        )
        table.insert(0, "end", index[np.r_[starts, len(index) - 1][1:]])
        return table

    def fitted(self, level: float = 0.9) -> pd.DataFrame:
        """The series without its noise.

        Parameters
        ----------
        level : float, default 0.9
            The probability that the interval holds.

        Returns
        -------
        DataFrame
            The ``mean``, ``sd``, ``lower``, ``median`` and ``upper``, by label.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.abs(np.arange(81) - 40) + np.random.default_rng(0).normal(0, 0.1, 81)
        >>> fit = sz.fit(sz.TrendShift(y, knots=[40]), seed=1)
        >>> round(fit.fitted()["mean"][10])
        30
        """
        return band(self._signal(self.thinned(1000)), self._design.y.index, level).assign(
            mean=self.decomposition().sum(axis=1)
        )

    def decomposition(self) -> pd.DataFrame:
        """Posterior means of the parts, which sum to the fit. Each factor counts from its first value.

        Returns
        -------
        DataFrame
            A column for each part, by label.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.abs(np.arange(81) - 40) + np.random.default_rng(0).normal(0, 0.1, 81)
        >>> fit = sz.fit(sz.TrendShift(y, knots=[40]), seed=1)
        >>> list(fit.decomposition())
        ['level', 'trend']
        """
        means = {name: values.mean(axis=0, keepdims=True) for name, values in self.draws.items()}
        return pd.DataFrame(
            {name: part[0] for name, part in self._parts(means, slice(None)).items()}, self._design.y.index
        )

    def attribution(self, level: float = 0.9) -> pd.DataFrame:
        """How much each part changed from the first point to the last.

        Parameters
        ----------
        level : float, default 0.9
            The probability that the interval holds.

        Returns
        -------
        DataFrame
            The ``mean``, ``sd``, ``lower``, ``median`` and ``upper``, by part.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.abs(np.arange(81) - 40) + np.random.default_rng(0).normal(0, 0.1, 81)
        >>> fit = sz.fit(sz.TrendShift(y, knots=[40]), seed=1)
        >>> list(fit.attribution().index)
        ['level', 'trend']
        """
        parts = self._parts(self.draws, [0, -1])
        return band(np.hstack([np.diff(part) for part in parts.values()]), pd.Index(list(parts), name="part"), level)

    def headline(self) -> str:
        change = self.attribution()["mean"]
        index, leading = self._design.y.index, change.abs().nlargest(3).index
        sentence = f"From {show(index[0])} to {show(index[-1])} the series moved by {change.sum():+.4g}"
        if len(change) > 1:
            names = {"level": "the unexplained level", "trend": "the trend", "offset": "the offset"}
            sentence += ", led by " + ", ".join(f"{names.get(name, name)} ({change[name]:+.4g})" for name in leading)
        turns = ", ".join(map(show, self.knots)) if len(self.knots) < 8 else f"{len(self.knots)} knots"
        return sentence + (f". Its trend turned at {turns}." if self.knots else ".")

    def results(self) -> dict[str, Any]:
        slopes = self.slopes()
        slopes = slopes.tail(1) if self._design.smooth else slopes
        return {"knots": self.knots, "attribution": self.attribution(), "slopes": slopes}

    def panels(self) -> list[Panel]:
        y, parts = self._design.y, self.decomposition()
        panels = [Panel(f"{y.name or 'The series'}, with the fit and its 90% band", y, self.fitted(), marks=self.knots)]
        if parts.shape[1] > 1:
            events = list(self._design.events)
            if len(events) > 3:
                parts = parts.drop(columns=events).join(parts[events].sum(axis=1).rename(f"{len(events)} events"))
            panels.append(
                Panel("What each part has added since the start", lines=parts - parts.iloc[0], marks=self.knots)
            )
        return panels

    def other_plots(self) -> dict[str, Callable[[], list[Panel]]]:
        return {"decomposition": self._decomposition_panels}

    def forecast_paths(self, h: int, rng: Generator, factors: Any = None, offset: Any = None) -> tuple[pd.Index, Array]:
        design, draws = self._design, self.draws
        labels, regressors, ahead = future_design(design, h, factors, offset)
        level = draws["level"][:, -1:]
        path = (draws[design.state_sigma][:, None] * rng.standard_normal((len(level), h))).cumsum(axis=1)
        if design.smooth:
            path = (level - draws["level"][:, -2:-1] + path).cumsum(axis=1)
        mean = level + path + self._coefficients(draws) @ (regressors + design.origin).T + ahead
        return labels, rng.normal(mean, draws["sigma_obs"][:, None])

    def replicate(self, rng: Generator) -> Array:
        return rng.normal(self._signal(self.draws), self.draws["sigma_obs"][:, None])

    def _signal(self, draws: Draws) -> Array:
        design = self._design
        return draws["level"] + self._coefficients(draws) @ (design.matrix + design.origin).T + design.offset

    def _decomposition_panels(self) -> list[Panel]:
        parts, events = self._parts(self.thinned(500), slice(None)), list(self._design.events)
        index = self._design.y.index
        bands = [
            Panel(f"{name}, with its 90% band", band=band(x, index)) for name, x in parts.items() if name not in events
        ]
        steps = [Panel("Events" if events[1:] else events[0], lines=self.decomposition()[events])] if events else []
        return [self.panels()[0], *bands, *steps]

    def _coefficients(self, draws: Draws) -> Array:
        return np.hstack([np.empty((len(draws["level"]), 0)), *(draws[name] for name in self._design.blocks)])

    def _parts(self, draws: Draws, times: Any) -> Draws:
        design, coefficients = self._design, self._coefficients(draws)
        regressors, trends = design.matrix[times], len(design.trend_starts)
        parts = {"level": draws["level"][:, times] + (coefficients @ design.origin)[:, None]}
        if trends:
            parts["trend"] = coefficients[:, :trends] @ regressors[:, :trends].T
        for j, name in enumerate([*design.given_factors, *design.events], trends):
            parts[name] = np.outer(coefficients[:, j], regressors[:, j])
        if design.given_offset is not None:
            parts["offset"] = np.broadcast_to(design.offset[times], parts["level"].shape)
        return parts
