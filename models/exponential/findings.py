"""Whether growth is explosive, and where it leads."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from shiftzoo.models.core.arrays import Array, Generator
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.findings import Findings, Panel, band
from shiftzoo.models.core.labels import future_labels

if TYPE_CHECKING:
    from shiftzoo.models.exponential.model import ExponentialTrend  # noqa: F401

# Beyond this a value's square, and so a forecast's sd, cannot be held.
_LARGEST = 1e150


class GrowthFindings(Findings["ExponentialTrend"]):
    public = ("probability_explosive", "fitted")

    @property
    def probability_explosive(self) -> float:
        return float(np.mean(self.draws["growth"] > 1))

    def fitted(self, level: float = 0.9) -> pd.DataFrame:
        """The paper's optimal moving average: each point's expectation given those before it."""
        model = self.model
        return band(model._expected(self._spaced(1000)), model.y.index[model._scored], level).reindex(model.y.index)

    def replicate(self, rng: Generator) -> Array:
        paths = np.tile(self.model.observed, (len(self.draws["sigma"]), 1))
        paths[:, self.model._scored] = rng.normal(self.model._expected(self.draws), self.draws["sigma"][:, None])
        return paths

    def headline(self) -> str:
        lower, median, upper = np.quantile(self.draws["growth"], [0.05, 0.5, 0.95])
        return (
            f"The probability that growth is explosive is {self.probability_explosive:.2f}:"
            f" it is {median:.4f} a step, with a 90% interval from {lower:.4f} to {upper:.4f}."
        )

    def results(self) -> dict[str, Any]:
        return {"order": self.model.order, "probability_explosive": self.probability_explosive}

    def panels(self) -> list[Panel]:
        y, fitted = self.model.y, self.fitted()
        return [
            Panel(
                f"{y.name or 'The series'}, with the optimal moving average",
                y,
                fitted,
                self.model.least_squares().trend.to_frame(),
            ),
            Panel("Residuals", y - fitted["mean"]),
        ]

    def forecast_paths(self, h: int, rng: Generator) -> tuple[pd.Index, Array]:
        """From the last run of observed lags. Any observed points after it are taken as they come."""
        model, draws = self.model, self.draws
        lags, y = model.order + 1, model.observed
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
