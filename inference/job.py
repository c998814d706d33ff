"""What a backend is asked to do, and what it hands back."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from shiftzoo.inference.progress import Tick, progress_bar
from shiftzoo.models.core.target import Target
from shiftzoo.models.engines.numerics import Draws, Generator

# How long the main thread waits for the workers at a time, so that it hears Ctrl-C.
_POLL_SECONDS = 0.2

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass
class Run:
    """A backend's result. Every array in ``draws`` and ``stats`` starts with (chain, draw)."""

    draws: Draws
    stats: Draws = field(default_factory=dict)
    tables: Draws = field(default_factory=dict)
    log_evidence: float | None = None
    log_evidence_error: float | None = None
    # The most effective draws that the method can support, whatever the draws look like. By variable.
    ess_limits: dict[str, float] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    # Whether the draws are independent by construction, so that chains can differ only by chance.
    independent: bool = False
    # What to ask for when there are too few effective draws.
    remedy: str = "more draws"
    # Why the method is biased, if it is. It counts as a problem unless a reference shows that it does no harm.
    approximation: str | None = None
    # Whether a discrete variable is drawn among all its values, so that it can only stand still if it is certain.
    enumerates: bool = True
    # Of the likelihood, with or without its gradient, where they can be counted.
    evaluations: int | None = None
    # Those of them that came with the gradient.
    gradient_evaluations: int | None = None
    # What the backend spent on compiling that numba did not see, and will spend again on the next call.
    compile_seconds: float = 0.0
    # Where the user named no model: the columns of the table of the candidate models that were weighed.
    candidates: dict[str, list[Any]] | None = None
    # And what to do about each kind of misfit, in the terms of the call that they made.
    advice: dict[str, str] | None = None

    def counting(self, target: Target) -> Run:
        """With the target's evaluations added to its own."""
        self.evaluations = (self.evaluations or 0) + target.evaluations
        self.gradient_evaluations = target.gradient_evaluations
        return self


class _StoppedError(Exception):
    """Ends a worker thread once the main thread has given up."""


@dataclass
class Job:
    draws: int
    chains: int
    tune: int | None
    seed: int
    cores: int
    progress: bool

    def __post_init__(self) -> None:
        self._seeds = np.random.SeedSequence(self.seed)

    def restarted(self) -> Job:
        """The same job with its random streams rewound."""
        return replace(self)

    def generators(self, count: int) -> list[Generator]:
        """Fresh streams. Give one to each piece of work, never to a thread, so that cores change nothing."""
        return [np.random.default_rng(seed) for seed in self._seeds.spawn(count)]

    def each(self, function: Callable[[Item], Result], items: Iterable[Item], label: str) -> list[Result]:
        """``[function(item) for item in items]`` on all the cores, for items that are each soon done."""

        def step(item: Item, tick: Tick) -> Result:
            tick(0)
            result = function(item)
            tick(1)
            return result

        return self.run(step, list(items), label)

    def run(self, function: Callable[[Item, Tick], Result], items: Sequence[Item], label: str) -> list[Result]:
        """As `each`, for long items. They call ``tick(share of the item just done)``, which is where they stop."""
        stopped = threading.Event()
        with self.bar(label, len(items)) as advance:

            def tick(share: float) -> None:
                if stopped.is_set():
                    raise _StoppedError
                advance(share)

            # Even one core works in a thread, which leaves the main one free to hear Ctrl-C.
            pool = ThreadPoolExecutor(self.cores)
            try:
                futures = [pool.submit(function, item, tick) for item in items]
                pending = set(futures)
                while pending:
                    done, pending = wait(pending, timeout=_POLL_SECONDS, return_when=FIRST_EXCEPTION)
                    for future in done:
                        future.result()
                pool.shutdown()
                return [future.result() for future in futures]
            finally:
                stopped.set()
                pool.shutdown(wait=False, cancel_futures=True)

    @contextmanager
    def bar(self, label: str, total: float) -> Iterator[Tick]:
        with progress_bar(label, total, self.progress) as advance:
            yield advance

    def by_chain(self, pooled: Draws) -> Draws:
        return {name: x.reshape(self.chains, self.draws, *x.shape[1:]) for name, x in pooled.items()}
