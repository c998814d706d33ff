"""The Kalman filter and the backward information filter, given the jumps.

A ``gaussian`` or an ``information`` is laid out as in `dense`: m rows of a matrix and one of a vector, padded to w.
"""

from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import Array, inner_kernel, inner_loop
from shiftzoo.models.engines.numerics.lanes import WIDTH, load, store
from shiftzoo.models.engines.state_space.dense import (
    Dense,
    add_multiple,
    add_outer,
    condition_on,
    integrate_shock,
    predict,
    times_matrix,
    transform,
)
from shiftzoo.models.engines.state_space.jumps.model import JumpModel
from shiftzoo.models.engines.state_space.system import System


class Work(NamedTuple):
    """The first three are the filter's record, from the start of a window."""

    gains: Array  # (window, w): P Z' / F
    precisions: Array  # (window,): 1 / F
    scaled_innovations: Array  # (window,): the innovations over F
    moving: Array  # (m + 1, w): the filter within the window
    smoothed: Array  # (m + 1, w): N and r
    scratch: Array  # (m + 1, w)
    cross: Array  # (w,)
    equations: Array  # (m, 2 m + 1)
    candidates: Array  # (3, g c + WIDTH): at one time, exponents and factors; and the weights at the chosen time
    joint: Array  # (2, rank + 1, rank): for a shape of several directions


@inner_kernel
def new_work(model: JumpModel, window: int) -> Work:
    size, width = model.dense.units.shape
    rank = model.shapes.directions.shape[1]
    return Work(
        np.zeros((window, width)),
        np.zeros(window),
        np.zeros(window),
        np.zeros((size + 1, width)),
        np.zeros((size + 1, width)),
        np.zeros((size + 1, width)),
        np.zeros(width),
        np.zeros((size, 2 * size + 1)),
        np.zeros((3, model.shapes.log_odds.size + WIDTH)),
        np.zeros((2, rank + 1, rank)),
    )


@inner_kernel
def first_state(system: System, dense: Dense) -> Array:
    size = len(dense.units)
    gaussian = np.zeros((size + 1, dense.units.shape[1]))
    for i in range(size):
        gaussian[size, i] = system.start_mean[i]
        add_outer(gaussian, dense.start_roots[i], 1.0, size)
    return gaussian


@inner_loop
def add_jump(model: JumpModel, gaussian: Array, t: int) -> None:
    shape = model.jumps.shapes[t]
    for j in range(model.shapes.ranks[shape]):
        variance = model.shapes.variances[model.jumps.grades[t], shape]
        add_outer(gaussian, model.shapes.directions[shape, j], variance, len(gaussian) - 1)


@inner_loop
def observe(model: JumpModel, gaussian: Array, t: int, value: float, row: int, work: Work) -> None:
    """Conditions on ``value`` at time ``t``, and keeps the record in that ``row``."""
    variance, mean = times_matrix(gaussian, model.series.loadings[t], work.cross)
    precision = 1 / (variance + model.series.variances[model.jumps.wild[t], t])
    condition_on(gaussian, work.cross, value - mean, precision)
    work.precisions[row] = precision
    work.scaled_innovations[row] = precision * (value - mean)
    for j in range(0, len(work.cross), WIDTH):
        store(work.gains[row], j, precision * load(work.cross, j))


@inner_loop
def filter_forward(model: JumpModel, gaussian: Array, start: int, stop: int, work: Work) -> None:
    """The Kalman filter over one window, given its jumps."""
    for t in range(start, stop):
        if t:
            predict(gaussian, model.dense, model.step_kinds[t], work.scratch)
        add_jump(model, gaussian, t)
        if model.observed[t]:
            observe(model, gaussian, t, model.series.values[t], t - start, work)


@inner_loop
def filter_backward(model: JumpModel, information: Array, start: int, stop: int, work: Work) -> None:
    """The backward information filter over one window, from its last state to the last state of the one before."""
    for t in range(stop - 1, start - 1, -1):
        if model.observed[t]:
            precision = 1 / model.series.variances[model.jumps.wild[t], t]
            loading = model.series.loadings[t]
            add_outer(information, loading, precision, len(information) - 1)
            add_multiple(information[-1], loading, precision * model.series.values[t])
        shape = model.jumps.shapes[t]
        kind = model.step_kinds[t]
        for j in range(model.shapes.ranks[shape]):
            variance = model.shapes.variances[model.jumps.grades[t], shape]
            integrate_shock(information, model.shapes.directions[shape, j], variance, work.cross)
        for j in range(model.dense.roots.shape[1]):
            integrate_shock(information, model.dense.roots[kind, j], 1.0, work.cross)
        transform(information, model.dense, kind, True, work.scratch)
