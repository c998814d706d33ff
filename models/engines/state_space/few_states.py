"""The likelihood and the draws of a system whose filter fits in the processor's registers, as a trend with an AR(1).

That is three states at most, of which only the second may feed the first, and no coefficients. The general filter
keeps its matrices in memory, and takes several times as long.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import Array, inner_kernel, inner_loop, kernel, lane_kernel, lanes, vector_math
from shiftzoo.models.engines.numerics.callbacks import as_matrix, call
from shiftzoo.models.engines.numerics.lanes import WIDTH, Lanes, at_least, gather, scatter, spread
from shiftzoo.models.engines.state_space import blocks
from shiftzoo.models.engines.state_space.blocks import COLUMN, ROW, fill_step, matrices_at, new_scratch
from shiftzoo.models.engines.state_space.filtering import LOG_TWO_PI, log_likelihoods, observed_count
from shiftzoo.models.engines.state_space.simulation import SIGNAL, STATES, draw_states
from shiftzoo.models.engines.state_space.system import Matrices, Structure, System

# A level, a slope and one more. The recursions are written out for so many.
_MOST_STATES = 3
# The entries of one step: T's diagonal, what the second state adds to the first, and Q row by row.
_T00, _T11, _T22, _T01 = range(4)
_Q00, _Q01, _Q02, _Q10, _Q11, _Q12, _Q20, _Q21, _Q22 = range(4, 13)
_STEP_SIZE = 13
# As in the general filter, it keeps an innovation's precision finite.
_LEAST_VARIANCE = 1e-300


class _Moments(NamedTuple):
    """The states' means and covariances."""

    a0: Lanes
    a1: Lanes
    a2: Lanes
    p00: Lanes
    p01: Lanes
    p02: Lanes
    p11: Lanes
    p12: Lanes
    p22: Lanes


class _Signal(NamedTuple):
    """The signal's prediction from the earlier observations."""

    mean: Lanes  # with the baseline
    variance: Lanes
    cross0: Lanes  # its covariances with the states
    cross1: Lanes
    cross2: Lanes


@lane_kernel
def lane_log_likelihoods(system: System, theta: Array, values: Array, variances: Array, shocks: Array) -> Array:
    """As `log_likelihoods`, and faster for eight rows of ``theta`` in a system of few states.

    Only then can ``shocks`` have rows. They are (n, m): a variance that each state gains at each time.
    """
    if len(theta) != WIDTH or not has_few_states(system):
        return log_likelihoods(system, theta, values, variances)
    out = np.empty(WIDTH)
    constant = observed_count(system) * LOG_TWO_PI
    deviance = constant + _filter(system, _lane_steps(system, theta), values, variances, shocks)
    scatter(as_matrix(out, WIDTH, 1), 0, 0, -0.5 * deviance)
    for lane in range(WIDTH):
        if not math.isfinite(out[lane]):
            out[lane] = -math.inf
    return out


@lane_kernel
def draw_path(system: System, theta: Array, values: Array, variances: Array, normals: Array) -> tuple[Array, Array]:
    """The states and the signal that `draw_states` makes of one row of each, and faster in a system of few states."""
    if not has_few_states(system):
        drawn = draw_states(system, theta, values, variances, normals, SIGNAL + STATES)
        return drawn.states, drawn.signal
    length, size = system.loadings.shape
    steps = _steps(system, theta)[0]
    moves = np.zeros((length, _MOST_STATES))
    record = np.zeros((length, _MOST_STATES + 1))
    states = np.empty((size, 1, length))
    signal = np.empty((1, length))
    _fill_prior_moves(system, matrices_at(system, theta[0]), normals[0], moves)
    _filter_difference(system, steps, values[0], variances[0], normals[0, size:], moves, record)
    _add_smoothed_moves(system, steps, record, moves)
    _run_forward(system, steps, moves, states, signal[0])
    return states, signal


@kernel
def has_few_states(system: System) -> bool:
    places = system.structure.entries
    for entry in range(system.structure.change_count):
        row = places[entry, ROW]
        column = places[entry, COLUMN]
        if row != column and (row != 0 or column != 1):
            return False
    return 0 < len(system.start_mean) <= _MOST_STATES and not len(system.prior_mean)


@inner_kernel
def _steps(system: System, theta: Array) -> Array:
    """For each row of ``theta``, a row for each kind of step. One more makes the first state from its mean."""
    structure = system.structure
    out = np.zeros((len(theta), len(system.steps) + 1, _STEP_SIZE))
    entries = np.empty(len(structure.entries))
    root = np.empty((_MOST_STATES, _MOST_STATES))
    _fill_steps(system, theta, entries, root, new_scratch(structure, _MOST_STATES), out)
    return out


@inner_kernel
def _lane_steps(system: System, theta: Array) -> Array:
    by_lane = _steps(system, theta).reshape(WIDTH, -1)
    steps = lanes.zeros((len(system.steps) + 1, _STEP_SIZE))
    for kind in range(len(steps)):
        for i in range(_STEP_SIZE):
            steps[kind, i] = gather(by_lane, 0, kind * _STEP_SIZE + i)
    return steps


@inner_loop
def _fill_steps(system: System, theta: Array, entries: Array, root: Array, scratch: Array, out: Array) -> None:
    structure = system.structure
    places = system.structure.entries
    for lane in range(len(theta)):
        for kind in range(len(system.steps) + 1):
            out[lane, kind, _T00] = out[lane, kind, _T11] = out[lane, kind, _T22] = 1.0
        for kind in range(len(system.steps)):
            step = out[lane, kind]
            fill_step(structure, theta[lane], system.steps[kind], entries, scratch)
            for entry in range(structure.change_count):
                row = places[entry, ROW]
                place = row if row == places[entry, COLUMN] else _T01
                step[place] += entries[entry]
            for pair in range(len(structure.pairs)):
                first = structure.pairs[pair, 0]
                second = structure.pairs[pair, 1]
                step[_Q00 + _MOST_STATES * places[first, ROW] + places[second, ROW]] += entries[first] * entries[second]
        for i in range(_MOST_STATES):
            for j in range(_MOST_STATES):
                root[i, j] = system.start_sd[i] if i == j and i < len(system.start_sd) else 0.0
        _add_stationary_roots(structure, theta[lane], root, scratch)
        start = out[lane, len(system.steps), _Q00:]
        for i in range(_MOST_STATES):
            for j in range(_MOST_STATES):
                for k in range(_MOST_STATES):
                    start[_MOST_STATES * i + j] += root[i, k] * root[j, k]


@inner_loop
def _add_stationary_roots(structure: Structure, theta: Array, root: Array, scratch: Array) -> None:
    """As in `matrices_at`, whose allocations would cost more than a short series' filter."""
    for number in range(len(structure.blocks)):
        block = structure.blocks[number]
        if not block[blocks.STATIONARY]:
            continue
        size = block[blocks.SIZE]
        states = structure.states[block[blocks.FIRST_STATE] :]
        transition = as_matrix(scratch, size, size)
        own = as_matrix(scratch[size * size :], size, size)
        parameters = scratch[2 * size * size : 2 * size * size + block[blocks.PARAMETER_COUNT]]
        for i in range(len(parameters)):
            parameters[i] = theta[structure.parameters[block[blocks.FIRST_PARAMETER] + i, 0]]
        for i in range(size):
            for j in range(size):
                transition[i, j] = i == j
                own[i, j] = 0.0
        call(block[blocks.ADDRESS], (parameters, math.inf, transition, own))
        for i in range(size):
            for j in range(size):
                root[states[i, 0], states[j, 0]] += own[i, j]


@inner_loop
def _three(row: Array) -> tuple[float, float, float]:
    """The row's three entries, with zero for a state that the system lacks."""
    return row[0], row[1] if len(row) > 1 else 0.0, row[2] if len(row) > 2 else 0.0


@inner_loop
def _filter(system: System, steps: Array, values: Array, variances: Array, shocks: Array) -> Lanes:
    """The Kalman filter. Returns minus twice the log likelihood, without its constant."""
    a0, a1, a2 = _three(system.start_mean)
    zero = spread(0.0)
    moments = _Moments(spread(a0), spread(a1), spread(a2), zero, zero, zero, zero, zero, zero)
    deviance = zero
    for t in range(len(system.observed)):
        moments = _predict(moments, system, steps, shocks, t)
        if system.observed[t]:
            signal = _signal_of(moments, system, t)
            innovation = gather(values, 0, t) - signal.mean
            variance = signal.variance + gather(variances, 0, t)
            precision = 1.0 / variance
            moments = _condition_on(moments, signal, innovation, precision)
            deviance = deviance + (vector_math.log(variance) + innovation * precision * innovation)
    return deviance


@inner_loop
def _step_into(system: System, t: int) -> int:
    return system.step_kinds[t] if t else len(system.steps)


@inner_loop
def _predict(moments: _Moments, system: System, steps: Array, shocks: Array, t: int) -> _Moments:
    """The filter's prediction step, into time ``t``. At time zero it adds the first state's covariance."""
    a0, a1, a2, p00, p01, p02, p11, p12, p22 = moments
    step = steps[_step_into(system, t)]
    t00 = step[_T00]
    t11 = step[_T11]
    t22 = step[_T22]
    t01 = step[_T01]
    shock0, shock1, shock2 = _three(shocks[t]) if len(shocks) else (0.0, 0.0, 0.0)
    return _Moments(
        t00 * a0 + t01 * a1,
        t11 * a1,
        t22 * a2,
        (t00 * t00) * p00 + (step[_Q00] + shock0) + ((2.0 * t00 * t01) * p01 + (t01 * t01) * p11),
        (t00 * t11) * p01 + ((t01 * t11) * p11 + step[_Q01]),
        (t00 * t22) * p02 + ((t01 * t22) * p12 + step[_Q02]),
        (t11 * t11) * p11 + (step[_Q11] + shock1),
        (t11 * t22) * p12 + step[_Q12],
        (t22 * t22) * p22 + (step[_Q22] + shock2),
    )


@inner_loop
def _signal_of(moments: _Moments, system: System, t: int) -> _Signal:
    a0, a1, a2, p00, p01, p02, p11, p12, p22 = moments
    z0, z1, z2 = _three(system.loadings[t])
    cross0 = z0 * p00 + z1 * p01 + z2 * p02
    cross1 = z0 * p01 + z1 * p11 + z2 * p12
    cross2 = z0 * p02 + z1 * p12 + z2 * p22
    variance = at_least(z0 * cross0 + z1 * cross1 + z2 * cross2, _LEAST_VARIANCE)
    return _Signal(system.baseline[t] + (z0 * a0 + z1 * a1 + z2 * a2), variance, cross0, cross1, cross2)


@inner_loop
def _condition_on(moments: _Moments, signal: _Signal, innovation: Lanes, precision: Lanes) -> _Moments:
    a0, a1, a2, p00, p01, p02, p11, p12, p22 = moments
    gain0 = signal.cross0 * precision
    gain1 = signal.cross1 * precision
    gain2 = signal.cross2 * precision
    return _Moments(
        a0 + gain0 * innovation,
        a1 + gain1 * innovation,
        a2 + gain2 * innovation,
        p00 - gain0 * signal.cross0,
        p01 - gain1 * signal.cross0,
        p02 - gain2 * signal.cross0,
        p11 - gain1 * signal.cross1,
        p12 - gain2 * signal.cross1,
        p22 - gain2 * signal.cross2,
    )


@inner_loop
def _fill_prior_moves(system: System, matrices: Matrices, normals: Array, moves: Array) -> None:
    """What each time adds to the states in a draw from the prior."""
    length, size = system.loadings.shape
    structure = system.structure
    for i in range(size):
        for j in range(size):
            moves[0, i] += matrices.start_root[i, j] * normals[j]
    for entry in range(structure.change_count, len(structure.entries)):
        row = structure.entries[entry, ROW]
        first = size + length + structure.entries[entry, COLUMN]
        for t in range(1, length):
            moves[t, row] += matrices.entries[system.step_kinds[t], entry] * normals[first + t * structure.shock_count]


@inner_loop
def _filter_difference(
    system: System, steps: Array, values: Array, variances: Array, normals: Array, moves: Array, record: Array
) -> None:
    """Filters the series less one that is drawn from the prior, and records the gains and the scaled innovations.

    The filter is linear, so the means serve as the sum of the prior's draw and the filter's own means.
    """
    a0, a1, a2 = _three(system.start_mean)
    moments = _Moments(a0, a1, a2, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for t in range(len(moves)):
        a0, a1, a2, p00, p01, p02, p11, p12, p22 = _predict(moments, system, steps, moves[:0], t)
        moments = _Moments(a0 + moves[t, 0], a1 + moves[t, 1], a2 + moves[t, 2], p00, p01, p02, p11, p12, p22)
        if system.observed[t]:
            signal = _signal_of(moments, system, t)
            noise = variances[min(t, len(variances) - 1)]
            innovation = values[t] - math.sqrt(noise) * normals[t] - signal.mean
            precision = 1.0 / (signal.variance + noise)
            moments = _condition_on(moments, signal, innovation, precision)
            record[t, 0] = signal.cross0 * precision
            record[t, 1] = signal.cross1 * precision
            record[t, 2] = signal.cross2 * precision
            record[t, _MOST_STATES] = innovation * precision


@inner_loop
def _add_smoothed_moves(system: System, steps: Array, record: Array, moves: Array) -> None:
    """The disturbance smoother's backward pass, which adds ``Q r[t]`` to each time's move."""
    r0 = r1 = r2 = 0.0
    for t in range(len(moves) - 1, -1, -1):
        step = steps[_step_into(system, t)]
        if system.observed[t]:
            z0, z1, z2 = _three(system.loadings[t])
            error = record[t, _MOST_STATES] - record[t, 0] * r0 - record[t, 1] * r1 - record[t, 2] * r2
            r0 = r0 + z0 * error
            r1 = r1 + z1 * error
            r2 = r2 + z2 * error
        moves[t, 0] += step[_Q00] * r0 + step[_Q01] * r1 + step[_Q02] * r2
        moves[t, 1] += step[_Q01] * r0 + step[_Q11] * r1 + step[_Q12] * r2
        moves[t, 2] += step[_Q02] * r0 + step[_Q12] * r1 + step[_Q22] * r2
        r0, r1, r2 = step[_T00] * r0, step[_T01] * r0 + step[_T11] * r1, step[_T22] * r2  # r = T' r


@inner_loop
def _run_forward(system: System, steps: Array, moves: Array, states: Array, signal: Array) -> None:
    x0, x1, x2 = _three(system.start_mean)
    for t in range(len(moves)):
        step = steps[_step_into(system, t)]
        z0, z1, z2 = _three(system.loadings[t])
        x0 = step[_T00] * x0 + step[_T01] * x1 + moves[t, 0]
        x1 = step[_T11] * x1 + moves[t, 1]
        x2 = step[_T22] * x2 + moves[t, 2]
        signal[t] = system.baseline[t] + (z0 * x0 + z1 * x1 + z2 * x2)
        for i in range(len(states)):
            states[i, 0, t] = (x0, x1, x2)[i]
