"""The compiled time loops. Each takes a model's step as a function pointer, so one cached copy serves every model."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numba
import numpy as np

from shiftzoo.inference.particles.cloud import Cloud, gather, moments, reweigh, shrink_and_jitter
from shiftzoo.models.engines.numerics import Array, kernel
from shiftzoo.models.engines.numerics.arrays import as_pointer
from shiftzoo.models.engines.numerics.keyed_random import fill_normal, subkey, uniform
from shiftzoo.models.engines.resampling import choose_ancestors

# The columns of a record. Each parameter's mean and sd follow.
ESS, SCORE, STATE_MEAN, STATE_SD, PARAMETERS = range(5)
# A cloud is resampled once its ESS falls below this share of its particles, which is the usual rule.
RESAMPLE_BELOW = 0.5


class Setting(NamedTuple):
    constants: Array
    priors: Array
    noise_size: int
    bandwidth: float


class _Scratch(NamedTuple):
    noise: Array
    log_density: Array
    weights: Array
    ancestors: Array


@cache
def pointer(step: Callable[..., None]) -> Callable[..., None]:
    """A model's ``step``, compiled as a C callback."""
    matrix = numba.float64[:, ::1]
    vector = numba.float64[::1]
    return as_pointer(step, numba.void(matrix, matrix, vector, vector, matrix, vector))


@kernel
def _scratch(setting: Setting, count: int) -> _Scratch:
    return _Scratch(np.empty((setting.noise_size, count)), np.empty(count), np.empty(count), np.empty(count, np.uint32))


@kernel
def _propagate(
    step: Callable[..., None], cloud: Cloud, setting: Setting, row: Array, key: int, scratch: _Scratch
) -> tuple[float, float]:
    fill_normal(scratch.noise, subkey(key, 0))
    step(cloud.states, cloud.theta, setting.constants, row, scratch.noise, scratch.log_density)
    if math.isnan(row[0]):
        scratch.log_density.fill(0.0)
    return reweigh(cloud.log_weights, scratch.log_density, scratch.weights)


@kernel
def _resample_move(cloud: Cloud, setting: Setting, ess: float, key: int, scratch: _Scratch) -> bool:
    count = len(scratch.weights)
    if ess >= RESAMPLE_BELOW * count:
        return False
    choose_ancestors(scratch.weights, uniform(subkey(key, 1)), scratch.ancestors)
    gather(cloud.states, scratch.ancestors, scratch.log_density)
    cloud.log_weights.fill(-math.log(count))
    scratch.weights.fill(1 / count)
    if len(cloud.z):
        gather(cloud.z, scratch.ancestors, scratch.log_density)
        shrink_and_jitter(cloud, setting.priors, setting.bandwidth, subkey(key, 2))
    return True


@kernel
def _record_parameters(record: Array, cloud: Cloud, weights: Array) -> None:
    for j in range(len(cloud.z)):
        record[PARAMETERS + 2 * j], record[PARAMETERS + 2 * j + 1] = moments(cloud.theta, j, weights)


@kernel
def filter_cloud(
    step: Callable[..., None],
    cloud: Cloud,
    setting: Setting,
    rows: Array,
    seed: int,
    done: int,
    records: Array,
    values: Array,
    parents: Array,
) -> None:
    """The bootstrap filter, or Liu and West's if the cloud has parameters. ``done`` steps came before these rows.

    Unless they are empty, ``values`` gets each step's first state, and ``parents`` each particle's ancestor.
    """
    scratch = _scratch(setting, len(cloud.log_weights))
    for t in range(len(rows)):
        key = subkey(seed, done + t)
        record = records[t]
        record[SCORE], record[ESS] = _propagate(step, cloud, setting, rows[t], key, scratch)
        record[STATE_MEAN], record[STATE_SD] = moments(cloud.states, 0, scratch.weights)
        _record_parameters(record, cloud, scratch.weights)
        if len(values):
            for i in range(values.shape[1]):
                values[t, i] = cloud.states[0, i]
        resampled = _resample_move(cloud, setting, record[ESS], key, scratch)
        if len(parents):
            for i in range(parents.shape[1]):
                parents[t, i] = scratch.ancestors[i] if resampled else i


@kernel
def filter_dual(
    step: Callable[..., None],
    cloud: Cloud,
    parameters: Cloud,
    setting: Setting,
    rows: Array,
    seed: int,
    done: int,
    records: Array,
    values: Array,
    parents: Array,
) -> None:
    """The dual particle filter: ``cloud`` holds states and ``parameters`` parameters. Each uses the other's mean."""
    scratch = _scratch(setting, len(cloud.log_weights))
    for t in range(len(rows)):
        weights = np.exp(cloud.log_weights)
        for j in range(len(cloud.states)):
            parameters.states[j].fill(np.dot(cloud.states[j], weights))
        weights = np.exp(parameters.log_weights)
        for j in range(len(cloud.theta)):
            cloud.theta[j, 0] = np.dot(parameters.theta[j], weights)
        now = slice(t, t + 1)
        filter_cloud(step, cloud, setting, rows[now], seed, done + t, records[now], values[now], parents[now])
        key = subkey(~seed, done + t)
        ess = _propagate(step, parameters, setting, rows[t], key, scratch)[1]
        records[t, ESS] = min(records[t, ESS], ess)
        _record_parameters(records[t], parameters, scratch.weights)
        stateless = Cloud(parameters.states[:0], parameters.theta, parameters.z, parameters.log_weights)
        _resample_move(stateless, setting, ess, key, scratch)


@kernel
def filter_each(
    step: Callable[..., None], states: Array, theta: Array, log_weights: Array, setting: Setting, rows: Array, seed: int
) -> Array:
    """A bootstrap filter for each row of ``theta``. Gives each one's log likelihood and last mean and sd."""
    results = np.zeros((len(theta), 3))
    scratch = _scratch(setting, log_weights.shape[1])
    no_parameters = np.empty((0, 0))
    for m in range(len(theta)):
        cloud = Cloud(states[m], theta[m].reshape(-1, 1), no_parameters, log_weights[m])
        for t in range(len(rows)):
            key = subkey(subkey(seed, m), t)
            score, ess = _propagate(step, cloud, setting, rows[t], key, scratch)
            results[m, 0] += score
            if t == len(rows) - 1:
                results[m, 1], results[m, 2] = moments(cloud.states, 0, scratch.weights)
            _resample_move(cloud, setting, ess, key, scratch)
    return results
