"""A log with a row for each event, as counts, sums or means by period."""

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import MOST_POINTS, DataWarning, InputError, warn
from shiftzoo.models.core.series import show

COUNT = "count"
# So that each period is dated by its first day, as the reader dates all others.
_FROM_THE_START = {"W": "W-MON", "M": "MS", "ME": "MS", "Q": "QS", "QE": "QS", "Y": "YS", "YE": "YS", "H": "h"}
_FROM_THE_START |= {"d": "D", "hour": "h", "day": "D", "week": "W-MON", "month": "MS", "quarter": "QS", "year": "YS"}
# A period at either end is doubted if the log leaves out more than this share of it.
_MOST_UNCOVERED = 0.2


class Periods:
    """Those from a log's first event to its last. ``index`` has their starts."""

    def __init__(self, labels: pd.Index | None, every: str, place: str) -> None:
        if not isinstance(labels, pd.DatetimeIndex):
            raise InputError(f"{place} has no dates to gather by period; name their column with time= (--time)")
        offset = _offset(every)
        first = labels.min()
        last = labels.max()
        if (last - first) / (first + 2 * offset - (first + offset)) > MOST_POINTS:
            raise InputError(f"every={every!r} makes more than {MOST_POINTS:,} periods of {place}; take longer ones")
        ends = pd.Series(0, pd.DatetimeIndex([first, last]))
        self.index = ends.resample(offset, closed="left", label="left").size().index.rename(labels.name)
        self._owners = self.index.searchsorted(labels, "right") - 1
        self._place = place
        self._warn_of_partial(labels.sort_values(), offset)

    def counts(self) -> np.ndarray:
        return np.bincount(self._owners, minlength=len(self.index)).astype(float)

    def gathered(self, values: np.ndarray, how: str, name: str) -> np.ndarray:
        """A period with no event has a sum of zero, and no mean."""
        known = np.bincount(self._owners, ~np.isnan(values), len(self.index))
        sums = np.bincount(self._owners, np.nan_to_num(values), len(self.index))
        if how == "mean":
            return sums / np.where(known > 0, known, np.nan)
        if unknown := int(np.isnan(values).sum()):
            warn(f"{unknown:,} rows of {self._place} have no {name}, and add nothing to its sums.", DataWarning)
        return np.where((known == 0) & (self.counts() > 0), np.nan, sums)

    def _warn_of_partial(self, ordered: pd.DatetimeIndex, offset: pd.DateOffset) -> None:
        """It would look like a fall. A silence no longer than others in the log says nothing."""
        silence = (ordered[1:] - ordered[:-1]).max() if len(ordered) > 1 else pd.Timedelta.max
        for start, uncovered in [
            (self.index[0], ordered[0] - self.index[0]),
            (self.index[-1], self.index[-1] + offset - ordered[-1]),
        ]:
            if uncovered > max(silence, _MOST_UNCOVERED * (start + offset - start)):
                warn(
                    f"{self._place} covers only a part of the period from {show(start)}, whose count or sum is"
                    " therefore low. Leave it out before looking for changes.",
                    DataWarning,
                )


def _offset(every: str) -> pd.DateOffset:
    try:
        unit = every.lstrip("0123456789")
        offset = pd.tseries.frequencies.to_offset(every.removesuffix(unit) + _FROM_THE_START.get(unit, unit))
    except (ValueError, AttributeError):
        offset = None
    if offset is None or offset.n < 1:
        raise InputError(f"every must be a period such as '15min', 'h', 'D', 'W', 'M', 'Q' or 'Y', not {every!r}")
    return offset
