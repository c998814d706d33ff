"""The steps of the Kalman filter, on floats or on lanes. Every recursion of the engine is made of these.

``means`` has a row for each state and a column for each series that goes through the filter.
"""

from shiftzoo.models.engines.numerics import Array, inner_loop
from shiftzoo.models.engines.numerics.lanes import Lanes, at_least, sqrt
from shiftzoo.models.engines.state_space.blocks import COLUMN, ROW
from shiftzoo.models.engines.state_space.system import Structure

# Keeps an innovation's precision finite where neither the noise nor the states have any variance.
_LEAST_VARIANCE = 1e-300


@inner_loop
def _multiply(matrix: Array, structure: Structure, entries: Array, source: int, target: int, scratch: Array) -> None:
    places = structure.entries
    for entry in range(structure.change_count):
        for j in range(matrix.shape[1]):
            scratch[entry, j] = entries[entry] * matrix[places[entry, source], j]
    for entry in range(structure.change_count):
        for j in range(matrix.shape[1]):
            matrix[places[entry, target], j] += scratch[entry, j]


@inner_loop
def times_transition(matrix: Array, structure: Structure, entries: Array, scratch: Array) -> None:
    """Replaces ``matrix`` by T times it. ``scratch`` has a row for each entry of T - I, and is as wide."""
    _multiply(matrix, structure, entries, COLUMN, ROW, scratch)


@inner_loop
def times_transposed(matrix: Array, structure: Structure, entries: Array, scratch: Array) -> None:
    """As `times_transition`, by the transpose of T."""
    _multiply(matrix, structure, entries, ROW, COLUMN, scratch)


@inner_loop
def predict(means: Array, covariance: Array, structure: Structure, entries: Array, scratch: Array) -> None:
    """Moves the states on by one step: ``a = T a`` and ``P = T P T' + R R'``."""
    if structure.change_count:
        times_transition(means, structure, entries, scratch)
        times_transition(covariance, structure, entries, scratch)
        times_transition(covariance.T, structure, entries, scratch)
    places = structure.entries
    pairs = structure.pairs
    for pair in range(len(pairs)):
        first = pairs[pair, 0]
        second = pairs[pair, 1]
        covariance[places[first, ROW], places[second, ROW]] += entries[first] * entries[second]


@inner_loop
def project(matrix: Array, loading: Array, out: Array) -> None:
    """``out = loading @ matrix``, for a ``loading`` of floats that may be mostly zero."""
    for j in range(matrix.shape[1]):
        out[j] = loading[0] * matrix[0, j]
    for i in range(1, len(loading)):
        if loading[i]:
            for j in range(matrix.shape[1]):
                out[j] += loading[i] * matrix[i, j]


@inner_loop
def dot(first: Array, second: Array) -> Lanes:
    total = first[0] * second[0]
    for i in range(1, len(first)):
        total += first[i] * second[i]
    return total


@inner_loop
def signal_variance(covariance: Array, loading: Array, cross: Array) -> Lanes:
    """``Z P Z'``. It leaves ``P Z'``, the states' covariance with the observation, in ``cross``."""
    project(covariance, loading, cross)
    return at_least(dot(loading, cross), _LEAST_VARIANCE)


@inner_loop
def condition_on(means: Array, covariance: Array, cross: Array, innovations: Array, precision: Lanes) -> None:
    """Updates the states on one observation, whose ``innovations`` have this ``precision``."""
    for i in range(len(cross)):
        gain = cross[i] * precision
        for j in range(means.shape[1]):
            means[i, j] += gain * innovations[j]
        # One half is copied from the other, since rounding that is not symmetric would never be forgotten.
        for j in range(i + 1):
            covariance[j, i] = covariance[i, j] = covariance[i, j] - gain * cross[j]


@inner_loop
def times_own_transpose(root: Array, out: Array) -> None:
    for i in range(len(root)):
        for j in range(len(root)):
            out[i, j] = dot(root[i], root[j])


@inner_loop
def rotate_in(root: Array, row: Array) -> None:
    """Folds one more row of a least-squares problem into its upper triangular factor, by Givens rotations."""
    for j in range(len(root)):
        radius = sqrt(root[j, j] * root[j, j] + row[j] * row[j])
        cosine = root[j, j] / radius
        sine = row[j] / radius
        for k in range(j, len(row)):
            root[j, k], row[k] = cosine * root[j, k] + sine * row[k], cosine * row[k] - sine * root[j, k]
