"""Reads the files that data providers hand out, by their structure alone."""

from os import PathLike
from typing import Any

import pandas as pd

from shiftzoo.reading.sheet import Sheet


def read_series(path: str | PathLike[str], column: str | int | None = None, **options: Any) -> pd.Series:
    """One column of a CSV, TSV, xlsx or Parquet file, or of standard input for "-", oldest first.

    ``column`` is a name, in any case, or a 0-based position among the value columns. The options settle what a file
    leaves open: ``sheet``, ``encoding``, ``decimal`` ("." or ","), ``dayfirst``, ``duplicates`` ("first" or "last")
    and ``sort``.
    """
    sheet = Sheet(path, **options)
    return sheet.series(sheet.choose(column))


def read_table(path: str | PathLike[str], **options: Any) -> pd.DataFrame:
    """Every value column of a file, with the options of `read_series`."""
    sheet = Sheet(path, **options)
    table = pd.DataFrame({name: sheet.series(name) for name in sheet.value_names})
    table.attrs["notes"] = sheet.notes
    return table
