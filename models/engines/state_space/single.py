"""The Kalman filter for one parameter vector, on which the general filter would waste seven lanes.

The same steps run on floats, with the vector registers across the regressors, and BLAS makes their products. Once the
covariance has reached its steady state, it is left alone until something changes.
"""

import math

import numpy as np
from scipy.linalg import lapack

from shiftzoo.models.engines.numerics import Array, Generator, inner_loop, kernel
from shiftzoo.models.engines.state_space.blocks import matrices_at
from shiftzoo.models.engines.state_space.filtering import LOG_TWO_PI, Moments, fill_innovations
from shiftzoo.models.engines.state_space.steps import (
    condition_on,
    predict,
    signal_variance,
    times_own_transpose,
    times_transition,
)
from shiftzoo.models.engines.state_space.system import System

# Two covariances that differ by this share are the same to rounding.
_STEADY = 1e-15


def log_likelihood(system: System, theta: Array, values: Array, variances: Array) -> float:
    """With the states and the coefficients integrated out. ``variances`` has one for each time, or one for all."""
    whitened, total = whiten(system, theta, values, variances)
    if len(system.prior_mean):
        root = _factorise(system, whitened)
        if root is None:
            return -math.inf
        diagonal = root.diagonal()
        total += 0.5 * (np.log(system.prior_precision / diagonal[:-1] ** 2).sum() - diagonal[-1] ** 2)
    return float(total) if math.isfinite(total) else -math.inf


def draw_coefficients(system: System, theta: Array, values: Array, variances: Array, rng: Generator) -> Array | None:
    """A posterior draw, with the states integrated out.

    It is None at a variance so near zero that rounding defeats the factorisation.
    """
    root = _factorise(system, whiten(system, theta, values, variances)[0])
    if root is None:
        return None
    standardised = root[-1, :-1] + rng.standard_normal(len(root) - 1)
    return lapack.dtrtrs(root[:-1, :-1], standardised, lower=True, trans=True)[0]


def _factorise(system: System, whitened: Array) -> Array | None:
    """As `Filtered.root`."""
    products = whitened.T @ whitened
    weighted_mean = system.prior_precision * system.prior_mean
    # The slice is the diagonal, without its last entry.
    products.ravel()[: -1 : len(products) + 1] += system.prior_precision
    products[-1, :-1] += weighted_mean
    products[-1, -1] += weighted_mean @ system.prior_mean
    root, failed = lapack.dpotrf(products, lower=True, clean=False)
    return None if failed else root


@kernel
def whiten(system: System, theta: Array, values: Array, variances: Array) -> tuple[Array, float]:
    """The standardised innovations, (n, k + 1), and the log likelihood without their squares.

    With no regressors, no innovations are kept, and the log likelihood includes their squares.
    """
    columns, size = system.start_regressors.shape
    matrices = matrices_at(system, theta)
    moments = Moments(
        np.empty((size, columns + 1)),
        np.empty((size, size)),
        np.empty(size),
        np.empty(columns + 1),
        np.empty((system.structure.change_count, max(size, columns + 1))),
    )
    times_own_transpose(matrices.start_root, moments.covariance)
    for i in range(size):
        moments.means[i, columns] = system.start_mean[i]
        for j in range(columns):
            moments.means[i, j] = -system.start_regressors[j, i]
    out = np.zeros((len(values) if columns else 0, columns + 1))
    return out, _forward(system, matrices.entries, values, variances, moments, np.zeros((size, size)), out)


@inner_loop
def _forward(
    system: System, entries: Array, values: Array, variances: Array, moments: Moments, earlier: Array, out: Array
) -> float:
    """The filter's pass over time, which fills ``out``. ``earlier`` holds the last covariance."""
    means, covariance, cross, innovations, scratch = moments
    is_steady = False
    total = 0.0
    precision = weight = log_term = 0.0
    for t in range(len(values)):
        loading = system.loadings[t]
        is_steady = is_steady and _is_like_the_last(system, variances, t)
        if is_steady:
            times_transition(means, system.structure, entries[system.step_kinds[t]], scratch)
        elif t:
            predict(means, covariance, system.structure, entries[system.step_kinds[t]], scratch)
        if not system.observed[t]:
            continue
        fill_innovations(innovations, means, loading, system.regressors[t], values[t] - system.baseline[t])
        if is_steady:
            for i in range(len(cross)):
                for j in range(len(innovations)):
                    means[i, j] += cross[i] * precision * innovations[j]
        else:
            variance = signal_variance(covariance, loading, cross) + variances[min(t, len(variances) - 1)]
            precision = 1 / variance
            weight = math.sqrt(precision)
            log_term = LOG_TWO_PI + math.log(variance)
            condition_on(means, covariance, cross, innovations, precision)
            is_steady = _is_unchanged(covariance, earlier) and t > 0 and system.observed[t - 1]
        total += log_term
        if len(out):
            for j in range(len(innovations)):
                out[t, j] = weight * innovations[j]
        else:
            total += precision * innovations[0] ** 2
    return -0.5 * total


@inner_loop
def _is_like_the_last(system: System, variances: Array, t: int) -> bool:
    same = system.observed[t] & (system.step_kinds[t] == system.step_kinds[t - 1])
    for i in range(system.loadings.shape[1]):
        same &= system.loadings[t, i] == system.loadings[t - 1, i]
    return same and (len(variances) == 1 or variances[t] == variances[t - 1])


@inner_loop
def _is_unchanged(covariance: Array, earlier: Array) -> bool:
    """Copies ``covariance`` into ``earlier``. Returns whether they were the same already."""
    same = True
    for i in range(len(covariance)):
        for j in range(i + 1):
            same &= abs(covariance[i, j] - earlier[i, j]) <= _STEADY * abs(earlier[i, j])
            earlier[i, j] = covariance[i, j]
    return same
