"""The Shiryaev-Roberts procedure, for a step of unknown size in a series that wanders.

One bank of filters supposes no step. Each has its own parameters, and they share a weight of one. Another bank
supposes that a step began at some recent point, and each weight there is its likelihood ratio against the first bank,
times the prior weight of its size. Those weights add up to the Shiryaev-Roberts statistic.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import Array, inlined, kernel
from shiftzoo.models.engines.numerics.keyed_random import subkey, uniform
from shiftzoo.models.structural import sites
from shiftzoo.models.structural.monitoring import filters
from shiftzoo.models.structural.monitoring.filters import (
    AR_VARIANCE,
    BEST,
    DISPERSION,
    FREEDOM,
    MEMORY,
    SECOND_BEST,
    START,
    STEP,
    SUPPORT,
    UNSETTLED,
    Bank,
)
from shiftzoo.models.structural.monitoring.observing import Point, observe, predictive_freedom

IDENTITY, LOG, LOGIT = range(3)
# The filters that suppose a step. Each point's new ones take the places of the least likely.
SUPPOSED = 72
# The oldest that a supposed step may be, in points.
OLDEST = 400
# A row for each kind of step: its prior weight; its mean and sd, in sds of a point's prediction; and the sd of an
# overshoot at its first point.
_STEPS = np.array(
    [
        [0.28, 1.1, 0.3, 0.0],
        [0.28, -1.1, 0.3, 0.0],
        [0.17, 2.7, 0.9, 0.0],
        [0.17, -2.7, 0.9, 0.0],
        [0.05, 0.0, 8.0, 0.0],
        [0.03, 0.0, 80.0, 0.0],
        [0.02, 0.0, 30.0, 30.0],
    ]
)
# What each point leaves of an overshoot's variance.
_SETTLING = 0.06
# For counts, on the scale of logs or log odds: the most that a point's sd counts for, and the widest step's sd.
_LARGEST_COUNT_UNIT = 0.9
_WIDEST_COUNT_STEP = 3.0
# A shift is what more than one point bears out.
_LEAST_SUPPORT = 1.5
# In the log likelihood ratio, the most by which its best point may lead its next best.
_LEAD = 1.5
# The support that marks the level before the last alarm.
_UNDOING = math.inf
# A step that is not asked about is adopted in silence once its weight passes the threshold so many times, and it is
# this unlikely to be of the kind that is.
_SURE = 20.0
_CLEARLY_UNWANTED = 0.1
_CERTAIN = 1e6
# The power of each point's likelihood in the weights of the parameters. At one, a small step would shift the weight
# to those that wander before it could ring the alarm.
_TEMPERING = 0.25
# The share of the weight that is spread evenly at each point, so that no parameters are ruled out for good.
_FORGETTING = 1e-4
# The points over which the noise's scale, and the season, are learnt.
_SCALE_MEMORY = 500.0
_SEASON_MEMORY = 3000.0
# Every so many points the likeliest parameters are varied, with this share of their weight, in place of the least.
_VARIED_EVERY = 50
_VARIANT_SHARE = 0.03
# The most that each moves by: in the log of each variance, in the AR's coefficient, and in the log of the freedom.
_VARIATION = np.array([0.4, 2.5, 2.5, 1.5, 0.2, 0.8])
_MOST_MEMORY = 0.95
_FREEDOMS = (1.0, 200.0)
# Keeps a variance that the data have no use for from falling out of reach, as a share of a point's.
_LEAST_VARIANCE = 1e-14

# Just after a shift, a step of up to this share of it only refines its size. That share halves in about 70 points.
_REFINING_SHARE = 0.3
_REFINEMENT_KEPT = 0.99
# The noise may change with the level, so after a shift its scale is worth only so many points.
_SCALE_POINTS_KEPT = 50

# The entries of `State.counts`.
POINTS, OBSERVED, SCALE_POINTS = range(3)
# The columns of the records.
MEAN, VARIANCE, NOISE, TAILS, PROBABILITY, ALARM, SINCE, BEFORE, AFTER = range(9)
RECORDED = 9


class Settings(NamedTuple):
    family: int  # as in `sites`
    link: int
    threshold: float
    direction: int  # 1 for rises alone, -1 for falls, 0 for both
    # The least step that matters: in counts or the series' own units, and as a share.
    least_size: float
    least_share: float


class State(NamedTuple):
    steady: Bank
    stepped: Bank
    spare: Bank  # room for one filter
    coefficients: Array  # of the season and the calendar
    information: Array  # about each, as a sum of squares of its column
    counts: Array  # the points so far; the observed ones; and those that the noise's scale rests on
    refinement: Array  # (1,): a smaller step than this, on the signal's scale, is a part of the last shift


@kernel
def watch(
    settings: Settings, state: State, values: Array, per: Array, steps: Array, regressors: Array, records: Array
) -> None:
    """Fills a row of ``records`` for each point. ``per`` is its exposure or its trials."""
    steady = state.steady
    stepped = state.stepped
    scratch = np.empty(max(SUPPOSED, filters.STATES))
    for t in range(len(values)):
        record = records[t]
        row = regressors[t]
        filters.predict(steady, steps[t])
        filters.predict(stepped, steps[t])
        known = math.log(per[t]) if settings.family == sites.NEGATIVE_BINOMIAL else 0.0
        leverage = 0.0
        for j in range(len(row)):
            known += row[j] * state.coefficients[j]
            leverage += row[j] * row[j] / state.information[j]
        unit = _expect(settings, steady, known, per[t], record)
        # The variance from not knowing the coefficients, as in a regression on columns that are orthogonal.
        coefficient_variance = unit * unit * (leverage + _LEAST_VARIANCE)
        record[VARIANCE] += coefficient_variance
        if not math.isnan(values[t]):
            point = Point(settings.family, values[t], per[t], unit)
            _suppose_steps(state, point, _rough_error(point, record[MEAN]))
            log_density, error = _update_steady(state, point, known, coefficient_variance, scratch)
            _update_stepped(stepped, point, known, coefficient_variance, log_density, scratch)
            _learn_coefficients(state, row, error, leverage)
            state.counts[OBSERVED] += 1
            state.counts[SCALE_POINTS] += 1
            state.refinement[0] *= _REFINEMENT_KEPT
            if state.counts[OBSERVED] % _VARIED_EVERY == 0:
                _vary_parameters(steady, settings.family, unit, state.counts[OBSERVED])
        _decide(settings, state, known, per[t], not math.isnan(values[t]), record, scratch)
        state.counts[POINTS] += 1


@kernel
def _expect(settings: Settings, steady: Bank, known: float, trials: float, record: Array) -> float:
    """Records the moments of the signal and the noise. Returns the sd of the point, on the scale of the signal."""
    mean = variance = dispersion = tails = 0.0
    for i in range(len(steady.means)):
        mean += math.exp(steady.log_weights[i]) * filters.signal_mean(steady, i)
    for i in range(len(steady.means)):
        weight = math.exp(steady.log_weights[i])
        variance += weight * (filters.signal_variance(steady, i) + (filters.signal_mean(steady, i) - mean) ** 2)
        dispersion += weight * steady.parameters[i, DISPERSION]
        tails += weight / steady.parameters[i, FREEDOM]
    record[MEAN] = known + mean
    record[VARIANCE] = variance
    record[NOISE] = dispersion
    if settings.family == sites.SCALE_MIXTURE:
        record[TAILS] = predictive_freedom(variance, dispersion, 1 / tails)
        return math.sqrt(variance + dispersion)
    centre = own_units(settings.link, known + mean, trials)
    noise = 1 / centre + (dispersion if settings.link == LOG else 1 / max(trials - centre, 1e-300))
    return min(math.sqrt(variance + noise), _LARGEST_COUNT_UNIT)


@inlined
def own_units(link: int, signal: float, trials: float) -> float:
    bounded = min(max(signal, -600.0), 600.0)
    if link == IDENTITY:
        return signal
    if link == LOG:
        return math.exp(bounded)
    return trials / (1 + math.exp(-bounded))


@inlined
def _rough_error(point: Point, expected: float) -> float:
    """A rough innovation for the point, on the scale of the signal."""
    if point.family == sites.SCALE_MIXTURE:
        return point.value - expected
    others = point.trials - point.value + 0.5 if point.family == sites.BINOMIAL else 1.0
    error = math.log((point.value + 0.5) / others) - expected
    # A zero says only that the rate is low.
    return min(error, 0.0) if point.value == 0 else error


@kernel
def _suppose_steps(state: State, point: Point, error: float) -> None:
    """Starts a filter for each kind of step at this point, as a copy of the likeliest steady filter.

    The wide kinds have a Cauchy's tail: a point more than one sd out becomes their centre, at a cost in weight.
    """
    stepped = state.stepped
    parent = int(np.argmax(state.steady.log_weights))
    widest = math.inf if point.family == sites.SCALE_MIXTURE else _WIDEST_COUNT_STEP
    for i in range(len(stepped.means)):
        if state.counts[POINTS] - stepped.notes[i, START] > OLDEST:
            stepped.log_weights[i] = -math.inf
    places = np.empty(len(_STEPS), np.int64)
    for kind in range(len(_STEPS)):
        places[kind] = np.argmin(stepped.log_weights)
        stepped.log_weights[places[kind]] = math.inf
    for kind in range(len(_STEPS)):
        i = places[kind]
        weight, mean, sd, overshoot = _STEPS[kind]
        filters.copy_filter(state.steady, parent, stepped, i)
        step_sd = min(sd * point.unit, widest)
        error_in_sds = abs(error) / step_sd if mean == 0 else 0.0
        filters.add_step(stepped, i, error if error_in_sds > 1 else mean * point.unit, step_sd * step_sd)
        stepped.log_weights[i] = math.log(weight) - (0.5 + 2 * math.log(error_in_sds) if error_in_sds > 1 else 0.0)
        stepped.notes[i, BEST] = stepped.notes[i, SECOND_BEST] = 0.0
        stepped.notes[i, START] = state.counts[POINTS]
        stepped.notes[i, SUPPORT] = -1.0 if overshoot else 0.0
        stepped.notes[i, UNSETTLED] = min(overshoot * point.unit, widest) ** 2


@kernel
def _update_steady(
    state: State, point: Point, known: float, coefficient_variance: float, scratch: Array
) -> tuple[float, float]:
    """The measurement update of the filters that suppose no step, and of their weights.

    Returns the point's log density, and its innovation on the signal's scale with any spike taken out.
    """
    steady = state.steady
    size = len(state.steady.means)
    log_density = -math.inf
    total = 0.0
    error = 0.0
    scale_score = 0.0
    for i in range(size):
        mean = known + filters.signal_mean(steady, i)
        variance = filters.signal_variance(steady, i) + coefficient_variance
        dispersion = steady.parameters[i, DISPERSION]
        freedom = steady.parameters[i, FREEDOM]
        evidence = observe(point, mean, variance, dispersion, freedom)
        filters.condition(steady, i, variance, evidence, scratch)
        weight = math.exp(steady.log_weights[i]) * evidence.regular
        if point.family == sites.SCALE_MIXTURE:
            squares = (point.value - mean) ** 2 / (variance + dispersion)
            nu = predictive_freedom(variance, dispersion, freedom)
            scale_score += weight * (squares * (nu + 1) / (nu + squares) - 1)
        error += weight * evidence.move / variance * point.unit**2
        log_density = np.logaddexp(log_density, steady.log_weights[i] + evidence.log_density)
        steady.log_weights[i] += _TEMPERING * evidence.log_density
    largest = steady.log_weights.max()
    for i in range(size):
        total += math.exp(steady.log_weights[i] - largest)
    # A step of stochastic gradient ascent on the log of all the variances together.
    factor = math.exp(scale_score / min(state.counts[SCALE_POINTS], _SCALE_MEMORY))
    for i in range(size):
        share = math.exp(steady.log_weights[i] - largest) / total
        steady.log_weights[i] = math.log((1 - _FORGETTING) * share + _FORGETTING / size)
        for a in range(AR_VARIANCE + 1):
            steady.parameters[i, a] *= factor
    return log_density, error


@kernel
def _update_stepped(
    stepped: Bank, point: Point, known: float, coefficient_variance: float, log_steady: float, scratch: Array
) -> None:
    """The measurement update of the filters that suppose a step. Each weight gains the point's likelihood ratio."""
    for i in range(len(stepped.means)):
        if stepped.log_weights[i] == -math.inf:
            continue
        variance = filters.signal_variance(stepped, i) + coefficient_variance + stepped.notes[i, UNSETTLED]
        dispersion = stepped.parameters[i, DISPERSION]
        freedom = stepped.parameters[i, FREEDOM]
        evidence = observe(point, known + filters.signal_mean(stepped, i), variance, dispersion, freedom)
        filters.condition(stepped, i, variance, evidence, scratch)
        log_ratio = evidence.log_density - log_steady
        stepped.log_weights[i] += log_ratio
        stepped.notes[i, SECOND_BEST] = max(stepped.notes[i, SECOND_BEST], min(log_ratio, stepped.notes[i, BEST]))
        stepped.notes[i, BEST] = max(stepped.notes[i, BEST], log_ratio)
        stepped.notes[i, SUPPORT] += evidence.regular
        stepped.notes[i, UNSETTLED] *= _SETTLING


@kernel
def _learn_coefficients(state: State, row: Array, error: float, leverage: float) -> None:
    """Recursive least squares, one column at a time."""
    for j in range(len(row)):
        state.coefficients[j] += row[j] / state.information[j] * error / (1 + leverage)
        state.information[j] += row[j] * row[j] - state.information[j] / _SEASON_MEMORY


@kernel
def _vary_parameters(steady: Bank, family: int, unit: float, key: int) -> None:
    """Replaces the least likely steady filter by a copy of the likeliest, with its parameters jittered."""
    best = int(np.argmax(steady.log_weights))
    worst = int(np.argmin(steady.log_weights))
    if best == worst:
        return
    filters.copy_filter(steady, best, steady, worst)
    variant = steady.parameters[worst]
    for a in range(filters.PARAMETERS):
        change = _VARIATION[a] * (2 * uniform(subkey(key, a)) - 1)
        if a == MEMORY:
            variant[a] = min(max(variant[a] + change, 0.0), _MOST_MEMORY)
        elif a == FREEDOM:
            variant[a] = min(max(variant[a] * math.exp(change), _FREEDOMS[0]), _FREEDOMS[1])
        else:
            # Nothing else moves a count's dispersion.
            widening = 4.0 if a == DISPERSION and family != sites.SCALE_MIXTURE else 1.0
            variant[a] = max(variant[a] * math.exp(widening * change), _LEAST_VARIANCE * unit * unit)
    both = math.exp(steady.log_weights[best]) + math.exp(steady.log_weights[worst])
    steady.log_weights[best] = math.log((1 - _VARIANT_SHARE) * both)
    steady.log_weights[worst] = math.log(_VARIANT_SHARE * both)


@kernel
def _decide(
    settings: Settings, state: State, known: float, trials: float, is_seen: bool, record: Array, weights: Array
) -> None:
    """Records the probability of a shift that matters, and adopts the new level if there is an alarm."""
    stepped = state.stepped
    wanted = 0.0
    total = 0.0
    largest = 0.0
    for i in range(SUPPOSED):
        largest = max(largest, _capped_log_weight(stepped, i))
    threshold = settings.threshold * math.exp(-largest)
    for i in range(SUPPOSED):
        weights[i] = math.exp(_capped_log_weight(stepped, i) - largest)
        total += weights[i]
        wanted += weights[i] * _chance_of_mattering(settings, state, i, known, trials) if weights[i] else 0.0
    record[PROBABILITY] = wanted / (total + threshold) if wanted else 0.0
    record[ALARM] = is_seen and record[PROBABILITY] > 0.5
    is_unwanted = total > _SURE * threshold and wanted < _CLEARLY_UNWANTED * total
    if not (record[ALARM] or (is_seen and (is_unwanted or total > _CERTAIN * threshold))):
        return
    step = after = most = 0.0
    for i in range(SUPPOSED):
        weights[i] /= total
    for i in range(SUPPOSED):
        step += weights[i] * stepped.means[i, STEP]
        after += weights[i] * stepped.means[i, filters.LEVEL]
        together = 0.0
        for j in range(SUPPOSED):
            together += weights[j] * (stepped.notes[j, START] == stepped.notes[i, START])
        if together > most:
            most = together
            record[SINCE] = stepped.notes[i, START]
    record[BEFORE] = known + after - step
    record[AFTER] = known + after
    state.refinement[0] = max(state.refinement[0], _REFINING_SHARE * abs(step))
    state.counts[SCALE_POINTS] = min(state.counts[SCALE_POINTS], _SCALE_POINTS_KEPT)
    _adopt(state, weights, math.log(settings.threshold) + math.log(max(threshold / total, 1e-300)))


@inlined
def _capped_log_weight(stepped: Bank, i: int) -> float:
    """A step's log weight, in which no point counts for much more than the next best does."""
    if stepped.notes[i, SUPPORT] < _LEAST_SUPPORT:
        return -math.inf
    excess = stepped.notes[i, BEST] - stepped.notes[i, SECOND_BEST] - _LEAD
    return stepped.log_weights[i] - max(excess, 0.0)


@kernel
def _adopt(state: State, weights: Array, old_log_weight: float) -> None:
    """Moves the steady filters to the new level.

    The old level stays on as a supposed step, with ``old_log_weight``, so that a false alarm can be undone in silence.
    """
    steady = state.steady
    stepped = state.stepped
    filters.copy_filter(steady, int(np.argmax(steady.log_weights)), state.spare, 0)
    filters.merge(stepped, weights, steady)
    for i in range(SUPPOSED):
        stepped.log_weights[i] = -math.inf
    filters.copy_filter(state.spare, 0, stepped, 0)
    stepped.log_weights[0] = old_log_weight
    stepped.notes[0, START] = state.counts[POINTS]
    stepped.notes[0, SUPPORT] = _UNDOING
    stepped.notes[0, UNSETTLED] = stepped.notes[0, BEST] = stepped.notes[0, SECOND_BEST] = 0.0


@kernel
def _chance_of_mattering(settings: Settings, state: State, i: int, known: float, trials: float) -> float:
    """The probability that filter ``i``'s step has the direction and the size that were asked about."""
    stepped = state.stepped
    if stepped.notes[i, SUPPORT] == _UNDOING:
        return 0.0
    step = stepped.means[i, STEP]
    sd = math.sqrt(max(stepped.covariances[i, STEP, STEP], 1e-300))
    signal = known + stepped.means[i, filters.LEVEL] - step
    before = own_units(settings.link, signal, trials)
    chance = 0.0
    least = max(settings.least_size, settings.least_share * abs(before))
    for sign in (-1, 1):
        if settings.direction != -sign:
            asked = sign * (_signal_of(settings.link, before + sign * least, trials) - signal) if least else 0.0
            chance += 0.5 * math.erfc((max(asked, state.refinement[0]) - sign * step) / (sd * math.sqrt(2)))
    return chance


@inlined
def _signal_of(link: int, value: float, trials: float) -> float:
    if link == IDENTITY:
        return value
    if value <= 0 or (link == LOGIT and value >= trials):
        return math.inf if value > 0 else -math.inf
    return math.log(value) if link == LOG else math.log(value / (trials - value))
