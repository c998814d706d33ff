"""A likelihood made of one numba kernel, and its entry into PyMC."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from shiftzoo.models.core.arrays import Array, Draws, Generator
from shiftzoo.models.core.parameters import ParameterSpace


class CompiledLikelihood(ABC):
    """``kernel(theta, y, gradient, *constants)`` returns the log likelihood, and fills ``gradient`` unless empty."""

    # False where the constants sum the series up, and the kernel never looks at it.
    reads_series: ClassVar[bool] = True

    def __init__(self, space: ParameterSpace, kernel: Callable[..., float], y: Array, *constants: Any) -> None:
        self.space = space
        self.kernel = kernel
        self.y = np.array(y)
        self.constants = constants

    def log_likelihood(self, theta: Array) -> Array:
        no_gradient = np.empty(0)
        return np.array(
            [self.kernel(point, self.y, no_gradient, *self.constants) for point in np.array(theta, float, order="C")]
        )

    def value_and_gradient(self, theta: Array) -> tuple[float, Array]:
        gradient = np.zeros(len(theta))
        return self.kernel(theta, self.y, gradient, *self.constants), gradient

    @abstractmethod
    def starting_points(self) -> Array: ...

    def draw_latents(self, theta: Array, rng: Generator) -> Draws:
        return {}
