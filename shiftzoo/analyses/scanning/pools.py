"""Runs a task on each column in other processes, and outlives a worker that dies."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import contextmanager
from typing import Any

from shiftzoo.inference.job import available_cores
from shiftzoo.models.core.errors import InputError, ReliabilityWarning, warn, whole_number


def in_parallel(
    task: Callable[[Any, Any], Any], table: Any, names: list[Any], given: Executor | None, workers: int
) -> Iterator[tuple[Any, Any]]:
    """Each name with ``task(name, table[name])`` as it finishes, or with the error that cost its worker.

    Few columns are in flight at once, so that memory does not grow with the table.
    """
    waiting, suspects = deque(names), deque[Any]()
    running: dict[Future[Any], Any] = {}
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
                yield name, error or future.result()
            if broken:
                suspects.extend(running.values())
                running.clear()
                if pool is given:
                    warn("The executor broke, so the scan goes on in a local pool.", ReliabilityWarning)
                    workers = min(workers, available_cores())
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
