"""The recursive test of Phillips, Shi and Yu: at each end, the largest augmented Dickey-Fuller score of any start."""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.lazy import ndimage
from shiftzoo.models.engines.numerics import Array, Generator, vector_kernel
from shiftzoo.models.exponential.windows import SUSPECT, date_episodes, null_walks

# The cost is starts times ends, so a longer series has its starts evenly thinned.
_MOST_STARTS = 2000
_NULL_WALKS = 499
# A score must hold for this many points in a row, which one shock alone seldom achieves.
_DURATION = 5
# Over a longer history, a limit that held for the whole would miss every known bubble. So it holds for each short span.
_LONGEST_WHOLE = 500
_SPAN = 50


class Limits(NamedTuple):
    """An episode is a run above ``dating`` that holds above ``alarm``. In a long history with one, ``peak`` will do."""

    alarm: float
    dating: float
    peak: float
    # The points within which a walk raises an alarm with the stated chance.
    span: int
    # The share of walks whose scores hold as high as the series', anywhere.
    p_value: float


def smallest_window(length: int) -> int:
    """The rule of Phillips, Shi and Yu, with a floor for short series."""
    return max(int(0.01 * length + 1.8 * math.sqrt(length)), 8)


def bootstrap_limits(y: Array, score: Array, window: int, lags: int, false_alarm: float, rng: Generator) -> Limits:
    """Critical values by a wild bootstrap of walks with the series' gaps, drift, momentum and changing variance.

    It takes two rounds, for the reason that `windows.alarm_threshold` gives.
    """
    limit = SUSPECT
    span = len(y) if len(y) <= _LONGEST_WHOLE else _SPAN
    scored = np.isfinite(score)
    for count in (_NULL_WALKS // 10, _NULL_WALKS):
        walks = null_walks(y, date_episodes(y, score > limit, window), count, rng)
        scores = np.array([backward_sup(walk, window, lags)[1][scored] for walk in walks])
        highest = np.maximum.reduceat(_held(scores), np.arange(0, max(scored.sum() - span + 1, 1), span), axis=1)
        limit = float(np.quantile(highest, 1 - false_alarm, method="higher"))
    p_value = (1 + np.sum(highest.max(axis=1) >= _held(score[scored]).max())) / (1 + _NULL_WALKS)
    dating, peak = np.nanquantile(scores, [1 - 2.5 * min(false_alarm, 0.2), 1 - false_alarm]).clip(max=limit).tolist()
    return Limits(limit, dating, peak, span, float(p_value))


def alarms(score: Array, limits: Limits) -> Array:
    scored = np.isfinite(score)
    raised = np.zeros(len(score), bool)
    runs = ndimage.label(score[scored] > limits.dating)[0]
    passed = _held(score[scored]) > limits.alarm
    if passed.any() and limits.span < len(score):
        passed |= (score[scored] > limits.peak) & (np.bincount(runs)[runs] >= 3)
    raised[scored] = np.isin(runs, runs[passed])
    return raised


def _held(scores: Array) -> Array:
    """The lowest score among the `_DURATION` points around each one."""
    return ndimage.minimum_filter1d(np.nan_to_num(scores, nan=-np.inf), _DURATION, mode="constant", cval=-np.inf)


def backward_sup(y: Array, window: int, lags: int) -> Array:
    """For each end: ``w`` and its t score against one, from the start with the largest. NaN without a full window."""
    steps = np.r_[np.full(lags + 1, np.nan), np.diff(y)]
    lagged = [steps[lags - lag : len(steps) - lag] for lag in range(1, lags + 1)]
    rows = np.column_stack([*lagged, np.r_[np.nan, y[:-1]], steps[lags:]])
    return _backward_sup(rows, max(window - 1 - lags, lags + 4), -(-len(y) // _MOST_STARTS))


@vector_kernel
def _backward_sup(rows: Array, fewest: int, stride: int) -> Array:
    """The backward sup augmented Dickey-Fuller (BSADF) statistic, from Welford's running moments for each start.

    A row is the lagged steps, the last level and the step.
    """
    length, size = rows.shape
    most = len(rows) // stride + 1
    out = np.full((2, length), np.nan)
    counts, shares, scores = np.zeros((3, most))
    means, deviations = np.zeros((2, size, most))
    moments, partial = np.zeros((2, size, size, most))
    seen = 0
    for end in range(length):
        if math.isnan(rows[end].sum()):
            continue
        begun = seen // stride + 1
        seen = seen + 1
        for s in range(begun):
            counts[s] += 1
            shares[s] = 1 / counts[s]
        for i in range(size):
            for s in range(begun):
                deviations[i, s] = rows[end, i] - means[i, s]
                means[i, s] += deviations[i, s] * shares[s]
            for j in range(i + 1):
                for s in range(begun):
                    partial[i, j, s] = moments[i, j, s] = (
                        moments[i, j, s] + (1 - shares[s]) * deviations[i, s] * deviations[j, s]
                    )
        full = (seen - fewest) // stride + 1
        for lag in range(size - 2):
            for i in range(lag + 1, size):
                for j in range(lag + 1, i + 1):
                    for s in range(full):
                        partial[i, j, s] -= partial[i, lag, s] * partial[j, lag, s] / (partial[lag, lag, s] + 1e-300)
        xx = partial[size - 2, size - 2]
        xd = partial[size - 1, size - 2]
        dd = partial[size - 1, size - 1]
        mean = means[size - 1]
        for s in range(full):
            # The floor keeps rounding in a straight line from passing for curvature.
            spread = max(xx[s] * dd[s] - xd[s] * xd[s], 1e-12 * xx[s] * (dd[s] + counts[s] * mean[s] ** 2))
            scores[s] = xd[s] * math.sqrt((counts[s] - size) / spread) if spread > 0 else -math.inf
        if full > 0 and scores[:full].max() > -math.inf:
            best = np.argmax(scores[:full])
            w = 1 + xd[best] / xx[best]
            score = scores[best]
            out[0, end] = w
            out[1, end] = score
    return out
