"""What moved the series, by how much, and where its trend turned."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from shiftzoo.models.core.findings import Findings, Panel, band
from shiftzoo.models.core.lazy import stats
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.residuals import Misfit, Residuals
from shiftzoo.models.core.series import labels_at, show
from shiftzoo.models.engines.numerics import Array, Draws, Generator, kalman
from shiftzoo.models.engines.numerics.spilling import mean_of_rows
from shiftzoo.models.engines.regression import WANDERING, powers, profile
from shiftzoo.models.trend.design import Design
from shiftzoo.models.trend.future import future_design, walk

_BENDS = "Use SegmentedTrend, or take logs if it grows by a percentage."
_ADVICE = {
    "missed turn": "Name that date in knots=, or use SegmentedTrend.",
    "wild values": 'Set errors aside with outliers="auto". If the level stepped, name the date in events=.',
    "another change": "Use SmoothTrend, or SegmentedTrend for the date.",
    "autocorrelation": "Use ExponentialTrend, which is an autoregression, or SmoothTrend if the slope wanders.",
}


class TrendFindings(Findings[Model]):
    public = ("knots", "turns", "slopes", "fitted", "decomposition", "attribution")

    def __init__(self, model: Model, draws: Draws, tables: Draws, design: Design) -> None:
        super().__init__(model, draws, tables)
        self._design = design

    @property
    def knots(self) -> list[Any]:
        """The labels at which the slope is allowed to change."""
        return labels_at(self._design.y.index, self._design.trend_starts[1:])

    @property
    def turns(self) -> list[Any]:
        """The knots at which the slope credibly changed. One picked from the same data must pass a higher bar."""
        kept, changes = list(range(len(self.knots))), self._coefficients(self.draws)[:, 1 : 1 + len(self.knots)]
        if not kept or len(changes) <= 2 * len(kept):
            return []
        count = self.model.y.count()
        picked = self.model.arguments["knots"] is None or isinstance(self.model.arguments["knots"], str)
        limit = -special.stdtrit(count / 2, 0.005 / count if picked else 0.025 / len(kept))
        mean, covariance = changes.mean(axis=0), np.atleast_2d(np.cov(changes.T))
        # Neighbouring knots share a turn between them, so the weakest is set to zero until the rest stand alone.
        while kept:
            scores = np.abs(mean[kept]) / np.sqrt(np.maximum(np.diag(covariance)[kept], 1e-300))
            if scores.min() > limit:
                break
            j = kept.pop(int(np.argmin(scores)))
            gain = covariance[j] / max(covariance[j, j], 1e-300)
            mean, covariance = mean - gain * mean[j], covariance - np.outer(gain, covariance[j])
        return [self.knots[j] for j in kept]

    def slopes(self, level: float = 0.9) -> pd.DataFrame:
        """The slope per step of each trend, by its start. A smooth trend has one for each step.

        Parameters
        ----------
        level : float, default 0.9
            The probability that the interval holds.

        Returns
        -------
        DataFrame
            The ``mean``, ``sd``, ``lower``, ``median`` and ``upper``, with each trend's ``end``.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.abs(np.arange(81) - 40) + np.random.default_rng(0).normal(0, 0.1, 81)
        >>> fit = sz.fit(sz.TrendShift(y, knots=[40]), seed=1)
        >>> fit.slopes()["mean"].round(1).tolist()
        [-1.0, 1.0]
        """
        index = self._design.y.index
        if self._design.smooth:
            return band(
                np.diff(self.thinned(1000)["level"]) / self._design.steps[:-1], index[:-1].rename("start"), level
            )
        starts = np.array(self._design.trend_starts, dtype=int)
        table = band(
            self._coefficients(self.draws)[:, : len(starts)].cumsum(axis=1), index[starts].rename("start"), level
        )
        table.insert(0, "end", index[np.r_[starts, len(index) - 1][1:]])
        return table

    def fitted(self, level: float = 0.9) -> pd.DataFrame:
        """The series without its noise.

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
        >>> y = np.abs(np.arange(81) - 40) + np.random.default_rng(0).normal(0, 0.1, 81)
        >>> fit = sz.fit(sz.TrendShift(y, knots=[40]), seed=1)
        >>> round(fit.fitted()["mean"][10])
        30
        """
        return band(self._signal(self.thinned(1000)), self._design.y.index, level).assign(
            mean=self.decomposition().sum(axis=1)
        )

    def decomposition(self) -> pd.DataFrame:
        """Posterior means of the parts, which sum to the fit. Each factor counts from its first value.

        Returns
        -------
        DataFrame
            A column for each part, by label.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.abs(np.arange(81) - 40) + np.random.default_rng(0).normal(0, 0.1, 81)
        >>> fit = sz.fit(sz.TrendShift(y, knots=[40]), seed=1)
        >>> list(fit.decomposition())
        ['level', 'trend']
        """
        means = {name: mean_of_rows(values)[None] for name, values in self.draws.items()}
        return pd.DataFrame(
            {name: part[0] for name, part in self._parts(means, slice(None)).items()}, self._design.y.index
        )

    def attribution(self, level: float = 0.9) -> pd.DataFrame:
        """How much each part changed from the first point to the last.

        Parameters
        ----------
        level : float, default 0.9
            The probability that the interval holds.

        Returns
        -------
        DataFrame
            The ``mean``, ``sd``, ``lower``, ``median`` and ``upper``, by part.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.abs(np.arange(81) - 40) + np.random.default_rng(0).normal(0, 0.1, 81)
        >>> fit = sz.fit(sz.TrendShift(y, knots=[40]), seed=1)
        >>> list(fit.attribution().index)
        ['level', 'trend']
        """
        parts = self._parts(self.draws, [0, -1])
        return band(np.hstack([np.diff(part) for part in parts.values()]), pd.Index(list(parts), name="part"), level)

    def headline(self) -> str:
        change, index = self.attribution(0.95), self.model.y.index
        total = sum(self._parts(self.draws, [0, -1]).values()) @ np.array([-1, 1])
        lower, upper = np.quantile(total, [0.025, 0.975])
        sentence = f"From {show(index[0])} to {show(index[-1])} the series moved by {total.mean():+.4g}"
        sentence += "" if lower * upper > 0 else ", which is not clear of zero"
        clear = change["mean"][change["lower"] * change["upper"] > 0]
        if len(change) > 1 and len(clear):
            names = {"level": "the unexplained level", "trend": "the trend", "offset": "the offset"}
            names["season"] = "the season"
            parts = [f"{names.get(name, name)} ({clear[name]:+.4g})" for name in clear.abs().nlargest(3).index]
            leads = lower * upper > 0 and change["mean"].abs().idxmax() in clear.index
            sentence += (", led by " if leads else ". The parts that are clear of zero: ") + ", ".join(parts)
        elif len(change) > 1:
            sentence += ". No one part is clear of zero"
        turns = self.turns
        if turns:
            places = ", ".join(map(show, turns)) if len(turns) < 8 else f"{len(turns)} knots"
            sentence += f". Its trend turned at {places}"
        elif self.knots:
            sentence += ". Its slope shows no credible change at any knot"
        return f"{sentence}.{self._design.season.sentence()}"

    def results(self) -> dict[str, Any]:
        slopes, season = self.slopes(), {"season": self._design.season.periods}
        slopes = slopes.tail(1) if self._design.smooth else slopes
        return (
            {"knots": self.knots, "turns": self.turns} | season | {"attribution": self.attribution(), "slopes": slopes}
        )

    def panels(self) -> list[Panel]:
        y, parts = self._design.y, self.decomposition()
        panels = [Panel(f"{y.name or 'The series'}, with the fit and its 90% band", y, self.fitted(), marks=self.turns)]
        if parts.shape[1] > 1:
            events = list(self._design.events)
            if len(events) > 3:
                parts = parts.drop(columns=events).join(parts[events].sum(axis=1).rename(f"{len(events)} events"))
            panels.append(
                Panel("What each part has added since the start", lines=parts - parts.iloc[0], marks=self.turns)
            )
        return panels

    def other_plots(self) -> dict[str, Callable[[], list[Panel]]]:
        return {"decomposition": self._decomposition_panels}

    def forecast_paths(self, h: int, rng: Generator, factors: Any = None, offset: Any = None) -> tuple[pd.Index, Array]:
        labels, regressors, ahead = future_design(self._design, h, factors, offset)
        return labels, self._predict(labels, regressors, rng) + ahead

    def predict_at(self, labels: pd.Index, factors: Array, rng: Generator) -> Array:
        return self._predict(labels, self._design.regressors(labels, self._design.times_of(labels), factors), rng)

    def _predict(self, labels: pd.Index, regressors: Array, rng: Generator) -> Array:
        """A path of observations at later labels for each draw, without the offset."""
        design, draws, level = self._design, self.draws, self.draws["level"]
        slope = draws.get("last_slope", np.zeros(len(level)))
        if design.smooth and "last_slope" not in draws:
            slope = rng.normal(level[:, -1] - level[:, -2], draws["sigma_slope"])
        moved, _, drift = walk(design, draws, np.diff(np.r_[design.times[-1], design.times_of(labels)]), slope, rng)
        mean = level[:, -1:] + moved + self._coefficients(draws) @ (regressors + design.origin).T
        if design.drifts:
            mean += ((drift + draws["last_season_drift"][:, None]) * regressors[:, -drift.shape[2] :]).sum(axis=2)
        return rng.normal(mean, draws["sigma_obs"][:, None])

    def replicate(self, rng: Generator) -> Array:
        return rng.normal(self._signal(self.draws), self.draws["sigma_obs"][:, None])

    def residuals(self) -> Residuals:
        """The innovations at the posterior's median sigmas and mean coefficients, from a wide start."""
        design, coefficients = self._design, self._coefficients(self.draws).mean(axis=0)
        y = (self.model.observed - design.offset - design.matrix @ coefficients) / design.noise_scale
        sigmas = np.hstack([np.median(self.draws[name], axis=0) for name in design.sigmas]) / design.noise_scale
        wide = 1e4 * (1 + np.mean(design.changes**2) / design.noise_scale**2)
        start = (wide, wide * design.smooth, design.smooth, 1.0)
        system = kalman.System(np.empty((0, len(y))), 0 * y, np.empty(0), *start, *design.wandering())
        gain, scores, seen = kalman.gains(y, sigmas, system), np.empty(len(y)), np.flatnonzero(self.model.scored)
        kalman.innovations(np.nan_to_num(y - y[seen[0]]), gain, system, scores)
        scores = np.where(self.model.scored, scores * np.sqrt(gain.precision), np.nan)
        scores[seen[: 1 + design.smooth]] = np.nan
        advice = _ADVICE | dict.fromkeys(["trend", "another change", "mean"], _BENDS) if design.smooth else _ADVICE
        advice = advice | ({"mean": "Use SmoothTrend."} if design.trend_starts else {})
        drift = " If the pattern changes, use season_drift=True." * bool(design.season.periods and not design.drifts)
        advice = advice | {"season": design.season.advice() + drift}
        return Residuals(scores, advice, [self._missed_turn()] if self.knots and not self.turns else [])

    def _missed_turn(self) -> Misfit:
        """Knots on either side of a turn leave it to the level, whose wandering then hides it."""
        design, seen, trends = self._design, np.flatnonzero(self.model.scored), len(self._design.trend_starts)
        others = design.matrix[:, trends:] @ self._coefficients(self.draws).mean(axis=0)[trends:]
        y, line = (self.model.observed - design.offset - others)[seen], powers(design.times[seen], 1)
        places = np.unique(np.quantile(seen, np.linspace(0.1, 0.9, 17), method="lower"))
        fits = [
            profile(
                y, np.vstack([line, np.maximum(design.times[seen] - design.times[at], 0)]), WANDERING
            ).log_likelihood
            for at in places
        ]
        gains, at = np.diff(fits)[:, -1], int(np.argmax(np.diff(fits)[:, -1]))
        p_value = min(float(special.chdtrc(1, 2 * gains[at])) * len(seen), 1.0)
        text = f"The slope changes near {show(self.model.y.index[places[at]])}, where there is no knot to show it."
        return Misfit("missed turn", gains[at], p_value, text if p_value < 0.002 else "")

    def parameter_draws(self) -> Draws:
        level = self.draws["level"]
        starts = {"start": level[:, 0] + self._coefficients(self.draws) @ self._design.origin}
        return (
            super().parameter_draws()
            | starts
            | ({"start_slope": (level[:, 1] - level[:, 0]) / self._design.steps[0]} if self._design.smooth else {})
        )

    def log_likelihood(self) -> Array:
        """Given the path, so that its powers reach the coefficients too."""
        terms = stats.norm.logpdf(self.model.observed, self._signal(self.draws), self.draws["sigma_obs"][:, None])
        return np.nansum(terms, axis=1)

    def _signal(self, draws: Draws) -> Array:
        design = self._design
        signal = draws["level"] + self._coefficients(draws) @ (design.matrix + design.origin).T + design.offset
        return signal + draws["season"] - design.fixed_season(draws["season_weight"]) if design.drifts else signal

    def _decomposition_panels(self) -> list[Panel]:
        parts, events = self._parts(self.thinned(500), slice(None)), list(self._design.events)
        index = self._design.y.index
        bands = [
            Panel(f"{name}, with its 90% band", band=band(x, index)) for name, x in parts.items() if name not in events
        ]
        steps = [Panel("Events" if events[1:] else events[0], lines=self.decomposition()[events])] if events else []
        return [self.panels()[0], *bands, *steps]

    def _coefficients(self, draws: Draws) -> Array:
        return np.hstack([np.empty((len(draws["level"]), 0)), *(draws[name] for name in self._design.blocks)])

    def _parts(self, draws: Draws, times: Any) -> Draws:
        design, coefficients = self._design, self._coefficients(draws)
        regressors, trends = design.matrix[times], len(design.trend_starts)
        parts = {"level": draws["level"][:, times] + (coefficients @ design.origin)[:, None]}
        if trends:
            parts["trend"] = coefficients[:, :trends] @ regressors[:, :trends].T
        for j, name in enumerate([*design.given_factors, *design.events], trends):
            parts[name] = np.outer(coefficients[:, j], regressors[:, j])
        if design.season.periods:
            parts["season"] = (
                draws["season"][:, times] if design.drifts else design.fixed_season(draws["season_weight"], times)
            )
        if design.given_offset is not None:
            parts["offset"] = np.broadcast_to(design.offset[times], parts["level"].shape)
        return parts
