"""Runs a contender cold, warm and at ten times the size, each time in a fresh process."""

import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.worker import Task

Series = Callable[[float], np.ndarray]
ROOT = Path(__file__).parents[1]

# Ten times this would take too long, so the growth is measured from a tenth of the size.
_SLOW_SECONDS = 8.0


@dataclass(frozen=True)
class Contender:
    name: str
    prepare: Callable[..., Task]
    settings: dict[str, object] = field(default_factory=dict)
    python: str = sys.executable
    # Whether `prepare` does all the compiling, so that one run is both the cold one and the warm one.
    compiles_ahead: bool = False
    # The share by which its answer may differ from the peer's, besides the standard errors.
    tolerance: float = 0.0
    # Whether ten times the points would take too long, however quick the stated size is.
    quadratic: bool = False


class Run(NamedTuple):
    seconds: float
    from_launch: float
    megabytes: float
    estimates: dict[str, tuple[float, float]]
    effective_draws: float | None

    @property
    def speed(self) -> float:
        return (self.effective_draws or 1) / self.seconds


class Measurement(NamedTuple):
    warm: Run
    cold_seconds: float
    time_growth: float
    memory_growth: float
    grown_from_a_tenth: bool


def measure(contender: Contender, series: Series) -> Measurement:
    """``series(scale)`` gives the data at that multiple of their stated size."""
    with empty_caches() as environment:
        cold = run(contender, series(1), environment, cold=True)
        warm = cold if contender.compiles_ahead else run(contender, series(1), environment)
        slow = contender.quadratic or warm.seconds > _SLOW_SECONDS
        other = run(contender, series(0.1 if slow else 10), environment)
    small, large = (other, warm) if slow else (warm, other)
    return Measurement(warm, cold.from_launch, large.seconds / small.seconds, large.megabytes / small.megabytes, slow)


def run(contender: Contender, y: np.ndarray, environment: dict[str, str] | None = None, cold: bool = False) -> Run:
    prepare = contender.prepare
    y = np.ascontiguousarray(y, dtype=float)
    with tempfile.TemporaryDirectory() as folder:
        # Bytes, since a peer's older NumPy cannot unpickle a newer one's arrays.
        order = (prepare.__module__, prepare.__name__, (y.tobytes(), y.shape), contender.settings, cold)
        Path(folder, "order").write_bytes(pickle.dumps(order))
        launched = time.time()
        command = [contender.python, "-W", "ignore", "-m", "benchmarks.worker", folder]
        subprocess.run(command, check=True, env=environment, cwd=ROOT)
        result = json.loads(Path(folder, "result").read_text())
    return Run(from_launch=result.pop("finished_at") - launched, **result)


@contextmanager
def empty_caches() -> Iterator[dict[str, str]]:
    """An environment in which numba and PyTensor have compiled nothing yet."""
    with tempfile.TemporaryDirectory() as folder:
        yield os.environ | {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}


def check_agreement(ours: Run, theirs: Run, tolerance: float) -> None:
    """Speed only counts if the answers agree: within five standard errors, plus this share of the value."""
    if not theirs.estimates or len(ours.estimates) != len(theirs.estimates):
        raise ValueError(f"the answers differ: {ours.estimates} against {theirs.estimates}")
    for name, (expected, their_error) in theirs.estimates.items():
        value, error = ours.estimates[name]
        if not abs(value - expected) <= 5 * np.hypot(error, their_error) + tolerance * abs(expected):
            raise ValueError(f"the answers differ on {name}: {value} ± {error} against {expected} ± {their_error}")


def figure(value: float) -> str:
    return f"{float(np.format_float_positional(value, 3, fractional=False)):,.10g}"


def seconds(value: float) -> str:
    return f"{figure(value)} s" if value >= 1 else f"{figure(1000 * value)} ms"
