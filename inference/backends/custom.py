"""Makes a backend of a user's function."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shiftzoo.inference.backends import BACKENDS, Backend
from shiftzoo.inference.backends.modes import centres_of
from shiftzoo.inference.job import Job, Run
from shiftzoo.models.core.capabilities import Conditional, Declared, Differentiable, Exact, Marginal, StateSpace
from shiftzoo.models.core.errors import InputError, one_of
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.modes import Mode
from shiftzoo.models.core.target import Target, target_of
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.engines.numerics.arrays import concatenate
from shiftzoo.models.foreign.model import PyMCModel

_NEEDS: dict[str, tuple[type, ...]] = {
    "likelihood": (Marginal, Differentiable),
    "pymc": (Declared,),
    "exact": (Exact,),
    "conditionals": (Conditional,),
    "dynamics": (StateSpace,),
}
# Programs written for 0.1.0 may have given these names to samplers of their own.
_REPLACEABLE = {name: BACKENDS[name] for name in ("particle-gibbs", "pmmh", "laplace", "advi")}
_RESERVED = set(BACKENDS) - set(_REPLACEABLE)


def register_backend(name: str, sampler: Callable[..., object], needs: str = "likelihood") -> None:
    """Add a sampler as a backend for every model that offers what it needs.

    Parameters
    ----------
    name : str
        What `fit` will call it.
    sampler : callable
        ``sampler(subject, draws, rng, **options)`` runs one chain. For "likelihood" the subject is a `Density`, and
        the result an array (draws, size) of its points. Otherwise it is the model, and the result a dictionary with
        (draws, ...) for each of its variables. It may return a pair: that result, and a dictionary of statistics with
        one number for each draw or one for all. Its further arguments are the backend's options. One named ``tune``
        gets the ``tune`` of `fit`; without it, so many more draws are asked for and dropped.
    needs : {"likelihood", "pymc", "exact", "conditionals", "dynamics"}, default "likelihood"
        What a model must offer.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo.datasets import coal_disasters
    >>> sz.register_backend("mine", lambda model, draws, rng: model.exact_posterior().draw(draws, rng), "exact")
    >>> sz.fit(sz.PoissonSwitchpoint(coal_disasters()), "mine", seed=1).diagnose().ok
    True
    """
    if not isinstance(name, str) or name == "auto" or name in _RESERVED:
        raise InputError(f"{name!r} cannot name a new backend: it must be text, and not one of shiftzoo's own")
    if not callable(sampler):
        raise InputError(f"the sampler must be a function of (subject, draws, rng), not {sampler!r:.40}")
    own = _Custom(sampler, one_of("needs", needs, tuple(_NEEDS)) == "likelihood")
    BACKENDS[name] = Backend(own, _NEEDS[needs], automatic=False, warms_up=True, registered=True)


def unregister_backend(name: str) -> None:
    """Remove a backend that `register_backend` added.

    Parameters
    ----------
    name : str
        Its name.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> sz.register_backend("mine", lambda model, draws, rng: model.exact_posterior().draw(draws, rng), "exact")
    >>> sz.unregister_backend("mine")
    """
    if name not in BACKENDS or not BACKENDS[name].registered:
        raise InputError(f"{name!r} is not a backend that you registered")
    if name in _REPLACEABLE:
        BACKENDS[name] = _REPLACEABLE[name]
    else:
        del BACKENDS[name]


class Density:
    """A posterior over ``size`` unconstrained numbers. ``start`` is a point in its bulk.

    Where the latents integrate out, the numbers are whitened at a mode.
    """

    def __init__(self, target: Target, mode: Mode, rng: Generator) -> None:
        self._target = target
        self._mode = mode
        self.size = target.space.size
        self.start = rng.uniform(-2, 2, self.size)

    def log_density(self, point: Array) -> float:
        self._target.evaluations += 1
        theta, _, log_prior, _ = self._target.space.evaluate(self._mode.at(point)[None])
        value = self._target.likelihood.log_likelihood(theta)[0] + log_prior.sum()
        return float(value) if np.isfinite(value) else -np.inf

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        value, gradient = self._target.value_and_gradient(self._mode.at(point))
        return value, np.dot(gradient, self._mode.root)


@dataclass(frozen=True)
class _Custom:
    # What it returns is checked only once it has run.
    sampler: Callable[..., Any]
    on_density: bool

    @property
    def __signature__(self) -> inspect.Signature:
        """That of a backend, whose options are the sampler's."""
        fixed = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in ("_model", "_job")]
        options = [option for name, option in self._options().items() if name != "tune"]
        return inspect.Signature(fixed + options)

    def __call__(self, model: Model, job: Job, /, **options: object) -> Run:
        # One chain at a time, since nothing says that the function is safe in threads.
        alone = replace(job, cores=1)
        generators = job.generators(job.chains)
        takes_tune = "tune" in self._options()
        if takes_tune and job.tune is not None:
            options["tune"] = job.tune
        dropped = 0 if takes_tune else job.tune or 0
        length = dropped + job.draws
        target = target_of(model) if self.on_density else None
        modes = centres_of(model, target, job) if target else []

        def chain(number: int) -> tuple[Draws, Draws]:
            rng = generators[number]
            mode = modes[number % len(modes)] if modes else None
            subject = Density(target, mode, rng) if target and mode else model
            result = self.sampler(subject, length, rng, **options)
            has_stats = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping)
            result, stats = result if has_stats else (result, {})
            draws = {"z": _points(result, mode, length)} if mode else _variables(result, model, length)
            return _after(dropped, draws), _after(dropped, _statistics(stats, length))

        chains = alone.each(chain, range(job.chains), "Sampling")
        draws = concatenate([own for own, _ in chains])
        stats = concatenate([own for _, own in chains])
        if target is None:
            return Run(job.by_chain(draws), job.by_chain(stats), enumerates=False)
        completed = target.complete(draws["z"], job.generators(1)[0], job)
        draws = {name: completed[name] for name in model.variables}
        return Run(job.by_chain(draws), job.by_chain(stats)).counting(target)

    def _options(self) -> dict[str, inspect.Parameter]:
        try:
            parameters = list(inspect.signature(self.sampler).parameters.values())
        except ValueError:  # Some compiled functions do not say what they take.
            return {}
        positional = [x for x in parameters if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)]
        return {x.name: x for x in parameters if x not in positional[:3] and x.kind is not x.VAR_POSITIONAL}


def _after(dropped: int, draws: Draws) -> Draws:
    return {name: values[dropped:] for name, values in draws.items()}


def _points(result: ArrayLike, mode: Mode, draws: int) -> Array:
    points = _shaped(result, (draws, len(mode.location)), "points")
    if not np.isfinite(points).all():
        raise InputError("the sampler returned points that are not finite")
    return mode.at(points)


def _variables(result: Mapping[str, ArrayLike], model: Model, draws: int) -> Draws:
    """A ``pm.Model``'s deterministics may be left out."""
    needed = [name for name in model.variables if name not in model.derived]
    absent = [name for name in needed if not isinstance(result, Mapping) or name not in result]
    if absent:
        raise InputError(f"the sampler must return a dictionary with draws of {', '.join(absent)}")
    given = {
        name: _shaped(result[name], (draws, *(len(model.coords[dim]) for dim in dims)), name)
        for name, dims in model.variables.items()
        if name in result
    }
    if isinstance(model, PyMCModel) and len(given) < len(model.variables):
        return model.named(model.compiled.points_of(given)) | given
    return given


def _statistics(stats: Mapping[str, ArrayLike], draws: int) -> Draws:
    whole = {name: np.full(draws, values) if np.ndim(values) == 0 else values for name, values in stats.items()}
    return {name: _shaped(values, (draws,), f"the statistic {name}") for name, values in whole.items()}


def _shaped(values: ArrayLike, shape: tuple[int, ...], name: str) -> Array:
    if np.shape(values) != shape:
        raise InputError(f"the sampler returned {name} of shape {np.shape(values)}, where {shape} is needed")
    return np.asarray(values)
