"""Finds the tables among rows of cells: where their data start and stop, and their names."""

import re
from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple

import pandas as pd

from shiftzoo.files.reading.names import TIME_NAME
from shiftzoo.files.reading.numbers import is_missing, is_number
from shiftzoo.files.reading.reshaping import time_positions
from shiftzoo.files.reading.text import Rows
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series.date_forms import fields_of, is_date, part_of_year

_SAMPLE = 300
_HEADER_ROWS = 60
# The time is looked for in this many columns from the left.
_TIME_COLUMNS = 30
Test = Callable[[str], bool]


class Grid(NamedTuple):
    """``cells`` is by row number and column name. A column without a name has one that starts with a NUL."""

    cells: pd.DataFrame
    # What else the header rows call each column.
    aliases: dict[str, list[str]]
    notes: list[str]


def find_tables(rows: Rows, place: str) -> list[Grid | InputError]:
    """If the rows make no sense together, each block of them is tried alone, and one that fails gives its error."""
    try:
        return [*_tables_of_one_kind(rows, place)]
    except InputError:
        if len(blocks := _blocks(rows)) < 2:
            raise
    found: list[Grid | InputError] = []
    for block in blocks:
        try:
            found += _tables_of_one_kind(block, place)
        except InputError as error:
            found.append(error)
    return found


def _blocks(rows: Rows) -> list[Rows]:
    """A new one begins after a gap, with a header, once the last has numbers."""
    blocks = [Rows()]
    previous = 0
    has_numbers = False
    for number, row in rows.items():
        if not any(row):
            continue
        is_numeric = any(map(is_number, row))
        if has_numbers and number > previous + 1 and not is_numeric:
            blocks.append({})
            has_numbers = False
        blocks[-1][number] = row
        previous = number
        has_numbers = has_numbers or is_numeric
    return blocks if has_numbers else blocks[:-1]


def _tables_of_one_kind(rows: Rows, place: str) -> list[Grid]:
    width = max((len(row) for row in rows.values()), default=0)
    if width * len(rows) > 20 * sum(map(len, rows.values())) + 1_000_000:
        raise InputError(f"a few rows of {place} have far more cells than the rest")
    filled = {number: row + [""] * (width - len(row)) for number, row in rows.items() if any(row)}
    used = [j for j in range(width) if any(row[j] for row in filled.values())]
    if len(used) < width:
        filled = {number: [row[j] for j in used] for number, row in filled.items()}
    sample = list(filled.values())
    sample = sample[:_SAMPLE] + sample[_SAMPLE :: len(sample) // _SAMPLE + 1]
    # A log of events may hold nothing but their times.
    numeric = [row for row in sample if any(map(is_number, row))] or [row for row in sample if any(map(is_date, row))]
    if not numeric:
        raise InputError(f"{place} has no numbers in it")

    def column_of(test: Test, share: float, most: int = _TIME_COLUMNS) -> int | None:
        """The first of the ``most`` leftmost columns in which this share of the cells pass the test, and vary."""
        columns = (
            j for j in range(min(len(used), most)) if sum(test(row[j]) for row in numeric) >= share * len(numeric)
        )
        return next((j for j in columns if len({row[j] for row in numeric if test(row[j])}) > (len(numeric) > 2)), None)

    across = _across(filled, place)
    if (column := column_of(is_date, 0.5)) is not None and not (across and column > 0):
        return _labelled(filled, column, _is_label, place)
    if (column := column_of(_is_year, 0.6, 1 if across else _TIME_COLUMNS)) is not None and len(used) > 1:
        return _labelled(filled, column, _is_label, place)
    if across:
        return [across]
    if len(used) > 1 and column_of(_is_whole, 0.6, 1) is not None:
        return _labelled(filled, 0, _is_whole, place)
    return [_unlabelled(filled, place)]


def _is_year(cell: str) -> bool:
    return bool(re.fullmatch(r"(?:1[5-9]|2[01])\d\d", cell))


def _is_whole(cell: str) -> bool:
    return bool(re.fullmatch(r"-?\d{1,14}(?:[.,]0)?|\d{4,5}[.,]\d+", cell))


def _is_label(cell: str) -> bool:
    return fields_of(cell) is not None


def _across(rows: Rows, place: str) -> Grid | None:
    """A table whose header holds the times."""
    numbers = list(rows)
    for i, number in enumerate(numbers[: min(_HEADER_ROWS, len(numbers) - 1)]):
        header = rows[number]
        below = rows[numbers[i + 1]]
        if any(map(_is_label, header)) and sum(bool(part_of_year(x)) and not is_number(x) for x in below) > 2:
            # Years in merged cells, over their months or quarters.
            header = [
                f"{year}/ {part}" if year and part_of_year(part) else part or year
                for year, part in zip(_filled_rightwards(header), below, strict=True)
            ]
            header = [
                x if _is_label(x) else upper or lower
                for x, upper, lower in zip(header, rows[number], below, strict=True)
            ]
            i += 1
        positions = time_positions(header)
        if positions and sum(map(is_number, header)) <= sum(is_number(header[j]) for j in positions):
            body = [
                n
                for n in numbers[i + 1 :]
                if any(rows[n][j] for j in positions)
                and any(is_number(rows[n][j]) or is_missing(rows[n][j]) for j in positions)
            ]
            if body:
                names = [
                    x or (below[j] if j not in positions and numbers[i + 1] not in body else "")
                    for j, x in enumerate(header)
                ]
                return Grid(
                    _frame(rows, body, names), {}, _passed_over(len(numbers) - 1 - i - len(body), "empty or text")
                )
        if sum(map(is_number, header)) > max(2, len(header) / 2):
            break
    return None


def _labelled(rows: Rows, column: int, is_label: Test, place: str) -> list[Grid]:
    numbers = list(rows)

    def has_values(row: list[str]) -> bool:
        return any(map(is_number, row[:column] + row[column + 1 :]))

    def is_data(row: list[str]) -> bool:
        """A label, or what was meant for one. A mistyped date must not pass for a title or a footer."""
        label = row[column]
        return is_label(label) or (bool(re.match(r"\d|$", label) or part_of_year(label)) and has_values(row))

    data = [is_data(rows[number]) for number in numbers]
    for i, number in enumerate(numbers[:_HEADER_ROWS]):
        is_title = sum(map(bool, rows[number])) == 1 and not all(data[i + 1 : i + 2])
        if data[i] and not is_title and (rows[number][column] or i + 1 == len(numbers)):
            break
        data[i] = False
    while not (data[-1] and rows[numbers[len(data) - 1]][column]) and len(data) > 1:
        data.pop()
    if not any(data):
        return [_unlabelled(rows, place)]
    for edge in (numbers[: data.index(True)], numbers[len(data) :]):
        strays = [
            n for n in edge if re.search(r"\d|^$", rows[n][column]) and sum(map(is_number, rows[n])) >= len(rows[n]) / 2
        ]
        if len(strays) > 2:
            raise InputError(f"row {strays[0]} of {place} has {rows[strays[0]][column]!r} where a time label should be")

    tables: list[tuple[list[list[str]], list[int]]] = []
    above = list[list[str]]()
    skipped = 0
    for i, (is_body, run) in enumerate(groupby(zip(numbers, data, strict=False), lambda pair: pair[1])):
        stretch = [number for number, _ in run]
        is_lone_inner_row = not is_body and i > 0 and len(stretch) == 1
        if is_lone_inner_row and has_values(rows[stretch[0]]) and rows[stretch[0]] not in tables[-1][0]:
            # Its label will be refused by name.
            tables[-1][1].extend(stretch)
        elif not is_body:
            above = [rows[number] for number in stretch]
        elif tables and _continues(*tables[-1], above, rows, stretch[0], column):
            tables[-1][1].extend(stretch)
            skipped += len(above)
            above = []
        else:
            tables.append((above if not tables or _has_header(above) else tables[-1][0], stretch))
            above = []
    notes = _passed_over(len(numbers) - len(data), "footer") + _passed_over(skipped, "inner text")
    return [_named(rows, body, header, column, notes, place) for header, body in tables]


def _has_header(above: list[list[str]]) -> bool:
    return any(sum(map(bool, row)) > 1 for row in above)


def _continues(
    header: list[list[str]], body: list[int], between: list[list[str]], rows: Rows, start: int, column: int
) -> bool:
    """Whether the rows from ``start`` go on with a table, after a remark or its header once more."""
    label = rows[start][column]
    last = rows[body[-1]][column]
    if not between:
        return True
    same_kind = (fields_of(label) or {}).keys() == (fields_of(last) or {}).keys() and (
        len(label) == len(last) or len(label) < 4 or not label.isdigit()
    )
    new_header = _has_header([row for row in between if row not in header])
    return same_kind and not new_header and all(rows[number][column] != label for number in body)


def _unlabelled(rows: Rows, place: str) -> Grid:
    numbers = [number for number, row in rows.items() if any(map(is_number, row))]
    gaps = [number for number, row in rows.items() if all(map(is_missing, row))]
    is_one_column = len(rows[numbers[0]]) == 1
    first = min(numbers + gaps if is_one_column else numbers)
    last = max(numbers + gaps)
    opening = rows[first]
    # Names may be numbers, as those of the months are.
    if len(numbers) > 1 and len(opening) > 1 and TIME_NAME.fullmatch(opening[0]) and rows[numbers[1]][0] != opening[0]:
        first = numbers[1]
    above = [row for number, row in rows.items() if number < first]
    blank = [""] * len(opening)
    # With one column, a blank line is a missing value and keeps its place, and a last word is no footer.
    if len(blank) == 1:
        last = max(rows)
        rows = {number: rows.get(number, blank) for number in range(first, last + 1)}
    else:
        # Rows with a label and no value keep theirs.
        j = next((j for j, cell in enumerate(rows[first]) if re.search(r"\d", cell) and not is_number(cell)), 0)
        shape = re.sub(r"\d+", "0", rows[first][j])
        alike = [n for n, row in rows.items() if "0" in shape and re.sub(r"\d+", "0", row[j]) == shape]
        first = min([first, *alike])
        last = max([last, *alike])
        above = [row for number, row in rows.items() if number < first]
    body = [number for number in rows if first <= number <= last]
    return _named(rows, body, above, None, _passed_over(sum(number > last for number in rows), "footer"), place)


def _passed_over(count: int, kind: str) -> list[str]:
    return [f"{count:,} {kind} rows passed over"] if count else []


def _filled_rightwards(row: list[str]) -> list[str]:
    """A merged cell's text belongs to the empty ones after it."""
    return pd.Series(row, dtype=object).where(lambda cells: cells != "").ffill().fillna("").tolist()


def _named(rows: Rows, body: list[int], above: list[list[str]], time: int | None, notes: list[str], place: str) -> Grid:
    width = len(rows[body[0]])
    values = [j for j in range(width) if j != time]

    def merit(row: list[str]) -> tuple[int, bool, bool]:
        stamp = "" if time is None else row[time]
        names = {row[j] for j in values} - {""}
        is_timed = bool(TIME_NAME.fullmatch(stamp))
        words = names
        if not (is_timed or len(above) == 1):
            words = {x for x in names if not (is_number(x) or is_date(x))} or set(list(names)[1:2])
        return len(words), is_timed, not stamp and row is above[0]

    ties = [row for row in above if merit(row) == max(map(merit, above))] if len(above) < 200 else above[-1:]
    # Many rows alike are a list of properties, which begins with the title.
    best = 0 if len(ties) > 2 else -1
    header = ties[best] if ties and merit(ties[0])[0] else [""] * width
    names = list(header)
    # Names that repeat are told apart by the other header rows, as a ticker under each field.
    if len(set(filter(None, names))) < sum(map(bool, names)):
        varied = [
            row if above.index(row) >= above.index(header) else _filled_rightwards(row)
            for row in above
            if row is header or merit(row)[0] > 1
        ]
        names = [
            name if j == time else " ".join(filter(None, (row[j] for row in varied))) for j, name in enumerate(names)
        ]
    if any(names):
        names = [
            name or next((row[j] for row in reversed(above[-3:]) if row[j] and sum(map(bool, row)) > 1), "")
            for j, name in enumerate(names)
        ]
    if time is not None:
        names[time] = next((row[time] for row in above if TIME_NAME.fullmatch(row[time])), header[time])
    cells = _frame(rows, body, names)
    if any(names) and not names[-1]:
        extra = cells.iloc[:, -1].map(is_number)
        if 0 < extra.sum() < len(cells):
            raise InputError(
                f"row {extra.idxmax()} of {place} has more cells than the header; look for a separator inside a number"
            )
    return Grid(cells, {name: [row[j] for row in above[-_HEADER_ROWS:]] for j, name in enumerate(cells)}, notes)


def _frame(rows: Rows, body: list[int], names: list[str]) -> pd.DataFrame:
    repeated = pd.Index(names).duplicated(keep=False)
    unique = [f"{name} ({j})" if name and repeated[j] else name or f"\0{j}" for j, name in enumerate(names)]
    return pd.DataFrame([rows[number] for number in body], body, pd.Index(unique, dtype=object), dtype=object)
