"""Stochastic volatility as a state-space model, for the particle backends.

``constants`` holds the fixed nu and, for any but the plain model, the rest of its `Form`. With leverage a state also
has the mean and variance of the last return's normal shock. With an autoregressive mean a row also has the last return
that was seen, and the steps since.
"""

import numpy as np

from shiftzoo.models.engines.numerics import Array, Generator, vector_kernel, vector_math
from shiftzoo.models.engines.numerics.lanes import WIDTH, load, store
from shiftzoo.models.volatility import noise
from shiftzoo.models.volatility.leverage import Form, mean_share, shock_size


def constants_of(form: Form) -> Array:
    return np.array(form if form.leverage or form.mean_terms else form[:1], float)


def next_row(value: float, last_row: Array) -> Array:
    if len(last_row) == 1:
        return np.array([value or np.nan])
    if np.isnan(last_row[0]):
        last_seen = last_row[1]
        steps_since = last_row[2] + 1
    else:
        last_seen = last_row[0]
        steps_since = 1
    return np.r_[value or np.nan, last_seen, steps_since]


def start(leverage: bool, theta: Array, rng: Generator) -> Array:
    mu, phi, sigma = theta[:3]
    v = mu + sigma / np.sqrt(np.maximum(1 - phi**2, 1e-15)) * rng.standard_normal(len(mu))
    return np.array([v, np.zeros(len(v)), np.ones(len(v))]) if leverage else v[None]


@vector_kernel
def _full_step(states: Array, theta: Array, constants: Array, row: Array, shocks: Array, log_density: Array) -> None:
    """`step` for a model with leverage or a mean."""
    count = len(log_density)
    leverage = int(constants[1])
    terms = int(constants[2])
    parameters = np.empty((len(theta) + 1, count))
    means = np.zeros(count)
    shock = shocks[0].copy()
    v = states[0]
    for j in range(len(theta)):
        for i in range(count):
            parameters[j, i] = theta[j, i if theta.shape[1] > 1 else 0]
    parameters[-1].fill(constants[0])
    nu = parameters[-2] if constants[0] == noise.ESTIMATED else parameters[-1]
    if terms == 2:
        means.fill(row[1])
    for _ in range(int(row[2]) if terms == 2 else terms):
        for i in range(count):
            means[i] = parameters[3 + leverage, i] + parameters[2 + leverage + terms, i] * means[i]
    for i in range(count * leverage):
        shock[i] = parameters[3, i] * states[1, i] + np.sqrt(1 + parameters[3, i] ** 2 * (states[2, i] - 1)) * shock[i]
    for i in range(count):
        v[i] = parameters[0, i] + parameters[1, i] * (v[i] - parameters[0, i]) + parameters[2, i] * shock[i]
    for i in range(count):
        log_density[i] = noise.log_constant(nu[i]) + noise.log_kernel((row[0] - means[i]) ** 2, v[i], nu[i])
    for i in range(count * leverage):
        size = shock_size((row[0] - means[i]) * vector_math.exp(-0.5 * max(v[i], noise.LOWEST)), nu[i])
        share = mean_share(nu[i])
        seen = size == size
        states[1, i] = share * size if seen else 0.0
        states[2, i] = (1 - share * share) * size * size if seen else 1.0


@vector_kernel
def step(states: Array, theta: Array, constants: Array, row: Array, shocks: Array, log_density: Array) -> None:
    """The bootstrap filter's step: moves each particle, and writes the return's log density under it."""
    if len(constants) > 1:
        _full_step(states, theta, constants, row, shocks, log_density)
        return
    square = row[0] * row[0]
    fixed_nu = constants[0]
    last = len(theta) - 1
    if theta.shape[1] == 1:
        mu = theta[0, 0]
        phi = theta[1, 0]
        sigma = theta[2, 0]
        nu = noise.nu_of(theta[:, 0], fixed_nu)
        constant = noise.log_constant(nu)
        whole = len(log_density) - len(log_density) % WIDTH
        # In lanes, normal noise skips the t's logarithm. The compiler's own vectors would take both branches.
        for i in range(0, whole, WIDTH):
            moved = mu + phi * (load(states, i) - mu) + sigma * load(shocks, i)
            store(states, i, moved)
            store(log_density, i, constant + noise.log_kernel_if_seen(square, moved, nu))
        for i in range(whole, len(log_density)):
            states[0, i] = v = mu + phi * (states[0, i] - mu) + sigma * shocks[0, i]
            log_density[i] = constant + noise.log_kernel(square, v, nu)
        return
    for i in range(len(log_density)):
        states[0, i] = theta[0, i] + theta[1, i] * (states[0, i] - theta[0, i]) + theta[2, i] * shocks[0, i]
    for i in range(len(log_density)):
        nu = theta[last, i] if fixed_nu == noise.ESTIMATED else fixed_nu
        log_density[i] = noise.log_constant(nu) + noise.log_kernel(square, states[0, i], nu)
