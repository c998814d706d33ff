"""Cheaper ways through numba's compiler, for recursions that are made of many small functions.

numba optimises each function and makes machine code of it, and then does both again inside each caller. It also unrolls
loops over lanes, which are vector code already. Together those take most of the wait before a first fit.

This leans on private parts of numba. Under a version that it has not been tried with, the usual compiler is used.
"""

from collections.abc import Callable

import numba
from llvmlite import binding, ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult

_TRIED = (0, 65) <= numba.version_info.short <= (0, 68)


class _CompactLibrary(JITCodeLibrary):
    """Its own functions are optimised for size, and only once they are linked."""

    def add_ir_module(self, module: ir.Module) -> None:
        for function in module.functions:
            if not function.is_declaration:
                function.attributes.add("optsize")
        super().add_ir_module(module)

    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout


class _DeferredLibrary(_CompactLibrary):
    """It is handed to its callers as it stands, and has no machine code of its own."""

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()
        self._finalized = False
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


def _compiler(library: type[JITCodeLibrary]) -> type[Compiler]:
    class OwnCompiler(Compiler):
        def compile_extra(self, function: Callable[..., object]) -> CompileResult:
            self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

    return OwnCompiler if _TRIED else Compiler


COMPACT = _compiler(_CompactLibrary)
DEFERRED = _compiler(_DeferredLibrary)
