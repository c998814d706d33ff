"""The commands that work through the columns of a table."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

import shiftzoo as sz
from shiftzoo.cli import options
from shiftzoo.cli.commands.flags import leaving_logs, take_groups, with_own_logs
from shiftzoo.models import MODELS

if TYPE_CHECKING:
    from shiftzoo.analyses.scanning.scan import Recipe


@click.command(cls=options.ModelCommand, epilog=options.MODEL_HELP)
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

    selection, output = take_groups(flags)
    selection = with_own_logs(model, selection, flags)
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


@click.command(cls=options.Command)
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
@options.exposure
@options.trials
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

    selection, output = take_groups(flags)
    selection, log = leaving_logs(selection)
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


@click.command(cls=options.Command)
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

    selection, output = take_groups(flags)
    series = selection.series(source)
    columns = selection.columns(targets, main=False)
    table = sz.rank_influence(series, columns, n_changes=n_changes, shared=shared)
    output.send(influence_document(table, series.name, lambda: sz.plot_influence(series, columns, table)), rows=top)
