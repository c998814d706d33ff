"""A line and a variance in each segment, in AR(1) noise whose autocorrelation the segments share.

The sums are over steps between standardised values, and do not depend on the autocorrelation. The constants are the
inverse gamma's two parameters, and the prior precisions of the start and the slope over the noise's.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
from scipy import special

from shiftzoo.models.core import thresholds
from shiftzoo.models.core.lazy import stats
from shiftzoo.models.core.model import Observed
from shiftzoo.models.core.priors import Prior, beta, inverse_gamma
from shiftzoo.models.core.residuals import Misfit, Regimes, Residuals, normal_log_likelihood, within_regimes
from shiftzoo.models.core.series.outliers import is_smooth, noise_sd, spread_of, tick_of
from shiftzoo.models.engines.numerics import Array, Draws, Generator, inlined, kernel, vector_kernel
from shiftzoo.models.engines.numerics.vector_math import log
from shiftzoo.models.segments.families.family import (
    Layout,
    SegmentFamily,
    Statistics,
    Stretches,
    gaussian_season_terms,
)

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

_ONE = np.uint64(1)
# The rows after the sums.
_TIME = 14
_VALUE = 15
_BY_LENGTH = 16
# The inverse gamma's shape, and its scale as a share of the noise's variance.
_SHAPE = 1.5
_SHARE = 0.3
# For a smooth series, what stands in for the noise, as a share of its spread.
_RESOLUTION = 0.3


class LinePrior(NamedTuple):
    """A line starts about ``reach`` sigmas from ``centre``, and moves as far again in ``span`` steps."""

    centre: float
    reach: float
    span: float


@inlined
def _normal_equations(
    sums: Array, prior: tuple[float, ...], s: np.uint64, stop: np.uint64, rho: float
) -> tuple[float, float, float, float, float, float]:
    """The normal equations for a line's start and slope, after the Prais-Winsten transform.

    Returns the precision's three entries, the two posterior means, and the variance's posterior scale. Among the sums,
    ``g`` is a gap between times, ``x`` the earlier time, ``d`` the step in the value, and ``y`` the earlier value.
    """
    e = stop - _ONE
    r = 1 - rho
    first = 1 - rho * rho
    steps = float(np.int32(e - s))
    x0 = sums[_TIME, s]
    y0 = sums[_VALUE, s]
    g = sums[0, e] - sums[0, s]
    x = sums[1, e] - sums[1, s]
    d = sums[2, e] - sums[2, s]
    y = sums[3, e] - sums[3, s]
    gx = sums[5, e] - sums[5, s] - x0 * g
    xx = (sums[8, e] - sums[8, s]) - x0 * (2 * x - steps * x0)
    xd = sums[9, e] - sums[9, s] - x0 * d
    xy = sums[10, e] - sums[10, s] - x0 * y
    a11 = prior[2] + first + steps * r * r
    a12 = r * (g + r * (x - steps * x0))
    a22 = prior[3] + (sums[4, e] - sums[4, s]) + r * (2 * gx + r * xx)
    b1 = first * y0 + r * (d + r * y)
    b2 = (sums[6, e] - sums[6, s]) + r * (sums[7, e] - sums[7, s] + xd + r * xy)
    squares = (
        first * y0 * y0
        + (sums[11, e] - sums[11, s])
        + r * (2 * (sums[12, e] - sums[12, s]) + r * (sums[13, e] - sums[13, s]))
    )
    inverse = 1 / (a11 * a22 - a12 * a12)
    start = (a22 * b1 - a12 * b2) * inverse
    slope = (a11 * b2 - a12 * b1) * inverse
    return a11, a12, a22, start, slope, prior[1] + 0.5 * max(squares - start * b1 - slope * b2, 0.0)


@vector_kernel
def _log_marginals(
    out: Array, sums: Array, constants: Array, shared: float, scratch: Array, first: int, stop: int
) -> None:
    """The normal-inverse-gamma log marginal likelihood of a line, given the autocorrelation ``shared``."""
    origin = np.uint64(first)
    end = np.uint64(stop)
    prior = (constants[0], constants[1], constants[2], constants[3])
    stationary = max(1 - shared * shared, 1e-100)
    for i in range(len(out)):
        start = origin + np.uint64(i)
        a11, a12, a22, _, _, scale = _normal_equations(sums, prior, start, end, shared)
        half_log_determinant = 0.5 * log((a11 * a22 - a12 * a12) / stationary)
        out[i] = (
            sums[_BY_LENGTH, end - start] - half_log_determinant - (prior[0] + 0.5 * np.int32(end - start)) * log(scale)
        )


@kernel
def _draw(sums: Array, constants: Array, starts: Array, stops: Array, rho: Array, rng: Generator) -> Array:
    """The value at each segment's first point, its slope and its innovations' sd."""
    out = np.empty((3, len(starts)))
    prior = (constants[0], constants[1], constants[2], constants[3])
    for i in range(len(starts)):
        a11 = prior[2]
        a12 = 0.0
        a22 = prior[3]
        height = 0.0
        slope = 0.0
        scale = prior[1]
        if stops[i] > starts[i]:
            a11, a12, a22, height, slope, scale = _normal_equations(
                sums, prior, np.uint64(starts[i]), np.uint64(stops[i]), rho[i]
            )
        sigma = math.sqrt(scale / rng.standard_gamma(prior[0] + (stops[i] - starts[i]) / 2))
        slope_error = sigma * rng.standard_normal() / math.sqrt(a22 - a12 * a12 / a11)
        out[0, i] = height - a12 / a11 * slope_error + sigma * rng.standard_normal() / math.sqrt(a11)
        out[1, i] = slope + slope_error
        out[2, i] = sigma
    return out


def _steepness(values: Array, times: Array, noise: float) -> float:
    """The root mean square slope of a few stretches, beyond what noise gives. Medians keep a step from counting."""
    squares = []
    for at in np.array_split(np.arange(len(values)), int(np.clip(len(values) // 15, 1, 6))):
        early = at[: -max(len(at) // 4, 1)]
        late = at[max(len(at) // 4, 1) :]
        if len(early):
            gaps = times[late] - times[early]
            slope = np.median((values[late] - values[early]) / gaps)
            slope_variance = 4 * (noise / gaps.mean()) ** 2 / len(at)
            squares.append(slope**2 - slope_variance)
    return float(np.sqrt(max(np.mean(squares), 1e-200)))


class LineFamily(SegmentFamily):
    shared = "rho"
    conjugate: ClassVar[dict[str, str]] = {"variance": "InverseGamma"}
    log_marginals = staticmethod(_log_marginals)

    def default_priors(self) -> dict[str, Prior]:
        """Also sets ``line``. Conjugacy ties it to sigma, so it widens as far as the series exceeds its noise."""
        plain = self.values - self.known["rough_season"]
        times = self.known["time"]
        self._scale = spread_of(plain)
        # Below the first floor the sums lose their digits. The second keeps runs of a rounded value from being regimes.
        noise = max(noise_sd(plain, times), 1e-6 * np.sqrt(len(plain)) * self._scale)
        reach = max(self._scale / noise, 1.0)
        noise = max(noise, 2.5 * tick_of(self.values))
        if is_smooth(plain):  # It has no noise to speak of, and every bend would be a change.
            noise = max(noise, _RESOLUTION * self._scale)
            reach = min(reach, 1 / _RESOLUTION)
        span = min(times[-1] + 1, self._scale / _steepness(plain, times, noise))
        self.line = LinePrior(float(plain.mean()), float(reach), float(span))
        return {
            "rho": replace(beta(1.0, 1.0), domain=(-1.0, 1.0)),
            "variance": inverse_gamma(_SHAPE, _SHARE * noise**2),
        }

    def statistics(self, season: Array | float) -> Statistics:
        centre, reach, span = self.line
        return self._statistics(self.values - season - centre, reach**-2, (span / reach) ** 2)

    def second_opinion(self, season: Array | float, shared: float) -> Statistics:
        """Each segment's line is within a few sigmas of the whole series' own."""
        times = self.known["time"]
        detrended = within_regimes(self.values - season, np.zeros(len(times), int), times)
        return self._statistics(detrended, 1 / 4, (times[-1] / 4) ** 2)

    def _statistics(self, centred: Array, start_precision: float, slope_precision: float) -> Statistics:
        values = centred / self._scale
        times = self.known["time"]
        variance = self.priors["variance"]
        g = np.diff(times)
        x = times[:-1]
        d = np.diff(values)
        y = values[:-1]
        sums = np.zeros((_BY_LENGTH + 1, len(values) + 1))
        half = np.arange(len(values) + 1) / 2
        terms = [g, x, d, y, g * g, g * x, g * d, g * y, x * x, x * d, x * y, d * d, d * y, y * y]
        np.cumsum(terms, axis=1, out=sums[:_TIME, 1:-1])
        sums[_TIME, :-1] = times
        sums[_VALUE, :-1] = values
        shape = variance.a
        scale = variance.scale / self._scale**2
        sums[_BY_LENGTH] = special.gammaln(shape + half) - half * np.log(2 * np.pi * self._scale**2)
        sums[_BY_LENGTH] += (
            shape * np.log(scale) + np.log(start_precision * slope_precision) / 2 - special.gammaln(shape)
        )
        return Statistics(sums, np.array([shape, scale, start_precision, slope_precision], dtype=float))

    def draw(self, statistics: Statistics, starts: Array, stops: Array, shared: Array, rng: Generator) -> Draws:
        start, slope, sigma = self._scale * _draw(*statistics, starts, stops, np.ascontiguousarray(shared), rng)
        return {"start": self.line.centre + start, "slope": slope, "sigma": sigma}

    def draw_from_prior(self, count: int, shared: Array, rng: Generator) -> Draws:
        centre, reach, span = self.line
        sigma = np.sqrt(self.priors["variance"].draw(count, rng)[:, 0])
        return {
            "start": rng.normal(centre, reach * sigma),
            "slope": rng.normal(0, reach / span * sigma),
            "sigma": sigma,
        }

    def paths(self, parameters: Draws, known: Draws) -> Draws:
        mean = parameters["start"] + parameters["slope"] * (known["time"] - parameters["origin"])
        return {"mean": mean, "slope": parameters["slope"], "sigma": parameters["sigma"]}

    def dimensions(self) -> dict[str, tuple[str, ...]]:
        return {"mean": ("time",), "last_slope": (), "sigma": ("time",)}

    def free_dimensions(self) -> dict[str, tuple[str, ...]]:
        return dict.fromkeys(["variance", "start_score", "slope_score"], ())

    def free_variables(self, parameters: Draws, shared: Array, rng: Generator) -> Draws:
        start_sd = self.line.reach * parameters["sigma"]
        return {
            "variance": parameters["sigma"] ** 2,
            "start_score": (parameters["start"] - self.line.centre) / start_sd,
            "slope_score": parameters["slope"] * self.line.span / start_sd,
        }

    def segment_parameters(self, draws: Draws, segments: Stretches, times: Array, rng: Generator) -> Draws:
        rows, first, earliest, latest = segments
        sigma = draws["sigma"][rows, first]
        # The slope of a segment that covers one time shows nowhere, and so keeps its prior.
        slope = rng.normal(0.0, self.line.reach / self.line.span * sigma)
        rise = draws["mean"][rows, latest] - draws["mean"][rows, earliest]
        np.divide(rise, times[latest] - times[earliest], out=slope, where=latest > earliest)
        slope[latest == len(times) - 1] = draws["last_slope"]
        return {"start": draws["mean"][rows, first], "slope": slope, "sigma": sigma}

    def last_parameters(self, draws: Draws, time: float) -> Draws:
        start = draws["mean"][:, -1]
        sigma = draws["sigma"][:, -1]
        return {"start": start, "slope": draws["last_slope"], "sigma": sigma, "origin": np.full(len(start), time)}

    def distribution(self, paths: Draws, known: Draws, shared: Array) -> "rv_frozen":
        """Of a point whose predecessor is not known."""
        return stats.norm(paths["mean"] + known["season"], paths["sigma"] / np.sqrt(1 - shared**2))

    def predict(self, parameters: Draws, at: Array, fresh: Array, shared: Array) -> "rv_frozen":
        now, before = (self.paths(parameters, {"time": self.known["time"][t]})["mean"] for t in (at, at - 1))
        carried = np.where(fresh, 0.0, shared * (self.values[at - 1] - before))
        return stats.norm(now + carried, parameters["sigma"] / np.sqrt(1 - fresh * shared**2))

    def observe(
        self, paths: Draws, known: Draws, shared: Array, fresh: Array, error: Array | float, rng: Generator
    ) -> Array:
        noise = paths["sigma"] * rng.standard_normal(fresh.shape) / np.sqrt(1 - fresh * shared**2)
        for t in range(fresh.shape[1]):
            noise[:, t] = error = noise[:, t] + ~fresh[:, t] * shared[:, 0] * error
        return paths["mean"] + known["season"] + noise

    def declare(self, data: Observed, layout: Layout) -> None:
        from shiftzoo.models.segments.declaration import segmented_trend

        segmented_trend(data, self.priors, layout, self.line)

    def guesses(self) -> list[tuple[float, float]]:
        return [(0.1, 10.0), (0.5, 3.0), (0.95, 0.5)]

    def season_terms(
        self, paths: Draws, season: Array, waves: Array, shared: float, fresh: Array
    ) -> tuple[float, Array, Array]:
        both = np.column_stack([self.values - season - paths["mean"], waves])
        both[1:] -= (shared * ~fresh[1:])[:, None] * both[:-1]
        return gaussian_season_terms(both[:, 0], both[:, 1:], paths["sigma"] / np.sqrt(1 - fresh * shared**2))

    def residuals(self, number: Array, estimates: Draws, season: Array, shared: float) -> Residuals:
        values = self.values - season
        errors = within_regimes(values, number, self.known["time"])
        sizes = np.bincount(number)
        lagged = np.r_[0.0, errors[:-1] * (number[1:] == number[:-1])]
        rho = float(np.clip(errors @ lagged / max(lagged @ lagged, 1e-300), -0.995, 0.995))
        innovations = (errors - rho * lagged) * np.where(np.diff(number, prepend=-1), np.sqrt(1 - rho**2), 1.0)
        pooled = max(float(np.mean(innovations**2)), 1e-300)
        # A few points are fitted almost exactly, so each variance is shrunk towards the pooled one.
        variances = (np.bincount(number, innovations**2) + 2 * pooled) / (sizes + 2)
        pooled_fit = normal_log_likelihood(innovations)
        separate_fit = -0.5 * sizes @ (np.log(2 * np.pi * variances) + 1)
        variances_differ = separate_fit - pooled_fit > 0.5 * np.log(len(values)) * number[-1]
        fit = (separate_fit if variances_differ else pooled_fit) + 0.5 * len(sizes) * np.log(1 - rho**2)
        regimes = Regimes(number, values, True, fit, 2 + 2 * len(sizes) + variances_differ * number[-1])
        excess = np.sqrt(np.mean(estimates["sigma"] ** 2) / pooled)
        text = f"The priors set sigma, at {excess:,.3g} times the size of the residuals. Small changes will be missed."
        is_large = thresholds.LEAST_SIGMA_EXCESS < excess < thresholds.MOST_SIGMA_EXCESS
        is_long_enough = len(values) >= thresholds.FEWEST_POINTS_FOR_SIGMA_EXCESS
        too_wide = Misfit("resolution", excess, seen=text if is_large and is_long_enough else "")
        return Residuals(innovations / np.sqrt(variances)[number], _ADVICE, [too_wide], regimes)


_ADVICE = {
    "resolution": "Give variance a smaller prior with priors=, or use SmoothTrend if the series is a smooth curve.",
    "wandering": "Use LocalLevel, or LinearDrift if it also trends.",
    "autocorrelation": "Use SmoothTrend, or fit the differences.",
    "changing variance": "Take logs if the noise grows with the level.",
}
