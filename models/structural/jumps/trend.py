"""What the trend did between its jumps, or without any: its turning points, its bend and its overall rise."""

from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.changes import variance_about_line
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.structural.jumps.paths import Paths

# A peak or a trough stands out on both sides by this share of the trend's range, and by this many posterior sds.
_PROMINENCE = 0.15
_PROMINENCE_SDS = 4.0
# A bend leaves at most this share of the trend's variance about one line, and alters the slope by at least this factor.
_LEFT_BY_BEND = 0.3
_LEAST_SLOPE_RATIO = 2.0
# The places at which a bend is tried, as shares of the series.
_BEND_PLACES = np.linspace(0.1, 0.9, 81)
# The series wanders if that accounts for this share of its variance about a line.
_WANDERING_SHARE = 0.4
# An autoregression with less memory than this is a part of the noise.
_PERSISTENT = 0.8
# A sign is clear if this share of the draws have it.
_CLEAR = 0.975


class Bend(NamedTuple):
    """The slopes are per step, in the series' own units."""

    position: int
    before: float
    after: float


def is_clear(values: Array) -> bool:
    """Whether nearly all the draws have one sign."""
    return bool(max(np.mean(values > 0), np.mean(values < 0)) >= _CLEAR)


def turning_points(paths: Paths) -> list[int]:
    """Peaks and troughs, which alternate."""
    path = paths.mean_trend
    least = max(_PROMINENCE * np.ptp(path), _PROMINENCE_SDS * np.median(paths.trend.std(axis=0)))
    found: list[int] = []
    lowest = highest = direction = 0
    for t, value in enumerate(path):
        if value > path[highest]:
            highest = t
        if value < path[lowest]:
            lowest = t
        if direction >= 0 and path[highest] - value > least:
            if direction:
                found.append(highest)
            direction = -1
            lowest = t
        elif direction <= 0 and value - path[lowest] > least:
            if direction:
                found.append(lowest)
            direction = 1
            highest = t
    return found


def bend(paths: Paths) -> Bend | None:
    """Where two lines that meet fit the trend far better than one."""
    times = paths.times
    path = paths.own(paths.mean_trend)
    places = np.unique((_BEND_PLACES * len(path)).astype(int))
    errors = [np.linalg.lstsq(_two_lines(times, at), path)[1].sum() for at in places]
    position = int(places[np.argmin(errors)])
    if not min(errors) < _LEFT_BY_BEND * variance_about_line(path) * len(path):
        return None
    _, before, after = np.linalg.lstsq(_two_lines(times, position), paths.own(paths.trend).T)[0]
    slower, faster = np.sort(np.abs([before.mean(), after.mean()]))
    if not is_clear(after - before) or faster < _LEAST_SLOPE_RATIO * slower:
        return None
    return Bend(position, float(before.mean()), float(after.mean()))


def wanders(paths: Paths) -> bool:
    """Whether shocks that last make up much of its movement."""
    draws = paths.draws
    # A random walk's variance about its own line is a fifteenth of its variance at the end.
    wandering = draws.get("sigma_level", 0.0) ** 2 * paths.times[-1] / 15
    if "ar" in draws:
        wandering = wandering + np.mean(draws["ar"] ** 2, axis=1) * (draws["ar_partial"][:, 0] > _PERSISTENT)
    return bool(np.median(wandering) > _WANDERING_SHARE * paths.movement)


def _two_lines(times: Array, position: int) -> Array:
    since = times - times[position]
    return np.column_stack([np.ones(len(times)), np.minimum(since, 0), np.maximum(since, 0)])
