"""Tests of residuals that should be independent standard normals.

On a long series every model fails some test, so each needs a misfit that is large as well as significant.
The limits for both are in `thresholds`.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from shiftzoo.models.core import thresholds
from shiftzoo.models.core.calendar.finding import standing_out
from shiftzoo.models.core.residuals import Misfit, judged, student_log_likelihood, within_regimes
from shiftzoo.models.core.series import show
from shiftzoo.models.core.series.seasons import strongest_period
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.engines.regression import robust_sd

_MOST_LISTED = 4
# The factor of the leading term in Siegmund's approximation. It is 2 in continuous time, where the maximum is larger.
_DISCRETE_TIME_FACTOR = 1.4
# That approximation is for the tail, so a smaller score is taken as this.
_LEAST_TAIL_SCORE = 1.5


def listed(labels: pd.Index) -> str:
    first = ", ".join(map(show, labels[:_MOST_LISTED]))
    if len(labels) > _MOST_LISTED:
        return f"{first} and {len(labels) - _MOST_LISTED} more"
    return first


def wild_values(z: Array, labels: pd.Index, least_sd: float) -> tuple[Misfit, Array]:
    """A Bonferroni t test of each point against the spread of the inliers. Also gives the residuals, winsorised."""
    gaps = z - np.median(z)
    inliers = np.abs(gaps) <= thresholds.OUTLIER_SDS * robust_sd(z)
    inliers[np.argmax(np.abs(gaps))] = False
    sd = max(float(np.sqrt(np.mean(gaps[inliers] ** 2))), least_sd, 1e-12)
    sizes = np.abs(gaps) / sd
    freedom = max(inliers.sum() - 3, 1)
    critical = -special.stdtrit(freedom, thresholds.ALPHA / 2 / len(z))
    at = np.flatnonzero(sizes > max(critical, thresholds.LEAST_WILD_SDS))
    what = "Some values are" if len(at) > 1 else "One value is"
    has_three_in_a_row = len(at) > 2 and np.any(at[2:] - at[:-2] == 2)
    if has_three_in_a_row:
        what = "A run of values is"
    seen = f"{what} wild, by up to {sizes.max():,.0f} standard deviations: at {listed(labels[at])}."
    p_value = 2 * len(z) * special.stdtr(freedom, -sizes.max())
    winsorised = z - gaps + np.clip(gaps, -thresholds.OUTLIER_SDS * sd, thresholds.OUTLIER_SDS * sd)
    return judged("wild values", sizes.max(), p_value, len(at) > 0, seen), winsorised


def season(values: Array, times: Array, expected: Sequence[float] = (), modelled: Sequence[float] = ()) -> Misfit:
    """A pattern that changes leaves a period beside one of its harmonics, which no added season would mend."""
    period = strongest_period(values, times, expected)
    is_large = period.gain > thresholds.LEAST_SEASON_GAIN
    for known in modelled:
        cycles = known / period.length
        if not np.isfinite(cycles) or period.length in expected:
            continue
        from_harmonic = abs(cycles - max(round(cycles), 1))
        if thresholds.ON_HARMONIC < from_harmonic < thresholds.NEAR_HARMONIC:
            seen = f"The pattern of the season of {known:g} steps changes over time."
            return judged("changing season", known, period.p_value, is_large, seen)
    seen = f"The series has a season of {period.length:g} steps."
    return judged("season", period.length, period.p_value, is_large, seen)


def calendar(values: Array, labels: pd.Index) -> Misfit:
    names = standing_out(pd.Series(values, labels))
    seen = f"Some dates stand out every year or month, such as {' and '.join(names[:2])}." if names else ""
    return Misfit("calendar", len(names), seen=seen)


def autocorrelations(values: Array, lags: int) -> Array:
    centred = values - values.mean()
    products = np.array([centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)])
    return products / max(float(centred @ centred), 1e-300)


def autocorrelation(z: Array) -> Misfit:
    """At each of the first few lags, and summed over more of them, which shows a slow wander."""
    count = len(z)
    lags = min(thresholds.SUMMED_LAGS, count // thresholds.POINTS_PER_LAG)
    # The sample autocorrelations of white noise have a mean of -1 / count.
    r = autocorrelations(z, lags) + 1 / count
    scores = np.r_[r[: thresholds.SINGLE_LAGS], max(r.sum(), 0) / np.sqrt(len(r))] * np.sqrt(count)
    lag = int(np.argmax(np.abs(r)))
    # The first lag is the likeliest to matter, and gets half of the test's size. The sum gets a quarter.
    bonferroni = [2, *[8] * (len(scores) - 2), 4]
    p_value = np.min(2 * special.ndtr(-np.abs(scores)) * bonferroni)
    is_large = abs(r[lag]) > thresholds.LEAST_AUTOCORRELATION or r.sum() > thresholds.LEAST_AUTOCORRELATION_SUM
    seen = f"The residuals are autocorrelated ({r[lag]:.2f} at lag {lag + 1})."
    return judged("autocorrelation", r[lag], p_value, is_large, seen)


def trend(z: Array, times: Array, number: Array, sloped: bool) -> Misfit:
    """A slope within the regimes or, if they have slopes already, a curve."""
    x = within_regimes(times, number)
    if sloped:
        x = within_regimes(x * x, number, times)
    products = np.bincount(number, x * z)
    squares = np.bincount(number, x * x)
    # The sums of squares that are explained by a slope for each regime, and by one slope for all.
    each = products[squares > 1e-9] ** 2 / squares[squares > 1e-9]
    common = products.sum() ** 2 / max(squares.sum(), 1e-9)
    p_each = special.chdtrc(max(len(each), 1), each.sum() / z.var())
    p_common = special.chdtrc(1, common / z.var())
    p_value = 2 * min(p_each, p_common)
    share = each.sum() / (len(z) * z.var())
    seen = f"The residuals {'curve' if sloped else 'trend'}, which explains {share:.0%} of their variance."
    has_steps = number[-1] and not sloped
    alpha = thresholds.TREND_BESIDE_STEP_ALPHA if has_steps else thresholds.ALPHA
    return judged("trend", share, p_value, share > thresholds.LEAST_TREND_SHARE, seen, alpha)


def largest_shift(values: Array, number: Array) -> tuple[int, float]:
    """The likeliest place of a shift in the mean within any regime, by CUSUM, and Siegmund's p-value."""
    sizes = np.bincount(number)
    before = np.arange(len(values)) - (sizes.cumsum() - sizes)[number] + 1
    after = sizes[number] - before
    centred = within_regimes(values, number)
    scores = np.abs(centred.cumsum()) * np.sqrt(sizes[number] / np.maximum(before * after, 1))
    scores = np.where(np.minimum(before, after) >= thresholds.FEWEST_BESIDE_SHIFT, scores, 0.0) / (centred.std() or 1.0)
    at = int(np.argmax(scores))
    b = max(scores[at], _LEAST_TAIL_SCORE)
    log_range = np.log(np.maximum(sizes / thresholds.FEWEST_BESIDE_SHIFT - 1, 1)).sum()
    normal_density = np.exp(-b * b / 2) / np.sqrt(2 * np.pi)
    return at, float(normal_density * (_DISCRETE_TIME_FACTOR * (b - 1 / b) * log_range + 4 / b))


def _sides(values: Array, number: Array, at: int) -> tuple[Array, Array]:
    """The values of the regime that holds ``at``: up to that point, and after it."""
    own = np.flatnonzero(number == number[at])
    return values[own[0] : at + 1], values[min(at + 1, own[-1]) : own[-1] + 1]


def another_change(z: Array, labels: pd.Index, number: Array) -> Misfit:
    at, p_value = largest_shift(z, number)
    before, after = _sides(z, number, at)
    shift = (after.mean() - before.mean()) / z.std()
    seen = f"The residuals shift by {shift:+.1f} standard deviations after {show(labels[at])}."
    return judged("another change", shift, p_value, abs(shift) > thresholds.LEAST_SHIFT, seen)


def mean(z: Array) -> Misfit:
    """A t test that the residuals have a mean of zero."""
    size = z.mean() / max(z.std(), 1e-12)
    p_value = 2 * special.stdtr(len(z) - 1, -abs(size) * np.sqrt(len(z) - 1))
    seen = f"The values keep falling {'above' if size > 0 else 'below'} their predictions, by {abs(size):.2g} sds."
    return judged("mean", size, p_value, abs(size) > thresholds.LEAST_BIAS, seen)


def changing_variance(z: Array, labels: pd.Index) -> Iterator[Misfit]:
    """On the residuals' sizes, capped so that heavy tails alone raise no alarm."""
    sizes = np.minimum(np.abs(z - z.mean()), thresholds.SIZE_CAP_SDS * z.std())
    whole = np.zeros(len(z), int)
    at, p_value = largest_shift(sizes, whole)
    before, after = (max(side.mean(), 1e-12) for side in _sides(sizes, whole, at))
    ratio = after / before
    is_large = not 1 / thresholds.LEAST_NOISE_RATIO < ratio < thresholds.LEAST_NOISE_RATIO
    seen = f"The noise is {ratio:.2g} times as large after {show(labels[at])} as before."
    yield judged("changing variance", ratio, 2 * p_value, is_large, seen)

    lags = min(thresholds.CLUSTERING_LAGS, len(z) // thresholds.POINTS_PER_LAG)
    r = autocorrelations(sizes, lags) + 1 / len(z)
    seen = f"The noise comes in bursts: the residuals' sizes are autocorrelated ({r.mean():.2f})."
    # The mean of a few autocorrelations has a longer right tail than a normal.
    p_value = 2 * special.stdtr(len(z) / 10, -r.mean() * np.sqrt(len(r) * len(z)))
    yield judged("volatility clustering", r.mean(), p_value, r.mean() > thresholds.LEAST_CLUSTERING, seen)


def shape(z: Array) -> Iterator[Misfit]:
    """Heavy tails, by the likelihood ratio of Student-t to normal noise, and then skewness."""
    count = len(z)
    centred = (z - z.mean()) / z.std()
    gain = student_log_likelihood(centred - np.median(centred)) + 0.5 * count * (np.log(2 * np.pi) + 1)
    squares = centred * centred
    kurtosis = np.mean(squares * squares)
    skewness = np.mean(squares * centred)
    seen = f"The noise has heavy tails (kurtosis {kurtosis:.1f}, where normal noise has 3)."
    p_value = special.ndtr(-np.sqrt(2 * max(gain, 0)))
    yield judged("heavy tails", kurtosis, p_value, gain > thresholds.LEAST_HEAVY_TAIL_GAIN * count, seen)

    seen = f"The noise is skewed ({skewness:.1f})."
    p_value = 2 * special.stdtr(count / 2, -abs(skewness) * np.sqrt((count + 6) / 6))
    yield judged("skew", skewness, p_value, abs(skewness) > thresholds.LEAST_SKEWNESS, seen)


def spread(z: Array) -> Misfit:
    """A two-sided chi-squared test that the residuals have a mean square of one."""
    variance = float(np.mean(z**2))
    below = special.chdtr(len(z), variance * len(z))
    seen = f"The residuals are {np.sqrt(variance):.2g} times as large as the model takes them to be."
    is_large = not thresholds.LEAST_VARIANCE < variance < thresholds.MOST_VARIANCE
    return judged("spread", np.sqrt(variance), 4 * min(below, 1 - below), is_large, seen)


def repeated_values(y: Array, labels: pd.Index) -> Iterator[Misfit]:
    """Ties, which a continuous density cannot give."""
    tied = y[1:] == y[:-1]
    zeros = np.mean(y == 0)
    seen = f"{zeros:.0%} of the values are exactly zero."
    yield Misfit("mostly zero", zeros, seen=seen if zeros > thresholds.MOST_ZERO_SHARE else "")

    edges = np.flatnonzero(np.r_[True, ~tied, True])
    at = int(np.argmax(np.diff(edges)))
    run = int(edges[at + 1] - edges[at])
    # The chance of a tie, from the points outside the longest run.
    tie_chance = (tied.sum() - run + 2) / max(len(y) - run + 1, 2)
    seen = f"The value {y[edges[at]]:g} stands {run} times in a row from {show(labels[edges[at]])}."
    p_value = len(y) * tie_chance ** (run - 1) * thresholds.STUCK_P_VALUE_MARGIN
    yield judged("stuck values", run, p_value, thresholds.LONGEST_HARMLESS_RUN < run < len(y), seen)

    seen = f"The values are coarsely rounded: {tied.mean():.0%} of them equal the one before."
    yield Misfit("rounding", tied.mean(), seen=seen if tied.mean() > thresholds.MOST_TIED_SHARE else "")
