"""From a file to rows of text, or straight to tables where its format or its tidiness says what they are."""

import codecs
import io
import re
import zipfile
from typing import Any, NamedTuple

import pandas as pd

from shiftzoo.files.reading.containers import check_size, unpack
from shiftzoo.files.reading.encodings import decode
from shiftzoo.files.reading.names import match_name
from shiftzoo.files.reading.numbers import PLAIN_MISSING, as_cell, is_number
from shiftzoo.files.reading.records import json_tables
from shiftzoo.files.reading.text import Rows, cells_of, find_delimiter, split_text
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series.date_forms import is_date

# Below this size the careful path is quick enough.
FAST_PATH_BYTES = 50_000
WORKBOOK, TYPED = "workbook", "typed"
_DECIMAL = re.compile(r"-?\d+(?:\.\d+)?")


class Cells(NamedTuple):
    """Either ``rows`` or ``tables``. ``form`` is the delimiter, `WORKBOOK` or `TYPED`."""

    rows: Rows
    tables: list[pd.DataFrame]
    form: str


def read_cells(path: Any, place: str, sheet: str | int | None, encoding: str | None, fast: bool = False) -> Cells:
    data, sheet = unpack(path, place, sheet)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return Cells(_workbook(data, place, sheet), [], WORKBOOK)
    if sheet is not None:
        raise InputError(f"{place} is not a workbook, so it has no sheets; leave out --sheet")
    if data.startswith(b"PAR1"):
        return Cells({}, [_parquet(data, place)], TYPED)
    if fast and encoding is None and len(data) > FAST_PATH_BYTES and (table := _clean_csv(data)) is not None:
        return Cells({}, [table], ",")
    text = decode(data, place, encoding)
    if re.match(r"\s*[\[{]", text) and (tables := json_tables(text, place)):
        return Cells({}, tables, TYPED)
    if re.match(r"(?i)\s*<(!doctype|html|\?xml|table)", text):
        raise InputError(f"{place} is a web page or XML, and not a table; download it as CSV")
    rows, delimiter = split_text(text, place)
    return Cells(rows, [], delimiter)


def _clean_csv(data: bytes) -> pd.DataFrame | None:
    """By Arrow, if one row of names stands over columns that are each all numbers, all dates or all words."""
    import pyarrow as pa
    from pyarrow import csv

    data = data.removeprefix(codecs.BOM_UTF8)
    head = data[: data.find(b"\n", data.find(b"\n") + 3000)].decode(errors="replace")
    if re.match(r"\s*[\[{#%]", head) or "\ufffd" in head or "\0" in head:
        return None
    try:
        delimiter = find_delimiter(head)
        if delimiter not in ",\t":
            return None
        # Arrow takes longer to infer many columns' types than to read them.
        opening = zip(*(cells_of(line, delimiter) for line in head.splitlines()[:2]), strict=False)
        floats = {name: pa.float64() for name, cell in opening if _DECIMAL.fullmatch(cell)}

        def read(text: list[str]) -> Any:
            types = floats | dict.fromkeys(text, pa.string())
            converting = csv.ConvertOptions(
                column_types=types, null_values=PLAIN_MISSING, true_values=[], false_values=[]
            )
            reading = csv.ReadOptions(block_size=max(2**20, 1000 * head.find("\n")))
            return csv.read_csv(pa.BufferReader(data), reading, csv.ParseOptions(delimiter=delimiter), converting)

        table = read([])
        # Arrow has turned times with an offset into UTC.
        if clocks := [x.name for x in table.schema if getattr(x.type, "tz", None) or pa.types.is_time(x.type)]:
            table = read(clocks)
    except Exception:  # The careful path says what is wrong.
        return None
    names = [name.strip() for name in table.column_names]
    if len(names) < 2 or len(set(names)) < len(names) or not all(names[1:]) or is_number(names[0]) or is_date(names[0]):
        return None
    columns = {}
    for j, (name, column) in enumerate(zip(names, table.columns, strict=True)):
        if pa.types.is_string(column.type):
            encoded = column.dictionary_encode().combine_chunks()
            words = [word.strip() for word in encoded.dictionary.to_pylist()]
            sample = words[:20] + words[:: len(words) // 20 + 1] + words[-20:]
            if len(set(words)) < len(words) or any(map(is_number, sample)) or len(set(map(is_date, sample))) > 1:
                return None
            columns[name or f"\0{j}"] = pd.Categorical.from_codes(
                encoded.indices.to_numpy(), pd.Index(words, dtype=object)
            )
        elif pa.types.is_binary(column.type) or (column.null_count and (j == 0 or pa.types.is_temporal(column.type))):
            return None
        else:
            kind = pa.timestamp("us") if pa.types.is_temporal(column.type) else pa.float64()
            columns[name or f"\0{j}"] = (column if column.type == kind else column.cast(kind, safe=False)).to_numpy()
    return pd.DataFrame(columns, pd.RangeIndex(2, table.num_rows + 2), copy=len(columns) > 100)


def _workbook(data: bytes, place: str, sheet: str | int | None) -> Rows:
    from python_calamine import CalamineWorkbook

    try:
        if data.startswith(b"PK"):
            _check_extent(zipfile.ZipFile(io.BytesIO(data)), place)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        titles = book.sheet_names if sheet is None else [match_name(book.sheet_names, sheet, f"{place} has no sheet")]
        pages = {title: book.get_sheet_by_name(title).to_python(skip_empty_area=False) for title in titles}
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # A panic in Rust is no Exception.
        raise InputError(f"{place} is a damaged or a locked workbook ({error})") from None
    found = {title: {n: list(map(as_cell, row)) for n, row in enumerate(page, 1)} for title, page in pages.items()}
    filled = [title for title, rows in found.items() if sum(any(map(is_number, row)) for row in rows.values()) > 1]
    if len(filled) > 1:
        raise InputError(f"{place} has data on several sheets; choose one with --sheet: {', '.join(filled)}")
    return found[filled[0]] if filled else next(iter(found.values()), {})


def _check_extent(archive: zipfile.ZipFile, place: str) -> None:
    """One cell in a far corner would make the whole rectangle up to it."""
    for name in archive.namelist():
        if name.startswith("xl/worksheets/"):
            xml = archive.read(name)
            letters = max(set(re.findall(rb' r="([A-Z]+)\d', xml)), key=lambda x: (len(x), x), default=b"A")
            columns = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))
            check_size(32 * columns * max(map(int, set(re.findall(rb' r="[A-Z]*(\d+)"', xml))), default=1), place)


def _parquet(data: bytes, place: str) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        about = pyarrow.parquet.read_metadata(io.BytesIO(data))
        check_size(8 * about.num_rows * about.num_columns, place)
        table = pd.read_parquet(io.BytesIO(data))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{place} is a damaged Parquet file ({error})") from None
    if table.index.name is not None or not table.index.equals(pd.RangeIndex(len(table))):
        table = table.reset_index(allow_duplicates=True)
    columns = {}
    for j, (label, column) in enumerate(table.items()):
        name = " ".join(map(str, label)).strip() if isinstance(label, tuple) else as_cell(label)
        if column.dtype.kind in "iuf":
            # Through text, so that a single-precision 0.1 stays 0.1.
            column = (column.astype(str) if column.dtype == "float32" else column).astype(float)
        elif (not isinstance(column.dtype, pd.DatetimeTZDtype) and column.dtype != "M8[us]") or column.hasnans:
            column = column.astype(object).map(as_cell).astype(object)
        columns[f"{name} ({j})" if name in columns else name] = column
    return pd.DataFrame(columns).set_axis(pd.RangeIndex(1, len(table) + 1))
