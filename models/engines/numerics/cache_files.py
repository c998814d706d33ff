"""numba's cache on disk, made so that a damaged or unwritable one costs only the time of compiling."""

import hashlib
import os
import pickle
import secrets
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

import numba
from numba.core import caching, serialize
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult, compile_result
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature

from shiftzoo.models.engines.numerics.caching import folder_of
from shiftzoo.models.engines.numerics.linking import KernelLibrary, MachineCode

_DIGEST_SIZE = hashlib.sha256().digest_size
# Of a file's name. Windows allows 260 characters for the whole path.
_NAME_LENGTH = 16

# A kernel's module and name, and its arguments' types.
Compilation: TypeAlias = tuple[str, str, tuple[numba.types.Type, ...]]
# What another process has been asked to compile into the cache. A fork has no thread that would hear its answers.
BEING_SAVED: dict[Compilation, Future[None]] = {}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=BEING_SAVED.clear)


def attach_cache(compiled: Dispatcher | CFunc, function: Callable[..., object]) -> None:
    """numba has no public way to choose the cache of what it compiles from ``function``."""
    compiled._cache = cache_for(function)


def cache_for(function: Callable[..., object]) -> caching._Cache:
    """Other packages' functions go where numba would put them."""
    if not function.__module__.startswith("shiftzoo."):
        with suppress(RuntimeError):  # A function from a prompt has no file to be cached beside.
            return caching.FunctionCache(function)
    elif folder_of(function.__module__):
        return _KernelCache(function)
    return caching.NullCache()


def lacks_file(kernel: Dispatcher, types: tuple[numba.types.Type, ...]) -> bool:
    """Whether it can be saved for these arguments, and has not been."""
    cache = kernel._cache
    if not isinstance(cache, _KernelCache):
        return False
    return not cache._cache_file.path(cache._index_key(types, kernel.targetctx.codegen())).exists()


class _Locator:
    """The folder's name already stands for the source, so no file's time or size matters."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._folder = str(folder_of(function.__module__))
        self._line = function.__code__.co_firstlineno

    def get_cache_path(self) -> str:
        return self._folder

    def ensure_cache_path(self) -> None:
        Path(self._folder).mkdir(parents=True, exist_ok=True)

    def get_source_stamp(self) -> int:
        return 0

    def get_disambiguator(self) -> str:
        return str(self._line)


class _Results(caching.CompileResultCacheImpl):
    def __init__(self, function: Callable[..., object]) -> None:
        self._lineno = function.__code__.co_firstlineno
        self._locator = _Locator(function)
        self._filename_base = self.get_filename_base(function.__qualname__, "")

    def reduce(self, compiled: CompileResult) -> tuple[object, ...]:
        if not isinstance(compiled.library, KernelLibrary):
            return super().reduce(compiled)
        # The types of its variables are no longer needed, and may not pickle.
        compiled.fndesc.typemap = compiled.fndesc.calltypes = None
        return compiled.library.code, compiled.fndesc, compiled.environment, compiled.signature

    def rebuild(self, context: BaseContext, saved: tuple[object, ...]) -> CompileResult:
        if not isinstance(saved[0], MachineCode):
            return super().rebuild(context, saved)
        _, description, environment, signature = saved
        library = KernelLibrary.load(context.codegen(), saved[0])
        return compile_result(
            typing_context=context.typing_context,
            target_context=context,
            entry_point=context.get_executable(library, description, environment),
            library=library,
            fndesc=description,
            environment=environment,
            signature=signature,
            objectmode=False,
            lifted=(),
        )


class _CheckedFiles:
    """A file for each signature, which begins with the digest of the rest. With no index, writers cannot collide."""

    def __init__(self, folder: str, function: str) -> None:
        self._folder = Path(folder)
        self._function = function

    def load(self, key: Hashable) -> tuple[object, ...] | None:
        content = self.path(key).read_bytes()
        digest = content[:_DIGEST_SIZE]
        payload = content[_DIGEST_SIZE:]
        if hashlib.sha256(payload).digest() != digest:
            return None
        saved_key, compiled = pickle.loads(payload)
        return compiled if saved_key == key else None

    def save(self, key: Hashable, compiled: tuple[object, ...]) -> None:
        payload = serialize.dumps((key, compiled))
        temporary = self._folder / f"{secrets.token_hex(_NAME_LENGTH // 2)}.tmp"
        try:
            temporary.write_bytes(hashlib.sha256(payload).digest() + payload)
            temporary.replace(self.path(key))
        finally:
            temporary.unlink(missing_ok=True)

    def flush(self) -> None:
        """numba calls it to forget a function whose globals have changed, which the folder's name rules out."""

    def path(self, key: Hashable) -> Path:
        digest = hashlib.sha256(repr((self._function, numba.__version__, key)).encode())
        return self._folder / f"{digest.hexdigest()[:_NAME_LENGTH]}.nbc"


class _KernelCache(caching.FunctionCache):
    _impl_class = _Results

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base)

    def load_overload(self, signature: Signature, context: BaseContext) -> CompileResult | None:
        elsewhere = BEING_SAVED.get((self._py_func.__module__, self._py_func.__name__, signature))
        # If the other process has not begun on it, this one is quicker.
        if elsewhere and not elsewhere.cancel():
            elsewhere.result()
        # Whatever keeps a kernel from loading, compiling it again is the cure.
        with suppress(Exception):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Signature, compiled: CompileResult) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)
