"""Plain ``pm.sample`` on the full declaration: the baseline that the other backends are measured against."""

import logging
import multiprocessing
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from shiftzoo.inference.job import Job, Run
from shiftzoo.models.core import stacks
from shiftzoo.models.core.errors import quietly
from shiftzoo.models.core.model import Model

if TYPE_CHECKING:
    from pymc import Model as Declaration


def run(model: Model, job: Job) -> Run:
    pm = stacks.pymc()
    tune = 1000 if job.tune is None else job.tune
    began = time.perf_counter()
    # It holds the time of the first step, at which the compiling is over.
    first_step: list[float] = []

    def step(**unused: object) -> None:
        if not first_step:
            first_step.append(time.perf_counter())
        advance(1)

    # Any other way to start a process runs the user's script again.
    start_method = multiprocessing.get_start_method(allow_none=True) or multiprocessing.get_all_start_methods()[0]
    forks = start_method == "fork"
    cores = min(job.cores, job.chains) if forks and not multiprocessing.current_process().daemon else 1
    with _declared_alone(model), quiet_pymc(), job.bar("pm.sample", job.chains * (tune + job.draws)) as advance:
        try:
            trace = pm.sample(
                job.draws,
                tune=tune,
                chains=job.chains,
                cores=cores,
                random_seed=job.seed,
                nuts_sampler="pymc",
                progressbar=False,
                callback=step,
                compute_convergence_checks=False,
            )
        except ValueError as error:
            if "Not enough samples" in str(error):
                raise KeyboardInterrupt from None
            raise
    # PyMC answers Ctrl-C by returning what it has, which must not pass for a whole run.
    if (trace.posterior.sizes["chain"], trace.posterior.sizes["draw"]) != (job.chains, job.draws):
        raise KeyboardInterrupt
    stats = {name: trace.sample_stats[name].values for name in ("diverging", "energy") if name in trace.sample_stats}
    draws = {name: trace.posterior[name].values for name in model.variables}
    return Run(draws, stats, enumerates=False, compile_seconds=first_step[0] - began)


def _declared_alone(model: Model) -> "Declaration":
    """A fit made inside a user's ``with pm.Model()`` must not become a part of that model."""
    with stacks.pymc().Model(model=None) as root, quietly():
        declared = model.to_pymc()
    return root if declared.parent is root else declared


@contextmanager
def quiet_pymc() -> Iterator[None]:
    """PyMC's chatter, and overflows in rejected proposals. The diagnosis reports what matters."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            warnings.filterwarnings("ignore", "The number of samples is too small")
            yield
    finally:
        logger.setLevel(level)
