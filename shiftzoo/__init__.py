"""Bayesian time-series models for things that shift, with samplers graded against exact answers.

Names load on first use, so that importing the package, and ``shiftzoo --help``, cost nothing.
"""

from importlib import import_module
from pathlib import Path

import lazy_loader

# A checkout made without symbolic links has these two packages only beside this folder.
if (Path(__file__).parent / "models").is_file():
    __path__.append(str(Path(__file__).parents[1]))

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version

        return version(__name__)
    return import_module(f"{__name__}.{name}") if name in ("components", "datasets", "extend") else _load(name)
