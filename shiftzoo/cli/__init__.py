"""The ``shiftzoo`` command. Heavy imports wait until a command runs, so that help is instant."""

import atexit
import gc
import io
import os
import sys
import warnings
from typing import NoReturn

import click

from shiftzoo.cli.commands import shiftzoo
from shiftzoo.models.core.errors import InputError, ModelWarning, ReliabilityWarning


def run() -> None:
    """The installed command. Collecting garbage while importing, and again on leaving, is a quarter of a short run."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    os.environ.setdefault("MPLBACKEND", "Agg")
    main()


def main() -> None:
    """Runs a command. An error is one line: status 2 for bad input, 1 for anything else, 130 for Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    warnings.showwarning = _show_warning
    # The verdicts are printed in full instead.
    warnings.simplefilter("ignore", ReliabilityWarning)
    warnings.simplefilter("ignore", ModelWarning)
    try:
        shiftzoo.main(prog_name="shiftzoo", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.ClickException as error:
        _fail(error.format_message(), 2)
    except InputError as error:
        _fail(str(error), 2)
    except click.Abort:
        click.echo("Stopped.", err=True)
        # A normal exit would wait for a worker thread that is still compiling.
        os._exit(130)
    except Exception as error:
        if os.environ.get("SHIFTZOO_DEBUG"):
            raise
        _fail(f"{type(error).__name__}: {error} (set SHIFTZOO_DEBUG=1 for the traceback)", 1)


def _fail(message: str, status: int) -> NoReturn:
    click.echo(_one_line(f"Error: {message}"), err=True)
    sys.exit(status)


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    click.echo(_one_line(f"Warning: {message}"), err=True)


def _one_line(text: str) -> str:
    return "".join(letter if letter.isprintable() else "\ufffd" for letter in " ".join(text.split()))
