"""Random-scan Gibbs and particle Gibbs: runs the model's chains side by side, in batches short enough to be stopped."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from shiftzoo.inference.diagnostics.table import LastTable, Variable
from shiftzoo.inference.diagnostics.verdict import ESS_LIMIT, Diagnosis, diagnose
from shiftzoo.inference.job import Job, Run, Tick
from shiftzoo.models.core.capabilities import Ancestral, Chain, Conditional, Conditionals, Customisable
from shiftzoo.models.core.errors import InputError, whole_number
from shiftzoo.models.core.model import Model
from shiftzoo.models.engines.numerics import Draws, Generator
from shiftzoo.models.engines.numerics.arrays import place

_BATCH_SECONDS = 0.05
_USUAL_TUNING = 500
_USUAL_PARTICLES = 8
# Chains are not lengthened if at their longest they would have only this share of the effective draws that they need.
_HOPELESS = 0.4


def run(model: Conditional, job: Job, *, doublings: int = 0, conditionals: Conditionals | None = None) -> Run:
    """While the draws fail their diagnosis, the chains go on to twice their length, at most ``doublings`` times.

    They are thinned to keep the number of draws.
    """
    assert isinstance(model, Model)
    sampled = _customised(model, conditionals)
    # Nothing says that a user's functions are safe in threads.
    job = job if conditionals is None else replace(job, cores=1)
    chains = _Chains(lambda number, rng: sampled.gibbs_chain(number, job.chains, rng), job)
    for left in range(whole_number("doublings", doublings, 0), 0, -1):
        diagnosis = _diagnosis(model, chains.result())
        if diagnosis.ok or not diagnosis.min_ess * 2**left > _HOPELESS * ESS_LIMIT:
            break
        chains.double()
    return chains.result()


def particle_gibbs(model: Ancestral, job: Job, *, particles: int = _USUAL_PARTICLES) -> Run:
    count = whole_number("particles", particles, 2)
    return _Chains(lambda number, rng: model.particle_chain(number, job.chains, count, rng), job).result()


def gibbs_chain(model: Conditional, rng: Generator, *, conditionals: Conditionals | None = None) -> Chain:
    return _customised(model, conditionals).gibbs_chain(0, 1, rng)


def particle_chain(model: Ancestral, rng: Generator, *, particles: int = _USUAL_PARTICLES) -> Chain:
    return model.particle_chain(0, 1, whole_number("particles", particles, 2), rng)


def _customised(model: Conditional, conditionals: Conditionals | None) -> Conditional:
    if conditionals is None:
        return model
    if not isinstance(model, Customisable):
        raise InputError("conditionals are for a pm.Model; pass model.to_pymc()")
    return model.with_conditionals(conditionals)


class _Chains:
    """It tunes them, and takes the first draws, when it is made."""

    def __init__(self, start_chain: Callable[[int, Generator], Chain], job: Job) -> None:
        self._job = job
        self._draws: Draws = {}
        self._stride = 1
        self._chains = [start_chain(number, rng) for number, rng in enumerate(job.generators(job.chains))]
        self._run(_USUAL_TUNING if job.tune is None else job.tune, 0)

    def double(self) -> None:
        size = self._job.draws
        kept = self._job.draws // 2
        for values in self._draws.values():
            for first in range(0, len(values), size):
                values[first : first + kept] = values[first + size % 2 + 1 : first + size : 2].copy()
        self._stride *= 2
        self._run(0, kept)

    def result(self) -> Run:
        notes = [f"The chains were run {self._stride} times as long, and thinned."] if self._stride > 1 else []
        return Run(self._job.by_chain(self._draws), notes=notes)

    def _run(self, tune: int, kept: int) -> None:
        self._job.run(partial(self._sample, tune, kept), range(len(self._chains)), "Gibbs sweeps")

    def _sample(self, tune: int, kept: int, number: int, tick: Tick) -> None:
        """Fills one chain's draws from ``kept`` on."""
        job = self._job
        chain = self._chains[number]
        stride = self._stride
        sweeps = tune + stride * (job.draws - kept)
        first = number * job.draws + kept
        for start, stop, _ in _batches(chain, tune, 1, tuning=True):
            tick((stop - start) / sweeps)
        for start, stop, batch in _batches(chain, job.draws - kept, stride, tuning=False):
            place(batch, self._draws, slice(first + start, first + stop), job.chains * job.draws)
            tick(stride * (stop - start) / sweeps)


def _batches(chain: Chain, draws: int, stride: int, tuning: bool) -> Iterator[tuple[int, int, Draws]]:
    done = 0
    size = max(4 // stride, 1)
    while done < draws:
        size = min(size, draws - done)
        began = time.perf_counter()
        batch = chain.advance(size * stride, tuning)
        seconds = time.perf_counter() - began
        yield done, done + size, {name: values[stride - 1 :: stride] for name, values in batch.items()}
        done += size
        if seconds < _BATCH_SECONDS:
            size *= 4


def _diagnosis(model: Model, run: Run) -> Diagnosis:
    variables = {
        name: Variable(run.draws[name], {dim: model.coords[dim] for dim in dims})
        for name, dims in model.variables.items()
        if name not in model.sparse
    }
    return diagnose(variables, 0, run, model.known_marginals(), [], LastTable(), model.derived)
