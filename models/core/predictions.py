"""The result of `Sequential.one_step` for predictions with a single component."""

import numpy as np
from scipy import stats

from shiftzoo.models.core.arrays import Array

# Degrees of freedom that stand for a normal density.
NORMAL = 1e12


def single_component(y: Array, location: Array, scale: Array, freedom: Array | float = NORMAL) -> Array:
    with np.errstate(all="ignore"):
        family = stats.norm if np.all(freedom >= NORMAL) else stats.t(np.minimum(freedom, NORMAL))
        log_density = np.where(np.isnan(y), 0.0, family.logpdf((y - location) / scale) - np.log(scale))
    return np.stack(np.broadcast_arrays(log_density, *[location, scale, np.minimum(freedom, NORMAL)] * 2))
