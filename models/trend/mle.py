"""Maximum likelihood with the exact diffuse start.

The first states and the coefficients are integrated out by standardised least squares. As diffuse states in a filter
they defeat any fixed tolerance: each knot multiplies the rounding, and the likelihood comes out wrong by 10 or more.
The search is over the variances' ratios, so that it can reach a variance of zero.
"""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from shiftzoo.models.core.errors import whole_number
from shiftzoo.models.core.lazy import optimize, stats
from shiftzoo.models.core.series import show
from shiftzoo.models.engines.numerics import Array, kalman
from shiftzoo.models.trend.design import Design
from shiftzoo.models.trend.future import future_design


class DiffuseFit:
    """The core's fit, with the series and each regressor divided by the sd of its differences."""

    def __init__(self, design: Design) -> None:
        self.scale = _spread(design.changes)
        self.sizes = np.array([_spread(moves) for moves in np.diff(design.matrix, axis=0).T])
        self.y = (design.y.to_numpy() - design.offset - design.matrix @ design.least_squares) / self.scale
        self.centre = np.nanmean(self.y)
        self.y -= self.centre
        length, self.own = len(self.y), 1 + design.smooth
        columns = np.vstack([np.ones(length), design.times])[: self.own]
        columns = np.vstack([columns, (design.matrix / self.sizes).T])
        # Any variance of the first state gives the same diffuse likelihood, as the first columns absorb it.
        self.system = kalman.System(
            columns,
            np.zeros(length),
            np.zeros(len(columns)),
            1.0,
            float(design.smooth),
            design.smooth,
            1.0,
            *design.wandering(),
        )
        self.states, self.count = len(columns), int(design.y.count())

        # The log variance of each drifting season, against the sum of the other two.
        self._drifts = np.full(len(design.season.periods) * design.drifts, -7.0)
        ratios = np.r_[-np.inf, np.arange(-40.0, 21.0), np.inf]
        heights = np.array([self._profile(ratio)[0] for ratio in ratios])
        # An end wins a tie, so that a variance whose estimate is zero comes out as zero.
        best = ratios[np.nanargmax(heights + 1e-7 * np.isinf(ratios))]
        if np.isfinite(best):
            best = optimize.minimize_scalar(
                lambda r: -self._profile(r)[0], bounds=(best - 1, best + 1), options={"xatol": 1e-8}
            ).x
        if design.drifts:
            start = np.r_[np.clip(best, -12, 12), self._drifts]
            found = optimize.minimize(lambda x: -self._profile(x[0], x[1:])[0], start, method="Nelder-Mead", tol=1e-7).x
            best, self._drifts = found[0], found[1:]
        self.loglike, self.variance, self.gain, self.root = self._profile(best)
        self.variances = self.variance * np.r_[special.expit([-best, best]), np.exp(self._drifts)]
        self.coefficients = linalg.solve_triangular(self.root[:-1, :-1].T, self.root[-1, :-1])

    def aic(self, loglike: float) -> float:
        return (-2 * loglike + 2 * (self.states + len(self.variances))) / self.count

    def _profile(self, log_ratio: float, drifts: Array | None = None) -> tuple[float, float, kalman.Gains, Array]:
        variances = np.r_[special.expit([-log_ratio, log_ratio]), np.exp(self._drifts if drifts is None else drifts)]
        gain = kalman.gains(self.y, np.sqrt(variances), self.system)
        root = kalman.factorise(np.nan_to_num(self.y), gain, self.system, 0.0)
        count, log_determinant, squares = kalman.log_terms(gain, root)
        freedom = count - self.states
        variance = squares / freedom
        loglike = -0.5 * (count * np.log(2 * np.pi) + log_determinant + freedom * (np.log(variance) + 1))
        return loglike, variance, gain, root


class TrendEstimate:
    """``loglike``, the paper's ``aic`` per point, ``variances``, and ``coefficients`` with standard errors.

    ``ljung_box`` and ``shapiro_wilk`` are p-values for the standardised one-step errors, ``residuals``.
    """

    def __init__(self, design: Design) -> None:
        self._design, self._fit = design, DiffuseFit(design)
        fit = self._fit
        errors = kalman.recursive_residuals(np.vstack([fit.system.columns, np.nan_to_num(fit.y)]), fit.gain, fit.system)
        self.residuals = pd.Series(errors / np.sqrt(fit.variance), design.y.index, name="residuals").dropna()
        self.loglike = float(fit.loglike - np.log(fit.sizes).sum() - (fit.count - fit.states) * np.log(fit.scale))
        self.aic = fit.aic(self.loglike)
        self.variances = pd.Series(
            fit.variances * fit.scale**2,
            [
                "obs",
                design.state_sigma.removeprefix("sigma_"),
                *(f"season[{p:g}]" for p in design.season.periods if design.drifts),
            ],
        )
        errors = np.sqrt(fit.variance * (np.linalg.inv(fit.root[:-1, :-1]) ** 2).sum(axis=0))
        units = fit.scale / fit.sizes
        names = [f"{name}[{show(label)}]" for name, block in design.blocks.items() for label in block.labels]
        estimates = design.least_squares + fit.coefficients[fit.own :] * units
        columns = {"estimate": estimates, "se": errors[fit.own :] * units}
        self.coefficients = pd.DataFrame(columns, names)

    @cached_property
    def ljung_box(self) -> float:
        """Over ten lags, or a fifth of the errors if that is fewer."""
        from statsmodels.stats.diagnostic import acorr_ljungbox

        lags = max(min(10, len(self.residuals) // 5), 1)
        return float(acorr_ljungbox(self.residuals.to_numpy(), [lags])["lb_pvalue"].iloc[0])

    @cached_property
    def shapiro_wilk(self) -> float:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*N > 5000")
            return float(stats.shapiro(self.residuals).pvalue)

    def forecast(self, h: int, factors: Any = None, offset: Any = None) -> pd.Series:
        """The expected next values. ``Fit.forecast`` gives bands.

        Parameters
        ----------
        h : int
            The number of steps ahead.
        factors : DataFrame, optional
            The factors' values for those steps.
        offset : Series, optional
            The offset for those steps.

        Returns
        -------
        Series
            By label.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.random.default_rng(0).normal(size=60).cumsum()
        >>> list(sz.LocalLevel(y).mle().forecast(2).index)
        [60, 61]
        """
        fit = self._fit
        labels, regressors, ahead = future_design(self._design, whole_number("h", h), factors, offset)
        residuals = np.nan_to_num(fit.y) - fit.coefficients @ fit.system.columns
        states = kalman.innovations(residuals, fit.gain, fit.system, np.empty(len(residuals)))
        times, drift = (
            self._design.times_of(labels),
            regressors[:, regressors.shape[1] + 2 - len(states) :] @ states[2:],
        )
        start = np.polynomial.polynomial.polyval(times, fit.coefficients[: fit.own])
        path = fit.scale * (fit.centre + start + states[0] + states[1] * (times - self._design.times[-1] - 1) + drift)
        return pd.Series(path + regressors @ self.coefficients["estimate"].to_numpy() + ahead, labels)

    def __repr__(self) -> str:
        figures = f"loglike {self.loglike:.5f}, aic {self.aic:.5f}, variances {self.variances.to_dict()}"
        tests = f"Ljung-Box p {self.ljung_box:.3f}, Shapiro-Wilk p {self.shapiro_wilk:.3f}"
        return "\n".join([figures, tests, *([self.coefficients.to_string()] if len(self.coefficients) else [])])


def _spread(moves: Array) -> float:
    """The sd of some differences, or their size if they are all alike."""
    size = np.sqrt(np.mean(moves**2))
    return float(moves.std() if moves.std() > 1e-8 * size else size)
