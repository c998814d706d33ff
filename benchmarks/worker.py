"""Measures one contender in a process of its own. It needs only NumPy, so that a peer's environment can run it."""

import json
import pickle
import sys
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

_MOST_REPEATS = 200
_REPEAT_FOR_SECONDS = 3.0


class Answer(NamedTuple):
    # Each with its standard error.
    estimates: dict[str, tuple[float, float]]
    effective_draws: float | None = None


def peak_megabytes(status: Path = Path("/proc/self/status")) -> float:
    """From Linux's own record, since ``getrusage`` would start from the parent's peak."""
    return next(int(line.split()[1]) for line in status.read_text().splitlines() if line.startswith("VmHWM")) / 1024


class Task(NamedTuple):
    """``work`` is timed, and ``read`` is not."""

    work: Callable[[], object]
    read: Callable[[Any], Answer] = lambda result: Answer({})
    # Loads what `work` would load on first use, far more quickly than `work` itself.
    warm_up: Callable[[], object] = lambda: None
    fewest_repeats: int = 1
    megabytes: Callable[[], float] = peak_megabytes


def measure(task: Task, cold: bool) -> dict[str, object]:
    """When the first answer came, and the best of the repeats, of which a cold start has none."""
    if not cold:
        task.warm_up()
    runs: list[dict[str, Any]] = []
    while True:
        began = time.perf_counter()
        result = task.work()
        run = {"seconds": time.perf_counter() - began, "finished_at": time.time(), "megabytes": task.megabytes()}
        runs.append(run | task.read(result)._asdict())
        del result
        enough = sum(run["seconds"] for run in runs) > _REPEAT_FOR_SECONDS or len(runs) == _MOST_REPEATS
        if cold or (enough and len(runs) >= task.fewest_repeats):
            best = min(runs, key=lambda run: run["seconds"] / (run["effective_draws"] or 1))
            return best | {name: runs[0][name] for name in ("finished_at", "megabytes")}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    module, function, values, settings, cold = pickle.loads((folder / "order").read_bytes())
    import numpy as np

    task = getattr(import_module(module), function)(np.frombuffer(values[0]).reshape(values[1]).copy(), **settings)
    (folder / "result").write_text(json.dumps(measure(task, cold), default=float))
