"""Whether growth is explosive, and where it leads."""

import numpy as np
import pandas as pd

from shiftzoo.models.core import thresholds
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.findings import Findings, Panel, band
from shiftzoo.models.core.lazy import stats
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.residuals import Misfit, Residuals, normal_log_likelihood
from shiftzoo.models.core.series import future_labels
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.engines.regression import powers, profile
from shiftzoo.models.exponential.least_squares import least_squares
from shiftzoo.models.exponential.regression import Autoregression

# Beyond this a value's square, and so a forecast's sd, cannot be held.
_LARGEST = 1e150
_ADVICE = {
    "polynomial growth": "Use SmoothTrend.",
    "autocorrelation": "Raise order, or use LocalLevel.",
    "wild values": "Mark errors as missing (NaN). For a step use SegmentedTrend, and for a bubble explosive_episodes.",
    "changing variance": "Take logs: steady percentage growth is then a line, for LinearDrift.",
}


class GrowthFindings(Findings[Model]):
    public = ("probability_explosive", "fitted")

    def __init__(self, model: Model, draws: Draws, tables: Draws, regression: Autoregression) -> None:
        super().__init__(model, draws, tables)
        self._regression = regression
        self._expected = regression.expected
        self._order = len(model.coords["lag"]) - 1

    @property
    def probability_explosive(self) -> float:
        """The posterior probability that ``growth`` is above one."""
        return float(np.mean(self.draws["growth"] > 1))

    def fitted(self, level: float = 0.9) -> pd.DataFrame:
        """The paper's optimal moving average: each point's expectation given those before it.

        Parameters
        ----------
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
        >>> y = 10 * 1.05 ** np.arange(60) + np.random.default_rng(0).normal(size=60)
        >>> sz.fit(sz.ExponentialTrend(y), seed=1).fitted().shape
        (60, 5)
        """
        model = self.model
        return band(self._expected(self.thinned(1000)), model.y.index[model.scored], level).reindex(model.y.index)

    def replicate(self, rng: Generator) -> Array:
        paths = np.tile(self.model.observed, (len(self.draws["sigma"]), 1))
        paths[:, self.model.scored] = rng.normal(self._expected(self.draws), self.draws["sigma"][:, None])
        return paths

    def residuals(self) -> Residuals:
        model = self.model
        design = self._regression.design
        response = self._regression.response
        scores = np.full(len(model.y), np.nan)
        draws = self.thinned(200)
        errors = (model.observed[model.scored] - self._expected(draws)).mean(axis=0)
        scores[model.scored] = errors / np.median(draws["sigma"])
        misfits = []
        is_long_enough = len(errors) > 2 * design.shape[1] + thresholds.SPARE_POINTS_FOR_PARABOLA
        if self.probability_explosive > thresholds.SURELY_EXPLOSIVE and is_long_enough:
            # A unit root with a drift that grows also curves upwards, and needs no explosion.
            steps = response - design[:, 1]
            curve = powers(np.flatnonzero(model.scored).astype(float), 2)
            rival = profile(steps, np.vstack([curve[:2], np.diff(design[:, 1:]).T])).log_likelihood[-1]
            lead = max(rival, profile(response, curve).log_likelihood[-1]) - normal_log_likelihood(errors)
            text = "A parabola explains the series better than exponential growth does, so it may not be explosive."
            misfits.append(
                Misfit("polynomial growth", lead, seen=text if lead > thresholds.LEAST_PARABOLA_LEAD else "")
            )
        return Residuals(scores, _ADVICE, misfits)

    def parameter_draws(self) -> Draws:
        drift = self._regression.drift(self.draws)
        return super().parameter_draws() | ({"drift": drift} if "drift" in self.model.priors else {})

    def log_likelihood(self) -> Array:
        observed = self.model.observed[self.model.scored]
        return stats.norm.logpdf(observed, self._expected(self.draws), self.draws["sigma"][:, None]).sum(axis=1)

    def headline(self) -> str:
        lower, median, upper = np.quantile(self.draws["growth"], [0.05, 0.5, 0.95])
        return (
            f"The probability that growth is explosive is {self.probability_explosive:.2f}:"
            f" it is {median:.4f} a step, with a 90% interval from {lower:.4f} to {upper:.4f}."
        )

    def results(self) -> dict[str, object]:
        return {"order": self._order, "probability_explosive": self.probability_explosive}

    def panels(self) -> list[Panel]:
        y = self.model.y
        fitted = self.fitted()
        trend = least_squares(self.model.y, self._order).trend.to_frame()
        title = f"{y.name or 'The series'}, with the optimal moving average"
        return [Panel(title, y, fitted, trend), Panel("Residuals", y - fitted["mean"])]

    def forecast_paths(self, h: int, rng: Generator) -> tuple[pd.Index, Array]:
        """From the last run of observed lags. Any observed points after it are taken as they come."""
        model = self.model
        draws = self.draws
        lags = self._order + 1
        y = model.observed
        start = np.flatnonzero(model.y.notna().rolling(lags).sum() == lags)[-1] + 1
        paths = np.tile(np.r_[y[start - lags :], np.full(h, np.nan)], (len(draws["sigma"]), 1))
        for t in np.flatnonzero(np.isnan(paths[0])):
            expected = draws["intercept"] + (draws["weights"][:, ::-1] * paths[:, t - lags : t]).sum(axis=1)
            paths[:, t] = rng.normal(expected, draws["sigma"])
            if np.abs(paths[:, t]).max() > _LARGEST:
                step = t - paths.shape[1] + h + 1
                raise InputError(
                    f"the forecast overflows at step {step:,}, since growth is explosive; ask for fewer steps"
                )
        return future_labels(model.y.index, h), paths[:, -h:]
