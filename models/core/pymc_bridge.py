"""Declares a compiled likelihood in PyMC, as one PyTensor Op that the numba backend can call directly."""

from collections.abc import Callable, Sequence
from typing import cast

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.raise_op import Assert
from pytensor.tensor import TensorVariable

from shiftzoo.models.core import stacks
from shiftzoo.models.core.capabilities import Marginal, ModelLike
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.likelihood import CompiledLikelihood
from shiftzoo.models.engines.numerics import Array, Generator

pm = stacks.pymc()


@stacks.differentiable
class LikelihoodOp(Op):
    """From the parameters and the series to the log likelihood and its gradient."""

    def __init__(self, likelihood: CompiledLikelihood) -> None:
        self.likelihood = likelihood

    def make_node(self, theta: TensorVariable, y: TensorVariable) -> Apply:
        return Apply(self, [pt.as_tensor(x).astype("float64") for x in (theta, y)], [pt.dscalar(), pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array | None]]) -> None:
        theta, y = (np.array(x) for x in inputs)
        gradient = np.zeros(len(theta))
        outputs[1][0] = gradient
        outputs[0][0] = np.asarray(self.likelihood.kernel(theta, y, gradient, *self.likelihood.constants))

    def backward(
        self, inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable], cotangents: Sequence[TensorVariable]
    ) -> list[TensorVariable]:
        return [cotangents[0] * outputs[1], grad_not_implemented(self, 1, inputs[1])]


@numba_funcify.register(LikelihoodOp)
def _funcify(op: LikelihoodOp, **unused: object) -> Callable[[Array, Array], tuple[Array, Array]]:
    kernel = op.likelihood.kernel
    constants = op.likelihood.constants

    @numba.njit
    def evaluate(theta: Array, y: Array) -> tuple[Array, Array]:
        gradient = np.zeros(len(theta))
        return np.asarray(kernel(theta.copy(), y.copy(), gradient, *constants)), gradient

    return evaluate


def declare_likelihood(model: ModelLike, values: Array, seen: Array, dims: str) -> None:
    """Add the likelihood's parameters and the observed ``y`` to the model on the context stack."""
    likelihood = cast(Marginal, model).likelihood()
    if not isinstance(likelihood, CompiledLikelihood):
        raise InputError(f"the likelihood of {type(model).__name__} is not compiled, so PyMC cannot use it")
    op = LikelihoodOp(likelihood)

    def logp(value: TensorVariable, theta: TensorVariable, _: TensorVariable) -> TensorVariable:
        if not likelihood.reads_series:
            refusal = Assert("this marginal model is bound to its own data; build a new model on the other series")
            theta = refusal(theta, pt.eq(value, values).all())
        return op(theta, pt.set_subtensor(pt.as_tensor(likelihood.y)[seen], value))[0]

    def draw(theta: Array, _: Array, rng: Generator, size: Sequence[int] | None = None) -> Array:
        batch = theta.shape[:-1] if size is None else tuple(size)
        points = np.broadcast_to(theta, (*batch, theta.shape[-1])).reshape(-1, theta.shape[-1])
        series = [model.simulate(likelihood.space.split(point), rng)["y"][seen] for point in points]
        return np.reshape(series, (*batch, len(seen)))

    parameters = [prior.declare(name, model.variables[name] or None) for name, prior in likelihood.space.priors.items()]
    theta = pt.concatenate([pt.flatten(parameter) for parameter in parameters])
    pm.CustomDist("y", theta, seen, logp=logp, random=draw, signature="(p),(t)->(t)", observed=values, dims=dims)
