"""From a file and flags to a model."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from shiftzoo.models import MODELS
from shiftzoo.models.core.base import Model
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.labels import show
from shiftzoo.models.core.series import refuse_where
from shiftzoo.reading import read_events, read_series, read_table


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

    def table(self, file: str) -> pd.DataFrame:
        table = between(read_table(file), self.start, self.end)
        span = f"{show(table.index[0])} to {show(table.index[-1])}"
        click.echo(
            f"Read {table.shape[1]:,} columns: {len(table):,} rows, {span}, {table.isna().sum().sum():,} missing.",
            err=True,
        )
        return pd.DataFrame({name: self.transformed(column) for name, column in table.items()})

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
    selection, build = Selection.taken_from(flags), MODELS[model].load()
    y = selection.series(file)
    for name, kind, _ in build.cli_options:
        if kind == "table":
            flags[name] = _named_series(flags[name], flags.pop(f"{name}_columns"), selection) or None
        elif isinstance(kind, str) and flags[name] is not None:
            flags[name] = read_events(flags[name]) if kind == "events" else read_series(flags[name])
    return build(y, **{name: value for name, value in flags.items() if value is not None})


def _named_series(files: tuple[str, ...], columns: tuple[str, ...], selection: Selection) -> dict[str, pd.Series]:
    """Every column of each file. Or the named ones: all from each file, or one from each if they are as many."""
    if columns and not files:
        raise InputError(f"the column {columns[0]!r} is named, but not the file that holds it")
    found = {}
    for number, file in enumerate(files):
        wanted = columns[number : number + 1] if len(columns) == len(files) else columns
        chosen = [read_series(file, name) for name in wanted] or [series for _, series in read_table(file).items()]
        for series in chosen:
            click.echo(f"Read {series.name} from {file}: {series.count():,} values.", err=True)
            name = str(series.name) if len(files) == 1 else f"{Path(file).stem} {series.name}"
            if name in found:
                raise InputError(f"{name} is given twice")
            found[name] = selection.transformed(series)
    return found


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
