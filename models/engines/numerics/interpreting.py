"""Kernels as plain Python, for ``NUMBA_DISABLE_JIT=1``. It is for a debugger or a coverage tool, and very slow."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import TypeVar

import numpy as np

_Function = TypeVar("_Function", bound=Callable[..., object])

# Compiled, these give NaN or infinity where Python's own raise an error.
_MATH = SimpleNamespace(
    **vars(math)
    | {name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sqrt")}
    | {"lgamma": lambda x: math.lgamma(x) if x > 0 else math.inf}
)


def interpreted(function: _Function) -> _Function:
    if function.__globals__.get("math") is math:
        function.__globals__["math"] = _MATH
    return np.errstate(all="ignore")(function)


class _Lanes(np.ndarray):
    """Compiled lanes are values, so ``+=`` must leave alone whatever else refers to them."""

    __iadd__ = np.ndarray.__add__  # type: ignore[assignment]
    __isub__ = np.ndarray.__sub__  # type: ignore[assignment]
    __imul__ = np.ndarray.__mul__  # type: ignore[assignment]
    __itruediv__ = np.ndarray.__truediv__  # type: ignore[assignment]


def _spread(value: float) -> _Lanes:
    return np.full(8, float(value)).view(_Lanes)


def _zeros(shape: tuple[int, ...]) -> np.ndarray:
    array = np.empty(shape, object)
    array.fill(_spread(0.0))
    return array


def _gather(matrix: np.ndarray, first: int, column: int) -> _Lanes:
    rows = np.minimum(first + np.arange(8), len(matrix) - 1)
    return matrix[rows, min(column, matrix.shape[1] - 1)].view(_Lanes)


def _scatter(matrix: np.ndarray, first: int, column: int, lanes: _Lanes) -> None:
    matrix[first : first + 8, column] = lanes[: len(matrix) - first]


def _store(array: np.ndarray, start: int, lanes: _Lanes) -> None:
    array.reshape(-1)[start : start + 8] = lanes


# What stands in for the compiled functions of `lanes` and `vector_math`.
LANES = {
    "spread": _spread,
    "zeros": _zeros,
    "gather": _gather,
    "scatter": _scatter,
    "sqrt": np.sqrt,
    "load": lambda array, start: array.reshape(-1)[start : start + 8].copy().view(_Lanes),
    "store": _store,
    "total": np.sum,
    "greatest": np.max,
    "at_least": np.fmax,
    "at_most": np.fmin,
}
VECTOR_MATH = {"exp": lambda x: np.exp(np.fmin(np.fmax(x, -700.0), 700.0)), "log": np.log}
