"""Time as a series' labels tell it, in units of the series' usual step."""

import numpy as np
import pandas as pd

from shiftzoo.models.core.series.labels import show
from shiftzoo.models.engines.numerics import Array

YEAR = 365.25
# Steps, in days, whose length varies with the calendar: from a third of a month to a year.
_CALENDAR_STEPS = YEAR / np.array([36, 24, 12, 6, 4, 3, 2, 1])
# The longest that a market shuts for a holiday, in working days.
_LONGEST_HOLIDAY = 7
# The most labels at one end that may be strays, and the fewest steps by which they stray.
_MOST_STRAYS = 3
_LEAST_STRAY_GAP = 30
# In days.
_PERIODS = {"year": YEAR, "month": YEAR / 12, "week": 7.0, "day": 1.0, "hour": 1 / 24, "minute": 1 / 1440}
_SECOND = ("second", 1 / 86400)
# Numbers between these, as labels, are taken for years.
_YEARS = (1500, 2200)


class Clock:
    """``step`` is in days if the labels are ``dated``. If they are ``regular``, each gap is a whole number of steps."""

    def __init__(self, index: pd.Index) -> None:
        self.dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
        self.index = index
        # Whether its labels can be subtracted, as text cannot.
        self.numbered = self.dated or index.dtype.kind in "iuf"
        gaps = np.diff(self._raw(index, wall=True))
        gaps = gaps[gaps > 0] if np.any(gaps > 0) else np.ones(1)
        # The shortest gap that is common, so that weekends and holidays are multiples of it.
        short = np.quantile(gaps, 0.1, method="lower")
        self.step = float(np.mean(gaps[np.abs(gaps / short - 1) < 0.25]))
        near = np.abs(self.step / _CALENDAR_STEPS - 1) < 0.04
        if self.dated and near.any():
            self.step = float(_CALENDAR_STEPS[near][0])
        elif np.mean(np.isclose(gaps, short)) > 0.1:
            self.step = float(short)
        steps = gaps / self.step
        self.regular = bool(np.all((np.abs(steps - steps.round()) < 0.2) & (steps > 0.5)))
        if not self.regular:
            # Short gaps that are all whole numbers are multiples of a step of one.
            self.regular = bool(np.allclose(gaps, gaps.round()) and np.median(gaps) < 7)
            self.step = 1.0 if self.regular else float(np.median(gaps))
        self._open_days = np.ones(7, bool)
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and self.step <= 1 and gaps.sum() > 8:
            days = np.bincount(index.day_of_week, minlength=7)
            self._open_days = days > 0.1 * days.max()

    @classmethod
    def going_on(cls, first: pd.Index, step: float, regular: bool) -> "Clock":
        """One that tells the `times` of later labels, from its first label alone."""
        clock = cls.__new__(cls)
        clock.dated = isinstance(first, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
        clock.index = first
        clock.numbered = True
        clock.step = step
        clock.regular = regular
        return clock

    @property
    def first(self) -> pd.Index:
        return self.index[:1]

    def times(self, labels: pd.Index | None = None, wall: bool = False) -> Array:
        """Steps since the first label. With ``wall``, by the local clock, which is what a daily pattern follows."""
        steps = self._raw(self.index if labels is None else labels, wall or self.step >= 1) / self.step
        return steps.round() if self.regular else steps

    def calendar_periods(self) -> list[float]:
        """An hour, a day, a week and a year, in steps."""
        if not self.dated:
            return []
        periods = np.array([1 / 24, 1, 7, YEAR]) / self.step
        return [float(round(period, 2)) for period in periods if period > 1.99]

    def in_steps(self, period: float) -> float:
        """Where weekends are left out, a week or a year of working days means the calendar's."""
        working = int(self._open_days.sum())
        if self.step == 1 and working < 7:
            if period == working:
                return 7.0
            if 48 <= period / working <= 52.6:
                return YEAR
        return float(period)

    def spoken(self, label: object) -> str:
        """As precisely as the step warrants: July 1996, 1972Q3."""
        if isinstance(label, pd.Timestamp) and self.step in _CALENDAR_STEPS[[2, 4]]:
            return f"{label.month_name()} {label.year}" if self.step < 40 else f"{label.year}Q{label.quarter}"
        return show(label)

    def spoken_span(self) -> tuple[str, float]:
        """A period in which to quote a slope, such as "a year", and how many of them the labels span."""
        span = float(self._raw(self.index[-1:], wall=False)[0])
        if self.dated:
            name, days = next((period for period in _PERIODS.items() if span >= 2 * period[1]), _SECOND)
            return f"{'an' if name == 'hour' else 'a'} {name}", span / days
        are_years = self.numbered and _YEARS[0] < self.index[0] < self.index[-1] < _YEARS[1]
        return ("a year", span) if are_years else ("a step", span / self.step)

    def spoken_duration(self, steps: float) -> str:
        """Such as "about 3 weeks"."""
        if not self.dated:
            return f"about {max(round(steps), 2)} steps"
        days = steps * self.step
        name, length = next((period for period in _PERIODS.items() if days >= 1.5 * period[1]), _SECOND)
        return f"about {max(round(days / length), 2)} {name}s"

    def absences(self) -> str | None:
        """Says where rows are missing from the series' usual spacing. Weekends, nights and holidays do not count."""
        gaps = np.diff(self.times())
        absent = np.where(gaps > (1.5 if self.regular else 3), gaps - 1, 0)
        if not absent.any():
            return None
        if isinstance(self.index, pd.DatetimeIndex | pd.PeriodIndex) and self.step <= 1 and self._has_closing_times():
            days = self._dates(self.index).tz_localize(None).to_numpy().astype("M8[D]")
            absent *= np.busday_count(days[:-1], days[1:], self._open_days.tolist()) > _LONGEST_HOLIDAY + 1
        if not absent.any():
            return None
        at = int(np.argmax(absent))
        where = f"between {show(self.index[at])} and {show(self.index[at + 1])}"
        return f"The labels skip {absent.sum():,.0f} steps of their own rhythm, {absent[at]:,.0f} of them {where}"

    def stray(self) -> str | None:
        """Says which label at either end lies further from the others than they span."""
        times = self.times()
        for count in range(1, min(_MOST_STRAYS, len(times) // 4) + 1):
            for at, near, rest in [(count - 1, count, times[count:]), (-count, -count - 1, times[:-count])]:
                gap = abs(times[at] - times[near])
                if self.numbered and gap > max(np.ptp(rest), _LEAST_STRAY_GAP):
                    stray = show(self.index[at])
                    nearest = show(self.index[near])
                    return f"{stray} is {gap:,.0f} steps from {nearest} and the other labels"
        return None

    def _has_closing_times(self) -> bool:
        shuts_at_night = self.step <= 1 / 24 and len(self.index) * self.step > 0.5 and self.index.hour.nunique() < 20
        return shuts_at_night or not self._open_days.all()

    @staticmethod
    def _dates(labels: pd.Index) -> pd.Index:
        return labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels

    def _raw(self, labels: pd.Index, wall: bool) -> Array:
        """The time since the first label: in days if they are dated, and otherwise in their own units."""
        if not self.numbered:
            # Text has no arithmetic, so it counts rows. Labels past the end are positions already.
            return labels.to_numpy(float) if labels.dtype.kind == "i" else self.index.get_indexer(labels).astype(float)
        if not self.dated:
            return (labels.to_numpy() - self.index[0]).astype(float)
        both = [self._dates(labels), self._dates(self.index[:1])]
        if wall and isinstance(both[0], pd.DatetimeIndex):
            both = [dates.tz_localize(None) for dates in both]
        return ((both[0] - both[1][0]) / pd.Timedelta(days=1)).to_numpy()
