"""GARCH by maximum likelihood, under the constraints that ``arch`` uses."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from shiftzoo.models.core.capabilities import Likelihood
from shiftzoo.models.core.errors import ReliabilityWarning, warn
from shiftzoo.models.core.numerics import Array
from shiftzoo.models.volatility.base import VolatilityModel


@dataclass(frozen=True)
class GarchEstimate:
    params: pd.Series
    loglike: float


def maximise(model: VolatilityModel, likelihood: Likelihood, lags: int) -> GarchEstimate:
    units = np.array(model._with_nu([model._mean_square] + [1.0] * lags, 10.0))

    def downhill(x: Array) -> tuple[float, Array]:
        value, gradient = likelihood.value_and_gradient(x * units)
        return -value / len(model.y), -gradient * units / len(model.y)

    bounds = [(1e-10, 10.0), *[(0.0, 1.0)] * lags, (0.205, 50.0)][: len(units)]
    stationary = {"type": "ineq", "fun": lambda x: 1 - x[1 : 1 + lags].sum()}
    settings = {"jac": True, "bounds": bounds, "constraints": stationary, "tol": 1e-13, "options": {"maxiter": 500}}
    tries = [minimize(downhill, start / units, **settings) for start in likelihood.starting_points()]
    best = min(tries, key=lambda result: (not result.success, result.fun))
    if not best.success:
        warn(f"The optimiser did not converge ({best.message}). Use sz.fit, or fewer lags.", ReliabilityWarning)
    names = [
        f"{name}[{i + 1}]" if prior.shape else name for name, prior in model.priors.items() for i in range(prior.size)
    ]
    return GarchEstimate(pd.Series(best.x * units, names), -best.fun * len(model.y))
