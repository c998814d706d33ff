"""Times at which a place is shut, which a series shows as zeros that recur. They say nothing of its level or noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.models.core.calendar.named import day_numbers
from shiftzoo.models.core.series.clock import Clock
from shiftzoo.models.engines.numerics import Array

# The most chance that zeros as common as the series' others would fill any one phase.
_CHANCE = 1e-3
_FEWEST_ZEROS = 2
# Phases are only told apart in cycles that are no longer than a week of five-minute steps.
_LONGEST_CYCLE = 2016
# Those tried where the labels are not dates.
_USUAL_CYCLES = (7, 12, 24, 168)


class Closures(NamedTuple):
    clock: Clock | None = None
    phases: Sequence[tuple[float, Array]] = ()  # each cycle's length in steps, and its shut phases
    days: Array = np.empty(0, np.int64)  # numbered from 1970-01-01
    dates: Array = np.empty(0, np.int64)  # in every year, as 100 months + days

    def at(self, labels: pd.Index) -> Array:
        shut = np.zeros(len(labels), bool)
        if self.clock is None:
            return shut
        times = self.clock.times(labels, wall=True)
        for length, phases in self.phases:
            shut |= np.isin(times % length, phases)
        if len(self.days) or len(self.dates):
            shut |= np.isin(day_numbers(labels), self.days) | np.isin(_dates(labels), self.dates)
        return shut


def find_closures(y: pd.Series, named: Sequence[Array] = ()) -> Closures:
    """Of a series that is never negative: phases of the calendar's cycles, dates, and ``named`` days."""
    seen = y.dropna()
    is_zero = (seen == 0).to_numpy()
    if seen.min() < 0 or not _FEWEST_ZEROS <= is_zero.sum() < len(seen):
        return Closures()
    clock = Clock(y.index)
    times = clock.times(seen.index, wall=True)
    lengths = sorted({clock.in_steps(period) for period in clock.calendar_periods() or _USUAL_CYCLES})
    lengths = [int(length) for length in lengths if length % 1 == 0 and length <= _LONGEST_CYCLE and clock.regular]
    groups = [times % length for length in lengths]
    by_day = clock.step <= 1 and isinstance(y.index, pd.DatetimeIndex | pd.PeriodIndex)
    if by_day:
        days = day_numbers(seen.index)
        groups.append(_dates(seen.index))
        groups += [np.where(np.isin(days, own), 0, -1) for own in named]
    occasions = days if by_day else np.arange(len(seen))
    shut = _always_zero(is_zero, groups, occasions)
    if not any(map(len, shut)):
        return Closures()
    phases = [(length, own) for length, own in zip(lengths, shut, strict=False) if len(own)]
    if not by_day:
        return Closures(clock, phases)
    holidays = [own for own, found in zip(named, shut[len(lengths) + 1 :], strict=True) if len(found)]
    return Closures(clock, phases, np.concatenate([days[:0], *holidays]), shut[len(lengths)])


def _always_zero(is_zero: Array, groups: list[Array], occasions: Array) -> list[Array]:
    """For each way to group the points, the groups that are all zeros beyond chance. The group -1 is never one."""
    # Zeros that no group explains show how often one comes by chance.
    zeros = pd.Series(is_zero)
    whole = [zeros.groupby(group).transform("all").to_numpy() & (group >= 0) for group in groups]
    repeated = [
        pd.Series(occasions).groupby(group).transform("nunique").to_numpy() >= _FEWEST_ZEROS for group in groups
    ]
    open_points = ~np.any([own & again for own, again in zip(whole, repeated, strict=True)], axis=0)
    chance = (np.sum(is_zero & open_points) + 0.5) / (open_points.sum() + 1)
    explained = np.zeros(len(is_zero), bool)
    found = []
    for group, own in zip(groups, whole, strict=True):
        new = own & ~explained
        times_seen = pd.Series(occasions[new]).groupby(group[new]).nunique()
        sure = (times_seen >= _FEWEST_ZEROS) & (chance**times_seen * len(np.unique(group)) < _CHANCE)
        found.append(times_seen.index[sure].to_numpy())
        explained |= np.isin(group, found[-1])
    return found


def _dates(labels: pd.Index) -> Array:
    return 100 * labels.month.to_numpy() + labels.day.to_numpy()
