"""Ranks models of one series by how well they predict its later part."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import softmax

from shiftzoo.inference.checks.verdict import check_model
from shiftzoo.inference.comparison.bridge import bridge_evidence
from shiftzoo.inference.comparison.evidence import log_evidence
from shiftzoo.inference.comparison.leave_future_out import coverage, first_scored, frozen_at, score_steps
from shiftzoo.inference.diagnostics.geweke import spectral_density_at_zero
from shiftzoo.inference.fitting import run_automatically, run_backend, single_threaded_blas
from shiftzoo.inference.job import Job
from shiftzoo.inference.posterior import Posterior
from shiftzoo.inference.tables import Shared, Table
from shiftzoo.models.core.capabilities import Differentiable
from shiftzoo.models.core.errors import InputError, check_numbers, quietly
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.series import show
from shiftzoo.models.core.types import Label
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.foreign.model import PyMCModel

_SCORES = ["log_score", "difference", "se", "weight"]
_FIGURES = [*_SCORES, "log_evidence", "evidence_error", "probability", "coverage_90", "refits"]
_SHOWN = ["difference", "se", "crps", "weight", "log_evidence", "probability", "model_ok"]
# The most first points that an evidence is conditioned on. With more, the prior is a poor proposal for them.
_MOST_GIVEN = 30
_MOST_EM_STEPS = 20_000


def rank_models(
    models: dict[str, Model], fits: dict[str, Posterior], start: Label, horizon: int, job: Job, remarks: list[str]
) -> Table:
    """``fits`` are those that the user has already."""
    own = {name: model for name, model in models.items() if not isinstance(model, PyMCModel)}
    foreign = {name: model for name, model in models.items() if isinstance(model, PyMCModel)}
    if tables := [name for name, model in own.items() if model.y.ndim > 1]:
        raise InputError(f"{tables[0]!r} is a model of a table, and only models of one series are ranked")
    whole_numbers = bool(own) and _check_comparable(own)
    _check_observations(own, foreign)
    table = Table(np.nan, pd.Index(list(models), name="model"), _FIGURES)
    notes = {name: list[str]() for name in models}
    with single_threaded_blas():
        frozen, pointwise = _score_points(table, own, start, horizon, whole_numbers, job, notes)
        _fill_evidence(table, frozen, foreign, fits, whole_numbers, job, notes)
        suits = [_suits(models[name], fits.get(name), job, notes[name]) for name in models]
    table["note"] = [" ".join(texts) for texts in notes.values()]
    table["model_ok"] = pd.array(suits, "boolean")
    scores = pointwise.get("log_score", pd.DataFrame())
    table["crps"] = pointwise["crps"].mean(skipna=False) if pointwise else np.nan
    table = table.sort_values(["log_score", "log_evidence"], ascending=False, kind="stable")
    verdict = _verdict(table, scores.index, list(foreign))
    if horizon > 1:
        remarks = [*remarks, f"Each point is predicted from {horizon} steps before it."]
    table.attrs = {"verdict": verdict, "seed": job.seed, "scores": Shared(scores.items()), "remarks": remarks}
    table.attrs["pointwise"] = Shared(pointwise)
    by_row = {name: note for name, note in table["note"].items() if note}
    return table.shown_as(_SHOWN, by_row | {(None, i): text for i, text in enumerate([*remarks, verdict])})


def _score_points(
    table: pd.DataFrame,
    models: dict[str, Model],
    start: Label,
    horizon: int,
    whole_numbers: bool,
    job: Job,
    notes: dict[str, list[str]],
) -> tuple[dict[str, Model], dict[str, pd.DataFrame]]:
    """Fills the table. Returns the models as frozen at ``start``, and each point's figures, best model first."""
    if not models:
        return {}, {}
    y = next(iter(models.values())).y
    position = first_scored(y, start)
    frozen = {}
    steps = {}
    if position + horizon >= len(y):
        raise InputError(f"horizon={horizon} leaves nothing to score among the {len(y) - position} points from start")
    check_numbers(job.draws, 8 * len(y), "ask for fewer draws, or compare on a shorter stretch")
    for name, model in models.items():
        try:
            frozen[name] = frozen_at(model, position)
            steps[name] = score_steps(frozen[name], position, job.restarted(), whole_numbers, horizon)
            notes[name] += steps[name].notes
        except (InputError, RuntimeError) as error:
            notes[name].append(f"No score: {error}.")
    shared = np.all([frozen[name].scored[position:] & ~np.isnan(one.scores) for name, one in steps.items()], axis=0)
    scores = pd.DataFrame(
        {name: one.scores[shared] for name, one in steps.items()}, y.index[position:][shared] if steps else None
    )
    if len(scores) < 2:
        reasons = " ".join(f"{name}: {texts[0]}" for name, texts in notes.items() if texts)
        raise InputError(f"there are no points on which the models can all be scored. {reasons}")
    scores = scores[scores.sum().sort_values(ascending=False, kind="stable").index]
    gaps = scores.sub(scores.iloc[:, 0], axis=0)
    table["log_score"] = scores.sum()
    table["difference"] = gaps.sum()
    table["se"] = gaps.apply(lambda gap: np.sqrt(len(gap) * spectral_density_at_zero(gap.to_numpy())))
    table["weight"] = pd.Series(_stacking_weights(scores.to_numpy()), scores.columns)
    for name, one in steps.items():
        table.loc[name, ["coverage_90", "refits"]] = coverage(one.pit[shared], 0.9), one.refits
    crps = pd.DataFrame({name: steps[name].crps[shared] for name in scores}, scores.index)
    pit = pd.DataFrame({name: steps[name].pit[shared] for name in scores}, scores.index)
    return frozen, {"log_score": scores, "crps": crps, "pit": pit}


def _suits(model: Model, fit: Posterior | None, job: Job, notes: list[str]) -> bool | None:
    if isinstance(model, PyMCModel):
        return None
    try:
        fit = fit or run_automatically(model, replace(job, draws=200, chains=2, tune=150))
        verdict = check_model(fit.findings)
    except (InputError, RuntimeError):
        return None
    notes += [f"It does not suit the data. {problem}" for problem in verdict.problems[:1]]
    return verdict.ok


def _check_observations(own: dict[str, Model], foreign: dict[str, PyMCModel]) -> None:
    """A PyMC model has no labels, so its values must be the series' own, in any order."""
    values = {name: model.y.dropna().to_numpy() for name, model in own.items()}
    values |= {name: model.observations() for name, model in foreign.items()}
    (first, expected), *others = values.items()
    for name, found in others:
        if name not in foreign:
            continue
        if len(found) != len(expected) or not np.allclose(np.sort(found), np.sort(expected), rtol=1e-6, atol=0):
            sizes = f"{len(expected):,} and {len(found):,} values" if len(found) != len(expected) else "other values"
            raise InputError(f"{first!r} and {name!r} are models of different data: they observe {sizes}")


def _check_comparable(models: dict[str, Model]) -> bool:
    """Refuses models of different data. Returns whether densities must be scored as probabilities of integers."""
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
    table: pd.DataFrame,
    models: dict[str, Model],
    foreign: dict[str, PyMCModel],
    fits: dict[str, Posterior],
    mixed: bool,
    job: Job,
    notes: dict[str, list[str]],
) -> None:
    """Where some models condition on the first few points, all are made to. A PyMC model cannot be."""
    masks = {name: model.scored for name, model in models.items()}
    discrete = {name: model.kind == "counts" for name, model in models.items()}
    discrete |= {name: model.discrete_data for name, model in foreign.items()}
    given = 0
    fullest = np.any(list(masks.values()), axis=0)
    if foreign and models:
        fullest = next(iter(models.values())).y.notna().to_numpy()
    elif models:
        given = max(int(np.argmax(mask)) for mask in masks.values())
        if fullest[:given].sum() > _MOST_GIVEN:
            given = 0
    # Beside a PyMC model, those of its own kind keep their evidence.
    wanted = discrete[next(iter(foreign))] if foreign else None
    for name, model in (models | foreign).items():
        try:
            is_other_kind = (discrete[name] != wanted) if foreign else mixed
            if is_other_kind:
                raise InputError("a density does not compare with a probability")
            if name in foreign:
                found = _bridged(model, fits.get(name), job, notes[name])
            elif (masks[name] != fullest)[given:].any():
                raise InputError("it leaves out points that another model scores")
            else:
                found = log_evidence(model, given, job.restarted())
            table.loc[name, ["log_evidence", "evidence_error"]] = found
        except (InputError, RuntimeError) as error:
            notes[name].append(f"No evidence: {error}.")
    known = table["log_evidence"].dropna()
    if len(known) > 1 or len(table) == len(known):
        table["probability"] = pd.Series(softmax(known.to_numpy()), known.index)


def _bridged(model: Model, fit: Posterior | None, job: Job, notes: list[str]) -> tuple[float, float]:
    if obstacle := model.evidence_obstacle() or model.obstacle(Differentiable):
        raise InputError(obstacle)
    with quietly():
        fit = fit or run_backend(model, "nuts", replace(job, chains=4, draws=max(job.draws, 1000)))
        evidence = bridge_evidence(fit)
    notes += ["A PyMC model is compared on its evidence alone.", *evidence.problems]
    return evidence.log_evidence, evidence.error


def _stacking_weights(scores: Array) -> Array:
    """The mixture of the predictions with the best log score, by EM."""
    densities = softmax(scores, axis=1)
    weights = np.full(scores.shape[1], 1 / scores.shape[1])
    for _ in range(_MOST_EM_STEPS):
        gain = (densities / (densities @ weights)[:, None]).mean(axis=0)
        weights = weights * gain
        if gain.max() < 1 + 1e-7:
            break
    return weights.round(6) / weights.round(6).sum()


def _verdict(table: pd.DataFrame, labels: pd.Index, foreign: list[str]) -> str:
    sentences = [_on_predictions(table, labels)] if len(labels) else []
    if len(labels) and table["model_ok"].iloc[:1].eq(False).any():
        suited = table.index[table["model_ok"].fillna(False)]
        others = f"The first that does is {suited[0]}." if len(suited) else "It is only the best of a bad lot."
        sentences.append(f"But {table.index[0]} does not suit the data. {others}")
    if foreign and table["probability"].notna().any():
        likeliest = table["probability"].idxmax()
        sentences.append(
            f"The evidence, which depends on the priors, gives {likeliest} probability"
            f" {table['probability'].max():.2f}."
        )
    return " ".join(sentences) or "No model has a score, or an evidence to compare."


def _on_predictions(table: pd.DataFrame, labels: pd.Index) -> str:
    best = table.index[0]
    rivals = table.dropna(subset="log_score").iloc[1:]
    span = f"the {len(labels):,} points from {show(labels[0])} to {show(labels[-1])}"
    if rivals.empty:
        return f"Only {best} could be scored, on {span}."
    # A gap of a point or two is no evidence, however steadily it builds up.
    close = rivals.index[-rivals["difference"] <= np.maximum(2 * rivals["se"], 2)]
    lead = f"{abs(rivals['difference'].iloc[0]):.1f} ± {rivals['se'].iloc[0]:.1f}"
    if len(close):
        return f"The data cannot separate {best} from {', '.join(map(str, close))}: it leads by {lead} on {span}."
    return f"The best at predicting is {best}: it leads {rivals.index[0]} by {lead} on {span}."
