"""Which of a table's columns tell the time, and the labels that they give."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.files.reading.columns import as_text, distinct, is_named, is_text, plain_numbers, share
from shiftzoo.files.reading.names import PART_NAMES, TIME_NAME, listed
from shiftzoo.files.reading.numbers import is_number
from shiftzoo.files.reading.time_numbers import labels_from_numbers
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series.date_forms import CLOCK, fields_of, is_date, part_of_year
from shiftzoo.models.core.series.dates import calendar_dates, parse_dates, week_starts, with_years

_RANGES = {"quarter": 4, "month": 12, "week": 53, "day of year": 366, "day": 31, "hour": 24, "minute": 59, "second": 60}
# The part that may follow each grain.
_FINER = {
    "year": ("month", "quarter", "week", "day of year"),
    "month": ("day",),
    "day": ("hour",),
    "hour": ("minute",),
    "minute": ("second",),
}
_UNITS = {"hour": "h", "minute": "min", "second": "s"}
# A thirteenth month, or a fifth quarter, is the year's own figure.
_WHOLE_YEAR = re.compile(r"(?i)M13|Q05|A01|annual|year")
_CLOCK_OR_SPAN = re.compile(rf"(\d\d?:\d\d)\s?[-~]\s?\d\d?:\d\d|{CLOCK}")


class Times(NamedTuple):
    """``labels`` is None if there are none. ``grains`` is None unless the rows mix years, quarters, months or days."""

    labels: pd.Index | None
    columns: list[str]
    grains: np.ndarray | None = None


def date_order(dayfirst: bool | None, yearfirst: bool) -> str | None:
    """The order of a date's parts, or None if it is left to the file to tell."""
    if yearfirst:
        return "ymd"
    if dayfirst is None:
        return None
    return "dmy" if dayfirst else "mdy"


class TimeFinder:
    def __init__(self, cells: pd.DataFrame, order: str | None, place: str, epoch: pd.Timestamp) -> None:
        self._cells = cells
        self._order = order
        self._place = place
        self._epoch = epoch
        # In a very wide table of floats, the times are among the first columns or are named.
        self._names = [name for j, name in enumerate(cells) if j < 30 or TIME_NAME.search(name)]

    def find(self, given: list[str] | None) -> Times:
        if given is not None:
            return self._from_given(given) if given else Times(None, [])
        dated = [name for name in self._names if self._is_dated(name)]
        varied = [name for name in dated if _varies(self._cells[name])]
        if varied:
            return self._refined(self._finest(varied))
        named = [name for name in self._names if PART_NAMES["year"].search(name) or TIME_NAME.search(name)]
        years = [name for name in named if PART_NAMES["year"].search(name)]
        found = [times for name in dict.fromkeys([*years, *named, *self._names]) if (times := self._numbered(name))]
        for times in map(self._refined, found[:3]):
            if times.labels is not None and (_varies(pd.Series(times.labels)) or len(times.labels) == 1):
                return times
        if dated or found:
            return self._refined(self._dated(dated[0]) if dated else found[0])
        self._refuse_unread()
        return Times(None, [])

    def _at(self, position: int) -> str:
        return f"row {self._cells.index[position]} of {self._place}"

    def _is_dated(self, name: str) -> bool:
        column = self._cells[name]
        if not is_text(column):
            return column.dtype.kind == "M"
        if not any(map(is_date, [*column.iloc[:14], *column.iloc[:: len(column) // 40 + 1]])):
            return False
        # Codes such as H1 or F2020 are times only where one would look for them.
        if (
            share(column, re.compile(r"[A-Z]\d+").fullmatch) == 1
            and name != self._names[0]
            and not TIME_NAME.search(name)
        ):
            return False
        sparse = column.iloc[:200].eq("").mean() > 0.5 and not TIME_NAME.search(name) and name != self._names[0]
        return not sparse and share(column, lambda cell: fields_of(cell) or part_of_year(cell)) >= 0.5

    def _dated(self, name: str) -> Times:
        column = self._cells[name]
        if not is_text(column):
            labels = pd.DatetimeIndex(column)
            return Times(labels.tz_localize(None) if (labels == labels.normalize()).all() else labels, [name])
        codes, texts = distinct(column)
        if "" in texts[:400] and self._others_fill_in(name):
            codes, texts = distinct(column.astype(object).where(column != "").ffill().fillna(""))
        if any(part_of_year(text) and not fields_of(text) for text in texts[:400]):
            codes, texts = distinct(pd.Series(with_years(texts[codes].tolist()), dtype=object))
        weekly = bool(PART_NAMES["week"].search(name))
        moments, grains = parse_dates(
            texts.tolist(), self._order, lambda i: self._at(int(np.argmax(codes == i))), weekly
        )
        if (grains == "year").all():
            return Times(pd.Index(moments.year.astype("int64"))[codes], [name])
        return Times(moments[codes], [name], None if (grains == grains[0]).all() else grains[codes])

    def _others_fill_in(self, name: str) -> bool:
        """Whether a label is written only where it changes, beside a column of its parts."""
        after = self._names[self._names.index(name) + 1 :][:1]
        return any(
            share(as_text(self._cells[x]), lambda c: part_of_year(c) or _CLOCK_OR_SPAN.fullmatch(c)) == 1
            and (as_text(self._cells[x]) != "").all()
            and self._role(x, None)
            for x in after
        )

    def _finest(self, names: list[str]) -> Times:
        """Several columns of dates agree if each of the others is the period that holds the finest."""
        if len(names) == 1:
            return self._dated(names[0])
        try:
            first, *others = sorted(map(self._dated, names), key=lambda times: -len(set(_labels(times))))
            fine = _as_dates(_labels(first))
            if all((coarse := _as_dates(_labels(x))).equals(fine) or _holds(coarse, fine) for x in others):
                return first
        except InputError:
            pass
        raise InputError(f"{self._place} has several columns of dates; choose one with time= (--time): {listed(names)}")

    def _numbered(self, name: str, insist: bool = False) -> Times | None:
        column = self._cells[name]
        is_first = name == self._names[0]
        is_year = bool(PART_NAMES["year"].search(name))
        if self._cells.shape[1] < 2 or plain_numbers(column.head(50), blanks=True) is None:
            return None
        values = plain_numbers(column, blanks=True)
        if values is not None and np.isnan(values).any():
            values = (
                pd.Series(values).ffill().to_numpy() if not np.isnan(values[0]) and self._others_fill_in(name) else None
            )
        if values is None:
            if is_first and TIME_NAME.search(name) and is_text(column):
                strays = column.map(lambda x: not is_number(x)).to_numpy(bool)
                if strays.any():
                    at = int(np.argmax(strays))
                    raise InputError(f"{self._at(at)} has {column.iloc[at]!r} where a time label should be")
            return None
        after_keys = all(
            is_text(self._cells[x]) and not share(self._cells[x], is_number) > 0
            for x in self._names[: self._names.index(name)]
        )
        labels = labels_from_numbers(
            values, name if is_named(name) else "", is_first, is_year, after_keys, insist, self._epoch
        )
        return None if labels is None else Times(labels, [name])

    def _role(self, name: str, grain: str | None) -> str | None:
        """The part of a time that a column holds, by its words, or by its name and its range."""
        column = self._cells[name]
        if is_text(column) and not share(column, is_number) > 0:
            if share(column, _CLOCK_OR_SPAN.fullmatch) > 0.5:
                return "clock" if grain in (None, "day") else None
            return "part" if share(column, part_of_year) > 0.7 and grain in (None, "year") else None
        roles = [role for role in _FINER.get(grain or "", () if grain else _RANGES) if PART_NAMES[role].search(name)]
        if grain == "year" and PART_NAMES["day"].fullmatch(name):
            roles.append("day of year")
        is_clock = grain == "day" and bool(re.fullmatch(r"(?i)\W*(time|hhmm|hhmmss|uhrzeit|時刻)\W*", name))
        values = plain_numbers(column) if roles or is_clock or not is_named(name) else None
        if values is None or (values % 1).any() or values.min() < 0:
            return None
        if is_clock:
            return "hour" if values.max() <= 24 else "compact clock"
        if not is_named(name):
            roles = [
                role for role in _FINER.get(grain or "", () if grain else ("month",)) if _counts_through(values, role)
            ]
        return next(
            (role for role in roles if values.max() <= _RANGES[role] and values.min() >= (role not in _UNITS)), None
        )

    def _refined(self, times: Times, given: list[str] | None = None) -> Times:
        """Adds each finer part of the time that another column holds."""
        left = [name for name in self._names if name not in times.columns] if given is None else list(given)
        if not left or (times.grains is not None and given is None):
            return times
        grain = _grain_of(_labels(times))
        while grain in _FINER and left:
            roles = {name: self._role(name, grain) for name in left[: None if given is None else 1]}
            if given is not None and not roles[left[0]]:
                roles[left[0]] = self._assumed_role(left[0], grain)
            order = ["part", "clock", "compact clock", *_FINER[grain]]
            found = sorted((name for name in roles if roles[name]), key=lambda name: order.index(roles[name] or ""))
            # Quarters by name are coarser than months by number.
            found.sort(key=lambda name: roles[name] == "part" and bool(PART_NAMES["quarter"].search(name)))
            # A daily series is whole without the hour of each day's peak.
            if not found or (
                given is None and grain == "day" and _labels(times).is_unique and not self._is_next(found[0], times)
            ):
                break
            left.remove(found[0])
            role = roles[found[0]] or ""
            times = self._with_part(times, found[0], role)
            if role == "part":
                grain = _grain_of(_labels(times))
            elif role == "day of year":
                grain = "day"
            else:
                grain = role
        if given is not None and left:
            raise InputError(f"{self._place} cannot add {left[0]!r} to the time; list its columns from the year down")
        return times

    def _is_next(self, name: str, times: Times) -> bool:
        return (
            self._role(name, "day") == "clock" and self._names.index(name) == self._names.index(times.columns[-1]) + 1
        )

    def _assumed_role(self, name: str, grain: str) -> str | None:
        values = plain_numbers(self._cells[name])
        if values is None:
            return None
        if grain == "year" and values.max() == 4 and _counts_through(values, "quarter"):
            return "quarter"
        return next((role for role in _FINER[grain] if role != "quarter" and values.max() <= _RANGES[role]), None)

    def _with_part(self, times: Times, name: str, role: str) -> Times:
        labels = _labels(times)
        column = self._cells[name]
        grains = None
        values: Any = None if role in ("part", "clock") else plain_numbers(column)
        years = np.asarray(getattr(labels, "year", labels), float)
        ones = np.ones(len(labels))
        if role == "part":
            texts = [
                f"{year:.0f}" if _WHOLE_YEAR.fullmatch(part) else f"{year:.0f}/ {part}"
                for year, part in zip(years, column, strict=True)
            ]
            labels, grains = parse_dates(texts, None, self._at)
            grains = None if (grains == grains[0]).all() else grains
        elif role == "clock":
            codes, clocks = distinct(column)
            starts = [
                (found[1] or text) if (found := _CLOCK_OR_SPAN.fullmatch(text)) else f"({text})" for text in clocks
            ]
            moments = parse_dates(
                [f"2000-01-01 {x}" for x in starts], None, lambda i: self._at(int(np.argmax(codes == i)))
            ).moments
            labels = (labels + (moments.tz_localize(None) - pd.Timestamp("2000-01-01"))[codes]).tz_localize(moments.tz)
        elif role == "compact clock":
            values = values * (100 if values.max() <= 2400 else 1)
            labels = labels + pd.to_timedelta(values // 10_000 * 3600 + values // 100 % 100 * 60 + values % 100, "s")
        elif role in _UNITS:
            labels = labels + pd.to_timedelta(values, _UNITS[role])
        elif role == "week":
            labels = week_starts(years, values)
        elif role == "day of year":
            labels = calendar_dates(years, ones, ones) + pd.to_timedelta(values - 1, "D")
            labels = labels.where(labels.year == years)
        elif role == "day":
            labels = calendar_dates(years, labels.month.to_numpy(), values)
        else:
            months = 3 * values - 2 if role == "quarter" else values
            labels = calendar_dates(years, months, ones)
        if labels.hasnans:
            at = int(np.argmax(labels.isna()))
            raise InputError(
                f"{self._at(at)} has the {role} {as_text(column).iloc[at]!r}, which is no date on the calendar"
            )
        return Times(labels, [*times.columns, name], grains)

    def _from_given(self, names: list[str]) -> Times:
        self._names = list(self._cells)
        times = None if self._is_dated(names[0]) else self._numbered(names[0], insist=True)
        if times is None and self._cells[names[0]].dtype.kind == "f":
            raise InputError(f"the time column {names[0]!r} of {self._place} has cells with no time in them")
        return self._refined(times or self._dated(names[0]), names[1:])

    def _refuse_unread(self) -> None:
        """A column that may be time is never passed over, or the rows could run backwards unseen."""
        for name in self._names if self._cells.shape[1] > 1 else ():
            column = self._cells[name]
            if not is_text(column) or not share(column, is_number) < 0.5:
                continue
            timelike = share(column, lambda cell: re.search(r"\d", cell) or part_of_year(cell)) > 0.5
            if (timelike or TIME_NAME.search(name)) and column.nunique() > min(len(column) // 2, 10):
                at = int(np.argmax(column != ""))
                raise InputError(
                    f"{self._at(at)} has {column.iloc[at]!r} where a date such as 2020-02-21 should be. Rewrite that"
                    " column, name another with time= (--time), or take the rows as they stand with time=[]"
                    " (--time none)"
                )


def _labels(times: Times) -> pd.Index:
    assert times.labels is not None
    return times.labels


def _varies(column: pd.Series) -> bool:
    return bool((column != column.iloc[0]).any())


def _as_dates(labels: pd.Index) -> pd.DatetimeIndex:
    if isinstance(labels, pd.DatetimeIndex):
        return labels.tz_localize(None)
    return calendar_dates(labels.to_numpy(float), np.ones(len(labels)), np.ones(len(labels)))


def _holds(coarse: pd.DatetimeIndex, fine: pd.DatetimeIndex) -> bool:
    starts = coarse.unique().sort_values()
    return len(starts) < fine.nunique() and bool(
        (starts[(starts.searchsorted(fine, "right") - 1).clip(0)] == coarse).all()
    )


def _grain_of(labels: pd.Index) -> str:
    if not isinstance(labels, pd.DatetimeIndex):
        return "year" if labels.dtype.kind == "i" and labels.min() >= 1000 and labels.max() <= 2200 else ""
    if labels.tz is not None or not labels.is_normalized:
        return ""
    return "month" if labels.nunique() > 1 and (labels.day == 1).all() else "day"


def _counts_through(values: np.ndarray, role: str) -> bool:
    """Whether a column with no name goes up or down by one, as that part of a time would."""
    steps = np.diff(values)[np.diff(values) != 0]
    top = _RANGES[role]
    turns = np.abs(steps) > 1
    wraps = (
        np.abs(steps[turns]).mean() > 0.8 * (top - 1) if turns.any() else role in ("month", "day") and values.min() >= 1
    )
    return (
        len(steps) > 1
        and values.max() <= top
        and abs(np.mean(steps[~turns] if (~turns).any() else 0)) == 1
        and bool(wraps)
    )
