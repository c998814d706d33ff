"""Sorts the jumps of all the draws into clusters, each of which is one jump with a doubtful date."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import Array, Draws
from shiftzoo.models.engines.numerics.spilling import pieces
from shiftzoo.models.structural.jumps.shapes import JumpForm

# A jump whose date is vaguer than this share of the series, either way, has no date to report.
_VAGUEST = 1 / 8
# A cluster takes in jumps from this many times the half-width of its densest part, and this many points more.
_RADIUS_IN_HALF_WIDTHS = 1.5
_MARGIN = 2
# The search ends once no window holds this much more probability than its width would give it by chance.
_LEAST_EXCESS = 0.15
# The weight of a window's middle date in its score, small enough that it only breaks ties.
_TIE_BREAK = 1e-6
# A date with this much of a cluster is reported. Otherwise the median is.
_CLEAR_MODE = 0.25
_MEAN_KINDS = ("step", "turn", "ramp", "burst")


class Events(NamedTuple):
    """Jumps from many draws. Times count the observed points."""

    draws: Array
    times: Array
    shapes: Array  # zero for a change of spread
    sizes: Array  # along the first direction

    def where(self, chosen: Array) -> "Events":
        return Events(*(field[chosen] for field in self))


class Cluster(NamedTuple):
    """It has at most one of its ``events`` from each draw. ``time`` is the first point of the new regime."""

    time: int
    kind: str
    probability: float
    events: Events
    typical: Events  # those of its own kind


def events_of(draws: Draws, seen: Array) -> Events:
    """Every jump and change of spread in the draws. ``seen`` has the positions of the observed points."""
    found = []
    first = 0
    for piece in pieces(draws["jump_size"]):
        rows = slice(first, first + len(piece))
        shapes = np.asarray(draws["jump_shape"][rows])
        draw, time = np.nonzero(shapes)
        found.append((draw + first, time, shapes[draw, time], piece[draw, time, 0]))
        if "sigma" in draws:
            sigma = np.asarray(draws["sigma"][rows])
            draw, time = np.nonzero(sigma[:, 1:] != sigma[:, :-1])
            log_ratios = np.log(sigma[draw, time + 1] / sigma[draw, time])
            found.append((draw + first, time + 1, np.zeros(len(time), int), log_ratios))
        first += len(piece)
    events = Events(*map(np.concatenate, zip(*found, strict=True)))
    return events._replace(times=np.searchsorted(seen, events.times))


def clusters_of(events: Events, form: JumpForm, count: int, length: int) -> list[Cluster]:
    """In order of time, for ``count`` draws. Jumps in the mean that go the same way may stand in for each other."""
    names = np.array(["spread", *(shape.kind for shape in form.shapes[1:])])
    kinds = names[events.shapes]
    found = []
    pools = [kinds == "coefficient"]
    for alike in (_MEAN_KINDS, ["swing"], ["spread"]):
        for rises in (False, True):
            pools.append(np.isin(kinds, alike) & ((events.sizes > 0) == rises))
    for pool in filter(np.any, pools):
        for members in _greedy_clusters(events.where(pool), count, length):
            own_kinds, tallies = np.unique(names[members.shapes], return_counts=True)
            kind = str(own_kinds[tallies.argmax()])
            typical = members.where(names[members.shapes] == kind)
            found.append(Cluster(_date(typical.times), kind, len(members.draws) / count, members, typical))
    return sorted(found, key=lambda cluster: cluster.time)


def _greedy_clusters(events: Events, count: int, length: int) -> Iterator[Events]:
    """Yields one cluster after another, until no window stands out.

    Each comes from the window with the most probability beyond chance, and takes from each draw the jump nearest the
    middle of that window.
    """
    events = events.where(np.argsort(events.times, kind="stable"))
    is_unclaimed = np.ones(len(events.times), bool)
    by_chance = (0.5 + len(events.times) / count) / length
    half_widths = np.r_[0, np.unique((1.5 ** np.arange(30)).astype(int))]
    half_widths = half_widths[half_widths <= max(min(_VAGUEST * length, 0.5 / by_chance), _MARGIN)]
    expected = np.bincount(events.times, minlength=length) / count
    excess = np.zeros((len(half_widths), length))
    widest = int(half_widths[-1])
    low = 0
    high = length
    while True:
        centres = np.arange(max(low - widest, 0), min(high + widest, length))
        sums = np.r_[0.0, expected.cumsum()]
        starts = np.maximum(centres - half_widths[:, None], 0)
        stops = np.minimum(centres + half_widths[:, None] + 1, length)
        beyond_chance = np.minimum(sums[stops] - sums[starts], 1) - by_chance * (2 * half_widths[:, None] + 1)
        # Among windows that hold all of one jump, the narrowest wins, and then the one on the likeliest date.
        excess[:, centres] = beyond_chance + _TIE_BREAK * expected[centres]
        row, centre = np.unravel_index(excess.argmax(), excess.shape)
        if excess[row, centre] < _LEAST_EXCESS:
            return
        radius = int(_RADIUS_IN_HALF_WIDTHS * half_widths[row]) + _MARGIN
        low = int(centre) - radius
        high = int(centre) + radius + 1
        near = np.arange(*np.searchsorted(events.times, [low, high]))
        near = near[is_unclaimed[near]]
        near = near[np.argsort(np.abs(events.times[near] - centre), kind="stable")]
        members = near[np.unique(events.draws[near], return_index=True)[1]]
        is_unclaimed[members] = False
        np.subtract.at(expected, events.times[members], 1 / count)
        yield events.where(members)


def _date(times: Array) -> int:
    """The mode of these times if it is clear, and otherwise their median."""
    dates, tallies = np.unique(times, return_counts=True)
    if tallies.max() >= _CLEAR_MODE * len(times):
        return int(dates[tallies.argmax()])
    return int(np.quantile(times, 0.5, method="inverted_cdf"))
