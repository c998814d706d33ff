"""A scan's finished rows, one JSON line each, under a fingerprint of all that went into them."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self, TextIO

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError

_HEADER = '{"shiftzoo_scan": 1}'


class Journal:
    """Keeps nothing if it has no path."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.rows: dict[str, dict[str, Any]] = {}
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
        self._write("" if text.endswith("\n") else "\n" if text else _HEADER + "\n")

    def add(self, key: str, column: Any, row: dict[str, Any]) -> None:
        self._write(json.dumps({"key": key, "column": str(column), "row": row}) + "\n")

    def _write(self, text: str) -> None:
        if self._file:
            self._file.write(text)
            self._file.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        if self._file:
            self._file.close()


def fingerprint(*parts: Any) -> str:
    return hashlib.sha256(b"\0".join(map(_content, parts))).hexdigest()


def _content(value: Any) -> bytes:
    if isinstance(value, pd.Series | pd.DataFrame):
        labels = repr((list(getattr(value, "columns", [])), str(value.index.dtype)))
        return pd.util.hash_pandas_object(value).to_numpy().tobytes() + labels.encode()
    if isinstance(value, Mapping):
        return fingerprint(*sorted(fingerprint(key, item) for key, item in value.items())).encode()
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        return fingerprint(*value).encode()
    if value is None or isinstance(value, str | int | float | np.generic | pd.Timestamp | Exception):
        return repr(value).encode()
    # A pickle may differ between runs though nothing has changed. That only costs a refit.
    import cloudpickle

    return cloudpickle.dumps(value)
