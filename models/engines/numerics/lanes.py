"""Eight floats as one numba value, for loops too short for the compiler to vectorise by itself.

LLVM splits them over whatever vector registers the processor has. Arithmetic accepts plain numbers too.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from shiftzoo.models.engines.numerics import interpreting

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


LANES = LanesType()
# In annotations: eight floats, or one where a function takes either. Their arithmetic is that of a float.
Lanes: TypeAlias = float


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _broadcast(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == LANES:
        return value
    value = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    return LANES(value), lambda context, builder, _, arguments: _broadcast(context, builder, arguments[0], value)


@intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    """From a flat position in a contiguous array. Nothing checks the bounds."""
    return LANES(array, types.intp), lambda *call: call[1].load(_address(*call), align=8)


@intrinsic
def store(typing: Any, array: Any, start: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, lanes), generate


@intrinsic
def zeros(typing: Any, shape: Any) -> Any:
    """An array whose elements are lanes, each on one cache line. ``shape`` is a tuple."""
    kind = types.Array(LANES, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = cgutils.unpack_tuple(builder, arguments[0])
        lengths = [context.cast(builder, length, own, types.intp) for length, own in zip(given, shape, strict=True)]
        item = context.get_constant(types.intp, 8 * WIDTH)
        strides = [item]
        for length in reversed(lengths):
            strides.insert(0, builder.mul(strides[0], length))
        memory = context.nrt.meminfo_alloc_aligned(builder, strides[0], 8 * WIDTH)
        data = context.nrt.meminfo_data(builder, memory)
        cgutils.memset(builder, data, strides[0], 0)
        array = context.make_array(kind)(context, builder)
        start = builder.bitcast(data, _VECTOR.as_pointer())
        context.populate_array(array, data=start, shape=lengths, strides=strides[1:], itemsize=item, meminfo=memory)
        return array._getvalue()

    return kind(shape), generate


def _down_a_column(context: Any, builder: Any, kind: Any, arguments: Any) -> tuple[Any, list[Any]]:
    """A matrix's count of rows, and the addresses of eight entries. Past its edges the last row or column stands in."""
    matrix = context.make_array(kind)(context, builder, arguments[0])
    height, width = cgutils.unpack_tuple(builder, matrix.shape)

    def within(index: Any, length: Any) -> Any:
        return builder.select(builder.icmp_signed("<", index, length), index, builder.sub(length, length.type(1)))

    column = within(arguments[2], width)
    rows = [within(builder.add(arguments[1], height.type(lane)), height) for lane in range(WIDTH)]
    return height, [builder.gep(matrix.data, [builder.add(builder.mul(row, width), column)]) for row in rows]


@intrinsic
def gather(typing: Any, matrix: Any, first: Any, column: Any) -> Any:
    """``matrix[first : first + 8, column]`` of a contiguous matrix, whose last row and column repeat without end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        height, addresses = _down_a_column(context, builder, matrix, arguments)
        result = cgutils.alloca_once(builder, _VECTOR)
        with builder.if_else(builder.icmp_signed("==", height, height.type(1))) as (shared, separate):
            with shared:
                builder.store(_broadcast(context, builder, builder.load(addresses[0]), types.float64), result)
            with separate:
                lanes = _VECTOR(None)
                for lane, address in enumerate(addresses):
                    lanes = builder.insert_element(lanes, builder.load(address), ir.IntType(32)(lane))
                builder.store(lanes, result)
        return builder.load(result)

    return (LANES(matrix, types.intp, types.intp), generate) if matrix.layout == "C" else None


@intrinsic
def scatter(typing: Any, matrix: Any, first: Any, column: Any, lanes: Any) -> Any:
    """The reverse of `gather`. Lanes past the last row are dropped."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, addresses = _down_a_column(context, builder, matrix, arguments)
        # Backwards, so that the last row ends with its own lane.
        for lane in reversed(range(WIDTH)):
            builder.store(builder.extract_element(arguments[3], ir.IntType(32)(lane)), addresses[lane])
        return context.get_dummy_value()

    return (types.void(matrix, types.intp, types.intp, lanes), generate) if matrix.layout == "C" else None


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    """Of lanes or of a float."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = arguments[0].type
        name = f"llvm.sqrt.v{WIDTH}f64" if value == LANES else "llvm.sqrt.f64"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
        return builder.call(function, arguments)

    return value(value), generate


def _reduction(build: Callable[[Any, Any, Any], Any]) -> Any:
    """A compiled function from lanes to one number, joined pair by pair."""

    @intrinsic
    def function(typing: Any, lanes: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            parts = [builder.extract_element(arguments[0], ir.IntType(32)(i)) for i in range(WIDTH)]
            while len(parts) > 1:
                parts = [build(builder, a, b) for a, b in zip(parts[::2], parts[1::2], strict=True)]
            return parts[0]

        return types.float64(lanes), generate

    return function


def _elementwise(build: Callable[[Any, Any, Any], Any]) -> Any:
    """A compiled function of two numbers, or of lanes if either argument is."""

    @intrinsic
    def function(typing: Any, left: Any, right: Any) -> Any:
        if LANES not in (left, right):
            return types.float64(types.float64, types.float64), lambda _, builder, __, pair: build(builder, *pair)

        def generate(context: Any, builder: Any, signature: Any, pair: Any) -> Any:
            return build(
                builder, _broadcast(context, builder, pair[0], left), _broadcast(context, builder, pair[1], right)
            )

        return LANES(left, right), generate

    return function


def _on_bits(build: Callable[..., Any]) -> Any:
    """As `_elementwise`, on the floats' bit patterns. ``build`` also gets a maker of integer constants."""

    def on_floats(builder: Any, left: Any, right: Any) -> Any:
        wide = left.type == _VECTOR
        kind = ir.VectorType(ir.IntType(64), WIDTH) if wide else ir.IntType(64)
        bits = [builder.bitcast(value, kind) for value in (left, right)]
        return builder.bitcast(build(builder, *bits, lambda n: kind([n] * WIDTH if wide else n)), left.type)

    return _elementwise(on_floats)


def _register_operator(symbol: Any, instruction: str) -> None:
    """Each use becomes one instruction in its caller, with no function of its own to compile."""

    @type_callable(symbol)
    def infer(context: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            numbers = all(kind == LANES or isinstance(kind, types.Number | types.Boolean) for kind in (left, right))
            return LANES if numbers and LANES in (left, right) else None

        return result

    def generate(context: Any, builder: Any, signature: Any, pair: Any) -> Any:
        wide = [_broadcast(context, builder, value, kind) for value, kind in zip(pair, signature.args, strict=True)]
        return getattr(builder, instruction)(*wide, flags=("contract",))

    lower_builtin(symbol, LanesType, LanesType)(generate)
    for plain in (types.Number, types.Boolean):
        lower_builtin(symbol, LanesType, plain)(generate)
        lower_builtin(symbol, plain, LanesType)(generate)


for _symbol, _in_place, _instruction in [
    (operator.add, operator.iadd, "fadd"),
    (operator.sub, operator.isub, "fsub"),
    (operator.mul, operator.imul, "fmul"),
    (operator.truediv, operator.itruediv, "fdiv"),
]:
    _register_operator(_symbol, _instruction)
    _register_operator(_in_place, _instruction)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


total = _reduction(lambda builder, a, b: builder.fadd(a, b))
greatest = _reduction(_larger)
# A NaN on the left gives the bound.
at_least = _elementwise(_larger)
at_most = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))

_EXPONENT_SHIFT = 52


def _exponent_bits(builder: Any, x: Any, floor: Any, constant: Any) -> Any:
    return builder.ashr(builder.sub(x, floor), constant(_EXPONENT_SHIFT))


# x * 2**n, where n sits in the low bits of the second float.
times_power = _on_bits(lambda builder, x, n, constant: builder.add(x, builder.shl(n, constant(_EXPONENT_SHIFT))))
# x over the power of two that brings it into [floor, 2 * floor).
mantissa = _on_bits(
    lambda builder, x, floor, constant: builder.sub(
        x, builder.shl(_exponent_bits(builder, x, floor, constant), constant(_EXPONENT_SHIFT))
    )
)
# That power's exponent plus ROUNDER, whose last bit is worth one.
ROUNDER = 1.5 * 2.0**52
shifted_exponent = _on_bits(
    lambda builder, x, floor, constant: builder.add(_exponent_bits(builder, x, floor, constant), constant(0x4338 << 48))
)

if config.DISABLE_JIT:
    globals().update(interpreting.LANES)
