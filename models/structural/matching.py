"""What one observation teaches about a normal signal: the updates of an assumed-density filter."""

import math

import numpy as np

from shiftzoo.models.engines.numerics import Array, inner_kernel, kernel
from shiftzoo.models.engines.state_space.filtering import LOG_TWO_PI
from shiftzoo.models.structural.sites import (
    BINOMIAL,
    LOG_EXPOSURE,
    NEGATIVE_BINOMIAL,
    NORMALISER,
    SPREAD,
    TRIALS,
    VALUE,
    NoiseForm,
    bounded_size,
    count_site,
    count_terms,
    size_normaliser,
    wild_count_log_probability,
)

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
_LOG_WEIGHTS = np.log(_WEIGHTS) + _NODES**2 / 2
_NEWTON_STEPS = 60
# Beyond this sd a count's log likelihood is so far from a cubic that two points no longer stand for it.
_WIDEST_REFERENCE = 1.0
# An ambiguous point would widen the signal, which no Gaussian observation can. It keeps this share of its information.
_LEAST_SHARE = 1e-3


@inner_kernel
def _tilted_moments(
    family: int, y: float, trials: float, size: float, mean: float, variance: float
) -> tuple[float, float, float]:
    """A count's log probability, without its normaliser, and the signal's mean and sd given it.

    By adaptive Gauss-Hermite quadrature, about the mode that Newton's method finds.
    """
    own = math.log((y + 0.5) / (trials - y + 0.5)) if family == BINOMIAL else math.log(y + 0.5)
    weight = variance * (min(y, trials - y) if family == BINOMIAL else y)
    offset = (own - mean) * weight / (1 + weight)
    curvature = 1 / variance
    for _ in range(_NEWTON_STEPS):
        _, score, information = count_terms(family, y, trials, size, mean + offset)
        curvature = information + 1 / variance
        step = (score - offset / variance) / curvature
        offset += min(max(step, -1.0), 1.0)
        if step * step * curvature < 1e-6:
            break
    sd = 1 / math.sqrt(curvature)
    top = count_terms(family, y, trials, size, mean + offset)[0] - 0.5 * offset**2 / variance
    mass = first = second = 0.0
    for i in range(len(_NODES)):
        at = offset + sd * _NODES[i]
        height = count_terms(family, y, trials, size, mean + at)[0] - 0.5 * at * at / variance
        term = math.exp(_LOG_WEIGHTS[i] + height - top)
        mass += term
        first += term * _NODES[i]
        second += term * _NODES[i] ** 2
    log_probability = top + math.log(mass * sd) - 0.5 * (LOG_TWO_PI + math.log(variance))
    spread = sd * math.sqrt(max(second / mass - (first / mass) ** 2, 0.0))
    return log_probability, mean + offset + sd * first / mass, min(spread, _WIDEST_REFERENCE)


@kernel
def tilted_reference(noise: NoiseForm, size: float, means: Array, variances: Array) -> Array:
    """A `NoiseForm.reference`: the signal given each count, from its prediction by the other points."""
    out = np.zeros((2, len(means)))
    points = noise.points
    for t in np.flatnonzero(noise.observed):
        y = points[VALUE, t]
        shift = points[LOG_EXPOSURE, t]
        _, mean, out[1, t] = _tilted_moments(
            noise.family, y, points[TRIALS, t], bounded_size(size, y), means[t] + shift, variances[t]
        )
        out[0, t] = mean - shift
    return out


@inner_kernel
def _equivalent_observation(
    mean: float, variance: float, score: float, score_square: float, information: float, out: Array
) -> None:
    """The Gaussian observation that moves the signal as a mixture does, from the means over its classes."""
    precision = max(information - (score_square - score * score), _LEAST_SHARE * information, 1e-300)
    out[0] = mean + score / precision
    out[1] = max(1 / precision - variance, 1e-14 * variance)


def match_scale_mixture(constants: Array, point: Array, mean: float, variance: float, out: Array) -> None:
    """Moment matching for a scale mixture of normals. ``constants`` are the classes' variances, then log weights.

    ``out`` gets the equivalent Gaussian observation's value and variance, and the point's log density.
    """
    count = len(constants) // 2
    error = point[VALUE] - mean
    top = -math.inf
    for j in range(count):
        top = max(top, constants[count + j] - 0.5 * error * error / (variance + constants[j] * point[SPREAD]))
    mass = information = square = 0.0
    for j in range(count):
        precision = 1 / (variance + constants[j] * point[SPREAD])
        weight = math.exp(constants[count + j] - 0.5 * error * error * precision - top) * math.sqrt(precision)
        mass += weight
        information += weight * precision
        square += weight * (precision * error) ** 2
    _equivalent_observation(mean, variance, error * information / mass, square / mass, information / mass, out)
    out[2] = top + math.log(mass) - 0.5 * LOG_TWO_PI


def match_count(constants: Array, point: Array, mean: float, variance: float, out: Array) -> None:
    """The same for a count. ``constants`` are the family, the size, the rate of wild counts, and their mean."""
    family = int(constants[0])
    y = point[VALUE]
    trials = point[TRIALS]
    shift = point[LOG_EXPOSURE]
    size = bounded_size(constants[1], y)
    rate = constants[2]
    regular, tilted_mean, tilted_sd = _tilted_moments(family, y, trials, size, mean + shift, variance)
    regular += point[NORMALISER] + (size_normaliser(y, size) if family == NEGATIVE_BINOMIAL else 0.0)
    value, noise, _ = count_site(family, y, trials, size, tilted_mean, tilted_sd)
    out[0] = value - shift
    out[1] = noise
    out[2] = regular
    if rate:
        wild = math.log(rate) + wild_count_log_probability(family, y, trials, math.log(constants[3]) + shift)
        out[2] = np.logaddexp(math.log1p(-rate) + regular, wild)
        share = -math.expm1(wild - out[2])
        score = (out[0] - mean) / (variance + noise)
        _equivalent_observation(mean, variance, share * score, share * score * score, share / (variance + noise), out)
