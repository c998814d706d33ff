"""Maximum likelihood with the exact diffuse start.

The first states and the coefficients are integrated out by generalised least squares. As diffuse states in a filter
they defeat any fixed tolerance: each knot multiplies the rounding, and the likelihood comes out wrong by 10 or more.
The search is over the variances' ratios, so that it can reach a variance of zero.
"""

import warnings
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, special

from shiftzoo.models.core.errors import whole_number
from shiftzoo.models.core.lazy import optimize, stats
from shiftzoo.models.core.series import show
from shiftzoo.models.core.types import (
    SeriesLike,
    TableLike,
)
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.engines.state_space.filtering import LOG_TWO_PI, generalised_least_squares
from shiftzoo.models.engines.state_space.simulation import STATES, draw_states, normal_count
from shiftzoo.models.structural.assembly import Unknowns
from shiftzoo.models.structural.design import Design
from shiftzoo.models.structural.future import future_of, later_signal
from shiftzoo.models.structural.likelihood import are_sigmas, prior_scales, scattered_points
from shiftzoo.models.structural.prediction import predict_signal

# The logs of the ratio of the first two variances that are tried. At either end one of them is zero.
_LOG_RATIOS = np.r_[-np.inf, np.arange(-40.0, 21.0), np.inf]
# The log of a further variance, against the sum of the first two, where its search starts.
_FIRST_LOG_VARIANCE = -7.0
_SEARCHES = 3
# For the residuals, the sd that stands for a diffuse one, in moves of the series for a move of the regressor.
_NEARLY_DIFFUSE = 1e7


class _Profile:
    """The diffuse likelihood with the variances' common scale maximised out.

    A point has the log ratio of the first two variances, each further log variance against their sum, and the other
    parameters on their unconstrained scale. A variance counts in units of its default prior's scale.
    """

    def __init__(self, design: Design) -> None:
        self.space = design.space(design.default_priors)
        self.sigmas = are_sigmas(self.space)
        self.estimable = _estimable(design)
        self.linear = design.linear(Unknowns(design.guess, np.where(self.estimable, np.inf, 0.0), design.guess), 1.0)
        self.values = design.noise.modelled(design.y.to_numpy())[None].copy()
        self.count = int(design.observed.sum())
        self._scales = prior_scales(self.space)[self.sigmas]

    def theta(self, points: Array) -> Array:
        count = int(self.sigmas.sum())
        z = np.zeros((len(points), self.space.size))
        z[:, ~self.sigmas] = points[:, count - 1 :]
        theta = self.space.constrain(z)
        variances = np.ones((len(points), 1))
        if count > 1:
            variances = np.hstack([special.expit(points[:, :1] * [-1, 1]), np.exp(points[:, 1 : count - 1])])
        theta[:, self.sigmas] = self._scales * np.sqrt(variances)
        return theta

    def point_of(self, theta: Array) -> Array:
        variances = (theta[:, self.sigmas] / self._scales) ** 2
        ratios = np.log(variances[:, 1:] / variances[:, :2].sum(axis=1, keepdims=True))
        ratios[:, :1] = np.log(variances[:, 1:2] / variances[:, :1])
        return np.hstack([ratios, self.space.unconstrain(theta)[:, ~self.sigmas]])

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """The log likelihoods, and the best factors on the variances."""
        theta = self.theta(points)
        system = self.linear.system
        fit = generalised_least_squares(system, theta, self.values, theta[:, :1] ** 2, False)
        freedom = self.count - len(system.prior_mean)
        with np.errstate(all="ignore"):
            factor = fit.squares / freedom
            log_likelihoods = -0.5 * (self.count * LOG_TWO_PI + fit.log_determinant + freedom * (np.log(factor) + 1))
        return np.nan_to_num(log_likelihoods, nan=-np.inf), factor

    def best_point(self) -> Array:
        def negative_log_likelihood(point: Array) -> float:
            return -self.evaluate(np.reshape(point, (1, -1)))[0][0]

        size = self.space.size - 1
        if not size:
            return np.empty(0)
        if self.sigmas.all():
            grid = np.column_stack([_LOG_RATIOS, np.full((len(_LOG_RATIOS), size - 1), _FIRST_LOG_VARIANCE)])
            # An end wins a tie, so that a variance whose estimate is zero comes out as zero.
            best = grid[np.argmax(self.evaluate(grid)[0] + 1e-7 * np.isinf(_LOG_RATIOS))]
            if size == 1 and np.isinf(best[0]):
                return best
            if size == 1:
                bounds = (best[0] - 1, best[0] + 1)
                peak = optimize.minimize_scalar(negative_log_likelihood, bounds=bounds, options={"xatol": 1e-8})
                return np.array([peak.x])
        starts = self.point_of(scattered_points(self.space, self.space))
        starts = starts[np.argsort(-self.evaluate(starts)[0])[:_SEARCHES]]
        if self.sigmas.all():
            starts = np.vstack([np.clip(best, -12, 12), starts])
        options = {"adaptive": size > 3, "maxfev": 600 * size}
        peaks = [
            optimize.minimize(negative_log_likelihood, start, method="Nelder-Mead", tol=1e-7, options=options)
            for start in starts
        ]
        return min(peaks, key=lambda peak: peak.fun).x


class TrendEstimate:
    """``loglike``, the paper's ``aic`` per point, ``variances``, other ``parameters``, and ``coefficients``.

    ``ljung_box`` and ``shapiro_wilk`` are p-values for the standardised one-step errors, ``residuals``.
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        self._profile = profile = _Profile(design)
        point = profile.best_point()[None]
        [log_likelihood], [factor] = profile.evaluate(point)
        self._theta = profile.theta(point)
        self._theta[:, profile.sigmas] *= np.sqrt(factor)
        self.loglike = float(log_likelihood + np.nansum(design.noise.log_jacobian(design.y.to_numpy())))
        self.aic = self._aic(self.loglike)
        labels = np.array(self._labels(design.parameters))
        variances = [name.removeprefix("sigma_") for name in labels[profile.sigmas]]
        self.variances = pd.Series(self._theta[0, profile.sigmas] ** 2, variances)
        self.parameters = pd.Series(self._theta[0, ~profile.sigmas], labels[~profile.sigmas])

        system = profile.linear.system
        names = self._labels(list(design.assembly.tables))
        fit = generalised_least_squares(system, self._theta, profile.values, self._theta[:, :1] ** 2, True)
        root = np.tril(fit.root[0])
        self._unknowns = profile.linear.unknowns(linalg.solve_triangular(root[:-1, :-1].T, root[-1, :-1])[None])
        errors = np.full(len(profile.estimable), np.nan)
        inverse_root = linalg.solve_triangular(root[:-1, :-1], np.eye(len(root) - 1), lower=True)
        errors[profile.estimable] = np.linalg.norm(inverse_root, axis=0)
        columns = {"estimate": self._unknowns[0, : len(names)], "se": errors[: len(names)]}
        self.coefficients = pd.DataFrame(columns, names)

    @property
    def standardised_aic(self) -> float:
        """With the series and each regressor divided by the sd of its differences, since the diffuse AIC has units."""
        design = self._design
        moves = np.diff(design.assembly.regressors[:, : len(self.coefficients)], axis=0)
        freedom = self._profile.count - self._profile.estimable.sum()
        for_regressors = sum(np.log(_spread(x)) for x in moves.T)
        for_series = freedom * np.log(_spread(design.rough.changes))
        return self._aic(self.loglike + for_regressors + for_series)

    @cached_property
    def residuals(self) -> pd.Series:
        """A point that first shows a new regressor is spent on its coefficient, and has none."""
        design = self._design
        sizes = np.abs(np.diff(design.assembly.regressors, axis=0)).max(axis=0)
        sd = _NEARLY_DIFFUSE * design.scale.move / np.where(sizes > 0, sizes, 1.0)
        system = design.linear(Unknowns(self._unknowns[0], sd * self._profile.estimable, self._unknowns[0]), 1.0).system
        mean, variance = (x[0] for x in predict_signal(design, system, self._theta, len(design.y))[0])
        errors = (self._profile.values[0] - mean) / np.sqrt(variance + self._theta[0, 0] ** 2 + ~design.observed)
        errors[np.argsort(-variance)[: self._profile.estimable.sum()]] = np.nan
        return pd.Series(errors, design.y.index, name="residuals").dropna()

    def _aic(self, loglike: float) -> float:
        estimated = self._profile.estimable.sum() + self._profile.space.size
        return float(-2 * loglike + 2 * estimated) / self._profile.count

    def _labels(self, names: list[str]) -> list[str]:
        design = self._design
        labels = []
        for name in names:
            entries = [x for dim in design.variables[name] for x in design.coords[dim]]
            shown = [f"{x:g}" if name == "sigma_season" else show(x) for x in entries]
            labels += [f"{name}[{x}]" for x in shown] or [name]
        return labels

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

    def forecast(self, h: int, factors: TableLike | None = None, offset: SeriesLike | None = None) -> pd.Series:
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
        design = self._design
        system = self._profile.linear.system
        future = future_of(design, whole_number("h", h), factors, offset)
        zeros = np.zeros((1, normal_count(system)))
        states = draw_states(system, self._theta, self._profile.values, self._theta[:, :1] ** 2, zeros, STATES).states
        signal = later_signal(design, future, self._theta, self._unknowns, states[:, :, -1].T.copy(), None)
        is_open = ~design.data.closures.at(future.labels)
        return pd.Series(design.noise.centre(signal[0], future.per) * is_open, future.labels)

    def __repr__(self) -> str:
        figures = f"loglike {self.loglike:.5f}, aic {self.aic:.5f}, variances {self.variances.to_dict()}"
        if len(self.parameters):
            figures += f", parameters {self.parameters.to_dict()}"
        tests = f"Ljung-Box p {self.ljung_box:.3f}, Shapiro-Wilk p {self.shapiro_wilk:.3f}"
        lines = [figures, tests]
        if len(self.coefficients):
            lines.append(self.coefficients.to_string())
        return "\n".join(lines)


def _estimable(design: Design) -> Array:
    """Which unknowns the data alone can tell. A holiday that is still to come keeps its rough value."""
    assembly = design.assembly
    marks = {name: x * 0 + 1 for own in design.components for name, x in own.own_estimates().items()}
    has_rough_value = assembly.join(marks, 1)[0] > 0
    moves = np.diff(assembly.regressors[design.observed], axis=0)
    estimable = ~has_rough_value
    for place in np.flatnonzero(has_rough_value):
        rest = moves[:, place] - moves[:, estimable] @ np.linalg.lstsq(moves[:, estimable], moves[:, place])[0]
        estimable[place] = np.linalg.norm(rest) > 1e-6
    return estimable


def _spread(moves: Array) -> float:
    """The sd of some differences, or their size if they are all alike."""
    size = np.sqrt(np.mean(moves**2))
    return float(moves.std() if moves.std() > 1e-8 * size else size)
