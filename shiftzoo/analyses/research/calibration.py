"""``calibrate``: many trials of simulation-based calibration, and their verdict."""

from collections import Counter
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from shiftzoo.inference.backends import backends_for, find_backend
from shiftzoo.inference.diagnostics.calibration import Outcome, Trial, uniformity
from shiftzoo.inference.diagnostics.quantities import OwnQuantities, checked_quantities
from shiftzoo.inference.fitting import as_fittable, make_job, single_threaded_blas
from shiftzoo.models.core.errors import DataWarning, number_between, warn, whole_number
from shiftzoo.models.core.model import Model

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.figure import Figure

_MOST_PLOTTED = 12
# Fewer ranks than this cannot be tested for uniformity.
_FEWEST_RANKS = 5


@dataclass(frozen=True)
class Calibration:
    """``ranks`` has a row per simulation, from 0 to 1. ``p_value`` allows for all the quantities in ``table``."""

    p_value: float
    problems: list[str]
    notes: list[str]
    table: pd.DataFrame
    ranks: pd.DataFrame
    false_alarm: float = field(repr=False)

    @property
    def ok(self) -> bool:
        return not self.problems

    def plot(self) -> "Figure":
        """The rank ECDF less the uniform one, for the worst quantities, in a band that a sound sampler stays within."""
        from shiftzoo.reports.research_plots import plot_ranks

        worst = self.table["p_value"].nsmallest(_MOST_PLOTTED).index if len(self.table) else []
        shown = [label for label in self.ranks if label in worst]
        return plot_ranks(self.ranks[shown], self.false_alarm * len(shown) / max(self.ranks.shape[1], 1))

    def __str__(self) -> str:
        opening = f"Calibrated: no sign of bias in {len(self.ranks)} simulations (p = {self.p_value:.2g})."
        lines = [opening if self.ok else "Not calibrated.", *(f"- {text}" for text in self.problems)]
        return "\n".join([*lines, *(f"Note: {text}" for text in self.notes)])

    __repr__ = __str__


def calibrate(
    model: "Model | pm.Model",
    backend: str = "auto",
    *,
    simulations: int = 200,
    draws: int = 200,
    tune: int | None = None,
    quantities: OwnQuantities | None = None,
    false_alarm: float = 0.005,
    seed: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    **options: object,
) -> Calibration:
    """Simulation-based calibration: draw from the prior, fit, rank the truth among the draws, and repeat.

    It ranks each parameter, points and steps of each path, the log likelihood, and products of pairs, which show a
    wrong dependence. The priors, and whatever else the model picked from its data, stay fixed.

    Parameters
    ----------
    model : Model or pymc.Model
        A model built on its data.
    backend : str, default "auto"
        A name from `backends_for`, or "auto" for the fastest whose result passes its diagnosis.
    simulations : int, default 200
        The number of series to simulate and fit.
    draws : int, default 200
        Draws in each fit's one chain.
    tune : int, optional
        Draws to discard at the start of each chain. Each backend has its own default.
    quantities : dict, optional
        More to rank, by label. Each is a function of one value of every variable and of the data, by name.
    false_alarm : float, default 0.005
        The most probability with which a sound sampler fails.
    seed : int, optional
        Makes the result repeatable.
    executor : concurrent.futures.Executor, optional
        Where the work runs. It changes no result.
    progress : bool, default True
        Show a progress bar on a terminal.
    **options
        Options of the backend, such as ``particles`` or ``target_accept``.

    Returns
    -------
    Calibration
        With ``ok``, ``p_value``, ``problems``, ``table``, ``ranks`` and ``plot()``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> from shiftzoo import extend
    >>> priors = dict.fromkeys(["rate_before", "rate_after"], extend.gamma(8, 2))
    >>> sz.calibrate(sz.PoissonSwitchpoint(np.ones(20), priors=priors), simulations=30, seed=1).ok
    True
    """
    model = as_fittable(model)
    job = make_job(whole_number("draws", draws, 20), 1, tune, seed, 1, progress)
    method = find_backend(backends_for(model)[0] if backend == "auto" else backend, model, options)
    number_between("false_alarm", false_alarm, 0, 1)
    seeds = np.random.SeedSequence(job.seed).generate_state(whole_number("simulations", simulations, 10)).tolist()
    trial = Trial(model, method, replace(job, progress=False), options, checked_quantities(quantities))
    outcomes = []
    with single_threaded_blas(), job.bar("Calibrating", simulations) as advance:
        for outcome in (executor.map if executor else map)(trial, seeds):
            outcomes.append(outcome)
            advance(1)
    return _judge(outcomes, false_alarm)


def _judge(outcomes: list[Outcome], false_alarm: float) -> Calibration:
    troubles = Counter(outcome.trouble for outcome in outcomes if outcome.trouble)
    flat = troubles.pop("flat", 0)
    unusable = troubles.pop("unusable", 0)
    notes = []
    if flat + unusable > len(outcomes) / 4:
        notes.append(
            f"The prior is too vague to test much: of {len(outcomes)} simulated series, {flat} were constant (such as"
            f" all zero) and {unusable} could not be used. Pass informative priors to the model."
        )
        warn(notes[0], DataWarning)
    elif unusable:
        notes.append(f"{unusable} simulated series could not be used, which does not bias the rest.")
    problems = [
        f"The backend failed in {count} of {len(outcomes)} simulations: {text}."
        for text, count in troubles.most_common(3)
    ]
    ranks = pd.DataFrame([outcome.ranks for outcome in outcomes if outcome.ranks])
    if len(ranks) < _FEWEST_RANKS:
        return Calibration(
            np.nan, [*problems, "Too few simulations could be fitted."], notes, pd.DataFrame(), ranks, false_alarm
        )
    table = pd.DataFrame({label: uniformity(column.dropna().to_numpy()) for label, column in ranks.items()}).T
    # Bonferroni's correction.
    table["p_value"] = np.minimum(table["p_value"] * len(table), 1.0)
    for label, row in table[table["p_value"] < false_alarm].iterrows():
        if abs(row["bias"]) > np.sqrt(2) * abs(np.log(row["spread"])):
            fault = "too high" if row["bias"] > 0 else "too low"
        else:
            fault = "too narrow" if row["spread"] > 1 else "too wide"
        problems.append(f"The draws of {label} are {fault} (p = {row['p_value']:.1g}).")
    return Calibration(float(table["p_value"].min()), problems, notes, table, ranks, false_alarm)
