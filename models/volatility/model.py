"""Stochastic volatility, the t-process, and GARCH with the lags and the start that ``arch`` uses."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from shiftzoo.models.core.capabilities import Conditional, Dynamics, LeavesOneOut
from shiftzoo.models.core.errors import InputError, number_between, true_or_false, whole_number
from shiftzoo.models.core.model import Observed, Option
from shiftzoo.models.core.predictions import OneStep, StudentT, single_component
from shiftzoo.models.core.priors import Overrides, ParameterSpace, beta, gamma, half_normal, log_normal, normal
from shiftzoo.models.core.priors.improper import refuse_improper
from shiftzoo.models.core.types import SeriesLike
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.volatility import (
    basis,
    garch_recursion,
    grid_prediction,
    noise,
    stochastic_filter,
    t_process_filter,
)
from shiftzoo.models.volatility.base import MEAN_OPTION, VolatilityModel
from shiftzoo.models.volatility.findings import GarchFindings, StochasticFindings
from shiftzoo.models.volatility.garch_mle import GarchEstimate, maximise
from shiftzoo.models.volatility.leverage import Form, point_of, simulate_path
from shiftzoo.models.volatility.likelihoods import GarchLikelihood, GridLikelihood, JointLikelihood
from shiftzoo.models.volatility.mean import errors, with_lags, with_last_seen
from shiftzoo.models.volatility.stochastic_gibbs import VolatilityChain
from shiftzoo.models.volatility.t_process_auxiliary import draw_initial_state, draw_process_scale
from shiftzoo.models.volatility.t_process_findings import ProcessFindings
from shiftzoo.models.volatility.t_process_gibbs import ProcessChain
from shiftzoo.models.volatility.t_process_prediction import continue_filter

# GARCH starts from an exponentially weighted mean of the first squared returns, as ``arch``'s backcast does.
_BACKCAST_RETURNS = 75
_BACKCAST_DECAY = 0.94


class StochasticVolatility(VolatilityModel):
    """Returns of variance ``exp(v)``, where ``v[t] = mu + phi (v[t-1] - mu) + N(0, sigma**2)``.

    Exact zeros count as missing.

    Parameters
    ----------
    returns : array_like
        Oldest first. NaN marks a missing one.
    noise : {"t", "normal"}, default "t"
        The distribution of a return, given its variance.
    nu : float, optional
        The t's degrees of freedom, above 2. By default they are estimated.
    leverage : bool, default False
        Add ``rho``, the correlation of a return's shock with that of the next log variance. It is negative for shares.
    mean : {"zero", "constant", "ar1"}, default "zero"
        The returns' mean: zero, ``intercept``, or that plus ``ar`` times the last return. "ar1" takes the first
        return as given.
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

    cli_options = (
        *VolatilityModel.cli_options,
        Option("leverage", "flag", "Let a return's sign move the next variance."),
        MEAN_OPTION,
    )

    def __init__(
        self,
        returns: SeriesLike,
        noise: str = "t",
        nu: float | None = None,
        *,
        leverage: bool = False,
        mean: str = "zero",
        priors: Overrides = None,
    ) -> None:
        super().__init__(returns, noise, nu, leverage=leverage, mean=mean, priors=priors)
        self._form = Form(
            float(self._observation.fixed_nu), true_or_false("leverage", leverage), len(self._observation.mean_names)
        )
        defaults = {
            "mu": normal(np.log(self._observation.mean_square), 10.0),
            "phi": beta(5.0, 1.5, -1.0, 1.0),
            "sigma": half_normal(1.0),
        }
        if leverage:
            defaults["rho"] = beta(1.0, 1.0, -1.0, 1.0)
        self._set_priors(defaults)
        self.variables["log_variance"] = ("time",)
        # The grid's transition would change at every step.
        self.preferred = Conditional if leverage else None

    def declare(self, data: Observed) -> None:
        from shiftzoo.models.volatility.declaration import stochastic_volatility

        stochastic_volatility(data, self.priors, np.float64(self._observation.fixed_nu), self.observed)

    def obstacle(self, capability: type) -> str | None:
        if capability is LeavesOneOut and "ar" in self.priors:
            return "each return is part of the next one's mean"
        return super().obstacle(capability)

    def likelihood(self) -> GridLikelihood:
        return GridLikelihood(self, self._observation, self._form)

    def gibbs_chain(self, number: int, chains: int, rng: Generator) -> VolatilityChain:
        return self.particle_chain(number, chains, 0, rng)

    def particle_chain(self, number: int, chains: int, particles: int, rng: Generator) -> VolatilityChain:
        share = (number + 0.5) / chains
        start = [np.log(self._observation.mean_square) + 2 * share - 1, 0.5 + 0.48 * share, 0.8 - 0.7 * share]
        if self._form.leverage:
            start.append(0.4 - share)
        start = self._observation.with_nu([*start, *self._observation.rough_mean], 3 + 30 * share)
        return VolatilityChain(ParameterSpace(self.priors), self.observed, self._form, np.array(start), particles, rng)

    def one_step(self, theta: Array, stop: int, rng: Generator) -> OneStep:
        each = [grid_prediction.one_step(point, self.observed[:stop], self._form, rng) for point in theta]
        log_density, predicted, updated, nu = np.stack(each, axis=1)
        means = self._observation.means(ParameterSpace(self.priors).split(theta), self.observed)
        means = np.broadcast_to(np.nan_to_num(means[:, :stop]), nu.shape)
        return OneStep(log_density, StudentT(means, predicted, nu), StudentT(means, updated, nu))

    def leave_one_out(self, draws: Draws) -> Array:
        y = self.observed
        theta = ParameterSpace(self.priors).join(draws)
        return np.array([grid_prediction.leave_one_out(point, y, self._form) for point in theta])

    def dynamics(self) -> Dynamics:
        start = partial(stochastic_filter.start, self._form.leverage)
        constants = stochastic_filter.constants_of(self._form)
        rows = with_last_seen(self.observed) if "ar" in self.priors else self.observed[:, None].copy()
        size = 3 if self._form.leverage else 1
        return Dynamics(ParameterSpace(self.priors), start, self.step_kernel(), constants, rows, "log_variance", size)

    @staticmethod
    def step_kernel() -> Callable[..., None]:
        return stochastic_filter.step

    next_row = staticmethod(stochastic_filter.next_row)

    def findings(self, draws: Draws, tables: Draws) -> StochasticFindings:
        return StochasticFindings(self, draws, tables, self._observation, self._form)

    def simulate(self, parameters: Draws, rng: Generator) -> Draws:
        point = point_of(ParameterSpace(self.priors).join(parameters)[0], self._form)
        shocks = rng.standard_normal(len(self.y))
        standardised = noise.draw(point.nu, len(self.y), rng)
        v = simulate_path(shocks, np.where(self.scored, standardised, np.nan), point)
        return {"log_variance": v, "y": self._with_mean(parameters, np.exp(v / 2) * standardised)}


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
    ['particle-gibbs', 'nuts', 'particle', 'dual', 'laplace', 'advi', 'pymc']
    """

    def __init__(
        self,
        returns: SeriesLike,
        noise: str = "t",
        nu: float | None = None,
        *,
        scale: float | None = None,
        priors: Overrides = None,
    ) -> None:
        super().__init__(returns, noise, nu, scale=scale, priors=priors)
        self.scale = np.sqrt(self._observation.mean_square) if scale is None else number_between("scale", scale, 0)
        self._observation = self._observation._replace(mean_square=self.scale**2)
        mean = {"a": beta(5.0, 1.5, -1.0, 1.0), "b": normal(0.0, 0.25)}
        covariance = {"gamma": gamma(1.0, 5.0), "length_scale": log_normal(3.0, 0.35)}
        self._set_priors(mean | covariance | {"sigma": half_normal(0.5)})
        self.variables |= {"log_variance": ("time",), "basis_weights": ("basis",)}
        self.coords["basis"] = pd.RangeIndex(basis.SIZE)
        refuse_improper(
            {"length_scale": self.priors["length_scale"]},
            "every very long scale fits alike, so the posterior would be improper too",
        )
        self.auxiliary = {"standard_weights": ("basis",), "v": ("step",)}
        if self._observation.fixed_nu != np.inf:
            self.auxiliary["process_scale"] = ()
        # The path begins a step before the first return.
        self.coords["step"] = pd.RangeIndex(len(self.y) + 1)

    def declare(self, data: Observed) -> None:
        from shiftzoo.models.volatility.declaration import t_process_volatility

        t_process_volatility(
            data,
            self.priors,
            np.float64(self._observation.fixed_nu),
            with_lags(self.observed)[:, 1] / self.scale,
            self.scale,
        )

    def draw_auxiliary(self, draws: Draws, rng: Generator) -> Draws:
        path = draws["log_variance"] - 2 * np.log(self.scale)
        drawn = {"v": np.column_stack([draw_initial_state(draws, path[:, 0], rng), path])}
        if "process_scale" in self.auxiliary:
            drawn["process_scale"] = draw_process_scale(draws, self._observation.nu_draws(draws), rng)
        amplitude = np.sqrt(draws["gamma"] * drawn.get("process_scale", 1.0))
        return drawn | {"standard_weights": draws["basis_weights"] / amplitude[:, None]}

    def joint_likelihood(self) -> JointLikelihood:
        return JointLikelihood(self, self._observation, self.scale)

    def particle_chain(self, number: int, chains: int, particles: int, rng: Generator) -> ProcessChain:
        share = (number + 0.5) / chains
        point = [0.4 + 0.55 * share, 0.0, 0.3 - 0.29 * share, 3.0, 0.6 - 0.5 * share]
        start = np.array(self._observation.with_nu(point, 3 + 30 * share))
        space = ParameterSpace(self.priors)
        return ProcessChain(
            space, with_lags(self.observed), self.scale, float(self._observation.fixed_nu), start, particles, rng
        )

    def predict_onward(self, draws: Draws, rng: Generator) -> OneStep:
        return continue_filter(draws, self._observation.nu_draws(draws), with_lags(self.observed), self.scale, rng)

    def dynamics(self) -> Dynamics:
        constants = np.array([self._observation.fixed_nu, 2 * np.log(self.scale)])
        start = partial(t_process_filter.start, constants)
        form = (ParameterSpace(self.priors), start, self.step_kernel(), constants, with_lags(self.observed))
        return Dynamics(*form, "log_variance", t_process_filter.STATE_SIZE, complete=t_process_filter.complete)

    @staticmethod
    def step_kernel() -> Callable[..., None]:
        return t_process_filter.step

    @staticmethod
    def next_row(value: float, last_row: Array) -> Array:
        return np.array([value or np.nan, np.nan_to_num(last_row[0])])

    def findings(self, draws: Draws, tables: Draws) -> ProcessFindings:
        return ProcessFindings(self, draws, tables, self._observation)

    def simulate(self, parameters: Draws, rng: Generator) -> Draws:
        a, b, length, sigma = (parameters[name] for name in ("a", "b", "length_scale", "sigma"))
        nu = np.asarray(parameters.get("nu", self._observation.fixed_nu))
        process_scale = t_process_filter.draw_scale(nu, rng)
        weights = np.sqrt(parameters["gamma"] * process_scale) * rng.standard_normal(basis.SIZE)
        path = rng.standard_normal(len(self.y))
        returns = noise.draw(nu, len(self.y), rng)
        v = np.float64(rng.standard_normal())
        x = np.float64(0)
        level = 2 * np.log(self.scale)
        unstored = {"earlier_log_variance": np.asarray(v + level), "process_scale": process_scale}
        for t, missing in enumerate(np.isnan(self.observed)):
            path[t] = v = a * v + b * x + weights @ basis.features(v, x, np.asarray(length)) + sigma * path[t]
            returns[t] *= np.exp(min(v, 100) / 2)
            x = returns[t] * (not missing)
        return unstored | {"log_variance": path + level, "basis_weights": weights, "y": returns * self.scale}

    def resolved_arguments(self) -> dict[str, object]:
        return super().resolved_arguments() | {"scale": self.scale}


class Garch(VolatilityModel):
    """The variance is ``omega``, plus ``alpha`` times ``p`` past squared returns, plus ``beta`` times ``q`` of its own.

    Parameters
    ----------
    returns : array_like
        Oldest first. NaN marks a missing one.
    p : int, default 1
        Lags of the squared returns.
    q : int, default 1
        Lags of the variance.
    noise : {"t", "normal"}, default "t"
        The distribution of a return, given its variance.
    nu : float, optional
        The t's degrees of freedom, above 2. By default they are estimated.
    asymmetric : bool, default False
        Give the last square the weight ``alpha + gamma`` after a fall. That sum has the prior ``alpha_fall``.
    mean : {"zero", "constant", "ar1"}, default "zero"
        The returns' mean: zero, ``intercept``, or that plus ``ar`` times the last return. "ar1" takes the first
        return as given.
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
        Option("asymmetric", "flag", "Weigh a fall and a rise differently."),
        MEAN_OPTION,
    )
    _zeros_are_missing = False

    def __init__(
        self,
        returns: SeriesLike,
        p: int = 1,
        q: int = 1,
        noise: str = "t",
        nu: float | None = None,
        *,
        asymmetric: bool = False,
        mean: str = "zero",
        start_variance: float | None = None,
        priors: Overrides = None,
    ) -> None:
        given = {"asymmetric": asymmetric, "mean": mean, "start_variance": start_variance, "priors": priors}
        super().__init__(returns, noise, nu, p=p, q=q, **given)
        self.p = whole_number("p", p)
        self.q = whole_number("q", q, 0)
        if p + q + 2 > self.y.count():
            raise InputError(f"p = {p} and q = {q} are too many lags for {self.y.count()} returns")
        if start_variance is None:
            early = errors(self._observation.rough_mean, np.array(self.observed))[self.scored][:_BACKCAST_RETURNS] ** 2
            start_variance = (
                np.average(early, weights=_BACKCAST_DECAY ** np.arange(len(early))) or self._observation.mean_square
            )
        self.start_variance = number_between("start_variance", start_variance, 0)
        lags = {name: count for name, count in (("alpha", p), ("beta", q)) if count}
        defaults = {name: beta(1.0, float(count), shape=(count,)) for name, count in lags.items()}
        asymmetric = true_or_false("asymmetric", asymmetric)
        if asymmetric:
            defaults["alpha_fall"] = beta(1.0, float(p))
            lags["gamma"] = 1
        self._set_priors({"omega": half_normal(self._observation.mean_square)} | defaults)
        begin = int(np.argmax(self.scored)) if mean == "ar1" else 0
        self._form = garch_recursion.Form(
            self.p,
            self.q,
            asymmetric,
            len(self._observation.mean_names),
            float(self._observation.fixed_nu),
            float(self.start_variance),
            begin,
        )
        for name, count in lags.items():
            self.variables[name] = (f"{name}_lag",)
            self.coords[f"{name}_lag"] = pd.RangeIndex(1, count + 1)

    def declare(self, data: Observed) -> None:
        from shiftzoo.models.volatility.declaration import garch

        garch(
            data,
            self.priors,
            np.float64(self._observation.fixed_nu),
            self.observed,
            self.start_variance,
            self._form.begin,
        )

    def likelihood(self) -> GarchLikelihood:
        return GarchLikelihood(self, self._observation, self._form)

    def one_step(self, theta: Array, stop: int, rng: Generator) -> OneStep:
        y = np.array(self.observed[:stop])
        variance = np.array([garch_recursion.variances(point, y, self._form)[0] for point in theta])
        draws = ParameterSpace(self.priors).split(theta)
        nu = self._observation.nu_draws(draws)[:, None]
        means = np.nan_to_num(self._observation.means(draws, self.observed)[:, :stop])
        return single_component(np.where(self.scored[:stop], y, np.nan), means, np.sqrt(variance * (1 - 2 / nu)), nu)

    def mle(self) -> GarchEstimate:
        """Maximum likelihood, with ``alpha``, ``beta`` and half of ``gamma`` summing to at most one.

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
        return maximise(self, self._observation, self.likelihood(), self._form)

    def findings(self, draws: Draws, tables: Draws) -> GarchFindings:
        return GarchFindings(self, draws, tables, self._observation, self._form)

    def simulate(self, parameters: Draws, rng: Generator) -> Draws:
        theta = ParameterSpace(self.priors).join(parameters)[0]
        derived = {name: x[0] for name, x in self.likelihood().draw_latents(theta[None], rng).items()}
        drawn = garch_recursion.simulate(theta, self.scored, self._form, rng)
        return derived | {"y": self._with_mean(parameters, drawn)}

    def resolved_arguments(self) -> dict[str, object]:
        return super().resolved_arguments() | {"start_variance": self.start_variance}
