"""Volatility with bands, its forecasts, and the risk of loss."""

from abc import ABC, abstractmethod
from collections import abc
from collections.abc import Iterator
from typing import ClassVar, TypeAlias

import numpy as np
import pandas as pd

from shiftzoo.models.core import thresholds
from shiftzoo.models.core.errors import one_of, whole_number
from shiftzoo.models.core.findings import Findings, Panel, band
from shiftzoo.models.core.lazy import stats
from shiftzoo.models.core.priors import ParameterSpace
from shiftzoo.models.core.residuals import Misfit, Residuals, normal_scores
from shiftzoo.models.core.risk import MeasuresRisk
from shiftzoo.models.core.series import future_labels, show
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.volatility import garch_recursion, grid_smoother, leverage, noise
from shiftzoo.models.volatility.base import VolatilityModel
from shiftzoo.models.volatility.observation import ObservationModel

# Yields each step's variances, and is then sent that step's errors.
VarianceSteps: TypeAlias = abc.Generator[Array, Array, None]

_BAND_DRAWS = 1000
_ADVICE = {
    "mean": 'Use mean="constant" in StochasticVolatility or Garch. If these are prices, pass np.log(prices).diff().',
    "autocorrelation": 'Use mean="ar1" in StochasticVolatility or Garch, or np.log(prices).diff() if these are prices.',
    **dict.fromkeys(["trend", "another change"], "Pass np.log(prices).diff(), or the residuals of SegmentedTrend."),
    **dict.fromkeys(["heavy tails", "wild values"], 'Use noise="t" with nu estimated, and mark errors as missing.'),
    **dict.fromkeys(
        ["changing variance", "volatility clustering", "explosive variance"],
        "Use StochasticVolatility, or fit a shorter stretch.",
    ),
    "skew": "The value at risk assumes symmetry, so test it with check_predictions.",
    **dict.fromkeys(
        ["mostly zero", "rounding", "stuck values"], "Use returns over longer periods, without the days of no trade."
    ),
}


class VolatilityFindings(Findings[VolatilityModel], MeasuresRisk, ABC):
    """Volatility is the returns' standard deviation for one step, in their own units."""

    public: ClassVar[tuple[str, ...]] = ("volatility", "forecast_volatility", "risk")

    def __init__(self, model: VolatilityModel, draws: Draws, tables: Draws, observation: ObservationModel) -> None:
        super().__init__(model, draws, tables)
        self._observation = observation

    def volatility(self, kind: str = "smoothed", level: float = 0.9) -> pd.DataFrame:
        """The returns' standard deviation at each time.

        Parameters
        ----------
        kind : {"smoothed", "filtered"}, default "smoothed"
            Given all the returns, or those so far. In both, the parameters have seen all the data.
        level : float, default 0.9
            The probability that the interval holds.

        Returns
        -------
        DataFrame
            The ``mean``, ``sd``, ``lower``, ``median`` and ``upper``, by label.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> returns = np.random.default_rng(0).standard_t(6, 100)
        >>> fit = sz.fit(sz.Garch(returns), seed=1)
        >>> fit.volatility("filtered").shape
        (100, 5)
        """
        draws = self.thinned(_BAND_DRAWS)
        if one_of("kind", kind, ("smoothed", "filtered")) == "smoothed" and "log_variance" in draws:
            paths = draws["log_variance"]
        else:
            paths = self._filtered(draws, np.random.default_rng(0))
        return band(np.exp(paths / 2), self.model.y.index, level)

    def forecast_volatility(self, h: int, level: float = 0.9, seed: int = 0) -> pd.DataFrame:
        """The standard deviation of each of the next returns.

        Parameters
        ----------
        h : int
            The number of steps ahead.
        level : float, default 0.9
            The probability that the interval holds.
        seed : int, default 0
            Makes the result repeatable.

        Returns
        -------
        DataFrame
            The ``mean``, ``sd``, ``lower``, ``median`` and ``upper``, by label.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> returns = np.random.default_rng(0).standard_t(6, 100)
        >>> fit = sz.fit(sz.Garch(returns), seed=1)
        >>> list(fit.forecast_volatility(2).index)
        [100, 101]
        """
        labels = future_labels(self.model.y.index, whole_number("h", h))
        steps = self._steps(h, None, np.random.default_rng(seed))
        return band(np.column_stack([sd for sd, _ in steps]), labels, level)

    def future_returns(self, h: int, paths: int, rng: Generator) -> tuple[pd.Index, Iterator[Array]]:
        return future_labels(self.model.y.index, h), (returns for _, returns in self._steps(h, paths, rng))

    def forecast_paths(self, h: int, rng: Generator) -> tuple[pd.Index, Array]:
        return future_labels(self.model.y.index, h), np.column_stack([x for _, x in self._steps(h, None, rng)])

    def replicate(self, rng: Generator) -> Array:
        paths = self.draws["log_variance"] if "log_variance" in self.draws else self._filtered(self.draws, rng)
        errors = np.exp(paths / 2) * noise.draw(self._observation.nu_draws(self.draws)[:, None], paths.shape, rng)
        return np.nan_to_num(self._means(self.draws)[:, :-1]) + errors

    def residuals(self) -> Residuals:
        """Under one draw of the path and the parameters, so that they are independent if the model is right."""
        first_parameter = self.draws[next(iter(self.model.priors))]
        middle = np.argsort(first_parameter)[len(first_parameter) // 2]
        draw = {name: values[middle : middle + 1] for name, values in self.draws.items()}
        scales, nu = self._scales(draw)
        return Residuals(normal_scores(self._errors(draw)[0] / scales[0], nu[0]), _ADVICE)

    def log_likelihood(self) -> Array:
        """Given the path."""
        scales, nu = self._scales(self.draws)
        return np.nansum(stats.t.logpdf(self._errors(self.draws), nu, scale=scales), axis=1)

    def headline(self) -> str:
        path = self.volatility()["median"]
        loss = self.risk()["value_at_risk"].iloc[0]
        return (
            f"Volatility ends at {path.iloc[-1]:.3g}, against a typical {path.median():.3g} and a peak of"
            f" {path.max():.3g} at {show(path.idxmax())}. The next step's 99% value at risk is {loss:.3g}."
            + self._asymmetry()
        )

    def results(self) -> dict[str, object]:
        return {"latest_volatility": self.volatility().tail(1), "risk_at_99_percent": self.risk().iloc[:, :2]}

    def panels(self) -> list[Panel]:
        y = self.model.y
        title = f"Size of {y.name or 'the returns'}, with the volatility and its 90% band"
        return [Panel(title, y.abs(), self.volatility()), Panel("Returns", lines=y.to_frame())]

    @abstractmethod
    def _filtered(self, draws: Draws, rng: Generator) -> Array:
        """For each draw, a log variance at each time given the returns so far."""

    @abstractmethod
    def _future_variances(self, draws: Draws, rows: Array, rng: Generator) -> VarianceSteps:
        """A generator of the next variances for ``draws[rows]``, which is sent each step's errors."""

    def _falls_matter_more(self) -> Array | None:
        """For each draw, whether a fall raises the variance more than a rise, if the model asks."""
        return None

    def _asymmetry(self) -> str:
        if (falls := self._falls_matter_more()) is None:
            return ""
        if 0.05 < falls.mean() < 0.95:
            return " The data do not show whether falls or rises raise it more."
        return " Falls raise it more than rises." if falls.mean() > 0.5 else " Rises raise it more than falls."

    def _means(self, draws: Draws) -> Array:
        return self._observation.means(draws, self.model.observed)

    def _errors(self, draws: Draws) -> Array:
        return self.model.observed - self._means(draws)[:, :-1]

    def median_size(self) -> Array:
        """Of a return at each time: half its interquartile range. Unlike the sd, it does not grow with the tails."""
        scales, nu = self._scales(self.draws)
        return np.median(scales * stats.t.ppf(0.75, nu), axis=0)

    def _scales(self, draws: Draws) -> tuple[Array, Array]:
        """For each draw, the scale of each return's t, and its degrees of freedom."""
        paths = draws["log_variance"] if "log_variance" in draws else self._filtered(draws, np.random.default_rng(0))
        nu = np.minimum(self._observation.nu_draws(draws), noise.NORMAL_BEYOND)[:, None]
        return np.exp(paths / 2) * np.sqrt(1 - 2 / nu), nu

    def _steps(self, h: int, paths: int | None, rng: Generator) -> Iterator[tuple[Array, Array]]:
        """For each step ahead, the sds and the returns along simulated paths."""
        nu = self._observation.nu_draws(self.draws)
        rows = np.arange(paths or len(nu)) % len(nu)
        variances = self._future_variances(self.draws, rows, rng)
        errors = None
        mean = np.broadcast_to(self._means(self.draws)[:, -1], len(nu))[rows]
        for _ in range(h):
            sd = np.sqrt(next(variances) if errors is None else variances.send(errors))
            errors = sd * noise.draw(nu[rows], len(rows), rng)
            yield sd, mean + errors
            if "ar" in self.draws:
                mean = self.draws["intercept"][rows] + self.draws["ar"][rows] * (mean + errors)


class StochasticFindings(VolatilityFindings):
    def __init__(
        self, model: VolatilityModel, draws: Draws, tables: Draws, observation: ObservationModel, form: leverage.Form
    ) -> None:
        super().__init__(model, draws, tables, observation)
        self._form = form

    def _falls_matter_more(self) -> Array | None:
        return self.draws["rho"] < 0 if self._form.leverage else None

    def _filtered(self, draws: Draws, rng: Generator) -> Array:
        theta = ParameterSpace(self.model.priors).join(draws)
        return grid_smoother.draw_paths(theta, np.array(self.model.observed), self._form, False, rng)

    def _future_variances(self, draws: Draws, rows: Array, rng: Generator) -> VarianceSteps:
        theta = ParameterSpace(self.model.priors).join(draws)[rows]
        mu, phi, sigma = theta.T[:3]
        v = draws["log_variance"][rows, -1]
        mean = 0.0
        variance = 1.0
        errors = np.broadcast_to(self._errors(draws)[:, -1], len(draws["mu"]))[rows]
        while True:
            if self._form.leverage:
                mean, variance = leverage.shock_moments(errors * np.exp(-v / 2), theta, self._form)
            v = mu + phi * (v - mu) + sigma * (mean + np.sqrt(variance) * rng.standard_normal(len(v)))
            errors = yield np.exp(v)


class GarchFindings(VolatilityFindings):
    def __init__(
        self,
        model: VolatilityModel,
        draws: Draws,
        tables: Draws,
        observation: ObservationModel,
        form: garch_recursion.Form,
    ) -> None:
        super().__init__(model, draws, tables, observation)
        self._form = form

    def _falls_matter_more(self) -> Array | None:
        return self.draws["gamma"][:, 0] > 0 if self._form.asymmetric else None

    def _paths(self, draws: Draws) -> Iterator[tuple[Array, Array, Array]]:
        y = np.array(self.model.observed)
        for theta in ParameterSpace(self.model.priors).join(draws):
            yield garch_recursion.variances(theta, y, self._form)

    def _filtered(self, draws: Draws, rng: Generator) -> Array:
        return np.log([variances for variances, _, _ in self._paths(draws)])

    def _future_variances(self, draws: Draws, rows: Array, rng: Generator) -> VarianceSteps:
        """Beyond the next step, a draw whose weights sum past one is scaled back, or it would explode."""
        p = self._form.p
        q = self._form.q
        ends = [np.r_[e[-1], squares[::-1][:p], variances[::-1][:q]] for variances, squares, e in self._paths(draws)]
        errors = np.array(ends)[rows, 0]
        past = np.array(ends)[rows, 1:]
        theta = ParameterSpace(self.model.priors).join(draws)[rows]
        divisor = np.ones(1)
        gamma = theta[:, 1 + p + q] - theta[:, 1] if self._form.asymmetric else 0.0
        while True:
            falls = np.where(np.isnan(errors), 0.5, errors < 0) * past[:, 0]
            variance = theta[:, 0] + ((theta[:, 1 : 1 + p + q] * past).sum(axis=1) + gamma * falls) / divisor
            errors = yield variance
            divisor = np.maximum(self._persistence(draws)[rows], 1.0)
            past = np.roll(past, 1, axis=1)
            past[:, 0] = errors**2
            if q:
                past[:, p] = variance

    def _persistence(self, draws: Draws) -> Array:
        total = draws["alpha"].sum(axis=1) + (draws["beta"].sum(axis=1) if self._form.q else 0.0)
        if self._form.asymmetric:
            return total + (draws["alpha_fall"] - draws["alpha"][:, 0]) / 2
        return total

    def residuals(self) -> Residuals:
        stationary = self._probability_stationary()
        text = "The variance is very likely explosive, and forecasts hold it back. Risk beyond one step is too low."
        explodes = stationary < thresholds.LEAST_STATIONARY_PROBABILITY
        explosive = Misfit("explosive variance", 1 - stationary, seen=text if explodes else "")
        return super().residuals()._replace(misfits=[explosive])

    def results(self) -> dict[str, object]:
        return super().results() | {"probability_stationary": self._probability_stationary()}

    def _probability_stationary(self) -> float:
        return float(np.mean(self._persistence(self.draws) < 1))
