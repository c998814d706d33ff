"""The paper's ``w`` over a moving window, and the episodes in which it is surely above one."""

import math

import numpy as np

from shiftzoo.models.engines.numerics import Array, Generator, kernel

_NULL_WALKS = 999
# A score above this may be a bubble. It is about the critical value for independent steps of constant variance.
SUSPECT = 2.5
_FEWEST_STEPS = 8


@kernel
def window_fits(y: Array, window: int) -> Array:
    """For the window that ends at each point: ``w``, and its t score against one. NaN if it is under half observed."""
    out = np.full((2, len(y)), np.nan)
    for end in range(window - 1, len(y)):
        count = mean_x = mean_d = xx = xd = dd = 0.0
        for t in range(end - window + 1, end):
            x = y[t] - mean_x
            d = y[t + 1] - y[t] - mean_d
            if d == d:
                count += 1
                share = (count - 1) / count
                mean_x = mean_x + x / count
                mean_d = mean_d + d / count
                xx = xx + share * x * x
                xd = xd + share * x * d
                dd = dd + share * d * d
        if count > max(window / 2, 3) and xx > 0:
            # The floor keeps rounding in a straight line from passing for curvature.
            noise = max(dd - xd * xd / xx, 1e-12 * (dd + count * mean_d**2)) / (count - 2)
            out[0, end] = 1 + xd / xx
            out[1, end] = xd / math.sqrt(xx * noise)
    return out


def alarm_threshold(y: Array, window: int, false_alarm: float, rng: Generator) -> float:
    """The score that a walk with this series' gaps, drift, momentum and changing variance passes only that often.

    A bubble would pass for momentum and hide itself. So the steps are learnt without any stretch that may be one,
    and then again without only those that pass that first, lenient limit.
    """
    score = window_fits(y, window)[1]
    limit = SUSPECT
    for walks in (_NULL_WALKS // 10, _NULL_WALKS):
        suspects = date_episodes(y, score > limit, window)
        highest = [np.fmax.reduce(window_fits(walk, window)[1]) for walk in null_walks(y, suspects, walks, rng)]
        limit = np.quantile(np.nan_to_num(highest), 1 - false_alarm, method="higher")
    return float(limit)


def null_walks(y: Array, suspects: list[tuple[int, int, int, float]], count: int, rng: Generator) -> Array:
    """A wild bootstrap of AR(1) steps: each shock keeps its size and place, and gets a random sign."""
    steps = np.diff(y)
    calm = np.diff(y)
    for start, end, _, _ in suspects:
        calm[start:end] = np.nan
    if np.isfinite(calm[1:] * calm[:-1]).sum() < _FEWEST_STEPS or not np.nanstd(calm) > 1e-9 * np.nanmax(np.abs(steps)):
        return rng.standard_normal((count, len(y))).cumsum(axis=1) + 0 * y
    drift = np.nanmean(calm)
    pairs = np.array([calm[1:], calm[:-1]]) - drift
    now, before = pairs[:, np.isfinite(pairs).all(axis=0)]
    momentum = np.clip(now @ before / max(before @ before, 1e-300), -0.98, 0.98)
    shocks = np.r_[np.nan, pairs[0] - momentum * pairs[1]]
    for start, end, _, _ in suspects:
        # Second differences are blind to smooth growth, and keep a burst of volatility.
        bends = np.diff(steps[start:end])
        if np.isfinite(bends).any():
            bends = bends - np.median(bends[np.isfinite(bends)])
        shocks[start + 1 : end] = bends * np.sqrt((1 + momentum) / 2)
    shocks = np.where(np.isfinite(shocks), shocks, rng.choice(now - momentum * before, (count, len(steps))))
    shocks *= rng.choice([-1, 1], shocks.shape)
    # Each walk has its own momentum and drift, from their sampling distributions, with Kendall's bias undone.
    unbiased = momentum + (1 + 3 * momentum) / len(now)
    standard_error = np.sqrt((1 - momentum**2) / len(now))
    momenta = rng.normal(unbiased, standard_error, count).clip(-0.99, 0.99)
    for t in range(1, len(steps)):
        shocks[:, t] += momenta * shocks[:, t - 1]
    drifts = rng.normal(drift, now.std() / np.sqrt(len(now)), (count, 1))
    return np.c_[np.zeros(count), (drifts + shocks).cumsum(axis=1)] + 0 * y


def date_episodes(y: Array, alarms: Array, window: int) -> list[tuple[int, int, int, float]]:
    """For each run of alarms: the last calm point, the last explosive one, the first alarm, and the growth.

    Alarms lag, so the ends are those with which one exponential explains the most of the steps around them.
    """
    raised = np.flatnonzero(alarms)
    runs = np.split(raised, np.flatnonzero(np.diff(raised) > window // 2) + 1) if len(raised) else []
    changes = np.diff(y)
    episodes = list[tuple[int, int, int, float]]()
    for run in runs:
        earliest = min(max(run[0] - window + 1, episodes[-1][1] if episodes else 0), run[0] - 1)
        best = (-np.inf, earliest, int(run[-1]), np.nan)
        for start in range(earliest, run[0]):
            seen = np.isfinite(changes[start : run[-1] + window // 2])
            stretch = slice(start, start + len(seen))
            x = np.where(seen, y[stretch] - np.nanmean(y[start : run[0] + 1]), 0.0)
            d = np.where(seen, changes[stretch], 0.0)
            n, sx, sd, sxx, sxd = np.cumsum([seen, x, d, x * x, x * d], axis=1)
            with np.errstate(all="ignore"):
                slope = (sxd - sx * sd / n) / (sxx - sx * sx / n)
                explained = np.where((slope > 0) & (n > 2), sd * sd / n + slope * (sxd - sx * sd / n), -np.inf)
            explained[: run[0] - start - 1] = -np.inf
            at = int(np.argmax(explained))
            best = max(best, (explained[at], start, start + at + 1, 1 + slope[at]), key=lambda item: item[0])
        _, last_calm, last_explosive, growth = best
        episodes.append((last_calm, last_explosive, int(run[0]), growth))
    return episodes
