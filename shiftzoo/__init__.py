"""Bayesian time-series models for things that shift, with samplers graded against exact answers.

Names load on first use, so that importing the package, and ``shiftzoo --help``, cost nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from shiftzoo.models import MODELS as _MODELS

if TYPE_CHECKING:
    from shiftzoo.inference.backend_comparison import compare_backends as compare_backends
    from shiftzoo.inference.backends import backends_for as backends_for
    from shiftzoo.inference.diagnostics.geweke import geweke as geweke
    from shiftzoo.inference.fitting import fit as fit
    from shiftzoo.inference.result import Fit as Fit
    from shiftzoo.models.core.errors import InputError as InputError

_HOMES = {
    "DataWarning": "models.core.errors",
    "Fit": "inference.result",
    "InputError": "models.core.errors",
    "OnlineFilter": "inference.particles.online",
    "ReliabilityWarning": "models.core.errors",
    "backends_for": "inference.backends",
    "compare_backends": "inference.backend_comparison",
    "fit": "inference.fitting",
    "geweke": "inference.diagnostics.geweke",
    "plot_backends": "inference.plots",
    "plot_geweke": "inference.plots",
    "read_series": "reading",
    "read_table": "reading",
    "sweep_nu": "inference.sweep",
    "dp_knots": "models.trend.knots",
    "tp_tbsm": "models.trend.knots",
    "holdout": "models.trend.selection",
    "select_factors": "models.trend.selection",
    "mdl_changepoints": "models.segments.search",
    "rank_influence": "models.segments.influence",
    "plot_influence": "influence_plot",
    "explosive_episodes": "episodes",
    "RandomScanGibbs": "inference.step_method",
    "register_backend": "inference.custom",
    "unregister_backend": "inference.custom",
    "calibrate": "inference.calibration",
    "compare_models": "inference.prediction.comparison",
    "check_predictions": "inference.prediction.check",
    "plot_comparison": "inference.plots",
    "scan": "scanning",
    "load": "inference.saving.netcdf",
    **{entry.class_name: f"models.{entry.module}" for entry in _MODELS.values()},
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from importlib.metadata import version

        return version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
