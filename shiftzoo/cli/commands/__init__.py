"""The commands. Each imports what it needs only when it runs."""

import click

from shiftzoo.cli.commands.fitting import backends, compare, demo, fit
from shiftzoo.cli.commands.questions import changes, forecast, impact
from shiftzoo.cli.commands.tables import influence, scan, watch
from shiftzoo.cli.commands.zoo import compile_ahead, models


@click.group(
    commands=[backends, changes, compare, compile_ahead, demo, fit, forecast, impact, influence, models, scan, watch],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="shiftzoo")
def shiftzoo() -> None:
    """Bayesian time-series models for things that shift: rates, means, trends, volatility."""
