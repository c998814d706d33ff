"""A season as sines and cosines, and the search for one in a series that may also trend, wander, step or spike."""

from collections.abc import Iterable
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import fft, special

from shiftzoo.models.core.errors import InputError, number_between, whole_number
from shiftzoo.models.core.series.clock import Clock
from shiftzoo.models.core.types import Harmonics, Periods
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.engines.regression import WANDERING, powers, profile, robust_sd

_FEWEST_CYCLES = 3.5
_LONGEST_WHOLE_PERIOD = 400
_MOST_HARMONICS = 12
# Whole periods up to this get every harmonic, and so a free value for each phase.
_SATURATED = 24
_MOST_PICKED = 26
# Whole periods may get this many, which gives each hour of the week its own value.
_MOST_PICKED_IF_WHOLE = 84
_AUTO_ALPHA = 0.01
# A period is seen only in part if stretches of at least the first share of it are never seen, and add up to the second.
_UNSEEN_STRETCH = 0.05
_UNSEEN_SHARE = 0.1
# In a search, a gap counts for at most this many steps of trend, since nothing says that the trend went on through it.
_LONGEST_GAP = 5.0
_FEWEST_FOR_A_MEDIAN = 3
# A fit's cost grows with the square of the harmonics. Every hour of the week takes 84.
_MOST_ASKED = 100


class PlainPeriods(list[float]):
    """The periods of a fit that was saved in format 1 or 2. Its waves are never centred, and it is never shut."""


class Period(NamedTuple):
    """``p_value`` allows for the search. ``gain`` is the log likelihood that the season adds to each point."""

    length: float
    p_value: float
    gain: float


def waves(times: Array, period: float, count: int) -> Array:
    """A cosine and a sine for each harmonic, in rows. At half the period the sine is zero, and is left out."""
    angles = 2 * np.pi / period * np.arange(1, count + 1)[:, None] * (times % period)
    rows = np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(2 * count, -1)
    return rows[:-1] if 2 * count == period else rows


class Waves(NamedTuple):
    """A season's columns as a function of time, with nothing of the series that they came from."""

    lengths: Array  # of each column's period, in steps
    harmonics: Array
    is_sine: Array
    centring: Array | None  # from a one and the waves to the columns, if a period is seen only in part
    unseen: Array  # (any, 3): a period's length, and the ends of a stretch of its phases that the data never show

    def plain(self, times: Array) -> Array:
        angles = 2 * np.pi / self.lengths * self.harmonics * (times[:, None] % self.lengths)
        return np.where(self.is_sine, np.sin(angles), np.cos(angles))

    def columns(self, times: Array) -> Array:
        if self.centring is None:
            return self.plain(times)
        centred = np.column_stack([np.ones(len(times)), self.plain(times)]) @ self.centring
        return centred * ~_within(times, self.unseen)[:, None]


def _within(times: Array, stretches: Array) -> Array:
    inside = np.zeros(len(times), bool)
    for length, low, high in stretches:
        inside |= (low < times % length) & (times % length < high)
    return inside


class Season:
    """``asked`` is None, a period, several or "auto". ``periods`` and ``harmonics`` are what it comes to.

    A season that is seen at only some phases, as with opening hours, is identified only there. Its columns are then
    made orthogonal and centred over the labels at those phases, and are zero elsewhere.
    """

    def __init__(self, y: pd.Series, asked: Periods, harmonics: Harmonics = None) -> None:
        self.clock = Clock(y.index)
        self._y = y.dropna()
        self.automatic = isinstance(asked, str) and asked == "auto"
        self.is_plain = isinstance(asked, PlainPeriods)
        self._times = self.clock.times(self._y.index, wall=True)
        self._label_times = self.clock.times(y.index, wall=True)
        # From a one and the waves to the columns, if a period is seen only in part.
        self._centring: Array | None = None
        self.periods: list[float] = []
        self.harmonics: list[int] = []
        # For each column: its period's number, and its row among that period's `waves`.
        self._kept: list[tuple[int, int]] = []
        if self.automatic:
            self._search()
        periods = self.periods if self.automatic else self._checked(asked)
        counts = list(harmonics) if np.iterable(harmonics) else [harmonics] * len(periods)
        if len(counts) != len(periods) or (harmonics is not None and asked is None):
            raise InputError(
                f"harmonics needs a season, and one number for all its {len(periods)} periods or one for each"
            )
        self.periods = []
        self.harmonics = []
        self._kept = []
        self._centring = None
        for period, count in zip(periods, counts, strict=True):
            self._add(period, count)
        self.period_of = np.array([number for number, _ in self._kept], int)
        self.harmonic_of = np.array([row // 2 + 1 for _, row in self._kept], int)
        names = [f"{('cos', 'sin')[row % 2]} {row // 2 + 1}/{self.periods[number]:g}" for number, row in self._kept]
        self.labels = pd.Index(names, name="harmonic")

    def columns(self, labels: pd.Index) -> Array:
        """A row for each label."""
        if not self._kept:
            return np.empty((len(labels), 0))
        return self.as_waves().columns(self.clock.times(labels, wall=True))

    def as_waves(self) -> Waves:
        numbers, rows = np.array(self._kept, int).reshape(-1, 2).T
        lengths = np.array([self.clock.in_steps(period) for period in self.periods])
        unseen = np.empty((0, 3)) if self._centring is None else self._unseen_stretches()
        return Waves(lengths[numbers], rows // 2 + 1, rows % 2 == 1, self._centring, unseen)

    def _unseen_stretches(self) -> Array:
        return np.vstack([self._stretches(self.clock.in_steps(period)) for period in self.periods])

    def _stretches(self, length: float) -> Array:
        """The long ones among a period's phases that the data never show, as in `Waves.unseen`."""
        phases = np.unique(self._times % length)
        edges = np.r_[phases[-1] - length, phases, phases[0] + length]
        widths = np.diff(edges)
        is_long = widths > max(_UNSEEN_STRETCH * length, 1.5)
        is_long &= np.sum(widths[1:][is_long[1:]] - 1) >= _UNSEEN_SHARE * length
        return np.column_stack([np.full(len(widths), length), edges[:-1] + 0.75, edges[1:] - 0.75])[is_long]

    def _is_unseen(self, times: Array, length: float) -> Array:
        return _within(times, self._stretches(length))

    def _centre(self) -> None:
        lengths = [self.clock.in_steps(period) for period in self.periods]
        if self._kept and not self.is_plain and any(self._is_unseen(np.arange(x), x).any() for x in lengths):
            # Missing points count too, or leaving one out would change the model of all the others.
            times = self._label_times[~_within(self._label_times, self._unseen_stretches())]
            root = np.linalg.qr(np.column_stack([np.ones(len(times)), self.as_waves().plain(times)]), "r")
            # Each column keeps its wave's sign, and a wave's mean square of a half.
            self._centring = np.linalg.inv(root * np.sign(np.diag(root))[:, None])[:, 1:] * np.sqrt(len(times) / 2)

    def weights(self) -> Array:
        """A quick estimate from the differences, by iteratively reweighted least squares, which steps barely move."""
        moves = np.diff(np.column_stack([self.columns(self._y.index), self._times]), axis=0)
        changes = np.diff(self._y)
        row_weights = np.ones(len(moves))
        for _ in range(6):
            weights = np.linalg.lstsq(moves * row_weights[:, None], changes * row_weights)[0]
            residuals = changes - moves @ weights
            row_weights = 1 / np.sqrt(1 + (residuals / max(3 * robust_sd(residuals), 1e-300)) ** 2)
        return weights[:-1]

    def removed_from(self, y: pd.Series) -> pd.Series:
        return y - self.columns(y.index) @ self.weights() if self._kept else y

    def arguments(self) -> dict[str, object]:
        periods = PlainPeriods(self.periods) if self.is_plain else self.periods
        return {"season": periods or None, "harmonics": self.harmonics or None}

    def advice(self) -> str:
        """For a season that is left in the residuals. The check fills in its PERIOD."""
        if not self.periods:
            return "Use season=PERIOD (--season PERIOD)."
        return "Add PERIOD to season= or, if it is there or divides a period that is, raise harmonics or take logs."

    def sentence(self) -> str:
        """With a leading space, or empty if no season was asked for."""
        if not self.periods:
            return " No season was found." if self.automatic else ""
        lengths = " and ".join(f"{period:g}" for period in self.periods)
        found = "was found, and " if self.automatic else ""
        return f" A season of {lengths} steps {found}is allowed for."

    def _checked(self, asked: Periods) -> list[float]:
        given: list[object]
        if asked is None:
            given = []
        elif np.iterable(asked) and not isinstance(asked, str):
            given = list(asked)
        else:
            given = [asked]
        # Whatever is not a number is refused below.
        periods = cast(list[float], given)
        span = self._times[-1] - self._times[0] + 1
        # Two years of days may lack a leap day, and two weeks of working days their last weekend.
        allowance = 2 if self.clock.step == 1 and self.clock.dated else 0
        for period in periods:
            if number_between('a period of season, unless it is "auto",', period, 0) < 2:
                raise InputError(f"a season's period must be at least 2 steps, not {period:g}")
            if periods.count(period) > 1:
                raise InputError(f"the period {period:g} appears more than once in season")
            if span + allowance < 2 * self.clock.in_steps(period):
                raise InputError(f"a season of {period:g} needs two whole cycles, but y spans {span:,.0f} steps")
        return [float(period) for period in periods]

    def _search(self) -> None:
        expected = self.clock.calendar_periods()
        # Yearly dates have no calendar's period, and are as good as none.
        for _ in range(len(expected) or 2):
            left = [period for period in expected if period not in self.periods]
            found = strongest_period(self.removed_from(self._y).to_numpy(), self._times, left, not expected)
            if found.p_value > _AUTO_ALPHA or found.length in self.periods:
                break
            self._add(found.length, None)
        if not expected and len(self.periods) == 2 and max(self.periods) <= _SATURATED:
            self.periods = [p for p in self.periods if p == max(self.periods) or max(self.periods) % p]
        self.periods.sort()

    def _add(self, period: float, count: int | None) -> None:
        length = self.clock.in_steps(period)
        most = int(length // 2)
        if count is not None and whole_number("harmonics", count) > most:
            raise InputError(f"a period of {period:g} has at most {most} harmonics, not {count}")
        if count is not None and count > _MOST_ASKED and not self.is_plain:
            raise InputError(
                f"harmonics={count} would take minutes to fit, and the limit is {_MOST_ASKED} for a period. For single"
                ' days that stand out, pass holidays="auto" or a country'
            )
        if count is None:
            count = most if length <= _SATURATED and length % 1 == 0 else self._best_count(length, most)
        known = np.vstack([np.ones(len(self._times)), self.columns(self._y.index).T])
        # Harmonics that an earlier period has, or that the labels never show, as on working days, are left out.
        basis = np.linalg.qr(known.T)[0]
        for row, column in enumerate(waves(self._times, length, count)):
            rest = column - basis @ (column @ basis)
            if rest @ rest > 1e-4 * len(rest):
                basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
                self._kept.append((len(self.periods), row))
        self.periods.append(period)
        self.harmonics.append(count)
        self._centre()

    def _best_count(self, period: float, most: int) -> int:
        """The number of harmonics with the best BIC."""
        values = _winsorised(self.removed_from(self._y).to_numpy(), self._times, period)
        limit = _MOST_PICKED if period % 1 else _MOST_PICKED_IF_WHOLE
        columns = waves(self._times, period, max(min(most, limit, len(values) // 6), 1))
        fits = profile(values, np.vstack([_line(self._times), columns]), WANDERING).log_likelihood
        # The last harmonic of an even period has one wave.
        fits = fits[np.minimum(np.arange(3, len(fits) + 1, 2), len(fits) - 1)]
        if not len(fits):
            return 1
        return 1 + int(np.argmax(fits - np.log(len(values)) * np.arange(len(fits))))


def strongest_period(values: Array, times: Array, expected: Iterable[float] = (), search: bool = True) -> Period:
    """The surest of the ``expected`` periods and, with ``search``, of the data's own. ``times`` count steps."""
    best = Period(np.nan, 1.0, 0.0)
    if len(values) < 8 or not np.diff(values).std() > 1e-12 * np.abs(values).max():
        return best
    winsorised = _winsorised(values, times)
    span = times[-1] - times[0] + 1
    possible = [float(period) for period in expected if 2 <= period <= span / 2 and repeats(times, period)]
    # For each period, the number of tests in its Bonferroni correction.
    tried = dict.fromkeys(possible, 1.5 * len(possible) + int(search))
    if search:
        # There are fewer whole periods to search than there are frequencies.
        found = _candidates(np.diff(winsorised), times[1:] - times[0])
        found = [period for period in found if repeats(times, period)]
        tried = {period: len(values) * (1.0 if period % 1 else 0.3) for period in found} | tried
    for period, tests in tried.items():
        best = min(best, _test(winsorised, times, period, tests), key=lambda found: (found.p_value, -found.gain))
    return best


def repeats(times: Array, period: float) -> bool:
    """Whether most points have another in the same twelfth of a different cycle. A long gap gives only a span."""
    cycles, phases = np.divmod(times - times[0], period)
    twelfths = (phases * min(12 / period, 1.0)).astype(int)
    first, last = (pd.Series(cycles).groupby(twelfths).transform(end) for end in ("min", "max"))
    return bool(np.mean(last > first) > 0.6)


def _line(times: Array) -> Array:
    return powers(np.r_[0.0, np.minimum(np.diff(times), _LONGEST_GAP).cumsum()], 1)


def _winsorised(values: Array, times: Array, period: float | None = None) -> Array:
    """Without its drift, and with its largest moves cut down, since one spike or step would outweigh any season.

    A move that comes in most cycles of a whole ``period`` is left as it is.
    """
    moves = np.diff(values)
    gaps = np.clip(np.diff(times), 1.0, _LONGEST_GAP)
    moves = moves - np.median(moves / gaps) * gaps
    usual = np.zeros(len(moves))
    if period and period % 1 == 0:
        by_phase = pd.Series(moves).groupby(times[1:] % period)
        usual = np.where(by_phase.transform("size") >= _FEWEST_FOR_A_MEDIAN, by_phase.transform("median"), 0.0)
    limit = 5 * max(robust_sd(moves), np.quantile(np.abs(moves), 0.95) / 2) * np.sqrt(gaps)
    return np.r_[0.0, np.clip(moves, np.minimum(usual, 0) - limit, np.maximum(usual, 0) + limit).cumsum()]


def _test(values: Array, times: Array, period: float, tests: float) -> Period:
    """A likelihood ratio against a line in red noise, at the number of harmonics that makes it surest."""
    count = len(values)
    columns = waves(times, period, max(min(int(period // 2), _MOST_HARMONICS, count // 6), 1))
    fits = profile(values, np.vstack([_line(times), columns]), WANDERING).log_likelihood
    used = np.unique(np.r_[np.arange(2, len(columns), 2), len(columns)])
    gains = np.maximum(fits[1 + used] - fits[1], 0.0)
    # Bartlett's correction. Slow cycles in red noise have as few degrees of freedom as they have cycles.
    cycles = (np.minimum(np.diff(times), period).sum() + 1) / period
    ratios = 2 * gains * (1 - (5 + used / 2) / count) * cycles / (cycles + 1)
    p_values = special.chdtrc(used, ratios) * tests * np.minimum(used / 2, 3).clip(1)
    at = np.lexsort((-gains, p_values))[0]
    return Period(period, min(float(p_values[at]), 1.0), float(gains[at] / count))


def _candidates(moves: Array, times: Array) -> list[float]:
    """From the periodogram over its local mean: the best whole periods by their harmonics, and the highest peak."""
    span = int(times[-1]) + 1
    if span > 20 * len(moves) or span < 3 * _FEWEST_CYCLES:
        return []
    size = 2 * fft.next_fast_len(span * (4 if span < 5000 else 1), real=True)
    power = np.abs(fft.rfft(np.bincount(times.round().astype(int), moves - moves.mean()), size))[1:] ** 2
    frequency = np.arange(1, len(power) + 1) / size
    # The differences' spectrum: of white noise, of a random walk, or of red noise or a local level between them.
    shape = 4 * np.sin(np.pi * frequency) ** 2
    stride = max(len(power) // 2000, 1)
    shapes = np.array([(shape + top) / (shape * tilt + 1) for top in (1e-4, 0.03, 0.3) for tilt in (0, 0.5, 3, 30)])
    few = shapes[:, ::stride]
    seen = power[::stride]
    background = shapes[np.argmin(np.log(np.mean(seen / few, axis=1) + 1e-300) + np.log(few).mean(axis=1))]
    power = power / background
    power /= np.median(power) / np.log(2) + 1e-300
    periods = np.arange(2, min(int(span / _FEWEST_CYCLES), _LONGEST_WHOLE_PERIOD) + 1)
    orders = np.arange(1, _MOST_HARMONICS + 1)[:, None]
    terms = power[np.minimum(np.round(orders / periods * size).astype(int), len(power)) - 1] * (2 * orders <= periods)
    used = np.minimum(orders, periods // 2)
    scores = (terms.cumsum(axis=0) - 2.2 * used).max(axis=0)
    found = {float(periods[i]): scores[i] for i in np.argsort(-scores)[:2]}
    peak = np.argmax(power * (frequency * span >= _FEWEST_CYCLES))
    # A peak within the resolution of a whole period is that period.
    if all(abs((period * frequency[peak] + 0.5) % 1 - 0.5) * span / period > 0.2 for period in found):
        found[round(float(1 / frequency[peak]), 2)] = power[peak] - 2
    return [period for period, score in found.items() if score > np.log(span) - 2]
