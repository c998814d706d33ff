"""Whether the series changed, how often, when, and how sure each date is."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit

from shiftzoo.models.core.errors import number_between
from shiftzoo.models.core.findings import Findings, Panel, band
from shiftzoo.models.core.numerics import Array, Draws, Generator
from shiftzoo.models.core.numerics.segment_costs import Segments, line_segments
from shiftzoo.models.core.numerics.segmentation import FREE, log_bayes_factor_of_one
from shiftzoo.models.core.residuals import Misfit, Regimes, Residuals, normal_log_likelihood, within_regimes
from shiftzoo.models.core.series import future_labels, labels_at, show
from shiftzoo.models.core.series.seasons import strongest_period
from shiftzoo.models.segments.base import LinePrior, SegmentModel

_ROBUST = "Use SegmentedTrend (segmented-trend)."
_SMALL = {"vague prior": "If one small change is likely, n_changes=1 dates it."}
_MEAN_ADVICE = _SMALL | dict.fromkeys(["trend", "smooth trend", "wandering", "changing variance"], _ROBUST)
_MEAN_ADVICE |= {
    "another change": "Leave n_changes out, or raise it.",
    "wild values": "Mark them as missing (NaN), or use SegmentedTrend, which sets spikes aside.",
}
_LINE_ADVICE = _SMALL | dict.fromkeys(["wild values", "brief regimes"], "If they are errors, name them in outliers=.")
_LINE_ADVICE |= {
    "resolution": "Give variance a smaller prior, with priors=.",
    "wandering": "Use LocalLevel, or LinearDrift if it also trends.",
    "another change": _MEAN_ADVICE["another change"],
    "autocorrelation": "Use SmoothTrend, or fit the differences.",
    "changing variance": "Take logs if the noise grows with the level.",
}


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
            doubt = " A prior that expected small changes would find one." * bool(self._second_opinion < 0.25 < none)
            return f"There is no clear change: the probability of none at all is {none:.2f}.{doubt}"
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

    def residuals(self) -> Residuals:
        """About the reported segmentation, by least squares."""
        model, scores = self.model, np.full(len(self.model.y), np.nan)
        own = self._own_tests(
            model.observed[model._seen], np.r_[0, self._best[:-1].cumsum()], model._seen.astype(float)
        )
        scores[model._seen] = own.scores
        none, aside = self._second_opinion, model.y.notna().to_numpy() & ~model.scored
        text = f"The probability of no change turns on a vague prior: it is {none:.2g} if small ones are expected."
        misfits = [*own.misfits, Misfit("vague prior", none, seen=f"{text} One may have been missed." * (none < 0.02))]
        if aside.sum() > 3 and isinstance(model.arguments["outliers"], str):
            period = strongest_period(model.y.dropna().to_numpy(), np.flatnonzero(model.y.notna()).astype(float))
            text = f"The series has a season of {period.length:g} steps, which was taken for outliers."
            misfits += [Misfit("season", period.length, period.p_value, text)] * (period.p_value < 0.002)
        # The prior's mean of one change is no claim that there are few.
        estimates = dict(own.estimates) | (
            {} if "change_rate" in (model.arguments["priors"] or ()) else {"change_rate": np.empty(0)}
        )
        return own._replace(scores=scores, misfits=misfits, estimates=estimates)

    @cached_property
    def _second_opinion(self) -> float:
        """Where no change is reported: the probability of none under a prior that expects small ones, against one."""
        if self.changepoints or self.model._fixed != FREE or self.model._non_conjugate_prior():
            return np.nan
        likelihood = self.model.likelihood()
        shared = np.median(likelihood.space.join(self.draws)[:, 0]) / likelihood.unit
        # The default prior gives one change half the weight of none.
        return float(expit(np.log(2) - log_bayes_factor_of_one(self._second_prior(), shared)))

    @abstractmethod
    def _own_tests(self, values: Array, number: Array, times: Array) -> Residuals:
        """For the observed points alone, given the ``number`` of each one's regime."""

    @abstractmethod
    def _second_prior(self) -> Segments: ...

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

    def _own_tests(self, values: Array, number: Array, times: Array) -> Residuals:
        errors = within_regimes(values, number)
        regimes = Regimes(number, values, False, normal_log_likelihood(errors), number[-1] + 2)
        means = np.unique(values - errors)[[0, -1]]
        return Residuals(errors / (errors.std() or 1.0), _MEAN_ADVICE, (), regimes, {"segment_mean": means})

    def _second_prior(self) -> Segments:
        return self.model._segments()._replace(
            prior=((np.median(self.draws["sigma"]) / self.model._scale) ** 2, 0.0, 0.0, 0.0)
        )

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

    def _own_tests(self, values: Array, number: Array, times: Array) -> Residuals:
        errors, sizes = within_regimes(values, number, times), np.bincount(number)
        carried = np.r_[0.0, errors[:-1] * (number[1:] == number[:-1])]
        rho = float(np.clip(errors @ carried / max(carried @ carried, 1e-300), -0.995, 0.995))
        innovations = (errors - rho * carried) * np.where(np.diff(number, prepend=-1), np.sqrt(1 - rho**2), 1.0)
        pooled = max(float(np.mean(innovations**2)), 1e-300)
        # A few points are fitted almost exactly, so each variance leans on the pooled one.
        variances = (np.bincount(number, innovations**2) + 2 * pooled) / (sizes + 2)
        shared, own = normal_log_likelihood(innovations), -0.5 * sizes @ (np.log(2 * np.pi * variances) + 1)
        differ = own - shared > 0.5 * np.log(len(values)) * number[-1]
        fit = (own if differ else shared) + 0.5 * len(sizes) * np.log(1 - rho**2)
        regimes = Regimes(number, values, True, fit, 2 + 2 * len(sizes) + differ * number[-1])
        excess = np.sqrt(np.mean(self.thinned(100)["sigma"] ** 2) / pooled)
        text = f"The priors set sigma, at {excess:,.3g} times the size of the residuals. Small changes will be missed."
        too_wide = Misfit("resolution", excess, seen=text if 2 < excess < 1e4 and len(values) >= 20 else "")
        return Residuals(innovations / np.sqrt(variances)[number], _LINE_ADVICE, [too_wide], regimes)

    def _second_prior(self) -> Segments:
        """Each segment's line is within a few sigmas of the whole series' own."""
        times, values = self.model._standardised()
        values = within_regimes(values, np.zeros(len(values), int), times)
        shape, scale = self.model._segments().prior[:2]
        return line_segments(times, values, shape, scale, 1 / 4, (len(self.model.y) / 4) ** 2)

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
