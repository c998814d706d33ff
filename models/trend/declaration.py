"""The trend models in PyMC.

The regression is Σ beta[k] factor[k, t] + Σ event_effect[m] step[m, t] + season[t] + offset[t].
Factors count from their first value. Where time is elapsed, each shock's variance is in proportion to its step.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from shiftzoo.models.core.model import Observed
from shiftzoo.models.core.priors import Prior
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.engines.numerics.kalman import trend_noise
from shiftzoo.models.trend.design import Design


def local_level(data: Observed, priors: dict[str, Prior], design: Design) -> None:
    """A random walk seen through noise.

    level[t] = level[t-1] + N(0, sigma_level²)
    y[t] = level[t] + regression[t] + N(0, sigma_obs²)
    """
    sigma_obs, sigma_level, start = (priors[name].declare(name) for name in ("sigma_obs", "sigma_level", "start"))
    level = random_walk(start, sigma_level, design.steps[:-1])
    observe(data, level, sigma_obs, priors, design)


def linear_drift(data: Observed, priors: dict[str, Prior], design: Design) -> None:
    """The local level, with time as one more regressor.

    y[t] = level[t] + slope_change t + regression[t] + N(0, sigma_obs²)
    """
    local_level(data, priors, design)


def trend_shift(data: Observed, priors: dict[str, Prior], design: Design) -> None:
    """The local level, with one more regressor for each trend. The first trend starts at the first point.

    y[t] = level[t] + Σ slope_change[i] max(t - knot[i], 0) + regression[t] + N(0, sigma_obs²)
    """
    local_level(data, priors, design)


def smooth_trend(data: Observed, priors: dict[str, Prior], design: Design) -> None:
    """A level with no noise of its own, whose slope is a random walk.

    slope[t] = slope[t-1] + N(0, sigma_slope²)
    level[t] = level[t-1] + slope[t-1]
    y[t] = level[t] + regression[t] + N(0, sigma_obs²)
    """
    sigma_obs, sigma_slope, start = (priors[name].declare(name) for name in ("sigma_obs", "sigma_slope", "start"))
    start_slope = priors["start_slope"].declare("start_slope")
    if "last_slope" in design.variables:
        rises = rises_over_uneven_steps(start_slope, sigma_slope, design.steps[:-1])
    else:
        rises = random_walk(start_slope, sigma_slope, design.steps[:-2])
    level = pt.concatenate([start[None], rises]).cumsum()
    observe(data, level, sigma_obs, priors, design)


def random_walk(first: Any, sigma: Any, steps: Array) -> Any:
    if np.any(steps != 1):
        return pt.concatenate([first[None], sigma * np.sqrt(steps) * pm.Normal("shocks", shape=len(steps))]).cumsum()
    # PyMC 5 logs errors while it compiles a long GaussianRandomWalk, and none for the same thing as an AR.
    later = pm.AR("walk", [1.0], sigma, init_dist=pm.Normal.dist(first, sigma), steps=len(steps) - 1)
    return pt.concatenate([first[None], later])


def rises_over_uneven_steps(start_slope: Any, sigma: Any, steps: Array) -> Any:
    """The slope's shocks within a long step move the level too."""
    slope = random_walk(start_slope, sigma, steps)
    pm.Deterministic("last_slope", slope[-1])
    _, lean, own = np.array([trend_noise(step, True) for step in steps]).T
    return steps * slope[:-1] + lean * pt.diff(slope) + sigma * np.sqrt(own) * pm.Normal("bridge", shape=len(steps))


def drifting_season(weights: Any, priors: dict[str, Prior], design: Design) -> Any:
    """What is added to a fixed season, whose weights are among the regression's coefficients.

    season[t] = Σ (season_weight[j] + drift[j, t]) wave[j, t],   wave = cos or sin(2 π harmonic t / period)
    drift[j, t] = drift[j, t-1] + N(0, sigma_season²),   from zero
    """
    steps, waves, _ = design.wandering()
    sigma = priors["sigma_season"].declare("sigma_season", "period")[design.season.period_of]
    shocks = sigma * np.sqrt(steps[:-1, None]) * pm.Normal("season_shocks", shape=waves[1:].shape)
    drift = pt.concatenate([0 * waves[:1], shocks]).cumsum(axis=0)
    pm.Deterministic("last_season_drift", drift[-1], dims="harmonic")
    pm.Deterministic("season", ((weights + drift) * waves).sum(axis=1), dims="time")
    return (drift * waves).sum(axis=1)


def observe(data: Observed, level: Any, sigma_obs: Any, priors: dict[str, Prior], design: Design) -> None:
    mean, at_origin = level + design.offset, 0.0
    for name, block in design.blocks.items():
        coefficients = priors[name].declare(name, block.labels.name)
        mean += pt.dot(design.matrix[:, block.columns], coefficients)
        at_origin += pt.dot(design.origin[block.columns], coefficients)
    if design.drifts:  # The season's is the last block.
        mean += drifting_season(coefficients, priors, design)
    pm.Deterministic("level", level - at_origin, dims="time")
    pm.Normal("y", mean[data.positions], sigma_obs, observed=data.values, dims=data.dims)
