"""Geweke's test that the start of a chain has the same mean as its end, computed as R's coda does."""

import math
from typing import Any

import numpy as np
import pandas as pd

from shiftzoo.models.core import stacks
from shiftzoo.models.core.arrays import Array
from shiftzoo.models.core.errors import InputError, number_between

SHORTEST_WINDOW = 3


def geweke(chain: Any, first: float = 0.1, last: float = 0.5) -> Any:
    """z scores for the mean of the ``first`` share of the draws against that of the ``last``.

    One chain gives a float, and an array (chain, draw, ...) gives an array (chain, ...). A fit or an
    ArviZ container gives a DataFrame with a row per variable and a column per chain. A chain that never
    moves has no z, and gives NaN.
    """
    if number_between("first", first, 0, 1) + number_between("last", last, 0, 1) > 1:
        raise InputError(f"the windows overlap: first + last is {first + last:g}, and may be at most 1")
    series = named_chains(chain)
    if series is not None:
        scores = {name: geweke(values, first, last) for name, values in series.items()}
        return pd.DataFrame(scores).T.rename_axis(index="variable", columns="chain")
    values = as_draws(chain)
    if values.ndim == 1:
        return _z(values, first, last)
    return np.apply_along_axis(_z, 1, values, first, last)


def named_chains(source: Any) -> dict[str, Array] | None:
    """Each scalar in a fit or an ArviZ container, as (chain, draw). None if it is neither."""
    source = getattr(source, "idata", source)
    posterior = stacks.group(source, "posterior")
    if posterior is None:
        if not hasattr(source, "data_vars"):
            return None
        posterior = source
    series = {}
    for name, variable in posterior.data_vars.items():
        values = variable.transpose("chain", "draw", ...).values
        for position in np.ndindex(values.shape[2:]):
            series[f"{name}{list(position) or ''}"] = values[(slice(None), slice(None), *position)]
    return series


def as_draws(chain: Any) -> Array:
    if {"chain", "draw"} <= set(getattr(chain, "dims", ())):
        chain = chain.transpose("chain", "draw", ...)
    try:
        values = np.asarray(chain, dtype=float)
    except (TypeError, ValueError):
        raise InputError("geweke takes an array of draws, a fit or an ArviZ container with a posterior") from None
    if values.ndim == 0 or values.size == 0:
        raise InputError("geweke needs a sequence of draws, and was given none")
    if not np.isfinite(values).all():
        place = ", ".join(map(str, np.argwhere(~np.isfinite(values))[0]))
        raise InputError(f"the draw at position {place} is not finite")
    return values


def windows(values: Array, first: float, last: float) -> tuple[Array, Array]:
    n = len(values)
    return values[: math.ceil(1 + first * (n - 1))], values[math.floor(n - last * (n - 1)) - 1 :]


def spectral_density_at_zero(values: Array) -> float:
    """From a Yule-Walker autoregression whose order AIC chooses."""
    m = len(values)
    if np.ptp(values) == 0:
        return 0.0
    centred = values - values.mean()
    # Beyond m - 2 the variance would have no degrees of freedom left.
    longest = min(int(10 * math.log10(m)), m - 2)
    autocovariance = np.array([centred[: m - lag] @ centred[lag:] for lag in range(longest + 1)]) / m
    # Levinson's recursion gives every order for the price of the last.
    variance, weights = autocovariance[0], np.zeros(0)
    best = (m * math.log(variance), variance * m / (m - 1))
    for order in range(1, longest + 1):
        reflection = (autocovariance[order] - weights @ autocovariance[order - 1 : 0 : -1]) / variance
        weights = np.append(weights - reflection * weights[::-1], reflection)
        variance *= 1 - reflection**2
        density = variance * m / (m - order - 1) / (1 - weights.sum()) ** 2
        best = min(best, (m * math.log(variance) + 2 * order, density))
    return float(best[1])


def _z(values: Array, first: float, last: float) -> float:
    head, tail = windows(values, first, last)
    if min(len(head), len(tail)) < SHORTEST_WINDOW:
        raise InputError(f"{len(values)} draws are too few: each window needs at least {SHORTEST_WINDOW}")
    # Standardised, so that the result is the same at any scale.
    centre = np.median(tail)
    spread = max(np.abs(head - centre).max(), np.abs(tail - centre).max())
    if spread == 0:
        return math.nan
    head, tail = (head - centre) / spread, (tail - centre) / spread
    variance = sum(spectral_density_at_zero(w) / len(w) for w in (head, tail) if np.ptp(w) > 1e-140)
    gap = head.mean() - tail.mean()
    return float(gap / math.sqrt(variance)) if variance else math.copysign(math.inf, gap)
