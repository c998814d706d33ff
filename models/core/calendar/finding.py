"""Makes a series' calendar from the days that were named and those that the data show.

The effects' prior is empirical Bayes: the days of a kind share a mean and a spread, estimated from their rough effects.
"""

import numpy as np
import pandas as pd

from shiftzoo.models.core.calendar.days import WORKING_DAYS, CalendarDays, Span
from shiftzoo.models.core.calendar.departures import Departures, Effect
from shiftzoo.models.core.calendar.named import NamedDays, day_numbers, named_days, shifted_name
from shiftzoo.models.core.calendar.rules import Rule, recurring_rules
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series.clock import YEAR, Clock
from shiftzoo.models.core.series.seasons import waves
from shiftzoo.models.core.types import Holidays
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.engines.regression import WANDERING, powers, profile, robust_sd

# How far past the data the dates are spelt out.
_YEARS_AHEAD = 30
# The gain in log likelihood that admits a day. About 800 rules are tried, and a few that are likelier beforehand: the
# commonest holidays, and the neighbours of a day that stands out.
_THRESHOLD = 10.5
_COMMON_THRESHOLD = 7.5
_LOWER_THRESHOLD = 5.0
_MOST_LEARNT = 50
_FEWEST_DAYS = 56
# A series that spans longer than this is mostly gaps, or has a stray date. Only its latest days are searched.
_MOST_DAYS = 40_000
# The working days' gain that admits them unasked, which chance reaches once in 200 times.
_WORKING_DAYS_THRESHOLD = 4.0
_FEWEST_MONTHS = 30
# However alike the effects of a kind look, their spread is at least this share of their size or of the noise.
_LEAST_SPREAD = 0.3
# The kinds of day: a country's holiday, one that the user named, and one that was learnt.
_PUBLIC = 0
_NAMED = 1
_LEARNT = 2


def find_calendar(
    y: pd.Series, holidays: Holidays | CalendarDays, learn: bool, before: int = 0, after: int = 0
) -> CalendarDays:
    """``y`` is on the scale where effects add up. ``holidays="auto"`` names none, and asks to ``learn``."""
    if isinstance(holidays, CalendarDays):
        return holidays
    is_auto = isinstance(holidays, str) and holidays == "auto"
    is_named = _names_days(holidays)
    learn = is_auto or (learn and (is_named or holidays is None))
    if not isinstance(y.index, pd.DatetimeIndex | pd.PeriodIndex):
        if is_named or is_auto:
            raise InputError(f"holidays need a series with dates, and y's labels begin with {y.index[0]!r}")
        return CalendarDays()
    if not (is_named or learn):
        return CalendarDays()
    step = Clock(y.index).step
    days = day_numbers(y.index)
    first = int(max(days[0], days[-1] - _MOST_DAYS))
    last = int(days[-1] + _YEARS_AHEAD * YEAR)
    named = named_days(holidays, _years(y.index), before, after) if is_named else NamedDays({}, [])
    if step <= 1:
        found = _by_day(y[days >= first].dropna(), named, learn, last)
    elif step < 28:
        found = _by_week(y.dropna(), named, round(step))
    else:
        found = _by_month(y.dropna(), named, round(12 * step / YEAR), surely=is_named)
    return found._replace(last_day=last, given=[name for name in found.days if name in named.days])


def given_days(labels: pd.Index, holidays: Holidays | CalendarDays) -> list[Array]:
    """The days of each holiday that was named, and not learnt."""
    if isinstance(holidays, CalendarDays):
        return [holidays.days[name] for name in holidays.given]
    is_dated = isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)
    return list(named_days(holidays, _years(labels)).days.values()) if is_dated and _names_days(holidays) else []


def _names_days(holidays: Holidays) -> bool:
    is_empty = holidays is None or holidays is False or (isinstance(holidays, list | tuple) and not holidays)
    return not (is_empty or (isinstance(holidays, str) and holidays == "auto"))


def _years(labels: pd.Index) -> range:
    return range(max(labels[0].year - 1, 1), min(labels[-1].year + _YEARS_AHEAD + 2, 9999))


def standing_out(y: pd.Series) -> list[str]:
    """The names of the recurring days that stand out, the most first."""
    found = find_calendar(y, None, learn=True)
    return [name for name in found.labels[np.argsort(-np.abs(found.rough))] if name != WORKING_DAYS]


def _by_day(y: pd.Series, named: NamedDays, learn: bool, last: int) -> CalendarDays:
    days = day_numbers(y.index)
    chosen = dict(named.days)
    wall = y.index.to_timestamp() if isinstance(y.index, pd.PeriodIndex) else y.index.tz_localize(None)
    seconds = (wall - wall.normalize()).total_seconds().to_numpy() if len(np.unique(days)) < len(days) else 0 * days

    def departures() -> Departures:
        return Departures(y.to_numpy(), days, seconds, np.concatenate([days[:0], *chosen.values()]))

    if learn and len(np.unique(days)) >= _FEWEST_DAYS:
        rules = recurring_rules(int(days[0]), last)
        # Once more, since the days that stand out have pulled on the level.
        for _ in range(2):
            chosen = named.days | _learn(departures(), named.days, rules)
            if len(chosen) == len(named.days):
                break
    chosen = {name: own for name, own in chosen.items() if np.any(own >= days[0])}
    if not chosen:
        return CalendarDays()
    measured = departures()
    effects = {name: measured.effect(own) for name, own in chosen.items()}
    kinds = np.array([_kind(name, named) for name in chosen])
    sizes, errors = np.array([(effect.size, effect.error) for effect in effects.values()]).T
    mean, sd = _shared_prior(sizes, errors, kinds, measured.noise)
    shares = np.array([_shares(effect, usual, measured) for effect, usual in zip(effects.values(), mean, strict=True)])
    shrunk = mean + (sizes - mean) / (1 + (errors / sd) ** 2)
    return CalendarDays(chosen, shares, shrunk, mean, sd)


def _kind(name: str, named: NamedDays) -> int:
    if name in named.public:
        return _PUBLIC
    return _NAMED if name in named.days else _LEARNT


def _shares(effect: Effect, usual: float, measured: Departures) -> Array:
    """A day that has not been seen yet is taken to be like the others of its kind."""
    return effect.shares if np.isfinite(effect.error) or not usual else (1 - measured.weekly / usual).clip(0, 1)


def _learn(measured: Departures, named: dict[str, Array], rules: list[Rule]) -> dict[str, Array]:
    """Forward selection. A day belongs to the first rule that takes it."""
    thresholds = {rule.name: _first_threshold(rule, measured) for rule in rules if rule.name not in named}
    pool = {rule.name: rule.days for rule in rules if rule.name in thresholds}
    learnt: dict[str, Array] = {}
    taken = np.empty(0, np.int64)

    first = measured.first + 1
    by_days = {_first_three(rule.days, first): rule.name for rule in reversed(rules)}

    def admit(name: str, days: Array) -> None:
        """Take these days. If they have an effect, the days on either side need less evidence."""
        nonlocal taken
        taken = np.union1d(taken, days)
        matters = measured.effect(days).gain > _LOWER_THRESHOLD
        measured.remove(days)
        if not matters:
            return
        for shift in (-1, 1):
            twin = by_days.get(_first_three(days + shift, first))
            neighbour = twin or shifted_name(name, shift)
            is_new = neighbour not in named and neighbour not in learnt
            if is_new and (twin or not name.startswith(("the day before", "the day after"))):
                pool.setdefault(neighbour, days + shift)
                thresholds[neighbour] = _LOWER_THRESHOLD

    for name, days in named.items():
        admit(name, days)
    # Gains only fall as days are taken, or nearly so, and so only the leader's is worked out afresh.
    leads = {name: measured.most_gain(days) - thresholds[name] for name, days in pool.items()}
    fresh: set[str] = set()
    while leads and len(learnt) < _MOST_LEARNT:
        name = max(leads, key=leads.__getitem__)
        if leads[name] <= 0:
            break
        if name not in fresh:
            leads[name] = _gain(measured, pool[name], thresholds[name] < _THRESHOLD) - thresholds[name]
            fresh.add(name)
            continue
        learnt[name] = np.setdiff1d(pool[name], taken)
        earlier = dict(thresholds)
        admit(name, pool.pop(name))
        del leads[name]
        leads |= {new: np.inf for new in pool if thresholds[new] != earlier.get(new)}
        fresh.clear()
    return learnt


def _first_threshold(rule: Rule, measured: Departures) -> float:
    """One sighting can gain no more than its rarity, which on a year's days just clears the lower threshold."""
    if not rule.is_common:
        return _THRESHOLD
    return _COMMON_THRESHOLD if len(measured.observed(rule.days)) > 1 else _LOWER_THRESHOLD


def _first_three(days: Array, first: int) -> tuple[int, ...]:
    return tuple(days[days >= first][:3].tolist())


def _gain(measured: Departures, days: Array, is_likely: bool) -> float:
    """Unless it is likely beforehand, a day must show at least twice, and no one time may carry it."""
    seen = measured.observed(days)
    effect = measured.effect(days)
    if is_likely or effect.gain <= _THRESHOLD:
        return effect.gain
    strongest = np.argmax(np.abs(measured.values[seen - measured.first]))
    return effect.gain if measured.effect(np.delete(seen, strongest)).gain > _THRESHOLD / 3 else 0.0


def _shared_prior(sizes: Array, errors: Array, kinds: Array, noise: float) -> tuple[Array, Array]:
    """Each day's prior mean and sd. Only a country's holidays are enough alike to have a mean other than zero."""
    mean = np.zeros(len(sizes))
    sd = np.full(len(sizes), 3 * noise)
    for kind in np.unique(kinds):
        own = kinds == kind
        seen = own & np.isfinite(errors)
        if not seen.any():
            continue
        weights = 1 / (errors[seen] ** 2 + np.mean(sizes[seen] ** 2))
        centre = np.sum(weights * sizes[seen]) / (weights.sum() + weights.mean()) if kind == _PUBLIC else 0.0
        variance = np.average((sizes[seen] - centre) ** 2 - errors[seen] ** 2, weights=weights)
        mean[own] = centre
        sd[own] = np.sqrt(max(variance, 0.0) + _LEAST_SPREAD**2 * (centre**2 + noise**2))
    return mean, sd


def _by_week(y: pd.Series, named: NamedDays, length: int) -> CalendarDays:
    """Whether a label is its week's first day or its last is left to the data."""
    departures = (y - y.rolling(9, min_periods=1, center=True).median()).to_numpy()
    sides = [False] if isinstance(y.index, pd.PeriodIndex) else [True, False]
    readings = [_regressed(departures, y.index, named.days, Span(0, length, is_last)) for is_last in sides]
    return max(readings, key=lambda reading: float(np.sum((reading.columns(y.index) @ reading.rough) ** 2)))


def _by_month(y: pd.Series, named: NamedDays, months: int, surely: bool) -> CalendarDays:
    """The working days, and the holidays that move from one month to another. The rest are a season's."""
    span = Span(months, 0, isinstance(y.index, pd.DatetimeIndex) and bool(np.median(y.index.day) > 26))
    if months > 3 or (len(y) < _FEWEST_MONTHS and not surely):
        return CalendarDays()
    closed = np.unique(np.concatenate([np.empty(0, np.int64), *(named.days[name] for name in named.public)]))
    times = Clock(y.index).times()
    period = 12 // months
    usual = np.vstack([powers(times, 1), waves(times, period, period // 2)])
    basis = np.linalg.qr(usual.T)[0]
    candidates = _regressed(np.zeros(len(y)), y.index, {WORKING_DAYS: closed} | named.days, span)
    columns = candidates.columns(y.index)
    moving = np.linalg.norm(columns - basis @ (basis.T @ columns), axis=0) > 0.5
    if not surely:
        fits = profile(y.to_numpy(), np.vstack([usual, columns[:, 0]]), WANDERING).log_likelihood
        moving[0] &= (fits[-1] - fits[-2]) * (1 - len(usual) / len(y)) > _WORKING_DAYS_THRESHOLD
    rest = y - usual.T @ np.linalg.lstsq(usual.T, y.to_numpy())[0]
    departures = (rest - rest.rolling(5, min_periods=1, center=True).mean()).to_numpy()
    kept = {name: days for (name, days), moves in zip(candidates.days.items(), moving, strict=True) if moves}
    return _regressed(departures, y.index, kept, span)


def _regressed(departures: Array, labels: pd.Index, days: dict[str, Array], span: Span) -> CalendarDays:
    """With rough effects by ridge regression."""
    zeros = np.zeros(len(days))
    found = CalendarDays(days, np.ones((len(days), 7)), zeros, zeros, zeros, span, np.iinfo(np.int32).max)
    columns = found.columns(labels)
    noise = max(robust_sd(departures), 1e-150)
    columns -= columns.mean(axis=0)
    rough = np.linalg.solve(columns.T @ columns + 0.1 * np.eye(len(days)), columns.T @ departures)
    return found._replace(rough=rough, prior_sd=zeros + np.hypot(noise, np.sqrt(np.mean(rough**2)) if days else 0.0))
