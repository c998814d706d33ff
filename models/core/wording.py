"""Numbers as a headline gives them."""

import math
from collections.abc import Mapping

_DIGITS = 3
_MOST_DIGITS = 12


def number(value: float, beside: float = 0.0, sign: str = "") -> str:
    """Three significant digits, or as many as show a difference of the size ``beside``. ``sign`` may be "+"."""
    digits = _DIGITS
    if beside and value and math.isfinite(value / beside):
        digits = int(min(max(math.log10(abs(value / beside)) + 2, _DIGITS), _MOST_DIGITS))
    if 10**digits <= abs(value) + 0.5 < 1e15:
        return f"{value:{sign},.0f}"
    # Adding zero turns -0.0 into 0.0.
    return f"{value + 0.0:{sign},.{digits}g}"


def as_arguments(given: Mapping[str, object]) -> str:
    """As they could be typed again, each with a comma after it. Data go by name, and only a season may be None."""
    kept = {name: x for name, x in given.items() if x is not None or name == "season"}
    return "".join(
        f"{name}={repr(x) if isinstance(x, str | int | float | None) else name}, " for name, x in kept.items()
    )


def per_cent(log_ratio: float) -> str:
    """With its sign."""
    return f"{number(100 * math.expm1(min(log_ratio, 100.0)), sign='+')}%"
