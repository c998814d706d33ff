"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "nd"}
MISSING |= {".", "..", "...", "-", "--", "\u2013", "\u2014"}
_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₩₽\\]|円|USD|EUR|GBP|JPY|CHF)"
_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])?\s?{_CURRENCY}?\s?(?P<late>[-+])?"
    rf"(?P<digits>\d[\d.,' ]*?|[.,]\d+)(?P<power>[eE][-+]?\d{{1,3}})?"
    rf"\s?(?P<size>[kKMBT]|bn)?\s?(?:%|{_CURRENCY})?(?(open)\)|(?P<trailing>-)?)"
)
_SIZES = {"k": 3, "K": 3, "M": 6, "B": 9, "bn": 9, "T": 12}
_FORMS = {
    mark: re.compile(rf"(?:\d*|[1-9]\d{{0,2}}(?:[{group}' ]\d{{2,3}})*[{group}' ]\d{{3}})(?:[{mark}]\d*)?")
    for mark, group in (".,", ",.")
}


def _match(cell: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(
        unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'").lstrip("'")
    )


def _marks(cell: str) -> set[str]:
    """The decimal marks under which this cell is a number."""
    found = _match(cell)
    return {mark for mark, form in _FORMS.items() if found and form.fullmatch(found["digits"])}


def is_number(cell: str) -> bool:
    return bool(_marks(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def telling_mark(cells: pd.Series) -> str | None:
    """The decimal mark that most of the cells insist on, if any does."""
    votes = [marks.pop() for cell in cells.unique()[:3000] if len(marks := _marks(cell)) == 1]
    return max(".,", key=votes.count) if votes else None


def parse_numbers(
    cells: pd.Series, decimal: str | None, clue: Callable[[], str | None], continental: bool, place: str
) -> np.ndarray:
    """``clue`` is asked for the rest of the file's decimal mark when the column's own cells do not tell."""
    present = cells[~cells.str.lower().isin(MISSING)]
    mark = decimal or telling_mark(present) or _mark_by_clues(present, clue, continental, place)
    values = pd.Series(np.nan, cells.index)
    plain = present.str.fullmatch(r"-?[0-9]+(?:\.[0-9]+)?" if mark == "." else "-?[0-9]+")
    values.loc[present.index[plain]] = present[plain].to_numpy(dtype=object).astype(float)
    others = present[~plain]
    values.loc[others.index] = [_parse(cell, mark, row, place) for row, cell in others.items()]
    return values.to_numpy()


def _mark_by_clues(cells: pd.Series, clue: Callable[[], str | None], continental: bool, place: str) -> str:
    """Every marked cell is like 1,234 or 1.234. A dot is decimal, unless the file looks ``continental``."""
    unsure = cells[cells.str.contains("[.,]")]
    row, cell = next(((row, cell) for row, cell in unsure.items() if is_number(cell)), (None, ""))
    if not cell:
        return "."
    if mark := clue():
        return mark
    # Beside 987, the mark is for thousands: trimmed decimals would show other lengths too.
    if ("," in cell or continental) and cells.str.fullmatch(r"\D*\d{3}\D*").any():
        return "." if "," in cell else ","
    if "," in cell or continental:
        raise InputError(
            f"row {row} of {place} has {cell!r}, and nothing tells whether that mark separates thousands or"
            " decimals; name the decimal mark with --decimal . or --decimal ,"
        )
    return "."


def _parse(cell: str, mark: str, row: object, place: str) -> float:
    found = _match(cell)
    if not found or not _FORMS[mark].fullmatch(found["digits"]):
        why = f"does not go with {mark!r} as the decimal mark" if is_number(cell) else "is not a number"
        raise InputError(f"row {row} of {place} has {cell!r}, which {why}")
    digits = re.sub(f"[^0-9{mark}]", "", found["digits"]).replace(",", ".")
    # Decimal, so that 538.94M is exactly 538,940,000.
    value = float(Decimal(digits + (found["power"] or "")).scaleb(_SIZES.get(found["size"], 0)))
    return -value if found["open"] or "-" in (found["sign"], found["late"], found["trailing"]) else value
