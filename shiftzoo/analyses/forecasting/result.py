"""What ``forecast`` returns."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from shiftzoo.analyses.forecasting import wording
from shiftzoo.analyses.forecasting.members import Member
from shiftzoo.inference.diagnostics.table import LastTable, Variable
from shiftzoo.inference.diagnostics.verdict import Diagnosis, diagnose
from shiftzoo.inference.job import Run
from shiftzoo.inference.posterior import adopted
from shiftzoo.models.core.errors import InputError, quietly
from shiftzoo.models.core.findings import Panel, band
from shiftzoo.models.core.series import as_label, position_from, show
from shiftzoo.models.core.types import FilePath, Label
from shiftzoo.reports.document import Document
from shiftzoo.result import Fit, ModelCheck

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A plot shows the past for this many horizons, or this many points if that is more.
_HORIZONS_SHOWN = 4
_FEWEST_SHOWN = 100
# A model with less weight than this is not asked for its verdict on the draws.
_NEGLIGIBLE = 0.05
# The latest points, as a share and at the least, whose one-step errors must be the size that the model expects.
_RECENT_SHARE = 0.2
_FEWEST_RECENT = 12
_TOO_NARROW = 1.5
_ALPHA = 0.002
# The paths from each posterior draw that the diagnosis looks at.
_PATHS_EACH = 3


class Forecast:
    """What `forecast` returns. All of it is in the series' own units.

    Parameters
    ----------
    y : Series
        The past.
    draws : DataFrame
        The pooled paths.
    members : list of Member
        The fitted models that are averaged.
    weights : Series
        Each one's share of the paths, in the same order.
    level : float
        The probability that an interval holds.
    seed : int
        The seed that the paths were drawn with.

    Attributes
    ----------
    table : DataFrame
        The ``mean``, ``sd``, ``lower``, ``median`` and ``upper``, by label. The median is the best single guess.
    draws : DataFrame
        A row for each possible path, and a column for each label.
    weights : Series
        Each model's share of the paths.
    fits : dict of Fit
        Each model's fit, by the same names.
    season : list of float
        The periods that the data show.
    holidays : list of str
        The special days that are allowed for.
    backtest : DataFrame or None
        If one was asked for, by origin: the mean absolute ``error``, that of repeating the last season
        (``naive_error``), the ``coverage`` of the intervals, and the ``points`` scored.
    """

    def __init__(
        self, y: pd.Series, draws: pd.DataFrame, members: list[Member], weights: pd.Series, level: float, seed: int
    ) -> None:
        self.y = y
        self.draws = draws
        self.weights = weights
        self.level = level
        self.seed = seed
        # The arguments that were given, as a report writes them.
        self.settings = ""
        self.table = band(draws.to_numpy(), draws.columns, level)
        self.fits = {member.name: adopted(member.posterior, Fit) for member in members}
        self.backtest: pd.DataFrame | None = None
        self._leader = members[int(np.argmax(weights.to_numpy()))]
        self.season = list(self._leader.setting.clear_periods)
        self.holidays = self._leader.model.holidays

    def total(self, start: Label | None = None, end: Label | None = None) -> pd.Series:
        """The sum over some of the steps, with an interval that allows for their moving together.

        Parameters
        ----------
        start, end : label, optional
            The first and the last step to count. By default the forecast's own.

        Returns
        -------
        Series
            The ``mean``, ``sd``, ``lower``, ``median`` and ``upper``.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = 100 + np.random.default_rng(0).normal(size=60)
        >>> round(sz.forecast(y, 6, seed=1).total(60, 62)["median"], -1).item()
        300.0
        """
        labels = self.draws.columns
        first = 0 if start is None else position_from(as_label(start, labels, "start"), labels)
        last = labels[-1] if end is None else as_label(end, labels, "end")
        if (start is not None and as_label(start, labels, "start") <= self.y.index[-1]) or last > labels[-1]:
            raise InputError(
                f"the forecast runs from {show(labels[0])} to {show(labels[-1])}, and a total must lie within it"
            )
        chosen = self.draws.iloc[:, first : position_from(last, labels) + (last in labels)]
        if chosen.empty:
            raise InputError(f"the forecast has no step from {show(start)} to {show(end)}")
        return band(chosen.sum(axis=1).to_numpy()[:, None], pd.Index(["total"]), self.level).iloc[0]

    def headline(self) -> str:
        """The forecast, in a few plain sentences."""
        model = self._leader.model
        varies = bool(self.season or model.design.closed.any())
        sentences = [
            wording.outlook(self.y, self.draws, self.level, self.season, varies),
            wording.allowances(self.season, model),
            wording.record(self.backtest, self.level),
        ]
        return " ".join(filter(None, sentences))

    def diagnose(self) -> Diagnosis:
        """Whether the draws can be trusted: whether each model's chains agree on the first step and the last."""
        return self._diagnosis

    def check_model(self) -> ModelCheck:
        """Whether the leading model misses anything that would change the forecast. Lesser misfits are notes."""
        check = self.fits[self._leader.name].check_model()
        problems, notes = wording.misfits(check.table, self.season)
        scores = check.residuals.dropna()
        recent = scores.iloc[-max(int(_RECENT_SHARE * len(scores)), _FEWEST_RECENT) :].clip(-4, 4)
        size = float(np.sqrt(np.mean(recent**2))) if len(recent) else 0.0
        # A chi-squared test of the recent standardised innovations' variance.
        if size > _TOO_NARROW and special.chdtrc(len(recent), len(recent) * size**2) < _ALPHA:
            problems.append(
                f"Since {show(recent.index[0])} the series has been {size:.1f} times as hard to predict as the model"
                " expects, so the intervals may be too narrow. If that will last, forecast from the later points alone."
            )
        return replace(check, problems=problems, notes=notes)

    def plot(self) -> Figure:
        """The latest points, and the forecast's median with its band."""
        from shiftzoo.reports.plots import draw_panels

        shown = self.y.iloc[-max(_HORIZONS_SHOWN * len(self.table), _FEWEST_SHOWN) :]
        title = f"{self.y.name or 'The series'}, and its median forecast with a {self.level:.0%} band"
        ahead = self.table.assign(mean=self.table["median"])
        return draw_panels([Panel(title, band=ahead, lines=shown.to_frame("observed"), marks=[shown.index[-1]])])

    def report(self, path: FilePath) -> None:
        """Write one self-contained page of HTML.

        Parameters
        ----------
        path : str or path
            The file.
        """
        from shiftzoo.reports.page import write_page

        write_page(forecast_document(self), path)

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        """The parameters may trade off freely, so long as the forecast does not."""
        rng = np.random.default_rng(self.seed)
        chains = []
        for name, fit in self.fits.items():
            if self.weights[name] >= _NEGLIGIBLE:
                with quietly():
                    ends = [
                        fit.findings.forecast_paths(len(self.table), rng)[1][:, [0, -1]] for _ in range(_PATHS_EACH)
                    ]
                paths = np.stack(ends, axis=1).reshape(-1, 2)
                # As ranks, with ties broken at random, the chains of all the models can be set side by side.
                ranks = np.lexsort((rng.random(paths.shape), paths), axis=0).argsort(axis=0)
                chains += np.split(ranks.astype(float), len(fit.run.draws["level"]))
        steps = {"forecast": Variable(np.array(chains), {"step": pd.Index(["first", "last"], name="step")})}
        caveats = self._leader.model.caveats
        return diagnose(steps, 0, Run({}, remedy="another seed"), {}, caveats, LastTable())

    def _repr_html_(self) -> str:
        from shiftzoo.reports.page import notebook_view

        return notebook_view(forecast_document(self))

    def __repr__(self) -> str:
        return f"{self.headline()}\n{self.diagnose()}\n{self.check_model()}"


def forecast_document(forecast: Forecast) -> Document:
    diagnosis = forecast.diagnose()
    headline = forecast.headline()
    tables = {f"Forecast ({forecast.level:.0%} intervals, seed {forecast.seed})": forecast.table}
    if forecast.backtest is not None:
        tables["Backtest"] = forecast.backtest
    tables["Models"] = forecast.weights.to_frame()
    content = {"headline": headline, "level": forecast.level, "seed": forecast.seed, "forecast": forecast.table}
    content |= {"total": forecast.total(), "weights": forecast.weights, "backtest": forecast.backtest}
    content |= {"season": forecast.season, "holidays": forecast.holidays}
    content |= {"ok": diagnosis.ok, "problems": diagnosis.problems, "notes": diagnosis.notes}
    title = f"Forecast of {forecast.y.name or 'the series'}"
    verdict = str(diagnosis).splitlines()
    document = Document(title, headline, verdict, diagnosis.ok, tables, content, [forecast.plot])
    document.reproduce = f"sz.forecast(y, {len(forecast.table)}, {forecast.settings}seed={forecast.seed})"
    document.add_check(forecast.check_model())
    return document
