"""The commands. Each imports what it needs only when it runs."""

from __future__ import annotations

import inspect
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

import shiftzoo as sz
from shiftzoo.cli import options
from shiftzoo.models import MODELS, TABLE_MODELS, every_model

if TYPE_CHECKING:
    import pandas as pd

    from shiftzoo.analyses.scanning.scan import Recipe
    from shiftzoo.cli.inputs import Selection
    from shiftzoo.cli.output import Output
    from shiftzoo.models.core.model import Model

_MODEL_HELP = f"MODEL is one of: {', '.join(every_model())}. Name it before --help to see its own flags."


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="shiftzoo")
def shiftzoo() -> None:
    """Bayesian time-series models for things that shift: rates, means, trends, volatility."""


shiftzoo.command_class = options.Command


@shiftzoo.command()
@click.option("--json", "as_json", is_flag=True, help="Print the list as JSON.")
def models(as_json: bool) -> None:
    """List the models."""
    if as_json:
        import json

        click.echo(json.dumps({name: entry.purpose for name, entry in every_model().items()}, indent=2))
        return
    for name, entry in every_model().items():
        click.echo(f"{name:<24}{entry.purpose}")


@shiftzoo.command(cls=options.ModelCommand, epilog=_MODEL_HELP)
@options.model_and_file()
@options.column
@options.backend
@options.sampling
@options.output
@options.file_flag("--save", "Save the whole fit, for sz.load or ArviZ.", ".nc")
def fit(model: str, file: str, backend: str, draws: int, chains: int, seed: int | None, **flags: object) -> None:
    """Fit MODEL to a column of FILE."""
    from shiftzoo.result import fit_document

    selection, output = _groups(flags)
    built = _built(model, file, selection, flags)
    result = sz.fit(built, backend, draws=draws, chains=chains, seed=seed)
    output.send(fit_document(result), result.provenance["seed"], save=result.save)


@shiftzoo.command(cls=options.ModelCommand, epilog=_MODEL_HELP)
@options.model_and_file()
@options.column
@click.option("--backend", multiple=True, help="Run only these: repeat the flag, or use commas.")
@click.option("--repeats", type=click.IntRange(1), default=1, help="Runs of each, to give every figure a spread.")
@options.sampling
@options.output
def backends(
    model: str,
    file: str,
    backend: tuple[str, ...],
    repeats: int,
    draws: int,
    chains: int,
    seed: int | None,
    **flags: object,
) -> None:
    """Fit MODEL with every backend that is quick enough, and say which to trust."""
    selection, output = _groups(flags)
    built = _built(model, file, selection, flags)
    table = sz.compare_backends(
        built, backends=_names(backend) or None, draws=draws, chains=chains, seed=seed, repeats=repeats
    )
    _send_backends(table, built, output)


@shiftzoo.command()
@click.argument("file")
@options.column
@options.selection
@click.option(
    "--kind", type=click.Choice(["counts", "levels", "returns"]), help="What the data are. By default it is guessed."
)
@click.option("--model", multiple=True, help="Compare only these: repeat the flag, or use commas.")
@options.season
@options.holidays
@options.seed
@options.output
def compare(
    file: str,
    kind: str | None,
    model: tuple[str, ...],
    season: str,
    holidays: str | None,
    seed: int | None,
    **flags: object,
) -> None:
    """Rank the models that suit FILE by how well they predict its later half."""
    from shiftzoo.analyses.comparison.comparing import pick_models
    from shiftzoo.reports.document import comparison_document

    selection, output = _groups(flags)
    y = selection.series(file)
    chosen, remarks = pick_models(y, kind, _names(model), selection.periods(season), selection.holidays(holidays))
    if not model:
        remarks[0] += " --kind overrides that."
    table = sz.compare_models(chosen, seed=seed)
    output.send(comparison_document(table, y, remarks), table.attrs["seed"])


@shiftzoo.command()
@click.argument("file")
@options.column
@options.selection
@click.option("--exposure", metavar="NAME", help="For counts: a column of FILE, or a number, that each is out of.")
@click.option("--trials", metavar="NAME", help="For successes: a column of FILE, or a number.")
@click.option("--factors", multiple=True, metavar="FILE", help="A file of regressors. May be repeated.")
@click.option("--factor-column", multiple=True, metavar="NAME", help="A regressor: in --factors, or else in FILE.")
@options.season
@options.holidays
@click.option("--events", metavar="FILE", help="Known events: a CSV file with the columns name and date.")
@click.option("--outliers", default="auto", show_default=True, help="Dates to set aside, with commas; or 'none'.")
@click.option("--min-length", type=click.IntRange(1), help="A departure of fewer points is a blip. Default 4.")
@options.min_size
@click.option("--together", is_flag=True, help="Look in all the columns at once, for the changes that they share.")
@click.option("--draws", type=click.IntRange(1), help="Draws in each chain. By default it follows the length.")
@options.chains
@options.seed
@options.output
@options.file_flag("--save", "Save the whole fit, for sz.load or ArviZ.", ".nc")
def changes(
    file: str,
    exposure: str | None,
    trials: str | None,
    factors: tuple[str, ...],
    factor_column: tuple[str, ...],
    season: str,
    holidays: str | None,
    events: str | None,
    outliers: str,
    min_length: int | None,
    min_size: str,
    together: bool,
    draws: int | None,
    chains: int,
    seed: int | None,
    **flags: object,
) -> None:
    """Find the changes in a column of FILE, with no model named."""
    from shiftzoo.models.core.structured import outliers_from
    from shiftzoo.result import fit_document

    selection, output = _groups(flags)
    # With factors, --log applies to them too, and the regression is of logs on logs.
    log = None
    if not (factors or factor_column or together):
        selection, log = _leaving_logs(selection)
    result = sz.find_changes(
        selection.whole_table(file) if together else selection.series(file),
        exposure=selection.number_or_column(exposure, file),
        trials=selection.number_or_column(trials, file),
        factors=selection.named_series(factors, factor_column, file) or None,
        events=events and selection.events(events),
        season=selection.periods(season),
        holidays=selection.holidays(holidays),
        outliers=outliers_from(outliers),
        min_length=min_length,
        min_size=min_size,
        log=log,
        draws=draws,
        chains=chains,
        seed=seed,
    )
    output.send(fit_document(result), result.provenance["seed"], save=result.save)


@shiftzoo.command()
@click.argument("file")
@options.column
@click.option("--start", "event", metavar="DATE", help="The first date that the event may have affected.")
@click.option(
    "--plan", type=click.IntRange(1), metavar="STEPS", help="In place of --start: what a test this long could show."
)
@click.option("--end", help="The last date to count.")
@click.option("--from", "start", metavar="DATE", help="The first date to keep.")
@click.option("--controls", multiple=True, metavar="FILE", help="A file of control series. May be repeated.")
@click.option("--control-column", multiple=True, metavar="NAME", help="A control: in --controls, or else in FILE.")
@click.option("--exposure", metavar="NAME", help="For counts: a column of FILE, or a number, that each is out of.")
@options.season
@options.holidays
@click.option("--level", type=float, default=0.95, show_default=True, help="The probability that an interval holds.")
@options.reading
@options.seed
@options.output
def impact(
    file: str,
    event: str | None,
    plan: int | None,
    controls: tuple[str, ...],
    control_column: tuple[str, ...],
    exposure: str | None,
    season: str,
    holidays: str | None,
    level: float,
    seed: int | None,
    **flags: object,
) -> None:
    """Estimate what an event did to a column of FILE."""
    from shiftzoo.analyses.impact.result import impact_document
    from shiftzoo.reports.document import plan_document

    if (event is None) == (plan is None):
        raise click.UsageError("give one of --start, for an event that has happened, and --plan")
    selection, output = _groups(flags)
    selection, log = _leaving_logs(selection)
    y = selection.series(file)
    others = selection.named_series(controls, control_column, file)
    per = selection.number_or_column(exposure, file)
    periods = selection.periods(season)
    days = selection.holidays(holidays)
    if plan:
        least = sz.detectable_effect(y, plan, others, periods, level, holidays=days, exposure=per, log=log, seed=seed)
        output.send(plan_document(least, plan, y.name))
    else:
        result = sz.estimate_impact(y, event, others, periods, level, holidays=days, exposure=per, log=log, seed=seed)
        output.send(impact_document(result), result.seed)


@shiftzoo.command()
@click.argument("file")
@options.column
@click.option("--steps", type=click.IntRange(1), required=True, help="How many steps ahead.")
@options.holidays
@options.selection
@click.option("--exposure", metavar="NAME", help="For counts: a column of FILE, or a number, that each is out of.")
@click.option("--trials", metavar="NAME", help="For successes: a column of FILE, or a number.")
@click.option("--factors", multiple=True, metavar="FILE", help="A file of regressors that run on. May be repeated.")
@click.option("--factor-column", multiple=True, metavar="NAME", help="A regressor: in --factors, or else in FILE.")
@options.season
@click.option("--level", type=float, default=0.9, show_default=True, help="The probability that an interval holds.")
@click.option(
    "--backtest",
    type=click.IntRange(0),
    default=0,
    is_flag=False,
    flag_value=4,
    help="Also forecast from earlier dates.",
)
@options.seed
@options.output
def forecast(
    file: str,
    steps: int,
    holidays: str | None,
    exposure: str | None,
    trials: str | None,
    factors: tuple[str, ...],
    factor_column: tuple[str, ...],
    season: str,
    level: float,
    backtest: int,
    seed: int | None,
    **flags: object,
) -> None:
    """Forecast a column of FILE, with no model named. Rows at its end whose value is empty are steps to come."""
    from shiftzoo.analyses.forecasting.result import forecast_document

    selection, output = _groups(flags)
    selection, log = _leaving_logs(selection)
    y = selection.series(file)
    result = sz.forecast(
        y.loc[: y.last_valid_index()],
        steps,
        exposure=selection.number_or_column(exposure, file),
        trials=selection.number_or_column(trials, file),
        factors=selection.named_series(factors, factor_column, file) or None,
        season=selection.periods(season),
        holidays=selection.holidays(holidays),
        level=level,
        log=log,
        backtest=backtest,
        seed=seed,
    )
    output.send(forecast_document(result), result.seed)


@shiftzoo.command(cls=options.ModelCommand, epilog=_MODEL_HELP)
@options.model_and_file("changes", "forecast")
@click.option("--column", help="In a table of entities with several value columns, the one to use.")
@options.backend
@options.sampling
@click.option("--workers", type=click.IntRange(1), help="Processes to use. By default one for each core.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@click.option(
    "--checkpoint", metavar="FILE", help="Where finished rows are kept, to resume from. By default beside --out."
)
@options.data_output
def scan(
    model: str, file: str, seed: int | None, scheduler: str | None, checkpoint: str | None, **flags: object
) -> None:
    """Fit MODEL to every column of FILE. In its place, 'changes' or 'forecast' picks a model for each."""
    from shiftzoo.analyses.scanning.pools import dask_executor
    from shiftzoo.reports.document import scan_document

    selection, output = _groups(flags)
    selection = _with_own_logs(model, selection, flags)
    columns = selection.columns(file)
    arguments = selection.model_arguments(model, file, flags)
    checkpoint = checkpoint or (f"{output.out}.rows.jsonl" if output.out else None)
    task: Recipe
    if model in MODELS:
        task = MODELS[model].load()
    elif model == "forecast":
        task = sz.forecast
    else:
        task = sz.find_changes
    with ExitStack() as stack:
        executor = stack.enter_context(dask_executor(scheduler)) if scheduler else None
        table = sz.scan(columns, task, executor, checkpoint=checkpoint, seed=seed or 0, **arguments)
    output.send(scan_document(table), shown=["ok", "model_ok", "headline"])


@shiftzoo.command()
@click.argument("file")
@click.option(
    "--state", required=True, type=click.Path(dir_okay=False, path_type=Path), help="Where it keeps what it knows."
)
@click.option("--column", help="The column to watch. By default all.")
@click.option(
    "--false-alarm-every", type=float, metavar="POINTS", help="The mean gap between false alarms. Default 1000."
)
@click.option("--direction", type=click.Choice(["both", "up", "down"]), help="The shifts that matter. Default both.")
@click.option("--min-size", help="The least shift that matters: in the series' units, or such as 5%.")
@click.option("--history", type=click.IntRange(1), metavar="ROWS", help="Learn from so many rows, and judge the rest.")
@click.option(
    "--revised", type=click.Choice(["error", "ignore"]), default="error", help="If an earlier row has changed."
)
@click.option("--exposure", metavar="NAME", help="For counts: a column of FILE, or a number, that each is out of.")
@click.option("--trials", metavar="NAME", help="For successes: a column of FILE, or a number.")
@options.season
@options.holidays
@options.selection
@options.output
def watch(
    file: str,
    state: Path,
    history: int | None,
    revised: Literal["error", "ignore"],
    exposure: str | None,
    trials: str | None,
    season: str,
    holidays: str | None,
    **flags: object,
) -> None:
    """Judge the rows of FILE that are new since the last run, and print a line for each alarm.

    The first run learns what is normal. The exit status is 3 if there is an alarm.
    """
    from shiftzoo.cli.watching import Watch

    selection, output = _groups(flags)
    selection, log = _leaving_logs(selection)
    if selection.column is None:
        columns = selection.columns(file)
    else:
        y = selection.series(file)
        columns = {y.name: y}
    amounts = {
        "exposure": selection.number_or_column(exposure, file),
        "trials": selection.number_or_column(trials, file),
    }
    # A column of exposures or of trials is not watched itself.
    for amount in amounts.values():
        if amount is not None and not isinstance(amount, float):
            columns.pop(amount.name, None)
    asked = {name: flags[name] for name in ("false_alarm_every", "direction", "min_size") if flags[name] is not None}
    learning = {"season": selection.periods(season), "holidays": selection.holidays(holidays), "log": log}
    status = Watch(state, asked, learning, amounts, history, revised).run(columns, output)
    if status:
        raise SystemExit(status)


@shiftzoo.command()
@click.argument("source")
@click.argument("targets")
@options.column
@options.selection
@click.option("--shared", is_flag=True, help="Also rank by the probability of jumping at those dates.")
@click.option("--n-changes", type=click.IntRange(1), help="Fix the number of the source's changepoints.")
@click.option("--top", type=click.IntRange(1), default=15, show_default=True, help="Rows to print.")
@options.output
def influence(source: str, targets: str, n_changes: int | None, top: int, shared: bool, **flags: object) -> None:
    """Rank the columns of TARGETS by how well the changepoints of SOURCE explain them."""
    from shiftzoo.reports.document import influence_document

    selection, output = _groups(flags)
    series = selection.series(source)
    columns = selection.columns(targets, main=False)
    table = sz.rank_influence(series, columns, n_changes=n_changes, shared=shared)
    output.send(influence_document(table, series.name, lambda: sz.plot_influence(series, columns, table)), rows=top)


@shiftzoo.command()
@options.seed
@options.output
def demo(seed: int | None, as_json: bool, plot: Path | None, report: Path | None, out: Path | None) -> None:
    """Date the fall in British coal-mining disasters, with every backend."""
    from shiftzoo.cli.output import Output, remark
    from shiftzoo.datasets import coal_disasters

    remark("British coal-mining disasters by year, 1851-1962.")
    model = sz.PoissonSwitchpoint(coal_disasters())
    table = sz.compare_backends(model, seed=1 if seed is None else seed)
    _send_backends(table, model, Output(as_json=as_json, plot=plot, report=report, out=out))


@shiftzoo.command("compile")
@click.argument("names", nargs=-1, type=click.Choice(list(every_model())), metavar="[MODEL]...")
def compile_ahead(names: tuple[str, ...]) -> None:
    """Compile the samplers now, as for a container image. By default those of every model."""
    from shiftzoo.cli.compiling import compile_analyses, compile_model
    from shiftzoo.models.engines.numerics.caching import cache_root

    for name in names or every_model():
        click.echo(f"Compiling {name}.")
        compile_model(name)
    if not names:
        compile_analyses()
    click.echo(
        f"The kernels are in {cache_root()}." if cache_root() else "No folder could be written, so none is kept."
    )


def _groups(flags: dict[str, object]) -> tuple[Selection, Output]:
    """Takes the flags for reading, and those for writing, out of ``flags``."""
    from shiftzoo.cli.inputs import Selection, take
    from shiftzoo.cli.output import Output
    from shiftzoo.inference.progress import announce_compiling

    announce_compiling()
    return take(Selection, flags), take(Output, flags)


def _leaving_logs(selection: Selection) -> tuple[Selection, bool | None]:
    """A selection that takes no logs, and the ``log`` argument for an analysis that takes them itself."""
    return replace(selection, log=False), selection.log or None


def _with_own_logs(model: str, selection: Selection, flags: dict[str, object]) -> Selection:
    """Whatever can take logs itself is left to, so that its results stay in the series' own units."""
    if selection.log and (
        model in ("changes", "forecast")
        or (model in MODELS and "log" in inspect.signature(MODELS[model].load()).parameters)
    ):
        flags["log"] = True
        return replace(selection, log=False)
    return selection


def _built(model: str, file: str, selection: Selection, flags: dict[str, object]) -> Model:
    selection = _with_own_logs(model, selection, flags)
    if model in TABLE_MODELS:
        table = selection.whole_table(file)
        arguments = selection.model_arguments(model, file, flags)
        factors = arguments.get("factors") or ()
        return TABLE_MODELS[model].load()({name: x for name, x in table.items() if x.name not in factors}, **arguments)
    y = selection.series(file)
    arguments = selection.model_arguments(model, file, flags)
    # A model that cannot do without its factors then says so itself.
    kind = MODELS[model].load()
    if "factors" in inspect.signature(kind).parameters:
        arguments = {"factors": None} | arguments
    return kind(y, **arguments)


def _names(texts: tuple[str, ...]) -> list[str]:
    return [name.strip() for text in texts for name in text.split(",")]


def _send_backends(table: pd.DataFrame, model: Model, output: Output) -> None:
    from shiftzoo.reports.document import backends_document, name_of

    output.send(backends_document(table, name_of(model.y)), table.attrs["seed"])
