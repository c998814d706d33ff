"""Reads the files that publishers hand out, by their structure alone."""

from typing import Unpack

import pandas as pd

from shiftzoo.files.reading.sheet import Options, Sheet
from shiftzoo.models.core.types import FilePath


def read_series(path: FilePath, column: str | int | None = None, **options: Unpack[Options]) -> pd.Series:
    """Read one column of a file.

    Parameters
    ----------
    path : str or path
        Text, JSON, a workbook or Parquet, packed or not; or "-" for standard input.
    column : str or int, optional
        A name, in any case, or a 0-based position among the value columns.
    **options
        They settle what a file leaves open. ``where`` is a dictionary that chooses rows. ``time`` names the time's
        column, or lists its parts from the year down. ``missing`` lists the marks of a missing value, and ``zeros``
        those that mean zero. ``table`` counts stacked tables from 0. ``every``, such as "D", counts a log's rows by
        period, or with a ``column`` sums it; ``how="mean"`` averages it. The rest are ``timezone``, ``sheet``,
        ``encoding``, ``decimal`` ("." or ","), ``dayfirst``, ``yearfirst``, ``duplicates`` ("first" or "last") and
        ``sort``.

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
    sheet = Sheet(path, column, **options)
    return sheet.series(sheet.choose(column))


def read_table(path: FilePath, column: str | None = None, **options: Unpack[Options]) -> pd.DataFrame:
    """Read every value column of a file. A long or a wide table gives a column for each entity.

    Parameters
    ----------
    path : str or path
        As for `read_series`.
    column : str, optional
        In a table of entities with several value columns, the one to take.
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
    return Sheet(path, column, **options).table()
