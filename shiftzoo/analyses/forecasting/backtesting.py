"""Forecasts from earlier dates, scored against what came."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from shiftzoo.analyses.forecasting.result import Forecast
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series.clock import Clock

_FEWEST_BEFORE = 8


def backtest_table(result: Forecast, count: int, forecast_from: Callable[[int, int], Forecast]) -> pd.DataFrame:
    """A row for each origin, which is the last point that its forecast saw. They are a horizon apart, or as far apart
    as the later half of the series allows. ``forecast_from(stop, steps)`` knows the points before ``stop``."""
    y = result.y
    steps = len(result.table)
    latest = len(y) - steps
    earliest = max(len(y) // 2, _FEWEST_BEFORE)
    if latest < earliest:
        raise InputError(
            f"a backtest of {steps} steps needs {steps + max(steps, _FEWEST_BEFORE)} points, and y has {len(y)}"
        )
    rows = {}
    for stop in np.unique(np.linspace(latest, max(latest - (count - 1) * steps, earliest), count).round().astype(int)):
        earlier = forecast_from(int(stop), steps)
        table = earlier.table.assign(naive=_naive(y.iloc[:stop], earlier), actual=y.reindex(earlier.table.index))
        table = table.dropna(subset="actual")
        if len(table):
            rows[y.index[stop - 1]] = {
                "error": (table["actual"] - table["median"]).abs().mean(),
                "naive_error": (table["actual"] - table["naive"]).abs().mean(),
                "coverage": table["actual"].between(table["lower"], table["upper"]).mean(),
                "points": len(table),
            }
    if not rows:
        raise InputError("no backtest has an observed point to be scored on")
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("origin")


def _naive(past: pd.Series, earlier: Forecast) -> pd.Series:
    """The latest value at the same phase of the longest whole season, or else the last value."""
    clock = Clock(past.index)
    seen = past.dropna()
    labels = earlier.table.index
    length = max((clock.in_steps(period) for period in earlier.season if clock.in_steps(period) % 1 == 0), default=1.0)
    latest = seen.groupby(clock.times(seen.index, wall=True).round() % length).last()
    return latest.reindex(clock.times(labels, wall=True).round() % length).fillna(seen.iloc[-1]).set_axis(labels)
