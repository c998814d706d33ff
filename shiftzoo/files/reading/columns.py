"""What a column of cells holds. It may be text, categories of text, floats or dates."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from shiftzoo.files.reading.numbers import is_missing, is_number

_SAMPLE = 40


def is_text(column: pd.Series) -> bool:
    return column.dtype.kind == "O"


def is_named(name: str) -> bool:
    return not name.startswith("\0")


def distinct(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """A code for each cell, and the values in the order in which they first come."""
    codes, values = pd.factorize(column, use_na_sentinel=False)
    return codes, np.asarray(values)


def share(column: pd.Series, test: Callable[[str], object]) -> float:
    """Of a sample of the text cells that are not missing. NaN if there are none."""
    present = [cell for cell in column.iloc[:: len(column) // (5 * _SAMPLE) + 1] if not is_missing(cell)]
    present = present or [cell for cell in column.unique()[: 100 * _SAMPLE] if not is_missing(cell)]
    return float(np.mean([bool(test(cell)) for cell in present[:: len(present) // _SAMPLE + 1]])) if present else np.nan


def numeric_share(column: pd.Series) -> float:
    if is_text(column):
        return share(column, is_number)
    if column.dtype.kind == "M":
        return 0.0
    is_empty = np.isnan(np.fmax.reduce(column.to_numpy()))
    return np.nan if is_empty else 1.0


def plain_numbers(column: pd.Series, blanks: bool = False) -> np.ndarray | None:
    """None unless every cell is a bare number, or with ``blanks`` is empty."""
    if column.dtype.kind == "M":
        return None
    if is_text(column):
        if share(column, is_number) != 1:
            return None
        codes, texts = distinct(column)
        numbers = pd.to_numeric(pd.Series(texts, dtype=object).str.replace(",", "."), errors="coerce").to_numpy(float)
        if np.isnan(numbers[texts != ""]).any():
            return None
        values = numbers[codes]
    else:
        values = column.to_numpy()
    return values if np.isfinite(values).all() or (blanks and not np.isinf(values).any()) else None


def as_text(column: pd.Series) -> pd.Series:
    if is_text(column):
        return column
    codes, values = distinct(column)
    if column.dtype.kind == "f":
        texts = ["" if np.isnan(x) else f"{x:.15g}" for x in pd.Index(values)]
    else:
        texts = [str(x) for x in pd.Index(values)]
    return pd.Series(np.array(texts, object)[codes], column.index, dtype=object)
