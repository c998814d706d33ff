"""A chain of a few regimes with one transition matrix, whose observation densities are all worked out beforehand.

An observation may depend on the last ``depth`` regimes besides the present one, as in Hamilton's autoregression. A
state is then that whole history, written as a number in base ``regimes`` with the present regime as its first digit.
The chain starts from its stationary distribution.
"""

from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.hidden_markov import few_regimes
from shiftzoo.models.engines.hidden_markov.backward_sampling import backward_sample
from shiftzoo.models.engines.hidden_markov.backward_smoothing import backward_smooth
from shiftzoo.models.engines.hidden_markov.forward_filtering import Filtered, forward_filter
from shiftzoo.models.engines.numerics import Array, Generator, inlined, kernel, lane_kernel, vector_kernel, vector_math
from shiftzoo.models.engines.numerics.inline_steps import inline_step


class Chain(NamedTuple):
    transition: Array  # (regimes, regimes): from the row to the column. Every entry is positive.
    present: Array  # (states,): the regime that each is in
    # (states,): as many states as there are regimes can lead to each. They are adjacent, and this is the first.
    first: Array
    into: Array  # (states, regimes): their probabilities of doing so
    initial: Array  # (states,)


class Densities(NamedTuple):
    scaled: Array  # (states, times): each observation's density, over the largest that any state gives it
    log_scale: Array  # (times,): the logarithm of that largest
    total_log_scale: float
    observed: Array  # (times,). Elsewhere every density is one.


class Smoothed(NamedTuple):
    probability: Array  # (states, times), given every observation
    gradient: Array  # of the log likelihood in each entry of the transition matrix, along changes that keep its sums


@inlined
def regime_of(state: int, lag: int, regimes: int, depth: int) -> int:
    """The regime ``lag`` steps ago. Beyond the ``depth``, it is the oldest that the state holds."""
    return (state // regimes ** max(depth - lag, 0)) % regimes


@lane_kernel
def stationary(transition: Array) -> Array:
    """By Grassmann, Taksar and Heyman's elimination, which never subtracts, and so suits regimes that last long."""
    size = len(transition)
    reduced = transition.copy()
    for last in range(size - 1, 0, -1):
        leaving = reduced[last, :last].sum()
        for i in range(last):
            reduced[i, last] /= leaving
            for j in range(last):
                reduced[i, j] += reduced[i, last] * reduced[last, j]
    shares = np.zeros(size)
    shares[0] = 1.0
    for j in range(1, size):
        for i in range(j):
            shares[j] += shares[i] * reduced[i, j]
    return shares / shares.sum()


@lane_kernel
def make_chain(transition: Array, depth: int) -> Chain:
    """The regimes before the start are all taken to be the first, so the first ``depth`` points cannot be observed."""
    regimes = len(transition)
    histories = regimes**depth
    present = np.empty(regimes * histories, np.int64)
    first = np.empty(regimes * histories, np.uint64)
    into = np.empty((regimes * histories, regimes))
    for state in range(len(present)):
        present[state] = state // histories
    for regime in range(regimes):
        for history in range(histories):
            state = regime * histories + history
            first[state] = history * regimes
            for j in range(regimes):
                into[state, j] = transition[present[history * regimes + j], regime]
    initial = np.zeros(len(present))
    for regime, share in enumerate(stationary(transition)):
        initial[regime * histories] = share
    return Chain(transition, present, first, into, initial)


@vector_kernel
def scale_densities(log_densities: Array, observed: Array) -> Densities:
    """Overwrites ``log_densities``, (states, times)."""
    states, length = log_densities.shape
    if states == 2:
        return _scale_two(log_densities, observed)
    log_scale = log_densities[0].copy()
    for state in range(1, states):
        for t in range(length):
            log_scale[t] = max(log_scale[t], log_densities[state, t])
    for state in range(states):
        for t in range(length):
            log_densities[state, t] = log_densities[state, t] - log_scale[t] if observed[t] else 0.0
    # In one loop, since a short series would leave many values to the slow end of each row's.
    flat = log_densities.reshape(-1)
    for i in range(len(flat)):
        flat[i] = vector_math.exp(flat[i])
    total = 0.0
    for t in range(length):
        log_scale[t] = log_scale[t] if observed[t] else 0.0
        total += log_scale[t]
    return Densities(log_densities, log_scale, total, observed)


@vector_kernel
def _scale_two(log_densities: Array, observed: Array) -> Densities:
    """Of two scaled densities the larger is one, so each time needs a single exponential."""
    first = log_densities[0]
    second = log_densities[1]
    log_scale = np.empty(len(first))
    total = 0.0
    for t in range(len(first)):
        lead = first[t] - second[t] if observed[t] else 0.0
        log_scale[t] = max(first[t], second[t]) if observed[t] else 0.0
        total += log_scale[t]
        smaller = vector_math.exp(-abs(lead))
        first[t] = 1.0 if lead >= 0 else smaller
        second[t] = smaller if lead >= 0 else 1.0
    return Densities(log_densities, log_scale, total, observed)


@inline_step
def _emission(out: Array, t: int, model: tuple[Chain, Densities]) -> float:
    densities = model[1]
    for state in range(len(out)):
        out[state] = densities.scaled[state, t]
    return densities.log_scale[t]


@inline_step
def _predict(out: Array, mass: Array, factor: float, t: int, model: tuple[Chain, Densities]) -> None:
    chain = model[0]
    for state in range(len(out)):
        total = 0.0
        for j in range(chain.into.shape[1]):
            total += chain.into[state, j] * mass[chain.first[state] + np.uint64(j)]
        out[state] = total * factor


@lane_kernel
def filter_chain(chain: Chain, densities: Densities) -> Filtered:
    """Hamilton's filter, by the faster code of `few_regimes` where that applies."""
    regimes = len(chain.transition)
    states, length = densities.scaled.shape
    if not (regimes == 2 or 2 < states == regimes <= few_regimes.MOST_REGIMES):
        return forward_filter(chain.initial, densities.observed, _emission, _predict, (chain, densities), True)
    mass = np.empty((length, states))
    evidence = np.empty(length)
    if states == regimes:
        log_evidence = few_regimes.filter_regimes(mass, evidence, chain.initial, chain.transition, densities.scaled)
    else:
        log_evidence = few_regimes.filter_histories(mass, evidence, chain.initial, chain.into, densities.scaled)
    # Regimes are no grid, and have no edge.
    return Filtered(log_evidence + densities.total_log_scale, mass, evidence, 0.0)


@inline_step
def _transition_into(out: Array, state: int, t: int, chain: Chain) -> tuple[int, int]:
    for j in range(chain.into.shape[1]):
        out[j] = chain.into[state, j]
    return int(np.int64(chain.first[state])), chain.into.shape[1]


@lane_kernel
def sample_regimes(chain: Chain, filtered: Filtered, rng: Generator) -> Array:
    """Backward sampling: the regime at each time, drawn given every observation."""
    if len(chain.present) == len(chain.transition):
        return few_regimes.sample_stays(filtered.mass, chain.transition, rng)
    path = backward_sample(filtered.mass, _transition_into, chain, rng)
    for t in range(len(path)):
        path[t] = chain.present[path[t]]
    return path


class _Sums(NamedTuple):
    chain: Chain
    densities: Densities
    filtered: Filtered
    probability: Array
    slopes: Array  # of the log likelihood in each entry of ``chain.into``


@inline_step
def _emission_again(out: Array, t: int, sums: _Sums) -> float:
    return _emission(out, t, (sums.chain, sums.densities))


@inline_step
def _predict_backward(out: Array, values: Array, factor: float, t: int, sums: _Sums) -> None:
    chain = sums.chain
    for state in range(len(out)):
        out[state] = 0.0
    for state in range(len(out)):
        for j in range(chain.into.shape[1]):
            out[chain.first[state] + np.uint64(j)] += chain.into[state, j] * values[state] * factor


@inline_step
def _collect(message: Array, conditioned: Array, log_scale: float, t: int, sums: _Sums) -> None:
    mass = sums.filtered.mass
    total = 0.0
    for state in range(len(message)):
        total += mass[t, state] * message[state]
    factor = 1 / total
    for state in range(len(message)):
        sums.probability[state, t] = mass[t, state] * message[state] * factor
    if t:
        factor /= sums.filtered.evidence[t - 1]
        for state in range(len(message)):
            for j in range(sums.slopes.shape[1]):
                earlier = mass[t - 1, sums.chain.first[state] + np.uint64(j)]
                sums.slopes[state, j] += earlier * conditioned[state] * factor


@lane_kernel
def smooth_chain(chain: Chain, densities: Densities, filtered: Filtered) -> Smoothed:
    """The backward half of the forward-backward algorithm, which gives the likelihood's gradient too."""
    regimes = len(chain.transition)
    sums = _Sums(chain, densities, filtered, np.empty(densities.scaled.shape), np.zeros(chain.into.shape))
    backward_smooth(len(chain.present), densities.observed, _emission_again, _predict_backward, _collect, sums)
    at_start = np.zeros(regimes)
    for state, regime in enumerate(chain.present):
        at_start[regime] += sums.probability[state, 0]
    gradient = _stationary_gradient(chain.transition, at_start)
    for state, regime in enumerate(chain.present):
        for j in range(regimes):
            gradient[chain.present[chain.first[state] + np.uint64(j)], regime] += sums.slopes[state, j]
    return Smoothed(sums.probability, gradient)


@kernel
def _stationary_gradient(transition: Array, weights: Array) -> Array:
    """The gradient of ``weights @ log(stationary)`` in the transition matrix.

    A change ``d`` in that matrix moves the distribution by ``stationary @ d @ Z``, where ``Z`` is the fundamental
    matrix. Its product with a vector is needed only up to a constant, so one entry is held at zero. The others solve a
    diagonally dominant system, which needs no pivots.
    """
    size = len(transition)
    shares = stationary(transition)
    system = np.eye(size) - transition
    values = weights / shares - 1
    values[0] = 0.0
    for pivot in range(1, size):
        for i in range(1, size):
            if i != pivot:
                ratio = system[i, pivot] / system[pivot, pivot]
                values[i] -= ratio * values[pivot]
                for j in range(size):
                    system[i, j] -= ratio * system[pivot, j]
    gradient = np.zeros((size, size))
    for i in range(size):
        for j in range(1, size):
            gradient[i, j] = shares[i] * values[j] / system[j, j]
    return gradient
