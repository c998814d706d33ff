"""The segment models in PyMC.

Every point owns a set of parameters, and a segment uses those of its first point. ``season`` is zero unless the model
has one, and is then Σ season_weight[j] wave[j, t] for all the segments alike.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from shiftzoo.models.core.lagged import observe_given_lags
from shiftzoo.models.core.model import Observed
from shiftzoo.models.core.priors import Prior
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.segments.families.family import Layout


def mean_shift(data: Observed, priors: dict[str, Prior], layout: Layout) -> None:
    """A constant mean in each segment.

    y[t] = mean[segment of t] + season[t] + N(0, sigma²)
    """
    first, sigma, known, owners = layout
    mean = priors["segment_mean"].declare("segment_mean", data.dims)[first]
    pm.Deterministic("mean", mean[owners], dims="time")
    pm.Normal("y", mean + known["season"], sigma, observed=data.values, dims=data.dims)


def segmented_trend(data: Observed, priors: dict[str, Prior], layout: Layout, line: tuple[float, float, float]) -> None:
    """A line and a variance in each segment, whose noise starts afresh from its stationary distribution.

    y[t] = start + slope (t - the segment's first time) + season[t] + e[t],   e[t] = rho e[t-1] + N(0, sigma²)
    start ~ N(centre, (reach sigma)²),   slope ~ N(0, (reach sigma / span)²),   sigma² ~ InverseGamma
    """
    first, rho, known, owners = layout
    centre, reach, span = line
    points = np.arange(len(data.values))
    sigma = pt.sqrt(priors["variance"].declare("variance", data.dims))[first]
    start = centre + reach * sigma * pm.Normal("start_score", dims=data.dims)[first]
    slope = reach / span * sigma * pm.Normal("slope_score", dims=data.dims)[first]
    elapsed = known["every_time"] - pt.constant(known["time"])[first][owners]
    mean = pm.Deterministic("mean", start[owners] + slope[owners] * elapsed, dims="time")[data.positions]
    pm.Deterministic("sigma", sigma[owners], dims="time")
    pm.Deterministic("last_slope", slope[-1])
    fresh = pt.eq(first, points)
    mean = mean + known["season"]
    carried = pt.switch(fresh, 0.0, rho * (data.values - mean)[points - 1])
    observe_given_lags(data, pm.Normal, mu=mean + carried, sigma=sigma / pt.sqrt(1 - fresh * rho**2))


def rate_shift(data: Observed, priors: dict[str, Prior], layout: Layout) -> None:
    """A rate of counts in each segment.

    y[t] ~ Poisson(rate[segment of t] exposure[t] exp(season[t]))
    """
    first, _, known, owners = layout
    rate = priors["segment_rate"].declare("segment_rate", data.dims)[first]
    pm.Deterministic("rate", rate[owners], dims="time")
    pm.Poisson("y", rate * known["exposure"] * pt.exp(known["season"]), observed=data.values, dims=data.dims)


def negative_binomial_shift(data: Observed, priors: dict[str, Prior], layout: Layout) -> None:
    """The same mean, with 1 + rate / size times the variance. Gamma(a, b) is the prior of segment_rate.

    y[t] ~ NegativeBinomial(size exposure[t] exp(season[t]), p[segment of t]),   rate = size (1 - p) / p
    p ~ Beta(1 + size b, a)
    """
    first, size, known, owners = layout
    gamma = priors["segment_rate"]
    p = pm.Beta("p", 1 + size / gamma.scale, gamma.a, dims=data.dims)[first]
    pm.Deterministic("rate", (size * (1 - p) / p)[owners], dims="time")
    n = size * known["exposure"] * pt.exp(known["season"])
    pm.NegativeBinomial("y", n=n, p=p, observed=data.values, dims=data.dims)


def proportion_shift(data: Observed, priors: dict[str, Prior], layout: Layout) -> None:
    """A probability of success in each segment.

    y[t] ~ Binomial(trials[t], probability[segment of t])
    """
    first, _, known, owners = layout
    probability = priors["segment_probability"].declare("segment_probability", data.dims)[first]
    pm.Deterministic("probability", probability[owners], dims="time")
    pm.Binomial("y", known["trials"].astype(int), probability, observed=data.values, dims=data.dims)


def variance_shift(data: Observed, priors: dict[str, Prior], layout: Layout) -> None:
    """A variance in each segment. The step is one, unless time is elapsed.

    y[t] ~ N(centre, sigma[segment of t]² step[t] exp(season[t]))
    """
    first, _, known, owners = layout
    sigma = pt.sqrt(priors["variance"].declare("variance", data.dims))[first]
    pm.Deterministic("sigma", sigma[owners], dims="time")
    sd = sigma * pt.sqrt(known["step"] * pt.exp(known["season"]))
    pm.Normal("y", known["centre"], sd, observed=data.values, dims=data.dims)


def regression_shift(data: Observed, priors: dict[str, Prior], layout: Layout, centre: Array, root: Array) -> None:
    """A regression and a variance in each segment. The design is a constant and the factors.

    y[t] = design[t] · coefficients[segment of t] + season[t] + N(0, sigma²)
    coefficients ~ N(centre, sigma² root root'),   sigma² ~ InverseGamma
    """
    first, _, known, owners = layout
    sigma = pt.sqrt(priors["variance"].declare("variance", data.dims))[first]
    coefficients = centre + sigma[:, None] * pt.dot(pm.Normal("scores", dims=(data.dims, "factor"))[first], root.T)
    pm.Deterministic("coefficients", coefficients[owners], dims=("time", "factor"))
    pm.Deterministic("sigma", sigma[owners], dims="time")
    mean = (coefficients * known["design"]).sum(axis=1) + known["season"]
    pm.Normal("y", mean, sigma, observed=data.values, dims=data.dims)


def segmentation(priors: dict[str, Prior], gaps: Array, n_changes: int | None, min_length: int) -> TensorVariable:
    """For each observed point, the first of its segment. No change may leave a segment under min_length points.

    change[t] ~ Bernoulli(1 - (1 - change_rate)^gap[t]),   or n_changes of them placed uniformly
    """
    count = len(gaps) + 1
    if n_changes is None:
        hazard = 1 - (1 - priors["change_rate"].declare("change_rate")) ** gaps
        change = _enforce_min_length(pm.Bernoulli("change", hazard, dims="changepoint"), count, min_length)
        number = pt.concatenate([np.zeros(1, int), change.cumsum()])
    else:
        free = count - 1 - (n_changes + 1) * (min_length - 1)
        change = pt.zeros(free, "int64")
        order = np.arange(1, n_changes + 1)
        for j in range(n_changes):
            place = pm.DiscreteUniform(f"free_place_{j}", 1, free - j)
            change += pt.eq((1 - change).cumsum(), place) * (1 - change)
        places = (change.cumsum() < order[:, None]).sum(axis=1) + order * (min_length - 1)
        number = (places < np.arange(count)[:, None]).sum(axis=1)
    pm.Deterministic("n_changes", number[-1])
    return pt.searchsorted(number, number)


def _enforce_min_length(change: TensorVariable, count: int, min_length: int) -> TensorVariable:
    """The indicators of a change, without those that would leave a segment too short."""
    if min_length == 1:
        return change
    proposed = change * (np.arange(count - 1) < count - min_length)
    run_length = pytensor.scan(
        lambda is_proposed, run: pt.switch(is_proposed * (run >= min_length), 1, run + 1),
        [proposed],
        [np.int64(1)],
        return_updates=False,
    )
    # As integers, since PyTensor's C code keeps a running sum of truth values a truth value.
    return pt.eq(run_length, 1).astype("int64")
