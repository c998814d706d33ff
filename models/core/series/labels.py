"""Time labels: how they are written, and how they go on past the data."""

from typing import Any

import numpy as np
import pandas as pd


def show(label: Any) -> str:
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return label.strftime("%Y-%m-%d")
    return str(label)


def labels_at(index: pd.Index, positions: Any) -> list[Any]:
    return index[np.asarray(positions, dtype=int)].tolist()


def future_labels(index: pd.Index, steps: int) -> pd.Index:
    """The next labels, by the index's own rhythm. Holidays to come cannot be known, and are not skipped.

    Parameters
    ----------
    index : Index
        The series' labels.
    steps : int
        How many more.

    Returns
    -------
    Index
        Of the same kind.

    Examples
    --------
    >>> import pandas as pd
    >>> from shiftzoo import extend
    >>> extend.future_labels(pd.Index([1990, 1995, 2000]), 2).tolist()
    [2005, 2010]
    """
    if isinstance(index, pd.PeriodIndex):
        stride = int(np.median(np.diff(index.asi8)))
        return pd.PeriodIndex([index[-1] + stride * (i + 1) for i in range(steps)], name=index.name)
    if isinstance(index, pd.DatetimeIndex):
        return _future_dates(index, steps)
    if index.dtype.kind in "iuf":
        stride = np.sort(np.diff(index))[(len(index) - 2) // 2]
        return pd.Index(index[-1] + stride * np.arange(1, steps + 1), name=index.name)
    return pd.RangeIndex(len(index), len(index) + steps)


def _future_dates(index: pd.DatetimeIndex, steps: int) -> pd.DatetimeIndex:
    step = _rhythm(index)
    closed = set(range(7)) - set(index.day_of_week)
    # Only a long run of daily or finer data shows that a market shuts on some days of the week.
    if index[-1] + step - index[-1] > pd.Timedelta(hours=25) or (index[-1] - index[0]).days < 7:
        closed = set()
    dates: list[pd.Timestamp] = []
    date = index[-1]
    while len(dates) < steps:
        date = date + step
        if date.day_of_week not in closed:
            dates.append(date)
    return pd.DatetimeIndex(dates, name=index.name)


def _rhythm(index: pd.DatetimeIndex) -> Any:
    frequency = index.freq or (pd.infer_freq(index) if len(index) > 2 else None)
    if frequency is not None:
        return pd.tseries.frequencies.to_offset(frequency)
    gap = (index[1:] - index[:-1]).sort_values()[(len(index) - 2) // 2]
    if gap.days >= 28:
        months = round(gap.days / 30.44)
        return pd.offsets.MonthEnd(months) if index.is_month_end.all() else pd.DateOffset(months=months)
    return pd.DateOffset(days=gap.days) if gap.seconds == 0 and gap.days else gap
