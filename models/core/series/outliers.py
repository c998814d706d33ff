"""The size of a series' noise, and the points to set aside: named by the user, or found as isolated spikes."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.numerics import Array
from shiftzoo.models.core.numerics.regression import robust_sd
from shiftzoo.models.core.series.calendars import as_label
from shiftzoo.models.core.series.labels import show


def outlier_mask(y: pd.Series, outliers: Any) -> Array:
    if isinstance(outliers, str) and outliers == "auto":
        return y.index.isin(y.dropna().index[_spikes(y.dropna().to_numpy())])
    if isinstance(outliers, str) or not np.iterable(outliers):
        raise InputError(f'outliers must be "auto" or a list of labels, not {outliers!r}')
    labels = [as_label(label, y.index, "an outlier") for label in outliers]
    if absent := [label for label in labels if label not in y.index]:
        raise InputError(f"the outlier {show(absent[0])} is not a label of y")
    return y.index.isin(labels)


def noise_sd(values: Array) -> float:
    """Of white noise that would give these moves. Steps, spikes and slopes that last do not count."""
    moves = _moves(values)
    sd = robust_sd(moves)
    return float(np.sqrt(np.mean(np.minimum(moves**2, (3.5 * sd) ** 2)) / 2))


def is_smooth(values: Array) -> bool:
    """Whether it bends far more over three steps than over one. The ratio is 1 for white noise, and 1.7 for a walk."""
    if len(values) < 24:
        return False
    near, far = (np.median(np.abs(values[2 * k :] - 2 * values[k:-k] + values[: -2 * k])) for k in (1, 3))
    return bool(far > 2.7 * near > 1e-12 * np.abs(values).max())


def _moves(values: Array) -> Array:
    """The differences less their running median, which is the local slope."""
    moves = np.diff(values)
    return moves - ndimage.median_filter(moves, min(21, len(moves) // 2 * 2 + 1), mode="mirror")


def _spikes(values: Array) -> Array:
    """Runs of up to three points far from the running median. A median follows steps, and no spike."""
    if len(values) < 12:
        return np.zeros(len(values), bool)
    moves = _moves(values)
    level = np.r_[0.0, moves.cumsum()]
    centre = ndimage.median_filter(level, 7)
    centre[:3], centre[-3:] = centre[3], centre[-4]
    # The local scale, before and after, keeps a noisy regime from being taken for a run of outliers.
    sizes = np.abs(np.r_[moves[0], moves])
    local = ndimage.maximum_filter1d(ndimage.median_filter(sizes, min(21, len(moves) | 1), mode="mirror"), 21)
    # Rounded readings move by whole ticks or not at all, and one tick is no spike.
    tick = np.quantile(sizes[sizes > 0], 0.25) if np.mean(sizes == 0) > 0.3 and np.sum(sizes > 0) > 6 else 0.0
    return np.abs(level - centre) > 6 * np.maximum(local, max(np.median(sizes), tick / 2, 1e-9 * np.abs(values).max()))
