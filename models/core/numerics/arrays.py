"""Array types and helpers, and the one way that hot loops are compiled."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Draws = dict[str, Array]
Generator = np.random.Generator
Function = TypeVar("Function", bound=Callable[..., Any])

# Lets sums be reordered into vector instructions, while NaN and infinity keep their meaning.
_VECTOR_MATH = {"reassoc", "contract", "nsz", "arcp"}


def kernel(function: Function) -> Function:
    """Compile, cache on disk, and release the GIL so that chains can share the cores as threads."""
    return numba.njit(cache=True, nogil=True, error_model="numpy")(function)


def vector_kernel(function: Function) -> Function:
    """A `kernel` whose floating-point operations may be reordered."""
    return numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=_VECTOR_MATH)(function)


def inlined(function: Function) -> Function:
    """A small function that must melt into its callers' loops, or those would not be vectorised."""
    return numba.njit(cache=True, error_model="numpy", fastmath={"contract"}, forceinline=True)(function)


def concatenate(parts: Sequence[Draws]) -> Draws:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def in_blocks(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def place(batch: Draws, draws: Draws, rows: slice, total: int) -> None:
    """Copies a batch into arrays of ``total`` rows, which the first thread to arrive makes."""
    for name, values in batch.items():
        draws.setdefault(name, np.empty((total, *values.shape[1:]), values.dtype))[rows] = values


def as_pointer(function: Any, signature: Any) -> Any:
    """numba can cache a loop that takes a C callback, though not one that takes a jitted function."""
    options = {
        name: function.targetoptions[name] for name in ("fastmath", "error_model") if name in function.targetoptions
    }
    return numba.cfunc(signature, cache=function.stats.cache_path is not None, **options)(function.py_func)
