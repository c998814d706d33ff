"""Fits one model to every column of a table."""

import json
import os
import zlib
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pandas as pd

import shiftzoo as sz
from shiftzoo.inference.backends import BACKENDS, Backend
from shiftzoo.inference.fitting import make_job
from shiftzoo.inference.reporting.plain import plain
from shiftzoo.journal import Journal, fingerprint
from shiftzoo.models.core.errors import InputError, ReliabilityWarning, one_of, quietly, warn, whole_number

Row = dict[str, Any]
_FIRST = ["headline", "ok", "verdict", "error"]


def scan(
    table: Any,
    model: Callable[..., Any],
    executor: Executor | None = None,
    *,
    workers: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    backend: str = "auto",
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    progress: bool = True,
    **arguments: Any,
) -> pd.DataFrame:
    """A row for each column: the ``headline`` of ``model(column, **arguments)``, its ``verdict``, and any ``error``.

    The default is a pool of ``workers`` processes; ``workers=1`` stays in this one. Rows are appended to ``checkpoint``
    as they finish, and a later scan with the same data and options takes them from there.
    """
    if not isinstance(table, pd.DataFrame | Mapping) or not callable(model):
        raise InputError("scan takes a DataFrame and a model's class, such as sz.scan(table, sz.MeanShift)")
    if len(set(table)) < len(table.keys()):
        raise InputError("the table has two columns of one name")
    job = make_job(draws, chains, None, seed, workers, progress)
    task = _Task(
        model,
        arguments,
        one_of("backend", backend, ("auto", *BACKENDS)),
        BACKENDS.get(backend),
        draws,
        chains,
        job.seed,
    )
    settings = fingerprint(model, arguments, backend, draws, chains, job.seed, sz.__version__) if checkpoint else ""
    keys = {name: fingerprint(settings, name, table[name]) if checkpoint else "" for name in table}
    with Journal(checkpoint) as journal, job.bar("Scanning", len(keys)) as advance:
        rows = {name: journal.rows[key] for name, key in keys.items() if key in journal.rows}
        advance(len(rows))
        left = [name for name in keys if name not in rows]
        if executor is None and min(job.cores, len(left)) <= 1:
            finished: Iterator[tuple[Any, Row]] = ((name, task(name, table[name])) for name in left)
        else:
            finished = _in_parallel(
                task, table, left, executor, job.cores if workers or not executor else 8 * job.cores
            )
        for name, row in finished:
            rows[name] = row
            # A lost worker says nothing of the column, which is worth another try.
            if not row.pop("lost", False):
                journal.add(keys[name], name, row)
            advance(1)
    result = pd.DataFrame([rows[name] for name in keys], pd.Index(list(keys), name="column"))
    result = result.reindex(columns=[*_FIRST, *result.columns.difference(_FIRST, sort=False)])
    result.attrs["resumed"] = len(keys) - len(left)
    return result


@dataclass(frozen=True)
class _Task:
    model: Callable[..., Any]
    arguments: dict[str, Any]
    backend: str
    # Carried along, since a backend that the user registered is unknown to a new process.
    definition: Backend | None
    draws: int
    chains: int
    seed: int

    def __call__(self, name: Any, column: Any) -> Row:
        if self.definition:
            BACKENDS.setdefault(self.backend, self.definition)
        try:
            if isinstance(column, Exception):
                raise column
            # Seeded by name, so that neither the order nor the workers matter.
            seed = zlib.crc32(f"{self.seed} {name}".encode())
            with quietly():
                model = self.model(column, **self.arguments)
                fit = sz.fit(
                    model, self.backend, draws=self.draws, chains=self.chains, seed=seed, cores=1, progress=False
                )
            diagnosis, findings = fit.diagnose(), fit._findings
            row = {
                "headline": fit.headline(),
                "ok": diagnosis.ok,
                "verdict": " ".join(str(diagnosis).split()),
                "error": None,
            }
            results = {key: value for key, value in findings.results().items() if not isinstance(value, pd.DataFrame)}
            means = {key: values.mean() for key, values in findings.draws.items() if values.ndim == 1}
            return json.loads(
                json.dumps(plain(row | results | means | {"log_evidence": fit.log_evidence, "backend": fit.backend}))
            )
        except Exception as error:
            return _failed(error)


def _failed(error: BaseException) -> Row:
    cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return {"headline": "", "ok": False, "verdict": "", "error": " ".join(cause.split())}


def _in_parallel(
    task: _Task, table: Any, names: list[Any], given: Executor | None, workers: int
) -> Iterator[tuple[Any, Row]]:
    """Keeps few columns in flight, so that memory does not grow with the table."""
    waiting, suspects = deque(names), deque[Any]()
    running: dict[Future[Row], Any] = {}
    pool = given or _new_pool(workers)
    try:
        while waiting or suspects or running:
            # After a crash, the columns that were in flight run alone, so that only a culprit loses its row.
            alone, broken = bool(suspects) and not running, False
            try:
                while alone and not running:
                    running[pool.submit(task, suspects[0], table[suspects[0]])] = suspects[0]
                while waiting and not suspects and len(running) < 2 * workers:
                    running[pool.submit(task, waiting[0], table[waiting[0]])] = waiting[0]
                    waiting.popleft()
            except BrokenExecutor:
                broken = True
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                name, error = running.pop(future), future.exception()
                broken |= isinstance(error, BrokenExecutor)
                if isinstance(error, BrokenExecutor) and not alone:
                    suspects.append(name)
                    continue
                if alone:
                    suspects.popleft()
                yield name, _failed(error) | {"lost": True} if error else future.result()
            if broken:
                suspects.extend(running.values())
                running.clear()
                if pool is given:
                    warn("The executor broke, so the scan goes on in a local pool.", ReliabilityWarning)
                    workers = min(workers, os.cpu_count() or 1)
                else:
                    pool.shutdown(wait=False, kill_workers=True)  # type: ignore[call-arg]
                pool = _new_pool(workers)
    finally:
        for future in running:
            future.cancel()
        if pool is not given:
            pool.shutdown(kill_workers=True)  # type: ignore[call-arg]


def _new_pool(workers: int) -> Executor:
    """loky's pool needs no ``__main__`` guard, and its workers leave by themselves if the scan is killed."""
    from loky import ProcessPoolExecutor

    return ProcessPoolExecutor(whole_number("workers", workers), timeout=30)


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a cluster needs Dask; install shiftzoo with its extra, as in pip install '.[dask]'") from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client.get_executor(pure=False)
