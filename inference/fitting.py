"""Checks a request, and runs the backend that it names or the first that can be trusted."""

import platform
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cache
from importlib import import_module
from importlib.metadata import version

from numba.core import event
from threadpoolctl import ThreadpoolController

from shiftzoo.inference.backends import BACKENDS, as_model, backends_for, find_backend
from shiftzoo.inference.job import Job
from shiftzoo.inference.posterior import Posterior
from shiftzoo.inference.progress import announce_compiling
from shiftzoo.models.core.errors import InputError, check_numbers, whole_number
from shiftzoo.models.core.model import Model
from shiftzoo.models.engines.numerics.cores import available_cores

# With fewer draws than this a sound sampler often fails the checks, so a failure says nothing about the backend.
_ENOUGH_TO_JUDGE = 1000
_BLAS_OWNER = threading.Lock()


def make_job(draws: int, chains: int, tune: int | None, seed: int | None, cores: int | None, progress: bool) -> Job:
    if progress:
        announce_compiling()
    return Job(
        draws=whole_number("draws", draws),
        chains=whole_number("chains", chains),
        tune=None if tune is None else whole_number("tune", tune, 0),
        seed=secrets.randbits(31) if seed is None else whole_number("seed", seed, 0),
        cores=available_cores() if cores is None else whole_number("cores", cores),
        progress=progress,
    )


def as_fittable(given: object) -> Model:
    """As `as_model`, but it refuses a model that is only a part of a PyMC model."""
    model = as_model(given)
    if obstacle := model.fitting_obstacle():
        raise InputError(f"{type(model).__name__} cannot be fitted alone: {obstacle}")
    return model


def run_backend(model: Model, name: str, job: Job, **options: object) -> Posterior:
    """One backend's fit, unjudged."""
    backend = find_backend(name, as_fittable(model), options)
    check_numbers(job.chains * job.draws, model.draw_size, "ask for fewer draws or chains, or fit a shorter stretch")
    compiling: list[float] = []
    # The lock is held while a kernel is compiled or loaded from disk, in any thread.
    with single_threaded_blas(), event.install_timer("numba:compiler_lock", compiling.append):
        began = time.perf_counter()
        run = backend.run(model, job.restarted(), **options)
        seconds = time.perf_counter() - began
    settings = {"tune": job.tune} | options
    provenance = {
        "model": type(model).__name__,
        "backend": name,
        "seed": job.seed,
        "options": "".join(f", {key}={value}" for key, value in settings.items() if value is not None),
        "seconds": seconds,
        "compile_seconds": min(run.compile_seconds or sum(compiling), seconds),
        "created_at": datetime.now(UTC).isoformat(timespec="seconds"),
        **versions(),
    }
    return Posterior(model, run, provenance)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Its sums would otherwise depend on the number of cores, which the chains use anyway.

    Where fits overlap in threads only the first sets the limit. Another would take one thread for the user's own
    setting.
    """
    if not _BLAS_OWNER.acquire(blocking=False):
        yield
        return
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _BLAS_OWNER.release()


def run_automatically(model: Model, job: Job) -> Posterior:
    able = backends_for(as_fittable(model))
    *earlier, last = [name for name in able if BACKENDS[name].automatic] or able[:1]
    passed_over = []
    for name in earlier:
        try:
            result = run_backend(model, name, job)
        except (RuntimeError, ArithmeticError) as error:
            passed_over.append(f"{name} was tried first and failed: {error}")
            continue
        problems = result.run.problems
        if name != "exact" and job.chains * job.draws >= _ENOUGH_TO_JUDGE:
            problems = result.diagnose().problems
        if not problems:
            break
        passed_over.append(f"{name} was tried first and set aside. {problems[0]}")
    else:
        options = {"doublings": model.doublings} if last == "gibbs" and model.doublings else {}
        result = run_backend(model, last, job, **options)
    result.run.notes += passed_over
    return result


@cache
def _thread_pools() -> ThreadpoolController:
    # SciPy has a BLAS of its own, which must be loaded to be found.
    import_module("scipy.linalg")
    return ThreadpoolController()


@cache
def versions() -> dict[str, str]:
    packages = ("shiftzoo", "pymc", "pytensor", "arviz", "nutpie", "numba", "numpy")
    return {"python_version": platform.python_version()} | {f"{name}_version": version(name) for name in packages}
