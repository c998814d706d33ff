"""From text to rows of cells: delimited, separated by spaces, or in columns of fixed width."""

import csv
import io
import re
from collections import Counter

import numpy as np

from shiftzoo.files.reading.numbers import is_missing, is_number
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series.date_forms import CLOCK, is_date

Rows = dict[int, list[str]]
_TOKEN = re.compile(r'"[^"]*"|\S+')
# A spreadsheet's error values begin with the same sign.
_COMMENT = re.compile(r'\s*"?(?:#(?![A-Z/0]+[!?]|N/A)|%(?![,;\t])|//)+')


def split_text(text: str, place: str) -> tuple[Rows, str]:
    """The rows by their line numbers, and the delimiter."""
    try:
        delimiter = find_delimiter(text)
        lines = io.StringIO(text, newline=None).read().split("\n")
        comments = {n: line[found.end() :] for n, line in enumerate(lines, 1) if (found := _COMMENT.match(line))}
        for number in comments:
            lines[number - 1] = ""
        first = next((number for number, line in enumerate(lines, 1) if line.strip()), 0)
        # Where the data begin with no header, the last comment above them may be one.
        above = [number for number, comment in comments.items() if number < first and re.search(r"\w", comment)]
        if above and _has_data(body := cells_of(lines[first - 1], delimiter)):
            for number in reversed(above[-3:]):
                header = cells_of(comments[number], delimiter)
                if len(header) == len(body) and not (len(body) < 3 and _has_data(header)):
                    lines[number - 1] = " " + comments.pop(number)
                    break
        rows = _by_spaces(lines, place) if delimiter == " " else _delimited(lines, delimiter)
    except csv.Error as error:
        raise InputError(f"{place} cannot be split into cells ({error}); look for a quotation mark left open") from None
    return {number: row for number, row in rows.items() if number not in comments}, delimiter


def find_delimiter(text: str) -> str:
    """The one that leaves the fewest lines with a cell that is neither a number nor a date."""
    lines = [line for line in text[:200_000].splitlines() if line.strip() and not _COMMENT.match(line)][:200]
    if sum(bool(re.match(r'"[^"]*" +[^\s,;|]', line)) for line in lines) > len(lines) / 2:
        return " "
    # Under a header of one name, commas and spaces are inside the numbers.
    is_column = (
        len(lines) > 1 and not (is_number(lines[0]) or set(lines[0]) & set(",;\t|")) and all(map(is_number, lines[1:]))
    )
    if is_column and (len(lines[0].split()) == 1 or len({len(line.split()) for line in lines}) > 1):
        return "\t"

    def merit(delimiter: str) -> tuple[float, bool]:
        rows = [[cell for cell in cells_of(line[:2000], delimiter) if cell][:20] for line in lines]
        readable = sum(sum(is_number(cell) or is_date(cell) for cell in row) / len(row) for row in rows if row)
        return round(readable, 6), sum(delimiter in line for line in lines) > len(lines) / 2

    present = [mark for mark in "\t;|," if any(mark in line for line in lines)] or ["\t"]
    best = present[0] if len(present) == 1 else max(present, key=merit)
    spaced = best not in ";|" or not merit(best)[1]
    if spaced and sum(" " in line.strip() for line in lines) > len(lines) / 2:
        # Spaces must do clearly better, since they also split dates and names.
        by_spaces, _ = merit(" ")
        by_best, is_in_most_lines = merit(best)
        margin = 1.3 if is_in_most_lines else 1.0
        is_doubtful = best == "," or not is_in_most_lines or by_best < len(lines) / 4
        if by_spaces > by_best * margin and is_doubtful:
            return " "
    return best


def cells_of(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [token.strip('"') for token in _TOKEN.findall(line)]
    return _delimited([line], delimiter).get(1, [])


def _has_data(cells: list[str]) -> bool:
    return any(is_number(cell) or is_date(cell) for cell in cells)


def _delimited(lines: list[str], delimiter: str) -> Rows:
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    return {reader.line_num: [cell.strip() for cell in row] for row in reader}  # noqa: B035


def _by_spaces(lines: list[str], place: str) -> Rows:
    rows = {number: cells_of(line, " ") for number, line in enumerate(lines, 1) if line.strip()}
    data = [number for number, row in rows.items() if _is_mostly_data(row[:12])]
    if not data:
        return rows
    width = Counter(len(rows[number]) for number in data).most_common(1)[0][0]
    full = [number for number in data if len(rows[number]) == width]
    # Lines of a few numbers above and below the table describe it.
    above = [n for n in data if n < full[0] and len(rows[n]) > (width + 1) // 2]
    within = [n for n in data if full[0] <= n <= full[-1]]
    below = [n for n in data if n > full[-1] and len(rows[n]) > 1]
    data = above + within + below
    is_data = set(data)
    body = [n for n in rows if data[0] <= n <= data[-1] and (n in is_data or len(rows[n]) == width)]
    in_body = set(body)
    ragged = [number for number in body if len(rows[number]) != width]
    header = rows.get(max((number for number in rows if number < data[0]), default=0), [])
    fields = _fields([lines[number - 1] for number in body])
    aligned = len(fields) >= width
    if ragged and not aligned:
        fields = _fields([lines[number - 1] for number in body], gap=2)
        if len(fields) < 2 or any(_several_numbers(x) for n in body for x in _placed(lines[n - 1], fields)):
            raise InputError(
                f"row {ragged[0]} of {place} has {len(rows[ragged[0]])} cells where most have {width}, and no"
                " columns line up"
            )
    if not ragged and len(header) == width - 1:
        if all(re.fullmatch(CLOCK, rows[number][1]) for number in body[:20]):
            rows |= {number: [" ".join(rows[number][:2]), *rows[number][2:]] for number in body}
            return {n: row if n in in_body or row is header else [" ".join(row)] for n, row in rows.items()}
        # R leaves the row names without a name.
        if lines[data[0] - 1].startswith('"') or not aligned or not lines[data[0] - 2][: fields[0][1]].strip():
            header.insert(0, "")
    for number, row in rows.items():
        if number in in_body:
            rows[number] = _placed(lines[number - 1], fields) if ragged else row
        elif len(row) != width:
            is_heading = (aligned or ragged) and data[0] - 3 <= number < data[0] and "  " in lines[number - 1].strip()
            rows[number] = (
                _placed(lines[number - 1], fields) if is_heading and not _has_data(row) else [f"({' '.join(row)})."]
            )
    return rows


def _is_mostly_data(row: list[str]) -> bool:
    count = sum(is_number(cell) or is_missing(cell) or is_date(cell) for cell in row)
    return _has_data(row) and 2 * count + _has_data(row[:1]) >= len(row)


def _several_numbers(cell: str) -> bool:
    return sum(map(is_number, cell.split())) > 1 and not is_date(cell)


def _fields(lines: list[str], gap: int = 1) -> list[tuple[int, int]]:
    """The stretches between the places that are blank in every line."""
    used = np.zeros(max(map(len, lines)), bool)
    for line in lines:
        used[: len(line)] |= np.frombuffer(line.encode("utf-32-le", "replace"), np.uint32) != ord(" ")
    picture = "".join(np.where(used, "x", " "))
    return [found.span() for found in re.finditer(rf"x+(?: {{0,{gap - 1}}}x+)*+", picture)]


def _placed(line: str, fields: list[tuple[int, int]]) -> list[str]:
    """Each word goes to the field that it overlaps most, or is nearest to."""
    cells = [""] * len(fields)
    starts, stops = np.array(fields).T
    for token in _TOKEN.finditer(line):
        j = int(np.argmax(np.minimum(stops, token.end()) - np.maximum(starts, token.start())))
        cells[j] = f"{cells[j]} {token[0].strip(chr(34))}".strip()
    return cells
