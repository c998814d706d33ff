"""The commands that need no data: they list the models, and compile them."""

import click

from shiftzoo.cli import options
from shiftzoo.models import every_model


@click.command(cls=options.Command)
@click.option("--json", "as_json", is_flag=True, help="Print the list as JSON.")
def models(as_json: bool) -> None:
    """List the models."""
    if as_json:
        import json

        click.echo(json.dumps({name: entry.purpose for name, entry in every_model().items()}, indent=2))
        return
    for name, entry in every_model().items():
        click.echo(f"{name:<24}{entry.purpose}")


@click.command("compile", cls=options.Command)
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
