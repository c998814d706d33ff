"""A calendar as a model holds it: every date spelt out, so that no later change to a country's list alters a fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.models.core.calendar.named import day_numbers, weekdays
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series import show
from shiftzoo.models.engines.numerics import Array

WORKING_DAYS = "working days"
_WORKING_SHARE = 5 / 7
_MONTH = 365.25 / 12
_MOST_NAMED = 3


class Span(NamedTuple):
    """The days that one label stands for: this many months, or else days. The label is the first, or the last."""

    months: int = 0
    days: int = 1
    is_last: bool = False

    def bounds(self, labels: pd.Index) -> tuple[Array, Array]:
        """The first day, and the one after the last."""
        days = day_numbers(labels)
        if not self.months:
            starts = days - (self.days - 1 if self.is_last else 0)
            return starts, starts + self.days
        months = days.astype("M8[D]").astype("M8[M]") - np.timedelta64(self.months - 1 if self.is_last else 0, "M")
        ends = months + np.timedelta64(self.months, "M")
        return months.astype("M8[D]").astype(np.int64), ends.astype("M8[D]").astype(np.int64)


class CalendarDays(NamedTuple):
    """Days are numbered from 1970-01-01. The arrays have an entry for each name, on the scale where effects add up."""

    days: dict[str, Array] = {}  # noqa: RUF012  # under `WORKING_DAYS`, those that are not worked
    shares: Array = np.empty((0, 7))  # how much of the effect each weekday gets
    rough: Array = np.empty(0)  # a quick estimate of the effect
    prior_mean: Array = np.empty(0)
    prior_sd: Array = np.empty(0)
    span: Span = Span()
    last_day: int = 0  # up to which the dates are spelt out
    given: Sequence[str] = ()  # the names that were not learnt

    @property
    def labels(self) -> pd.Index:
        return pd.Index(list(self.days), name="holiday")

    def columns(self, labels: pd.Index) -> Array:
        """A row for each label, and a column for each name."""
        out = np.zeros((len(labels), len(self.days)))
        if not self.days:
            return out
        starts, ends = Span(*self.span).bounds(labels)
        if starts.max() > self.last_day:
            last = show(pd.Timestamp(np.datetime64(self.last_day, "D")))
            raise InputError(f"the calendar runs to {last}, and {show(labels[-1])} is later; forecast fewer steps")
        for place, (name, days) in enumerate(self.days.items()):
            if name == WORKING_DAYS:
                count = np.busday_count(starts.astype("M8[D]"), ends.astype("M8[D]"), holidays=days.astype("M8[D]"))
                out[:, place] = count - _WORKING_SHARE * _MONTH * self.span[0]
            else:
                running = np.r_[0.0, np.cumsum(self.shares[place, weekdays(days)])]
                out[:, place] = running[np.searchsorted(days, ends)] - running[np.searchsorted(days, starts)]
        return out

    def removed_from(self, y: pd.Series) -> pd.Series:
        return y - self.columns(y.index) @ self.rough if self.days else y

    def sentence(self) -> str:
        """With a leading space, or empty."""
        largest = [self.labels[place] for place in np.argsort(-np.abs(self.rough), kind="stable")]
        names = [name for name in largest if name != WORKING_DAYS]
        text = " The number of working days is allowed for." if WORKING_DAYS in self.days else ""
        if len(names) > _MOST_NAMED:
            return f"{text} It allows for {len(names)} special days, led by {names[0]} and {names[1]}."
        return f"{text} It allows for {', '.join(names)}." if names else text


def calendar_advice(has_calendar: bool) -> str:
    """For a model that takes ``holidays=``, and whose residuals still have days that stand out."""
    if has_calendar:
        return 'Add those dates to holidays=, as in ["US", {"name": dates}].'
    return 'Pass holidays="US", or your own country; or holidays="auto" to learn them.'
