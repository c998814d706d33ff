"""How large the jumps are, given their times and shapes."""

import math

import numpy as np

from shiftzoo.models.engines.numerics import Array, Generator, inner_kernel, inner_loop
from shiftzoo.models.engines.numerics.keyed_random import fill_normal, new_key
from shiftzoo.models.engines.state_space.dense import (
    add_multiple,
    dense_at,
    predict,
    times_transposed,
)
from shiftzoo.models.engines.state_space.jumps.filtering import (
    Work,
    add_jump,
    first_state,
    new_work,
    observe,
)
from shiftzoo.models.engines.state_space.jumps.model import JumpModel, Jumps, Series, Shapes
from shiftzoo.models.engines.state_space.system import System


@inner_kernel
def draw_sizes(system: System, theta: Array, shapes: Shapes, series: Series, jumps: Jumps, rng: Generator) -> Array:
    """The sizes of all the jumps together, (n, rank), by Durbin and Koopman's simulation smoother."""
    length = len(series.values)
    dense = dense_at(system, theta, series.loadings.shape[1])
    model = JumpModel(dense, shapes, series, jumps, system.step_kinds, system.observed)
    gaussian = first_state(system, dense)
    work = new_work(model, length)
    for root in dense.start_roots:
        add_multiple(gaussian[-1], root, rng.standard_normal())
    sizes = np.zeros((length, shapes.directions.shape[1]))
    normals = np.empty((length, dense.roots.shape[1] + 1))
    fill_normal(normals, new_key(rng))
    for t in range(length):
        for j in range(shapes.ranks[jumps.shapes[t]]):
            sizes[t, j] = math.sqrt(shapes.variances[jumps.grades[t], jumps.shapes[t]]) * rng.standard_normal()
    _filter_difference(model, gaussian, sizes, normals, work)
    _add_smoothed_sizes(model, sizes, work)
    return sizes


@inner_loop
def _filter_difference(model: JumpModel, gaussian: Array, sizes: Array, normals: Array, work: Work) -> None:
    """Filters the series less one that is drawn from the prior.

    The filter is linear, so one vector serves as the sum of the prior's draw and the filter's mean.
    """
    for t in range(len(sizes)):
        shape = model.jumps.shapes[t]
        kind = model.step_kinds[t]
        if t:
            predict(gaussian, model.dense, kind, work.scratch)
            for j in range(model.dense.roots.shape[1]):
                add_multiple(gaussian[-1], model.dense.roots[kind, j], normals[t, j + 1])
        add_jump(model, gaussian, t)
        for j in range(model.shapes.ranks[shape]):
            add_multiple(gaussian[-1], model.shapes.directions[shape, j], sizes[t, j])
        if model.observed[t]:
            noise = math.sqrt(model.series.variances[model.jumps.wild[t], t]) * normals[t, 0]
            observe(model, gaussian, t, model.series.values[t] - noise, t, work)


@inner_loop
def _add_smoothed_sizes(model: JumpModel, sizes: Array, work: Work) -> None:
    """The disturbance smoother's backward pass. ``later`` is r[t], the weighted sum of the later innovations."""
    later = work.smoothed[-1]
    size = len(work.smoothed) - 1
    for t in range(len(sizes) - 1, -1, -1):
        if model.observed[t]:
            error = work.scaled_innovations[t]
            for i in range(size):
                error -= work.gains[t, i] * later[i]
            add_multiple(later, model.series.loadings[t], error)
        shape = model.jumps.shapes[t]
        for j in range(model.shapes.ranks[shape]):
            variance = model.shapes.variances[model.jumps.grades[t], shape]
            for i in range(size):
                sizes[t, j] += variance * model.shapes.directions[shape, j, i] * later[i]
        times_transposed(later, model.dense, model.step_kinds[t], work.cross)
