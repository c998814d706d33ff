"""Puts labels and series from other calendars onto a series' own."""

from typing import cast

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series.labels import show
from shiftzoo.models.core.types import Label


def comparable(other: pd.Index, index: pd.Index, name: str) -> pd.Index:
    """``other`` in the same kind of label as ``index``."""
    if isinstance(index, pd.PeriodIndex) and isinstance(other, pd.DatetimeIndex):
        return other.tz_localize(None).to_period(index.freq)
    if isinstance(index, pd.DatetimeIndex) and isinstance(other, pd.DatetimeIndex):
        if (index.tz is None) != (other.tz is None):
            raise InputError(f"only one of {name} and the series has a time zone; use tz_localize on one of them")
        return other if index.tz is None else other.tz_convert(index.tz)
    if other.dtype == index.dtype or (other.dtype.kind in "iuf" and index.dtype.kind in "iuf"):
        return other
    raise InputError(
        f"{name} has labels such as {show(other[0])}, which do not compare with the series' {show(index[0])}"
    )


def as_label(value: object, index: pd.Index, name: str) -> Label:
    """``value``, which may be text, as a label of the kind in ``index``."""
    try:
        if index.dtype.kind in "iuf":
            label: Label = float(cast(str | float, value))
        elif isinstance(index, pd.PeriodIndex):
            label = pd.Period(value, index.freq)
        elif isinstance(index, pd.DatetimeIndex):
            # A bare number would be read as nanoseconds, and 03/04/2020 in whichever order.
            stamp = pd.to_datetime(str(value), format="ISO8601")
            label = stamp.tz_localize(index.tz) if stamp.tz is None or index.tz is None else stamp
        else:
            return index[index.get_loc(value)]
        if not pd.isna(label):
            return label
    except (TypeError, ValueError, KeyError):
        pass
    raise InputError(f"{name} is at {value!r}, which is not a label like the series' {show(index[0])}")


def position_from(label: Label, index: pd.Index) -> int:
    """The first position at or after ``label``."""
    return int(index.searchsorted(label) if index.is_monotonic_increasing else index.get_loc(label))


def carry_forward(values: pd.Series, index: pd.Index, name: str) -> tuple[pd.Series, np.ndarray]:
    """The latest value known at each label, NaN before the first, and which of them were carried."""
    if not values.index.equals(index):
        if _is_unlabelled(values.index) != _is_unlabelled(index) and len(values) == len(index):
            values = values.set_axis(index)
        elif _is_unlabelled(values.index) and len(values) < len(index):
            raise InputError(f"{name} has {len(values)} values and no dates, but the series has {len(index)}")
    if values.index.equals(index):
        filled = values.ffill()
        return filled, (values.isna() & filled.notna()).to_numpy()
    known = values.set_axis(comparable(values.index, index, name)).dropna()
    known = known[~known.index.duplicated(keep="last")]
    filled = known.reindex(index, method="ffill" if index.is_monotonic_increasing else None)
    return filled, filled.notna().to_numpy() & ~index.isin(known.index)


def _is_unlabelled(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))
