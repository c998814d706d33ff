"""GARCH's variances, which follow from its parameters and the returns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from shiftzoo.models.core.arrays import Array, Draws, Generator
from shiftzoo.models.core.parameters import ParameterSpace
from shiftzoo.models.volatility import garch_recursion
from shiftzoo.models.volatility.findings import VolatilityFindings

if TYPE_CHECKING:
    from shiftzoo.models.volatility.garch import Garch  # noqa: F401


class GarchFindings(VolatilityFindings["Garch"]):
    def _paths(self, draws: Draws) -> Any:
        model = self.model
        y = np.array(model.observed)
        for theta in ParameterSpace(model.priors).join(draws):
            yield garch_recursion.variances(theta, y, model.p, model.q, model.start_variance)

    def _filtered(self, draws: Draws, rng: Generator) -> Array:
        return np.log([variances for variances, _ in self._paths(draws)])

    def _onward(self, draws: Draws, rows: Array, rng: Generator) -> Any:
        p, q = self.model.p, self.model.q
        past = np.array([np.r_[squares[::-1][:p], variances[::-1][:q]] for variances, squares in self._paths(draws)])[
            rows
        ]
        theta = ParameterSpace(self.model.priors).join(draws)[rows]
        while True:
            variance = theta[:, 0] + (theta[:, 1 : 1 + p + q] * past).sum(axis=1)
            returns = yield variance
            past = np.roll(past, 1, axis=1)
            past[:, 0] = returns**2
            if q:
                past[:, p] = variance

    def results(self) -> dict[str, Any]:
        persistence = sum(self.draws[name].sum(axis=1) for name in ("alpha", "beta") if name in self.draws)
        return super().results() | {"probability_stationary": float(np.mean(persistence < 1))}
