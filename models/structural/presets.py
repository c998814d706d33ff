"""The trend-shift model and its three rivals, as presets of `Structural`.

Each takes ``factors`` (a DataFrame, on any calendar), ``events`` (names and dates, which become steps) and a known
``offset``, such as the running sum of the micro factors.
"""

from collections.abc import Iterable
from typing import Any, ClassVar, Self

import numpy as np

from shiftzoo.models.core.calendar.closures import Closures, find_closures
from shiftzoo.models.core.calendar.finding import given_days
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.model import Option
from shiftzoo.models.core.priors import Overrides, Prior, half_normal
from shiftzoo.models.core.series import as_series, labels_at
from shiftzoo.models.core.series.factors import factor_table
from shiftzoo.models.core.series.seasons import PlainPeriods
from shiftzoo.models.core.structured import OUTLIERS, StructuredModel
from shiftzoo.models.core.types import (
    Harmonics,
    Holidays,
    Label,
    NamedEvents,
    Periods,
    SeriesLike,
    TableLike,
    WildPoints,
)
from shiftzoo.models.engines.numerics import Draws
from shiftzoo.models.structural.components.base import Component
from shiftzoo.models.structural.components.calendar import Calendar
from shiftzoo.models.structural.components.events import Events, event_dates
from shiftzoo.models.structural.components.level import Level
from shiftzoo.models.structural.components.regression import Regression
from shiftzoo.models.structural.knots import dp_knots, knot_positions, tp_tbsm
from shiftzoo.models.structural.model import Structural, read_offset
from shiftzoo.models.structural.noise import Normal
from shiftzoo.models.structural.options import SHARED_OPTIONS
from shiftzoo.models.structural.preset_components import FoundSeason, SmoothSlope, Trends
from shiftzoo.models.structural.trend_findings import TrendFindings


class TrendModel(Structural):
    """A `Structural` model whose components follow from its class and its arguments.

    y[t] = level[t] + trend[t] + season[t] + Σ beta[k] factor[k, t] + Σ event_effect[m] step[m, t] + offset[t] + noise
    """

    cli_options: ClassVar[tuple[Option, ...]] = (*SHARED_OPTIONS, OUTLIERS)
    forecast_inputs = ()

    def __init__(
        self,
        y: SeriesLike,
        factors: TableLike | None = None,
        events: NamedEvents | None = None,
        *,
        offset: SeriesLike | None = None,
        season: Periods = None,
        harmonics: Harmonics = None,
        holidays: Holidays = None,
        season_drift: bool = False,
        elapsed: bool = False,
        outliers: WildPoints = None,
        priors: Overrides = None,
    ) -> None:
        """Build the model on a series.

        Parameters
        ----------
        y : array_like
            The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
        factors : DataFrame, Series or dict, optional
            Regressors, on any calendar. Their values are only ever carried forward.
        events : dict or DataFrame, optional
            Names and dates. Each becomes a step, from the first observed point on its date or after.
        offset : Series, optional
            A known part of the series, such as the running sum of the micro factors.
        season : float, list of float or "auto", optional
            The period of a season, or several, in the series' own steps: 12 for months, 7 or 365.25 for days. Its phase
            follows the labels. "auto" tries the calendar's periods, or the data's own where there are no dates, and may
            choose none.
        harmonics : int or list of int, optional
            Sine and cosine pairs for each period. By default all for a whole period up to 24, and otherwise BIC picks.
        season_drift : bool, default False
            Let the season's pattern wander, with one ``sigma_season`` for each period.
        holidays : str, dict, DataFrame or list, optional
            A country or region such as "US", or names with their dates: see `components.Calendar`. "auto" learns the
            days that stand out every year or month, as ``season="auto"`` does. False allows for none.
        elapsed : bool, default False
            Run on the time between labels, in the series' usual step, and not on rows.
        outliers : "auto" or list, optional
            Labels that count as missing. "auto" finds isolated spikes.
        priors : dict, optional
            Priors to override, by name, such as ``{"sigma": pm.HalfNormal.dist(2)}``.
        """
        time = {
            "season": season,
            "harmonics": harmonics,
            "holidays": holidays,
            "season_drift": season_drift,
            "elapsed": elapsed,
        }
        self._build(y, factors, events, offset, **time, outliers=outliers, priors=priors)

    def _build(
        self,
        y: SeriesLike,
        factors: TableLike | None,
        events: NamedEvents | None,
        offset: SeriesLike | None,
        **rest: object,
    ) -> None:
        table = factor_table(factors)
        dates = event_dates(events)
        given = {"factors": table, "events": dates, "offset": read_offset(offset)}
        StructuredModel.__init__(self, as_series(y, least=4), **given, **rest)
        if rest["season_drift"] and rest["season"] is None:
            raise InputError("season_drift needs a season")
        season = FoundSeason(self._season, bool(rest["season_drift"] and self.season))
        components = [*self._trend(), Regression(table), Events(dates), season]
        if self.holidays:
            components.append(Calendar(self._calendar))
        self._assemble(components, Normal(), np.ones(len(self.y)))

    @classmethod
    def arguments_from(cls, flags: dict[str, Any]) -> dict[str, Any]:
        return flags

    def _trend(self) -> list[Component]:
        return [Level()]

    def _find_closures(self) -> Closures:
        season = self.arguments["season"]
        holidays = self.arguments["holidays"]
        if isinstance(season, PlainPeriods) or (season is None and (holidays is None or holidays is False)):
            return Closures()
        return find_closures(self.y, given_days(self.y.index, holidays))

    def _default_priors(self) -> dict[str, Prior]:
        return super()._default_priors() | {"sigma_obs": half_normal(self.design.scale.move)}

    def findings(self, draws: Draws, tables: Draws) -> TrendFindings:
        return TrendFindings(self, draws, tables, self.design)

    def _resolved_components(self) -> dict[str, object]:
        return {"season_drift": "sigma_season" in self.priors}

    def _truncated_components(self, stop: int) -> dict[str, object]:
        events = self.design.assembly.placed["events"].component.truncated(stop)
        return {"factors": self.factors, "events": events.arguments()["events"]}


class LocalLevel(TrendModel):
    """A random walk seen through noise: ``Structural(y, [Level()])``, with the season, factors and events added.

    level[t] = level[t-1] + N(0, sigma_level²)
    y[t] = level[t] + regression[t] + N(0, sigma_obs²)

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    factors : DataFrame, Series or dict, optional
        Regressors, on any calendar. Their values are only ever carried forward.
    events : dict or DataFrame, optional
        Names and dates. Each becomes a step, from the first observed point on its date or after.
    offset : Series, optional
        A known part of the series, such as the running sum of the micro factors.
    season : float, list of float or "auto", optional
        The period of a season, or several, in the series' own steps: 12 for months, 7 or 365.25 for days. Its phase
        follows the labels. "auto" tries the calendar's periods, or the data's own where there are no dates, and may
        choose none.
    harmonics : int or list of int, optional
        Sine and cosine pairs for each period. By default all for a whole period up to 24, and otherwise BIC picks.
    season_drift : bool, default False
        Let the season's pattern wander, with one ``sigma_season`` for each period.
    holidays : str, dict, DataFrame or list, optional
        A country or region such as "US", or names with their dates: see `components.Calendar`. "auto" learns the
        days that stand out every year or month, as ``season="auto"`` does. False allows for none.
    elapsed : bool, default False
        Run on the time between labels, in the series' usual step, and not on rows.
    outliers : "auto" or list, optional
        Labels that count as missing. "auto" finds isolated spikes.
    priors : dict, optional
        Priors to override, by name, such as ``{"sigma": pm.HalfNormal.dist(2)}``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> y = 3 * np.sin(np.pi * np.arange(96) / 6) + np.random.default_rng(0).normal(size=96)
    >>> sz.LocalLevel(y, season="auto").season
    [12.0]
    """


class LinearDrift(TrendModel):
    """The local level with one constant slope, which is the only entry of ``slope_change``.

    y[t] = level[t] + slope_change t + regression[t] + N(0, sigma_obs²)

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    factors : DataFrame, Series or dict, optional
        Regressors, on any calendar. Their values are only ever carried forward.
    events : dict or DataFrame, optional
        Names and dates. Each becomes a step, from the first observed point on its date or after.
    offset : Series, optional
        A known part of the series, such as the running sum of the micro factors.
    season : float, list of float or "auto", optional
        The period of a season, or several, in the series' own steps: 12 for months, 7 or 365.25 for days. Its phase
        follows the labels. "auto" tries the calendar's periods, or the data's own where there are no dates, and may
        choose none.
    harmonics : int or list of int, optional
        Sine and cosine pairs for each period. By default all for a whole period up to 24, and otherwise BIC picks.
    season_drift : bool, default False
        Let the season's pattern wander, with one ``sigma_season`` for each period.
    holidays : str, dict, DataFrame or list, optional
        A country or region such as "US", or names with their dates: see `components.Calendar`. "auto" learns the
        days that stand out every year or month, as ``season="auto"`` does. False allows for none.
    elapsed : bool, default False
        Run on the time between labels, in the series' usual step, and not on rows.
    outliers : "auto" or list, optional
        Labels that count as missing. "auto" finds isolated spikes.
    priors : dict, optional
        Priors to override, by name, such as ``{"sigma": pm.HalfNormal.dist(2)}``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> y = np.random.default_rng(0).normal(size=60).cumsum()
    >>> round(sz.fit(sz.LinearDrift(y + 5 * np.arange(60)), seed=1).slopes()["mean"].iloc[0])
    5
    """

    def _trend(self) -> list[Component]:
        return [Level(), Trends([0])]


class SmoothTrend(TrendModel):
    """A level with no noise of its own, whose slope is a random walk.

    slope[t] = slope[t-1] + N(0, sigma_slope²)
    level[t] = level[t-1] + slope[t-1]
    y[t] = level[t] + regression[t] + N(0, sigma_obs²)

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    factors : DataFrame, Series or dict, optional
        Regressors, on any calendar. Their values are only ever carried forward.
    events : dict or DataFrame, optional
        Names and dates. Each becomes a step, from the first observed point on its date or after.
    offset : Series, optional
        A known part of the series, such as the running sum of the micro factors.
    season : float, list of float or "auto", optional
        The period of a season, or several, in the series' own steps: 12 for months, 7 or 365.25 for days. Its phase
        follows the labels. "auto" tries the calendar's periods, or the data's own where there are no dates, and may
        choose none.
    harmonics : int or list of int, optional
        Sine and cosine pairs for each period. By default all for a whole period up to 24, and otherwise BIC picks.
    season_drift : bool, default False
        Let the season's pattern wander, with one ``sigma_season`` for each period.
    holidays : str, dict, DataFrame or list, optional
        A country or region such as "US", or names with their dates: see `components.Calendar`. "auto" learns the
        days that stand out every year or month, as ``season="auto"`` does. False allows for none.
    elapsed : bool, default False
        Run on the time between labels, in the series' usual step, and not on rows.
    outliers : "auto" or list, optional
        Labels that count as missing. "auto" finds isolated spikes.
    priors : dict, optional
        Priors to override, by name, such as ``{"sigma": pm.HalfNormal.dist(2)}``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> y = np.abs(np.arange(81) - 40) + np.random.default_rng(0).normal(0, 0.1, 81)
    >>> round(sz.fit(sz.SmoothTrend(y), seed=1).slopes()["mean"].iloc[-1])
    1
    """

    def _trend(self) -> list[Component]:
        return [Level(drifting=False), SmoothSlope()]


def _knots(text: str) -> str | list[str]:
    return text if text in ("tp-tbsm", "dp") else text.split(",")


class TrendShift(TrendModel):
    """The local level with a slope that changes at knots.

    y[t] = level[t] + Σ slope_change[i] max(t - knot[i], 0) + regression[t] + N(0, sigma_obs²)

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    factors : DataFrame, Series or dict, optional
        Regressors, on any calendar. Their values are only ever carried forward.
    events : dict or DataFrame, optional
        Names and dates. Each becomes a step, from the first observed point on its date or after.
    knots : "tp-tbsm", "dp" or list, default "tp-tbsm"
        How to find the knots, or their labels.
    min_length : int, optional
        The fewest steps in a trend: by default 20 under TP-TBSM, and 1 under dynamic programming.
    n_trends : int, default 9
        The number of trends under "dp".
    offset : Series, optional
        A known part of the series, such as the running sum of the micro factors.
    season : float, list of float or "auto", optional
        The period of a season, or several, in the series' own steps: 12 for months, 7 or 365.25 for days. Its phase
        follows the labels. "auto" tries the calendar's periods, or the data's own where there are no dates, and may
        choose none.
    harmonics : int or list of int, optional
        Sine and cosine pairs for each period. By default all for a whole period up to 24, and otherwise BIC picks.
    season_drift : bool, default False
        Let the season's pattern wander, with one ``sigma_season`` for each period.
    holidays : str, dict, DataFrame or list, optional
        A country or region such as "US", or names with their dates: see `components.Calendar`. "auto" learns the
        days that stand out every year or month, as ``season="auto"`` does. False allows for none.
    elapsed : bool, default False
        Run on the time between labels, in the series' usual step, and not on rows.
    outliers : "auto" or list, optional
        Labels that count as missing. "auto" finds isolated spikes.
    priors : dict, optional
        Priors to override, by name, such as ``{"sigma": pm.HalfNormal.dist(2)}``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> y = np.abs(np.arange(81) - 40) + np.random.default_rng(0).normal(0, 0.1, 81)
    >>> sz.fit(sz.TrendShift(y, min_length=30), seed=1).turns
    [40]
    """

    cli_options = (
        *TrendModel.cli_options,
        Option("knots", _knots, "'tp-tbsm' (the default), 'dp', or dates with commas between."),
        Option("min_length", int, "The shortest trend. Default 20 for tp-tbsm."),
        Option("n_trends", int, "The number of trends for dp. Default 9."),
    )

    def __init__(
        self,
        y: SeriesLike,
        factors: TableLike | None = None,
        events: NamedEvents | None = None,
        knots: str | Iterable[Label] | None = "tp-tbsm",
        *,
        min_length: int | None = None,
        n_trends: int = 9,
        offset: SeriesLike | None = None,
        season: Periods = None,
        harmonics: Harmonics = None,
        holidays: Holidays = None,
        season_drift: bool = False,
        elapsed: bool = False,
        outliers: WildPoints = None,
        priors: Overrides = None,
    ) -> None:
        time = {
            "season": season,
            "harmonics": harmonics,
            "holidays": holidays,
            "season_drift": season_drift,
            "elapsed": elapsed,
        }
        search = {"knots": knots, "min_length": min_length, "n_trends": n_trends}
        self._build(y, factors, events, offset, **time, outliers=outliers, priors=priors, **search)

    def _trend(self) -> list[Component]:
        y = self._calendar.removed_from(self._for_season())
        knots = self.arguments["knots"]
        shortest = self.arguments["min_length"]
        limit = {} if shortest is None else {"min_length": shortest}
        if knots is None or (isinstance(knots, str) and knots.replace("_", "-") == "tp-tbsm"):
            knots = tp_tbsm(self._season.removed_from(y), **limit)
        elif isinstance(knots, str) and knots == "dp":
            knots = dp_knots(self._season.removed_from(y), self.arguments["n_trends"], **limit)
        self._knot_positions = knot_positions(knots, self.y)
        self.knots = labels_at(self.y.index, self._knot_positions)
        return [Level(), Trends([0, *self._knot_positions])]

    def resolved_arguments(self) -> dict[str, object]:
        resolved = super().resolved_arguments()
        return resolved | {"knots": self.knots} if self._finds_knots else resolved

    def truncated(self, stop: int, **changes: object) -> Self:
        if not self._finds_knots:
            placed = zip(self.knots, self._knot_positions, strict=True)
            changes["knots"] = [knot for knot, position in placed if position < stop - 2]
        return super().truncated(stop, **changes)

    @property
    def _finds_knots(self) -> bool:
        """Whether the knots are picked from the data, and not named."""
        return self.arguments["knots"] is None or isinstance(self.arguments["knots"], str)
