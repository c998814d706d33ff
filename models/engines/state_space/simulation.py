"""Draws of the states: from the prior, and from the posterior by Durbin and Koopman's simulation smoother.

A draw is a linear function of a row of standard ``normals``: one for each coefficient, one for each first state, one
for each time's noise, and then for each time one for each shock that leads to it. Zeros give the mean.
"""

from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import Array, inner_kernel, inner_loop, lane_kernel, lanes
from shiftzoo.models.engines.numerics.lanes import WIDTH, Lanes, gather, scatter, spread, sqrt
from shiftzoo.models.engines.state_space.blocks import COLUMN, ROW, lane_matrices
from shiftzoo.models.engines.state_space.filtering import (
    GAINS,
    Record,
    kalman_filter,
    log_likelihood_of,
    observed_count,
)
from shiftzoo.models.engines.state_space.steps import dot, times_transition, times_transposed
from shiftzoo.models.engines.state_space.system import Matrices, System

# What to keep of a draw besides its coefficients. They may be added up.
STATES = 1
SIGNAL = 2
SHOCKS = 4


class Drawn(NamedTuple):
    """For b draws. What was not kept has no columns."""

    coefficients: Array  # (b, k)
    states: Array  # (m, b, n)
    signal: Array  # (b, n): all of the observation but its noise
    shocks: Array  # (b, m + (n - 1) r): the standardised first states, and then the shocks time after time
    log_likelihood: Array  # (b, 1)


def normal_count(system: System) -> int:
    """The length of a row of ``normals``."""
    length, size = system.loadings.shape
    return len(system.prior_mean) + size + length * (1 + system.structure.shock_count)


def noise_places(system: System) -> slice:
    """Where the noise's draws are in a row of ``normals``."""
    first = len(system.prior_mean) + len(system.start_mean)
    return slice(first, first + len(system.observed))


class _Draw(NamedTuple):
    """Eight draws in the making, in lanes."""

    coefficients: Array  # (k,)
    start: Array  # (m,): standardised
    shocks: Array  # (n, r): standardised. The first row is not read.
    state: Array  # (m, 1): at whichever time a pass has reached
    scratch: Array  # for products by T


@lane_kernel
def draw_states(system: System, theta: Array, values: Array, variances: Array, normals: Array, keep: int) -> Drawn:
    """The coefficients and the states given the observations, for each row of ``theta``."""
    out = _new_output(system, len(theta), keep)
    count = observed_count(system)
    draw = _new_draw(system)
    errors = lanes.zeros((len(system.observed),))
    for first in range(0, len(theta), WIDTH):
        matrices = lane_matrices(system, theta, first)
        filtered = kalman_filter(system, matrices, values, variances, first, GAINS)
        scatter(out.log_likelihood, first, 0, log_likelihood_of(filtered, count))
        _draw_coefficients(filtered.root, normals, first, draw.coefficients)
        _read_shocks(normals, first, draw)
        _set_first_state(system, matrices, draw)
        _fill_errors(system, matrices, filtered.record, values, variances, normals, first, draw, errors)
        _add_smoothed_shocks(system, matrices, filtered.record.gains, errors, draw)
        _set_first_state(system, matrices, draw)
        _run_forward(system, matrices, draw, out, first)
    return out


@lane_kernel
def simulate_states(system: System, theta: Array, starts: Array, normals: Array, keep: int) -> Drawn:
    """From the prior, with the coefficients at zero and ``starts`` (b, m) added to the first state."""
    out = _new_output(system, len(theta), keep)
    draw = _new_draw(system)
    for first in range(0, len(theta), WIDTH):
        matrices = lane_matrices(system, theta, first)
        _read_shocks(normals, first, draw)
        _set_first_state(system, matrices, draw)
        for i in range(len(draw.state)):
            draw.state[i, 0] += gather(starts, first, i)
        _run_forward(system, matrices, draw, out, first)
    return out


@inner_kernel
def _new_output(system: System, count: int, keep: int) -> Drawn:
    length, size = system.loadings.shape
    return Drawn(
        np.empty((count, len(system.prior_mean))),
        np.empty((size, count, length if keep & STATES else 0)),
        np.empty((count, length if keep & SIGNAL else 0)),
        np.empty((count, size + (length - 1) * system.structure.shock_count if keep & SHOCKS else 0)),
        np.empty((count, 1)),
    )


@inner_kernel
def _new_draw(system: System) -> _Draw:
    length, size = system.loadings.shape
    return _Draw(
        lanes.zeros((len(system.prior_mean),)),
        lanes.zeros((size,)),
        lanes.zeros((length, system.structure.shock_count)),
        lanes.zeros((size, 1)),
        lanes.zeros((system.structure.change_count, 1)),
    )


@inner_loop
def _draw_coefficients(root: Array, normals: Array, first: int, coefficients: Array) -> None:
    count = len(coefficients)
    for i in range(count - 1, -1, -1):
        total = root[count, i] + gather(normals, first, i)
        for k in range(i + 1, count):
            total -= root[k, i] * coefficients[k]
        coefficients[i] = total / root[i, i]


@inner_loop
def _read_shocks(normals: Array, first: int, draw: _Draw) -> None:
    length, count = draw.shocks.shape
    for i in range(len(draw.start)):
        draw.start[i] = gather(normals, first, len(draw.coefficients) + i)
    after_noise = len(draw.coefficients) + len(draw.start) + length
    for t in range(1, length):
        for j in range(count):
            draw.shocks[t, j] = gather(normals, first, after_noise + t * count + j)


@inner_loop
def _set_first_state(system: System, matrices: Matrices, draw: _Draw) -> None:
    for i in range(len(draw.start)):
        draw.state[i, 0] = system.start_mean[i] + dot(matrices.start_root[i], draw.start)
        for j in range(len(draw.coefficients)):
            draw.state[i, 0] += system.start_regressors[j, i] * draw.coefficients[j]


@inner_loop
def _step(system: System, matrices: Matrices, draw: _Draw, t: int) -> None:
    """``x = T x + R shocks``, into time ``t``."""
    places = system.structure.entries
    entries = matrices.entries[system.step_kinds[t]]
    times_transition(draw.state, system.structure, entries, draw.scratch)
    for entry in range(system.structure.change_count, len(entries)):
        draw.state[places[entry, ROW], 0] += entries[entry] * draw.shocks[t, places[entry, COLUMN]]


@inner_loop
def _signal(system: System, draw: _Draw, t: int) -> Lanes:
    """The signal at time ``t``, without the baseline."""
    total = spread(0.0)
    for j in range(len(draw.coefficients)):
        total += system.regressors[t, j] * draw.coefficients[j]
    for i in range(len(draw.state)):
        total += system.loadings[t, i] * draw.state[i, 0]
    return total


@inner_loop
def _fill_errors(
    system: System,
    matrices: Matrices,
    record: Record,
    values: Array,
    variances: Array,
    normals: Array,
    first: int,
    draw: _Draw,
    errors: Array,
) -> None:
    """The innovations, times their precision, of the series less one that is drawn from the prior.

    The filter is linear, so one state serves as the sum of the prior's draw and the filter's mean.
    """
    first_noise = len(draw.coefficients) + len(draw.start)
    for t in range(len(errors)):
        if t:
            _step(system, matrices, draw, t)
        if system.observed[t]:
            noise = sqrt(gather(variances, first, t)) * gather(normals, first, first_noise + t)
            innovation = gather(values, first, t) - system.baseline[t] - noise - _signal(system, draw, t)
            errors[t] = innovation * record.precisions[t]
            for i in range(len(draw.state)):
                draw.state[i, 0] += record.gains[t, i] * innovation


@inner_loop
def _add_smoothed_shocks(system: System, matrices: Matrices, gains: Array, errors: Array, draw: _Draw) -> None:
    """The disturbance smoother's backward pass. The state holds r[t], the weighted sum of the later innovations."""
    structure = system.structure
    later = draw.state
    size = len(draw.state)
    for i in range(size):
        later[i, 0] = spread(0.0)
    for t in range(len(errors) - 1, -1, -1):
        smoothing_error = errors[t] - dot(gains[t], later[:, 0])
        for i in range(size):
            later[i, 0] += system.loadings[t, i] * smoothing_error
        if t:
            places = structure.entries
            entries = matrices.entries[system.step_kinds[t]]
            for entry in range(structure.change_count, len(entries)):
                draw.shocks[t, places[entry, COLUMN]] += entries[entry] * later[places[entry, ROW], 0]
            times_transposed(later, structure, entries, draw.scratch)
    for j in range(size):
        draw.start[j] += dot(matrices.start_root[:, j], later[:, 0])


@inner_loop
def _run_forward(system: System, matrices: Matrices, draw: _Draw, out: Drawn, first: int) -> None:
    """Runs the state equation forward from the first state, and writes the draws into ``out``."""
    length, count = draw.shocks.shape
    size = len(draw.state)
    for j in range(len(draw.coefficients)):
        scatter(out.coefficients, first, j, draw.coefficients[j])
    for t in range(length):
        if t:
            _step(system, matrices, draw, t)
        if out.states.size:
            for i in range(size):
                scatter(out.states[i], first, t, draw.state[i, 0])
        if out.signal.size:
            scatter(out.signal, first, t, system.baseline[t] + _signal(system, draw, t))
    if out.shocks.size:
        for i in range(size):
            scatter(out.shocks, first, i, draw.start[i])
        for t in range(1, length):
            for j in range(count):
                scatter(out.shocks, first, size + (t - 1) * count + j, draw.shocks[t, j])
