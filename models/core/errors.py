"""The errors and warnings that users see."""

import operator
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_QUIET = ContextVar("quiet", default=False)


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the place."""


class DataWarning(UserWarning):
    """The data can be fitted, but do not suit the model as well as the result will suggest."""


class ReliabilityWarning(UserWarning):
    """The draws of a fit should not be trusted as they stand."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the library the cause was found."""
    if _QUIET.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("shiftzoo"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """Silences `warn` in this thread alone, which ``warnings.catch_warnings`` cannot do."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def whole_number(name: str, value: Any, least: int = 1) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or number < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return number


def number_between(name: str, value: Any, lower: float, upper: float = float("inf")) -> float:
    """``value`` as a float strictly between the bounds."""
    try:
        valid = not isinstance(value, bool) and lower < value < upper
    except (TypeError, ValueError):
        valid = False
    if not valid:
        bounds = f"above {lower:g}" if upper == float("inf") else f"between {lower:g} and {upper:g}"
        raise InputError(f"{name} must be a finite number {bounds}, not {value!r}")
    return float(value)


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value
