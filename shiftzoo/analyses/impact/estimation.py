"""What an event did: the series against a forecast of it from before the event, given control series."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from shiftzoo.analyses.impact.controls import select_controls, with_common_factor
from shiftzoo.fitting import fit, warn_of_verdicts
from shiftzoo.inference.diagnostics.verdict import Diagnosis
from shiftzoo.inference.fitting import make_job
from shiftzoo.models.core.calendar.finding import find_calendar
from shiftzoo.models.core.errors import DataWarning, InputError, number_between, quietly, warn
from shiftzoo.models.core.findings import Panel, band
from shiftzoo.models.core.priors import normal
from shiftzoo.models.core.series import as_label, as_series, position_from, show
from shiftzoo.models.core.series.clock import Clock
from shiftzoo.models.core.series.factors import align_factors, carried_caveat, factor_table
from shiftzoo.models.core.series.seasons import Season
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.engines.regression import powers
from shiftzoo.models.structural.presets import LinearDrift, LocalLevel
from shiftzoo.reports.document import impact_document
from shiftzoo.result import Fit, ModelCheck

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_BEFORE = 10
_FALSE_STARTS = 4


class _Counterfactual(NamedTuple):
    fit: Fit
    paths: Array


class Impact:
    """What `estimate_impact` returns.

    Attributes
    ----------
    counterfactual, pointwise, cumulative : DataFrame
        From the start on, with bands: what was to be expected, the effect, and its running sum.
    probability_positive : float
        That the total effect is above zero.
    controls : list of str
        Those that were used.
    false_starts : DataFrame
        The ``average`` effect found at each, with its ``sd`` and ``p_value``.
    fit : Fit
        Of the points before the start, by the likelier of a local level and a linear drift.
    """

    def __init__(self, y: pd.Series, counterfactual: _Counterfactual, level: float, false_starts: pd.DataFrame) -> None:
        self.fit, paths = counterfactual
        self.y, self.level, self.false_starts = y, level, false_starts
        self.controls: list[str] = list(self.fit.model.arguments["factors"])
        after = y.iloc[-paths.shape[1] :]
        self.start, self.end, seen = after.index[0], after.index[-1], after.notna().to_numpy()
        effects = after.to_numpy() - paths
        self.counterfactual, self.pointwise = band(paths, after.index, level), band(effects, after.index, level)
        self.cumulative = band(np.nancumsum(effects, axis=1), after.index, level)
        self._total, self._expected, self._count = effects[:, seen].sum(axis=1), paths[:, seen].sum(axis=1), seen.sum()
        self.probability_positive = float(np.mean(self._total > 0))

    def summary(self) -> pd.DataFrame:
        """The effect over the whole span.

        Returns
        -------
        DataFrame
            The rows ``average``, ``cumulative`` and ``relative``, and the columns ``mean``, ``lower`` and ``upper``.
            The relative effect is NaN unless the expected total is surely positive.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> control, noise = np.random.default_rng(0).normal(size=(2, 100))
        >>> y = 50 + 2 * control.cumsum() + noise + 5 * (np.arange(100) >= 80)
        >>> impact = sz.estimate_impact(y, 80, {"control": control.cumsum()}, seed=1)
        >>> list(impact.summary())
        ['mean', 'lower', 'upper']
        """
        # A share of something that may be zero or negative means nothing.
        relative = self._total / self._expected if self._expected.min() > 0 else np.nan * self._total
        draws = np.column_stack([self._total / self._count, self._total, relative])
        return band(draws, pd.Index(["average", "cumulative", "relative"]), self.level)[["mean", "lower", "upper"]]

    def headline(self) -> str:
        """The effect, in a plain sentence or two."""
        (mean, lower, upper), total, relative = self.summary().to_numpy()
        span, name = f"From {show(self.start)} to {show(self.end)}", self.y.name or "the series"
        interval = f"{self.level:.0%} interval {lower:+.3g} to {upper:+.3g}"
        if lower * upper <= 0:
            return f"{span} there is no clear effect on {name}: it is {mean:+.3g} on average ({interval})."
        share = "" if np.isnan(relative[0]) else f", or {relative[0]:+.1%} ({relative[1]:+.1%} to {relative[2]:+.1%})"
        return (
            f"{span}, {name} was {abs(mean):.3g} {'higher' if mean > 0 else 'lower'} on average than was to be"
            f" expected ({interval}). In all that is {total[0]:+.4g}{share}."
        )

    def diagnose(self) -> Diagnosis:
        """Whether the draws can be trusted."""
        return self.fit.diagnose()

    def check_model(self) -> ModelCheck:
        """Whether the model suits the earlier points, and whether false starts find effects too."""
        check, tried = self.fit.check_model(), self.false_starts
        used = f"Controls used: {', '.join(self.controls) or 'none'}."
        model = (
            f"The counterfactual is mostly a {type(self.fit.model).__name__}.{_season_sentence(self.fit.model)} {used}"
        )
        found = tried.index[tried["p_value"] < 0.05]
        if len(found) > 1 or (tried["p_value"] < 0.002).any():
            problem = (
                f"False starts, where nothing should have happened, find effects too: {', '.join(map(show, found))}."
                " So this effect may be the model's own error. Use better controls, or a calmer part of the past."
            )
            return replace(check, problems=[*check.problems, problem], notes=[*check.notes, model])
        calm = (
            f"{len(found)} of {len(tried)} false starts found an effect."
            if len(tried)
            else "There is too little before the start to try false ones."
        )
        return replace(check, notes=[*check.notes, model, calm])

    def plot(self) -> Figure:
        """The series against what was to be expected, the effect at each point, and its running sum."""
        from shiftzoo.reports.plots import draw_panels

        fitted, marks, percent = self.fit.fitted(self.level), [self.start], f"{self.level:.0%}"
        before = self.y.iloc[: len(fitted)] - fitted["mean"]
        zero, expected = pd.DataFrame({"no effect": 0.0}, self.y.index), pd.concat([fitted, self.counterfactual])
        title = f"{self.y.name or 'The series'}, and what was to be expected, with a {percent} band"
        return draw_panels(
            [
                Panel(title, self.y, expected, marks=marks),
                Panel("The effect at each point", before, self.pointwise, zero, marks=marks),
                Panel("The effect so far", band=self.cumulative, lines=zero, marks=marks),
            ]
        )

    def report(self, path: str | PathLike[str]) -> None:
        """Write one self-contained page of HTML.

        Parameters
        ----------
        path : str or path
            The file.
        """
        from shiftzoo.reports.page import write_page

        write_page(impact_document(self), path)

    def _repr_html_(self) -> str:
        from shiftzoo.reports.page import notebook_view

        return notebook_view(impact_document(self))

    def __repr__(self) -> str:
        return f"{self.headline()}\n{self.diagnose()}\n{self.check_model()}"


def estimate_impact(
    y: Any,
    start: Any,
    controls: Any = None,
    season: Any = "auto",
    level: float = 0.95,
    *,
    end: Any = None,
    holidays: Any = None,
    draws: int = 1000,
    seed: int | None = None,
    progress: bool = True,
) -> Impact:
    """What an event did to a series: the gap from a forecast that has seen only the points before it.

    The event must not have moved the controls. It also tries false starts in the earlier period, and raises a
    `ModelWarning` if those find effects too.

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    start : label
        The first point that the event may have affected.
    controls : DataFrame, Series or dict, optional
        Series that move with ``y``, on any calendar. Only those that earn a place are used.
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
    draws : int, default 1000
        Draws in each chain.
    seed : int, optional
        Makes the result repeatable.
    progress : bool, default True
        Show a progress bar on a terminal.

    Returns
    -------
    Impact
        With ``summary()``, ``headline()``, ``plot()``, ``report(path)``, ``diagnose()`` and ``check_model()``.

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
    y, job = as_series(y), make_job(draws, 4, None, seed, None, progress)
    number_between("level", level, 0, 1)
    at, stop = _span(y, start, end)
    y, table = y.iloc[:stop], _aligned(controls, y).iloc[:stop]
    settings = {"seed": job.seed, "progress": progress}
    counterfactual = _counterfactual(y, table, at, season, holidays, draws=draws, **settings)
    found, rows = counterfactual.fit.model.resolved_arguments(), {}
    # Stretches that do not overlap, from the later half of the past, as long as the real one or as they can be.
    length = min(stop - at, at // (2 * _FALSE_STARTS))
    for false_start in range(at - length * _FALSE_STARTS, at, length):
        stretch = y.iloc[: false_start + length]
        try:
            _span(stretch, stretch.index[false_start], None)
            paths = _counterfactual(
                stretch, table, false_start, found["season"], found["holidays"], draws=250, **settings
            ).paths
        except InputError:
            continue
        effects = np.nanmean(stretch.to_numpy()[false_start:] - paths, axis=1)
        # Draws are too few to count far tails, and a sum of forecast errors is close to a Student-t.
        p_value = 2 * special.stdtr(false_start / 2, -abs(effects.mean()) / effects.std())
        rows[y.index[false_start]] = (effects.mean(), effects.std(), p_value)
    false_starts = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="start"), ["average", "sd", "p_value"])
    impact = Impact(y, counterfactual, level, false_starts)
    warn_of_verdicts(impact, "The counterfactual", counterfactual.fit.backend)
    return impact


def _span(y: pd.Series, start: Any, end: Any) -> tuple[int, int]:
    at, stop = position_from(as_label(start, y.index, "start"), y.index), len(y)
    if end is not None:
        last = as_label(end, y.index, "end")
        stop = position_from(last, y.index) + (last in y.index)
    if (before := y.iloc[:at].count()) < _FEWEST_BEFORE:
        raise InputError(
            f"the start, {show(start)}, has {before} observed points before it, and needs {_FEWEST_BEFORE}"
        )
    if not y.iloc[at:stop].count():
        until = show(y.index[-1] if end is None else end)
        raise InputError(f"there is no observed point from the start, {show(start)}, to the end, {until}")
    return at, stop


def _aligned(controls: Any, y: pd.Series) -> pd.DataFrame:
    table, filled = align_factors(factor_table(controls), y)
    if filled.any():
        warn(carried_caveat(filled, "Values of the controls"), DataWarning)
    return table


def _counterfactual(
    y: pd.Series, controls: pd.DataFrame, at: int, season: Any, holidays: Any, **settings: Any
) -> _Counterfactual:
    """From the points before ``at`` alone: a local level and one with a drift, averaged by their evidence."""
    before, elapsed = y.iloc[:at], Clock(y.index).absences() is not None
    days = find_calendar(before, holidays, learn=isinstance(season, str))
    usual = days.removed_from(before)
    found, seen = Season(usual, season), before.notna().to_numpy()
    pattern: dict[str, Any] = {"season": season, "holidays": days, "elapsed": elapsed}
    candidates = with_common_factor(controls.iloc[: len(y)], at)
    times = found.clock.times() if elapsed else np.arange(at, dtype=float)
    known = np.vstack([powers(times, 0), found.columns(before.index).T])[:, seen]
    chosen = candidates[select_controls(usual.to_numpy()[seen], known, candidates.iloc[:at][seen])]
    with quietly():
        models: list[Any] = [LocalLevel(before, chosen.iloc[:at], **pattern)]
        # A drift matters once it rivals the noise over the whole past. A vaguer prior would never let one win.
        slope = np.hypot(
            np.polyfit(times[seen], before[seen], 1)[0], np.nanstd(np.diff(before[seen])) / np.sqrt(times[-1])
        )
        with suppress(InputError):  # A control may be a straight line itself.
            priors = {"slope_change": normal(0.0, slope)}
            models.append(LinearDrift(before, chosen.iloc[:at], **pattern, priors=priors))
        fits = [fit(model, "exact", check=False, **settings) for model in models]
    rng, evidence = np.random.default_rng([settings["seed"], 1]), np.array([one.log_evidence for one in fits])
    later = (y.index[at:], chosen.iloc[at:].to_numpy(), rng)
    paths = np.array([one.findings.predict_at(*later) for one in fits])  # type: ignore[attr-defined]
    owners = rng.choice(np.arange(len(fits)), paths[0].shape[:1], p=special.softmax(evidence))
    return _Counterfactual(fits[evidence.argmax()], paths[owners, np.arange(len(owners))])


def _season_sentence(model: Any) -> str:
    periods = " and ".join(f"{period:g}" for period in model.season)
    return f" It has a season of {periods} steps." if periods else " It has no season."
