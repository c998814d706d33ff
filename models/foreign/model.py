"""Offers a user's ``pm.Model`` to the backends, through the same capabilities as any model."""

import time
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from shiftzoo.models.core import stacks
from shiftzoo.models.core.capabilities import Declared, Differentiable
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.lazy import xr
from shiftzoo.models.core.model import Model, Observed
from shiftzoo.models.core.priors import ParameterSpace, Prior, families
from shiftzoo.models.core.priors.improper import NO_EVIDENCE, describe_improper
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.foreign.random_scan import supports, sweep


class PyMCModel(Model):
    """Its point is every value variable, laid end to end."""

    preferred = Differentiable
    saved_class: str | None = None

    def __init__(self, declared: Any) -> None:
        if not declared.free_RVs:
            raise InputError("the PyMC model has no free variables to fit")
        super().__init__(pd.Series([np.nan]))
        self._declared, self.coords = declared, {}
        self._point = declared.initial_point(random_seed=0)
        self._start = np.concatenate([np.ravel(self._point[value.name]) for value in declared.value_vars]).astype(float)
        self._names = [variable.name for variable in (*declared.free_RVs, *declared.deterministics)]
        self.variables = {
            name: self._dims(name, values.shape[1:]) for name, values in self._named(self._start[None]).items()
        }

    def to_pymc(self, marginal: bool = False) -> Any:
        return self._declared

    def declare(self, data: Observed) -> None:
        raise InputError("a PyMC model is declared already")

    def joint_likelihood(self) -> "_Joint":
        return _Joint(self)

    def gibbs_chain(self, number: int, chains: int, rng: Generator) -> "_Chain":
        return _Chain(self, number, rng)

    def obstacle(self, capability: type) -> str | None:
        discrete = self._declared.discrete_value_vars
        if discrete and capability is Differentiable:
            return f"{discrete[0].name} is discrete, and so has no gradient"
        return None

    def fit_normal(self, start: Array, steps: int, seed: int) -> tuple[Array, Array, float]:
        """PyMC's full-rank ADVI, with a falling learning rate."""
        import pytensor

        pm, rate, moments = stacks.pymc(), pytensor.shared(0.03), list[float]()
        shapes = {value.name: self._point[value.name].shape for value in self._declared.value_vars}
        parts = np.split(start, np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])[:-1])
        point = {name: part.reshape(shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}

        def after_step(approximation: Any, losses: Any, step: int) -> None:
            moments[:] = moments or [time.perf_counter()]
            rate.set_value(0.03 * 0.003 ** (step / steps))

        method = pm.FullRankADVI(model=self._declared, start=point, random_seed=seed % 2**32)
        with self._declared:
            fitted = method.fit(
                steps, obj_optimizer=pm.adam(learning_rate=rate), callbacks=[after_step], progressbar=False
            )
        # PyMC answers Ctrl-C by returning what it has.
        if len(method.hist) < steps:
            raise KeyboardInterrupt
        order = np.concatenate([np.arange(len(start))[fitted.ordering[name][1]] for name in shapes])
        return fitted.mean.eval()[order], np.linalg.cholesky(fitted.cov.eval()[np.ix_(order, order)]), moments[0]

    def points_of(self, draws: Draws) -> Array:
        """Draws of the free variables as points of the joint likelihood."""
        import pytensor

        declared, transforms = self._declared, self._declared.rvs_to_transforms
        free = [declared.values_to_rvs[value] for value in declared.value_vars]
        values = [transforms[rv].forward(rv, *rv.owner.inputs) if transforms[rv] else rv + 0 for rv in free]
        function = pytensor.function(free, values, on_unused_input="ignore", mode="FAST_COMPILE")
        rows = zip(*(draws[rv.name] for rv in free), strict=True)
        return np.array([np.concatenate([np.ravel(x) for x in function(*row)]) for row in rows])

    def evidence_obstacle(self) -> str | None:
        return describe_improper((rv.name for rv in self._declared.free_RVs if stacks.is_flat(rv)), NO_EVIDENCE)

    def evidence_doubts(self) -> list[str]:
        """What may keep the prior from integrating to one, as the evidence needs it to."""
        ordered = [value.name for value in self._declared.value_vars if value.name.endswith(("_ordered__", "_chain__"))]
        names = [*(potential.name for potential in self._declared.potentials), *ordered]
        doubt = f"A potential or an ordering ({', '.join(names)}) may leave the prior unnormalised."
        return [doubt] * bool(names)

    def observations(self) -> Array:
        """All that it observes, end to end."""
        return np.concatenate([np.empty(0), *(np.ravel(x) for x in self.observed_data().values())])

    @property
    def discrete_data(self) -> bool:
        return any(rv.dtype.startswith("int") for rv in self._declared.observed_RVs)

    def log_density_group(self, posterior: Any, part: str) -> Any:
        """PyMC's own terms of the "prior" or the "likelihood", for each draw."""
        if obstacle := self.obstacle(Declared):
            raise InputError(f"there is no {part} to evaluate: {obstacle}")
        compute = getattr(stacks.pymc().stats, f"compute_log_{part}")
        idata = stacks.container({"posterior": posterior})
        return compute(idata, model=self._declared, extend_inferencedata=False, progressbar=False)

    def observed_data(self) -> Any:
        from pymc.backends.arviz import find_observations

        observed = find_observations(self._declared)
        arrays = {name: (self._dims(name, np.shape(values)), values) for name, values in observed.items()}
        return xr.Dataset(arrays, {dim: self.coords[dim].rename(dim) for dims, _ in arrays.values() for dim in dims})

    def _dims(self, name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
        given = self._declared.named_vars_to_dims.get(name) or [None] * len(shape)
        dims = tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given))
        for dim, size in zip(dims, shape, strict=True):
            labels = self._declared.coords.get(dim)
            self.coords[dim] = pd.RangeIndex(size) if labels is None else pd.Index(labels, tupleize_cols=False)
        return dims

    def _compile(self, outputs: list[Any], **options: Any) -> stacks.ThreadSafe:
        tools = stacks.pymc().pytensorf
        outputs, joined = tools.join_nonshared_inputs(self._point, outputs, self._declared.value_vars)
        function = tools.compile([joined], outputs, on_unused_input="ignore", allow_input_downcast=True, **options)
        return stacks.ThreadSafe(function)

    @cached_property
    def _log_density(self) -> stacks.ThreadSafe:
        return self._compile([self._declared.logp()])

    @cached_property
    def _with_gradient(self) -> stacks.ThreadSafe:
        return self._compile([self._declared.logp(), self._declared.dlogp()])

    @cached_property
    def _values(self) -> stacks.ThreadSafe:
        return self._compile(self._declared.replace_rvs_by_values([self._declared[name] for name in self._names]))

    def _named(self, points: Array) -> Draws:
        columns = zip(*([np.array(value) for value in self._values(point)] for point in points), strict=True)
        return {name: np.array(column) for name, column in zip(self._names, columns, strict=True)}

    def simulate(self, parameters: Draws, rng: Generator) -> Draws:
        raise InputError("calibration needs a model that can be rebuilt on new data; see docs/extending.md")

    def __repr__(self) -> str:
        return f"a {self.saved_class or 'PyMC'} model of {', '.join(self.variables)}"


class DrawsAlone(PyMCModel):
    """Stands in for the model of a loaded fit: a PyMC graph, which only pickle could save, or an unknown class."""

    def __init__(self, saved_class: str | None, y: pd.Series, variables: Any, coords: Any, observed: Any) -> None:
        Model.__init__(self, y)
        self.saved_class, self.variables, self.coords, self._observed = saved_class, variables, coords, observed
        self.resolved: dict[str, Any] = {}

    def obstacle(self, capability: type) -> str | None:
        return "the file holds a model's draws, and not the model"

    def evidence_obstacle(self) -> str | None:
        return None

    def resolved_arguments(self) -> dict[str, Any]:
        return self.resolved

    def observed_data(self) -> Any:
        return self._observed


class _Joint:
    def __init__(self, model: PyMCModel) -> None:
        self._model, self._function = model, model._with_gradient
        # Flat, since PyMC's density already holds the priors and the Jacobians.
        self.space = ParameterSpace({"_point": Prior(families.OTHER_REAL, shape=model._start.shape)})

    def log_likelihood(self, theta: Array) -> Array:
        return np.array([self.value_and_gradient(point)[0] for point in theta])

    def value_and_gradient(self, theta: Array) -> tuple[float, Array]:
        value, gradient = self._function(theta)
        return float(value), gradient

    def starting_points(self) -> Array:
        return self._model._start[None]

    def draw_latents(self, theta: Array, rng: Generator) -> Draws:
        return self._model._named(theta)


class _Chain:
    def __init__(self, model: PyMCModel, number: int, rng: Generator) -> None:
        self._model, self._rng, self._x = model, rng, model._start.copy()
        self._kinds = supports(model._declared, model._declared.value_vars, model._point)
        self._widths = np.ones(len(self._x))
        if not np.isfinite(model._log_density(self._x)[0]):
            raise InputError("the PyMC model's density is zero at its initial point; its debug() method shows why")
        for _ in range(20 if number else 0):
            moves = [
                rng.choice(k) if isinstance(k, range) else x + rng.uniform(-1, 1) * (k is float)
                for x, k in zip(self._x, self._kinds, strict=True)
            ]
            if np.isfinite(model._log_density(np.array(moves, dtype=float))[0]):
                self._x[:] = moves
                break

    def advance(self, sweeps: int, tuning: bool) -> Draws:
        points = np.empty((sweeps, len(self._x)))
        for point in points:
            sweep(lambda x: self._model._log_density(x)[0], self._x, self._kinds, self._widths, tuning, self._rng)
            point[:] = self._x
        return {} if tuning else self._model._named(points)
