"""A file's table, from which columns are parsed as they are asked for."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from shiftzoo.files.reading.cells import read_cells
from shiftzoo.files.reading.dates import parse_dates
from shiftzoo.files.reading.layout import find_layout
from shiftzoo.files.reading.names import listed, match_name
from shiftzoo.files.reading.numbers import MISSING, is_number, parse_numbers, telling_mark
from shiftzoo.models.core.errors import InputError, one_of
from shiftzoo.models.core.series import show


class Sheet:
    """``notes`` says whatever was done to the rows."""

    def __init__(
        self,
        path: Any,
        *,
        sheet: str | int | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        dayfirst: bool | None = None,
        duplicates: str | None = None,
        sort: bool = False,
    ) -> None:
        self._place = "standard input" if str(path) == "-" else str(path)
        rows, delimiter = read_cells(path, sheet, encoding)
        self._cells, labels, footer = find_layout(rows, self._place)
        self.notes = [f"{footer} footer rows passed over"] if footer else []
        self._decimal = None if decimal is None else one_of("decimal", decimal, (".", ","))
        self._typed, self._continental = not delimiter, False
        self._index: pd.Index = pd.RangeIndex(len(self._cells))
        if labels is not None:
            dated = labels.dtype.kind != "i"
            self._continental = delimiter == ";" and dated and bool(labels.str.match(r"\d\d?\.").all())
            self._index = (parse_dates(labels, dayfirst, self._place) if dated else pd.Index(labels)).rename(
                labels.name
            )
            self._put_in_order(duplicates, sort)
        shares = {name: self._numeric_share(name) for name in self._cells}
        self.value_names = [name for name, share in shares.items() if not share < 0.5]
        self._candidates = [name for name, share in shares.items() if share >= 0.5]
        if not self._candidates:
            # A column that is mostly text, but the best there is: parsing it names the first bad row.
            self.value_names = self._candidates = [name for name, share in shares.items() if share > 0]
        if not self._candidates:
            raise InputError(f"{self._place} has no column of numbers")

    def choose(self, column: str | int | None) -> str:
        if column is not None:
            return match_name(list(self._cells), column, f"{self._place} has no column", self.value_names)
        if len(self._candidates) > 1:
            raise InputError(
                f"{self._place} has several value columns; choose one with --column: {listed(self._candidates)}"
            )
        return self._candidates[0]

    def series(self, name: str) -> pd.Series:
        cells, place = self._cells[name], f"column {name!r} of {self._place}"
        decimal = self._decimal
        if self._typed and not cells.str.contains(",").any():
            decimal = "."
        series = pd.Series(
            parse_numbers(cells, decimal, lambda: self._file_mark, self._continental, place), self._index, name=name
        )
        series.attrs["notes"] = self.notes
        return series

    @cached_property
    def _file_mark(self) -> str | None:
        marks = {telling_mark(self._cells[name].head(300)) for name in self._candidates[:30]} - {None}
        return marks.pop() if len(marks) == 1 else None

    def _numeric_share(self, name: str) -> float:
        """NaN for a column with nothing in it."""
        present = [cell for cell in self._cells[name] if cell.lower() not in MISSING]
        return float(np.mean(list(map(is_number, present[:: len(present) // 40 + 1])))) if present else np.nan

    def _put_in_order(self, duplicates: str | None, sort: bool) -> None:
        index, rows = self._index, self._cells.index
        order = np.arange(len(index))
        if index.has_duplicates:
            if duplicates is None:
                label = index[index.duplicated()][0]
                first, second = rows[index == label][:2]
                raise InputError(
                    f"{self._place} has {show(label)} more than once, in rows {first} and {second};"
                    " say which to keep with --duplicates first or --duplicates last"
                )
            order = order[~index.duplicated(one_of("duplicates", duplicates, ("first", "last")))]
            self.notes.append(f"{len(index) - len(order)} repeated dates dropped")
        kept = index[order]
        if not kept.is_monotonic_increasing:
            if not (sort or kept.is_monotonic_decreasing):
                backwards = kept[1:] < kept[:-1]
                at = 1 + int(np.argmax(backwards if backwards.mean() < 0.5 else ~backwards))
                raise InputError(
                    f"row {rows[order[at]]} of {self._place} has {show(kept[at])} out of order; mend it, or use --sort"
                )
            self.notes.append("turned to run oldest first" if kept.is_monotonic_decreasing else "sorted by date")
            order = order[kept.argsort()]
        self._index, self._cells = index[order], self._cells.iloc[order]
