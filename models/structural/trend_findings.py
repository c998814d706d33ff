"""What the named trend models add: where the trend turned, and advice in terms of their own arguments."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from shiftzoo.models.core import thresholds
from shiftzoo.models.core.calendar.days import calendar_advice
from shiftzoo.models.core.changes import Change, ListsChanges
from shiftzoo.models.core.findings import band
from shiftzoo.models.core.residuals import Misfit, Residuals
from shiftzoo.models.core.series import labels_at, show
from shiftzoo.models.core.series.seasons import Season
from shiftzoo.models.core.types import (
    Label,
)
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.engines.regression import WANDERING, powers, profile
from shiftzoo.models.structural.findings import StructuralFindings
from shiftzoo.models.structural.prediction import residual_scores

_BENDS = "Use SegmentedTrend, or take logs if it grows by a percentage."
_ADVICE = {
    "missed turn": "Name that date in knots=, or use SegmentedTrend.",
    "wild values": 'Set errors aside with outliers="auto". If the level stepped, name the date in events=.',
    "another change": "Use SmoothTrend, or SegmentedTrend for the date.",
    "autocorrelation": "Use ExponentialTrend, which is an autoregression, or SmoothTrend if the slope wanders.",
}


class TrendFindings(StructuralFindings, ListsChanges):
    public = (*StructuralFindings.public, "changes", "knots", "turns")

    @cached_property
    def _starts(self) -> Array:
        """The position at which each trend starts."""
        trends = self._design.assembly.placed.get("trend")
        return trends.component.arguments()["starts"] if trends else np.empty(0, int)

    @property
    def _smooth(self) -> bool:
        return "sigma_slope" in self.draws

    @property
    def knots(self) -> list[Label]:
        """The labels at which the slope is allowed to change."""
        return labels_at(self._design.y.index, self._starts[1:])

    @property
    def turns(self) -> list[Label]:
        """The knots at which the slope credibly changed. One picked from the same data must pass a higher bar."""
        kept = list(range(len(self.knots)))
        if not kept or len(self.draws["slope_change"]) <= 2 * len(kept):
            return []
        changes = self.draws["slope_change"][:, 1:]
        count = self.model.y.count()
        picked = self.model.arguments["knots"] is None or isinstance(self.model.arguments["knots"], str)
        # A Bonferroni correction: for every point if the knots were picked from the data, or else for the knots.
        tail = 0.005 / count if picked else 0.025 / len(kept)
        limit = -special.stdtrit(count / 2, tail)
        mean = changes.mean(axis=0)
        covariance = np.atleast_2d(np.cov(changes.T))
        # Neighbouring knots share a turn between them, so the weakest is set to zero until the rest stand alone.
        while kept:
            scores = np.abs(mean[kept]) / np.sqrt(np.maximum(np.diag(covariance)[kept], 1e-300))
            if scores.min() > limit:
                break
            j = kept.pop(int(np.argmin(scores)))
            gain = covariance[j] / max(covariance[j, j], 1e-300)
            mean = mean - gain * mean[j]
            covariance = covariance - np.outer(gain, covariance[j])
        return [self.knots[j] for j in kept]

    def found_changes(self) -> tuple[list[Change], pd.Index]:
        """The ``turns``. Their dates are given, and each one's probability is that of its direction."""
        labels = self._design.y.index
        found = []
        edges = np.r_[0, labels.get_indexer(self.turns), len(labels) - 1]
        for start, at, stop in zip(edges, edges[1:], edges[2:], strict=False):
            trend = self._trend_at([start, at, stop])
            before, after = (np.diff(trend) / np.diff(self._design.data.times[[start, at, stop]])).T
            probability = max(np.mean(after > before), np.mean(after < before))
            effect = float(np.median(after - before)) * min(at - start, stop - at) / 2
            base = float(np.median(self.draws["level"][:, at] + trend[:, 1]))
            found.append(Change(int(at), "turn", "slope", probability, np.array([at]), before, after, effect, base))
        return found, labels

    def _trend_at(self, positions: list[int]) -> Array:
        return self.draws["slope_change"] @ self._design.assembly.tables["slope_change"].to_numpy()[positions].T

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
        starts = self._starts
        if self._smooth:
            rises = np.diff(self.thinned(1000)["level"])
            return band(rises / self._design.assembly.timeline.steps, index[:-1].rename("start"), level)
        changes = self.draws.get("slope_change", np.empty((len(self.draws["level"]), 0)))
        table = band(changes.cumsum(axis=1), index[starts].rename("start"), level)
        table.insert(0, "end", index[np.r_[starts, len(index) - 1][1:]])
        return table

    def headline(self) -> str:
        change = self.attribution(0.95)
        index = self.model.y.index
        total = sum(self._parts(self.draws, [0, -1]).values()) @ np.array([-1, 1])
        lower, upper = np.quantile(total, [0.025, 0.975])
        sentence = f"From {show(index[0])} to {show(index[-1])} the series moved by {total.mean():+.4g}"
        has_moved = lower * upper > 0
        if not has_moved:
            sentence += ", which is not clear of zero"
        clear = change["mean"][change["lower"] * change["upper"] > 0]
        if len(change) > 1 and len(clear):
            names = {"level": "the unexplained level", "trend": "the trend", "offset": "the offset"}
            names |= {"season": "the season", "calendar": "the calendar", "closed": "being shut"}
            parts = [f"{names.get(name, name)} ({clear[name]:+.4g})" for name in clear.abs().nlargest(3).index]
            leads = has_moved and change["mean"].abs().idxmax() in clear.index
            sentence += (", led by " if leads else ". The parts that are clear of zero: ") + ", ".join(parts)
        elif len(change) > 1:
            sentence += ". No one part is clear of zero"
        turns = self.turns
        if turns:
            places = ", ".join(map(show, turns)) if len(turns) < 8 else f"{len(turns)} knots"
            sentence += f". Its trend turned at {places}"
        elif self.knots:
            sentence += ". Its slope shows no credible change at any knot"
        return f"{sentence}.{self.model.pattern_sentence()}"

    def results(self) -> dict[str, object]:
        slopes = self.slopes()
        return {
            "knots": self.knots,
            "turns": self.turns,
            "season": self._season.periods,
            "attribution": self.attribution(),
            "slopes": slopes.tail(1) if self._smooth else slopes,
        }

    def residuals(self) -> Residuals:
        advice = dict(_ADVICE)
        if self._smooth:
            advice |= dict.fromkeys(["trend", "another change", "mean"], _BENDS)
        if len(self._starts):
            advice["mean"] = "Use SmoothTrend."
        advice["season"] = self._season.advice()
        advice["calendar"] = calendar_advice(bool(self.model.holidays))
        advice["changing season"] = (
            "Take logs." if "sigma_season" in self.draws else "Use season_drift=True, or take logs."
        )
        if self._season.periods and "sigma_season" not in self.draws:
            advice["season"] += " If the pattern changes, use season_drift=True."
        misfits = [self._missed_turn()] if self.knots and not self.turns else []
        return Residuals(residual_scores(self._design, self.draws), advice, misfits)

    @property
    def _season(self) -> Season:
        return self._design.assembly.placed["season"].component.arguments()["found"]

    def _marks(self) -> list[Label]:
        return self.turns

    def _missed_turn(self) -> Misfit:
        """Knots on either side of a turn leave it to the level, whose wandering then hides it."""
        design = self._design
        seen = np.flatnonzero(self.model.scored)
        times = self._design.data.times
        others = sum(
            table.to_numpy() @ self.draws[name].mean(axis=0)
            for name, table in design.assembly.tables.items()
            if name != "slope_change"
        )
        y = (self.model.observed - design.offset - others)[seen]
        line = powers(times[seen], 1)
        places = np.unique(np.quantile(seen, np.linspace(0.1, 0.9, 17), method="lower"))
        fits = [
            profile(y, np.vstack([line, np.maximum(times[seen] - times[at], 0)]), WANDERING).log_likelihood
            for at in places
        ]
        gains = np.diff(fits)[:, -1]
        at = int(np.argmax(gains))
        p_value = min(float(special.chdtrc(1, 2 * gains[at])) * len(seen), 1.0)
        text = f"The slope changes near {show(self.model.y.index[places[at]])}, where there is no knot to show it."
        return Misfit("missed turn", gains[at], p_value, text if p_value < thresholds.ALPHA else "")
