"""Array types and helpers, and the one way that hot loops are compiled."""

import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.ccallback import CFunc
from numba.core.compiler import Compiler
from numba.core.dispatcher import Dispatcher
from numba.core.sigutils import normalize_signature
from numba.core.typing import Signature
from numba.extending import register_jitable
from numpy.typing import NDArray

from shiftzoo.models.engines.numerics.cache_files import attach_cache
from shiftzoo.models.engines.numerics.interpreting import interpreted
from shiftzoo.models.engines.numerics.pipelines import COMPACT, COMPACT_INNER, INNER, USUAL
from shiftzoo.models.engines.numerics.spilling import allocate

Array = NDArray[Any]
Draws = dict[str, Array]
Generator = np.random.Generator
Function = TypeVar("Function", bound=Callable[..., object])

# Lets sums be reordered into vector instructions, while NaN and infinity keep their meaning.
_VECTOR_MATH = {"reassoc", "contract", "nsz", "arcp"}
_INNER: dict[str, object] = {"no_cpython_wrapper": True, "pipeline_class": COMPACT_INNER}
# Left unsaid, these would be taken from whichever caller came first.
_PLAIN: dict[str, object] = {"fastmath": False, "forceinline": False, "_nrt": True, "pipeline_class": USUAL}
_ALLOCATING = threading.Lock()


def kernel(function: Function) -> Function:
    """Compile, cache on disk, and release the GIL so that chains can share the cores as threads."""
    return _compiled(function, nogil=True)


def vector_kernel(function: Function) -> Function:
    """A `kernel` whose floating-point operations may be reordered."""
    return _compiled(function, nogil=True, fastmath=_VECTOR_MATH)


def inlined(function: Function) -> Function:
    """A small function that must be inlined into its callers' loops, or those would not be vectorised."""
    return _compiled(function, fastmath={"contract"}, forceinline=True)


def lane_kernel(function: Function) -> Function:
    """A `kernel` whose loops are over lanes, or short, so that unrolling or vectorising them would gain nothing."""
    return _compiled(function, nogil=True, pipeline_class=COMPACT)


def inner_kernel(function: Function) -> Function:
    """A `lane_kernel` that only other kernels can call, and that is compiled as a part of them. It may return lanes."""
    return _compiled(function, cache=False, **_INNER)


def separate_kernel(function: Function) -> Function:
    """A `lane_kernel` that only other kernels can call. Unlike an `inner_kernel`, it is compiled and saved alone."""
    return _compiled(function, no_cpython_wrapper=True, pipeline_class=COMPACT)


def inner_loop(function: Function) -> Function:
    """An `inner_kernel` that makes no array and returns none, and is inlined into its caller.

    It therefore need not count references, which for each row that it takes would cost more than the arithmetic.
    """
    return _compiled(function, cache=False, **_INNER, _nrt=False, fastmath={"contract"}, forceinline=True)


def vector_loop(function: Function) -> Function:
    """A `vector_kernel` that makes no array, and so need not count references."""
    return _compiled(function, _nrt=False, fastmath=_VECTOR_MATH)


def spliced(function: Function) -> Function:
    """A `kernel` that is compiled within its caller. Each layer of kernels compiles all below it again."""
    return _compiled(function, nogil=True, inline="always")


def jitable(**options: object) -> Callable[[Function], Function]:
    """Is plain Python to a Python caller, and is compiled as a part of any kernel that calls it."""
    return register_jitable(no_cfunc_wrapper=True, pipeline_class=INNER, **options)


def _compiled(function: Function, cache: bool = True, **options: object) -> Function:
    if numba.config.DISABLE_JIT:
        return interpreted(function)
    compiled = numba.njit(error_model="numpy", no_cfunc_wrapper=True, **_PLAIN | options)(function)
    if cache:
        attach_cache(compiled, function)
    # numba would compile a kernel afresh for each constant that another passes to it.
    if resolve := getattr(compiled, "get_call_template", None):
        compiled.get_call_template = lambda types, named: resolve(tuple(map(numba.types.unliteral, types)), named)
    return compiled


def concatenate(parts: Sequence[Draws]) -> Draws:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def in_blocks(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def place(batch: Draws, draws: Draws, rows: slice, total: int) -> None:
    """Copies a batch into arrays of ``total`` rows, which the first thread to arrive makes."""
    for name, values in batch.items():
        with _ALLOCATING:
            if name not in draws:
                draws[name] = allocate((total, *values.shape[1:]), values.dtype)
        draws[name][rows] = values


def as_pointer(function: Dispatcher, signature: Signature) -> CFunc:
    """numba can cache a loop that takes a C callback, though not one that takes a jitted function."""
    if numba.config.DISABLE_JIT:
        return function
    options = {
        name: function.targetoptions[name] for name in ("fastmath", "error_model") if name in function.targetoptions
    }
    is_cached = function.stats.cache_path is not None
    return compile_callback(function.py_func, signature, is_cached, **options)


def compile_callback(function: Callable[..., object], signature: Signature, cache: bool, **options: object) -> CFunc:
    # A user's function is saved by numba, which cannot save a kernel that is linked our way.
    compiler = USUAL if str(function.__module__).startswith("shiftzoo.") else Compiler
    callback = CFunc(function, normalize_signature(signature), locals={}, options=options, pipeline_class=compiler)
    if cache:
        attach_cache(callback, function)
    callback.compile()
    return callback
