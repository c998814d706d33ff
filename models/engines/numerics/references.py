"""Named tuples that kernels take by reference.

numba passes a tuple as all its numbers, seven or more for each array, and counts a reference to each array at every
call. For a model of dozens of arrays, that code takes longer to compile than the arithmetic does.
"""

import hashlib
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

_Tuple = TypeVar("_Tuple", bound=type[tuple[Any, ...]])


def by_reference(named_tuple: _Tuple) -> _Tuple:
    """For a named tuple that Python makes. Kernels can read its fields and pass it on, but not unpack or return it."""

    @typeof_impl.register(named_tuple)
    def _(value: tuple[Any, ...], context: Any) -> Any:
        return _Reference(named_tuple, tuple(typeof_impl(field, context) for field in value))

    return named_tuple


class _Reference(types.Type):
    """A pointer to the tuple, which lasts as long as the call from Python that brought it."""

    def __init__(self, named_tuple: Any, fields: tuple[Any, ...]) -> None:
        self.fields = dict(zip(named_tuple._fields, fields, strict=True))
        self.target = types.NamedTuple(fields, named_tuple)
        # The name goes into each compiled function's symbol, so the fields' long names are left out.
        digest = hashlib.sha256(repr(self.target).encode()).hexdigest()
        super().__init__(f"{named_tuple.__module__}.{named_tuple.__name__}.{digest[:16]}")


@register_model(_Reference)
class _ReferenceModel(models.OpaqueModel):
    pass


@unbox(_Reference)
def _unbox(kind: _Reference, value: Any, c: Any) -> Any:
    native = c.unbox(kind.target, value)
    stored = cgutils.alloca_once(c.builder, native.value.type)
    c.builder.store(native.value, stored)

    def release() -> None:
        if native.cleanup:
            native.cleanup()
        if c.context.enable_nrt:
            c.context.nrt.decref(c.builder, kind.target, c.builder.load(stored))

    return NativeValue(c.builder.bitcast(stored, cgutils.voidptr_t), is_error=native.is_error, cleanup=release)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return kind.fields.get(name)


@lower_getattr_generic(_Reference)
def _read_field(context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    whole = builder.bitcast(pointer, context.get_value_type(kind.target).as_pointer())
    address = cgutils.gep_inbounds(builder, whole, 0, list(kind.fields).index(name))
    value = builder.call(_reader(builder.module, address.type), [address])
    return impl_ret_borrowed(context, builder, kind.fields[name], value)


def _reader(module: Any, pointer_type: Any) -> Any:
    """A function that loads a value of this type. Inlined, it tells LLVM that loops need not load it again."""
    name = f"read {pointer_type.pointee}"
    if name not in module.globals:
        function = ir.Function(module, ir.FunctionType(pointer_type.pointee, [pointer_type]), name)
        function.linkage = "linkonce_odr"
        function.attributes.add("alwaysinline")
        builder = ir.IRBuilder(function.append_basic_block())
        builder.ret(_load_invariant(builder, function.args[0]))
    return module.globals[name]


def _load_invariant(builder: Any, address: Any) -> Any:
    """Number by number, since LLVM drops the mark when it splits the load of a whole structure."""
    kind = address.type.pointee
    if not isinstance(kind, ir.Aggregate):
        value = builder.load(address)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value
    value = kind(ir.Undefined)
    for i in range(len(kind)):
        value = builder.insert_value(value, _load_invariant(builder, cgutils.gep_inbounds(builder, address, 0, i)), i)
    return value
