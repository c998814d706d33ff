"""Runs a task on each of many items in other processes, and outlives a worker or a cluster that dies."""

import multiprocessing
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Protocol, TypeVar

from shiftzoo.analyses.scanning.checkpoint import Journal, Row
from shiftzoo.inference.job import Job
from shiftzoo.models.core.errors import InputError, ReliabilityWarning, warn, whole_number
from shiftzoo.models.core.types import FilePath
from shiftzoo.models.engines.numerics.cores import available_cores

# For each worker, so that none waits for its next task.
_IN_FLIGHT = 2
# The workers that an executor is taken to have if it does not say, for each of this machine's cores.
_UNKNOWN_WORKERS = 8
# A future that its executor cancels may never wake those who wait for it.
_POLL_SECONDS = 0.5


Name = TypeVar("Name", bound=Hashable)
Item = TypeVar("Item")
_Name_contra = TypeVar("_Name_contra", contravariant=True)
_Item_co = TypeVar("_Item_co", covariant=True)


class Lookup(Protocol[_Name_contra, _Item_co]):
    """Gives an item by its name, as a dictionary or a DataFrame does."""

    def __getitem__(self, name: _Name_contra, /) -> _Item_co: ...


def run_resumably(
    task: Callable[[Name, Item], Row],
    table: Lookup[Name, Item],
    keys: Mapping[Name, str],
    checkpoint: FilePath | None,
    executor: Executor | None,
    workers: int | None,
    job: Job,
    label: str,
) -> tuple[dict[Name, Row | BaseException], int]:
    """By name, ``task(name, table[name])`` or the error that cost its worker; and how many the checkpoint had.

    ``keys`` has each name's fingerprint.
    """
    with Journal(checkpoint) as journal, job.bar(label, len(keys)) as advance:
        rows: dict[Name, Row | BaseException] = {
            name: journal.rows[key] for name, key in keys.items() if key in journal.rows
        }
        advance(len(rows))
        left = [name for name in keys if name not in rows]
        # A pool's own worker may start no processes.
        if executor is None and (min(job.cores, len(left)) <= 1 or multiprocessing.current_process().daemon):
            finished: Iterator[tuple[Name, Row | BaseException]] = ((name, task(name, table[name])) for name in left)
        else:
            finished = in_parallel(task, table, left, executor, workers)
        for name, row in finished:
            rows[name] = row
            # A lost worker says nothing of the item, which is worth another try, so its row is not kept.
            if not isinstance(row, BaseException):
                journal.add(keys[name], name, row)
            advance(1)
    return rows, len(keys) - len(left)


def in_parallel(
    task: Callable[[Name, Item], Row],
    table: Lookup[Name, Item],
    names: list[Name],
    given: Executor | None,
    workers: int | None,
) -> Iterator[tuple[Name, Row | BaseException]]:
    """Each name with ``task(name, table[name])`` as it finishes, or with the error that cost its worker.

    Few items are in flight at once, so that memory does not grow with the table.
    """
    waiting = deque(names)
    suspects = deque[Name]()
    running: dict[Future[Row], Name] = {}
    local_size = workers or available_cores()
    pool = given or _new_pool(local_size)
    try:
        while waiting or suspects or running:
            # After a crash, the items that were in flight run alone, so that only a culprit loses its row.
            alone = bool(suspects) and not running
            broken = False
            size = (workers or _size_of(pool)) if pool is given else local_size
            queue = suspects or waiting
            room = int(alone) if suspects else _IN_FLIGHT * size - len(running)
            for name in list(islice(queue, max(room, 0))):
                if (future := _submitted(pool, task, name, table[name])) is None:
                    broken = True
                    break
                running[future] = name
                if not alone:
                    waiting.popleft()
            for future in _finished(running):
                name = running.pop(future)
                error = CancelledError() if future.cancelled() else future.exception()
                is_lost = isinstance(error, BrokenExecutor | CancelledError)
                broken |= is_lost
                if is_lost and not alone:
                    suspects.append(name)
                    continue
                if alone:
                    suspects.popleft()
                yield name, error or future.result()
            if broken:
                suspects.extend(running.values())
                running.clear()
                if pool is given:
                    warn("The executor broke, so the scan goes on in a local pool.", ReliabilityWarning)
                    local_size = min(local_size, available_cores())
                else:
                    pool.shutdown(wait=False, kill_workers=True)  # type: ignore[call-arg]
                pool = _new_pool(local_size)
    finally:
        for future in running:
            future.cancel()
        if pool is not given:
            pool.shutdown(kill_workers=True)  # type: ignore[call-arg]


def _submitted(pool: Executor, task: Callable[[Name, Item], Row], name: Name, item: Item) -> Future[Row] | None:
    """None if the pool has broken, been shut down or lost its cluster."""
    try:
        return pool.submit(task, name, item)
    except (RuntimeError, OSError, CancelledError):
        return None
    except Exception as error:
        # Dask's error for a closed client has no more telling base.
        if type(error).__name__ == "ClosedClientError":
            return None
        raise


def _finished(running: Mapping[Future[Row], Name]) -> list[Future[Row]]:
    """Waits for at least one, if any are running."""
    while running and not any(future.done() for future in running):
        wait(running, _POLL_SECONDS, FIRST_COMPLETED)
    return [future for future in running if future.done()]


def _size_of(executor: Executor) -> int:
    """The tasks that it can run at once. A cluster's size may change, so it is asked each time."""
    if client := getattr(executor, "_client", None):
        with suppress(Exception):  # A lost cluster shows itself at the next submission.
            return max(sum(client.nthreads().values()), 1)
        return 1
    return getattr(executor, "_max_workers", None) or _UNKNOWN_WORKERS * available_cores()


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
