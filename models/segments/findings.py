"""Whether the series changed, how often, when, by how much, and how sure each date is."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from shiftzoo.models.core import thresholds
from shiftzoo.models.core.calendar.days import calendar_advice
from shiftzoo.models.core.changes import Change, ListsChanges, trivial_cuts, variance_about_line
from shiftzoo.models.core.errors import number_between
from shiftzoo.models.core.findings import Findings, Panel, band
from shiftzoo.models.core.residuals import Misfit, Residuals
from shiftzoo.models.core.series import labels_at
from shiftzoo.models.core.series.outliers import tick_of
from shiftzoo.models.core.series.seasons import Season, strongest_period
from shiftzoo.models.core.structured import StructuredModel
from shiftzoo.models.core.types import Label
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.engines.segmentation import recursions
from shiftzoo.models.engines.segmentation.segments import FREE
from shiftzoo.models.segments.families.family import UNUSED_PARAMETER, SegmentFamily
from shiftzoo.models.segments.likelihood import SegmentLikelihood, Timeline
from shiftzoo.models.segments.reported import UNLIKELY, ReportedSegmentation
from shiftzoo.models.segments.wording import describe, sides_of, sureness_of

_ADVICE = {
    "vague prior": "If one small change is likely, n_changes=1 dates it.",
    "another change": "Leave n_changes out, or use find_changes.",
    **dict.fromkeys(["wild values", "stuck values", "heavy tails", "heavy tails, not changes"], 'Use outliers="auto".'),
    "brief regimes": 'Use outliers="auto" with min_length=6.',
}
# Noise with more autocorrelation than this makes swings that a reader would take for changes, so the headline says so.
_WANDERING_RHO = 0.6
# A number of changes that is less probable than this would print as 0.00, and is not listed.
_LEAST_LISTED = 0.005
# What a change of each quantity is called, with that quantity's name in the table of changes.
_KINDS = {
    **dict.fromkeys(["mean", "level", "intercept"], ("step", "level")),
    "rate": ("step", "rate"),
    "probability": ("step", "probability"),
    "slope": ("turn", "slope"),
    "sigma": ("spread", "noise"),
}


class ModelParts(NamedTuple):
    """What the findings need from a segment model besides its family and its timeline."""

    season: Season
    has_pattern: bool  # whether there is a season or a calendar
    pattern_columns: Callable[[pd.Index], Array]
    given_season: Callable[[Array], SegmentLikelihood]  # the likelihood, given the season's weights
    future: Callable[..., tuple[pd.Index, Draws]]  # the next labels, and what is known of them
    future_times: Callable[[pd.Index], Array]  # the series' last time, and then those of later labels


class SegmentFindings(Findings[StructuredModel], ListsChanges):
    public = (
        "changes", "change_probability", "count_probability", "changepoints", "change_intervals", "segments", "fitted"
    )  # fmt: skip

    def __init__(
        self,
        model: StructuredModel,
        draws: Draws,
        tables: Draws,
        family: SegmentFamily,
        timeline: Timeline,
        parts: ModelParts,
    ) -> None:
        super().__init__(model, draws, tables)
        self._family = family
        self._timeline = timeline
        self._parts = parts
        self._paths = family.path_names
        self._reported = ReportedSegmentation(model, draws, tables, family, timeline, parts.given_season)

    @property
    def change_probability(self) -> pd.Series:
        """For each label, the probability that a regime ends there."""
        probability = np.zeros(len(self.model.y))
        exact = self.tables.get("change_probability")
        if exact is None:
            probability[self._timeline.seen[:-1]] = self._reported.ends()[:, :-1].mean(axis=0)
        else:
            probability[self._timeline.seen] = exact
        return pd.Series(probability, self.model.y.index, name="change_probability")

    @property
    def count_probability(self) -> pd.Series:
        """The probability of each number of changes, from zero."""
        return pd.Series(self._reported.count_probability, name="probability").rename_axis("n_changes")

    @property
    def changepoints(self) -> list[Label]:
        """The likeliest segmentation, as the last label of each old regime."""
        return labels_at(self.model.y.index, self._timeline.seen[self._reported.changes])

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
        changes = self._reported.changes
        labels = self.model.y.index[self._timeline.seen]
        rows = [
            (probability, *labels[np.quantile(places, [tail, 1 - tail], method="inverted_cdf")])
            for probability, places in self._reported.places
        ]
        return pd.DataFrame(rows, labels[changes].rename("changepoint"), ["probability", "lower", "upper"])

    def found_changes(self) -> tuple[list[Change], pd.Index]:
        """Each is named after the quantity that moved most surely."""
        seen = self._timeline.seen
        positions = self._reported.changes
        found = []
        for number, (position, (probability, places)) in enumerate(zip(positions, self._reported.places, strict=True)):
            sides = sides_of(self._reported.estimates, self._reported.time_to_changes, number)
            sureness = sureness_of(sides)
            name = max(sureness, key=sureness.__getitem__)
            kind, quantity = _KINDS.get(name, ("coefficient", name))
            before, after = sides[name].T
            size = float(np.median(after - before))
            base = float(np.median(before))
            if kind == "turn":
                size = size * np.abs(self._reported.time_to_changes[:, number]).min()
                base = float(np.median(sides["level"][:, 0]))
            found.append(Change(int(position), kind, quantity, probability, places, before, after, size, base))
        moves = [i for i, change in enumerate(found) if change.kind in ("step", "turn")]
        if moves:
            path = self.fitted()["mean"].to_numpy()[seen]
            trivial = trivial_cuts(path, list(positions[moves]), variance_about_line(self.model.y.to_numpy()[seen]))
            for i, flag in zip(moves, trivial, strict=True):
                found[i] = found[i]._replace(is_trivial=bool(flag))
        return found, self.model.y.index[seen]

    def segments(self, level: float = 0.9) -> pd.DataFrame:
        """The reported segments, with their estimates.

        Parameters
        ----------
        level : float, default 0.9
            The probability that the interval holds.

        Returns
        -------
        DataFrame
            ``start``, ``end`` and ``points``; then each quantity's median in the middle of the segment, with ``_lower``
            and ``_upper``.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.repeat([0.0, 6.0], 30) + np.random.default_rng(0).normal(size=60)
        >>> fit = sz.fit(sz.MeanShift(y), seed=1)
        >>> fit.segments()["mean"].round().tolist()[1]
        6.0
        """
        tail = (1 - number_between("level", level, 0, 1)) / 2
        labels = self.model.y.index[self._timeline.seen]
        starts, lasts = self._reported.bounds
        columns = {"start": labels[starts], "end": labels[lasts], "points": lasts - starts + 1}
        for name, values in self._reported.estimates.items():
            lower, median, upper = np.quantile(values, [tail, 0.5, 1 - tail], axis=0)
            columns |= {name: median, f"{name}_lower": lower, f"{name}_upper": upper}
        return pd.DataFrame(columns, pd.RangeIndex(1, len(starts) + 1, name="segment"))

    def fitted(self, level: float = 0.9) -> pd.DataFrame:
        """The expected value of each point, with its band. Where only the variance changes, its standard deviation.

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
        draws = self.thinned(1000)
        distribution = self._family.distribution(draws, self._known(draws, slice(None)), self._shared(draws))
        values = distribution.std() if self._paths == ["sigma"] else distribution.mean()
        return band(values, self.model.y.index, level)

    def headline(self) -> str:
        none = self.count_probability.iloc[0]
        pattern = self.model.pattern_sentence()
        if self.changepoints:
            clock = self._parts.season.clock
            reported = self._reported
            changes = describe(reported.estimates, self.change_intervals(), reported.time_to_changes, clock, none)
            return changes + pattern
        if self._timeline.fixed == 0:
            return f"The model was told that there is no change.{pattern}"
        remarks = ""
        if np.median(self.draws.get("rho", 0)) > _WANDERING_RHO:
            remarks += " It wanders, with no abrupt change."
        if self._no_change_under_tight_prior < UNLIKELY < none:
            remarks += " A prior that expected small changes would find one."
        remarks += pattern
        return f"There is no clear change: the probability of none at all is {none:.2f}.{remarks}"

    def results(self) -> dict[str, object]:
        counts = self.count_probability
        return {
            "changepoints": self.changepoints,
            "segments_with_90_percent_intervals": self.segments(),
            "changes_with_90_percent_intervals": self.change_intervals(),
            "number_of_changes": counts[(counts > _LEAST_LISTED) | (counts.index == 0)].to_frame(),
        }

    def panels(self) -> list[Panel]:
        y = self.model.y
        name = self.model.y.name or "The series"
        title = f"{name}, with the mean and its 90% band"
        if self._paths == ["sigma"]:
            y = (y - self._timeline.known["centre"]).abs()
            title = f"{name}: the size of each value, with the sd and its 90% band"
        changes = Panel("Probability that a regime ends here", spikes=self.change_probability)
        return [Panel(title, y, self.fitted(), marks=self.changepoints), changes]

    def forecast_paths(self, h: int, rng: Generator, **given: object) -> tuple[pd.Index, Array]:
        """Changes go on at their own rate, unless their number was fixed."""
        family = self._family
        draws = self.draws
        last = self._timeline.seen[-1]
        labels, known = self._parts.future(h, **given)
        times = self._parts.future_times(labels)
        shared = self._shared(draws)
        weights = draws.get("season_weight", np.empty((1, 0)))
        season = weights @ self._parts.pattern_columns(labels).T
        known |= {"time": times[1:], "step": np.diff(times), "season": season}
        survival = (1 - np.reshape(draws.get("change_rate", 0.0), (-1, 1))) ** known["step"]
        fresh = rng.random((len(shared), h)) >= survival
        rows, steps = np.nonzero(fresh)
        new = family.draw_from_prior(len(rows), shared[rows, 0], rng) | {"origin": times[1:][steps]}
        # Each step takes its draw's last segment until a new one begins, and then the latest of those.
        latest_new = len(shared) + fresh.cumsum().reshape(fresh.shape) - 1
        which = np.where(fresh.cumsum(axis=1), latest_new, np.arange(len(shared))[:, None])
        parameters = {
            name: np.concatenate([x, new[name]])[which] for name, x in family.last_parameters(draws, times[0]).items()
        }
        error: Array | float = 0.0
        if "mean" in draws:
            error = family.values[-1] - draws["mean"][:, last] - weights @ self._timeline.waves[last]
        return labels, family.observe(family.paths(parameters, known), known, shared, fresh, error, rng)

    def replicate(self, rng: Generator) -> Array:
        seen = self._timeline.seen
        known = self._known(self.draws, self._timeline.seen)
        paths = {name: self.draws[name][:, seen] for name in self._paths}
        fresh = np.roll(self._reported.ends(), 1, axis=1)
        return self._family.observe(paths, known, self._shared(self.draws), fresh, 0.0, rng)[:, self._timeline.owners]

    def log_likelihood(self) -> Array:
        """With the segments integrated out, given each draw's season."""
        likelihood = self._reported.likelihood()
        theta = self._reported.theta(likelihood)
        if not self._parts.has_pattern:
            return likelihood.log_likelihood(theta)
        each = zip(self.draws["season_weight"], theta, strict=True)
        return np.concatenate(
            [self._parts.given_season(weights).log_likelihood(point[None]) for weights, point in each]
        )

    def residuals(self) -> Residuals:
        """About the reported segmentation."""
        model = self.model
        seen = self._timeline.seen
        scores = np.full(len(self.model.y), np.nan)
        number = np.r_[0, self._reported.best[:-1].cumsum()]
        middles = seen[self._reported.middles]
        estimates = {name: np.median(self.draws[name][:, middles], axis=0)[number] for name in self._paths}
        shared = float(np.median(self._shared(self.draws)))
        own = self._family.residuals(number, estimates, self._reported.season, shared)
        scores[seen] = own.scores
        misfits = [*own.misfits, self._vague_prior(), *self._season_among_outliers()]
        # The prior's mean of one change is no claim that there are few.
        exempt = {} if "change_rate" in (model.arguments["priors"] or ()) else {"change_rate": np.empty(0)}
        tick = tick_of(self._family.values) if model.kind == "levels" else 0.0
        allowed = []
        if tick > 0:
            allowed = ["rounding", "skew", "heavy tails"]
            # Spread over their tick, or the ties would make every other reading look wild.
            width = tick / max(np.diff(self._family.values - self._reported.season).std() / np.sqrt(2), tick / 10)
            scores[seen] += width * np.random.default_rng(0).uniform(-0.5, 0.5, len(seen))
            scores /= np.hypot(1, width / np.sqrt(12))
        advice = self._advice(own.advice)
        return own._replace(
            scores=scores, advice=advice, misfits=misfits, estimates=dict(own.estimates) | exempt, allowed=allowed
        )

    def _vague_prior(self) -> Misfit:
        none = self._no_change_under_tight_prior
        text = (
            f"The probability of no change turns on a vague prior: it is {none:.2g} if small ones are expected."
            " One may have been missed."
        )
        return Misfit("vague prior", none, seen=text if none < thresholds.MOST_NO_CHANGE_UNDER_TIGHT_PRIOR else "")

    def _season_among_outliers(self) -> list[Misfit]:
        """Peaks that were set aside leave no residuals, so the series itself is searched."""
        if len(self.model.outliers) <= thresholds.MOST_OUTLIERS_WITHOUT_SEASON or self.model.season:
            return []
        clock = self._parts.season.clock
        whole = self.model.y.dropna()
        period = strongest_period(whole.to_numpy(), clock.times(whole.index, wall=True), clock.calendar_periods())
        text = f"The series has a season of {period.length:g} steps, which was taken for outliers."
        return [Misfit("season", period.length, period.p_value, text)] if period.p_value < thresholds.ALPHA else []

    def _advice(self, of_family: Mapping[str, str]) -> dict[str, str]:
        """For each kind of misfit. It does not offer ``outliers="auto"`` to a model that has set some aside."""
        patterns = {"season": self._parts.season.advice(), "calendar": calendar_advice(bool(self.model.holidays))}
        advice = {**_ADVICE, **patterns, **of_family}
        if self.model.outliers:
            offered = [kind for kind, text in advice.items() if text == 'Use outliers="auto".']
            advice |= dict.fromkeys(offered, "Name them in outliers=, or take logs.")
        return advice

    def _shared(self, draws: Draws) -> Array:
        """The shared parameter's draws, as a column."""
        if self._family.shared:
            return draws[self._family.shared][:, None]
        return np.full((len(draws["n_changes"]), 1), UNUSED_PARAMETER)

    def _known(self, draws: Draws, times: Array | slice) -> Draws:
        season = draws.get("season_weight", np.empty((1, 0))) @ self._timeline.waves[times].T
        return {name: values[times] for name, values in self._timeline.known.items()} | {"season": season}

    @cached_property
    def _no_change_under_tight_prior(self) -> float:
        """Where no change is reported: the probability of none under a prior that expects small ones, against one."""
        if self.changepoints or self._timeline.fixed != FREE or self._family.non_conjugate_prior():
            return np.nan
        shared = float(np.median(self._shared(self.draws)))
        timeline = self._timeline
        statistics = self._family.second_opinion(self._reported.season, shared)
        if statistics is None or len(timeline.seen) < 2 * timeline.min_length:
            return np.nan
        # The default prior gives one change half the weight of none.
        log_bayes_factor = recursions.log_bayes_factor_of_one(timeline.segments(self._family, statistics), shared)
        return float(expit(np.log(2) - log_bayes_factor))
