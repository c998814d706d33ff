"""Finds a season in a series that may also trend, wander, step or spike."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from shiftzoo.models.core.numerics import Array
from shiftzoo.models.core.numerics.regression import WANDERING, powers, profile, robust_sd

_FEWEST_CYCLES = 3.5
_LONGEST_WHOLE_PERIOD = 400
_MOST_HARMONICS = 6


class Period(NamedTuple):
    """``p_value`` allows for the search. ``gain`` is the log likelihood that the season adds to each point."""

    length: float
    p_value: float
    gain: float


def harmonics(times: Array, period: float, count: int) -> Array:
    """A cosine and a sine for each harmonic, in rows. At half the period the sine is zero, and is left out."""
    angles = 2 * np.pi / period * np.arange(1, count + 1)[:, None] * (times % period)
    rows = np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(2 * count, -1)
    return rows[:-1] if 2 * count == period else rows


def strongest_period(values: Array, times: Array, expected: Iterable[float] = (), search: bool = True) -> Period:
    """The surest of the ``expected`` periods and, with ``search``, of the data's own. ``times`` count steps."""
    moves = np.diff(values)
    centre, spread = np.median(moves), robust_sd(moves)
    best = Period(np.nan, 1.0, 0.0)
    if len(values) < 12 or not spread > 1e-12 * np.abs(values).max():
        return best
    # One spike or step would otherwise outweigh any season.
    moves = np.clip(moves - centre, -5 * spread, 5 * spread)
    tamed, span = np.r_[0.0, moves.cumsum()], times[-1] - times[0] + 1
    tried = {float(period): 4.0 for period in expected if 2 <= period <= span / 2}
    if search:
        tried = dict.fromkeys(_candidates(moves, times[1:] - times[0]), float(len(values))) | tried
    for period, tests in tried.items():
        best = min(best, _test(tamed, times, period, tests), key=lambda found: (found.p_value, -found.gain))
    return best


def _test(values: Array, times: Array, period: float, tests: float) -> Period:
    """A likelihood ratio against a line in red noise, at the number of harmonics that makes it surest."""
    count = len(values)
    waves = harmonics(times, period, max(min(int(period // 2), _MOST_HARMONICS, count // 8), 1))
    fits = profile(values, np.vstack([powers(times, 1), waves]), WANDERING).log_likelihood
    used = np.unique(np.r_[np.arange(2, len(waves), 2), len(waves)])
    gains = np.maximum(fits[1 + used] - fits[1], 0.0)
    # Bartlett's correction. Slow cycles in red noise have as few degrees of freedom as they have cycles.
    cycles = (times[-1] - times[0] + 1) / period
    ratios = 2 * gains * (1 - (5 + used / 2) / count) * cycles / (cycles + 1)
    p_values = special.chdtrc(used, ratios) * tests * np.minimum(used / 2, 3).clip(1)
    at = np.lexsort((-gains, p_values))[0]
    return Period(period, min(float(p_values[at]), 1.0), float(gains[at] / count))


def _candidates(moves: Array, times: Array) -> list[float]:
    """From the periodogram over its local mean: the best whole periods by their harmonics, and the highest peak."""
    span = int(times[-1]) + 1
    if span > 20 * len(moves) or span < 3 * _FEWEST_CYCLES:
        return []
    size = 2 * fft.next_fast_len(span * (4 if span < 5000 else 1), real=True)
    power = np.abs(fft.rfft(np.bincount(times.round().astype(int), moves - moves.mean()), size))[1:] ** 2
    frequency = np.arange(1, len(power) + 1) / size
    # The differences' spectrum: of white noise, of a random walk, or of red noise or a local level between them.
    shape, stride = 4 * np.sin(np.pi * frequency) ** 2, max(len(power) // 2000, 1)
    shapes = np.array([(shape + top) / (shape * tilt + 1) for top in (1e-4, 0.03, 0.3) for tilt in (0, 0.5, 3, 30)])
    few, seen = shapes[:, ::stride], power[::stride]
    background = shapes[np.argmin(np.log(np.mean(seen / few, axis=1) + 1e-300) + np.log(few).mean(axis=1))]
    power = power / background
    power /= np.median(power) / np.log(2) + 1e-300
    periods = np.arange(2, min(int(span / _FEWEST_CYCLES), _LONGEST_WHOLE_PERIOD) + 1)
    orders = np.arange(1, _MOST_HARMONICS + 1)[:, None]
    terms = power[np.minimum(np.round(orders / periods * size).astype(int), len(power)) - 1] * (2 * orders <= periods)
    used = np.minimum(orders, periods // 2)
    scores = (terms.cumsum(axis=0) - 2 * used).max(axis=0)
    found = {float(periods[i]): scores[i] for i in np.argsort(-scores)[:2]}
    peak = np.argmax(power * (frequency * span >= _FEWEST_CYCLES))
    # A peak within the resolution of a whole period is that period.
    if all(abs((period * frequency[peak] + 0.5) % 1 - 0.5) * span / period > 0.2 for period in found):
        found[round(float(1 / frequency[peak]), 2)] = power[peak] - 2
    return [period for period, score in found.items() if score > np.log(span)]
