"""The paper's random-scan Gibbs sampler, with one more move that can cross between modes."""

import math

import numpy as np

from shiftzoo.models.engines.numerics import Array, Draws, Generator, kernel
from shiftzoo.models.engines.numerics.sampling import draw_index, draw_log_gamma, shuffle
from shiftzoo.models.switchpoint.likelihood import fill_log_joint
from shiftzoo.models.switchpoint.sums import Sums, side_means

_SWITCH, _BEFORE, _AFTER, _JUMP = range(4)
# A jump makes this many proposals, and this share of them are of no change at all.
_JUMP_TRIES = 8
_NO_CHANGE_SHARE = 0.25


class SwitchChain:
    """``gammas`` holds the prior's shape and rate for each side, (2, 2). The chain starts at ``k``."""

    def __init__(self, sums: Sums, log_prior_k: Array, gammas: Array, k: int, rng: Generator) -> None:
        self._fixed = (sums, log_prior_k, gammas)
        self._rng = rng
        rates = [max(means[k - 1], 1e-3) for means in side_means(sums)]
        self.state = np.array([k - 1, *np.log(rates)])

    def resume(self, state: Draws) -> None:
        self.state[:] = state["k"] - 1, np.log(state["rate_before"]), np.log(state["rate_after"])

    def advance(self, sweeps: int, tuning: bool) -> Draws:
        states = _sweeps(self.state, sweeps, *self._fixed, self._rng)
        before, after = np.exp(states[:, 1:].T)
        return {"k": states[:, 0].astype(np.int64) + 1, "rate_before": before, "rate_after": after}


def starting_switchpoint(number: int, chains: int, log_prior_k: Array) -> int:
    """The paper's midpoint for the first chain. The rest are spread from 5% to 95% of the prior."""
    shares = [0.5, *np.linspace(0.05, 0.95, chains - 1 + (chains % 2 == 0))]
    return int(np.searchsorted(np.cumsum(np.exp(log_prior_k)), shares[number] - 1e-9)) + 1


@kernel
def _collapsed(i: int, sums: Sums, log_prior_k: Array, gammas: Array) -> float:
    """The log posterior of ``k = i + 1`` up to a constant, with both rates integrated out."""
    first = gammas[0, 0] + sums.total_before[i]
    second = gammas[1, 0] + sums.total_after[i]
    return (
        (math.lgamma(first) - first * math.log(gammas[0, 1] + sums.points_before[i]))
        + (math.lgamma(second) - second * math.log(gammas[1, 1] + sums.points_after[i]))
        + log_prior_k[i]
    )


@kernel
def _jump(i: int, sums: Sums, log_prior_k: Array, gammas: Array, rng: Generator) -> int:
    """Metropolis steps to anywhere, with both rates integrated out. Given the rates, modes are far apart."""
    last = len(log_prior_k) - 1
    # "No change" is a spike that a uniform proposal would seldom find, so it is favoured, and corrected for.
    log_favour = math.log(1 + len(log_prior_k) * _NO_CHANGE_SHARE / (1 - _NO_CHANGE_SHARE))
    current = _collapsed(i, sums, log_prior_k, gammas) - (i == last) * log_favour
    for _ in range(_JUMP_TRIES):
        candidate = last if rng.random() < _NO_CHANGE_SHARE else int(rng.random() * len(log_prior_k))
        proposed = _collapsed(candidate, sums, log_prior_k, gammas) - (candidate == last) * log_favour
        if current - proposed < rng.standard_exponential():
            i = candidate
            current = proposed
    return i


@kernel
def _sweeps(state: Array, sweeps: int, sums: Sums, log_prior_k: Array, gammas: Array, rng: Generator) -> Array:
    """Random-scan Gibbs sampling. A state is ``k - 1`` and the logs of the two rates."""
    states = np.empty((sweeps, 3))
    joint = np.empty(len(log_prior_k))
    i = int(state[0])
    log_before = state[1]
    log_after = state[2]
    for sweep in range(sweeps):
        order = np.arange(4)
        shuffle(order, rng)
        for move in order:
            if move == _SWITCH:
                fill_log_joint(joint, log_before, log_after, sums, log_prior_k)
                i = draw_index(joint, rng)
            if move == _JUMP:
                i = _jump(i, sums, log_prior_k, gammas, rng)
            if move == _BEFORE or move == _JUMP:  # noqa: SIM109
                log_before = draw_log_gamma(gammas[0, 0] + sums.total_before[i], rng)
                log_before -= math.log(gammas[0, 1] + sums.points_before[i])
            if move == _AFTER or move == _JUMP:  # noqa: SIM109
                log_after = draw_log_gamma(gammas[1, 0] + sums.total_after[i], rng)
                log_after -= math.log(gammas[1, 1] + sums.points_after[i])
        state[0] = i
        state[1] = log_before
        state[2] = log_after
        for j in range(3):
            states[sweep, j] = state[j]
    return states
