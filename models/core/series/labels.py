"""Time labels: how they are written, and how they go on past the data."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from shiftzoo.models.core.series.rhythm import future_dates
from shiftzoo.models.core.types import Label


def show(label: object) -> str:
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return label.strftime("%Y-%m-%d")
    return str(label)


def labels_at(index: pd.Index, positions: ArrayLike) -> list[Label]:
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
    if (
        isinstance(index, pd.PeriodIndex)
        and index[0].end_time - index[0].start_time < pd.Timedelta(days=1)
        and index.freqstr != "B"
    ):
        starts = pd.DatetimeIndex(index.to_timestamp().to_numpy())
        return future_dates(starts, steps).to_period(index.freq).rename(index.name)
    if isinstance(index, pd.DatetimeIndex):
        return future_dates(index, steps).rename(index.name)
    if isinstance(index, pd.PeriodIndex):
        ordinals = future_labels(pd.Index(index.asi8), steps)
        return pd.PeriodIndex.from_ordinals(ordinals, freq=index.freq, name=index.name)
    if index.dtype.kind in "iufm":
        # The lower median of the gaps.
        stride = np.sort(np.diff(index))[(len(index) - 2) // 2] if len(index) > 1 else 1
        return pd.Index(index[-1] + stride * np.arange(1, steps + 1), name=index.name)
    return pd.RangeIndex(len(index), len(index) + steps)
