"""What moved the series, and by how much. All of it is in the series' own units."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import special

from shiftzoo.models.core.findings import Findings, Panel, band
from shiftzoo.models.core.residuals import Residuals
from shiftzoo.models.core.structured import StructuredModel
from shiftzoo.models.core.types import (
    Label,
    SeriesLike,
    TableLike,
)
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.engines.numerics.spilling import mean_of_rows
from shiftzoo.models.structural import parts, wording
from shiftzoo.models.structural.design import Design
from shiftzoo.models.structural.future import Future, future_of, last_states, later_jumps, later_signal
from shiftzoo.models.structural.prediction import residual_scores

# Beyond this many, a plot shows the events as one line.
_MOST_EVENT_LINES = 3
# In logs, heavy-tailed noise is forecast to reach at most this many times as far up as it ever has.
_WILDEST = 1.5
# In a model with jumps that limit holds both up and down, but is never less than this many of the noise's scales.
_FAR_SCALES = 10.0
# The most draws from which a table over time is worked out, and from which a plot of the components is.
_TABLE_DRAWS = 1000
_PLOT_DRAWS = 500


class StructuralFindings(Findings[StructuredModel]):
    public: ClassVar[tuple[str, ...]] = (
        "components", "effects", "outlier_probability", "slopes", "fitted", "decomposition", "attribution"
    )  # fmt: skip

    def __init__(self, model: StructuredModel, draws: Draws, tables: Draws, design: Design) -> None:
        super().__init__(model, draws, tables)
        self._design = design

    def components(self) -> pd.DataFrame:
        """The posterior mean of each component, in the series' own units.

        All but ``slope`` sum to the fit. That one is the level's rise per step. Each factor and event has its own
        column. Where components multiply (logs, counts), the level is the fit without the others, which share what
        they add to it in proportion, and a factor counts from its first value.

        Returns
        -------
        DataFrame
            By label: ``level``, and any of ``slope``, ``season``, ``cycle``, ``ar``...

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> from shiftzoo import components as c
        >>> y = np.sin(np.pi * np.arange(72) / 6) + np.random.default_rng(0).normal(size=72).cumsum()
        >>> list(sz.fit(sz.Structural(y, [c.Level(), c.Slope(), c.Season(12)]), seed=1).components())
        ['level', 'slope', 'season']
        """
        design = self._design
        paths = parts.with_whole_factors(design, self._for_means, self._parts(self._for_means, slice(None)))
        table = pd.DataFrame({name: path.mean(axis=0) for name, path in paths.items()}, design.y.index)
        if "slope" in self.draws:
            table.insert(1, "slope", parts.slope(design, self._for_means).mean(axis=0))
        return table

    def effects(self, level: float = 0.9) -> pd.DataFrame:
        """What each event did, what one unit of each factor does, and what each holiday does on a working day.

        Where components multiply, an effect is the ratio by which it multiplies the series, its rate or its odds. A
        coefficient that drifts is given at the last point.

        Parameters
        ----------
        level : float, default 0.9
            The probability that the interval holds.

        Returns
        -------
        DataFrame
            The ``mean``, ``sd``, ``lower``, ``median`` and ``upper``, by name, and the ``measure``: "difference",
            "ratio" or "odds ratio".

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> from shiftzoo import components as c
        >>> counts = np.random.default_rng(0).poisson(np.repeat([400, 200], 30))
        >>> fit = sz.fit(sz.Structural(counts, [c.Events({"ban": 30})], noise="poisson"), seed=1)
        >>> float(fit.effects().at["ban", "mean"].round(1))
        0.5
        """
        design = self._design
        effects = parts.effects(design, self.draws)
        values = np.reshape(list(effects.values()), (len(effects), len(self.draws["level"]))).T
        table = band(np.exp(values) if design.noise.link else values, pd.Index(list(effects), name="effect"), level)
        return table.assign(measure={None: "difference", "log": "ratio", "logit": "odds ratio"}[design.noise.link])

    @cached_property
    def outlier_probability(self) -> pd.Series:
        """The probability that each point is wild. It is zero in a model without `Outliers`, and NaN where missing."""
        design = self._design
        probability = np.zeros(len(self._design.y))
        if design.has_outliers:
            probability = special.softmax(self._log_densities(self.thinned(_TABLE_DRAWS)), axis=0)[1].mean(axis=0)
        return pd.Series(probability, design.y.index, name="outlier_probability").where(design.observed)

    def slopes(self, level: float = 0.9) -> pd.DataFrame:
        """The level's rise per step. A model without a `Slope` has no rows.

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
        >>> from shiftzoo import components as c
        >>> y = 2 * np.arange(60) + np.random.default_rng(0).normal(size=60)
        >>> round(sz.fit(sz.Structural(y, [c.Slope()]), seed=1).slopes()["mean"].iloc[-1])
        2
        """
        index = self._design.y.index.rename("start")
        if "slope" not in self.draws:
            return band(np.empty((1, 0)), index[:0], level)
        return band(parts.slope(self._design, self.thinned(_TABLE_DRAWS)), index, level)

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
        design = self._design
        paths = design.noise.centre(parts.signal(design, self.thinned(_TABLE_DRAWS)), design.shown_per)
        return band(paths * ~design.closed, design.y.index, level).assign(mean=self.decomposition().sum(axis=1))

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
        means = {name: part.mean(axis=0) for name, part in self._parts(self._for_means, slice(None)).items()}
        return pd.DataFrame(means, self._design.y.index)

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
        ends = self._parts(self.draws, [0, -1])
        return band(np.hstack([np.diff(part) for part in ends.values()]), pd.Index(list(ends), name="part"), level)

    def headline(self) -> str:
        return wording.headline(self._design, self.draws, self.outlier_probability)

    def results(self) -> dict[str, object]:
        tables = {"effects": self.effects(), "slopes": self.slopes().tail(1)}
        results: dict[str, object] = {name: table for name, table in tables.items() if len(table)}
        if self._design.has_outliers:
            results["outliers"] = wording.likely_outliers(self.outlier_probability)
        return results | {"attribution": self.attribution()}

    def panels(self) -> list[Panel]:
        y = self.model.y.where(self._design.observed | self._design.closed)
        table = self.decomposition()
        events = self._events()
        panels = [
            Panel(f"{y.name or 'The series'}, with the fit and its 90% band", y, self.fitted(), marks=self._marks())
        ]
        if len(events) > _MOST_EVENT_LINES:
            table = table.drop(columns=events).join(table[events].sum(axis=1).rename(f"{len(events)} events"))
        if table.shape[1] > 1:
            panels.append(
                Panel("What each part has added since the start", lines=table - table.iloc[0], marks=self._marks())
            )
        return panels

    def other_plots(self) -> dict[str, Callable[[], list[Panel]]]:
        return {
            "components": partial(self._component_panels, True),
            "decomposition": partial(self._component_panels, False),
        }

    def forecast_paths(
        self,
        h: int,
        rng: Generator,
        factors: TableLike | None = None,
        offset: SeriesLike | None = None,
        **amounts: SeriesLike | None,
    ) -> tuple[pd.Index, Array]:
        future = future_of(self._design, h, factors, offset, **amounts)
        return future.labels, self._predict(future, rng)

    def predict_at(self, labels: pd.Index, factors: Array, rng: Generator) -> Array:
        """A path of observations at later labels for each draw, with no offset and an exposure of one."""
        return self._predict(Future(labels, factors, np.zeros(len(labels)), np.ones(len(labels))), rng)

    def replicate(self, rng: Generator) -> Array:
        design = self._design
        signal = parts.signal(design, self.draws)
        return design.noise.draw(signal, parts.noise_values(self.draws), design.data.per, rng) * ~design.closed

    def residuals(self) -> Residuals:
        return Residuals(residual_scores(self._design, self.draws), wording.advice(self._design))

    def parameter_draws(self) -> Draws:
        design = self._design
        starts: Draws = {}
        for component in design.components:
            starts |= component.first_states(self.draws)
        starts["start"] = starts["start"] + design.assembly.join(self.draws, len(starts["start"])) @ design.origin
        return super().parameter_draws() | starts

    def log_likelihood(self) -> Array:
        """Given the path, so that its powers reach the coefficients too."""
        return special.logsumexp(self._log_densities(self.draws), axis=0)[:, self._design.observed].sum(axis=1)

    def _log_densities(self, draws: Draws) -> Array:
        design = self._design
        with np.errstate(all="ignore"):
            return design.noise.log_densities(
                design.y.to_numpy(), parts.signal(design, draws), parts.noise_values(draws), design.data.per
            )

    def _predict(self, future: Future, rng: Generator) -> Array:
        design = self._design
        draws = self.draws
        count = len(draws["level"])
        theta = design.theta(draws, count)
        unknowns = design.assembly.join(draws, count)
        signal = later_signal(design, future, theta, unknowns, last_states(design, draws, rng), rng)
        values = parts.noise_values(draws, [-1])
        if design.jumps:
            added, spread = later_jumps(design, design.jumps, future, draws, rng)
            signal = signal + added
            values = parts.with_spread(values, spread)
        paths = design.noise.draw(signal, values, future.per, rng)
        if design.noise.link and not (design.is_gaussian or design.noise.out_of):
            # The exponential of a heavy tail has no mean, and one far draw would be the whole of a table's.
            paths = np.minimum(paths, design.noise.centre(signal + _WILDEST * design.rough.largest_rise, future.per))
        elif design.jumps and "nu" in draws:
            # A tail that is heavy enough has no mean even without the exponential.
            limit = np.maximum(_WILDEST * np.abs(design.rough.errors).max(), _FAR_SCALES * values["sigma_obs"])
            paths = paths.clip(signal - limit, signal + limit)
        return design.unit * paths * ~design.data.closures.at(future.labels)

    def _parts(self, draws: Draws, at: slice | list[int]) -> Draws:
        return parts.in_own_units(self._design, draws, at)

    @cached_property
    def _for_means(self) -> Draws:
        """Draws whose parts have the posterior's means: where the parts are linear, the draws' own mean."""
        if self._design.noise.link or not all(component.is_linear() for component in self._design.components):
            return self.thinned(_TABLE_DRAWS)
        return {name: mean_of_rows(values)[None] for name, values in self.draws.items()}

    def _events(self) -> list[str]:
        return list(self._design.coords.get("event", ()))

    def _marks(self) -> list[Label]:
        """The labels that a plot marks."""
        return wording.likely_outliers(self.outlier_probability)

    def _component_panels(self, whole_factors: bool) -> list[Panel]:
        design = self._design
        draws = self.thinned(_PLOT_DRAWS)
        events = self._events()
        paths = {name: x for name, x in self._parts(draws, slice(None)).items() if name not in events}
        paths = parts.with_whole_factors(design, draws, paths) if whole_factors else paths
        if "slope" in draws:
            paths = {"level": paths["level"], "slope": parts.slope(design, draws)} | paths
        for name, path in parts.drifting_coefficients(design, draws).items():
            paths[f"the coefficient of {name}"] = path
        panels = [Panel(f"{name}, with its 90% band", band=band(x, design.y.index)) for name, x in paths.items()]
        if events:
            panels.append(Panel("Events" if len(events) > 1 else events[0], lines=self.decomposition()[events]))
        if design.has_outliers:
            panels.append(Panel("The probability that a point is wild", spikes=self.outlier_probability))
        return [self.panels()[0], *panels]
