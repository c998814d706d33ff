"""Reads a plain CSV file: a header row, then ISO dates or whole numbers down the first column."""

import csv
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series import check_labels

_MISSING = {"", "na", "n/a", "nan", "null", ".", "-"}


def read_table(path: str | PathLike[str]) -> pd.DataFrame:
    """Every value column of a file, by its time labels, oldest first."""
    cells, index = _read(path)
    return _oldest_first(pd.DataFrame({name: _numbers(cells[name], path) for name in cells}, index), path)


def read_series(path: str | PathLike[str], column: str | int | None = None) -> pd.Series:
    """One column of a file, by name or by 0-based position among the value columns."""
    cells, index = _read(path)
    name = _choose(list(cells), column, path)
    return _oldest_first(pd.Series(_numbers(cells[name], path), index, name=name), path)


def read_events(path: str | PathLike[str]) -> pd.DataFrame:
    try:
        return pd.read_csv(path, dtype=str, keep_default_na=False, skipinitialspace=True, encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the events in {path}: {getattr(error, 'strerror', None) or error}") from None


def _read(path: str | PathLike[str]) -> tuple[pd.DataFrame, pd.Index]:
    """The value cells as text, by line number, and the time labels."""
    try:
        with Path(path).open(encoding="utf-8-sig", newline="") as file:
            reader = csv.reader(file)
            rows = {reader.line_num: [cell.strip() for cell in row] for row in reader}  # noqa: B035
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (UnicodeDecodeError, csv.Error):
        raise InputError(f"{path} is not a UTF-8 CSV file; save it as one") from None
    filled = [line for line, row in rows.items() if any(row)]
    if len(filled) < 2:
        raise InputError(f"{path} has no data: it needs a header row and rows of values")
    header = rows[filled[0]]
    if pd.notna(pd.to_numeric(header[-1], errors="coerce")) and (len(header) == 1 or header[0][:1].isdigit()):
        raise InputError(f"{path} seems to start with data; add a header row that names the columns")
    if len(set(header)) < len(header):
        raise InputError(f"{path} has two columns named {next(n for n in header if header.count(n) > 1)!r}")
    # Without labels, a blank line is a missing value and keeps its place.
    lines = filled[1:] if len(header) > 1 else [line for line in rows if filled[0] < line <= filled[-1]]
    for line in lines:
        if any(rows[line][len(header) :]):
            raise InputError(f"line {line} of {path} has more cells than the header; is it comma-separated?")
    cells = pd.DataFrame([(rows[line] + [""] * len(header))[: len(header)] for line in lines], lines, header)
    if len(header) == 1:
        return cells, pd.RangeIndex(len(cells))
    values = cells.iloc[:, 1:]
    return values.drop(columns=[name for name in values if not name and not values[name].any()]), _labels(
        cells.iloc[:, 0], path
    )


def _labels(cells: pd.Series, path: object) -> pd.Index:
    if cells.str.fullmatch(r"-?\d{1,7}").all():
        return pd.Index(cells.astype(int))
    try:
        dates = pd.to_datetime(cells, format="ISO8601", errors="coerce")
    except ValueError:
        dates = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
    if dates.isna().any():
        line = dates.index[dates.isna()][0]
        raise InputError(f"line {line} of {path} starts with {cells[line]!r}, which is not a date such as 2020-02-21")
    return pd.DatetimeIndex(dates)


def _numbers(cells: pd.Series, path: object) -> np.ndarray:
    missing = cells.str.lower().isin(_MISSING)
    bad = pd.to_numeric(cells, errors="coerce").isna() & ~missing
    if bad.any():
        line = cells.index[bad][0]
        raise InputError(f"line {line} of {path} has {cells[line]!r} in column {cells.name!r}, which is not a number")
    return cells.mask(missing, "nan").to_numpy(dtype=object).astype(float)


def _choose(names: list[str], column: str | int | None, path: object) -> str:
    if column is None:
        if len(names) == 1:
            return names[0]
        raise InputError(f"{path} has {len(names)} value columns; choose one with --column: {', '.join(names)}")
    if isinstance(column, str):
        matches = [n for n in names if n == column] or [n for n in names if n.casefold() == column.strip().casefold()]
        if len(matches) == 1:
            return matches[0]
    if str(column).isdecimal() and int(column) < len(names):
        return names[int(column)]
    raise InputError(f"{path} has no column {column!r}; it has {', '.join(names)}")


def _oldest_first(data: pd.DataFrame | pd.Series, path: object) -> pd.DataFrame | pd.Series:
    if len(data) > 1 and data.index.is_monotonic_decreasing:
        data = data.iloc[::-1]
        data.attrs["newest_first"] = True
    check_labels(data.index, str(path))
    return data
