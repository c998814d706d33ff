"""What the commands do with their flags before they read anything."""

from __future__ import annotations

import inspect
from dataclasses import replace
from typing import TYPE_CHECKING

from shiftzoo.models import MODELS

if TYPE_CHECKING:
    from shiftzoo.cli.inputs import Selection
    from shiftzoo.cli.output import Output


def take_groups(flags: dict[str, object]) -> tuple[Selection, Output]:
    """Takes the flags for reading, and those for writing, out of ``flags``."""
    from shiftzoo.cli.inputs import Selection, take
    from shiftzoo.cli.output import Output
    from shiftzoo.inference.progress import announce_compiling

    announce_compiling()
    return take(Selection, flags), take(Output, flags)


def leaving_logs(selection: Selection) -> tuple[Selection, bool | None]:
    """A selection that takes no logs, and the ``log`` argument for an analysis that takes them itself."""
    return replace(selection, log=False), selection.log or None


def with_own_logs(model: str, selection: Selection, flags: dict[str, object]) -> Selection:
    """Whatever can take logs itself is left to, so that its results stay in the series' own units."""
    if selection.log and (
        model in ("changes", "forecast")
        or (model in MODELS and "log" in inspect.signature(MODELS[model].load()).parameters)
    ):
        flags["log"] = True
        return replace(selection, log=False)
    return selection
