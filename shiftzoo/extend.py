"""All that a model of your own needs. See docs/extending.md."""

from typing import TypeVar

from shiftzoo.conformance import check_conformance
from shiftzoo.models import MODELS, Entry
from shiftzoo.models.core.capabilities import Dynamics, ExactPosterior
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.findings import Findings, Panel, band
from shiftzoo.models.core.likelihood import NumericalLikelihood
from shiftzoo.models.core.model import Model, Observed
from shiftzoo.models.core.predictions import OneStep, single_component
from shiftzoo.models.core.priors import ParameterSpace, Prior, resolve_priors
from shiftzoo.models.core.priors.distributions import beta, gamma, half_normal, inverse_gamma, log_normal, normal
from shiftzoo.models.core.residuals import Residuals
from shiftzoo.models.core.series import as_series, future_labels
from shiftzoo.models.core.target import by_quadrature
from shiftzoo.models.segments.base import SegmentModel
from shiftzoo.models.segments.families.family import SegmentFamily
from shiftzoo.models.structural.components.base import Block, Component, Scale, Shocks, Timeline, declare_recursion

# fmt: off
__all__ = [
    "Block", "Component", "Dynamics", "ExactPosterior", "Findings", "Model", "NumericalLikelihood", "Observed",
    "OneStep", "Panel", "ParameterSpace", "Prior", "Residuals", "Scale", "SegmentFamily", "SegmentModel", "Shocks",
    "Timeline",
    "as_series", "band", "beta", "by_quadrature", "check_conformance", "declare_recursion",
    "future_labels", "gamma", "half_normal", "inverse_gamma", "log_normal", "normal", "register_model",
    "resolve_priors", "single_component", "unregister_model",
]
# fmt: on
_M = TypeVar("_M", bound=type[Model])


def register_model(model: _M) -> _M:
    """Let saved fits and filters find a model's class again, by its name.

    Parameters
    ----------
    model : type
        A subclass of `Model`. It replaces any registered one of the same name.

    Returns
    -------
    type
        The same class, so that this can be a decorator.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo import extend
    >>> from shiftzoo.datasets import coal_disasters
    >>> @extend.register_model
    ... class Steps(sz.MeanShift):
    ...     pass
    >>> sz.fit(Steps(coal_disasters()), seed=1).save("steps.nc")
    >>> type(sz.load("steps.nc").model) is Steps
    True
    """
    if not (isinstance(model, type) and issubclass(model, Model)):
        raise InputError(f"register_model takes a subclass of extend.Model, not {model!r:.60}")
    if any(entry.class_name == model.__name__ and not entry.registered for entry in MODELS.values()):
        raise InputError(f"{model.__name__} is the name of one of shiftzoo's own models; rename the class")
    MODELS[model.__name__] = Entry("", model.__name__, (model.__doc__ or "").strip().split("\n")[0], model)
    return model


def unregister_model(model: type[Model]) -> None:
    """Undo `register_model`.

    Parameters
    ----------
    model : type
        A class that you registered.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo import extend
    >>> @extend.register_model
    ... class Steps(sz.MeanShift):
    ...     pass
    >>> extend.unregister_model(Steps)
    """
    if MODELS.pop(getattr(model, "__name__", ""), None) is None:
        raise InputError(f"{model!r:.60} is not a model that you registered")
