"""Prints results, for people or as JSON."""

import json
import shutil
import textwrap
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from shiftzoo.inference.result import Fit
from shiftzoo.models.core.labels import show
from shiftzoo.plain import plain

_COUNTS = ("ess_bulk", "ess_tail", "min_ess", "ess_per_second")
_DECIMALS = {"r_hat": 3, "max_rhat": 3, "geweke": 2, "max_geweke": 2, "error": 3, "seconds": 3}


def print_fit(fit: Fit, as_json: bool) -> None:
    diagnosis, results = fit.diagnose(), fit._findings.results()
    if as_json:
        verdict = {"ok": diagnosis.ok, "problems": diagnosis.problems, "notes": diagnosis.notes}
        evidence = {"log_evidence": fit.log_evidence, "log_evidence_error": fit.log_evidence_error}
        about = {"model": type(fit.model).__name__, "backend": fit.backend, "headline": fit.headline()}
        print_json(about | results | evidence | verdict | {"summary": fit.summary(), "provenance": fit.provenance})
        return
    print_text(fit.headline())
    for name, value in results.items():
        if isinstance(value, pd.DataFrame) and len(value):
            print_table(value, name.replace("_", " ").capitalize())
    evidence_text = "" if fit.log_evidence is None else f", log evidence {fit.log_evidence:.3f}"
    print_table(
        fit.summary(), f"Posterior ({fit.backend}, seed {fit.provenance['seed']}, {fit.seconds:.2f} s{evidence_text})"
    )
    click.echo()
    print_text(str(diagnosis))


def print_backends(table: pd.DataFrame, as_json: bool) -> None:
    about = {name: table.attrs.get(name) for name in ("headline", "reference", "seed")}
    if as_json:
        print_json(about | table.attrs.get("results", {}) | {"backends": table})
        return
    print_text(about["headline"] or "No backend gave a result that can be trusted.")
    title = f"Backends (seed {about['seed']}; error is in posterior sds from the reference: {about['reference']})"
    print_table(table.drop(columns=["reason", "reference"]), title)
    click.echo()
    for name, reason in table["reason"].items():
        print_text(f"{name}: {reason}")


def print_influence(table: pd.DataFrame, top: int, as_json: bool) -> None:
    cuts, scored = table.attrs["changepoints"], table[table["reason"] == ""]
    survivors = scored.index[scored["q_value"] < 0.05]
    named = f": {', '.join(map(str, survivors[:10]))}" if len(survivors) else ""
    headline = (
        f"The source has {len(cuts)} changepoints. Of {len(scored)} targets, {(scored['p_value'] < 0.05).sum()} fit"
        f" them better than chance at p < 0.05, where {len(scored) / 20:.1f} are expected."
        f" With false discoveries held to 5%, {len(survivors)} remain{named}."
    )
    if as_json:
        print_json({"headline": headline, "changepoints": cuts, "targets": table})
        return
    print_text(headline)
    print_table(
        scored.head(top).drop(columns="reason"), f"The first {min(top, len(scored))} of {len(scored)} by likelihood"
    )
    for reason in table["reason"][table["reason"] != ""]:
        print_text(f"Not scored: {reason}")


def print_text(text: str) -> None:
    width = min(shutil.get_terminal_size((110, 24)).columns, 110)
    for line in text.splitlines():
        click.echo(textwrap.fill(line, width, subsequent_indent="  ", break_on_hyphens=False))


def print_table(table: pd.DataFrame, title: str) -> None:
    cells = {name: [_cell(name, value) for value in column] for name, column in table.items()}
    click.echo(f"\n{title}\n{pd.DataFrame(cells, [show(label) for label in table.index]).to_string()}")


def print_json(content: dict[str, Any]) -> None:
    click.echo(json.dumps(plain(content), indent=2, ensure_ascii=False, allow_nan=False))


def save_figure(figure: Any, path: Path) -> None:
    figure.savefig(path, dpi=130)
    click.echo(f"Saved {path}.", err=True)


def _cell(column: str, value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "NO"
    if pd.isna(value):
        return "-"
    if not isinstance(value, float):
        return show(value)
    if column in _COUNTS and value >= 10:
        return f"{value:,.0f}"
    return f"{value:.{_DECIMALS[column]}f}" if column in _DECIMALS else f"{value:.5g}"
