"""The table of changes that every model with changes gives, and which of them are minor."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError, number_between
from shiftzoo.models.engines.numerics import Array

MinSize = float | str | None
# A change is trivial if it accounts for less than this share of the series' variance about a straight line. A series
# of more than this many points has room for more changes, and the share falls in proportion.
_TRIVIAL_SHARE = 0.01
_SHORT_SERIES = 300
# A regime is brief if it has less than this share of the series, and fewer points than this. It then counts for less,
# by this power of its length.
_BRIEF_SHARE = 0.015
_BRIEF_POINTS = 45
_BRIEF_POWER = 3
_COLUMNS = ["kind", "probability", "earliest", "latest", "before", "after", "size", "lower", "upper", "relative"]


class Change(NamedTuple):
    """Its arrays are posterior draws, given that it happened. All is in the series' own units."""

    position: int  # of the last point of the old regime
    kind: str
    quantity: str  # what ``before`` and ``after`` are values of
    probability: float
    positions: Array
    before: Array
    after: Array
    effect: float  # how far it moves the series, which for a step is its size
    base: float  # what a percentage is of
    is_trivial: bool = False
    length: int = 0  # the points that a ramp takes, or that a burst lasts

    @property
    def size(self) -> float:
        return float(np.median(self.after) - np.median(self.before))


class Threshold(NamedTuple):
    size: float
    is_relative: bool


def read_min_size(given: MinSize) -> Threshold | None:
    """None for "auto"."""
    if isinstance(given, str) and given.strip() == "auto":
        return None
    is_relative = isinstance(given, str) and given.strip().endswith("%")
    try:
        size = float(given.strip().removesuffix("%")) if isinstance(given, str) else float(given or 0.0)
    except (TypeError, ValueError):
        size = math.nan
    if isinstance(given, bool) or not 0 <= size < math.inf:
        raise InputError(
            f'min_size must be a size from zero up, a percentage such as "5%", or "auto", not {given!r:.40}'
        )
    return Threshold(size / 100 if is_relative else size, is_relative)


def is_minor(change: Change, min_size: MinSize) -> bool:
    if (threshold := read_min_size(min_size)) is None:
        return change.is_trivial
    return abs(change.effect) < threshold.size * (abs(change.base) if threshold.is_relative else 1.0)


def relative_size(change: Change) -> float:
    """NaN if what came before may be zero, since a percentage of that means nothing."""
    before = float(np.median(change.before))
    excludes_zero = np.prod(np.quantile(change.before, [0.01, 0.99])) > 0
    return change.size / abs(before) if excludes_zero else np.nan


def date_interval(change: Change, level: float) -> tuple[int, int]:
    """It always holds the reported date."""
    tail = (1 - number_between("level", level, 0, 1)) / 2
    lower, upper = np.quantile(change.positions, [tail, 1 - tail], method="inverted_cdf")
    return min(int(lower), change.position), max(int(upper), change.position)


class ListsChanges:
    """Findings that have changes. A subclass gives `found_changes`."""

    def found_changes(self) -> tuple[list[Change], pd.Index]:
        """In order of time, and the labels that their positions count."""
        raise NotImplementedError

    def minor_changes(self, min_size: MinSize) -> list[bool]:
        """Whether each change is minor. A ``min_size`` of None stands for the model's own."""
        return [is_minor(change, "auto" if min_size is None else min_size) for change in self.found_changes()[0]]

    def changes(self, level: float = 0.9, min_size: MinSize = None) -> pd.DataFrame:
        """Each change: when it came, of what kind it was, how sure it is, and how large.

        Parameters
        ----------
        level : float, default 0.9
            The probability that an interval holds.
        min_size : float, str or "auto", optional
            A smaller change is marked as minor: in the series' own units, or a percentage such as "5%". "auto" marks
            those that are trivial beside the series' whole movement. By default as the model was told, or "auto".

        Returns
        -------
        DataFrame
            By changepoint, which is the last point of the old regime: the ``kind`` and its ``probability``; the
            date's interval, ``earliest`` to ``latest``; the ``quantity`` that changed, ``before`` and ``after``; the
            ``size``, from ``lower`` to ``upper``; ``relative``, where 0.2 is 20% more; and whether it is ``minor``.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.repeat([20.0, 30.0], 30) + np.random.default_rng(0).normal(size=60)
        >>> sz.fit(sz.MeanShift(y), seed=1).changes()["relative"].round(1).to_dict()
        {29: 0.5}
        """
        found, labels = self.found_changes()
        tail = (1 - number_between("level", level, 0, 1)) / 2
        read_min_size(min_size)
        rows = []
        for change in found:
            earliest, latest = labels[list(date_interval(change, level))]
            before = np.median(change.before)
            after = np.median(change.after)
            lower, upper = np.quantile(change.after - change.before, [tail, 1 - tail])
            sizes = [change.size, lower, upper, relative_size(change)]
            rows.append([change.kind, change.probability, earliest, latest, before, after, *sizes])
        changepoints = labels[[change.position for change in found]].rename("changepoint")
        table = pd.DataFrame(rows, changepoints, _COLUMNS)
        table["minor"] = np.array(self.minor_changes(min_size), bool)
        table["quantity"] = [change.quantity for change in found]
        return table.astype(dict.fromkeys(["probability", *_COLUMNS[4:]], float))


def variance_about_line(values: Array) -> float:
    return float(_line_errors(_sums(values), np.array([0]), np.array([len(values)]))[0]) / len(values)


def importance(variance: Array, points: Array, length: int) -> Array:
    """Of a regime of so many ``points`` that adds this variance. It is trivial if that is less than the series' own."""
    share = _TRIVIAL_SHARE * min(_SHORT_SERIES / length, 1.0)
    brief_points = min(_BRIEF_SHARE * length, _BRIEF_POINTS)
    return variance / share * np.minimum(points / brief_points, 1.0) ** _BRIEF_POWER


def trivial_cuts(path: Array, positions: list[int], variance: float, ceilings: Array | None = None) -> Array:
    """Whether each change is trivial beside this ``variance``, by backward elimination. ``positions`` must rise.

    The ``path`` that the changes make is fitted by a line between each two. The change whose loss costs least goes,
    until all cost more than a trivial one. Each accounts for no more variance than its entry of ``ceilings``.
    """
    sums = _sums(path)
    kept = np.arange(len(positions))
    ceilings = np.full(len(positions), np.inf) if ceilings is None else ceilings
    while len(kept):
        edges = np.r_[0, np.array(positions)[kept] + 1, len(path)]
        apart = _line_errors(sums, edges[:-1], edges[1:])
        losses = (_line_errors(sums, edges[:-2], edges[2:]) - apart[:-1] - apart[1:]) / len(path)
        shorter = np.minimum(np.diff(edges)[:-1], np.diff(edges)[1:])
        losses = importance(np.minimum(losses, ceilings[kept]), shorter, len(path))
        if losses.min() >= variance:
            break
        kept = np.delete(kept, np.argmin(losses))
    return ~np.isin(np.arange(len(positions)), kept)


def _sums(path: Array) -> Array:
    """Running sums of the values, of their squares, and of their products with time."""
    values = path - path.mean()
    return np.pad(np.cumsum([values, values**2, values * np.arange(len(path))], axis=1), [(0, 0), (1, 0)])


def _line_errors(sums: Array, starts: Array, stops: Array) -> Array:
    """The sums of squares about each stretch's own line."""
    total, squares, products = sums[:, stops] - sums[:, starts]
    count = np.maximum(stops - starts, 1).astype(float)
    covariance = products - total * (starts + stops - 1) / 2
    time_squares = np.maximum(count * (count**2 - 1) / 12, 0.5)
    return np.maximum(squares - total**2 / count - covariance**2 / time_squares, 0.0)
