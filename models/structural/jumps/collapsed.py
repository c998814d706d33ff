"""A structural model with jumps as the engine's sampler of jumps takes it: with their states joined to its own."""

from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.priors import Prior
from shiftzoo.models.engines.numerics import Array, by_reference
from shiftzoo.models.engines.state_space.dense import padded
from shiftzoo.models.engines.state_space.jumps.model import NEVER, Shapes
from shiftzoo.models.engines.state_space.system import System
from shiftzoo.models.structural.assembly import Assembly, Linear, Unknowns
from shiftzoo.models.structural.components.base import Block, Component, Timeline, random_walks
from shiftzoo.models.structural.design import Design
from shiftzoo.models.structural.jumps.shapes import (
    BURSTS,
    COEFFICIENTS,
    HALF_LIVES,
    LEVEL,
    RAMPS,
    SLOPE,
    JumpForm,
    decays,
)

# In moves of the series, an sd that is as good as flat. The filter would lose its digits to a wider one.
_FLAT_SD = 1e4


def halving(parameters: Array, step: float, transition: Array, root: Array) -> None:
    """The matrices of a state that halves over a step of one."""
    transition[0, 0] = 0.5**step


class _JumpStates(Component):
    """The states that jumps need and the model lacks. Ramps and bursts of one half-life can share theirs."""

    name = "jump states"

    def __init__(self, fades: bool, loadings: Array) -> None:
        self.fades = fades
        self.loadings = loadings

    def blocks(self, timeline: Timeline) -> list[Block]:
        blocks = []
        if self.fades:
            blocks += [Block(halving, [1.0], shocks=0, steps=timeline.steps / life) for life in HALF_LIVES]
        if self.loadings.size:
            blocks.append(Block(random_walks, self.loadings, shocks=0))
        return blocks


def whole_start(design: Design, priors: dict[str, Prior], assembly: Assembly | None = None) -> Linear:
    """With all of the first states' prior in the filter, so that no coefficient stands for a part of it."""
    assembly = assembly or design.assembly
    unknowns = design.unknowns(priors)
    is_start = assembly.join(dict.fromkeys(assembly.starts, np.ones(1)), 1)[0] > 0
    is_flat = is_start & (unknowns.sd > _FLAT_SD * design.scale.move)
    mean = np.where(is_flat, unknowns.guess, unknowns.mean)
    sd = np.where(is_flat, _FLAT_SD * design.scale.move, unknowns.sd)
    space = design.space(design.default_priors)
    return assembly.linear(space, Unknowns(mean, sd, unknowns.guess), design.observed, design.offset, np.inf)


@by_reference
class Collapsed(NamedTuple):
    """For kernels. A swing or a coefficient has its first value integrated out too, as one more shape at time zero."""

    system: System
    loadings: Array  # padded
    shapes: Shapes  # whose log odds are a workspace
    kinds: Array  # for each of the form's shapes, its kind's number
    shares: Array  # and its share of that kind
    own_states: Array  # and the model's own state that it shocks, if it does no more than that; or else -1
    along: Array  # (c, k): the directions, among the coefficients, that can change
    reading: Array  # (c, k): gives the coefficients' place along each, as their prior measures it
    prior_means: Array  # (c,): of those places
    first_sds: Array  # (c,): of those places, given the coefficients across them
    # The arguments of `respond` for the whole signal.
    directions: Array
    steps: Array
    decays: Array
    weights: Array


def collapse(design: Design, form: JumpForm, priors: dict[str, Prior]) -> Collapsed:
    parts = form.loadings()
    columns = [parts[name].sum(axis=1) for name in form.coefficient_names]
    jump_states = _JumpStates(bool({"ramp", "burst"} & set(form.kinds)), np.array(columns).T)
    assembly = Assembly([*design.components, jump_states], design.assembly.timeline)
    linear = whole_start(design, priors, assembly)
    system = linear.system
    steps = assembly.timeline.steps

    along = np.ascontiguousarray(form.coefficient_directions(assembly)[:, linear.columns])
    weighted = along * system.prior_precision
    sizes = np.sqrt(np.mean((system.regressors @ along.T) ** 2, axis=0))
    precisions = np.maximum((weighted * along).sum(axis=1), (sizes / (_FLAT_SD * design.scale.move)) ** 2)
    reading = weighted / precisions[:, None]
    first_sds = precisions**-0.5
    return Collapsed(
        system=system,
        loadings=padded(assembly.loadings),
        shapes=_engine_shapes(form, _state_places(form, assembly, jump_states), first_sds),
        kinds=form.kind_of,
        shares=np.array([shape.share for shape in form.shapes]),
        own_states=np.array([_own_state(design, shape.kind) for shape in form.shapes]),
        along=along,
        reading=reading,
        prior_means=reading @ system.prior_mean,
        first_sds=first_sds,
        directions=form.directions,
        steps=steps,
        decays=decays(steps),
        weights=np.ascontiguousarray(form.total_loadings()),
    )


def _own_state(design: Design, kind: str) -> int:
    part = {"step": "level", "turn": "slope"}.get(kind)
    return -1 if part is None else int(design.assembly.placed[part].states[0])


def _engine_shapes(form: JumpForm, places: Array, first_sds: Array) -> Shapes:
    first = np.eye(form.size)[COEFFICIENTS:] + np.outer(form.pivots, np.eye(form.size)[LEVEL])
    directions = np.zeros((len(form.shapes) + 1, max(form.directions.shape[1], len(first)), form.size))
    directions[:-1, : form.directions.shape[1]] = form.directions
    directions[-1, : len(first)] = first_sds[:, None] * first
    variances = padded(np.column_stack([form.sds**2, np.ones(len(form.sds))]))
    return Shapes(
        padded(directions @ places),
        np.r_[form.ranks, len(first)],
        padded((directions[:-1, 0] @ places).T),
        variances,
        np.full(padded(form.sds).shape, NEVER),
    )


def _state_places(form: JumpForm, assembly: Assembly, jump_states: _JumpStates) -> Array:
    """A matrix of the jumps' states by the model's, which is one where the two are the same state."""
    places = np.zeros((form.size, assembly.state_size))
    added = assembly.placed[jump_states.name].states
    places[LEVEL, assembly.placed["level"].states[0]] = 1.0
    if "turn" in form.kinds:
        places[SLOPE, assembly.placed["slope"].states[0]] = 1.0
    fading = len(HALF_LIVES) if jump_states.fades else 0
    for i in range(fading):
        places[[RAMPS + i, BURSTS + i], added[i]] = 1.0
    places[np.arange(COEFFICIENTS, form.size), added[fading:]] = 1.0
    return places
