"""Geweke's test that the start of a chain has the same mean as its end, computed as R's coda does."""

import math
from typing import TYPE_CHECKING, Protocol, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from shiftzoo.models.core import stacks
from shiftzoo.models.core.auxiliary import AUXILIARY
from shiftzoo.models.core.errors import InputError, number_between
from shiftzoo.models.engines.numerics import Array

if TYPE_CHECKING:
    import xarray as xr

_SHORTEST_WINDOW = 3


class HasDraws(Protocol):
    """A fit, whose own module imports this one."""

    @property
    def idata(self) -> stacks.Container: ...


Chains: TypeAlias = "ArrayLike | HasDraws | stacks.Container | xr.Dataset"


def geweke(chain: Chains, first: float = 0.1, last: float = 0.5) -> float | Array | pd.DataFrame:
    """Geweke's z scores for the mean of a chain's start against that of its end.

    Parameters
    ----------
    chain : array_like, Fit or ArviZ container
        One chain, an array (chain, draw, ...), or a whole posterior.
    first : float, default 0.1
        The share of the draws in the first window.
    last : float, default 0.5
        The share of the draws in the last window.

    Returns
    -------
    float, ndarray or DataFrame
        A float for one chain, an array (chain, ...) for several, and for a posterior a row per variable and a column
        per chain. A chain that never moves gives NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> round(sz.geweke(np.random.RandomState(1).standard_normal(1000)), 4)
    0.3897
    """
    if number_between("first", first, 0, 1) + number_between("last", last, 0, 1) > 1:
        raise InputError(f"the windows overlap: first + last is {first + last:g}, and may be at most 1")
    series = named_chains(chain)
    if series is not None:
        scores = {name: geweke(values, first, last) for name, values in series.items()}
        return pd.DataFrame(scores).T.rename_axis(index="variable", columns="chain")
    values = as_draws(chain)
    if values.ndim == 1:
        return float(_z(values, first, last))
    return _z(np.moveaxis(values, 1, -1), first, last)


def named_chains(source: Chains) -> dict[str, Array] | None:
    """Each scalar in a fit or an ArviZ container, as (chain, draw). None if it is neither."""
    source = getattr(source, "idata", source)
    posterior = stacks.group(source, "posterior")
    if posterior is None:
        if not hasattr(source, "data_vars"):
            return None
        posterior = cast("xr.Dataset", source)
    series = {}
    for name, variable in posterior.data_vars.items():
        if AUXILIARY in variable.attrs:
            continue
        values = variable.transpose("chain", "draw", ...).values
        for position in np.ndindex(values.shape[2:]):
            series[f"{name}{list(position) or ''}"] = values[(slice(None), slice(None), *position)]
    return series


def as_draws(chain: Chains) -> Array:
    if {"chain", "draw"} <= set(getattr(chain, "dims", ())):
        chain = cast("xr.DataArray", chain).transpose("chain", "draw", ...)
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
    """Along the last axis."""
    n = values.shape[-1]
    return values[..., : math.ceil(1 + first * (n - 1))], values[..., math.floor(n - last * (n - 1)) - 1 :]


def spectral_density_at_zero(values: Array) -> Array:
    """Along the last axis, from a Yule-Walker autoregression whose order AIC chooses."""
    m = values.shape[-1]
    centred = values - values.mean(axis=-1, keepdims=True)
    # Beyond m - 2 the variance would have no degrees of freedom left.
    longest = min(int(10 * math.log10(m)), m - 2)
    covariances = np.stack([np.vecdot(centred[..., : m - k], centred[..., k:]) for k in range(longest + 1)], -1) / m
    # Levinson's recursion gives every order for the price of the last.
    variance = covariances[..., 0]
    weights = np.zeros_like(covariances[..., 1:])
    with np.errstate(all="ignore"):
        least = m * np.log(variance)
        density = variance * m / (m - 1)
        for order in range(1, longest + 1):
            known = weights[..., : order - 1]
            reflection = (covariances[..., order] - (known * covariances[..., order - 1 : 0 : -1]).sum(-1)) / variance
            known -= reflection[..., None] * known[..., ::-1]
            weights[..., order - 1] = reflection
            variance = variance * (1 - reflection**2)
            aic = m * np.log(variance) + 2 * order
            density = np.where(aic < least, variance * m / (m - order - 1) / (1 - weights.sum(-1)) ** 2, density)
            least = np.fmin(least, aic)
    return np.where(np.ptp(values, axis=-1) > 1e-140, density, 0.0)


def _z(values: Array, first: float, last: float) -> Array:
    """Along the last axis."""
    head, tail = windows(np.ascontiguousarray(values), first, last)
    if min(head.shape[-1], tail.shape[-1]) < _SHORTEST_WINDOW:
        raise InputError(f"{values.shape[-1]} draws are too few: each window needs at least {_SHORTEST_WINDOW}")
    # Standardised, so that the result is the same at any scale.
    centre = np.median(tail, axis=-1, keepdims=True)
    spread = np.maximum(*(np.abs(window - centre).max(axis=-1, keepdims=True) for window in (head, tail)))
    # A chain that never moves comes out as NaN, and one that only steps between the windows as infinite.
    with np.errstate(all="ignore"):
        head = (head - centre) / spread
        tail = (tail - centre) / spread
        variance = sum(spectral_density_at_zero(window) / window.shape[-1] for window in (head, tail))
        return (head.mean(axis=-1) - tail.mean(axis=-1)) / np.sqrt(variance)
