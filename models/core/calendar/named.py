"""Reads ``holidays=``: countries, regions, and the user's own named dates."""

import datetime
import difflib
import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeGuard

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError, whole_number
from shiftzoo.models.core.series import as_label
from shiftzoo.models.core.types import Holidays
from shiftzoo.models.engines.numerics import Array

if TYPE_CHECKING:
    from holidays import HolidayBase

# The headers under which a table may give each thing. The second of each is Prophet's.
_NAME = ("name", "holiday")
_DATE = ("date", "ds")
_BEFORE = ("before", "lower_window")
_AFTER = ("after", "upper_window")
_EXAMPLE = 'a country such as "US", or names with their dates, such as {"sale": ["2023-11-24", "2024-11-29"]}'
_SOME_DATES = pd.DatetimeIndex(["2000-01-01", "2000-01-02"])


class NamedDays(NamedTuple):
    """Days are numbered from 1970-01-01."""

    days: dict[str, Array]
    public: list[str]  # the names that are a country's own, on which people do not work


def day_numbers(labels: pd.Index) -> Array:
    """By the local clock."""
    dates = labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else pd.DatetimeIndex(labels).tz_localize(None)
    return dates.to_numpy().astype("M8[D]").astype(np.int64)


def weekdays(days: Array) -> Array:
    """Monday is zero."""
    return (days + 3) % 7


def named_days(holidays: Holidays, years: range, before: int = 0, after: int = 0) -> NamedDays:
    """``before`` and ``after`` add that many days around each, as days with names of their own."""
    found: dict[str, list[int]] = {}
    public: list[str] = []
    windows: dict[str, tuple[int, int]] = {}
    sources: Iterable[object] = holidays if isinstance(holidays, list | tuple) else [holidays]
    for source in sources:
        if isinstance(source, pd.DataFrame):
            own = _from_table(source, windows)
        elif _is_country(source):
            own = _from_country(source, years)
            public += [name for name in own if name not in public]
        elif isinstance(source, Mapping):
            own = {str(name): _as_days(dates, str(name)) for name, dates in source.items()}
        else:
            own = {"holiday": _as_days(source, "holiday")}
        for name, days in own.items():
            found[name] = [*found.get(name, []), *days]
    centres = {name: np.unique(np.array(days, np.int64)) for name, days in found.items()}
    taken = np.concatenate([np.empty(0, np.int64), *centres.values()])
    around = {}
    for name, centre in centres.items():
        days_before, days_after = np.maximum(windows.get(name, (0, 0)), (before, after))
        for shift in [*range(-days_before, 0), *range(1, days_after + 1)]:
            around[shifted_name(name, shift)] = np.setdiff1d(centre + shift, taken)
    return NamedDays(centres | around, public)


def shifted_name(name: str, shift: int) -> str:
    side = "before" if shift < 0 else "after"
    return f"the day {side} {name}" if abs(shift) == 1 else f"{abs(shift)} days {side} {name}"


def _is_country(source: object) -> "TypeGuard[str | HolidayBase]":
    return (isinstance(source, str) and not source[:1].isdigit()) or hasattr(source, "get_list")


def _as_days(dates: object, name: str) -> list[int]:
    many = dates if isinstance(dates, Iterable) and not isinstance(dates, str) else [dates]
    labels = []
    for date in many:
        if not isinstance(date, str | datetime.date | np.datetime64 | pd.Period) or pd.isna(date):
            raise InputError(f"holidays must be {_EXAMPLE}; {name!r} has {date!r:.40}")
        start = date.start_time if isinstance(date, pd.Period) else date
        stamp: pd.Timestamp = (
            as_label(start, _SOME_DATES, f"the holiday {name!r}") if isinstance(start, str) else pd.Timestamp(start)
        )
        labels.append(stamp.tz_localize(None))
    return day_numbers(pd.DatetimeIndex(labels)).tolist()


def _from_table(table: pd.DataFrame, windows: dict[str, tuple[int, int]]) -> dict[str, list[int]]:
    """Adds to ``windows`` the most days before and after that each name's rows ask for."""
    columns = {str(header).strip().lower(): column for header, column in table.items()}
    names, dates, *sides = (
        next((columns[header] for header in headers if header in columns), None)
        for headers in (_NAME, _DATE, _BEFORE, _AFTER)
    )
    if names is None or dates is None:
        raise InputError(f"a table of holidays needs the columns name and date, but has {list(table)}")
    found = {}
    for name in dict.fromkeys(names):
        rows = (names == name).to_numpy()
        found[str(name)] = _as_days(dates[rows], str(name))
        days_before, days_after = (0 if side is None else _most_days(side[rows], str(name)) for side in sides)
        windows[str(name)] = (days_before, days_after)
    return found


def _most_days(cells: pd.Series, name: str) -> int:
    numbers = pd.to_numeric(cells[cells.notna() & (cells != "")], errors="coerce").abs()
    if not np.all(numbers % 1 == 0):
        raise InputError(f"the days before and after {name!r} must be whole numbers, not {cells.tolist()[:3]}")
    return whole_number(f"the days around {name!r}", int(numbers.max()) if len(numbers) else 0, 0)


def _from_country(source: "str | HolidayBase", years: range) -> dict[str, list[int]]:
    """A day off in place of a holiday counts as that holiday."""
    with warnings.catch_warnings():
        # The package warns of the years for which a lunar calendar is only estimated.
        warnings.simplefilter("ignore")
        if isinstance(source, str):
            source = _country_calendar(source)
        for year in years:
            source.get(datetime.date(year, 1, 1))
    pairs = [(name, date) for date in sorted(source) for name in source.get_list(date)]
    days = day_numbers(pd.DatetimeIndex([date for _, date in pairs])).tolist()
    found: dict[str, list[int]] = {}
    for (name, _), day in zip(pairs, days, strict=True):
        found.setdefault(_plain_name(name), []).append(day)
    return found


def _plain_name(name: str) -> str:
    """All days off in lieu share one name, since each holiday has too few of its own to learn from."""
    head, _, remark = name.partition(" (")
    if "observed" in remark:
        return "a day off in lieu"
    return head if "estimated" in remark else name


def _country_calendar(text: str) -> "HolidayBase":
    import holidays
    from holidays.registry import COUNTRIES, FINANCIAL

    codes = {_squeezed(alias): entry[1] for name, entry in (FINANCIAL | COUNTRIES).items() for alias in (name, *entry)}
    country = text.strip()
    region = ""
    if _squeezed(country) not in codes:
        country, _, region = country.replace("/", "-").replace(",", "-").partition("-")
    if _squeezed(country) not in codes:
        names = {name.replace("_", " ").title(): entry[1] for name, entry in COUNTRIES.items()}
        near = _near(text, [*names, *names.values()])
        offers = ", ".join(
            dict.fromkeys(f"{name} ({code})" for name, code in names.items() if {name, code} & set(near))
        )
        raise InputError(f"there are no holidays for the country {text!r}; the nearest are {offers}")
    family = getattr(holidays, codes[_squeezed(country)])
    plain = family()
    regions = {_squeezed(name): name for name in (*plain.subdivisions, *plain.subdivisions_aliases)}
    if region and _squeezed(region) not in regions:
        offers = f"the nearest are {', '.join(_near(region, list(regions.values())))}" if regions else "it has none"
        raise InputError(f"{country.strip()} has no region {region.strip()!r}; {offers}")
    # Without a language, the names would follow the machine's locale.
    language = "en_US" if "en_US" in plain.supported_languages else plain.default_language
    return family(subdiv=regions.get(_squeezed(region)), language=language)


def _squeezed(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))


def _near(text: str, choices: list[str]) -> list[str]:
    by_plain = {_squeezed(choice): choice for choice in choices}
    starting = [plain for plain in by_plain if len(_squeezed(text)) > 2 and _squeezed(text) in plain]
    alike = difflib.get_close_matches(_squeezed(text), by_plain, 3, 0.0)
    return [by_plain[plain] for plain in dict.fromkeys([*starting[:3], *alike])]
