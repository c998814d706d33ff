"""The three recursions against a sum over every path of a tiny chain."""

from itertools import product
from typing import NamedTuple

import numba
import numpy as np
import pytest
from scipy import stats

from shiftzoo.models.engines.hidden_markov.backward_sampling import backward_sample
from shiftzoo.models.engines.hidden_markov.backward_smoothing import backward_smooth
from shiftzoo.models.engines.hidden_markov.forward_filtering import forward_filter
from shiftzoo.models.engines.numerics.inline_steps import inline_step
from shiftzoo.models.engines.numerics.sampling import largest

LENGTH = 4
OBSERVED = np.array([True, False, True, True])


class Chain(NamedTuple):
    initial: np.ndarray
    transitions: np.ndarray  # (time, from, to)
    log_densities: np.ndarray  # (time, state)
    messages: np.ndarray


@inline_step
def emission(out, t, chain):
    top = largest(chain.log_densities[t])
    for j in range(len(out)):
        out[j] = np.exp(chain.log_densities[t, j] - top)
    return top


@inline_step
def predict(out, mass, factor, t, chain):
    out.fill(0.0)
    for i in range(len(out)):
        for j in range(len(out)):
            out[j] += factor * mass[i] * chain.transitions[t, i, j]


@inline_step
def predict_backward(out, values, factor, t, chain):
    out.fill(0.0)
    for i in range(len(out)):
        for j in range(len(out)):
            out[i] += factor * chain.transitions[t, i, j] * values[j]


@inline_step
def store_message(message, conditioned, log_scale, t, chain):
    for j in range(len(message)):
        chain.messages[t, j] = message[j]


@inline_step
def transition_into(out, state, t, chain):
    """No state rises by more than one, so the run of possible ones does not always start at zero."""
    first = max(state - 1, 0)
    for i in range(first, len(out)):
        out[i - first] = chain.transitions[t, i, state]
    return first, len(out) - first


@numba.njit
def run_forward(chain, keep):
    return forward_filter(chain.initial, OBSERVED.copy(), emission, predict, chain, keep)


@numba.njit
def run_backward(chain):
    backward_smooth(len(chain.initial), OBSERVED.copy(), emission, predict_backward, store_message, chain)


@numba.njit
def draw_path(mass, chain, rng):
    return backward_sample(mass, transition_into, chain, rng)


def random_chain(size):
    rng = np.random.default_rng(size)
    transitions = np.tril(rng.uniform(0.2, 1, (LENGTH - 1, size, size)), 1)
    transitions /= transitions.sum(axis=2, keepdims=True)
    # Far below where a density itself underflows.
    log_densities = rng.normal(size=(LENGTH, size)) - 1000
    return Chain(rng.dirichlet(np.full(size, 5)), transitions, log_densities, np.empty((LENGTH, size)))


def enumerate_paths(chain, length=LENGTH):
    """Every path of this length, its probability given the observations so far, and their log likelihood."""
    paths = np.array(list(product(range(len(chain.initial)), repeat=length)))
    times = np.arange(length)
    prior = chain.initial[paths[:, 0]] * chain.transitions[times[:-1], paths[:, :-1], paths[:, 1:]].prod(axis=1)
    log_density = chain.log_densities[times, paths] @ OBSERVED[:length]
    joint = prior * np.exp(log_density - log_density.max())
    return paths, joint / joint.sum(), np.log(joint.sum()) + log_density.max()


# Fewer states than one vector holds, exactly one vector, and one with some left over.
SIZES = [3, 8, 11]


@pytest.mark.parametrize("size", SIZES)
def test_the_filter_matches_enumeration(size):
    chain = random_chain(size)
    filtered = run_forward(chain, True)
    expected = []
    for t in range(LENGTH):
        paths, posterior, log_likelihood = enumerate_paths(chain, t + 1)
        expected.append(np.bincount(paths[:, t], posterior))
    np.testing.assert_allclose(filtered.mass / filtered.evidence[:, None], expected, rtol=1e-10)
    assert filtered.log_likelihood == pytest.approx(log_likelihood, abs=1e-9)
    assert filtered.edge_probability == pytest.approx(max(row[0] + row[-1] for row in expected))

    only_last = run_forward(chain, False)
    assert only_last.log_likelihood == filtered.log_likelihood
    np.testing.assert_array_equal(only_last.mass, filtered.mass[-1:])


@pytest.mark.parametrize("size", SIZES)
def test_the_smoother_matches_enumeration(size):
    chain = random_chain(size)
    paths, posterior, _ = enumerate_paths(chain)
    run_backward(chain)
    smoothed = run_forward(chain, True).mass * chain.messages
    expected = [np.bincount(states, posterior) for states in paths.T]
    np.testing.assert_allclose(smoothed / smoothed.sum(axis=1, keepdims=True), expected, rtol=1e-10)


def test_whole_paths_are_drawn_as_often_as_enumeration_says():
    chain = random_chain(3)
    _, posterior, _ = enumerate_paths(chain)
    mass = run_forward(chain, True).mass
    rng = np.random.default_rng(0)
    draws = np.array([draw_path(mass, chain, rng) for _ in range(30_000)])
    counts = np.bincount(np.ravel_multi_index(draws.T, (3,) * LENGTH), minlength=len(posterior))
    possible = posterior > 0
    assert counts[~possible].sum() == 0
    assert stats.chisquare(counts[possible], len(draws) * posterior[possible]).pvalue > 1e-3
