"""A ``pm.Model``'s functions of one flat point, each compiled on first use."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from shiftzoo.models.core import stacks
from shiftzoo.models.engines.numerics import Array, Draws

if TYPE_CHECKING:
    import pymc as pm
    from pytensor.tensor import TensorVariable


class Compiled:
    """The point is every value variable, laid end to end.

    ``data`` are shared variables that each function takes as further arguments. ``density`` stands in for the
    model's own log density.
    """

    def __init__(
        self,
        declared: "pm.Model",
        initial_point: Draws,
        data: "Sequence[TensorVariable]" = (),
        density: "TensorVariable | None" = None,
    ) -> None:
        self._density = density
        self._declared = declared
        self._initial_point = initial_point
        self._data = data
        self.free_names = [declared.values_to_rvs[value].name for value in declared.value_vars]
        self.names = [variable.name for variable in (*declared.free_RVs, *declared.deterministics)]
        sizes = [np.size(initial_point[value.name]) for value in declared.value_vars]
        # Where each free variable lies in the point.
        self.places = dict(zip(self.free_names, np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]), strict=True))

    @cached_property
    def log_density(self) -> stacks.ThreadSafe:
        return self._compile([self._log_density()])

    @cached_property
    def with_gradient(self) -> stacks.ThreadSafe:
        tools = stacks.pymc().pytensorf
        density = self._log_density()
        return self._compile([density, tools.gradient(tools.rewrite_pregrad(density), self._declared.value_vars)])

    @cached_property
    def pointwise(self) -> stacks.ThreadSafe:
        """The log density of each entry of each observed variable."""
        return self._compile(self._declared.logp(self._declared.observed_RVs, sum=False))

    def named(self, points: Array, data: Sequence[Array] = ()) -> Draws:
        """The free variables and the deterministics, for each row of ``points``."""
        rows = ([np.array(value) for value in self._values(point, *data)] for point in points)
        columns = zip(*rows, strict=True)
        return {name: np.array(column) for name, column in zip(self.names, columns, strict=True)}

    def points_of(self, draws: Draws) -> Array:
        """The inverse of `named`. It reads the free variables alone."""
        rows = zip(*(draws[name] for name in self.free_names), strict=True)
        return np.array([np.concatenate([np.ravel(x) for x in self._transformed(*row)]) for row in rows], float)

    @cached_property
    def _values(self) -> stacks.ThreadSafe:
        return self._compile(self._declared.replace_rvs_by_values([self._declared[name] for name in self.names]))

    @cached_property
    def _transformed(self) -> stacks.ThreadSafe:
        import pytensor

        free = [self._declared[name] for name in self.free_names]
        transforms = self._declared.rvs_to_transforms
        values = [transforms[rv].forward(rv, *rv.owner.inputs) if transforms[rv] else rv + 0 for rv in free]
        options = {"on_unused_input": "ignore", "allow_input_downcast": True, "mode": "FAST_COMPILE"}
        return stacks.ThreadSafe(pytensor.function(free, values, **options))

    def _log_density(self) -> "TensorVariable":
        return self._declared.logp() if self._density is None else self._density

    def _compile(self, outputs: "list[TensorVariable]") -> stacks.ThreadSafe:
        tools = stacks.pymc().pytensorf
        outputs, joined = tools.join_nonshared_inputs(self._initial_point, outputs, self._declared.value_vars)
        inputs = {shared: shared.type() for shared in self._data}
        function = tools.compile(
            [joined, *inputs.values()], outputs, givens=inputs, on_unused_input="ignore", allow_input_downcast=True
        )
        return stacks.ThreadSafe(function)
