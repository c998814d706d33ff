"""Finds the controls that cannot be trusted after the start, and says why."""

import numpy as np
import pandas as pd

from shiftzoo.models.core.series import show
from shiftzoo.models.engines.numerics import Array

# A control has stopped if it repeats a value more often than this in a row, and this many times as often as before.
_MOST_REPEATS = 2
_LONGER_THAN_BEFORE = 2
# Zeros are fill values unless the control came within this share of its mean, or of this many counts, of zero before.
_NEAR_ZERO = 0.1
_SMALL_COUNT = 5
# A control breaks with a one-step error of this many sds, and this many times its largest before. It must also be this
# many times those of the series and of the usual other control, or it is news that they share.
_BREAK_SDS = 6.0
_LARGER_THAN_BEFORE = 1.5
_UNSHARED = 3.0
# A short past gives a poor idea of a control's moves. With this many points, the limit's variance is doubled.
_SHORT_PAST = 60


def plain_faults(controls: pd.DataFrame, y: pd.Series, start: int) -> dict[str, str]:
    """The reason for each control that never moves, stops, or is filled with zeros."""
    faults = {name: _plain_fault(values, y, start) for name, values in controls.items()}
    return {str(name): reason for name, reason in faults.items() if reason}


def breaks(innovations: Array, controls: pd.DataFrame, start: int) -> dict[str, str]:
    """``innovations`` are standardised one-step errors, of the series and then of each control."""
    faults = {}
    sizes = np.abs(innovations)
    limit = _BREAK_SDS * np.sqrt(1 + _SHORT_PAST / start)
    for column, name in enumerate(controls, 1):
        others = np.delete(sizes, [0, column], axis=1)
        shared = np.maximum(sizes[:, 0], np.median(others, axis=1) if others.size else 0.0)
        alone = sizes[:, column] * (sizes[:, column] > _UNSHARED * shared)
        is_break = alone[start:] > max(limit, _LARGER_THAN_BEFORE * alone[:start].max())
        if is_break.any():
            at = start + int(is_break.argmax())
            faults[str(name)] = (
                f"it breaks at {show(controls.index[at])}, by {alone[at]:.0f} times its usual move, and the series does"
                " not follow"
            )
    return faults


def _plain_fault(values: pd.Series, y: pd.Series, start: int) -> str | None:
    before = values.iloc[:start][y.iloc[:start].notna()]
    after = values.iloc[start:]
    if not np.ptp(before):
        return "it never moves before the start"
    zeros = after.index[(after == 0) & (y.iloc[start:] != 0)]
    is_small_count = before.min() < _SMALL_COUNT and not (before % 1).any()
    if len(zeros) and before.min() > _NEAR_ZERO * before.mean() > 0 and not is_small_count:
        where = f"{len(zeros)} points from {show(zeros[0])}" if len(zeros) > 1 else show(zeros[0])
        return f"it is zero at {where}, and never was before; if that stands for no value, write NaN"
    is_repeat = values.diff() == 0
    repeats = is_repeat.groupby((~is_repeat).cumsum()).cumsum().to_numpy()
    if repeats[start:].max() > max(_MOST_REPEATS, _LONGER_THAN_BEFORE * repeats[:start].max()):
        last = start + int(repeats[start:].argmax())
        return (
            f"it stops after {show(values.index[last - repeats[last]])}, with no new value for {repeats[last]} points"
        )
    return None
