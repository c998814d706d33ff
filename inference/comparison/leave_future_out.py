"""PSIS leave-future-out: each later point scored by a posterior that has seen only the points before it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import special

from shiftzoo.inference.backends import backends_for, importance
from shiftzoo.inference.fitting import run_backend
from shiftzoo.inference.job import Job
from shiftzoo.inference.particles import loops
from shiftzoo.models.core.capabilities import Continued, ExactlySequential, Sequential, StateSpace
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.lazy import stats
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.predictions import OneStep, SampledStep, sample_crps
from shiftzoo.models.core.series import as_label, position_from
from shiftzoo.models.core.target import Target, weighable_likelihood
from shiftzoo.models.core.types import Label
from shiftzoo.models.engines import resampling
from shiftzoo.models.engines.numerics import Array, Generator, in_blocks
from shiftzoo.models.engines.resampling import effective_size

# Beyond one step, each point costs a pass of its own. So there are at most so many, with so many draws each.
_MOST_FAR_POINTS = 200
_FAR_DRAWS = 250
_BLOCK = 125
# Of the summed score, above which it gets a note.
_MOST_VARIANCE = 0.1
# To learn from, and to score.
_FEWEST_POINTS = 5
_PARTICLE_RUNS = 4
# Of the draws, the effective share above which weights need no tail fit, and that below which they fail whatever such a
# fit says, since repeated draws can hide the tail.
_EVEN_SHARE = 0.7
_DEGENERATE_SHARE = 0.1

# For a model with the same parameters, some rows of a fit's draws, and a position to stop before.
Predictor = Callable[[Model, Array, int], list[OneStep]]


@dataclass
class Steps:
    """From ``start`` on. Each is NaN where the point is not scored, or the method gives no such figure."""

    scores: Array
    pit: Array
    crps: Array
    refits: int = 0
    notes: list[str] = field(default_factory=list)

    @classmethod
    def empty(cls, count: int) -> "Steps":
        return cls(*np.full((3, count), np.nan))


class _Point(NamedTuple):
    """What each draw says of one point. The last three are its component, given the point."""

    log_density: Array
    pit: Array
    sample: Array
    location: Array
    scale: Array
    freedom: Array


def first_scored(y: pd.Series, start: Label) -> int:
    """``start`` is a label, or a share of the observed points as a float below one."""
    seen = np.flatnonzero(y.notna())
    if isinstance(start, float) and 0 < start < 1:
        position = int(seen[int(start * len(seen))])
    else:
        position = position_from(as_label(start, y.index, "start"), y.index)
    before = int(np.sum(seen < position))
    after = len(seen) - before
    if min(before, after) < _FEWEST_POINTS:
        raise InputError(
            f"start leaves {before} points to learn from and {after} to score; each needs {_FEWEST_POINTS}"
        )
    return position


def frozen_at(model: Model, start: int) -> Model:
    """The model on all its data, with everything that it picks taken from the points before ``start``."""
    return model.with_data(model.y, **model.truncated(start).resolved_arguments())


def score_steps(model: Model, start: int, job: Job, whole_numbers: bool = False, horizon: int = 1) -> Steps:
    """``model`` must be frozen. With ``whole_numbers``, a density is scored on each integer's probability.

    To predict a point from ``horizon`` steps before it, the points between are hidden.
    """
    for capability in (ExactlySequential, Sequential):
        obstacle = model.obstacle(capability) if issubclass(type(model), capability) else None
        if obstacle and not _must_continue(model):
            raise InputError(obstacle)
    if issubclass(type(model), ExactlySequential):
        return _exact(model, start, horizon, job.generators(1)[0])
    if issubclass(type(model), Sequential | Continued):
        return _reweighted(model, start, job, whole_numbers and model.kind != "counts", horizon)
    if not issubclass(type(model), StateSpace) or whole_numbers or horizon > 1:
        raise InputError(f"it gives no {'one-step' if horizon == 1 else f'{horizon}-step'} predictions of this kind")
    run = run_backend(model, "particle", replace(job, draws=1, chains=_PARTICLE_RUNS)).run
    result = Steps.empty(len(model.y) - start)
    result.scores = special.logsumexp(run.tables["records"][:, start:, loops.SCORE], axis=0) - np.log(_PARTICLE_RUNS)
    result.notes = ["Its scores are the particle backend's, and approximate.", *run.problems]
    return result


def _far_points(model: Model, start: int, horizon: int) -> Array:
    """They depend on the series alone, so that every model is scored on the same ones."""
    first = start + horizon - 1
    seen = first + np.flatnonzero(model.y.notna().to_numpy()[first:])
    chosen = seen[:: max(-(-len(seen) // _MOST_FAR_POINTS), 1)]
    return chosen[model.scored[chosen]]


def _blinded(model: Model, target: int, horizon: int) -> Model:
    """The model with only the point ``target``, and those at least ``horizon`` steps before it."""
    gaps = target - np.arange(len(model.y))
    blind = model.with_data(model.y.where((gaps == 0) | (gaps >= horizon)))
    if not blind.scored[target]:
        raise InputError("it predicts a point only from the ones just before it, so only at horizon=1")
    return blind


def _exact(model: Model, start: int, horizon: int, rng: Generator) -> Steps:
    result = Steps.empty(len(model.y) - start)
    figures = (result.scores, result.pit, result.crps)
    if horizon == 1:
        for out, values in zip(figures, cast(ExactlySequential, model).exact_steps(start, rng), strict=False):
            out[:] = values
        return result
    for t in _far_points(model, start, horizon):
        blind = cast(ExactlySequential, _blinded(model, t, horizon))
        for out, values in zip(figures, blind.exact_steps(t, rng), strict=False):
            out[t - start] = values[0]
    return result


def _must_continue(model: Model) -> bool:
    """Whether its predictions must continue the draws of an earlier fit."""
    is_sequential = issubclass(type(model), Sequential) and not model.obstacle(Sequential)
    return issubclass(type(model), Continued) and not is_sequential and not model.obstacle(Continued)


def _reweighted(model: Model, start: int, job: Job, as_mass: bool, horizon: int) -> Steps:
    """Importance weights carry a fit forward until their Pareto k calls for a new one."""
    y = model.observed
    result = Steps.empty(len(model.y) - start)
    far = set(_far_points(model, start, horizon)) if horizon > 1 else set()
    rng = np.random.default_rng([job.seed, start])
    log_weights = None
    variance = 0.0

    def score(t: int, point: _Point, weights: Array) -> None:
        correction = _log_mass_over_density(y[t], point.location, point.scale, point.freedom) if as_mass else 0.0
        result.scores[t - start] = special.logsumexp(point.log_density + correction, b=weights)
        result.pit[t - start] = weights @ point.pit
        result.crps[t - start] = model.unit * sample_crps(point.sample, y[t], weights)

    for t in range(start, len(y) - horizon + 1):
        target = t + horizon - 1
        if not model.scored[t] and target not in far:
            continue
        if log_weights is None or needs_refit(log_weights):
            predict = _refit(model, t, job, result)
            blocks = predict(model, np.arange(job.draws), len(y))
            log_weights = np.zeros(job.draws)
        weights = special.softmax(log_weights)
        if target in far:
            rows = rng.choice(job.draws, _FAR_DRAWS, p=weights)
            ahead = predict(_blinded(model, target, horizon), rows, target + 1)
            score(target, _at(ahead, target, y[target], rng), np.full(_FAR_DRAWS, 1 / _FAR_DRAWS))
        if model.scored[t]:
            point = _at(blocks, t, y[t], rng)
            if horizon == 1:
                score(t, point, weights)
            log_weights = log_weights + point.log_density
            variance += np.sum((special.softmax(log_weights) - weights) ** 2)
    if variance > _MOST_VARIANCE:
        result.notes.append(
            f"Surprising points leave its score a Monte Carlo error of {np.sqrt(variance):.1f} or more."
        )
    return result


def _refit(model: Model, stop: int, job: Job, result: Steps) -> Predictor:
    """To the points before ``stop``."""
    job = replace(job, chains=1, seed=job.seed + stop)
    result.refits += 1
    if _must_continue(model):
        return _continued(model, stop, job)
    target = Target(weighable_likelihood(model.truncated(stop)), stop)
    z, run = importance.sample_parameters(target, job)
    if run.problems and not result.notes:
        result.notes.append(
            f"A refit had heavy-tailed weights (Pareto k {run.tables['pareto_k']:.2f}), so its scores are rough."
        )
    theta = target.space.constrain(z)

    def predict(twin: Model, rows: Array, end: int) -> list[OneStep]:
        return _by_block(lambda own, rng: cast(Sequential, twin).one_step(theta[own], end, rng), rows, job)

    return predict


def _continued(model: Model, stop: int, job: Job) -> Predictor:
    """A short run, since each draw's path goes on in several ways."""
    earlier = model.truncated(stop)
    short = replace(job, chains=2, draws=max(job.draws // 8, 1), tune=max(job.draws // 10, 50))
    draws = run_backend(earlier, backends_for(earlier)[0], short).findings.draws

    def predict(twin: Model, rows: Array, end: int) -> list[OneStep]:
        def onward(own: Array, rng: Generator) -> OneStep:
            chosen = {name: x[own % (short.chains * short.draws)] for name, x in draws.items()}
            return cast(Continued, twin).predict_onward(chosen, rng)

        return _by_block(onward, rows, job)

    return predict


def _by_block(predict: Callable[[Array, Generator], OneStep], rows: Array, job: Job) -> list[OneStep]:
    blocks = [rows[block] for block in in_blocks(len(rows), _BLOCK)]
    return job.each(lambda item: predict(*item), zip(blocks, job.generators(len(blocks)), strict=True), "Predicting")


def _at(blocks: list[OneStep], t: int, y: float, rng: Generator) -> _Point:
    parts = []
    for steps in blocks:
        location, scale, freedom = (x[:, t] for x in steps.predicted)
        if steps.pit is None:
            pit = special.stdtr(freedom, (y - location) / scale)
            sample = location + scale * rng.standard_t(freedom)
        else:
            pit = steps.pit[:, t]
            sample = steps.sample[:, t] if isinstance(steps, SampledStep) else np.full(len(pit), np.nan)
        parts.append([steps.log_density[:, t], pit, sample, *(x[:, t] for x in steps.updated)])
    return _Point(*np.hstack(parts))


def needs_refit(log_weights: Array) -> bool:
    share = effective_size(log_weights) / len(log_weights)
    if share < _DEGENERATE_SHARE:
        return True
    return share < _EVEN_SHARE and not resampling.pareto_k(log_weights - log_weights.max()) <= importance.PARETO_LIMIT


def _log_mass_over_density(y: float, location: Array, scale: Array, freedom: Array) -> Array:
    # In the lower tail, where a difference of probabilities keeps its digits.
    z = -np.abs(y - location) / scale
    half = 0.5 / scale
    mass = special.stdtr(freedom, z + half) - special.stdtr(freedom, z - half)
    with np.errstate(divide="ignore"):
        return np.where(mass > 0, np.log(mass * scale) - stats.t.logpdf(z, freedom), 0.0)


def coverage(pit: Array, level: float) -> float:
    return np.nan if np.isnan(pit).any() else float(np.mean(np.abs(pit - 0.5) < level / 2))
