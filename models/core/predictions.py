"""One-step-ahead predictions, each a mixture of Student-t densities."""

from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.lazy import stats
from shiftzoo.models.engines.numerics import Array

# Degrees of freedom that stand for a normal density.
NORMAL = 1e12


class StudentT(NamedTuple):
    location: Array
    scale: Array
    freedom: Array


class OneStep(NamedTuple):
    """Each point predicted from those before it. Every array is (parameter vectors, times).

    Attributes
    ----------
    log_density : ndarray
        Of the point, and zero if it is not scored.
    predicted : tuple of ndarray
        The location, scale and degrees of freedom of a component of the predictive mixture, drawn by its weight.
    updated : tuple of ndarray
        The same, drawn given the point itself.
    pit : ndarray, optional
        The point's probability integral transform under ``predicted``, where that is not a Student-t.

    Examples
    --------
    >>> import numpy as np
    >>> from shiftzoo import extend
    >>> isinstance(extend.single_component(np.array([0.0, np.nan]), np.zeros((1, 2)), np.ones(1)), extend.OneStep)
    True
    """

    log_density: Array
    predicted: StudentT
    updated: StudentT
    pit: Array | None = None


class SampledStep(OneStep):
    """With a draw of each point from ``predicted``, which the CRPS needs where that is not a Student-t.

    The draw is an attribute and not a field, since callers unpack the four fields.
    """

    sample: Array


def with_sample(steps: OneStep, sample: Array) -> SampledStep:
    sampled = SampledStep(*steps)
    sampled.sample = sample
    return sampled


def single_component(y: Array, location: Array, scale: Array, freedom: Array | float = NORMAL) -> OneStep:
    """Predictions that are each one normal or Student-t density.

    Parameters
    ----------
    y : ndarray
        The observations, NaN where a point is not scored.
    location, scale : ndarray
        Of each prediction. Together they broadcast to (parameter vectors, times).
    freedom : ndarray or float, optional
        The degrees of freedom. The default gives a normal density.

    Returns
    -------
    OneStep
        What a model's ``one_step`` must return.

    Examples
    --------
    >>> import numpy as np
    >>> from shiftzoo import extend
    >>> extend.single_component(np.array([0.0, np.nan]), np.zeros((1, 2)), np.ones(1)).log_density.round(3)
    array([[-0.919,  0.   ]])
    """
    with np.errstate(all="ignore"):
        family = stats.norm if np.all(freedom >= NORMAL) else stats.t(np.minimum(freedom, NORMAL))
        log_density = np.where(np.isnan(y), 0.0, family.logpdf((y - location) / scale) - np.log(scale))
    log_density, *parts = np.broadcast_arrays(log_density, location, scale, np.minimum(freedom, NORMAL))
    return OneStep(log_density, StudentT(*parts), StudentT(*parts))


def sample_crps(sample: Array, y: float, weights: Array | None = None) -> float:
    """The continuous ranked probability score of weighted draws: ``E|X - y| - E|X - X'| / 2``."""
    order = np.argsort(sample)
    ordered = sample[order]
    shares = np.full(len(order), 1 / len(order)) if weights is None else weights[order]
    below = np.cumsum(shares)[:-1]
    # The divisor leaves out each draw's distance from itself.
    half_spread = np.diff(ordered) @ (below * (1 - below)) / max(1 - shares @ shares, 1e-12)
    return float(shares @ np.abs(ordered - y) - half_spread)
