"""The filter's steps for one parameter vector, with the lanes across the states.

A sampler that changes the model as it goes cannot fill the lanes with parameter vectors, and on floats the steps take
several times as long. Here a Gaussian is one array: the rows of its matrix, and then its vector, each padded with zeros
to whole lanes. The same steps serve the covariance filter, the information filter and the smoother.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import Array, inner_kernel, inner_loop
from shiftzoo.models.engines.numerics.lanes import WIDTH, load, spread, store
from shiftzoo.models.engines.state_space.blocks import COLUMN, ROW, matrices_at
from shiftzoo.models.engines.state_space.system import System

# Added to each variance at each step, since one that only decays would become subnormal, which is slow.
_LEAST_VARIANCE = 1e-120


class Dense(NamedTuple):
    """T, R and the first state, for m states padded to w. The first axis is the kind of step."""

    diagonals: Array  # (kinds, w): of T
    couplings: Array  # (kinds, c): the rest of T
    places: Array  # (c, 2): their rows and columns
    roots: Array  # (kinds, r, w): the columns of R
    covariances: Array  # (kinds, m, w): Q
    start_roots: Array  # (m, w): the columns of the first state's root
    units: Array  # (m, w): the identity


def padded(rows: Array) -> Array:
    """With zeros along the last axis, up to whole lanes."""
    width = math.ceil(rows.shape[-1] / WIDTH) * WIDTH
    out = np.zeros((*rows.shape[:-1], width))
    out[..., : rows.shape[-1]] = rows
    return out


@inner_kernel
def dense_at(system: System, theta: Array, width: int) -> Dense:
    matrices = matrices_at(system, theta)
    structure = system.structure
    kinds = len(matrices.entries)
    size = len(system.start_sd)
    count = 0
    for entry in range(structure.change_count):
        count += structure.entries[entry, ROW] != structure.entries[entry, COLUMN]
    dense = Dense(
        np.ones((kinds, width)),
        np.zeros((kinds, count)),
        np.zeros((count, 2), np.int64),
        np.zeros((kinds, structure.shock_count, width)),
        np.zeros((kinds, size, width)),
        np.zeros((size, width)),
        np.zeros((size, width)),
    )
    for kind in range(kinds):
        _fill_kind(system, matrices.entries[kind], kind, dense)
    for i in range(size):
        dense.units[i, i] = 1.0
        for j in range(size):
            dense.start_roots[j, i] = matrices.start_root[i, j]
    return dense


@inner_loop
def _fill_kind(system: System, entries: Array, kind: int, dense: Dense) -> None:
    coupling = 0
    for entry in range(len(entries)):
        row = system.structure.entries[entry, ROW]
        column = system.structure.entries[entry, COLUMN]
        if entry >= system.structure.change_count:
            dense.roots[kind, column, row] += entries[entry]
        elif row == column:
            dense.diagonals[kind, row] += entries[entry]
        else:
            dense.couplings[kind, coupling] = entries[entry]
            dense.places[coupling, ROW] = row
            dense.places[coupling, COLUMN] = column
            coupling += 1
    for root in dense.roots[kind]:
        add_outer(dense.covariances[kind], root, 1.0, len(system.start_sd))
    for i in range(len(system.start_sd)):
        dense.covariances[kind, i, i] += _LEAST_VARIANCE


@inner_loop
def add_multiple(target: Array, source: Array, factor: float) -> None:
    for j in range(0, len(target), WIDTH):
        store(target, j, load(target, j) + factor * load(source, j))


@inner_loop
def add_outer(gaussian: Array, vector: Array, factor: float, size: int) -> None:
    """Adds ``factor`` times the vector's outer product to the matrix, which stays symmetric to the last bit."""
    width = len(vector)
    for j in range(0, width, WIDTH):
        part = load(vector, j)
        for i in range(size):
            store(gaussian, i * width + j, load(gaussian, i * width + j) + (vector[i] * part) * factor)


@inner_loop
def copy_into(target: Array, source: Array) -> None:
    for j in range(0, target.size, WIDTH):
        store(target, j, load(source, j))


@inner_loop
def times_matrix(gaussian: Array, vector: Array, out: Array) -> tuple[float, float]:
    """``out = matrix @ vector``. Returns the vector's products with that, and with the Gaussian's own vector."""
    size = len(gaussian) - 1
    width = len(vector)
    for j in range(0, width, WIDTH):
        total = spread(0.0)
        for i in range(size):
            total += vector[i] * load(gaussian, i * width + j)
        store(out, j, total)
    quadratic = linear = 0.0
    for i in range(size):
        quadratic += vector[i] * out[i]
        linear += vector[i] * gaussian[size, i]
    return max(quadratic, 0.0), linear


@inner_loop
def condition_on(gaussian: Array, cross: Array, innovation: float, precision: float) -> None:
    """As `steps.condition_on`."""
    add_multiple(gaussian[-1], cross, innovation * precision)
    add_outer(gaussian, cross, -precision, len(gaussian) - 1)


@inner_loop
def transform(gaussian: Array, dense: Dense, kind: int, transposed: bool, scratch: Array) -> None:
    """The matrix becomes ``T matrix T'``, and the vector ``T vector``; or the same with T transposed."""
    size = len(gaussian) - 1
    width = gaussian.shape[1]
    target, source = (COLUMN, ROW) if transposed else (ROW, COLUMN)
    for j in range(0, width, WIDTH):
        diagonal = load(dense.diagonals, kind * width + j)
        for i in range(size + 1):
            store(scratch, i * width + j, load(gaussian, i * width + j) * diagonal)
        for coupling in range(len(dense.places)):
            column = dense.couplings[kind, coupling] * load(dense.units, dense.places[coupling, target] * width + j)
            taken = dense.places[coupling, source]
            for i in range(size + 1):
                store(scratch, i * width + j, load(scratch, i * width + j) + gaussian[i, taken] * column)
    for j in range(0, width, WIDTH):
        for i in range(size):
            store(gaussian, i * width + j, dense.diagonals[kind, i] * load(scratch, i * width + j))
        store(gaussian, size * width + j, load(scratch, size * width + j))
    for coupling in range(len(dense.places)):
        row = dense.places[coupling, target]
        taken = dense.places[coupling, source]
        add_multiple(gaussian[row], scratch[taken], dense.couplings[kind, coupling])


@inner_loop
def times_transposed(vector: Array, dense: Dense, kind: int, scratch: Array) -> None:
    """Replaces ``vector`` by ``T' vector``."""
    for j in range(0, len(vector), WIDTH):
        store(scratch, j, load(vector, j) * load(dense.diagonals[kind], j))
    for coupling in range(len(dense.places)):
        row = dense.places[coupling, ROW]
        column = dense.places[coupling, COLUMN]
        add_multiple(scratch, dense.units[column], dense.couplings[kind, coupling] * vector[row])
    copy_into(vector, scratch)


@inner_loop
def predict(gaussian: Array, dense: Dense, kind: int, scratch: Array) -> None:
    """As `steps.predict`."""
    transform(gaussian, dense, kind, False, scratch)
    covariance = dense.covariances[kind]
    for j in range(0, covariance.size, WIDTH):
        store(gaussian, j, load(gaussian, j) + load(covariance, j))


@inner_loop
def integrate_shock(information: Array, direction: Array, variance: float, cross: Array) -> None:
    """Integrates a shock out of the later observations' likelihood, as if by observing a zero along its direction."""
    quadratic, linear = times_matrix(information, direction, cross)
    condition_on(information, cross, -linear, variance / (1 + variance * quadratic))


@inner_loop
def join(past: Array, future: Array, equations: Array, out: Array) -> None:
    """The smoother's N and r at one time, from the filter (P, a) and the later observations' information (Ω, ω).

    This is the two-filter formula: they solve ``(I + Ω P) [N, r] = [Ω, ω - Ω a]``. ``equations`` is (m, 2 m + 1).
    """
    size = len(past) - 1
    for i in range(size):
        for j in range(size + 1):
            total = 0.0
            for k in range(size):
                total += future[i, k] * past[j, k]
            if j < size:
                equations[i, j] = total + (i == j)
                equations[i, size + j] = future[i, j]
            else:
                equations[i, 2 * size] = future[size, i] - total
    eliminate(equations)
    for i in range(size):
        out[size, i] = equations[i, 2 * size]
        for j in range(size):
            out[i, j] = 0.5 * (equations[i, size + j] + equations[j, size + i])


@inner_loop
def eliminate(equations: Array) -> None:
    """Gauss-Jordan with partial pivoting. The columns past the square become the solutions."""
    size, width = equations.shape
    for j in range(size):
        pivot = j
        for i in range(j + 1, size):
            if abs(equations[i, j]) > abs(equations[pivot, j]):
                pivot = i
        reciprocal = 1 / equations[pivot, j]
        for k in range(j, width):
            leading = equations[pivot, k] * reciprocal
            equations[pivot, k] = equations[j, k]
            equations[j, k] = leading
        for i in range(size):
            factor = equations[i, j] if i != j else 0.0
            for k in range(j + 1, width):
                equations[i, k] -= factor * equations[j, k]
