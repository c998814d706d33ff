"""What a backend costs once it is compiled, and what the compiling cost."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from shiftzoo.inference.backends import BACKENDS
from shiftzoo.inference.fitting import run_backend
from shiftzoo.inference.job import Job
from shiftzoo.inference.posterior import Posterior
from shiftzoo.models.core.model import Model

# A run this short is timed again, since the many small costs of a first call would distort it.
_QUICK_SECONDS = 0.3
# Nothing says what a user's sampler compiles, or whether that depends on the number of draws.
_QUICK_IF_REGISTERED = 10.0
_TOO_QUICK_TO_TIME_ONCE = 0.1


class Cost(NamedTuple):
    seconds: float
    compile_seconds: float
    # Of the whole process, on all its threads.
    cpu_seconds: float


def timed_fit(model: Model, name: str, job: Job, options: Mapping[str, object]) -> tuple[Posterior, Cost]:
    backend = BACKENDS[name]
    warming = 0.0
    if backend.warms_up:
        began = time.perf_counter()
        # The real run reports any failure.
        with suppress(Exception):
            tiny_job = replace(job, draws=min(job.draws, 10), chains=1, tune=5, progress=False)
            tiny = run_backend(model, name, tiny_job, **options)
            warming = time.perf_counter() - began if backend.registered or len(model.y) == 1 else _compiling(tiny)
    result, cost = _measured(model, name, job, options)
    is_quick = cost.seconds < (_QUICK_IF_REGISTERED if backend.registered else _QUICK_SECONDS)
    if is_quick and not result.run.compile_seconds:
        again = replace(job, progress=False)
        cost = _measured(model, name, again, options)[1]
        if cost.seconds < _TOO_QUICK_TO_TIME_ONCE:
            cost = min(cost, *(_measured(model, name, again, options)[1] for _ in range(2)))
    return result, cost._replace(compile_seconds=warming + max(result.seconds - cost.seconds, 0.0))


def _measured(model: Model, name: str, job: Job, options: Mapping[str, object]) -> tuple[Posterior, Cost]:
    began = time.process_time()
    result = run_backend(model, name, job, **options)
    compiling = _compiling(result)
    return result, Cost(result.seconds - compiling, compiling, max(time.process_time() - began - compiling, 0.0))


def _compiling(result: Posterior) -> float:
    return result.provenance["compile_seconds"]
