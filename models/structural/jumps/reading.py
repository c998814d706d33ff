"""From clusters of jumps to the changes that a reader would name, each with its size."""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.changes import Change
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.structural.jumps.clusters import Cluster, Events, clusters_of, events_of
from shiftzoo.models.structural.jumps.courses import Course, gradual_course, speeds_of
from shiftzoo.models.structural.jumps.paths import Paths
from shiftzoo.models.structural.jumps.triviality import LIVES, are_trivial

DEFAULT_MIN_LENGTH = 4
_LIKELY = 0.5
# Where jumps come together, the change is named after the first of these.
_PRECEDENCE = ("step", "ramp", "burst", "turn", "coefficient", "swing", "spread")
_MEAN_KINDS = _PRECEDENCE[:4]
_GRADUAL = ("turn", "ramp")
# Jumps in quick succession have cancelled if they leave less than this share of the largest.
_CANCELLED = 0.3
# On a series that wanders they may leave up to this share, if that is less than this many of its own moves.
_PARTLY_UNDONE = 0.7
_LEAST_STEP = 3.5
# Jumps are one ramp only if they are at most this many points apart, and this share of the series. A step or a burst
# that makes more than this share of it stands alone.
_LONGEST_RAMP = 40
_LONGEST_RAMP_SHARE = 1 / 8
_ABRUPT_SHARE = 0.5
# A turn parts the series from its old line gradually, so on average by half of what it does in the end.
_TURN_SHARE = 0.5


class _Read(NamedTuple):
    change: Change
    size: float  # on the signal's scale
    is_blip: bool = False


class Reading:
    """The changes that the draws of a fit show. Positions count the observed points."""

    def __init__(self, paths: Paths, min_length: int) -> None:
        self._paths = paths
        self._min_length = min_length
        self._length = len(paths.seen)
        self._half_lives = np.array([shape.half_life for shape in paths.form.shapes])
        self._kinds = np.array([shape.kind for shape in paths.form.shapes])
        self.events = events_of(paths.draws, paths.seen)
        self._clusters = clusters_of(self.events, paths.form, paths.count, self._length)

    @cached_property
    def changes(self) -> list[Change]:
        """The likely changes, in order of time."""
        return [one.change for one in self._read]

    @property
    def blips(self) -> list[bool]:
        """Whether each was over in fewer than ``min_length`` points."""
        return [one.is_blip for one in self._read]

    @cached_property
    def doubtful(self) -> Change | None:
        """The likeliest change among those that are not likely, unless it would be trivial anyway."""
        others = [cluster for cluster in self._clusters if cluster.probability < _LIKELY]
        if not others:
            return None
        [one] = self._judged([self._describe([max(others, key=lambda cluster: cluster.probability)])])
        return None if one.change.is_trivial else one.change

    @cached_property
    def _read(self) -> list[_Read]:
        likely = [cluster for cluster in self._clusters if cluster.probability >= _LIKELY]
        in_mean = [cluster for cluster in likely if cluster.kind in _MEAN_KINDS]
        # A move may be sure though none of the ways to make it is.
        hints = [[one] for one in self._clusters if one.probability < _LIKELY and one.kind in _GRADUAL]
        groups = [self._with_undoing(group) for group in self._in_quick_succession(in_mean)]
        read = list(self._with_ramps(sorted(groups + hints, key=lambda own: own[0].time)))
        read += [self._describe([cluster]) for cluster in likely if cluster.kind not in _MEAN_KINDS]
        read = self._judged(sorted(read, key=lambda one: one.change.position))
        return self._one_at_a_date(read)

    def _in_quick_succession(self, clusters: list[Cluster]) -> list[list[Cluster]]:
        groups: list[list[Cluster]] = []
        for cluster in clusters:
            if groups and cluster.time - groups[-1][0].time < self._min_length:
                groups[-1].append(cluster)
            else:
                groups.append([cluster])
        return groups

    def _with_undoing(self, group: list[Cluster]) -> list[Cluster]:
        """Joins a lone step to a doubtful step the other way, if it is not likely without it. The two make a spike."""
        step, *others = group
        if others or step.kind != "step":
            return group
        for other in self._clusters:
            is_near = other.kind == "step" and 0 < abs(other.time - step.time) < self._min_length
            if is_near and other.probability < _LIKELY:
                opposes = np.median(other.typical.sizes) * np.median(step.typical.sizes) < 0
                alone = len(np.setdiff1d(step.events.draws, other.events.draws)) / self._paths.count
                if opposes and alone < _LIKELY:
                    return sorted([step, other], key=lambda cluster: cluster.time)
        return group

    def _with_ramps(self, groups: list[list[Cluster]]) -> Iterator[_Read]:
        """Reads each group alone, or with the later ones that make up one gradual move with it."""
        previous = None
        while groups:
            course = self._course(groups[0], previous)
            parts = list(takewhile(partial(self._is_within, course), groups)) if course else []
            probability = self._probability(course, parts) if course and parts else 0.0
            if course and probability >= _LIKELY:
                yield self._ramp(groups[0][0]._replace(probability=probability), course)
                previous = course
                groups = groups[len(parts) :]
                continue
            if any(cluster.probability >= _LIKELY for cluster in groups[0]):
                yield self._describe(groups[0])
            groups = groups[1:]

    def _course(self, group: list[Cluster], previous: Course | None) -> Course | None:
        if not any(cluster.kind in _GRADUAL for cluster in group):
            return None
        first = group[0]
        paths = self._paths
        own_length = LIVES * np.median(self._half_lives[first.typical.shapes])
        longest = int(min(_LONGEST_RAMP, _LONGEST_RAMP_SHARE * self._length) + own_length)
        calm = int(np.quantile(first.events.times, 0.05)) - 1
        slope = np.median(speeds_of(paths.mean_jumps, paths.times)[max(calm - self._min_length, 0) : calm + 1])
        if previous and calm <= previous.end + self._min_length:
            slope = previous.slope
        return gradual_course(paths.mean_jumps, paths.times, first.time, slope, self._min_length, longest)

    def _is_within(self, course: Course, group: list[Cluster]) -> bool:
        """Whether a group of jumps is a part of this gradual move.

        A turn or a ramp near its end that goes the other way has stopped it, or else begins the way back.
        """
        is_gradual = all(cluster.kind in _GRADUAL for cluster in group)
        opposes = is_gradual and np.median(group[0].typical.sizes) * course.size < 0
        margin = -self._min_length if course.turns_back else self._min_length
        return group[0].time <= course.end + (margin if opposes else 0)

    def _probability(self, course: Course, parts: list[list[Cluster]]) -> float:
        """The probability that some of these jumps began the move. It is zero if most of it came all at once."""
        clusters = [cluster for group in parts for cluster in group]
        sizes = np.array([np.median(cluster.typical.sizes) for cluster in clusters]) / course.size
        abrupt = [self._abrupt_move(cluster) for cluster in clusters if cluster.kind not in _GRADUAL]
        if max(abrupt, default=0.0) >= _ABRUPT_SHARE * abs(course.size) or sizes[0] < 0:
            return 0.0
        onward = [cluster.events.draws for cluster, size in zip(clusters, sizes, strict=True) if size > 0]
        return len(np.unique(np.concatenate(onward))) / self._paths.count

    def _abrupt_move(self, cluster: Cluster) -> float:
        """The size of a jump, less any part of a step that other jumps undo at once."""
        size = abs(float(np.median(cluster.typical.sizes)))
        first, last = np.quantile(cluster.typical.times, [0.05, 0.95], method="inverted_cdf")
        moved = abs(self._paths.mean_jumps[last] - self._paths.mean_jumps[first - 1])
        return size if cluster.kind == "burst" else min(size, moved)

    def _describe(self, group: list[Cluster]) -> _Read:
        lead = min(group, key=lambda cluster: (_PRECEDENCE.index(cluster.kind), -cluster.probability))
        if lead.kind in ("step", "ramp", "burst"):
            return self._move(lead, group)
        paths = self._paths
        rows = lead.typical.draws
        times = lead.typical.times
        if lead.kind == "turn":
            size = float(np.median(lead.typical.sizes))
            level = paths.trend[rows, times - 1]
            slope = paths.slope[rows, times]
            before = paths.rise(level, slope - lead.typical.sizes)
            after = paths.rise(level, slope)
            # How far it takes the series from its old line, over as long as both lines hold.
            duration = lead.time * (self._length - lead.time) / self._length
            change = self._change(lead, "turn", "slope", before, after)
            # It moves the series no further than the trend goes.
            most = np.ptp(paths.own(paths.mean_trend))
            effect = float(np.clip(change.effect * duration, -most, most)) * _TURN_SHARE
            return _Read(change._replace(effect=effect, base=self._base(lead)), size)
        quantity, path, unit = paths.quantity_of(lead.kind, lead.typical)
        before = path[rows, times - 1]
        after = path[rows, times]
        size = float(np.median(after - before) * unit)
        scale = paths.own_unit(lead.time) if lead.kind != "coefficient" else 1.0
        scale *= unit if lead.kind == "swing" else 1.0
        change = self._change(lead, lead.kind, quantity, before * scale, after * scale)
        effect = size * paths.own_unit(lead.time)
        return _Read(change._replace(effect=effect, base=effect / (change.effect or np.inf) * change.base), size)

    def _move(self, lead: Cluster, group: list[Cluster]) -> _Read:
        """A step, a ramp or a burst, with whatever came right after it."""
        paths = self._paths
        rows = lead.typical.draws
        events = Events(*map(np.concatenate, zip(*(cluster.events for cluster in group), strict=True)))
        kinds = self._kinds[events.shapes]
        half_lives = self._half_lives[events.shapes]
        first = np.full(paths.count, self._length)
        last = np.zeros(paths.count, int)
        np.minimum.at(first, events.draws, events.times)
        np.maximum.at(last, events.draws, events.times)
        with np.errstate(divide="ignore"):
            done = 1 - 0.5 ** ((self._length - events.times) / half_lives)
        lasting = np.bincount(events.draws, events.sizes * done * np.isin(kinds, ["step", "ramp"]), paths.count)[rows]
        largest = max(abs(np.median(cluster.typical.sizes)) for cluster in group if cluster.kind != "turn")
        # A spike pays for two steps, so what they leave must stand out of the wandering as one step would have to.
        wandering = _LEAST_STEP * paths.wandering_sd * np.sqrt(1 + group[-1].time - group[0].time)
        least = max(_CANCELLED * largest, min(wandering, _PARTLY_UNDONE * largest))
        has_cancelled = len(group) > 1 and lead.kind != "burst" and abs(np.median(lasting)) < least
        is_blip = has_cancelled or (lead.kind != "ramp" and self._is_soon_over(rows, first[rows]))
        before = paths.trend[rows, first[rows] - 1]
        kind = "burst" if is_blip else lead.kind
        length = round(LIVES * float(np.median(self._half_lives[lead.typical.shapes]))) + group[-1].time - group[0].time
        if kind == "burst":
            span = np.minimum(first[rows, None] + np.arange(self._min_length), self._length - 1)
            moves = paths.with_bursts[rows[:, None], span] - before[:, None]
            after = before + moves[np.arange(len(rows)), np.abs(moves).argmax(axis=1)]
        elif kind == "step":
            after = paths.trend[rows, last[rows]]
            before = after - lasting
        else:
            after = before + lasting
        dated = group[0]._replace(probability=max(cluster.probability for cluster in group))
        change = self._change(dated, kind, paths.noun, paths.own(before), paths.own(after))
        change = change._replace(length=0 if kind == "step" else length)
        return _Read(change, float(np.median(after - before)), is_blip)

    def _is_soon_over(self, rows: Array, starts: Array) -> bool:
        """Whether the move that begins at ``starts`` in these draws is undone within ``min_length`` points.

        It is read from the paths, since what undoes a jump may be too vague to be listed.
        """
        paths = self._paths
        points = np.minimum(starts[:, None] + np.arange(-1, self._min_length), self._length - 1)
        spans = paths.times[points] - paths.times[points[:, :1]]
        values = paths.with_bursts[rows[:, None], points] - paths.slope[rows, starts - 1][:, None] * spans
        moves = np.abs(np.median(values - values[:, :1], axis=0))
        return bool(moves[-1] < _CANCELLED * moves.max())

    def _ramp(self, start: Cluster, course: Course) -> _Read:
        """A gradual move as one change. Its size leaves out what the earlier slope would have added."""
        paths = self._paths
        rows = start.events.draws
        last_calm = start.events.times - 1
        before = paths.trend[rows, last_calm]
        slope = course.slope + np.median(speeds_of(paths.mean_trend - paths.mean_jumps, paths.times))
        drift = slope * (paths.times[course.end] - paths.times[last_calm])
        after = paths.trend[rows, course.end] - drift
        change = self._change(start, "ramp", paths.noun, paths.own(before), paths.own(after))
        return _Read(change._replace(length=course.length), float(np.median(after - before)))

    def _change(self, cluster: Cluster, kind: str, quantity: str, before: Array, after: Array) -> Change:
        effect = float(np.median(after) - np.median(before))
        base = float(np.median(before))
        positions = cluster.events.times - 1
        return Change(cluster.time - 1, kind, quantity, cluster.probability, positions, before, after, effect, base)

    def _base(self, cluster: Cluster) -> float:
        return float(self._paths.own(self._paths.mean_trend[cluster.time - 1]))

    def _judged(self, read: list[_Read]) -> list[_Read]:
        """Marks the trivial changes and the blips. A change too near an end of the series counts as a blip."""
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
            if one.change.kind in _MEAN_KINDS and other.change.kind in _MEAN_KINDS:
                return False
            lower, upper = np.quantile(other.change.positions, [0.05, 0.95])
            margin = self._min_length - 1
            return bool(lower - margin - one.change.length <= one.change.position <= upper + margin)

        kept: list[_Read] = []
        for other in sorted(read, key=rank):
            if not any(rank(one) != rank(other) and covers(one, other) for one in kept):
                kept.append(other)
        return sorted(kept, key=lambda one: one.change.position)
