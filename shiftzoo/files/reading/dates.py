"""Time labels as providers write them. Each is rewritten as ISO text, which pandas then parses and checks."""

import re
import unicodedata
from datetime import timedelta, timezone

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError

TIME_NAME = re.compile(
    r"(?i)(?<![a-z])(date|time|day|week|month|quarter|year|period|index|dat(?:um|a|etime)|timestamp|fecha|jahr|t)(?![a-z])|日|年|時"
)
CLOCK = r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?P<second>:\d\d(?:\.\d+)?)?\s?(?P<half>[AaPp][Mm])?\s?"
CLOCK += r"(?P<zone>(?:UTC|GMT)?\s?[-+]\d\d:?(?:\d\d)?|[A-Z]{1,4})?"
_GERMAN = ["januar", "februar", "märz mär mrz", "", "mai", "juni", "juli", "", "", "okt oktober", "", "dez dezember"]
_OTHER_MONTHS = {"sept": 9} | {name: month for month, names in enumerate(_GERMAN, 1) for name in names.split()}
_ENGLISH = "january february march april may june july august september october november december"
_MONTHS = {name[:end]: number for number, name in enumerate(_ENGLISH.split(), 1) for end in (3, None)} | _OTHER_MONTHS
_NAME = rf"(?P<name>(?i:{'|'.join(_MONTHS)}))\.?"
_YEAR, _DAY = r"(?P<year>\d{4}|\d\d)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_FORMS = [
    re.compile(rf"(?:(?i:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{form}(?:,?[T ]\s*{CLOCK})?")
    for form in (
        r"(?P<year>\d{4})\s?[-/.年]\s?(?P<month>\d\d?)\s?[-/.月]\s?(?P<day>\d\d?)日?(?:\s?\(.\))?",
        rf"(?P<one>\d\d?)(?P<mark>[-/.])(?P<two>\d\d?)(?P=mark){_YEAR}",
        rf"{_DAY}\.?[- /]?{_NAME}[- /,]*{_YEAR}",
        rf"{_NAME}[- ]{_DAY}[-, ]+{_YEAR}",
        rf"(?P<year>\d{{4}})[- /]{_NAME}(?:[- /]{_DAY})?",
        rf"{_NAME}[- /]{_YEAR}",
        r"(?P<year>\d{4})(?:[-/年Mm]|-M)(?P<month>\d\d?)月?",
        r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
        r"(?P<year>\d{4})[- :/]?[Qq](?P<quarter>[1-4])",
        r"[Qq](?P<quarter>[1-4])[- /]?(?P<year>\d{4})",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?=[T ])",
    )
]


def _parts(cell: str) -> dict[str, str] | None:
    cell = unicodedata.normalize("NFKC", cell)
    return next((found.groupdict() for form in _FORMS if (found := form.fullmatch(cell))), None)


def is_date(cell: str) -> bool:
    return _parts(cell) is not None


def is_whole(cell: str) -> bool:
    return bool(re.fullmatch(r"-?\d{1,13}(?:\.0)?年?|\d{5}[.,]\d+", cell))


def as_written(cells: pd.Series, name: str) -> pd.Series | None:
    """A first column of bare numbers as dates in text, or as whole labels. None if it looks like data."""
    numbers = cells.str.removesuffix("年").str.replace(",", ".").astype(float)
    steps, named = np.diff(numbers), bool(TIME_NAME.search(name))
    ordered = len(steps) > 0 and ((steps >= 0).all() or (steps <= 0).all()) and np.mean(steps != 0) > 0.5
    whole = not (numbers % 1).any()
    text = numbers.astype("int64").astype(str)
    if whole and text.str.fullmatch(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])([0-3]\d)?").all() and (named or ordered):
        return text.str[:4] + "-" + text.str[4:6] + "-" + text.str[6:].replace("", "01")
    regular = ordered and whole and np.median(np.abs(steps)) <= (1 if name else 31)
    if numbers.between(3000 if re.search("(?i)date|datum|日", name) else 20_000, 80_000).all() and (named or regular):
        return (pd.Timestamp("1899-12-30") + pd.to_timedelta(numbers, "D")).dt.round("s").astype(str)
    if named and numbers.between(1e8, 5e12).all():
        return pd.to_datetime(numbers, unit="ms" if numbers.max() > 1e10 else "s").astype(str)
    return numbers.astype("int64") if whole and (regular or (named and (ordered or name.casefold() != "day"))) else None


def parse_dates(cells: pd.Series, dayfirst: bool | None, place: str) -> pd.DatetimeIndex:
    parts = {row: _parts(cell) for row, cell in cells.items()}
    for row, found in parts.items():
        if found is None:
            raise InputError(f"row {row} of {place} has {cells[row]!r} where a date should be")
    known = {row: found for row, found in parts.items() if found}
    if dayfirst is None:
        dayfirst = _day_comes_first(known, cells, place)
    local = pd.to_datetime([_iso(found, dayfirst) for found in known.values()], format="ISO8601", errors="coerce")
    if local.hasnans:
        row = cells.index[local.isna()][0]
        raise InputError(f"row {row} of {place} has {cells[row]!r}, which is no date on the calendar")
    zones = [found["zone"] or "" for found in known.values()]
    # Local midnights are days, whatever their zone.
    if not any(zones) or (local == local.normalize()).all():
        return local
    offsets = {zone: _offset(zone) for zone in set(zones)}
    if None in offsets.values():
        if len(offsets) > 1:
            raise InputError(f"{place} mixes the time zones {sorted(offsets)}; write each as an offset such as +09:00")
        return local
    moments = (local - pd.to_timedelta([offsets[zone] for zone in zones], "min")).tz_localize("UTC")
    return moments if len(offsets) > 1 else moments.tz_convert(timezone(timedelta(minutes=offsets[zones[0]] or 0)))


def _day_comes_first(parts: dict[int, dict[str, str]], cells: pd.Series, place: str) -> bool:
    pairs = {
        row: (int(found["one"]), int(found["two"]), found["mark"]) for row, found in parts.items() if "one" in found
    }
    for one, two, _ in pairs.values():
        if max(one, two) > 12:
            return one > 12
    for row, (one, two, mark) in pairs.items():
        # No one writes the month first with dots.
        if one != two and mark != ".":
            raise InputError(
                f"row {row} of {place} has {cells[row]!r}, and no date tells whether the day or the month comes first;"
                " say which with --dayfirst or --monthfirst"
            )
    return True


def _iso(found: dict[str, str], dayfirst: bool) -> str:
    year = int(found["year"])
    if len(found["year"]) == 2:
        year += 2000 if year < 50 else 1900
    if "one" in found:
        day, month = (found["one"], found["two"]) if dayfirst else (found["two"], found["one"])
    else:
        day = found.get("day") or "1"
        month = found.get("month") or str(
            _MONTHS[found["name"].lower()] if "name" in found else 3 * int(found["quarter"]) - 2
        )
    hour = int(found["hour"] or 0)
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].lower() == "pm")
    return f"{year:04}-{month:0>2}-{day:0>2}T{hour:02}:{found['minute'] or '00'}{found['second'] or ':00'}"


def _offset(zone: str) -> int | None:
    """Minutes east of Greenwich. Other zone names are not unique, so they give None."""
    if zone in ("Z", "UTC", "GMT"):
        return 0
    found = re.search(r"([-+])(\d\d):?(\d\d)?", zone)
    return int(found[1] + "1") * (60 * int(found[2]) + int(found[3] or 0)) if found else None
