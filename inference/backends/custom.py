"""Makes a backend of a user's function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from shiftzoo.inference.backends import BACKENDS, Backend
from shiftzoo.inference.backends.modes import Mode, find_modes
from shiftzoo.inference.job import Job, Run
from shiftzoo.models.core.capabilities import Conditional, Declared, Exact, Marginal, StateSpace
from shiftzoo.models.core.errors import InputError, one_of
from shiftzoo.models.core.target import Target
from shiftzoo.models.engines.numerics import Array, Draws
from shiftzoo.models.engines.numerics.arrays import concatenate

_NEEDS = {"likelihood": Marginal, "pymc": Declared, "exact": Exact, "conditionals": Conditional, "dynamics": StateSpace}
# Programs written for 0.1.0 may have given these names to samplers of their own.
_REPLACEABLE = {name: BACKENDS[name] for name in ("particle-gibbs", "pmmh", "laplace", "advi")}
_RESERVED = set(BACKENDS) - set(_REPLACEABLE)


def register_backend(name: str, sampler: Callable[..., Any], needs: str = "likelihood") -> None:
    """Add a sampler as a backend for every model that offers what it needs.

    Parameters
    ----------
    name : str
        What `fit` will call it.
    sampler : callable
        ``sampler(subject, draws, rng)`` runs one chain. For "likelihood" the subject is a `Density`, and the result an
        array (draws, size) of its points. Otherwise it is the model, and the result a dictionary with (draws, ...) for
        each of its variables.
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
    capability = _NEEDS[one_of("needs", needs, tuple(_NEEDS))]
    BACKENDS[name] = Backend(
        _Custom(sampler, capability is Marginal), (capability,), automatic=False, warms_up=True, registered=True
    )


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
    """A posterior over ``size`` unconstrained numbers, whitened at a mode. ``start`` is near that mode."""

    def __init__(self, target: Target, mode: Mode, rng: np.random.Generator) -> None:
        self._target, self._mode, self.size = target, mode, target.space.size
        self.start = rng.uniform(-2, 2, self.size)

    def log_density(self, point: Array) -> float:
        self._target.evaluations += 1
        theta, _, log_prior, _ = self._target.space.evaluate(self._unwhitened(point)[None])
        value = self._target.likelihood.log_likelihood(theta)[0] + log_prior.sum()
        return float(value) if np.isfinite(value) else -np.inf

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        value, gradient = self._target.value_and_gradient(self._unwhitened(point))
        return value, gradient @ self._mode.root

    def _unwhitened(self, points: Array) -> Array:
        return self._mode.location + points @ self._mode.root.T


@dataclass(frozen=True)
class _Custom:
    sampler: Callable[..., Any]
    on_density: bool

    def __call__(self, model: Any, job: Job) -> Run:
        # One chain at a time, since nothing says that the function is safe in threads.
        alone, generators = replace(job, cores=1), job.generators(job.chains)
        if not self.on_density:
            chains = alone.each(
                lambda rng: _checked(self.sampler(model, job.draws, rng), model, job.draws), generators, "Sampling"
            )
            return Run(job.by_chain(concatenate(chains)), enumerates=False)
        target = Target(model.likelihood(), len(model.y))
        modes = find_modes(target, job)

        def chain(number: int) -> Array:
            density = Density(target, modes[number % len(modes)], generators[number])
            points = _shaped(self.sampler(density, job.draws, generators[number]), (job.draws, density.size), "points")
            if not np.isfinite(points).all():
                raise InputError("the sampler returned points that are not finite")
            return density._unwhitened(points)

        z = np.vstack(alone.each(chain, range(job.chains), "Sampling"))
        return Run(job.by_chain(target.complete(z, job.generators(1)[0], job)), evaluations=target.evaluations)


def _checked(result: Any, model: Any, draws: int) -> Draws:
    absent = [name for name in model.variables if not isinstance(result, Mapping) or name not in result]
    if absent:
        raise InputError(f"the sampler must return a dictionary with draws of {', '.join(absent)}")
    shapes = {name: (draws, *(len(model.coords[dim]) for dim in dims)) for name, dims in model.variables.items()}
    return {name: _shaped(result[name], shape, name) for name, shape in shapes.items()}


def _shaped(values: Any, shape: tuple[int, ...], name: str) -> Array:
    if np.shape(values) != shape:
        raise InputError(f"the sampler returned {name} of shape {np.shape(values)}, where {shape} is needed")
    return np.asarray(values)
