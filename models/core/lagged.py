"""Declares observations whose distribution was computed from their own earlier values."""

from typing import Any

import pytensor.tensor as pt
from pytensor.raise_op import Assert

from shiftzoo.models.core import stacks
from shiftzoo.models.core.model import Observed

pm = stacks.pymc()

_REFUSAL = "this declaration is bound to its own data, which are its lags; build a new model on the other series"


def observe_given_lags(data: Observed, distribution: Any, **parameters: Any) -> None:
    """``distribution("y", **parameters, observed=...)``, but it refuses to score another series.

    ``pm.observe`` would put new values in ``y`` and leave the old ones in the lags.
    """

    def dist(*inputs: Any) -> Any:
        *values, size = inputs
        return distribution.dist(**dict(zip(parameters, values, strict=True)), size=size)

    def logp(y: Any, *values: Any) -> Any:
        own = Assert(_REFUSAL)(y, pt.eq(y, data.values.astype(y.dtype)).all())
        return pm.logp(dist(*values, None), own)

    pm.CustomDist("y", *parameters.values(), dist=dist, logp=logp, observed=data.values, dims=data.dims)
