"""The state-space form for the particle backends. Each particle carries a whole Kalman filter.

The coefficients are further states, which never move. A particle is a draw of the level, then the states' mean, and
then their covariance. ``constants`` are the tables of the engine's `Structure`, end to end, after their lengths.
"""

import math
from functools import partial

import numpy as np
import pandas as pd

from shiftzoo.models.core.capabilities import Dynamics
from shiftzoo.models.engines.numerics import (
    Array,
    Generator,
    inner_kernel,
    inner_loop,
    kernel,
    lane_kernel,
    vector_math,
)
from shiftzoo.models.engines.state_space.blocks import fill_step, matrices_at, new_scratch
from shiftzoo.models.engines.state_space.filtering import LOG_TWO_PI
from shiftzoo.models.engines.state_space.steps import condition_on, dot, predict, signal_variance
from shiftzoo.models.engines.state_space.system import Structure, System
from shiftzoo.models.structural.assembly import Assembly
from shiftzoo.models.structural.components.base import Timeline
from shiftzoo.models.structural.design import Design
from shiftzoo.models.structural.likelihood import GaussianLikelihood

# A row has these, then the loadings, and then each block's step to the next point.
_VALUE, _LOG_JACOBIAN, _LOADINGS = range(3)
# The numbers at the start of ``constants``: the sizes of the structure's five tables, and its two counts.
_HEADER = 7


def particle_dynamics(likelihood: GaussianLikelihood, log_jacobian: Array) -> Dynamics:
    system = likelihood.system
    tables = system.structure[:5]
    header = [*(table.size for table in tables), *system.structure[5:]]
    constants = np.concatenate([header, *(table.ravel() for table in tables)]).astype(np.int64).view(float)
    onward = system.steps[np.r_[system.step_kinds[1:], 0]]
    values = likelihood.values[0] - system.baseline
    rows = np.column_stack([values, log_jacobian, system.loadings, system.regressors, onward]).copy(order="C")
    size = sum(system.start_regressors.shape)
    return Dynamics(
        likelihood.space, partial(_start, system), step, constants, rows, "level", 1 + size + size**2, integrated=True
    )


def later_rows(design: Design, likelihood: GaussianLikelihood, labels: pd.Index, done: int) -> Array:
    """As `Scheduled` asks. Each point is one step after the last."""
    times = design.data.times[-1] + done + np.arange(1.0, len(labels) + 1)
    assembly = Assembly(design.components, Timeline(labels, times, pd.DataFrame(index=range(len(labels)))))
    linear = likelihood.linear
    rows = np.zeros((len(labels), _LOADINGS))
    rows[:, _VALUE] = np.where(design.data.closures.at(labels), np.nan, -assembly.regressors @ linear.guess)
    onward = np.tile(linear.system.steps[0], (len(labels), 1))
    return np.column_stack([rows, assembly.loadings, assembly.regressors[:, linear.columns], onward])


def with_value(design: Design, row: Array, value: float) -> Array:
    filled = row.copy()
    y = np.array([value])
    filled[_VALUE] += design.noise.modelled(y)[0]
    filled[_LOG_JACOBIAN] = np.nan_to_num(design.noise.log_jacobian(y))[0]
    return filled


def _start(system: System, theta: Array, rng: Generator) -> Array:
    columns, size = system.start_regressors.shape
    loadings = np.vstack([system.start_regressors.T, np.eye(columns)])
    covariance = np.tile(loadings / system.prior_precision @ loadings.T, (theta.shape[1], 1, 1))
    roots = _start_roots(system, np.ascontiguousarray(theta.T))
    covariance[:, :size, :size] += roots @ roots.transpose(0, 2, 1)
    mean = np.r_[0.0, np.r_[system.start_mean, np.zeros(columns)] + loadings @ system.prior_mean]
    return np.vstack([np.repeat(mean[:, None], len(roots), axis=1), covariance.reshape(len(roots), -1).T])


@lane_kernel
def _start_roots(system: System, theta: Array) -> Array:
    size = len(system.start_mean)
    roots = np.empty((len(theta), size, size))
    for i in range(len(theta)):
        root = matrices_at(system, theta[i]).start_root
        for j in range(root.size):
            roots[i].flat[j] = root.flat[j]
    return roots


@inner_kernel
def _unpacked(constants: Array) -> Structure:
    whole = constants.view(np.int64)
    blocks = _HEADER + whole[0]
    parameters = blocks + whole[1]
    states = parameters + whole[2]
    entries = states + whole[3]
    return Structure(
        whole[_HEADER:blocks].reshape(-1, 7),
        whole[blocks:parameters].reshape(-1, 1),
        whole[parameters:states].reshape(-1, 1),
        whole[states:entries].reshape(-1, 4),
        whole[entries:].reshape(-1, 2),
        whole[5],
        whole[6],
    )


@kernel
def step(states: Array, theta: Array, constants: Array, row: Array, noise: Array, log_density: Array) -> None:
    """One step of each particle's Kalman filter, as in a Rao-Blackwellised particle filter.

    It updates on the observation and then predicts, since the start is already the prior of the first point.
    """
    structure = _unpacked(constants)
    size = len(row) - _LOADINGS - len(structure.blocks)
    moments = np.empty((size + 1, size))
    vectors = (
        np.empty(len(theta)),
        np.empty(len(structure.entries)),
        np.empty(size),
        np.empty(1),
        new_scratch(structure, size),
    )
    _step_each(
        states, theta, structure, row, noise, log_density, moments, vectors, np.empty((structure.change_count, size))
    )


@inner_loop
def _step_each(
    states: Array,
    theta: Array,
    structure: Structure,
    row: Array,
    noise: Array,
    log_density: Array,
    moments: Array,
    vectors: tuple[Array, Array, Array, Array, Array],
    scratch: Array,
) -> None:
    parameters, entries, cross_covariance, innovation, block_scratch = vectors
    size = len(cross_covariance)
    mean = moments[:1].T
    covariance = moments[1:]
    loading = row[_LOADINGS : _LOADINGS + size]
    steps = row[_LOADINGS + size :]
    for i in range(len(log_density)):
        if i < theta.shape[1]:
            for j in range(len(parameters)):
                parameters[j] = theta[j, i]
            fill_step(structure, parameters, steps, entries, block_scratch)
        for j in range(size + 1):
            for k in range(size):
                moments[j, k] = states[1 + j * size + k, i]
        if not math.isnan(row[_VALUE]):
            variance = signal_variance(covariance, loading, cross_covariance) + parameters[0] ** 2
            innovation[0] = row[_VALUE] - dot(loading, moments[0])
            condition_on(mean, covariance, cross_covariance, innovation, 1 / variance)
            squares = innovation[0] ** 2 / variance
            log_density[i] = row[_LOG_JACOBIAN] - 0.5 * (LOG_TWO_PI + vector_math.log(variance) + squares)
        states[0, i] = mean[0, 0] + math.sqrt(max(covariance[0, 0], 0.0)) * noise[0, i]
        predict(mean, covariance, structure, entries, scratch)
        for j in range(size + 1):
            for k in range(size):
                states[1 + j * size + k, i] = moments[j, k]
