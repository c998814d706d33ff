"""Where a series' trend turns. A point's distance is its vertical gap to the chord between its segment's ends."""

from itertools import pairwise

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError, whole_number
from shiftzoo.models.core.series import as_label, as_series, labels_at, position_from, show
from shiftzoo.models.core.series.factors import refuse_repeats
from shiftzoo.models.core.series.tables import as_table, is_table
from shiftzoo.models.core.types import (
    Label,
    SeriesLike,
    TableLike,
)
from shiftzoo.models.engines.numerics import Array, kernel


def tp_tbsm(y: SeriesLike | TableLike, min_length: int = 20) -> list[Label]:
    """Where a series' trend turns, by TP-TBSM.

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2... A table gets the
        knots that its columns share, from their mean distance, each in units of its own moves.
    min_length : int, default 20
        The fewest steps in a trend.

    Returns
    -------
    list
        The interior knots, as labels.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> sz.tp_tbsm(np.abs(np.arange(81) - 40), min_length=30)
    [40]
    """
    series = as_table(y)[0] if is_table(y) else as_series(y).to_frame()
    values = series.to_numpy()
    if is_table(y):
        values = values / np.array([np.sqrt(np.mean(np.diff(column.dropna()) ** 2)) for _, column in series.items()])
    splitter = _Splitter(values, whole_number("min_length", min_length))
    knots = set(splitter.ends)
    selected = [splitter.ends]
    while True:
        count = len(knots)
        for start, end in selected:
            knots.update(splitter.split(start, end))
        segments = list(pairwise(sorted(knots)))
        if len(knots) == count:
            return labels_at(series.index, sorted(knots)[1:-1])
        errors = np.array([np.nansum(splitter.distances(start, end)) / (end - start) for start, end in segments])
        selected = [segments[i] for i in np.flatnonzero(errors > errors.mean() + splitter.rounding)]


def dp_knots(y: SeriesLike, n_trends: int, min_length: int = 1) -> list[Label]:
    """The interior knots that minimise the sum of the trends' mean squared distances, as labels.

    That score favours very short trends, which ``min_length`` can forbid. Time is quadratic in the length.

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    n_trends : int
        The number of trends.
    min_length : int, default 1
        The fewest steps in a trend.

    Returns
    -------
    list
        The interior knots, as labels.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> sz.dp_knots(np.abs(np.arange(81) - 40), 2)
    [40]
    """
    series = as_series(y)
    seen = np.flatnonzero(series.notna())
    values = series.to_numpy()[seen]
    n_trends = whole_number("n_trends", n_trends)
    min_length = whole_number("min_length", min_length)
    refusal = InputError(f"{len(seen)} observed points cannot hold {n_trends} trends of {min_length} or more steps")
    if n_trends >= len(seen):
        raise refusal
    values = (values - values[0]) / (np.ptp(values) or 1.0)
    scores = np.full((len(seen), n_trends + 1), np.inf)
    scores[0, 0] = 0.0
    parents = np.zeros(scores.shape, np.int64)
    for start in range(len(seen) - 1):
        _extend_from(start, seen.astype(float), values, min_length, scores, parents)
    if np.isinf(scores[-1, -1]):
        raise refusal
    knots = [len(seen) - 1]
    for trends in range(n_trends, 1, -1):
        knots.append(parents[knots[-1], trends])
    return labels_at(series.index, seen[knots[:0:-1]])


class _Splitter:
    def __init__(self, y: Array, min_length: int) -> None:
        """``y`` has a column for each series."""
        self._is_seen = ~np.isnan(y)
        seen = np.flatnonzero(self._is_seen.any(axis=1))
        self.ends = (int(seen[0]), int(seen[-1]))
        # A knot may fall where one column has a gap.
        filled = pd.DataFrame(y).interpolate(limit_direction="both").to_numpy()
        self._y = filled - filled[0]
        self._margin = min_length
        # Every comparison allows for rounding, so that shifting or scaling the series breaks no tie differently.
        self.rounding = 1e-10 * np.ptp(filled, axis=0).max() + 16 * np.finfo(float).eps * np.abs(filled).max()

    def distances(self, start: int, end: int) -> Array:
        """The mean over the columns that are seen, and NaN where none is."""
        gaps = np.abs(self._y[start : end + 1] - np.linspace(self._y[start], self._y[end], end - start + 1))
        is_seen = self._is_seen[start : end + 1]
        return np.sum(gaps * is_seen, axis=1) / np.where(is_seen.any(axis=1), is_seen.sum(axis=1), np.nan)

    def split(self, start: int, end: int) -> list[int]:
        """New knots, with the segment's own largest distance as the threshold."""
        threshold = self._farthest(start, end)[1]
        knots = []
        pending = [(start, end)] if threshold > self.rounding else []
        while pending:
            start, end = pending.pop()
            at, distance = self._farthest(start, end)
            if distance > self.rounding and distance >= threshold - self.rounding:
                first, last = self._plateau(at, start, end, threshold)
                knots += [first, last]
                pending += [(start, first), (last, end)]
        return knots

    def _farthest(self, start: int, end: int) -> tuple[int, float]:
        if end - start < 2 * self._margin:
            return start, 0.0
        inner = np.nan_to_num(self.distances(start, end)[self._margin : -self._margin])
        return start + self._margin + int(np.argmax(inner >= inner.max() - self.rounding)), inner.max()

    def _plateau(self, at: int, start: int, end: int, threshold: float) -> tuple[int, int]:
        """The ends of the flat stretch about ``at``, or ``at`` twice if there is none."""
        margin = self._margin
        near = np.arange(max(at - margin, start + margin), min(at + margin, end - margin) + 1)
        gaps = np.abs(self._y[near] - self._y[at]).mean(axis=1)
        held = near[(gaps < threshold / 2 - self.rounding) | (near == at)]
        width = held[-1] - held[0]
        return (int(held[0]), int(held[-1])) if width > margin and len(held) > width / 2 else (at, at)


@kernel
def _extend_from(start: int, times: Array, values: Array, min_length: int, scores: Array, parents: Array) -> None:
    """One step of the dynamic programme: tries a trend from ``start`` to each later point, and keeps any gain."""
    squares = products = spans = 0.0
    for end in range(start + 1, len(times)):
        span = times[end] - times[start]
        rise = values[end] - values[start]
        squares = squares + rise * rise
        products = products + rise * span
        spans = spans + span * span
        if span >= min_length:
            slope = rise / span
            cost = (squares - 2 * slope * products + slope * slope * spans) / (end - start + 1)
            for trends in range(1, scores.shape[1]):
                if scores[start, trends - 1] + cost < scores[end, trends] - 1e-13:
                    scores[end, trends] = scores[start, trends - 1] + cost
                    parents[end, trends] = start


def knot_positions(knots: object, y: pd.Series) -> list[int]:
    if isinstance(knots, str) or not np.iterable(knots):
        raise InputError(f'knots must be "tp-tbsm", "dp" or a list of labels, not {knots!r}')
    positions = [position_from(as_label(knot, y.index, "a knot"), y.index) for knot in knots]
    for knot, position in zip(knots, positions, strict=True):
        if not 0 < position < len(y) - 1:
            raise InputError(f"the knot at {show(knot)} is not between {show(y.index[0])} and {show(y.index[-1])}")
    refuse_repeats([show(y.index[position]) for position in positions], "knots")
    return sorted(positions)
