"""The distribution of a return given its variance: the mean and the noise."""

from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import Array, Draws
from shiftzoo.models.volatility import mean
from shiftzoo.models.volatility.noise import ESTIMATED


class ObservationModel(NamedTuple):
    """The choice of noise and mean, with the rough estimates that the priors and the starting points follow."""

    fixed_nu: float  # infinite for normal noise, or `ESTIMATED`
    mean_names: tuple[str, ...]  # the mean's parameters
    rough_mean: Array  # their least-squares values
    mean_square: float  # of the returns about that mean

    def means(self, draws: Draws, observed: Array) -> Array:
        """For each draw, the mean of each return and of the one after the last."""
        if not self.mean_names:
            return np.zeros((1, len(observed) + 1))
        y = np.array(observed)
        coefficients = np.column_stack([draws[name] for name in self.mean_names])
        return np.array([mean.predictions(row, y) for row in coefficients])

    def nu_draws(self, draws: Draws) -> Array:
        """The degrees of freedom for each draw, whether they are estimated or fixed."""
        if "nu" in draws:
            return draws["nu"]
        return np.full(len(next(iter(draws.values()))), self.fixed_nu)

    def with_nu(self, point: list[float], nu: float = 8.0) -> list[float]:
        """A point in the parameters' space, with ``nu`` at its end if that is estimated."""
        return [*point, nu] if self.fixed_nu == ESTIMATED else point
