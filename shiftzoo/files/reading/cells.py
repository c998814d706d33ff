"""From a file to rows of text, or straight to tables where its format or its tidiness says what they are."""

import codecs
import io
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.files.reading.containers import check_size, unpack
from shiftzoo.files.reading.encodings import decode
from shiftzoo.files.reading.names import TIME_NAME
from shiftzoo.files.reading.numbers import PLAIN_MISSING, as_cell, is_number
from shiftzoo.files.reading.records import json_tables
from shiftzoo.files.reading.text import Rows, cells_of, find_delimiter, split_text
from shiftzoo.files.reading.workbooks import USUAL_EPOCH, read_workbook
from shiftzoo.models.core.errors import MOST_POINTS, InputError
from shiftzoo.models.core.series.date_forms import is_date
from shiftzoo.models.core.types import FilePath

# Below this size the careful path is quick enough.
FAST_PATH_BYTES = 50_000
WORKBOOK = "workbook"
TYPED = "typed"
_SPACE = ord(" ")
_DECIMAL = re.compile(r"-?\d+(?:\.\d+)?")


class Cells(NamedTuple):
    """Either ``rows`` or ``tables``. ``form`` is the delimiter, `WORKBOOK` or `TYPED`."""

    rows: Rows
    tables: list[pd.DataFrame]
    form: str
    # Of serial days.
    epoch: pd.Timestamp = USUAL_EPOCH


def read_cells(path: FilePath, place: str, sheet: str | int | None, encoding: str | None, fast: bool = False) -> Cells:
    data, sheet = unpack(path, place, sheet)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        rows, epoch = read_workbook(data, place, sheet)
        return Cells(rows, [], WORKBOOK, epoch)
    if sheet is not None:
        raise InputError(f"{place} is not a workbook, so it has no sheets; leave out --sheet")
    if data.startswith(b"PAR1"):
        return Cells({}, [_parquet(data, place)], TYPED)
    if (lines := data.count(b"\n")) > MOST_POINTS + 1:
        raise InputError(f"{place} has {lines:,} rows, and the limit is {MOST_POINTS:,}; sum or thin them first")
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
    """By Arrow, if at most one row of names stands over columns that are each all numbers, all dates or all words."""
    import pyarrow as pa
    from pyarrow import csv

    data = data.removeprefix(codecs.BOM_UTF8)
    head = data[: data.find(b"\n", data.find(b"\n") + 3000)].decode(errors="replace")
    if re.match(r"\s*[\[{#%]", head) or "\ufffd" in head or "\0" in head:
        return None
    try:
        delimiter = find_delimiter(head)
        if delimiter not in ",\t ":
            return None
        first, second = (cells_of(line, delimiter) for line in head.splitlines()[:2])
        has_header = not (is_number(first[0]) or is_date(first[0]))
        if len(first) != len(second) or not (has_header or list(map(_form, first)) == list(map(_form, second))):
            return None
        names = [name or f"\0{j}" for j, name in enumerate(first if has_header else [""] * len(first))]
        if len(set(names)) < len(names) or (has_header and not all(first[1:])):
            return None
        body = memoryview(_single_spaced(data) if delimiter == " " else data)
        # In one column a blank line is a missing value, but for those at the end.
        is_column = len(names) == 1
        body = body[: len(data.rstrip())] if is_column and delimiter != " " else body
        # Arrow takes longer to infer many columns' types than to read them.
        floats = {name: pa.float64() for name, cell in zip(names, second, strict=True) if _DECIMAL.fullmatch(cell)}

        def read(text: list[str]) -> pa.Table:
            types = floats | dict.fromkeys(text, pa.string())
            converting = csv.ConvertOptions(
                column_types=types, null_values=PLAIN_MISSING, true_values=[], false_values=[]
            )
            block_size = max(2**20, 1000 * head.find("\n"))
            reading = csv.ReadOptions(block_size=block_size, column_names=names, skip_rows=int(has_header))
            parsing = csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=not is_column)
            return csv.read_csv(pa.BufferReader(body), reading, parsing, converting)

        table = read([])
        # Arrow has turned times with an offset into UTC.
        if clocks := [x.name for x in table.schema if getattr(x.type, "tz", None) or pa.types.is_time(x.type)]:
            table = read(clocks)
    except Exception:  # The careful path says what is wrong.
        return None
    columns = {}
    for j, (name, column) in enumerate(zip(names, table.columns, strict=True)):
        may_be_time = pa.types.is_temporal(column.type) or (j == 0 and not is_column)
        if pa.types.is_string(column.type):
            encoded = column.dictionary_encode().combine_chunks()
            words = [word.strip() for word in encoded.dictionary.to_pylist()]
            sample = words[:20] + words[:: len(words) // 20 + 1] + words[-20:]
            if len(set(words)) < len(words) or any(map(is_number, sample)) or len(set(map(is_date, sample))) > 1:
                return None
            columns[name] = pd.Categorical.from_codes(encoded.indices.to_numpy(), pd.Index(words, dtype=object))
        elif pa.types.is_binary(column.type) or (column.null_count and may_be_time):
            return None
        else:
            kind = pa.timestamp("us") if pa.types.is_temporal(column.type) else pa.float64()
            columns[name] = (column if column.type == kind else column.cast(kind, safe=False)).to_numpy()
    return pd.DataFrame(columns, pd.RangeIndex(table.num_rows) + 1 + has_header, copy=len(columns) > 100)


def _form(cell: str) -> tuple[bool, bool]:
    return is_number(cell), is_date(cell)


def _single_spaced(data: bytes) -> bytes:
    """With one space between cells, and none at either end of a line."""
    if not (data.startswith(b" ") or any(mark in data for mark in (b"  ", b"\t", b"\n ", b" \n", b" \r"))):
        return data
    codes = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    # Line ends have lower codes than a space. The first pass keeps a run's first space, if it follows a cell.
    codes = codes[(codes != _SPACE) | np.r_[False, codes[:-1] > _SPACE]]
    return codes[(codes != _SPACE) | np.r_[codes[1:] > _SPACE, False]].tobytes()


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
    if not _only_numbers_the_rows(table):
        table = table.reset_index(allow_duplicates=True)
    columns = {}
    for j, (label, column) in enumerate(table.items()):
        name = " ".join(map(str, label)).strip() if isinstance(label, tuple) else as_cell(label)
        if isinstance(column.dtype, pd.PeriodDtype) and column.dt.freq.freqstr != "Y-DEC":
            # As text, a fiscal period would pass for the calendar's.
            column = column.dt.start_time.dt.as_unit("us")
        if column.dtype.kind in "iuf":
            # Through text, so that a single-precision 0.1 stays 0.1.
            column = (column.astype(str) if column.dtype == "float32" else column).astype(float)
        elif (not isinstance(column.dtype, pd.DatetimeTZDtype) and column.dtype != "M8[us]") or column.hasnans:
            column = column.astype(object).map(as_cell).astype(object)
        columns[f"{name} ({j})" if name in columns else name] = column
    return pd.DataFrame(columns).set_axis(pd.RangeIndex(1, len(table) + 1))


def _only_numbers_the_rows(table: pd.DataFrame) -> bool:
    """Whether its index is what is left of a frame's row numbers, after a slice, a filter or a sort."""
    if table.index.name is not None or table.index.dtype.kind not in "iu":
        return False
    has_times = any(is_date(as_cell(cell)) for cell in table.iloc[0]) if len(table) else False
    has_times |= any(TIME_NAME.fullmatch(str(name)) for name in table)
    return has_times or table.index.equals(pd.RangeIndex(len(table)))
