"""The regressors and the states after the end of the data."""

from typing import Any

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.numerics import Array, Draws, Generator
from shiftzoo.models.core.numerics.kalman import trend_noise
from shiftzoo.models.core.series import as_series, carry_forward, comparable, future_labels, show
from shiftzoo.models.trend.design import Design, factor_table


def future_design(design: Design, h: int, factors: Any, offset: Any) -> tuple[pd.Index, Array, Array]:
    """Labels, regressors and offset for ``h`` more steps. Dated factors decide the labels."""
    labels = future_labels(design.y.index, h)
    table = design.given_factors if factors is None else factor_table(factors)
    if isinstance(factors, np.ndarray | list) and len(table) == len(design.given_factors):
        table = dict(zip(design.given_factors, table.values(), strict=True))
    if table and not design.given_factors:
        raise InputError("this model has no factors, so its forecast takes none")
    if absent := [name for name in design.given_factors if name not in table]:
        raise InputError(f"the forecast needs the factor {absent[0]!r}, but factors has {list(table)}")
    columns = {name: _after(design, table[name], labels, f"the factor {name!r}") for name in design.given_factors}
    if columns:
        labels = pd.DataFrame(columns).sort_index().index[:h].rename(labels.name)
        if len(labels) < h:
            raise InputError(
                f"a forecast of {h} steps needs the factors' values for them, but there are {len(labels)} after"
                f" {show(design.y.index[-1])}; pass them as factors="
            )
    values = np.empty((h, len(columns)))
    for j, (name, column) in enumerate(columns.items()):
        values[:, j] = _carried(column, labels, design.factors[name].iloc[-1])
    known = design.given_offset if offset is None else as_series(offset, name="offset", least=1)
    ahead = (
        np.zeros(h) if known is None else _carried(_after(design, known, labels, "offset"), labels, design.offset[-1])
    )
    return labels, design.regressors(labels, design.times_of(labels), values), ahead


def _after(design: Design, values: pd.Series, labels: pd.Index, name: str) -> pd.Series:
    own = any(values is series for series in [*design.given_factors.values(), design.given_offset])
    if values.index.equals(pd.RangeIndex(len(labels))) and not own:
        return values.set_axis(labels)
    if own and len(values) == len(design.y) and values.index.dtype != design.y.index.dtype:
        return values.iloc[:0].set_axis(labels[:0])
    values = values.set_axis(comparable(values.index, design.y.index, name))
    return values[(values.index > design.y.index[-1]) & ~values.index.duplicated(keep="last")]


def _carried(values: pd.Series, labels: pd.Index, last: float) -> Array:
    return carry_forward(values, labels, "it")[0].fillna(last).to_numpy() if len(values) else np.full(len(labels), last)


def walk(design: Design, sigmas: Draws, steps: Array, slope: Any, rng: Generator) -> tuple[Array, Array, Array]:
    """After each of ``steps``, for each draw: how far the level has moved, the slope, and the season's weights."""
    sigma, groups = sigmas[design.state_sigma][:, None], design.wandering()[2] - 2
    bends, jumps = np.zeros((len(sigma), len(steps))), sigma * rng.standard_normal((len(sigma), len(steps)))
    to_slope, lean, to_level = np.array([trend_noise(step, design.smooth) for step in steps]).T
    if design.smooth:
        bends = sigma * np.sqrt(to_slope) * rng.standard_normal(bends.shape)
    slopes = np.reshape(slope, (-1, 1)) + bends.cumsum(axis=1)
    level = (steps * (slopes - bends) + lean * bends + np.sqrt(to_level) * jumps).cumsum(axis=1)
    sds = sigmas["sigma_season"][:, None, groups] if design.drifts else np.empty((1, 1, 0))
    drift = sds * np.sqrt(steps)[:, None] * rng.standard_normal((*level.shape, len(groups)))
    return level, slopes, drift.cumsum(axis=1)
