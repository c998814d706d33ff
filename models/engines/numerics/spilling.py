"""Arrays of draws too large to keep in memory. They live in a temporary file, which the system pages in and out."""

import math
import mmap
import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

LARGEST_IN_MEMORY = 350_000_000
_PIECE_BYTES = 20_000_000


class Spilled(np.ndarray):
    """An ordinary array to NumPy. Indexing it goes piece by piece, and hands each piece's pages back."""

    _mapping: mmap.mmap | None = None

    def __array_finalize__(self, source: Any) -> None:
        self._mapping = None if self.base is None else getattr(source, "_mapping", None)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        self._release()
        return array[()] if return_scalar else np.asarray(array)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __getitem__(self, key: Any) -> Any:
        rows, *rest = key if isinstance(key, tuple) and key else (key,)
        if not (
            rest and isinstance(rows, slice) and rows == slice(None) and self.ndim > 1 and self.nbytes > _PIECE_BYTES
        ):
            if (
                isinstance(rows, np.ndarray)
                and rows.dtype.kind == "i"
                and rows.ndim == 1
                and not rest
                and len(rows) > 16
            ):
                return np.concatenate([self[part] for part in np.array_split(rows, len(rows) // 8)])
            found = super().__getitem__(key)
            self._release()
            return found
        if self.nbytes / len(self) > _PIECE_BYTES:
            return np.stack([self[i][tuple(rest)] for i in range(len(self))])
        return np.concatenate([np.array(piece[:, *rest]) for piece in pieces(self)])

    def __setitem__(self, key: Any, values: Any) -> None:
        super().__setitem__(key, values)
        self._release()

    def _release(self) -> None:
        if self._mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
            self._mapping.madvise(mmap.MADV_DONTNEED)


def allocate(shape: tuple[int, ...], dtype: Any) -> NDArray[Any]:
    """Like ``np.empty``. Where there is no room on disk, it is that."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > LARGEST_IN_MEMORY:
        with suppress(OSError), tempfile.TemporaryFile() as file:
            # Reserved, since a full disk would otherwise kill the process at some later write.
            os.posix_fallocate(file.fileno(), 0, size) if hasattr(os, "posix_fallocate") else file.truncate(size)
            mapping = mmap.mmap(file.fileno(), size)
            array = np.frombuffer(mapping, dtype).reshape(shape).view(Spilled)
            array._mapping = mapping
            return array
    return np.empty(shape, dtype)


def pieces(values: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """Blocks of rows, each small enough to work on."""
    step = max(int(_PIECE_BYTES * len(values) // max(values.nbytes, 1)), 1)
    for start in range(0, len(values), step):
        yield np.asarray(values[start : start + step])
    if isinstance(values, Spilled):
        values._release()


def mean_of_rows(values: NDArray[Any]) -> NDArray[Any]:
    if isinstance(values, Spilled):
        return np.asarray(sum(piece.sum(axis=0) for piece in pieces(values))) / len(values)
    return values.mean(axis=0)
