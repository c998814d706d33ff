"""A mixture of Student-t densities that resembles the posterior, from which the sampler proposes its jumps."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from shiftzoo.models.core.modes import Mode
from shiftzoo.models.engines.numerics import Array, Generator, by_reference, lane_kernel, vector_kernel
from shiftzoo.models.engines.numerics.sampling import invert_cdf

# Its tails are heavier than the posterior's, so that the chain cannot stick in those.
_FREEDOM = 6.0
# On the unconstrained scale no default prior is much wider, though the curvature at a flat peak may suggest it.
_WIDEST_SD = 1.5
_EM_ROUNDS = 12
# A component's covariance is drawn towards the whole's, as if by this many points for each parameter.
_SHRINKAGE = 2.0


@by_reference
class Peaks(NamedTuple):
    """On the unconstrained scale. Each array has an entry for each component."""

    shares: Array
    locations: Array
    roots: Array
    inverse_roots: Array
    log_heights: Array


def make_peaks(shares: Array, locations: Array, roots: Array) -> Peaks:
    log_heights = np.log(shares) - np.linalg.slogdet(roots)[1]
    inverse_roots = np.ascontiguousarray(np.linalg.inv(roots))
    return Peaks(shares, np.ascontiguousarray(locations), np.ascontiguousarray(roots), inverse_roots, log_heights)


def at_modes(modes: list[Mode]) -> Peaks:
    # A mode's mass is known only roughly, so the shares are evened out.
    shares = special.softmax([mode.log_mass / 2 for mode in modes])
    roots = [mode.root * np.minimum(_WIDEST_SD / np.linalg.norm(mode.root, axis=0), 1) for mode in modes]
    return make_peaks(shares, np.array([mode.location for mode in modes]), np.array(roots))


def fit_peaks(z: Array, count: int) -> Peaks:
    """Fits a mixture of ``count`` components to the draws ``z``, by EM.

    Each component starts from a run of draws, which a slow chain spends in one region.
    """
    length, size = z.shape
    responsibilities = np.eye(count)[np.arange(length) * count // length].T
    whole = np.cov(z.T)
    for _ in range(_EM_ROUNDS):
        sizes = responsibilities.sum(axis=1) + 1e-9
        locations = responsibilities @ z / sizes[:, None]
        gaps = z - locations[:, None]
        scatter = (gaps * responsibilities[:, :, None]).transpose(0, 2, 1) @ gaps
        covariances = (scatter + _SHRINKAGE * size * whole) / (sizes + _SHRINKAGE * size)[:, None, None]
        peaks = make_peaks(sizes / sizes.sum(), locations, np.linalg.cholesky(covariances))
        distances = np.sum((gaps @ peaks.inverse_roots.transpose(0, 2, 1)) ** 2, axis=2)
        responsibilities = special.softmax(peaks.log_heights[:, None] - _fall(distances, size), axis=0)
    return peaks


def _fall(distance: Array, size: int) -> Array:
    """How far a multivariate Student-t's log density is below its peak, at a squared Mahalanobis ``distance``."""
    return (_FREEDOM + size) / 2 * np.log1p(distance / _FREEDOM)


@lane_kernel
def propose(peaks: Peaks, rng: Generator) -> Array:
    peak = invert_cdf(peaks.shares, rng)
    z = peaks.locations[peak].copy()
    stretch = math.sqrt(_FREEDOM / 2 / rng.standard_gamma(_FREEDOM / 2))
    for j in range(len(z)):
        shock = stretch * rng.standard_normal()
        for i in range(len(z)):
            z[i] += peaks.roots[peak, i, j] * shock
    return z


@vector_kernel
def log_proposal(z: Array, peaks: Peaks) -> float:
    """The mixture's log density, up to a constant."""
    total = -math.inf
    for peak, log_height in enumerate(peaks.log_heights):
        distance = 0.0
        for i in range(len(z)):
            whitened = 0.0
            for j in range(len(z)):
                whitened += peaks.inverse_roots[peak, i, j] * (z[j] - peaks.locations[peak, j])
            distance += whitened * whitened
        total = np.logaddexp(total, log_height - (_FREEDOM + len(z)) / 2 * math.log1p(distance / _FREEDOM))
    return total
