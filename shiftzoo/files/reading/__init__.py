"""Reads the files that data providers hand out, by their structure alone."""

from os import PathLike
from typing import Any

import pandas as pd

from shiftzoo.files.reading.sheet import Sheet


def read_series(path: str | PathLike[str], column: str | int | None = None, **options: Any) -> pd.Series:
    """Read one column of a file.

    Parameters
    ----------
    path : str or path
        A CSV, TSV, xlsx or Parquet file, or "-" for standard input.
    column : str or int, optional
        A name, in any case, or a 0-based position among the value columns.
    **options
        They settle what a file leaves open: ``sheet``, ``encoding``, ``decimal`` ("." or ","), ``dayfirst``,
        ``duplicates`` ("first" or "last") and ``sort``.

    Returns
    -------
    Series
        Oldest first, by time.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from pathlib import Path
    >>> _ = Path("sales.csv").write_text("year,north,south\\n2021,4,9\\n2020,3,8")
    >>> sz.read_series("sales.csv", "north").to_dict()
    {2020: 3.0, 2021: 4.0}
    """
    sheet = Sheet(path, **options)
    return sheet.series(sheet.choose(column))


def read_table(path: str | PathLike[str], **options: Any) -> pd.DataFrame:
    """Read every value column of a file.

    Parameters
    ----------
    path : str or path
        A CSV, TSV, xlsx or Parquet file, or "-" for standard input.
    **options
        As for `read_series`.

    Returns
    -------
    DataFrame
        Oldest first, by time.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from pathlib import Path
    >>> _ = Path("sales.csv").write_text("year,north,south\\n2021,4,9\\n2020,3,8")
    >>> list(sz.read_table("sales.csv"))
    ['north', 'south']
    """
    sheet = Sheet(path, **options)
    table = pd.DataFrame({name: sheet.series(name) for name in sheet.value_names})
    table.attrs["notes"] = sheet.notes
    return table
