"""From a file and flags to series and models."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from shiftzoo.cli.output import remark
from shiftzoo.files.reading.cells import read_cells
from shiftzoo.files.reading.sheet import Sheet
from shiftzoo.files.reading.times import date_order
from shiftzoo.models import every_model
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series import refuse_where, show
from shiftzoo.models.core.series.date_forms import is_date
from shiftzoo.models.core.series.dates import parse_dates
from shiftzoo.models.core.structured import periods_from
from shiftzoo.models.core.types import Holidays, Periods

Group = TypeVar("Group")


def take(group: type[Group], flags: dict[str, object]) -> Group:
    """Builds a dataclass from the flags that belong to it, and removes those."""
    return group(**{field.name: flags.pop(field.name) for field in fields(group) if field.name in flags})  # type: ignore[arg-type]


@dataclass(frozen=True)
class Selection:
    """The flags that say how to read a file, and which of its values to use."""

    start: str | None
    end: str | None
    log: bool
    log_returns: bool
    drop_holidays: bool
    sheet: str | None
    encoding: str | None
    decimal: str | None
    dayfirst: bool | None
    duplicates: str | None
    sort: bool
    yearfirst: bool
    table: int | None
    where: tuple[str, ...]
    time: tuple[str, ...]
    missing: tuple[str, ...]
    timezone: str | None
    zeros: tuple[str, ...]
    every: str | None
    how: str
    column: str | None = None

    def series(self, file: str) -> pd.Series:
        sheet = self._open(file, True, self.column)
        whole = self._between(sheet.series(sheet.choose(self.column)))
        y = self._without_holidays(whole)
        notes = list(sheet.notes)
        if self.drop_holidays:
            notes.append(f"{len(whole) - len(y):,} empty or zero rows dropped")
        elif (zeros := (y == 0).sum()) and y.min() == 0 and y.median() > 20:
            notes.append(f"{zeros:,} zeros kept as observed (--drop-holidays drops them)")
        missing = f"{y.isna().sum():,} missing"
        if y.isna().any():
            missing += " (kept in place; --drop-holidays drops them)"
        remark(f"Read {y.name}: {len(y):,} points, {_span(y)}, {', '.join([notes[0], missing, *notes[1:]])}.")
        return self._transformed(y)

    def columns(self, file: str, main: bool = True) -> dict[str, pd.Series | InputError]:
        """Every value column, or in its place the error that it raised."""
        sheet = self._open(file, main, self.column if main else None)
        columns = {}
        for name in sheet.value_names:
            try:
                columns[name] = self._transformed(self._without_holidays(self._between(sheet.series(name))))
            except InputError as error:
                columns[name] = error
        good = [column for column in columns.values() if isinstance(column, pd.Series)]
        if not good:
            raise next(iter(columns.values()))
        missing = f"{sum(column.isna().sum() for column in good):,} missing"
        about = ", ".join([_span(good[0]), missing, *sheet.notes])
        remark(f"Read {len(columns):,} columns: {len(good[0]):,} rows, {about}.")
        return columns

    def whole_table(self, file: str) -> dict[str, pd.Series]:
        columns = self.columns(file)
        for column in columns.values():
            if isinstance(column, InputError):
                raise column
        return columns

    def model_arguments(self, model: str, file: str, flags: dict[str, Any]) -> dict[str, Any]:
        found = every_model()[model].load() if model in every_model() else None
        for name, kind, _ in found.cli_options if found else ():
            if kind == "table":
                flags[name] = self.named_series(flags[name], flags.pop(f"{name}_columns"), file) or None
            elif kind == "column":
                flags[name] = self.number_or_column(flags[name], file)
            elif kind == "events" and flags[name] is not None:
                flags[name] = self.events(flags[name])
            elif kind == "holidays":
                flags[name] = self.holidays(flags[name])
            elif kind == "series" and flags[name] is not None:
                sheet = self._open(flags[name])
                flags[name] = sheet.series(sheet.choose(None))
        if not found and "holidays" in flags:
            flags["holidays"] = self.holidays(flags["holidays"])
        given = {name: value for name, value in flags.items() if value is not None}
        return found.arguments_from(given) if found else given

    def number_or_column(self, text: str | None, file: str) -> float | pd.Series | None:
        try:
            return None if text is None else float(text)
        except ValueError:
            sheet = self._open(file, True)
            return sheet.series(sheet.choose(text))

    def periods(self, text: str) -> Periods:
        try:
            return periods_from(text)
        except ValueError:
            raise InputError(f"--season must be 'auto', 'none' or numbers with commas between, not {text!r}") from None

    def holidays(self, text: str | None) -> Holidays:
        """Each word is a file if there is one of that name, or if it has a suffix; and otherwise a country."""
        if text is None or text in ("auto", "none"):
            return False if text == "none" else text
        words = [text] if Path(text).is_file() else [word.strip() for word in text.split(",")]
        return [self.events(word) if Path(word).is_file() or Path(word).suffix else word for word in words]

    def _open(self, file: str, main: bool = False, column: str | None = None) -> Sheet:
        """The flags that name parts of a file are for the ``main`` one."""
        shared = ("encoding", "decimal", "dayfirst", "yearfirst", "duplicates", "sort", "timezone", "zeros")
        own = ("sheet", "table", "every", "how")
        options = {name: getattr(self, name) for name in (*shared, *(own if main else ()))}
        if self.missing:
            options["missing"] = [mark for mark in self.missing if mark != "none"]
        if main and self.time:
            options["time"] = [name.strip() for text in self.time for name in text.split(",") if name != "none"]
        for text in self.where if main else ():
            if "=" not in text:
                raise InputError(f"--where must be NAME=VALUE, such as country=Japan, not {text!r}")
            name, value = text.split("=", 1)
            earlier = options.setdefault("where", {}).get(name)
            options["where"][name] = value if earlier is None else [*np.atleast_1d(earlier), value]
        return Sheet(file, column, **options)

    def named_series(self, files: tuple[str, ...], columns: tuple[str, ...], main: str) -> dict[str, pd.Series]:
        """Every column of each file. Or the named ones: all from each file, or one from each if they are as many.

        Columns that are named without a file are in the ``main`` one, whose own series is never among them all.
        """
        if columns and not files:
            files = (main,)
        found = {}
        for number, file in enumerate(files):
            sheet = self._open(file, file == main)
            wanted = columns[number : number + 1] if len(columns) == len(files) else columns
            own = sheet.choose(self.column) if file == main and not wanted else None
            every = [name for name in sheet.value_names if name != own]
            for series in map(sheet.series, [sheet.choose(name) for name in wanted] or every):
                remark(f"Read {series.name} from {file}: {series.count():,} values.")
                name = str(series.name) if len(files) == 1 else f"{Path(file).stem} {series.name}"
                if name in found:
                    raise InputError(f"{name} is given twice")
                found[name] = self._transformed(series)
        return found

    def events(self, file: str) -> pd.DataFrame:
        rows = {number: row for number, row in read_cells(file, file, None, self.encoding).rows.items() if any(row)}
        header = [name.lower() for name in rows.pop(min(rows, default=0), [])]
        for number, row in rows.items():
            if any(row[len(header) :]):
                raise InputError(
                    f"row {number} of {file} has more cells than the header; put quotes round a name with a comma"
                )
        table = pd.DataFrame([(row + [""] * len(header))[: len(header)] for row in rows.values()], list(rows), header)
        order = date_order(self.dayfirst, self.yearfirst)
        if "date" in table and table["date"].map(is_date).any():
            table["date"] = parse_dates(
                table["date"].tolist(), order, lambda i: f"row {table.index[i]} of {file}"
            ).moments
        return table

    def _between(self, y: pd.Series) -> pd.Series:
        """From ``start`` to ``end``, both included. A year or a month stands for all of it."""
        dated = isinstance(y.index, pd.DatetimeIndex)
        number = float if y.index.dtype.kind == "f" else int
        bounds = []
        for flag, text in (("--start", self.start), ("--end", self.end)):
            try:
                if text is not None and dated:
                    pd.to_datetime(text, format="ISO8601")
                bounds.append(text if text is None or dated else number(text))
            except ValueError:
                kind = "a date such as 2020-02-21" if dated else "a whole number, as the file's labels are"
                raise InputError(f"{flag} must be {kind}, not {text!r}") from None
        kept = y.loc[bounds[0] : bounds[1]]
        if kept.empty:
            raise InputError(f"--start and --end leave no rows; the file runs from {_span(y)}")
        return kept

    def _without_holidays(self, y: pd.Series) -> pd.Series:
        kept = y[y.notna() & (y != 0)] if self.drop_holidays else y
        if kept.empty:
            raise InputError(f"--drop-holidays leaves nothing of {y.name}")
        return kept

    def _transformed(self, y: pd.Series) -> pd.Series:
        if not (self.log or self.log_returns):
            return y
        refuse_where(y <= 0, y, f"{y.name} must be positive to take its logs")
        logs = np.log(y)
        if not self.log_returns:
            return logs.rename(f"log {y.name}")
        # The return after a missing price runs from the last one known.
        return (logs - logs.ffill().shift()).iloc[1:].rename(f"log returns of {y.name}")


def _span(y: pd.Series) -> str:
    return f"{show(y.index[0])} to {show(y.index[-1])}"
