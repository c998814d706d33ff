"""What a backend costs once it is compiled, and what the compiling cost."""

import time
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from shiftzoo.inference.backends import BACKENDS
from shiftzoo.inference.fitting import run_backend
from shiftzoo.inference.job import Job
from shiftzoo.inference.posterior import Posterior

# A run this short is timed again, since the many small costs of a first call would distort it.
_QUICK_SECONDS = 0.3
# Nothing says what a user's sampler compiles, or whether that depends on the number of draws.
_QUICK_IF_REGISTERED = 10.0
_TOO_QUICK_TO_TIME_ONCE = 0.1


class Cost(NamedTuple):
    seconds: float
    compile_seconds: float


def timed_fit(model: Any, name: str, job: Job) -> tuple[Posterior, Cost]:
    backend, warming = BACKENDS[name], 0.0
    if backend.warms_up:
        began = time.perf_counter()
        # The real run reports any failure.
        with suppress(Exception):
            tiny = run_backend(model, name, replace(job, draws=min(job.draws, 10), chains=1, tune=5, progress=False))
            warming = time.perf_counter() - began if backend.registered or len(model.y) == 1 else _compiling(tiny)
    result = run_backend(model, name, job)
    seconds = result.seconds - _compiling(result)
    if seconds < (_QUICK_IF_REGISTERED if backend.registered else _QUICK_SECONDS) and not result.run.compile_seconds:
        again = replace(job, progress=False)
        seconds = run_backend(model, name, again).seconds
        if seconds < _TOO_QUICK_TO_TIME_ONCE:
            seconds = min(seconds, *(run_backend(model, name, again).seconds for _ in range(2)))
    return result, Cost(seconds, warming + max(result.seconds - seconds, 0.0))


def _compiling(result: Posterior) -> float:
    return result.provenance["compile_seconds"]
