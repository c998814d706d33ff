"""A progress bar, on a terminal or in a notebook."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from html import escape

from numba.core import event

Tick = Callable[[float], None]
# Seconds between a notebook's updates. Work that is over sooner shows nothing.
PAUSE = 0.4


@contextmanager
def progress_bar(label: str, total: float, wanted: bool) -> Iterator[Tick]:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if wanted and hasattr(shell, "kernel"):
        yield from _in_notebook(label, total)
    elif wanted and sys.stderr is not None and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as display:
            task = display.add_task(label, total=total)
            yield lambda share: display.advance(task, share)
    else:
        yield lambda share: None


def _in_notebook(label: str, total: float) -> Iterator[Tick]:
    """Plain HTML, which needs no widgets."""
    from IPython.display import HTML, DisplayHandle

    # The caller's context says which cell the output belongs to.
    handle = DisplayHandle()
    lock = threading.Lock()
    context = copy_context()
    done = 0.0
    shown = False
    last = time.monotonic()

    def advance(share: float) -> None:
        nonlocal done, shown, last
        with lock:
            done += share
            if time.monotonic() - last >= PAUSE:
                bar = HTML(f'{escape(label)} <progress value="{done:.4g}" max="{total:g}"></progress>')
                context.run(handle.update if shown else handle.display, bar)
                shown = True
                last = time.monotonic()

    try:
        yield advance
    finally:
        if shown:
            handle.update(HTML(""))


class _CompileNotice(event.Listener):
    said = False

    def on_start(self, started: event.Event) -> None:
        # Every library's compiling comes here. PyTensor's generated functions have no module, and lifted loops no
        # function.
        function = getattr(started.data["dispatcher"], "py_func", None)
        module = getattr(function, "__module__", None) or ""
        if not self.said and sys.stderr and module.startswith("shiftzoo."):
            self.said = True
            print("Compiling the samplers. This is done once, and can take a minute.", file=sys.stderr, flush=True)

    def on_end(self, ended: event.Event) -> None:
        pass


@cache
def announce_compiling() -> None:
    """From now on, says so the first time that a kernel is not found on disk."""
    event.register("numba:compile", _CompileNotice())
