"""Tables as cells of text, for a terminal or a page, rounded to the precision that their errors support."""

import json
import re
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from shiftzoo.models.core.series import show
from shiftzoo.models.core.types import Label

WIDTH = 100
_MOST_ROWS = 60
# Figures that vary from run to run, and are shown to two significant digits.
_ROUGH = (
    "ess_bulk",
    "ess_tail",
    "min_ess",
    "ess_per_second",
    "ess_per_thousand",
    "seconds",
    "compile_seconds",
    "cpu_seconds",
    "ess_per_cpu_second",
)
_DECIMALS = dict.fromkeys(["r_hat", "max_rhat", "probability", "no_change"], 3)
_DECIMALS |= dict.fromkeys(["geweke", "max_geweke", "log_score", "difference", "se"], 1)
_DECIMALS |= dict.fromkeys(["error", "bias", "detectable", "weight", "coverage_90"], 2)
_DECIMALS |= dict.fromkeys(["log_evidence", "evidence_error", "evidence_gap"], 2)
# The column that holds each one's standard error.
_ERRORS = dict.fromkeys(["mean", "sd", "q5", "median", "q95", "mcse_mean"], "mcse_mean")
_ERRORS |= dict.fromkeys(["log_evidence", "evidence_error", "evidence_gap"], "evidence_error")
# Sentences, which are given in the headline or the verdict instead.
_PROSE = ["reason", "reference", "note", "remark", "verdict", "model_verdict"]


class Shared(dict[str, Any]):
    """Rides in ``DataFrame.attrs``, which pandas would otherwise copy at each step and compare entry by entry."""

    def __deepcopy__(self, memo: dict[int, object]) -> "Shared":
        return self

    def __eq__(self, other: object) -> bool:
        return self is other


class Table(pd.DataFrame):
    """A DataFrame that, while it has all its columns, prints only those that matter, with its remarks below."""

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def shown_as(self, columns: list[str] | None = None, remarks: Mapping[Label, str] | None = None) -> "Table":
        """``remarks`` are by row. Those under any other key are about the whole table."""
        by_row = {label: text for label, text in (remarks or {}).items() if label in self.index}
        general = [text for label, text in (remarks or {}).items() if label not in by_row]
        self.attrs["display"] = Shared(whole=list(self), columns=columns or list(self), by_row=by_row, general=general)
        return self

    def __repr__(self) -> str:
        if not self._is_whole():
            return super().__repr__()
        lines = [textwrap.fill(line, WIDTH, subsequent_indent="  ", break_on_hyphens=False) for line in self._remarks()]
        return "\n".join([as_lines(self), *lines])

    def _repr_html_(self) -> str | None:
        if not self._is_whole():
            return super()._repr_html_()
        from html import escape

        return as_text(self).to_html(border=0) + "".join(f"<p>{escape(line)}</p>" for line in self._remarks())

    def to_parquet(self, *arguments: object, **options: object) -> bytes | None:
        """Parquet keeps ``attrs`` as JSON, so only those that JSON can hold go with it."""
        plain = pd.DataFrame(self)
        plain.attrs = {key: value for key, value in self.attrs.items() if _fits_json(value)}
        if plain.index.inferred_type.startswith("mixed"):
            plain.index = plain.index.map(str)
        return plain.to_parquet(*arguments, **options)

    def to_latex(self, *arguments: object, **options: object) -> str | None:
        """Escaped by default, since the columns have underscores and the sentences percent signs."""
        return super().to_latex(*arguments, **({"escape": True} | options))

    def _is_whole(self) -> bool:
        return 0 < len(self) <= _MOST_ROWS and list(self) == self.attrs.get("display", {}).get("whole")

    def _remarks(self) -> list[str]:
        display = self.attrs["display"]
        by_row = display["by_row"]
        return [f"{label}: {by_row[label]}" for label in self.index if label in by_row] + display["general"]


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    display = table.attrs.get("display", {})
    names = display["columns"] if list(table) == display.get("whole") else list(table)
    cells = {printable(name): _column(table, name) for name in names if name not in _PROSE}
    return pd.DataFrame(cells, [printable(_label(label)) for label in table.index])


def _label(label: Label) -> str:
    return ", ".join(map(show, label)) if isinstance(label, tuple) else show(label)


def as_lines(table: pd.DataFrame) -> str:
    """Columns that do not fit go in a second block."""
    with pd.option_context("display.unicode.east_asian_width", True, "display.max_colwidth", WIDTH - 30):
        cells = as_text(table)
        tight = cells.to_string(col_space=1)
        return tight if max(map(len, tight.splitlines())) <= WIDTH else cells.to_string(line_width=WIDTH - 3)


def printable(text: object) -> str:
    """Without control characters, which could drive a terminal or spoil a workbook."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "\ufffd", str(text))


def _fits_json(value: object) -> bool:
    try:
        return not isinstance(value, Shared) and bool(json.dumps(value))
    except TypeError:
        return False


def _column(table: pd.DataFrame, name: str) -> list[str]:
    errors = table.get(_ERRORS.get(name, ""), [np.nan] * len(table))
    cells = [_cell(name, value, error) for value, error in zip(table[name], errors, strict=True)]
    spread_names = [f"{name}_sd", f"{name}_se"] if name in (*_ROUGH, *_DECIMALS) else []
    spreads = next((table[other] for other in spread_names if other in table), [np.nan] * len(table))
    shown = [_cell(name, sd, np.nan) if sd > 0 else "0" for sd in spreads]
    return [f"{cell} ± {sd}" if sd.strip("0.") else cell for cell, sd in zip(cells, shown, strict=True)]


def _cell(column: str, value: object, error: float) -> str:
    if isinstance(value, bool | np.bool_):
        if value:
            return "yes"
        return "" if column == "chosen" else "NO"
    if isinstance(value, list):
        return printable(", ".join(map(show, value)))
    if pd.isna(value):
        return "-"
    if not isinstance(value, float) or np.isinf(value):
        return printable(show(value))
    if column in _ROUGH:
        return "0" if value < 5e-4 else f"{float(f'{value:.2g}'):,.10g}"
    if error > 0 and np.isfinite(error):
        # To the error's first digit.
        decimals = min(-int(np.floor(np.log10(error))), _DECIMALS.get(column, 300))
        if -3 < decimals < 7:
            return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"
        exponent = np.floor(np.log10(max(abs(value), error)))
        digits = int(np.clip(exponent + decimals, 0, 9))
        return f"{value:.{digits}e}"
    if column in _DECIMALS:
        return f"{round(value, _DECIMALS[column]) + 0.0:.{_DECIMALS[column]}f}"
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e10 else f"{value:.4g}"
