"""Mistakes in a component that a user has written, told in its own terms before a sampler meets them."""

import inspect
import math
import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from numba.core.errors import NumbaError

from shiftzoo.models.core import stacks
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.priors import Prior
from shiftzoo.models.engines.numerics import Array, Draws
from shiftzoo.models.engines.numerics.callbacks import MATRIX, NUMBER, VECTOR, address_of
from shiftzoo.models.structural.components.base import (
    Block,
    Component,
    Reference,
    Regressors,
    Shocks,
    Timeline,
    name_and_place,
)

# A model has these whatever its components are.
_RESERVED = ("y", "time", "step", "offset")
# How far a declaration may be from the matrices, as a share of the largest state. Rounding is far below it.
_TOLERANCE = 1e-6
_TERMINAL_COLOUR = re.compile(r"\x1b\[\d*m")


def is_built_in(component: Component) -> bool:
    """Built-in components are checked by the tests, so that a fit can skip these checks."""
    return type(component).__module__.startswith("shiftzoo.")


def check_class(component: Component) -> None:
    """It has a name, and can be built again from its attributes."""
    kind = type(component).__name__
    if not isinstance(getattr(component, "name", None), str):
        raise InputError(f'the class {kind} needs a name for its part of the series, such as name = "{kind.lower()}"')
    for argument in inspect.signature(type(component)).parameters:
        if not hasattr(component, argument):
            raise InputError(f"{kind} must keep its argument {argument!r} as self.{argument}, to be copied and saved")


def check_layout(component: Component, regressors: Regressors, blocks: list[Block], timeline: Timeline) -> None:
    """Its regressors and blocks have the right types and shapes for these times."""
    kind = type(component).__name__
    length = len(timeline.times)
    rows = f"a row for each of the {length} times of the timeline that it is given"
    if not isinstance(regressors, Mapping) or not all(
        isinstance(table, pd.DataFrame) and len(table) == length for table in regressors.values()
    ):
        raise InputError(f"{kind}.regressors must return a DataFrame for each prior's name, with {rows}")
    if not isinstance(blocks, list | tuple) or not all(isinstance(block, Block) for block in blocks):
        raise InputError(f"{kind}.blocks must return a list of extend.Block")
    for block in blocks:
        shape = np.shape(block.loadings)
        if not shape or shape[:-1] not in ((), (1,), (length,)):
            raise InputError(f"{kind}'s loadings have the shape {shape}; give one for each state, or {rows}")
        if isinstance(block.parameters, str):
            raise InputError(f"{kind}'s parameters must be a list of priors' names, such as [{block.parameters!r}]")
        if block.start != "stationary" and (isinstance(block.start, str) or len(block.start) not in (0, block.size)):
            raise InputError(
                f"{kind}'s start must be \"stationary\", or a list with a prior's name or None for each of its"
                f" {block.size} states, not {block.start!r}"
            )
        if block.steps is not None and np.shape(block.steps) != (length - 1,):
            raise InputError(f"{kind}'s steps have the shape {np.shape(block.steps)}, but {length - 1} are needed")


def check_prior_types(component: Component, priors: Mapping[str, Prior]) -> None:
    if not isinstance(priors, Mapping) or not all(isinstance(prior, Prior) for prior in priors.values()):
        raise InputError(
            f"{type(component).__name__}.default_priors must return a dict of priors from shiftzoo.extend, such as"
            " extend.half_normal(scale.shock). PyMC's distributions go in the model's priors="
        )


def check_references(
    component: Component, regressors: Regressors, blocks: list[Block], priors: dict[str, Prior], linear: Collection[str]
) -> None:
    """Each prior that it names exists and fits. ``linear`` names those of the coefficients and first states."""
    kind = type(component).__name__
    if component.name in (*priors, *_RESERVED):
        raise InputError(f"{kind}'s name {component.name!r} is that of another variable of the model; rename it")
    for name, table in regressors.items():
        if priors[name].shape != table.shape[1:]:
            raise InputError(
                f"{kind}'s prior {name!r} has the shape {priors[name].shape}, but its regressors need"
                f" {table.shape[1:]}; give that as the prior's last argument"
            )
    for name, place in (name_and_place(reference) for block in blocks for reference in block.parameters):
        if name not in priors:
            raise InputError(f"{kind}'s block has the parameter {name!r}, but default_priors gives no prior for it")
        if name in linear:
            raise InputError(f"{kind} uses {name!r} as a parameter, and as a coefficient or first state too; use two")
        if not 0 <= place < priors[name].size:
            raise InputError(f"{kind}'s block uses entry {place} of {name!r}, which has {priors[name].size}")


def check_matrices(component: Component, blocks: list[Block], priors: dict[str, Prior]) -> None:
    """Runs each block's function in Python, which checks each index, and then sees that numba compiles it."""
    values = _some_values(priors)
    for block in blocks:
        name = f"{type(component).__name__}'s function {getattr(block.matrices, '__name__', block.matrices)}"
        if np.shape(block.loadings) == component.timeline.times.shape:
            raise InputError(
                f"{type(component).__name__}'s loadings ask for {block.size} states, one for each time."
                " For one state whose loading varies, give a column, as in values[:, None]"
            )
        steps = [float(np.max(_steps(block, component.timeline)))]
        if block.start == "stationary":
            steps.append(math.inf)
        for step in steps:
            transition, root = _matrices(block, values, step, name)
            if not (np.isfinite(root).all() and (math.isinf(step) or np.isfinite(transition).all())):
                cause = 'it cannot start "stationary"' if math.isinf(step) else "check the ranges of its priors"
                raise InputError(f"{name} gives numbers that are not finite for a step of {step:g}; {cause}")
            if block.shock_count and not root.any():
                raise InputError(
                    f"{name} leaves root at zero. Fill it in place, as in root[0, 0] = ..., or give the block shocks=0"
                )
        try:
            address_of(block.matrices, VECTOR, NUMBER, MATRIX, MATRIX)
        except NumbaError as error:
            lines = _TERMINAL_COLOUR.sub("", str(error)).splitlines()
            reason = next((line for line in lines if line and not line.startswith("Failed in")), "")
            raise InputError(
                f"numba cannot compile {name}: {reason:.200}. Keep to numbers, loops, math and NumPy"
            ) from None


def check_declaration(component: Component, blocks: list[Block], priors: dict[str, Prior]) -> None:
    """From the same parameters and shocks, `Component.declare` gives the states that the matrices give."""
    import pytensor.tensor as pt

    kind = type(component).__name__
    values = _some_values(priors)
    rng = np.random.default_rng(0)
    moves = [rng.standard_normal((len(component.timeline.steps), block.shock_count)) for block in blocks]
    starts = [rng.standard_normal(block.size if block.start == "stationary" else 0) for block in blocks]
    expected = np.hstack(
        [_states(block, values, component.timeline, *own) for block, *own in zip(blocks, moves, starts, strict=True)]
    )
    shocks = Shocks(pt.as_tensor(np.hstack(moves)), pt.as_tensor(np.concatenate(starts)))
    with stacks.pymc().Model(model=None):
        declared = component.declare({name: pt.as_tensor(x) for name, x in values.items()}, shocks)
    states = pt.as_tensor(declared).eval(mode="FAST_COMPILE")
    if states.shape != expected.shape:
        raise InputError(
            f"{kind}.declare gives the shape {states.shape}, but must give {expected.shape}:"
            " a row for each time, with the first, and a column for each state"
        )
    agrees = np.abs(states - expected) <= _TOLERANCE * np.abs(expected).max()
    wrong = np.argwhere(~agrees)
    if len(wrong):
        row, column = wrong[0]
        raise InputError(
            f"{kind}.declare and its matrices are different models. From the same shocks, state {column} in row {row}"
            f" is {states[row, column]:.6g} in the first and {expected[row, column]:.6g} in the second"
        )


def _some_values(priors: dict[str, Prior]) -> Draws:
    rng = np.random.default_rng(0)
    return {name: prior.draw(1, rng).reshape(prior.shape) for name, prior in priors.items()}


def _value_of(reference: Reference, values: Draws) -> float:
    name, place = name_and_place(reference)
    return float(values[name].flat[place])


def _steps(block: Block, timeline: Timeline) -> Array:
    return timeline.steps if block.steps is None else block.steps


def _matrices(block: Block, values: Draws, step: float, name: str = "its function") -> tuple[Array, Array]:
    parameters = np.array([_value_of(reference, values) for reference in block.parameters])
    transition = np.eye(block.size)
    root = np.zeros((block.size, block.size if math.isinf(step) else block.shock_count))
    if not step:
        return transition, root
    try:
        with np.errstate(all="ignore"):
            result = getattr(block.matrices, "py_func", block.matrices)(parameters, step, transition, root)
    except (ArithmeticError, IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"{name} failed: {error}. It is called with {len(parameters)} parameters, a step of {step:g},"
            f" a transition of the shape {transition.shape} and a root of the shape {root.shape}"
        ) from error
    if result is not None:
        raise InputError(f"{name} must fill in transition and root in place, and return nothing")
    return transition, root


def _states(block: Block, values: Draws, timeline: Timeline, moves: Array, start: Array) -> Array:
    """A row for each time, from these standard normals."""
    states = np.zeros((len(timeline.times), block.size))
    if block.start == "stationary":
        states[0] = _matrices(block, values, math.inf)[1] @ start
    elif block.start:
        states[0] = [_value_of(reference, values) if reference else 0.0 for reference in block.start]
    steps = _steps(block, timeline)
    matrices = {step: _matrices(block, values, float(step)) for step in np.unique(steps)}
    for t, step in enumerate(steps):
        transition, root = matrices[step]
        states[t + 1] = transition @ states[t] + root @ moves[t]
    return states
