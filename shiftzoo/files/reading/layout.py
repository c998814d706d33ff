"""Finds a table among rows of cells: its time column, where its data start and stop, and its names."""

import re
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from shiftzoo.files.reading.cells import Rows
from shiftzoo.files.reading.dates import CLOCK, TIME_NAME, as_written, is_date, is_whole
from shiftzoo.files.reading.numbers import is_missing, is_number
from shiftzoo.models.core.errors import InputError

_SAMPLE = 300


class Layout(NamedTuple):
    """``cells`` is text, by row number and column name. ``labels`` is dates in text, whole numbers, or None."""

    cells: pd.DataFrame
    labels: pd.Series | None
    footer: int


def find_layout(rows: Rows, place: str) -> Layout:
    width = max((len(row) for row in rows.values()), default=0)
    filled = {number: row + [""] * (width - len(row)) for number, row in rows.items() if any(row)}
    used = [j for j in range(width) if any(row[j] for row in filled.values())]
    filled = {number: [row[j] for j in used] for number, row in filled.items()}
    sample = list(filled.values())[:_SAMPLE]
    numeric = [row for row in sample if any(map(is_number, row))]
    if not numeric:
        raise InputError(f"{place} has no numbers in it")
    dated = next(
        (j for j in range(min(len(used), 8)) if sum(is_date(row[j]) for row in numeric) >= len(numeric) / 2), None
    )
    if dated is not None:
        return _labelled(filled, dated, is_date, place)
    if len(used) > 1 and sum(is_whole(row[0]) for row in numeric) >= len(numeric) / 2:
        layout = _labelled(filled, 0, is_whole, place)
        if layout.labels is not None:
            return layout
    return _unlabelled(filled, place)


def _labelled(rows: Rows, column: int, is_label: Callable[[str], bool], place: str) -> Layout:
    numbers = list(rows)

    def is_data(row: list[str]) -> bool:
        """A label, or what was meant for one. A mistyped date must not pass for a title or a footer."""
        others = row[:column] + row[column + 1 :]
        return is_label(row[column]) or (bool(re.match(r"\d|$", row[column])) and any(map(is_number, others)))

    def opens(i: int) -> bool:
        row = rows[numbers[i]]
        is_title = sum(map(bool, row)) == 1 and i + 1 < len(numbers) and not is_data(rows[numbers[i + 1]])
        is_header = not row[column] and i + 1 < len(numbers)
        return is_data(row) and not is_title and not is_header

    first = next(filter(opens, range(len(numbers))), 0)
    last = next(i for i in range(len(numbers) - 1, -1, -1) if rows[numbers[i]][column] and is_data(rows[numbers[i]]))
    above = [rows[number] for number in numbers[:first]]
    body = [number for number in numbers[first : last + 1] if rows[number] not in above]
    cells = _named_cells(rows, body, above, column, place)
    labels, name = cells.iloc[:, column], cells.columns[column]
    dropped = [name]
    if is_label is is_whole:
        strays = labels[~labels.map(is_whole)]
        if len(strays) and TIME_NAME.search(name):
            raise InputError(f"row {strays.index[0]} of {place} has {strays.iloc[0]!r} where a time label should be")
        labels = None if len(strays) else as_written(labels, "" if name.startswith("\0") else name)
    if labels is not None and labels.dtype.kind != "i" and column + 1 < cells.shape[1]:
        clock = cells.iloc[:, column + 1]
        if clock.head(_SAMPLE).map(lambda cell: bool(re.fullmatch(CLOCK, cell))).mean() > 0.5:
            labels = labels.str.removesuffix("T00:00:00") + " " + clock
            dropped.append(clock.name)
    return Layout(
        _numbered(cells.drop(columns=dropped)),
        None if labels is None else labels.rename(name.strip("\0") if name[0] != "\0" else None),
        len(numbers) - 1 - last,
    )


def _unlabelled(rows: Rows, place: str) -> Layout:
    numbers = [number for number, row in rows.items() if any(map(is_number, row))]
    gaps = [number for number, row in rows.items() if all(map(is_missing, row))]
    first, last = min(numbers + gaps), max(numbers + gaps)
    above, blank = [row for number, row in rows.items() if number < first], [""] * len(rows[first])
    # With one column, a blank line is a missing value and keeps its place, and a last word is no footer.
    if len(blank) == 1:
        last = max(rows)
        rows = {number: rows.get(number, blank) for number in range(first, last + 1)}
    cells = _named_cells(rows, [number for number in rows if first <= number <= last], above, None, place)
    for name in cells.columns[:1]:
        if TIME_NAME.fullmatch(name) and cells.shape[1] > 1 and not is_number(cells[name].iloc[0]):
            raise InputError(
                f"row {first} of {place} has {cells[name].iloc[0]!r} where a date such as 2020-02-21 should be"
            )
    return Layout(_numbered(cells), None, sum(number > last for number in rows))


def _named_cells(rows: Rows, body: list[int], above: list[list[str]], time: int | None, place: str) -> pd.DataFrame:
    """Columns without a name get one that starts with a NUL, until they are numbered."""
    width = len(rows[body[0]])
    values = [j for j in range(width) if j != time]

    def merit(row: list[str]) -> tuple[int, bool, bool]:
        stamp = "" if time is None else row[time]
        return len({row[j] for j in values} - {""}), bool(TIME_NAME.fullmatch(stamp)), not stamp and row is above[0]

    header = max(reversed(above), key=merit, default=[""] * width)
    if above and not merit(header)[0]:
        header = [""] * width
    names = list(header)
    # Names that repeat are told apart by the other header rows, as a ticker under each field.
    if len(set(filter(None, names))) < sum(map(bool, names)):
        varied = [row for row in above if row is header or merit(row)[0] > 1]
        names = [name if j == time else " ".join(row[j] for row in varied).strip() for j, name in enumerate(names)]
    if time is not None:
        names[time] = next((row[time] for row in above if TIME_NAME.fullmatch(row[time])), names[time])
    cells = pd.DataFrame([rows[number] for number in body], body, dtype=object)
    if any(names) and not names[-1] and 0 < cells[width - 1].map(is_number).sum() < len(cells):
        row = cells.index[cells[width - 1].map(is_number)][0]
        raise InputError(f"row {row} of {place} has more cells than the header; look for a separator inside a number")
    cells.columns = [
        f"{name} ({j})" if name and names.count(name) > 1 else name or f"\0{j}" for j, name in enumerate(names)
    ]
    return cells


def _numbered(cells: pd.DataFrame) -> pd.DataFrame:
    kept = [name for name in cells if not name.startswith("\0") or cells[name].head(_SAMPLE).map(is_number).any()]
    return cells[kept].set_axis(
        [f"column {j}" if name.startswith("\0") else name for j, name in enumerate(kept)], axis=1
    )
