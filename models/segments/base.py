"""What the two segment models share. A change may follow any observed point but the last."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.models.core.capabilities import ExactPosterior, OneByOne, Sequential, Workers
from shiftzoo.models.core.errors import InputError, whole_number
from shiftzoo.models.core.model import Model, Option
from shiftzoo.models.core.numerics import Array, Draws, Generator
from shiftzoo.models.core.numerics.segment_costs import Segments
from shiftzoo.models.core.numerics.segmentation import FREE
from shiftzoo.models.core.predictions import OneStep, StudentT
from shiftzoo.models.core.priors import ParameterSpace, Prior, beta, resolve_priors
from shiftzoo.models.segments import prediction
from shiftzoo.models.segments.exact import exact_posterior
from shiftzoo.models.segments.gibbs import SegmentChain
from shiftzoo.models.segments.likelihood import SegmentLikelihood


class LinePrior(NamedTuple):
    """A line starts about ``reach`` sigmas from ``centre``, and moves as far again in ``span`` steps."""

    centre: float
    reach: float
    span: float

    def draw(self, variance: Prior, count: int, rng: Generator) -> tuple[Array, Array, Array]:
        """The start, slope and sigma of new segments."""
        sigma = np.sqrt(variance.draw(count, rng)[:, 0])
        return rng.normal(self.centre, self.reach * sigma), rng.normal(0, self.reach / self.span * sigma), sigma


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
        self.priors = resolve_priors(defaults, self.arguments["priors"])
        self.variables = {"n_changes": (), **dict.fromkeys(self._parameter_names, ()), "mean": ("time",)}

    def likelihood(self) -> SegmentLikelihood:
        self._require_conjugacy("the segments")
        space = ParameterSpace({name: self.priors[name] for name in self._parameter_names})
        return SegmentLikelihood(
            space, self.observed, self._segments(), self._fixed, self._centre, self._scale, self._guesses
        )

    def exact_posterior(self, workers: Workers | None = None) -> ExactPosterior:
        return exact_posterior(self.likelihood(), workers or OneByOne())

    def gibbs_chain(self, number: int, chains: int, rng: Generator) -> SegmentChain:
        return SegmentChain(self.likelihood(), number, rng)

    def one_step(self, theta: Array, stop: int, rng: Generator) -> OneStep:
        likelihood, seen = self.likelihood(), self._seen[self._seen < stop]
        segments = likelihood.segments._replace(values=likelihood.segments.values[: len(seen)])
        log_density, components = np.zeros((len(theta), stop)), np.zeros((2, 3, len(theta), stop))
        for i, (shared, rate) in enumerate(theta):
            log_density[i, seen], components[:, :, i, seen] = prediction.one_step(
                segments, shared / likelihood.unit, rate, rng
            )
        log_density[:, seen] -= np.log(self._scale)
        predicted, updated = (
            StudentT(self._centre + self._scale * at, self._scale * sd, nu) for at, sd, nu in components
        )
        return OneStep(log_density, predicted, updated)

    def obstacle(self, capability: type) -> str | None:
        if capability is Sequential and self._fixed != FREE:
            return "a fixed n_changes belongs to the whole series, and predicts no single step; leave it out"
        return super().obstacle(capability)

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


def spread_of(values: Array) -> float:
    """The sd, or for a constant series any positive number of its own size."""
    return float(np.std(values - values[0]) or 1e-6 * abs(values[0]) or 1.0)
