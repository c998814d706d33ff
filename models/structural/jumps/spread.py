"""Updates of the noise's regimes. ``changes`` has, for each time, the change in the log of the noise's sd, or zero.

Where the signal is known well, the noise is seen, and regimes are split and merged given its errors. Where it is not,
those errors only echo the present regimes, and the moves of `unseen` do better.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.priors import families
from shiftzoo.models.engines.numerics import Array, Generator, inner_kernel, inner_loop, vector_kernel, vector_math
from shiftzoo.models.engines.numerics.sampling import invert_cdf, largest
from shiftzoo.models.structural.components.jumps import SPREAD_SD

_LOG_NORMALISER = math.log(SPREAD_SD * math.sqrt(2 * math.pi))


class Errors(NamedTuple):
    """The errors of the observed points, each divided by the sd of its class."""

    sums: Array  # (n + 1,): of their squares, from the first
    log_gammas: Array  # (n + 1,): lgamma(count / 2) for each count


class Scales(NamedTuple):
    """The parameters that move in proportion with the first regime's sd: sigma_obs, and any sigma_outlier."""

    priors: Array  # a row for every parameter
    places: Array  # of these ones. The first is that sd's.
    theta: Array  # the present values of all


@vector_kernel
def _split_weights(errors: Errors, start: int, stop: int, out: Array) -> float:
    """For each first point of a second regime, the likelihood with both log sds integrated out under a flat prior.

    ``out`` has them up to a factor. Returns the log of their sum over that of the unsplit regime.
    """
    sums = errors.sums[start : stop + 1]
    log_gammas = errors.log_gammas
    count = stop - start
    for i in range(count - 1):
        left = max(sums[i + 1] - sums[0], 1e-300)
        right = max(sums[count] - sums[i + 1], 1e-300)
        out[i] = log_gammas[i + 1] - 0.5 * (i + 1) * vector_math.log(left)
        out[i] += log_gammas[count - i - 1] - 0.5 * (count - i - 1) * vector_math.log(right)
    top = largest(out)
    total = 0.0
    for i in range(count - 1):
        out[i] = vector_math.exp(out[i] - top)
        total += out[i]
    whole = log_gammas[count] - 0.5 * count * math.log(max(sums[count] - sums[0], 1e-300))
    return top + math.log(total / 2) - whole


@inner_loop
def log_change_prior(change: float) -> float:
    return -0.5 * (change / SPREAD_SD) ** 2 - _LOG_NORMALISER


@inner_kernel
def log_scales_prior(first_log: float, scales: Scales) -> float:
    """The log prior density of the log of the first regime's sd."""
    total = 0.0
    for j in scales.places:
        value = scales.theta[j] / scales.theta[scales.places[0]] * math.exp(first_log)
        z = families.unconstrain(scales.priors[j], value)
        inside, slope = families.constrain(scales.priors[j], z)
        if not abs(inside - value) < 1e-9 * value:
            return -math.inf
        total += families.log_prior(scales.priors[j], z)[0] + math.log(value / slope)
    return total


@inner_kernel
def _log_prior(log_sds: Array, count: int, scales: Scales) -> float:
    """The log prior density of the regimes' log sds."""
    total = log_scales_prior(log_sds[0], scales)
    for k in range(1, count):
        total += log_change_prior(log_sds[k] - log_sds[k - 1])
    return total


@inner_kernel
def split_and_merge(
    errors: Errors, changes: Array, scales: Scales, log_odds: float, attempts: int, rng: Generator
) -> float:
    """Reversible jump, in place, on the observed points alone. Returns the factor by which the ``scales`` move.

    Each attempt replaces one or two regimes by one or two. Their boundary and sds are drawn as under a flat prior on
    the logs, so that the likelihood cancels from the acceptance ratio but for `_split_weights`.
    """
    length = len(changes)
    first_log = math.log(scales.theta[scales.places[0]])
    starts = np.zeros(length + 2, np.int64)
    log_sds = np.full(length + 1, first_log)
    count = 1
    for t in range(1, length):
        if changes[t]:
            starts[count] = t
            log_sds[count] = log_sds[count - 1] + changes[t]
            count += 1
    starts[count] = length
    new_starts = starts.copy()
    new_log_sds = log_sds.copy()
    weights = np.empty(length)
    for _ in range(attempts):
        removed = 1 + (rng.random() < 0.5)
        added = 1 + (rng.random() < 0.5)
        if removed > count:
            continue
        k = int(rng.random() * (count - removed + 1))
        start = starts[k]
        stop = starts[k + removed]
        new_count = count + added - removed
        if stop - start < added:
            continue
        for j in range(new_count + 1):
            source = j if j <= k else j + removed - added
            new_starts[j] = starts[source]
            new_log_sds[j] = log_sds[min(source, count - 1)]
        log_ratio = 0.0
        if removed + added > 2:
            log_bayes_factor = _split_weights(errors, start, stop, weights[: stop - start - 1])
            log_ratio = (added - removed) * (log_odds + log_bayes_factor)
        if added == 2:
            new_starts[k + 1] = start + 1 + invert_cdf(weights[: stop - start - 1], rng)
        for j in range(k, k + added):
            squares = max(errors.sums[new_starts[j + 1]] - errors.sums[new_starts[j]], 1e-300)
            new_log_sds[j] = 0.5 * math.log(squares / (2 * rng.standard_gamma((new_starts[j + 1] - new_starts[j]) / 2)))
        log_ratio += _log_prior(new_log_sds, new_count, scales) - _log_prior(log_sds, count, scales)
        if log_ratio > -rng.standard_exponential():
            starts, new_starts = new_starts, starts
            log_sds, new_log_sds = new_log_sds, log_sds
            count = new_count
    for t in range(length):
        changes[t] = 0.0
    for k in range(1, count):
        changes[starts[k]] = log_sds[k] - log_sds[k - 1]
    return math.exp(log_sds[0] - first_log)
