"""Tables as cells of text, for a terminal or a page."""

import re
from typing import Any

import numpy as np
import pandas as pd

from shiftzoo.models.core.series import show

_COUNTS = ("ess_bulk", "ess_tail", "min_ess", "ess_per_second")
_DECIMALS = dict.fromkeys(["r_hat", "max_rhat", "error", "seconds", "probability", "weight", "no_change"], 3)
_DECIMALS |= {"geweke": 2, "max_geweke": 2}
_DECIMALS |= {"log_score": 1, "difference": 1, "se": 1, "log_evidence": 2, "evidence_error": 2, "coverage_90": 2}
# Sentences, which are given in the verdict instead.
_PROSE = ["reason", "reference", "note", "verdict", "model_verdict"]


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    kept = table.drop(columns=_PROSE, errors="ignore")
    cells = {printable(name): [_cell(name, value) for value in column] for name, column in kept.items()}
    return pd.DataFrame(cells, [printable(show(label)) for label in table.index])


def printable(text: Any) -> str:
    """Without control characters, which could drive a terminal or spoil a workbook."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "\ufffd", str(text))


def _cell(column: str, value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "" if column == "chosen" else "NO"
    if isinstance(value, list):
        return printable(", ".join(map(show, value)))
    if pd.isna(value):
        return "-"
    if not isinstance(value, float):
        return printable(show(value))
    if column in _COUNTS and value >= 10:
        return f"{value:,.0f}"
    return f"{value:.{_DECIMALS[column]}f}" if column in _DECIMALS else f"{value:.5g}"
