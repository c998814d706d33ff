"""From clusters of jumps to the changes that a reader would name, each with its size."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.changes import Change
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.structural.jumps.clusters import Cluster, Events, clusters_of, events_of
from shiftzoo.models.structural.jumps.paths import Paths
from shiftzoo.models.structural.jumps.triviality import LIVES, are_trivial

DEFAULT_MIN_LENGTH = 4
_LIKELY = 0.5
# Where jumps come together, the change is named after the first of these.
_PRECEDENCE = ("step", "ramp", "burst", "turn", "coefficient", "swing", "spread")
# Jumps in quick succession have cancelled if they leave less than this share of the largest.
_CANCELLED = 0.3
# Jumps are one ramp only if they are at most this many points apart, and this share of the series. A turn that ends
# one leaves at most this share of the slope that it had.
_LONGEST_RAMP = 40
_LONGEST_RAMP_SHARE = 1 / 8
_LEFT_OF_SLOPE = 0.4
# A turn parts the series from its old line gradually, so on average by half of what it does in the end.
_TURN_SHARE = 0.5


class _Read(NamedTuple):
    change: Change
    size: float  # on the signal's scale
    is_blip: bool = False


class Reading:
    """Positions count the observed points."""

    def __init__(self, paths: Paths, min_length: int) -> None:
        self._paths = paths
        self._min_length = min_length
        self._length = len(paths.seen)
        self._lives = np.array([shape.half_life for shape in paths.form.shapes])
        self._kinds = np.array([shape.kind for shape in paths.form.shapes])
        self.events = events_of(paths.draws, paths.seen)
        self._clusters = clusters_of(self.events, paths.form, paths.count, self._length)

    @cached_property
    def changes(self) -> list[Change]:
        """The likely ones, in order of time."""
        return [one.change for one in self._read]

    @property
    def blips(self) -> list[bool]:
        """Whether each was over in fewer than ``min_length`` points."""
        return [one.is_blip for one in self._read]

    @cached_property
    def doubtful(self) -> Change | None:
        """The likeliest of those that are not likely, unless it would be trivial anyway."""
        others = [cluster for cluster in self._clusters if cluster.probability < _LIKELY]
        if not others:
            return None
        [one] = self._judged([self._describe([max(others, key=lambda cluster: cluster.probability)])])
        return None if one.change.is_trivial else one.change

    @cached_property
    def _read(self) -> list[_Read]:
        likely = [cluster for cluster in self._clusters if cluster.probability >= _LIKELY]
        in_mean = [cluster for cluster in likely if cluster.kind in _PRECEDENCE[:4]]
        groups = self._with_ramps(self._in_quick_succession(in_mean))
        groups += [[cluster] for cluster in likely if cluster.kind not in _PRECEDENCE[:4]]
        read = self._judged(sorted(map(self._describe, groups), key=lambda one: one.change.position))
        return self._one_at_a_date(read)

    def _in_quick_succession(self, clusters: list[Cluster]) -> list[list[Cluster]]:
        groups: list[list[Cluster]] = []
        for cluster in clusters:
            if groups and cluster.time - groups[-1][0].time < self._min_length:
                groups[-1].append(cluster)
            else:
                groups.append([cluster])
        return groups

    def _with_ramps(self, groups: list[list[Cluster]]) -> list[list[Cluster]]:
        """Joins the jumps that make up one gradual move."""
        joined: list[list[Cluster]] = []
        for group in groups:
            if joined and self._continues(joined[-1], group):
                joined[-1] += group
            else:
                joined.append(group)
        return joined

    def _continues(self, earlier: list[Cluster], group: list[Cluster]) -> bool:
        """Whether a ramp comes while another is under way, or a turn soon brings the slope back."""
        first, last, new = earlier[0], earlier[-1], group[0]
        if any(cluster.kind not in ("turn", "ramp") for cluster in (*earlier, *group)):
            return False
        span, rises = new.time - first.time, np.median(first.typical.sizes) > 0
        if span > min(_LONGEST_RAMP, _LONGEST_RAMP_SHARE * self._length):
            return False
        if (np.median(new.typical.sizes) > 0) == rises:
            return new.kind == last.kind == "ramp" and new.time <= self._end_of(last)
        at = np.clip(first.time - 1 + span * np.arange(-1, 3), 0, self._length - 1)
        before, during, after = np.diff(self._paths.mean_trend[at]) / np.maximum(np.diff(at), 1)
        return new.kind == "turn" and abs(after - before) < _LEFT_OF_SLOPE * abs(during - before)

    def _end_of(self, cluster: Cluster) -> int:
        """The first point at which it has run its course."""
        return min(cluster.time + round(LIVES * np.median(self._lives[cluster.typical.shapes])), self._length - 1)

    def _describe(self, group: list[Cluster]) -> _Read:
        lead = min(group, key=lambda cluster: (_PRECEDENCE.index(cluster.kind), -cluster.probability))
        if group[-1].time - group[0].time >= self._min_length:
            return self._ramp_between(group[0], group[-1])
        if lead.kind in ("step", "ramp", "burst"):
            return self._move(lead, group)
        paths, (rows, times) = self._paths, lead.typical[:2]
        if lead.kind == "turn":
            size = float(np.median(lead.typical.sizes))
            level, slope = paths.trend[rows, times - 1], paths.slope[rows, times]
            before, after = (paths.rise(level, x) for x in (slope - lead.typical.sizes, slope))
            # How far it takes the series from its old line, over as long as both lines hold.
            reach = lead.time * (self._length - lead.time) / self._length
            change = self._change(lead, "turn", "slope", before, after)
            # It moves the series no further than the trend goes.
            most = np.ptp(paths.own(paths.mean_trend))
            effect = float(np.clip(change.effect * reach, -most, most)) * _TURN_SHARE
            return _Read(change._replace(effect=effect, base=self._base(lead)), size)
        quantity, path, unit = paths.quantity_of(lead.kind, lead.typical)
        before, after = path[rows, times - 1], path[rows, times]
        size = float(np.median(after - before) * unit)
        scale = paths.own_unit(lead.time) if lead.kind != "coefficient" else 1.0
        scale *= unit if lead.kind == "swing" else 1.0
        change = self._change(lead, lead.kind, quantity, before * scale, after * scale)
        effect = size * paths.own_unit(lead.time)
        return _Read(change._replace(effect=effect, base=effect / (change.effect or np.inf) * change.base), size)

    def _move(self, lead: Cluster, group: list[Cluster]) -> _Read:
        """A step, a ramp or a burst, with whatever came right after it."""
        paths, rows = self._paths, lead.typical.draws
        events = Events(*map(np.concatenate, zip(*(cluster.events for cluster in group), strict=True)))
        kinds, lives = self._kinds[events.shapes], self._lives[events.shapes]
        first, last = np.full(paths.count, self._length), np.zeros(paths.count, int)
        np.minimum.at(first, events.draws, events.times)
        np.maximum.at(last, events.draws, events.times)
        with np.errstate(divide="ignore"):
            done = 1 - 0.5 ** ((self._length - events.times) / lives)
        lasting = np.bincount(events.draws, events.sizes * done * np.isin(kinds, ["step", "ramp"]), paths.count)[rows]
        largest = max(abs(np.median(cluster.typical.sizes)) for cluster in group if cluster.kind != "turn")
        is_blip = len(group) > 1 and lead.kind != "burst" and abs(np.median(lasting)) < _CANCELLED * largest
        before, kind = paths.trend[rows, first[rows] - 1], "burst" if is_blip else lead.kind
        length = round(LIVES * float(np.median(self._lives[lead.typical.shapes]))) + group[-1].time - group[0].time
        if kind == "burst":
            span = np.minimum(first[rows, None] + np.arange(self._min_length), last[rows, None])
            moves = paths.with_bursts[rows[:, None], span] - before[:, None]
            after = before + moves[np.arange(len(rows)), np.abs(moves).argmax(axis=1)]
        elif kind == "step":
            after = paths.trend[rows, last[rows]]
            before = after - lasting
        else:
            after = before + lasting
        dated = group[0]._replace(probability=max(cluster.probability for cluster in group))
        change = self._change(dated, kind, paths.noun, paths.own(before), paths.own(after))
        return _Read(change._replace(length=length * (kind != "step")), float(np.median(after - before)), is_blip)

    def _ramp_between(self, start: Cluster, end: Cluster) -> _Read:
        paths, rows, last = self._paths, start.events.draws, self._end_of(end)
        before, after = paths.trend[rows, start.events.times - 1], paths.trend[rows, last]
        change = self._change(start, "ramp", paths.noun, paths.own(before), paths.own(after))
        return _Read(change._replace(length=last - start.time), float(np.median(after - before)))

    def _change(self, cluster: Cluster, kind: str, quantity: str, before: Array, after: Array) -> Change:
        effect, base = float(np.median(after) - np.median(before)), float(np.median(before))
        positions = cluster.events.times - 1
        return Change(cluster.time - 1, kind, quantity, cluster.probability, positions, before, after, effect, base)

    def _base(self, cluster: Cluster) -> float:
        return float(self._paths.own(self._paths.mean_trend[cluster.time - 1]))

    def _judged(self, read: list[_Read]) -> list[_Read]:
        """With ``is_trivial`` set. Too near an end, a regime is too brief to be one."""
        changes = [one.change for one in read]
        trivial = are_trivial(self._paths, changes, np.array([one.size for one in read]))
        judged = []
        for one, is_trivial in zip(read, trivial, strict=True):
            start = one.change.position + 1
            is_blip = bool(one.is_blip or min(start, self._length - start) < self._min_length)
            judged.append(_Read(one.change._replace(is_trivial=bool(is_trivial or is_blip)), one.size, is_blip))
        return judged

    def _one_at_a_date(self, read: list[_Read]) -> list[_Read]:
        """A change of spread, swing or coefficient that comes with another is a part of that one."""

        def rank(one: _Read) -> tuple[bool, int]:
            is_joint = one.change.kind == "coefficient"
            return one.change.is_trivial, -1 if is_joint else _PRECEDENCE.index(one.change.kind)

        def covers(one: _Read, other: _Read) -> bool:
            if one.change.kind in _PRECEDENCE[:4] and other.change.kind in _PRECEDENCE[:4]:
                return False
            lower, upper = np.quantile(other.change.positions, [0.05, 0.95])
            margin = self._min_length - 1
            return bool(lower - margin - one.change.length <= one.change.position <= upper + margin)

        kept: list[_Read] = []
        for other in sorted(read, key=rank):
            if not any(rank(one) != rank(other) and covers(one, other) for one in kept):
                kept.append(other)
        return sorted(kept, key=lambda one: one.change.position)
