"""Offers a user's ``pm.Model`` to the backends, through the same capabilities as any model."""

import copy
import time
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from shiftzoo.models.core import stacks
from shiftzoo.models.core.capabilities import Conditionals, Declared, Differentiable
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.lazy import xr
from shiftzoo.models.core.model import Model, Observed
from shiftzoo.models.core.priors import ParameterSpace, Prior, families
from shiftzoo.models.core.priors.improper import NO_EVIDENCE, describe_improper
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.foreign.compiled import Compiled
from shiftzoo.models.foreign.conditionals import own_conditionals
from shiftzoo.models.foreign.random_scan import supports, sweep
from shiftzoo.models.foreign.simulation import Simulator

if TYPE_CHECKING:
    import pymc
    from pymc.variational import Approximation

# For a starting point of positive density, near the initial one.
_START_TRIES = 20
# ADVI's learning rate at the first step, and the share of it that is left at the last.
_FIRST_RATE = 0.03
_RATE_DECAY = 0.003


class PyMCModel(Model):
    """Its point is every value variable, laid end to end."""

    preferred = Differentiable
    saved_class: str | None = None

    def __init__(self, declared: "pymc.Model") -> None:
        if not declared.free_RVs:
            raise InputError("the PyMC model has no free variables to fit")
        super().__init__(pd.Series([np.nan]))
        self._declared = declared
        self.coords = {}
        self._point = declared.initial_point(random_seed=0)
        self.start = np.concatenate([np.ravel(self._point[value.name]) for value in declared.value_vars]).astype(float)
        self.compiled = Compiled(declared, self._point)
        # Simulated observations, which then stand in for the declared ones.
        self.simulated: Draws = {}
        # What the compiled functions take after the point.
        self.inputs: list[Array] = []
        self.conditionals: Conditionals | None = None
        self.variables = {name: self._dims(name, x.shape[1:]) for name, x in self.named(self.start[None]).items()}
        self.derived = tuple(variable.name for variable in declared.deterministics)

    def to_pymc(self, marginal: bool = False) -> "pymc.Model":
        return self._simulator.declared_on(self.simulated) if self.simulated else self._declared

    def declare(self, data: Observed) -> None:
        raise InputError("a PyMC model is declared already")

    def joint_likelihood(self) -> "_Joint":
        return _Joint(self)

    def gibbs_chain(self, number: int, chains: int, rng: Generator) -> "_Chain":
        return _Chain(self, number, rng)

    def with_conditionals(self, conditionals: Conditionals) -> Self:
        twin = copy.copy(self)
        twin.conditionals = conditionals
        return twin

    def draw_prior(self, rng: Generator) -> Draws:
        return self._simulator.draw_free(rng)

    def simulate(self, parameters: Draws, rng: Generator) -> Draws:
        """The observed variables, and the deterministics."""
        data = self._simulator.draw_observed(parameters, rng)
        compiled = self._simulator.compiled
        with np.errstate(all="ignore"):
            point = compiled.points_of({name: np.asarray(x)[None] for name, x in parameters.items()})
        named = compiled.named(point, list(data.values()))
        return {name: named[name][0] for name in self.derived} | data

    def simulated_values(self, truth: Draws) -> Array:
        return np.concatenate([np.ravel(truth[name]) for name in self._simulator.observed]).astype(float)

    def on_simulated(self, truth: Draws) -> Self:
        simulator = self._simulator
        twin = copy.copy(self)
        twin.compiled = simulator.compiled
        twin.simulated = {name: truth[name] for name in simulator.observed}
        twin.inputs = list(twin.simulated.values())
        return twin

    def knowing_first(self, stop: int) -> Self:
        """With the likelihood of only so many entries of its one observed vector."""
        twin = copy.copy(self)
        twin.compiled = self._partly_observed
        twin.inputs = [np.array(stop)]
        return twin

    def replicate(self, draws: Draws, rng: Generator) -> Array:
        """Its one observed variable, drawn again for each draw."""
        simulator = self._simulator
        count = len(draws[self.parameter_names[0]])
        rows = ({name: draws[name][i] for name in self.parameter_names} for i in range(count))
        return np.array([simulator.draw_observed(row, rng)[simulator.observed[0]] for row in rows])

    @cached_property
    def _partly_observed(self) -> Compiled:
        import pytensor
        import pytensor.tensor as pt

        declared = self._declared
        stop = pytensor.shared(np.array(0))
        [terms] = declared.logp(declared.observed_RVs, sum=False)
        density = declared.logp(declared.free_RVs) + pt.switch(pt.arange(terms.shape[0]) < stop, terms, 0.0).sum()
        return Compiled(declared, self._point, [stop], density)

    @property
    def parameter_names(self) -> list[str]:
        return [name for name in self.variables if name not in self.derived]

    @cached_property
    def kinds(self) -> list[range | type]:
        """Of each entry of the point, as `supports` gives them."""
        return supports(self._declared, self._declared.value_vars, self._point)

    @cached_property
    def _simulator(self) -> Simulator:
        flat = (rv.name for rv in self._declared.free_RVs if stacks.is_flat(rv))
        obstacle = self.obstacle(Declared) or describe_improper(flat, "nothing can be drawn from it")
        if self._unnormalised:
            obstacle = f"PyMC's draws ignore its potentials and orderings ({', '.join(self._unnormalised)})"
        if obstacle or not self._declared.observed_RVs:
            raise InputError(f"no data can be simulated from this model: {obstacle or 'it observes nothing'}")
        return Simulator(self._declared, self._point)

    def obstacle(self, capability: type) -> str | None:
        discrete = self._declared.discrete_value_vars
        if discrete and capability is Differentiable:
            return f"{discrete[0].name} is discrete, and so has no gradient"
        return None

    def fit_normal(self, start: Array, steps: int, seed: int) -> tuple[Array, Array, float]:
        """PyMC's full-rank ADVI, with a falling learning rate."""
        import pytensor

        pm = stacks.pymc()
        rate = pytensor.shared(_FIRST_RATE)
        first_step_time: list[float] = []
        shapes = {value.name: self._point[value.name].shape for value in self._declared.value_vars}
        parts = np.split(start, np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])[:-1])
        point = {name: part.reshape(shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}

        def after_step(approximation: "Approximation", losses: Array, step: int) -> None:
            if not first_step_time:
                first_step_time.append(time.perf_counter())
            rate.set_value(_FIRST_RATE * _RATE_DECAY ** (step / steps))

        declared = self.to_pymc()
        method = pm.FullRankADVI(model=declared, start=point, random_seed=seed % 2**32)
        with declared:
            fitted = method.fit(
                steps, obj_optimizer=pm.adam(learning_rate=rate), callbacks=[after_step], progressbar=False
            )
        # PyMC answers Ctrl-C by returning what it has.
        if len(method.hist) < steps:
            raise KeyboardInterrupt
        order = np.concatenate([np.arange(len(start))[fitted.ordering[name][1]] for name in shapes])
        mean = fitted.mean.eval()[order]
        root = np.linalg.cholesky(fitted.cov.eval()[np.ix_(order, order)])
        return mean, root, first_step_time[0]

    def named(self, points: Array) -> Draws:
        """Every posterior variable, from points of the joint likelihood."""
        return self.compiled.named(points, self.inputs)

    def log_likelihood_terms(self, draws: Draws) -> Array:
        """(draws, terms): of the observations, given each draw of the free variables."""
        rows = (self.compiled.pointwise(point, *self.inputs) for point in self.compiled.points_of(draws))
        return np.array([np.concatenate([np.ravel(terms) for terms in row]) for row in rows])

    def evidence_obstacle(self) -> str | None:
        return describe_improper((rv.name for rv in self._declared.free_RVs if stacks.is_flat(rv)), NO_EVIDENCE)

    def evidence_doubts(self) -> list[str]:
        """What may keep the prior from integrating to one, as the evidence needs it to."""
        doubt = f"A potential or an ordering ({', '.join(self._unnormalised)}) may leave the prior unnormalised."
        return [doubt] if self._unnormalised else []

    @property
    def _unnormalised(self) -> list[str]:
        ordered = [value.name for value in self._declared.value_vars if value.name.endswith(("_ordered__", "_chain__"))]
        return [*(potential.name for potential in self._declared.potentials), *ordered]

    def identity(self) -> list[object]:
        """A graph has no stable bytes, so its density at a few points stands for it."""
        points = self.start + np.linspace(0, 1, 3)[:, None] * np.sin(1 + np.arange(len(self.start)))
        densities = [f"{self.compiled.log_density(point)[0]:.10g}" for point in points]
        return [self._declared.str_repr(), self.observations(), densities]

    def observations(self) -> Array:
        """All that it observes, end to end."""
        return np.concatenate([np.empty(0), *(np.ravel(x) for x in self.observed_data().values())])

    @property
    def discrete_data(self) -> bool:
        return any(rv.dtype.startswith("int") for rv in self._declared.observed_RVs)

    def log_density_group(self, posterior: "xr.Dataset", part: str) -> "xr.Dataset":
        """PyMC's own terms of the "prior" or the "likelihood", for each draw."""
        if obstacle := self.obstacle(Declared):
            raise InputError(f"there is no {part} to evaluate: {obstacle}")
        compute = getattr(stacks.pymc().stats, f"compute_log_{part}")
        idata = stacks.container({"posterior": posterior})
        return compute(idata, model=self._declared, extend_inferencedata=False, progressbar=False)

    def observed_data(self) -> "xr.Dataset":
        from pymc.backends.arviz import find_observations

        observed = self.simulated or find_observations(self._declared)
        arrays = {name: (self._dims(name, np.shape(values)), values) for name, values in observed.items()}
        return xr.Dataset(arrays, {dim: self.coords[dim].rename(dim) for dims, _ in arrays.values() for dim in dims})

    def _dims(self, name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
        given = self._declared.named_vars_to_dims.get(name) or [None] * len(shape)
        dims = tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given))
        for dim, size in zip(dims, shape, strict=True):
            labels = self._declared.coords.get(dim)
            self.coords[dim] = pd.RangeIndex(size) if labels is None else pd.Index(labels, tupleize_cols=False)
        return dims

    def __repr__(self) -> str:
        return f"a {self.saved_class or 'PyMC'} model of {', '.join(self.variables)}"


class DrawsAlone(PyMCModel):
    """Stands in for the model of a loaded fit: a PyMC graph, which only pickle could save, or an unknown class."""

    def __init__(
        self,
        saved_class: str | None,
        y: pd.Series,
        variables: dict[str, tuple[str, ...]],
        coords: dict[str, pd.Index],
        observed: "xr.Dataset | None",
    ) -> None:
        Model.__init__(self, y)
        self.saved_class = saved_class
        self.variables = variables
        self.coords = coords
        self._observed = observed
        self.resolved: dict[str, object] = {}

    def obstacle(self, capability: type) -> str | None:
        return "the file holds a model's draws, and not the model"

    def evidence_obstacle(self) -> str | None:
        return None

    def draw_prior(self, rng: Generator) -> Draws:
        raise InputError(f"no data can be simulated: {self.obstacle(Declared)}")

    def resolved_arguments(self) -> dict[str, object]:
        return self.resolved

    def observed_data(self) -> "xr.Dataset":
        return self._observed


class _Joint:
    def __init__(self, model: PyMCModel) -> None:
        self._model = model
        self._function = model.compiled.with_gradient
        # Flat, since PyMC's density already holds the priors and the Jacobians.
        self.space = ParameterSpace({"_point": Prior(families.OTHER_REAL, shape=model.start.shape)})

    def log_likelihood(self, theta: Array) -> Array:
        return np.array([self.value_and_gradient(point)[0] for point in theta])

    def value_and_gradient(self, theta: Array) -> tuple[float, Array]:
        value, gradient = self._function(theta, *self._model.inputs)
        return float(value), gradient

    def starting_points(self) -> Array:
        return self._model.start[None]

    def draw_latents(self, theta: Array, rng: Generator) -> Draws:
        return self._model.named(theta)


class _Chain:
    def __init__(self, model: PyMCModel, number: int, rng: Generator) -> None:
        self._model = model
        self._rng = rng
        self._x = model.start.copy()
        self._widths = np.ones(len(self._x))
        observed = {name: x.values for name, x in model.observed_data().items()} if model.conditionals else {}
        self._own = own_conditionals(model.conditionals, model.compiled, observed, model.inputs)
        # The initial point suits the declared data, and need not suit simulated ones.
        if not model.simulated and not np.isfinite(self._log_density(self._x)):
            raise InputError("the PyMC model's density is zero at its initial point; its debug() method shows why")
        # The first chain starts at the initial point, and the others are spread around it.
        for _ in range(_START_TRIES if number else 0):
            moves = [
                rng.choice(k) if isinstance(k, range) else x + rng.uniform(-1, 1) * (k is float)
                for x, k in zip(self._x, model.kinds, strict=True)
            ]
            if np.isfinite(self._log_density(np.array(moves, dtype=float))):
                self._x[:] = moves
                break

    def resume(self, state: Draws) -> None:
        self._x[:] = self._model.compiled.points_of({name: np.asarray(x)[None] for name, x in state.items()})[0]

    def advance(self, sweeps: int, tuning: bool) -> Draws:
        points = np.empty((sweeps, len(self._x)))
        kinds = dict(enumerate(self._model.kinds))
        for point in points:
            sweep(self._log_density, self._x, kinds, self._widths, tuning, self._rng, self._own)
            point[:] = self._x
        return {} if tuning else self._model.named(points)

    def _log_density(self, point: Array) -> float:
        return float(self._model.compiled.log_density(point, *self._model.inputs)[0])
