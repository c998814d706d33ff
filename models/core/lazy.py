"""Modules that take longer to import than a small fit does, and that most fits never use."""

from importlib import import_module
from typing import TYPE_CHECKING, Any


class _Lazy:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(import_module(self._name), attribute)


if TYPE_CHECKING:
    import xarray as xr
    from scipy import optimize, stats
else:
    optimize, stats, xr = _Lazy("scipy.optimize"), _Lazy("scipy.stats"), _Lazy("xarray")

__all__ = ["optimize", "stats", "xr"]
