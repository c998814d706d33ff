"""The signal after the end of the data, and from the prior."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series import as_series
from shiftzoo.models.core.series.counts import later_amounts
from shiftzoo.models.core.series.factors import carried, future_factors, later_values
from shiftzoo.models.core.types import SeriesLike, TableLike
from shiftzoo.models.engines.numerics import Array, Draws, Generator, in_blocks
from shiftzoo.models.engines.numerics.keyed_random import new_keys, normal_rows
from shiftzoo.models.engines.state_space.simulation import SIGNAL, STATES, normal_count, simulate_states
from shiftzoo.models.engines.state_space.system import System
from shiftzoo.models.structural import parts
from shiftzoo.models.structural.assembly import Assembly, Unknowns
from shiftzoo.models.structural.components.base import Timeline
from shiftzoo.models.structural.design import Design
from shiftzoo.models.structural.jumps.shapes import LEVEL, SLOPE, JumpForm

# The normals made at a time.
_BLOCK_NUMBERS = 1_000_000


class Future(NamedTuple):
    """What is known of some later points."""

    labels: pd.Index
    factors: Array
    offset: Array
    per: Array


def future_of(
    design: Design,
    h: int,
    factors: TableLike | None = None,
    offset: SeriesLike | None = None,
    **amounts: SeriesLike | None,
) -> Future:
    """``amounts`` may give the exposure or the trials. By default the last observed one goes on."""
    labels, values = future_factors(design.given_factors, design.factors, h, factors)
    known = design.data.offset if offset is None else as_series(offset, name="offset", least=1)
    ahead = np.zeros(h)
    if known is not None:
        later = later_values(known, design.y.index, labels, "offset", offset is None)
        ahead = carried(later, labels, design.offset[-1], "the offset")
    what = design.noise.out_of
    per = np.ones(h)
    if unused := [name for name, value in amounts.items() if name != what and value is not None]:
        raise InputError(f"a forecast with {design.noise.name} noise takes no {unused[0]}")
    if what:
        given = amounts.get(what)
        per = later_amounts(design.data.per[design.observed][-1] if given is None else given, labels, what)
    return Future(labels, values, ahead, per)


def last_states(design: Design, draws: Draws, rng: Generator) -> Array:
    """The states at the last point, (draws, states), in the engine's order."""
    assembly = design.assembly
    count = len(draws["level"])
    states = np.zeros((count, assembly.state_size))
    kept = {int(places[0]): name for name, places in design.last_states.items()}
    for own in assembly.placed.values():
        if own.blocks:
            name = kept.get(int(own.states[0]))
            if name:
                states[:, own.states] = np.reshape(draws[name], (count, -1))
            else:
                states[:, own.states] = own.component.last_state(draws, rng)
    states[:, 0] += assembly.join(draws, count) @ design.origin
    return states


def later_signal(
    design: Design, future: Future, theta: Array, unknowns: Array, states: Array, rng: Generator | None
) -> Array:
    """A path for each row, from its ``states`` at the last point. Without ``rng``, its mean."""
    assembly = _later_assembly(design, future)
    system = _states_alone(design, assembly)
    signal = (unknowns @ assembly.regressors[1:].T) + future.offset
    width = normal_count(system)
    for rows in in_blocks(len(theta), max(_BLOCK_NUMBERS // width, 8)):
        normals = np.zeros((1, width)) if rng is None else normal_rows(new_keys(len(theta[rows]), rng), width)
        normals[:, : assembly.state_size] = 0.0
        signal[rows] += simulate_states(system, theta[rows], states[rows], normals, SIGNAL).signal[:, 1:]
    return signal


def later_jumps(design: Design, form: JumpForm, future: Future, draws: Draws, rng: Generator) -> tuple[Array, Array]:
    """What jumps add to `later_signal`, and what they multiply the noise's last sd by.

    Ramps and bursts run their course, and new jumps come at each draw's rates. Those take the signal no further than
    the largest step's sd, since a new turn would otherwise run on without bound.
    """
    assembly = _later_assembly(design, future)
    steps = assembly.timeline.steps
    loadings = form.total_loadings(assembly)
    states = form.respond(draws["jump_shape"], draws["jump_size"], loadings[:1])[1]
    # The last level and slope hold their own jumps already.
    states[:, LEVEL] -= states @ form.level_weights
    states[:, SLOPE] = 0.0
    shapes, sizes, spread = form.draw(draws["jump_rate"], np.arange(len(steps) + 1) > 0, rng)
    going_on = form.respond(np.zeros_like(shapes), sizes, loadings, steps, states)[0]
    new = form.respond(shapes, sizes, loadings, steps)[0].clip(-form.reach, form.reach)
    return (going_on + new)[:, 1:], np.exp(spread.cumsum(axis=1))[:, 1:]


def _later_assembly(design: Design, future: Future) -> Assembly:
    """Its first row is the data's last point, of which only the time is read."""
    times = np.r_[design.data.times[-1], design.data.times_of(future.labels)]
    factors = pd.DataFrame(np.vstack([design.factors.to_numpy()[-1:], future.factors]), columns=design.factors.columns)
    return Assembly(design.components, Timeline(future.labels[:1].append(future.labels), times, factors))


def simulate(design: Design, values: Draws, rng: Generator) -> Draws:
    """New latents, and a new series, from one value of each prior."""
    assembly = design.assembly
    system = _states_alone(design, assembly)
    unknowns = assembly.join(values, 1)
    normals = rng.standard_normal((1, normal_count(system)))
    theta = design.theta(values, 1)
    drawn = simulate_states(system, theta, unknowns @ assembly.start_regressors, normals, STATES + SIGNAL)
    signal = drawn.signal[0] + assembly.regressors @ unknowns[0] + design.offset
    latents = design.read(drawn.states, unknowns)
    given = values
    if form := design.jumps:
        one = {name: np.asarray(x)[None] for name, x in values.items()}
        latents = form.added_to(one | latents, one["jump_rate"], *form.draw(one["jump_rate"], design.can_jump, rng))
        signal = parts.signal(design, latents)[0]
        if form.has_spread:
            given = parts.with_spread(values, latents["sigma"][0] / values["sigma_obs"])
    latents = {name: x[0] for name, x in latents.items() if name not in values}
    return latents | {"y": design.noise.draw(signal, given, design.data.per, rng)}


def _states_alone(design: Design, assembly: Assembly) -> System:
    """With every unknown fixed at zero."""
    nothing = np.zeros(assembly.unknown_count)
    observed = np.ones(len(assembly.loadings), bool)
    space = design.space(design.default_priors)
    return assembly.linear(space, Unknowns(nothing, nothing, nothing), observed, 0.0, 0.0).system
