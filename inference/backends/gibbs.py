"""Random-scan Gibbs and particle Gibbs: runs the model's chains side by side, in batches short enough to be stopped."""

import time
from collections.abc import Callable, Iterator

from shiftzoo.inference.job import Job, Run, Tick
from shiftzoo.models.core.capabilities import Ancestral, Chain, Conditional
from shiftzoo.models.core.errors import whole_number
from shiftzoo.models.engines.numerics import Draws, Generator
from shiftzoo.models.engines.numerics.arrays import place

_BATCH_SECONDS = 0.05


def run(model: Conditional, job: Job) -> Run:
    return _run_chains(lambda number, rng: model.gibbs_chain(number, job.chains, rng), job)


def particle_gibbs(model: Ancestral, job: Job, *, particles: int = 8) -> Run:
    count = whole_number("particles", particles, 2)
    return _run_chains(lambda number, rng: model.particle_chain(number, job.chains, count, rng), job)


def _run_chains(start_chain: Callable[[int, Generator], Chain], job: Job) -> Run:
    tune = 500 if job.tune is None else job.tune
    draws: Draws = {}

    def sample(item: tuple[int, Chain], tick: Tick) -> None:
        number, chain = item
        for start, stop, _ in _batches(chain, tune, tuning=True):
            tick((stop - start) / (tune + job.draws))
        for start, stop, batch in _batches(chain, job.draws, tuning=False):
            place(batch, draws, slice(number * job.draws + start, number * job.draws + stop), job.chains * job.draws)
            tick((stop - start) / (tune + job.draws))

    chains = [start_chain(number, rng) for number, rng in enumerate(job.generators(job.chains))]
    job.run(sample, list(enumerate(chains)), "Gibbs sweeps")
    return Run(job.by_chain(draws))


def _batches(chain: Chain, sweeps: int, tuning: bool) -> Iterator[tuple[int, int, Draws]]:
    done, size = 0, 4
    while done < sweeps:
        size = min(size, sweeps - done)
        began = time.perf_counter()
        batch = chain.advance(size, tuning)
        seconds = time.perf_counter() - began
        yield done, done + size, batch
        done += size
        if seconds < _BATCH_SECONDS:
            size *= 4
