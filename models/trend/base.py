"""What the four trend models share."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from shiftzoo.models.core.capabilities import Dynamics, Exact, ExactPosterior, StateSpace, Workers
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.model import Observed, Option
from shiftzoo.models.core.predictions import OneStep, single_component
from shiftzoo.models.core.priors import Overrides, Prior, families, half_normal, normal, resolve_priors
from shiftzoo.models.core.series import as_series
from shiftzoo.models.core.series.factors import carried_caveat, factor_table, refuse_repeats
from shiftzoo.models.core.structured import OUTLIERS, TIME_OPTIONS, StructuredModel
from shiftzoo.models.core.target import by_quadrature
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.trend import prediction
from shiftzoo.models.trend.design import Design, Trend, event_dates
from shiftzoo.models.trend.findings import TrendFindings
from shiftzoo.models.trend.future import walk
from shiftzoo.models.trend.gibbs import TrendChain
from shiftzoo.models.trend.likelihood import TrendLikelihood
from shiftzoo.models.trend.mle import TrendEstimate

_MOST_PARTICLE_REGRESSORS = 30


class TrendModel(StructuredModel):
    """``y = level + trend + season + factors @ beta + event steps + offset + noise``."""

    cli_options: ClassVar[tuple[Option, ...]] = (
        Option("factors", "table", "A file of factors, on any calendar. May be repeated. --log applies to them too."),
        Option("events", "events", "A CSV file with the columns name and date."),
        Option("offset", "series", "A file with one column: the known effect of the micro factors."),
        *TIME_OPTIONS,
        Option("season_drift", "flag", "Let the season's pattern wander."),
        OUTLIERS,
    )
    _smooth: ClassVar[bool] = False
    _declaration: ClassVar[str]

    def __init__(
        self,
        y: Any,
        factors: Any = None,
        events: Any = None,
        *,
        offset: Any = None,
        season: Any = None,
        harmonics: Any = None,
        season_drift: bool = False,
        elapsed: bool = False,
        outliers: Any = None,
        priors: Overrides = None,
    ) -> None:
        """Build the model on a series.

        Parameters
        ----------
        y : array_like
            The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
        factors : DataFrame, Series or dict, optional
            Regressors, on any calendar. Their values are only ever carried forward.
        events : dict or DataFrame, optional
            Names and dates. Each becomes a step, from the first observed point on its date or after.
        offset : Series, optional
            A known part of the series, such as the running sum of the micro factors.
        season : float, list of float or "auto", optional
            The period of a season, or several, in the series' own steps: 12 for months, 7 or 365.25 for days. Its phase
            follows the labels. "auto" tries the calendar's periods, or the data's own where there are no dates, and may
            choose none.
        harmonics : int or list of int, optional
            Sine and cosine pairs for each period. By default all for a whole period up to 24, and otherwise BIC picks.
        season_drift : bool, default False
            Let the season's pattern wander, with one ``sigma_season`` for each period.
        elapsed : bool, default False
            Run on the time between labels, in the series' usual step, and not on rows.
        outliers : "auto" or list, optional
            Labels that count as missing. "auto" finds isolated spikes.
        priors : dict, optional
            Priors to override, by name, such as ``{"sigma": pm.HalfNormal.dist(2)}``.
        """
        time = {"season": season, "harmonics": harmonics, "season_drift": season_drift, "elapsed": elapsed}
        self._build(y, factors, events, offset, **time, outliers=outliers, priors=priors)

    def _build(self, y: Any, factors: Any, events: Any, offset: Any, **rest: Any) -> None:
        factors, dates, priors = factor_table(factors), event_dates(events), rest["priors"]
        offset = None if offset is None else as_series(offset, name="offset", least=1)
        super().__init__(as_series(y, least=4), factors=factors, events=dates, offset=offset, **rest)
        if rest["season_drift"] and rest["season"] is None:
            raise InputError("season_drift needs a season")
        parts = ["level", "trend", "offset", *["season"] * bool(self.season)]
        refuse_repeats([*parts, *factors, *dates], "factors, events and built-in parts")
        drifts, y = bool(rest["season_drift"] and self.season), self.y.mask(self._spikes)
        trend = Trend(self._smooth, self._find_trend_starts(y), self._season, drifts, self._times, self._times_of)
        self._design = design = Design(y, trend, factors, dates, offset)
        self.factors, self.filled, self.variables = design.factors, design.filled, design.variables
        self.coords |= {block.labels.name: block.labels for block in design.blocks.values()}
        self.coords |= {"period": pd.Index(self.season, name="period")} if drifts else {}
        spare = ("event_effect",) if isinstance(priors, dict) and isinstance(priors.get("event_effect"), Prior) else ()
        self.priors = resolve_priors(self._default_priors(), priors, also=spare)
        if self.filled.any():
            self.add_caveat(carried_caveat(self.filled))

    def mle(self) -> TrendEstimate:
        """Maximum likelihood with the exact diffuse start. The priors play no part.

        Returns
        -------
        TrendEstimate
            With ``loglike``, ``aic``, ``variances``, ``coefficients``, ``residuals``, ``ljung_box``, ``shapiro_wilk``
            and ``forecast``.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.random.default_rng(0).normal(size=60).cumsum()
        >>> list(sz.LocalLevel(y).mle().variances.index)
        ['obs', 'level']
        """
        return TrendEstimate(self._design)

    def declare(self, data: Observed) -> None:
        from shiftzoo.models.trend import declaration

        getattr(declaration, self._declaration)(data, self.priors, self._design)

    def likelihood(self) -> TrendLikelihood:
        self._require_conjugacy("the level and coefficients")
        return TrendLikelihood(self._design, self.priors)

    def exact_posterior(self, workers: Workers | None = None) -> ExactPosterior:
        likelihood = self.likelihood()
        return by_quadrature(likelihood, workers, likelihood.ridge(), len(self.y))

    def gibbs_chain(self, number: int, chains: int, rng: Generator) -> TrendChain:
        return TrendChain(self.likelihood(), (number + 0.5) / chains, rng)

    def dynamics(self) -> Dynamics:
        return self.likelihood().dynamics()

    def one_step(self, theta: Array, stop: int, rng: Generator) -> OneStep:
        likelihood = self.likelihood()
        y, system = likelihood.y, likelihood.system
        error, sd = system.scale * np.stack(
            [prediction.one_step(point, y, system)[:, :stop] for point in theta], axis=1
        )
        return single_component(y[:stop], y[:stop] - error, sd)

    def leave_one_out(self, draws: Draws) -> Array:
        likelihood = self.likelihood()
        return np.array(
            [prediction.leave_one_out(point, likelihood.y, likelihood.system) for point in likelihood.space.join(draws)]
        )

    def obstacle(self, capability: type) -> str | None:
        if capability is StateSpace and self._design.matrix.shape[1] > _MOST_PARTICLE_REGRESSORS:
            return f"each particle would have to carry more than {_MOST_PARTICLE_REGRESSORS} coefficients"
        if capability is Exact and self._design.drifts:
            return "a drifting season has more variances than quadrature can integrate"
        return super().obstacle(capability)

    def findings(self, draws: Draws, tables: Draws) -> TrendFindings:
        return TrendFindings(self, draws, tables, self._design)

    def resolved_arguments(self) -> dict[str, Any]:
        """With a prior for events even if there are none yet, so that later ones need not look at later data."""
        resolved: dict[str, Any] = super().resolved_arguments() | {"season_drift": self._design.drifts}
        return resolved | {"priors": {"event_effect": self._event_prior} | resolved["priors"]}

    def truncated(self, stop: int, **changes: Any) -> Self:
        events = {name: self.y.index[at] for name, at in self._design.events.items() if at < stop}
        offset = None if self.arguments["offset"] is None else pd.Series(self._design.offset, self.y.index)
        return super().truncated(stop, **({"factors": self.factors, "events": events, "offset": offset} | changes))

    def _find_trend_starts(self, y: pd.Series) -> list[int]:
        return []

    def _default_priors(self) -> dict[str, Prior]:
        move = np.sqrt(np.mean(self._design.changes**2))
        first = (self.observed - self._design.offset)[self.scored][0]
        priors = dict.fromkeys(["sigma_obs", self._design.state_sigma], half_normal(move))
        design, weights = (
            self._design,
            self._design.least_squares[self._design.matrix.shape[1] - len(self._season.labels) :],
        )
        if design.drifts:
            harmonics = np.bincount(self._season.period_of, minlength=len(self.season)).clip(1)
            priors["sigma_season"] = replace(
                half_normal(0.5 * design.noise_scale / np.sqrt(harmonics)), shape=harmonics.shape
            )
        in_season = self._season.columns(self.y.index[self.scored][:1])[0] @ weights
        priors["start"] = normal(first - in_season, 10 * move)
        if self._smooth:
            priors["start_slope"] = normal(0.0, 2 * move)
        factor_moves = np.sqrt(np.mean(np.diff(self.factors.to_numpy(), axis=0) ** 2, axis=0))
        self._event_prior = normal(0.0, 10 * move)
        sds = {"slope_change": 2 * move, "beta": 3 * move / factor_moves, "event_effect": self._event_prior.scale}
        sds["season_weight"] = np.hypot(np.abs(weights).max(initial=0.0), design.noise_scale)
        return priors | {
            name: normal(0.0, sds[name], block.labels.shape) for name, block in self._design.blocks.items()
        }

    def _non_conjugate_prior(self) -> str | None:
        for name, prior in self.priors.items():
            if not name.startswith("sigma") and prior.family != families.NORMAL:
                return f"it needs a Normal prior for {name}"
        return None

    def simulate(self, parameters: Draws, rng: Generator) -> Draws:
        p = self.draw_prior(rng) | parameters
        design, shocks = self._design, {name: np.asarray(p[name])[None] for name in self._design.sigmas}
        level, slope, drift = (x[0] for x in walk(design, shocks, design.steps[:-1], p.get("start_slope", 0.0), rng))
        level, drift = np.r_[0.0, level] + p["start"], np.vstack([np.zeros(drift.shape[1]), drift])
        coefficients = np.concatenate([np.empty(0), *(p[name] for name in design.blocks)])
        seasonal = (design.wandering()[1] * drift).sum(axis=1)
        y = rng.normal(level + design.matrix @ coefficients + seasonal + design.offset, p["sigma_obs"])
        latents = {"last_season_drift": drift[-1], "last_slope": slope[-1]}
        latents |= {"season": design.fixed_season(p["season_weight"]) + seasonal} if design.drifts else {}
        return {name: x for name, x in latents.items() if name in self.variables} | {
            "level": level - design.origin @ coefficients,
            "y": y,
        }
