"""The distribution of a series whose log has Student-t noise, which PyMC lacks."""

import pymc as pm
import pytensor.tensor as pt

from shiftzoo.models.structural.components.base import Tensor


class LogStudentT:
    """The exponential of a Student-t, called as PyMC's own distributions are."""

    def __new__(cls, name: str, nu: Tensor, mu: Tensor, sigma: Tensor, **rest: Tensor) -> Tensor:
        return pm.CustomDist(name, nu, mu, sigma, dist=cls._exponential, **rest)

    @classmethod
    def dist(cls, nu: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
        return pm.CustomDist.dist(nu, mu, sigma, dist=cls._exponential)

    @staticmethod
    def _exponential(nu: Tensor, mu: Tensor, sigma: Tensor, size: Tensor) -> Tensor:
        return pt.exp(pm.StudentT.dist(nu, mu=mu, sigma=sigma, size=size))
