"""Whether a model's one-step predictions are as sure as they should be."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from shiftzoo.inference.comparison.declared import sequential_pit
from shiftzoo.inference.comparison.leave_future_out import coverage, first_scored, frozen_at, score_steps
from shiftzoo.inference.fitting import as_fittable, make_job
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.lazy import stats
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.types import Label
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.foreign.model import PyMCModel

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.figure import Figure

_LEVELS = (0.5, 0.8, 0.9, 0.99)
_FALSE_ALARM = 0.01
_TAILS = (0.01, 0.05)
# A breach this many steps or fewer after another counts as clustered: a trading week.
_SOON = 5
_SHUFFLES = 10_000


@dataclass(frozen=True)
class PredictionCheck:
    """``pit`` is where each point fell in its prediction, and ``coverage`` the share inside each central interval.

    For returns, ``backtest`` has a row for the value at risk at 1% and at 5%.
    """

    p_value: float
    coverage: pd.Series
    pit: pd.Series = field(repr=False)
    backtest: pd.DataFrame | None = None

    @property
    def ok(self) -> bool:
        return self.p_value >= _FALSE_ALARM

    def plot(self) -> "Figure":
        from shiftzoo.reports.research_plots import plot_ranks

        return plot_ranks(self.pit.to_frame("One-step predictions"), _FALSE_ALARM)

    def __str__(self) -> str:
        verdict = "are well calibrated" if self.ok else "are not calibrated, so do not rely on this model's intervals"
        held = f"90% intervals held {self.coverage[0.9]:.0%} of {len(self.pit):,} points."
        lines = [f"The predictions {verdict} (p = {self.p_value:.2g}). {held}"]
        for row in () if self.backtest is None else self.backtest.itertuples():
            lines.append(
                f"Losses passed the {row.Index:.0%} value at risk {row.breaches} times, against {row.expected:.1f}"
                f" expected (p = {row.p_count:.2g}); {row.clustered} came within {_SOON} steps of the last"
                f" (p = {row.p_clustering:.2g})."
            )
        return "\n".join(lines)


def check_predictions(
    model: "Model | pm.Model",
    *,
    start: Label = 0.5,
    draws: int = 1000,
    seed: int | None = None,
    progress: bool = True,
) -> PredictionCheck:
    """Predict each later point from its past, as `compare_models` does, and test the PIT values.

    For returns it also backtests the value at risk: how often it is breached, and whether the breaches cluster.

    Parameters
    ----------
    model : Model or pymc.Model
        A model built on its data. A ``pm.Model`` must observe one vector, oldest first, whose entries are independent
        given its free variables.
    start : float or label, default 0.5
        The first point to score, or the share of the points before it. Knots, orders and prior scales come from before
        it.
    draws : int, default 1000
        Draws in each fit.
    seed : int, optional
        Makes the result repeatable.
    progress : bool, default True
        Show a progress bar on a terminal.

    Returns
    -------
    PredictionCheck
        With ``ok``, ``p_value``, ``coverage``, ``pit``, ``backtest`` and ``plot()``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> y = np.random.default_rng(0).normal(size=60).cumsum()
    >>> sz.check_predictions(sz.LocalLevel(y), draws=200, seed=1).ok
    True
    """
    model = as_fittable(model)
    job = make_job(draws, 1, None, seed, None, progress)
    if isinstance(model, PyMCModel):
        values = sequential_pit(model, start, job)
    else:
        position = first_scored(model.y, start)
        pit = score_steps(frozen_at(model, position), position, job).pit
        if np.isnan(pit).all():
            raise InputError(f"{type(model).__name__} gives the density of each point, but not its PIT")
        values = pd.Series(pit, model.y.index[position:], name="pit").dropna()
    held = pd.Series({level: coverage(values.to_numpy(), level) for level in _LEVELS}, name="coverage")
    p_values = [stats.binomtest(round(share * len(values)), len(values), level).pvalue for level, share in held.items()]
    p_values.append(stats.kstest(values, "uniform").pvalue)
    backtest = backtest_value_at_risk(values.to_numpy()) if model.kind == "returns" else None
    if backtest is not None:
        p_values += [*backtest["p_count"], *backtest["p_clustering"]]
    bonferroni = min(float(min(p_values)) * len(p_values), 1.0)
    return PredictionCheck(bonferroni, held, values, backtest)


def backtest_value_at_risk(pit: Array) -> pd.DataFrame:
    """The exact binomial test of the count, and a test of clustering against the same breaches placed at random."""
    rows = []
    rng = np.random.default_rng(0)
    for tail in _TAILS:
        at = np.flatnonzero(pit < tail)
        clustered = int(np.sum(np.diff(at) <= _SOON))
        p_count = stats.binomtest(len(at), len(pit), tail).pvalue
        p_clustering = 1.0
        if clustered:
            shuffled = (np.sort(rng.choice(len(pit), len(at), replace=False, shuffle=False)) for _ in range(_SHUFFLES))
            as_many = sum(np.count_nonzero(np.diff(other) <= _SOON) >= clustered for other in shuffled)
            p_clustering = (1 + as_many) / (1 + _SHUFFLES)
        rows.append((tail * len(pit), len(at), p_count, clustered, p_clustering))
    columns = ["expected", "breaches", "p_count", "clustered", "p_clustering"]
    return pd.DataFrame(rows, pd.Index(_TAILS, name="tail"), columns)
