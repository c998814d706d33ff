"""Whether the series changed, how often, when, and how sure each date is."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from shiftzoo.models.core.arrays import Array, Generator
from shiftzoo.models.core.errors import number_between
from shiftzoo.models.core.findings import Findings, Panel, band
from shiftzoo.models.core.labels import future_labels, labels_at, show

if TYPE_CHECKING:
    from shiftzoo.models.segments.base import SegmentModel

S = TypeVar("S", bound="SegmentModel")


class SegmentFindings(Findings[S]):
    public = ("change_probability", "count_probability", "changepoints", "change_intervals", "fitted")
    # The path that is constant within a segment, and so shows each draw's changes.
    _marker: ClassVar[str]

    @property
    def change_probability(self) -> pd.Series:
        """For each label, the probability that a regime ends there."""
        probability = np.zeros(len(self.model.y))
        exact = self.tables.get("change_probability")
        probability[self.model._seen] = np.r_[self._ends[:, :-1].mean(axis=0), 0.0] if exact is None else exact
        return pd.Series(probability, self.model.y.index, name="change_probability")

    @property
    def count_probability(self) -> pd.Series:
        """The probability of each number of changes, from zero."""
        counts = self.draws["n_changes"]
        probability = self.tables.get("count_probability", np.bincount(counts) / len(counts))
        return pd.Series(probability, name="probability").rename_axis("n_changes")

    @property
    def changepoints(self) -> list[Any]:
        """The likeliest segmentation, as the last label of each old regime."""
        return labels_at(self.model.y.index, self.model._seen[self._best][:-1])

    def change_intervals(self, level: float = 0.9) -> pd.DataFrame:
        """For each changepoint, the ``probability`` of a change nearer to it than to any other, and where that lies."""
        tail = (1 - number_between("level", level, 0, 1)) / 2
        changes, labels = np.flatnonzero(self._best)[:-1], self.model.y.index[self.model._seen]
        edges = np.r_[0, (changes[:-1] + changes[1:]) // 2 + 1, len(labels) - 1]
        rows = []
        for change, low, high in zip(changes, edges, edges[1:], strict=False):
            nearest_first = low + np.argsort(np.abs(np.arange(low, high) - change), kind="stable")
            present = self._ends[:, nearest_first]
            places = nearest_first[present.argmax(axis=1)[present.any(axis=1)]]
            lower, upper = np.quantile(places if len(places) else [change], [tail, 1 - tail], method="inverted_cdf")
            rows.append((len(places) / len(present), labels[lower], labels[upper]))
        return pd.DataFrame(rows, labels[changes].rename("changepoint"), ["probability", "lower", "upper"])

    def fitted(self, level: float = 0.9) -> pd.DataFrame:
        """The mean, with its band."""
        return band(self._spaced(1000)["mean"], self.model.y.index, level)

    def headline(self) -> str:
        changes, none = self.changepoints, self.count_probability.iloc[0]
        if not changes:
            return f"There is no clear change: the probability of none at all is {none:.2f}."
        dates = ", ".join(map(show, changes[:6])) + (f" and {len(changes) - 6} later dates" if len(changes) > 6 else "")
        times = "once" if len(changes) == 1 else f"{len(changes)} times"
        return f"The series most likely changed {times}, after {dates}. The probability of no change is {none:.3f}."

    def results(self) -> dict[str, Any]:
        counts = self.count_probability
        return {
            "changepoints": self.changepoints,
            "changes_with_90_percent_intervals": self.change_intervals(),
            "number_of_changes": counts[(counts > 0.005) | (counts.index == 0)].to_frame(),
        }

    def panels(self) -> list[Panel]:
        y = self.model.y
        return [
            Panel(
                f"{y.name or 'The series'}, with the mean and its 90% band", y, self.fitted(), marks=self.changepoints
            ),
            Panel("Probability that a regime ends here", spikes=self.change_probability),
        ]

    def forecast_paths(self, h: int, rng: Generator) -> tuple[pd.Index, Array]:
        """Changes go on at their own rate, unless their number was fixed."""
        rate = self.draws.get("change_rate", np.zeros(len(self.draws["n_changes"])))
        return future_labels(self.model.y.index, h), self._continued(rng.random((len(rate), h)) < rate[:, None], rng)

    @abstractmethod
    def _continued(self, changes: Array, rng: Generator) -> Array:
        """Future observations, given for each draw and step whether a new segment begins."""

    @cached_property
    def _ends(self) -> Array:
        path = self.draws[self._marker]
        ends = np.ones(path.shape, bool)
        np.not_equal(path[:, 1:], path[:, :-1], out=ends[:, :-1])
        ends = ends[:, self.model._seen]
        ends[:, -1] = True
        return ends

    @cached_property
    def _best(self) -> Array:
        model, none = self.model, self.count_probability.iloc[0]
        last = np.arange(len(model._seen)) == len(model._seen) - 1
        if none > 0.5:
            return last
        if model._non_conjugate_prior():
            kinds, counts = np.unique(self._ends, axis=0, return_counts=True)
            return kinds[counts.argmax()]
        likelihood = model.likelihood()
        theta = self.tables.get("best_parameters", np.median(likelihood.space.join(self.draws), axis=0))
        best = likelihood.best(theta)
        if best.sum() == 1 and none < 0.25:
            # A change whose date is vague loses to none at all on every single date, though not in sum.
            drawn = self._ends[self.draws["n_changes"] > 0]
            return drawn[np.argmax(likelihood.given(np.tile(theta, (len(drawn), 1)), drawn))]
        return best
