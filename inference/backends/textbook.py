"""Plain ``pm.sample`` on the full declaration: the baseline that the other backends are measured against."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from shiftzoo.inference.job import Job, Run
from shiftzoo.models.core import stacks


def run(model: Any, job: Job) -> Run:
    pm = stacks.pymc()
    tune = 1000 if job.tune is None else job.tune
    with model.to_pymc(), _quiet(), job.bar("pm.sample", job.chains * (tune + job.draws)) as advance:
        try:
            trace = pm.sample(
                job.draws,
                tune=tune,
                chains=job.chains,
                cores=min(job.cores, job.chains),
                random_seed=job.seed,
                nuts_sampler="pymc",
                progressbar=False,
                callback=lambda **_: advance(1),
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
    return Run({name: trace.posterior[name].values for name in model.variables}, stats, enumerates=False)


@contextmanager
def _quiet() -> Iterator[None]:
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
