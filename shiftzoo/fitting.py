"""``fit``: runs a backend, and says so if the result cannot be trusted."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol, Unpack, overload

from shiftzoo.inference.backends import as_model
from shiftzoo.inference.fitting import make_job, run_automatically, run_backend
from shiftzoo.inference.posterior import adopted
from shiftzoo.models.core.errors import InputError, ModelWarning, ReliabilityWarning, warn
from shiftzoo.models.core.model import Model
from shiftzoo.result import Fit, ModelCheck

if TYPE_CHECKING:
    import pymc as pm

    from shiftzoo import typed
    from shiftzoo.inference.diagnostics.verdict import Diagnosis


@overload
def fit(
    model: typed.PoissonSwitchpoint, backend: str = ..., **settings: Unpack[typed.Settings]
) -> typed.SwitchpointFit: ...
@overload
def fit(model: typed.SegmentModel, backend: str = ..., **settings: Unpack[typed.Settings]) -> typed.SegmentFit: ...
@overload
def fit(model: typed.TrendModel, backend: str = ..., **settings: Unpack[typed.Settings]) -> typed.TrendFit: ...
@overload
def fit(model: typed.Structural, backend: str = ..., **settings: Unpack[typed.Settings]) -> typed.StructuralFit: ...
@overload
def fit(
    model: typed.TProcessVolatility, backend: str = ..., **settings: Unpack[typed.Settings]
) -> typed.ProcessFit: ...
@overload
def fit(
    model: typed.VolatilityModel, backend: str = ..., **settings: Unpack[typed.Settings]
) -> typed.VolatilityFit: ...
@overload
def fit(model: typed.ExponentialTrend, backend: str = ..., **settings: Unpack[typed.Settings]) -> typed.GrowthFit: ...
@overload
def fit(model: typed.MarkovSwitching, backend: str = ..., **settings: Unpack[typed.Settings]) -> typed.RegimeFit: ...
@overload
def fit(model: typed.SharedShift, backend: str = ..., **settings: Unpack[typed.Settings]) -> typed.SharedFit: ...
@overload
def fit(model: typed.CommonTrends, backend: str = ..., **settings: Unpack[typed.Settings]) -> typed.CommonFit: ...
@overload
def fit(model: object, backend: str = ..., **settings: Unpack[typed.Settings]) -> Fit: ...
def fit(
    model: Model | pm.Model,
    backend: str = "auto",
    *,
    draws: int = 1000,
    chains: int = 4,
    tune: int | None = None,
    seed: int | None = None,
    cores: int | None = None,
    progress: bool = True,
    check: bool = True,
    **options: object,
) -> Fit:
    """Draw from a model's posterior.

    Draws that cannot be trusted raise a `ReliabilityWarning`, and a model that does not suit the data a
    `ModelWarning`.

    Parameters
    ----------
    model : Model or pymc.Model
        A model built on its data.
    backend : str, default "auto"
        A name from `backends_for`, or "auto" for the fastest whose result passes its diagnosis.
    draws : int, default 1000
        Draws in each chain.
    chains : int, default 4
        Independent chains.
    tune : int, optional
        Draws to discard at the start of each chain. Each backend has its own default.
    seed : int, optional
        Makes the result repeatable.
    cores : int, optional
        Threads to use, by default all. They change no result.
    progress : bool, default True
        Show a progress bar on a terminal.
    check : bool, default True
        Run `Fit.check_model`, and warn of its problems.
    **options
        Options of the backend, such as ``particles`` or ``target_accept``.

    Returns
    -------
    Fit
        The posterior, with the findings of the model's family as attributes.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo.datasets import coal_disasters
    >>> fit = sz.fit(sz.PoissonSwitchpoint(coal_disasters()), seed=1)
    >>> fit.backend, fit.changepoints
    ('exact', [1891])
    """
    model = as_model(model)
    job = make_job(draws, chains, tune, seed, cores, progress)
    automatic = isinstance(backend, str) and backend == "auto"
    if automatic and options:
        raise InputError(f"name the backend that {', '.join(options)} is meant for; auto takes no options")
    posterior = run_automatically(model, job) if automatic else run_backend(model, backend, job, **options)
    result = adopted(posterior, Fit)
    warn_of_verdicts(result, type(model).__name__, result.backend, check)
    return result


class Judged(Protocol):
    """A result with a verdict on its draws, and one on its model."""

    def diagnose(self) -> Diagnosis: ...

    def check_model(self) -> ModelCheck: ...


def warn_of_verdicts(result: Judged, model: str, backend: str, check: bool = True) -> None:
    if problems := result.diagnose().problems:
        warn(f"Do not trust this {backend} fit. {' '.join(problems)}", ReliabilityWarning)
    if check and (problems := result.check_model().problems):
        warn(f"{model} does not suit these data. {' '.join(problems)}", ModelWarning)
