"""What all segment models share. A change may follow any observed point but the last."""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.models.core.capabilities import (
    Conditional,
    Exact,
    ExactPosterior,
    Marginal,
    OneByOne,
    Sequential,
    Workers,
)
from shiftzoo.models.core.errors import InputError, whole_number
from shiftzoo.models.core.model import Observed, Option
from shiftzoo.models.core.predictions import NORMAL, OneStep, StudentT, with_sample
from shiftzoo.models.core.priors import Overrides, ParameterSpace, Prior, beta, families, normal, resolve_priors
from shiftzoo.models.core.series import as_series, future_labels
from shiftzoo.models.core.structured import OUTLIERS, TIME_OPTIONS, StructuredModel
from shiftzoo.models.core.types import Harmonics, Holidays, Periods, SeriesLike, TableLike, WildPoints
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.engines.segmentation import recursions
from shiftzoo.models.engines.segmentation.segments import FREE
from shiftzoo.models.engines.segmentation.thinning import LONGEST_UNTHINNED
from shiftzoo.models.segments.auxiliary import (
    draw_point_variables,
    draw_segmentation_variables,
    segmentation_dimensions,
)
from shiftzoo.models.segments.exact import Quadrature, exact_posterior
from shiftzoo.models.segments.families.family import UNUSED_PARAMETER, Layout, SegmentFamily
from shiftzoo.models.segments.findings import ModelParts, SegmentFindings
from shiftzoo.models.segments.gibbs import SegmentChain
from shiftzoo.models.segments.likelihood import SegmentLikelihood, Timeline, posterior_variables

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

_SHARED_SEASON = "a season that the segments share cannot be integrated out with them"


class CommonArguments(NamedTuple):
    """The arguments that every segment model takes, as the user passed them."""

    n_changes: int | None
    min_length: int
    season: Periods
    harmonics: Harmonics
    holidays: Holidays
    elapsed: bool
    outliers: WildPoints
    priors: Overrides


class SegmentModel(StructuredModel):
    """Any number of changes between segments of one family. A subclass need only set ``family``.

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    n_changes : int, optional
        Fixes the number of changes. By default it is inferred.
    min_length : int, default 1
        The fewest observed points in a segment.
    season : float, list of float or "auto", optional
        The period of a season, or several, in the series' own steps: 12 for months, 7 or 365.25 for days. Its phase
        follows the labels. "auto" tries the calendar's periods, or the data's own where there are no dates, and may
        choose none.
    harmonics : int or list of int, optional
        Sine and cosine pairs for each period. By default all for a whole period up to 24, and otherwise BIC picks.
    holidays : str, dict, DataFrame or list, optional
        A country or region such as "US", or names with their dates: see `components.Calendar`. "auto" learns the
        days that stand out every year or month, as ``season="auto"`` does. False allows for none.
    elapsed : bool, default False
        Run on the time between labels, in the series' usual step, and not on rows.
    outliers : "auto" or list, optional
        Labels that count as missing. "auto" finds isolated spikes.
    priors : dict, optional
        Priors to override, by name, such as ``{"sigma": pm.HalfNormal.dist(2)}``.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo import extend
    >>> class Steps(extend.SegmentModel):
    ...     family = sz.MeanShift.family
    >>> sz.backends_for(Steps([1.0, 2.0, 4.0]))
    ['exact', 'importance', 'gibbs', 'nuts', 'laplace', 'advi', 'pymc']
    """

    family: ClassVar[type[SegmentFamily]]
    cli_options: ClassVar[tuple[Option, ...]] = (
        Option("n_changes", int, "Fix the number of changes. By default it is inferred."),
        Option("min_length", int, "The fewest points in a segment. Default 1."),
        *TIME_OPTIONS,
        OUTLIERS,
    )

    def __init__(
        self,
        y: SeriesLike,
        n_changes: int | None = None,
        *,
        min_length: int = 1,
        season: Periods = None,
        harmonics: Harmonics = None,
        holidays: Holidays = None,
        elapsed: bool = False,
        outliers: WildPoints = None,
        priors: Overrides = None,
    ) -> None:
        common = CommonArguments(n_changes, min_length, season, harmonics, holidays, elapsed, outliers, priors)
        self._build(as_series(y), self.family, {}, common)

    def _build(
        self, y: pd.Series, family: type[SegmentFamily], known: Draws, common: CommonArguments, **own: object
    ) -> None:
        """``known`` is what the family needs to know of each time, and ``own`` holds a subclass's other arguments."""
        self._known = known
        self._family_class = family
        super().__init__(y, **(common._asdict() | own))
        seen = np.flatnonzero(self.scored)
        if len(seen) < 2:
            raise InputError(f"y without its outliers needs at least 2 observed values, but has {len(seen)}")
        fixed = FREE if common.n_changes is None else whole_number("n_changes", common.n_changes, 0)
        least = whole_number("min_length", common.min_length)
        if max(fixed + 1, 1) * least > len(seen):
            each = f" between segments of {least} points" if least > 1 else ""
            raise InputError(f"{len(seen)} observed points cannot hold {max(fixed, 0)} changes{each}")
        self.has_pattern = bool(self.season or self.holidays)
        if self.has_pattern and not self._takes_pattern():
            raise InputError(
                f"{type(self).__name__} takes no season or holidays, as its segments could not then be integrated out"
            )
        waves = self.pattern_columns(y.index)
        self._rough = np.r_[self._season.weights() if self.season else [], self._calendar.rough]
        known = known | {
            "time": self._times,
            "step": np.diff(self._times, prepend=-1.0),
            "rough_season": waves @ self._rough,
        }
        clock = self._times[seen] if self._elapsed else np.arange(len(seen), dtype=float)
        owners = np.minimum(np.searchsorted(seen, np.arange(len(y))), len(seen) - 1)
        thinned = fixed == FREE and len(seen) > LONGEST_UNTHINNED
        self._timeline = Timeline(self.observed, seen, owners, known, clock, fixed, least, waves, thinned)
        self._family = family(self.observed[seen], {name: values[seen] for name, values in known.items()})
        defaults = dict(self._family.priors)
        if fixed == FREE:
            # No change at all gets half the prior, and each further change halves it again.
            defaults["change_rate"] = beta(1.0, clock[-1] - clock[0])
        if self.has_pattern:
            defaults["season_weight"] = self._season_weight_prior(seen, known["rough_season"])
            self.coords["harmonic"] = pd.Index([*self._season.labels, *self.holidays], name="harmonic")
        self.priors = self._family.priors = resolve_priors(defaults, common.priors)
        self._family.check_priors()
        self._parameters = [name for name in (family.shared, "change_rate") if name in self.priors]
        self.variables = dict.fromkeys(["n_changes", *self._parameters], ())
        if self.has_pattern:
            self.variables["season_weight"] = ("harmonic",)
        self.variables |= self._family.dimensions()
        self.auxiliary = segmentation_dimensions(self._timeline)
        self.auxiliary |= {name: (self.observed_dim, *dims) for name, dims in self._family.free_dimensions().items()}
        self.coords[self.observed_dim] = y.index[seen].rename(self.observed_dim)
        self.coords["changepoint"] = y.index[seen[:-1]].rename("changepoint")

    def _season_weight_prior(self, seen: Array, rough_season: Array) -> Prior:
        """The waves' prior is as wide as their largest rough weight and the noise together. The days have their own."""
        noise_sd = np.diff(self._for_season().to_numpy()[seen] - rough_season[seen]).std() / np.sqrt(2)
        count = len(self._season.labels)
        largest = np.abs(self._rough[:count]).max(initial=0.0)
        size = np.hypot(largest, noise_sd if self.kind == "levels" else 0.2) or 1.0
        if not self.holidays:
            return normal(0.0, size, self._rough.shape)
        mean = np.r_[np.zeros(count), self._calendar.prior_mean]
        sd = np.r_[np.full(count, size), self._calendar.prior_sd]
        return normal(mean, sd, self._rough.shape)

    def pattern_columns(self, labels: pd.Index) -> Array:
        """The season's waves and then the calendar's days, which together have the weights ``season_weight``."""
        return np.hstack([self._season.columns(labels), self._calendar.columns(labels)])

    def _takes_pattern(self) -> bool:
        return self._family_class.season_terms is not SegmentFamily.season_terms

    def declare(self, data: Observed) -> None:
        from shiftzoo.models.segments import declaration

        timeline = self._timeline
        name = self._family.shared
        shared = self.priors[name].declare(name) if name else None
        first = declaration.segmentation(
            self.priors, np.diff(timeline.clock), self.arguments["n_changes"], timeline.min_length
        )
        known: dict[str, Any] = self._family.known | {"season": 0.0, "every_time": self._times}
        if self.has_pattern:
            weights = self.priors["season_weight"].declare("season_weight", "harmonic")
            known["season"] = (timeline.waves[timeline.seen] * weights).sum(axis=1)
        self._family.declare(data, Layout(first, shared, known, timeline.owners))

    def draw_auxiliary(self, draws: Draws, rng: Generator) -> Draws:
        ends = self._timeline.ends(draws[self._family.path_names[-1]])
        drawn = draw_segmentation_variables(self._timeline, ends, draws, rng)
        # A family from elsewhere may not say what its own free variables are.
        if len(self.auxiliary) > len(drawn):
            drawn |= draw_point_variables(self._timeline, self._family, ends, draws, rng)
        return drawn

    def likelihood(self) -> SegmentLikelihood:
        obstacle = _SHARED_SEASON if self.has_pattern else self._non_conjugate_prior()
        if obstacle:
            raise InputError(f"the segments cannot be integrated out: {obstacle}")
        return self._given_season(self._rough)

    def exact_posterior(self, workers: Workers | None = None, full: bool = False) -> ExactPosterior:
        return exact_posterior(self.likelihood().unthinned() if full else self.likelihood(), workers or OneByOne())

    def gibbs_chain(self, number: int, chains: int, rng: Generator) -> SegmentChain:
        self._require_conjugacy("the segments")
        season = (self.priors["season_weight"], self._rough) if self.has_pattern else None
        return SegmentChain(self._given_season(self._rough), number, rng, season)

    def quick_evidence(self, workers: Workers, rng: Generator) -> tuple[float, float]:
        """The log evidence and the probability of no change. With a season, by Chib's identity."""
        weights = self._rough
        log_occam_factor = 0.0
        if self.has_pattern:
            chain = self.gibbs_chain(0, 1, rng)
            prior = self.priors["season_weight"]
            chain.advance(60, True)
            weights = chain.advance(100, False)["season_weight"].mean(axis=0)
            log_occam_factor = -np.sum(
                0.5 * ((weights - prior.shift) / prior.scale) ** 2 + np.log(prior.scale * np.diag(chain.scoring.root))
            )
        nodes = Quadrature(self._given_season(weights), workers)
        return nodes.log_evidence + log_occam_factor, nodes.probability_of_no_change()

    def one_step(self, theta: Array, stop: int, rng: Generator) -> OneStep:
        """A component is a draw of the segment's start, and then of its parameters."""
        likelihood = self.likelihood().unthinned()
        family = self._family
        seen = self._timeline.seen
        shared, rate = likelihood.unpack(theta)
        count = int(np.sum(seen < stop))
        gaps = np.diff(self._timeline.clock, prepend=np.nan)
        log_density = np.zeros((len(theta), stop))
        after = np.empty((len(theta), count), np.int64)
        for i, point in enumerate(theta):
            segments, value = likelihood.at(point)
            sums = recursions.forward(segments, value, rate[i], False)
            log_survival = np.nan_to_num(gaps[:count]) * np.log1p(-min(rate[i], 1 - 1e-15))
            log_density[i, seen[:count]] = np.diff(sums.totals[1 : count + 1], prepend=0.0) + log_survival
            after[i] = recursions.filtered_starts(segments, value, sums, rng.random(count))
        at = np.broadcast_to(np.arange(count), after.shape)
        changed = ~(rng.random(after.shape) < (1 - rate[:, None]) ** gaps[:count])
        before = np.where(changed | (at == 0), at, np.roll(after, 1, axis=1))
        shared = shared.repeat(count)

        def component(starts: Array, stops: Array) -> "rv_frozen":
            parameters = family.draw(likelihood.statistics, starts.ravel(), stops.ravel(), shared, rng)
            parameters["origin"] = family.known["time"][starts.ravel()]
            return family.predict(parameters, at.ravel(), (starts == at).ravel(), shared)

        def by_time(values: Array | float) -> Array:
            out = np.ones((len(theta), stop))
            out[:, seen[:count]] = np.broadcast_to(values, shared.shape).reshape(after.shape)
            return out

        predictive = component(before, at)
        filtered = component(after, at + 1)
        y = family.values[at.ravel()]
        predicted, updated = (
            StudentT(by_time(d.mean()), by_time(d.std()), by_time(NORMAL)) for d in (predictive, filtered)
        )
        pit = predictive.cdf(y)
        if hasattr(predictive.dist, "pmf"):
            # The probability integral transform of a count is uniform only if it is randomised.
            pit = pit - rng.random(len(y)) * predictive.pmf(y)
        sample = by_time(predictive.rvs(len(y), rng))
        return with_sample(OneStep(log_density, predicted, updated, by_time(pit)), sample)

    def simulate(self, parameters: Draws, rng: Generator) -> Draws:
        timeline = self._timeline
        family = self._family
        ends = self._draw_segmentation(parameters.get("change_rate", 0.0), rng)[None]
        shared = np.full((1, 1), parameters[family.shared] if family.shared else UNUSED_PARAMETER)
        spread = timeline.spread(
            ends, lambda starts, *_: family.draw_from_prior(len(starts), shared[0].repeat(len(starts)), rng)
        )
        paths = family.paths(spread, timeline.known)
        y = np.full(len(self.y), np.nan)
        known = family.known | {"season": timeline.waves[timeline.seen] @ parameters.get("season_weight", np.empty(0))}
        observed = {name: values[:, timeline.seen] for name, values in paths.items()}
        y[timeline.seen] = family.observe(observed, known, shared, np.roll(ends, 1, axis=1), 0.0, rng)[0]
        latents = posterior_variables(paths, list(family.dimensions()), ends)
        latents["segment_ends"] = ends
        return {name: values[0] for name, values in latents.items()} | {"y": y[timeline.seen][timeline.owners]}

    def findings(self, draws: Draws, tables: Draws) -> SegmentFindings:
        parts = ModelParts(
            season=self._season,
            has_pattern=self.has_pattern,
            pattern_columns=self.pattern_columns,
            given_season=self._given_season,
            future=self._future,
            future_times=self._future_times,
        )
        return SegmentFindings(self, draws, tables, self._family, self._timeline, parts)

    def obstacle(self, capability: type) -> str | None:
        if capability in (Marginal, Exact, Sequential) and self.has_pattern:
            return _SHARED_SEASON
        if capability is Sequential and (self._timeline.fixed != FREE or self._timeline.min_length > 1):
            return "a fixed n_changes or a min_length binds the whole series, and predicts no single step"
        if capability is Marginal and not self._parameters:
            return "with n_changes fixed, there is no parameter left to sample"
        if capability is Conditional and self.has_pattern and self.priors["season_weight"].family != families.NORMAL:
            return "it needs a Normal prior for season_weight"
        return super().obstacle(capability)

    def known_marginals(self) -> dict[str, pd.Series]:
        return {} if self._timeline.fixed == FREE else {"n_changes": pd.Series({self._timeline.fixed: 1.0})}

    def _non_conjugate_prior(self) -> str | None:
        return self._family.non_conjugate_prior()

    def _given_season(self, weights: Array) -> SegmentLikelihood:
        space = ParameterSpace({name: self.priors[name] for name in self._parameters})
        timeline = self._timeline
        return SegmentLikelihood(space, self._family, timeline, timeline.waves[timeline.seen] @ weights)

    def _future(self, h: int, **given: SeriesLike | TableLike) -> tuple[pd.Index, Draws]:
        """The next labels, and what the family needs to know of them besides their time."""
        return future_labels(self.y.index, h), {}

    def _future_times(self, labels: pd.Index) -> Array:
        """The series' last time, and then those of these later labels."""
        return np.r_[self._times[-1], self._times_of(labels)]

    def _draw_segmentation(self, rate: Array | float, rng: Generator) -> Array:
        seen = self._timeline.seen
        clock = self._timeline.clock
        fixed = self._timeline.fixed
        least = self._timeline.min_length
        ends = np.arange(len(seen)) == len(seen) - 1
        start = 0
        if fixed != FREE:
            places = np.sort(rng.choice(len(seen) - 1 - (fixed + 1) * (least - 1), fixed, replace=False))
            ends[places + np.arange(1, fixed + 1) * (least - 1)] = True
            return ends
        for i in np.flatnonzero(rng.random(len(seen) - 1) >= (1 - rate) ** np.diff(clock)).tolist():
            if start + least <= i + 1 <= len(seen) - least:
                ends[i] = True
                start = i + 1
        return ends
