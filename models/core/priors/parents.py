"""A prior that involves variables of an enclosing PyMC model, as in a hierarchy. Only that model can be fitted."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NoReturn

from shiftzoo.models.core import stacks
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.priors.distributions import Prior, declared_shape
from shiftzoo.models.engines.numerics import Array, Generator

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

PARENT_REMEDY = "call to_pymc() inside that model, and fit that model"


@dataclass(frozen=True, eq=False)
class ParentPrior(Prior):
    """``dist`` is a graph over the parent's variables and at most one distribution of its own.

    The other fields say only where the parameter may lie.
    """

    def draw_unconstrained(self, n: int, rng: Generator) -> Array:
        refuse_alone()

    def draw_starts(self, n: int, rng: Generator) -> Array:
        return rng.standard_normal((n, self.size))

    @property
    def proper(self) -> bool:
        return not any(map(stacks.is_flat, own_distributions(self.dist)))

    def declare(self, name: str, dims: str | tuple[str, ...] | None = None) -> "TensorVariable":
        import pytensor.tensor as pt
        from pytensor.graph import vectorize_graph

        pm = stacks.pymc()
        model = pm.modelcontext(None)
        for variable in parent_variables(self.dist):
            if model.root.named_vars.get(variable.name) is not variable:
                raise InputError(f"the prior for {name} uses {variable.name}, of another PyMC model; {PARENT_REMEDY}")
        dims = (dims,) if isinstance(dims, str) else dims
        shape = declared_shape(self.shape, dims)
        value: TensorVariable = self.dist
        if own := own_distributions(value):
            fresh = stacks.resized(own[0], shape)
            if own[0] is value:
                return model.register_rv(fresh, name, dims=dims)
            raw = model.register_rv(fresh, f"{name}_raw", dims=dims)
            # The parent's variables stand for themselves, or they would be rebuilt as copies.
            value = vectorize_graph(value, {variable: variable for variable in parent_variables(value)} | {own[0]: raw})
        elif len(shape) > len(self.shape):
            raise InputError(
                f"{name} is drawn afresh many times, and the variable given as its prior would make them all equal;"
                " give a distribution with that variable among its parameters"
            )
        elif value.name == model.name_for(name):
            return value
        return pm.Deterministic(name, pt.broadcast_to(value, shape) if shape else value, dims=dims)


def refuse_alone(*unused: Array) -> NoReturn:
    """Stands in for the density, so that no computation can take the parent's variables for constants."""
    raise InputError(f"a prior uses variables of another PyMC model, so it has no distribution alone; {PARENT_REMEDY}")


def parent_variables(graph: "TensorVariable") -> "list[TensorVariable]":
    """The variables of a PyMC model that a graph is built on."""
    return [variable for variable in _walk(graph) if _belongs_to_a_model(variable)]


def own_distributions(graph: "TensorVariable") -> "list[TensorVariable]":
    """The random variables in a graph that belong to no model, as ``.dist()`` makes them."""
    return [variable for variable in _walk(graph) if _is_random(variable) and not _belongs_to_a_model(variable)]


def _walk(graph: "TensorVariable") -> "list[TensorVariable]":
    """Its variables, down to those of a model and no further."""
    found: dict[TensorVariable, None] = {}
    pending = [graph] if hasattr(graph, "owner") else []
    while pending:
        variable = pending.pop()
        if variable not in found:
            found[variable] = None
            if variable.owner is not None and not _belongs_to_a_model(variable):
                pending += variable.owner.inputs
    return list(found)


def _is_random(variable: "TensorVariable") -> bool:
    # A random Op also puts out its next generator, which has no dtype.
    return hasattr(getattr(variable.owner, "op", None), "dist_params") and hasattr(variable.type, "dtype")


def _belongs_to_a_model(variable: "TensorVariable") -> bool:
    """A model names its random variables, and so they are known outside its context too. Its data are not."""
    if variable.name is None:
        return False
    model = stacks.pymc().Model.get_context(error_if_none=False)
    return _is_random(variable) or (model is not None and model.root.named_vars.get(variable.name) is variable)
