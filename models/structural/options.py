"""Components from the flags of the command."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.model import Option
from shiftzoo.models.core.structured import TIME_OPTIONS
from shiftzoo.models.structural.components.autoregression import AR
from shiftzoo.models.structural.components.base import Component
from shiftzoo.models.structural.components.calendar import Calendar
from shiftzoo.models.structural.components.cycle import Cycle
from shiftzoo.models.structural.components.events import Events
from shiftzoo.models.structural.components.jumps import Jumps
from shiftzoo.models.structural.components.level import Level
from shiftzoo.models.structural.components.outliers import Outliers
from shiftzoo.models.structural.components.regression import Regression
from shiftzoo.models.structural.components.season import Season
from shiftzoo.models.structural.components.slope import Slope
from shiftzoo.models.structural.noise import NOISES

_NAMED: dict[str, Callable[[], Component]] = {
    "level": Level,
    "fixed-level": partial(Level, drifting=False),
    "slope": Slope,
    "damped-slope": partial(Slope, damped=True),
    "fixed-slope": partial(Slope, drifting=False),
    "cycle": Cycle,
    "ar": AR,
    "outliers": Outliers,
    "jumps": Jumps,
}
_CHOICES = f"{', '.join(_NAMED)}, or an order as in ar2"

SHARED_OPTIONS = (
    Option(
        "factors",
        "table",
        "A file of factors, on any calendar. May be repeated. A trend model's --log applies to them too.",
    ),
    Option("events", "events", "A CSV file with the columns name and date."),
    Option("offset", "series", "A file with one column: the known effect of the micro factors."),
    *TIME_OPTIONS,
    Option("season_drift", "flag", "Let the season's pattern wander."),
)
STRUCTURAL_OPTIONS = (
    Option("components", str, f"With commas between, any of {_CHOICES}. Default level."),
    Option("noise", str, f"One of {', '.join(NOISES)}. Default normal."),
    Option("exposure", "column", "A column of FILE, or a number: what each count is out of."),
    Option("trials", "column", "A column of FILE, or a number, for binomial noise. Default 1."),
    *SHARED_OPTIONS,
    Option("factor_drift", "flag", "Let the factors' coefficients wander."),
)


def structural_arguments(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags that make no component pass through."""
    rest = dict(flags)
    components = [_named(word.strip().lower()) for word in rest.pop("components", "level").split(",")]
    for flag, needed in [("harmonics", "season"), ("season_drift", "season"), ("factor_drift", "factors")]:
        if flag in rest and needed not in rest:
            raise InputError(f"--{flag.replace('_', '-')} needs --{needed}")
    if "season" in rest:
        components.append(Season(rest.pop("season"), rest.pop("harmonics", None), rest.pop("season_drift", False)))
    if (holidays := rest.pop("holidays", False)) is not False:
        components.append(Calendar(holidays))
    if "factors" in rest:
        components.append(Regression(rest.pop("factors"), rest.pop("factor_drift", False)))
    if "events" in rest:
        components.append(Events(rest.pop("events")))
    return {"components": components} | rest


def _named(word: str) -> Component:
    if order := re.fullmatch(r"ar\(?(\d+)\)?", word):
        return AR(int(order[1]))
    if word not in _NAMED:
        has_own_flag = word.startswith(("season", "regress", "event"))
        flag = " Use --season, --factors or --events for those." if has_own_flag else ""
        raise InputError(f"--components takes {_CHOICES}, not {word!r}.{flag}")
    return _NAMED[word]()
