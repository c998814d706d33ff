"""The collapsed Gibbs update of the dates at which series jump, with every level integrated out.

Time is cut into windows. In each that has at most one date with a jump, that date is drawn afresh among all of the
window's, or none. Given the rest, a date's Bayes factor is the product over the series of ``1 - p + p B``, where ``p``
is the share of the series that move, and ``B`` is one series' own Bayes factor for a jump there.
"""

import math

import numpy as np

from shiftzoo.models.engines.numerics import Array, Generator, inlined, kernel, vector_kernel, vector_math
from shiftzoo.models.engines.numerics.sampling import draw_index
from shiftzoo.models.panel.levels import Walks, is_seen, step_variance

# A shared date's reach is 1, 2 or 3, with equal probability. Each series then moves with this probability.
SHARES = np.array([0.15, 0.45, 0.9])
# The probability that a jump is small, and that it is large.
GRADES = np.array([0.75, 0.25])
# A Bayes factor's log is taken apart above this, so that sums of factors stay finite.
_LARGE = 30.0
# Factors that are multiplied before their log is taken. Each lies within about 1e-14 and 1e14.
_RUN = 16
# A step of the trend that would be smaller than this with no jumps, in prior sds, is left to the other updates.
_STRIKING_STEP = 2.0


def draw_grades(shares: Array, uniforms: Array) -> Array:
    """From the prior: 0 for no jump, 1 for a small one and 2 for a large one."""
    return (uniforms < shares).astype(np.int8) + (uniforms < GRADES[1] * shares)


@vector_kernel
def redraw_dates(
    walks: Walks, values: Array, reach: Array, rate: float, own_rate: float, edges: Array, rng: Generator
) -> None:
    """Updates ``reach`` and ``walks.moved`` in place. A window runs from each of ``edges`` to the next."""
    width = values.shape[1]
    later = _backward_information(walks, values)
    shares, log_priors = _reaches(rate, own_rate)
    moments = np.zeros((2, width))
    _filter(walks, values, 0, 1, moments)
    for window in range(len(edges) - 1):
        start = edges[window]
        stop = edges[window + 1]
        active = 0
        for t in range(start, stop):
            active += reach[t] > 0 or walks.moved[t].max() > 0
        if active <= 1:
            for t in range(start, stop):
                reach[t] = 0
                walks.moved[t].fill(0)
            factors = jump_factors(walks, values, start, stop, moments, later[stop])
            log_weights = _log_weights(factors, shares, log_priors)
            _draw_date(factors, log_weights, shares, reach[start:stop], walks.moved[start:stop], rng)
        _filter(walks, values, start, stop, moments)


@vector_kernel
def redraw_each_date(
    walks: Walks,
    values: Array,
    reach: Array,
    rate: float,
    own_rate: float,
    steps: Array,
    loading: Array,
    rng: Generator,
) -> Array:
    """Updates one time after another, and returns what it adds to each of the common trend's ``steps``.

    A large move of many series may be jumps or the trend's step. That step moves by Metropolis-Hastings with the
    time's jumps summed out, and they are then drawn given it. Half the proposals are from its prior, and half from
    its posterior if there were no jump.
    """
    length, width = values.shape
    later = _backward_information(walks, values)
    shares, log_priors = _reaches(rate, own_rate)
    moments = np.zeros((2, width))
    scores = np.empty((2, width))
    changes = np.zeros(length)
    factors = np.empty((1, 2, width))
    other_factors = np.empty((1, 2, width))
    _filter(walks, values, 0, 1, moments)
    for t in range(1, length):
        precision = 1.0
        information = -steps[t]
        for i in range(width):
            ahead, evidence = _with_point(later[t + 1, 0, i], later[t + 1, 1, i], values[t, i], walks.noise[i])
            discount = 1 / (1 + ahead * (walks.wandering[i] + moments[1, i]))
            scores[0, i] = discount * ahead
            scores[1, i] = discount * (evidence - ahead * moments[0, i])
            precision += loading[i] ** 2 * scores[0, i]
            information += loading[i] * scores[1, i]
        mean = steps[t] + information / precision
        _shifted_factors(walks, scores, loading, 0.0, factors[0])
        log_weights = _log_weights(factors, shares, log_priors)
        if abs(mean) > _STRIKING_STEP:
            normal = rng.standard_normal()
            proposed = normal if rng.random() < 0.5 else mean + normal / math.sqrt(precision)
            _shifted_factors(walks, scores, loading, proposed - steps[t], other_factors[0])
            other_weights = _log_weights(other_factors, shares, log_priors)
            log_importance = _log_importance(proposed, mean, precision, other_weights)
            if log_importance - _log_importance(steps[t], mean, precision, log_weights) > -rng.standard_exponential():
                changes[t] = proposed - steps[t]
                factors, other_factors = other_factors, factors
                log_weights = other_weights
                for i in range(width):
                    moments[0, i] += changes[t] * loading[i]
        reach[t] = 0
        walks.moved[t].fill(0)
        _draw_date(factors, log_weights, shares, reach[t : t + 1], walks.moved[t : t + 1], rng)
        _filter(walks, values, t, t + 1, moments)
    return changes


@kernel
def _log_importance(step: float, mean: float, precision: float, log_weights: Array) -> float:
    """The log of the density of the trend's step, with the jumps summed out, over that of its proposal."""
    without_jumps = 0.5 * (math.log(precision) - precision * (step - mean) ** 2)
    largest = log_weights.max()
    total = 0.0
    for log_weight in log_weights:
        total += math.exp(log_weight - largest)
    return without_jumps + largest + math.log(total) - np.logaddexp(without_jumps, -0.5 * step**2)


@vector_kernel
def _shifted_factors(walks: Walks, scores: Array, loading: Array, change: float, out: Array) -> None:
    """The log Bayes factors of jumps, from the smoother's N and r, once the trend's step is ``change`` larger."""
    for i in range(len(loading)):
        score = scores[1, i] - scores[0, i] * loading[i] * change
        out[0, i] = _log_factor(walks.jumps[0, i], scores[0, i], score)
        out[1, i] = _log_factor(walks.jumps[1, i], scores[0, i], score)


@inlined
def _log_factor(variance: float, precision: float, score: float) -> float:
    spread = 1 + variance * precision
    return 0.5 * (variance * score * score / spread - vector_math.log(spread))


@kernel
def _reaches(rate: float, own_rate: float) -> tuple[Array, Array]:
    """For no shared date and for each reach: the share of the series that move, and its log prior."""
    shares = np.empty(len(SHARES) + 1)
    log_priors = np.full(len(SHARES) + 1, math.log(rate / len(SHARES)))
    shares[0] = own_rate
    log_priors[0] = math.log1p(-rate)
    for k in range(len(SHARES)):
        shares[k + 1] = SHARES[k]
    return shares, log_priors


@vector_kernel
def _filter(walks: Walks, values: Array, start: int, stop: int, moments: Array) -> None:
    """The Kalman filter: takes the levels' means and variances on through these times."""
    for t in range(start, stop):
        for i in range(values.shape[1]):
            predicted = moments[1, i] + step_variance(walks, t, i)
            seen = is_seen(values[t, i])
            gain = predicted / (predicted + walks.noise[i])
            moments[0, i] += gain * (values[t, i] - moments[0, i]) if seen else 0.0
            moments[1, i] = gain * walks.noise[i] if seen else predicted


@inlined
def _with_point(precision: float, information: float, value: float, noise: float) -> tuple[float, float]:
    seen = is_seen(value)
    return precision + (1 / noise if seen else 0.0), information + (value / noise if seen else 0.0)


@vector_kernel
def _backward_information(walks: Walks, values: Array) -> Array:
    """The backward information filter.

    It gives (times + 1, 2, series): the precision and the information that the points from each time on give about the
    level just before it.
    """
    later = np.zeros((len(values) + 1, 2, values.shape[1]))
    for t in range(len(values) - 1, 0, -1):
        for i in range(values.shape[1]):
            precision, information = _with_point(later[t + 1, 0, i], later[t + 1, 1, i], values[t, i], walks.noise[i])
            discount = 1 / (1 + precision * step_variance(walks, t, i))
            later[t, 0, i] = discount * precision
            later[t, 1, i] = discount * information
    return later


@vector_kernel
def jump_factors(walks: Walks, values: Array, start: int, stop: int, moments: Array, later: Array) -> Array:
    """(times, 2, series): the log Bayes factor of a small jump and of a large one, in a window that has none.

    ``moments`` are the levels' just before it, and ``later`` is what the points after it say of its last levels.
    """
    width = values.shape[1]
    factors = np.empty((stop - start, 2, width))
    ahead = later.copy()
    moments = moments.copy()
    for t in range(stop - 1, start - 1, -1):
        for i in range(width):
            precision, information = _with_point(ahead[0, i], ahead[1, i], values[t, i], walks.noise[i])
            discount = 1 / (1 + precision * walks.wandering[i])
            ahead[0, i] = factors[t - start, 0, i] = discount * precision
            ahead[1, i] = factors[t - start, 1, i] = discount * information
    for t in range(start, stop):
        own = factors[t - start]
        for i in range(width):
            # The disturbance smoother's N and r.
            discount = 1 / (1 + own[0, i] * moments[1, i])
            precision = discount * own[0, i]
            score = discount * (own[1, i] - own[0, i] * moments[0, i])
            own[0, i] = _log_factor(walks.jumps[0, i], precision, score)
            own[1, i] = _log_factor(walks.jumps[1, i], precision, score)
        _filter(walks, values, t, t + 1, moments)
    return factors


@inlined
def _odds(small: float, large: float) -> tuple[float, float, float]:
    """The odds of no jump, a small one and a large one, before the share, all divided by one factor."""
    excess = max(max(small, large) - _LARGE, 0.0)
    stay = vector_math.exp(-min(excess, 600.0))
    return stay, GRADES[0] * vector_math.exp(small - excess), GRADES[1] * vector_math.exp(large - excess)


@vector_kernel
def _log_weights(factors: Array, shares: Array, log_priors: Array) -> Array:
    """The log posterior weight of each time and reach, and last that of no date at all."""
    length, _, width = factors.shape
    log_weights = np.zeros(length * len(shares) + 1)
    stays = np.empty(width)
    moves = np.empty(width)
    quiet = log_priors[0] + width * math.log1p(-shares[0])
    for t in range(length):
        excess = 0.0
        for i in range(width):
            stays[i], small, large = _odds(factors[t, 0, i], factors[t, 1, i])
            moves[i] = small + large
            excess += max(max(factors[t, 0, i], factors[t, 1, i]) - _LARGE, 0.0)
        for k in range(len(shares)):
            total = log_priors[k] + excess - quiet
            for first in range(0, width, _RUN):
                product = 1.0
                for i in range(first, min(first + _RUN, width)):
                    product *= (1 - shares[k]) * stays[i] + shares[k] * moves[i]
                total += math.log(product)
            # On a date that is not shared, no series moving is the same as no date at all.
            log_weights[t * len(shares) + k] = total + math.log(max(-math.expm1(-total), 1e-300)) if k == 0 else total
    return log_weights


@kernel
def _draw_date(factors: Array, log_weights: Array, shares: Array, reach: Array, moved: Array, rng: Generator) -> None:
    chosen = draw_index(log_weights, rng)
    if chosen < len(log_weights) - 1:
        t, k = divmod(chosen, len(shares))
        reach[t] = k
        _draw_movers(factors[t], shares[k], k == 0, moved[t], rng)


@kernel
def _draw_movers(factors: Array, share: float, needs_one: bool, moved: Array, rng: Generator) -> None:
    """Draws which series jump on a date, and by which grade. With ``needs_one``, at least one of them does."""
    width = len(moved)
    chances = np.empty(width)
    large_shares = np.empty(width)
    log_none = np.zeros(width + 1)
    for i in range(width - 1, -1, -1):
        stay, small, large = _odds(factors[0, i], factors[1, i])
        odds = share * (small + large) / ((1 - share) * stay)
        chances[i] = odds / (1 + odds)
        large_shares[i] = large / (small + large)
        log_none[i] = log_none[i + 1] - math.log1p(odds)
    for i in range(width):
        # Given that one of those from here on must move.
        if rng.random() * (-math.expm1(log_none[i]) if needs_one else 1.0) < chances[i]:
            moved[i] = 1 + (rng.random() < large_shares[i])
            needs_one = False
