"""Modules that take longer to import than a small fit does, and that most fits never use."""

from importlib import import_module
from typing import TYPE_CHECKING


class _Lazy:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> object:
        return getattr(import_module(self._name), attribute)


if TYPE_CHECKING:
    import xarray as xr
    from scipy import ndimage, optimize, stats
else:
    ndimage, optimize, stats, xr = map(_Lazy, ("scipy.ndimage", "scipy.optimize", "scipy.stats", "xarray"))

__all__ = ["ndimage", "optimize", "stats", "xr"]
