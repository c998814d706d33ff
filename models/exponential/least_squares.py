"""The paper's estimator: an exponential trend by least squares, then Yule-Walker on what is left."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import linalg

from shiftzoo.models.core.lazy import stats
from shiftzoo.models.engines.numerics import Array


@dataclass(frozen=True)
class LeastSquares:
    """``P[t] = w P[t-1] + (1 - w) P0 + F[t]``, with ``F`` an autoregression whose coefficients are ``a``.

    ``weights`` are those of the two together. ``roots`` are their companion matrix's eigenvalues, and ``growth``
    the largest modulus. ``whiteness`` is Ljung and Box's p-value. ``P0`` is infinite when ``w`` is exactly one.
    """

    order: int
    w: float
    P0: float
    a: Array
    weights: Array
    intercept: float
    roots: Array
    growth: float
    whiteness: float
    moving_average: pd.Series = field(repr=False)
    trend: pd.Series = field(repr=False)
    residuals: pd.Series = field(repr=False)


def companion_roots(weights: Array) -> Array:
    """For weights (..., lags)."""
    companion = np.zeros((*weights.shape, weights.shape[-1])) + np.eye(weights.shape[-1], k=-1)
    companion[..., 0, :] = weights
    return np.linalg.eigvals(companion)


def choose_order(y: pd.Series) -> int:
    """By AIC, up to ten."""
    remainder = first_stage(y.to_numpy())[2]
    count = np.isfinite(remainder).sum()
    orders = range(min(10, count // 8) + 1)
    return int(np.argmin([count * np.log(_yule_walker(remainder, order)[1]) + 2 * order for order in orders]))


def least_squares(y: pd.Series, order: int) -> LeastSquares:
    w, constant, remainder = first_stage(y.to_numpy())
    a = _yule_walker(remainder, order)[0]
    weights = -np.convolve([1, -w], [1, *-a])[1:]
    intercept = constant * (1 - a.sum())
    average = intercept + sum(weight * y.shift(lag) for lag, weight in enumerate(weights, 1))
    # By recursion from the first value, which needs no P0 and so holds at w = 1.
    trend = np.full(len(y), np.nan)
    first = int(np.argmax(y.notna()))
    trend[first] = y.iloc[first]
    for t in range(first + 1, len(y)):
        trend[t] = constant + w * trend[t - 1]
    roots = companion_roots(weights)
    residuals = y - average
    return LeastSquares(
        order=order,
        w=w,
        P0=constant / (1 - w) if w != 1 else np.copysign(np.inf, constant),
        a=a,
        weights=weights,
        intercept=intercept,
        roots=roots[np.argsort(-np.abs(roots))],
        growth=float(np.abs(roots).max()),
        whiteness=_whiteness(residuals.dropna().to_numpy(), order) if np.nan_to_num(remainder).any() else 1.0,
        moving_average=average.rename("moving_average"),
        trend=pd.Series(trend, y.index, name="trend"),
        residuals=residuals.rename("residuals"),
    )


def first_stage(y: Array) -> tuple[float, float, Array]:
    """``w``, the constant, and ``F``. The changes are regressed, so that a ``w`` near one keeps its digits."""
    changes = np.diff(y)
    both = np.isfinite(changes)
    centre = y[:-1][both].mean()
    drift = changes[both].mean()
    level = np.where(both, y[:-1] - centre, 0.0)
    slope = np.nansum(level * (changes - drift)) / (level @ level or 1.0)
    slope = slope if abs(slope) > 1e-13 else 0.0
    remainder = changes - drift - slope * level
    is_rounding = np.nanmax(np.abs(remainder)) < 1e-14 * np.nanmax(np.abs(y))
    if is_rounding:
        remainder = remainder * 0.0  # This keeps the gaps as NaN.
    return 1 + float(slope), float(drift - slope * centre), remainder


def _yule_walker(remainder: Array, order: int) -> tuple[Array, float]:
    """The coefficients, and the share of the variance that they leave. Autocovariances are divided by n."""
    values = np.nan_to_num(remainder)
    if not (order and values.any()):
        return np.zeros(order), 1.0
    values = values / np.abs(values).max()
    correlation = np.array([values[lag:] @ values[: len(values) - lag] for lag in range(order + 1)]) / (values @ values)
    a = linalg.solve_toeplitz(correlation[:-1], correlation[1:])
    return a, 1 - a @ correlation[1:]


def _whiteness(residuals: Array, order: int) -> float:
    """The p-value of the Ljung-Box test."""
    from statsmodels.stats.diagnostic import acorr_ljungbox

    lags = min(order + 10, len(residuals) - 1)
    statistic = acorr_ljungbox(residuals, [lags])["lb_stat"].iloc[0]
    return float(stats.chi2.sf(statistic, max(lags - order, 1)))
