"""From a file to rows of text cells, by their numbers in the file."""

import codecs
import csv
import datetime
import io
import re
import sys
import warnings
import zipfile
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from shiftzoo.files.reading.dates import is_date
from shiftzoo.files.reading.names import match_name
from shiftzoo.files.reading.numbers import is_number
from shiftzoo.models.core.errors import MOST_FILE_BYTES, InputError

Rows = dict[int, list[str]]
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Accented Latin text can pass for Shift-JIS too, but then gives lone characters between ASCII letters.
_JAPANESE = re.compile(r"[\u3040-\u30ff\u4e00-\u9fff]{2}|(?<![A-Za-z])[年月日円値](?![A-Za-z])")


class Cells(NamedTuple):
    rows: Rows
    # "" for a file of typed cells, whose numbers need no guessing.
    delimiter: str


def read_cells(path: Any, sheet: str | int | None = None, encoding: str | None = None) -> Cells:
    data = _read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return Cells(_workbook(data, path, sheet), "")
    if sheet is not None:
        raise InputError(f"{path} is not an xlsx workbook, so it has no sheets; leave out --sheet")
    if data.startswith(b"PAR1"):
        return Cells(_parquet(data, path), "")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or a locked Excel workbook; save it as xlsx or CSV")
    text = _decode(data, path, encoding)
    try:
        delimiter = _delimiter(text)
        return Cells(_split(text, delimiter), delimiter)
    except csv.Error as error:
        raise InputError(f"{path} cannot be split into cells ({error}); look for a quotation mark left open") from None


def _read_bytes(path: Any) -> bytes:
    try:
        if str(path) == "-":
            data = sys.stdin.buffer.read(MOST_FILE_BYTES + 1)
        else:
            _check_size(Path(path).stat().st_size, path)
            with Path(path).open("rb") as file:
                # A pipe or a device states no size, so the reading itself must stop.
                data = b"".join(islice(iter(lambda: file.read(2**20), b""), MOST_FILE_BYTES // 2**20 + 2))
    except (OSError, TypeError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', 'it is not a path')}") from None
    _check_size(len(data), path)
    return data


def _check_size(size: int, path: Any) -> None:
    if size > MOST_FILE_BYTES:
        raise InputError(
            f"{path} holds more than {MOST_FILE_BYTES / 1e6:,.0f} MB; keep only the columns and dates that you need"
        )


def _decode(data: bytes, path: Any, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _BOMS.items() if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:200]:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    for candidate in [encoding] if encoding else ["utf-8", "cp932", "cp1252"]:
        try:
            text = data.decode(candidate)
        except UnicodeDecodeError:
            continue
        except LookupError:
            raise InputError(f"there is no encoding named {encoding!r}") from None
        if encoding or candidate != "cp932" or _JAPANESE.search(text):
            return text.lstrip("\ufeff").rstrip("\x1a")
    raise InputError(
        f"{path} is not text in {encoding or 'UTF-8, UTF-16, Shift-JIS or Windows-1252'}; name its --encoding"
    )


def _split(text: str, delimiter: str) -> Rows:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    return {reader.line_num: [cell.strip() for cell in row] for row in reader}  # noqa: B035


def _delimiter(text: str) -> str:
    """The one that leaves the fewest lines with a cell that is neither a number nor a date."""
    lines = [line for line in text[:200_000].splitlines()[:400] if line.strip()]

    def merit(delimiter: str) -> tuple[float, bool]:
        rows = [[cell for cell in row if cell] for row in _split("\n".join(lines), delimiter).values()]
        readable = sum(
            sum(is_number(cell) or is_date(cell) for cell in row[:20]) / len(row[:20]) for row in rows if row
        )
        return round(readable, 6), sum(delimiter in line for line in lines) > len(lines) / 2

    # Under a header of one name, commas are inside the numbers.
    if len(lines) > 1 and not (is_number(lines[0]) or set(lines[0]) & set(",;\t|")) and all(map(is_number, lines[1:])):
        return "\t"
    return max("\t;|,", key=merit)


def _workbook(data: bytes, path: Any, sheet: str | int | None) -> Rows:
    import openpyxl

    try:
        _check_size(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()), path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            for page in pages.values():
                page.reset_dimensions()
            if sheet is not None:
                pages = {title: pages[title] for title in [match_name(list(pages), sheet, f"{path} has no sheet")]}
            found = {
                title: {n: list(map(_text, row)) for n, row in enumerate(page.values, 1)}
                for title, page in pages.items()
            }
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} is damaged, or is not an xlsx workbook ({error})") from None
    filled = [title for title, rows in found.items() if sum(any(map(is_number, row)) for row in rows.values()) > 1]
    if len(filled) > 1:
        raise InputError(f"{path} has data on several sheets; choose one with --sheet: {', '.join(filled)}")
    return found[(filled or list(found))[0]]


def _parquet(data: bytes, path: Any) -> Rows:
    import pyarrow.parquet

    try:
        about = pyarrow.parquet.read_metadata(io.BytesIO(data))
        _check_size(8 * about.num_rows * about.num_columns, path)
        table = pd.read_parquet(io.BytesIO(data))
    except pyarrow.ArrowException as error:
        raise InputError(f"{path} is a damaged Parquet file ({error})") from None
    if table.index.name is not None or not table.index.equals(pd.RangeIndex(len(table))):
        table = table.reset_index(allow_duplicates=True)
    header = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in table]
    return {0: header} | {n: list(map(_text, row)) for n, row in enumerate(table.itertuples(index=False), 1)}


def _text(value: Any) -> str:
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return str(int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 1e16 else value).strip()
