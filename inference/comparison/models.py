"""Ranks models of one series by how well they predict its later part."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from shiftzoo.inference.comparison.attachments import Shared
from shiftzoo.inference.comparison.evidence import log_evidence
from shiftzoo.inference.comparison.leave_future_out import coverage, first_scored, frozen_at, score_steps
from shiftzoo.inference.diagnostics.geweke import spectral_density_at_zero
from shiftzoo.inference.fitting import make_job, single_threaded_blas
from shiftzoo.inference.job import Job
from shiftzoo.models.core.errors import InputError, check_numbers, whole_number
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.numerics import Array
from shiftzoo.models.core.series import show

_SCORES = ["log_score", "difference", "se", "weight"]
_FIGURES = [*_SCORES, "log_evidence", "evidence_error", "probability", "coverage_90", "refits"]
_MOST_GIVEN = 30


def compare_models(
    models: Mapping[str, Any],
    *,
    start: Any = 0.5,
    draws: int = 1000,
    seed: int | None = None,
    cores: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Rank models of one series by their summed one-step-ahead log score.

    Parameters
    ----------
    models : dict
        Names, and models of the same data.
    start : float or label, default 0.5
        The first point to score, or the share of the points before it. Knots, orders and prior scales come from before
        it.
    draws : int, default 1000
        Draws in each fit.
    seed : int, optional
        Makes the result repeatable.
    cores : int, optional
        Threads to use, by default all. They change no result.
    progress : bool, default True
        Show a progress bar on a terminal.

    Returns
    -------
    DataFrame
        A row per model, best first. ``attrs["verdict"]`` gives the result in words, and ``note`` says why a cell is
        empty.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> y = np.random.default_rng(0).normal(size=60).cumsum()
    >>> table = sz.compare_models({"level": sz.LocalLevel(y), "steps": sz.MeanShift(y)}, draws=200, seed=1)
    >>> table.index[0]
    'level'
    """
    whole_numbers = _check_comparable(models)
    y = next(iter(models.values())).y
    position = first_scored(y, start)
    job = make_job(whole_number("draws", draws, 100), 1, None, seed, cores, progress)
    check_numbers(draws, 7 * len(y), "ask for fewer draws, or compare on a shorter stretch")
    frozen, steps, notes = {}, {}, {name: list[str]() for name in models}
    with single_threaded_blas():
        for name, model in models.items():
            try:
                frozen[name] = frozen_at(model, position)
                steps[name] = score_steps(frozen[name], position, job.restarted(), whole_numbers)
                notes[name] += steps[name].notes
            except (InputError, RuntimeError) as error:
                notes[name].append(f"No score: {error}.")
        table = pd.DataFrame(np.nan, pd.Index(list(models), name="model"), _FIGURES)
        _fill_evidence(table, frozen, whole_numbers, job, notes)
    shared = np.all([frozen[name].scored[position:] for name in steps], axis=0)
    scores = pd.DataFrame(
        {name: one.scores[shared] for name, one in steps.items()}, y.index[position:][shared] if steps else None
    )
    if len(scores) < 2:
        reasons = " ".join(f"{name}: {texts[0]}" for name, texts in notes.items() if texts)
        raise InputError(f"there are no points on which the models can all be scored. {reasons}")
    scores = scores[scores.sum().sort_values(ascending=False, kind="stable").index]
    gaps = scores.sub(scores.iloc[:, 0], axis=0)
    table["log_score"], table["difference"] = scores.sum(), gaps.sum()
    table["se"] = gaps.apply(lambda gap: np.sqrt(len(gap) * spectral_density_at_zero(gap.to_numpy())))
    table["weight"] = pd.Series(_stacking_weights(scores.to_numpy()), scores.columns)
    for name, one in steps.items():
        table.loc[name, ["coverage_90", "refits"]] = coverage(one.pit[shared], 0.9), one.refits
    table["note"] = [" ".join(texts) for texts in notes.values()]
    table = table.sort_values("log_score", ascending=False, kind="stable")
    table.attrs = {"verdict": _verdict(table, scores.index), "seed": job.seed, "scores": Shared(scores.items())}
    return table


def _check_comparable(models: Any) -> bool:
    """Refuses models of different data. Returns whether densities must be scored as probabilities of integers."""
    if not isinstance(models, Mapping) or not models:
        raise InputError('models must be a dictionary of names and models, such as {"level": sz.LocalLevel(y)}')
    for name, model in models.items():
        if not isinstance(model, Model):
            raise InputError(f"{name!r} is not one of shiftzoo's models, built on data")
    (first, reference), *others = models.items()
    for name, model in others:
        if not model.y.index.equals(reference.y.index):
            raise InputError(f"{first!r} and {name!r} are models of different data: their time labels differ")
        differs = ~np.isclose(model.y, reference.y, rtol=1e-14, atol=0, equal_nan=True)
        if differs.any():
            at = int(np.argmax(differs))
            raise InputError(
                f"{first!r} and {name!r} are models of different data: at {show(model.y.index[at])} they have"
                f" {reference.y.iloc[at]:g} and {model.y.iloc[at]:g}. Scores compare only on one series, in one unit"
            )
    units = {name: model.unit for name, model in models.items() if model.kind == "counts"}
    if len(set(units.values())) > 1:
        raise InputError(f"the count models have different units, and so different data: {units}")
    mixed = 0 < len(units) < len(models)
    if mixed and (set(units.values()) != {1} or (reference.y.dropna() % 1).any()):
        raise InputError(
            f"the count model {next(iter(units))!r} compares with a continuous one only on integers with unit=1"
        )
    return mixed


def _fill_evidence(
    table: pd.DataFrame, models: dict[str, Any], mixed: bool, job: Job, notes: dict[str, list[str]]
) -> None:
    """Where some models condition on the first few points, all are made to."""
    if not models:
        return
    masks = {name: model.scored for name, model in models.items()}
    given = max(int(np.argmax(mask)) for mask in masks.values())
    fullest = np.any(list(masks.values()), axis=0)
    given = given if fullest[:given].sum() <= _MOST_GIVEN else 0
    for name, model in models.items():
        try:
            if mixed:
                raise InputError("a density does not compare with a probability")
            if (masks[name] != fullest)[given:].any():
                raise InputError("it leaves out points that another model scores")
            table.loc[name, ["log_evidence", "evidence_error"]] = log_evidence(model, given, job.restarted())
        except (InputError, RuntimeError) as error:
            notes[name].append(f"No evidence: {error}.")
    known = table["log_evidence"].dropna()
    if len(known) > 1 or len(table) == len(known):
        table["probability"] = pd.Series(softmax(known.to_numpy()), known.index)


def _stacking_weights(scores: Array) -> Array:
    """The mixture of the predictions with the best log score, by EM."""
    densities, weights = softmax(scores, axis=1), np.full(scores.shape[1], 1 / scores.shape[1])
    for _ in range(20_000):
        gain = (densities / (densities @ weights)[:, None]).mean(axis=0)
        weights = weights * gain
        if gain.max() < 1 + 1e-7:
            break
    return weights.round(6) / weights.round(6).sum()


def _verdict(table: pd.DataFrame, labels: pd.Index) -> str:
    best, rivals = table.index[0], table.dropna(subset="log_score").iloc[1:]
    span = f"the {len(labels):,} points from {show(labels[0])} to {show(labels[-1])}"
    if rivals.empty:
        return f"Only {best} could be scored, on {span}."
    # A gap of a point or two is no evidence, however steadily it builds up.
    close = rivals.index[-rivals["difference"] <= np.maximum(2 * rivals["se"], 2)]
    lead = f"{abs(rivals['difference'].iloc[0]):.1f} ± {rivals['se'].iloc[0]:.1f}"
    if len(close):
        return f"The data cannot separate {best} from {', '.join(map(str, close))}: it leads by {lead} on {span}."
    return f"The best at predicting is {best}: it leads {rivals.index[0]} by {lead} on {span}."
