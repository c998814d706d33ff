"""Importance weights, kept as logs."""

import numpy as np
from scipy.special import softmax

from shiftzoo.models.core.arrays import Array, Generator


def effective_size(log_weights: Array) -> float:
    """Kish's effective sample size."""
    return float(1 / np.sum(softmax(log_weights) ** 2)) if np.isfinite(log_weights.max()) else 0.0


def systematic_resample(log_weights: Array, count: int, rng: Generator) -> Array:
    """Positions in ascending order. Copies stay side by side, where an autocorrelation can see them."""
    totals = np.cumsum(softmax(log_weights))
    return np.searchsorted(totals / totals[-1], (rng.random() + np.arange(count)) / count, side="right")


def tempered(log_weights: Array, least: float) -> Array:
    """Normalised weights, flattened just enough to have an effective size of about ``least``."""
    for _ in range(60):
        if effective_size(log_weights) >= least:
            break
        log_weights = 0.7 * log_weights
    return softmax(log_weights)
