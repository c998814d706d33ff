"""Maximum likelihood with the exact diffuse start.

statsmodels gives the likelihood of the level, with its diffuse start. The regressors' diffuse part is added from
standardised least squares, because as diffuse states they defeat its fixed tolerance: each knot multiplies the
rounding, and the likelihood comes out wrong by 10 or more. The Kalman core searches the variances, since a search
over their ratio can reach a variance of zero.
"""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special, stats

from shiftzoo.models.core.errors import whole_number
from shiftzoo.models.core.numerics import Array, kalman
from shiftzoo.models.core.series import show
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
        columns = np.vstack([np.ones(length), np.arange(length)])[: self.own]
        columns = np.vstack([columns, (design.matrix / self.sizes).T])
        # Any variance of the first state gives the same diffuse likelihood, as the first columns absorb it.
        self.system = kalman.System(
            columns, np.zeros(length), np.zeros(len(columns)), 1.0, float(design.smooth), design.smooth, 1.0
        )
        self.states, self.count = len(columns), int(design.y.count())

        ratios = np.r_[-np.inf, np.arange(-40.0, 21.0), np.inf]
        heights = np.array([self._profile(ratio)[0] for ratio in ratios])
        # An end wins a tie, so that a variance whose estimate is zero comes out as zero.
        best = ratios[np.nanargmax(heights + 1e-7 * np.isinf(ratios))]
        if np.isfinite(best):
            best = optimize.minimize_scalar(
                lambda r: -self._profile(r)[0], bounds=(best - 1, best + 1), options={"xatol": 1e-8}
            ).x
        self.loglike, self.variance, self.gain, self.root = self._profile(best)
        self.variances = self.variance * special.expit([-best, best])
        self.coefficients = linalg.solve_triangular(self.root[:-1, :-1].T, self.root[-1, :-1])

    def aic(self, loglike: float) -> float:
        return (-2 * loglike + 2 * (self.states + 2)) / self.count

    def _profile(self, log_ratio: float) -> tuple[float, float, kalman.Gains, Array]:
        sigma_obs, sigma_state = np.sqrt(special.expit([-log_ratio, log_ratio]))
        gain = kalman.gains(self.y, sigma_obs, sigma_state, self.system)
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
        loglike = self._level_loglike() - np.log(np.diag(fit.root)[fit.own : -1] / np.sqrt(fit.variance)).sum()
        errors = kalman.recursive_residuals(np.vstack([fit.system.columns, np.nan_to_num(fit.y)]), fit.gain)
        self.residuals = pd.Series(errors / np.sqrt(fit.variance), design.y.index, name="residuals").dropna()
        self.loglike = float(loglike - np.log(fit.sizes).sum() - (fit.count - fit.states) * np.log(fit.scale))
        self.aic = fit.aic(self.loglike)
        self.variances = pd.Series(fit.variances * fit.scale**2, ["obs", design.state_sigma.removeprefix("sigma_")])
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
        level, slope = kalman.innovations(residuals, fit.gain, np.empty(len(residuals)))
        steps = np.arange(h)
        start = np.polynomial.polynomial.polyval(len(residuals) + steps, fit.coefficients[: fit.own])
        path = fit.scale * (fit.centre + start + level + slope * steps)
        return pd.Series(path + regressors @ self.coefficients["estimate"].to_numpy() + ahead, labels)

    def _level_loglike(self) -> float:
        from statsmodels.tsa.statespace.structural import UnobservedComponents

        fit, level = self._fit, "smooth trend" if self._design.smooth else "local level"
        peer = UnobservedComponents(fit.y - fit.coefficients @ fit.system.columns, level, use_exact_diffuse=True)
        # Its shortcut to a steady state is only good to a few decimals.
        peer.ssm.tolerance = 0.0
        return float(peer.loglike(fit.variances))

    def __repr__(self) -> str:
        figures = f"loglike {self.loglike:.5f}, aic {self.aic:.5f}, variances {self.variances.to_dict()}"
        tests = f"Ljung-Box p {self.ljung_box:.3f}, Shapiro-Wilk p {self.shapiro_wilk:.3f}"
        return "\n".join([figures, tests, *([self.coefficients.to_string()] if len(self.coefficients) else [])])


def _spread(moves: Array) -> float:
    """The sd of some differences, or their size if they are all alike."""
    size = np.sqrt(np.mean(moves**2))
    return float(moves.std() if moves.std() > 1e-8 * size else size)
