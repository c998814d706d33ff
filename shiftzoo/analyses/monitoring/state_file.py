"""Watched series in one file: a line of JSON, the bytes of their arrays, and the checksum of both."""

import io
import json
import math
import sys
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from shiftzoo.analyses.monitoring.stream import Request, Stream
from shiftzoo.files.atomic import writing
from shiftzoo.files.codec import decode, encode
from shiftzoo.models.core.calendar.closures import Closures
from shiftzoo.models.core.calendar.days import CalendarDays, Span
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series.clock import Clock
from shiftzoo.models.core.series.seasons import Waves
from shiftzoo.models.core.types import FilePath
from shiftzoo.models.structural.monitoring.detection import Settings, State
from shiftzoo.models.structural.monitoring.filters import Bank
from shiftzoo.models.structural.monitoring.normality import Pattern

FORMAT_VERSION = 1
_OPENING = b'{"shiftzoo_monitor": '
_CHECKSUM_BYTES = 4
_RECORDS: dict[str, type] = {kind.__name__: kind for kind in (Stream, Request, Settings, State, Bank, Pattern, Waves)}
_RECORDS |= {kind.__name__: kind for kind in (CalendarDays, Span, Closures)}


def save_streams(streams: Mapping[str, Stream], path: FilePath) -> None:
    writer = _Writer()
    packed = {name: writer.pack(stream) for name, stream in streams.items()}
    header = json.dumps({"shiftzoo_monitor": FORMAT_VERSION, "indexes": writer.indexes, "streams": packed})
    content = header.encode() + b"\n" + writer.arrays.getvalue()
    with writing(path) as file:
        file.write(content)
        file.write(zlib.crc32(content).to_bytes(_CHECKSUM_BYTES, "little"))


def load_streams(path: FilePath) -> dict[str, Stream]:
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot open {path}: {error.strerror}") from None
    if not data.startswith(_OPENING):
        raise InputError(f"{path} is not a monitor's state")
    content = data[:-_CHECKSUM_BYTES]
    checksum = data[-_CHECKSUM_BYTES:]
    if zlib.crc32(content) != int.from_bytes(checksum, "little"):
        raise InputError(f"{path} is cut short or damaged; remove it, and the monitor will learn afresh")
    line, _, arrays = content.partition(b"\n")
    header = json.loads(line)
    if (version := header["shiftzoo_monitor"]) > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, and this shiftzoo reads up to {FORMAT_VERSION}")
    reader = _Reader(arrays, [decode(index) for index in header["indexes"]])
    return {name: cast(Stream, reader.unpack(stream)) for name, stream in header["streams"].items()}


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """The system lets the lock go when the process ends, however it ends. Its empty file stays."""
    real = path.resolve()
    try:
        file = real.with_name(f"{real.name}.lock").open("ab")
    except OSError as error:
        raise InputError(f"cannot write beside {path}: {error.strerror}") from None
    with file:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            raise InputError(f"another process is using {path}; try again when it has ended") from None
        yield


class _Writer:
    """Turns a state into JSON and raw arrays. Time labels that several series share are written once."""

    def __init__(self) -> None:
        self.arrays = io.BytesIO()
        self.indexes: list[object] = []
        self._places: dict[tuple[str, bytes], int] = {}

    def pack(self, value: object) -> object:
        if isinstance(value, np.ndarray):
            start = self.arrays.tell()
            self.arrays.write(value.tobytes())
            return {"array": [value.dtype.str, value.shape, start]}
        if isinstance(value, pd.Index):
            numbers = value.to_numpy() if value.dtype.kind in "iuf" else value.asi8
            key = (f"{value.dtype} {value.name}", numbers.tobytes())
            if key not in self._places:
                self._places[key] = len(self.indexes)
                self.indexes.append(encode(value))
            return {"index": self._places[key]}
        if isinstance(value, Clock):
            return {"clock": [self.pack(value.first), value.step, value.regular]}
        if type(value).__name__ in _RECORDS:
            names = [field.name for field in fields(value)] if is_dataclass(value) else cast(NamedTuple, value)._fields
            return {"record": [type(value).__name__, {name: self.pack(getattr(value, name)) for name in names}]}
        if isinstance(value, dict):
            return {"mapping": {key: self.pack(item) for key, item in value.items()}}
        if isinstance(value, list | tuple):
            return [self.pack(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value


class _Reader:
    def __init__(self, arrays: bytes, indexes: list[pd.Index]) -> None:
        self._arrays = arrays
        self._indexes = indexes

    def unpack(self, value: object) -> object:
        if isinstance(value, list):
            return [self.unpack(item) for item in value]
        if not isinstance(value, dict):
            return value
        [(kind, content)] = value.items()
        if kind == "array":
            dtype, shape, start = content
            return np.frombuffer(self._arrays, dtype, math.prod(shape), start).reshape(shape).copy()
        if kind == "index":
            return self._indexes[content]
        if kind == "clock":
            first, step, regular = content
            return Clock.going_on(self.unpack(first), step, regular)
        if kind == "mapping":
            return {key: self.unpack(item) for key, item in content.items()}
        name, parts = content
        return _RECORDS[name](**{key: self.unpack(item) for key, item in parts.items()})
