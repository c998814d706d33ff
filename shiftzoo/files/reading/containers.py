"""From a path to the bytes of one data file, unpacked within the limit of size."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from shiftzoo.files.reading.names import listed, match_name
from shiftzoo.models.core.errors import MOST_FILE_BYTES, InputError
from shiftzoo.models.core.types import FilePath

_STREAMS: dict[bytes, Callable[..., IO[bytes] | io.BufferedIOBase]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_NOT_DATA = re.compile(r"(?i)(^|/)[._]|meta_?da|read_?me|licen[cs]e|\.(pdf|html?|md|xml|png)$")
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_DEEPEST = 3


def unpack(path: FilePath, place: str, sheet: str | int | None) -> tuple[bytes, str | int | None]:
    """Also gives ``sheet`` back, unless it chose a file in an archive."""
    data = _read(path, place)
    try:
        for _ in range(_DEEPEST):
            if opener := next((opener for magic, opener in _STREAMS.items() if re.match(magic, data)), None):
                # A stream does not state its size. A first pass keeps nothing, so a refusal costs no memory.
                for _ in _pieces(opener(io.BytesIO(data)), place):
                    pass
                data = opener(io.BytesIO(data)).read()
            elif data.startswith(b"PK\x03\x04"):
                archive = zipfile.ZipFile(io.BytesIO(data))
                check_size(sum(part.file_size for part in archive.infolist()), place)
                if _WORKBOOK_PARTS & set(archive.namelist()):
                    return data, sheet
                name, sheet = _member(archive, place, sheet)
                data = b"".join(_pieces(archive.open(name), place))
            else:
                return data, sheet
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{place} is a damaged or a locked archive ({error})") from None
    raise InputError(f"{place} has archives within archives; unpack it first")


def check_size(size: int, place: str) -> None:
    if size > MOST_FILE_BYTES:
        raise InputError(
            f"{place} holds more than {MOST_FILE_BYTES / 1e6:,.0f} MB; keep only the columns and dates that you need"
        )


def _read(path: FilePath, place: str) -> bytes:
    try:
        if str(path) == "-":
            return b"".join(_pieces(sys.stdin.buffer, place))
        check_size(Path(path).stat().st_size, place)
        if Path(path).is_file():
            return Path(path).read_bytes()
        with Path(path).open("rb") as file:
            return b"".join(_pieces(file, place))
    except (OSError, TypeError) as error:
        raise InputError(f"cannot read {place}: {getattr(error, 'strerror', 'it is not a path')}") from None


def _pieces(stream: IO[bytes] | io.BufferedIOBase, place: str) -> Iterator[bytes]:
    size = 0
    while piece := stream.read(2**20):
        size += len(piece)
        check_size(size, place)
        yield piece


def _member(archive: zipfile.ZipFile, place: str, sheet: str | int | None) -> tuple[str, str | int | None]:
    files = [part.filename for part in archive.infolist() if not part.is_dir()]
    names = [name for name in files if not _NOT_DATA.search(name)] or files
    if len(names) == 1 and sheet not in files:
        return names[0], sheet
    if sheet is None:
        raise InputError(f"{place} holds {len(names)} files; choose one with sheet= (--sheet): {listed(names)}")
    return match_name(files, sheet, f"{place} has no file", names), None
