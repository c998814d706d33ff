"""A finite basis for the kernel ``exp(-|d|**2 / length**2)`` in two dimensions.

By Mehler's formula the kernel in one dimension is a sum of products of Hermite functions, with geometrically
falling weights. Pairs up to a total degree give 45 functions where a box of sines needs about 200, and have no
boundary for an outlier to cross: far from the origin they fade, and leave the linear mean.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np
from numpy.polynomial.hermite_e import herme2poly

from shiftzoo.models.engines.numerics import Array, inlined, kernel, vector_kernel, vector_math

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# The same formulas serve NumPy and PyTensor.
Operand: TypeAlias = "Array | TensorVariable"
_Length = TypeVar("_Length", float, Array)

DEGREE = 8
# For each basis function, its degree in the log variance and in the return.
PAIRS = np.array([(i, j) for i in range(DEGREE + 1) for j in range(DEGREE + 1 - i)])
SIZE = len(PAIRS)
ROOTS = np.sqrt(np.arange(DEGREE + 2.0))
# Of the normalised Hermite polynomials: a row for each power, and a column for each degree.
_COEFFICIENTS = np.column_stack(
    [np.pad(herme2poly([0] * n + [1]), (0, DEGREE - n)) / math.sqrt(math.factorial(n)) for n in range(DEGREE + 1)]
)


def expansion(length: _Length) -> tuple[_Length, _Length, _Length, _Length]:
    """The ratio of successive weights, the envelope's rate and height, and the recurrence's gain."""
    ratio = 3 / (3 + length * length)
    rate = ratio / 3
    height = ((1 - ratio * ratio) ** 0.5) ** 0.5
    gain = (2 / 3 * ratio * (1 + ratio)) ** 0.5
    return ratio, rate, height, gain


compiled_expansion = inlined(expansion)


def features(v: Operand, x: Operand, length: Operand, exp: Callable[[Operand], Operand] = np.exp) -> Operand:
    """The basis functions along a new last axis, for NumPy arrays or, given its ``exp``, for PyTensor variables.

    By Horner's rule for all degrees at once: the recurrence would make a graph that takes minutes to compile.
    """
    ratio, rate, height, gain = expansion(length[..., None])

    def hermite(at: Operand) -> Operand:
        polynomials = _COEFFICIENTS[-1]
        for coefficients in _COEFFICIENTS[-2::-1]:
            polynomials = polynomials * (gain / ratio**0.5 * at) + coefficients
        return height * exp(-rate * at * at) * ratio ** (np.arange(DEGREE + 1) / 2) * polynomials

    return hermite(v[..., None])[..., PAIRS[:, 0]] * hermite(x[..., None])[..., PAIRS[:, 1]]


@vector_kernel
def hermite_table(at: Array, lengths: Array) -> Array:
    """Row ``n + 1`` holds the function of degree ``n`` at each point. Row 0 is zero, to start the recurrence."""
    table = np.zeros((DEGREE + 2, len(at)))
    ratios = np.empty(len(at))
    gains = np.empty(len(at))
    for i in range(len(at)):
        ratios[i], rate, height, gains[i] = compiled_expansion(lengths[i])
        table[1, i] = height * vector_math.exp(-min(rate * at[i] * at[i], 300.0))
    for n in range(DEGREE):
        for i in range(len(at)):
            table[n + 2, i] = (gains[i] * at[i] * table[n + 1, i] - ratios[i] * ROOTS[n] * table[n, i]) / ROOTS[n + 1]
    return table


@vector_kernel
def hermite_slopes(table: Array, at: Array, length: float) -> tuple[Array, Array]:
    """Each function's derivatives by its argument and by the length, a row per degree."""
    ratio, rate, _, gain = compiled_expansion(length)
    ratio_slope = -2 * length * ratio * rate
    by_point = np.empty((DEGREE + 1, len(at)))
    by_length = np.empty((DEGREE + 1, len(at)))
    for n in range(DEGREE + 1):
        growth = n / (2 * ratio) - ratio / (2 * (1 - ratio * ratio))
        for i in range(len(at)):
            value = table[n + 1, i]
            lowered = gain * math.sqrt(n) * table[n, i]
            by_point[n, i] = lowered - 2 * rate * at[i] * value
            by_length[n, i] = ratio_slope * (value * (growth - at[i] * at[i] / 3) + at[i] * lowered / (2 * (1 + ratio)))
    return by_point, by_length


@kernel
def polynomials(length: float) -> tuple[float, Array]:
    """The envelope's rate, and the polynomials under it: a row for each power, and a column for each degree."""
    ratio, rate, height, gain = compiled_expansion(length)
    out = np.empty((DEGREE + 1, DEGREE + 1))
    for power in range(DEGREE + 1):
        for degree in range(DEGREE + 1):
            out[power, degree] = (
                height * gain**power * math.sqrt(ratio) ** (degree - power) * _COEFFICIENTS[power, degree]
            )
    return rate, out


@inlined
def nonlinear_part(at: float, rate: float, powers: Array) -> tuple[float, float]:
    """``exp(-rate at²)`` times a polynomial, and its derivative, by Horner's rule."""
    value = powers[DEGREE]
    slope = 0.0
    at = min(max(at, -1e3), 1e3)
    for power in range(DEGREE - 1, -1, -1):
        slope = slope * at + value
        value = value * at + powers[power]
    envelope = vector_math.exp(-rate * at * at)
    return envelope * value, envelope * (slope - 2 * rate * at * value)
