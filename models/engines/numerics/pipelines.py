"""Cheaper ways through numba's compiler, whose time is most of the wait before a first fit.

They lean on private parts of numba. Under a version that they have not been tried with, its usual compiler is used.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numba
from numba.core.compiler import Compiler, CompileResult, Flags
from numba.core.compiler_machinery import PassManager
from numba.core.targetconfig import ConfigStack

from shiftzoo.models.engines.numerics.linking import InnerLibrary, KernelLibrary

_TRIED = (0, 65) <= numba.version_info.short <= (0, 68)
# The options that a function takes from its caller.
_INHERITED = ("nrt", "fastmath", "error_model", "forceinline")
# Garbage is looked for among new objects alone. Going over the old ones would take a sixth of the compiler's time.
_COLLECTION_THRESHOLDS = (5_000, 1_000_000)


class _SharedFlags(Flags):
    """numba compiles its own functions, such as ``np.empty``, again for each caller whose flags differ in anything."""

    __eq__ = object.__eq__
    __hash__ = object.__hash__


_SHARED_FLAGS: dict[str, _SharedFlags] = {}


@contextmanager
def _compiling(flags: Flags) -> Iterator[None]:
    shared = _SharedFlags()
    for name in _INHERITED:
        setattr(shared, name, getattr(flags, name))
    shared = _SHARED_FLAGS.setdefault(shared.get_mangle_string(), shared)
    thresholds = gc.get_threshold()
    gc.set_threshold(*_COLLECTION_THRESHOLDS)
    try:
        with ConfigStack().enter(shared):
            yield
    finally:
        gc.set_threshold(*thresholds)


def _compiler(library: type[InnerLibrary | KernelLibrary], compact: bool) -> type[Compiler]:
    class OwnCompiler(Compiler):
        def compile_extra(self, function: Callable[..., object]) -> CompileResult:
            self.state.library = library(self.state.targetctx.codegen(), function.__qualname__, compact)
            return super().compile_extra(function)

        def define_pipelines(self) -> list[PassManager]:
            pipelines = super().define_pipelines()
            for pipeline in pipelines:
                pipeline.run = _compiling(self.state.flags)(pipeline.run)
            return pipelines

    return OwnCompiler if _TRIED else Compiler


USUAL = _compiler(KernelLibrary, compact=False)
# For loops over lanes, which are vector code already.
COMPACT = _compiler(KernelLibrary, compact=True)
INNER = _compiler(InnerLibrary, compact=False)
COMPACT_INNER = _compiler(InnerLibrary, compact=True)
