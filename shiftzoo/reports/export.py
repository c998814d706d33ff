"""A document as CSV, JSON or a workbook. Text stays text: no cell becomes a formula."""

import json
import re
from pathlib import Path
from typing import Any

import pandas as pd

from shiftzoo.files.atomic import replacing
from shiftzoo.inference.tables import printable
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series import show
from shiftzoo.reports.document import Document
from shiftzoo.reports.plain import plain

_EXCEL_ROWS = 1_048_575


def as_json(document: Document, escaped: bool = False) -> str:
    return json.dumps(plain(document.content), indent=2, ensure_ascii=escaped, allow_nan=False)


def export(document: Document, path: Path) -> None:
    with replacing(path) as temporary:
        if path.suffix.lower() == ".json":
            temporary.write_text(as_json(document) + "\n", encoding="utf-8")
        elif path.suffix.lower() == ".xlsx":
            _write_workbook(document, temporary)
        else:
            rows = [list(map(_disarmed, row)) for row in _rows(next(iter(document.tables.values())))]
            # The mark tells Excel that the file is UTF-8.
            pd.DataFrame(rows).to_csv(temporary, header=False, index=False, encoding="utf-8-sig")


def _rows(table: pd.DataFrame) -> list[list[Any]]:
    header = [table.index.name or "", *map(str, table.columns)]
    return [list(map(_cell, row)) for row in [header, *table.itertuples()]]


def _cell(value: Any) -> Any:
    if isinstance(value, pd.Timestamp) and value.tz is None:
        return value.date() if value == value.normalize() else value.to_pydatetime()
    value = plain(value)
    if isinstance(value, list):
        value = "; ".join(map(show, value))
    return printable(value) if isinstance(value, str) else value


def _disarmed(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t")) else value


def _write_workbook(document: Document, path: Path) -> None:
    import openpyxl

    lines = document.title, document.finding, *document.verdict, *document.model_verdict, document.reproduce
    sheets = {"Finding": [[printable(line)] for line in lines]}
    sheets |= {re.split(r"[(,]", title)[0].strip()[:31]: _rows(table) for title, table in document.tables.items()}
    if document.by_time:
        table = document.by_time()
        if len(table) > _EXCEL_ROWS:
            raise InputError(f"{len(table):,} rows are more than a worksheet holds; write CSV or JSON")
        sheets["By time"] = _rows(table)
    book = openpyxl.Workbook()
    book.remove(book.worksheets[0])
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for column in sheet.columns:
            sheet.column_dimensions[column[0].column_letter].width = 120 if title == "Finding" else 18
            for cell in column:
                if isinstance(cell.value, str):
                    cell.data_type = "s"
    book.save(path)
