"""Banded transition matrices, for a chain that moves only a few states at a step, such as a gridded autoregression."""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import Array, kernel, vector_math
from shiftzoo.models.engines.numerics.inline_steps import inline_step
from shiftzoo.models.engines.numerics.lanes import WIDTH, load, spread, store

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
# The band is placed by dividing by phi. One this small already makes it as wide as the grid.
_LEAST_SLOPE = 1e-9


class Banded(NamedTuple):
    """A square matrix in blocks of `WIDTH` rows, each of which is zero outside an even number of adjacent columns."""

    weights: Array  # (blocks, columns in the band, WIDTH)
    first: Array  # (blocks,): the column at which the band starts


@kernel
def autoregression(grid: Array, phi: float, band: float, forward: bool) -> Banded:
    """The transition of ``x[t + 1] = phi x[t] + N(0, 1)`` by the trapezoid rule, for innovations up to ``band``.

    The ``grid`` is evenly spaced, and its length is a multiple of `WIDTH`. The ``forward`` matrix has a row for each
    next state, so it predicts a distribution. The other is its transpose, which takes expectations.
    """
    size = len(grid)
    step = grid[1] - grid[0]
    slope = math.copysign(max(abs(phi), _LEAST_SLOPE), phi)
    # A row's band is centred on its own grid point times this.
    gain = 1 / slope if forward else slope
    half_width = band / abs(slope) if forward else band
    width = int(min(size, 2 * math.ceil(half_width / step + abs(gain) * WIDTH / 2 + 0.5)))
    weights = np.empty((size // WIDTH, width, WIDTH))
    first = np.empty(size // WIDTH, np.int64)
    for block in range(size // WIDTH):
        middle = gain * (grid[block * WIDTH] + step * (WIDTH - 1) / 2)
        first[block] = int(min(max((middle - grid[0]) / step - width / 2 + 1, 0), size - width))
        rows = load(grid, block * WIDTH)
        for i in range(width):
            column = grid[first[block] + i]
            innovation = rows - phi * column if forward else column - phi * rows
            density = vector_math.exp(-0.5 * innovation * innovation)
            store(weights, (block * width + i) * WIDTH, density * (step / _ROOT_TWO_PI))
    return Banded(weights, first)


@inline_step
def multiply(out: Array, matrix: Banded, vector: Array, factor: float) -> None:
    """Writes ``factor * matrix @ vector``."""
    weights, first = matrix
    width = weights.shape[1]
    for block in range(len(first)):
        # Two sums, so that each addition need not wait for the one before.
        even = odd = spread(0.0)
        # Unsigned, so that numba leaves out its test for a negative index.
        start = np.uint64(first[block])
        for i in range(0, width, 2):
            at = (block * width + i) * WIDTH
            even = even + load(weights, at) * vector[start + np.uint64(i)]
            odd = odd + load(weights, at + WIDTH) * vector[start + np.uint64(i + 1)]
        store(out, block * WIDTH, (even + odd) * factor)


@inline_step
def copy_row(out: Array, matrix: Banded, row: int) -> tuple[int, int]:
    """Writes the row's band to the start of ``out``. Returns its first column and its width."""
    block = row // WIDTH
    lane = row % WIDTH
    width = matrix.weights.shape[1]
    for i in range(width):
        out[i] = matrix.weights[block, i, lane]
    return matrix.first[block], width
