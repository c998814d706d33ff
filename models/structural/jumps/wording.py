"""The headline of a fit with jumps: the largest change first, and otherwise what the trend did."""

import numpy as np
import pandas as pd

from shiftzoo.models.core.changes import Change, date_interval, relative_size
from shiftzoo.models.core.series.clock import Clock
from shiftzoo.models.core.wording import number
from shiftzoo.models.structural.jumps import trend
from shiftzoo.models.structural.jumps.paths import Paths
from shiftzoo.models.structural.jumps.recent import Departure

_MOST_TOLD = 3
# Above this, a change's probability goes without saying. Below the second, a doubtful one is not worth a word.
_SURE = 0.95
_WORTH_A_WORD = 0.25
# One change is "by far" the largest if it is this many times the next.
_BY_FAR = 2.5
# Beside steps, a drift is told if over the whole series it comes to this share of the largest.
_DRIFT_SHARE = 0.5
_MOVES_LEVEL = ("step", "ramp")
_NOUNS = {"spread": "the noise's standard deviation", "swing": "the season's swing (as a standard deviation)"}


class Wording:
    """The sentences and the plots' notes that describe changes. Positions count the observed points."""

    def __init__(self, paths: Paths) -> None:
        self._paths = paths
        self._labels = paths.design.y.index[paths.seen]
        self._clock = Clock(paths.design.y.index)
        self._period, periods = self._clock.spoken_span()
        self._steps_a_period = paths.design.data.times[-1] / periods
        self._subject = f"the {paths.noun}"

    def headline(self, major: list[Change], minor: int, doubtful: Change | None, recent: Departure | None) -> str:
        sentences = [self._recent(recent)] if recent else []
        sentences += self._changes(major) if major else self._no_change(is_before=recent is not None)
        if minor:
            sentences.append(f"changes() lists {minor} minor {'change' if minor == 1 else 'changes'}.")
        if doubtful and doubtful.probability >= _WORTH_A_WORD and not major:
            sentences.append(f"It is possible, though less likely than not, that {self._clause(doubtful)}.")
        return " ".join(sentences)

    def mark(self, change: Change) -> str:
        """A few characters, for a plot."""
        if change.kind == "turn":
            return f"slope {number(change.size * self._steps_a_period, sign='+')} {self._period}"
        share = relative_size(change)
        size = number(change.size, sign="+") if np.isnan(share) else _per_cent(share)
        return size if change.quantity == self._paths.noun else f"{change.quantity} {size}"

    def _changes(self, changes: list[Change]) -> list[str]:
        ranked = sorted(changes, key=lambda change: -abs(change.effect))
        first = _capital(self._clause(ranked[0]))
        if len(ranked) > 1:
            by_far = "by far " if abs(ranked[0].effect) > _BY_FAR * abs(ranked[1].effect) else ""
            first += f", {by_far}the {'larger' if len(ranked) == 2 else 'largest'} of {len(ranked)} changes"
        sentences = [f"{first}."]
        if others := [self._clause(change) for change in ranked[1:_MOST_TOLD]]:
            sentences.append(f"Next in size, {'; and '.join(others)}.")
        if moves := [abs(change.size) for change in changes if change.kind in _MOVES_LEVEL]:
            if trend.wanders(self._paths):
                return [*sentences, "Apart from that, it wanders.", *self._turning_points()]
            return sentences + self._drift(max(moves), changes)
        return sentences + self._turning_points()

    def _clause(self, change: Change) -> str:
        before = np.median(change.before)
        after = np.median(change.after)
        date = self._date(change.position)
        verb = "rose" if after > before else "fell"
        if change.kind == "turn":
            slopes = self._from_to(before * self._steps_a_period, after * self._steps_a_period)
            return f"the trend turned after {date}, when its slope went {slopes} {self._period}{self._doubt(change)}"
        noun = f"the coefficient of {change.quantity}" if change.kind == "coefficient" else self._subject
        share = np.nan if change.kind == "coefficient" else relative_size(change)
        size = self._from_to(before, after) + ("" if np.isnan(share) else f" ({_per_cent(share)})")
        when = f"after {date}"
        if change.kind == "ramp":
            when = f"over {self._duration(change)} {when}"
        elif change.kind == "burst":
            when += f", and came back within {self._duration(change)}"
        return f"{_NOUNS.get(change.kind, noun)} {verb} {size} {when}{self._doubt(change)}"

    def _doubt(self, change: Change) -> str:
        earliest, latest = date_interval(change, 0.9)
        doubts = [f"probability {change.probability:.2f}"] if change.probability < _SURE else []
        if latest - earliest > 1:
            doubts.append(f"the date lies between {self._date(earliest)} and {self._date(latest)}")
        return f" ({'; '.join(doubts)})" if doubts else ""

    def _no_change(self, is_before: bool) -> list[str]:
        paths = self._paths
        first, last = paths.own(paths.trend[:, [0, -1]]).T
        span = self._from_to(np.median(first), np.median(last))
        verb = "rose" if np.median(last - first) > 0 else "fell"
        opening = "Before that there is" if is_before else "There is"
        turning_points = self._turning_points()
        bend = trend.bend(paths)
        if trend.wanders(paths):
            opening = "Before that it" if is_before else "It"
            overall = [f"Overall {self._subject} {verb} {span}."] if trend.is_clear(last - first) else []
            return [f"{opening} wanders, with no abrupt change.", *overall, *(turning_points or self._bend(bend))]
        if turning_points:
            return [f"{opening} no abrupt change, but the trend turned.", *turning_points]
        if trend.is_clear(last - first):
            pace = number(np.median(np.abs(last - first)) / paths.times[-1] * self._steps_a_period)
            steadily = "" if bend else f", by about {pace} {self._period}"
            return [f"{opening} no abrupt change, but {self._subject} {verb} {span}{steadily}.", *self._bend(bend)]
        level = number(float(np.median(paths.own(paths.mean_trend))))
        if is_before:
            return [f"Before that {self._subject} stayed near {level}."]
        return [f"There is no clear change: {self._subject} stayed near {level}."]

    def _turning_points(self) -> list[str]:
        """A sentence on the peaks and troughs. Where there are many, it has only the highest and the lowest."""
        path = self._paths.own(self._paths.mean_trend)
        positions = trend.turning_points(self._paths)
        if not positions:
            return []
        begins_with_trough = path[positions[0]] < path[0]
        peaks = positions[1::2] if begins_with_trough else positions[::2]
        if len(positions) > _MOST_TOLD:
            positions = sorted([max(positions, key=path.__getitem__), min(positions, key=path.__getitem__)])
        told = [
            f"a {'peak' if at in peaks else 'trough'} of {number(path[at], np.ptp(path))} at {self._date(at)}"
            for at in positions
        ]
        return [f"{_capital(self._subject)} had {', then '.join(told)}."]

    def _bend(self, bend: trend.Bend | None) -> list[str]:
        if bend is None:
            return []
        slopes = self._from_to(bend.before * self._steps_a_period, bend.after * self._steps_a_period)
        what = "sped up" if abs(bend.after) > abs(bend.before) else "slowed"
        return [f"The trend {what} around {self._date(bend.position)}, {slopes} {self._period}."]

    def _drift(self, largest: float, changes: list[Change]) -> list[str]:
        """What a steady slope added, where the changes do not tell of it."""
        paths = self._paths
        rises = paths.rise(paths.trend, paths.slope)
        slopes = np.quantile(rises.mean(axis=0), [0.1, 0.9])
        is_steady = trend.is_clear(rises.mean(axis=1)) and np.prod(slopes) > 0
        is_told = any(change.kind == "turn" for change in changes)
        usual = float(np.median(rises.mean(axis=0)))
        if is_told or not is_steady or abs(usual) * paths.times[-1] < _DRIFT_SHARE * largest:
            return []
        pace = number(abs(usual) * self._steps_a_period)
        return [f"Apart from that, it {'rose' if usual > 0 else 'fell'} by about {pace} {self._period}."]

    def _recent(self, departure: Departure) -> str:
        gap = departure.observed - departure.expected
        observed, expected = (number(value, gap) for value in (departure.observed, departure.expected))
        subject = f"The last {departure.points} points average" if departure.points > 1 else "The last point is"
        return (
            f"{subject} {observed}, far {'above' if gap > 0 else 'below'} the {expected} expected."
            f" That began at {self._date(-departure.points)}, and is too recent to tell from a blip."
        )

    def _duration(self, change: Change) -> str:
        steps = change.length * self._paths.times[-1] / (len(self._labels) - 1)
        return self._clock.spoken_duration(steps)

    def _date(self, position: int) -> str:
        return self._clock.spoken(pd.Index(self._labels)[position])

    @staticmethod
    def _from_to(before: float, after: float) -> str:
        """A value that is negligible beside the difference is shown as zero."""
        gap = after - before
        before, after = (value * (abs(value) > 1e-3 * abs(gap)) for value in (before, after))
        return f"from {number(before, gap)} to {number(after, gap)}"


def _per_cent(share: float) -> str:
    rounded = float(f"{100 * share:.2g}") if abs(share) < 0.99 else round(100 * share)
    return f"{number(rounded, sign='+')}%"


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]
