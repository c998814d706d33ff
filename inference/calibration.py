"""Simulation-based calibration: if a sampler is right, a true value's rank among its draws is uniform."""

from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from shiftzoo.inference.backends import Backend, as_model, backends_for, find_backend
from shiftzoo.inference.diagnostics.table import effective_size
from shiftzoo.inference.fitting import make_job, single_threaded_blas
from shiftzoo.inference.job import Job
from shiftzoo.models.core.arrays import Array, Draws
from shiftzoo.models.core.base import Model
from shiftzoo.models.core.capabilities import Marginal
from shiftzoo.models.core.errors import DataWarning, InputError, number_between, quietly, warn, whole_number
from shiftzoo.models.core.labels import show

_MOST_RANKED = 100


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

    def plot(self) -> Any:
        """Each quantity's rank ECDF less the uniform one, in a band that a sound sampler stays within."""
        from shiftzoo.inference.plots import plot_ranks

        return plot_ranks(self.ranks, self.false_alarm)

    def __str__(self) -> str:
        opening = f"Calibrated: no sign of bias in {len(self.ranks)} simulations (p = {self.p_value:.2g})."
        lines = [opening if self.ok else "Not calibrated.", *(f"- {text}" for text in self.problems)]
        return "\n".join([*lines, *(f"Note: {text}" for text in self.notes)])

    __repr__ = __str__


class _Outcome(NamedTuple):
    ranks: dict[str, float]
    # "flat" or "unusable" for a series that tests nothing, or the backend's failure.
    trouble: str = ""


def calibrate(
    model: Any,
    backend: str = "auto",
    *,
    simulations: int = 200,
    draws: int = 200,
    tune: int | None = None,
    false_alarm: float = 0.005,
    seed: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    **options: Any,
) -> Calibration:
    """Draw parameters and a series from the prior, fit one chain, rank the truth among its draws, and repeat.

    The priors, and whatever else ``model`` picked from its data, stay fixed. A sound sampler fails with probability
    ``false_alarm`` at most. The result is the same with any ``executor``. ``options`` go to the backend.
    """
    model = as_model(model)
    job = make_job(whole_number("draws", draws, 20), 1, tune, seed, 1, progress)
    method = find_backend(backends_for(model)[0] if backend == "auto" else backend, model, options)
    number_between("false_alarm", false_alarm, 0, 1)
    seeds = np.random.SeedSequence(job.seed).generate_state(whole_number("simulations", simulations, 10)).tolist()
    trial = partial(_trial, model, method, replace(job, progress=False), options)
    outcomes = []
    with single_threaded_blas(), job.bar("Calibrating", simulations) as advance:
        for outcome in (executor.map if executor else map)(trial, seeds):
            outcomes.append(outcome)
            advance(1)
    return _judge(outcomes, false_alarm)


def _trial(model: Model, backend: Backend, job: Job, options: dict[str, Any], seed: int) -> _Outcome:
    rng = np.random.default_rng([seed, 1])
    truth = model._prior_draw(rng)
    with np.errstate(all="ignore"):
        truth |= model._simulate(truth, rng)
    try:
        if not np.isfinite(truth["y"][model._scored]).all():
            return _Outcome({}, "unusable")
        twin = model._rebuilt(model._as_data(truth["y"]), **model._chosen())
    except InputError:
        return _Outcome({}, "unusable")
    try:
        with quietly():
            run = backend.run(twin, replace(job, seed=seed), **options)
    except (RuntimeError, ArithmeticError) as error:
        return _Outcome({}, f"{type(error).__name__}: {error}")
    ranks = {}
    for label, true, chain in _quantities(twin, truth, {name: values[0] for name, values in run.draws.items()}):
        if not np.isfinite(chain).all():
            return _Outcome({}, f"draws of {label} were not finite")
        # Thinned to about half the ESS, since correlated draws pile the ranks up at the ends.
        size = min(effective_size(chain[None], "bulk"), effective_size(chain[None], "tail"))
        kept = chain[
            np.linspace(0, len(chain) - 1, int(np.clip(size / 2, 3, min(_MOST_RANKED, len(chain))))).astype(int)
        ]
        # A random place among the ties makes the rank continuous, and exactly uniform if the sampler is right.
        ranks[label] = (np.sum(kept < true) + rng.random() * (1 + np.sum(kept == true))) / (len(kept) + 1)
    return _Outcome(ranks, "flat" if twin.y.nunique() == 1 else "")


def _quantities(model: Model, truth: Draws, draws: Draws) -> Iterator[tuple[str, Any, Array]]:
    """Every scalar, three entries of each vector, and the likelihood, which shows a sampler that ignores the data."""
    for name, dims in model.variables.items():
        if not dims:
            yield name, truth[name], draws[name]
            continue
        labels = model.coords[dims[0]]
        for i in np.unique(np.linspace(0, len(labels) - 1, 3).astype(int)):
            yield f"{name}[{show(labels[i])}]", truth[name][i], draws[name][:, i]
    if issubclass(type(model), Marginal) and not model.obstacle(Marginal):
        likelihood = model.likelihood()  # type: ignore[attr-defined]
        values = likelihood.log_likelihood(np.vstack([likelihood.space.join(d) for d in (truth, draws)]))
        if np.isfinite(values).all():
            yield "log_likelihood", values[0], values[1:]


def _judge(outcomes: list[_Outcome], false_alarm: float) -> Calibration:
    troubles = Counter(outcome.trouble for outcome in outcomes if outcome.trouble)
    flat, unusable = troubles.pop("flat", 0), troubles.pop("unusable", 0)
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
    if len(ranks) < 5:
        return Calibration(
            np.nan, [*problems, "Too few simulations could be fitted."], notes, pd.DataFrame(), ranks, false_alarm
        )
    table = pd.DataFrame({label: _uniformity(column.dropna().to_numpy()) for label, column in ranks.items()}).T
    table["p_value"] = np.minimum(table["p_value"] * len(table), 1.0)
    for label, row in table[table["p_value"] < false_alarm].iterrows():
        if abs(row["bias"]) > np.sqrt(2) * abs(np.log(row["spread"])):
            fault = "too high" if row["bias"] > 0 else "too low"
        else:
            fault = "too narrow" if row["spread"] > 1 else "too wide"
        problems.append(f"The draws of {label} are {fault} (p = {row['p_value']:.1g}).")
    return Calibration(float(table["p_value"].min()), problems, notes, table, ranks, false_alarm)


def _uniformity(ranks: Array) -> dict[str, float]:
    """Three tests with a Bonferroni correction: of the whole ECDF, and of the normal scores' mean and variance."""
    scores, count = special.ndtri(ranks), len(ranks)
    below = stats.chi2.cdf(count * scores.var(), count - 1)
    p_values = [
        stats.kstest(ranks, "uniform").pvalue,
        2 * special.ndtr(-abs(scores.mean()) * np.sqrt(count)),
        2 * min(below, 1 - below),
    ]
    return {"bias": -scores.mean(), "spread": scores.std(ddof=1), "p_value": 3 * min(p_values)}
