"""A model that the zoo lacks: a share that moves from 0 to 1 along an S-curve, as when a product is adopted."""

import numpy as np
import pandas as pd
import pymc as pm

import shiftzoo as sz
from shiftzoo import extend

Draws = dict[str, np.ndarray]


def curve(times: np.ndarray, p: Draws) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh((times - p["midpoint"][..., None]) / (2 * p["width"][..., None]))


@extend.register_model
class SCurve(extend.Model):
    """y[t] = logistic((t - midpoint) / width) + N(0, sigma²)"""

    def __init__(self, y: pd.Series | np.ndarray, priors: dict[str, object] | None = None) -> None:
        super().__init__(extend.as_series(y), priors=priors)
        n = len(self.y)
        shape = {"midpoint": extend.normal(n / 2, n / 2), "width": extend.log_normal(n / 10, 1.0)}
        self.priors = extend.resolve_priors(shape | {"sigma": extend.half_normal(0.2)}, priors)
        self.variables = dict.fromkeys(self.priors, ())

    def declare(self, data: extend.Observed) -> None:
        midpoint, width, sigma = (prior.declare(name) for name, prior in self.priors.items())
        mean = pm.math.sigmoid((data.positions - midpoint) / width)
        pm.Normal("y", mean, sigma, observed=data.values, dims=data.dims)

    def simulate(self, parameters: Draws, rng: np.random.Generator) -> Draws:
        return {"y": rng.normal(curve(np.arange(len(self.y)), parameters), parameters["sigma"])}

    def likelihood(self) -> extend.NumericalLikelihood:  # brings importance and nuts
        return extend.NumericalLikelihood(self.priors, lambda p: self._predict(p, len(self.y)).log_density.sum(axis=1))

    def one_step(self, theta: np.ndarray, stop: int, rng: np.random.Generator) -> extend.OneStep:  # brings comparison
        return self._predict(self.likelihood().space.split(theta), stop)

    def findings(self, draws: Draws, tables: Draws) -> "Adoption":
        return Adoption(self, draws, tables)

    def _predict(self, p: Draws, stop: int) -> extend.OneStep:
        return extend.single_component(self.observed[:stop], curve(np.arange(stop), p), p["sigma"][:, None])


class Adoption(extend.Findings[SCurve]):
    def headline(self) -> str:
        lower, upper = np.quantile(self.draws["midpoint"], [0.05, 0.95])
        return f"The share passed a half between steps {lower:.1f} and {upper:.1f}, with probability 0.9."

    def panels(self) -> list[extend.Panel]:
        y = self.model.y
        return [extend.Panel("The share and its curve", y, extend.band(curve(np.arange(len(y)), self.draws), y.index))]

    def forecast_paths(self, h: int, rng: np.random.Generator) -> tuple[pd.Index, np.ndarray]:
        mean = curve(len(self.model.y) + np.arange(h), self.draws)
        return extend.future_labels(self.model.y.index, h), rng.normal(mean, self.draws["sigma"][:, None])


if __name__ == "__main__":
    share = np.random.default_rng(1).normal(1 / (1 + np.exp((25 - np.arange(60)) / 5)), 0.05)
    model = SCurve(share)
    extend.check_conformance(model)
    print(sz.compare_backends(model, ["importance", "nuts"], seed=1)[["min_ess", "error", "ok"]].round(2))
    print(sz.compare_models({"S-curve": model, "local level": sz.LocalLevel(share)}, seed=1).attrs["verdict"])
    sz.fit(model, seed=1).save("s-curve.nc")
    print(sz.load("s-curve.nc"))
