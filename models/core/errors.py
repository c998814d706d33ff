"""The errors and warnings that users see, and the checks of arguments that raise them."""

import operator
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import SupportsIndex, cast

# Sizes far above real use. Beyond them the machine would run out of memory, so the answer is a quick refusal.
MOST_FILE_BYTES = 500_000_000
MOST_POINTS = 20_000_000
MOST_NUMBERS = 1_000_000_000

_QUIET = ContextVar("quiet", default=False)


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the place.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> try:
    ...     sz.MeanShift([])
    ... except sz.InputError as error:
    ...     print(error)
    y is empty
    """


class DataWarning(UserWarning):
    """The data can be fitted, but do not suit the model as well as the result will suggest.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> import warnings
    >>> warnings.simplefilter("error", sz.DataWarning)
    """


class ReliabilityWarning(UserWarning):
    """The draws of a fit should not be trusted as they stand.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> import warnings
    >>> warnings.simplefilter("error", sz.ReliabilityWarning)
    """


class ModelWarning(UserWarning):
    """The model does not suit the data, so its finding may be wrong. The message says what would help.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> import warnings
    >>> warnings.simplefilter("error", sz.ModelWarning)
    """


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the library the cause was found."""
    if _QUIET.get():
        return
    # Imported here, since this module must stay light.
    import inspect

    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("shiftzoo"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """Silences `warn` in this thread alone, which ``warnings.catch_warnings`` cannot do."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def whole_number(name: str, value: object, least: int = 1) -> int:
    try:
        number = operator.index(cast(SupportsIndex, value))
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or number < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return number


def number_between(name: str, value: object, lower: float, upper: float = float("inf")) -> float:
    """``value`` as a float strictly between the bounds."""
    number = cast(float, value)
    try:
        valid = not isinstance(value, bool) and lower < number < upper
    except (TypeError, ValueError):
        valid = False
    if not valid:
        bounds = f"above {lower:g}" if upper == float("inf") else f"between {lower:g} and {upper:g}"
        raise InputError(f"{name} must be a finite number {bounds}, not {value!r}")
    return float(number)


def true_or_false(name: str, value: object) -> bool:
    # NumPy's boolean type has the same name, so this accepts it without importing NumPy.
    if type(value).__name__ != "bool":
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def one_of(name: str, value: object, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def check_numbers(draws: int, width: int, remedy: str) -> None:
    if draws * width > MOST_NUMBERS:
        raise InputError(
            f"{draws:,} draws of {width:,} numbers each would take {8e-9 * draws * width:,.0f} GB,"
            f" and the limit is {8e-9 * MOST_NUMBERS:.0f} GB; {remedy}"
        )
