"""One call that finds the changes in a series: it builds the few models that could suit, and weighs their evidence."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.special import softmax

from shiftzoo.fitting import fit, warn_of_verdicts
from shiftzoo.inference.fitting import make_job, single_threaded_blas
from shiftzoo.models.core.errors import DataWarning, InputError, quietly, warn
from shiftzoo.models.core.residuals import normal_log_likelihood, student_log_likelihood, within_regimes
from shiftzoo.models.core.series import as_series
from shiftzoo.models.core.series.clock import Clock
from shiftzoo.models.core.series.outliers import tick_of
from shiftzoo.models.engines.regression import robust_sd
from shiftzoo.models.segments.base import SegmentModel
from shiftzoo.models.segments.model import (
    MeanShift,
    ProportionShift,
    RateShift,
    RegressionShift,
    SegmentedTrend,
    VarianceShift,
)
from shiftzoo.models.structural.presets import LinearDrift, LocalLevel, SmoothTrend

if TYPE_CHECKING:
    from shiftzoo.typed import ChangesFit

_FEWEST = 8
_MIN_LENGTH = 4
# A line that takes this many lengths of the series to move is level.
_FLAT = 1000
# At a kink, SegmentedTrend pays for a jump and a new variance that it does not use, and a curve would win unfairly.
_CURVE_HANDICAP = 3.0
# Below this a normal density is no fair stand-in for a count's probability.
_LARGE_COUNT = 5
# A change is reported only if all the candidates together give no change less than this.
_DOUBT = 0.25
_CLOSE = 0.1


class Candidate(NamedTuple):
    story: str
    model: Any
    # Added to the log evidence, so that all are of the series as it was given.
    correction: float = 0.0
    # Added too if it finds no change.
    calm_gain: float = 0.0


def find_changes(
    y: Any,
    exposure: Any = None,
    trials: Any = None,
    factors: Any = None,
    season: Any = "auto",
    *,
    holidays: Any = None,
    draws: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    cores: int | None = None,
    progress: bool = True,
) -> ChangesFit:
    """Find the changes in a series, with no model named.

    It works out the kind of data, the season, the outliers and whether time is irregular, and fits the likeliest of
    the few models that could suit. "No change" is an answer, and so is "it wanders".

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    exposure : float or array_like, optional
        For counts: what each is out of.
    trials : int or array_like, optional
        For successes: the number of trials at each point.
    factors : DataFrame, Series or dict, optional
        Regressors whose coefficients may break.
    season : float, list of float or "auto", default "auto"
        The period of a season, or several, in the series' own steps: 12 for months, 7 or 365.25 for days. Its phase
        follows the labels. "auto" tries the calendar's periods, or the data's own where there are no dates, and may
        choose none.
    holidays : str, dict, DataFrame or list, optional
        A country or region such as "US", or names with their dates: see `components.Calendar`. With
        ``season="auto"``, days that stand out every year or month are learnt in any case, unless it is False.
    draws : int, default 1000
        Draws in each chain.
    chains : int, default 4
        Independent chains.
    seed : int, optional
        Makes the result repeatable.
    cores : int, optional
        Threads to use, by default all. They change no result.
    progress : bool, default True
        Show a progress bar on a terminal.

    Returns
    -------
    Fit
        The winner's, with ``changepoints``, and ``candidates``: what was tried, and why this won.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo.datasets import coal_disasters
    >>> fit = sz.find_changes(coal_disasters(), seed=1)
    >>> fit.changepoints[0], fit.candidates["model"].iloc[0]
    (1891, 'RateShift')
    """
    y, job = as_series(y, least=_FEWEST), make_job(draws, chains, None, seed, cores, progress)
    if sum(given is not None for given in (exposure, trials, factors)) > 1:
        raise InputError("give only one of exposure, trials and factors")
    with quietly(), single_threaded_blas():
        candidates, remarks = _candidates(y, exposure, trials, factors, season, holidays)
        table = _weigh(candidates, job)
    best = _choose(table)
    model = candidates[best].model
    if model.outliers and not any("outliers" in caveat for caveat in model.caveats):
        model.caveats.append(model.outlier_caveat())
    for caveat in model.caveats:
        warn(caveat, DataWarning)
    with quietly():
        # A seasonal chain starts at its mode, and needs little tuning.
        size: dict[str, Any] = {"draws": draws, "chains": chains, "tune": 100, "cores": cores}
        result = fit(model, **size, seed=job.seed, progress=progress, check=False)
    table["chosen"] = table.index == best
    table["reason"] = [_reason(table, row, best) for row in table.index]
    table["remark"] = np.where(table["chosen"], " ".join([*remarks, *_close_call(table, best)]), "")
    result.run.candidates = table.sort_values("log_evidence", ascending=False, kind="stable").to_dict("list")
    warn_of_verdicts(result, f"{type(model).__name__}, the best of the candidates,", result.backend)
    return cast("ChangesFit", result)


def _candidates(
    y: pd.Series, exposure: Any, trials: Any, factors: Any, season: Any, holidays: Any
) -> tuple[list[Candidate], list[str]]:
    """They all score the same points, so that their evidence compares."""
    elapsed = Clock(y.index).absences() is not None
    remarks = ["The gaps in time are allowed for."] * elapsed
    shared: dict[str, Any] = {"elapsed": elapsed, "holidays": holidays, "min_length": min(_MIN_LENGTH, y.count() // 4)}
    if factors is not None:
        first = RegressionShift(y, factors, season=season, outliers="auto", **shared)
        return _regressions(first, shared), remarks
    values = y.dropna()
    if (
        exposure is not None
        or trials is not None
        or (values.min() >= 0 and not (values % 1).any() and values.max() < 1e12)
    ):
        return _counts(y, exposure, trials, season, shared), remarks
    correction = 0.0
    if _grows_by_percentages(values.to_numpy()):
        y, correction = np.log(y).rename(f"log {y.name or 'y'}"), -np.log(values).sum()
        remarks.append("The noise grows with the level, so all figures are of the logs.")
    return _levels(y, season, "auto", shared, correction), remarks


def _grows_by_percentages(values: np.ndarray) -> bool:
    """Whether the moves are far likelier in logs, with tails heavy enough that steps and spikes do not decide it."""
    if values.min() <= 0 or values.max() < 2 * values.min() or tick_of(values):
        return False
    plain, logs = (student_log_likelihood(moves - np.median(moves)) for moves in np.diff([values, np.log(values)]))
    return bool(logs - np.log(values[1:]).sum() - plain > 5 + 0.04 * len(values))


def _levels(y: pd.Series, season: Any, outliers: Any, shared: dict[str, Any], correction: float) -> list[Candidate]:
    steps = MeanShift(y, season=season, outliers=outliers, **shared)
    same: dict[str, Any] = {"outliers": steps.outliers, "season": season if steps.season else None}
    shared = shared | {"holidays": steps.resolved_arguments()["holidays"] or False}
    found = [Candidate("steps in the mean", steps, correction + _gain_of_any_shape(steps))]
    if steps.season and isinstance(season, str) and not Clock(y.index).dated:
        # Steps that come at even intervals look like a season too.
        found.append(Candidate("steps, and no season", MeanShift(y, outliers=steps.outliers, **shared), correction))
    values = steps.observed[steps.scored]
    if np.mean(np.diff(values) == 0) > 0.6:
        return found  # The other models would take the ties for an absence of noise.
    level = SegmentedTrend(y, span=_FLAT * len(y), **same, **shared)
    found.append(Candidate("steps, or changes in the noise", level, correction))
    found.append(Candidate("steps, kinks or changes in the noise", SegmentedTrend(y, **same, **shared), correction))
    if not steps.has_pattern and not tick_of(values):
        # Its centre is fitted, which BIC pays for.
        variance = VarianceShift(y, centre=float(np.median(values)), outliers=steps.outliers, **shared)
        found.append(Candidate("changes in the variance alone", variance, correction - 0.5 * np.log(4 * len(values))))
    for story, family, handicap in (
        ("a level that wanders", LocalLevel, 0.0),
        ("a drift that wanders", LinearDrift, 0.0),
        ("a smooth curve", SmoothTrend, _CURVE_HANDICAP),
    ):
        with suppress(InputError):  # They refuse a series with no noise.
            model = family(y, **same, elapsed=shared["elapsed"], holidays=shared["holidays"])
            # One that sets recurring zeros aside would be scored on fewer points.
            found += [Candidate(story, model, correction - handicap)] if np.all(model.scored == steps.scored) else []
    return found


def _gain_of_any_shape(steps: MeanShift) -> float:
    """What heavy tails or skew would add to its log evidence, by BIC. Unallowed for, they pass for changes of variance.

    The noise is then Johnson's S_U: normal after an inverse hyperbolic sine, whose centre and width are on a grid.
    """
    values = (steps.observed - steps._timeline.known["rough_season"])[steps.scored]
    if tick_of(steps.observed[steps.scored]):
        return 0.0
    likelihood = steps._given_season(steps._rough)
    errors = within_regimes(values, np.r_[0, likelihood.best(likelihood.starting_points()[0])[:-1].cumsum()])
    sd = robust_sd(errors)
    if not sd > 1e-6 * values.std():
        return 0.0
    shapes = [
        (errors - np.median(errors) - sd * centre, sd * width)
        for centre in np.arange(-6, 7) / 3
        for width in (0.3, 0.6, 1.2, 2.4)
    ]
    best = max(
        normal_log_likelihood(_centred(np.arcsinh(gaps / width))) - np.log(np.hypot(gaps, width)).sum()
        for gaps, width in shapes
    )
    return max(best - normal_log_likelihood(errors) - 0.5 * np.log(len(errors)), 0.0)


def _gain_of_roots(values: np.ndarray) -> float:
    """What a normal model of counts would add to its log evidence if its noise grew with the level, as theirs does."""
    shifted = values + 0.1 * np.quantile(values, 0.25)
    plain, roots = (normal_log_likelihood(_centred(np.diff(x))) for x in (shifted, 2 * np.sqrt(shifted)))
    return max(roots - 0.5 * np.log(shifted).mean() * (len(values) - 1) - plain, 0.0)


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean()


def _counts(y: pd.Series, exposure: Any, trials: Any, season: Any, shared: dict[str, Any]) -> list[Candidate]:
    yes_or_no = exposure is None and trials is None and y.max() <= 1
    trials = 1 if yes_or_no else trials
    if trials is not None:
        ProportionShift(y, trials)  # For its refusals.
    per = exposure if trials is None else trials
    probe = RateShift(y, per, season=season, **shared)
    per = 1.0 if per is None else probe.arguments["exposure"]
    typical = y if trials is None else np.minimum(y, per - y)
    found, outliers, periods = list[Candidate](), list[Any](), probe.season
    if typical.quantile(0.25) >= _LARGE_COUNT:
        shares = (y / per).rename(
            y.name if np.all(per == 1) else f"{y.name or 'y'} per {'unit' if trials is None else 'trial'}"
        )
        found = _levels(shares, season, "auto", shared, 0.0)
        # Overdispersed counts have a long tail of their own, so only the far spikes are set aside.
        outliers = found[0].model.outliers if len(found[0].model.outliers) <= 3 else _far_spikes(found[0].model)
        found = found if outliers == found[0].model.outliers else _levels(shares, season, outliers, shared, 0.0)
        jacobian = -np.log((per + 0 * y)[found[0].model.scored]).sum()
        periods, roots = periods or found[0].model.season, _gain_of_roots(shares[found[0].model.scored].to_numpy())
        # A gain for the noise's shape has counted the same skew already.
        found = [one._replace(calm_gain=max(roots - max(one.correction, 0.0), 0.0)) for one in found]
        found = [one._replace(correction=one.correction + jacobian) for one in found]
    elif not yes_or_no:
        outliers = _far_spikes(MeanShift(y, outliers="auto"))
    if trials is not None and (yes_or_no or not periods) and not probe.holidays:
        return [Candidate("changes in a probability", ProportionShift(y, trials, outliers=outliers, **shared)), *found]
    same: dict[str, Any] = {"season": season if probe.season else periods or None, "outliers": outliers} | shared
    rates = [
        Candidate(f"changes in a {noise} rate", RateShift(y, exposure if trials is None else trials, noise, **same))
        for noise in ("poisson", "negative-binomial")
    ]
    return rates + found


def _far_spikes(model: SegmentModel) -> list[Any]:
    kept, aside = model.y[model.scored], model.y[model.outliers]
    reach = 3 * max(kept.max() - kept.min(), 0.0 if (kept % 1).any() else 3.0)
    return aside.index[(aside > kept.max() + reach) | (aside < kept.min() - reach)].tolist()


def _regressions(first: RegressionShift, shared: dict[str, Any]) -> list[Candidate]:
    same: dict[str, Any] = {"outliers": first.outliers, "season": first.season or None, "elapsed": shared["elapsed"]}
    same["holidays"] = first.resolved_arguments()["holidays"]
    found = [Candidate("breaks in the regression", first)]
    with suppress(InputError):
        found.append(
            Candidate("fixed coefficients on a level that wanders", LocalLevel(first.y, first.factors, **same))
        )
    return found


def _weigh(candidates: list[Candidate], job: Any) -> pd.DataFrame:
    rows = []
    for (story, model, correction, calm_gain), rng in zip(candidates, job.generators(len(candidates)), strict=True):
        evidence, none = np.nan, np.nan
        with suppress(RuntimeError):  # Its posterior is too irregular for quadrature, which its row says.
            segmented = isinstance(model, SegmentModel)
            evidence, none = (
                model.quick_evidence(job, rng) if segmented else (model.exact_posterior(job).log_evidence, 1.0)
            )
        rows.append((type(model).__name__, story, evidence + correction + calm_gain * (none > 0.5), min(none, 1.0)))
    table = pd.DataFrame(rows, columns=["model", "story", "log_evidence", "no_change"])
    if table["log_evidence"].isna().all():
        raise RuntimeError("no candidate could be weighed; fit a model by name, with another backend")
    table.insert(3, "probability", softmax(table["log_evidence"].fillna(-np.inf)))
    return table


def _choose(table: pd.DataFrame) -> int:
    """The likeliest, unless it sees a change that the candidates together doubt."""
    calm = table[table["no_change"] > 0.5]
    doubted = (table["probability"] * table["no_change"]).sum() > _DOUBT and len(calm)
    return int((calm if doubted else table)["log_evidence"].idxmax())


def _close_call(table: pd.DataFrame, best: int) -> list[str]:
    """The winner's own probabilities would hide that a rival which says the opposite came near."""
    calm = table["no_change"] > 0.5
    rivals = table.loc[calm != calm[best]].set_index("story")["probability"]
    if rivals.sum() < _CLOSE:
        return []
    return [f"It is a close call: the other reading ({rivals.idxmax()}) has probability {rivals.sum():.2f}."]


def _reason(table: pd.DataFrame, row: int, best: int) -> str:
    lead = table.at[best, "log_evidence"] - table["log_evidence"]
    if row != best:
        if np.isnan(lead[row]):
            return "Its evidence could not be worked out."
        return (
            f"Its log evidence is {lead[row]:.1f} lower."
            if lead[row] >= 0
            else "The other candidates doubt its changes."
        )
    if lead.min() < 0:
        return "It is the likeliest with no change, and the candidates together do not rule that out."
    return (
        f"It has the most evidence, by {lead.drop(best).min():.1f} in logs."
        if len(table) > 1
        else "No other model suits such data."
    )
