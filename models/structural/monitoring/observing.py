"""What one observation says of a signal that is known by two moments, when it may also be a lone spike."""

import math
from typing import NamedTuple

from shiftzoo.models.engines.numerics import inlined, kernel
from shiftzoo.models.engines.state_space.filtering import LOG_TWO_PI
from shiftzoo.models.structural import sites

# The prior probability of a spike. It bounds what one point can say for a shift.
SPIKE_RATE = 0.002
# The scale of a spike's Cauchy density, in sds of a point's prediction.
_SPIKE_SCALE = 6.0
_REWEIGHTINGS = 3
# On the scale of logs or log odds.
_LARGEST_SIGNAL = 300.0


class Point(NamedTuple):
    family: int  # as in `sites`
    value: float  # on the scale of the signal, or a count
    trials: float
    unit: float  # the sd of its prediction, on the scale of the signal


class Evidence(NamedTuple):
    log_density: float
    regular: float  # the probability that the point is no spike
    # Of the signal, if it is none: the move of its mean, and the share of its variance that is taken away.
    move: float
    shrinkage: float


@kernel
def observe(point: Point, mean: float, variance: float, dispersion: float, freedom: float) -> Evidence:
    """Conditions a signal of this ``mean`` and ``variance`` on one point.

    ``dispersion`` is the square of a Student-t's scale, or one over a negative binomial's size.
    """
    bounded = min(max(mean, -_LARGEST_SIGNAL), _LARGEST_SIGNAL)
    if point.family == sites.SCALE_MIXTURE:
        error = point.value - mean
        scale = _SPIKE_SCALE * point.unit
        log_regular, move, shrinkage = _student(error, variance, dispersion, freedom)
        log_spike = math.log(scale / (math.pi * (scale * scale + error * error)))
    elif point.family == sites.BINOMIAL:
        log_regular, move, shrinkage = _successes(point.value, point.trials, bounded, variance)
        log_spike = -math.log(point.trials + 1)
    else:
        log_regular, move, shrinkage = _count(point.value, bounded, variance, dispersion)
        # A discrete Lomax, whose tail is as heavy as a Cauchy's.
        usual = 1 + math.exp(bounded)
        log_spike = math.log(usual / (point.value + usual) / (point.value + usual + 1))
    log_regular += math.log1p(-SPIKE_RATE)
    log_spike += math.log(SPIKE_RATE)
    larger = max(log_regular, log_spike)
    log_density = larger + math.log1p(math.exp(-abs(log_regular - log_spike)))
    return Evidence(log_density, math.exp(log_regular - log_density), move, shrinkage)


@inlined
def predictive_freedom(variance: float, dispersion: float, freedom: float) -> float:
    """The signal's own uncertainty is normal, and thins the tails."""
    return freedom * (1 + variance / dispersion)


@inlined
def _student(error: float, variance: float, dispersion: float, freedom: float) -> tuple[float, float, float]:
    """The update is the variational one, which reweights the noise by the residual."""
    total = variance + dispersion
    nu = predictive_freedom(variance, dispersion, freedom)
    # The log of a ratio of gamma functions, to two digits even at one degree of freedom.
    normaliser = -0.5 * LOG_TWO_PI - 1 / (4 * nu) + 1 / (40 * nu**3)
    log_density = normaliser - 0.5 * math.log(total) - 0.5 * (nu + 1) * math.log1p(error * error / (total * nu))
    gain = variance / total
    for _ in range(_REWEIGHTINGS):
        squares = (error * (1 - gain)) ** 2 + variance * (1 - gain)
        gain = variance / (variance + (freedom * dispersion + squares) / (freedom + 1))
    return log_density, gain * error, gain


@inlined
def _count(y: float, signal: float, variance: float, dispersion: float) -> tuple[float, float, float]:
    """The rate is taken for a gamma with the mean ``exp(signal)``, which a rare count moves as it should.

    A normal on the log scale would have too long an upper tail, and would learn an outbreak as normal.
    """
    mean = math.exp(signal)
    size = sites.bounded_size(1 / (variance + dispersion + variance * dispersion), y)
    log_density = sites.count_terms(sites.NEGATIVE_BINOMIAL, y, 0.0, size, signal)[0]
    log_density += sites.size_normaliser(y, size) - math.lgamma(y + 1)
    ratio = worth = 1.0
    for _ in range(_REWEIGHTINGS):
        # An overdispersed count is worth this share of a Poisson one.
        worth = 1 / (1 + dispersion * mean * ratio)
        ratio = (1 + variance * worth * y) / (1 + variance * worth * mean)
    return log_density, math.log(ratio), 1 - 1 / (1 + variance * worth * y)


@inlined
def _successes(y: float, trials: float, signal: float, variance: float) -> tuple[float, float, float]:
    """The beta-binomial update: the chance of a success is taken to have a beta distribution."""
    variance = max(variance, 1 / sites.AS_GOOD_AS_POISSON / trials)
    a = (1 + math.exp(signal)) / variance
    b = (1 + math.exp(-signal)) / variance
    log_density = sites.size_normaliser(y, a) + sites.size_normaliser(trials - y, b)
    log_density -= sites.size_normaliser(trials, a + b)
    log_density += math.lgamma(trials + 1) - math.lgamma(y + 1) - math.lgamma(trials - y + 1)
    move = math.log1p(y / a) - math.log1p((trials - y) / b)
    return log_density, move, 1 - (1 / (a + y) + 1 / (b + trials - y)) / variance
