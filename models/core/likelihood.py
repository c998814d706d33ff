"""Two ways to make a `Likelihood`: from one numba kernel, or from a NumPy function."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from shiftzoo.models.core.priors import ParameterSpace, Prior
from shiftzoo.models.engines.numerics import Array, Draws, Generator


class CompiledLikelihood(ABC):
    """``kernel(theta, y, gradient, *constants)`` returns the log likelihood, and fills ``gradient`` unless empty."""

    # False where the constants sum the series up, and the kernel never looks at it.
    reads_series: ClassVar[bool] = True

    def __init__(self, space: ParameterSpace, kernel: Callable[..., float], y: Array, *constants: object) -> None:
        self.space = space
        self.kernel = kernel
        self.y = np.array(y)
        # Their types differ from one kernel to another.
        self.constants: tuple[Any, ...] = constants

    def log_likelihood(self, theta: Array) -> Array:
        points = np.array(theta, float, order="C")
        no_gradient = np.empty(0)
        return np.array([self.kernel(point, self.y, no_gradient, *self.constants) for point in points])

    def value_and_gradient(self, theta: Array) -> tuple[float, Array]:
        gradient = np.zeros(len(theta))
        return self.kernel(theta, self.y, gradient, *self.constants), gradient

    @abstractmethod
    def starting_points(self) -> Array: ...

    def draw_latents(self, theta: Array, rng: Generator) -> Draws:
        return {}


class NumericalLikelihood:
    """What a model's ``likelihood`` returns, from a NumPy function. The gradient is by central differences.

    A model with latents overrides ``draw_latents(theta, rng)`` to give one draw of each for every row of ``theta``.

    Parameters
    ----------
    priors : dict of Prior
        Of the parameters.
    function : callable
        From a dictionary with n values of each parameter to n log likelihoods, with every constant kept.

    Examples
    --------
    >>> import numpy as np
    >>> from shiftzoo import extend
    >>> likelihood = extend.NumericalLikelihood({"mean": extend.normal(0, 1)}, lambda p: -((p["mean"] - 1) ** 2) / 2)
    >>> likelihood.value_and_gradient(np.zeros(1))[1].round(6)
    array([1.])
    """

    def __init__(self, priors: dict[str, Prior], function: Callable[[Draws], Array]) -> None:
        self.space = ParameterSpace(priors)
        self._function = function

    def log_likelihood(self, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._function(self.space.split(theta))

    def value_and_gradient(self, theta: Array) -> tuple[float, Array]:
        # Steps on the unconstrained scale stay inside each prior's support.
        steps = 1e-5 * self.space.evaluate(self.space.unconstrain(theta[None])[0]).jacobian
        values = self.log_likelihood(np.vstack([theta + np.diag(steps), theta - np.diag(steps), theta]))
        with np.errstate(all="ignore"):
            return values[-1], (values[: len(theta)] - values[len(theta) : -1]) / (2 * steps)

    def starting_points(self) -> Array:
        """The likeliest few of many draws from the prior."""
        theta = self.space.constrain(self.space.draw_starts(500, np.random.default_rng(0)))
        return theta[np.argsort(-self.log_likelihood(theta))[:4]]

    def draw_latents(self, theta: Array, rng: Generator) -> Draws:
        return {}
