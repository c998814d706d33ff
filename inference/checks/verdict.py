"""Joins every test of a model into one verdict: what was seen, what it does to the finding, and what would help."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import special

from shiftzoo.inference.checks import residual_tests as tests
from shiftzoo.inference.checks.priors import conflicts
from shiftzoo.inference.checks.rivals import brief_regimes, rivals
from shiftzoo.models.core import thresholds
from shiftzoo.models.core.findings import Findings, Panel
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.priors import Prior
from shiftzoo.models.core.residuals import Misfit, Residuals
from shiftzoo.models.core.series import show
from shiftzoo.models.core.series.clock import Clock
from shiftzoo.models.engines.numerics import Draws

_MOST_NAMED_COLUMNS = 5
_MOST_PLOTTED_LAGS = 40
# The normal quantile of a two-sided 95% range.
_Z_95 = 1.96
_FALSE_CHANGES = "Changes may be reported that are not real"
_WRONG_WIDTH = "The intervals and forecasts have the wrong width."
_MARK_MISSING = "If they are errors, mark them as missing (NaN)."
# For each kind: its effect on a finding of changes, its effect on any other, and the general advice.
_MEANINGS = {
    "mostly zero": (
        f"{_FALSE_CHANGES}.",
        _WRONG_WIDTH,
        "Sum the series over longer periods, or use RateShift if they are counts.",
    ),
    "stuck values": ("They pass for a regime, and may hide a real change.", _WRONG_WIDTH, _MARK_MISSING),
    "rounding": (
        "Runs of one value pass for regimes.",
        _WRONG_WIDTH,
        "Use MeanShift, which allows for it, or average over longer periods.",
    ),
    "season": (
        "It can hide a change, or pass for many.",
        "The fit follows it as if it were news, and the forecast leaves it out.",
        "Use find_changes, or a trend model with season=PERIOD.",
    ),
    "changing season": (
        "It can pass for changes.",
        "The forecast has the average pattern, and not the latest.",
        "Take logs if it grows with the level, or use a trend model with season_drift=True.",
    ),
    "calendar": (
        "They can pass for changes, or for a season.",
        "The fit follows them as if they were news, and the forecast leaves them out.",
        'Use find_changes, or a trend model with holidays="US" or your own country.',
    ),
    "smooth trend": ("The dates may mean nothing.", "", "Use SmoothTrend, or take logs if it grows by a percentage."),
    "wandering": ("The dates may mean nothing.", "", "Use SegmentedTrend or LocalLevel, which let noise wander."),
    "heavy tails, not changes": (f"{_FALSE_CHANGES}.", "", "Take logs if the values are positive. " + _MARK_MISSING),
    "brief regimes": (f"{_FALSE_CHANGES}.", "", _MARK_MISSING),
    "wild values": ("They may hide a change, or pass for one.", _WRONG_WIDTH, _MARK_MISSING),
    "trend": ("A steady drift is cut into steps, or left out.", "The forecast leaves it out.", "Use SmoothTrend."),
    "another change": ("A change has been missed.", "The estimates blend two regimes.", "Use SegmentedTrend."),
    "mean": ("", "The forecast is biased.", "Use LinearDrift."),
    "autocorrelation": (
        f"{_FALSE_CHANGES}, and the dates are too sure.",
        _WRONG_WIDTH,
        "Use SegmentedTrend, whose noise has memory.",
    ),
    "changing variance": (f"{_FALSE_CHANGES} in the noisy part.", _WRONG_WIDTH, "Use SegmentedTrend, or take logs."),
    "volatility clustering": (
        f"{_FALSE_CHANGES} in the noisy parts.",
        _WRONG_WIDTH,
        "Take logs, or use Garch on the differences.",
    ),
    "heavy tails": (
        f"{_FALSE_CHANGES}.",
        "The intervals are too narrow in the tails.",
        "Take logs, or mark the extremes as missing.",
    ),
    "skew": (f"{_FALSE_CHANGES}.", "The intervals are off centre.", "Take logs or square roots of the values."),
    "spread": (
        "Changes are missed or made up.",
        _WRONG_WIDTH,
        "Look at the priors that set the noise, with prior_sensitivity.",
    ),
    "prior conflict": (
        "The prior is deciding the finding.",
        "The prior is pulling the estimates.",
        "Give it a wider prior, or one in the data's units, with priors=.",
    ),
}
_RIVALS = ("smooth trend", "wandering", "heavy tails, not changes")
# What days that recur look like to the other tests. The search for them is too slow to be made without cause.
_LIKE_CALENDAR = ("season", "changing season", "wild values", "heavy tails", "skew", "brief regimes")
_STRUCTURE = ("trend", "another change", "mean", "autocorrelation")


@dataclass(frozen=True)
class ModelVerdict:
    problems: list[str]
    notes: list[str]
    table: pd.DataFrame = field(repr=False)
    residuals: pd.Series = field(repr=False)

    @property
    def ok(self) -> bool | None:
        """None if nothing is wrong only because there were no residuals to test."""
        if self.problems:
            return False
        return True if self.residuals.count() else None

    def panels(self) -> list[Panel]:
        z = self.residuals.dropna().to_numpy()
        lags = np.arange(1, min(len(z) // 3, _MOST_PLOTTED_LAGS) + 1)
        limit = _Z_95 / np.sqrt(len(z))
        chance = pd.DataFrame({"mean": 0.0, "lower": -limit, "upper": limit}, lags)
        correlations = pd.Series(tests.autocorrelations(z, len(lags)), lags)
        expected = special.ndtri((np.arange(len(z)) + 0.5) / len(z))
        diagonal = pd.DataFrame({"normal": expected}, expected)
        return [
            Panel("Standardised residuals: they should look like white noise", self.residuals),
            Panel(
                "Their autocorrelation, with the 95% range of chance", band=chance, spikes=correlations, across="lag"
            ),
            Panel(
                "Their quantiles: they should follow the line",
                points=pd.Series(np.sort(z), expected),
                lines=diagonal,
                across="normal quantile",
            ),
        ]

    def __str__(self) -> str:
        that_matters = "wrong" if self.table["ok"].all() else "that matters"
        opening = {
            True: f"The model suits the data: {len(self.table)} checks found nothing {that_matters}.",
            False: "The model does not suit the data, so the finding may be wrong.",
            None: "The model was not checked against the data.",
        }[self.ok]
        return "\n".join([opening, *(f"- {text}" for text in self.problems), *(f"Note: {text}" for text in self.notes)])

    __repr__ = __str__


@dataclass(frozen=True)
class _Column:
    """One series of a table, with what the tests read of a model."""

    y: pd.Series
    scored: pd.Series
    kind: str = "levels"
    arguments: Mapping[str, object] = field(default_factory=dict)
    priors: Mapping[str, Prior] = field(default_factory=dict)


def check_model(findings: Findings[Model], advice: Mapping[str, str] | None = None) -> ModelVerdict:
    """``advice`` takes the place of the model's own."""
    if columns := findings.column_residuals():
        return _check_columns(findings.model.y, columns)
    model = findings.model
    residuals = findings.residuals()
    estimates = {name: np.median(values, axis=0) for name, values in findings.parameter_draws().items()}
    if residuals is None:
        verdict = check_residuals(model, Residuals(np.full(len(model.y), np.nan), advice or {}), estimates)
        return replace(verdict, notes=["It gives no residuals. Use posterior predictive checks on fit.idata."])
    return check_residuals(model, residuals._replace(advice={**residuals.advice, **(advice or {})}), estimates)


def _check_columns(table: pd.DataFrame, columns: Mapping[str, Residuals]) -> ModelVerdict:
    """Each is checked as a series alone. The first that fails is shown, and a few among many are only noted."""
    verdicts = {}
    stride = math.ceil(len(columns) / thresholds.MOST_COLUMNS)
    for name in list(columns)[::stride]:
        alone = _Column(table[name], scored=table[name].notna())
        verdicts[name] = check_residuals(alone, columns[name], {})
    failed = [name for name, verdict in verdicts.items() if verdict.problems]
    if not failed:
        return replace(next(iter(verdicts.values())), notes=[])
    shown = verdicts[failed[0]]
    names = ", ".join(failed[:_MOST_NAMED_COLUMNS])
    named = f"It does not suit {len(failed)} of the {len(verdicts)} series that were checked ({names})."
    text = [f"{named} In {failed[0]}: {shown.problems[0]}"]
    is_widespread = len(failed) > thresholds.MOST_FAILING_SHARE * len(verdicts)
    return replace(shown, problems=text if is_widespread else [], notes=[] if is_widespread else text)


def all_misfits_but(*kinds: str) -> list[str]:
    return [kind for kind in _MEANINGS if kind not in kinds]


def check_residuals(model: Model | _Column, residuals: Residuals, estimates: Draws) -> ModelVerdict:
    """``estimates`` are set against the priors of those names."""
    notes = []
    misfits = []
    scores = pd.Series(np.nan, model.y.index, name="residuals")
    if np.isfinite(residuals.scores).sum() < thresholds.FEWEST_RESIDUALS:
        notes.append(f"Fewer than {thresholds.FEWEST_RESIDUALS} residuals are too few to test.")
    else:
        scores[:] = residuals.scores
        with np.errstate(all="ignore"):
            misfits = _run_tests(model, residuals)
    estimates = {name: x for name, x in (estimates | dict(residuals.estimates)).items() if np.size(x)}
    misfits += [*residuals.misfits, *conflicts(model.priors, estimates)]
    misfits = [misfit for misfit in misfits if misfit.kind not in residuals.allowed]
    causes = _causes([misfit for misfit in misfits if misfit.kind not in residuals.lesser])
    lesser = [misfit.seen for misfit in misfits if misfit.seen and misfit.kind in residuals.lesser]
    if lesser:
        notes.append(f"{' '.join(lesser)} That is unlikely to alter the finding, but makes the intervals rougher.")
    problems = [f"{misfit.seen} {_explain(misfit, residuals)}" for misfit in causes]
    rows = [(misfit.statistic, misfit.p_value, not misfit.seen) for misfit in misfits]
    table = pd.DataFrame(
        rows, pd.Index([misfit.kind for misfit in misfits], name="check"), ["statistic", "p_value", "ok"]
    )
    return ModelVerdict(problems, notes, table, scores)


def describe_wandering(verdict: ModelVerdict) -> str:
    """A model with no place for a step can deny one only if no move stands out, by a looser test than a warning's."""
    if verdict.table["p_value"].get("wild values", 1.0) >= thresholds.ABRUPT_MOVE_ALPHA:
        return "It wanders, with no abrupt change." if verdict.ok else "It wanders; an abrupt change is not ruled out."
    at = show((verdict.residuals - verdict.residuals.median()).abs().idxmax())
    size = verdict.table.at["wild values", "statistic"]
    return (
        f"It wanders, but its move at {at}, of {size:.1f} standard deviations, may be an abrupt change: "
        "name that date in events= to measure it."
    )


def _run_tests(model: Model | _Column, residuals: Residuals) -> list[Misfit]:
    seen = np.flatnonzero(np.isfinite(residuals.scores))
    regimes = residuals.regimes
    clock = Clock(model.y.index)
    labels = model.y.index[seen]
    raw = residuals.scores[seen]
    times = clock.times()[seen] if model.arguments.get("elapsed") else seen.astype(float)
    # Points that were set aside are no misfit. Zero returns that are left out still are.
    values = model.y.dropna() if model.kind == "returns" else model.y[model.scored]
    least_sd = 0.0 if model.kind == "levels" else thresholds.KNOWN_SCALE_SD
    wild, z = tests.wild_values(raw, labels, least_sd)
    misfits = [] if model.kind == "counts" else list(tests.repeated_values(values.to_numpy(), values.index))
    if not z.std() > thresholds.LEAST_RESIDUAL_SD:
        return [*misfits, wild]
    number = np.zeros(len(z), int) if regimes is None else regimes.number
    phases = clock.times(wall=True)[seen]
    expected = clock.calendar_periods()
    modelled = getattr(model, "season", ())
    season = tests.season(raw, phases, expected, modelled)
    if regimes is not None and number[-1] >= thresholds.CHANGES_THAT_HIDE_A_SEASON and not season.seen:
        season = tests.season(regimes.values, phases, expected)
    misfits.append(season)
    if regimes is not None and number[-1]:
        at, p_value = tests.largest_shift(z, number)
        missed = at if p_value < thresholds.ALPHA else None
        misfits += [*rivals(regimes, times, missed), brief_regimes(regimes, labels)]
    misfits += [wild, tests.trend(z, times, number, regimes is not None and regimes.sloped)]
    misfits += [tests.another_change(z, labels, number), tests.autocorrelation(z)]
    if regimes is None:
        misfits += [tests.mean(z), tests.spread(raw)]
    misfits += [*tests.changing_variance(z, labels), *tests.shape(z)]
    can_have_calendar = model.kind != "returns" and clock.step <= thresholds.LONGEST_CALENDAR_STEP
    if can_have_calendar and any(one.seen for one in misfits if one.kind in _LIKE_CALENDAR):
        calendar = tests.calendar(raw, labels)
        misfits.append(calendar)
        # A week's pattern that is left out is the larger fault. A calendar's days give a season of any other length.
        is_left_out = season.statistic in thresholds.WEEKLY_AND_DAILY_PERIODS and season.statistic not in modelled
        if calendar.seen and not is_left_out:
            misfits.remove(season)
    return misfits


def _causes(misfits: list[Misfit]) -> list[Misfit]:
    """One fault fails many tests, and advice for its symptoms would mislead. This keeps the likeliest causes."""
    tested = {misfit.kind for misfit in misfits}
    failed = {misfit.kind: misfit for misfit in misfits if misfit.seen}

    def among(*kinds: str) -> list[Misfit]:
        return [failed[kind] for kind in kinds if kind in failed]

    own = [misfit for kind, misfit in failed.items() if kind not in _MEANINGS]
    root = [misfit for misfit in own if misfit.kind == "not counts"]
    root = root or among("season", "calendar", "changing season", "mostly zero", "stuck values", "rounding")[:1]
    root = root or sorted(among(*_RIVALS), key=lambda misfit: -misfit.statistic)[:1]
    if not root:
        root = among("brief regimes", "wild values")[:1]
        structure = sorted(among(*_STRUCTURE), key=lambda misfit: misfit.p_value)[:1]
        # The smooth rivals have lost to a further change already.
        if "smooth trend" in tested:
            structure = among("another change") or structure
        noise = among("changing variance", "volatility clustering", "skew", "heavy tails", "spread")[:1]
        root = (root or structure + own + noise)[:2]
    return root + among("prior conflict")


def _explain(misfit: Misfit, residuals: Residuals) -> str:
    kind = misfit.kind
    on_changes, on_others, general = _MEANINGS.get(kind, ("", "", ""))
    is_about_changes = residuals.regimes is not None or (residuals.lesser and on_changes)
    effect = on_changes if is_about_changes else on_others
    advice = residuals.advice.get(kind, general)
    return f"{effect} {advice}".strip().replace("PERIOD", f"{misfit.statistic:g}")
