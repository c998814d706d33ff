"""numba's cache on disk, made so that a damaged or unwritable one costs only the time of compiling."""

import hashlib
import pickle
import secrets
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path

import numba
from numba.core import caching, serialize
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature

from shiftzoo.models.engines.numerics.caching import folder_of

_DIGEST_SIZE = hashlib.sha256().digest_size
# Of a file's name. Windows allows 260 characters for the whole path.
_NAME_LENGTH = 16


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


class _CheckedFiles:
    """A file for each signature, which begins with the digest of the rest. With no index, writers cannot collide."""

    def __init__(self, folder: str, function: str) -> None:
        self._folder = Path(folder)
        self._function = function

    def load(self, key: Hashable) -> tuple[object, ...] | None:
        content = self._path(key).read_bytes()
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
            temporary.replace(self._path(key))
        finally:
            temporary.unlink(missing_ok=True)

    def flush(self) -> None:
        """numba calls it to forget a function whose globals have changed, which the folder's name rules out."""

    def _path(self, key: Hashable) -> Path:
        digest = hashlib.sha256(repr((self._function, numba.__version__, key)).encode())
        return self._folder / f"{digest.hexdigest()[:_NAME_LENGTH]}.nbc"


class _KernelCache(caching.FunctionCache):
    _impl_class = _Results

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base)

    def load_overload(self, signature: Signature, context: BaseContext) -> CompileResult | None:
        # Whatever keeps a kernel from loading, compiling it again is the cure.
        with suppress(Exception):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Signature, compiled: CompileResult) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)
