"""The size of a series' noise, and the points to set aside: named by the user, or found as spikes and fill values."""

import numpy as np
import pandas as pd
from scipy import special

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.lazy import ndimage
from shiftzoo.models.core.series.calendars import as_label
from shiftzoo.models.core.series.clock import Clock
from shiftzoo.models.core.series.labels import show
from shiftzoo.models.core.types import WildPoints
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.engines.regression import robust_sd

# Thresholds for a spike's distance from the running median, in typical moves between neighbours.
_LOW_THRESHOLD = 2.0
_MIDDLE_THRESHOLD = 3.2
_HIGH_THRESHOLD = 6.0
# A far spike lies this many times the range of the other values beyond them.
_FAR_RANGES = 3.0
# Far values recur if they are this share of the points at their phase, and at least this many.
_MOSTLY = 0.7
_FEWEST_RECURRING = 3
# A shorter series is not searched for spikes.
_FEWEST_POINTS = 12


def outlier_mask(y: pd.Series, outliers: WildPoints, times: Array) -> Array:
    if isinstance(outliers, str) and outliers == "auto":
        return y.index.isin(y.dropna().index[_spikes(y.dropna().to_numpy(), times[y.notna()])])
    if isinstance(outliers, str) or not np.iterable(outliers):
        raise InputError(f'outliers must be "auto" or a list of labels, not {outliers!r}')
    labels = [as_label(label, y.index, "an outlier") for label in outliers]
    if absent := [label for label in labels if label not in y.index]:
        raise InputError(f"the outlier {show(absent[0])} is not a label of y")
    return y.index.isin(labels)


def far_spikes(y: pd.Series) -> Array:
    """Spikes and fill values far beyond all else, unless they recur, or end the series and so may be a change."""
    values = y.dropna().to_numpy()
    spikes = _spikes(values, np.arange(len(values), dtype=float))
    rest = values[~spikes]
    margin = _FAR_RANGES * max(np.ptp(rest), 0.0 if (values % 1).any() else _FAR_RANGES)
    far = spikes & ((values > rest.max() + margin) | (values < rest.min() - margin)) & (np.ptp(rest) > 0)
    in_last_run = np.logical_and.accumulate(far[::-1])[::-1]
    far &= ~in_last_run
    return y.index.isin(y.dropna().index[far & ~_recurs(y.dropna().index, far)])


def _recurs(labels: pd.Index, is_far: Array) -> Array:
    """Whether each point is at a phase or a date at which most points are far, as on Sundays or at a month's end."""
    if is_far.sum() < 2:
        return np.zeros(len(labels), bool)
    clock = Clock(labels)
    times = clock.times(wall=True).round()
    lengths = {clock.in_steps(period) for period in clock.calendar_periods()} | {np.median(np.diff(times[is_far]))}
    groups = [times % length for length in lengths if length > 1 and length % 1 == 0]
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex) and clock.step <= 1:
        groups += [labels.day, labels.days_in_month - labels.day, 100 * labels.month + labels.day]
    by_group = [pd.Series(is_far).groupby(np.asarray(group)) for group in groups]
    found = [(own.transform("mean") > _MOSTLY) & (own.transform("sum") >= _FEWEST_RECURRING) for own in by_group]
    return np.any(found, axis=0) if found else np.zeros(len(labels), bool)


def spread_of(values: Array) -> float:
    """The sd, or for a constant series any positive number of its own size."""
    return float(np.std(values - values[0]) or 1e-6 * abs(values[0]) or 1.0)


def noise_sd(values: Array, times: Array | None = None) -> float:
    """Of white noise that would give these moves. Steps, spikes and slopes that last do not count."""
    moves = _moves(values, times)
    return float(np.sqrt(np.mean(np.minimum(moves**2, (3.5 * robust_sd(moves)) ** 2)) / 2))


def tick_of(values: Array) -> float:
    """The unit of readings that are rounded so coarsely that they often repeat, or else zero."""
    sizes = np.abs(np.diff(values))
    moved = sizes[sizes > 1e-12 * np.abs(values).max()]
    if len(moved) > 0.7 * len(sizes) or len(moved) < 4:
        return 0.0
    # Levels that hold with no noise at all move by amounts of any size, and do not come back.
    return float(moved.min()) if np.mean(moved < 1.5 * moved.min()) > 0.4 else 0.0


def is_smooth(values: Array) -> bool:
    """Whether it bends far more over three steps than over one. The ratio is 1 for white noise, and 1.7 for a walk."""
    if len(values) < 24:
        return False
    near, far = (np.median(np.abs(values[2 * k :] - 2 * values[k:-k] + values[: -2 * k])) for k in (1, 3))
    return bool(far > 2.7 * near > 1e-12 * np.abs(values).max())


def _moves(values: Array, times: Array | None = None) -> Array:
    """The differences less what the local slope, a running median, accounts for."""
    moves = np.diff(values)
    gaps = 1.0 if times is None else np.maximum(np.diff(times), 1e-9)
    slope = ndimage.median_filter(moves / gaps, min(21, len(moves) // 2 * 2 + 1), mode="mirror")
    return moves - slope * gaps


def _spikes(values: Array, times: Array) -> Array:
    """Runs of up to three points far from the running median, which follows steps and no spike; and fill values.

    Where the tails are heavy the threshold is lower, so that what is left is about normal.
    """
    spikes = np.zeros(len(values), bool)
    if len(values) < _FEWEST_POINTS:
        return spikes
    spikes = _fill_values(values)
    values = values[~spikes]
    times = times[~spikes]
    if len(values) < _FEWEST_POINTS:
        return spikes
    # The local slope's own noise would hide modest spikes, so the overall one stands in unless they clearly differ.
    moves = _moves(values, times)
    plain = np.diff(values)
    gaps = np.maximum(np.diff(times), 1e-9)
    plain -= np.mean((plain - moves) / gaps) * gaps
    moves = np.where(np.abs(plain - moves) > 0.7 * robust_sd(moves), moves, plain)
    level = np.r_[0.0, moves.cumsum()]
    centre = ndimage.median_filter(level, 7)
    centre[:3] = centre[3]
    centre[-3:] = centre[-4]
    # The local scale, before and after, keeps a noisy regime from being taken for a run of outliers.
    sizes = np.abs(np.r_[moves[0], moves])
    local = ndimage.maximum_filter1d(ndimage.median_filter(sizes, min(21, len(moves) | 1), mode="mirror"), 21)
    # Rounded readings move by whole ticks or not at all, and one tick is no spike.
    least = max(np.median(sizes), tick_of(values) / 2, 1e-9 * np.abs(values).max(), 1e-300)
    scores = np.abs(level - centre) / np.maximum(local, least)
    # Normal noise passes the middle threshold about once in 500 points.
    exceedances = np.sum((scores > _MIDDLE_THRESHOLD) & (scores <= 20))
    heavy = special.pdtrc(max(exceedances - 1, 0), len(values) / 500) < 0.004
    spikes[~spikes] = scores > (_LOW_THRESHOLD if heavy else _HIGH_THRESHOLD)
    return spikes


def _fill_values(values: Array) -> Array:
    """Runs of one value in a series that otherwise moves, which begin and end with a leap out of its range."""
    edges = np.flatnonzero(np.r_[True, values[1:] != values[:-1], True])
    lengths = np.diff(edges)
    found = np.zeros(len(values), bool)
    moving = np.repeat(lengths < 4, lengths)
    if moving.mean() > 0.5 and not moving.all():
        low, high = np.quantile(values[moving], [0.02, 0.98])
        margin = 6 * noise_sd(values[moving])
        at_ends = np.repeat(np.isin(edges[:-1], [0, edges[-2]]), lengths)
        # A series may well start or end at rest, so a run there must be far out indeed.
        margins = np.where(at_ends, 10 * max(margin, high - low), margin)
        found = ~moving & ((values < low - margins) | (values > high + margins))
    return found
