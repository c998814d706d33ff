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
_REACH = 1.5
_MARGIN = 2
# The search ends once no window holds this much more probability than its width would give it by chance.
_LEAST_EXCESS = 0.15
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
    """``seen`` has the positions of the observed points."""
    found = []
    first = 0
    for piece in pieces(draws["jump_size"]):
        rows = slice(first, first + len(piece))
        shapes = np.asarray(draws["jump_shape"][rows])
        own, at = np.nonzero(shapes)
        found.append((own + first, at, shapes[own, at], piece[own, at, 0]))
        if "sigma" in draws:
            sigma = np.asarray(draws["sigma"][rows])
            own, at = np.nonzero(sigma[:, 1:] != sigma[:, :-1])
            found.append((own + first, at + 1, np.zeros(len(at), int), np.log(sigma[own, at + 1] / sigma[own, at])))
        first += len(piece)
    events = Events(*map(np.concatenate, zip(*found, strict=True)))
    return events._replace(times=np.searchsorted(seen, events.times))


def clusters_of(events: Events, form: JumpForm, count: int, length: int) -> list[Cluster]:
    """In order of time, for ``count`` draws. Jumps in the mean that go the same way may stand in for each other."""
    names = np.array(["spread", *(shape.kind for shape in form.shapes[1:])])
    kinds = names[events.shapes]
    found = []
    pools = [kinds == "coefficient"] + [
        np.isin(kinds, own) & ((events.sizes > 0) == rises)
        for own in (_MEAN_KINDS, ["swing"], ["spread"])
        for rises in (False, True)
    ]
    for pool in filter(np.any, pools):
        for members in _peel(events.where(pool), count, length):
            own_kinds, tallies = np.unique(names[members.shapes], return_counts=True)
            kind = str(own_kinds[tallies.argmax()])
            typical = members.where(names[members.shapes] == kind)
            found.append(Cluster(_date(typical.times), kind, len(members.draws) / count, members, typical))
    return sorted(found, key=lambda cluster: cluster.time)


def _peel(events: Events, count: int, length: int) -> Iterator[Events]:
    """Takes the window with the most probability beyond chance, and from each draw the jump nearest its middle."""
    events = events.where(np.argsort(events.times, kind="stable"))
    left = np.ones(len(events.times), bool)
    by_chance = (0.5 + len(events.times) / count) / length
    halves = np.r_[0, np.unique((1.5 ** np.arange(30)).astype(int))]
    halves = halves[halves <= max(min(_VAGUEST * length, 0.5 / by_chance), _MARGIN)]
    expected = np.bincount(events.times, minlength=length) / count
    excess = np.zeros((len(halves), length))
    widest = int(halves[-1])
    low = 0
    high = length
    while True:
        centres = np.arange(max(low - widest, 0), min(high + widest, length))
        sums = np.r_[0.0, expected.cumsum()]
        held = sums[np.minimum(centres + halves[:, None] + 1, length)] - sums[np.maximum(centres - halves[:, None], 0)]
        # Among windows that hold all of one jump, the narrowest wins, and then the one on the likeliest date.
        excess[:, centres] = np.minimum(held, 1) - by_chance * (2 * halves[:, None] + 1) + 1e-6 * expected[centres]
        row, centre = np.unravel_index(excess.argmax(), excess.shape)
        if excess[row, centre] < _LEAST_EXCESS:
            return
        reach = int(_REACH * halves[row]) + _MARGIN
        low = int(centre) - reach
        high = int(centre) + reach + 1
        near = np.arange(*np.searchsorted(events.times, [low, high]))
        near = near[left[near]]
        near = near[np.argsort(np.abs(events.times[near] - centre), kind="stable")]
        members = near[np.unique(events.draws[near], return_index=True)[1]]
        left[members] = False
        np.subtract.at(expected, events.times[members], 1 / count)
        yield events.where(members)


def _date(times: Array) -> int:
    dates, tallies = np.unique(times, return_counts=True)
    if tallies.max() >= _CLEAR_MODE * len(times):
        return int(dates[tallies.argmax()])
    return int(np.quantile(times, 0.5, method="inverted_cdf"))
