"""Turns what the user passed into a checked series of floats."""

from collections.abc import Sized
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from shiftzoo.models.core.errors import MOST_POINTS, InputError
from shiftzoo.models.core.series.conversion import VERBATIM, as_pandas, as_time_labels
from shiftzoo.models.core.series.labels import show
from shiftzoo.models.core.types import SeriesLike

# What leaves a forecast or a calendar several decades more, in nanoseconds.
_ROOMY_YEARS = 100
_ROOMY_RANGE = (1750, 2150)


def as_series(data: SeriesLike, *, name: str = "y", least: int = 2) -> pd.Series:
    """Check what a user passed as a series.

    Parameters
    ----------
    data : array_like
        A Series, an array or a list; or a table of one column, with or without one of dates. They may be xarray's,
        polars' or Arrow's. Labels that are dates in another type, or in text, become dates.
    name : str, default "y"
        What errors call it.
    least : int, default 2
        The fewest observed values that will do.

    Returns
    -------
    Series
        A private float copy, in its own order, with NaN for each missing point.

    Examples
    --------
    >>> from shiftzoo import extend
    >>> extend.as_series([1, None, 3]).tolist()
    [1.0, nan, 3.0]
    """
    if isinstance(data, Sized) and getattr(data, "shape", None) != () and len(data) > MOST_POINTS:
        raise InputError(f"{name} has {len(data):,} points, and the limit is {MOST_POINTS:,}; sum or thin it first")
    series = _one_column(as_pandas(data), name)
    if series.empty:
        raise InputError(f"{name} is empty")
    verbatim = series.attrs.get(VERBATIM)
    index = series.index if verbatim else as_time_labels(series.index, name)
    check_labels(index, name)
    index = _with_room(index)
    series = pd.Series(_floats(series, name), index=index, name=series.name)
    series.attrs = {VERBATIM: True} if verbatim else {}
    refuse_where(np.isinf(series), series, f"{name} must be finite (mark a missing point with NaN)")
    observed = int(series.count())
    if observed == 0 and least:
        raise InputError(f"all {len(series)} values of {name} are missing")
    if observed < least:
        raise InputError(f"{name} needs at least {least} observed values, but has {observed}")
    return series


def refuse_where(bad: ArrayLike, series: pd.Series, rule: str) -> None:
    """Raise at the first value of ``series`` that breaks ``rule``."""
    positions = np.flatnonzero(bad)
    if len(positions):
        others = f" (and {len(positions) - 1} more)" if len(positions) > 1 else ""
        raise InputError(f"{rule}: found {series.iloc[positions[0]]:.12g} {_place(series, positions[0])}{others}")


def check_labels(index: pd.Index, name: str) -> None:
    if isinstance(index, pd.MultiIndex):
        raise InputError(f"{name} has a MultiIndex; give it one level of time labels")
    if index.hasnans:
        raise InputError(f"{name} has no label at position {np.flatnonzero(index.isna())[0]}")
    if index.has_duplicates:
        raise InputError(f"{name} has the label {show(index[index.duplicated()][0])} more than once")
    # Text labels such as month names have no order to check.
    if index.inferred_type not in ("string", "categorical", "mixed") and not index.is_monotonic_increasing:
        at = np.flatnonzero(index[1:] < index[:-1])[0]
        raise InputError(
            f"{name} must be in order from oldest to newest, but {show(index[at + 1])} follows {show(index[at])};"
            " sort it first, with .sort_index()"
        )


def _with_room(index: pd.Index) -> pd.Index:
    """Nanoseconds reach only to 2262, and their differences to 292 years. Dates near either limit get microseconds."""
    if not isinstance(index, pd.DatetimeIndex) or index.unit != "ns":
        return index
    first = index[0].year
    last = index[-1].year
    is_cramped = last - first > _ROOMY_YEARS or not _ROOMY_RANGE[0] < first <= last < _ROOMY_RANGE[1]
    return index.as_unit("us") if is_cramped and not index.nanosecond.any() else index


def _one_column(data: object, name: str) -> pd.Series:
    if isinstance(data, pd.DataFrame):
        if data.shape[1] != 1:
            raise InputError(f"{name} must be one series; choose one of the columns {list(data.columns)}")
        return data.iloc[:, 0]
    if isinstance(data, pd.Series):
        return data
    if isinstance(data, np.ndarray) and data.ndim == 2 and data.shape[1] == 1:
        data = (data if np.ma.isMaskedArray(data) else np.asarray(data))[:, 0]
    if isinstance(data, np.ma.MaskedArray) and data.ndim == 1:
        return pd.Series(data)
    # Objects keep a list's one bad entry from turning every number into text.
    values = data if isinstance(data, np.ndarray) else np.asarray(data, dtype=object)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.ndim != 1:
        got = f"shape {values.shape}" if values.ndim else f"a {type(data).__name__}"
        raise InputError(f"{name} must be a one-dimensional Series, array or list, not {got}")
    return pd.Series(values)


def _floats(series: pd.Series, name: str) -> np.ndarray:
    if series.dtype.kind not in "biuf":
        for position, value in enumerate(series):
            if not (isinstance(value, Real | Decimal | np.bool_) or value is None or value is pd.NA):
                raise InputError(f"{name} must hold numbers: found {value!r} {_place(series, position)}")
    return series.to_numpy(dtype=float, na_value=np.nan, copy=True)


def _place(series: pd.Series, position: int) -> str:
    if series.index.equals(pd.RangeIndex(len(series))):
        return f"at position {position}"
    return f"at {show(series.index[position])} (position {position})"
