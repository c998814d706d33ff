import numba
import numpy as np
from scipy import stats

from checks import assert_mean
from shiftzoo.models.engines.conditional_smc import update_path

COUNTS = np.array([0.0, 4.0, 1.0])
DRIFTS = np.array([0.5, -0.4])


@numba.njit
def transition(moments, states, t, drifts):
    """The sd depends on the state, so it does not cancel from the ancestors' weights."""
    for i in range(len(states)):
        moments[0, i] = 0.8 * states[i] + drifts[t]
        moments[1, i] = 0.4 + 0.5 * abs(states[i])


@numba.njit
def poisson(out, states, t, counts):
    for i in range(len(states)):
        out[i] = counts[t] * states[i] - np.exp(states[i])


@numba.njit
def sample(sweeps, drifts, counts, rng):
    paths = np.zeros((sweeps, len(counts)))
    path = np.zeros(len(counts))
    for sweep in range(sweeps):
        update_path(path, (0.2, 1.1), transition, drifts, poisson, counts, 3, rng)
        for t in range(len(path)):
            paths[sweep, t] = path[t]
    return paths


def test_three_particles_leave_the_posterior_of_poisson_counts_invariant():
    states = np.meshgrid(*[np.linspace(-7, 4, 221)] * 3, indexing="ij", sparse=True)
    posterior = stats.norm.pdf(states[0], 0.2, 1.1)
    for before, after, drift in zip(states[:-1], states[1:], DRIFTS, strict=True):
        posterior = posterior * stats.norm.pdf(after, 0.8 * before + drift, 0.4 + 0.5 * abs(before))
    for state, count in zip(states, COUNTS, strict=True):
        posterior *= stats.poisson.pmf(count, np.exp(state))
    posterior /= posterior.sum()

    paths = sample(100_000, DRIFTS, COUNTS, np.random.default_rng(0))
    for i, j in zip(*np.triu_indices(3), strict=True):
        assert_mean(paths[:, i] * paths[:, j], np.sum(posterior * states[i] * states[j]))
    for t in range(3):
        assert_mean(paths[:, t], np.sum(posterior * states[t]))
