"""Updates of one series' sds and loadings with the common paths integrated out.

A common path that one series dominates can stand in for that series' own noise or wandering. Given the path, the
series' loading is pinned, so a plain Gibbs sampler creeps along that ridge. Given the *other* series' whole levels,
the common noises and the trends' steps are independent normals at each time, and the series is a local level with
known variances. Its parameters then move by Metropolis, along the ridge too.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.priors import families
from shiftzoo.models.engines.numerics import Array, Generator, kernel, vector_kernel, vector_math
from shiftzoo.models.panel.levels import is_seen

# The two ways in which series have something in common: in their noise, and in their levels' steps.
NOISE, STEPS = range(2)
# The range of the proposals' steps. The least is over the root of the number of points.
_STEP_RANGE = (1.5, 2.0)
# The Metropolis steps for each of a series' two channels.
_ROUNDS = 4


class Channel(NamedTuple):
    """values[t, i] = loadings[i] · common[t] + N(0, sds[i]² + jumps[t, i]), where common[t] is standard normal."""

    values: Array  # (times, series), NaN where they say nothing
    jumps: Array  # (times, series)
    loadings: Array  # (series, paths)
    sds: Array
    rows: Array  # the sds' priors
    # A loading's prior sd is this, by series and path, plus the next times the series' own sd.
    fixed_spread: Array
    tied_spread: float


class Common(NamedTuple):
    """A normal distribution for each time's common terms."""

    means: Array  # (times, paths)
    covariances: Array  # (times, paths, paths)


@kernel
def update_series(
    channels: tuple[Channel, Channel], values: Array, starts: Array, drifts: Array, chosen: Array, rng: Generator
) -> tuple[Array, Array]:
    """Moves the ``chosen`` series in place, and returns new draws of the common noises and of the trends' steps.

    ``values`` are the series less their drifts and factors, and ``starts`` their first levels' prior variances.
    ``drifts`` are in units of their prior sd at a wandering of one, if they are tied to it, and otherwise NaN.
    """
    is_chosen = np.zeros(values.shape[1], np.bool_)
    for i in chosen:
        is_chosen[i] = True
    from_noise = _evidence(channels[NOISE], ~is_chosen)
    from_steps = _evidence(channels[STEPS], ~is_chosen)
    for i in chosen:
        is_chosen[i] = False
        noise = _posterior(from_noise, _evidence(channels[NOISE], is_chosen))
        steps = _posterior(from_steps, _evidence(channels[STEPS], is_chosen))
        is_chosen[i] = True
        _move(channels, (noise, steps), values[:, i].copy(), starts[i], drifts[i], i, rng)
    noise = _posterior(from_noise, _evidence(channels[NOISE], is_chosen))
    steps = _posterior(from_steps, _evidence(channels[STEPS], is_chosen))
    return _draw(noise, rng), _draw(steps, rng)


@vector_kernel
def _evidence(channel: Channel, is_counted: Array) -> Array:
    """(times, paths, paths + 1): the precision, and last the information, that these series give."""
    size = channel.loadings.shape[1]
    counted = np.flatnonzero(is_counted)
    out = np.zeros((len(channel.values), size, size + 1))
    for t in range(len(out)):
        for i in counted:
            if is_seen(channel.values[t, i]):
                precision = 1 / (channel.sds[i] ** 2 + channel.jumps[t, i])
                for a in range(size):
                    weight = precision * channel.loadings[i, a]
                    out[t, a, size] += weight * channel.values[t, i]
                    for b in range(size):
                        out[t, a, b] += weight * channel.loadings[i, b]
    return out


@kernel
def _posterior(first: Array, second: Array) -> Common:
    """The posterior of standard normals given both pieces of evidence, by Gauss-Jordan inversion in place."""
    length, size, _ = first.shape
    means = np.zeros((length, size))
    covariances = np.empty((length, size, size))
    for t in range(length):
        for a in range(size):
            for b in range(size):
                covariances[t, a, b] = first[t, a, b] + second[t, a, b] + (a == b)
        for pivot in range(size):
            inverse = 1 / covariances[t, pivot, pivot]
            covariances[t, pivot, pivot] = 1.0
            for b in range(size):
                covariances[t, pivot, b] *= inverse
            for a in range(size):
                if a != pivot:
                    factor = covariances[t, a, pivot]
                    covariances[t, a, pivot] = 0.0
                    for b in range(size):
                        covariances[t, a, b] -= factor * covariances[t, pivot, b]
        for a in range(size):
            for b in range(size):
                means[t, a] += covariances[t, a, b] * (first[t, b, size] + second[t, b, size])
    return Common(means, covariances)


@kernel
def _draw(common: Common, rng: Generator) -> Array:
    """Draws the common terms one after another, each given those before it. Overwrites ``common``."""
    means, covariances = common
    for t in range(len(means)):
        for a in range(means.shape[1]):
            variance = max(covariances[t, a, a], 1e-300)
            error = math.sqrt(variance) * rng.standard_normal()
            means[t, a] += error
            for b in range(a + 1, means.shape[1]):
                slope = covariances[t, b, a] / variance
                means[t, b] += slope * error
                for c in range(a + 1, means.shape[1]):
                    covariances[t, b, c] -= slope * covariances[t, a, c]
    return means


@kernel
def _move(
    channels: tuple[Channel, Channel],
    common: tuple[Common, Common],
    values: Array,
    start: float,
    drift: float,
    i: int,
    rng: Generator,
) -> None:
    """Metropolis-Hastings steps on one series' sds and loadings, and then a new draw of its level."""
    # The means and the variances, at each time, of the series' noise and of its steps.
    terms = np.empty((2, 2, len(values)))
    trial = np.empty((2, 2, len(values)))
    filtered = np.empty((2, len(values)))
    for kind in (NOISE, STEPS):
        _project(channels[kind], common[kind], i, terms[kind])
    density = _log_prior(channels, drift, i) + _filter(values, start, terms, filtered)
    least = math.log(_STEP_RANGE[0] / math.sqrt(len(values)))
    most = math.log(_STEP_RANGE[1])
    for round_ in range(2 * _ROUNDS):
        kind = round_ % 2
        channel = channels[kind]
        old_sd = channel.sds[i]
        old_loadings = channel.loadings[i].copy()
        correction = _propose(channel, common[kind], i, math.exp(rng.uniform(least, most)), rng)
        if correction > -math.inf:
            _project(channel, common[kind], i, trial[kind])
            _copy(terms[1 - kind], trial[1 - kind])
            proposed = _log_prior(channels, drift, i) + _filter(values, start, trial, filtered)
            if proposed - density + correction > -rng.standard_exponential():
                density = proposed
                terms, trial = trial, terms
                continue
        channel.sds[i] = old_sd
        for a in range(len(old_loadings)):
            channel.loadings[i, a] = old_loadings[a]
    _filter(values, start, terms, filtered)
    _redraw_level(channels, values, terms[STEPS], filtered, i, rng)


@kernel
def _copy(source: Array, target: Array) -> None:
    for a in range(len(source)):
        for t in range(source.shape[1]):
            target[a, t] = source[a, t]


@kernel
def _propose(channel: Channel, common: Common, i: int, step: float, rng: Generator) -> float:
    """Changes the series' sd and loadings in place. Returns the log of the Hastings factor, or -inf for no proposal."""
    loadings = channel.loadings[i]
    sd = channel.sds[i]
    size = channel.loadings.shape[1]
    if size == 0 or rng.random() < 1 / 3:
        # The loadings keep their ratio to the sd, or their size.
        factor = math.exp(step * rng.standard_normal())
        scales_all = rng.random() < 0.5
        channel.sds[i] *= factor
        for a in range(size * scales_all):
            loadings[a] *= factor
        return (1 + size * scales_all) * math.log(factor)
    # One loading moves, and the sd makes up for it, so that the variance that the other series leave stays the same.
    covariance = common.covariances[len(common.means) // 2]
    whole = sd * sd + _quadratic(covariance, loadings)
    path = rng.integers(0, size)
    loadings[path] += step * rng.standard_normal() * math.sqrt(whole / covariance[path, path])
    rest = whole - _quadratic(covariance, loadings)
    if rest <= 0:
        return -math.inf
    channel.sds[i] = math.sqrt(rest)
    return math.log(sd / channel.sds[i])


@kernel
def _quadratic(matrix: Array, vector: Array) -> float:
    total = 0.0
    for a in range(len(vector)):
        for b in range(len(vector)):
            total += vector[a] * matrix[a, b] * vector[b]
    return total


@vector_kernel
def _project(channel: Channel, common: Common, i: int, out: Array) -> None:
    """The mean and the variance of the series' term at each time."""
    loadings = channel.loadings[i]
    for t in range(out.shape[1]):
        mean = 0.0
        variance = channel.sds[i] ** 2 + channel.jumps[t, i]
        for a in range(len(loadings)):
            mean += loadings[a] * common.means[t, a]
            for b in range(len(loadings)):
                variance += loadings[a] * common.covariances[t, a, b] * loadings[b]
        out[0, t] = mean
        out[1, t] = variance


@kernel
def _log_prior(channels: tuple[Channel, Channel], drift: float, i: int) -> float:
    """The log prior density of one series' sds and loadings, on their own scale."""
    total = 0.0
    for channel in channels:
        z = families.unconstrain(channel.rows[i], channel.sds[i])
        sd, slope = families.constrain(channel.rows[i], z)
        if not abs(sd - channel.sds[i]) <= 1e-9 * sd:
            return -math.inf
        total += families.log_prior(channel.rows[i], z)[0] - math.log(abs(slope))
        for a in range(channel.loadings.shape[1]):
            loading_sd = channel.fixed_spread[i, a] + channel.tied_spread * sd
            total -= math.log(loading_sd) + 0.5 * (channel.loadings[i, a] / loading_sd) ** 2
    wandering = channels[STEPS].sds[i]
    if is_seen(drift):
        return total - math.log(wandering) - 0.5 * (drift / wandering) ** 2
    return total


@kernel
def _filter(values: Array, start: float, terms: Array, filtered: Array) -> float:
    """The Kalman filter of the whole level. Returns the log likelihood, and leaves the moments in ``filtered``."""
    mean = 0.0
    variance = start
    total = 0.0
    for t in range(len(values)):
        if t:
            mean += terms[STEPS, 0, t]
            variance += terms[STEPS, 1, t]
        if is_seen(values[t]):
            precision = 1 / (variance + terms[NOISE, 1, t])
            innovation = values[t] - mean - terms[NOISE, 0, t]
            total += vector_math.log(precision) - precision * innovation**2
            mean += variance * precision * innovation
            variance *= terms[NOISE, 1, t] * precision
        filtered[0, t] = mean
        filtered[1, t] = variance
    return total / 2


@kernel
def _redraw_level(
    channels: tuple[Channel, Channel], values: Array, steps: Array, filtered: Array, i: int, rng: Generator
) -> None:
    """Draws the level by backward sampling. Leaves the series' new errors and steps in the channels."""
    later = filtered[0, -1] + math.sqrt(filtered[1, -1]) * rng.standard_normal()
    channels[NOISE].values[-1, i] = values[-1] - later
    for t in range(len(values) - 2, -1, -1):
        gain = filtered[1, t] / (filtered[1, t] + steps[1, t + 1])
        level = filtered[0, t] + gain * (later - steps[0, t + 1] - filtered[0, t])
        level += math.sqrt(gain * steps[1, t + 1]) * rng.standard_normal()
        channels[NOISE].values[t, i] = values[t] - level
        channels[STEPS].values[t + 1, i] = later - level
        later = level
