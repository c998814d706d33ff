"""Compiling on a second core.

numba compiles one function at a time. So a helper process compiles into the cache some kernels that will soon be
needed, while this process compiles the others. Should the helper fail, they are compiled here as usual.
"""

import atexit
import multiprocessing
import os
import pickle
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen
from typing import TypeAlias

import numba
from numba.core.dispatcher import Dispatcher

from shiftzoo.models.engines.numerics.cache_files import BEING_SAVED, Compilation, lacks_file
from shiftzoo.models.engines.numerics.cores import available_cores

# A kernel, with arguments of the types that it will get.
Call: TypeAlias = tuple[Callable[..., object], tuple[object, ...]]

_LOCK = threading.Lock()
_CONSIDERED: set[Dispatcher] = set()


def compile_aside(*calls: Call) -> None:
    """Returns at once. The helper takes those that are not in the cache, in this order."""
    with _LOCK:
        tasks: dict[Compilation, Future[None]] = {}
        for kernel, arguments in calls:
            if isinstance(kernel, Dispatcher) and kernel not in _CONSIDERED:
                _CONSIDERED.add(kernel)
                types = tuple(map(numba.typeof, arguments))
                if lacks_file(kernel, types):
                    tasks[kernel.__module__, kernel.__name__, types] = Future()
        if tasks and _can_have_a_helper():
            BEING_SAVED.update(tasks)
            threading.Thread(target=_direct_helper, args=[tasks], daemon=True).start()


def _can_have_a_helper() -> bool:
    """A pool's workers fill the cores already, and a program that embeds Python cannot be started as Python."""
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    return is_python and multiprocessing.parent_process() is None and available_cores() > 1


def _direct_helper(tasks: dict[Compilation, Future[None]]) -> None:
    """Hands over one task at a time, so that the rest can be taken back."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "NUMBA_CACHE_DIR": numba.config.CACHE_DIR}
    command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
    with suppress(OSError), Popen(command, env=environment, stdin=PIPE, stdout=PIPE, stderr=DEVNULL) as helper:
        assert helper.stdin and helper.stdout
        atexit.register(helper.kill)
        for task, future in tasks.items():
            if future.set_running_or_notify_cancel():
                try:
                    pickle.dump(task, helper.stdin)
                    helper.stdin.flush()
                    helper.stdout.readline()
                finally:
                    future.set_result(None)


def serve() -> None:
    """The helper's work: it compiles each task that comes, and answers with a line."""
    with suppress(EOFError):
        while True:
            module, name, types = pickle.load(sys.stdin.buffer)
            getattr(import_module(module), name).compile(types)
            print(flush=True)
