"""The trend models in PyMC.

The regression is Σ beta[k] factor[k, t] + Σ event_effect[m] step[m, t] + offset[t].
Factors count from their first value.
"""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from shiftzoo.models.core.model import Observed
from shiftzoo.models.core.priors import Prior
from shiftzoo.models.trend.design import Design


def local_level(data: Observed, priors: dict[str, Prior], design: Design) -> None:
    """A random walk seen through noise.

    level[t] = level[t-1] + N(0, sigma_level²)
    y[t] = level[t] + regression[t] + N(0, sigma_obs²)
    """
    sigma_obs, sigma_level, start = (priors[name].declare(name) for name in ("sigma_obs", "sigma_level", "start"))
    level = random_walk(start, sigma_level, len(design.offset))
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
    slope = random_walk(priors["start_slope"].declare("start_slope"), sigma_slope, len(design.offset) - 1)
    level = pt.concatenate([start[None], slope]).cumsum()
    observe(data, level, sigma_obs, priors, design)


def random_walk(first: Any, sigma: Any, length: int) -> Any:
    # PyMC 5 logs errors while it compiles a long GaussianRandomWalk, and none for the same thing as an AR.
    later = pm.AR("walk", [1.0], sigma, init_dist=pm.Normal.dist(first, sigma), steps=length - 2)
    return pt.concatenate([first[None], later])


def observe(data: Observed, level: Any, sigma_obs: Any, priors: dict[str, Prior], design: Design) -> None:
    mean, at_origin = level + design.offset, 0.0
    for name, block in design.blocks.items():
        coefficients = priors[name].declare(name, block.labels.name)
        mean += pt.dot(design.matrix[:, block.columns], coefficients)
        at_origin += pt.dot(design.origin[block.columns], coefficients)
    pm.Deterministic("level", level - at_origin, dims="time")
    pm.Normal("y", mean[data.positions], sigma_obs, observed=data.values, dims=data.dims)
