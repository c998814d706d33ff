"""The ``pm.Model`` that a declaration is written into, alone or inside a user's own."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from shiftzoo.models.core import stacks
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.types import Label

if TYPE_CHECKING:
    import pymc

pm = stacks.pymc()

_REMEDY = 'Declare each series in a named submodel: with pm.Model("a"): model.to_pymc()'


class Submodel(pm.Model):  # type: ignore[name-defined]
    """Takes its parent's prefix, and puts it on dimensions too, which PyMC shares among all the models of a tree.

    A declaration goes on using the plain names of its dimensions.
    """

    def __init__(self) -> None:
        self._own_lengths: dict[str, TensorVariable | int] = {}
        super().__init__()

    @property
    def prefix(self) -> str:
        return str(self.parent.prefix)

    @property
    def dim_lengths(self) -> dict[str, TensorVariable | int]:
        return dict(super().dim_lengths) | self._own_lengths

    def add_coord(
        self, name: str, values: Iterable[Label] | None = None, *, length: TensorVariable | int | None = None
    ) -> None:
        full_name = self.name_for(name)
        if full_name in self.coords and not np.array_equal(_as_tuple(values), self.coords[full_name]):
            raise InputError(f"the enclosing PyMC model has other labels for the dimension {full_name!r}. {_REMEDY}")
        super().add_coord(full_name, values, length=length)
        self._own_lengths[name] = super().dim_lengths[full_name] if length is None else length

    def add_named_variable(self, var: TensorVariable, dims: str | Sequence[str | None] | None = None) -> None:
        if dims is not None:
            plain = (dims,) if isinstance(dims, str) else dims
            dims = tuple(self.name_for(dim) if dim in self._own_lengths else dim for dim in plain)
        if self.named_vars.tree_contains(var.name):
            raise InputError(f"the enclosing PyMC model has a variable named {var.name!r} already. {_REMEDY}")
        super().add_named_variable(var, dims)


def empty_model(coords: Mapping[str, pd.Index]) -> "pymc.Model":
    """With these dimensions, inside the model on the context stack if there is one."""
    declared = pm.Model() if pm.Model.get_context(error_if_none=False) is None else Submodel()
    for name, labels in coords.items():
        # A fixed length. PyMC redraws from the prior whatever has a changeable one, unless it finds the labels equal
        # to the posterior's, which for dates it may not.
        declared.add_coord(name, labels, length=pt.constant(len(labels), dtype="int64"))
    return declared


def _as_tuple(labels: Iterable[Label] | None) -> ArrayLike:
    return cast(ArrayLike, None if labels is None else tuple(labels))
