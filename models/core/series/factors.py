"""Regressors from any calendar: aligned with a series, checked, and carried past its end."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import DataWarning, InputError, warn
from shiftzoo.models.core.series.calendars import carry_forward, comparable
from shiftzoo.models.core.series.conversion import as_pandas
from shiftzoo.models.core.series.labels import future_labels, show
from shiftzoo.models.core.series.validation import as_series
from shiftzoo.models.core.types import SeriesLike, TableLike
from shiftzoo.models.engines.numerics import Array

# Regressors of unit length are collinear if their least singular value is below this.
_COLLINEAR = 1e-7


def factor_table(factors: TableLike | None) -> dict[str, pd.Series]:
    """Each factor by name, on its own calendar."""
    if factors is None:
        return {}
    given = as_pandas(factors)
    table: pd.DataFrame | Mapping[str, SeriesLike]
    if isinstance(given, pd.Series):
        table = given.to_frame("factor" if given.name is None else given.name)
    elif isinstance(given, pd.DataFrame | Mapping):
        table = given
    elif np.ndim(given) in (1, 2):
        table = pd.DataFrame(given).add_prefix("factor_")
    else:
        raise InputError(f"factors must be a DataFrame with a column for each, not {given!r:.40}")
    refuse_repeats([str(name) for name in table], "factors")
    return {str(name): as_series(values, name=f"the factor {name!r}", least=1) for name, values in table.items()}


def align_factors(factors: dict[str, pd.Series], y: pd.Series) -> tuple[pd.DataFrame, pd.Series]:
    """The factors on the series' calendar, and how many values of each were carried forward."""
    aligned = {}
    counts = {}
    first = int(np.argmax(y.notna()))
    for name, values in factors.items():
        column, carried = carry_forward(values, y.index, f"the factor {name!r}")
        if np.isnan(column.iloc[first]):
            raise InputError(
                f"the factor {name!r} has no value at or before {show(y.index[first])}, and values are only carried"
                f" forward. Its first is at {show(values.first_valid_index())}: start the series there"
            )
        # Before the first observation there is nothing for a factor to explain.
        aligned[name] = column.bfill()
        counts[name] = int((carried & y.notna()).sum())
    return pd.DataFrame(aligned, y.index), pd.Series(counts, dtype=int, name="filled")


def refuse_repeats(names: list[str], what: str) -> None:
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{name!r} appears more than once among the {what}")


def refuse_collinear(moves: Array, names: list[str]) -> None:
    """``moves`` holds each regressor's differences, since the level absorbs any constant."""
    sizes = np.linalg.norm(moves, axis=0)
    if not sizes.all():
        raise InputError(f"{names[np.argmin(sizes)]} never changes where the series is observed; leave it out")
    if len(names) > 1:
        _, singular_values, directions = np.linalg.svd(moves / sizes, full_matrices=False)
        if singular_values[-1] < _COLLINEAR:
            involved = [name for name, share in zip(names, directions[-1], strict=True) if abs(share) > 1e-4]
            raise InputError(
                f"{' and '.join(involved)} are collinear, so their effects cannot be told apart; leave one out"
            )


def carried_caveat(filled: pd.Series, what: str = "Factor values") -> str:
    counts = ", ".join(f"{count:,} of {name}" for name, count in filled.items() if count)
    return f"{what} were carried forward to dates that lack them: {counts}."


def future_factors(
    own: dict[str, pd.Series], aligned: pd.DataFrame, h: int, factors: TableLike | None
) -> tuple[pd.Index, Array]:
    """Labels and values for ``h`` more steps, from ``factors`` or the model's ``own``."""
    index = aligned.index
    labels = future_labels(aligned.index, h)
    table = own if factors is None else factor_table(factors)
    if isinstance(factors, np.ndarray | list) and len(table) == len(own):
        table = dict(zip(own, table.values(), strict=True))
    if table and not own:
        raise InputError("this model has no factors, so its forecast takes none")
    if absent := [name for name in own if name not in table]:
        raise InputError(f"the forecast needs the factor {absent[0]!r}, but factors has {list(table)}")
    columns = {name: later_values(table[name], index, labels, f"the factor {name!r}", factors is None) for name in own}
    labels = _without_holidays(labels, index, list(columns.values()))
    for name, column in columns.items():
        if not len(column) or column.index[0] > labels[-1] or (h > 1 and column.index[-1] <= labels[-2]):
            found = f"runs from {show(column.index[0])} to {show(column.index[-1])}" if len(column) else "has none"
            raise InputError(
                f"a forecast of {h} steps needs the factors' values from {show(labels[0])} to {show(labels[-1])},"
                f" but after {show(index[-1])} {name!r} {found}; pass them as factors="
            )
    values = [
        carried(column, labels, aligned[name].iloc[-1], f"the factor {name!r}") for name, column in columns.items()
    ]
    return labels, np.reshape(values, (len(columns), h)).T


def later_values(values: pd.Series, index: pd.Index, labels: pd.Index, name: str, own: bool) -> pd.Series:
    """Those after the end of ``index``. Plain values, one for each of ``labels``, take those unless ``own``."""
    if values.index.equals(pd.RangeIndex(len(labels))) and not own:
        return values.set_axis(labels)
    if own and len(values) == len(index) and values.index.dtype != index.dtype:
        return values.iloc[:0].set_axis(labels[:0])
    values = values.set_axis(comparable(values.index, index, name))
    return values[(values.index > index[-1]) & ~values.index.duplicated(keep="last")]


def _without_holidays(labels: pd.Index, index: pd.Index, columns: list[pd.Series]) -> pd.Index:
    """If a daily series skips holidays, then up to seven working days that every factor skips are holidays too."""
    if not columns or not isinstance(index, pd.DatetimeIndex) or not 0 < _holidays(index).mean() < 0.2:
        return labels
    factor_days = pd.concat(columns, axis=1, sort=True).index
    days = factor_days.intersection(future_labels(index, 2 * len(labels) + 7))[: len(labels)]
    if len(days) == len(labels) and _holidays(index[-1:].append(days)).max() <= 7:
        return days.rename(labels.name)
    return labels


def _holidays(index: pd.DatetimeIndex) -> Array:
    """The working days that each step skips. None, unless the labels are working days."""
    days = index.tz_localize(None).to_numpy("M8[D]")
    return np.maximum(np.busday_count(days[:-1], days[1:]) - 1, 0) * np.is_busday(days).all()


def carried(values: pd.Series, labels: pd.Index, last: float, name: str) -> Array:
    filled = carry_forward(values, labels, name)[0] if values.count() else pd.Series(np.nan, labels)
    lacking = labels[~labels.isin(values.dropna().index)]
    if len(lacking):
        warn(
            f"The forecast has no value of {name} for {len(lacking):,} of its {len(labels):,} steps, from"
            f" {show(lacking[0])}, and carries the last one forward. Its intervals do not allow for that.",
            DataWarning,
        )
    return filled.fillna(last).to_numpy()
