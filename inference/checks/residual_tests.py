"""Tests of residuals that should be independent standard normals.

On a long series every model fails some test, so each needs a misfit that is large as well as significant.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from shiftzoo.models.core.calendar.finding import standing_out
from shiftzoo.models.core.residuals import Misfit, student_log_likelihood, within_regimes
from shiftzoo.models.core.series import show
from shiftzoo.models.core.series.seasons import strongest_period
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.engines.regression import robust_sd

# Of each test. About ten of them together stay under 3%.
ALPHA = 0.002
# In cycles for each of a season's own: a period this near to one of its harmonics is that harmonic, changing slowly.
_BESIDE = 0.06


def judged(kind: str, statistic: float, p_value: float, large: object, seen: str, alpha: float = ALPHA) -> Misfit:
    return Misfit(kind, float(statistic), min(float(p_value), 1.0), seen if p_value < alpha and large else "")


def listed(labels: pd.Index) -> str:
    return ", ".join(map(show, labels[:4])) + (f" and {len(labels) - 4} more" if len(labels) > 4 else "")


def wild_values(z: Array, labels: pd.Index, least_sd: float) -> tuple[Misfit, Array]:
    """Each point against the spread of the tame ones. Also gives the residuals with the wild ones drawn in."""
    gaps = z - np.median(z)
    tame = np.abs(gaps) <= 4 * robust_sd(z)
    tame[np.argmax(np.abs(gaps))] = False
    sd = max(float(np.sqrt(np.mean(gaps[tame] ** 2))), least_sd, 1e-12)
    sizes = np.abs(gaps) / sd
    freedom = max(tame.sum() - 3, 1)
    wild = sizes > max(-special.stdtrit(freedom, ALPHA / 2 / len(z)), 4.5)
    at = np.flatnonzero(wild)
    what = "Some values are" if len(at) > 1 else "One value is"
    if len(at) > 2 and np.any(at[2:] - at[:-2] == 2):
        what = "A run of values is"
    seen = f"{what} wild, by up to {sizes.max():,.0f} standard deviations: at {listed(labels[at])}."
    p_value = 2 * len(z) * special.stdtr(freedom, -sizes.max())
    return judged("wild values", sizes.max(), p_value, len(at), seen), z - gaps + np.clip(gaps, -4 * sd, 4 * sd)


def season(values: Array, times: Array, expected: Sequence[float] = (), modelled: Sequence[float] = ()) -> Misfit:
    """A pattern that changes leaves a period beside one of its harmonics, which no added season would mend."""
    period = strongest_period(values, times, expected)
    for known in modelled:
        cycles = known / period.length
        if (
            np.isfinite(cycles)
            and period.length not in expected
            and 1e-3 < abs(cycles - max(round(cycles), 1)) < _BESIDE
        ):
            seen = f"The pattern of the season of {known:g} steps changes over time."
            return judged("changing season", known, period.p_value, period.gain > 0.015, seen)
    seen = f"The series has a season of {period.length:g} steps."
    return judged("season", period.length, period.p_value, period.gain > 0.015, seen)


def calendar(values: Array, labels: pd.Index) -> Misfit:
    names = standing_out(pd.Series(values, labels))
    seen = f"Some dates stand out every year or month, such as {' and '.join(names[:2])}." if names else ""
    return Misfit("calendar", len(names), seen=seen)


def autocorrelations(values: Array, lags: int) -> Array:
    centred = values - values.mean()
    products = np.array([centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)])
    return products / max(float(centred @ centred), 1e-300)


def autocorrelation(z: Array) -> Misfit:
    """At each of the first three lags, and summed over ten, which shows a slow wander."""
    count = len(z)
    r = autocorrelations(z, min(10, count // 4)) + 1 / count
    scores = np.r_[r[:3], max(r.sum(), 0) / np.sqrt(len(r))] * np.sqrt(count)
    lag = int(np.argmax(np.abs(r)))
    # The first lag is the likeliest to matter, and gets half of the test's size.
    p_value = np.min(2 * special.ndtr(-np.abs(scores)) * [2, *[8] * (len(scores) - 2), 4])
    seen = f"The residuals are autocorrelated ({r[lag]:.2f} at lag {lag + 1})."
    return judged("autocorrelation", r[lag], p_value, abs(r[lag]) > 0.15 or r.sum() > 0.6, seen)


def trend(z: Array, times: Array, number: Array, sloped: bool) -> Misfit:
    """A slope within the regimes or, if they have slopes already, a curve."""
    x = within_regimes(times, number)
    x = within_regimes(x * x, number, times) if sloped else x
    products = np.bincount(number, x * z)
    squares = np.bincount(number, x * x)
    each = products[squares > 1e-9] ** 2 / squares[squares > 1e-9]
    common = products.sum() ** 2 / max(squares.sum(), 1e-9)
    p_value = 2 * min(special.chdtrc(max(len(each), 1), each.sum() / z.var()), special.chdtrc(1, common / z.var()))
    share = each.sum() / (len(z) * z.var())
    seen = f"The residuals {'curve' if sloped else 'trend'}, which explains {share:.0%} of their variance."
    # Beside a reported step it is what makes the finding false, so there it gets more of the false alarms.
    return judged("trend", share, p_value, share > 0.01, seen, 5 * ALPHA if number[-1] and not sloped else ALPHA)


def largest_shift(values: Array, number: Array) -> tuple[int, float]:
    """The likeliest place of a shift in the mean within any regime, by CUSUM, and Siegmund's p-value."""
    sizes = np.bincount(number)
    before = np.arange(len(values)) - (sizes.cumsum() - sizes)[number] + 1
    after = sizes[number] - before
    centred = within_regimes(values, number)
    scores = np.abs(centred.cumsum()) * np.sqrt(sizes[number] / np.maximum(before * after, 1))
    scores = np.where(np.minimum(before, after) >= 5, scores, 0.0) / (centred.std() or 1.0)
    at = int(np.argmax(scores))
    b = max(scores[at], 1.5)
    reach = np.log(np.maximum(sizes / 5 - 1, 1)).sum()
    return at, float(np.exp(-b * b / 2) / np.sqrt(2 * np.pi) * (1.4 * (b - 1 / b) * reach + 4 / b))


def _sides(values: Array, number: Array, at: int) -> tuple[Array, Array]:
    own = np.flatnonzero(number == number[at])
    return values[own[0] : at + 1], values[min(at + 1, own[-1]) : own[-1] + 1]


def another_change(z: Array, labels: pd.Index, number: Array) -> Misfit:
    at, p_value = largest_shift(z, number)
    before, after = _sides(z, number, at)
    shift = (after.mean() - before.mean()) / z.std()
    seen = f"The residuals shift by {shift:+.1f} standard deviations after {show(labels[at])}."
    return judged("another change", shift, p_value, abs(shift) > 0.2, seen)


def mean(z: Array) -> Misfit:
    size = z.mean() / max(z.std(), 1e-12)
    p_value = 2 * special.stdtr(len(z) - 1, -abs(size) * np.sqrt(len(z) - 1))
    seen = f"The values keep falling {'above' if size > 0 else 'below'} their predictions, by {abs(size):.2g} sds."
    return judged("mean", size, p_value, abs(size) > 0.1, seen)


def changing_variance(z: Array, labels: pd.Index) -> Iterator[Misfit]:
    """On the residuals' sizes, capped so that heavy tails alone raise no alarm."""
    sizes = np.minimum(np.abs(z - z.mean()), 2.5 * z.std())
    whole = np.zeros(len(z), int)
    at, p_value = largest_shift(sizes, whole)
    before, after = (max(side.mean(), 1e-12) for side in _sides(sizes, whole, at))
    seen = f"The noise is {after / before:.2g} times as large after {show(labels[at])} as before."
    yield judged("changing variance", after / before, 2 * p_value, not 1 / 1.4 < after / before < 1.4, seen)
    r = autocorrelations(sizes, min(5, len(z) // 4)) + 1 / len(z)
    seen = f"The noise comes in bursts: the residuals' sizes are autocorrelated ({r.mean():.2f})."
    # The mean of a few autocorrelations has a longer right tail than a normal.
    p_value = 2 * special.stdtr(len(z) / 10, -r.mean() * np.sqrt(len(r) * len(z)))
    yield judged("volatility clustering", r.mean(), p_value, r.mean() > 0.1, seen)


def shape(z: Array) -> Iterator[Misfit]:
    count = len(z)
    centred = (z - z.mean()) / z.std()
    gain = student_log_likelihood(centred - np.median(centred)) + 0.5 * count * (np.log(2 * np.pi) + 1)
    squares = centred * centred
    kurtosis = np.mean(squares * squares)
    skewness = np.mean(squares * centred)
    seen = f"The noise has heavy tails (kurtosis {kurtosis:.1f}, where normal noise has 3)."
    yield judged("heavy tails", kurtosis, special.ndtr(-np.sqrt(2 * max(gain, 0))), gain > 0.01 * count, seen)
    p_value = 2 * special.stdtr(count / 2, -abs(skewness) * np.sqrt((count + 6) / 6))
    yield judged("skew", skewness, p_value, abs(skewness) > 0.7, f"The noise is skewed ({skewness:.1f}).")


def spread(z: Array) -> Misfit:
    variance = float(np.mean(z**2))
    below = special.chdtr(len(z), variance * len(z))
    seen = f"The residuals are {np.sqrt(variance):.2g} times as large as the model takes them to be."
    return judged("spread", np.sqrt(variance), 4 * min(below, 1 - below), not 0.5 < variance < 1.6, seen)


def repeated_values(y: Array, labels: pd.Index) -> Iterator[Misfit]:
    """Ties, which a continuous density cannot give."""
    tied = y[1:] == y[:-1]
    zeros = np.mean(y == 0)
    yield Misfit("mostly zero", zeros, seen=f"{zeros:.0%} of the values are exactly zero." if zeros > 0.4 else "")
    edges = np.flatnonzero(np.r_[True, ~tied, True])
    at = int(np.argmax(np.diff(edges)))
    run = int(edges[at + 1] - edges[at])
    others = (tied.sum() - run + 2) / max(len(y) - run + 1, 2)
    seen = f"The value {y[edges[at]]:g} stands {run} times in a row from {show(labels[edges[at]])}."
    yield judged("stuck values", run, len(y) * others ** (run - 1) * 100, 3 < run < len(y), seen)
    seen = f"The values are coarsely rounded: {tied.mean():.0%} of them equal the one before."
    yield Misfit("rounding", tied.mean(), seen=seen if tied.mean() > 0.35 else "")
