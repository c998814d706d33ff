"""Stochastic volatility, the t-process, and GARCH with the lags and the start that ``arch`` uses."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from shiftzoo.models.core.capabilities import Dynamics
from shiftzoo.models.core.errors import InputError, number_between, whole_number
from shiftzoo.models.core.likelihood import CompiledLikelihood
from shiftzoo.models.core.model import Observed, Option
from shiftzoo.models.core.numerics import Array, Draws, Generator
from shiftzoo.models.core.predictions import OneStep, StudentT, single_component
from shiftzoo.models.core.priors import Overrides, ParameterSpace, beta, gamma, half_normal, log_normal, normal
from shiftzoo.models.volatility import basis, garch_recursion, grid_prediction, grid_smoother, noise, t_process_filter
from shiftzoo.models.volatility.base import VolatilityModel
from shiftzoo.models.volatility.findings import GarchFindings, StochasticFindings
from shiftzoo.models.volatility.garch_mle import GarchEstimate, maximise
from shiftzoo.models.volatility.stochastic_filter import start, step
from shiftzoo.models.volatility.stochastic_gibbs import VolatilityChain
from shiftzoo.models.volatility.t_process_findings import ProcessFindings
from shiftzoo.models.volatility.t_process_joint import guide_path, log_likelihood, unroll


class StochasticVolatility(VolatilityModel):
    """Returns of variance ``exp(v)``, where ``v[t] = mu + phi (v[t-1] - mu) + N(0, sigma**2)``.

    Exact zeros count as missing.

    Parameters
    ----------
    returns : array_like
        Returns with mean zero, oldest first. NaN marks a missing one.
    noise : {"t", "normal"}, default "t"
        The distribution of a return, given its variance.
    nu : float, optional
        The t's degrees of freedom, above 2. By default they are estimated.
    priors : dict, optional
        Priors to override, by name, such as ``{"sigma": pm.HalfNormal.dist(2)}``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> returns = np.random.default_rng(0).standard_t(6, 100)
    >>> list(sz.StochasticVolatility(returns, nu=6).variables)
    ['mu', 'phi', 'sigma', 'log_variance']
    """

    def __init__(self, returns: Any, noise: str = "t", nu: float | None = None, *, priors: Overrides = None) -> None:
        super().__init__(returns, noise, nu, priors=priors)
        level = np.log(self._mean_square)
        self._set_priors({"mu": normal(level, 10.0), "phi": beta(5.0, 1.5, -1.0, 1.0), "sigma": half_normal(1.0)})
        self.variables["log_variance"] = ("time",)

    def declare(self, data: Observed) -> None:
        from shiftzoo.models.volatility.declaration import stochastic_volatility

        stochastic_volatility(data, self.priors, np.float64(self._fixed_nu))

    def likelihood(self) -> "_GridLikelihood":
        return _GridLikelihood(self)

    def gibbs_chain(self, number: int, chains: int, rng: Generator) -> VolatilityChain:
        share = (number + 0.5) / chains
        start = [np.log(self._mean_square) + 2 * share - 1, 0.5 + 0.48 * share, 0.8 - 0.7 * share]
        start = self._with_nu(start, 3 + 30 * share)
        return VolatilityChain(ParameterSpace(self.priors), self.observed, self._fixed_nu, np.array(start), rng)

    def one_step(self, theta: Array, stop: int, rng: Generator) -> OneStep:
        each = [grid_prediction.one_step(point, self.observed[:stop], self._fixed_nu, rng) for point in theta]
        log_density, predicted, updated, nu = np.stack(each, axis=1)
        return OneStep(log_density, StudentT(0 * nu, predicted, nu), StudentT(0 * nu, updated, nu))

    def leave_one_out(self, draws: Draws) -> Array:
        y, theta = self.observed, ParameterSpace(self.priors).join(draws)
        return np.array([grid_prediction.leave_one_out(point, y, self._fixed_nu) for point in theta])

    def dynamics(self) -> Dynamics:
        rows = self.observed[:, None].copy()
        return Dynamics(ParameterSpace(self.priors), start, step, np.array([self._fixed_nu]), rows, "log_variance")

    @staticmethod
    def step_kernel() -> Callable[..., None]:
        return step

    @staticmethod
    def next_row(value: float, last_row: Array) -> Array:
        return np.array([value or np.nan])

    def findings(self, draws: Draws, tables: Draws) -> StochasticFindings:
        return StochasticFindings(self, draws, tables)

    def simulate(self, parameters: Draws, rng: Generator) -> Draws:
        from scipy.signal import lfilter

        shocks = parameters["sigma"] * rng.standard_normal(len(self.y))
        shocks[0] /= np.sqrt(1 - parameters["phi"] ** 2)
        v = parameters["mu"] + lfilter([1], [1, -parameters["phi"]], shocks)
        return {"log_variance": v, "y": np.exp(v / 2) * noise.draw(parameters.get("nu", self._fixed_nu), len(v), rng)}


class _GridLikelihood(CompiledLikelihood):
    def __init__(self, model: StochasticVolatility) -> None:
        super().__init__(ParameterSpace(model.priors), grid_smoother.log_likelihood, model.observed, model._fixed_nu)
        self._model = model

    def starting_points(self) -> Array:
        """Slow swings in the variance, and quick ones: either can explain heavy tails."""
        level = np.log(np.nanmedian(self.y**2)) + 1
        return np.array([self._model._with_nu([level, *pair]) for pair in [(0.95, 0.25), (0.3, 0.8)]])

    def draw_latents(self, theta: Array, rng: Generator) -> Draws:
        return {"log_variance": grid_smoother.draw_paths(theta, self.y, self._model._fixed_nu, True, rng)}


class TProcessVolatility(VolatilityModel):
    """Returns of variance ``exp(v)``, where ``v[t] = f(v[t-1], x[t-1]) + N(0, sigma**2)``.

    ``f`` is a t-process with mean ``a v + b x`` and kernel ``gamma exp(-d**2 / length_scale**2)``. One ``nu`` serves
    it and the returns, and normal noise is the Gaussian-process limit. Exact zeros count as missing.

    Parameters
    ----------
    returns : array_like
        Returns with mean zero, oldest first. NaN marks a missing one.
    noise : {"t", "normal"}, default "t"
        The distribution of a return, given its variance.
    nu : float, optional
        The t's degrees of freedom, above 2. By default they are estimated.
    scale : float, optional
        What the returns are divided by inside ``f``. By default their root mean square.
    priors : dict, optional
        Priors to override, by name, such as ``{"sigma": pm.HalfNormal.dist(2)}``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> returns = np.random.default_rng(0).standard_t(6, 100)
    >>> sz.backends_for(sz.TProcessVolatility(returns))
    ['nuts', 'particle', 'dual', 'pymc']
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
        mean = {"a": beta(5.0, 1.5, -1.0, 1.0), "b": normal(0.0, 0.25)}
        covariance = {"gamma": gamma(1.0, 5.0), "length_scale": log_normal(3.0, 0.35)}
        self._set_priors(mean | covariance | {"sigma": half_normal(0.5)})
        self.variables |= {"log_variance": ("time",), "basis_weights": ("basis",)}
        self.coords["basis"] = pd.RangeIndex(basis.SIZE)

    def declare(self, data: Observed) -> None:
        from shiftzoo.models.volatility.declaration import t_process_volatility

        t_process_volatility(
            data, self.priors, np.float64(self._fixed_nu), self._with_lags()[:, 1] / self.scale, self.scale
        )

    def joint_likelihood(self) -> "_JointLikelihood":
        return _JointLikelihood(self)

    def dynamics(self) -> Dynamics:
        constants = np.array([self._fixed_nu, 2 * np.log(self.scale)])
        start = partial(t_process_filter.start, constants)
        form = (ParameterSpace(self.priors), start, self.step_kernel(), constants, self._with_lags())
        return Dynamics(*form, "log_variance", t_process_filter.STATE_SIZE, complete=t_process_filter.complete)

    @staticmethod
    def step_kernel() -> Callable[..., None]:
        return t_process_filter.step

    @staticmethod
    def next_row(value: float, last_row: Array) -> Array:
        return np.array([value or np.nan, np.nan_to_num(last_row[0])])

    def findings(self, draws: Draws, tables: Draws) -> ProcessFindings:
        return ProcessFindings(self, draws, tables)

    def simulate(self, parameters: Draws, rng: Generator) -> Draws:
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

    def resolved_arguments(self) -> dict[str, Any]:
        return super().resolved_arguments() | {"scale": self.scale}


class _JointLikelihood(CompiledLikelihood):
    def __init__(self, model: TProcessVolatility) -> None:
        shapes = {"scale_score": (), "standard_weights": (basis.SIZE,), "shocks": (len(model.y) + 1,)}
        space = ParameterSpace(model.priors | {name: normal(0.0, 1.0, shape) for name, shape in shapes.items()})
        y, lagged = (model._with_lags() / model.scale).T.copy()
        super().__init__(space, log_likelihood, y, lagged, guide_path(y), model._fixed_nu)
        self._model = model

    def starting_points(self) -> Array:
        start = self._model._with_nu([0.8, 0.0, 0.02, 3.0, 0.2])
        return np.r_[start, np.zeros(self.space.size - len(start))][None]

    def draw_latents(self, theta: Array, rng: Generator) -> Draws:
        paths, amplitudes = zip(*(unroll(point, *self.constants)[:2] for point in theta), strict=True)
        return {
            "log_variance": np.array(paths)[:, 1:] + 2 * np.log(self._model.scale),
            "basis_weights": np.array(amplitudes)[:, None] * self.space.split(theta)["standard_weights"],
        }


class Garch(VolatilityModel):
    """The variance is ``omega``, plus ``alpha`` times ``p`` past squared returns, plus ``beta`` times ``q`` of its own.

    Parameters
    ----------
    returns : array_like
        Returns with mean zero, oldest first. NaN marks a missing one.
    p : int, default 1
        Lags of the squared returns.
    q : int, default 1
        Lags of the variance.
    noise : {"t", "normal"}, default "t"
        The distribution of a return, given its variance.
    nu : float, optional
        The t's degrees of freedom, above 2. By default they are estimated.
    start_variance : float, optional
        Stands for all that came before the data. By default a weighted mean of the first squared returns.
    priors : dict, optional
        Priors to override, by name, such as ``{"sigma": pm.HalfNormal.dist(2)}``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> returns = np.random.default_rng(0).standard_t(6, 100)
    >>> list(sz.fit(sz.Garch(returns), seed=1).summary().index)
    ['omega', 'alpha[1]', 'beta[1]', 'nu']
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

    def declare(self, data: Observed) -> None:
        from shiftzoo.models.volatility.declaration import garch

        garch(data, self.priors, np.float64(self._fixed_nu), self.observed, self.start_variance)

    def likelihood(self) -> "_GarchLikelihood":
        return _GarchLikelihood(self)

    def one_step(self, theta: Array, stop: int, rng: Generator) -> OneStep:
        y = np.array(self.observed[:stop])
        variance = np.array(
            [garch_recursion.variances(point, y, self.p, self.q, self.start_variance)[0] for point in theta]
        )
        nu = self._nu_draws(ParameterSpace(self.priors).split(theta))[:, None]
        return single_component(y, np.zeros(1), np.sqrt(variance * (1 - 2 / nu)), nu)

    def mle(self) -> GarchEstimate:
        """Maximum likelihood, with ``alpha`` and ``beta`` summing to at most one.

        Returns
        -------
        GarchEstimate
            With ``params`` and ``loglike``.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> returns = np.random.default_rng(0).standard_t(6, 100)
        >>> list(sz.Garch(returns).mle().params.index)
        ['omega', 'alpha[1]', 'beta[1]', 'nu']
        """
        return maximise(self, self.likelihood(), self.p + self.q)

    def findings(self, draws: Draws, tables: Draws) -> GarchFindings:
        return GarchFindings(self, draws, tables, self.p, self.q, self.start_variance)

    def simulate(self, parameters: Draws, rng: Generator) -> Draws:
        theta = ParameterSpace(self.priors).join(parameters)[0]
        missing = np.isnan(self.observed)
        return {"y": garch_recursion.simulate(theta, missing, self.p, self.q, self.start_variance, self._fixed_nu, rng)}

    def resolved_arguments(self) -> dict[str, Any]:
        return super().resolved_arguments() | {"start_variance": self.start_variance}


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
