"""The normal approximations on the unconstrained scale: Laplace's, and full-rank ADVI.

Their draws are left as they are, since the point is to grade them. Importance weights say how far off they are.
"""

import time
from typing import cast

import numpy as np
from scipy.special import logsumexp, softmax

from shiftzoo.inference.backends.importance import PARETO_LIMIT
from shiftzoo.inference.backends.modes import NEGLIGIBLE_LOG_MASS, find_modes
from shiftzoo.inference.backends.textbook import quiet_pymc
from shiftzoo.inference.job import Job, Run, Tick
from shiftzoo.models.core.capabilities import Marginal, Variational
from shiftzoo.models.core.errors import whole_number
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.modes import Mode
from shiftzoo.models.core.target import Target, target_of
from shiftzoo.models.engines import resampling
from shiftzoo.models.engines.numerics import Array, Generator
from shiftzoo.models.engines.resampling import effective_size

# The weights may move a mean or an sd by this many posterior sds before that is a problem.
_TOLERABLE = 0.15
_FEWEST_WEIGHTS = 2000
# The draws for each gradient of the ELBO, in antithetic pairs.
_BATCH = 8
_USUAL_PYMC_STEPS = 20_000


def laplace(model: Model, job: Job) -> Run:
    target = target_of(model)
    mode, *others = find_modes(target, job)
    run = _judged(model, target, mode.location, mode.root, job)
    if not model.evidence_obstacle():
        log_evidence = mode.log_mass + _log_volume(mode.location)
        run.notes.append(f"Laplace's formula gives a log evidence of {log_evidence:.2f}.")
    run.problems += _other_modes(mode, others)
    return run


def advi(model: Model, job: Job, *, steps: int | None = None) -> Run:
    if steps is not None:
        steps = whole_number("steps", steps)
    target = target_of(model)
    compiling = 0.0
    if issubclass(type(model), Marginal | Variational):
        mode, *others = find_modes(target, job)
    else:
        # With the latents explicit the mode is far from typical.
        start = target.space.unconstrain(target.likelihood.starting_points())[0]
        mode = Mode(start, 0.1 * np.eye(len(start)), 0.0)
        others = []
    if issubclass(type(model), Variational):
        with quiet_pymc():
            began = time.perf_counter()
            mean, root, first_step = cast(Variational, model).fit_normal(
                mode.location, steps or _USUAL_PYMC_STEPS, job.seed
            )
        compiling = first_step - began
    else:
        count = steps or 250 + 10 * target.space.size
        [(mean, root)] = job.run(lambda rng, tick: _ascend(target, mode, count, rng, tick), job.generators(1), "ADVI")
    run = _judged(model, target, mean, root, job)
    run.problems += _other_modes(mode, others)
    if compiling:
        run.compile_seconds = compiling
        run.evaluations = run.gradient_evaluations = None
    return run


def _ascend(target: Target, start: Mode, steps: int, rng: Generator, tick: Tick) -> tuple[Array, Array]:
    """Natural-gradient ascent of the ELBO, with the reparameterised gradient that vanishes on a normal posterior."""
    mean = start.location.copy()
    root = start.root.copy()
    size = len(start.location)
    for step in range(steps):
        shocks = rng.standard_normal((_BATCH // 2, size))
        shocks = np.vstack([shocks, -shocks])
        gradients = np.array([target.value_and_gradient(z)[1] for z in mean + shocks @ root.T]) @ root + shocks
        # The gradients are clipped, since a rare huge one would ruin the whole covariance.
        gradients /= np.maximum(np.linalg.norm(gradients, axis=1, keepdims=True) / (10 * np.sqrt(size)), 1)
        rate = min(0.1, 1.5 / size) * min(1.0, 1.6 * (1 - step / steps) + 0.01) ** 2 / _BATCH
        pushed = root @ gradients.T
        mean += rate * pushed.sum(axis=1)
        root += rate / 2 * (pushed @ shocks + root @ shocks.T @ gradients)
        tick(1 / steps)
    if not np.isfinite(root).all():
        raise RuntimeError("advi diverged; use another backend")
    return mean, root


def _judged(model: Model, target: Target, mean: Array, root: Array, job: Job) -> Run:
    shock_rng, latent_rng = job.generators(2)
    wanted = job.chains * job.draws
    shocks = shock_rng.standard_normal((max(wanted, _FEWEST_WEIGHTS), len(mean)))
    z = mean + shocks @ root.T
    log_determinant = np.linalg.slogdet(root)[1] + _log_volume(mean)
    log_weights = target.log_density(z, job) + 0.5 * (shocks**2).sum(axis=1) + log_determinant
    size = effective_size(log_weights)
    if not size:
        raise RuntimeError("the normal approximation lies where the posterior is zero; use another backend")
    # A normal posterior leaves even weights, whose tail is only rounding.
    is_even = size > 0.99 * len(z)
    pareto_k = 0.0 if is_even else resampling.pareto_k(np.maximum(log_weights - log_weights.max(), -700.0))
    completed = target.complete(z[:wanted], latent_rng, job)
    run = Run(job.by_chain({name: completed[name] for name in model.variables}), independent=True)
    run.tables = {"pareto_k": np.array(pareto_k)}
    run.counting(target)
    run.log_evidence = float(logsumexp(log_weights) - np.log(len(z)))
    run.log_evidence_error = float(np.sqrt(max(1 / size - 1 / len(z), 0.0)))
    run.notes.append(f"This is a normal approximation. Its importance weights have Pareto k {pareto_k:.2f}.")
    if not pareto_k <= PARETO_LIMIT:
        run.problems.append(
            f"The posterior is far from normal (Pareto k {pareto_k:.2f}, above {PARETO_LIMIT}). Use another backend."
        )
    elif (gap := _correction(z, softmax(log_weights))) > _TOLERABLE:
        run.problems.append(
            f"Importance weights move a mean or an sd by {gap:.2f} posterior sds, so the approximation is that far off."
            " Use another backend."
        )
    return run


def _correction(z: Array, weights: Array) -> float:
    """The largest change that the weights make to a mean or an sd, among those that are not noise."""
    standard = (z - z.mean(axis=0)) / z.std(axis=0)
    shift = weights @ standard
    noise = np.sqrt(((weights - 1 / len(z)) ** 2) @ (1 + standard**2) ** 2 / 4)
    gaps = np.maximum(np.abs(shift), np.abs(np.sqrt(weights @ (standard - shift) ** 2) - 1))
    return float(np.max(gaps * (gaps > 2 * noise)))


def _log_volume(point: Array) -> float:
    return 0.5 * len(point) * np.log(2 * np.pi)


def _other_modes(mode: Mode, others: list[Mode]) -> list[str]:
    if any(other.log_mass > mode.log_mass - NEGLIGIBLE_LOG_MASS for other in others):
        return ["The posterior has several modes, and one normal covers only one. Use another backend."]
    return []
