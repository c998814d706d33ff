"""GARCH(p, q), with the lags and the start that the ``arch`` package uses."""

from typing import Any

import numpy as np
import pandas as pd

from shiftzoo.models.core.arrays import Array, Draws, Generator
from shiftzoo.models.core.base import Option
from shiftzoo.models.core.compiled import CompiledLikelihood
from shiftzoo.models.core.errors import InputError, number_between, whole_number
from shiftzoo.models.core.overrides import Overrides
from shiftzoo.models.core.parameters import ParameterSpace
from shiftzoo.models.core.predictions import single_component
from shiftzoo.models.core.priors import beta, half_normal
from shiftzoo.models.volatility import garch_recursion
from shiftzoo.models.volatility.base import VolatilityModel
from shiftzoo.models.volatility.garch_findings import GarchFindings
from shiftzoo.models.volatility.garch_mle import GarchEstimate, maximise


class Garch(VolatilityModel):
    """The variance is ``omega``, plus ``alpha`` times ``p`` past squared returns, plus ``beta`` times ``q`` of its own.

    ``noise`` is "t" or "normal". The t's ``nu`` is estimated unless given. ``start_variance`` stands for all
    that came before the data, and is by default a weighted mean of the first squared returns.
    """

    cli_options = (
        Option("p", int, "Lags of the squared returns. Default 1."),
        Option("q", int, "Lags of the variance. Default 1."),
        *VolatilityModel.cli_options,
    )
    _zeros_are_missing = False

    def __init__(
        self,
        returns: Any,
        p: int = 1,
        q: int = 1,
        noise: str = "t",
        nu: float | None = None,
        *,
        start_variance: float | None = None,
        priors: Overrides = None,
    ) -> None:
        super().__init__(returns, noise, nu, p=p, q=q, start_variance=start_variance, priors=priors)
        self.p, self.q = whole_number("p", p), whole_number("q", q, 0)
        if p + q + 2 > self.y.count():
            raise InputError(f"p = {p} and q = {q} are too many lags for {self.y.count()} returns")
        if start_variance is None:
            early = self.y.dropna().to_numpy()[:75] ** 2
            start_variance = np.average(early, weights=0.94 ** np.arange(len(early))) or self._mean_square
        self.start_variance = number_between("start_variance", start_variance, 0)
        lags = {name: count for name, count in (("alpha", p), ("beta", q)) if count}
        defaults = {name: beta(1.0, float(count), shape=(count,)) for name, count in lags.items()}
        self._set_priors({"omega": half_normal(self._mean_square)} | defaults)
        for name, count in lags.items():
            self.variables[name] = (f"{name}_lag",)
            self.coords[f"{name}_lag"] = pd.RangeIndex(1, count + 1)

    def to_pymc(self, marginal: bool = False) -> Any:
        """The ``pm.Model``. There are no latents, so ``marginal`` only swaps the scan for the compiled recursion."""
        model, seen, dims = self._empty_pymc()
        with model:
            parameters = self._declare_priors()
            if marginal:
                self._declare_marginal(list(parameters.values()), seen, dims)
            else:
                self._declare_returns(self._scanned_variance(parameters), parameters, seen, dims)
        return model

    def likelihood(self) -> "_GarchLikelihood":
        return _GarchLikelihood(self)

    def one_step(self, theta: Array, stop: int, rng: Generator) -> Array:
        y = np.array(self.observed[:stop])
        variance = np.array(
            [garch_recursion.variances(point, y, self.p, self.q, self.start_variance)[0] for point in theta]
        )
        nu = self._nu_draws(ParameterSpace(self.priors).split(theta))[:, None]
        return single_component(y, np.zeros(1), np.sqrt(variance * (1 - 2 / nu)), nu)

    def mle(self) -> GarchEstimate:
        """Maximum likelihood, with ``alpha`` and ``beta`` summing to at most one."""
        return maximise(self)

    def findings(self, draws: Draws, tables: Draws) -> GarchFindings:
        return GarchFindings(self, draws, tables)

    def _simulate(self, parameters: Draws, rng: Generator) -> Draws:
        theta = ParameterSpace(self.priors).join(parameters)[0]
        missing = np.isnan(self.observed)
        return {"y": garch_recursion.simulate(theta, missing, self.p, self.q, self.start_variance, self._fixed_nu, rng)}

    def _chosen(self) -> dict[str, Any]:
        return super()._chosen() | {"start_variance": self.start_variance}

    def _scanned_variance(self, parameters: dict[str, Any]) -> Any:
        import pytensor
        import pytensor.tensor as pt

        def step(square: Any, missing: Any, past: Any, omega: Any, weights: Any) -> tuple[Any, Any]:
            variance = omega + (weights * past).sum()
            squares = [pt.switch(missing, variance, square)[None], past[: self.p - 1]]
            return pt.concatenate(squares + ([variance[None], past[self.p : -1]] if self.q else [])), variance

        weights = pt.concatenate([parameters[name] for name in ("alpha", "beta") if name in parameters])
        data = [pt.as_tensor(np.nan_to_num(self.observed**2)), pt.as_tensor(np.isnan(self.observed))]
        start = pt.as_tensor(np.full(self.p + self.q, self.start_variance))
        return pytensor.scan(step, data, [start, None], [parameters["omega"], weights], return_updates=False)[1]


class _GarchLikelihood(CompiledLikelihood):
    def __init__(self, model: Garch) -> None:
        constants = (model.p, model.q, model.start_variance, model._fixed_nu)
        super().__init__(ParameterSpace(model.priors), garch_recursion.log_likelihood, model.observed, *constants)
        self._model = model

    def starting_points(self) -> Array:
        model, points = self._model, []
        for shock, memory in [(0.08, 0.88), (0.25, 0.2)]:
            omega = model._mean_square * (1 - shock - memory * (model.q > 0))
            points.append(model._with_nu([omega, *[shock / model.p] * model.p, *[memory / max(model.q, 1)] * model.q]))
        return np.array(points)
