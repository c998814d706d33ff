"""Writing a file whole, or not at all."""

import io
import os
import secrets
import shutil
import signal
import stat
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, cast

from shiftzoo.models.core.errors import InputError

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer

# Those that end a process without unwinding it, and can be caught.
_ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


def check_writable(path: str | os.PathLike[str]) -> None:
    """Replacing a file needs only its folder's permission, so its own must be asked for."""
    target = Path(path)
    by_effective_user = os.access in os.supports_effective_ids
    with suppress(OSError):
        has_write_bit = target.stat().st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH)
        if not (has_write_bit and os.access(target, os.W_OK, effective_ids=by_effective_user)):
            raise InputError(f"cannot write {path}: it is read-only")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path that takes the place of ``path`` once the block has ended well."""
    check_writable(path)
    target = Path(path).resolve()
    temporary = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    try:
        with _removed_afterwards(temporary):
            # Private from the start, if it is to replace a file that may be.
            temporary.touch(0o600 if target.is_file() else 0o666)
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            if target.is_file():
                shutil.copymode(target, temporary)
            temporary.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """As `replacing`, but an open file whose failure is raised only once the block has ended.

    HDF5 crashes on a failed write, and other writers leave tracebacks behind.
    """
    with replacing(path) as temporary, temporary.open("rb+", buffering=0) as disk:
        file = _Unfailing(disk)
        yield cast("IO[bytes]", file)
        if file.error:
            raise file.error


class _Unfailing(io.RawIOBase):
    """After its first ``error`` it goes on in memory."""

    def __init__(self, disk: io.FileIO) -> None:
        self._store: io.FileIO | io.BytesIO = disk
        self.error: OSError | None = None

    def write(self, data: "ReadableBuffer") -> int:
        whole = left = memoryview(data).cast("B")
        while left:
            try:
                left = left[self._store.write(left) or 0 :]
            except OSError as error:
                self._go_on_in_memory(error)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return self._store.truncate(size)
        except OSError as error:
            self._go_on_in_memory(error)
            return self._store.truncate(size)

    def readinto(self, buffer: "WriteableBuffer") -> int | None:
        return self._store.readinto(buffer)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._store.seek(offset, whence)

    def readable(self) -> bool:
        return True

    writable = seekable = readable

    def _go_on_in_memory(self, error: OSError) -> None:
        self.error = error
        position = self._store.tell()
        self._store.seek(0)
        self._store = io.BytesIO(self._store.read())
        self._store.seek(position)


@contextmanager
def _removed_afterwards(path: Path) -> Iterator[None]:
    """Also if a signal ends the process. A program's own handlers are left alone."""

    def remove() -> None:
        with suppress(OSError):
            path.unlink()

    def remove_and_end(number: int, frame: object) -> None:
        remove()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in _ENDING_SIGNALS if is_main and signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, remove_and_end)
    try:
        yield
    finally:
        remove()
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
