"""Works out how a series should be modelled: its scale, its noise, its seasons and its calendar."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from shiftzoo.models.core.calendar.closures import find_closures
from shiftzoo.models.core.calendar.finding import find_calendar, given_days
from shiftzoo.models.core.errors import InputError, true_or_false
from shiftzoo.models.core.residuals import normal_log_likelihood, student_log_likelihood
from shiftzoo.models.core.series import refuse_where, seasons
from shiftzoo.models.core.series.clock import Clock
from shiftzoo.models.core.series.counts import as_counts, counts_out_of, nearest_whole
from shiftzoo.models.core.series.factors import align_factors, factor_table
from shiftzoo.models.core.types import (
    Holidays,
    Periods,
    SeriesLike,
    TableLike,
)
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.structural.components.base import Component
from shiftzoo.models.structural.components.calendar import Calendar
from shiftzoo.models.structural.components.level import Level
from shiftzoo.models.structural.components.regression import Regression
from shiftzoo.models.structural.components.season import Season
from shiftzoo.models.structural.components.slope import Slope
from shiftzoo.models.structural.model import Structural
from shiftzoo.models.structural.noise import NOISES, Noise, Normal
from shiftzoo.models.structural.scale import NoNoiseError

# Whole numbers are modelled as counts if a quarter of them are below this. Larger ones are as good as continuous.
_SMALL_COUNT = 10
# Counts vary at least about as much as their mean. Whole numbers that vary less than this share of it are readings.
_UNDERDISPERSED = 0.3
# Noise is taken for a Student-t if that adds this much to the moves' log likelihood, and this much more for each.
_HEAVY_TAILS = 5.0
_HEAVY_TAILS_EACH = 0.01
# With more ties than this, a Student-t would shrink to nothing about them.
_MOST_TIES = 0.3
# Cycles that nearly every dated series has a trace of. They go in unasked, and their prior shrinks them away if not.
_USUAL_PERIODS = (4.0, 7.0, 12.0, 24.0, 52.18, 168.0, 365.25)
_WEEK_OF_HOURS = 168.0
# A year of days or weeks gets at least this many, as those that it does not need are shrunk away.
_FEWEST_HARMONICS = 5
# A singular value of unit columns that counts as zero.
_COLLINEAR = 1e-6
# Noise for a series that has none, as a share of its size.
_JITTER = 1e-7


@dataclass(frozen=True)
class Setting:
    """One way to model a series, all but its trend."""

    y: pd.Series
    noise: str
    log: bool
    arguments: dict[str, Any]  # the rest of `Structural`'s
    season: Season | None
    others: Sequence[Component]
    clear_periods: Sequence[float]  # those of the season that were asked for, or that the data show
    score: float = 0.0  # a rough log likelihood of the series in its own units, to compare scales by

    @property
    def scale_name(self) -> str:
        if NOISES[self.noise].out_of:
            return "counts"
        return "logs" if self.log else "own units"

    def model(self, trend: Sequence[Component], drifting_season: bool = False) -> Structural:
        """With ``drifting_season``, the shortest period's pattern wanders."""
        season = self.season
        if season and drifting_season:
            shortest = np.arange(np.size(season.period)) == 0
            season = Season(season.period, season.harmonics, shortest.tolist(), season.shrink)
        components = [*trend, *([season] if season else []), *self.others]
        return Structural(self.y, components, self.noise, self.log, **self.arguments)


def settings_for(
    y: pd.Series,
    season: Periods = "auto",
    holidays: Holidays = None,
    factors: TableLike | None = None,
    exposure: SeriesLike | None = None,
    trials: SeriesLike | None = None,
    log: bool | None = None,
    usual_periods: Sequence[float] = _USUAL_PERIODS,
) -> list[Setting]:
    """One for each scale that could suit, the likeliest first.

    "auto" also takes those ``usual_periods`` that the calendar has, even where the data do not clearly show them.
    """
    if exposure is not None and trials is not None:
        raise InputError("give only one of exposure and trials")
    recurs = season is not None or not (holidays is None or holidays is False)
    closed = find_closures(y, given_days(y.index, holidays)).at(y.index) & recurs
    values = y.mask(closed)
    per = np.ones(len(y))
    arguments: dict[str, Any] = {"elapsed": Clock(y.index).absences() is not None}
    if log is not None and true_or_false("log", log):
        refuse_where(values <= 0, values, "log=True needs a positive series")
    # The size of one count, or zero if the values are not counts.
    if exposure is not None or trials is not None:
        unit = 1.0
    elif log is None:
        unit = _count_unit(values.dropna())
    else:
        unit = 0.0
    if unit:
        values = nearest_whole(values / unit)
        is_binomial = trials is not None or (exposure is None and values.max() == 1)
        what, given = ("trials", trials) if is_binomial else ("exposure", exposure)
        counts = as_counts(y / unit, "counts", "for amounts leave exposure and trials out")
        counts, arguments[what], per = counts_out_of(counts, given, what)
        arguments["unit"] = unit
        noises = [NOISES["binomial" if is_binomial else "negative-binomial"]()]
        values = counts.mask(closed | (per == 0))
    elif log is not None:
        noises = [Normal(log)]
    elif values.min() > 0:
        noises = [Normal(log=False), Normal(log=True)]
    else:
        noises = [Normal(log=False)]
    found = []
    for noise in noises:
        with np.errstate(all="ignore"):
            signal = pd.Series(noise.rough_signal(values.to_numpy(), per), y.index)
        own, others, clear = _pattern(signal, season, holidays, factors, bool(closed.any()), usual_periods)
        if factors is not None:
            others.append(Regression(factors))
        setting = Setting(y, noise.name, isinstance(noise, Normal) and bool(noise.link), arguments, own, others, clear)
        found.append(setting if noise.out_of else _with_tails(setting, noise, values))
    return sorted(found, key=lambda setting: -setting.score)


def _count_unit(values: pd.Series) -> float:
    """What the values are small counts of, or else zero. A unit other than one needs a zero among them."""
    steps = np.diff(np.unique(values))
    if values.min() == 0 and len(steps) and _are_counts(values / steps.min()):
        return float(f"{steps.min():.12g}")
    return 1.0 if _are_counts(values) else 0.0


def _are_counts(values: pd.Series) -> bool:
    whole = nearest_whole(values)
    if whole.min() < 0 or (whole % 1).any() or whole.quantile(0.25) >= _SMALL_COUNT:
        return False
    return bool(whole.max() <= 1 or np.var(np.diff(whole)) / 2 > _UNDERDISPERSED * whole.mean())


def _pattern(
    signal: pd.Series,
    season: Periods,
    holidays: Holidays,
    factors: TableLike | None,
    shuts: bool,
    usual: Sequence[float],
) -> tuple[Season | None, list[Component], list[float]]:
    """The season, the calendar, and the periods that are clear."""
    is_auto = isinstance(season, str) and season == "auto"
    days = find_calendar(signal, holidays, learn=is_auto or holidays is not None)
    rest = days.removed_from(signal)
    found = seasons.Season(rest, season)
    clear = [period for number, period in enumerate(found.periods) if number in found.period_of]
    periods = sorted({*clear, *(_held_periods(rest, usual) if is_auto else ())})
    if is_auto and factors is not None:
        known = align_factors(factor_table(factors), rest)[0]
        periods = [period for period in periods if not _holds_season(known, rest, period)]
        clear = [period for period in clear if period in periods]
    # Each hour of the week gets its own value, where the weeks are enough to leave something over.
    is_saturated = _WEEK_OF_HOURS in periods and rest.count() > 2.5 * _WEEK_OF_HOURS
    harmonics = [int(period) // 2 if period == _WEEK_OF_HOURS and is_saturated else None for period in periods]
    waves = seasons.Season(rest, periods, harmonics)
    harmonics = [
        max(count, _FEWEST_HARMONICS) if period % 1 and period > 50 else count
        for period, count in zip(periods, waves.harmonics, strict=True)
    ]
    waves = seasons.Season(rest, periods, harmonics)
    kept = np.unique(waves.period_of)
    own = Season([periods[i] for i in kept], [waves.harmonics[i] for i in kept], shrink=True)
    calendar: list[Component] = [Calendar(days)] if days.days else []
    return (own if len(kept) or shuts else None), calendar, clear


def _holds_season(factors: pd.DataFrame, y: pd.Series, period: float) -> bool:
    """Whether some of its waves are among the factors already, as with dummies for the quarters."""
    moves = np.diff(np.column_stack([factors, seasons.Season(y, period).columns(y.index)])[y.notna()], axis=0)
    moves /= np.linalg.norm(moves, axis=0).clip(1e-300)
    own = np.linalg.matrix_rank(moves[:, : factors.shape[1]], _COLLINEAR)
    return bool(np.linalg.matrix_rank(moves, _COLLINEAR) < own + moves.shape[1] - factors.shape[1])


def _held_periods(y: pd.Series, periods: Sequence[float]) -> list[float]:
    """The periods that the series holds twice, with points to spare for its trend."""
    clock = Clock(y.index)
    times = clock.times(y.dropna().index, wall=True)
    usual = [period for period in clock.calendar_periods() if period in periods and clock.regular]
    return [
        period
        for period in usual
        if np.ptp(times) >= 2 * period and len(times) >= period + 8 and seasons.repeats(times, period)
    ]


def _rough_errors(setting: Setting) -> Array:
    """The rough fit's errors. It has a straight line if it can, so that an exact line is seen to have no noise."""
    try:
        return setting.model([Level(), Slope(drifting=False)]).design.rough.errors
    except NoNoiseError:
        raise
    except InputError:
        return setting.model([Level()]).design.rough.errors


def _with_tails(setting: Setting, noise: Noise, values: pd.Series) -> Setting:
    """Picks the noise, and scores the scale, by the moves that a rough fit leaves."""
    heavy = replace(setting, noise="student-t")
    try:
        errors = _rough_errors(heavy)
    except NoNoiseError:
        draws = np.random.default_rng(0).standard_normal(len(values))
        # Relative noise would leave a series of zeros as it is, so that one gets absolute noise.
        absolute = 0.0 if values.any() else 1.0
        jittered = setting.y * (1 + _JITTER * draws) + _JITTER * draws * absolute
        return replace(setting, y=jittered, score=-setting.log)
    errors = errors - np.median(errors)
    normal = normal_log_likelihood(errors)
    student = student_log_likelihood(errors)
    seen = values.dropna().to_numpy()
    fits_better = student - normal > _HEAVY_TAILS + _HEAVY_TAILS_EACH * len(errors)
    is_heavy = fits_better and np.mean(np.diff(seen) == 0) < _MOST_TIES
    score = (student if is_heavy else normal) + noise.log_jacobian(seen)[1:].sum()
    return replace(heavy if is_heavy else setting, score=float(score))
