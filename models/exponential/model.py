"""An autoregression whose growth may be explosive."""

from dataclasses import replace

import numpy as np
import pandas as pd

from shiftzoo.models.core.capabilities import ExactPosterior, Workers
from shiftzoo.models.core.errors import InputError, number_between, whole_number
from shiftzoo.models.core.model import Model, Observed, Option
from shiftzoo.models.core.predictions import OneStep, single_component
from shiftzoo.models.core.priors import Overrides, families, half_normal, normal, resolve_priors
from shiftzoo.models.core.series import as_series
from shiftzoo.models.core.series.clock import Clock
from shiftzoo.models.core.target import by_quadrature
from shiftzoo.models.core.types import SeriesLike
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.exponential.findings import GrowthFindings
from shiftzoo.models.exponential.least_squares import LeastSquares, choose_order, first_stage, least_squares
from shiftzoo.models.exponential.regression import Autoregression, RegressionChain, RegressionLikelihood


class ExponentialTrend(Model):
    """``y[t] = intercept + weights @ (the last order + 1 values) + N(0, sigma**2)``.

    ``growth`` is the largest root's modulus, and is explosive above one.

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    order : int, optional
        The order of the noise's autoregression. By default AIC picks it.
    centre : float, optional
        The value from which ``drift``, the expected step, is measured. By default the first.
    priors : dict, optional
        Overrides for ``weights``, ``sigma`` and ``drift``. One for ``intercept`` replaces ``drift``'s.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> y = 10 * 1.05 ** np.arange(60) + np.random.default_rng(0).normal(size=60)
    >>> sz.fit(sz.ExponentialTrend(y), seed=1).probability_explosive
    1.0
    """

    cli_options = (Option("order", int, "The order of the noise's autoregression. By default AIC chooses it."),)

    def __init__(
        self, y: SeriesLike, order: int | None = None, *, centre: float | None = None, priors: Overrides = None
    ) -> None:
        super().__init__(as_series(y, least=6), order=order, centre=centre, priors=priors)
        changes = self.y.diff().dropna().to_numpy()
        if len(changes) < 5:
            raise InputError(f"y needs at least 5 pairs of neighbouring observed points, but has {len(changes)}")
        self.order = choose_order(self.y) if order is None else whole_number("order", order, 0)
        self._complete = (self.y.notna().rolling(self.order + 2).sum() == self.order + 2).to_numpy()
        if self._complete.sum() < self.order + 4:
            raise InputError(
                f"order {self.order} needs at least {self.order + 4} points with all their lags,"
                f" but there are {self._complete.sum()}"
            )
        self._constant = "intercept" if isinstance(priors, dict) and "intercept" in priors else "drift"
        self._centre = self.y.dropna().iloc[0] if centre is None else number_between("centre", centre, -np.inf)
        if self._constant == "intercept":
            self._centre = 0.0
        move = float(np.sqrt(np.mean(changes**2))) or 1e-6 * abs(self._centre) or 1.0
        lags = self.order + 1
        # Without a floor, a series with no noise would have no posterior. This one is a little above rounding.
        floor = max(1e-14 * float(self.y.abs().max()), 1e-15 * move)
        # On an explosive series the steps are all growth, and only what is left of them is noise.
        noise = max(float(np.sqrt(np.nanmean(first_stage(self.observed)[2] ** 2))), floor)
        defaults = {
            "weights": normal(np.eye(lags)[0], 1.0, (lags,)),
            self._constant: normal(0.0, 3 * move),
            "sigma": replace(half_normal(noise), shift=floor, domain=(0.0, np.inf)),
        }
        self.priors = resolve_priors(defaults, priors)
        self.variables = {"weights": ("lag",), "intercept": (), "sigma": (), "growth": ()}
        self.auxiliary = {"drift": ()} if self._constant == "drift" else {}
        self.coords["lag"] = pd.RangeIndex(1, lags + 1)
        if absent := Clock(self.y.index).absences():
            self.add_caveat(f"{absent}, but rows count as steps. Put them back as missing values, with .asfreq().")
        unscored = self.y.count() - self._complete.sum() - lags
        if unscored:
            self.add_caveat(
                f"{unscored:,} points after gaps lack some of their lags, so they serve as lags but are not scored."
            )

    def least_squares(self) -> LeastSquares:
        """The paper's own estimate.

        Returns
        -------
        LeastSquares
            With ``w``, ``P0``, ``a``, ``weights``, ``roots``, ``growth``, ``whiteness``, ``moving_average`` and
            ``trend``.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = 10 * 1.05 ** np.arange(60) + np.random.default_rng(0).normal(size=60)
        >>> round(sz.ExponentialTrend(y).least_squares().w, 2)
        1.05
        """
        return least_squares(self.y, self.order)

    def declare(self, data: Observed) -> None:
        from shiftzoo.models.exponential.declaration import exponential_trend

        exponential_trend(data, self.priors, self._regression.design[:, 1:], self._centre)

    def draw_auxiliary(self, draws: Draws, rng: Generator) -> Draws:
        return {"drift": self._regression.drift(draws)} if self.auxiliary else {}

    def likelihood(self) -> RegressionLikelihood:
        self._require_conjugacy("the coefficients")
        return RegressionLikelihood(self._regression, self.priors["sigma"], self.observed)

    def exact_posterior(self, workers: Workers | None = None) -> ExactPosterior:
        return by_quadrature(self.likelihood(), workers)

    def gibbs_chain(self, number: int, chains: int, rng: Generator) -> RegressionChain:
        return RegressionChain(self.likelihood(), (number + 0.5) / chains, rng)

    def one_step(self, theta: Array, stop: int, rng: Generator) -> OneStep:
        design, response, _, mean, sd = self._regression
        gap = response - design @ mean
        design = design * sd
        location = np.zeros((len(theta), stop))
        scale = np.ones((len(theta), stop))
        # The triangular QR factor of the rows so far. Its singular values serve every sigma at once.
        root: Array = np.zeros((len(mean), len(mean) + 1))
        for row, t in enumerate(np.flatnonzero(self._complete[:stop])):
            left, singular, axes = np.linalg.svd(root[:, :-1])
            rotated = axes @ design[row]
            shrink = 1 / (theta**2 + singular**2)
            location[:, t] = self.observed[t] - gap[row] + shrink @ (rotated * singular * (left.T @ root[:, -1]))
            scale[:, t] = theta[:, 0] * np.sqrt(1 + shrink @ rotated**2)
            stacked = np.vstack([root, np.r_[design[row], gap[row]]])
            root = np.asarray(np.linalg.qr(stacked, "r"))[: len(mean)]
        return single_component(np.where(self._complete, self.observed, np.nan)[:stop], location, scale)

    def leave_one_out(self, draws: Draws) -> Array:
        """A point enters its own equation and the next ones, each of them linearly."""
        weights = draws["weights"]
        sigma = draws["sigma"][:, None]
        lags = self.order + 1
        residuals = np.zeros((len(sigma), len(self.y) + lags))
        scored = np.r_[self._complete, np.zeros(lags)]
        residuals[:, np.flatnonzero(self._complete)] = self.observed[self._complete] - self._regression.expected(draws)
        loadings = np.column_stack([np.ones(len(sigma)), -weights]).T[..., None]
        score = sum(loading * residuals[:, lag : lag + len(self.y)] for lag, loading in enumerate(loadings))
        precision = np.maximum(
            sum(loading**2 * scored[lag : lag + len(self.y)] for lag, loading in enumerate(loadings)), 1
        )
        return 0.5 * (np.log(precision / (2 * np.pi * sigma**2)) - score**2 / (precision * sigma**2))

    def findings(self, draws: Draws, tables: Draws) -> GrowthFindings:
        return GrowthFindings(self, draws, tables, self._regression)

    @property
    def scored(self) -> Array:
        return self._complete

    @property
    def _regression(self) -> Autoregression:
        y = self.observed - self._centre
        at = np.flatnonzero(self._complete)
        design = np.column_stack([np.ones(len(at)), y[at[:, None] - np.arange(1, self.order + 2)]])
        mean, sd = np.vstack([self.priors[name].rows for name in (self._constant, "weights")]).T[3:]
        return Autoregression(design, y[at], self._centre, mean, sd)

    def _non_conjugate_prior(self) -> str | None:
        names = [name for name in ("weights", self._constant) if self.priors[name].family != families.NORMAL]
        return f"it needs a Normal prior for {names[0]}" if names else None

    def resolved_arguments(self) -> dict[str, object]:
        return super().resolved_arguments() | {"order": self.order, "centre": self._centre}

    def simulate(self, parameters: Draws, rng: Generator) -> Draws:
        """The points that are not scored keep their values."""
        p = self.complete_parameters(parameters, rng)
        y = self.observed - self._centre
        with np.errstate(all="ignore"):
            for t in np.flatnonzero(self._complete):
                expected = p[self._constant] + p["weights"][::-1] @ y[t - self.order - 1 : t]
                y[t] = expected + p["sigma"] * rng.standard_normal()
        return self._regression.variables(p[self._constant], p["weights"]) | {"y": y + self._centre}
