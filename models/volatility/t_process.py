"""Volatility whose dynamics are an unknown function, with a Student-t process prior."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from shiftzoo.models.core import stacks
from shiftzoo.models.core.arrays import Array, Draws, Generator
from shiftzoo.models.core.capabilities import Dynamics
from shiftzoo.models.core.compiled import CompiledLikelihood
from shiftzoo.models.core.errors import InputError, number_between
from shiftzoo.models.core.overrides import Overrides
from shiftzoo.models.core.parameters import ParameterSpace
from shiftzoo.models.core.priors import beta, gamma, half_normal, log_normal, normal
from shiftzoo.models.volatility import basis, noise, t_process_filter, t_process_joint
from shiftzoo.models.volatility.base import VolatilityModel
from shiftzoo.models.volatility.t_process_findings import ProcessFindings


class TProcessVolatility(VolatilityModel):
    """Returns of variance ``exp(v)``, where ``v[t] = f(v[t-1], x[t-1]) + N(0, sigma**2)``.

    ``f`` is a t-process with mean ``a v + b x`` and kernel ``gamma exp(-d**2 / length_scale**2)``, on returns
    divided by ``scale``, their root mean square by default. One ``nu`` serves it and the returns, and is
    estimated unless given. ``noise="normal"`` is the Gaussian-process limit. Exact zeros count as missing.
    """

    def __init__(
        self,
        returns: Any,
        noise: str = "t",
        nu: float | None = None,
        *,
        scale: float | None = None,
        priors: Overrides = None,
    ) -> None:
        super().__init__(returns, noise, nu, scale=scale, priors=priors)
        self.scale = np.sqrt(self._mean_square) if scale is None else number_between("scale", scale, 0)
        self._mean_square = self.scale**2
        self._set_priors(
            {
                "a": beta(5.0, 1.5, -1.0, 1.0),
                "b": normal(0.0, 0.25),
                "gamma": gamma(1.0, 5.0),
                "length_scale": log_normal(3.0, 0.35),
                "sigma": half_normal(0.5),
            }
        )
        self.variables |= {"log_variance": ("time",), "basis_weights": ("basis",)}
        self.coords["basis"] = pd.RangeIndex(basis.SIZE)

    def to_pymc(self, marginal: bool = False) -> Any:
        """The ``pm.Model``. Its predictive draws are one step ahead: the lagged returns are the observed ones."""
        if marginal:
            raise InputError("the t-process has no marginal form, as its path cannot be integrated out")
        pm = stacks.pymc()
        model, seen, dims = self._empty_pymc()
        x = self._rows()[:, 1] / self.scale

        def expected(math: Any, v: Any, x: Any, a: Any, b: Any, length: Any, weights: Any) -> Any:
            return a * v + b * x + (weights * basis.features(v, x, length, math.exp)).sum(axis=-1)

        def logp(v: Any, _: Any, sigma: Any, *function: Any) -> Any:
            moves = pm.Normal.dist(expected(pm.math, v[:-1], x, *function), sigma)
            return pm.logp(pm.Normal.dist(), v[0]) + pm.logp(moves, v[1:]).sum()

        def draw(steps: Array, sigma: Array, *function: Array, rng: Generator, size: Any = None) -> Array:
            v = rng.standard_normal(len(steps))
            for t in range(len(x)):
                v[t + 1] = expected(np, v[t], x[t], *function) + sigma * v[t + 1]
            return v

        with model:
            p = self._declare_priors()
            variance = p["gamma"]
            if self._fixed_nu != np.inf:
                nu = p.get("nu", np.asarray(self._fixed_nu))
                variance *= pm.InverseGamma("process_scale", nu / 2, nu / 2 - 1)
            weights = pm.math.sqrt(variance) * pm.Normal("standard_weights", dims="basis")
            weights = pm.Deterministic("basis_weights", weights, dims="basis")
            arguments = (np.zeros(len(x) + 1), p["sigma"], p["a"], p["b"], p["length_scale"], weights)
            v = pm.CustomDist("v", *arguments, logp=logp, random=draw, signature="(t),(),(),(),(),(k)->(t)")
            log_variance = pm.Deterministic("log_variance", v[1:] + 2 * np.log(self.scale), dims="time")
            self._declare_returns(pm.math.exp(log_variance), p, seen, dims)
        return model

    def joint_likelihood(self) -> "_JointLikelihood":
        return _JointLikelihood(self)

    def dynamics(self) -> Dynamics:
        constants = np.array([self._fixed_nu, 2 * np.log(self.scale)])
        start = partial(t_process_filter.start, constants)
        return Dynamics(
            ParameterSpace(self.priors),
            start,
            self.step_kernel(),
            constants,
            self._rows(),
            "log_variance",
            t_process_filter.STATE_SIZE,
            complete=t_process_filter.complete,
        )

    @staticmethod
    def step_kernel() -> Callable[..., None]:
        return t_process_filter.step

    @staticmethod
    def next_row(value: float, last_row: Array) -> Array:
        return np.array([value or np.nan, np.nan_to_num(last_row[0])])

    def findings(self, draws: Draws, tables: Draws) -> ProcessFindings:
        return ProcessFindings(self, draws, tables)

    def _simulate(self, parameters: Draws, rng: Generator) -> Draws:
        a, b, length, sigma = (parameters[name] for name in ("a", "b", "length_scale", "sigma"))
        nu = np.asarray(parameters.get("nu", self._fixed_nu))
        weights = np.sqrt(parameters["gamma"] * t_process_filter.draw_scale(nu, rng)) * rng.standard_normal(basis.SIZE)
        path, returns = rng.standard_normal(len(self.y)), noise.draw(nu, len(self.y), rng)
        v, x = np.float64(rng.standard_normal()), np.float64(0)
        for t, missing in enumerate(np.isnan(self.observed)):
            path[t] = v = a * v + b * x + weights @ basis.features(v, x, np.asarray(length)) + sigma * path[t]
            returns[t] *= np.exp(min(v, 100) / 2)
            x = returns[t] * (not missing)
        return {"log_variance": path + 2 * np.log(self.scale), "basis_weights": weights, "y": returns * self.scale}

    def _chosen(self) -> dict[str, Any]:
        return super()._chosen() | {"scale": self.scale}

    def _rows(self) -> Array:
        """Each return, and the one before it. A missing one enters the function as zero."""
        return np.column_stack([self.observed, np.r_[0.0, np.nan_to_num(self.observed[:-1])]])


class _JointLikelihood(CompiledLikelihood):
    def __init__(self, model: TProcessVolatility) -> None:
        shapes = {"scale_score": (), "standard_weights": (basis.SIZE,), "shocks": (len(model.y) + 1,)}
        space = ParameterSpace(model.priors | {name: normal(0.0, 1.0, shape) for name, shape in shapes.items()})
        y, lagged = (model._rows() / model.scale).T.copy()
        super().__init__(
            space, t_process_joint.log_likelihood, y, lagged, t_process_joint.guide_path(y), model._fixed_nu
        )
        self._model = model

    def starting_points(self) -> Array:
        start = self._model._with_nu([0.8, 0.0, 0.02, 3.0, 0.2])
        return np.r_[start, np.zeros(self.space.size - len(start))][None]

    def draw_latents(self, theta: Array, rng: Generator) -> Draws:
        paths, amplitudes = zip(*(t_process_joint.unroll(point, *self.constants)[:2] for point in theta), strict=True)
        return {
            "log_variance": np.array(paths)[:, 1:] + 2 * np.log(self._model.scale),
            "basis_weights": np.array(amplitudes)[:, None] * self.space.split(theta)["standard_weights"],
        }
