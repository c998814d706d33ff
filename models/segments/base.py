"""What the two segment models share. A change may follow any observed point but the last."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from shiftzoo.models.core import stacks
from shiftzoo.models.core.arrays import Array, Draws, Generator
from shiftzoo.models.core.base import Model, Option
from shiftzoo.models.core.capabilities import ExactPosterior, OneByOne, Sequential, Workers
from shiftzoo.models.core.errors import InputError, whole_number
from shiftzoo.models.core.overrides import resolve_priors
from shiftzoo.models.core.priors import Prior, beta
from shiftzoo.models.segments import prediction
from shiftzoo.models.segments.costs import Segments
from shiftzoo.models.segments.exact import exact_posterior
from shiftzoo.models.segments.gibbs import SegmentChain
from shiftzoo.models.segments.likelihood import SegmentLikelihood
from shiftzoo.models.segments.recursion import FREE


class SegmentModel(Model):
    cli_options: ClassVar[tuple[Option, ...]] = (
        Option("n_changes", int, "Fix the number of changes. By default it is inferred."),
    )
    _centre: float
    _scale: float

    def _lay_out(self, n_changes: int | None, defaults: dict[str, Prior]) -> None:
        """The first of ``defaults`` is the parameter that the segments share."""
        self._seen = np.flatnonzero(~np.isnan(self.observed))
        self._fixed = FREE if n_changes is None else whole_number("n_changes", n_changes, 0)
        if self._fixed >= len(self._seen):
            raise InputError(f"{len(self._seen)} observed points cannot hold {n_changes} changes")
        self._parameter_names = [next(iter(defaults))]
        if self._fixed == FREE:
            # No change at all gets half the prior, and each further change halves it again.
            defaults = defaults | {"change_rate": beta(1.0, len(self._seen) - 1.0)}
            self._parameter_names.append("change_rate")
        self.priors = resolve_priors(defaults, self._given["priors"])
        self.variables = {"n_changes": (), **dict.fromkeys(self._parameter_names, ()), "mean": ("time",)}

    def to_pymc(self, marginal: bool = False) -> Any:
        """The ``pm.Model``. With ``marginal``, the recursion sums over the segmentations."""
        pm = stacks.pymc()
        model, seen, dims = self._empty_pymc()
        with model:
            parameters = [self.priors[name].declare(name) for name in self._parameter_names]
            if marginal:
                self._declare_marginal(parameters, seen, dims)
                return model
            import pytensor.tensor as pt

            if self._fixed == FREE:
                change = pm.Bernoulli(
                    "change", parameters[1], shape=len(seen) - 1, initval=np.zeros(len(seen) - 1, int)
                )
            else:
                change = pt.zeros(len(seen) - 1, "int64")
                for j in range(self._fixed):
                    place = pm.DiscreteUniform(f"free_place_{j}", 1, len(seen) - 1 - j)
                    change += pt.eq((1 - change).cumsum(), place) * (1 - change)
            pm.Deterministic("n_changes", change.sum())
            number = pt.concatenate([np.zeros(1, int), change.cumsum()])
            # Every point owns a set of parameters, and a segment uses those of its first.
            self._declare_segments(parameters[0], pt.searchsorted(number, number), dims)
        return model

    def likelihood(self) -> SegmentLikelihood:
        self._require_conjugacy("the segments")
        return SegmentLikelihood(self)

    def exact_posterior(self, workers: Workers | None = None) -> ExactPosterior:
        return exact_posterior(self.likelihood(), workers or OneByOne())

    def gibbs_chain(self, number: int, chains: int, rng: Generator) -> SegmentChain:
        return SegmentChain(self.likelihood(), number, rng)

    def one_step(self, theta: Array, stop: int, rng: Generator) -> Array:
        likelihood, seen = self.likelihood(), self._seen[self._seen < stop]
        segments = likelihood.segments._replace(values=likelihood.segments.values[: len(seen)])
        steps = np.stack(
            [prediction.one_step(segments, shared / likelihood.unit, rate, rng) for shared, rate in theta], axis=1
        )
        steps[0] -= np.log(self._scale)
        steps[[1, 2, 4, 5]] *= self._scale
        steps[[1, 4]] += self._centre
        out = np.zeros((7, len(theta), stop))
        out[..., seen] = steps
        return out

    def obstacle(self, capability: type) -> str | None:
        if capability is Sequential and self._fixed != FREE:
            return "a fixed n_changes belongs to the whole series, and predicts no single step; leave it out"
        return self._prior_obstacle(capability)

    def known_marginals(self) -> dict[str, pd.Series]:
        return {} if self._fixed == FREE else {"n_changes": pd.Series({self._fixed: 1.0})}

    def _standardised(self) -> tuple[Array, Array]:
        return self._seen.astype(float), (self.observed[self._seen] - self._centre) / self._scale

    def _owners(self) -> Array:
        """For each time, the observed point whose segment it shares."""
        return np.minimum(np.searchsorted(self._seen, np.arange(len(self.y))), len(self._seen) - 1)

    def _draw_firsts(self, parameters: Draws, rng: Generator) -> Array:
        """From the prior: for each observed point, the first of its segment."""
        places = len(self._seen) - 1
        if self._fixed == FREE:
            change = rng.random(places) < parameters["change_rate"]
        else:
            change = rng.permutation(places) < self._fixed
        number = np.r_[0, change.cumsum()]
        return np.asarray(np.searchsorted(number, number))

    @abstractmethod
    def _segments(self) -> Segments: ...

    @abstractmethod
    def _guesses(self) -> list[tuple[float, float]]:
        """Pairs of the shared parameter and a number of changes, one for each way to explain the data."""

    @abstractmethod
    def _declare_segments(self, shared: Any, first: Any, dims: str) -> None: ...


def spread_of(values: Array) -> float:
    """The sd, or for a constant series any positive number of its own size."""
    return float(np.std(values - values[0]) or 1e-6 * abs(values[0]) or 1.0)
