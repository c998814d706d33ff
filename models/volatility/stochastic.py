"""Stochastic volatility: the log variance is a first-order autoregression."""

from collections.abc import Callable
from typing import Any

import numpy as np

from shiftzoo.models.core import stacks
from shiftzoo.models.core.arrays import Array, Draws, Generator, vector_kernel
from shiftzoo.models.core.capabilities import Conditional, Dynamics
from shiftzoo.models.core.compiled import CompiledLikelihood
from shiftzoo.models.core.lanes import WIDTH, load, store
from shiftzoo.models.core.overrides import Overrides
from shiftzoo.models.core.parameters import ParameterSpace
from shiftzoo.models.core.priors import beta, half_normal, normal
from shiftzoo.models.volatility import grid_prediction, grid_smoother, noise
from shiftzoo.models.volatility.base import VolatilityModel
from shiftzoo.models.volatility.findings import VolatilityFindings
from shiftzoo.models.volatility.stochastic_gibbs import VolatilityChain


class StochasticVolatility(VolatilityModel):
    """Returns of variance ``exp(v)``, where ``v[t] = mu + phi (v[t-1] - mu) + N(0, sigma**2)``.

    ``noise`` is "t" or "normal". The t's ``nu`` is estimated unless given. Exact zeros count as missing.
    """

    def __init__(self, returns: Any, noise: str = "t", nu: float | None = None, *, priors: Overrides = None) -> None:
        super().__init__(returns, noise, nu, priors=priors)
        level = np.log(self._mean_square)
        self._set_priors({"mu": normal(level, 10.0), "phi": beta(5.0, 1.5, -1.0, 1.0), "sigma": half_normal(1.0)})
        self.variables["log_variance"] = ("time",)

    def to_pymc(self, marginal: bool = False) -> Any:
        """The ``pm.Model``. With ``marginal``, the grid filter integrates the path out."""
        pm = stacks.pymc()
        model, seen, dims = self._empty_pymc()
        with model:
            parameters = self._declare_priors()
            if marginal:
                self._declare_marginal(list(parameters.values()), seen, dims)
                return model
            mu, phi, sigma = (parameters[name] for name in ("mu", "phi", "sigma"))
            start = pm.Normal.dist(mu, sigma / pm.math.sqrt(1 - phi**2))
            rho = pm.math.stack([mu * (1 - phi), phi])
            v = pm.AR("log_variance", rho, sigma, constant=True, init_dist=start, dims="time")
            self._declare_returns(pm.math.exp(v), parameters, seen, dims)
        return model

    def likelihood(self) -> "_GridLikelihood":
        return _GridLikelihood(self)

    def gibbs_chain(self, number: int, chains: int, rng: Generator) -> VolatilityChain:
        share = (number + 0.5) / chains
        start = [np.log(self._mean_square) + 2 * share - 1, 0.5 + 0.48 * share, 0.8 - 0.7 * share]
        start = self._with_nu(start, 3 + 30 * share)
        return VolatilityChain(ParameterSpace(self.priors), self.observed, self._fixed_nu, np.array(start), rng)

    def one_step(self, theta: Array, stop: int, rng: Generator) -> Array:
        y = self.observed[:stop]
        return np.stack([grid_prediction.one_step(point, y, self._fixed_nu, rng) for point in theta], axis=1)

    def leave_one_out(self, draws: Draws) -> Array:
        y, theta = self.observed, ParameterSpace(self.priors).join(draws)
        return np.array([grid_prediction.leave_one_out(point, y, self._fixed_nu) for point in theta])

    def dynamics(self) -> Dynamics:
        rows = self.observed[:, None].copy()
        return Dynamics(ParameterSpace(self.priors), _start, _step, np.array([self._fixed_nu]), rows, "log_variance")

    @staticmethod
    def step_kernel() -> Callable[..., None]:
        return _step

    @staticmethod
    def next_row(value: float, last_row: Array) -> Array:
        return np.array([value or np.nan])

    def obstacle(self, capability: type) -> str | None:
        return self._uncompiled_prior() if capability is Conditional else None

    def findings(self, draws: Draws, tables: Draws) -> "_Findings":
        return _Findings(self, draws, tables)

    def _simulate(self, parameters: Draws, rng: Generator) -> Draws:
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


class _Findings(VolatilityFindings[StochasticVolatility]):
    def _filtered(self, draws: Draws, rng: Generator) -> Array:
        theta = ParameterSpace(self.model.priors).join(draws)
        return grid_smoother.draw_paths(theta, self.model.observed, self.model._fixed_nu, False, rng)

    def _onward(self, draws: Draws, rows: Array, rng: Generator) -> Any:
        mu, phi, sigma = (draws[name][rows] for name in ("mu", "phi", "sigma"))
        v = draws["log_variance"][rows, -1]
        while True:
            v = mu + phi * (v - mu) + sigma * rng.standard_normal(len(v))
            yield np.exp(v)


def _start(theta: Array, rng: Generator) -> Array:
    mu, phi, sigma = theta[:3]
    return (mu + sigma / np.sqrt(np.maximum(1 - phi**2, 1e-15)) * rng.standard_normal(len(mu)))[None]


@vector_kernel
def _step(states: Array, theta: Array, constants: Array, row: Array, shocks: Array, log_density: Array) -> None:
    square, fixed_nu, last = row[0] * row[0], constants[0], len(theta) - 1
    if theta.shape[1] == 1:
        mu, phi, sigma, nu = theta[0, 0], theta[1, 0], theta[2, 0], noise.nu_of(theta[:, 0], fixed_nu)
        constant, whole = noise.log_constant(nu), len(log_density) - len(log_density) % WIDTH
        # In lanes, normal noise skips the t's logarithm. The compiler's own vectors would take both branches.
        for i in range(0, whole, WIDTH):
            moved = mu + phi * (load(states, i) - mu) + sigma * load(shocks, i)
            store(states, i, moved)
            store(log_density, i, constant + noise.log_kernel_if_seen(square, moved, nu))
        for i in range(whole, len(log_density)):
            states[0, i] = v = mu + phi * (states[0, i] - mu) + sigma * shocks[0, i]
            log_density[i] = constant + noise.log_kernel(square, v, nu)
        return
    for i in range(len(log_density)):
        states[0, i] = theta[0, i] + theta[1, i] * (states[0, i] - theta[0, i]) + theta[2, i] * shocks[0, i]
    for i in range(len(log_density)):
        nu = theta[last, i] if fixed_nu == noise.ESTIMATED else fixed_nu
        log_density[i] = noise.log_constant(nu) + noise.log_kernel(square, states[0, i], nu)
