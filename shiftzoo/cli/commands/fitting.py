"""The commands that fit named models, and compare models or backends."""

from __future__ import annotations

import inspect
from pathlib import Path
from typing import TYPE_CHECKING

import click

import shiftzoo as sz
from shiftzoo.cli import options
from shiftzoo.cli.commands.flags import take_groups, with_own_logs
from shiftzoo.models import MODELS, TABLE_MODELS

if TYPE_CHECKING:
    import pandas as pd

    from shiftzoo.cli.inputs import Selection
    from shiftzoo.cli.output import Output
    from shiftzoo.models.core.model import Model


@click.command(cls=options.ModelCommand, epilog=options.MODEL_HELP)
@options.model_and_file()
@options.column
@options.backend
@options.sampling
@options.output
@options.file_flag("--save", "Save the whole fit, for sz.load or ArviZ.", ".nc")
def fit(model: str, file: str, backend: str, draws: int, chains: int, seed: int | None, **flags: object) -> None:
    """Fit MODEL to a column of FILE."""
    from shiftzoo.result import fit_document

    selection, output = take_groups(flags)
    built = _built(model, file, selection, flags)
    result = sz.fit(built, backend, draws=draws, chains=chains, seed=seed)
    output.send(fit_document(result), result.provenance["seed"], save=result.save)


@click.command(cls=options.ModelCommand, epilog=options.MODEL_HELP)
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
    selection, output = take_groups(flags)
    built = _built(model, file, selection, flags)
    table = sz.compare_backends(
        built, backends=_names(backend) or None, draws=draws, chains=chains, seed=seed, repeats=repeats
    )
    _send_backends(table, built, output)


@click.command(cls=options.Command)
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

    selection, output = take_groups(flags)
    y = selection.series(file)
    chosen, remarks = pick_models(y, kind, _names(model), selection.periods(season), selection.holidays(holidays))
    if not model:
        remarks[0] += " --kind overrides that."
    table = sz.compare_models(chosen, seed=seed)
    output.send(comparison_document(table, y, remarks), table.attrs["seed"])


@click.command(cls=options.Command)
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


def _built(model: str, file: str, selection: Selection, flags: dict[str, object]) -> Model:
    selection = with_own_logs(model, selection, flags)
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
