"""The regressors after the end of the data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from shiftzoo.models.core.arrays import Array
from shiftzoo.models.core.calendars import carry_forward, comparable
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.labels import future_labels, show
from shiftzoo.models.core.series import as_series
from shiftzoo.models.trend.design import factor_table

if TYPE_CHECKING:
    from shiftzoo.models.trend.base import TrendModel


def future_design(model: TrendModel, h: int, factors: Any, offset: Any) -> tuple[pd.Index, Array, Array]:
    """Labels, regressors and offset for ``h`` more steps. Dated factors decide the labels."""
    labels = future_labels(model.y.index, h)
    table = model._factors if factors is None else factor_table(factors)
    if isinstance(factors, np.ndarray | list) and len(table) == len(model._factors):
        table = dict(zip(model._factors, table.values(), strict=True))
    if table and not model._factors:
        raise InputError("this model has no factors, so its forecast takes none")
    if absent := [name for name in model._factors if name not in table]:
        raise InputError(f"the forecast needs the factor {absent[0]!r}, but factors has {list(table)}")
    columns = {name: _after(model, table[name], labels, f"the factor {name!r}") for name in model._factors}
    if columns:
        labels = pd.DataFrame(columns).sort_index().index[:h].rename(labels.name)
        if len(labels) < h:
            raise InputError(
                f"a forecast of {h} steps needs the factors' values for them, but there are {len(labels)} after"
                f" {show(model.y.index[-1])}; pass them as factors="
            )
    values = np.empty((h, len(columns)))
    for j, (name, column) in enumerate(columns.items()):
        values[:, j] = _carried(column, labels, model.factors[name].iloc[-1])
    known = model._given["offset"] if offset is None else as_series(offset, name="offset", least=1)
    ahead = (
        np.zeros(h) if known is None else _carried(_after(model, known, labels, "offset"), labels, model._offset[-1])
    )
    return labels, model._regressors(len(model.y) + np.arange(h), values), ahead


def _after(model: TrendModel, values: pd.Series, labels: pd.Index, name: str) -> pd.Series:
    own = any(values is series for series in [*model._factors.values(), model._given["offset"]])
    if values.index.equals(pd.RangeIndex(len(labels))) and not own:
        return values.set_axis(labels)
    if own and len(values) == len(model.y) and values.index.dtype != model.y.index.dtype:
        return values.iloc[:0].set_axis(labels[:0])
    values = values.set_axis(comparable(values.index, model.y.index, name))
    return values[(values.index > model.y.index[-1]) & ~values.index.duplicated(keep="last")]


def _carried(values: pd.Series, labels: pd.Index, last: float) -> Array:
    return carry_forward(values, labels, "it")[0].fillna(last).to_numpy() if len(values) else np.full(len(labels), last)
