"""What is done to one cloud of particles: weigh, summarise, resample, and move its parameters."""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.priors import families
from shiftzoo.models.engines.numerics import Array, kernel, vector_kernel, vector_math
from shiftzoo.models.engines.numerics.keyed_random import fill_normal
from shiftzoo.models.engines.numerics.lanes import WIDTH, at_least, greatest, load, spread, store

# Stands for a log weight of minus infinity or NaN, so that arithmetic stays finite.
DEAD = -1e300


class Cloud(NamedTuple):
    """A column per particle. With one shared column of ``theta``, ``z`` has no rows."""

    states: Array
    theta: Array
    z: Array
    log_weights: Array


@vector_kernel
def reweigh(log_weights: Array, log_density: Array, weights: Array) -> tuple[float, float]:
    """Adds the densities and normalises both kinds of weight. Returns the predictive log score and the ESS."""
    count = len(weights)
    whole = count - count % WIDTH
    tops = spread(DEAD)
    for i in range(0, whole, WIDTH):
        updated = at_least(load(log_weights, i) + load(log_density, i), DEAD)
        store(log_weights, i, updated)
        tops = at_least(updated, tops)
    top = greatest(tops)
    for i in range(whole, count):
        log_weights[i] = at_least(log_weights[i] + log_density[i], DEAD)
        top = max(top, log_weights[i])
    total = squares = 0.0
    for i in range(count):
        weights[i] = weight = vector_math.exp(at_least(log_weights[i] - top, -300.0))
        total += weight
        squares += weight * weight
    score = top + math.log(total)
    for i in range(count):
        log_weights[i] -= score
        weights[i] /= total
    return score, total * total / squares if top > DEAD else 0.0


@vector_kernel
def moments(values: Array, row: int, weights: Array) -> tuple[float, float]:
    mean = variance = 0.0
    for i in range(len(weights)):
        mean += weights[i] * at_least(values[row, i], DEAD)
    for i in range(len(weights)):
        gap = min(at_least(values[row, i] - mean, -1e100), 1e100)
        variance += weights[i] * gap * gap
    return mean, math.sqrt(variance)


@kernel
def gather(values: Array, ancestors: Array, spare: Array) -> None:
    for row in range(len(values)):
        for i in range(len(ancestors)):
            spare[i] = values[row, ancestors[i]]
        for i in range(len(ancestors)):
            values[row, i] = spare[i]


@vector_kernel
def shrink_and_jitter(cloud: Cloud, priors: Array, bandwidth: float, key: int) -> None:
    """Liu and West's move of evenly weighted parameters, which keeps their mean and covariance."""
    z = cloud.z
    size, count = cloud.z.shape
    mean = np.zeros(size)
    covariance = np.zeros((size, size))
    shocks = np.empty((size, count))
    for j in range(size):
        mean[j] = z[j].sum() / count
        for k in range(j + 1):
            total = 0.0
            for i in range(count):
                total += (z[j, i] - mean[j]) * (z[k, i] - mean[k])
            covariance[j, k] = covariance[k, j] = total / count
        covariance[j, j] = covariance[j, j] * (1 + 1e-9) + 1e-18
    root = bandwidth * np.linalg.cholesky(covariance)
    keep = math.sqrt(1 - bandwidth**2)
    fill_normal(shocks, key)
    for j in range(size):
        for i in range(count):
            z[j, i] = mean[j] + keep * (z[j, i] - mean[j])
        for k in range(j + 1):
            for i in range(count):
                z[j, i] += root[j, k] * shocks[k, i]
        prior = priors[j]
        for i in range(count):
            cloud.theta[j, i] = families.constrain(prior, z[j, i])[0]
