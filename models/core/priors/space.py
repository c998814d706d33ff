"""Named priors laid end to end as one vector, on the unconstrained scale."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.priors import families
from shiftzoo.models.core.priors.distributions import Prior
from shiftzoo.models.core.priors.improper import refuse_improper
from shiftzoo.models.engines.numerics import Array, Draws, Generator


class PriorTerms(NamedTuple):
    """At unconstrained points ``z``. Each field has the shape of ``z``, and ``log_prior`` includes the Jacobian."""

    theta: Array
    jacobian: Array  # d theta / d z
    log_prior: Array
    gradient: Array  # d log_prior / d z


class ParameterSpace:
    """Named priors laid end to end as one vector.

    Points are rows of an (n, d) array: ``z`` when unconstrained, ``theta`` on their own scale. ``split`` turns
    ``theta`` into a dictionary, and ``join`` turns it back.

    Parameters
    ----------
    priors : dict of Prior
        In the order of the columns.

    Examples
    --------
    >>> import numpy as np
    >>> from shiftzoo import extend
    >>> extend.ParameterSpace({"a": extend.normal(0, 1), "b": extend.half_normal(1)}).split(np.array([[1, 2]]))
    {'a': array([1]), 'b': array([2])}
    """

    def __init__(self, priors: Mapping[str, Prior]) -> None:
        self.priors = dict(priors)
        self.rows = np.vstack([np.empty((0, 5)), *(prior.rows for prior in priors.values())])
        self.size = len(self.rows)
        ends = np.cumsum([prior.size for prior in priors.values()])
        self.columns = {
            name: slice(end - prior.size, end) for (name, prior), end in zip(priors.items(), ends, strict=True)
        }
        self._densities = [(self.columns[name], p.density) for name, p in priors.items() if p.density]

    def evaluate(self, z: Array) -> PriorTerms:
        """At points along the last axis of ``z``, or with one parameter at every entry."""
        out = families.evaluate_rows(self.rows, np.ascontiguousarray(z).reshape(-1 if z.size else len(z), self.size))
        for columns, density in self._densities:
            theta, slope, log_prior, gradient = out[:, :, columns]
            value, derivative = density(theta.ravel())
            log_prior += value.reshape(theta.shape)
            with np.errstate(all="ignore"):
                gradient += derivative.reshape(theta.shape) * slope
        return PriorTerms(*out.reshape(4, *z.shape))

    def constrain(self, z: Array) -> Array:
        return families.evaluate_rows(self.rows, np.ascontiguousarray(z))[0]

    def unconstrain(self, theta: Array) -> Array:
        return families.unconstrain_rows(self.rows, np.ascontiguousarray(theta, dtype=float))

    def draw(self, n: int, rng: Generator) -> Array:
        """Unconstrained draws from the prior."""
        refuse_improper(self.priors, "nothing can be drawn from it")
        return np.hstack([prior.draw_unconstrained(n, rng) for prior in self.priors.values()])

    def draw_starts(self, n: int, rng: Generator) -> Array:
        """As `draw`, but with points spread widely in the place of draws from an improper prior."""
        return np.hstack([prior.draw_starts(n, rng) for prior in self.priors.values()])

    @property
    def proper(self) -> Array:
        """For each column, whether its prior is proper."""
        return np.array([prior.proper for prior in self.priors.values() for _ in range(prior.size)], bool)

    def split(self, theta: Array) -> Draws:
        return {
            name: theta[..., self.columns[name]].reshape(theta.shape[:-1] + prior.shape)
            for name, prior in self.priors.items()
        }

    def join(self, draws: Mapping[str, Array]) -> Array:
        return np.hstack([np.reshape(draws[name], (-1, prior.size)) for name, prior in self.priors.items()])
