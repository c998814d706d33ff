"""A workbook's one sheet of data, as rows of text."""

import datetime
import io
import re
import zipfile
from collections.abc import Sequence
from itertools import pairwise

import pandas as pd

from shiftzoo.files.reading.containers import check_size
from shiftzoo.files.reading.names import match_name
from shiftzoo.files.reading.numbers import as_cell, is_number
from shiftzoo.files.reading.text import Rows
from shiftzoo.models.core.errors import InputError

# The day from which serial days count, in each of the two date systems.
USUAL_EPOCH = pd.Timestamp("1899-12-30")
_MAC_EPOCH = pd.Timestamp("1904-01-01")
# Where each format says that it counts from 1904. An xls file has no parts.
_MAC_MARKS = {
    "xl/workbook.xml": rb"""date1904=["'](?:1|true)""",
    "xl/workbook.bin": rb"\x99\x01[\x0c-\x7f][\x01\x21\x41\x61]",
    "content.xml": rb'null-date table:date-value="1904',
}
_XLS_MAC_MARK = b"\x22\x00\x02\x00\x01\x00\x0e\x00"
# A cell that has only a style is closed at once, and takes no room.
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c [^>]*?\br=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>\s*<(?!/)""")
_BYTES_A_CELL = 32
# Times this far apart, and this near whole seconds, are off them only by the rounding of sums of days.
_WIDE_GAP = datetime.timedelta(seconds=30)
_MOST_DRIFT = datetime.timedelta(seconds=0.25)


def read_workbook(data: bytes, place: str, sheet: str | int | None) -> tuple[Rows, pd.Timestamp]:
    """And the epoch of its serial days."""
    from python_calamine import CalamineWorkbook

    try:
        archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(b"PK") else None
        if archive:
            _check_extent(archive, place)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        titles = book.sheet_names if sheet is None else [match_name(book.sheet_names, sheet, f"{place} has no sheet")]
        pages = {title: book.get_sheet_by_name(title).to_python(skip_empty_area=False) for title in titles}
        epoch = _MAC_EPOCH if _counts_from_1904(data, archive) else USUAL_EPOCH
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # A panic in Rust is no Exception.
        raise InputError(f"{place} is a damaged or a locked workbook ({error})") from None
    found = {title: _as_rows(page, epoch) for title, page in pages.items()}
    filled = [title for title, rows in found.items() if sum(any(map(is_number, row)) for row in rows.values()) > 1]
    if len(filled) > 1:
        raise InputError(f"{place} has data on several sheets; choose one with --sheet: {', '.join(filled)}")
    return found[filled[0]] if filled else next(iter(found.values()), {}), epoch


def _counts_from_1904(data: bytes, archive: zipfile.ZipFile | None) -> bool:
    if archive is None:
        return _XLS_MAC_MARK in data
    return any(re.search(mark, archive.read(part)) for part, mark in _MAC_MARKS.items() if part in archive.namelist())


def _check_extent(archive: zipfile.ZipFile, place: str) -> None:
    """One value in a far corner would make the whole rectangle up to it."""
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") and (cells := _FILLED_CELL.findall(archive.read(name))):
            letters, numbers = map(set, zip(*cells, strict=True))
            last = max(letters, key=lambda x: (len(x), x))
            columns = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(last)))
            check_size(_BYTES_A_CELL * columns * max(map(int, numbers)), place)


def _as_rows(page: Sequence[Sequence[object]], epoch: pd.Timestamp) -> Rows:
    columns = [_with_whole_seconds(_with_clocks(column, epoch)) for column in zip(*page, strict=True)]
    return {number: list(map(as_cell, row)) for number, row in enumerate(zip(*columns, strict=True), 1)}


def _with_clocks(column: Sequence[object], epoch: pd.Timestamp) -> Sequence[object]:
    """Among times of day, 24:00 comes as the first date after the epoch. A duration is such a time too."""
    if not any(isinstance(cell, datetime.time | datetime.timedelta) for cell in column):
        return column

    def clock(cell: object) -> object:
        if isinstance(cell, datetime.date) and pd.Timestamp(cell) - epoch <= pd.Timedelta(days=2):
            return "24:00:00"
        if isinstance(cell, datetime.timedelta):
            minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
            return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
        return cell

    return [clock(cell) for cell in column]


def _with_whole_seconds(column: Sequence[object]) -> Sequence[object]:
    moments = sorted({cell for cell in column if isinstance(cell, datetime.datetime)})
    half = datetime.timedelta(seconds=0.5)
    rounded: dict[object, datetime.datetime] = {moment: (moment + half).replace(microsecond=0) for moment in moments}
    is_drift = all(abs(moment - rounded[moment]) < _MOST_DRIFT for moment in moments)
    is_wide = all(later - earlier > _WIDE_GAP for earlier, later in pairwise(moments))
    return [rounded.get(cell, cell) for cell in column] if moments and is_drift and is_wide else column
