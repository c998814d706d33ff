"""nutpie's NUTS on the marginal posterior.

It calls the model's cached likelihood directly, which spares the seconds that compiling a PyMC graph takes.
"""

import timeit
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shiftzoo.inference.backends.modes import NEGLIGIBLE_LOG_MASS, centres_of
from shiftzoo.inference.job import Job, Run, Tick
from shiftzoo.models.core import stacks
from shiftzoo.models.core.capabilities import Marginal
from shiftzoo.models.core.errors import number_between
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.modes import Mode
from shiftzoo.models.core.target import Target, target_of
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.engines.numerics.arrays import concatenate

_STATS = ("diverging", "energy", "step_size", "n_steps")


class _Effort(NamedTuple):
    tune: int
    target_accept: float
    tree_depth: int
    # nutpie's default scales use gradients too, which mislead where the latents' curvature keeps changing.
    scales_from_draws: bool


# A few whitened parameters need about four steps. A posterior that needs over 64 is better fitted otherwise.
_MARGINAL = _Effort(tune=400, target_accept=0.85, tree_depth=6, scales_from_draws=False)
_JOINT = _Effort(tune=600, target_accept=0.92, tree_depth=8, scales_from_draws=True)
# A step that suits the posterior's bulk may overshoot in a steep tail. If any did, these shorter steps are tried.
_FALLBACK_TARGETS = (0.95, 0.99)
# Threads that call a gradient cheaper than this spend longer passing the GIL than they save.
_WORTH_A_THREAD = 1e-4


def run(model: Model, job: Job, *, target_accept: float | None = None) -> Run:
    """Unless ``target_accept`` is given, a marginal posterior is sampled again after a divergence."""
    effort = _MARGINAL if isinstance(model, Marginal) else _JOINT
    fallbacks = _FALLBACK_TARGETS if effort is _MARGINAL and target_accept is None else ()
    if target_accept is not None:
        effort = effort._replace(target_accept=number_between("target_accept", target_accept, 0, 1))
    if job.tune is not None:
        effort = effort._replace(tune=max(job.tune, 1))
    stacks.arviz()
    target = target_of(model)
    modes = centres_of(model, target, job)
    stats = _chains(target, modes, job, effort)
    notes = []
    for fallback in fallbacks:
        if not stats["diverging"].any():
            break
        stats = _chains(target, modes, job, effort._replace(target_accept=fallback))
        notes = [f"Some steps diverged, so the chains were run again with target_accept={fallback}."]
    z = stats.pop("z")
    completed = target.complete(z, job.generators(1)[0], job)
    draws = {name: completed[name] for name in model.variables}
    problems = _unvisited(modes, z) if len(modes) > 1 else []
    return Run(job.by_chain(draws), job.by_chain(stats), problems=problems, notes=notes).counting(target)


def _chains(target: Target, modes: list[Mode], job: Job, effort: _Effort) -> Draws:
    # Chains start in different modes, so that R-hat shows it if they cannot cross.
    work = [(modes[number % len(modes)], rng) for number, rng in enumerate(job.generators(job.chains))]
    cost = min(timeit.repeat(lambda: target.value_and_gradient(modes[0].location), number=1, repeat=5))
    threads = job if cost > _WORTH_A_THREAD else replace(job, cores=1)
    chains = threads.run(lambda item, tick: _chain(target, item[0], item[1], job.draws, effort, tick), work, "NUTS")
    return concatenate(chains)


def _chain(target: Target, mode: Mode, rng: Generator, draws: int, effort: _Effort, tick: Tick) -> Draws:
    """Samples in the mode's own standard deviations, which takes out the correlations found there."""
    import nutpie

    try:
        from nutpie.compiled_pyfunc import from_pyfunc
    except ImportError:
        # `auto` goes on to the next backend after a RuntimeError.
        raise RuntimeError(f"nutpie {nutpie.__version__} cannot take a Python function; use another backend") from None

    size = target.space.size
    recorded = 0

    def log_density(u: Array) -> tuple[float, Array]:
        value, gradient = target.value_and_gradient(mode.at(u))
        return value, np.dot(gradient, mode.root)

    def record(u: Array) -> Draws:
        nonlocal recorded
        recorded += 1
        return {"z": mode.at(u)}

    compiled = from_pyfunc(
        size,
        lambda: log_density,
        lambda *seeds: record,
        [np.dtype(float)],
        [(size,)],
        ["z"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-2, 2, size),
    )
    sampler = nutpie.sample(
        compiled,
        draws=draws,
        tune=effort.tune,
        chains=1,
        cores=1,
        seed=int(rng.integers(2**32)),
        target_accept=effort.target_accept,
        maxdepth=effort.tree_depth,
        progress_bar=False,
        save_warmup=False,
        blocking=False,
        **(stacks.nutpie_scales_from_draws() if effort.scales_from_draws else {}),
    )
    reported = 0
    while True:
        try:
            trace = sampler.wait(timeout=0.1)
            break
        except TimeoutError:
            share = (recorded - reported) / (effort.tune + draws)
            reported = recorded
        try:
            tick(share)
        except BaseException:
            sampler.cancel()
            raise
    return {"z": trace.posterior["z"].values[0], **{name: trace.sample_stats[name].values[0] for name in _STATS}}


def _unvisited(modes: list[Mode], z: Array) -> list[str]:
    for mode in modes:
        nearest = np.linalg.norm(np.linalg.solve(mode.root, (z - mode.location).T), axis=0).min()
        if mode.log_mass > modes[0].log_mass - NEGLIGIBLE_LOG_MASS and nearest > 3 + np.sqrt(z.shape[1]):
            return ["The posterior has a mode that no chain visited. Use importance, or more chains."]
    return []
