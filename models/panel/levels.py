"""Kalman filters of a local level in every column at once. Arrays are (times, series), and missing cells are NaN.

The inner loops run across the series, so that they are vectorised.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import Array, inlined, vector_kernel, vector_math
from shiftzoo.models.engines.state_space.filtering import LOG_TWO_PI


class Walks(NamedTuple):
    """The variances of each series' own level, which starts about zero."""

    noise: Array
    wandering: Array  # of an ordinary step
    start: Array
    jumps: Array  # (2, series): what a small jump adds to a step, and a large one
    moved: Array  # (times, series): 0 for no jump, 1 for a small one and 2 for a large one


@inlined
def _jump_variance(walks: Walks, t: int, i: int) -> float:
    kind = walks.moved[t, i]
    return (kind == 1) * walks.jumps[0, i] + (kind == 2) * walks.jumps[1, i]


@inlined
def step_variance(walks: Walks, t: int, i: int) -> float:
    """The variance of series ``i``'s move into time ``t``."""
    jump = _jump_variance(walks, t, i)
    return walks.wandering[i] + jump if t else walks.start[i]


@inlined
def is_seen(value: float) -> bool:
    return value == value


@vector_kernel
def filtered(walks: Walks, values: Array) -> Array:
    """(3, times, series): each level's mean and variance given the points so far, and the standardised errors."""
    length, width = values.shape
    out = np.empty((3, length, width))
    mean = np.zeros(width)
    variance = np.zeros(width)
    for t in range(length):
        for i in range(width):
            predicted = variance[i] + step_variance(walks, t, i)
            seen = is_seen(values[t, i])
            precision = 1 / (predicted + walks.noise[i])
            out[2, t, i] = (values[t, i] - mean[i]) * math.sqrt(precision)
            mean[i] += predicted * precision * (values[t, i] - mean[i]) if seen else 0.0
            variance[i] = predicted * walks.noise[i] * precision if seen else predicted
            out[0, t, i] = mean[i]
            out[1, t, i] = variance[i]
    return out


@vector_kernel
def draw_levels(walks: Walks, values: Array, normals: Array) -> Array:
    """Forward filtering and backward sampling. Overwrites the standard ``normals`` with the levels."""
    moments = filtered(walks, values)
    length, width = values.shape
    for i in range(width):
        normals[-1, i] = moments[0, -1, i] + math.sqrt(moments[1, -1, i]) * normals[-1, i]
    for t in range(length - 2, -1, -1):
        for i in range(width):
            step = step_variance(walks, t + 1, i)
            gain = moments[1, t, i] / (moments[1, t, i] + step)
            mean = moments[0, t, i] + gain * (normals[t + 1, i] - moments[0, t, i])
            normals[t, i] = mean + math.sqrt(gain * step) * normals[t, i]
    return normals


@vector_kernel
def cross_products(walks: Walks, values: Array, regressors: Array) -> tuple[Array, Array]:
    """(columns + 1, columns + 1, series): those of the whitened ``regressors`` and, last, the whitened values.

    Also the log of each series' normalising constant.
    """
    length, width = values.shape
    size = regressors.shape[1] + 1
    products = np.zeros((size, size, width))
    means = np.zeros((size, width))
    errors = np.empty((size, width))
    variance = np.zeros(width)
    gain = np.empty(width)
    weight = np.empty(width)
    constants = np.zeros(width)
    for t in range(length):
        for i in range(width):
            predicted = variance[i] + step_variance(walks, t, i)
            seen = is_seen(values[t, i])
            precision = 1 / (predicted + walks.noise[i])
            constant = 0.5 * (vector_math.log(precision) - LOG_TWO_PI)
            constants[i] += constant if seen else 0.0
            weight[i] = precision if seen else 0.0
            gain[i] = predicted * weight[i]
            variance[i] = gain[i] * walks.noise[i] if seen else predicted
            errors[size - 1, i] = values[t, i] - means[size - 1, i] if seen else 0.0
        for a in range(size - 1):
            for i in range(width):
                errors[a, i] = regressors[t, a] - means[a, i]
        for a in range(size):
            for i in range(width):
                means[a, i] += gain[i] * errors[a, i]
            for b in range(a + 1):
                for i in range(width):
                    products[a, b, i] += weight[i] * errors[a, i] * errors[b, i]
    for a in range(size):
        for b in range(a):
            for i in range(width):
                products[b, a, i] = products[a, b, i]
    return products, constants


@vector_kernel
def pool_errors(values: Array, levels: Array, noise: Array, loading: Array) -> Array:
    """(2, times): the precision and the information that the errors give about a term with this loading."""
    out = np.empty((2, len(values)))
    scaled = loading / noise
    for t in range(len(values)):
        precision = information = 0.0
        for i in range(len(loading)):
            seen = is_seen(values[t, i])
            precision += scaled[i] * loading[i] if seen else 0.0
            information += scaled[i] * (values[t, i] - levels[t, i]) if seen else 0.0
        out[0, t] = precision
        out[1, t] = information
    return out


@vector_kernel
def jump_variances(walks: Walks) -> Array:
    """(times, series): what its jump adds to the variance of each step."""
    length, width = walks.moved.shape
    out = np.empty((length, width))
    for t in range(length):
        for i in range(width):
            out[t, i] = _jump_variance(walks, t, i)
    return out


@vector_kernel
def subtract_product(values: Array, regressors: Array, coefficients: Array, out: Array) -> Array:
    """``values`` less ``regressors`` (times, columns) times ``coefficients`` (columns, series), in ``out``."""
    for t in range(len(values)):
        for i in range(values.shape[1]):
            out[t, i] = values[t, i]
        for a in range(len(coefficients)):
            for i in range(values.shape[1]):
                out[t, i] -= regressors[t, a] * coefficients[a, i]
    return out


@vector_kernel
def draw_walk(precisions: Array, information: Array, normals: Array) -> Array:
    """Forward filtering and backward sampling of a standard random walk from zero, given what each time says of it."""
    means = np.zeros(len(normals))
    variances = np.zeros(len(normals))
    path = np.zeros(len(normals))
    for t in range(1, len(normals)):
        variances[t] = 1 / (1 / (variances[t - 1] + 1) + precisions[t])
        means[t] = variances[t] * (means[t - 1] / (variances[t - 1] + 1) + information[t])
    path[-1] = means[-1] + math.sqrt(variances[-1]) * normals[-1]
    for t in range(len(normals) - 2, 0, -1):
        gain = variances[t] / (variances[t] + 1)
        path[t] = means[t] + gain * (path[t + 1] - means[t]) + math.sqrt(gain) * normals[t]
    return path
