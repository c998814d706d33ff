"""What the recursions are told of a family of segments.

A family's functions come as C pointers, so that one cached copy of each recursion serves them all.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numba
import numpy as np

from shiftzoo.models.engines.numerics.arrays import Array, as_pointer, kernel

# ``log_marginals(out, sums, constants, shared, scratch, first, stop)`` writes into ``out[i]`` the log marginal
# likelihood of the segment from ``first + i`` up to ``stop``.
LogMarginals = Callable[[Array, Array, Array, float, Array, int, int], None]
# ``prepare(sums, constants, shared, scratch, whole)`` fills ``scratch``, and returns the bound for pruning.
Prepare = Callable[[Array, Array, float, Array, bool], float]

# As ``fixed``, the number of changes: it is inferred.
FREE = -1
_MATRIX = numba.float64[:, ::1]
_VECTOR = numba.float64[::1]
_LOG_MARGINALS = numba.void(_VECTOR, _MATRIX, _VECTOR, numba.float64, _MATRIX, numba.int64, numba.int64)
_PREPARE = numba.float64(_MATRIX, _VECTOR, numba.float64, _MATRIX, numba.boolean)


class Segments(NamedTuple):
    """A family's two functions and its statistics, and the prior's rules. ``clock`` has each observed point's time."""

    log_marginals: LogMarginals
    prepare: Prepare
    sums: Array
    constants: Array
    clock: Array
    fixed: int
    min_length: int
    thinned: bool


@cache
def pointers(log_marginals: LogMarginals, prepare: Prepare) -> tuple[LogMarginals, Prepare]:
    return as_pointer(log_marginals, _LOG_MARGINALS), as_pointer(prepare, _PREPARE)


@kernel
def scratch_for(segments: Segments, shared: float, whole: bool) -> tuple[Array, float]:
    """What the family works out once for each value of its shared parameter, and its bound for pruning."""
    scratch = np.empty((2, len(segments.clock) + 1))
    return scratch, segments.prepare(segments.sums, segments.constants, shared, scratch, whole)


def tabulated(segments: Segments, shared: float) -> Segments:
    """The same at one value of the shared parameter, with every segment's log marginal worked out beforehand."""
    look_up, stored_bound = pointers(_look_up, _stored_bound)
    table, bound = _tabulate(segments, shared)
    return segments._replace(log_marginals=look_up, prepare=stored_bound, sums=table, constants=bound)


@kernel
def _tabulate(segments: Segments, shared: float) -> tuple[Array, Array]:
    count = len(segments.clock)
    scratch, bound = scratch_for(segments, shared, True)
    table = np.empty((1, count * (count + 1) // 2))
    for stop in range(1, count + 1):
        row = table[0][stop * (stop - 1) // 2 : stop * (stop + 1) // 2]
        segments.log_marginals(row, segments.sums, segments.constants, shared, scratch, 0, stop)
    return table, np.full(1, bound)


@kernel
def _look_up(out: Array, sums: Array, constants: Array, shared: float, scratch: Array, first: int, stop: int) -> None:
    origin = np.uint64(stop * (stop - 1) // 2 + first)
    for i in range(len(out)):
        out[i] = sums[0, origin + np.uint64(i)]


@kernel
def _stored_bound(sums: Array, constants: Array, shared: float, scratch: Array, whole: bool) -> float:
    return constants[0]
