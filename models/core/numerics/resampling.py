"""Importance weights, and systematic resampling by them."""

import numpy as np
from scipy.special import softmax

from shiftzoo.models.core.numerics.arrays import Array, Generator, kernel


def effective_size(log_weights: Array) -> float:
    """Kish's effective sample size."""
    return float(1 / np.sum(softmax(log_weights) ** 2)) if np.isfinite(log_weights.max()) else 0.0


@kernel
def choose_ancestors(weights: Array, offset: float, ancestors: Array) -> None:
    """Systematic resampling. Counting where each particle's share ends leaves no branch to mispredict."""
    count = len(ancestors)
    ends, total = np.zeros(count + 1, np.int32), offset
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
