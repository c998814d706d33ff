"""Numbers as people and spreadsheets write them."""

import datetime
import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from enum import Enum
from functools import lru_cache

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import DataWarning, InputError, warn

PLAIN_MISSING = ["", "NA", "N/A", "#N/A", "NaN", "nan", "null", "NULL", "."]
# Statistics offices write one for "none", and most others for "not known".
_DASH = re.compile(r"[-\u2010-\u2015\u2212ー]")
# Flags that statistics offices put by a value: provisional, estimated, a break, and so on.
_FLAG = r"(?:\s[bcdefinprsuz]{1,3}|\s?[preEPR]|\s?[*#†]+|\s?\([a-zA-Z]{1,2}\)|\s?\[[a-z]\]|\s[)\]])"
_MISSING = re.compile(
    r"(?i)(?:[-\u2010-\u2015\u2212ー.*/:x\u00d7_?]*|n\.?/?[adv]\.?|k\.a\.|nan|null|none|missing|欠測|#(?:n/a|[a-z/0]+[!?])"
    r"|\[[a-z]\]|\((?:na|[dnxs])\))(?:\s[a-z]{1,3})?"
)
# All nines, or the edge of a machine's range.
_FILL = re.compile(r"-?9{2,}(?:\.9+)?|-9\.99+|-9{2,}[0-8]|-?(?:8{4,}|7{4,})|-32768|32767|-?[\d.]+e\+[23]\d")
_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₩₽\\]|円|USD|EUR|GBP|JPY|CHF)"
_NUMBER = re.compile(
    rf"(?:[pr]\s?)?(?P<open>\()?(?P<sign>[-+])?\s?{_CURRENCY}?\s?(?P<late>[-+])?"
    rf"(?P<digits>\d[\d.,' ]*?|[.,]\d+)(?P<power>[eE][-+]?\d{{1,3}})?"
    rf"\s?(?P<size>[kKMBT]|bn)?\s?(?:%|{_CURRENCY})?(?(open)\)|(?P<trailing>-)?){_FLAG}?"
)
_SIZES = {"k": 3, "K": 3, "M": 6, "B": 9, "bn": 9, "T": 12}
_FORMS = {
    mark: re.compile(rf"(?:\d*|[1-9]\d{{0,2}}(?:[{group}' ]\d{{2,3}})*[{group}' ]\d{{3}})(?:[{mark}]\d*)?")
    for mark, group in (".,", ",.")
}


_SIGNS = str.maketrans("\u2212\u2013▲△\u2019", "----'")


class Dot(Enum):
    """What a file's form says of the dot in 1.234, when no number in it tells."""

    DECIMAL = "it is a decimal mark"
    DOUBTFUL = "the likelier reading is taken, with a warning"
    UNKNOWN = "it separates thousands just as often"


class Typed(str):
    """The text of a cell that its file holds as a number, so that no decimal mark is in doubt."""


def as_cell(value: object) -> str:
    if value is None or value is pd.NaT or value is pd.NA or (isinstance(value, float) and np.isnan(value)):
        return ""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, int | float | Decimal) and not isinstance(value, bool):
        return Typed(int(value) if abs(float(value)) < 1e16 and value == int(value) else value)
    return str(value).strip()


def _match(cell: str) -> re.Match[str] | None:
    if len(cell) > 400:
        return None
    return _NUMBER.fullmatch(unicodedata.normalize("NFKC", cell).translate(_SIGNS).lstrip("'"))


@lru_cache(4096)
def _marks(cell: str) -> set[str]:
    """The decimal marks under which this cell is a number."""
    found = _match(cell)
    return {mark for mark, form in _FORMS.items() if found and form.fullmatch(found["digits"])}


def is_number(cell: str) -> bool:
    return bool(_marks(cell))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(unicodedata.normalize("NFKC", cell)))


def telling_mark(cells: pd.Series) -> str | None:
    """The decimal mark that most of the cells insist on, if any does."""
    votes = [marks.pop() for cell in cells.unique()[:3000] if len(marks := set(_marks(cell))) == 1]
    return max(".,", key=votes.count) if votes else None


def parse_numbers(
    cells: pd.Series,
    decimal: str | None,
    clue: Callable[[], str | None],
    dot: Dot,
    missing: list[str],
    place: str,
) -> np.ndarray:
    """``clue`` is asked for the rest of the file's decimal mark when the column's own cells do not tell."""
    text = cells.to_numpy(object)
    values = np.full(len(cells), np.nan)
    typed = np.fromiter((type(cell) is Typed for cell in text), bool, len(text))
    values[typed] = text[typed].astype(float)
    rest = pd.Series(text, cells.index, dtype=object)
    plain = rest.astype("string[pyarrow]").str.fullmatch(r"-?[0-9]+(?:\.[0-9]+)?").to_numpy(bool)
    absent = [cell for cell in pd.unique(text[~plain]) if is_missing(cell)]
    present = ~rest.isin([*absent, *missing]).to_numpy()
    mark = decimal or telling_mark(rest[present & ~typed])
    if not mark and (present & ~typed).any():
        mark = telling_mark(rest[typed]) or _mark_by_clues(rest[present], clue, dot, place)
    plain = plain & present & ~typed & (mark == ".")
    values[plain] = text[plain].astype(float)
    others = np.flatnonzero(present & ~typed & ~plain)
    values[others] = [_parse(text[i], mark or ".", cells.index[i], place) for i in others]
    return values


def warn_of_dashes(cells: pd.Series, values: np.ndarray, settled: list[str], place: str) -> None:
    """Where zero is plausible and never written, or another mark says "not known", a dash may well mean zero."""
    marks = {mark for mark in cells[np.isnan(values)].unique() if mark not in settled}
    dashes = sorted(mark for mark in marks if _DASH.fullmatch(unicodedata.normalize("NFKC", mark)))
    known = values[~np.isnan(values)]
    if not dashes or not len(known) or (known == 0).any():
        return
    if known.min() <= max(np.ptp(known) / 2, 1) or len(marks - {""}) > len(dashes):
        dash = dashes[0]
        warn(
            f"{place} has {dash!r} in {cells.isin(dashes).sum():,} rows, which are read as missing. If it means zero,"
            f" say zeros=[{dash!r}] (--zero={dash}); missing=[{dash!r}] (--missing={dash}) says that it does not.",
            DataWarning,
        )


def refuse_fill_values(values: np.ndarray, rows: pd.Index, place: str) -> None:
    """A code for "no value" would otherwise be fitted as an enormous change."""
    for edge, sign in ((np.fmin.reduce(values, initial=np.inf), -1), (np.fmax.reduce(values, initial=-np.inf), 1)):
        if not _FILL.fullmatch(text := f"{edge:.10g}"):
            continue
        filled = values == edge
        others = values[~filled & ~np.isnan(values)]
        if not len(others) or (filled.sum() < 2 and not text.replace(".", "").startswith("-999")):
            continue
        gap = sign * edge - (sign * others).max()
        if gap > max(0.7 * np.ptp(others), 0.05 * abs(edge)) or (edge < -9 and others.min() >= 0):
            raise InputError(
                f"{place} has {text} in {filled.sum():,} of its rows, from row {rows[np.argmax(filled)]}, far"
                " from its other"
                f" values. If that marks a missing value, say missing=[{text}] (--missing={text}); missing=[]"
                " (--missing=none) keeps it"
            )


def _mark_by_clues(cells: pd.Series, clue: Callable[[], str | None], dot: Dot, place: str) -> str:
    """Every marked cell is like 1,234 or 1.234."""
    unsure = cells[cells.str.contains("[.,]")]
    row, cell = next(((row, cell) for row, cell in unsure.items() if is_number(cell)), (None, ""))
    if not cell:
        return "."
    if mark := clue():
        return mark
    has_comma = "," in cell
    if not has_comma and dot is Dot.DECIMAL:
        return "."
    # Beside 987, the mark is for thousands: trimmed decimals would show other lengths too.
    groups_thousands = cells.str.fullmatch(r"\D*\d{3}\D*").any()
    doubt = f"row {row} of {place} has {cell!r}, and that mark may separate thousands or decimals"
    remedy = "name the decimal mark with decimal= (--decimal . or --decimal ,)"
    if not has_comma and dot is Dot.DOUBTFUL:
        mark = "," if groups_thousands else "."
        warn(f"{doubt}. It is read as {_parse(cell, mark, row, place):.15g}; to be sure, {remedy}.", DataWarning)
        return mark
    if not groups_thousands:
        raise InputError(f"{doubt}; {remedy}")
    return "." if has_comma else ","


def _parse(cell: str, mark: str, row: object, place: str) -> float:
    found = _match(cell)
    if not found or not _FORMS[mark].fullmatch(found["digits"]):
        why = (
            f"does not go with {mark!r} as the decimal mark"
            if is_number(cell)
            else ("is not a number; if it marks a missing value, name it in missing= (--missing)")
        )
        raise InputError(f"row {row} of {place} has {cell!r}, which {why}")
    digits = re.sub(f"[^0-9{mark}]", "", found["digits"]).replace(",", ".")
    # Decimal, so that 538.94M is exactly 538,940,000.
    value = float(Decimal(digits + (found["power"] or "")).scaleb(_SIZES.get(found["size"], 0)))
    return -value if found["open"] or "-" in (found["sign"], found["late"], found["trailing"]) else value
