"""A document as CSV, JSON or a workbook. Text stays text: no cell becomes a formula."""

import datetime
import io
import json
import re
import zipfile
from pathlib import Path
from typing import IO, TYPE_CHECKING

import pandas as pd

from shiftzoo.files.atomic import writing
from shiftzoo.inference.tables import printable
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series import show
from shiftzoo.reports.document import Document
from shiftzoo.reports.plain import plain

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet.worksheet import Worksheet

_EXCEL_ROWS = 1_048_575
_EXCEL_TITLE_LENGTH = 31
# Excel has no earlier dates, but for two months that it counts wrongly.
_EXCEL_FIRST_DAY = pd.Timestamp("1900-03-01")


def as_json(document: Document, escaped: bool = False) -> str:
    return json.dumps(plain(document.content), indent=2, ensure_ascii=escaped, allow_nan=False)


def export(document: Document, path: Path) -> None:
    with writing(path) as file:
        if path.suffix.lower() == ".json":
            file.write(f"{as_json(document)}\n".encode())
        elif path.suffix.lower() == ".xlsx":
            _write_workbook(document, file)
        else:
            rows = [list(map(_without_formula, row)) for row in _rows(next(iter(document.tables.values())))]
            # The mark tells Excel that the file is UTF-8.
            file.write(pd.DataFrame(rows).to_csv(header=False, index=False).encode("utf-8-sig"))


def _rows(table: pd.DataFrame) -> list[list[object]]:
    header = [table.index.name or "", *map(str, table.columns)]
    return [list(map(_cell, row)) for row in [header, *table.itertuples()]]


def _cell(value: object) -> object:
    if isinstance(value, pd.Timestamp) and value.tz is None:
        return value.date() if value == value.normalize() else value.to_pydatetime()
    value = plain(value)
    if isinstance(value, list):
        value = "; ".join(map(show, value))
    return printable(value) if isinstance(value, str) else value


def _without_formula(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t")) else value


def _write_workbook(document: Document, file: IO[bytes]) -> None:
    import openpyxl

    lines = document.title, document.finding, *document.verdict, *document.model_verdict, document.reproduce
    sheets: dict[str, list[list[object]]] = {"Finding": [[printable(line)] for line in lines]}
    sheets |= {
        re.split(r"[(,]", title)[0].strip()[:_EXCEL_TITLE_LENGTH]: _rows(table)
        for title, table in document.tables.items()
    }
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
            sheet.append(list(map(_for_excel, row)))
        for column in sheet.columns:
            sheet.column_dimensions[column[0].column_letter].width = 120 if title == "Finding" else 18
            for cell in column:
                if isinstance(cell.value, str):
                    cell.data_type = "s"
    _save_without_scratch_files(book, file)


def _for_excel(cell: object) -> object:
    return cell.isoformat() if isinstance(cell, datetime.date) and pd.Timestamp(cell) < _EXCEL_FIRST_DAY else cell


def _save_without_scratch_files(book: "Workbook", file: IO[bytes]) -> None:
    """openpyxl would put each sheet in a temporary file first, which a full disk or a kill leaves behind."""
    from openpyxl.drawing.spreadsheet_drawing import SpreadsheetDrawing
    from openpyxl.worksheet._writer import WorksheetWriter
    from openpyxl.writer.excel import ExcelWriter

    archive = zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED)

    class InMemory(ExcelWriter):
        def write_worksheet(self, sheet: "Worksheet") -> None:
            sheet._drawing = SpreadsheetDrawing()
            writer = WorksheetWriter(sheet, io.BytesIO())
            writer.write()
            archive.writestr(sheet.path.lstrip("/"), writer.read())
            self.manifest.append(sheet)

    InMemory(book, archive).save()
