"""The commands."""

from pathlib import Path
from typing import Any

import click

import shiftzoo as sz
from shiftzoo.cli import options
from shiftzoo.models import MODELS

_MODEL_HELP = f"MODEL is one of: {', '.join(MODELS)}. Name it before --help to see its own flags."


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="shiftzoo")
def shiftzoo() -> None:
    """Bayesian time-series models for things that shift: rates, means, trends, volatility."""


@shiftzoo.command()
@click.option("--json", "as_json", is_flag=True, help="Print the list as JSON.")
def models(as_json: bool) -> None:
    """List the models."""
    if as_json:
        import json

        click.echo(json.dumps({name: entry.purpose for name, entry in MODELS.items()}, indent=2))
        return
    for name, entry in MODELS.items():
        click.echo(f"{name:<24}{entry.purpose}")


@shiftzoo.command(cls=options.ModelCommand, epilog=_MODEL_HELP)
@options.model_and_file
@click.option("--backend", default="auto", show_default=True, help="How to fit it.")
@options.sampling
@options.output
def fit(
    backend: str, draws: int, chains: int, seed: int | None, as_json: bool, plot: Path | None, **source: Any
) -> None:
    """Fit MODEL to a column of FILE."""
    from shiftzoo.cli.inputs import build_model

    model = build_model(**source)
    from shiftzoo.cli import output

    result = sz.fit(model, backend, draws=draws, chains=chains, seed=seed)
    output.print_fit(result, as_json)
    if plot:
        output.save_figure(result.plot(), plot)


@shiftzoo.command(cls=options.ModelCommand, epilog=_MODEL_HELP)
@options.model_and_file
@click.option("--backend", multiple=True, help="Run only these: repeat the flag, or use commas.")
@options.sampling
@options.output
def backends(
    backend: tuple[str, ...], draws: int, chains: int, seed: int | None, as_json: bool, plot: Path | None, **source: Any
) -> None:
    """Fit MODEL with every backend, and say which to trust."""
    from shiftzoo.cli.inputs import build_model

    names = [name.strip() for text in backend for name in text.split(",")] or None
    _compare(build_model(**source), as_json, plot, backends=names, draws=draws, chains=chains, seed=seed)


@shiftzoo.command()
@click.argument("source")
@click.argument("targets")
@options.selection
@click.option("--n-changes", type=click.IntRange(1), help="Fix the number of the source's changepoints.")
@click.option("--top", type=click.IntRange(1), default=15, show_default=True, help="Rows to print.")
@options.output
def influence(
    source: str, targets: str, n_changes: int | None, top: int, as_json: bool, plot: Path | None, **flags: Any
) -> None:
    """Rank the columns of TARGETS by how well the changepoints of SOURCE explain them."""
    from shiftzoo.cli import output
    from shiftzoo.cli.inputs import Selection

    selection = Selection(**flags)
    series, columns = selection.series(source), selection.table(targets)
    table = sz.rank_influence(series, columns, n_changes=n_changes)
    output.print_influence(table, top, as_json)
    if plot:
        output.save_figure(sz.plot_influence(series, columns, table), plot)


@shiftzoo.command()
@options.seed
@options.output
def demo(seed: int | None, as_json: bool, plot: Path | None) -> None:
    """Date the fall in British coal-mining disasters, with every backend."""
    from shiftzoo.datasets import coal_disasters

    click.echo("British coal-mining disasters by year, 1851-1962. The first run compiles the samplers.", err=True)
    _compare(sz.PoissonSwitchpoint(coal_disasters()), as_json, plot, seed=1 if seed is None else seed)


def _compare(model: Any, as_json: bool, plot: Path | None, **settings: Any) -> None:
    from shiftzoo.cli import output

    table = sz.compare_backends(model, **settings)
    output.print_backends(table, as_json)
    if plot:
        output.save_figure(sz.plot_backends(table), plot)
