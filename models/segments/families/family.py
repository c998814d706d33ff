"""The contract of a family of segments."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from shiftzoo.models.core.counts import quantile_residuals
from shiftzoo.models.core.model import Observed
from shiftzoo.models.core.priors import ParameterSpace, Prior, families
from shiftzoo.models.core.priors.improper import refuse_improper
from shiftzoo.models.core.residuals import Residuals
from shiftzoo.models.engines.numerics import Array, Draws, Generator, kernel

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable
    from scipy.stats.distributions import rv_frozen

# How far, in log probability, a segment's start must fall behind to be pruned, where no bound is proven.
PRUNING_MARGIN = 100.0
# Stands in for a shared parameter or a rate of changes that the model lacks. It is valid as either.
UNUSED_PARAMETER = 0.5
_FAMILY_CODES = {
    "Normal": families.NORMAL,
    "Gamma": families.GAMMA,
    "InverseGamma": families.INVERSE_GAMMA,
    "Beta": families.BETA,
}


class Statistics(NamedTuple):
    """What a family's compiled functions get. ``sums`` has a column for each observed point, and one more."""

    sums: Array
    constants: Array


class Layout(NamedTuple):
    """What a family's declaration gets besides the data, for the observed points."""

    first: "TensorVariable"  # the first point of each one's segment
    shared: "TensorVariable"  # None if the family has no shared parameter
    known: dict[str, "Array | TensorVariable"]
    owners: Array  # for each time, the observed point whose segment it shares


class Stretches(NamedTuple):
    """The segments of some draws, with an entry for each. All but ``rows`` are positions along ``time``."""

    rows: Array  # the draw that it belongs to
    first: Array  # of its first observed point
    earliest: Array  # before that, where it begins with missing points
    latest: Array


def running_sums(*terms: Array) -> Array:
    """A row for each term, from zero, so that a segment's total is the difference of two columns."""
    sums = np.zeros((len(terms), len(terms[0]) + 1))
    np.cumsum(terms, axis=1, out=sums[:, 1:])
    return sums


@kernel
def _nothing_to_prepare(sums: Array, constants: Array, shared: float, scratch: Array, whole: bool) -> float:
    return PRUNING_MARGIN


class SegmentFamily(ABC):
    """A kind of segment: its sufficient statistics, marginal likelihood, draw, distribution and declaration.

    Besides the abstract methods, a subclass sets ``log_marginals`` to the static ``numba.njit`` function ``(out,
    sums, constants, shared, scratch, first, stop)``. It writes into ``out[i]`` the log marginal likelihood of the
    observed points from ``first + i`` up to ``stop``. See examples/own_segments.py.

    Parameters
    ----------
    values : ndarray
        The observed points.
    known : dict of ndarray
        What else is known of each, such as its ``time``.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo import extend
    >>> issubclass(sz.RateShift.family, extend.SegmentFamily)
    True
    """

    # The name of the one parameter that the segments share, if there is one.
    shared: ClassVar[str | None] = None
    # For each prior that is integrated out, the family that it must have.
    conjugate: ClassVar[dict[str, str]] = {}
    # Whether a segment's log marginal costs more than looking it up.
    costly: ClassVar[bool] = True
    pruning: ClassVar[str] = "by a wide margin that is not proven"
    log_marginals: ClassVar[Callable[..., None]]
    prepare: ClassVar[Callable[..., float]] = staticmethod(_nothing_to_prepare)

    def __init__(self, values: Array, known: Draws) -> None:
        self.values = values
        self.known = known
        self.priors = self.default_priors()

    @abstractmethod
    def default_priors(self) -> dict[str, Prior]:
        """The model puts any overrides in their place, in ``priors``."""

    @abstractmethod
    def statistics(self, season: Array | float) -> tuple[Array, Array]:
        """The running sums of the sufficient statistics, and a vector of constants. ``season`` may be zero."""

    @abstractmethod
    def draw(self, statistics: Statistics, starts: Array, stops: Array, shared: Array, rng: Generator) -> Draws:
        """The parameters of each segment ``[start, stop)`` from their posterior: for an empty one, the prior."""

    @abstractmethod
    def distribution(self, paths: Draws, known: Draws, shared: Array) -> "rv_frozen":
        """The frozen SciPy distribution of the observations. Its arguments broadcast against each other."""

    @abstractmethod
    def declare(self, data: Observed, layout: Layout) -> None:
        """Adds the segments' parameters, a path over ``time`` for each, and the observed ``y``."""

    def paths(self, parameters: Draws, known: Draws) -> Draws:
        """The posterior variables at some points, from their segments' parameters. The last must be constant in one."""
        return parameters

    def dimensions(self) -> dict[str, tuple[str, ...]]:
        empty = np.zeros(1, int)
        shared = np.full(1, self.guesses()[0][0])
        drawn = self.draw(Statistics(*self.statistics(0.0)), empty, empty, shared, np.random.default_rng(0))
        return dict.fromkeys(drawn, ("time",))

    @cached_property
    def path_names(self) -> list[str]:
        """The posterior variables that run over time."""
        return [name for name, dims in self.dimensions().items() if dims]

    def free_dimensions(self) -> dict[str, tuple[str, ...]]:
        """The free variables that `declare` adds for each point, with their further dimensions.

        By default a parameter ``x`` that is its own path comes from the variable ``segment_x``, if that has a prior.
        """
        if type(self).paths is not SegmentFamily.paths:
            return {}
        declared = {f"segment_{name}": dims[1:] for name, dims in self.dimensions().items()}
        return {name: dims for name, dims in declared.items() if name in self.priors}

    def free_variables(self, parameters: Draws, shared: Array, rng: Generator) -> Draws:
        """Each of `free_dimensions`, from which `declare` makes these parameters. They are as `draw` gives them."""
        return {f"segment_{name}": values for name, values in parameters.items() if f"segment_{name}" in self.priors}

    def segment_parameters(self, draws: Draws, segments: Stretches, times: Array, rng: Generator) -> Draws:
        """The parameters as `draw` gave them, from the posterior variables. The inverse of `paths`."""
        return {name: draws[name][segments.rows, segments.first] for name in self.path_names}

    def check_priors(self) -> None:
        """Raises an `InputError` for an override that would leave no posterior."""
        own = {name: prior for name, prior in self.priors.items() if name not in (self.shared, "season_weight")}
        refuse_improper(own, "its arbitrary height would set the probability of a change")

    def guesses(self) -> list[tuple[float, float]]:
        """Pairs of the shared parameter and a number of changes, one for each way to explain the data."""
        typical = 0.0
        if self.shared:
            space = ParameterSpace({self.shared: self.priors[self.shared]})
            typical = np.median(space.constrain(space.draw_starts(99, np.random.default_rng(0))))
        return [(float(typical), 0.5), (float(typical), 5.0)]

    def non_conjugate_prior(self) -> str | None:
        for name, family in self.conjugate.items():
            prior = self.priors[name]
            is_shifted = family != "Normal" and prior.shift
            is_stretched = family == "Beta" and prior.scale != 1
            if prior.family != _FAMILY_CODES[family] or is_shifted or is_stretched:
                article = "an" if family[0] == "I" else "a"
                return f"it needs {article} {family} prior for {name}"
        return None

    def draw_from_prior(self, count: int, shared: Array, rng: Generator) -> Draws:
        empty = np.zeros(count, int)
        return self.draw(Statistics(*self.statistics(0.0)), empty, empty, shared, rng)

    def last_parameters(self, draws: Draws, time: float) -> Draws:
        """Of the segment that holds the last point, which is at ``time``."""
        return {name: draws[name][:, -1] for name in self.dimensions()}

    def predict(self, parameters: Draws, at: Array, fresh: Array, shared: Array) -> "rv_frozen":
        """The distribution of the observed points ``at``, given those before. ``fresh`` marks a segment's first."""
        known: dict[str, Any] = {name: values[at] for name, values in self.known.items()}
        known["season"] = 0.0
        return self.distribution(self.paths(parameters, known), known, shared)

    def observe(
        self, paths: Draws, known: Draws, shared: Array, fresh: Array, error: Array | float, rng: Generator
    ) -> Array:
        """New observations, (draws, points). ``error`` is the last one's gap from its mean, for noise with memory."""
        return np.asarray(self.distribution(paths, known, shared).rvs(fresh.shape, rng), dtype=float)

    def season_terms(
        self, paths: Draws, season: Array, waves: Array, shared: float, fresh: Array
    ) -> tuple[float, Array, Array]:
        """The log likelihood of the observed points, and its gradient and information in the season's weights."""
        raise NotImplementedError

    def residuals(self, number: Array, estimates: Draws, season: Array, shared: float) -> Residuals:
        """For the observed points, given the ``number`` of each one's regime and the paths that it reports."""
        distribution = self.distribution(estimates, self.known | {"season": season}, np.asarray(shared))
        through = distribution.cdf(self.values)
        sd = np.maximum(distribution.std(), 1e-12)
        below = distribution.cdf(self.values - 1) if hasattr(distribution.dist, "pmf") else through
        return Residuals(quantile_residuals(below, through, (self.values - distribution.mean()) / sd))

    def second_opinion(self, season: Array | float, shared: float) -> Statistics | None:
        """The statistics under a prior that expects small changes, where the default may be vague."""
        return None


def gaussian_season_terms(errors: Array, waves: Array, sd: Array | float) -> tuple[float, Array, Array]:
    """`SegmentFamily.season_terms` for independent normal errors."""
    errors = errors / sd
    waves = waves / np.reshape(sd, (-1, 1))
    return float(-0.5 * errors @ errors), errors @ waves, waves.T @ waves
