"""For noise that is not normal: a Gaussian model near the posterior, and the importance weights that correct it.

The Gaussian model is fitted in the manner of expectation propagation. Each point has a Gaussian site, which is updated
from its cavity: the distribution of the signal there, given all the other points.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.models.core.lazy import optimize
from shiftzoo.models.core.priors import ParameterSpace, Prior, normal
from shiftzoo.models.engines.numerics import Array, Draws, Generator, kernel
from shiftzoo.models.engines.numerics.keyed_random import normal_rows, subkey
from shiftzoo.models.engines.numerics.lanes import WIDTH
from shiftzoo.models.engines.regression import robust_sd
from shiftzoo.models.engines.state_space.filtering import LOG_TWO_PI, log_likelihoods
from shiftzoo.models.engines.state_space.mixtures import class_weights, pick_class
from shiftzoo.models.engines.state_space.prediction import disturbance_smoother
from shiftzoo.models.engines.state_space.simulation import SIGNAL, STATES, draw_states, normal_count
from shiftzoo.models.structural import defensive, sites
from shiftzoo.models.structural.assembly import Linear
from shiftzoo.models.structural.design import Design
from shiftzoo.models.structural.likelihood import (
    UNCONSTRAINED_LIMIT,
    difference_points,
    fill_gradient,
    scattered_points,
    starting_points,
)
from shiftzoo.models.structural.matching import tilted_reference
from shiftzoo.models.structural.sites import NoiseForm, Observations, make_sites, observe

CLASS = np.int16
_NO_KEYS = np.empty(0, np.int64)
_MOST_ROUNDS = 30
# By this round the Gaussian model is near enough to tell the peaks apart, and they are sought again.
_SEARCH_ROUND = 3
# How far a parameter may move in one round, on the unconstrained scale.
_STEP_BOUNDS = (-1.0, 1.0)
# The search stops once the signal's predictions move by less than this many sds, in root mean square.
_TOLERANCE = 0.02
# A variance is never multiplied by more, since a point's prediction is found by taking it away again.
_LARGEST_MULTIPLIER = 1e8
# At first a point is distrusted if it is this many robust sds from the median of this many around it.
_OUTLYING_SDS = 4.0
_WINDOW = 7


class Cavities(NamedTuple):
    """The signal at each point as the other points predict it, under the Gaussian model. Each is (b, n)."""

    mean: Array
    variance: Array


@kernel
def _mean_observations(noise: NoiseForm, theta: Array, multipliers: Array) -> Observations:
    """The Gaussian model, in which each site's variance has one of ``multipliers`` in place of its class's."""
    shape = (len(theta), len(noise.observed))
    out = Observations(np.empty(shape), np.empty(shape), np.zeros(len(theta)))
    for i in range(len(theta)):
        own = make_sites(noise, theta[i])
        for t in range(shape[1]):
            out.values[i, t] = own.values[t]
            out.variances[i, t] = own.variances[t] * multipliers[t]
            out.log_constants[i] += own.corrections[0, t] if noise.observed[t] else 0.0
    return out


class ClassPosterior(NamedTuple):
    """What each point's classes say, given its cavity."""

    log_ratio: Array  # (b,): the sum of the points' log densities, less those under the Gaussian model
    multipliers: Array  # (b, n): under which each point moves the signal as far as it does on average
    classes: Array  # (b, n): a draw
    log_probability: Array  # (b,): of that draw


@kernel
def _weigh_classes(
    noise: NoiseForm, theta: Array, multipliers: Array, cavities: Cavities, keys: Array
) -> ClassPosterior:
    """With ``keys`` it fills in ``classes`` and ``log_probability``. With none it fills in the other two fields."""
    shape = cavities.mean.shape
    out = ClassPosterior(np.zeros(len(theta)), np.ones(shape), np.zeros(shape, CLASS), np.zeros(len(theta)))
    for i in range(len(theta)):
        own = make_sites(noise, theta[i])
        probabilities = np.empty(len(own.multipliers))
        for t in range(shape[1]):
            if not noise.observed[t]:
                continue
            mean = cavities.mean[i, t]
            variance = cavities.variance[i, t]
            log_density = class_weights(own, t, mean, variance, probabilities)
            if len(keys):
                out.classes[i, t] = pick_class(probabilities, subkey(keys[i], -2), t)
                out.log_probability[i] += math.log(probabilities[out.classes[i, t]])
                continue
            total = variance + own.variances[t] * multipliers[t]
            out.log_ratio[i] += log_density + 0.5 * (LOG_TWO_PI + math.log(total) + (own.values[t] - mean) ** 2 / total)
            weight = weighted = 0.0
            for j in range(len(probabilities)):
                share = probabilities[j] / (variance + own.variances[t] * own.multipliers[j])
                weight += share
                weighted += share * own.multipliers[j]
            out.multipliers[i, t] = min(weighted / weight, _LARGEST_MULTIPLIER)
    return out


@kernel
def _keys_of(bits: Array) -> Array:
    """A random key for each row, hashed from its bits."""
    keys = np.zeros(len(bits), np.int64)
    for i in range(len(bits)):
        for j in range(bits.shape[1]):
            keys[i] = subkey(keys[i] ^ bits[i, j], j)
    return keys


class ConditionallyGaussian:
    """A structural model as the engine sees it, given each point's class and, for counts, the sites' reference."""

    def __init__(self, design: Design, priors: dict[str, Prior], linear: Linear | None = None) -> None:
        self.design = design
        # A sampler needs something to move, and an estimate needs something to be keyed by.
        spare = {} if design.parameters else {"key": normal(0.0, 1.0)}
        self.space = ParameterSpace(design.space(priors).priors | spare)
        self.defaults = ParameterSpace(design.space(design.default_priors).priors | spare)
        self.linear = linear or design.linear(design.unknowns(priors))
        self.system = self.linear.system
        self.noise = design.noise_form()
        self.has_counts = self.noise.family != sites.SCALE_MIXTURE
        self.has_classes = self.noise.nodes > 1 or design.has_outliers
        regular = sites.NODES_BELOW if self.noise.nodes > 1 else 0
        self.usual_classes = np.full((1, len(design.y)), regular, CLASS)

    def joint(self, theta: Array, classes: Array, normals: Array) -> tuple[Array, Array]:
        """For counts: the Gaussian model's log density with the classes, and the log weight of the draw."""
        observations = observe(self.noise, theta, classes)
        drawn = draw_states(self.system, theta, observations.values, observations.variances, normals, SIGNAL)
        log_weights = sites.log_weights(self.noise, theta, observations, classes, drawn.signal)
        return drawn.log_likelihood[:, 0] + observations.log_constants, log_weights


class EstimatedLikelihood(ConditionallyGaussian):
    """Its values are unbiased estimates, each from one draw of the latents. Its gradient is an approximation's.

    That draw is keyed by the parameters' own bits, so that `draw_latents` gives the one that was weighed.
    """

    batch = WIDTH

    def __init__(self, design: Design, priors: dict[str, Prior]) -> None:
        super().__init__(design, priors)
        self._log_jacobian = np.nansum(design.noise.log_jacobian(design.y.to_numpy()))
        self.has_ridges = design.has_ridges
        self._multipliers = self._first_multipliers()
        self.mode = self._find_mode()

    def log_likelihood(self, theta: Array) -> Array:
        theta = np.array(theta, float, order="C")
        keys = _keys_of(theta.view(np.int64))
        classes, log_proposal = self._classes(theta, keys)
        if self.has_counts:
            return self._count_estimate(theta, classes, keys) - log_proposal
        values, variances, constants = observe(self.noise, theta, classes)
        return log_likelihoods(self.system, theta, values, variances) + constants - log_proposal + self._log_jacobian

    def draw_latents(self, theta: Array, rng: Generator) -> Draws:
        theta = np.array(theta, float, order="C")
        keys = _keys_of(theta.view(np.int64))
        classes = self._classes(theta, keys)[0]
        narrow = observe(self.noise, theta, classes)
        if self.has_counts:
            values, variances = defensive.either(defensive.is_wide(keys), defensive.widened(self.noise, narrow), narrow)
        else:
            values, variances, _ = narrow
            # The weights of a scale mixture have the states integrated out.
            keys = rng.integers(2**63, size=len(theta))
        drawn = draw_states(self.system, theta, values, variances, normal_rows(keys, normal_count(self.system)), STATES)
        return self.design.read(drawn.states, self.linear.unknowns(drawn.coefficients))

    def approximate(self, theta: Array) -> Array:
        """A smooth log likelihood, which is good near the mode."""
        theta = np.array(theta, float, order="C")
        values, variances, constants = _mean_observations(self.noise, theta, self._multipliers)
        if self.has_classes:
            # This is exact wherever only one point departs from the Gaussian model.
            constants = self._weigh(theta, _NO_KEYS).log_ratio
        return log_likelihoods(self.system, theta, values, variances) + constants + self._log_jacobian

    def value_and_gradient(self, theta: Array) -> tuple[float, Array]:
        points = difference_points(np.array(theta, float), self.space.rows)
        gradient = np.empty(len(theta))
        heights = self.approximate(points)
        fill_gradient(points, heights, gradient)
        return heights[0], gradient

    def starting_points(self) -> Array:
        return self.mode[None] if self.has_classes else np.vstack([self.mode, self._likeliest()])

    def likeliest_classes(self, rng: Generator) -> Array:
        """A draw of the classes at the mode, (1, n)."""
        return self._classes(self.mode[None], rng.integers(2**63, size=1))[0].copy()

    def _count_estimate(self, theta: Array, classes: Array, keys: Array) -> Array:
        """The log density of the counts and the classes, from one path of the defensive mixture."""
        narrow = observe(self.noise, theta, classes)
        wide = defensive.widened(self.noise, narrow)
        is_wide = defensive.is_wide(keys)
        normals = normal_rows(keys, normal_count(self.system))
        drawn = draw_states(self.system, theta, *defensive.either(is_wide, wide, narrow), normals, SIGNAL)
        used = drawn.log_likelihood[:, 0]
        unused = log_likelihoods(self.system, theta, *defensive.either(is_wide, narrow, wide))
        log_narrow, log_wide = np.where(is_wide, [unused, used], [used, unused])
        log_weights = sites.log_weights(self.noise, theta, narrow, classes, drawn.signal)
        log_mixture = defensive.log_ratio(self.noise, narrow, wide, drawn.signal, log_wide - log_narrow)
        return log_narrow + narrow.log_constants + log_weights - log_mixture

    def _classes(self, theta: Array, keys: Array) -> tuple[Array, Array | float]:
        """A draw of the classes, and its log probability."""
        if not self.has_classes:
            return self.usual_classes, 0.0
        drawn = self._weigh(theta, keys)
        return drawn.classes, drawn.log_probability

    def _weigh(self, theta: Array, keys: Array) -> ClassPosterior:
        return _weigh_classes(self.noise, theta, self._multipliers, self._cavities(theta), keys)

    def _cavities(self, theta: Array) -> Cavities:
        values, variances, _ = _mean_observations(self.noise, theta, self._multipliers)
        deleted = disturbance_smoother(self.system, theta, values, variances)
        variance = np.fmax(deleted.variance - variances, 1e-9 * variances / self._multipliers)
        return Cavities(values - deleted.error, variance)

    def _likeliest(self) -> Array:
        """Under the Gaussian model alone, since the correction for classes is not to be trusted far from the mode."""

        def log_likelihood(theta: Array) -> Array:
            theta = np.ascontiguousarray(theta)
            values, variances, constants = _mean_observations(self.noise, theta, self._multipliers)
            return log_likelihoods(self.system, theta, values, variances) + constants

        return starting_points(self.design, self.space, scattered_points(self.defaults, self.space), log_likelihood)

    def _first_multipliers(self) -> Array:
        multipliers = np.ones(len(self.design.y))
        if self.has_classes:
            rest = pd.Series(self.design.rough.rest).dropna()
            errors = (rest - rest.rolling(_WINDOW, min_periods=1, center=True).median()).to_numpy()
            spread = max(robust_sd(errors), self.design.scale.noise / 2)
            multipliers[rest.index] += np.minimum(np.abs(errors) / (_OUTLYING_SDS * spread), 10.0) ** 8
        return multipliers

    def _find_mode(self) -> Array:
        """Alternates between the Gaussian model that suits the parameters, and the parameters that suit that model."""
        theta = np.median(scattered_points(self.defaults, self.space), axis=0)
        earlier = np.zeros(len(self.design.y))
        for number in range(_MOST_ROUNDS):
            [mean], [variance] = self._update_sites(theta[None])
            moved = np.sqrt(np.mean(((mean - earlier) ** 2 / variance)[self.design.observed]))
            if number > _SEARCH_ROUND and moved < _TOLERANCE:
                break
            earlier = mean
            starts = np.vstack([theta, self._likeliest()]) if number in (0, _SEARCH_ROUND) else theta[None]
            theta = self._maximise(starts)
        return theta

    def _update_sites(self, theta: Array) -> Cavities:
        """Moves the Gaussian model towards the true one at these parameters."""
        cavities = self._cavities(theta)
        if self.has_counts:
            size = sites.parameter(self.noise, theta[0], sites.SCALE, 1.0)
            reference = tilted_reference(self.noise, size, cavities.mean[0], cavities.variance[0])
            self.noise = self.noise._replace(reference=reference)
        if self.has_classes:
            wanted = _weigh_classes(self.noise, theta, self._multipliers, cavities, _NO_KEYS).multipliers[0]
            # Half a step, since all the points move at once.
            self._multipliers = np.sqrt(self._multipliers * wanted)
        return cavities

    def _maximise(self, starts: Array) -> Array:
        """The highest point of the approximate posterior that a few steps of L-BFGS-B reach from any start."""

        def negative_log_posterior(z: Array) -> tuple[float, Array]:
            terms = self.space.evaluate(z)
            value, gradient = self.value_and_gradient(terms.theta)
            value = value + terms.log_prior.sum()
            gradient = gradient * terms.jacobian + terms.gradient
            return (-value, -gradient) if np.isfinite(value + gradient.sum()) else (1e100, np.zeros(len(z)))

        options = {"maxiter": 15, "gtol": 0.05}
        with np.errstate(all="ignore"):
            peaks = []
            for z in np.clip(self.space.unconstrain(starts), -UNCONSTRAINED_LIMIT, UNCONSTRAINED_LIMIT):
                bounds = np.add.outer(z, _STEP_BOUNDS)
                peak = optimize.minimize(
                    negative_log_posterior, z, jac=True, method="L-BFGS-B", bounds=bounds, options=options
                )
                peaks.append(peak)
        return self.space.constrain(min(peaks, key=lambda peak: peak.fun).x[None])[0]
