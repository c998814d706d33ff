"""Numbers as a headline gives them."""

import math

_DIGITS = 3
_MOST_DIGITS = 12


def number(value: float, beside: float = 0.0, sign: str = "") -> str:
    """Three significant digits, or as many as show a difference of the size ``beside``. ``sign`` may be "+"."""
    digits = _DIGITS
    if beside and value and math.isfinite(value / beside):
        digits = int(min(max(math.log10(abs(value / beside)) + 2, _DIGITS), _MOST_DIGITS))
    return f"{value:{sign},.0f}" if 10**digits <= abs(value) + 0.5 < 1e15 else f"{value + 0.0:{sign},.{digits}g}"


def per_cent(log_ratio: float) -> str:
    """With its sign."""
    return f"{number(100 * math.expm1(min(log_ratio, 100.0)), sign='+')}%"
