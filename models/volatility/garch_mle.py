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
from shiftzoo.models.volatility.observation import ObservationModel


@dataclass(frozen=True)
class GarchEstimate:
    params: pd.Series
    loglike: float


def maximise(
    model: VolatilityModel, observation: ObservationModel, likelihood: Likelihood, form: Form
) -> GarchEstimate:
    lags = form.p + form.q + form.asymmetric
    # The optimiser works on each parameter over its typical size.
    mean_units = [np.sqrt(observation.mean_square), 1.0][: form.mean_terms]
    units = np.array(observation.with_nu([observation.mean_square, *[1.0] * lags, *mean_units], 10.0))

    def objective(x: Array) -> tuple[float, Array]:
        value, gradient = likelihood.value_and_gradient(x * units)
        return -value / len(model.y), -gradient * units / len(model.y)

    bounds = [(1e-10, 10.0)]  # omega
    bounds += [(0.0, 1.0)] * (form.p + form.q)
    if form.asymmetric:
        bounds.append((0.0, 2.0))
    bounds += [(-np.inf, np.inf)] * form.mean_terms
    bounds.append((0.205, 50.0))  # nu, in tens
    shares = np.ones(lags)
    shares[[0, -1]] = 0.5 if form.asymmetric else 1.0
    stationary = {"type": "ineq", "fun": lambda x: 1 - x[1 : 1 + lags] @ shares}
    settings = {"jac": True, "constraints": stationary, "tol": 1e-13, "options": {"maxiter": 500}}
    tries = [
        optimize.minimize(objective, x / units, bounds=bounds[: len(x)], **settings)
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
