"""A variance in each segment, about a known mean. It is per unit of time, over the ``step`` before each point."""

from typing import TYPE_CHECKING, ClassVar

import numpy as np
from scipy import special

from shiftzoo.models.core import thresholds
from shiftzoo.models.core.lazy import stats
from shiftzoo.models.core.model import Observed
from shiftzoo.models.core.priors import Prior, inverse_gamma
from shiftzoo.models.core.residuals import Regimes, Residuals, judged
from shiftzoo.models.engines.numerics import Array, Draws, Generator, vector_kernel
from shiftzoo.models.engines.numerics.vector_math import log
from shiftzoo.models.segments.families.family import (
    Layout,
    SegmentFamily,
    Statistics,
    running_sums,
)

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen


@vector_kernel
def _log_marginals(
    out: Array, sums: Array, constants: Array, shared: float, scratch: Array, first: int, stop: int
) -> None:
    """The log marginal likelihood of normal values with a known mean and an inverse-gamma variance."""
    for i in range(len(out)):
        start = np.uint64(first) + np.uint64(i)
        length = np.uint64(stop) - start
        squares = sums[0, stop] - sums[0, start]
        own = sums[2, length] - (constants[0] + 0.5 * np.int32(length)) * log(1 + 0.5 * squares)
        out[i] = own - 0.5 * (sums[1, stop] - sums[1, start])


class VarianceFamily(SegmentFamily):
    conjugate: ClassVar[dict[str, str]] = {"variance": "InverseGamma"}
    log_marginals = staticmethod(_log_marginals)

    def default_priors(self) -> dict[str, Prior]:
        """Its scale is below a quiet regime's variance, since the prior dies quickly below that and slowly above."""
        squares = (self.values - self.known["centre"]) ** 2 / (self.known["step"] * np.exp(self.known["rough_season"]))
        blocks = np.array([block.mean() for block in np.array_split(squares, max(len(squares) // 20, 1))])
        return {"variance": inverse_gamma(0.5, 0.25 * np.quantile(blocks[blocks > 0], 0.25))}

    def statistics(self, season: Array | float) -> Statistics:
        prior = self.priors["variance"]
        half = np.arange(len(self.values) + 1) / 2
        scale = prior.scale * self.known["step"] * np.exp(season)
        sums = running_sums((self.values - self.known["centre"]) ** 2 / scale, np.log(2 * np.pi * scale))
        by_length = special.gammaln(prior.a + half) - special.gammaln(prior.a)
        return Statistics(np.vstack([sums, by_length]), np.array([prior.a], dtype=float))

    def draw(self, statistics: Statistics, starts: Array, stops: Array, shared: Array, rng: Generator) -> Draws:
        prior = self.priors["variance"]
        squares = statistics.sums[0, stops] - statistics.sums[0, starts]
        return {"sigma": np.sqrt(prior.scale * (1 + squares / 2) / rng.standard_gamma(prior.a + (stops - starts) / 2))}

    def draw_from_prior(self, count: int, shared: Array, rng: Generator) -> Draws:
        return {"sigma": np.sqrt(self.priors["variance"].draw(count, rng)[:, 0])}

    def free_dimensions(self) -> dict[str, tuple[str, ...]]:
        return {"variance": ()}

    def free_variables(self, parameters: Draws, shared: Array, rng: Generator) -> Draws:
        return {"variance": parameters["sigma"] ** 2}

    def distribution(self, paths: Draws, known: Draws, shared: Array) -> "rv_frozen":
        return stats.norm(known["centre"], paths["sigma"] * np.sqrt(known["step"] * np.exp(known["season"])))

    def declare(self, data: Observed, layout: Layout) -> None:
        from shiftzoo.models.segments.declaration import variance_shift

        variance_shift(data, self.priors, layout)

    def season_terms(
        self, paths: Draws, season: Array, waves: Array, shared: float, fresh: Array
    ) -> tuple[float, Array, Array]:
        ratios = ((self.values - self.known["centre"]) / paths["sigma"]) ** 2 / (self.known["step"] * np.exp(season))
        return -0.5 * np.sum(season + ratios), 0.5 * (ratios - 1) @ waves, 0.5 * waves.T @ waves

    def residuals(self, number: Array, estimates: Draws, season: Array, shared: float) -> Residuals:
        values = (self.values - self.known["centre"]) / np.sqrt(self.known["step"] * np.exp(season))
        scores = values / estimates["sigma"]
        fit = np.sum(stats.norm.logpdf(scores) - np.log(estimates["sigma"]))
        size = scores.mean() / max(scores.std(), 1e-300)
        p_value = float(2 * special.stdtr(len(scores) - 1, -abs(size) * np.sqrt(len(scores) - 1)))
        text = f"The values' mean is {size:+.2g} sds from the centre, which inflates each variance."
        off_centre = judged("off centre", size, p_value, abs(size) > thresholds.LEAST_BIAS, text)
        return Residuals(scores, _ADVICE, [off_centre], Regimes(number, values, False, fit, number[-1] + 2))


_ADVICE = {
    "off centre": "Pass the mean as centre=. If these are prices, pass np.log(prices).diff().",
    **dict.fromkeys(["trend", "smooth trend", "wandering", "autocorrelation", "another change"], "Use SegmentedTrend."),
    **dict.fromkeys(
        ["heavy tails", "heavy tails, not changes", "volatility clustering"], "Use Garch or StochasticVolatility."
    ),
}
