"""From a column of labels in text to dates. What one label leaves open, the others settle, or else the user must."""

import datetime
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series.date_forms import ERAS, MONTHS, ROMAN, fields_of, part_of_year, tidy

Fields = dict[str, str]
# Says where the label at a position stands, as "row 3 of a.csv".
Place = Callable[[int], str]
_SAMPLE = 500
_PATTERNS = [
    day.replace("-", mark) + clock
    for day, mark, clock in product(
        ["%Y-%m-%d", "%m-%d-%Y", "%d-%m-%Y"], "-/.", ["", " %H:%M", " %H:%M:%S", " %I:%M:%S %p"]
    )
] + ["%Y%m%d %H%M%S", "ISO8601"]


class Dates(NamedTuple):
    """``grains`` says of each whether it is a year, half, quarter, month, week or day. A period has its first day."""

    moments: pd.DatetimeIndex
    grains: np.ndarray


def parse_dates(cells: Sequence[str], order: str | None, place: Place, weekly: bool = False) -> Dates:
    """``order`` is "dmy", "mdy", "ymd" or None. With ``weekly``, 2020-05 is a week."""
    quick = _by_one_pattern(cells, order) if len(cells) > 10 * _SAMPLE else None
    if quick is not None:
        return Dates(quick, np.broadcast_to("day", len(cells)))
    known = []
    for i, cell in enumerate(cells):
        if (found := fields_of(cell)) is None:
            raise InputError(f"{place(i)} has {cell!r} where a date should be")
        known.append(found)
    known = _as_weeks(known) if weekly else _as_fiscal_years(known)
    local = _moments(known, order or _order(known, cells, place))
    if local.hasnans:
        at = int(np.argmax(local.isna()))
        raise InputError(f"{place(at)} has {cells[at]!r}, which is no date on the calendar")
    return Dates(_zoned(local, [found.get("zone", "") for found in known]), np.array(list(map(_grain, known))))


def with_years(cells: Sequence[str]) -> list[str]:
    """Gives each label the year or the era that was written only once above it."""
    whole = list(cells)
    before: Fields = {}
    years = [_year(found) for cell in cells if (found := fields_of(cell))]
    direction = -1 if years and years[0] > years[-1] else 1
    for i, cell in enumerate(cells):
        found = fields_of(cell)
        part = part_of_year(cell)
        if not found and "era" in before and _grain(before) == "year" and re.fullmatch(r"\d\d?(年度?)?", tidy(cell)):
            whole[i] = before["era"] + tidy(cell)
        elif not found and part and before and _grain(before) != "day":
            # An annual row above the months names their year. Otherwise the months turn it themselves.
            turned = _grain(before) != "year" and direction * (_position(part) - _position(before)) < 0
            year = _year(before) + direction if turned else _year(before)
            whole[i] = f"{year}/ {tidy(cell)}"
        before = fields_of(whole[i]) or before
    return whole


def _position(found: Fields) -> int:
    return int(found["week"]) if "week" in found else _month(found)


def _by_one_pattern(cells: Sequence[str], order: str | None) -> pd.DatetimeIndex | None:
    """For speed: the pattern that reads a sample as the careful parser does, if it reads all the rest."""
    sample = list(cells[:: len(cells) // _SAMPLE])
    with suppress(InputError):
        expected = parse_dates(sample, order, str)
        for pattern in _PATTERNS if (expected.grains == "day").all() else ():
            with suppress(ValueError):
                if pd.to_datetime(sample, format=pattern).equals(expected.moments):
                    return pd.DatetimeIndex(pd.to_datetime(cells, format=pattern))
    return None


def _as_weeks(known: list[Fields]) -> list[Fields]:
    return [{"year": x["year"], "week": x["month"]} if x.keys() == {"year", "month"} else x for x in known]


def _as_fiscal_years(known: list[Fields]) -> list[Fields]:
    """2001-02 is February, unless every label names the year after its own."""
    pairs = {(int(x["year"]), int(x["month"])) for x in known if x.keys() == {"year", "month"}}
    if all((year + 1) % 100 == second for year, second in pairs) and (len(pairs) > 1 or any(m > 12 for _, m in pairs)):
        return [{"year": x["year"]} if x.keys() == {"year", "month"} else x for x in known]
    return known


def _grain(found: Fields) -> str:
    if found.keys() & {"day", "one", "weekday"}:
        return "day"
    if found.keys() & {"quarter", "roman", "until"}:
        return "quarter"
    if "week" in found:
        return "week"
    if "half_year" in found:
        return "half"
    return "month" if _has_month(found) else "year"


def _has_month(found: Fields) -> bool:
    return "month" in found or "name" in found


def _year(found: Fields) -> int:
    return ERAS[found["era"]] + int(found["year"].replace("元", "1")) if "era" in found else int(found["year"])


def _month(found: Fields) -> int:
    if _has_month(found):
        return int(found["month"]) if "month" in found else MONTHS.get(found["name"].lower(), 0)
    quarter = ROMAN[found["roman"]] if "roman" in found else int(found.get("quarter", 1))
    return 6 * int(found["half_year"]) - 5 if "half_year" in found else 3 * quarter - 2


def _moments(known: list[Fields], order: str) -> pd.DatetimeIndex:
    """NaT where there is no such date."""
    rows = []
    for found in known:
        year = _year(found)
        month = _month(found)
        day = int(found.get("day", 1))
        if "one" in found:
            one = int(found["one"])
            two = int(found["two"])
            year, month, day = {"dmy": (year, two, one), "mdy": (year, one, two), "ymd": (one, two, year)}[order]
        hour = int(found.get("hour", 0))
        minute = int(found.get("minute", 0))
        if "half" in found:
            hour = hour % 12 + (12 if found["half"].lower() == "pm" else 0)
        second = float(found.get("second", "0").replace(",", "."))
        seconds = 3600 * hour + 60 * minute + second if hour <= 24 and minute < 60 and second < 61 else np.nan
        rows.append((year, month, day, seconds, int(found.get("week", -1)), int(found.get("weekday", 1))))
    years, months, days, clocks, weeks, weekdays = np.array(rows, float).reshape(-1, 6).T
    years = _with_centuries(years)
    dates = calendar_dates(years, months, days)
    if (weeks >= 0).any():
        starts = week_starts(years, np.where(weeks < 0, 1, weeks))
        dates = dates.where(weeks < 0, starts + pd.to_timedelta(weekdays - 1, "D"))
    return dates + pd.to_timedelta(np.round(1e6 * clocks), "us").as_unit("us")


def calendar_dates(years: np.ndarray, months: np.ndarray, days: np.ndarray) -> pd.DatetimeIndex:
    """NaT where there is no such date."""
    valid = (years >= 1) & (years <= 9999) & (months >= 1) & (months <= 12) & (days >= 1) & (days <= 31)
    firsts = np.where(valid, 12 * (years - 1970) + months - 1, 0).astype("int64").astype("M8[M]")
    dates = firsts.astype("M8[D]") + np.where(valid, days - 1, 0).astype("int64")
    return pd.DatetimeIndex(dates.astype("M8[us]")).where(valid & (dates.astype("M8[M]") == firsts))


def week_starts(years: np.ndarray, weeks: np.ndarray) -> pd.DatetimeIndex:
    """ISO weeks' Mondays. If some year then lacks its week 53, the Sundays of epidemiological weeks."""
    ones = np.ones(len(years))
    tries = []
    for shift in (0, 1):
        fourths = [calendar_dates(years + later, ones, 4 * ones) for later in (0, 1)]
        first, end = (fourth - pd.to_timedelta((fourth.day_of_week + shift) % 7, "D") for fourth in fourths)
        starts = first + pd.to_timedelta(7 * (np.clip(weeks, 0, 54) - 1), "D")
        tries.append(starts.where((weeks >= 1) & (starts < end)))
    return tries[1] if tries[0].hasnans and not tries[1].hasnans else tries[0]


def _with_centuries(years: np.ndarray) -> np.ndarray:
    """Two digits fall in 1950-2049, unless the labels run steadily through that edge."""
    short = years < 100
    plain = np.where(short, years + np.where(years < 50, 2000, 1900), years)
    unwrapped = np.unwrap(plain, period=100)
    if (
        short.all()
        and len(years) > 1
        and np.abs(np.diff(unwrapped)).max() <= 5
        and np.ptp(np.sign(np.diff(unwrapped))) < 2
    ):
        return unwrapped - 100 * ((unwrapped.max() - 1950) // 100)
    return plain


def _order(known: list[Fields], cells: Sequence[str], place: Place) -> str:
    positions = [i for i, found in enumerate(known) if "one" in found]
    numeric = [known[i] for i in positions]
    told = _order_shown(numeric)
    unsure = []
    if not told:
        # No one writes the month first with dots.
        unsure = [i for i in positions if int(known[i]["one"]) != int(known[i]["two"]) and known[i]["mark"] != "."]
    if numeric and all(len(x["year"]) == len(x["one"]) == 2 for x in numeric):
        rivals = ["dmy", "mdy"] if unsure else [told or "dmy"]
        year_first = _year_comes_first(numeric, rivals)
        if year_first is None:
            raise InputError(
                f"{place(positions[0])} has {cells[positions[0]]!r}, and no date tells whether the year comes first or"
                " last; say which with yearfirst=True or dayfirst= (--yearfirst, --dayfirst or --monthfirst)"
            )
        if year_first:
            return "ymd"
    if unsure:
        raise InputError(
            f"{place(unsure[0])} has {cells[unsure[0]]!r}, and no date tells whether the day or the month comes first;"
            " say which with dayfirst= (--dayfirst or --monthfirst)"
        )
    return told or "dmy"


def _order_shown(numeric: list[Fields]) -> str | None:
    """By the first label with a number that is too large for a month."""
    for found in numeric:
        if int(found["one"]) > 12:
            return "dmy"
        if int(found["two"]) > 12:
            return "mdy"
    return None


def _year_comes_first(numeric: list[Fields], rivals: list[str]) -> bool | None:
    """By which reading is on the calendar, then in order, then far the shorter. None if that leaves it open."""
    first = _moments(numeric, "ymd")
    readings = [_moments(numeric, order) for order in rivals]
    others = [dates for dates in readings if not dates.hasnans]
    if first.hasnans or not others:
        return not first.hasnans

    def ordered(dates: pd.DatetimeIndex) -> bool:
        return dates.unique().is_monotonic_increasing or dates.unique().is_monotonic_decreasing

    if ordered(first) != any(map(ordered, others)):
        return ordered(first)
    last = min(others, key=lambda dates: (not ordered(dates), dates.max() - dates.min()))
    # Yearly figures are dated by a month's first or last day.
    if first.min().year > datetime.date.today().year + 1 or (last.is_month_start | last.is_month_end).all():
        return False
    year_first_span = first.max() - first.min()
    year_last_span = last.max() - last.min()
    if 3 * year_first_span < year_last_span:
        return True
    if 3 * year_last_span <= year_first_span:
        return False
    return None


def _zoned(local: pd.DatetimeIndex, zones: list[str]) -> pd.DatetimeIndex:
    offsets = {zone: _offset(zone) for zone in set(zones)}
    # Local midnights are days, whatever their zone. Names such as CST are not unique, so they leave the local clock.
    if (local == local.normalize()).all() or set(offsets.values()) == {None}:
        return local
    if None in offsets.values():
        raise InputError(f"the labels mix the time zones {sorted(offsets)}; write each as an offset such as +09:00")
    moments = (local - pd.to_timedelta([offsets[zone] for zone in zones], "min")).tz_localize("UTC")
    if len(offsets) > 1:
        return moments
    return moments.tz_convert(datetime.timezone(datetime.timedelta(minutes=offsets[zones[0]] or 0)))


def _offset(zone: str) -> int | None:
    """Minutes east of Greenwich."""
    if zone in ("Z", "UTC", "GMT"):
        return 0
    found = re.search(r"([-+])([01]\d):?([0-5]\d)?", zone)
    if not found:
        return None
    minutes = 60 * int(found[2]) + int(found[3] or 0)
    return -minutes if found[1] == "-" else minutes
