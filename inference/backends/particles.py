"""The particle backends. Independent runs serve as chains, and their spread decides the ESS."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import logsumexp

from shiftzoo.inference.job import Job, Run
from shiftzoo.inference.particles import loops
from shiftzoo.inference.particles.sequential import BANDWIDTH, Pass, default_particles, learn
from shiftzoo.inference.particles.smc2 import SMC2
from shiftzoo.models.core.capabilities import Dynamics, Marginal
from shiftzoo.models.core.errors import number_between, whole_number
from shiftzoo.models.core.series import show
from shiftzoo.models.core.target import Target
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.engines.numerics.arrays import concatenate


def liu_west(model: Any, job: Job, *, particles: int | None = None, bandwidth: float = BANDWIDTH) -> Run:
    return _one_pass(model, job, False, particles, bandwidth)


def dual(model: Any, job: Job, *, particles: int | None = None, bandwidth: float = BANDWIDTH) -> Run:
    return _one_pass(model, job, True, particles, bandwidth)


def smc2(model: Any, job: Job, *, particles: int | None = None, state_particles: int | None = None) -> Run:
    dynamics = model.dynamics()
    # The variance of a filter's log likelihood grows as T over its particles.
    inner = 1 if dynamics.integrated else 16 * int(np.clip(len(dynamics.rows) // 100, 4, 64))
    inner = inner if state_particles is None else whole_number("state_particles", state_particles)
    count = (1000 if inner <= 64 else 500) if particles is None else whole_number("particles", particles, 2)
    return _run_passes(model, dynamics, lambda *own: SMC2(dynamics, count, inner, *own).run(job.draws), count, job)


def smc2_limit(model: Any) -> str | None:
    too_large = "it needs a state small enough to filter once for each parameter particle"
    return None if isinstance(model, Marginal) else too_large


def collapse_floor(count: int) -> float:
    """A cloud with fewer effective particles than this has lost its distribution."""
    return max(min(10.0, count / 10), count / 500)


def _one_pass(model: Any, job: Job, two_clouds: bool, particles: int | None, bandwidth: float) -> Run:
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


def _run_passes(model: Any, dynamics: Dynamics, one_pass: Any, count: int, job: Job) -> Run:
    loops.pointer(dynamics.step)
    passes: list[Pass] = job.run(one_pass, job.generators(job.chains), "Filtering")
    z = np.concatenate([one.z for one in passes])
    records = np.stack([one.records for one in passes])
    if dynamics.complete:
        draws = job.by_chain(
            dynamics.space.split(dynamics.space.constrain(z)) | concatenate([one.latents for one in passes])
        )
    else:
        draws = job.by_chain(Target(model.likelihood(), len(model.y)).complete(z, job.generators(1)[0], job))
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
