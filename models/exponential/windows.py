"""The paper's ``w`` over a moving window, and the episodes in which it is surely above one."""

import math

import numpy as np
import pandas as pd

from shiftzoo.models.core.numerics import Array, Generator, kernel

_NULL_WALKS = 999


@kernel
def window_fits(y: Array, window: int) -> Array:
    """For the window that ends at each point: ``w``, and its t score against one. NaN if it is under half observed."""
    out = np.full((2, len(y)), np.nan)
    for end in range(window - 1, len(y)):
        count = mean_x = mean_d = xx = xd = dd = 0.0
        for t in range(end - window + 1, end):
            x, d = y[t] - mean_x, y[t + 1] - y[t] - mean_d
            if d == d:
                count += 1
                share = (count - 1) / count
                mean_x, mean_d = mean_x + x / count, mean_d + d / count
                xx, xd, dd = xx + share * x * x, xd + share * x * d, dd + share * d * d
        if count > max(window / 2, 3) and xx > 0:
            # The floor keeps rounding in a straight line from passing for curvature.
            noise = max(dd - xd * xd / xx, 1e-12 * (dd + count * mean_d**2)) / (count - 2)
            out[0, end], out[1, end] = 1 + xd / xx, xd / math.sqrt(xx * noise)
    return out


def alarm_threshold(y: Array, window: int, false_alarm: float, rng: Generator) -> float:
    """The score that a random walk with this length, these gaps and this drift passes anywhere only that often."""
    changes = pd.Series(np.diff(y))
    spread = 1.4826 * (changes - changes.median()).abs().median()
    drift = np.clip(changes.median() / spread, -10, 10) if spread > 0 else 0.0
    walks = ((drift + rng.standard_normal(len(y))).cumsum() + 0 * y for _ in range(_NULL_WALKS))
    return float(
        np.quantile([np.fmax.reduce(window_fits(walk, window)[1]) for walk in walks], 1 - false_alarm, method="higher")
    )


def date_episodes(y: Array, alarms: Array, window: int) -> list[tuple[int, int, int, float]]:
    """For each run of alarms: the last calm point, the last explosive one, the first alarm, and the growth.

    Alarms lag, so the ends are those with which one exponential explains the most of the steps around them.
    """
    raised = np.flatnonzero(alarms)
    runs = np.split(raised, np.flatnonzero(np.diff(raised) > window // 2) + 1) if len(raised) else []
    changes, episodes = np.diff(y), list[tuple[int, int, int, float]]()
    for run in runs:
        earliest = min(max(run[0] - window + 1, episodes[-1][1] if episodes else 0), run[0] - 1)
        best = (-np.inf, earliest, int(run[-1]), np.nan)
        for start in range(earliest, run[0]):
            seen = np.isfinite(changes[start : run[-1] + window // 2])
            x, d = (
                np.where(seen, a[start : start + len(seen)], 0.0)
                for a in (y - np.nanmean(y[start : run[0] + 1]), changes)
            )
            n, sx, sd, sxx, sxd = np.cumsum([seen, x, d, x * x, x * d], axis=1)
            with np.errstate(all="ignore"):
                pull = (sxd - sx * sd / n) / (sxx - sx * sx / n)
                explained = np.where((pull > 0) & (n > 2), sd * sd / n + pull * (sxd - sx * sd / n), -np.inf)
            explained[: run[0] - start - 1] = -np.inf
            at = int(np.argmax(explained))
            best = max(best, (explained[at], start, start + at + 1, 1 + pull[at]), key=lambda item: item[0])
        episodes.append((best[1], best[2], int(run[0]), best[3]))
    return episodes
