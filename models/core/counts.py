"""Residuals of counts, and the misfits that only counts can have."""

import numpy as np
from scipy import special

from shiftzoo.models.core import thresholds
from shiftzoo.models.core.residuals import Misfit, judged
from shiftzoo.models.engines.numerics import Array

# Beyond this normal score, a cumulative probability is too near zero or one to be trusted.
_FAR_TAIL = 6


def quantile_residuals(below: Array, through: Array, fallback: Array) -> Array:
    """Dunn and Smyth's randomised residuals. ``fallback`` serves in the far tails, where probabilities run out."""
    scores = special.ndtri(below + np.random.default_rng(0).random(len(below)) * (through - below))
    return np.where(np.abs(scores) < _FAR_TAIL, scores, fallback)


def poisson_residuals(counts: Array, mean: Array) -> Array:
    mean = np.maximum(mean, 1e-9)
    deviance = np.sign(counts - mean) * np.sqrt(2 * np.fmax(special.kl_div(counts, mean), 0.0))
    below = np.where(counts > 0, special.gammaincc(np.maximum(counts, 1e-9), mean), 0.0)
    return quantile_residuals(below, special.gammaincc(counts + 1, mean), deviance)


def dispersion_misfits(counts: Array, mean: Array, variance: Array) -> list[Misfit]:
    """Pearson's ratio, with the extra spread that it has where events are rare."""
    live = variance > 1e-6
    if live.sum() < thresholds.FEWEST_POINTS_FOR_DISPERSION:
        return []
    ratio = float(np.sum((counts - mean)[live] ** 2 / variance[live]) / (live.sum() - 2))
    freedom = (live.sum() - 2) / (1 + 0.5 * np.mean(1 / variance[live]))
    above = float(special.chdtrc(freedom, ratio * freedom))
    seen = f"their variance is {ratio:,.3g} times what the model allows"
    over = f"The counts are overdispersed: {seen}. Changes may be reported that are not real, and dates are too sure."
    under = f"The counts are underdispersed: {seen}. A real change may be missed."
    return [
        judged("overdispersion", ratio, above, ratio > thresholds.MOST_DISPERSION, over),
        judged("underdispersion", ratio, 1 - above, ratio < thresholds.LEAST_DISPERSION, under),
    ]
