"""The likelihood of the two rates, with the switchpoint summed out."""

import math

import numpy as np

from shiftzoo.models.core.priors import ParameterSpace
from shiftzoo.models.engines.numerics import Array, Draws, Generator, kernel
from shiftzoo.models.engines.numerics.sampling import NEGLIGIBLE, draw_index, largest
from shiftzoo.models.switchpoint.sums import Sums, side_means


class SwitchLikelihood:
    def __init__(self, space: ParameterSpace, sums: Sums, log_prior_k: Array, probability_k: Array) -> None:
        self.space = space
        self._sums = sums
        self._log_prior_k = log_prior_k
        self._probability_k = probability_k

    def log_likelihood(self, theta: Array) -> Array:
        return _summed(theta, self._sums, self._log_prior_k)[:, 0]

    def value_and_gradient(self, theta: Array) -> tuple[float, Array]:
        result = _summed(theta[None], self._sums, self._log_prior_k)[0]
        return result[0], result[1:]

    def starting_points(self) -> Array:
        """The side means at switchpoints that are spread over their posterior, and so over its modes."""
        positions = np.searchsorted(np.cumsum(self._probability_k), np.linspace(0.002, 0.998, 12))
        positions = np.unique(positions)
        means = np.column_stack(side_means(self._sums))[positions]
        points = np.column_stack([self._sums.points_before, self._sums.points_after])[positions]
        return np.where(means > 0, means, 0.1 / np.maximum(points, 1))

    def draw_latents(self, theta: Array, rng: Generator) -> Draws:
        return {"k": _draw_switchpoints(theta, self._sums, self._log_prior_k, rng)}


@kernel
def fill_log_joint(out: Array, log_before: float, log_after: float, sums: Sums, log_prior_k: Array) -> None:
    """``log p(counts, k | rates)`` for each ``k``, but for the factorials."""
    before = math.exp(log_before)
    after = math.exp(log_after)
    total_before, points_before, total_after, points_after, _ = sums
    for i in range(len(out)):
        out[i] = (
            (total_before[i] * log_before - points_before[i] * before)
            + (total_after[i] * log_after - points_after[i] * after)
            + log_prior_k[i]
        )


@kernel
def _summed(theta: Array, sums: Sums, log_prior_k: Array) -> Array:
    """For each pair of rates, the log likelihood and its two derivatives."""
    result = np.empty((len(theta), 3))
    joint = np.empty(len(log_prior_k))
    total_before, points_before, total_after, points_after, log_factorials = sums
    for row in range(len(theta)):
        before = theta[row, 0]
        after = theta[row, 1]
        fill_log_joint(joint, math.log(before), math.log(after), sums, log_prior_k)
        top = largest(joint)
        mass = slope_before = slope_after = 0.0
        for i in range(len(joint)):
            if joint[i] > top - NEGLIGIBLE:
                weight = math.exp(joint[i] - top)
                mass += weight
                slope_before += weight * (total_before[i] / before - points_before[i])
                slope_after += weight * (total_after[i] / after - points_after[i])
        result[row, 0] = top + math.log(mass) - log_factorials
        result[row, 1] = slope_before / mass
        result[row, 2] = slope_after / mass
    return result


@kernel
def _draw_switchpoints(theta: Array, sums: Sums, log_prior_k: Array, rng: Generator) -> Array:
    k = np.empty(len(theta), np.int64)
    joint = np.empty(len(log_prior_k))
    for row in range(len(theta)):
        fill_log_joint(joint, math.log(theta[row, 0]), math.log(theta[row, 1]), sums, log_prior_k)
        k[row] = draw_index(joint, rng) + 1
    return k
