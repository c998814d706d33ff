"""Counts, and the exposure or the trials that each is out of."""

from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from shiftzoo.models.core.errors import InputError, number_between
from shiftzoo.models.core.series.clock import Clock
from shiftzoo.models.core.series.labels import show
from shiftzoo.models.core.series.validation import as_series, refuse_where
from shiftzoo.models.core.types import SeriesLike
from shiftzoo.models.engines.numerics import Array

# A rate times its exposure misses a whole number by a few units in the last place, which may be single precision's.
_ROUNDING = 3e-7
_MOST_ROUNDING = 0.01
# Where the least count is larger, no zero is to be expected.
_SMALL_COUNT = 5
# pandas' names, by the step in minutes.
_FREQUENCIES = {1: "min", 60: "h", 1440: "D", 10080: "7D", 43830: "MS"}


class CountsOutOf(NamedTuple):
    y: pd.Series
    argument: float | pd.Series | None  # the exposure or the trials, as a model keeps it
    per: Array  # its values. Where it is zero, nothing was seen.


def nearest_whole(values: pd.Series) -> pd.Series:
    """Those within rounding error of a whole number become it. The others stay as they are."""
    whole = values.round() + 0.0
    tolerance = np.minimum(_ROUNDING * np.maximum(whole.abs(), 1.0), _MOST_ROUNDING)
    return values.mask((values - whole).abs() <= tolerance, whole)


def as_counts(counts: SeriesLike, name: str, advice: str, least: int = 2) -> pd.Series:
    """``advice`` says what to do with values that are not whole."""
    y = nearest_whole(as_series(counts, name=name, least=least))
    refuse_where(y < 0, y, f"{name} cannot be negative")
    refuse_where(y % 1 > 0, y, f"{name} must be whole numbers ({advice})")
    return y


def counts_out_of(y: pd.Series, given: SeriesLike | None, what: str) -> CountsOutOf:
    """``what`` is "exposure" or "trials". By default each is one."""
    per = _on_labels(1.0 if given is None else given, y.index, what)
    refuse_where(per.isna() & y.notna(), y, f"{what} is missing where there is a count")
    refuse_where(per < 0, per, f"{what} cannot be negative")
    refuse_where((per == 0) & (y > 0), y, f"a count needs some {what}, but has none")
    if what == "trials":
        refuse_where(per % 1 > 0, per, "trials must be whole numbers")
        refuse_where(y > per, y, "successes cannot be more than their trials")
    return CountsOutOf(y, given if _is_scalar(given) else per, per.fillna(0.0).to_numpy())


def later_amounts(given: SeriesLike, labels: pd.Index, what: str) -> Array:
    """The exposure or the trials at a forecast's labels."""
    per = _on_labels(given, labels, what)
    broken = (per % 1 > 0) & (what == "trials")
    refuse_where(~(per > 0) | broken, per, f"the forecast needs a positive {what} at each step")
    return per.to_numpy()


def absent_zeros(y: pd.Series) -> str | None:
    """Says so if small counts skip rows and have no zero, as a table made by counting events does."""
    clock = Clock(y.index)
    values = y.dropna()
    if not clock.regular or not 0 < values.min() <= _SMALL_COUNT or (values % 1).any() or not clock.absences():
        return None
    fill = "y.reindex(range(y.index[0], y.index[-1] + 1), fill_value=0)"
    if clock.dated:
        fill = f'y.asfreq("{_FREQUENCIES.get(round(clock.step * 1440), "<its step>")}", fill_value=0)'
    return (
        f"{clock.absences()}, and no count is zero. If a row is absent because nothing happened, the rate will come out"
        f" too high and its falls will be missed: fill those rows with zeros first, as in {fill}."
    )


def _is_scalar(values: SeriesLike | None) -> bool:
    return np.ndim(cast(ArrayLike, values)) == 0


def _on_labels(values: SeriesLike, labels: pd.Index, what: str) -> pd.Series:
    """A number, a value for each label, or a series that has those labels among its own."""
    if _is_scalar(values):
        series = pd.Series(number_between(what, values, 0), labels)
    else:
        series = as_series(values, name=what, least=1)
        if isinstance(values, pd.Series) and labels.isin(series.index).any():
            series = series.reindex(labels)
        elif len(series) != len(labels) or not series.index.equals(pd.RangeIndex(len(series))):
            raise InputError(
                f"{what} needs a value for each of the {len(labels)} points from {show(labels[0])}, "
                f"and has {len(series)} from {show(series.index[0])}"
            )
    return (nearest_whole(series) if what == "trials" else series).set_axis(labels)
