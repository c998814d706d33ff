"""Functions that a kernel calls by their address, so that it is compiled once whichever it is given, or how many."""

import threading
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from shiftzoo.models.engines.numerics.arrays import compile_callback

VECTOR = numba.float64[::1]
MATRIX = numba.float64[:, ::1]
NUMBER = numba.float64

_COMPILING = threading.Lock()
_ADDRESSES: dict[Callable[..., None], int] = {}
# By address. It also keeps the compiled code alive.
_CALLBACKS: dict[int, Callable[..., None]] = {}


def address_of(function: Callable[..., None], *arguments: numba.types.Type) -> int:
    """Compiles a plain function that returns nothing, for these types. The address holds in this process alone."""
    with _COMPILING:
        if function not in _ADDRESSES:
            callback = function if numba.config.DISABLE_JIT else _compiled(function, arguments)
            _ADDRESSES[function] = getattr(callback, "address", id(callback))
            _CALLBACKS[_ADDRESSES[function]] = callback
    return _ADDRESSES[function]


def _compiled(function: Callable[..., None], arguments: tuple[numba.types.Type, ...]) -> CFunc:
    # A function from a notebook or a prompt has no file to be cached beside.
    own = function.__module__.startswith("shiftzoo.")
    return compile_callback(function, numba.void(*arguments), own, error_model="numpy")


@intrinsic
def call(typing: Any, address: Any, arguments: Any) -> Any:
    """Calls what `address_of` compiled. Nothing checks that the tuple ``arguments`` has the types that it was told."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        values = cgutils.unpack_tuple(builder, given[1])
        kind = ir.FunctionType(context.get_value_type(numba.void), [value.type for value in values])
        builder.call(builder.inttoptr(given[0], kind.as_pointer()), values)
        return context.get_dummy_value()

    return numba.void(numba.int64, arguments), generate


@intrinsic
def as_matrix(typing: Any, vector: Any, height: Any, width: Any) -> Any:
    """The start of a contiguous vector, reshaped. It counts no reference, and must not outlive the vector."""
    kind = numba.types.Array(vector.dtype, 2, "C")

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        source = context.make_array(vector)(context, builder, given[0])
        matrix = context.make_array(kind)(context, builder)
        strides = [builder.mul(source.itemsize, given[2]), source.itemsize]
        context.populate_array(
            matrix, data=source.data, shape=list(given[1:]), strides=strides, itemsize=source.itemsize, meminfo=None
        )
        return matrix._getvalue()

    return kind(vector, numba.intp, numba.intp), generate


if numba.config.DISABLE_JIT:
    globals()["as_matrix"] = lambda vector, height, width: vector[: height * width].reshape(height, width)
    globals()["call"] = lambda address, arguments: _CALLBACKS[address](*arguments)
