"""The t-process's one-step predictions after a fit: each draw's path is carried on by a small particle filter."""

import math

import numpy as np

from shiftzoo.models.core.predictions import NORMAL, OneStep, StudentT
from shiftzoo.models.engines.numerics import Array, Draws, Generator, kernel, vector_kernel, vector_math
from shiftzoo.models.engines.resampling import choose_ancestors
from shiftzoo.models.volatility import noise
from shiftzoo.models.volatility.basis import hermite_table
from shiftzoo.models.volatility.t_process_state import Transition, step, transition_of

_PARTICLES = 128


def continue_filter(draws: Draws, nu: Array, data: Array, scale: float, rng: Generator) -> OneStep:
    """``data`` has each return and its lag. The times that the draws cover are left at zero."""
    done = draws["log_variance"].shape[1]
    nu = np.minimum(nu, NORMAL)
    y, lagged = (data[done:] / scale).T.copy()
    out = np.zeros((3, len(nu), len(data)))
    for i, last in enumerate(draws["log_variance"][:, -1] - 2 * np.log(scale)):
        a, b, length, sigma, weights = (draws[name][i] for name in ("a", "b", "length_scale", "sigma", "basis_weights"))
        f = transition_of(a, b, length, sigma, weights, lagged, hermite_table(lagged, np.full(len(y), length)))
        out[:, i, done:] = _filter(last, y * y, f, nu[i], rng)
    out[0, :, done:] -= np.log(scale) * np.isfinite(y)
    freedom = np.broadcast_to(nu[:, None], out[0].shape)
    predicted, updated = (StudentT(0 * v, scale * np.exp(v / 2) * np.sqrt(1 - 2 / freedom), freedom) for v in out[1:])
    return OneStep(out[0], predicted, updated)


@vector_kernel
def _weigh(weights: Array, states: Array, square: float, nu: float) -> float:
    for i in range(len(states)):
        weights[i] = vector_math.exp(noise.log_kernel(square, states[i], nu))
    total = weights.sum()
    weights /= total
    return math.log(total / len(states)) + (noise.log_constant(nu) if square == square else 0.0)


@kernel
def _filter(last: float, squares: Array, f: Transition, nu: float, rng: Generator) -> Array:
    """A bootstrap filter. Returns each log density, a log variance drawn before the return, and one drawn after it."""
    out = np.empty((3, len(squares)))
    states = np.full(_PARTICLES, last)
    work = np.empty((2, _PARTICLES))
    ancestors = np.empty(_PARTICLES, np.uint32)
    for t in range(len(squares)):
        step(work, states, t, f)
        for i in range(_PARTICLES):
            work[0, i] += f.sigma * rng.standard_normal()
        out[0, t] = _weigh(work[1], work[0], squares[t], nu)
        choose_ancestors(work[1], 1 - rng.random(), ancestors)
        for i in range(_PARTICLES):
            states[i] = work[0, ancestors[i]]
        out[1, t] = work[0, int(rng.random() * _PARTICLES)]
        out[2, t] = states[int(rng.random() * _PARTICLES)]
    return out
