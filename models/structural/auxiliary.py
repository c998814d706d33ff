"""The shocks and first states that the declaration leaves free, drawn given the paths that a fit keeps.

The engine sees each path as one more series, observed with next to no noise.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.models.core.priors import Prior, families
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.engines.numerics.keyed_random import new_keys, normal_rows
from shiftzoo.models.engines.state_space.simulation import SHOCKS, STATES, draw_states, noise_places, normal_count
from shiftzoo.models.engines.state_space.system import System
from shiftzoo.models.structural.assembly import Assembly, Placed, Unknowns
from shiftzoo.models.structural.design import Design

# The noise on a path, as a share of its moves. Its square must stand clear of rounding in the filter.
_PRECISION = 1e-6
# In units of the series' noise, the part of a first state's sd that the filter carries. It is enough to take the state
# right onto its path, and too little to cost digits.
_CARRIED_SD = 1e-2


class ShockVariable(NamedTuple):
    name: str
    coords: dict[str, pd.Index]


def shock_variables(own: Placed, assembly: Assembly) -> tuple[ShockVariable | None, ShockVariable | None]:
    """The variables that hold a component's shocks: those of its steps, and those of its stationary start."""
    name = own.component.name
    count = own.shocks.stop - own.shocks.start
    stationary = len(own.stationary_states)
    by_step = {"step": assembly.timeline.labels[1:], f"{name}_shock": pd.RangeIndex(count)}
    steps = ShockVariable(f"{name}_shocks", by_step)
    start = ShockVariable(f"{name}_start_shocks", {f"{name}_start_shock": pd.RangeIndex(stationary)})
    return steps if count else None, start if stationary else None


def draw_auxiliary(design: Design, priors: dict[str, Prior], draws: Draws, rng: Generator) -> Draws:
    assembly = design.assembly
    count = len(draws["level"])
    length = len(design.y)
    without_jumps = design.jumps.without_lasting(draws) if design.jumps else draws
    loadings, values, spreads = _as_observations(design, without_jumps)
    system = _several_series(_start_system(design, priors), loadings, len(design.paths))
    theta = design.theta(draws, count)
    normals = normal_rows(new_keys(count, rng), normal_count(system))
    # That noise is there for the filter's sake alone, and a draw of it would blur the paths.
    normals[:, noise_places(system)] = 0.0
    drawn = draw_states(system, theta, values, (_PRECISION * spreads[None]) ** 2, normals, STATES + SHOCKS)
    later = drawn.shocks[:, assembly.state_size :].reshape(count, len(loadings) - 1, system.structure.shock_count)
    shocks = later[:, len(design.paths) - 1 :: len(design.paths)][:, : length - 1]
    result = {name: drawn.states[state, :, 0] for name, state in assembly.starts.items()}
    for own in assembly.placed.values():
        steps, start = shock_variables(own, assembly)
        if steps:
            result[steps.name] = shocks[:, :, own.shocks]
        if start:
            result[start.name] = drawn.shocks[:, own.stationary_states]
    return result | (design.jumps.draw_auxiliary(draws, rng) if design.jumps else {})


def _as_observations(design: Design, draws: Draws) -> tuple[Array, Array, Array]:
    """The kept paths as observations of the states: each one's loadings, its draws, and the size of its usual move.

    The paths come first, time after time, and then the last states.
    """
    assembly = design.assembly
    count = len(draws["level"])
    length = len(design.y)
    unknowns = assembly.join(draws, count)
    loadings = []
    values = []
    for number, path in enumerate(design.paths):
        column = sum(other.name == path.name for other in design.paths[:number])
        kept = draws[path.name][:, :, column] if path.along else draws[path.name]
        values.append(kept - unknowns @ path.unknowns.T)
        loadings.append(np.broadcast_to(path.states, (length, assembly.state_size)))
    spreads = np.tile([_usual_move(x, design.scale.noise) for x in values], length)
    rows = [np.stack(loadings, axis=1).reshape(-1, assembly.state_size)]
    columns = [np.stack(values, axis=2).reshape(count, -1)]
    for name, states in design.last_states.items():
        rows.append(np.eye(assembly.state_size)[states])
        columns.append(draws[name].reshape(count, -1))
        spreads = np.r_[spreads, np.full(len(states), np.abs(columns[-1]).mean() or design.scale.noise)]
    return np.vstack(rows), np.hstack(columns).copy(order="C"), spreads


def _usual_move(path: Array, default: float) -> float:
    return float(np.diff(path).std(axis=1).mean() + 1e-6 * np.abs(np.diff(path)).mean()) or default


def _start_system(design: Design, priors: dict[str, Prior]) -> System:
    """With the coefficients at zero. Where a start's prior is not Normal, the default stands in for it."""
    usable = {name: x if x.family == families.NORMAL else design.default_priors[name] for name, x in priors.items()}
    wanted = design.unknowns(usable)
    is_start = design.assembly.join(dict.fromkeys(design.assembly.starts, np.ones(1)), 1)[0]
    return design.linear(Unknowns(*(is_start * part for part in wanted)), _CARRIED_SD).system


def _several_series(system: System, loadings: Array, series: int) -> System:
    """With ``series`` observations at each time, and any further ones at the last."""
    length = len(system.observed)
    standing = len(system.steps)
    kinds = np.full(len(loadings), standing)
    kinds[: length * series : series] = system.step_kinds
    return system._replace(
        steps=np.vstack([system.steps, np.zeros(system.steps.shape[1])]),
        step_kinds=kinds,
        observed=np.ones(len(loadings), bool),
        loadings=np.ascontiguousarray(loadings),
        baseline=np.zeros(len(loadings)),
        regressors=np.zeros((len(loadings), len(system.prior_mean))),
    )
