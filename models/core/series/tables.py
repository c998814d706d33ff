"""Turns what the user passed into a checked table of series."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series.conversion import as_pandas
from shiftzoo.models.core.series.factors import refuse_repeats
from shiftzoo.models.core.series.validation import as_series
from shiftzoo.models.core.types import TableLike

MOST_COLUMNS = 1000
_FEWEST_POINTS = 3


def is_table(data: object) -> bool:
    """Whether it holds more than one series."""
    data = as_pandas(data)
    if isinstance(data, Mapping):
        return len(data) > 1 and all(np.ndim(column) == 1 for column in data.values())
    return isinstance(data, pd.DataFrame | np.ndarray) and data.ndim == 2 and data.shape[1] > 1


def as_table(data: TableLike) -> tuple[pd.DataFrame, list[str]]:
    """On every label that any column has. Also gives the names of those that are constant or empty, and left out."""
    data = as_pandas(data)
    if not isinstance(data, pd.DataFrame | Mapping):
        if np.ndim(data) != 2:
            raise InputError(
                f"table must be a DataFrame or a dictionary with a column for each series, not {data!r:.40}"
            )
        data = pd.DataFrame(data)
    names = [str(name) for name in data]
    if len(names) > MOST_COLUMNS:
        raise InputError(f"table has {len(names):,} columns, and the limit is {MOST_COLUMNS:,}; use scan, or split it")
    refuse_repeats(names, "columns")
    columns = {str(name): as_series(x, name=f"the column {str(name)!r}", least=0) for name, x in data.items()}
    left_out = [name for name, x in columns.items() if x.count() < _FEWEST_POINTS or x.nunique() < 2]
    kept = {name: x for name, x in columns.items() if name not in left_out}
    if len(kept) < 2:
        unusable = f", since {', '.join(left_out)} is constant or empty" if left_out else ""
        raise InputError(f"table needs two or more columns that vary, and has {len(kept)}{unusable}")
    first, *others = (x.index for x in kept.values())
    try:
        labels = first if all(first.equals(x) for x in others) else first.append(others).unique().sort_values()
    except TypeError:
        raise InputError("the table's columns have labels of different kinds, such as dates and numbers") from None
    table = pd.DataFrame({name: x.reindex(labels) for name, x in kept.items()})
    _refuse_apart(table)
    return table, left_out


def _refuse_apart(table: pd.DataFrame) -> None:
    seen = table.notna().to_numpy(np.float32)
    count, groups = connected_components(seen.T @ seen > 0)
    if count > 1:
        first = table.columns[0]
        other = table.columns[np.argmax(groups != groups[0])]
        raise InputError(f"the columns {first!r} and {other!r} have no dates in common, and no other column links them")
