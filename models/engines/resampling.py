"""Importance weights, and systematic resampling by them."""

import numpy as np
from scipy.special import softmax

from shiftzoo.models.engines.numerics.arrays import Array, Generator, kernel

# Each round of tempering multiplies the log weights by this. After the last round they are all but equal.
_TEMPERING_FACTOR = 0.7
_MOST_TEMPERINGS = 60
# The exponential of anything lower would be subnormal.
_LEAST_LOG_WEIGHT = -708.0
# Fewer weights than this say nothing of a tail's shape.
_SHORTEST_TAIL = 5
# PSIS draws the tail's shape towards a half, as if this many more points had that shape.
_PRIOR_POINTS = 10


def effective_size(log_weights: Array) -> float:
    """Kish's effective sample size."""
    return float(1 / np.sum(softmax(log_weights) ** 2)) if np.isfinite(log_weights.max()) else 0.0


@kernel
def choose_ancestors(weights: Array, offset: float, ancestors: Array) -> None:
    """Systematic resampling. Counting where each particle's share ends leaves no branch to mispredict."""
    count = len(ancestors)
    ends = np.zeros(count + 1, np.int32)
    total = offset
    for i in range(len(weights) - 1):
        total += count * weights[i]
        ends[np.uint64(min(int(total), count))] += 1
    passed = 0
    for i in range(count):
        passed += ends[i]
        ancestors[i] = passed


def systematic_resample(log_weights: Array, count: int, rng: Generator) -> Array:
    """Positions in ascending order. Copies stay side by side, where an autocorrelation can see them."""
    ancestors = np.empty(count, np.uint32)
    choose_ancestors(softmax(log_weights), 1 - rng.random(), ancestors)
    return ancestors


def tempered(log_weights: Array, least: float) -> Array:
    """Normalised weights, flattened just enough to have an effective size of about ``least``."""
    for _ in range(_MOST_TEMPERINGS):
        if effective_size(log_weights) >= least:
            break
        log_weights = _TEMPERING_FACTOR * log_weights
    return softmax(log_weights)


def pareto_k(log_weights: Array) -> float:
    """The tail shape of importance weights, by Zhang and Stephens' fit as PSIS uses it. ArviZ keeps its own private."""
    ordered = np.sort(log_weights - log_weights.max())
    tail_length = int(np.ceil(min(len(ordered) / 5, 3 * np.sqrt(len(ordered)))))
    threshold = max(ordered[-tail_length - 1], _LEAST_LOG_WEIGHT)
    tail = np.exp(ordered[ordered > threshold]) - np.exp(threshold)
    if len(tail) < _SHORTEST_TAIL:
        return np.inf
    # A grid of the generalised Pareto distribution's rate is averaged by its profile likelihood.
    count = 30 + int(np.sqrt(len(tail)))
    first_quartile = tail[int(len(tail) / 4 + 0.5) - 1]
    with np.errstate(all="ignore"):
        rates = 1 / tail[-1] + (1 - np.sqrt(count / (np.arange(count) + 0.5))) / (3 * first_quartile)
        shapes = np.log1p(-rates[:, None] * tail).mean(axis=1)
        log_likelihoods = len(tail) * (np.log(-rates / shapes) - shapes - 1)
        rate = softmax(log_likelihoods) @ rates
        shape = np.log1p(-rate * tail).mean()
    return float((len(tail) * shape + 0.5 * _PRIOR_POINTS) / (len(tail) + _PRIOR_POINTS))
