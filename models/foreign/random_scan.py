"""One random-scan sweep over any log density: enumeration where a support is known, and slice sampling elsewhere."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import softmax

from shiftzoo.models.engines.numerics import Array, Generator
from shiftzoo.models.engines.numerics.sampling import slice_sample
from shiftzoo.models.foreign.conditionals import OwnConditional

if TYPE_CHECKING:
    import pymc as pm
    from pytensor.tensor import TensorVariable

_MOST_ENUMERATED = 5000
_MOST_STEPS = 50

# From the parameters of PyTensor's random variable to its least and greatest values.
_BOUNDS: "dict[str, Callable[..., tuple[int | TensorVariable, int | TensorVariable]]]" = {
    "bernoulli": lambda p: (0, 1),
    "categorical": lambda p: (0, p.shape[-1] - 1),
    "discrete_uniform": lambda lower, upper: (lower, upper),
    "binomial": lambda n, p: (0, n),
    "beta_binomial": lambda n, a, b: (0, n),
    "hypergeometric": lambda good, bad, n: (0, n),
}


def supports(model: "pm.Model", variables: "list[TensorVariable]", point: dict[str, Array]) -> list[range | type]:
    """For each scalar of these value variables: its range if it is discrete with fixed bounds, or else its type."""
    from pymc.pytensorf import rvs_in_graph
    from pytensor.tensor import as_tensor

    found: list[range | type] = []
    for value in variables:
        node = model.values_to_rvs[value].owner
        shape = point[value.name].shape
        kind = int if value in model.discrete_value_vars else float
        bound = _BOUNDS.get(node.op.name) if kind is int else None
        ends = [as_tensor(end) for end in bound(*node.op.dist_params(node))] if bound else []
        # A categorical's size is fixed even when its probabilities are not.
        if not ends or (node.op.name != "categorical" and rvs_in_graph(ends)):
            found += [kind] * math.prod(shape)
            continue
        lower, upper = (np.broadcast_to(end.eval(mode="FAST_COMPILE"), shape).ravel() for end in ends)
        found += [
            range(int(a), int(b) + 1) if b - a < _MOST_ENUMERATED else int for a, b in zip(lower, upper, strict=True)
        ]
    return found


def sweep(
    log_density: Callable[[Array], float | Array],
    x: Array,
    kinds: Mapping[int, range | type],
    widths: Array,
    tuning: bool,
    rng: Generator,
    own: Sequence[OwnConditional] = (),
) -> None:
    """Updates ``x`` in place, and the slices' ``widths`` too while tuning.

    ``kinds`` has the places to update. Those that one of ``own`` draws get no other update.
    """

    def move_to(value: float, i: int) -> float:
        """Moves entry ``i`` of ``x`` to this value, and gives the log density there."""
        x[i] = value if kinds[i] is float else math.floor(value)
        density = float(log_density(x))
        return -math.inf if math.isnan(density) else density

    taken = {place for conditional in own for place in conditional.places}
    places = [place for place in kinds if place not in taken]
    for move in rng.permutation(len(places) + len(own)):
        if move >= len(places):
            own[move - len(places)](x, rng)
            continue
        i = places[move]
        kind = kinds[i]
        old = x[i]
        if isinstance(kind, range):
            x[i] = rng.choice(kind, p=softmax([move_to(value, i) for value in kind]))
            continue
        # A whole number is sliced as a point anywhere in its unit interval.
        start = old + rng.random() * (kind is int)
        new = slice_sample(move_to, i, start, widths[i], _MOST_STEPS, rng)
        move_to(new, i)
        if tuning:
            widths[i] += 0.05 * (3 * abs(new - start) - widths[i])
