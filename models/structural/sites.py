"""Every noise as Gaussian observations of the signal, so that one filter serves them all.

A Student-t is a scale mixture of normals. Its integral over the log variance is taken on a grid, whose nodes are the
classes. The trapezoid rule converges so fast there that each point's density is right to about five digits. Wild
values are further classes, and wider.

A count has a Gaussian site: the quadratic that best follows its log likelihood near a reference signal. `log_weights`
are what the sites leave out, and samplers correct for it. A wild count's class is so wide that it says nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import Array, by_reference, inlined, kernel, vector_kernel, vector_math
from shiftzoo.models.engines.state_space.filtering import LOG_TWO_PI
from shiftzoo.models.engines.state_space.mixtures import Sites

SCALE_MIXTURE, POISSON, NEGATIVE_BINOMIAL, BINOMIAL = range(4)
# The rows of `NoiseForm.points`. The last multiplies the variance of a scale mixture.
VALUE, TRIALS, LOG_EXPOSURE, NORMALISER, SPREAD = range(5)
# The entries of `NoiseForm.places`: sigma_obs or size; nu; outlier_rate; and sigma_outlier or outlier_mean.
SCALE, FREEDOM, WILD_RATE, WILD_SIZE = range(4)
# The grid's nodes below a variance of one. They reach six sds down.
NODES_BELOW = 6
# A size this many times the count adds less to its variance than the log-gamma terms would lose to rounding.
AS_GOOD_AS_POISSON = 1e7
# A site with less curvature than this is placed so far away that its square loses digits.
_LEAST_INFORMATION = 1e-7
# A wild count's variance is multiplied by this, so that it says nothing about the signal.
_SAYS_NOTHING = 1e30


@by_reference
class NoiseForm(NamedTuple):
    """A noise and its n observations, for kernels."""

    family: int
    nodes: int  # of the grid of variances: one for normal noise and for counts
    places: Array  # (4,): in a parameter vector, or -1
    points: Array  # (5, n): finite even where missing
    observed: Array  # (n,)
    reference: Array  # (2, n): for counts, the signal's mean and sd about which the sites are made


@inlined
def count_terms(family: int, y: float, trials: float, size: float, signal: float) -> tuple[float, float, float]:
    """The log likelihood without its normaliser, the score and the information. ``signal`` has the log exposure."""
    if family == POISSON:
        mean = vector_math.exp(signal)
        return y * signal - mean, y - mean, mean
    # A negative binomial's is that of y successes in y + size trials.
    logit = signal - vector_math.log(size) if family == NEGATIVE_BINOMIAL else signal
    total = y + size if family == NEGATIVE_BINOMIAL else trials
    odds = vector_math.exp(-abs(logit))
    lesser = odds / (1 + odds)
    # The last term restores what was lost in adding the odds to one.
    softplus = max(logit, 0.0) + vector_math.log(1 + odds) + (odds - ((1 + odds) - 1)) / (1 + odds)
    return (
        y * logit - total * softplus,
        y - total * (lesser if logit < 0 else 1 - lesser),
        total * lesser * (1 - lesser),
    )


@inlined
def bounded_size(size: float, y: float) -> float:
    return min(size, AS_GOOD_AS_POISSON * (1 + y))


@inlined
def size_normaliser(y: float, size: float) -> float:
    """``lgamma(y + size) - lgamma(size)``, joined so as to keep its digits."""
    total = y + size
    ratio = y / size
    log_ratio = vector_math.log(1 + ratio) + (ratio - ((1 + ratio) - 1)) / (1 + ratio)
    remainders = vector_math.stirling_remainder(total) - vector_math.stirling_remainder(size)
    return size * log_ratio + y * (vector_math.log(total) - 1) + remainders


@inlined
def count_site(family: int, y: float, trials: float, size: float, mean: float, sd: float) -> tuple[float, float, float]:
    """A site's value and variance, and the mean log likelihood, by two-point quadrature about ``mean``."""
    low = count_terms(family, y, trials, size, mean - sd)
    high = count_terms(family, y, trials, size, mean + sd)
    variance = 1 / max(0.5 * (low[2] + high[2]), _LEAST_INFORMATION)
    return mean + variance * 0.5 * (low[1] + high[1]), variance, 0.5 * (low[0] + high[0])


@inlined
def wild_count_log_probability(family: int, y: float, trials: float, log_mean: float) -> float:
    if family == BINOMIAL:
        return -vector_math.log(trials + 1)
    return count_terms(BINOMIAL, y, y + 1, 1.0, log_mean)[0]


@inlined
def parameter(noise: NoiseForm, theta: Array, which: int, default: float) -> float:
    return theta[noise.places[which]] if noise.places[which] >= 0 else default


@kernel
def noise_classes(noise: NoiseForm, theta: Array) -> tuple[Array, Array]:
    """Each class's multiplier of the variance, and the log of its prior probability."""
    nodes = noise.nodes
    rate = parameter(noise, theta, WILD_RATE, 0.0)
    count = 2 * nodes if noise.places[WILD_RATE] >= 0 else nodes
    multipliers = np.ones(count)
    log_weights = np.zeros(count)
    if noise.places[FREEDOM] >= 0:
        shape = 0.5 * theta[noise.places[FREEDOM]]
        spacing = 1 / math.sqrt(shape + 1)
        normaliser = math.log(spacing) - vector_math.stirling_remainder(shape)
        for j in range(nodes):
            log_variance = spacing * (j - NODES_BELOW)
            multipliers[j] = vector_math.exp(log_variance)
            log_weights[j] = normaliser - shape * (log_variance + 1 / multipliers[j] - 1)
    if count > nodes:
        wider = _SAYS_NOTHING
        if noise.family == SCALE_MIXTURE:
            wider = 1 + (theta[noise.places[WILD_SIZE]] / theta[noise.places[SCALE]]) ** 2
        for j in range(nodes):
            multipliers[nodes + j] = multipliers[j] * wider
            log_weights[nodes + j] = log_weights[j] + math.log(rate)
            log_weights[j] += math.log1p(-rate)
    return multipliers, log_weights


@kernel
def make_sites(noise: NoiseForm, theta: Array) -> Sites:
    length = len(noise.observed)
    multipliers, log_weights = noise_classes(noise, theta)
    sites = Sites(np.empty(length), np.empty(length), multipliers, log_weights, np.zeros((2, length)))
    scale = parameter(noise, theta, SCALE, 1.0)
    if noise.family == SCALE_MIXTURE:
        for t in range(length):
            sites.values[t] = noise.points[VALUE, t]
            sites.variances[t] = scale * scale * noise.points[SPREAD, t]
    else:
        _fill_count_sites(noise, scale, parameter(noise, theta, WILD_SIZE, 1.0), sites)
    return sites


@kernel
def _fill_count_sites(noise: NoiseForm, size: float, wild_mean: float, sites: Sites) -> None:
    family = noise.family
    points = noise.points
    values, variances, _, _, corrections = sites
    for t in range(len(values)):
        y = points[VALUE, t]
        shift = points[LOG_EXPOSURE, t]
        mean = noise.reference[0, t]
        sd = noise.reference[1, t]
        value, variances[t], mean_log_likelihood = count_site(
            family, y, points[TRIALS, t], bounded_size(size, y), mean + shift, sd
        )
        values[t] = value - shift
        squares = ((values[t] - mean) ** 2 + sd * sd) / variances[t]
        corrections[0, t] = (
            points[NORMALISER, t] + mean_log_likelihood + 0.5 * (squares + LOG_TWO_PI + vector_math.log(variances[t]))
        )
    if family == NEGATIVE_BINOMIAL:
        for t in range(len(values)):
            corrections[0, t] += size_normaliser(points[VALUE, t], bounded_size(size, points[VALUE, t]))
    if len(sites.multipliers) > 1:
        log_mean = math.log(wild_mean)
        for t in range(len(values)):
            wild = wild_count_log_probability(
                family, points[VALUE, t], points[TRIALS, t], log_mean + points[LOG_EXPOSURE, t]
            )
            corrections[1, t] = wild + 0.5 * (LOG_TWO_PI + vector_math.log(variances[t] * _SAYS_NOTHING))


class Observations(NamedTuple):
    """For the engine, with a row for each parameter vector, or one for all."""

    values: Array
    variances: Array
    log_constants: Array  # what each row adds to the engine's log likelihood


@kernel
def observe(noise: NoiseForm, theta: Array, classes: Array) -> Observations:
    """The Gaussian observations given each point's class. ``classes`` has a row for each of ``theta``, or just one."""
    rows = len(classes)
    length = len(noise.observed)
    for place in noise.places:
        for i in range(len(theta)):
            if place >= 0 and theta[i, place] != theta[0, place]:
                rows = len(theta)
    out = Observations(np.empty((rows, length)), np.empty((rows, length)), np.zeros(rows))
    for i in range(rows):
        values, variances, multipliers, log_weights, corrections = make_sites(noise, theta[i])
        own = classes[min(i, len(classes) - 1)]
        total = 0.0
        for t in range(length):
            out.values[i, t] = values[t]
            out.variances[i, t] = variances[t] * multipliers[own[t]]
            if noise.observed[t]:
                total += log_weights[own[t]] + corrections[min(own[t], 1), t]
        out.log_constants[i] = total
    return out


@kernel
def count_remainder(
    noise: NoiseForm, size: float, values: Array, variances: Array, classes: Array, signal: Array
) -> float:
    """The regular counts' log likelihood less that of their sites, up to a constant."""
    family = noise.family
    points = noise.points
    terms = np.empty(len(signal))
    for t in range(len(signal)):
        y = points[VALUE, t]
        exact = count_terms(family, y, points[TRIALS, t], bounded_size(size, y), signal[t] + points[LOG_EXPOSURE, t])[0]
        terms[t] = exact + 0.5 * (values[t] - signal[t]) ** 2 / variances[t]
    return _sum_of_regular(terms, noise.observed, classes)


@vector_kernel
def _sum_of_regular(terms: Array, observed: Array, classes: Array) -> float:
    total = 0.0
    for t in range(len(terms)):
        total += terms[t] if observed[t] & (classes[t] == 0) else 0.0
    return total


@kernel
def log_weights(noise: NoiseForm, theta: Array, observations: Observations, classes: Array, signal: Array) -> Array:
    """For each row of ``signal``: the log of the counts' likelihood over that of their sites."""
    out = np.empty(len(signal))
    shifted = np.empty(signal.shape[1])
    constant = 0.0
    for i in range(len(signal)):
        row = min(i, len(observations.values) - 1)
        own = classes[min(i, len(classes) - 1)]
        size = parameter(noise, theta[i], SCALE, 1.0)
        values = observations.values[row]
        variances = observations.variances[row]
        if row == i:
            constant = 0.0
            for side in (-1.0, 1.0):
                for t in range(len(shifted)):
                    shifted[t] = noise.reference[0, t] + side * noise.reference[1, t]
                constant += 0.5 * count_remainder(noise, size, values, variances, own, shifted)
        out[i] = count_remainder(noise, size, values, variances, own, signal[i]) - constant
    return out
