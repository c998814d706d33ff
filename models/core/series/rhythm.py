"""Continues dates by their own calendar: days of the month, days of the week, hours of the day, or a plain step."""

import numpy as np
import pandas as pd

_DAY = pd.Timedelta(days=1)
# Holidays move a few dates of any calendar.
_MOSTLY = 0.8


def future_dates(index: pd.DatetimeIndex, steps: int) -> pd.DatetimeIndex:
    wall = index.tz_localize(None)
    if isinstance(
        index.freq, pd.offsets.BusinessDay | pd.offsets.BusinessHour | pd.offsets.FY5253Quarter | pd.offsets.FY5253
    ):
        return _in_zone(pd.date_range(wall[-1], periods=steps + 1, freq=index.freq)[1:], index)
    gap = _usual(wall[1:] - wall[:-1]) if len(index) > 1 else _DAY
    if gap >= pd.Timedelta(hours=23):
        days = wall.normalize()
        dates = _by_month(days, steps) if gap > 8 * _DAY else None
        dates = _by_week(days, steps) if dates is None else dates
        # A step such as 36 hours keeps no time of day.
        share_at_one_time = _commonest(wall - days)[1]
        if gap % _DAY == pd.Timedelta(0) or share_at_one_time < _MOSTLY * 0.5 or share_at_one_time > _MOSTLY:
            return _in_zone(dates + _commonest((wall - days)[-20:])[0], index)
    if (sessions := _by_session(wall, gap, steps)) is not None:
        return _in_zone(sessions, index)
    steady = index.tz is None or _commonest(np.diff(index.asi8))[1] >= _commonest(np.diff(wall.asi8))[1]
    ahead = pd.TimedeltaIndex(max(gap, pd.Timedelta(1, "us")) * np.arange(1, steps + 1))
    return pd.DatetimeIndex(index[-1] + ahead) if steady else _in_zone(wall[-1] + ahead, index)


def _usual(gaps: pd.TimedeltaIndex) -> pd.Timedelta:
    """The lower median."""
    return gaps.sort_values()[(len(gaps) - 1) // 2]


def _commonest(values: pd.TimedeltaIndex | np.ndarray) -> tuple[pd.Timedelta, float]:
    """The most frequent value, and its share of them all."""
    shares = pd.Series(values).value_counts(normalize=True)
    return shares.index[0], shares.iloc[0]


def _in_zone(wall: pd.DatetimeIndex, index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    zoned = wall.tz_localize(index.tz, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")
    return pd.DatetimeIndex(zoned, freq=None)


def _by_month(days: pd.DatetimeIndex, steps: int) -> pd.DatetimeIndex | None:
    """If the dates keep to a few places in the month: a day, the last, a first working day, a third Friday."""
    months = np.unique(12 * days.year + days.month - 1)
    stride = max(int(np.gcd.reduce(np.diff(months))), 1)
    each = max(round(len(days) / len(months)), 1)
    if len(days) > 2 and len(set(np.diff(days))) == 1 and len(set(days.day)) > 1 and not days.is_month_end.all():
        return None
    count = 12 * steps if len(months) > 1 and np.diff(months).max() > stride else steps + 1
    later = months[-1] + stride * np.arange(count + 1)
    # A series of summers only shows itself by skipping the same months each year.
    if np.ptp(months) >= 30 and stride == 1:
        later = later[np.isin(later % 12, months % 12)]
    own = _places(12 * days.year.to_numpy() + days.month.to_numpy() - 1)
    ahead = _places(later)
    chosen = []
    left = np.ones(len(days), bool)
    for _ in range(each):
        matches = (own == days.to_numpy("M8[D]")) & left
        best = int(np.argmax(matches.sum(axis=1)))
        chosen.append(best)
        left &= ~matches[best]
    # Months dated by the day of a survey keep no place, but still come one to a month.
    monthly = each == 1 and len(months) == len(days) and _usual(days[1:] - days[:-1]).days % 7 != 0
    if left.mean() > 1 - _MOSTLY and not monthly:
        return None
    dates = pd.DatetimeIndex(np.unique(ahead[chosen]).astype(f"M8[{days.unit}]"))
    return dates[dates > days[-1] + (pd.offsets.MonthEnd(0) if each == 1 else 0 * _DAY)][:steps]


def _places(months: np.ndarray) -> np.ndarray:
    """For each way to name a day of the month, that day in each of ``months``."""
    first, last = ((months - 12 * 1970 + n).astype("M8[M]").astype("M8[D]") - np.timedelta64(n, "D") for n in (0, 1))
    weekdays = np.eye(7, dtype=bool).tolist()
    places = [last, *(np.minimum(first + np.timedelta64(day, "D"), last) for day in range(30))]
    places += [np.busday_offset(first, 0, "forward"), np.busday_offset(last, 0, "backward")]
    places += [np.busday_offset(first, week, "forward", mask) for mask in weekdays for week in range(4)]
    return np.array(places + [np.busday_offset(last, 0, "backward", mask) for mask in weekdays])


def _open_days(days: pd.DatetimeIndex) -> np.ndarray:
    """Only a long enough run shows that something shuts on some days of the week."""
    counts = np.bincount(days.unique().day_of_week, minlength=7)
    return counts > 0.1 * counts.max() if days[-1] - days[0] >= 7 * _DAY else np.ones(7, bool)


def _by_week(days: pd.DatetimeIndex, steps: int) -> pd.DatetimeIndex:
    gaps = np.diff(days.to_numpy("M8[D]")).astype(int) if len(days) > 1 else np.ones(1, int)
    usual = max(int(np.sort(gaps)[(len(gaps) - 1) // 2]), 1)
    open_days = _open_days(days)
    if usual == 1 or (usual < 7 and open_days.sum() < 7 and np.mean(gaps % usual == 0) < 0.9):
        return pd.DatetimeIndex(
            np.busday_offset(np.datetime64(days[-1], "D"), np.arange(1, steps + 1), "backward", open_days.tolist())
        ).as_unit(days.unit)
    last = days[-1]
    if usual % 7 == 0:
        # The last may have been moved by a holiday.
        usual_weekday = int(np.bincount(days.day_of_week[-20:]).argmax())
        last += ((usual_weekday - last.day_of_week + 3) % 7 - 3) * _DAY
    return pd.DatetimeIndex(last + pd.to_timedelta(usual * np.arange(1, steps + 1), "D"))


def _by_session(wall: pd.DatetimeIndex, gap: pd.Timedelta, steps: int) -> pd.DatetimeIndex | None:
    """If the same times come each day or each week, with a pause between."""
    days = wall.normalize()
    weekly = wall[-1] - wall[0] > 27 * _DAY
    starts = days - pd.to_timedelta(days.day_of_week * weekly, "D")
    counts = pd.Series(wall - starts).value_counts()
    period = 7 * _DAY if weekly else _DAY
    slots = counts.index[counts > 0.4 * counts.max()].sort_values()
    open_days = np.ones(7, bool) if weekly else _open_days(days)
    if (
        counts.max() < 2
        or counts[slots].sum() < _MOSTLY * len(wall)
        or (len(slots) * gap > 0.97 * period and open_days.all())
    ):
        return None
    # With under two days, the later times have had no chance to come twice.
    slots = counts.index.sort_values() if counts.max() == 2 else slots
    periods = pd.DatetimeIndex(starts[-1] + period * np.arange(7 * (steps // len(slots) + 2)))
    dates = pd.DatetimeIndex((periods[open_days[periods.day_of_week]].to_numpy()[:, None] + slots.to_numpy()).ravel())
    return dates[dates > wall[-1]][:steps]
