"""Updates of the noise with the states integrated out, for where the wandering hides most of it.

There the errors about a drawn signal only echo the present regimes and classes, and updates given them barely move.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import Array, Generator, inner_kernel, inner_loop, vector_loop
from shiftzoo.models.engines.numerics.keyed_random import new_key, subkey, uniform
from shiftzoo.models.engines.numerics.lanes import WIDTH
from shiftzoo.models.engines.numerics.sampling import draw_index
from shiftzoo.models.engines.state_space.few_states import lane_log_likelihoods
from shiftzoo.models.engines.state_space.system import System
from shiftzoo.models.structural.components.jumps import SPREAD_SD
from shiftzoo.models.structural.jumps.spread import Scales, log_change_prior, log_scales_prior

# What a new change of spread rescales: all that follows it; or only its own regime, after it or before it.
_ALL_LATER, _AFTER, _BEFORE = range(3)
# A sweep has a birth or a death of each.
_BIRTHS_AND_DEATHS = 3
# The regimes whose sd and start are sliced in one sweep, at most. A series with many has noise that is seen.
_MOST_REGIMES = 3
# Of a slice on a regime's log sd: about the range of its prior.
_LOG_SD_WIDTH = 5 * SPREAD_SD


class Regimes(NamedTuple):
    """Eight candidates for the regimes of the noise's sd, one in each lane. The first is the present one."""

    counts: Array  # (8,)
    starts: Array  # (8, any): as places among the observed points, and then the number of those
    logs: Array  # (8, any): of the sds


class Noise(NamedTuple):
    """All that stays fixed while the regimes move."""

    system: System
    shocks: Array  # as in `lane_log_likelihoods`
    theta: Array  # (8, d): the same in every row
    values: Array  # (1, n)
    multipliers: Array  # (n,): of each point's variance, by its class
    possible: Array  # the times of the observed points but the first
    scales: Scales
    variances: Array  # (8, n): a workspace


@inner_kernel
def move_regimes(noise: Noise, changes: Array, log_odds: float, rng: Generator) -> float:
    """Births and deaths of changes, and then slice updates of the regimes, all in place.

    Returns the factor by which the ``scales`` move.
    """
    first_log = math.log(noise.scales.theta[noise.scales.places[0]])
    room = 2 + _BIRTHS_AND_DEATHS
    for t in noise.possible:
        room += changes[t] != 0
    regimes = Regimes(np.ones(WIDTH, np.int64), np.zeros((WIDTH, room), np.int64), np.full((WIDTH, room), first_log))
    starts = regimes.starts[0]
    logs = regimes.logs[0]
    count = 1
    for i in range(len(noise.possible)):
        if changes[noise.possible[i]]:
            starts[count] = i + 1
            logs[count] = logs[count - 1] + changes[noise.possible[i]]
            changes[noise.possible[i]] = 0.0
            count += 1
    starts[count] = len(noise.possible) + 1
    regimes.counts[0] = count
    for scope in range(_BIRTHS_AND_DEATHS if len(noise.possible) else 0):
        _replace_change(noise, regimes, scope, log_odds, rng)
    count = regimes.counts[0]
    for _ in range(min(count, _MOST_REGIMES) if count > 1 else 0):
        for moves_start in (False, True):
            _slice_regime(noise, regimes, moves_start, rng)
    for k in range(1, count):
        changes[noise.possible[starts[k] - 1]] = logs[k] - logs[k - 1]
    return math.exp(logs[0] - first_log)


@inner_kernel
def _replace_change(noise: Noise, regimes: Regimes, scope: int, log_odds: float, rng: Generator) -> None:
    """A birth or a death with several tries at once.

    One change, or none, is taken out. The next state is drawn from among no change there, that change, and candidates
    from the prior.
    """
    places = len(noise.possible)
    log_weights = np.zeros(WIDTH)
    taken = int(rng.random() * regimes.counts[0])
    start = 0
    change = 0.0
    if taken:
        start = regimes.starts[0, taken]
        change = regimes.logs[0, taken] - regimes.logs[0, taken - 1]
        _merge(regimes, taken, scope)
    left = regimes.counts[0] - 1
    log_share = math.log(places / (WIDTH - 1) * (left + 1) / (left + 2))
    for lane in range(1, WIDTH):
        if lane > 1 or not taken:
            start = 1 + int(rng.random() * places)
            change = SPREAD_SD * rng.standard_normal()
        _copy_lane(regimes, 0, lane)
        is_free = _split(regimes, lane, start, change, scope)
        log_weights[lane] = log_odds + log_share - log_change_prior(change) if is_free else -math.inf
    densities = _log_densities(noise, regimes)
    for lane in range(WIDTH):
        log_weights[lane] += densities[lane]
    _copy_lane(regimes, draw_index(log_weights, rng), 0)


@inner_loop
def _merge(regimes: Regimes, k: int, scope: int) -> None:
    """Undoes the `_split` that made regime ``k`` of the first lane."""
    starts = regimes.starts[0]
    logs = regimes.logs[0]
    count = regimes.counts[0] - 1
    shift = logs[k] - logs[k - 1] if scope == _ALL_LATER else 0.0
    if scope == _BEFORE:
        logs[k - 1] = logs[k]
    for j in range(k, count + 1):
        starts[j] = starts[j + 1]
        logs[j] = logs[j + 1] - shift
    regimes.counts[0] = count


@inner_loop
def _split(regimes: Regimes, lane: int, start: int, change: float, scope: int) -> bool:
    """Adds a change at ``start`` to one lane. Returns False if a regime starts there already."""
    starts = regimes.starts[lane]
    logs = regimes.logs[lane]
    k = 1
    while starts[k] < start:
        k += 1
    if starts[k] == start:
        return False
    for j in range(regimes.counts[lane], k - 1, -1):
        starts[j + 1] = starts[j]
        logs[j + 1] = logs[j] + (change if scope == _ALL_LATER else 0.0)
    if scope == _BEFORE:
        logs[k - 1] -= change
    starts[k] = start
    logs[k] = logs[k - 1] + change
    regimes.counts[lane] += 1
    return True


@inner_kernel
def _slice_regime(noise: Noise, regimes: Regimes, moves_start: bool, rng: Generator) -> None:
    """Slice sampling of one regime's start or of its sd, with the others held fixed."""
    starts = regimes.starts[0]
    offsets = np.empty(WIDTH)
    k = moves_start + int(rng.random() * (regimes.counts[0] - moves_start))
    if moves_start:
        # The start is the whole part of a continuous place.
        place = starts[k] + rng.random()
        low = starts[k - 1] + 1 - place
        high = starts[k + 1] - place
    else:
        place = regimes.logs[0, k]
        low = -_LOG_SD_WIDTH * rng.random()
        high = low + _LOG_SD_WIDTH
    shrinkage_offsets(low, high, offsets, rng)
    for lane in range(1, WIDTH):
        _copy_lane(regimes, 0, lane)
        if moves_start:
            regimes.starts[lane, k] = min(max(int(place + offsets[lane]), starts[k - 1] + 1), starts[k + 1] - 1)
        else:
            regimes.logs[lane, k] = place + offsets[lane]
    _copy_lane(regimes, first_in_slice(_log_densities(noise, regimes), rng), 0)


@inner_loop
def shrinkage_offsets(low: float, high: float, offsets: Array, rng: Generator) -> None:
    """Fills ``offsets`` with zero, and then the points that slice sampling with shrinkage would try in turn."""
    key = new_key(rng)
    offsets[0] = 0.0
    for lane in range(1, WIDTH):
        offsets[lane] = low + (high - low) * uniform(subkey(key, lane))
        if offsets[lane] < 0:
            low = offsets[lane]
        else:
            high = offsets[lane]


@inner_loop
def first_in_slice(densities: Array, rng: Generator) -> int:
    """The first lane that lies in the slice, or else zero for the present point.

    Shrinkage is reversible for any fixed limit on its tries.
    """
    height = densities[0] - rng.standard_exponential()
    for lane in range(1, WIDTH):
        if height < densities[lane] < math.inf:
            return lane
    return 0


@inner_loop
def _copy_lane(regimes: Regimes, source: int, target: int) -> None:
    regimes.counts[target] = regimes.counts[source]
    for k in range(regimes.counts[source] + 1):
        regimes.starts[target, k] = regimes.starts[source, k]
        regimes.logs[target, k] = regimes.logs[source, k]


@inner_kernel
def _log_densities(noise: Noise, regimes: Regimes) -> Array:
    """Each lane's log posterior density, leaving out the prior odds of its number of changes."""
    _fill_variances(noise, regimes)
    out = lane_log_likelihoods(noise.system, noise.theta, noise.values, noise.variances, noise.shocks)
    for lane in range(WIDTH):
        out[lane] += log_scales_prior(regimes.logs[lane, 0], noise.scales)
        for k in range(1, regimes.counts[lane]):
            out[lane] += log_change_prior(regimes.logs[lane, k] - regimes.logs[lane, k - 1])
    return out


@inner_loop
def _fill_variances(noise: Noise, regimes: Regimes) -> None:
    for lane in range(WIDTH):
        start = 0
        count = regimes.counts[lane]
        for k in range(count):
            stop = noise.possible[regimes.starts[lane, k + 1] - 1] if k + 1 < count else len(noise.multipliers)
            variance = math.exp(2 * regimes.logs[lane, k])
            _scale(noise.multipliers[start:stop], variance, noise.variances[lane, start:stop])
            start = stop


@vector_loop
def _scale(source: Array, factor: float, out: Array) -> None:
    for t in range(len(out)):
        out[t] = factor * source[t]
