"""Starting points for the search for modes. There are many, so the times are sorted into regimes in several ways."""

import numpy as np

from shiftzoo.models.core.lazy import ndimage
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.regimes.form import LEVEL, NU, PARTIALS, POISSON, SIGMA, Form, pack
from shiftzoo.models.regimes.layout import Layout, Scale, typical_gaps

# Moving averages over so many points show brief regimes, and long ones that differ little.
_WINDOWS = (3, 15)
_K_MEANS_ROUNDS = 10
# Of a typical gap: regimes that start closer than this would not be pulled apart.
_LEAST_GAP = 0.1
# Added to a local size or variance of standardised values, to keep its logarithm and its inverse finite.
_RIDGE = 0.1
_START_NU = 10.0
_LARGEST_PARTIAL = 0.9
# Imagined steps in each regime, which keep a regime with few points or none from an extreme start.
_IMAGINED_STAYS = 4.0


def starting_points(layout: Layout, scale: Scale, form: Form) -> Array:
    paths = [np.zeros(len(form.scored), int)] if layout.regimes == 1 else []
    for place in layout.switching_rows.values():
        for window in _WINDOWS:
            local = _local_estimate(place, window, scale, form)
            paths += _groupings(local, layout.regimes)
    least = _LEAST_GAP * typical_gaps(layout, scale)
    unique = {path.tobytes(): path for path in paths}.values()
    return np.array([pack(_table(path, layout, scale, form), _transition(path, form), form, least) for path in unique])


def _local_estimate(place: int, window: int, scale: Scale, form: Form) -> Array:
    """A rolling estimate of the quantity in row ``place`` of the table of values, good only for sorting the times."""
    residuals = scale.residuals / scale.spread
    residuals = np.interp(np.arange(len(residuals)), *_seen(residuals))
    if place == LEVEL:
        return ndimage.median_filter(residuals, window, mode="reflect")
    if place == SIGMA:
        return np.log(ndimage.uniform_filter1d(np.abs(residuals), window) + _RIDGE)
    first_factor = PARTIALS + form.order
    if place < first_factor:
        regressor = np.roll(residuals, place - PARTIALS + 1)
    else:
        j = place - first_factor
        regressor = (form.factors[j] - scale.factor_means[j]) / scale.factor_sds[j]
    products = ndimage.uniform_filter1d(residuals * regressor, window)
    return products / (ndimage.uniform_filter1d(regressor**2, window) + _RIDGE)


def _seen(values: Array) -> tuple[Array, Array]:
    places = np.flatnonzero(~np.isnan(values))
    return places, values[places]


def _groupings(values: Array, regimes: int) -> list[Array]:
    """By k-means: from groups of equal size, and from groups of equal width, which finds a rare regime."""
    middles = (np.arange(regimes) + 0.5) / regimes
    groupings = []
    for centres in (np.quantile(values, middles), values.min() + np.ptp(values) * middles):
        for _ in range(_K_MEANS_ROUNDS):
            path = np.searchsorted((centres[1:] + centres[:-1]) / 2, values)
            sizes = np.bincount(path, minlength=regimes)
            centres = np.where(sizes > 0, np.bincount(path, values, regimes) / np.maximum(sizes, 1), centres)
        groupings.append(path)
    return groupings


def _table(path: Array, layout: Layout, scale: Scale, form: Form) -> Array:
    """Rough estimates in each regime, by least squares."""
    table = np.zeros((len(form.roles), form.regimes))
    members = [(path == k) & form.scored for k in range(form.regimes)]
    residuals = np.nan_to_num(scale.residuals)
    table[LEVEL] = scale.level
    table[NU] = _START_NU
    table[PARTIALS + form.order :] = scale.effects[:, None]
    for k, own in enumerate(members):
        if layout.switches("mean"):
            shift = residuals[own].sum() / max(own.sum(), 1)
            table[LEVEL, k] += shift
            residuals[path == k] -= shift
        for j in range(layout.factors if layout.switches("factors") else 0):
            centred = form.factors[j] - scale.factor_means[j]
            effect = residuals[own] @ centred[own] / (centred[own] @ centred[own] + scale.factor_sds[j] ** 2)
            table[PARTIALS + form.order + j, k] += effect
            table[LEVEL, k] -= effect * scale.factor_means[j]
            residuals[path == k] -= effect * centred[path == k]
    for k, own in enumerate(members):
        for lag in range(1, form.order + 1):
            earlier = np.roll(residuals, lag)[own]
            correlation = residuals[own] @ earlier / (earlier @ earlier + scale.noise**2)
            # A later partial autocorrelation is taken to be what the first lag leaves of its correlation.
            left = correlation - (table[PARTIALS, k] ** lag if lag > 1 else 0.0)
            table[PARTIALS + lag - 1, k] = np.clip(left, -_LARGEST_PARTIAL, _LARGEST_PARTIAL)
        variance = (residuals[own] @ residuals[own] + scale.noise**2) / (own.sum() + 1)
        table[SIGMA, k] = np.sqrt(variance * np.prod(1 - table[PARTIALS : PARTIALS + form.order, k] ** 2))
    if form.noise == POISSON:
        table[LEVEL] = np.exp(table[LEVEL])
    return table


def _transition(path: Array, form: Form) -> Array:
    counts = 1 / form.regimes + _IMAGINED_STAYS * np.eye(form.regimes)
    np.add.at(counts, (path[:-1], path[1:]), 1)
    return counts / counts.sum(axis=1, keepdims=True)
