"""A regression and a variance in each segment, under a normal-inverse-gamma prior.

The design is whitened by the prior, and the response counts from the prior's mean in units of its scale. The sums are
of the lower triangle of the products of the two together.
"""

import math
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from scipy import special

from shiftzoo.models.core.lazy import stats
from shiftzoo.models.core.model import Observed
from shiftzoo.models.core.priors import Prior, inverse_gamma
from shiftzoo.models.core.residuals import Regimes, Residuals
from shiftzoo.models.core.series.outliers import spread_of
from shiftzoo.models.engines.numerics import Array, Draws, Generator, kernel, vector_kernel
from shiftzoo.models.engines.numerics.vector_math import log
from shiftzoo.models.segments.families.family import (
    PRUNING_MARGIN,
    Layout,
    SegmentFamily,
    Statistics,
    gaussian_season_terms,
    running_sums,
)

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

# The inverse gamma's shape, and its scale as a share of the noise's variance.
_SHAPE = 1.5
_SHARE = 0.5


@vector_kernel
def _log_marginals(
    out: Array, sums: Array, constants: Array, shared: float, scratch: Array, first: int, stop: int
) -> None:
    """The normal-inverse-gamma log marginal likelihood, by a Cholesky factorisation of many segments at once."""
    size = int(constants[1])
    count = len(out)
    origin = np.uint64(first)
    root = np.empty((len(sums) - 1, count))
    for i in range(size):
        for j in range(i + 1):
            at = i * (i + 1) // 2
            above = j * (j + 1) // 2
            top = sums[at + j, stop] + (i == j) * (1 + (i == size - 1))
            for s in range(count):
                root[at + j, s] = top - sums[at + j, origin + np.uint64(s)]
            for k in range(j):
                for s in range(count):
                    root[at + j, s] -= root[at + k, s] * root[above + k, s]
            for s in range(count):
                root[at + j, s] = (
                    math.sqrt(max(root[at + j, s], 1.0)) if i == j else root[at + j, s] / root[above + j, s]
                )
    for s in range(count):
        out[s] = sums[-1, stop - first - s] - (constants[0] + 0.5 * (stop - first - s)) * log(0.5 * root[-1, s] ** 2)
    for i in range(size - 1):
        for s in range(count):
            out[s] -= log(root[i * (i + 3) // 2, s])


@kernel
def _bound(sums: Array, constants: Array, shared: float, scratch: Array, whole: bool) -> float:
    """The margin for pruning, which grows with the number of coefficients."""
    return PRUNING_MARGIN + 15.0 * constants[1]


class RegressionFamily(SegmentFamily):
    """``known["design"]`` begins with the constant. Coefficients are ``centre + sigma root @ N(0, I)``."""

    conjugate: ClassVar[dict[str, str]] = {"variance": "InverseGamma"}
    log_marginals = staticmethod(_log_marginals)
    prepare = staticmethod(_bound)

    def default_priors(self) -> dict[str, Prior]:
        """Zellner's unit-information prior about the whole series' fit, widened by as much as that misses by."""
        x = self.known["design"]
        y = self.values - self.known["rough_season"]
        orthogonal, triangle = np.linalg.qr(x)
        self.centre = np.linalg.solve(triangle, y @ orthogonal)
        errors = y - x @ self.centre
        blocks = np.array_split(np.arange(len(y)), max(len(y) // (2 * x.shape[1] + 10), 1))
        variances = []
        for at in blocks:
            local_errors = errors[at] - orthogonal[at] @ np.linalg.lstsq(orthogonal[at], errors[at])[0]
            variances.append(np.sum(local_errors**2) / max(len(at) - x.shape[1], 1))
        noise = max(float(np.sqrt(np.median(variances))), 1e-6 * np.sqrt(len(y)) * spread_of(y))
        self.root = max(errors.std() / noise, 1.0) * np.sqrt(len(y)) * np.linalg.inv(triangle)
        return {"variance": inverse_gamma(_SHAPE, _SHARE * noise**2)}

    def statistics(self, season: Array | float) -> Statistics:
        prior = self.priors["variance"]
        x = self.known["design"]
        half = np.arange(len(self.values) + 1) / 2
        both = np.column_stack([x @ self.root, (self.values - season - x @ self.centre) / np.sqrt(prior.scale)]).T
        rows, columns = np.tril_indices(len(both))
        by_length = special.gammaln(prior.a + half) - special.gammaln(prior.a) - half * np.log(2 * np.pi * prior.scale)
        sums = np.vstack([running_sums(*(both[rows] * both[columns])), by_length])
        return Statistics(sums, np.array([prior.a, len(both)], dtype=float))

    def draw(self, statistics: Statistics, starts: Array, stops: Array, shared: Array, rng: Generator) -> Draws:
        prior = self.priors["variance"]
        size = len(self.centre) + 1
        products = np.zeros((len(starts), size, size)) + np.diag(np.r_[np.ones(size - 1), 2.0])
        products[:, *np.tril_indices(size)] += (statistics.sums[:-1, stops] - statistics.sums[:-1, starts]).T
        root = np.linalg.cholesky(products)
        sigma = root[:, -1, -1] / np.sqrt(2 * rng.standard_gamma(prior.a + (stops - starts) / 2))
        shocks = root[:, -1, :-1] + sigma[:, None] * rng.standard_normal((len(starts), size - 1))
        whitened = np.linalg.solve(root[:, :-1, :-1].transpose(0, 2, 1), shocks[..., None])[..., 0]
        return {
            "coefficients": self.centre + np.sqrt(prior.scale) * whitened @ self.root.T,
            "sigma": np.sqrt(prior.scale) * sigma,
        }

    def draw_from_prior(self, count: int, shared: Array, rng: Generator) -> Draws:
        sigma = np.sqrt(self.priors["variance"].draw(count, rng))
        return {
            "coefficients": self.centre + sigma * rng.standard_normal((count, len(self.root))) @ self.root.T,
            "sigma": sigma[:, 0],
        }

    def dimensions(self) -> dict[str, tuple[str, ...]]:
        return {"coefficients": ("time", "factor"), "sigma": ("time",)}

    def free_dimensions(self) -> dict[str, tuple[str, ...]]:
        return {"variance": (), "scores": ("factor",)}

    def free_variables(self, parameters: Draws, shared: Array, rng: Generator) -> Draws:
        # Rows of one length, so that the factors' units cannot pass for a lack of rank.
        lengths = np.linalg.norm(self.root, axis=1)
        lengths[lengths == 0] = 1.0
        root = self.root / lengths[:, None]
        offsets = (parameters["coefficients"] - self.centre) / (parameters["sigma"][:, None] * lengths)
        # Along any direction that a singular root ignores, the scores keep their prior.
        scores = rng.standard_normal(offsets.shape)
        scores += (offsets - scores @ root.T) @ np.linalg.pinv(root).T
        return {"variance": parameters["sigma"] ** 2, "scores": scores}

    def distribution(self, paths: Draws, known: Draws, shared: Array) -> "rv_frozen":
        return stats.norm(
            np.einsum("...k,...k", paths["coefficients"], known["design"]) + known["season"], paths["sigma"]
        )

    def declare(self, data: Observed, layout: Layout) -> None:
        from shiftzoo.models.segments.declaration import regression_shift

        regression_shift(data, self.priors, layout, self.centre, self.root)

    def season_terms(
        self, paths: Draws, season: Array, waves: Array, shared: float, fresh: Array
    ) -> tuple[float, Array, Array]:
        errors = self.values - season - (paths["coefficients"] * self.known["design"]).sum(axis=1)
        return gaussian_season_terms(errors, waves, paths["sigma"])

    def residuals(self, number: Array, estimates: Draws, season: Array, shared: float) -> Residuals:
        x = self.known["design"]
        y = self.values - season
        scores = np.empty(len(number))
        fit = 0.0
        for regime in range(number[-1] + 1):
            own = number == regime
            short = own.sum() < x.shape[1] + 4
            coefficients = estimates["coefficients"][own][0] if short else np.linalg.lstsq(x[own], y[own])[0]
            errors = y[own] - x[own] @ coefficients
            sigma = estimates["sigma"][own][0]
            sd = sigma if short else max(errors.std(), 1e-3 * sigma)
            scores[own] = errors / sd
            fit = fit + stats.norm.logpdf(errors, 0, sd).sum()
        regimes = Regimes(number, y - x @ np.linalg.lstsq(x, y)[0], False, fit, number[-1] * (x.shape[1] + 1) + 2)
        return Residuals(scores, _ADVICE, (), regimes)


_ADVICE = dict.fromkeys(
    ["trend", "smooth trend", "wandering", "autocorrelation"],
    "Fit the differences of the series and its factors, or use LocalLevel with these factors.",
)
