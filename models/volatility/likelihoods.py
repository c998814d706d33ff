"""The volatility models' compiled likelihoods, with their starting points and latents."""

import numpy as np

from shiftzoo.models.core.likelihood import CompiledLikelihood
from shiftzoo.models.core.priors import ParameterSpace, normal
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.volatility import basis, garch_recursion, grid_smoother, leverage
from shiftzoo.models.volatility.base import VolatilityModel
from shiftzoo.models.volatility.mean import with_lags
from shiftzoo.models.volatility.observation import ObservationModel
from shiftzoo.models.volatility.t_process_joint import guide_path, log_likelihood, unroll


class GridLikelihood(CompiledLikelihood):
    def __init__(self, model: VolatilityModel, observation: ObservationModel, form: leverage.Form) -> None:
        super().__init__(ParameterSpace(model.priors), grid_smoother.log_likelihood, model.observed, form)
        self._observation = observation
        self._form = form

    def starting_points(self) -> Array:
        """Slow swings in the variance, and quick ones: either can explain heavy tails."""
        observation = self._observation
        rho = [0.0] if self._form.leverage else []
        mu = np.log(observation.mean_square) if observation.mean_names else np.log(np.nanmedian(self.y**2)) + 1
        points = [[mu, phi, sigma, *rho, *observation.rough_mean] for phi, sigma in [(0.95, 0.25), (0.3, 0.8)]]
        return np.array([observation.with_nu(point) for point in points])

    def draw_latents(self, theta: Array, rng: Generator) -> Draws:
        return {"log_variance": grid_smoother.draw_paths(theta, self.y, self._form, True, rng)}


class JointLikelihood(CompiledLikelihood):
    def __init__(self, model: VolatilityModel, observation: ObservationModel, scale: float) -> None:
        shapes = {"scale_score": (), "standard_weights": (basis.SIZE,), "shocks": (len(model.y) + 1,)}
        space = ParameterSpace(model.priors | {name: normal(0.0, 1.0, shape) for name, shape in shapes.items()})
        y, lagged = (with_lags(model.observed) / scale).T.copy()
        super().__init__(space, log_likelihood, y, lagged, guide_path(y), observation.fixed_nu)
        self._observation = observation
        self._scale = scale

    def starting_points(self) -> Array:
        start = self._observation.with_nu([0.8, 0.0, 0.02, 3.0, 0.2])
        return np.r_[start, np.zeros(self.space.size - len(start))][None]

    def draw_latents(self, theta: Array, rng: Generator) -> Draws:
        paths, amplitudes = zip(*(unroll(point, *self.constants)[:2] for point in theta), strict=True)
        return {
            "log_variance": np.array(paths)[:, 1:] + 2 * np.log(self._scale),
            "basis_weights": np.array(amplitudes)[:, None] * self.space.split(theta)["standard_weights"],
        }


class GarchLikelihood(CompiledLikelihood):
    def __init__(self, model: VolatilityModel, observation: ObservationModel, form: garch_recursion.Form) -> None:
        super().__init__(ParameterSpace(model.priors), garch_recursion.log_likelihood, model.observed, form)
        self._observation = observation
        self._form = form

    def starting_points(self) -> Array:
        observation = self._observation
        p, q, asymmetric, *_ = self._form
        points = []
        for alpha, beta in [(0.08, 0.88), (0.25, 0.2)]:
            omega = observation.mean_square * (1 - alpha - (beta if q else 0.0))
            weights = [alpha / p] * p + [beta / max(q, 1)] * q
            if asymmetric:
                weights.append(alpha / p)
            points.append(observation.with_nu([omega, *weights, *observation.rough_mean]))
        return np.array(points)

    def draw_latents(self, theta: Array, rng: Generator) -> Draws:
        draws = self.space.split(theta)
        return {"gamma": draws["alpha_fall"][:, None] - draws["alpha"][:, :1]} if self._form.asymmetric else {}
