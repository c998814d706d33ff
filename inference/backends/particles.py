"""The particle backends. Independent runs serve as chains, and their spread decides the ESS."""

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np
from scipy.special import logsumexp

from shiftzoo.inference.job import Job, Run, Tick
from shiftzoo.inference.particles import loops
from shiftzoo.inference.particles.sequential import BANDWIDTH, Pass, default_particles, learn
from shiftzoo.inference.particles.smc2 import SMC2
from shiftzoo.models.core.capabilities import Dynamics, Marginal, StateSpace
from shiftzoo.models.core.errors import number_between, whole_number
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.series import show
from shiftzoo.models.core.target import Target
from shiftzoo.models.engines.numerics import Array, Generator
from shiftzoo.models.engines.numerics.arrays import concatenate


def liu_west(model: Model, job: Job, *, particles: int | None = None, bandwidth: float = BANDWIDTH) -> Run:
    return _one_pass(model, job, False, particles, bandwidth)


def dual(model: Model, job: Job, *, particles: int | None = None, bandwidth: float = BANDWIDTH) -> Run:
    return _one_pass(model, job, True, particles, bandwidth)


def smc2(model: Model, job: Job, *, particles: int | None = None, state_particles: int | None = None) -> Run:
    assert isinstance(model, StateSpace)
    dynamics = model.dynamics()
    # The variance of a filter's log likelihood grows as T over its particles.
    inner = 1 if dynamics.integrated else 16 * int(np.clip(len(dynamics.rows) // 100, 4, 64))
    if state_particles is not None:
        inner = whole_number("state_particles", state_particles)
    count = 1000 if inner <= 64 else 500
    if particles is not None:
        count = whole_number("particles", particles, 2)

    def one_pass(rng: Generator, tick: Tick) -> Pass:
        return SMC2(dynamics, count, inner, rng, tick).run(job.draws)

    return _run_passes(model, dynamics, one_pass, count, job)


def smc2_limit(model: Model) -> str | None:
    too_large = "it needs a state small enough to filter once for each parameter particle"
    return None if isinstance(model, Marginal) else too_large


def collapse_floor(count: int) -> float:
    """A cloud with fewer effective particles than this has lost its distribution."""
    return max(min(10.0, count / 10), count / 500)


def _one_pass(model: Model, job: Job, two_clouds: bool, particles: int | None, bandwidth: float) -> Run:
    assert isinstance(model, StateSpace)
    dynamics = model.dynamics()
    count = default_particles(dynamics) if particles is None else whole_number("particles", particles, 2)
    number_between("bandwidth", bandwidth, 0, 1)
    run = _run_passes(model, dynamics, partial(learn, dynamics, two_clouds, count, bandwidth, job.draws), count, job)
    flaw = "plugs in each cloud's mean for the other" if two_clouds else "smooths its parameter particles"
    run.approximation = (
        f"This filter {flaw}, so it has a bias that no diagnostic can see."
        " Measure it with compare_backends, or use another backend."
    )
    if two_clouds:
        run.log_evidence = run.log_evidence_error = None
    return run


def _run_passes(
    model: Model, dynamics: Dynamics, one_pass: Callable[[Generator, Tick], Pass], count: int, job: Job
) -> Run:
    loops.pointer(dynamics.step)
    passes = job.run(one_pass, job.generators(job.chains), "Filtering")
    z = np.concatenate([one.z for one in passes])
    records = np.stack([one.records for one in passes])
    if dynamics.complete:
        parameters = dynamics.space.split(dynamics.space.constrain(z))
        draws = job.by_chain(parameters | concatenate([one.latents for one in passes]))
    else:
        target = Target(cast(Marginal, model).likelihood(), len(model.y))
        draws = job.by_chain(target.complete(z, job.generators(1)[0], job))
    evidence = records[..., loops.SCORE].sum(axis=1)
    run = Run(draws, tables={"records": records}, log_evidence=float(logsumexp(evidence) - np.log(len(passes))))
    run.remedy = "more particles"
    if len(passes) > 1:
        run.log_evidence_error = float(np.std(evidence, ddof=1) / np.sqrt(len(passes)))
        run.ess_limits = {name: _between_runs(values) for name, values in draws.items()}
    else:
        run.problems.append(
            "One run of a particle filter cannot show its own Monte Carlo error. Use at least four chains."
        )
    ess = records[..., loops.ESS].min(axis=0)
    collapsed = np.flatnonzero(ess < collapse_floor(count))
    if len(collapsed):
        worst = int(np.argmin(ess))
        run.problems.append(
            f"The particles collapsed at {show(model.y.index[worst])}, to {ess[worst]:.1f} effective of {count:,}"
            f" ({len(collapsed):,} such steps in all). Use more particles, or check that value."
        )
    return run


def _between_runs(values: Array) -> float:
    """The independent draws that would scatter the runs' means this much. A path is judged as a whole."""
    within = values.var(axis=1)
    between = values.mean(axis=1).var(axis=0, ddof=1)
    with np.errstate(all="ignore"):
        share = np.mean(between / (within.mean(axis=0) + between))
    return float(len(values) / share) if share > 0 else float(len(values))
