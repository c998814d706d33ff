"""Each return predicted on the grid: from those before it, and from all the others."""

import math

import numpy as np

from shiftzoo.models.core.numerics import Array, Generator, kernel, vector_kernel, vector_math
from shiftzoo.models.core.numerics.sampling import invert_cdf
from shiftzoo.models.core.predictions import NORMAL
from shiftzoo.models.volatility import noise
from shiftzoo.models.volatility.grid import Filtered, banded, multiply, run_filter


@vector_kernel
def _predict(predicted: Array, density: Array, filtered: Filtered, y: Array, t: int, theta: Array, nu: float) -> float:
    """Fills in the state's distribution before point ``t``, and that point's density up to the factor returned."""
    u, (mu, phi, sigma) = filtered.u, (theta[0], theta[1], theta[2])
    if t:
        multiply(predicted, filtered.transition.weights, filtered.transition.first, filtered.mass, t - 1, 1.0)
    for j in range(len(u)):
        density[j] = noise.log_kernel(y[t] * y[t], mu + sigma * u[j], nu)
        if not t:
            predicted[j] = math.exp(-0.5 * (1 - phi * phi) * u[j] * u[j])
    top, total = density.max(), predicted.sum()
    for j in range(len(u)):
        density[j], predicted[j] = vector_math.exp(density[j] - top), predicted[j] / total
    return top + noise.log_constant(nu) if y[t] == y[t] else 0.0


@kernel
def one_step(theta: Array, y: Array, fixed_nu: float, rng: Generator) -> tuple[Array, Array, Array, Array]:
    """Each log density; the t scale at a state drawn before the point, and at one drawn after it; and nu."""
    nu = min(noise.nu_of(theta, fixed_nu), NORMAL)
    # Always the wide grid, so that a later return cannot change an earlier score by widening it.
    filtered = run_filter(y, theta[0], theta[1], theta[2], nu, 0.0, True, 1.5)
    (log_density, before, after), (predicted, density) = np.empty((3, len(y))), np.empty((2, len(filtered.u)))
    scales = np.exp((theta[0] + theta[2] * filtered.u) / 2) * math.sqrt(1 - 2 / nu)
    for t in range(len(y)):
        log_density[t] = _predict(predicted, density, filtered, y, t, theta, nu) + math.log((predicted * density).sum())
        before[t], after[t] = scales[invert_cdf(predicted, rng)], scales[invert_cdf(filtered.mass[t], rng)]
    return log_density, before, after, np.full(len(y), nu)


@kernel
def leave_one_out(theta: Array, y: Array, fixed_nu: float) -> Array:
    nu = noise.nu_of(theta, fixed_nu)
    filtered = run_filter(y, theta[0], theta[1], theta[2], nu, 0.0, True, 0.0)
    weights, first = banded(filtered.u, theta[1], filtered.band, False)
    out, later, (predicted, density) = np.empty(len(y)), np.ones(len(filtered.u)), np.empty((2, len(filtered.u)))
    for t in range(len(y) - 1, -1, -1):
        out[t] = _predict(predicted, density, filtered, y, t, theta, nu)
        carried = later * density
        out[t] += math.log((predicted * carried).sum() / (predicted * later).sum())
        multiply(later, weights, first, carried.reshape(1, -1), 0, 1 / carried.sum())
    return out
