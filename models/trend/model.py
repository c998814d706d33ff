"""The trend-shift model and its three rivals.

Each takes ``factors`` (a DataFrame, on any calendar), ``events`` (names and dates, which become steps) and a known
``offset``, such as the running sum of the micro factors.
"""

from typing import Any, Self

import pandas as pd

from shiftzoo.models.core.model import Option
from shiftzoo.models.core.priors import Overrides
from shiftzoo.models.core.series import labels_at
from shiftzoo.models.trend.base import TrendModel
from shiftzoo.models.trend.design import knot_positions
from shiftzoo.models.trend.knots import dp_knots, tp_tbsm


class LocalLevel(TrendModel):
    """A random walk seen through noise.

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

    _declaration = "local_level"


class LinearDrift(TrendModel):
    """The local level with one constant slope, which is the only entry of ``slope_change``.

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

    _declaration = "linear_drift"

    def _find_trend_starts(self, y: pd.Series) -> list[int]:
        return [0]


class SmoothTrend(TrendModel):
    """A level with no noise of its own, whose slope is a random walk.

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

    _declaration, _smooth = "smooth_trend", True


def _knots(text: str) -> str | list[str]:
    return text if text in ("tp-tbsm", "dp") else text.split(",")


class TrendShift(TrendModel):
    """The local level with a slope that changes at knots.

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

    _declaration = "trend_shift"
    cli_options = (
        *TrendModel.cli_options,
        Option("knots", _knots, "'tp-tbsm' (the default), 'dp', or dates with commas between."),
        Option("min_length", int, "The shortest trend. Default 20 for tp-tbsm."),
        Option("n_trends", int, "The number of trends for dp. Default 9."),
    )

    def __init__(
        self,
        y: Any,
        factors: Any = None,
        events: Any = None,
        knots: Any = "tp-tbsm",
        *,
        min_length: int | None = None,
        n_trends: int = 9,
        offset: Any = None,
        season: Any = None,
        harmonics: Any = None,
        season_drift: bool = False,
        elapsed: bool = False,
        outliers: Any = None,
        priors: Overrides = None,
    ) -> None:
        time = {"season": season, "harmonics": harmonics, "season_drift": season_drift, "elapsed": elapsed}
        search = {"knots": knots, "min_length": min_length, "n_trends": n_trends}
        self._build(y, factors, events, offset, **time, outliers=outliers, priors=priors, **search)

    def _find_trend_starts(self, y: pd.Series) -> list[int]:
        knots, shortest = self.arguments["knots"], self.arguments["min_length"]
        limit = {} if shortest is None else {"min_length": shortest}
        if knots is None or (isinstance(knots, str) and knots.replace("_", "-") == "tp-tbsm"):
            knots = tp_tbsm(self._season.removed_from(y), **limit)
        elif isinstance(knots, str) and knots == "dp":
            knots = dp_knots(self._season.removed_from(y), self.arguments["n_trends"], **limit)
        positions = knot_positions(knots, self.y)
        self.knots = labels_at(self.y.index, positions)
        return [0, *positions]

    def resolved_arguments(self) -> dict[str, Any]:
        found = self.arguments["knots"] is None or isinstance(self.arguments["knots"], str)
        return super().resolved_arguments() | ({"knots": self.knots} if found else {})

    def truncated(self, stop: int, **changes: Any) -> Self:
        if not (self.arguments["knots"] is None or isinstance(self.arguments["knots"], str)):
            changes["knots"] = [
                knot for knot, at in zip(self.knots, self._design.trend_starts[1:], strict=True) if at < stop - 2
            ]
        return super().truncated(stop, **changes)
