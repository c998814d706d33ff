"""How a gradual move ran its course. It is read from the mean path, since many sets of jumps can make the same one."""

from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import Array

# Speeds are shares of a move's average speed so far. It has slowed below the first. What follows belongs to it while
# the speed is between the next two, and it has turned back if the speed then stays below the last.
_SLOWED = 0.25
_TAIL_SPEEDS = (0.04, 1.5)
_TURNED_BACK = -0.4
# Its length runs until it has made this share of its way.
_MOSTLY_DONE = 0.95


class Course(NamedTuple):
    end: int  # the point at which it has settled
    length: int
    size: float
    slope: float  # that the path had before it
    turns_back: bool


def speeds_of(path: Array, times: Array) -> Array:
    """The path's change into each point, for a unit of time."""
    return np.diff(path, prepend=path[0]) / np.diff(times, prepend=times[0] - 1)


def gradual_course(path: Array, times: Array, start: int, slope: float, window: int, longest: int) -> Course | None:
    """The move that begins at ``start``, net of a ``slope``. None unless it slows within ``longest`` points."""
    spans = times[start:] - times[start - 1]
    moved = path[start:] - path[start - 1] - slope * spans
    speeds = speeds_of(path, times)[start:] - slope
    for points in range(window, min(longest, len(moved) - window) + 1):
        average = moved[points - 1] / spans[points - 1]
        if not average or np.median(speeds[points : points + window] / average) >= _SLOWED:
            continue
        later = speeds[points : 2 * points] / average
        tail = int(np.cumprod((_TAIL_SPEEDS[0] < later) & (later < _TAIL_SPEEDS[1])).sum())
        size = float(moved[points + tail - 1])
        length = int(np.argmax(moved / size >= _MOSTLY_DONE)) + 1
        return Course(start + points + tail - 1, length, size, slope, bool(np.median(later) < _TURNED_BACK))
    return None
