"""Breaks ties, which a continuous density cannot give, and about which its noise would shrink to nothing."""

import numpy as np
import pandas as pd

from shiftzoo.models.core.series.outliers import noise_sd, spread_of, tick_of
from shiftzoo.models.engines.numerics import Array

# A value that stands this many times in a row is stuck. It is spread over this share of the others' noise.
_STUCK = 3
_STUCK_WIDTH = 0.5
# Where there is no noise at all, values are spread over this share of their sd.
_LEAST_WIDTH = 1e-3
_FEWEST_MOVING = 8


def dithered(y: pd.Series, is_positive: bool) -> pd.Series:
    """Rounded readings are spread evenly over their unit, and stuck ones a little. It is repeatable."""
    seen = y.notna().to_numpy()
    values = y.to_numpy()[seen]
    widths = _widths(values)
    if is_positive:
        widths = np.minimum(widths, values)
    result = y.copy()
    result[seen] = values + widths * np.random.default_rng(0).uniform(-0.5, 0.5, len(values))
    return result


def _widths(values: Array) -> Array:
    if tick := tick_of(values):
        return np.full(len(values), tick)
    moves = np.diff(values)
    tolerance = 1e-12 * np.abs(values).max()
    lengths = np.diff(np.flatnonzero(np.r_[True, np.abs(moves) > tolerance, True]))
    stuck = np.repeat(lengths >= _STUCK, lengths)
    # A line has no noise either.
    bends = np.abs(np.diff(values[~stuck], 2)) > tolerance
    if bends.sum() < max(min(_FEWEST_MOVING, len(values) // 2), len(bends) / 2):
        return np.full(len(values), _LEAST_WIDTH * spread_of(values))
    return stuck * max(_STUCK_WIDTH * noise_sd(values[~stuck]), np.abs(moves)[np.abs(moves) > tolerance].min())
