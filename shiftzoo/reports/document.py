"""What there is to say about a result, whatever form it is then written in."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd

from shiftzoo.inference.comparison.backends import general_remarks
from shiftzoo.models.core.findings import Panel
from shiftzoo.models.core.wording import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from shiftzoo.inference.checks.verdict import ModelVerdict


# Figures are drawn only when they are asked for, since matplotlib is slow to import.
Plot: TypeAlias = Callable[[], "Figure"]


@dataclass
class Document:
    title: str
    finding: str
    verdict: list[str]
    ok: bool | None
    # The first is the main one, which is all that a CSV file can hold.
    tables: dict[str, pd.DataFrame]
    content: Mapping[str, object]
    figures: list[Plot] = field(default_factory=list)
    # A row per time: too long to print, and what a spreadsheet wants.
    by_time: Callable[[], pd.DataFrame] | None = None
    reproduce: str = ""
    # Whether the model suits the data, where ``verdict`` is about the draws.
    model_verdict: list[str] = field(default_factory=list)
    model_ok: bool | None = None
    residual_figure: Plot | None = None
    # The tables that are about the method. With any, the findings come first, and these fold away or go unprinted.
    details: list[str] = field(default_factory=list)

    @property
    def main_tables(self) -> dict[str, pd.DataFrame]:
        return {title: table for title, table in self.tables.items() if title not in self.details}

    def add_check(self, check: "ModelVerdict") -> None:
        self.model_verdict = str(check).splitlines()
        self.model_ok = check.ok
        self.residual_figure = (lambda: _draw_panels(check.panels())) if check.residuals.count() else None
        verdict = {"model_ok": check.ok, "model_problems": check.problems, "model_checks": check.table}
        self.content = {**self.content, **verdict}


def name_of(y: pd.Series | pd.DataFrame) -> Hashable:
    return f"{y.shape[1]:,} series" if isinstance(y, pd.DataFrame) else y.name


def plan_document(detectable: pd.Series, steps: int, name: Hashable) -> Document:
    share = "" if pd.isna(detectable["relative"]) else f" ({detectable['relative']:.1%})"
    finding = (
        f"A test of {steps:,} steps would show an effect on {name or 'the series'} of {number(detectable['average'])}"
        f" on average{share} four times in five."
    )
    tables = {"The smallest detectable effect": detectable.to_frame("effect")}
    return Document(
        "Planning a test", finding, [], None, tables, {"headline": finding, "detectable": detectable.to_dict()}
    )


def backends_document(table: pd.DataFrame, name: Hashable) -> Document:
    about = {key: table.attrs.get(key) for key in ("headline", "reference", "seed", "skipped")}
    title = f"Backends (seed {about['seed']})"
    figures: list[Plot] = []
    if table.attrs["histograms"]:
        figures.append(lambda: _plot_backends(table, "posterior"))
    if "panels" in table.attrs:
        figures.append(lambda: _plot_backends(table, "cost"))
        figures.append(lambda: _draw_panels(table.attrs["panels"]["fit"]))
    document = Document(
        f"Backends compared: {name}",
        about["headline"] or "No backend gave a result that can be trusted.",
        [f"{backend}: {reason}" for backend, reason in table["reason"].items()] + general_remarks(table),
        None,
        {title: table},
        about | table.attrs.get("results", {}) | {"backends": table},
        figures,
    )
    if "check" in table.attrs:
        document.add_check(table.attrs["check"]["reference"])
    return document


def comparison_document(table: pd.DataFrame, y: pd.Series, remarks: list[str]) -> Document:
    scores = pd.DataFrame(dict(table.attrs["scores"]))
    data = Panel(f"{y.name}, scored from the dotted line on", y, marks=scores.index[:1].tolist())
    return Document(
        f"Models compared: {y.name}",
        table.attrs["verdict"],
        remarks + [f"{name}: {note}" for name, note in table["note"].items() if note],
        None,
        {f"Models, best first (seed {table.attrs['seed']})": table},
        {"headline": table.attrs["verdict"], "seed": table.attrs["seed"], "notes": remarks, "models": table},
        [lambda: _plot_comparison(table), lambda: _draw_panels([data])],
        lambda: scores,
    )


def _draw_panels(panels: list[Panel]) -> "Figure":
    from shiftzoo.reports.plots import draw_panels

    return draw_panels(panels)


def _plot_comparison(table: pd.DataFrame) -> "Figure":
    from shiftzoo.reports.plots import plot_comparison

    return plot_comparison(table)


def _plot_backends(table: pd.DataFrame, kind: str) -> "Figure":
    from shiftzoo.reports.research_plots import plot_backends

    return plot_backends(table, kind)


def influence_document(table: pd.DataFrame, source: Hashable, figure: Plot) -> Document:
    cuts = table.attrs["changepoints"]
    scored = table[table["reason"] == ""]
    discoveries = scored.index[scored["q_value"] < 0.05]
    named = f": {', '.join(map(str, discoveries[:10]))}" if len(discoveries) else ""
    finding = (
        f"{source} has {len(cuts)} changepoints. Of {len(scored)} targets, {(scored['p_value'] < 0.05).sum()} fit"
        f" them better than chance at p < 0.05, where {len(scored) / 20:.1f} are expected."
        f" With false discoveries held to 5%, {len(discoveries)} remain{named}."
    )
    verdict = ["A high rank alone means little, since any persistent series fits many segments well. Read q_value."]
    verdict += [f"Not scored: {reason}" for reason in table["reason"] if reason]
    content = {"headline": finding, "changepoints": cuts, "targets": table}
    return Document(
        f"Influence of {source}", finding, verdict, None, {"Targets, by likelihood": table}, content, [figure]
    )


def scan_document(table: pd.DataFrame) -> Document:
    failed = table["error"].dropna()
    doubtful = table["verdict"][~table["ok"] & table["error"].isna()]
    finding = f"Of {len(table):,} columns, {table['ok'].sum():,} fits can be trusted,"
    finding += f" {len(doubtful):,} cannot, and {len(failed):,} failed."
    unsuited = table["model_verdict"][table["model_ok"].eq(False)]
    if len(unsuited):
        finding += f" The model does not suit {len(unsuited):,} of them."
    if table.attrs["resumed"]:
        finding += f" {table.attrs['resumed']:,} rows were taken from an earlier run."
    verdict = [f"{name}: {text}" for name, text in pd.concat([failed, doubtful, unsuited]).head(20).items()]
    return Document("Scan", finding, verdict, None, {"Columns": table}, {"headline": finding, "columns": table})
