"""Arrays of draws too large to keep in memory. They live in a temporary file, which the system pages in and out."""

import math
import mmap
import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from types import EllipsisType
from typing import Any, SupportsIndex, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

LARGEST_IN_MEMORY = 350_000_000
_PIECE_BYTES = 20_000_000
# Scattered rows are read about this many at a time, so that few pages are in memory at once.
_ROWS_AT_ONCE = 8

_AxisIndex: TypeAlias = SupportsIndex | slice | EllipsisType | NDArray[np.integer] | NDArray[np.bool_] | None
_Index: TypeAlias = _AxisIndex | tuple[_AxisIndex, ...]


class Spilled(np.ndarray):
    """An ordinary array to NumPy. Indexing it goes piece by piece, and hands each piece's pages back."""

    memory_map: mmap.mmap | None = None

    def __array_finalize__(self, source: NDArray[Any] | None) -> None:
        self.memory_map = None if self.base is None else getattr(source, "memory_map", None)

    def __array_wrap__(
        self, array: NDArray[Any], context: object = None, return_scalar: bool = False
    ) -> np.ndarray[Any, Any]:
        self.release_pages()
        return array[()] if return_scalar else np.asarray(array)

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        return np.asarray(self).__reduce_ex__(protocol)

    def __getitem__(self, key: _Index) -> NDArray[Any]:  # type: ignore[override]
        rows, *rest = key if isinstance(key, tuple) and key else (key,)
        takes_every_row = isinstance(rows, slice) and rows == slice(None)
        if rest and takes_every_row and self.ndim > 1 and self.nbytes > _PIECE_BYTES:
            if self.nbytes / len(self) > _PIECE_BYTES:
                return np.stack([self[i][tuple(rest)] for i in range(len(self))])
            return np.concatenate([np.array(piece[:, *rest]) for piece in pieces(self)])
        if isinstance(rows, np.ndarray) and not rest:
            are_positions = rows.dtype.kind == "i" and rows.ndim == 1
            if are_positions and len(rows) > 2 * _ROWS_AT_ONCE:
                return np.concatenate([self[part] for part in np.array_split(rows, len(rows) // _ROWS_AT_ONCE)])
        found = super().__getitem__(key)
        self.release_pages()
        return found

    def __setitem__(self, key: _Index, values: ArrayLike) -> None:  # type: ignore[override]
        super().__setitem__(key, values)
        self.release_pages()

    def release_pages(self) -> None:
        """Hands the pages that are in memory back to the system. The values stay in the file."""
        if self.memory_map is not None and hasattr(mmap, "MADV_DONTNEED"):
            self.memory_map.madvise(mmap.MADV_DONTNEED)


def allocate(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Like ``np.empty``, but a large array is kept in a temporary file if the disk has room."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > LARGEST_IN_MEMORY:
        with suppress(OSError), tempfile.TemporaryFile() as file:
            # Reserved, since a full disk would otherwise kill the process at some later write.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            else:
                file.truncate(size)
            mapping = mmap.mmap(file.fileno(), size)
            array = np.frombuffer(mapping, dtype).reshape(shape).view(Spilled)
            array.memory_map = mapping
            return array
    return np.empty(shape, dtype)


def pieces(values: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """Blocks of rows, each small enough to work on."""
    step = max(int(_PIECE_BYTES * len(values) // max(values.nbytes, 1)), 1)
    for start in range(0, len(values), step):
        yield np.asarray(values[start : start + step])
    if isinstance(values, Spilled):
        values.release_pages()


def mean_of_rows(values: NDArray[Any]) -> NDArray[Any]:
    if isinstance(values, Spilled):
        return np.asarray(sum(piece.sum(axis=0) for piece in pieces(values))) / len(values)
    return values.mean(axis=0)
