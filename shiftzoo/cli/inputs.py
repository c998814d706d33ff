"""From a file and flags to a model."""

from typing import Any

import click
import pandas as pd

from shiftzoo.models import MODELS
from shiftzoo.models.core.base import Model
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.labels import show
from shiftzoo.reading import read_series


def build_model(model: str, file: str, column: str | None, start: str | None, end: str | None, **flags: Any) -> Model:
    y = load_series(file, column, start, end)
    return MODELS[model].load()(y, **{name: value for name, value in flags.items() if value is not None})


def load_series(file: str, column: str | None, start: str | None, end: str | None) -> pd.Series:
    y = between(read_series(file, column), start, end)
    order = ", turned to run oldest first" if y.attrs.get("newest_first") else ""
    span = f"{show(y.index[0])} to {show(y.index[-1])}"
    click.echo(f"Read {y.name}: {len(y):,} points, {span}, {y.isna().sum():,} missing{order}.", err=True)
    return y


def between(data: Any, start: str | None, end: str | None) -> Any:
    """The rows from ``start`` to ``end``, both included. A year or a month stands for all of it."""
    dated = isinstance(data.index, pd.DatetimeIndex)
    bounds = []
    for flag, text in (("--start", start), ("--end", end)):
        try:
            if text is not None and dated:
                pd.to_datetime(text, format="ISO8601")
            bounds.append(text if text is None or dated else int(text))
        except ValueError:
            kind = "a date such as 2020-02-21" if dated else "a whole number, as the file's labels are"
            raise InputError(f"{flag} must be {kind}, not {text!r}") from None
    kept = data.loc[bounds[0] : bounds[1]]
    if kept.empty:
        raise InputError(
            f"--start and --end leave no rows; the file runs from {show(data.index[0])} to {show(data.index[-1])}"
        )
    return kept
