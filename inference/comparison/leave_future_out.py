"""PSIS leave-future-out: each later point scored by a posterior that has seen only the points before it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from shiftzoo.inference.backends import backends_for, importance
from shiftzoo.inference.fitting import run_backend
from shiftzoo.inference.job import Job
from shiftzoo.inference.particles import loops
from shiftzoo.models.core.capabilities import Continued, ExactlySequential, Sequential, StateSpace
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.lazy import stats
from shiftzoo.models.core.predictions import OneStep
from shiftzoo.models.core.series import as_label, position_from
from shiftzoo.models.core.target import Target, weighable_likelihood
from shiftzoo.models.engines import resampling
from shiftzoo.models.engines.numerics import Array, in_blocks
from shiftzoo.models.engines.resampling import effective_size


@dataclass
class Steps:
    """From the first scored point on. ``pit`` is NaN where the method gives none."""

    scores: Array
    pit: Array
    refits: int = 0
    notes: list[str] = field(default_factory=list)


def first_scored(y: Any, start: Any) -> int:
    """``start`` is a label, or a share of the observed points as a float below one."""
    seen = np.flatnonzero(y.notna())
    if isinstance(start, float) and 0 < start < 1:
        position = int(seen[int(start * len(seen))])
    else:
        position = position_from(as_label(start, y.index, "start"), y.index)
    before = int(np.sum(seen < position))
    if min(before, len(seen) - before) < 5:
        raise InputError(f"start leaves {before} points to learn from and {len(seen) - before} to score; each needs 5")
    return position


def frozen_at(model: Any, start: int) -> Any:
    """The model on all its data, with everything that it picks taken from the points before ``start``."""
    return model.with_data(model.y, **model.truncated(start).resolved_arguments())


def score_steps(model: Any, start: int, job: Job, whole_numbers: bool = False) -> Steps:
    """``model`` must be frozen. With ``whole_numbers``, a density is scored on each integer's probability."""
    for capability in (ExactlySequential, Sequential):
        if issubclass(type(model), capability) and (obstacle := model.obstacle(capability)) and not _goes_on(model):
            raise InputError(obstacle)
    if issubclass(type(model), ExactlySequential):
        return Steps(*model.exact_steps(start, job.generators(1)[0]))
    if issubclass(type(model), Sequential | Continued):
        return _reweighted(model, start, job, whole_numbers and model.kind != "counts")
    if not issubclass(type(model), StateSpace) or whole_numbers:
        raise InputError("it gives no one-step predictions of this kind")
    run = run_backend(model, "particle", replace(job, draws=1, chains=4)).run
    scores = special.logsumexp(run.tables["records"][:, start:, loops.SCORE], axis=0) - np.log(4)
    notes = ["Its scores are the particle backend's, and approximate.", *run.problems]
    return Steps(scores, np.full(len(scores), np.nan), notes=notes)


def _goes_on(model: Any) -> bool:
    """Whether its predictions must continue the draws of an earlier fit."""
    is_sequential = issubclass(type(model), Sequential) and not model.obstacle(Sequential)
    return issubclass(type(model), Continued) and not is_sequential and not model.obstacle(Continued)


def _reweighted(model: Any, start: int, job: Job, as_mass: bool) -> Steps:
    """Importance weights carry a fit forward until their Pareto k calls for a new one."""
    y, scored = model.observed, model.scored
    result = Steps(*np.full((2, len(y) - start), np.nan))
    log_weights, variance = None, 0.0
    for t in start + np.flatnonzero(scored[start:]):
        if log_weights is None or _needs_refit(log_weights):
            blocks = _predictions(model, int(t), job, result)
            log_weights = np.zeros(job.draws)
        log_density, pit, *updated = np.hstack([_at(block, int(t), y[t]) for block in blocks])
        weights = special.softmax(log_weights)
        result.pit[t - start] = weights @ pit
        terms = log_density + _log_mass_over_density(y[t], *updated) if as_mass else log_density
        result.scores[t - start] = special.logsumexp(terms, b=weights)
        log_weights = log_weights + log_density
        variance += np.sum((special.softmax(log_weights) - weights) ** 2)
    if variance > 0.1:
        result.notes.append(
            f"Surprising points leave its score a Monte Carlo error of {np.sqrt(variance):.1f} or more."
        )
    return result


def _predictions(model: Any, stop: int, job: Job, result: Steps) -> list[OneStep]:
    """Refits to the points before ``stop``, and predicts every point with those draws."""
    job = replace(job, chains=1, seed=job.seed + int(stop))
    result.refits += 1
    if _goes_on(model):
        return _continued(model, stop, job)
    target = Target(weighable_likelihood(model.truncated(stop)), stop)
    z, run = importance.sample_parameters(target, job)
    if run.problems and not result.notes:
        result.notes.append(
            f"A refit had heavy-tailed weights (Pareto k {run.tables['pareto_k']:.2f}), so its scores are rough."
        )
    theta, blocks = target.space.constrain(z), in_blocks(len(z), 125)
    work = zip((theta[block] for block in blocks), job.generators(len(blocks)), strict=True)
    return job.each(lambda item: model.one_step(item[0], len(model.y), item[1]), work, "Predicting")


def _continued(model: Any, stop: int, job: Job) -> list[OneStep]:
    """A short run, since each draw's path goes on in several ways."""
    earlier = model.truncated(stop)
    short = replace(job, chains=2, draws=max(job.draws // 8, 1), tune=max(job.draws // 10, 50))
    draws = run_backend(earlier, backends_for(earlier)[0], short).findings.draws
    rows = np.arange(job.draws) % (2 * short.draws)
    blocks = [{name: x[rows[block]] for name, x in draws.items()} for block in in_blocks(job.draws, 125)]
    work = zip(blocks, job.generators(len(blocks)), strict=True)
    return job.each(lambda item: model.predict_onward(*item), work, "Predicting")


def _at(steps: OneStep, t: int, y: float) -> list[Array]:
    """For each draw: the log density of one point, its PIT, and the three fields of the updated component."""
    location, scale, freedom = (x[:, t] for x in steps.predicted)
    pit = special.stdtr(freedom, (y - location) / scale) if steps.pit is None else steps.pit[:, t]
    return [steps.log_density[:, t], pit, *(x[:, t] for x in steps.updated)]


def _needs_refit(log_weights: Array) -> bool:
    share = effective_size(log_weights) / len(log_weights)
    # Even weights need no tail fit. Very uneven ones fail whatever it says: repeated draws can hide the tail.
    return share < 0.1 or (
        share < 0.7 and not resampling.pareto_k(log_weights - log_weights.max()) <= importance.PARETO_LIMIT
    )


def _log_mass_over_density(y: float, location: Array, scale: Array, freedom: Array) -> Array:
    # In the lower tail, where a difference of probabilities keeps its digits.
    z, half = -np.abs(y - location) / scale, 0.5 / scale
    mass = special.stdtr(freedom, z + half) - special.stdtr(freedom, z - half)
    with np.errstate(divide="ignore"):
        return np.where(mass > 0, np.log(mass * scale) - stats.t.logpdf(z, freedom), 0.0)


def coverage(pit: Array, level: float) -> float:
    return np.nan if np.isnan(pit).any() else float(np.mean(np.abs(pit - 0.5) < level / 2))
