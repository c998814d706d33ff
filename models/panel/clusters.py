"""Groups the sampled jumps into changes, each with a date and the times that count as near it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from shiftzoo.models.engines.numerics import Array

LIKELY = 0.5
# Jumps within so many points of a date are one change, or within this share of the times where the date is vague.
_RADIUS = 3
_WIDEST_RADIUS_SHARE = 0.04
# A date is sought among those whose neighbourhood is within this of the likeliest.
_NEARLY_AS_LIKELY = 0.1


class Cluster(NamedTuple):
    date: int  # the first time of the new level
    window: slice


def clusters_of(jumps: Array, sizes: Array, rate: float) -> list[Cluster]:
    """``jumps`` is (draws, times). ``sizes`` is (times, series): the mean jumps, in comparable units.

    ``rate`` is the prior probability of a jump at one time. Any long stretch is likely to hold one by that alone, so a
    vague date counts only by its probability beyond the prior's.
    """
    jumps = jumps.copy()
    length = jumps.shape[1]
    runs = _likely_runs(jumps.mean(axis=0), sizes)
    is_free = np.arange(length) > 0
    for run in runs:
        is_free[run] = False
    widest = max(int(_WIDEST_RADIUS_SHARE * length), _RADIUS)
    found = []

    def claim(date: int, core: slice, radius: int) -> None:
        window = _widened(core, radius, is_free)
        found.append(Cluster(date, window))
        is_free[window] = False
        # The draws that have no jump so near have theirs a little further off.
        jumps[~jumps[:, window].any(axis=1), max(date - widest, 0) : date + widest + 1] = False
        jumps[:, window] = False

    for run in runs:
        claim(run.start, run, _RADIUS)
    for radius in sorted({_RADIUS, widest}):
        least = 1 - (1 - LIKELY) * (1 - rate) ** (2 * radius)
        while True:
            chances = ndimage.maximum_filter1d(jumps, 2 * radius + 1, mode="constant").mean(axis=0) * is_free
            if chances.max() <= least:
                break
            is_candidate = chances > max(least, chances.max() - _NEARLY_AS_LIKELY)
            date = int(np.argmax(np.where(is_candidate, jumps.mean(axis=0), -1)))
            claim(date, slice(date, date + 1), radius)
    return found


def _likely_runs(chances: Array, sizes: Array) -> list[slice]:
    """Each time at which a jump is likely. Successive ones that go the same way are one move."""
    runs: list[slice] = []
    for time in np.flatnonzero(chances > LIKELY).tolist():
        if runs and runs[-1].stop == time and sizes[runs[-1]].sum(axis=0) @ sizes[time] > 0:
            runs[-1] = slice(runs[-1].start, time + 1)
        else:
            runs.append(slice(time, time + 1))
    return runs


def _widened(core: slice, radius: int, is_free: Array) -> slice:
    start = core.start
    stop = core.stop
    while start > core.start - radius and is_free[start - 1]:
        start -= 1
    while stop < min(core.stop + radius, len(is_free)) and is_free[stop]:
        stop += 1
    return slice(start, stop)
