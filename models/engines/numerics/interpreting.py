"""Kernels as plain Python, for ``NUMBA_DISABLE_JIT=1``. It is for a debugger or a coverage tool, and very slow."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np

# Compiled, these give NaN or infinity where Python's own raise an error.
_MATH = SimpleNamespace(
    **vars(math)
    | {name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sqrt")}
    | {"lgamma": lambda x: math.lgamma(x) if x > 0 else math.inf}
)


def interpreted(function: Any) -> Any:
    if function.__globals__.get("math") is math:
        function.__globals__["math"] = _MATH
    return np.errstate(all="ignore")(function)


def _store(array: Any, start: int, lanes: Any) -> None:
    array.reshape(-1)[start : start + 8] = lanes


# What stands in for the compiled functions of `lanes` and `vector_math`.
LANES = {
    "spread": lambda value: np.full(8, float(value)),
    "load": lambda array, start: array.reshape(-1)[start : start + 8].copy(),
    "store": _store,
    "total": np.sum,
    "greatest": np.max,
    "at_least": np.fmax,
    "at_most": np.fmin,
}
VECTOR_MATH = {"exp": lambda x: np.exp(np.fmin(np.fmax(x, -700.0), 700.0)), "log": np.log}
