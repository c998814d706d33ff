"""What an event did: the series against a forecast of it from before the event, given control series."""

from typing import Any

import numpy as np
import pandas as pd

from shiftzoo.analyses.impact.controls import breaks, plain_faults
from shiftzoo.analyses.impact.counterfactual import FEWEST_BEFORE, PLACEBO_PATHS, Counterfactual
from shiftzoo.analyses.impact.result import Impact
from shiftzoo.analyses.impact.wording import control_note
from shiftzoo.fitting import warn_of_verdicts
from shiftzoo.inference.checks.residual_tests import listed
from shiftzoo.inference.fitting import make_job, single_threaded_blas
from shiftzoo.inference.job import Job
from shiftzoo.models.core.errors import (
    DataWarning,
    InputError,
    check_numbers,
    number_between,
    quietly,
    warn,
    whole_number,
)
from shiftzoo.models.core.findings import band
from shiftzoo.models.core.series import as_label, as_series, position_from, show
from shiftzoo.models.core.series.counts import as_counts, counts_out_of
from shiftzoo.models.core.series.factors import align_factors, carried_caveat, factor_table
from shiftzoo.models.core.series.outliers import far_spikes
from shiftzoo.models.core.types import Holidays, Label, Periods, SeriesLike, TableLike
from shiftzoo.models.core.wording import as_arguments
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.structural.counterfactual.scaled import Scaled, scales_for

_CHAINS = 4
_USUAL_DRAWS = 1000
# The copies of the paths that are held at once.
_COPIES = 8
# A past is short, and the estimate of one lasting step is given too, under this many points or this many spans.
_SHORT_PAST = 60
_SHORT_SPANS = 3
_FEWEST_IN_A_STEP = 3


def estimate_impact(
    y: SeriesLike,
    start: Label,
    controls: TableLike | None = None,
    season: Periods = "auto",
    level: float = 0.95,
    *,
    end: Label | None = None,
    holidays: Holidays = None,
    exposure: SeriesLike | None = None,
    log: bool | None = None,
    draws: int = _USUAL_DRAWS,
    seed: int | None = None,
    cores: int | None = None,
    progress: bool = True,
) -> Impact:
    """What an event did to a series: the gap from a forecast that has seen only the points before it.

    The event must not have moved the controls. The same estimate is made at earlier dates and on each control, where
    there was no event, and the errors of those placebo tests set the interval's width.

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    start : label
        The first point that the event may have affected.
    controls : DataFrame, Series or dict, optional
        Series that move with ``y``, on any calendar. One that breaks or stops after the start is left out.
    season : float, list of float or "auto", default "auto"
        The period of a season, or several, in the series' own steps: 12 for months, 7 or 365.25 for days. Its phase
        follows the labels. "auto" tries the calendar's periods, or the data's own where there are no dates, and may
        choose none.
    level : float, default 0.95
        The probability that the interval holds.
    end : label, optional
        The last point to count. By default the series' last.
    holidays : str, dict, DataFrame or list, optional
        A country or region such as "US", or names with their dates: see `components.Calendar`. With
        ``season="auto"``, days that stand out every year or month are learnt in any case, unless it is False.
    exposure : float or array_like, optional
        For counts: what each is out of.
    log : bool, optional
        Whether effects multiply. By default the points before the start decide.
    draws : int, default 1000
        A quarter of the number of paths.
    seed : int, optional
        Makes the result repeatable.
    cores : int, optional
        Threads to use, by default all. They change no result.
    progress : bool, default True
        Show a progress bar on a terminal.

    Returns
    -------
    Impact
        With ``summary()``, ``headline()``, ``peak``, ``weights``, ``placebos``, ``plot()`` and ``report(path)``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> control, noise = np.random.default_rng(0).normal(size=(2, 100))
    >>> y = 50 + 2 * control.cumsum() + noise + 5 * (np.arange(100) >= 80)
    >>> impact = sz.estimate_impact(y, 80, {"control": control.cumsum()}, seed=1)
    >>> round(impact.summary().at["average", "mean"])
    5
    """
    y = as_series(y)
    job = make_job(draws, _CHAINS, None, seed, cores, progress)
    modelling = {"season": season, "holidays": holidays, "log": log}
    impact = _impact(y, *_span(y, start, end), controls, exposure, modelling, level, job)
    impact.settings = as_arguments(modelling | {"end": end and show(impact.end), "exposure": exposure, "level": level})
    warn_of_verdicts(impact, "The counterfactual", "exact")
    return impact


def detectable_effect(
    y: SeriesLike,
    steps: int,
    controls: TableLike | None = None,
    season: Periods = "auto",
    level: float = 0.95,
    *,
    holidays: Holidays = None,
    exposure: SeriesLike | None = None,
    log: bool | None = None,
    seed: int | None = None,
    cores: int | None = None,
    progress: bool = True,
) -> pd.Series:
    """Plan a test: the smallest effect that `estimate_impact` would show four times in five.

    The last ``steps`` points stand in for those of the test, whose controls are not known yet.

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    steps : int
        How many steps the test would run for.
    controls : DataFrame, Series or dict, optional
        Series that move with ``y``, on any calendar. One that breaks or stops after the start is left out.
    season : float, list of float or "auto", default "auto"
        The period of a season, or several, in the series' own steps: 12 for months, 7 or 365.25 for days. Its phase
        follows the labels. "auto" tries the calendar's periods, or the data's own where there are no dates, and may
        choose none.
    level : float, default 0.95
        The probability that the interval holds.
    holidays : str, dict, DataFrame or list, optional
        A country or region such as "US", or names with their dates: see `components.Calendar`. With
        ``season="auto"``, days that stand out every year or month are learnt in any case, unless it is False.
    exposure : float or array_like, optional
        For counts: what each is out of.
    log : bool, optional
        Whether effects multiply. By default the points before the start decide.
    seed : int, optional
        Makes the result repeatable.
    cores : int, optional
        Threads to use, by default all. They change no result.
    progress : bool, default True
        Show a progress bar on a terminal.

    Returns
    -------
    Series
        The ``average``, ``cumulative`` and ``relative`` effect.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> y = np.random.default_rng(0).normal(100, 10, 400)
    >>> bool(0.04 < sz.detectable_effect(y, 28, seed=1)["relative"] < 0.08)
    True
    """
    y = as_series(y)
    job = make_job(_USUAL_DRAWS, _CHAINS, None, seed, cores, progress)
    start = len(y) - whole_number("steps", steps)
    if y.iloc[: max(start, 0)].count() < FEWEST_BEFORE or not y.iloc[start:].count():
        raise InputError(
            f"planning {steps} steps needs that many points at the end of y, and {FEWEST_BEFORE} observed ones before"
            f" them; y has {y.count()}"
        )
    modelling = {"season": season, "holidays": holidays, "log": log}
    return _impact(y, start, len(y), controls, exposure, modelling, level, job).detectable


def _impact(
    y: pd.Series,
    start: int,
    stop: int,
    controls: TableLike | None,
    exposure: SeriesLike | None,
    modelling: dict[str, Any],
    level: float,
    job: Job,
) -> Impact:
    number_between("level", level, 0, 1)
    y, per = _with_exposure(y, exposure)
    table = _aligned(controls, y).iloc[:stop]
    y = y.iloc[:stop]
    per = per[:stop]
    paths = _COPIES * job.chains * job.draws + PLACEBO_PATHS * table.shape[1]
    check_numbers(paths, stop - start, "pass an earlier end=, or average over longer periods")
    y = _without_fill_values(y, per, start)
    faults = plain_faults(table, y, start)
    with quietly(), single_threaded_blas():
        table = table.drop(columns=list(faults))
        scales = scales_for(y, table, per, start, **modelling)
        if broken := breaks(scales[0].surprises(), table, start):
            table = table.drop(columns=list(broken))
            scales = [scale.with_controls(table) for scale in scales]
        scaled = max(scales, key=lambda scale: scale.log_evidence)
        scaled.refine(*job.generators(1))
        expected = Counterfactual(scaled, per, job)
        notes = {name: f"is left out, since {reason}" for name, reason in (faults | broken).items()}
        impact = Impact(y, expected, list(table), notes, level, job)
        is_short = y.iloc[:start].count() < max(_SHORT_PAST, _SHORT_SPANS * (stop - start))
        if table.empty and is_short and y.iloc[start:].count() >= _FEWEST_IN_A_STEP:
            impact.step = _lasting_step([scaled, *scales], y, per, level, job)
    for caveat in scaled.model.caveats:
        warn(caveat, DataWarning)
    for name, note in impact.weights["note"].items():
        if note:
            warn(control_note(name, note), DataWarning)
    return impact


def _lasting_step(scales: list[Scaled], y: pd.Series, exposure: Array, level: float, job: Job) -> pd.DataFrame | None:
    """The interrupted-time-series estimate, on the first scale that can take every point."""
    scaled = next((scale for scale in scales if scale.takes_every_point), None)
    if scaled is None:
        return None
    steps = scaled.lasting_step(*job.generators(1))
    after = y.iloc[scaled.start :].mean()
    per = exposure[scaled.start :][y.iloc[scaled.start :].notna()].mean()
    sizes = -after * np.expm1(-steps) if scaled.setting.log else steps * per
    relative = sizes / (after - sizes) if np.all(after > sizes) else np.nan * sizes
    return band(np.column_stack([sizes, relative]), pd.Index(["size", "relative"]), level)[["mean", "lower", "upper"]]


def _without_fill_values(y: pd.Series, exposure: Array, start: int) -> pd.Series:
    """Before the start alone, since a later one may be the event's doing."""
    past = (y / exposure).iloc[:start]
    is_far = np.r_[far_spikes(past), np.zeros(len(y) - start, bool)]
    if is_far.any():
        warn(f"Values far outside all the others are left out of the past: at {listed(y.index[is_far])}.", DataWarning)
    return y.mask(is_far)


def _with_exposure(y: pd.Series, exposure: SeriesLike | None) -> tuple[pd.Series, Array]:
    """Where there is no exposure nothing was seen, and the nearest one stands in."""
    if exposure is None:
        return y, np.ones(len(y))
    counts, _, per = counts_out_of(as_counts(y, "counts", "for amounts leave exposure out"), exposure, "exposure")
    return counts.mask(per == 0), pd.Series(per).where(per > 0).ffill().bfill().to_numpy()


def _span(y: pd.Series, start: Label, end: Label | None) -> tuple[int, int]:
    at = position_from(as_label(start, y.index, "start"), y.index)
    stop = len(y)
    if end is not None:
        last = as_label(end, y.index, "end")
        stop = position_from(last, y.index) + (last in y.index)
    before = y.iloc[:at].count()
    if before < FEWEST_BEFORE:
        raise InputError(f"the start, {show(start)}, has {before} observed points before it, and needs {FEWEST_BEFORE}")
    if not y.iloc[at:stop].count():
        until = show(y.index[-1] if end is None else end)
        raise InputError(f"there is no observed point from the start, {show(start)}, to the end, {until}")
    return at, stop


def _aligned(controls: TableLike | None, y: pd.Series) -> pd.DataFrame:
    table, filled = align_factors(factor_table(controls), y)
    if filled.any():
        warn(carried_caveat(filled, "Values of the controls"), DataWarning)
    return table
