"""Declares observations whose distribution was computed from their own earlier values."""

from typing import TYPE_CHECKING

import pytensor.tensor as pt
from pytensor.raise_op import Assert
from pytensor.tensor import TensorVariable

from shiftzoo.models.core import stacks
from shiftzoo.models.core.model import Observed
from shiftzoo.models.engines.numerics import Array

if TYPE_CHECKING:
    from pymc import Distribution

pm = stacks.pymc()

_REFUSAL = "this declaration is bound to its own data, which are its lags; build a new model on the other series"


def observe_given_lags(
    data: Observed, distribution: "type[Distribution]", **parameters: TensorVariable | Array | float
) -> None:
    """``distribution("y", **parameters, observed=...)``, but it refuses to score another series.

    ``pm.observe`` would put new values in ``y`` and leave the old ones in the lags.
    """

    def dist(*inputs: TensorVariable | None) -> TensorVariable:
        *values, size = inputs
        return distribution.dist(**dict(zip(parameters, values, strict=True)), size=size)

    def logp(y: TensorVariable, *values: TensorVariable) -> TensorVariable:
        own = Assert(_REFUSAL)(y, pt.eq(y, data.values.astype(y.dtype)).all())
        return pm.logp(dist(*values, None), own)

    pm.CustomDist("y", *parameters.values(), dist=dist, logp=logp, observed=data.values, dims=data.dims)
