"""The likelihood of a structural model with normal noise, and where to start looking for its peaks."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from shiftzoo.models.core.likelihood import CompiledLikelihood
from shiftzoo.models.core.priors import ParameterSpace, Prior, families
from shiftzoo.models.engines.numerics import Array, Draws, Generator, kernel
from shiftzoo.models.engines.numerics.keyed_random import new_keys, normal_rows
from shiftzoo.models.engines.numerics.lanes import WIDTH
from shiftzoo.models.engines.state_space import single
from shiftzoo.models.engines.state_space.filtering import generalised_least_squares, log_likelihoods
from shiftzoo.models.engines.state_space.simulation import STATES, draw_states, normal_count
from shiftzoo.models.engines.state_space.system import System
from shiftzoo.models.structural.design import Design

# A starting point is kept within this distance of zero on the unconstrained scale, so that it is finite.
UNCONSTRAINED_LIMIT = 30
# The step of a central difference, on the unconstrained scale.
_DIFFERENCE_STEP = 1e-4
# The logs of the ratios between the first two sigmas that are tried. A slope's is far smaller than a level's.
_LOG_RATIOS = np.arange(-14.0, 5.0, 0.5)
# With more than two parameters, the search for starting points tries this many random points for each.
_POINTS_PER_PARAMETER = 64
# In those points, the log of a sigma may be this far below the log of its prior's scale.
_LOG_RANGE = 5.0
# The most points that the search keeps.
_POINTS_KEPT = 4
# How many of the periodogram's peaks are tried as the period of a cycle, and the damping that they are tried with.
_PERIODS_TRIED = 3
_NEARLY_REGULAR = 0.98


@kernel
def difference_points(theta: Array, rows: Array) -> Array:
    """``theta``, and then a step up and a step down in each entry. ``rows`` are the priors'."""
    points = np.empty((2 * len(rows) + 1, len(theta)))
    for j in range(len(theta)):
        for i in range(len(points)):
            points[i, j] = theta[j]
    for j in range(len(rows)):
        jacobian = families.constrain(rows[j], families.unconstrain(rows[j], theta[j]))[1]
        step = max(_DIFFERENCE_STEP * abs(jacobian), 1e-9 * abs(theta[j]))
        points[2 * j + 1, j] += step
        points[2 * j + 2, j] -= step
    return points


@kernel
def fill_gradient(points: Array, heights: Array, gradient: Array) -> None:
    for j in range(len(gradient)):
        gradient[j] = (heights[2 * j + 1] - heights[2 * j + 2]) / (points[2 * j + 1, j] - points[2 * j + 2, j])


@kernel
def _log_likelihood(theta: Array, y: Array, gradient: Array, system: System, rows: Array, logged: bool) -> float:
    """The Kalman filter's log likelihood, with its gradient by central differences.

    The filter takes eight points at once, so the differences cost less than a backward pass would.
    """
    points = difference_points(theta, rows[: len(gradient)])
    values = y.copy()
    log_jacobian = 0.0
    variances = np.empty((len(points), 1))
    for i in range(len(points)):
        variances[i, 0] = points[i, 0] ** 2
    for t in range(len(y) if logged else 0):
        if system.observed[t]:
            values[t] = math.log(y[t])
            log_jacobian -= values[t]
    heights = log_likelihoods(system, points, values.reshape(1, -1), variances)
    fill_gradient(points, heights, gradient)
    return heights[0] + log_jacobian


class GaussianLikelihood(CompiledLikelihood):
    """The first parameter is ``sigma_obs``."""

    batch = WIDTH

    def __init__(self, design: Design, priors: dict[str, Prior]) -> None:
        self._design = design
        self._priors = priors
        self.has_ridges = design.has_ridges
        self.linear = design.linear(design.unknowns(priors))
        self.system = self.linear.system
        y = design.y.to_numpy()
        space = design.space(priors)
        self.values = design.noise.modelled(y)[None].copy()
        self._log_jacobian = np.nansum(design.noise.log_jacobian(y))
        super().__init__(space, _log_likelihood, y, self.system, space.rows, design.noise.link is not None)

    def __reduce__(self) -> tuple[type, tuple[Design, dict[str, Prior]]]:
        """The system holds addresses, which mean nothing in another process."""
        return type(self), (self._design, self._priors)

    def arguments(self, theta: Array) -> tuple[System, Array, Array, Array]:
        """What the engine's recursions begin with."""
        theta = np.array(theta, float, order="C")
        return self.system, theta, self.values, theta[:, :1] ** 2

    def log_likelihood(self, theta: Array) -> Array:
        if len(theta) == 1:
            point = np.array(theta[0], float)
            value = single.log_likelihood(self.system, point, self.values[0], point[:1] ** 2)
            return np.array([value + self._log_jacobian])
        return log_likelihoods(*self.arguments(theta)) + self._log_jacobian

    def ridge(self) -> Array:
        """Points in many directions among the sigmas, each with about the right size."""
        space = self._design.space(self._design.default_priors)
        sigmas = are_sigmas(space)
        if space.size == 2 and sigmas.all():
            scales = prior_scales(space) / np.hypot(1, np.exp(_LOG_RATIOS))[:, None]
            points = scales * np.exp(np.outer(_LOG_RATIOS, [0, 1]))
        else:
            points = scattered_points(space, self.space)
        squares = generalised_least_squares(*self.arguments(points), False).squares
        points[:, sigmas] *= np.sqrt(squares / self._design.observed.sum())[:, None]
        return points[np.isfinite(points).all(axis=1)]

    def starting_points(self) -> Array:
        points = self.ridge()
        if self.space.size != 2 or not are_sigmas(self.space).all():
            return starting_points(self._design, self.space, points, self.log_likelihood)
        # The peaks along the ridge.
        height = np.r_[-np.inf, self.log_likelihood(points) + np.log(points).sum(axis=1), -np.inf]
        return points[(height[1:-1] >= height[:-2]) & (height[1:-1] >= height[2:])]

    def draw_latents(self, theta: Array, rng: Generator) -> Draws:
        normals = normal_rows(new_keys(len(theta), rng), normal_count(self.system))
        drawn = draw_states(*self.arguments(theta), normals, STATES)
        return self._design.read(drawn.states, self.linear.unknowns(drawn.coefficients))


def are_sigmas(space: ParameterSpace) -> Array:
    """Which parameters are sds, which all grow with the series' units."""
    return np.array(
        [name.startswith("sigma_") for name, prior in space.priors.items() for _ in range(prior.size)], bool
    )


def prior_scales(space: ParameterSpace) -> Array:
    """The scale of each parameter's prior, which is the last entry of its row."""
    return space.rows[:, 4]


def scattered_points(defaults: ParameterSpace, given: ParameterSpace) -> Array:
    """Sigmas of many sizes up to their default priors' scales, with the other parameters from their own priors."""
    rng = np.random.default_rng(0)
    count = _POINTS_PER_PARAMETER * given.size
    sigmas = are_sigmas(given)
    points = given.constrain(np.hstack([prior.draw_starts(count, rng) for prior in given.priors.values()]))
    points[:, sigmas] = prior_scales(defaults)[sigmas] * np.exp(-_LOG_RANGE * rng.random((count, sigmas.sum())))
    return points


def starting_points(
    design: Design, space: ParameterSpace, tried: Array, log_likelihood: Callable[[Array], Array]
) -> Array:
    """The likeliest of the points ``tried``, and one for each period at which a component could swing.

    A swing that is nearly regular makes a peak too narrow to be found by chance.
    """
    starts = [likeliest(tried, space, log_likelihood)]
    for period in _strongest_periods(design.rough.rest) if design.has_ridges else ():
        for component in design.components:
            if values := component.swinging(period, _NEARLY_REGULAR):
                points = tried.copy()
                for name, value in values.items():
                    points[:, space.columns[name]] = value
                starts.append(likeliest(points, space, log_likelihood)[:1])
    return np.vstack(starts)


def _strongest_periods(values: Array) -> Array:
    """The periods at which the differences' periodogram stands highest over its neighbourhood."""
    moves = np.nan_to_num(np.diff(values) - np.nanmean(np.diff(values)))
    power = np.abs(np.fft.rfft(moves)[1:-1]) ** 2
    usual = pd.Series(power).rolling(max(len(power) // 4, 5), min_periods=1, center=True).median().to_numpy()
    height = np.r_[0.0, power / (usual + 1e-300), 0.0]
    peaks = 1 + np.flatnonzero((height[1:-1] >= height[:-2]) & (height[1:-1] >= height[2:]))
    return len(moves) / peaks[np.argsort(-height[peaks])[:_PERIODS_TRIED]]


def likeliest(points: Array, space: ParameterSpace, log_likelihood: Callable[[Array], Array]) -> Array:
    """The few with the highest posterior density. One outside a prior's support is taken to its edge."""
    terms = space.evaluate(np.clip(space.unconstrain(points), -UNCONSTRAINED_LIMIT, UNCONSTRAINED_LIMIT))
    height = np.nan_to_num(log_likelihood(terms.theta) + terms.log_prior.sum(axis=1), nan=-np.inf)
    return terms.theta[np.argsort(-height)[: min(_POINTS_KEPT, space.size)]]
