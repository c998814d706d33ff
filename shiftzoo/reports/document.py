"""What there is to say about a result, whatever form it is then written in."""

from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import pandas as pd

from shiftzoo.inference.comparison.backends import general_remarks
from shiftzoo.models.core.series import show
from shiftzoo.models.core.wording import number

_IMPACT_RESULTS = (
    "start", "end", "level", "probability_positive", "step", "controls", "weights", "season", "placebos",
    "false_starts",
)  # fmt: skip


@dataclass
class Document:
    title: str
    finding: str
    verdict: list[str]
    ok: bool | None
    # The first is the main one, which is all that a CSV file can hold.
    tables: dict[str, pd.DataFrame]
    content: dict[str, Any]
    figures: list[Callable[[], Any]] = field(default_factory=list)
    # A row per time: too long to print, and what a spreadsheet wants.
    by_time: Callable[[], pd.DataFrame] | None = None
    reproduce: str = ""
    # Whether the model suits the data, where ``verdict`` is about the draws.
    model_verdict: list[str] = field(default_factory=list)
    model_ok: bool | None = None
    residual_figure: Callable[[], Any] | None = None
    # The tables that are about the method. With any, the findings come first, and these fold away or go unprinted.
    details: list[str] = field(default_factory=list)

    @property
    def main_tables(self) -> dict[str, pd.DataFrame]:
        return {title: table for title, table in self.tables.items() if title not in self.details}

    def add_check(self, check: Any) -> None:
        self.model_verdict = str(check).splitlines()
        self.model_ok = check.ok
        self.residual_figure = (lambda: _plots().draw_panels(check.panels())) if check.residuals.count() else None
        self.content |= {"model_ok": check.ok, "model_problems": check.problems, "model_checks": check.table}


def fit_document(fit: Any) -> Document:
    diagnosis = fit.diagnose()
    results = fit.findings.results()
    headline = fit.headline()
    if fit.run.candidates:
        results = {"changepoints": [], **results, "candidates": fit.candidates}
    evidence = "" if fit.log_evidence is None else f", log evidence {fit.log_evidence:.3f}"
    summary = fit.summary()
    provenance = fit.provenance
    posterior = f"Posterior ({fit.backend}, seed {provenance['seed']}, {fit.seconds:.2f} s{evidence})"
    tables = {posterior: summary} | {
        name.replace("_", " ").capitalize(): x for name, x in results.items() if isinstance(x, pd.DataFrame) and len(x)
    }
    content = {"model": provenance["model"], "backend": fit.backend, "headline": headline, **results}
    content |= {"log_evidence": fit.log_evidence, "log_evidence_error": fit.log_evidence_error}
    content |= {"ok": diagnosis.ok, "problems": diagnosis.problems, "notes": diagnosis.notes}
    content |= {"summary": summary, "provenance": provenance}
    title = provenance["model"] + ("" if (name := name_of(fit.model.y)) is None else f": {name}")
    verdict = str(diagnosis).splitlines()
    document = Document(title, headline, verdict, diagnosis.ok, tables, content, [fit.plot], lambda: _by_time(fit))
    document.reproduce = _code(fit)
    document.details = [posterior, "Candidates"] if "changes" in results else []
    document.add_check(fit.check_model())
    return document


def name_of(y: pd.Series | pd.DataFrame) -> object:
    return f"{y.shape[1]:,} series" if isinstance(y, pd.DataFrame) else y.name


def impact_document(impact: Any) -> Document:
    diagnosis = impact.diagnose()
    headline = impact.headline()
    tables = {
        f"Effect ({impact.level:.0%} intervals, seed {impact.seed})": impact.summary(),
        "One lasting step": impact.step,
        "Controls": impact.weights.drop(columns="note").loc[impact.controls],
        "Placebo tests": impact.placebos,
    }
    content = {"headline": headline, "seed": impact.seed, "effect": impact.summary()}
    content |= {name: getattr(impact, name) for name in _IMPACT_RESULTS}
    content |= {name: getattr(impact, name).to_dict() for name in ("peak", "detectable", "methods")}
    content |= {"ok": diagnosis.ok, "problems": diagnosis.problems, "notes": diagnosis.notes}
    parts = [getattr(impact, name).add_prefix(f"{name} ") for name in ("counterfactual", "pointwise", "cumulative")]
    title = f"Impact on {impact.y.name or 'the series'}"
    verdict = str(diagnosis).splitlines()
    tables = {name: table for name, table in tables.items() if table is not None and len(table)}
    document = Document(title, headline, verdict, diagnosis.ok, tables, content, [impact.plot])
    if len(impact.placebos):
        document.figures.append(lambda: impact.plot("placebos"))
    document.details = ["Placebo tests"]
    document.by_time = lambda: pd.concat([impact.y.rename("y"), *parts], axis=1)
    document.reproduce = f"sz.estimate_impact(y, {show(impact.start)!r}, controls, {impact.settings}seed={impact.seed})"
    document.add_check(impact.check_model())
    return document


def plan_document(detectable: pd.Series, steps: int, name: Any) -> Document:
    share = "" if pd.isna(detectable["relative"]) else f" ({detectable['relative']:.1%})"
    finding = (
        f"A test of {steps:,} steps would show an effect on {name or 'the series'} of {number(detectable['average'])}"
        f" on average{share} four times in five."
    )
    tables = {"The smallest detectable effect": detectable.to_frame("effect")}
    return Document(
        "Planning a test", finding, [], None, tables, {"headline": finding, "detectable": detectable.to_dict()}
    )


def forecast_document(forecast: Any) -> Document:
    diagnosis = forecast.diagnose()
    headline = forecast.headline()
    tables = {f"Forecast ({forecast.level:.0%} intervals, seed {forecast.seed})": forecast.table}
    tables |= {} if forecast.backtest is None else {"Backtest": forecast.backtest}
    tables["Models"] = forecast.weights.to_frame()
    content = {"headline": headline, "level": forecast.level, "seed": forecast.seed, "forecast": forecast.table}
    content |= {"total": forecast.total(), "weights": forecast.weights, "backtest": forecast.backtest}
    content |= {"season": forecast.season, "holidays": forecast.holidays}
    content |= {"ok": diagnosis.ok, "problems": diagnosis.problems, "notes": diagnosis.notes}
    title = f"Forecast of {forecast.y.name or 'the series'}"
    verdict = str(diagnosis).splitlines()
    document = Document(title, headline, verdict, diagnosis.ok, tables, content, [forecast.plot])
    document.reproduce = f"sz.forecast(y, {len(forecast.table)}, {forecast.settings}seed={forecast.seed})"
    document.add_check(forecast.check_model())
    return document


def backends_document(table: pd.DataFrame, name: Any) -> Document:
    about = {key: table.attrs.get(key) for key in ("headline", "reference", "seed", "skipped")}
    title = f"Backends (seed {about['seed']})"
    figures: list[Callable[[], Any]] = (
        [lambda: _plots("research_plots").plot_backends(table)] if table.attrs["histograms"] else []
    )
    if "panels" in table.attrs:
        figures.append(lambda: _plots("research_plots").plot_backends(table, "cost"))
        figures.append(lambda: _plots().draw_panels(table.attrs["panels"]["fit"]))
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
    from shiftzoo.models.core.findings import Panel

    scores = pd.DataFrame(dict(table.attrs["scores"]))
    data = Panel(f"{y.name}, scored from the dotted line on", y, marks=scores.index[:1].tolist())
    return Document(
        f"Models compared: {y.name}",
        table.attrs["verdict"],
        remarks + [f"{name}: {note}" for name, note in table["note"].items() if note],
        None,
        {f"Models, best first (seed {table.attrs['seed']})": table},
        {"headline": table.attrs["verdict"], "seed": table.attrs["seed"], "notes": remarks, "models": table},
        [lambda: _plots().plot_comparison(table), lambda: _plots().draw_panels([data])],
        lambda: scores,
    )


def _plots(module: str = "plots") -> Any:
    """Loaded late, since matplotlib takes a while."""
    return import_module(f"shiftzoo.reports.{module}")


def _by_time(fit: Any) -> pd.DataFrame:
    if isinstance(y := fit.model.y, pd.DataFrame):
        return y.join(fit.fitted()["mean"].unstack()[y.columns].add_prefix("fitted "))
    parts = [y.rename("y")]
    for name in ("change_probability", "fitted", "volatility", "decomposition"):
        if name in fit.findings.public:
            part = getattr(fit, name)
            parts.append(part().add_prefix(f"{name} ") if callable(part) else part)
    return pd.concat(parts, axis=1)


def _code(fit: Any) -> str:
    given = {name: x for name, x in fit.model.arguments.items() if x is not None and (not isinstance(x, dict) or x)}
    arguments = "".join(
        f", {name}={value!r}" if isinstance(value, str | int | float) else f", {name}={name}"
        for name, value in given.items()
    )
    y = fit.model.y
    chains, draws = fit._sizes
    provenance = fit.provenance
    home = "sz." if type(fit.model).__module__.startswith("shiftzoo.") else ""
    model = f"{home}{provenance['model']}(y{arguments})" if y.notna().any(axis=None) else "model"
    data = f"# y: {len(y):,} points, {show(y.index[0])} to {show(y.index[-1])}\n" if y.notna().any(axis=None) else ""
    settings = f"draws={draws}, chains={chains}, seed={provenance['seed']}{provenance.get('options', '')}"
    if call := provenance.get("call"):
        return f"import shiftzoo as sz\n\n{data}{call}"
    return f"import shiftzoo as sz\n\n{data}sz.fit({model}, {fit.backend!r}, {settings})"


def influence_document(table: pd.DataFrame, source: Any, figure: Callable[[], Any]) -> Document:
    cuts = table.attrs["changepoints"]
    scored = table[table["reason"] == ""]
    survivors = scored.index[scored["q_value"] < 0.05]
    named = f": {', '.join(map(str, survivors[:10]))}" if len(survivors) else ""
    finding = (
        f"{source} has {len(cuts)} changepoints. Of {len(scored)} targets, {(scored['p_value'] < 0.05).sum()} fit"
        f" them better than chance at p < 0.05, where {len(scored) / 20:.1f} are expected."
        f" With false discoveries held to 5%, {len(survivors)} remain{named}."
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
    finding += f" The model does not suit {len(unsuited):,} of them." * bool(len(unsuited))
    if table.attrs["resumed"]:
        finding += f" {table.attrs['resumed']:,} rows were taken from an earlier run."
    verdict = [f"{name}: {text}" for name, text in pd.concat([failed, doubtful, unsuited]).head(20).items()]
    return Document("Scan", finding, verdict, None, {"Columns": table}, {"headline": finding, "columns": table})
