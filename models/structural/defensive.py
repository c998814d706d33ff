"""A defensive mixture for the path under counts: most paths come from the Gaussian model, and some from a wider one.

A count's log likelihood falls only linearly as the rate goes to zero, and a zero's does not fall at all. The Gaussian
model alone would seldom visit that tail, and would give it too little probability.
"""

import numpy as np

from shiftzoo.models.engines.numerics import Array, kernel
from shiftzoo.models.engines.numerics.keyed_random import subkey, uniform
from shiftzoo.models.structural.sites import NoiseForm, Observations

# The share of paths from the wide model. It is also the most efficiency that the mixture can cost.
_WIDE_SHARE = 0.1
# A quadratic follows a count's log likelihood while the signal's sd is under about this, and is widened beyond it.
_QUADRATIC_RANGE = 0.5
# Which of a row's subkeys makes that choice. Its normals count from zero, and its classes use -2.
_CHOICE_STREAM = -3


@kernel
def is_wide(keys: Array) -> Array:
    """Whether each key's path comes from the wide model."""
    chosen = np.empty(len(keys), np.bool_)
    for i in range(len(keys)):
        chosen[i] = uniform(subkey(keys[i], _CHOICE_STREAM)) < _WIDE_SHARE
    return chosen


def widened(noise: NoiseForm, narrow: Observations) -> Observations:
    """Sites with less curvature, and the same slope at the reference signal, so that the paths keep their centre."""
    widening = _widening(noise)
    centre = noise.reference[0]
    return narrow._replace(values=centre + widening * (narrow.values - centre), variances=widening * narrow.variances)


def either(takes_first: Array, first: Observations, second: Observations) -> tuple[Array, Array]:
    """Values and variances, with each row from one of two models."""
    rows = takes_first[:, None]
    return np.where(rows, first.values, second.values), np.where(rows, first.variances, second.variances)


def log_ratio(noise: NoiseForm, narrow: Observations, wide: Observations, signal: Array, log_gain: Array) -> Array:
    """For each row of ``signal``: the log of its density under the mixture, over that under the Gaussian model.

    ``log_gain`` is the wide model's log likelihood less the Gaussian model's.
    """
    narrow_squares = (narrow.values - signal) ** 2 / narrow.variances
    wide_squares = (wide.values - signal) ** 2 / wide.variances
    log_site_gain = 0.5 * np.sum(narrow_squares - wide_squares - np.log(_widening(noise)), 1, where=noise.observed)
    return np.logaddexp(np.log1p(-_WIDE_SHARE), np.log(_WIDE_SHARE) + log_site_gain - log_gain)


def _widening(noise: NoiseForm) -> Array:
    """What each site's variance is multiplied by. Widening them all alike would waste a long series' wide paths."""
    signal_sd = noise.reference[1]
    return 1 + (signal_sd / _QUADRATIC_RANGE) ** 4
