"""How kernels are linked, so that LLVM optimises each of them once.

numba optimises each function and makes machine code of it, and then does both again inside each caller. Here an inner
function waits to be optimised inside its callers, and a large kernel is called where it lies.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from llvmlite import binding, ir
from numba.core.codegen import CodeLibrary, JITCodeLibrary, JITCPUCodegen

# In lines of optimised code. LLVM would not inline a longer kernel, so a copy in its caller would gain nothing.
_LONGEST_COPIED = 400
# numba's symbols for the function that unpacks Python's arguments, and for a function's Python constants.
_WRAPPER = "_ZN7cpython"
_ENVIRONMENT = "_ZN08NumbaEnv"
# By their symbols, the libraries whose machine code is in this process.
_LOADED: dict[tuple[str, ...], "KernelLibrary"] = {}


@dataclass(frozen=True)
class MachineCode:
    """All that is saved of a kernel. It calls ``callees`` by their symbols, so they must be loaded first."""

    name: str
    symbols: tuple[str, ...]
    object_file: bytes
    bitcode: bytes
    is_copied: bool  # into its callers, where it may be inlined
    callees: tuple["MachineCode", ...]


class _Library(JITCodeLibrary):
    """``compact`` code is optimised for size, so that its loops are not unrolled, and only once it is linked."""

    _final_module: binding.ModuleRef
    _shared_module: binding.ModuleRef | None

    def __init__(self, codegen: JITCPUCodegen, name: str, compact: bool = False) -> None:
        super().__init__(codegen, name)
        self.enable_object_caching()
        self._compact = compact

    def add_ir_module(self, module: ir.Module) -> None:
        for function in module.functions:
            if self._compact and not function.is_declaration:
                function.attributes.add("optsize")
        super().add_ir_module(module)

    def own_module(self) -> binding.ModuleRef:
        """Its code without that of the libraries that it needs. A linker takes from it only what is called."""
        raise NotImplementedError

    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        if self._compact:
            module.data_layout = self._codegen._data_layout
        else:
            super()._optimize_functions(module)

    def _get_module_for_linking(self) -> binding.ModuleRef:
        """For a caller that numba itself links, which needs a copy of everything."""
        self._ensure_finalized()
        if self._shared_module is None:
            whole = self.own_module().clone()
            for library in _callers_first(self):
                whole.link_in(_module_of(library), preserve=True)
            self._shared_module = whole
        return self._shared_module


class InnerLibrary(_Library):
    """Of a function that only kernels can call. It is handed to them as it stands, and has no machine code."""

    def __init__(self, codegen: JITCPUCodegen, name: str, compact: bool = False) -> None:
        super().__init__(codegen, name, compact)
        self._environments: list[str] = []

    def add_ir_module(self, module: ir.Module) -> None:
        self._environments += [str(value) for value in module.global_values if value.name.startswith(_ENVIRONMENT)]
        super().add_ir_module(module)

    def finalize(self) -> None:
        self._own_module = _weakened(self._final_module)
        # numba sets each function's environment, so that much must exist.
        self._final_module = binding.parse_assembly("\n".join(self._environments))
        self._finalize_final_module()

    def own_module(self) -> binding.ModuleRef:
        return self._own_module


class KernelLibrary(_Library):
    """Of a function that Python can call, and that can be saved."""

    code: MachineCode
    _own_module: binding.ModuleRef | None = None

    @classmethod
    def load(cls, codegen: JITCPUCodegen, code: MachineCode) -> Self:
        if code.symbols not in _LOADED:
            library = cls(codegen, code.name)
            library._linking_libraries = [cls.load(codegen, callee) for callee in code.callees]
            library._set_compiled_object(code.object_file)
            library._finalize_final_module()
            codegen._engine._defined_symbols.update(code.symbols)
            library.code = code
            _LOADED[code.symbols] = library
        return _LOADED[code.symbols]

    def finalize(self) -> None:
        self._codegen._check_llvm_bugs()
        symbols = tuple(function.name for function in _exported(self._final_module))
        callees = []
        for library in _callers_first(self):
            if isinstance(library, KernelLibrary) and not library.code.is_copied:
                callees.append(library)
                self._dynamic_globals += library._dynamic_globals
        copied = _callers_first(self, but=callees)
        for library in copied:
            self._final_module.link_in(_module_of(library), preserve=True)
        self._linking_libraries = callees
        self._optimize_final_module()
        self._final_module.verify()
        self._finalize_final_module()
        self.code = MachineCode(
            name=self.name,
            symbols=symbols,
            object_file=self._get_compiled_object(),
            bitcode=self._final_module.as_bitcode(),
            is_copied=_is_worth_copying(self._final_module, symbols),
            callees=tuple(callee.code for callee in callees),
        )
        _LOADED[symbols] = self

    def own_module(self) -> binding.ModuleRef:
        if self._own_module is None:
            self._own_module = _weakened(binding.parse_bitcode(self.code.bitcode))
        return self._own_module

    def _verify_declare_only_symbols(self) -> None:
        """numba would refuse a call to a function that is not in the module."""


def _callers_first(root: _Library, but: list[KernelLibrary] | tuple[()] = ()) -> list[CodeLibrary]:
    """The libraries that ``root`` needs, each after all that call it, since the linker drops what is not yet called."""
    seen: set[CodeLibrary] = set(but)
    callees_first: list[CodeLibrary] = []

    def visit(caller: CodeLibrary) -> None:
        # numba's own libraries hold all that they need.
        for library in caller._linking_libraries if isinstance(caller, _Library) else ():
            if library not in seen:
                seen.add(library)
                visit(library)
                callees_first.append(library)

    visit(root)
    return callees_first[::-1]


def _module_of(library: CodeLibrary) -> binding.ModuleRef:
    return library.own_module() if isinstance(library, _Library) else library._get_module_for_linking()


def _exported(module: binding.ModuleRef) -> Iterator[binding.ValueRef]:
    for function in module.functions:
        if not function.is_declaration and function.linkage == binding.Linkage.external:
            yield function


def _weakened(module: binding.ModuleRef) -> binding.ModuleRef:
    """So that many callers can each have a copy."""
    for function in _exported(module):
        function.linkage = "linkonce_odr"
    return module


def _is_worth_copying(module: binding.ModuleRef, symbols: tuple[str, ...]) -> bool:
    if b"alwaysinline" in b" ".join(module.get_function(symbols[0]).attributes):
        return True
    lines = 0
    for function in module.functions:
        if function.name.startswith("_ZN") and not function.name.startswith(_WRAPPER):
            lines += str(function).count("\n")
    return lines <= _LONGEST_COPIED
