"""Draws from a ``pm.Model``'s joint distribution, and the same model on other data."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from shiftzoo.models.core import stacks
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.foreign.compiled import Compiled

if TYPE_CHECKING:
    import pymc as pm
    from pytensor.tensor import TensorVariable


def observing(declared: "pm.Model", values: "Mapping[str, TensorVariable]") -> "pm.Model":
    """A copy of the model, whose observed variables have these tensors for their values."""
    from pymc.model.fgraph import clone_model

    copy = clone_model(declared)
    for name, value in values.items():
        variable = copy[name]
        del copy.values_to_rvs[copy.rvs_to_values[variable]]
        copy.rvs_to_values[variable] = value
        copy.values_to_rvs[value] = variable
    return copy


class Simulator:
    """It compiles once. ``compiled`` then serves every simulated data set, taken in the order of ``observed``."""

    def __init__(self, declared: "pm.Model", initial_point: Draws) -> None:
        import pytensor

        self._declared = declared
        self.observed = [variable.name for variable in declared.observed_RVs]
        self._free = [variable.name for variable in declared.free_RVs]
        try:
            self._draw_free = _Seeded([], declared.free_RVs)
            self._draw_observed = _Seeded(declared.free_RVs, declared.observed_RVs)
            example = self.draw_observed(self.draw_free(np.random.default_rng(0)), np.random.default_rng(0))
        except NotImplementedError as error:
            raise InputError(f"PyMC cannot draw from this model: {error}") from error
        holders = {
            name: pytensor.shared(values, shape=declared[name].type.shape, name=name)
            for name, values in example.items()
        }
        self.compiled = Compiled(observing(declared, holders), initial_point, list(holders.values()))

    def draw_free(self, rng: Generator) -> Draws:
        return dict(zip(self._free, self._draw_free(rng), strict=True))

    def draw_observed(self, free: Draws, rng: Generator) -> Draws:
        return dict(zip(self.observed, self._draw_observed(rng, *(free[name] for name in self._free)), strict=True))

    def declared_on(self, data: Draws) -> "pm.Model":
        from pytensor.tensor import constant

        return observing(self._declared, {name: constant(values, name) for name, values in data.items()})


class _Seeded:
    """Random ``outputs`` given ``inputs``. Each call takes its randomness from the generator that it is passed."""

    def __init__(self, inputs: "list[TensorVariable]", outputs: "list[TensorVariable]") -> None:
        from pytensor.graph.replace import clone_replace

        tools = stacks.pymc().pytensorf
        placeholders = {variable: variable.type() for variable in inputs}
        # With streams of their own, so that the user's model is left as it was.
        outputs = tools.replace_rng_nodes(clone_replace(outputs, placeholders))
        self._streams = tools.find_rng_nodes(outputs)
        self._function = tools.compile(
            list(placeholders.values()), outputs, on_unused_input="ignore", allow_input_downcast=True
        )
        self._call = stacks.ThreadSafe(self._reseeded)

    def __call__(self, rng: Generator, *values: Array) -> Sequence[Array]:
        return self._call(rng, *values)

    def _reseeded(self, rng: Generator, *values: Array) -> Sequence[Array]:
        for stream in self._streams:
            stream.set_value(np.random.default_rng(rng.integers(2**63)), borrow=True)
        return [np.array(value) for value in self._function(*values)]
