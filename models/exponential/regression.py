"""The autoregression as a linear regression with normal priors, rotated so that its coefficients are independent."""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.likelihood import CompiledLikelihood
from shiftzoo.models.core.priors import ParameterSpace, Prior, families
from shiftzoo.models.engines.numerics import Array, Draws, Generator, kernel
from shiftzoo.models.exponential.least_squares import companion_roots


class Autoregression(NamedTuple):
    """A row of ``design`` is a one and the lags of a scored point. Those and ``response`` count from ``centre``."""

    design: Array
    response: Array
    centre: float
    prior_mean: Array
    prior_sd: Array

    def expected(self, draws: Draws) -> Array:
        """Of each scored point, given its lags."""
        return draws["intercept"][:, None] + draws["weights"] @ (self.design[:, 1:] + self.centre).T

    def drift(self, draws: Draws) -> Array:
        """The constant, where values count from ``centre``."""
        return draws["intercept"] - self.centre * (1 - draws["weights"].sum(axis=1))

    def variables(self, constant: Array, weights: Array) -> Draws:
        intercept = constant + self.centre * (1 - weights.sum(axis=-1))
        return {"weights": weights, "intercept": intercept, "growth": np.abs(companion_roots(weights)).max(axis=-1)}


class RegressionLikelihood(CompiledLikelihood):
    """Of sigma. Along each singular direction the data are a singular value times a standard normal, plus noise."""

    reads_series = False

    def __init__(self, regression: Autoregression, sigma: Prior, y: Array) -> None:
        self._regression = regression
        design, response, _, mean, sd = regression
        left, self.singular, self._axes = np.linalg.svd(design * sd, full_matrices=False)
        gap = response - design @ mean
        self.projections = left.T @ gap
        self.rest = float(np.sum((gap - left @ self.projections) ** 2))
        self.count = len(gap)
        constants = (self.singular, self.projections, self.rest, self.count)
        super().__init__(ParameterSpace({"sigma": sigma}), _log_likelihood, y, *constants)

    def starting_points(self) -> Array:
        return np.array([[max(np.sqrt(self.rest / self.count), 1.01 * self.space.priors["sigma"].support[0])]])

    def draw_latents(self, theta: Array, rng: Generator) -> Draws:
        return self.in_own_units(self.draw_rotated(theta, rng))

    def draw_rotated(self, theta: Array, rng: Generator) -> Array:
        """The coefficients along the singular directions, given sigma."""
        variance = 1 / (1 + (self.singular / theta) ** 2)
        return rng.normal(variance * self.singular * self.projections / theta**2, np.sqrt(variance))

    def in_own_units(self, rotated: Array) -> Draws:
        # Not a matrix product, whose rounding would depend on how many draws are made at once.
        standardised = np.einsum("ni,ij->nj", rotated, self._axes)
        coefficients = self._regression.prior_mean + self._regression.prior_sd * standardised
        return self._regression.variables(coefficients[:, 0], coefficients[:, 1:])


class RegressionChain:
    def __init__(self, likelihood: RegressionLikelihood, share: float, rng: Generator) -> None:
        self._likelihood = likelihood
        self._rng = rng
        z = np.clip(likelihood.space.unconstrain(likelihood.starting_points())[0], -30, 8) + 4 * share - 2
        self._state = np.r_[z, np.zeros(len(likelihood.singular))]

    def resume(self, state: Draws) -> None:
        likelihood = self._likelihood
        theta = self._likelihood.space.join(state)
        self._state = np.r_[likelihood.space.unconstrain(theta)[0], likelihood.draw_rotated(theta, self._rng)[0]]

    def advance(self, sweeps: int, tuning: bool) -> Draws:
        likelihood = self._likelihood
        states = _sweeps(self._state, sweeps, likelihood.space.rows[0], self._rng, *likelihood.constants)
        return {"sigma": likelihood.space.constrain(states[:, :1])[:, 0]} | likelihood.in_own_units(states[:, 1:])


@kernel
def _log_likelihood(
    theta: Array, y: Array, gradient: Array, singular: Array, projections: Array, rest: float, count: int
) -> float:
    noise_variance = theta[0] ** 2
    residual_freedom = count - len(singular)
    value = count * math.log(2 * math.pi) + residual_freedom * math.log(noise_variance) + rest / noise_variance
    slope = (residual_freedom - rest / noise_variance) / noise_variance
    for j in range(len(singular)):
        variance = noise_variance + singular[j] ** 2
        value += math.log(variance) + projections[j] ** 2 / variance
        slope += (1 - projections[j] ** 2 / variance) / variance
    if len(gradient):
        gradient[0] = -theta[0] * slope
    return -0.5 * value


@kernel
def _log_conditional(z: float, prior: Array, count: int, squares: float) -> float:
    sigma = families.constrain(prior, z)[0]
    return families.log_prior(prior, z)[0] - count * math.log(sigma) - 0.5 * squares / sigma**2


@kernel
def _sweeps(
    state: Array,
    sweeps: int,
    prior: Array,
    rng: Generator,
    singular: Array,
    projections: Array,
    rest: float,
    count: int,
) -> Array:
    """Metropolis-within-Gibbs: sigma given the coefficients, and the coefficients given sigma, in random order."""
    states = np.empty((sweeps, len(state)))
    for sweep in range(sweeps):
        first = int(2 * rng.random())
        for move in (first, 1 - first):
            if move:
                noise_variance = families.constrain(prior, state[0])[0] ** 2
                for j in range(len(singular)):
                    variance = 1 / (1 + singular[j] ** 2 / noise_variance)
                    state[1 + j] = (
                        variance * singular[j] * projections[j] / noise_variance
                        + math.sqrt(variance) * rng.standard_normal()
                    )
                continue
            squares = rest + np.sum((projections - singular * state[1:]) ** 2)
            for power in range(-2, 14):
                proposal = state[0] + math.exp(-power / 2) * rng.standard_normal()
                current = _log_conditional(state[0], prior, count, squares)
                proposed = _log_conditional(proposal, prior, count, squares)
                if current - proposed < rng.standard_exponential():
                    state[0] = proposal
        for j in range(len(state)):
            states[sweep, j] = state[j]
    return states
