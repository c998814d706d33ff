"""Importance weights, and systematic resampling by them."""

import numpy as np
from scipy.special import softmax

from shiftzoo.models.engines.numerics.arrays import Array, Generator, kernel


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
    for _ in range(60):
        if effective_size(log_weights) >= least:
            break
        log_weights = 0.7 * log_weights
    return softmax(log_weights)


def pareto_k(log_weights: Array) -> float:
    """The tail shape of importance weights, by Zhang and Stephens' fit as PSIS uses it. ArviZ keeps its own private."""
    ordered = np.sort(log_weights - log_weights.max())
    edge = max(ordered[-int(np.ceil(min(len(ordered) / 5, 3 * np.sqrt(len(ordered))))) - 1], -708.0)
    tail = np.exp(ordered[ordered > edge]) - np.exp(edge)
    if len(tail) < 5:
        return np.inf
    count = 30 + int(np.sqrt(len(tail)))
    with np.errstate(all="ignore"):
        rates = 1 / tail[-1] + (1 - np.sqrt(count / (np.arange(count) + 0.5))) / (
            3 * tail[int(len(tail) / 4 + 0.5) - 1]
        )
        shapes = np.log1p(-rates[:, None] * tail).mean(axis=1)
        shape = np.log1p(-(softmax(len(tail) * (np.log(-rates / shapes) - shapes - 1)) @ rates) * tail).mean()
    # Drawn a little towards a half, as by ten points there.
    return float((len(tail) * shape + 5) / (len(tail) + 10))
