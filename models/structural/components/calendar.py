"""Holidays, and other days that stand out."""

from typing import Self

import numpy as np
import pandas as pd

from shiftzoo.models.core.calendar.days import CalendarDays
from shiftzoo.models.core.calendar.finding import find_calendar
from shiftzoo.models.core.errors import InputError, true_or_false, whole_number
from shiftzoo.models.core.priors import Prior, normal
from shiftzoo.models.core.types import Holidays
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.structural.components.base import Component, Regressors, Scale, Timeline


class Calendar(Component):
    """What holidays do, and other days that stand out every year or every month.

    Its prior is ``holiday_effect``, by name. The days of a kind share its mean and spread, so that each is drawn
    towards the others. A day off counts for less at a weekend, where the data say so. A monthly or quarterly series
    gets the effect of one more working day, and of holidays that move between months.

    Parameters
    ----------
    holidays : str, dict, DataFrame or list, optional
        A country or a region, such as "US", "Germany" or "AU-VIC". Or names, each with a date or a list of dates. Or a
        table with the columns ``name`` and ``date``, and perhaps ``before`` and ``after``. Or a list of these.
    before : int, default 0
        Days before each holiday that get effects of their own.
    after : int, default 0
        Days after each.
    learn : bool, default True
        Whether to look in the data for further days, such as 24 December or a month's last day.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> import shiftzoo as sz
    >>> from shiftzoo import components as c
    >>> days = pd.date_range("2022-01-01", "2023-12-31")
    >>> y = pd.Series(np.random.default_rng(0).normal(size=730) + 8 * days.is_month_end, days)
    >>> sz.fit(sz.Structural(y, [c.Calendar()]), seed=1).effects()["mean"].round().to_dict()
    {"the month's last day": 8.0}
    """

    name = "calendar"
    noun = "the holiday"
    recurs = True

    def __init__(
        self, holidays: Holidays | CalendarDays = None, before: int = 0, after: int = 0, learn: bool = True
    ) -> None:
        self.holidays = holidays
        self.before = whole_number("before", before, 0)
        self.after = whole_number("after", after, 0)
        self.learn = true_or_false("learn", learn)

    def __repr__(self) -> str:
        named = list(self.holidays.days) if isinstance(self.holidays, CalendarDays) else self.holidays
        return f"Calendar({named!r:.40})"

    def merged(self, other: Self) -> Self:
        raise InputError(f"{self!r} and {other!r} may share days; give one Calendar a list of both")

    def prepare(self, y: pd.Series, timeline: Timeline) -> None:
        if self.holidays is None and not isinstance(y.index, pd.DatetimeIndex | pd.PeriodIndex):
            raise InputError(f"a Calendar needs a series with dates, and y's labels begin with {y.index[0]!r}")
        self.days = find_calendar(y, self.holidays, self.learn, self.before, self.after)

    def resolved(self) -> Self:
        return type(self)(self.days)

    def default_priors(self, scale: Scale) -> dict[str, Prior]:
        days = self.days
        return {"holiday_effect": normal(days.prior_mean, days.prior_sd, days.rough.shape)} if days.days else {}

    def regressors(self, timeline: Timeline) -> Regressors:
        """calendar[t] = Σ holiday_effect[h] share[h, weekday of t] (whether t is a day of h)"""
        return {"holiday_effect": pd.DataFrame(self.days.columns(timeline.labels), columns=self.days.labels)}

    def own_estimates(self) -> dict[str, Array]:
        return {"holiday_effect": np.asarray(self.days.rough)} if self.days.days else {}
