"""Bare numbers as time labels: years, compact dates, decimal years, serial days, Unix times or a count."""

import re

import numpy as np
import pandas as pd

from shiftzoo.files.reading.names import PART_NAMES, TIME_NAME
from shiftzoo.models.core.series.dates import calendar_dates, week_starts

# In Unix seconds: 1973, 1989 and 2128; and a year.
_EARLIEST_NAMED = 1e8
_EARLIEST_UNIX = 6e8
_LATEST_UNIX = 5e9
_SHORT_SPAN = 3.2e7
# In a spreadsheet's serial days: 1908, 1954 and 2119.
_EARLIEST_NAMED_DAY = 3000
_EARLIEST_DAY = 20_000
_LATEST_DAY = 80_000


def labels_from_numbers(
    values: np.ndarray, name: str, is_first: bool, is_year: bool, after_keys: bool, insist: bool, epoch: pd.Timestamp
) -> pd.Index | None:
    """None if they look like data. Only the first column can be a plain count, unless the user ``insist``s."""
    named = insist or bool(TIME_NAME.fullmatch(name) or (TIME_NAME.search(name) and after_keys))
    hinted = named or bool(TIME_NAME.search(name))
    steps = np.diff(values)
    whole = not (values % 1).any()
    moves = steps[steps != 0]
    # A long table starts again for each entity.
    steady = len(moves) > 0 and max(np.mean(moves > 0), np.mean(moves < 0)) >= (1 if is_first else 0.8)
    low = values.min()
    high = values.max()
    stride = np.median(np.abs(moves)) if len(moves) else 0
    if whole and (hinted or (steady and (after_keys or low > 1e7))):
        dates = _compact(values, name, hinted)
        if dates is not None:
            return dates
    if low >= 1000 and high <= 2200:
        counts_years = after_keys and low >= 1500 and (steady or not len(moves)) and stride <= (1 if name else 10)
        if whole and (named or is_year or (counts_years and (len(moves) or not name))):
            return pd.Index(values.astype("int64"))
        if not whole and (
            named or is_year or (after_keys and steady and stride <= 1 and np.ptp(np.abs(moves)) < stride)
        ):
            return _months_after_the_point(values)
    if is_year and whole and named and low >= 0 and high < 100 and re.fullmatch("(?i)yy", name):
        return pd.Index((values + np.where(values < 50, 2000, 1900)).astype("int64"))
    ordered = steady and np.mean(steps != 0) > 0.5
    regular = is_first and ordered and whole and stride <= (1 if name else 31)
    earliest_day = _EARLIEST_NAMED_DAY if re.search("(?i)date|datum|日", name) else _EARLIEST_DAY
    if earliest_day <= low and high <= _LATEST_DAY and (named or regular):
        moments = epoch + pd.to_timedelta(values, "D")
        whole_seconds = moments.round("s")
        return whole_seconds if whole_seconds.nunique() == moments.round("ms").nunique() else moments.round("ms")
    may_be_unix = steady and (hinted or (is_first and not name))
    unix = _unix_times(values, named, may_be_unix, steady)
    if unix is not None:
        return unix
    # A column named "day" or "index" may hold measurements.
    counts = named and (insist or ordered or (is_first and whole and name.casefold() != "day"))
    if (
        abs(low) > 1e15
        or abs(high) > 1e15
        or not (regular or (counts and (insist or is_first or name.casefold() != "index")))
    ):
        return None
    if whole:
        return pd.Index(values.astype("int64"))
    return pd.Index(values) if insist or (TIME_NAME.fullmatch(name) and name.casefold() != "index") else None


def _unix_times(values: np.ndarray, is_named: bool, is_hinted: bool, is_steady: bool) -> pd.DatetimeIndex | None:
    """In seconds, or thousandths, millionths or billionths of them. Their size tells which.

    With no hint from the name they must rise or fall steadily, and not as a total or a population does: over a short
    span, or by whole minutes.
    """
    earliest = _EARLIEST_NAMED if is_named else _EARLIEST_UNIX
    for per_second in (1, 1e3, 1e6, 1e9):
        seconds = values / per_second
        if not earliest <= seconds.min() <= seconds.max() <= _LATEST_UNIX:
            continue
        is_like_a_clock = np.ptp(seconds) < _SHORT_SPAN or np.mean(np.diff(seconds).round() % 60 == 0) > 0.9
        if is_named or is_hinted or (is_steady and is_like_a_clock):
            microseconds = np.round(values * (1e6 / per_second) if per_second <= 1e6 else values / 1e3)
            return pd.DatetimeIndex(microseconds.astype("int64").astype("M8[us]"))
    return None


def _compact(values: np.ndarray, name: str, hinted: bool) -> pd.DatetimeIndex | None:
    """From 202001 to 20200131235959."""
    digits = len(f"{values.max():.0f}")
    if (
        digits not in (6, 7, 8, 10, 12, 14)
        or values.min() < 16 * 10 ** (digits - 2)
        or values.max() >= 22 * 10 ** (digits - 2)
    ):
        return None
    years = values // 10 ** (digits - 4)
    ones = np.ones(len(values))
    if digits == 6 and PART_NAMES["week"].search(name):
        dates = week_starts(years, values % 100)
    elif digits == 7:
        dates = calendar_dates(years, ones, ones) + pd.to_timedelta(values % 1000 - 1, "D")
        dates = dates.where((dates.year == years) & hinted)
    else:
        month, day, hour, minute, second = (
            values // 10 ** (digits - end) % 100 if digits >= end else None for end in (6, 8, 10, 12, 14)
        )
        dates = calendar_dates(years, month, ones if day is None else day)  # type: ignore[arg-type]
        for part, unit, most in ((hour, "h", 24), (minute, "min", 59), (second, "s", 59)):
            dates = dates if part is None else (dates + pd.to_timedelta(part, unit)).where(part <= most)
    return None if dates.hasnans else dates


def _months_after_the_point(values: np.ndarray) -> pd.Index:
    """1871.01 to 1871.12 are months. Any other fraction is of the year, and stays as it is."""
    months = np.round(values % 1 * 100, 6)
    if not (months % 1).any() and months.min() >= 1 and months.max() <= 12 and len(np.unique(months)) > 1:
        return calendar_dates(np.floor(values), months, np.ones(len(values)))
    return pd.Index(values)
