"""The one segmentation that a fit reports, out of all that were drawn, and the draws' doubt about it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.structured import StructuredModel
from shiftzoo.models.engines.numerics import Array, Draws
from shiftzoo.models.engines.numerics.spilling import pieces
from shiftzoo.models.segments.families.family import SegmentFamily
from shiftzoo.models.segments.likelihood import SegmentLikelihood, Timeline

# If no change at all is more probable than this, and so than everything else together, none is reported.
_LIKELY = 0.5
# If it is less probable than this, the odds on some change are three to one, and one is always reported.
UNLIKELY = 0.25


class ReportedSegmentation:
    """Positions count the observed points alone. ``given_season`` makes the likelihood from the season's weights."""

    def __init__(
        self,
        model: StructuredModel,
        draws: Draws,
        tables: Draws,
        family: SegmentFamily,
        timeline: Timeline,
        given_season: Callable[[Array], SegmentLikelihood],
    ) -> None:
        self._model = model
        self._draws = draws
        self._tables = tables
        self._family = family
        self._timeline = timeline
        self._given_season = given_season

    @property
    def count_probability(self) -> Array:
        counts = self._draws["n_changes"]
        return self._tables.get("count_probability", np.bincount(counts) / len(counts))

    @cached_property
    def best(self) -> Array:
        """The segmentation that is reported, as whether a segment ends at each observed point."""
        none = self.count_probability[0]
        count = len(self._timeline.seen)
        if none > _LIKELY:
            return np.arange(count) == count - 1
        if self._family.non_conjugate_prior():
            kinds, counts = np.unique(self.ends(), axis=0, return_counts=True)
            return kinds[counts.argmax()]
        likelihood = self.likelihood()
        theta = self._tables.get("best_parameters", np.median(self.theta(likelihood), axis=0))
        best = likelihood.best(theta)
        changed = self._draws["n_changes"] > 0
        if best.sum() == 1 and none < UNLIKELY and changed.any():
            drawn = self.ends()[changed]
            # A change whose date is vague loses to none at all on every single date, though not in sum.
            return drawn[np.argmax(likelihood.given(np.tile(theta, (len(drawn), 1)), drawn))]
        return best

    @property
    def changes(self) -> Array:
        """The last point of each segment but the final one."""
        return np.flatnonzero(self.best)[:-1]

    @cached_property
    def places(self) -> list[tuple[float, Array]]:
        """For each changepoint: the probability of a change nearer to it than to any other, and draws of where."""
        changes = self.changes
        found = []
        edges = np.r_[0, (changes[:-1] + changes[1:]) // 2 + 1, len(self.best) - 1]
        for change, low, high in zip(changes, edges, edges[1:], strict=False):
            nearest_first = low + np.argsort(np.abs(np.arange(low, high) - change), kind="stable")
            present = self.ends(low, high)[:, nearest_first - low]
            places = nearest_first[present.argmax(axis=1)[present.any(axis=1)]]
            found.append((len(places) / len(present), places if len(places) else np.array([change])))
        return found

    @cached_property
    def time_to_changes(self) -> Array:
        """(2, changes): the time to each change from the middles of the segments before and after it."""
        times = self._family.known["time"]
        lasts = self.bounds[1][:-1]
        middles = times[self.middles]
        return (times[lasts] + times[lasts + 1]) / 2 - np.array([middles[:-1], middles[1:]])

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The first and last observed point of each reported segment."""
        lasts = np.flatnonzero(self.best)
        return np.r_[0, lasts[:-1] + 1], lasts

    @property
    def middles(self) -> Array:
        starts, lasts = self.bounds
        return (starts + lasts) // 2

    @cached_property
    def estimates(self) -> Draws:
        """Draws of each quantity in the middle of each reported segment, which carry the doubt about its ends."""
        at = self._timeline.seen[self.middles]
        estimates = Draws()
        for name in self._family.path_names:
            values = self._draws[name][:, at]
            if values.ndim == 3:
                estimates |= {str(label): values[..., j] for j, label in enumerate(self._model.coords["factor"])}
                continue
            estimates[name] = values
            if name == "mean" and "last_slope" in self._draws:
                times = self._timeline.known["time"]
                other = np.where(at + 1 < len(self._model.y), at + 1, at - 1)
                estimates["slope"] = (self._draws[name][:, other] - values) / (times[other] - times[at])
        return estimates

    def ends(self, low: int = 0, high: int | None = None) -> Array:
        """For each draw, whether a segment ends at each of these observed points."""
        high = len(self._timeline.seen) if high is None else high
        bits = np.unpackbits(self._packed_ends[:, low // 8 : high // 8 + 1], axis=1).view(bool)
        first = low % 8
        return bits[:, first : first + high - low]

    @cached_property
    def _packed_ends(self) -> Array:
        paths = pieces(self._draws[self._family.path_names[-1]])
        return np.concatenate([np.packbits(self._timeline.ends(path), axis=1) for path in paths])

    @property
    def _weights(self) -> Array:
        return self._draws.get("season_weight", np.empty((1, 0))).mean(axis=0)

    @property
    def season(self) -> Array:
        """Its posterior mean at each observed point."""
        return self._timeline.waves[self._timeline.seen] @ self._weights

    def likelihood(self) -> SegmentLikelihood:
        """With the segments integrated out, at the season's posterior mean."""
        if obstacle := self._family.non_conjugate_prior():
            raise InputError(f"the segments cannot be integrated out: {obstacle}")
        return self._given_season(self._weights)

    def theta(self, likelihood: SegmentLikelihood) -> Array:
        """The draws of the parameters that ``likelihood`` takes, a row for each."""
        draws = self._draws
        return likelihood.space.join(draws) if likelihood.space.size else np.empty((len(draws["n_changes"]), 0))
