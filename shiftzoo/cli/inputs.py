"""From a file and flags to a model."""

from dataclasses import dataclass, fields
from typing import Any

import click
import numpy as np
import pandas as pd

from shiftzoo.models import MODELS
from shiftzoo.models.core.base import Model
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.labels import show
from shiftzoo.models.core.series import refuse_where
from shiftzoo.reading import read_series


@dataclass(frozen=True)
class Selection:
    """The flags that say which values of a file to use."""

    column: str | None
    start: str | None
    end: str | None
    log: bool
    log_returns: bool

    @classmethod
    def taken_from(cls, flags: dict[str, Any]) -> "Selection":
        return cls(**{field.name: flags.pop(field.name) for field in fields(cls)})

    def series(self, file: str) -> pd.Series:
        y = between(read_series(file, self.column), self.start, self.end)
        order = ", turned to run oldest first" if y.attrs.get("newest_first") else ""
        span = f"{show(y.index[0])} to {show(y.index[-1])}"
        click.echo(f"Read {y.name}: {len(y):,} points, {span}, {y.isna().sum():,} missing{order}.", err=True)
        return self.transformed(y)

    def transformed(self, y: pd.Series) -> pd.Series:
        if not (self.log or self.log_returns):
            return y
        refuse_where(y <= 0, y, f"{y.name} must be positive to take its logs")
        logs = np.log(y)
        if not self.log_returns:
            return logs.rename(f"log {y.name}")
        # The return after a missing price runs from the last one known.
        return (logs - logs.ffill().shift()).iloc[1:].rename(f"log returns of {y.name}")


def build_model(model: str, file: str, **flags: Any) -> Model:
    y = Selection.taken_from(flags).series(file)
    return MODELS[model].load()(y, **{name: value for name, value in flags.items() if value is not None})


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
