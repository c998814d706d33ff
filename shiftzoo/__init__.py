"""Bayesian time-series models for things that shift, with samplers graded against exact answers.

Names load on first use, so that importing the package, and ``shiftzoo --help``, cost nothing.
"""

from importlib import import_module
from typing import Any

from shiftzoo.models import MODELS as _MODELS

_HOMES = {
    "DataWarning": "models.core.errors",
    "Fit": "inference.result",
    "InputError": "models.core.errors",
    "OnlineFilter": "inference.particles.online",
    "RandomScanGibbs": "inference.step_method",
    "ReliabilityWarning": "models.core.errors",
    "backends_for": "inference.backends",
    "calibrate": "inference.calibration",
    "check_predictions": "inference.prediction.check",
    "compare_backends": "inference.backend_comparison",
    "compare_models": "inference.prediction.comparison",
    "dp_knots": "models.trend.knots",
    "explosive_episodes": "episodes",
    "fit": "inference.fitting",
    "geweke": "inference.diagnostics.geweke",
    "holdout": "models.trend.selection",
    "load": "inference.saving.netcdf",
    "mdl_changepoints": "models.segments.search",
    "plot_backends": "inference.plots",
    "plot_comparison": "inference.plots",
    "plot_geweke": "inference.plots",
    "plot_influence": "influence_plot",
    "rank_influence": "models.segments.influence",
    "read_series": "reading",
    "read_table": "reading",
    "register_backend": "inference.custom",
    "scan": "scanning",
    "select_factors": "models.trend.selection",
    "sweep_nu": "inference.sweep",
    "tp_tbsm": "models.trend.knots",
    "unregister_backend": "inference.custom",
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
