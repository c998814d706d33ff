"""From blocks to the sparse matrices of the whole state."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import Array, inner_kernel, inner_loop, kernel, lane_kernel, lanes
from shiftzoo.models.engines.numerics.callbacks import MATRIX, NUMBER, VECTOR, address_of, as_matrix, call
from shiftzoo.models.engines.numerics.lanes import WIDTH, gather
from shiftzoo.models.engines.state_space.system import Matrices, Structure, System

# ``function(parameters, step, transition, root)`` is given an identity and zeros, and makes them its own T and R.
BlockFunction = Callable[[Array, float, Array, Array], None]

# The columns of `Structure.blocks`, and of `Structure.entries`.
ADDRESS, FIRST_PARAMETER, PARAMETER_COUNT, FIRST_STATE, SIZE, SHOCKS, STATIONARY = range(7)
ROW, COLUMN, BLOCK, PLACE = range(4)


class PlacedBlock(NamedTuple):
    """A block with its places in the whole. Blocks may share a state: what they do to it adds up."""

    function: BlockFunction
    parameters: Sequence[int]
    states: Sequence[int]
    shocks: int
    # Whether it starts where an infinite step would leave it. That step's ``root`` is square.
    stationary: bool
    steps: Array  # (n - 1,): nothing happens over a step of zero


def step_table(blocks: Sequence[PlacedBlock]) -> tuple[Array, Array]:
    """`System.steps` and `System.step_kinds`."""
    steps = np.column_stack([block.steps for block in blocks])
    if not len(steps) or np.all(steps == steps[0]):
        return steps[:1].copy(), np.zeros(len(steps) + 1, np.int64)
    distinct, kinds = np.unique(steps, axis=0, return_inverse=True)
    return np.ascontiguousarray(distinct), np.r_[0, kinds.ravel()]


def make_structure(blocks: Sequence[PlacedBlock], probes: Array) -> Structure:
    """``probes`` are parameter vectors in general position, at which no entry is zero by chance."""
    table = []
    changes = []
    shocks = []
    first_parameter = first_state = first_shock = 0
    for number, block in enumerate(blocks):
        size = len(block.states)
        address = address_of(block.function, VECTOR, NUMBER, MATRIX, MATRIX)
        table.append(
            [address, first_parameter, len(block.parameters), first_state, size, block.shocks, block.stationary]
        )
        in_change, in_root = _used_entries(block, address, probes)
        changes += [[block.states[i], block.states[j], number, i * size + j] for i, j in in_change]
        shocks += [[block.states[i], first_shock + j, number, size**2 + i * block.shocks + j] for i, j in in_root]
        first_parameter += len(block.parameters)
        first_state += size
        first_shock += block.shocks
    columns = np.array([entry[COLUMN] for entry in shocks])
    return Structure(
        blocks=_table(table, 7),
        parameters=_table([place for block in blocks for place in block.parameters], 1),
        states=_table([state for block in blocks for state in block.states], 1),
        entries=_table(changes + shocks, 4),
        pairs=_table(len(changes) + np.argwhere(columns[:, None] == columns), 2),
        change_count=len(changes),
        shock_count=first_shock,
    )


def _table(rows: object, width: int) -> Array:
    return np.array(rows, np.int64, order="C").reshape(-1, width)


def _used_entries(block: PlacedBlock, address: int, probes: Array) -> tuple[Array, Array]:
    """The rows and columns at which T - I, and R, are not always zero."""
    size = len(block.states)
    in_change = np.zeros((size, size), bool)
    in_root = np.zeros((size, block.shocks), bool)
    steps = np.unique(block.steps[block.steps > 0]).astype(float)
    for theta in probes:
        _mark_used(address, theta[list(block.parameters)], steps, in_change, in_root)
    return np.argwhere(in_change), np.argwhere(in_root)


@kernel
def _mark_used(address: int, parameters: Array, steps: Array, in_change: Array, in_root: Array) -> None:
    """Every step is tried, since an entry may belong to one alone, as a lag's does in an autoregression."""
    size, shocks = in_root.shape
    for step in steps:
        transition = np.zeros((size, size))
        root = np.zeros((size, shocks))
        for i in range(size):
            transition[i, i] = 1.0
        call(address, (parameters, step, transition, root))
        for i in range(size):
            for j in range(size):
                in_change[i, j] |= transition[i, j] != (i == j)
            for j in range(shocks):
                in_root[i, j] |= root[i, j] != 0


@inner_kernel
def new_scratch(structure: Structure, state_size: int) -> Array:
    """Room for any block's T, R and parameters."""
    return np.empty(state_size * (2 * state_size + structure.shock_count) + len(structure.parameters))


@inner_loop
def _call_block(structure: Structure, number: int, theta: Array, step: float, shocks: int, scratch: Array) -> None:
    """Leaves the block's T - I at the start of ``scratch``, and its R after that."""
    block = structure.blocks[number]
    size = block[SIZE]
    end = size * (size + shocks)
    transition = as_matrix(scratch, size, size)
    root = as_matrix(scratch[size * size :], size, shocks)
    parameters = scratch[end : end + block[PARAMETER_COUNT]]
    for i in range(len(parameters)):
        parameters[i] = theta[structure.parameters[block[FIRST_PARAMETER] + i, 0]]
    for i in range(end):
        scratch[i] = 0.0
    if step > 0:
        for i in range(size):
            transition[i, i] = 1.0
        call(block[ADDRESS], (parameters, step, transition, root))
        for i in range(size):
            transition[i, i] -= 1.0


@inner_loop
def fill_step(structure: Structure, theta: Array, steps: Array, entries: Array, scratch: Array) -> None:
    """The entries of T - I and R over one step, which ``steps`` gives for each block."""
    for number in range(len(structure.blocks)):
        _call_block(structure, number, theta, steps[number], structure.blocks[number, SHOCKS], scratch)
        for entry in range(len(entries)):
            if structure.entries[entry, BLOCK] == number:
                entries[entry] = scratch[structure.entries[entry, PLACE]]


@lane_kernel
def matrices_at(system: System, theta: Array) -> Matrices:
    """The system's matrices for one parameter vector."""
    structure = system.structure
    state_size = len(system.start_sd)
    entries = np.empty((len(system.steps), len(structure.entries)))
    start_root = np.zeros((state_size, state_size))
    scratch = new_scratch(structure, state_size)
    for kind in range(len(entries)):
        fill_step(structure, theta, system.steps[kind], entries[kind], scratch)
    for i in range(state_size):
        start_root[i, i] = system.start_sd[i]
    for number in range(len(structure.blocks)):
        if structure.blocks[number, STATIONARY]:
            size = structure.blocks[number, SIZE]
            states = structure.states[structure.blocks[number, FIRST_STATE] :]
            _call_block(structure, number, theta, math.inf, size, scratch)
            for i in range(size):
                for j in range(size):
                    start_root[states[i, 0], states[j, 0]] += scratch[size * (size + i) + j]
    return Matrices(entries, start_root)


@inner_kernel
def lane_matrices(system: System, theta: Array, first: int) -> Matrices:
    """The system's matrices for the eight parameter vectors from row ``first`` on."""
    state_size = len(system.start_sd)
    count = min(WIDTH, len(theta) - first)
    entries = lanes.zeros((len(system.steps), len(system.structure.entries)))
    start_root = lanes.zeros((state_size, state_size))
    by_lane = np.empty((count, entries.size + start_root.size))
    for lane in range(count):
        own = matrices_at(system, theta[first + lane])
        for i in range(entries.size):
            by_lane[lane, i] = own.entries.flat[i]
        for i in range(start_root.size):
            by_lane[lane, entries.size + i] = own.start_root.flat[i]
    for i in range(entries.size):
        entries.flat[i] = gather(by_lane, 0, i)
    for i in range(start_root.size):
        start_root.flat[i] = gather(by_lane, 0, entries.size + i)
    return Matrices(entries, start_root)
