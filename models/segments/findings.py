"""Whether the series changed, how often, when, and how sure each date is."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import number_between
from shiftzoo.models.core.findings import Findings, Panel, band
from shiftzoo.models.core.numerics import Array, Draws, Generator
from shiftzoo.models.core.series import future_labels, labels_at, show
from shiftzoo.models.segments.base import LinePrior, SegmentModel


class SegmentFindings(Findings[SegmentModel], ABC):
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
        """How sure each changepoint is.

        Parameters
        ----------
        level : float, default 0.9
            The probability that the interval holds.

        Returns
        -------
        DataFrame
            For each changepoint, the ``probability`` of a change nearer to it than to any other, and its ``lower`` and
            ``upper`` labels.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.repeat([0.0, 6.0], 30) + np.random.default_rng(0).normal(size=60)
        >>> fit = sz.fit(sz.MeanShift(y), seed=1)
        >>> fit.change_intervals()["upper"].tolist()
        [29]
        """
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
        """The mean, with its band.

        Parameters
        ----------
        level : float, default 0.9
            The probability that the interval holds.

        Returns
        -------
        DataFrame
            The ``mean``, ``sd``, ``lower``, ``median`` and ``upper``, by label.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.repeat([0.0, 6.0], 30) + np.random.default_rng(0).normal(size=60)
        >>> fit = sz.fit(sz.MeanShift(y), seed=1)
        >>> round(fit.fitted()["mean"].iloc[-1])
        6
        """
        return band(self.thinned(1000)["mean"], self.model.y.index, level)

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
        title = f"{y.name or 'The series'}, with the mean and its 90% band"
        changes = Panel("Probability that a regime ends here", spikes=self.change_probability)
        return [Panel(title, y, self.fitted(), marks=self.changepoints), changes]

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


class MeanFindings(SegmentFindings):
    _marker = "mean"

    def caveats(self) -> list[str]:
        model, found = self.model, []
        if np.median(self.draws["sigma"]) < 2 * model.priors["sigma"].support[0]:
            return ["The segments have next to no noise, so sigma only shows the least that can be resolved."]
        values = model.observed[model._seen]
        residuals = values - self.thinned(200)["mean"].mean(axis=0)[model._seen]
        correlation = residuals[1:] @ residuals[:-1] / (residuals @ residuals)
        if correlation > max(0.25, 3 / np.sqrt(len(values))):
            found.append(f"The residuals are strongly autocorrelated ({correlation:.2f} at lag one)")
        # Enough changes can soak up the autocorrelation. They then form staircases of small steps.
        pieces = np.split(values, np.flatnonzero(self._best)[:-1] + 1)
        steps = np.abs(np.diff([piece.mean() for piece in pieces]))
        if len(steps) >= 3 and np.median(steps) < 0.8 * values.std() and not found:
            tilts = [
                np.corrcoef(p, np.arange(len(p)))[0, 1] ** 2 * (len(p) - 1) for p in pieces if len(p) > 3 and np.ptp(p)
            ]
            if tilts and sum(tilts) > len(tilts) + 4 * np.sqrt(2 * len(tilts)):
                found.append("The residuals trend within the segments, a sign of autocorrelation")
        return [
            f"{text}, so some of these changes are not real. Use SegmentedTrend (segmented-trend)." for text in found
        ]

    def replicate(self, rng: Generator) -> Array:
        return rng.normal(self.draws["mean"], self.draws["sigma"][:, None])

    def _continued(self, changes: Array, rng: Generator) -> Array:
        mean, paths = self.draws["mean"][:, -1].copy(), []
        for change in changes.T:
            mean[change] = self.model.priors["segment_mean"].draw(change.sum(), rng)[:, 0]
            paths.append(rng.normal(mean, self.draws["sigma"]))
        return np.column_stack(paths)


class LineFindings(SegmentFindings):
    _marker = "sigma"

    def __init__(self, model: SegmentModel, draws: Draws, tables: Draws, line: LinePrior) -> None:
        super().__init__(model, draws, tables)
        self._line = line

    def caveats(self) -> list[str]:
        draws, seen = self.thinned(100), self.model._seen
        residuals = self.model.observed[seen] - draws["mean"][:, seen].mean(axis=0)
        innovations = residuals[1:] - draws["rho"].mean() * residuals[:-1]
        excess = np.sqrt(np.mean(draws["sigma"] ** 2) / max(np.mean(innovations**2), 1e-300))
        if excess < 2:
            return []
        return [
            "The series is smooth for its range, so the priors set sigma, at more than twice the size of the residuals."
            " The bands are too wide, and changes that are small beside the range will be missed."
        ]

    def replicate(self, rng: Generator) -> Array:
        sigma, rho = self.draws["sigma"], self.draws["rho"]
        noise = sigma * rng.standard_normal(sigma.shape)
        for t in range(sigma.shape[1]):
            fresh = (sigma[:, t] != sigma[:, t - 1]) | (t == 0)
            noise[:, t] = np.where(fresh, noise[:, t] / np.sqrt(1 - rho**2), noise[:, t] + rho * noise[:, t - 1])
        return self.draws["mean"] + noise

    def _continued(self, changes: Array, rng: Generator) -> Array:
        model, draws, last = self.model, self.draws, self.model._seen[-1]
        mean, sigma, slope = draws["mean"][:, -1].copy(), draws["sigma"][:, -1].copy(), draws["last_slope"].copy()
        noise, rho, paths = model.observed[last] - draws["mean"][:, last], draws["rho"], []
        for change in changes.T:
            mean += slope
            mean[change], slope[change], sigma[change] = self._line.draw(model.priors["variance"], change.sum(), rng)
            shock = sigma * rng.standard_normal(len(mean))
            noise = np.where(change, shock / np.sqrt(1 - rho**2), rho * noise + shock)
            paths.append(mean + noise)
        return np.column_stack(paths)
