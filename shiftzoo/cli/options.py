"""Flags that several commands share, and the flags that each model adds."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from shiftzoo.files.atomic import check_writable
from shiftzoo.models import MODELS, TABLE_MODELS, every_model

if TYPE_CHECKING:
    from shiftzoo.models.core.model import Option

Decorator = Callable[[Callable[..., None]], Callable[..., None]]
_HOLIDAYS_HELP = (
    "A country such as US or AU-VIC; a CSV file with the columns name and date; several with commas; or 'none'."
)
MODEL_HELP = f"MODEL is one of: {', '.join(every_model())}. Name it before --help to see its own flags."
_MIN_SIZE_HELP = "A smaller change is minor: in the series' units, or such as 5%."


def _together(*decorators: Decorator) -> Decorator:
    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def file_flag(flag: str, purpose: str, *suffixes: str) -> Decorator:
    """A file to write. It is checked before the work starts, so that none is lost to a slip in the name."""

    def check(context: click.Context, parameter: click.Parameter, path: Path | None) -> Path | None:
        if path is not None:
            if path.suffix.lower() not in suffixes:
                raise click.BadParameter(f"{path} must end in {' or '.join(suffixes)}")
            if not path.parent.is_dir():
                raise click.BadParameter(f"the folder {path.parent} does not exist")
            check_writable(path)
        return path

    kind = click.Path(dir_okay=False, path_type=Path)
    return click.option(flag, type=kind, callback=check, help=f"{purpose} ({', '.join(suffixes)})")


column = click.option("--column", help="The column to use: a name, or a 0-based position among the value columns.")
reading = _together(
    click.option("--log", is_flag=True, help="Work with the logs of the values."),
    click.option("--log-returns", "--returns", "log_returns", is_flag=True, help="Turn prices into log returns."),
    click.option("--drop-holidays", is_flag=True, help="Drop the rows whose value is empty or zero."),
    click.option("--sheet", help="The worksheet, or the file in an archive: a name, or a 0-based position."),
    click.option("--table", type=click.IntRange(0), help="Which of several stacked tables, from 0."),
    click.option(
        "--where", multiple=True, metavar="NAME=VALUE", help="Keep the rows with this value. May be repeated."
    ),
    click.option(
        "--time", multiple=True, help="The time's column; its parts from the year down, with commas; or 'none'."
    ),
    click.option(
        "--missing", multiple=True, help="A mark for a missing value, such as -999; or 'none'. May be repeated."
    ),
    click.option("--zero", "zeros", multiple=True, help="A mark that means zero, such as a dash. May be repeated."),
    click.option("--every", metavar="PERIOD", help="Count the rows, or sum --column, by period: h, D, W, M, Q or Y."),
    click.option("--how", type=click.Choice(["sum", "mean"]), default="sum", help="What --every makes of a column."),
    click.option("--timezone", help="The zone of the file's clock times, such as Asia/Tokyo."),
    click.option("--encoding", help="The text's encoding, if the guess is wrong."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if the file does not tell."),
    click.option("--dayfirst/--monthfirst", default=None, help="How to read 03/04/2020, if the file does not tell."),
    click.option("--yearfirst", is_flag=True, help="Read 21/03/04 as a day in 2021."),
    click.option("--duplicates", type=click.Choice(["first", "last"]), help="Which row of a repeated date to keep."),
    click.option("--sort", is_flag=True, help="Sort rows that are out of order."),
)
selection = _together(
    click.option("--start", help="The first date to keep, such as 2020 or 2020-02-21."),
    click.option("--end", help="The last date to keep."),
    reading,
)
season = click.option(
    "--season", default="auto", show_default=True, help="A period in steps, such as 12; several with commas; or 'none'."
)
holidays = click.option("--holidays", metavar="COUNTRY|FILE", help=_HOLIDAYS_HELP)
exposure = click.option(
    "--exposure", metavar="NAME", help="For counts: a column of FILE, or a number, that each is out of."
)
trials = click.option("--trials", metavar="NAME", help="For successes: a column of FILE, or a number.")
factor_column = click.option(
    "--factor-column", multiple=True, metavar="NAME", help="A regressor: in --factors, or else in FILE."
)
backend = click.option("--backend", default="auto", show_default=True, help="How to fit it.")
seed = click.option("--seed", type=click.IntRange(0), help="Gives the same result on every run.")
chains = click.option("--chains", type=click.IntRange(1), default=4, show_default=True, help="Independent chains.")
min_size = click.option("--min-size", default="auto", show_default=True, help=_MIN_SIZE_HELP)
sampling = _together(
    click.option("--draws", type=click.IntRange(1), default=1000, show_default=True, help="Draws in each chain."),
    chains,
    seed,
)
data_output = _together(
    click.option("--json", "as_json", is_flag=True, help="Print the result as JSON."),
    file_flag("--out", "Write the results.", ".csv", ".json", ".xlsx"),
)
output = _together(
    data_output,
    file_flag("--report", "Write a page to show a colleague.", ".html", ".htm"),
    file_flag("--plot", "Save a picture.", ".png", ".svg", ".pdf"),
)


def model_and_file(*others: str) -> Decorator:
    """Unless there are ``others``, which are for one series each, the models of a table are among the choices."""
    model = click.argument("model", type=click.Choice([*MODELS, *(others or TABLE_MODELS)]), metavar="MODEL")
    return _together(model, click.argument("file"), selection)


class Command(click.Command):
    """A command that writes to no file that it also reads, under whatever name or link."""

    def invoke(self, ctx: click.Context) -> object:
        read = list(_files_named(ctx.params))
        for path in (value for value in ctx.params.values() if isinstance(value, Path) and value.exists()):
            if any(os.path.samestat(path.stat(), other) for other in read):
                raise click.UsageError(f"{path} is also an input, and would be overwritten")
        return super().invoke(ctx)


def _files_named(parameters: dict[str, object]) -> Iterator[os.stat_result]:
    """Outputs are paths, and inputs are text."""
    values = [item for value in parameters.values() for item in (value if isinstance(value, tuple) else [value])]
    for text in (value for value in values if isinstance(value, str)):
        for word in {text, *map(str.strip, text.split(","))}:
            with suppress(OSError, ValueError):
                yield os.fstat(sys.stdin.fileno()) if word == "-" else os.stat(word)


class ModelCommand(Command):
    """A command that gains the flags of whichever model is named on the line."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        name = next((word for word in args if word in every_model()), None)
        analysis = next((word for word in args if word in ("changes", "forecast")), None)
        flags = []
        if name:
            for option in every_model()[name].load().cli_options:
                flags += _flags(option)
        elif analysis:
            flags.append(click.Option(["--holidays"], metavar="COUNTRY|FILE", help=_HOLIDAYS_HELP))
            if analysis == "changes":
                flags.append(click.Option(["--min-size"], help=_MIN_SIZE_HELP))
            else:
                flags.append(click.Option(["--steps"], type=click.IntRange(1), help="How many steps ahead."))
        ctx.meta["model_flags"] = flags
        return super().parse_args(ctx, args)

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        return [*ctx.meta.get("model_flags", []), *super().get_params(ctx)]


def _flags(option: "Option") -> list[click.Option]:
    flag = f"--{option.name.replace('_', '-')}"
    if callable(option.parse):
        return [click.Option([flag], type=option.parse, metavar="VALUE", help=option.help)]
    if option.parse == "flag":
        return [click.Option([flag], is_flag=True, default=None, help=option.help)]
    flags = [
        click.Option(
            [flag],
            multiple=option.parse == "table",
            metavar={"column": "NAME", "holidays": "COUNTRY|FILE"}.get(option.parse, "FILE"),
            help=option.help,
        )
    ]
    if option.parse == "table":
        names = [f"{flag.removesuffix('s')}-column", f"{option.name}_columns"]
        flags.append(
            click.Option(names, multiple=True, metavar="NAME", help=f"A column to use from {flag}. May be repeated.")
        )
    return flags
