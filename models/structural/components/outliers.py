"""Points that have nothing to do with their neighbours."""

from shiftzoo.models.core.priors import Prior, beta
from shiftzoo.models.structural.components.base import Component, Scale, Tensor


class Outliers(Component):
    """Lets each point, with the small probability ``outlier_rate``, be wild, so that it moves nothing else.

    A wild value has extra noise of the scale ``sigma_outlier``. A wild count is geometric with the mean
    ``outlier_mean`` for each unit of exposure, and wild successes are uniform. ``fit.outlier_probability`` says which
    points are wild.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> from shiftzoo import components as c
    >>> y = np.random.default_rng(0).normal(size=60) + 30 * (np.arange(60) == 20)
    >>> int(sz.fit(sz.Structural(y, [c.Level(), c.Outliers()]), seed=1).outlier_probability.idxmax())
    20
    """

    name = "outliers"
    saturating = ("sigma_outlier", "outlier_mean")

    def __init__(self) -> None:
        pass

    def default_priors(self, scale: Scale) -> dict[str, Prior]:
        """The noise adds the prior of a wild value's size, which is in its terms."""
        return {"outlier_rate": beta(1.0, 49.0)}

    def declare_mixture(self, values: dict[str, Tensor], regular: Tensor, wild: Tensor, **observed: Tensor) -> None:
        """y[t] is wild with probability outlier_rate, and otherwise regular"""
        import pymc as pm

        rate = values["outlier_rate"]
        pm.Mixture("y", [1 - rate, rate], [regular, wild], **observed)
