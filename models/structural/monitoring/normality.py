"""What is normal for a series, in a form that is small and fixed, from a fit to its history."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.models.core.calendar.closures import Closures
from shiftzoo.models.core.calendar.days import CalendarDays
from shiftzoo.models.core.series.clock import Clock
from shiftzoo.models.core.series.seasons import Waves
from shiftzoo.models.engines.numerics import Array, Draws
from shiftzoo.models.structural import parts, sites
from shiftzoo.models.structural.components.calendar import Calendar
from shiftzoo.models.structural.components.season import Season
from shiftzoo.models.structural.design import Design
from shiftzoo.models.structural.jumps.shapes import COEFFICIENTS
from shiftzoo.models.structural.monitoring import detection, filters

# The weight of each quarter of the draws, from the calmest. Wandering that the history merely allows would swallow a
# slow shift, so a series is taken for as calm as its history lets it be.
_CALMNESS = (0.8, 0.17, 0.027, 0.003)
# The draws in each quarter that get a filter.
_EACH = 6
# What a column's prior is worth, in points.
_PRIOR_POINTS = 1.0
# A size beyond any that would show, for noise that has none.
_NO_DISPERSION = 1e-12


class Pattern(NamedTuple):
    """What is known of a point from its label."""

    clock: Clock
    waves: Waves | None
    days: CalendarDays
    closures: Closures
    # In the clock's steps: a gap of up to the first is one step of the model, and a longer one counts by the second.
    longest_step: float
    mean_step: float

    def regressors(self, labels: pd.Index) -> Array:
        season = [self.waves.columns(self.clock.times(labels, wall=True))] if self.waves else []
        return np.hstack([*season, self.days.columns(labels)])

    def steps(self, times: Array) -> Array:
        """The model's steps between successive times of the clock."""
        gaps = np.diff(times)
        return np.where(gaps <= self.longest_step, 1.0, gaps / self.mean_step)


def pattern_of(design: Design, is_elapsed: bool) -> Pattern:
    clock = Clock(design.y.index)
    gaps = np.diff(clock.times())
    season = next((own.waves for own in design.components if isinstance(own, Season)), None)
    days = next((own.days for own in design.components if isinstance(own, Calendar)), CalendarDays())
    waves = season.as_waves() if season and len(season.labels) else None
    lengths = (0.0, 1.0) if is_elapsed else (float(gaps.max()), float(gaps.mean()))
    return Pattern(clock, waves, days, design.data.closures, *lengths)


def link_of(design: Design) -> int:
    if design.noise.code == sites.BINOMIAL:
        return detection.LOGIT
    return detection.LOG if design.noise.link else detection.IDENTITY


def state_after(design: Design, draws: Draws) -> detection.State:
    """The filters at the history's last point.

    Past jumps are in the level, and what is left of a burst is in the AR.
    """
    assembly = design.assembly
    jumps = design.jumps
    count = len(draws["level"])
    assert jumps
    unknowns = assembly.join(draws, count)
    swings = jumps.respond(draws["jump_shape"], draws["jump_size"], jumps.level_weights)[1][:, COEFFICIENTS:]
    unknowns += swings @ jumps.coefficient_directions(assembly)
    names = [name for name in ("season_weight", "holiday_effect") if name in assembly.tables]
    places = np.concatenate([np.empty(0, int), *(np.arange(assembly.unknown_count)[assembly.places[x]] for x in names)])
    regressors = assembly.regressors[:, places]

    level = draws["level"][:, -1]
    passing = parts.signal(design, draws)[:, -1] - level - unknowns[:, places] @ regressors[-1]
    states = np.column_stack([level, draws["slope"][:, -1], passing, np.zeros(count)])
    steady = _steady_filters(states, _parameters(draws), draws["sigma_first_slope"], design.data.times[-1])
    if design.noise.code == sites.NEGATIVE_BINOMIAL:
        # These filters keep the log of the mean, and not the mean of the log.
        steady.means[:, filters.LEVEL] += np.log1p(steady.covariances[:, filters.LEVEL, filters.LEVEL]) / 2
    information = _PRIOR_POINTS + np.sum(regressors[design.observed] ** 2, axis=0)
    counts = np.array([len(design.y), design.observed.sum(), design.observed.sum()])
    stepped = filters.empty_bank(detection.SUPPOSED)
    return detection.State(
        steady=steady,
        stepped=stepped,
        spare=filters.empty_bank(1),
        coefficients=unknowns[:, places].mean(axis=0),
        information=information,
        counts=counts,
        refinement=np.zeros(1),
    )


def _steady_filters(states: Array, parameters: Array, slope_sds: Array, span: float) -> filters.Bank:
    """The draws are grouped by how far they wander, and each group's filters start from its own states."""
    wandering = (slope_sds * span) ** 2 + parameters[:, filters.LEVEL_VARIANCE] * span
    wandering += parameters[:, filters.SLOPE_VARIANCE] * span**3 / 3
    groups = np.array_split(np.argsort(wandering), len(_CALMNESS))
    steady = filters.empty_bank(_EACH * len(groups))
    for number, rows in enumerate(groups):
        own = slice(_EACH * number, _EACH * (number + 1))
        steady.means[own] = states[rows].mean(axis=0)
        steady.covariances[own] = np.cov(states[rows].T)
        steady.parameters[own] = parameters[rows[np.linspace(0, len(rows) - 1, _EACH).astype(int)]]
        steady.log_weights[own] = np.log(_CALMNESS[number] / _EACH)
    return steady


def _parameters(draws: Draws) -> Array:
    table = np.ones((len(draws["level"]), filters.PARAMETERS))
    table[:, filters.DISPERSION] = _NO_DISPERSION
    if "sigma" in draws:
        table[:, filters.DISPERSION] = draws["sigma"][:, -1] ** 2
        table[:, filters.FREEDOM] = draws["nu"]
    elif "size" in draws:
        table[:, filters.DISPERSION] = 1 / draws["size"]
    table[:, filters.LEVEL_VARIANCE] = draws["sigma_level"] ** 2
    table[:, filters.SLOPE_VARIANCE] = draws["sigma_slope"] ** 2
    table[:, filters.AR_VARIANCE] = draws["sigma_ar"] ** 2
    table[:, filters.MEMORY] = draws["ar_partial"][:, 0]
    return table
