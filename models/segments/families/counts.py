"""Counts with an exposure, Poisson or negative binomial, and successes out of trials.

Log-gamma terms are joined as logs of ratios, which keep their digits however large the totals are.
"""

from typing import TYPE_CHECKING, ClassVar

import numpy as np
from scipy import special

from shiftzoo.models.core.counts import dispersion_misfits
from shiftzoo.models.core.lazy import stats
from shiftzoo.models.core.model import Observed
from shiftzoo.models.core.priors import Prior, beta, gamma, log_normal
from shiftzoo.models.core.priors.improper import UnsoundPriorError, refuse_improper
from shiftzoo.models.core.residuals import Regimes, Residuals, normal_log_likelihood, within_regimes
from shiftzoo.models.engines.numerics import Array, Draws, Generator, inlined, vector_kernel
from shiftzoo.models.engines.numerics.vector_math import log, stirling_remainder
from shiftzoo.models.segments.families.family import (
    PRUNING_MARGIN,
    Layout,
    SegmentFamily,
    Statistics,
    running_sums,
)

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen


@inlined
def _log_beta(a: float, b: float) -> float:
    return (
        a * log(a / (a + b))
        + b * log(b / (a + b))
        + stirling_remainder(a)
        + stirling_remainder(b)
        - stirling_remainder(a + b)
    )


@inlined
def _log_gamma(x: float) -> float:
    return x * (log(x) - 1) + stirling_remainder(x)


@vector_kernel
def _poisson(out: Array, sums: Array, constants: Array, shared: float, scratch: Array, first: int, stop: int) -> None:
    """The gamma-Poisson log marginal likelihood. Exposure is in expected counts, so that rates are near one."""
    shape = constants[0]
    rate = constants[1]
    prior = shape * (log(shape / rate) - 1) + stirling_remainder(shape)
    for i in range(len(out)):
        start = np.uint64(first) + np.uint64(i)
        a = shape + (sums[0, stop] - sums[0, start])
        b = rate + (sums[1, stop] - sums[1, start])
        out[i] = a * (log(a / b) - 1) + stirling_remainder(a) - prior + (sums[2, stop] - sums[2, start])


@vector_kernel
def _binomial(out: Array, sums: Array, constants: Array, shared: float, scratch: Array, first: int, stop: int) -> None:
    """The beta-binomial log marginal likelihood."""
    prior = _log_beta(constants[0], constants[1])
    for i in range(len(out)):
        start = np.uint64(first) + np.uint64(i)
        a = constants[0] + (sums[0, stop] - sums[0, start])
        b = constants[1] + (sums[1, stop] - sums[1, start])
        out[i] = _log_beta(a, b) - prior + (sums[2, stop] - sums[2, start])


@vector_kernel
def _prepare_negative_binomial(sums: Array, constants: Array, shared: float, scratch: Array, whole: bool) -> float:
    """The running sum of the terms that depend on the size and not on the segment."""
    terms = scratch[1]
    for t in range(sums.shape[1] - 1):
        size = max(shared * sums[4, t], 1e-100)
        terms[t] = _log_gamma(sums[3, t] + size) - _log_gamma(size)
    scratch[0, 0] = 0.0
    for t in range(sums.shape[1] - 1):
        scratch[0, t + 1] = scratch[0, t] + terms[t]
    return PRUNING_MARGIN


@vector_kernel
def _negative_binomial(
    out: Array, sums: Array, constants: Array, shared: float, scratch: Array, first: int, stop: int
) -> None:
    """The beta-negative-binomial log marginal likelihood, given the size ``shared``."""
    shape = constants[0]
    weight = 1 + shared * constants[1]
    prior = _log_beta(shape, weight)
    for i in range(len(out)):
        start = np.uint64(first) + np.uint64(i)
        a = shape + (sums[0, stop] - sums[0, start])
        b = weight + shared * (sums[1, stop] - sums[1, start])
        out[i] = _log_beta(a, b) - prior + (sums[2, stop] - sums[2, start]) + (scratch[0, stop] - scratch[0, start])


class _CountFamily(SegmentFamily):
    advice: ClassVar[dict[str, str]]

    def _moments(self, per: Array) -> tuple[float, float]:
        """The counts' mean for each unit of ``per``, and a prior variance of four times that of single points."""
        mean = max(self.values.sum(), 0.5) / per.sum()
        return mean, 4 * max(np.average((self.values / per - mean) ** 2, weights=per), 1e-12 * mean**2)

    def residuals(self, number: Array, estimates: Draws, season: Array, shared: float) -> Residuals:
        distribution = self.distribution(estimates, self.known | {"season": season}, np.asarray(shared))
        values = self._stabilised(season)
        regimes = Regimes(number, values, False, normal_log_likelihood(within_regimes(values, number)), number[-1] + 2)
        misfits = dispersion_misfits(self.values, distribution.mean(), distribution.var())
        scores = super().residuals(number, estimates, season, shared).scores
        return Residuals(scores, self.advice, misfits, regimes)

    def _stabilised(self, season: Array) -> Array:
        """The counts after Anscombe's transform, under which the noise is about normal and the same at any level."""
        per = self.known["exposure"] * np.exp(season)
        # So that a point with next to no exposure sits at the overall rate.
        return np.sqrt((self.values + 3 / 8) / (per + 3 / 8 * per.sum() / max(self.values.sum(), 1.0)))


class PoissonFamily(_CountFamily):
    conjugate: ClassVar[dict[str, str]] = {"segment_rate": "Gamma"}
    log_marginals = staticmethod(_poisson)
    advice: ClassVar[dict[str, str]] = {
        **dict.fromkeys(
            ["overdispersion", "heavy tails", "heavy tails, not changes", "skew"], 'Use noise="negative-binomial".'
        ),
        "underdispersion": "Use ProportionShift if they are successes out of trials, or else MeanShift.",
    }

    def default_priors(self) -> dict[str, Prior]:
        mean, variance = self._moments(self.known["exposure"] * np.exp(self.known["rough_season"]))
        self._mean = mean
        shape = max(mean**2 / variance, 0.5)
        self._log_factorials = special.gammaln(self.values + 1)
        return {"segment_rate": gamma(shape, shape / mean)}

    def statistics(self, season: Array | float) -> Statistics:
        expected = self._mean * self.known["exposure"] * np.exp(season)
        prior = self.priors["segment_rate"]
        sums = running_sums(self.values, expected, self.values * np.log(expected) - self._log_factorials)
        return Statistics(sums, np.array([prior.a, self._mean / prior.scale], dtype=float))

    def draw(self, statistics: Statistics, starts: Array, stops: Array, shared: Array, rng: Generator) -> Draws:
        shape, rate = statistics.constants[:, None] + statistics.sums[:2, stops] - statistics.sums[:2, starts]
        return {"rate": self._mean * rng.standard_gamma(shape) / rate}

    def draw_from_prior(self, count: int, shared: Array, rng: Generator) -> Draws:
        return {"rate": self.priors["segment_rate"].draw(count, rng)[:, 0]}

    def distribution(self, paths: Draws, known: Draws, shared: Array) -> "rv_frozen":
        return stats.poisson(paths["rate"] * known["exposure"] * np.exp(known["season"]))

    def declare(self, data: Observed, layout: Layout) -> None:
        from shiftzoo.models.segments.declaration import rate_shift

        rate_shift(data, self.priors, layout)

    def season_terms(
        self, paths: Draws, season: Array, waves: Array, shared: float, fresh: Array
    ) -> tuple[float, Array, Array]:
        mean = paths["rate"] * self.known["exposure"] * np.exp(season)
        return self.values @ season - mean.sum(), (self.values - mean) @ waves, waves.T * mean @ waves


class NegativeBinomialFamily(PoissonFamily):
    """A count has size ``size`` times its exposure. A rate is ``size`` times a beta-prime variable.

    That has the mean of the Gamma prior on ``segment_rate``, and becomes it as the counts become Poisson.
    """

    shared = "size"
    log_marginals = staticmethod(_negative_binomial)
    prepare = staticmethod(_prepare_negative_binomial)
    advice: ClassVar[dict[str, str]] = dict.fromkeys(["overdispersion", "underdispersion", "skew"], "Use find_changes.")

    def default_priors(self) -> dict[str, Prior]:
        priors = super().default_priors()
        exposure = self.known["exposure"] * np.exp(self.known["rough_season"])
        # From neighbours, whose differences no change of rate inflates.
        moves = np.diff(self.values / exposure) ** 2 / (1 / exposure[1:] + 1 / exposure[:-1])
        excess = max(moves.mean() - self._mean, 0.1 * self._mean)
        return {"size": log_normal(self._mean**2 / excess, 1.5)} | priors

    def statistics(self, season: Array | float) -> Statistics:
        exposure = self.known["exposure"] * np.exp(season)
        prior = self.priors["segment_rate"]
        sums = np.vstack(
            [running_sums(self.values, exposure, -self._log_factorials), np.r_[self.values, 0], np.r_[exposure, 0]]
        )
        return Statistics(sums, np.array([prior.a, 1 / prior.scale], dtype=float))

    def draw(self, statistics: Statistics, starts: Array, stops: Array, shared: Array, rng: Generator) -> Draws:
        shape, rate = statistics.constants
        total, exposure = statistics.sums[:2, stops] - statistics.sums[:2, starts]
        return {"rate": shared * rng.standard_gamma(shape + total) / rng.standard_gamma(1 + shared * (rate + exposure))}

    def draw_from_prior(self, count: int, shared: Array, rng: Generator) -> Draws:
        return SegmentFamily.draw_from_prior(self, count, shared, rng)

    def check_priors(self) -> None:
        super().check_priors()
        refuse_improper(
            {"size": self.priors["size"]}, "every very large size fits alike, so the posterior would be improper too"
        )
        # The declaration too reads the prior's two parameters, and not its density.
        if obstacle := self.non_conjugate_prior():
            raise UnsoundPriorError(f"negative binomial noise cannot take this prior: {obstacle} with fixed parameters")

    def free_dimensions(self) -> dict[str, tuple[str, ...]]:
        return {"p": ()}

    def free_variables(self, parameters: Draws, shared: Array, rng: Generator) -> Draws:
        return {"p": shared / (shared + parameters["rate"])}

    def distribution(self, paths: Draws, known: Draws, shared: Array) -> "rv_frozen":
        return stats.nbinom(shared * known["exposure"] * np.exp(known["season"]), shared / (shared + paths["rate"]))

    def declare(self, data: Observed, layout: Layout) -> None:
        from shiftzoo.models.segments.declaration import negative_binomial_shift

        negative_binomial_shift(data, self.priors, layout)

    def season_terms(
        self, paths: Draws, season: Array, waves: Array, shared: float, fresh: Array
    ) -> tuple[float, Array, Array]:
        size = shared * self.known["exposure"] * np.exp(season)
        log_p = -np.log1p(paths["rate"] / shared)
        value = np.sum(special.gammaln(self.values + size) - special.gammaln(size) + size * log_p)
        score = size * (special.digamma(self.values + size) - special.digamma(size) + log_p)
        return value, score @ waves, waves.T * (size * -np.expm1(log_p)) @ waves


class BinomialFamily(_CountFamily):
    conjugate: ClassVar[dict[str, str]] = {"segment_probability": "Beta"}
    log_marginals = staticmethod(_binomial)
    advice: ClassVar[dict[str, str]] = {
        **dict.fromkeys(["overdispersion", "underdispersion", "heavy tails", "skew"], "Use MeanShift on the shares."),
        "calendar": 'Use find_changes, or Structural with noise="binomial" and Calendar().',
        "season": "Use MeanShift on the shares, or RateShift with the trials as exposure, with season=PERIOD.",
    }

    def default_priors(self) -> dict[str, Prior]:
        mean, variance = self._moments(self.known["trials"])
        weight = max(mean * (1 - mean) / variance - 1, 0.5 / np.clip(min(mean, 1 - mean), 0.1, 0.5))
        return {"segment_probability": beta(max(weight * mean, 0.5), max(weight * (1 - mean), 0.5))}

    def statistics(self, season: Array | float) -> Statistics:
        failures = self.known["trials"] - self.values
        prior = self.priors["segment_probability"]
        ways = -np.log1p(self.known["trials"]) - special.betaln(self.values + 1, failures + 1)
        return Statistics(running_sums(self.values, failures, ways), np.array([prior.a, prior.b], dtype=float))

    def draw(self, statistics: Statistics, starts: Array, stops: Array, shared: Array, rng: Generator) -> Draws:
        shapes = statistics.constants[:, None] + statistics.sums[:2, stops] - statistics.sums[:2, starts]
        return {"probability": rng.beta(*shapes)}

    def draw_from_prior(self, count: int, shared: Array, rng: Generator) -> Draws:
        return {"probability": self.priors["segment_probability"].draw(count, rng)[:, 0]}

    def distribution(self, paths: Draws, known: Draws, shared: Array) -> "rv_frozen":
        return stats.binom(known["trials"].astype(np.int64), paths["probability"])

    def declare(self, data: Observed, layout: Layout) -> None:
        from shiftzoo.models.segments.declaration import proportion_shift

        proportion_shift(data, self.priors, layout)

    def _stabilised(self, season: Array) -> Array:
        return np.arcsin(np.sqrt((self.values + 3 / 8) / (self.known["trials"] + 3 / 4)))
