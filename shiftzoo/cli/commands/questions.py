"""The commands that answer a question about one series, with no model named."""

from __future__ import annotations

import click

import shiftzoo as sz
from shiftzoo.cli import options
from shiftzoo.cli.commands.flags import leaving_logs, take_groups


@click.command(cls=options.Command)
@click.argument("file")
@options.column
@options.selection
@options.exposure
@options.trials
@click.option("--factors", multiple=True, metavar="FILE", help="A file of regressors. May be repeated.")
@options.factor_column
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

    selection, output = take_groups(flags)
    # With factors, --log applies to them too, and the regression is of logs on logs.
    log = None
    if not (factors or factor_column or together):
        selection, log = leaving_logs(selection)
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


@click.command(cls=options.Command)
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
@options.exposure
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
    selection, output = take_groups(flags)
    selection, log = leaving_logs(selection)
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


@click.command(cls=options.Command)
@click.argument("file")
@options.column
@click.option("--steps", type=click.IntRange(1), required=True, help="How many steps ahead.")
@options.holidays
@options.selection
@options.exposure
@options.trials
@click.option("--factors", multiple=True, metavar="FILE", help="A file of regressors that run on. May be repeated.")
@options.factor_column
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

    selection, output = take_groups(flags)
    selection, log = leaving_logs(selection)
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
