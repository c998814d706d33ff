"""The segment models in PyMC. ``owners`` gives, for each time, the observed point whose segment it shares."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from shiftzoo.models.core.model import Observed
from shiftzoo.models.core.numerics import Array
from shiftzoo.models.core.priors import Prior


def mean_shift(data: Observed, priors: dict[str, Prior], n_changes: int | None, owners: Array) -> None:
    """A constant mean in each segment.

    y[t] = mean[segment of t] + N(0, sigma²)
    """
    sigma = priors["sigma"].declare("sigma")
    first = segmentation(len(data.values), priors, n_changes)
    mean = priors["segment_mean"].declare("segment_mean", data.dims)[first]
    pm.Deterministic("mean", mean[owners], dims="time")
    pm.Normal("y", mean, sigma, observed=data.values, dims=data.dims)


def segmented_trend(
    data: Observed, priors: dict[str, Prior], n_changes: int | None, owners: Array, line: tuple[float, float, float]
) -> None:
    """A line and a variance in each segment, whose noise starts afresh from its stationary distribution.

    y[t] = start + slope (t - the segment's first time) + e[t],   e[t] = rho e[t-1] + N(0, sigma²)
    start ~ N(centre, (reach sigma)²),   slope ~ N(0, (reach sigma / span)²),   sigma² ~ InverseGamma
    """
    (centre, reach, span), y, points = line, data.values, np.arange(len(data.values))
    rho = priors["rho"].declare("rho")
    first = segmentation(len(y), priors, n_changes)
    sigma = pt.sqrt(priors["variance"].declare("variance", data.dims))[first]
    start = centre + reach * sigma * pm.Normal("start_score", dims=data.dims)[first]
    slope = reach / span * sigma * pm.Normal("slope_score", dims=data.dims)[first]
    elapsed = np.arange(len(owners)) - pt.constant(data.positions)[first][owners]
    mean = pm.Deterministic("mean", start[owners] + slope[owners] * elapsed, dims="time")[data.positions]
    pm.Deterministic("sigma", sigma[owners], dims="time")
    pm.Deterministic("last_slope", slope[-1])
    fresh = pt.eq(first, points)
    carried = pt.switch(fresh, 0.0, rho * (y - mean)[points - 1])
    pm.Normal("y", mean + carried, sigma / pt.sqrt(1 - fresh * rho**2), observed=y, dims=data.dims)


def segmentation(count: int, priors: dict[str, Prior], n_changes: int | None) -> Any:
    """For each point, the first of its segment. Every point owns parameters, and a segment uses its first's.

    change[t] ~ Bernoulli(change_rate),   or n_changes of them placed uniformly
    """
    if n_changes is None:
        change_rate = priors["change_rate"].declare("change_rate")
        change = pm.Bernoulli("change", change_rate, shape=count - 1, initval=np.zeros(count - 1, int))
    else:
        change = pt.zeros(count - 1, "int64")
        for j in range(n_changes):
            place = pm.DiscreteUniform(f"free_place_{j}", 1, count - 1 - j)
            change += pt.eq((1 - change).cumsum(), place) * (1 - change)
    pm.Deterministic("n_changes", change.sum())
    number = pt.concatenate([np.zeros(1, int), change.cumsum()])
    return pt.searchsorted(number, number)
