"""GARCH by maximum likelihood, under the constraints that ``arch`` uses."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from shiftzoo.models.core.capabilities import Likelihood
from shiftzoo.models.core.errors import ReliabilityWarning, warn
from shiftzoo.models.core.lazy import optimize
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.volatility.base import VolatilityModel
from shiftzoo.models.volatility.garch_recursion import Form


@dataclass(frozen=True)
class GarchEstimate:
    params: pd.Series
    loglike: float


def maximise(model: VolatilityModel, likelihood: Likelihood, form: Form) -> GarchEstimate:
    lags = form.p + form.q + form.asymmetric
    root = np.sqrt(model._mean_square)
    units = np.array(model._with_nu([model._mean_square, *[1.0] * lags, *[root, 1.0][: form.mean_terms]], 10.0))

    def downhill(x: Array) -> tuple[float, Array]:
        value, gradient = likelihood.value_and_gradient(x * units)
        return -value / len(model.y), -gradient * units / len(model.y)

    free = [(-np.inf, np.inf)] * form.mean_terms
    bounds = [(1e-10, 10.0), *[(0.0, 1.0)] * (form.p + form.q), *[(0.0, 2.0)] * form.asymmetric, *free, (0.205, 50.0)]
    shares = np.ones(lags)
    shares[[0, -1]] = 0.5 if form.asymmetric else 1.0
    stationary = {"type": "ineq", "fun": lambda x: 1 - x[1 : 1 + lags] @ shares}
    settings = {"jac": True, "constraints": stationary, "tol": 1e-13, "options": {"maxiter": 500}}
    tries = [
        optimize.minimize(downhill, x / units, bounds=bounds[: len(x)], **settings)
        for x in likelihood.starting_points()
    ]
    best = min(tries, key=lambda result: (not result.success, result.fun))
    if not best.success:
        warn(f"The optimiser did not converge ({best.message}). Use sz.fit, or fewer lags.", ReliabilityWarning)
    names = [
        f"{name}[{i + 1}]" if prior.shape else name for name, prior in model.priors.items() for i in range(prior.size)
    ]
    params = pd.Series(best.x * units, names).rename({"alpha_fall": "gamma[1]"})
    if form.asymmetric:
        params["gamma[1]"] -= params["alpha[1]"]
    return GarchEstimate(params, -best.fun * len(model.y))
