"""Sends a document wherever the flags say."""

import shutil
import sys
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from shlex import join

import click

from shiftzoo.files.atomic import writing
from shiftzoo.inference.tables import WIDTH, as_lines, printable
from shiftzoo.models.core.errors import InputError
from shiftzoo.reports.document import Document
from shiftzoo.reports.export import as_json, export

_PRINTED_ROWS = 60


@dataclass(frozen=True)
class Output:
    as_json: bool = False
    plot: Path | None = None
    report: Path | None = None
    out: Path | None = None
    save: Path | None = None

    def send(
        self,
        document: Document,
        seed: int | None = None,
        rows: int = _PRINTED_ROWS,
        shown: list[str] | None = None,
        save: Callable[[Path], None] | None = None,
    ) -> None:
        words = sys.argv[1:]
        if seed is not None and not any(word.startswith("--seed") for word in words):
            words = [*words, "--seed", str(seed)]
        document.reproduce = join(["shiftzoo", *words])
        try:
            if self.as_json:
                click.echo(as_json(document, escaped="utf" not in (sys.stdout.encoding or "utf").lower()))
            else:
                _print(document, rows, shown)
        finally:
            # Also when a pipe closes early, as under `head`.
            self.write_files(document, save)

    def write_files(self, document: Document, save: Callable[[Path], None] | None = None) -> None:
        """One that fails does not cost the others."""
        writers = [
            (self.save, save),
            (self.out, partial(export, document)),
            (self.report, partial(_write_page, document)),
            (self.plot, partial(_write_plot, document)),
        ]
        failures = []
        for path, write in writers:
            if path and write:
                try:
                    write(path)
                except InputError as error:
                    failures.append(str(error))
                else:
                    remark(f"Saved {path}.")
        if failures:
            raise InputError("; ".join(failures))


def _write_page(document: Document, path: Path) -> None:
    from shiftzoo.reports.page import write_page

    write_page(document, path)


def _write_plot(document: Document, path: Path) -> None:
    if not document.figures:
        raise InputError(f"there is nothing to plot in {path}")
    with writing(path) as file:
        document.figures[0]().savefig(file, format=path.suffix[1:].lower(), dpi=130)


def remark(text: str) -> None:
    click.echo(printable(text), err=True)


def _print(document: Document, rows: int, shown: list[str] | None) -> None:
    _print_text(document.finding)
    if document.model_ok is False:
        _print_text("But the model does not suit the data: see the end.")
    for title, table in document.main_tables.items():
        click.echo()
        _print_text(title)
        click.echo(as_lines(table.head(rows)[shown or table.columns]))
        if len(table) > rows:
            click.echo(f"... and {len(table) - rows:,} more rows; --out or --json gives them all.")
    click.echo()
    for line in (*document.verdict, *document.model_verdict):
        _print_text(line)


def _print_text(text: str) -> None:
    width = min(shutil.get_terminal_size((WIDTH, 24)).columns, WIDTH)
    click.echo(textwrap.fill(printable(text), width, subsequent_indent="  ", break_on_hyphens=False))
