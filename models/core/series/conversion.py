"""Other libraries' arrays and tables as pandas' own, and labels that are dates in all but type."""

import datetime
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series.date_forms import fields_of
from shiftzoo.models.core.series.dates import parse_dates

if TYPE_CHECKING:
    import xarray as xr

Data = TypeVar("Data")

# In a series' `attrs`: its labels are those of a saved fit, and must stay as they were fitted.
VERBATIM = "verbatim_labels"


def as_pandas(data: Data) -> Data | pd.Series | pd.DataFrame:
    """From xarray, polars or Arrow. A table's one column of dates becomes its index. Anything else is left alone."""
    library = type(data).__module__.split(".")[0]
    if library == "xarray" and hasattr(data, "dims"):
        data = _from_xarray(data)
    elif library in ("polars", "pyarrow"):
        if hasattr(data, "collect"):
            data = data.collect()
        if hasattr(data, "to_pandas"):
            data = data.to_pandas()
    return _indexed_by_dates(data) if isinstance(data, pd.DataFrame) else data


def _from_xarray(data: "xr.DataArray | xr.Dataset") -> "pd.Series | pd.DataFrame | xr.DataArray | xr.Dataset":
    """It stays xarray's if it has too many dimensions for a table."""
    data = data.squeeze([dim for dim in data.sizes if data.sizes[dim] == 1 and len(data.sizes) > 1], drop=True)
    is_matrix = len(data.sizes) == 2 and hasattr(data, "ndim")
    if len(data.sizes) != 1 and not is_matrix:
        return data
    name = getattr(data, "name", None)
    converted = data.reset_coords(drop=True).to_pandas()
    if isinstance(converted, pd.Series):
        converted = converted.rename(name)
    return converted.T if isinstance(getattr(converted, "columns", None), pd.DatetimeIndex) else converted


def _indexed_by_dates(table: pd.DataFrame) -> pd.DataFrame:
    """If its rows are only numbered, and just one of several columns holds dates."""
    if table.shape[1] <= 1 or table.index.dtype.kind != "i" or table.index.name is not None:
        return table
    dated = [
        name for name, column in table.items() if column.dtype.kind in "MO" and len(column) and _is_date(column.iloc[0])
    ]
    return table.set_index(dated[0]) if len(dated) == 1 else table


def as_time_labels(index: pd.Index, name: str) -> pd.Index:
    """Dates held as objects, by Arrow or as text. Other text is left as it is."""
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index), name=index.name)
    if isinstance(index.dtype, pd.ArrowDtype) or index.dtype.name.startswith(("Int", "UInt", "Float")):
        index = pd.Index(index.tolist(), name=index.name)
    if (
        index.dtype.kind not in "OU"
        or isinstance(index, pd.MultiIndex | pd.PeriodIndex)
        or not len(index)
        or index.hasnans
    ):
        return index
    if hasattr(index, "to_datetimeindex"):
        with suppress(ValueError):
            return index.to_datetimeindex(unsafe=True)
    if index.inferred_type in ("date", "datetime", "datetime64"):
        zones = {getattr(label, "tzinfo", None) for label in index}
        return pd.DatetimeIndex(pd.to_datetime(index, utc=len(zones) > 1), name=index.name)
    if index.inferred_type == "string" and all(label.isdecimal() for label in index) and len(index[0]) != 8:
        return index.astype("int64")
    if index.inferred_type != "string" or not ((fields_of(index[0]) and fields_of(index[-1])) or index[0].isdecimal()):
        return index
    texts = [f"{x[:4]}-{x[4:6]}-{x[6:]}" if x.isdecimal() else x for x in index]
    try:
        return _parsed(texts, None, name).rename(index.name)
    except InputError as error:
        readings = []
        for order in ("dmy", "mdy", "ymd"):
            with suppress(InputError):
                readings.append(_parsed(texts, order, name))
        # If it may run forwards the labels can stay text, and nothing is guessed.
        if not readings or any(reading.is_monotonic_increasing for reading in readings):
            return index
        raise InputError(f"the labels of {name} are dates out of order; use pd.to_datetime and sort them") from error


def _parsed(texts: list[str], order: str | None, name: str) -> pd.Index:
    moments, grains = parse_dates(texts, order, lambda i: f"position {i} of {name}")
    return pd.Index(moments.year.astype("int64")) if (grains == "year").all() else moments


def _is_date(value: object) -> bool:
    return isinstance(value, datetime.date | pd.Period) or (isinstance(value, str) and fields_of(value) is not None)
