"""A scan's finished rows, one JSON line each, under a fingerprint of all that went into them."""

import hashlib
import json
import site
import sys
import sysconfig
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from functools import cached_property, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Self, TextIO

import numpy as np
import pandas as pd

from shiftzoo.inference.posterior import Posterior
from shiftzoo.models.core.errors import DataWarning, InputError, warn
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.types import FilePath

# One item's results, as plain values that JSON can hold.
Row = dict[str, object]

_HEADER = '{"shiftzoo_scan": 1}'
_INSTALLED = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())


class Journal:
    """Keeps nothing if it has no path."""

    def __init__(self, path: FilePath | None) -> None:
        self.rows: dict[str, Row] = {}
        self._file: TextIO | None = None
        if path is None:
            return
        try:
            text = Path(path).read_text("utf-8", "replace") if Path(path).exists() else ""
            if text and not text.startswith(_HEADER):
                raise InputError(f"{path} exists and is not a scan's checkpoint; choose another name")
            self._file = Path(path).open("a", encoding="utf-8")  # noqa: SIM115
        except OSError as error:
            raise InputError(f"cannot use {path} as a checkpoint: {error.strerror}") from None
        for line in text.splitlines()[1:]:
            try:
                entry = json.loads(line)
                self.rows[entry["key"]] = entry["row"]
            except ValueError:
                continue  # A kill cut this line short, so its column is fitted again.
        if not text:
            self._write(_HEADER + "\n")
        elif not text.endswith("\n"):
            self._write("\n")

    def add(self, key: str, column: Hashable, row: Row) -> None:
        self._write(json.dumps({"key": key, "column": str(column), "row": row}) + "\n")

    def _write(self, text: str) -> None:
        if self._file:
            try:
                self._file.write(text)
                self._file.flush()
            except OSError as error:
                # The work goes on, since its rows are still returned.
                warn(f"cannot write {self._file.name}: {error.strerror}. Later rows are not kept there.", DataWarning)
                with suppress(OSError):
                    self._file.close()
                self._file = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        if self._file:
            self._file.close()


def fingerprint(*parts: object) -> str:
    return hashlib.sha256(b"\0".join(map(_content, parts))).hexdigest()


def _content(value: object, seen: frozenset[int] = frozenset()) -> bytes:
    """``seen`` holds the functions and classes that are being described already."""

    def of(*parts: object) -> bytes:
        return hashlib.sha256(b"\0".join(_content(part, seen | {id(value)}) for part in parts)).digest()

    if isinstance(value, pd.Series | pd.DataFrame):
        labels = repr((list(getattr(value, "columns", [])), str(value.index.dtype)))
        return pd.util.hash_pandas_object(value).to_numpy().tobytes() + labels.encode()
    if isinstance(value, np.ndarray) and value.dtype != object:
        return repr((value.dtype, value.shape)).encode() + value.tobytes()
    if isinstance(value, Mapping):
        return b"".join(sorted(of(key, item) for key, item in value.items()))
    if isinstance(value, set | frozenset):
        return b"".join(sorted(map(of, value)))
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        return of(*value)
    if value is None or isinstance(value, str | bytes | int | float | np.generic | pd.Timestamp | Exception):
        return repr(value).encode()
    if id(value) in seen:
        return b"again"
    if (parts := _parts(value)) is not None:
        return of(*parts)
    # A pickle may differ between runs though nothing has changed. That only costs a refit.
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except Exception:  # Such as a lock or a connection among a function's globals.
        return type(value).__qualname__.encode()


def _parts(value: object) -> list[object] | None:
    """What an object's behaviour depends on. A pickle would hold only the name of a function or a class."""
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, property | staticmethod | classmethod | cached_property):
        return [getattr(value, name, None) for name in ("fget", "__func__", "func")]
    if isinstance(value, ModuleType | FunctionType | type) and not _is_users(value):
        return [getattr(value, "__module__", ""), getattr(value, "__qualname__", value.__name__)]
    if isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        used = {name: value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__}
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, used]
    if isinstance(value, ModuleType | type):
        members = {name: x for name, x in vars(value).items() if not name.startswith(("__", "_abc")) or callable(x)}
        return [getattr(value, "__bases__", ()), members]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if isinstance(value, Posterior):
        return [value.run.draws]
    if isinstance(value, Model):
        return [type(value), value.identity()]
    if hasattr(value, "__dict__") and (is_dataclass(value) or _is_users(type(value))):
        return [type(value), vars(value)]
    return None


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _is_users(value: ModuleType | FunctionType | type) -> bool:
    """Whether it comes from a script, a notebook or a file that is not installed, and so may have been edited."""
    module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__ or "")
    name = getattr(module, "__name__", "__main__")
    file = getattr(module, "__file__", None)
    if name == "__main__":
        return True
    return file is not None and name.partition(".")[0] != "shiftzoo" and not file.startswith(_INSTALLED)
