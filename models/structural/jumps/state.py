"""What the sweeps of the sampler of jumps read, change and keep."""

from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.priors import families
from shiftzoo.models.engines.numerics import Array, by_reference, inner_kernel, inner_loop
from shiftzoo.models.engines.state_space.system import System
from shiftzoo.models.structural.jumps.collapsed import Collapsed
from shiftzoo.models.structural.sites import NoiseForm
from shiftzoo.models.structural.slicing import Walker

# The entries of `Progress.usual`.
JUMPS, WILD, SPREADS = range(3)


@by_reference
class Target(NamedTuple):
    """The model. The ``baseline`` of each system is a workspace."""

    with_coefficients: System
    bare: System  # with no coefficients
    baseline: Array  # (n,): what is known of the signal beforehand
    noise: NoiseForm
    priors: Array  # a row for each parameter
    collapsed: Collapsed
    rate_priors: Array  # (kinds, 2): the shapes of their betas
    has_spread: bool
    possible: Array  # the times at which a jump can come
    log_gammas: Array  # as in `spread.Errors`


@by_reference
class State(NamedTuple):
    """All that an update can propose to change."""

    position: Array  # the parameters, on the unconstrained scale
    classes: Array  # (1, n)
    coefficients: Array
    shapes: Array  # (n,)
    grades: Array  # (n,)
    sizes: Array  # (n, rank)
    known: Array  # (n,): the baseline, with what the coefficients and the jumps add. It is that of ``Target.bare``.


@by_reference
class Progress(NamedTuple):
    """The rest of a chain."""

    walker: Walker  # whose position is the state's
    rates: Array  # (kinds,)
    spread: Array  # (n,): the changes in the log of the noise's sd
    usual: Array  # the numbers of jumps, of wild points and of changes of spread, which size the moves
    earlier: State  # to go back to
    log_weight: Array  # (1,): of the path, for counts
    sweeps: Array  # (1,)


@by_reference
class Kept(NamedTuple):
    """A row for each sweep."""

    positions: Array
    states: Array
    coefficients: Array
    shapes: Array
    sizes: Array
    rates: Array
    spread: Array


@inner_kernel
def parameters_of(target: Target, state: State) -> Array:
    theta = np.empty((1, len(state.position)))
    for j in range(len(state.position)):
        theta[0, j] = families.constrain(target.priors[j], state.position[j])[0]
    return theta


@inner_loop
def copy_vector(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inner_loop
def copy_state(source: State, target: State) -> None:
    copy_vector(source.position, target.position)
    copy_vector(source.classes[0], target.classes[0])
    copy_vector(source.coefficients, target.coefficients)
    copy_vector(source.shapes, target.shapes)
    copy_vector(source.grades, target.grades)
    copy_vector(source.known, target.known)
    for t in range(len(source.sizes)):
        copy_vector(source.sizes[t], target.sizes[t])
