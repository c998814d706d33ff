"""A constant mean in independent normal noise, whose sd the segments share."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from shiftzoo.models.core.lazy import stats
from shiftzoo.models.core.model import Observed
from shiftzoo.models.core.priors import Prior, half_normal, normal
from shiftzoo.models.core.residuals import Regimes, Residuals, normal_log_likelihood, within_regimes
from shiftzoo.models.core.series.outliers import spread_of, tick_of
from shiftzoo.models.engines.numerics import Array, Draws, Generator, inlined, vector_kernel
from shiftzoo.models.engines.numerics.vector_math import log
from shiftzoo.models.segments.families.family import (
    Layout,
    SegmentFamily,
    Statistics,
    gaussian_season_terms,
    running_sums,
)
from shiftzoo.models.segments.search import greedy_search

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen


@inlined
def _length_terms(count: float, variance: float, sigma: float, scale: float) -> tuple[float, float]:
    """The parts of the log marginal that the data do not touch: its constant, and the weight of the squared total."""
    precision = (scale / sigma) ** 2
    precision_ratio = 1 + count * variance * precision
    constant = -0.5 * (count * log(2 * math.pi * sigma * sigma) + log(precision_ratio))
    weight = 0.5 * precision * (variance * precision / precision_ratio)
    return constant, weight


@vector_kernel
def _prepare(sums: Array, constants: Array, shared: float, scratch: Array, whole: bool) -> float:
    """Tabulates `_length_terms`, longest first. Returns the most that a log posterior can exceed its log prior."""
    variance, scale, largest = constants
    count = sums.shape[1] - 1
    for i in range(count if whole else 0):
        scratch[0, i], scratch[1, i] = _length_terms(float(np.int32(count - i)), variance, shared, scale)
    return 0.5 * (math.log1p(count * variance * (scale / shared) ** 2) + largest / variance)


@vector_kernel
def _log_marginals(
    out: Array, sums: Array, constants: Array, shared: float, scratch: Array, first: int, stop: int
) -> None:
    """The normal-normal log marginal likelihood, given the noise's sd ``shared``."""
    half_precision = 0.5 * (constants[1] / shared) ** 2
    origin = np.uint64(first)
    longest = np.uint64(sums.shape[1] - 1 - (stop - first))
    total = sums[0, stop]
    squares = sums[1, stop]
    if len(out) == 1:
        constant, weight = _length_terms(float(stop - first), constants[0], shared, constants[1])
        out[0] = constant + weight * (total - sums[0, first]) ** 2 - half_precision * (squares - sums[1, first])
        return
    for i in range(len(out)):
        start = origin + np.uint64(i)
        at = longest + np.uint64(i)
        fitted = scratch[1, at] * (total - sums[0, start]) ** 2
        out[i] = scratch[0, at] + fitted - half_precision * (squares - sums[1, start])


class MeanFamily(SegmentFamily):
    shared = "sigma"
    costly = False
    pruning = "by a proven bound"
    conjugate: ClassVar[dict[str, str]] = {"segment_mean": "Normal"}
    log_marginals = staticmethod(_log_marginals)
    prepare = staticmethod(_prepare)

    def default_priors(self) -> dict[str, Prior]:
        plain = self.values - self.known["rough_season"]
        self._scale = spread_of(plain)
        # Without a floor, steps with no noise would have no posterior, and the sums would lose their digits.
        # Rounded readings have one near half a tick, or each run of one value would be a regime.
        floor = max(1e-6 * np.sqrt(len(plain)) * self._scale, 0.45 * tick_of(self.values))
        sigma = replace(half_normal(self._scale), shift=floor, domain=(0.0, np.inf))
        return {"sigma": sigma, "segment_mean": normal(plain.mean(), 2 * max(self._scale, floor))}

    def statistics(self, season: Array | float) -> Statistics:
        prior = self.priors["segment_mean"]
        z = (self.values - season - prior.shift) / self._scale
        return Statistics(
            running_sums(z, z * z), np.array([(prior.scale / self._scale) ** 2, self._scale, np.max(z * z)])
        )

    def draw(self, statistics: Statistics, starts: Array, stops: Array, shared: Array, rng: Generator) -> Draws:
        sums, constants = statistics
        precision = (self._scale / shared) ** 2
        variance = 1 / (1 / constants[0] + (stops - starts) * precision)
        mean = variance * (sums[0, stops] - sums[0, starts]) * precision
        z = mean + np.sqrt(variance) * rng.standard_normal(len(starts))
        return {"mean": self.priors["segment_mean"].shift + self._scale * z}

    def draw_from_prior(self, count: int, shared: Array, rng: Generator) -> Draws:
        return {"mean": self.priors["segment_mean"].draw(count, rng)[:, 0]}

    def distribution(self, paths: Draws, known: Draws, shared: Array) -> "rv_frozen":
        return stats.norm(paths["mean"] + known["season"], shared)

    def declare(self, data: Observed, layout: Layout) -> None:
        from shiftzoo.models.segments.declaration import mean_shift

        mean_shift(data, self.priors, layout)

    def guesses(self) -> list[tuple[float, float]]:
        plain = self.values - self.known["rough_season"]
        ends, squares = greedy_search((plain - plain.mean()) / self._scale, None)
        least = 1.01 * self.priors["sigma"].support[0]
        fine = (max(self._scale * np.sqrt(squares / len(plain)), least), len(ends) + 0.5)
        # In a short series, no change in wide noise may explain the data as well.
        if len(plain) < 200 and ends:
            return [fine, (max(self._scale, least), 0.5)]
        return [fine]

    def season_terms(
        self, paths: Draws, season: Array, waves: Array, shared: float, fresh: Array
    ) -> tuple[float, Array, Array]:
        return gaussian_season_terms(self.values - season - paths["mean"], waves, shared)

    def residuals(self, number: Array, estimates: Draws, season: Array, shared: float) -> Residuals:
        values = self.values - season
        errors = within_regimes(values, number)
        regimes = Regimes(number, values, False, normal_log_likelihood(errors), number[-1] + 2)
        means = np.unique(values - errors)[[0, -1]]
        return Residuals(errors / (errors.std() or 1.0), _ADVICE, (), regimes, {"segment_mean": means})

    def second_opinion(self, season: Array | float, shared: float) -> Statistics:
        sums, constants = self.statistics(season)
        return Statistics(sums, np.r_[(shared / self._scale) ** 2, constants[1:]])


_ADVICE = dict.fromkeys(
    ["trend", "smooth trend", "wandering", "changing variance"], "Use SegmentedTrend (segmented-trend)."
)
