"""A file's table, from which columns are parsed as they are asked for."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import tzinfo
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from shiftzoo.files.reading import entities, reshaping
from shiftzoo.files.reading.cells import TYPED, WORKBOOK, read_cells
from shiftzoo.files.reading.columns import as_text, is_named, is_text, numeric_share, plain_numbers
from shiftzoo.files.reading.layout import Grid, find_tables
from shiftzoo.files.reading.names import PART_NAMES, listed, loose, match_name
from shiftzoo.files.reading.numbers import Dot, as_cell, parse_numbers, refuse_fill_values, telling_mark, warn_of_dashes
from shiftzoo.files.reading.ordering import Positions, in_order, in_zone
from shiftzoo.files.reading.periods import COUNT, Periods
from shiftzoo.files.reading.times import TimeFinder, Times, date_order
from shiftzoo.models.core.errors import InputError, check_numbers, one_of, whole_number
from shiftzoo.models.core.series import show
from shiftzoo.models.core.series.date_forms import part_of_year
from shiftzoo.models.core.types import FilePath

# What a cell holds in the place of a value, or several such.
Marks: TypeAlias = str | float | Iterable[str | float]
# By a column's name or position, the value to keep or a list of them.
Where: TypeAlias = Mapping[str, object] | Mapping[int, object] | Mapping[str | int, object]


class Options(TypedDict, total=False):
    """The keyword arguments of `Sheet`, which `read_series` describes."""

    sheet: str | int | None
    encoding: str | None
    decimal: str | None
    dayfirst: bool | None
    yearfirst: bool
    duplicates: str | None
    sort: bool
    where: Where | None
    time: str | int | Sequence[str | int] | None
    missing: Marks | None
    table: int | None
    timezone: str | tzinfo | None
    zeros: Marks
    every: str | None
    how: str


class _TimedGrid(NamedTuple):
    grid: Grid
    times: Times
    # Whether its times ran across the columns, and it was made long.
    reshaped: bool


class Sheet:
    """``notes`` says where the time came from, and whatever was done to the rows.

    ``column`` is the one that will be asked for, if that is known.
    """

    def __init__(
        self,
        path: FilePath,
        column: str | int | None = None,
        *,
        sheet: str | int | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        dayfirst: bool | None = None,
        yearfirst: bool = False,
        duplicates: str | None = None,
        sort: bool = False,
        where: Where | None = None,
        time: str | int | Sequence[str | int] | None = None,
        missing: Marks | None = None,
        table: int | None = None,
        timezone: str | tzinfo | None = None,
        zeros: Marks = (),
        every: str | None = None,
        how: str = "sum",
    ) -> None:
        self._place = place = "standard input" if str(path) == "-" else str(path)
        if not isinstance(where or {}, Mapping):
            raise InputError('where must be a dictionary of columns and values, such as {"country": "Japan"}')
        self._decimal = None if decimal is None else one_of("decimal", decimal, (".", ","))
        self._duplicates = None if duplicates is None else one_of("duplicates", duplicates, ("first", "last"))
        self._order = date_order(dayfirst, yearfirst)
        self._missing = None if missing is None else [as_cell(mark) for mark in _as_list(missing)]
        self._zeros = [as_cell(mark) for mark in _as_list(zeros)]
        self._how = one_of("how", how, ("sum", "mean"))
        self._column = column
        self._where: dict[str | int, object] = dict((where or {}).items())
        self._time = None if time is None else _as_list(time)
        is_plain = decimal != "," and not self._zeros
        rows, frames, self._form, self._epoch = read_cells(path, place, sheet, encoding, fast=is_plain)
        grids: list[Grid | InputError] = [Grid(frame, {}, []) for frame in frames if len(frame)]
        if not grids:
            grids = find_tables(rows, place)
        grid, times, reshaped = self._choose_table(grids, table)
        self._cells = grid.cells.drop(columns=times.columns)
        self._aliases = grid.aliases
        labels = times.labels
        self._dot = _meaning_of_a_dot(self._form, grid.cells[times.columns[:1]])
        joined = {
            name: x
            for name in self._cells
            for key, x in self._where.items()
            if _joins(x) and loose(str(key)) == loose(name.strip("\0"))
        }
        self._entities = None if every else entities.find_entities(self._cells, labels, joined, reshaped)
        if labels is not None and timezone is not None:
            labels = in_zone(labels, timezone, self._entities and self._entities.codes, self._cells.index, place)
        named = [name for name in times.columns if is_named(name) and name not in (reshaping.TIME, reshaping.PART)]
        time_name = named[0] if len(named) == len(times.columns) == 1 else None
        self._labels = None if labels is None else labels.rename(time_name)
        self._sort = sort or reshaped
        self.notes = [_time_note(times.columns), *grid.notes]
        self.value_names: list[str] = []
        self._periods = None if every is None else Periods(self._labels, every, place)
        self._find_values(reshaped)
        if self._periods:
            self.value_names = [COUNT, *(name for name in self.value_names if name != COUNT)]
            self.notes.append(f"{len(self._cells):,} rows gathered by {every}")

    def choose(self, column: str | int | None) -> str:
        if self._periods and column in (None, COUNT):
            return COUNT
        if self._entities:
            matches = [name for name in self.value_names if column is not None and loose(name) == loose(str(column))]
            if len(matches) != 1:
                raise InputError(entities.describe(self._entities, self._cells, self._place))
            return matches[0]
        if column is not None:
            return self._match(self._cells, self._aliases, column, self.value_names)
        if len(self._candidates) > 1:
            raise InputError(
                f"{self._place} has several value columns; choose one with --column: {listed(self._candidates)}"
            )
        return self._candidates[0]

    def series(self, name: str) -> pd.Series:
        series = pd.Series(*self._labelled_values(name), name=name)
        series.attrs["notes"] = self.notes
        return series

    def table(self) -> pd.DataFrame:
        """Entities share one index, which has every label that any of them has."""
        count = len(self._entities.names) if self._entities else 1
        indexes = [self._periods.index] if self._periods else [self._rows(entity)[1] for entity in range(count)]
        uneven = [index for index in indexes if not index.equals(indexes[0])]
        whole = indexes[0].append(uneven).unique().sort_values() if uneven else indexes[0]
        check_numbers(len(whole), len(self.value_names), "choose fewer entities with where=")
        block = np.full((len(self.value_names), len(whole)), np.nan)
        for out, name in zip(block, self.value_names, strict=True):
            values, index = self._labelled_values(name)
            out[whole.get_indexer(index) if uneven else slice(None)] = values
        table = pd.DataFrame(block.T, whole, self.value_names, copy=False)
        table.attrs["notes"] = self.notes
        return table

    def _labelled_values(self, name: str) -> tuple[np.ndarray, pd.Index]:
        """A log that has a column of counts of its own gives their sum."""
        if self._periods and name == COUNT and name not in self._candidates:
            return self._periods.counts(), self._periods.index
        column, entity = self._sources.get(name, (name, 0))
        positions, index = (slice(None), self._periods.index) if self._periods else self._rows(entity)
        values = self._values(column)[positions]
        if self._missing != []:
            refuse_fill_values(values, self._cells.index[positions], f"column {name!r} of {self._place}")
        if self._periods:
            values = self._periods.gathered(values, self._how, name)
        return values, index

    def _match(
        self, cells: pd.DataFrame, aliases: dict[str, list[str]], wanted: str | int, positions: list[str]
    ) -> str:
        """By its name, or by what any one other header row calls it."""
        names = list(cells)
        if isinstance(wanted, str) and not wanted.isdecimal() and loose(wanted) not in map(loose, names):
            others = [name for name in names if wanted and loose(wanted) in map(loose, aliases.get(name, []))]
            if len(others) == 1:
                return others[0]
        return match_name(names, wanted, f"{self._place} has no column", positions)

    def _choose_table(self, grids: list[Grid | InputError], table: int | None) -> _TimedGrid:
        found: list[_TimedGrid | InputError] = []
        errors = []
        for grid in grids:
            try:
                if isinstance(grid, InputError):
                    raise grid
                found += self._timed(grid)
            except InputError as error:
                errors.append(error)
                found.append(error)
        if len(found) > 1 and table is None and len(errors) < len(found):
            about = [f"{i}: {_about(one)}" for i, one in enumerate(found)]
            raise InputError(
                f"{self._place} has {len(found)} tables; choose one with table= (--table). {listed(about, 12)}"
            )
        if whole_number("table", table or 0, 0) >= len(found):
            raise InputError(f"{self._place} has no table {table}; they count from 0, and it has {len(found)}")
        if isinstance(chosen := found[table or 0], InputError):
            raise chosen
        return chosen

    def _timed(self, grid: Grid) -> list[_TimedGrid]:
        """The grid, long and filtered, with its times. Several, if it mixes years with quarters, months or days."""
        cells = grid.cells
        # Whoever names one of a matrix's own columns wants it as it stands.
        as_it_stands = self._time is not None or (
            isinstance(self._column, str) and loose(self._column) in map(loose, cells)
        )
        long = None if as_it_stands else reshaping.lengthen(cells)
        cells = cells if long is None else long
        for key, wanted in self._where.items():
            name = self._match(cells, grid.aliases, key, list(cells))
            cells = cells[entities.matching(cells[name], name, wanted, self._place)]
        given = self._time and [self._match(cells, grid.aliases, name, list(cells)) for name in self._time]
        time_first = cells
        if reshaping.TIME in cells:
            time_first = cells[[reshaping.TIME, *cells.columns.drop(reshaping.TIME)]]
            given = [reshaping.TIME, *_parts_down_the_side(cells)]
        times = TimeFinder(time_first, self._order, self._place, self._epoch).find(given)
        if times.grains is None or times.labels is None:
            return [_TimedGrid(grid._replace(cells=cells), times, long is not None)]
        parts = []
        for grain in pd.unique(times.grains):
            kept = times.grains == grain
            labels = times.labels[kept]
            labels = pd.Index(labels.year.astype("int64")) if grain == "year" else labels
            parts.append(_TimedGrid(grid._replace(cells=cells[kept]), Times(labels, times.columns), long is not None))
        return parts

    def _find_values(self, reshaped: bool) -> None:
        keys = self._entities.keys if self._entities else []
        shares = {
            name: numeric_share(column)
            for name, column in self._cells.items()
            if name not in keys and (not reshaped or name == reshaping.VALUE)
        }
        shares = {
            name: x for name, x in shares.items() if is_named(name) or (x > 0 and not self._repeats_the_time(name))
        }
        renamed = {name: f"column {j}" for j, name in enumerate(shares) if not is_named(name)}
        self._cells = self._cells.rename(columns=renamed) if renamed else self._cells
        shares = {renamed.get(name, name): x for name, x in shares.items()}
        self.value_names = [name for name, x in shares.items() if not x < 0.5]
        self._candidates = [name for name, x in shares.items() if x >= 0.5]
        if not self._candidates:
            # A column that is mostly text, but the best there is: parsing it names the first bad row.
            self.value_names = self._candidates = [name for name, x in shares.items() if x > 0]
        if not self._candidates and not self._periods:
            remedy = "" if self._labels is None else "; to count its rows by period, say every= (--every D)"
            raise InputError(f"{self._place} has no column of numbers{remedy}")
        # Neither a column that chose the rows, nor one that only numbers them, is the series.
        chosen = set(map(loose, map(str, self._where)))
        chosen |= {loose(x) for x in list(renamed.values())[:1] if _numbers_the_rows(self._cells[x])}
        if len(self._candidates) < 30:
            plain = [x for x in self._candidates if loose(x) not in chosen and not self._repeats_the_time(x)]
            self._candidates = plain or self._candidates
        self._sources: dict[str, tuple[str, int]] = {}
        self._parsed: dict[str, np.ndarray] = {}
        self._ordered: dict[int, tuple[Positions, pd.Index]] = {}
        if self._entities:
            asked = [x for x in self._candidates if self._column is not None and loose(x) == loose(str(self._column))]
            wanted = asked or self._candidates
            for entity, label in enumerate(self._entities.names):
                self._sources |= {label if len(wanted) == 1 else f"{label} {name}": (name, entity) for name in wanted}
            self.value_names = list(self._sources)

    def _repeats_the_time(self, name: str) -> bool:
        """As a column of years or of decimal years may, beside the dates."""
        labels = self._labels
        if not isinstance(labels, pd.DatetimeIndex) or plain_numbers(self._cells[name].head(5)) is None:
            return False
        values = plain_numbers(self._cells[name].head(1000))
        head = labels[:1000]
        parts = [
            head.year,
            *(getattr(head, x) for x in ("quarter", "month", "day", "hour") if PART_NAMES[x].search(name)),
        ]
        return values is not None and any(np.array_equal(np.floor(values), part) for part in parts)

    @cached_property
    def _groups(self) -> Sequence[Positions]:
        if not self._entities:
            return [slice(None)]
        codes = self._entities.codes.astype(np.min_scalar_type(len(self._entities.names)))
        return np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])

    def _rows(self, entity: int) -> tuple[Positions, pd.Index]:
        """One entity's positions, oldest first, and their labels."""
        if entity not in self._ordered:
            group = self._groups[entity]
            if self._labels is None:
                self._ordered[entity] = group, pd.RangeIndex(len(self._cells.index[group]))
            else:
                labels = self._labels[group]
                order, notes = in_order(labels, self._cells.index[group], self._duplicates, self._sort, self._place)
                self.notes += [note for note in notes if note not in self.notes]
                self._ordered[entity] = order if isinstance(group, slice) else group[order], labels[order]
        return self._ordered[entity]

    def _values(self, name: str) -> np.ndarray:
        if name not in self._parsed:
            cells = self._cells[name]
            place = f"column {name!r} of {self._place}"
            marks = self._missing or []
            if cells.dtype.kind == "f":
                values = cells.to_numpy()
            else:
                cells = as_text(cells).astype(object)
                cells = cells.mask(cells.isin(self._zeros), "0")
                typed = self._form == TYPED and not cells.str.contains(",").any()
                values = parse_numbers(
                    cells, "." if typed else self._decimal, lambda: self._file_mark, self._dot, marks, place
                )
                warn_of_dashes(cells, values, marks, place)
            if np.isinf(values).any():
                raise InputError(f"row {cells.index[np.isinf(values)][0]} of {place} has a value that is not finite")
            numbers = pd.to_numeric(pd.Series(marks, dtype=object), errors="coerce").dropna() if marks else []
            self._parsed[name] = np.where(np.isin(values, numbers), np.nan, values) if len(numbers) else values
        return self._parsed[name]

    @cached_property
    def _file_mark(self) -> str | None:
        marks = {telling_mark(as_text(self._cells[name].head(300))) for name in self._candidates[:30]} - {None}
        return marks.pop() if len(marks) == 1 else None


def _meaning_of_a_dot(form: str, times: pd.DataFrame) -> Dot:
    """Semicolons and dates like 31.12.2020 are the habits of countries that write a thousand as 1.000."""
    if form == WORKBOOK:
        return Dot.UNKNOWN
    if form != ";":
        return Dot.DECIMAL
    has_dotted_dates = any(is_text(column) and column.str.match(r"\d\d?\.").all() for _, column in times.items())
    return Dot.UNKNOWN if has_dotted_dates else Dot.DOUBTFUL


def _joins(wanted: object) -> bool:
    """Whether a value in ``where`` makes one entity of several: "*", or a list of spellings of one name."""
    spellings = {loose(str(x)).rstrip(".") for x in _as_list(wanted)}
    return len(spellings) == 1 and (spellings == {entities.ANY} or isinstance(wanted, list))


def _numbers_the_rows(column: pd.Series) -> bool:
    values = plain_numbers(column.head(50))
    return values is not None and len(values) > 2 and bool((np.diff(values) == 1).all())


def _as_list(value: object) -> list[Any]:
    if isinstance(value, list | tuple | set | np.ndarray):
        return list(value)
    return [] if value is False else [value]


def _parts_down_the_side(cells: pd.DataFrame) -> list[str]:
    """The months or quarters of a matrix whose years run across."""
    names = cells.columns.drop([reshaping.TIME, reshaping.VALUE])
    return [
        x
        for x in names
        if is_text(cells[x])
        and all(
            set(part_of_year(cell) or ["no"]) <= {"name", "quarter"} or cell.endswith(("月", "월"))
            for cell in cells[x].unique()[:20]
        )
    ][:1]


def _about(found: _TimedGrid | InputError) -> str:
    if isinstance(found, InputError):
        return "unreadable"
    grid, times, _ = found
    span = "" if times.labels is None else f" ({show(times.labels.min())} to {show(times.labels.max())})"
    return f"rows {grid.cells.index[0]} to {grid.cells.index[-1]}{span}"


def _time_source(name: str) -> str:
    if name in (reshaping.TIME, reshaping.PART):
        return name
    return repr(name) if is_named(name) else f"column {int(name[1:]) + 1}"


def _time_note(columns: list[str]) -> str:
    names = [_time_source(name) for name in columns]
    return f"time from {' and '.join(names)}" if names else "no time column, so the rows are taken in the file's order"
