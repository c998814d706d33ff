"""The points that a segmented trend sets aside: named by the user, or found as isolated spikes."""

from typing import Any

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.numerics import Array
from shiftzoo.models.core.series import as_label, show


def outlier_mask(y: pd.Series, outliers: Any) -> Array:
    if isinstance(outliers, str) and outliers == "auto":
        return _spikes(y.dropna()).reindex(y.index, fill_value=False).to_numpy()
    if isinstance(outliers, str) or not np.iterable(outliers):
        raise InputError(f'outliers must be "auto" or a list of labels, not {outliers!r}')
    labels = [as_label(label, y.index, "an outlier") for label in outliers]
    if absent := [label for label in labels if label not in y.index]:
        raise InputError(f"the outlier {show(absent[0])} is not a label of y")
    return y.index.isin(labels)


def _spikes(y: pd.Series) -> pd.Series:
    """Runs of up to three points far from the running median. A median follows steps and slopes, and no spike."""
    gap = (y - y.rolling(7, center=True).median()).abs()
    # The local scale keeps a noisy regime from being taken for a run of outliers.
    moves = y.diff().abs()
    scales = [moves.rolling(21, min_periods=10).median().shift(lag) for lag in (0, -10, -20)]
    typical = pd.concat(scales, axis=1).max(axis=1).clip(lower=max(moves.median(), 0.02 * y.std()))
    return gap > 6 * typical
