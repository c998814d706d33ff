"""Each return predicted on the grid: from those before it, and from all the others."""

import math

import numpy as np

from shiftzoo.models.core.predictions import NORMAL
from shiftzoo.models.engines.numerics import Array, Generator, kernel, vector_kernel, vector_math
from shiftzoo.models.engines.numerics.sampling import invert_cdf
from shiftzoo.models.volatility import grid_leverage, mean, noise
from shiftzoo.models.volatility.grid import Filtered, banded, multiply, run_filter
from shiftzoo.models.volatility.leverage import Form, Point, mean_part, point_of


@vector_kernel
def _predict(
    predicted: Array, density: Array, filtered: Filtered, y: Array, t: int, point: Point, work: Array
) -> float:
    """Fills in the state's distribution before point ``t``, and that point's density up to the factor returned."""
    u, mu, phi, sigma, nu = filtered.u, point.mu, point.phi, point.sigma, point.nu
    if t and point.leverage:
        grid_leverage.push(predicted, filtered.mass[t - 1], 1.0, u, y[t - 1], point, filtered.band, work)
    elif t:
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
def one_step(theta: Array, y: Array, form: Form, rng: Generator) -> tuple[Array, Array, Array, Array]:
    """Each log density; the t scale at a state drawn before the point, and at one drawn after it; and nu."""
    point, y = point_of(theta, form), mean.errors(mean_part(theta, form), y)
    # Always the wide grid, so that a later return cannot change an earlier score by widening it.
    filtered, nu = run_filter(y, point, 0.0, True, 1.5), min(point.nu, NORMAL)
    (log_density, before, after), (predicted, density) = np.empty((3, len(y))), np.empty((2, len(filtered.u)))
    scales = np.exp((point.mu + point.sigma * filtered.u) / 2) * math.sqrt(1 - 2 / nu)
    work = grid_leverage.workspace(filtered.u, point)
    for t in range(len(y)):
        log_density[t] = _predict(predicted, density, filtered, y, t, point, work)
        log_density[t] += math.log((predicted * density).sum())
        before[t], after[t] = scales[invert_cdf(predicted, rng)], scales[invert_cdf(filtered.mass[t], rng)]
    return log_density, before, after, np.full(len(y), nu)


@kernel
def leave_one_out(theta: Array, y: Array, form: Form) -> Array:
    point, y = point_of(theta, form), mean.errors(mean_part(theta, form), y)
    filtered = run_filter(y, point, 0.0, True, 0.0)
    u, work = filtered.u, grid_leverage.workspace(filtered.u, point)
    weights, first = banded(u, point.phi, filtered.band, False)
    # The later returns' likelihood given this state: with this return's leverage, and without it.
    out, (later, unaided, everywhere), (predicted, density) = (
        np.empty(len(y)),
        np.ones((3, len(u))),
        np.empty((2, len(u))),
    )
    for t in range(len(y) - 1, -1, -1):
        out[t] = _predict(predicted, density, filtered, y, t, point, work)
        carried = later * density
        out[t] += math.log((predicted * carried).sum() / (predicted * unaided).sum())
        if point.leverage:
            grid_leverage.pull(later, carried, everywhere, u, y[t - 1], point, filtered.band, work)
            grid_leverage.pull(unaided, carried, everywhere, u, math.nan, point, filtered.band, work)
        else:
            multiply(later, weights, first, carried.reshape(1, -1), 0, 1 / carried.sum())
            unaided = later
    return out
