"""How far each day stands from its neighbours and its weekday, and how well a set of days explains that."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.models.core.calendar.named import weekdays
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.engines.regression import robust_sd

# The days whose median stands for the level. A fortnight's lull is well under half of them.
_WINDOW = 35
# The weeks whose median stands for a weekday's own effect.
_WEEKS = 13
# Noise is taken for a Student-t, so that one wild day is weak evidence.
_FREEDOM = 4.0
# The sd of an effect from one time to the next, as a share of it.
_VARIATION = 0.25
# A holiday that falls at a weekend seldom adds to the weekend's effect. That reading gets this much log likelihood.
_HEAD_START = 1.0
_LARGEST_SHARE = 3.0
# Scores within this share of each other are as good as tied.
_TIE = 0.15
# A day counts for no more than its rarity among the others, in logs, less this. That guards against skew and ties.
_RARITY_MARGIN = 0.5


class Effect(NamedTuple):
    size: float  # on a usual day of the week
    shares: Array  # (7,): how much of it each weekday gets, from Monday
    gain: float  # in log likelihood
    error: float  # the size's standard error; infinite if no day shows it


class Departures:
    """``ignored`` days play no part in the level or the weekly pattern. Values within one day are averaged."""

    def __init__(self, values: Array, days: Array, seconds: Array, ignored: Array) -> None:
        self.first = int(days.min())
        within_day = pd.Series(values).groupby(seconds).transform("median").to_numpy()
        daily = pd.Series(values - within_day).groupby(days).mean()
        daily = daily.reindex(np.arange(self.first, days.max() + 1))
        weekday = weekdays(daily.index.to_numpy())
        ordinary = daily.mask(daily.index.isin(ignored))
        self.weekly = np.zeros(7)
        for _ in range(3):
            level = (ordinary - self.weekly[weekday]).rolling(_WINDOW, min_periods=1, center=True).median()
            level = level.interpolate(limit_direction="both")
            weekly = (ordinary - level).groupby(weekday).median().reindex(range(7))
            self.weekly = (weekly - weekly.median()).fillna(0.0).to_numpy()
        # The weekly pattern may itself change with the time of year.
        by_weekday = (ordinary - level - self.weekly[weekday]).groupby(weekday)
        local = by_weekday.transform(lambda own: own.rolling(_WEEKS, min_periods=_WEEKS // 2, center=True).median())
        self.values = (daily - level - self.weekly[weekday] - local.fillna(0.0)).to_numpy(copy=True)
        usual = pd.Series(self.values)[ordinary.notna().to_numpy()]
        self.noise = max(_spread(usual), 1e-9 * float(np.nanmax(np.abs(daily))), 1e-150)
        # Each weekday has its own noise, drawn towards the whole's.
        own = usual.groupby(weekday[usual.index]).agg(_spread).reindex(range(7)).fillna(self.noise)
        self._sd = np.sqrt((3 * own.to_numpy() ** 2 + self.noise**2) / 4)
        scores = self.values / self._sd[weekday]
        ranked = np.sort(scores[usual.index])
        slack = _TIE * np.abs(scores)
        rivals = np.where(
            scores < 0, np.searchsorted(ranked, scores + slack), len(ranked) - np.searchsorted(ranked, scores - slack)
        )
        self._most_gain = np.maximum(-np.log(np.maximum(rivals, 1) / max(len(ranked), 1)) - _RARITY_MARGIN, 0.0)

    def observed(self, days: Array) -> Array:
        """Those of ``days`` that have a value."""
        inside = days[(days >= self.first) & (days < self.first + len(self.values))]
        return inside[~np.isnan(self.values[inside - self.first])]

    def remove(self, days: Array) -> None:
        self.values[self.observed(days) - self.first] = np.nan

    def effect(self, days: Array) -> Effect:
        """The likeliest reading: it adds to the weekday's own effect, counts only beyond that, or replaces it."""
        days = self.observed(days)
        if not len(days):
            return Effect(0.0, np.ones(7), 0.0, np.inf)
        values = self.values[days - self.first]
        weekday = weekdays(days)
        sd = self._sd[weekday]
        level = _median(values + self.weekly[weekday]) or 1e-300
        replacing = 1 - self.weekly / level
        readings = [
            (_median(values), np.ones(7), 0.0),
            (level, replacing.clip(0, 1), _HEAD_START),
            (level, replacing.clip(0, _LARGEST_SHARE), -_HEAD_START),
        ]
        unexplained = _log_density(values, sd)
        effects = []
        # A day that always falls on one weekday cannot tell them apart.
        if len(days) > 1 and np.ptp(weekday) == 0:
            readings = readings[:1]
        for size, shares, head_start in readings:
            expected = size * shares[weekday]
            gains = _log_density(values - expected, np.hypot(sd, _VARIATION * expected)) - unexplained
            gain = np.minimum(gains, self._most_gain[days - self.first]).sum()
            information = np.sum((shares[weekday] / sd) ** 2)
            error = information**-0.5 if information else np.inf
            effects.append((gains.sum() + head_start, Effect(float(size), shares, float(gain), float(error))))
        return max(effects, key=lambda pair: pair[0])[1]

    def most_gain(self, days: Array) -> float:
        """A bound on `effect`'s gain, which is far quicker."""
        return float(self._most_gain[self.observed(days) - self.first].sum())


def _median(values: Array) -> float:
    ordered = np.sort(values)
    return float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def _spread(values: pd.Series) -> float:
    """A robust sd that ties, as among small counts, do not take to nothing."""
    if not len(values):
        return 0.0
    sizes = np.abs(values.to_numpy())
    return max(robust_sd(values.to_numpy()), float(np.quantile(sizes, 0.8)) / 1.6)


def _log_density(errors: Array, sd: Array) -> Array:
    return -np.log(sd) - (_FREEDOM + 1) / 2 * np.log1p((errors / sd) ** 2 / _FREEDOM)
