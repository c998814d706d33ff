"""Stochastic volatility as a state-space model, for the particle backends. ``constants`` holds the fixed nu."""

import numpy as np

from shiftzoo.models.core.numerics import Array, Generator, vector_kernel
from shiftzoo.models.core.numerics.lanes import WIDTH, load, store
from shiftzoo.models.volatility import noise


def start(theta: Array, rng: Generator) -> Array:
    mu, phi, sigma = theta[:3]
    return (mu + sigma / np.sqrt(np.maximum(1 - phi**2, 1e-15)) * rng.standard_normal(len(mu)))[None]


@vector_kernel
def step(states: Array, theta: Array, constants: Array, row: Array, shocks: Array, log_density: Array) -> None:
    square, fixed_nu, last = row[0] * row[0], constants[0], len(theta) - 1
    if theta.shape[1] == 1:
        mu, phi, sigma, nu = theta[0, 0], theta[1, 0], theta[2, 0], noise.nu_of(theta[:, 0], fixed_nu)
        constant, whole = noise.log_constant(nu), len(log_density) - len(log_density) % WIDTH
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
