"""The returns' conditional mean. ``coefficients`` holds up to two: the intercept, and the last return's weight.

An autoregression is conditioned on the first return, and a missing return is lagged as its own prediction.
"""

import math

import numpy as np

from shiftzoo.models.engines.numerics import Array, kernel

# The parameters that each kind of mean adds.
TERMS = {"zero": (), "constant": ("intercept",), "ar1": ("intercept", "ar")}


@kernel
def predictions(coefficients: Array, y: Array) -> Array:
    """For each return and the one after the last. NaN while there is none to lag."""
    out = np.full(len(y) + 1, coefficients[0] if len(coefficients) else 0.0)
    if len(coefficients) == 2:
        out[0] = math.nan
        for t in range(len(y)):
            out[t + 1] = coefficients[0] + coefficients[1] * (y[t] if y[t] == y[t] else out[t])
    return out


@kernel
def errors(coefficients: Array, y: Array) -> Array:
    if not len(coefficients):
        return y
    out = predictions(coefficients, y)[:-1]
    for t in range(len(y)):
        out[t] = y[t] - out[t]
    return out


@kernel
def add_gradient(gradient: Array, coefficients: Array, y: Array, by_error: Array) -> None:
    """The chain rule, from the derivative by each error. That is zero where there is none."""
    predicted = predictions(coefficients, y)
    adjoint = 0.0
    for t in range(len(y) - 1, -1, -1):
        if len(coefficients) and predicted[t] == predicted[t]:
            adjoint -= by_error[t]
            gradient[0] += adjoint
            if len(coefficients) == 2:
                gradient[1] += adjoint * (y[t - 1] if y[t - 1] == y[t - 1] else predicted[t - 1])
            adjoint = adjoint * coefficients[1] if len(coefficients) == 2 and y[t - 1] != y[t - 1] else 0.0


def simulate(coefficients: Array, shocks: Array, observed: Array) -> Array:
    """Returns with these errors. They have the gaps of ``observed``, and its first value if that is a given."""
    if len(coefficients) < 2:
        return shocks + coefficients.sum()
    first = int(np.argmax(np.isfinite(observed)))
    y = shocks.copy()
    y[first] = lag = observed[first]
    for t in range(first + 1, len(y)):
        predicted = coefficients[0] + coefficients[1] * lag
        y[t] += predicted
        lag = predicted if np.isnan(observed[t]) else y[t]
    return y


def least_squares(terms: int, y: Array) -> Array:
    if terms < 2:
        return np.full(terms, np.nanmean(y))
    pairs = np.column_stack([np.ones(len(y) - 1), y[:-1], y[1:]])
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    if len(pairs) < 3:
        return np.array([np.nanmean(y), 0.0])
    return np.linalg.lstsq(pairs[:, :2], pairs[:, 2])[0].clip([-np.inf, -0.999], [np.inf, 0.999])


def with_lags(y: Array) -> Array:
    """Each return, and the one before it. A missing one is lagged as zero."""
    return np.column_stack([y, np.r_[0.0, np.nan_to_num(y[:-1])]])


def with_last_seen(y: Array) -> Array:
    """For each time: the return unless it is the first, the last one seen before it, and the steps since that."""
    times = np.arange(len(y))
    seen = np.isfinite(y)
    last = np.r_[0, np.maximum.accumulate(times * seen)[:-1]]
    return np.column_stack([np.where(seen.cumsum() > 1, y, np.nan), np.nan_to_num(y[last]), times - last])
