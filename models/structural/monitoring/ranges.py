"""The detection's records as expected values and ranges, in counts or the series' own units."""

import numpy as np
from scipy import special

from shiftzoo.models.core.lazy import stats
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.structural import sites
from shiftzoo.models.structural.monitoring import detection
from shiftzoo.models.structural.monitoring.detection import MEAN, NOISE, TAILS, VARIANCE, Settings


def in_own_units(link: int, signal: Array, trials: Array) -> Array:
    if link == detection.IDENTITY:
        return signal
    return np.exp(signal) if link == detection.LOG else trials * special.expit(signal)


def quantiles(settings: Settings, records: Array, trials: Array, shares: Array) -> Array:
    """A row for each of ``shares``, of each point's prediction."""
    mean = records[:, MEAN]
    variance = records[:, VARIANCE]
    noise = records[:, NOISE]
    shares = shares[:, None]
    if settings.family == sites.SCALE_MIXTURE:
        signals = mean + np.sqrt(variance + noise) * special.stdtrit(records[:, TAILS], shares)
        return in_own_units(settings.link, signals, trials)
    centre = in_own_units(settings.link, mean, trials)
    if settings.family == sites.BINOMIAL:
        # The signal's uncertainty widens the binomial by this factor.
        widening = np.sqrt(1 + variance * centre * (1 - centre / trials))
        plain = stats.binom.ppf(shares, trials, centre / trials)
        return np.round(centre + widening * (plain - centre)).clip(0, trials)
    size = 1 / np.maximum((1 + noise) * (1 + variance) - 1, 1 / sites.AS_GOOD_AS_POISSON)
    return stats.nbinom.ppf(shares, size, size / (size + centre))
