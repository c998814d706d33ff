"""What ``estimate_impact`` returns."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from shiftzoo.analyses.impact import wording
from shiftzoo.analyses.impact.counterfactual import Counterfactual
from shiftzoo.analyses.impact.placebos import DATE
from shiftzoo.analyses.impact.shape import differing_thirds, passing_sign, shape_of
from shiftzoo.inference.checks.verdict import all_misfits_but, check_residuals
from shiftzoo.inference.diagnostics.table import LastTable, Variable
from shiftzoo.inference.diagnostics.verdict import Diagnosis, diagnose
from shiftzoo.inference.job import Job, Run
from shiftzoo.models.core.errors import one_of
from shiftzoo.models.core.findings import Panel, band
from shiftzoo.models.core.residuals import Residuals
from shiftzoo.models.core.series import show
from shiftzoo.models.core.types import FilePath
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.structural.counterfactual.methods import Regression
from shiftzoo.models.structural.counterfactual.scaled import SERIES
from shiftzoo.reports.document import Document
from shiftzoo.result import Fit, ModelCheck

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The probability with which the smallest detectable effect would be seen.
_POWER = 0.8
# A control counts as used if it is likely to be in the regression, or has this much of the synthetic control.
_USED_PROBABILITY = 0.5
_USED_SHARE = 0.02
# The misfits that the placebo tests do not make up for, with what to do about them.
_ADVICE = {
    "season": "Add PERIOD to season=.",
    "calendar": 'Name those dates in holidays=, or pass a country such as "US".',
}
# A clear effect is in doubt if this many times as many placebos are as large as should be.
_TOO_MANY = 2.0
# A plot shows the past for this many spans, or this many points if that is more.
_SPANS_SHOWN = 4
_FEWEST_SHOWN = 100
# The attributes that an export holds as they are.
_EXPORTED = (
    "start", "end", "level", "probability_positive", "step", "controls", "weights", "season", "placebos",
    "false_starts",
)  # fmt: skip


class Impact:
    """What `estimate_impact` returns. All of it is in the series' own units.

    Parameters
    ----------
    y : Series
        The series, up to the last point that counts.
    expected : Counterfactual
        The paths that were to be expected without the event, and the placebo tests.
    names : list of str
        The controls that those were made from.
    notes : dict of str
        By control, why it was left out.
    level : float
        The probability that an interval holds.
    job : Job
        The seed, and the number of draws.

    Attributes
    ----------
    counterfactual, pointwise, cumulative : DataFrame
        From the start on, with bands: what was to be expected, the effect, and its running sum.
    probability_positive : float
        That the total effect is above zero.
    is_clear : bool
        Whether the interval of the average effect leaves zero out.
    peak : Series
        The effect's largest value: its ``date``, ``mean``, ``lower`` and ``upper``. Then the stretch for which the
        effect lasted: its ``first`` and ``last`` labels, its ``points`` and ``total``, and whether it has ``faded``.
    detectable : Series
        The smallest ``average``, ``cumulative`` and ``relative`` effect that would be clear four times in five.
    step : DataFrame or None
        Where the past is short and has no control, the ``size`` and ``relative`` size of one lasting step.
    controls : list of str
        Those that were used, the weightiest first.
    weights : DataFrame
        By control: its ``weight`` in the counterfactual; its ``probability`` of being in the regression, and its
        ``coefficient`` there; its share of the ``synthetic`` control; and a ``note`` if it was not trusted.
    methods : Series
        The shares of the regression and of the synthetic control.
    placebos : DataFrame
        For each placebo test: its ``kind``, "date" or "control"; its ``start`` and ``series``; the ``average`` effect
        that it found, with its ``sd`` and ``p_value``; and its ``score``, in the sds that the model alone expects.
    false_starts : DataFrame
        The ``average``, ``sd`` and ``p_value`` of the placebo tests at earlier dates.
    """

    def __init__(
        self, y: pd.Series, expected: Counterfactual, names: list[str], notes: dict[str, str], level: float, job: Job
    ) -> None:
        self.y = y
        self.level = level
        self.seed = job.seed
        # The arguments that were given, as a report writes them.
        self.settings = ""
        self.step: pd.DataFrame | None = None
        self.season = list(expected.scaled.setting.clear_periods)
        self.methods = expected.shares
        self._job = job
        self._expected = expected
        self._names = [str(y.name or "the series"), *names]
        after = y.iloc[expected.span.start :]
        self.start, self.end = after.index[[0, -1]]
        self._seen = after.notna().to_numpy()
        self._labels = after.index[self._seen]
        effects = after.to_numpy() - expected.paths
        self.counterfactual = band(expected.paths, after.index, level)
        self.pointwise = band(effects, after.index, level)
        self.cumulative = band(np.nancumsum(effects, axis=1), after.index, level)
        self._effects = effects[:, self._seen]
        self._usual = self.counterfactual["mean"].to_numpy()[self._seen]
        self._totals = self._effects.sum(axis=1)
        self._expected_totals = after.sum() - self._totals
        self.probability_positive = float(np.mean(self._totals > 0))
        self.is_clear = bool(self.summary().loc["average", ["lower", "upper"]].prod() > 0)
        self.weights = self._weights_table(notes)
        self.controls = self._used_controls()
        self.placebos = self._placebo_table()
        dates = self.placebos[self.placebos["kind"] == DATE]
        self.false_starts = dates.set_index("start")[["average", "sd", "p_value"]]
        self.detectable = self._detectable()
        sign = np.sign(self._totals.mean()) if self.is_clear else self._passing_sign()
        self.peak = self._peak(sign or np.sign(self._totals.mean()))
        self._is_passing = bool(sign) and (self.peak["faded"] or not self.is_clear)

    @cached_property
    def fit(self) -> Fit:
        """The same components, with the weighted controls as a factor, fitted to the points before the start."""
        from shiftzoo.fitting import fit

        model = self._expected.scaled.earlier_model((self._expected.weights @ self.methods).to_numpy())
        return fit(model, "gibbs", draws=self._job.draws, seed=self.seed, progress=self._job.progress, check=False)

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
        draws = np.column_stack([self._totals / len(self._labels), self._totals, self._relative(self._totals)])
        return band(draws, pd.Index(["average", "cumulative", "relative"]), self.level)[["mean", "lower", "upper"]]

    def headline(self) -> str:
        """The effect, in a few plain sentences."""
        return wording.headline(self, self._is_passing, differing_thirds(self._effects, self._usual, self.level))

    def diagnose(self) -> Diagnosis:
        """Whether the draws can be trusted. They are independent, so there need only be enough of them."""
        totals = np.random.default_rng(self.seed).permutation(self._totals)[: self._job.chains * self._job.draws]
        variables = {"effect": Variable(totals.reshape(self._job.chains, -1), {})}
        return diagnose(variables, 0, Run({}, independent=True), {}, self._expected.scaled.model.caveats, LastTable())

    def check_model(self) -> ModelCheck:
        """Whether the model suits the earlier points, and whether placebo tests find effects as large."""
        expected = self._expected
        scaled = self._expected.scaled
        errors = scaled.one_step_errors(np.random.default_rng(self.seed))
        lesser = all_misfits_but(*(["season"] if scaled.model.holidays else _ADVICE))
        residuals = Residuals(errors / np.sqrt(np.nanmean(errors**2)), _ADVICE, lesser=lesser)
        check = check_residuals(scaled.model, residuals, {})
        widened = self._totals.std() / (expected.window.sd * self._own_unit * len(self._labels))
        notes = [wording.method_note(self, scaled.setting.log, self.season), wording.placebo_note(self, widened)]
        notes += [wording.control_note(name, note) for name, note in self.weights["note"].items() if note]
        check = ModelCheck(**vars(check))
        return replace(check, problems=[*check.problems, *self._rival_placebos()], notes=[*check.notes, *notes])

    def plot(self, kind: str = "effect") -> Figure:
        """Draw the effect.

        Parameters
        ----------
        kind : {"effect", "placebos"}, default "effect"
            The series against what was to be expected, the effect at each point, and its running sum. Or the running
            sum among those of the placebo tests.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.random.default_rng(0).normal(size=100) + 3 * (np.arange(100) >= 90)
        >>> figure = sz.estimate_impact(y, 90, seed=1).plot("placebos")
        """
        from shiftzoo.reports.plots import draw_panels

        is_plain = one_of("kind", kind, ("effect", "placebos")) == "effect"
        return draw_panels(self._effect_panels() if is_plain else [self._placebo_panel()])

    def report(self, path: FilePath) -> None:
        """Write one self-contained page of HTML.

        Parameters
        ----------
        path : str or path
            The file.
        """
        from shiftzoo.reports.page import write_page

        write_page(impact_document(self), path)

    def _relative(self, totals: Array) -> Array:
        """A share of something that may be zero or negative means nothing."""
        return totals / self._expected_totals if self._expected_totals.min() > 0 else np.nan * self._expected_totals

    def _detectable(self) -> pd.Series:
        """The larger of those of a rise and of a fall."""
        errors = self._totals - np.median(self._totals)
        tail = (1 - self.level) / 2
        low, weak, strong, high = np.quantile(errors, [tail, 1 - _POWER, _POWER, 1 - tail])
        total = max(high - weak, strong - low)
        relative = np.median(self._relative(np.full(len(errors), total)))
        return pd.Series({"average": total / len(self._labels), "cumulative": total, "relative": relative})

    def _weights_table(self, notes: dict[str, str]) -> pd.DataFrame:
        expected = self._expected
        scaled = self._expected.scaled
        columns = {
            "weight": (expected.weights @ self.methods).to_numpy(),
            "probability": scaled.inclusion,
            "coefficient": expected.weights[Regression.name].to_numpy(),
            "synthetic": scaled.synthetic_weights,
        }
        table = pd.DataFrame(columns, pd.Index(self._names[1:], name="control", dtype=object))
        table = table.iloc[np.argsort(-np.abs(table["weight"].to_numpy()) * scaled.sizes[1:], kind="stable")]
        notes = notes | {self._names[column]: wording.STRAY for column in expected.weighty_strays}
        table = table.reindex([*table.index, *(name for name in notes if name not in table.index)], fill_value=0.0)
        return table.assign(note=[notes.get(name, "") for name in table.index])

    def _used_controls(self) -> list[str]:
        table = self.weights
        regression, synthetic = np.r_[self.methods, 0.0][:2]
        in_regression = (table["probability"] > _USED_PROBABILITY) & (regression > 0)
        in_synthetic = table["synthetic"] * synthetic > _USED_SHARE
        return list(table.index[in_regression | in_synthetic])

    def _placebo_table(self) -> pd.DataFrame:
        placebos = self._expected.placebos
        width = self._expected.width
        scores = np.array([one.score for one in placebos])
        sds = np.array([one.sd * one.own_unit for one in placebos])
        columns = {
            "kind": pd.Series([one.kind for one in placebos], dtype=object),
            "start": self.y.index[[one.start for one in placebos]],
            "series": pd.Series([self._names[one.column] for one in placebos], dtype=object),
            "average": scores * sds,
            "sd": width.factor * sds,
            "p_value": width.p_values(scores),
            "score": scores,
        }
        return pd.DataFrame(columns).rename_axis("placebo")

    @property
    def _own_unit(self) -> float:
        return float(self._expected.own_units[self._seen].mean())

    @cached_property
    def _placebo_errors(self) -> Array:
        """A row for each, as if it had had this series' sizes. A shorter one ends in NaN."""
        expected = self._expected
        rows = np.full((len(expected.placebos), len(self._seen)), np.nan)
        for row, one in zip(rows, expected.placebos, strict=True):
            # One at an earlier date has this series' sizes already.
            row[: len(one.errors)] = one.errors * (1.0 if one.column == SERIES else expected.window.sd / one.sd)
        return rows * expected.own_units

    def _passing_sign(self) -> float:
        return passing_sign(self._effects, np.nan_to_num(self._placebo_errors[:, self._seen]), self.level)

    def _peak(self, sign: float) -> pd.Series:
        shape = shape_of(self._effects, self._usual, sign, self.level)
        date, first, last = self._labels[[shape.peak, shape.first, shape.last]]
        peak = {"date": date, **self.pointwise.loc[date, ["mean", "lower", "upper"]], "first": first, "last": last}
        total = self._effects[:, shape.first : shape.last + 1].mean(axis=0).sum()
        return pd.Series(
            peak | {"points": shape.last - shape.first + 1, "total": total, "faded": shape.has_faded}, dtype=object
        )

    def _rival_placebos(self) -> list[str]:
        score = abs(self._totals.mean()) / (self._expected.window.sd * self._own_unit * len(self._labels))
        rivals = self.placebos[self.placebos["score"].abs() >= score]
        if not self.is_clear or len(rivals) <= _TOO_MANY * (1 - self.level) * len(self.placebos):
            return []
        names = [show(row.start) if row.kind == DATE else row.series for row in rivals.itertuples()]
        return [
            f"{len(rivals)} of {len(self.placebos)} placebo tests, where nothing should have happened, find an effect"
            f" as large ({', '.join(names[:5])}). So this one may be the model's own error. Use better controls, or a"
            " calmer part of the past."
        ]

    def _effect_panels(self) -> list[Panel]:
        start = self._expected.span.start
        marks = [self.start]
        shown = self.y.iloc[max(start - max(_SPANS_SHOWN * len(self._seen), _FEWEST_SHOWN), 0) :]
        earlier = pd.Series(np.nan, self.y.index)
        for one in self._expected.placebos:
            if one.kind == DATE:
                earlier.iloc[one.start : one.start + len(one.expected)] = one.expected
        zero = pd.DataFrame({"no effect": 0.0}, shown.index)
        earlier = earlier[shown.index]
        title = f"{self.y.name or 'The series'}, and what was to be expected, with a {self.level:.0%} band"
        forecasts = earlier.to_frame("placebo forecasts") if earlier.count() else None
        return [
            Panel(title, shown, self.counterfactual, forecasts, marks=marks),
            Panel(
                "The effect at each point. Dots are the placebo forecasts' errors",
                shown - earlier,
                self.pointwise,
                zero,
                marks=marks,
            ),
            Panel("The effect so far", band=self.cumulative, lines=zero, marks=marks),
        ]

    def _placebo_panel(self) -> Panel:
        labels = self.cumulative.index
        total = self.cumulative["mean"]
        others = pd.DataFrame(self._placebo_errors.cumsum(axis=1).T, labels)
        by_chance = self.cumulative[["mean", "lower", "upper"]].rsub(total, axis=0)
        title = f"The effect so far, among {others.shape[1]} placebos (grey) and the {self.level:.0%} range of chance"
        return Panel(title, band=by_chance, lines=total.to_frame("the effect"), others=others)

    def _repr_html_(self) -> str:
        from shiftzoo.reports.page import notebook_view

        return notebook_view(impact_document(self))

    def __repr__(self) -> str:
        return f"{self.headline()}\n{self.diagnose()}\n{self.check_model()}"


def impact_document(impact: Impact) -> Document:
    diagnosis = impact.diagnose()
    headline = impact.headline()
    tables = {
        f"Effect ({impact.level:.0%} intervals, seed {impact.seed})": impact.summary(),
        "One lasting step": impact.step,
        "Controls": impact.weights.drop(columns="note").loc[impact.controls],
        "Placebo tests": impact.placebos,
    }
    content = {"headline": headline, "seed": impact.seed, "effect": impact.summary()}
    content |= {name: getattr(impact, name) for name in _EXPORTED}
    content |= {name: getattr(impact, name).to_dict() for name in ("peak", "detectable", "methods")}
    content |= {"ok": diagnosis.ok, "problems": diagnosis.problems, "notes": diagnosis.notes}
    parts = [getattr(impact, name).add_prefix(f"{name} ") for name in ("counterfactual", "pointwise", "cumulative")]
    title = f"Impact on {impact.y.name or 'the series'}"
    verdict = str(diagnosis).splitlines()
    tables = {name: table for name, table in tables.items() if table is not None and len(table)}
    document = Document(title, headline, verdict, diagnosis.ok, tables, content, [impact.plot])
    if len(impact.placebos):
        document.figures.append(lambda: impact.plot("placebos"))
    document.details = ["Placebo tests"]
    document.by_time = lambda: pd.concat([impact.y.rename("y"), *parts], axis=1)
    document.reproduce = f"sz.estimate_impact(y, {show(impact.start)!r}, controls, {impact.settings}seed={impact.seed})"
    document.add_check(impact.check_model())
    return document
