"""A segment model's likelihood, with the segmentation summed out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.likelihood import CompiledLikelihood
from shiftzoo.models.core.priors import ParameterSpace
from shiftzoo.models.engines.numerics import Array, Draws, Generator, kernel
from shiftzoo.models.engines.segmentation import recursions
from shiftzoo.models.engines.segmentation.recursions import Forward
from shiftzoo.models.engines.segmentation.segments import FREE, Segments, pointers, tabulated
from shiftzoo.models.segments.families.family import UNUSED_PARAMETER, SegmentFamily, Statistics

# The most log marginals that are kept in tables, over all values of the shared parameter.
_MOST_TABULATED = 20_000_000


class Timeline(NamedTuple):
    """What a model knows of its series besides the observed values."""

    y: Array
    seen: Array  # the positions of the observed points
    owners: Array  # for each time, the observed point whose segment it shares: after a change, the next one
    known: Draws  # at every time
    clock: Array  # of the observed points, for the hazard
    fixed: int
    min_length: int
    waves: Array  # a row for each time
    thinned: bool

    def segments(self, family: SegmentFamily, statistics: tuple[Array, Array]) -> Segments:
        functions = pointers(family.log_marginals, family.prepare)
        sums, constants = (np.ascontiguousarray(x, dtype=float) for x in statistics)
        return Segments(*functions, sums, constants, self.clock, self.fixed, self.min_length, self.thinned)

    def spread(self, ends: Array, draw: Callable[[Array, Array, Array], Draws]) -> Draws:
        """At each time, its segment's parameters and ``origin``. ``draw`` takes their starts, stops and rows."""
        rows, lasts = np.nonzero(ends)
        starts = np.r_[0, (lasts[:-1] + 1) % ends.shape[1]]
        parameters = draw(starts, lasts + 1, rows) | {"origin": self.known["time"][self.seen[starts]]}
        earliest, latest = self.extent(starts, lasts)
        lengths = latest + 1 - earliest
        return {name: x.repeat(lengths, axis=0).reshape(len(ends), -1, *x.shape[1:]) for name, x in parameters.items()}

    def extent(self, firsts: Array, lasts: Array) -> tuple[Array, Array]:
        """The earliest and the latest position that each segment covers, from its first and last observed point."""
        until = np.r_[0, self.seen[:-1] + 1, len(self.y)]
        return until[firsts], until[lasts + 1] - 1

    def ends(self, path: Array) -> Array:
        """Whether a segment ends at each observed point, from draws of a path that is constant within a segment."""
        ends = np.ones(path.shape, bool)
        np.not_equal(path[:, 1:], path[:, :-1], out=ends[:, :-1])
        ends = ends if len(self.seen) == path.shape[1] else ends[:, self.seen]
        ends[:, -1] = True
        return ends


def posterior_variables(paths: Draws, names: list[str], ends: Array) -> Draws:
    """Those of ``paths`` that are kept. ``last_x`` is the path ``x`` at its end."""
    kept = {name: paths[name] if name in paths else paths[name.removeprefix("last_")][:, -1] for name in names}
    return {"n_changes": ends.sum(axis=1) - 1} | kept


class SegmentLikelihood(CompiledLikelihood):
    """``theta`` is any shared parameter, and then the rate of changes unless their number is fixed.

    It is given the ``season`` at the observed points.
    """

    reads_series = False

    def __init__(
        self, space: ParameterSpace, family: SegmentFamily, timeline: Timeline, season: Array | float = 0.0
    ) -> None:
        self.family = family
        self.timeline = timeline
        self._season = season
        self.statistics = Statistics(*family.statistics(season))
        self.segments = timeline.segments(family, self.statistics)
        self._names = list(family.dimensions())
        self._tables: dict[float, Segments] = {}
        bounds = np.array([prior.support for prior in space.priors.values()]).reshape(-1, 2)
        super().__init__(space, _log_likelihood, timeline.y, self.segments, bool(family.shared), bounds)

    def __reduce__(self) -> tuple[type, tuple[ParameterSpace, SegmentFamily, Timeline, Array | float]]:
        # Another process must find the family's functions for itself.
        return type(self), (self.space, self.family, self.timeline, self._season)

    def unpack(self, theta: Array) -> tuple[Array, Array]:
        """The shared parameter and the rate, from the last axis. A placeholder stands for one that the model lacks."""
        unused = np.full(theta.shape[:-1], UNUSED_PARAMETER)
        shared = theta[..., 0].copy() if self.family.shared else unused
        rate = theta[..., -1].copy() if self.timeline.fixed == FREE else unused
        return shared, rate

    def at(self, theta: Array, reused: bool = False) -> tuple[Segments, float]:
        """The segments and the shared parameter. They are tabulated if that value of it will be ``reused``."""
        shared = float(self.unpack(theta)[0])
        size = len(self.timeline.seen) ** 2 / 2
        reused = (reused or not self.family.shared) and self.family.costly
        if (
            reused
            and not self.timeline.thinned
            and shared not in self._tables
            and size * (50 if self.family.shared else 1) < _MOST_TABULATED
        ):
            self._tables[shared] = tabulated(self.segments, shared)
        return self._tables.get(shared, self.segments), shared

    def forward(self, theta: Array, maximum: bool = False, reused: bool = False) -> Forward:
        return recursions.forward(*self.at(theta, reused), float(self.unpack(theta)[1]), maximum)

    def log_likelihood(self, theta: Array) -> Array:
        return np.array([self.forward(point).log_evidence for point in theta])

    def segmentations(self, theta: Array, sums: Forward, count: int, rng: Generator) -> Array:
        return recursions.trace_back(*self.at(theta), sums, rng, count, False)

    def unthinned(self) -> "SegmentLikelihood":
        return type(self)(self.space, self.family, self.timeline._replace(thinned=False), self._season)

    def best(self, theta: Array) -> Array:
        """The likeliest segmentation at these parameters."""
        return recursions.trace_back(*self.at(theta), self.forward(theta, True), np.random.default_rng(0), 1, True)[0]

    def given(self, theta: Array, ends: Array) -> Array:
        """The log probability of each segmentation together with the data."""
        return recursions.log_joint(self.segments, *self.unpack(theta), np.ascontiguousarray(ends))

    def starting_points(self) -> Array:
        time = self.timeline.clock[-1] - self.timeline.clock[0] + 1
        points = np.array([(shared, min(changes / time, 0.3)) for shared, changes in self.family.guesses()])
        return points[:, [bool(self.family.shared), self.timeline.fixed == FREE]]

    def draw_latents(self, theta: Array, rng: Generator) -> Draws:
        ends = np.vstack([self.segmentations(point, self.forward(point), 1, rng) for point in theta])
        return self.variables(self.paths(theta, ends, rng), ends)

    def paths(self, theta: Array, ends: Array, rng: Generator, statistics: Statistics | None = None) -> Draws:
        shared = self.unpack(theta)[0]
        statistics = statistics or self.statistics
        parameters = self.timeline.spread(
            ends, lambda a, b, rows: self.family.draw(statistics, a, b, shared[rows], rng)
        )
        return self.family.paths(parameters, self.timeline.known)

    def variables(self, paths: Draws, ends: Array) -> Draws:
        return posterior_variables(paths, self._names, ends)


@kernel
def _log_likelihood(
    theta: Array, y: Array, gradient: Array, segments: Segments, has_shared: bool, bounds: Array
) -> float:
    """The gradient is by central differences, in steps that keep each parameter inside its range."""
    values = np.empty(2 * len(gradient) + 1)
    for k in range(len(values)):
        point = theta.copy()
        j = k // 2
        if j < len(gradient):
            room = min(theta[j] - bounds[j, 0], bounds[j, 1] - theta[j], 1 + abs(theta[j]))
            # A thinned recursion is not quite smooth, and so needs longer steps.
            if not segments.thinned:
                step = room * 1e-4
            elif j == len(theta) - 1:
                step = room * 0.03
            else:
                step = room * 0.003
            point[j] += step * (1 - 2 * (k % 2))
        rate = point[-1] if segments.fixed == FREE else UNUSED_PARAMETER
        shared = point[0] if has_shared else UNUSED_PARAMETER
        values[k] = recursions.forward(segments, shared, rate, False).log_evidence
        if k % 2:
            gradient[j] = (values[k - 1] - values[k]) / (2 * step)
    return values[-1]
