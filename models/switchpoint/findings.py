"""When the rate changed, how sure that is, and whether it changed at all."""

from functools import cached_property

import numpy as np
import pandas as pd

from shiftzoo.models.core import thresholds
from shiftzoo.models.core.changes import Change, ListsChanges
from shiftzoo.models.core.counts import dispersion_misfits, poisson_residuals
from shiftzoo.models.core.errors import number_between
from shiftzoo.models.core.findings import Findings, Panel, band
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.priors import gamma
from shiftzoo.models.core.residuals import Misfit, Regimes, Residuals, normal_log_likelihood, within_regimes
from shiftzoo.models.core.series import future_labels, labels_at, show
from shiftzoo.models.core.types import Label
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.switchpoint.evidence import log_bayes_factor, log_evidence_by_k
from shiftzoo.models.switchpoint.sums import running_sums

# A change is reported if its log Bayes factor exceeds this.
_CONVINCING = np.log(3.0)
_ADVICE = {
    "not counts": "Use ProportionShift on the successes and trials behind them, or MeanShift.",
    **dict.fromkeys(
        ["overdispersion", "heavy tails", "skew"],
        'Use unit="auto" (--unit auto), or RateShift with noise="negative-binomial".',
    ),
    "underdispersion": 'Use unit="auto" (--unit auto), or ProportionShift if they are successes out of trials.',
    **dict.fromkeys(["another change", "brief regimes"], "This model has one switch. Use RateShift."),
    **dict.fromkeys(
        ["trend", "smooth trend", "wandering", "autocorrelation", "changing variance"], "Use find_changes."
    ),
    "season": "Use RateShift with season=PERIOD.",
    "vague prior": "State what you expect of the rates with priors=, or use RateShift.",
}


class SwitchFindings(Findings[Model], ListsChanges):
    public = ("changes", "change_probability", "changepoints", "credible_set", "bayes_factor", "log_bayes_factor")

    def __init__(
        self, model: Model, draws: Draws, tables: Draws, unit: float, log_evidence_k: Array, log_prior_k: Array
    ) -> None:
        super().__init__(model, draws, tables)
        # The Bayes factor is never taken from draws, which cannot resolve so rare an event.
        self.log_bayes_factor = log_bayes_factor(log_evidence_k, log_prior_k)
        self.unit = unit
        self._log_prior_k = log_prior_k

    @property
    def change_probability(self) -> pd.Series:
        """For each label, the probability that the old regime ends there. The last label means no change."""
        probability = self.tables.get("change_probability")
        if probability is None:
            k = self.draws["k"]
            probability = np.bincount(k - 1, minlength=len(self.model.y)) / len(k)
        return pd.Series(probability, index=self.model.y.index, name="change_probability")

    @property
    def bayes_factor(self) -> float:
        """Of a change against none. ``log_bayes_factor`` is its logarithm, which does not overflow."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_bayes_factor))

    @property
    def changepoints(self) -> list[Label]:
        """The likeliest last label of the old regime, or nothing unless the Bayes factor exceeds 3."""
        if self.log_bayes_factor <= _CONVINCING:
            return []
        return [self.change_probability.iloc[:-1].idxmax()]

    def found_changes(self) -> tuple[list[Change], pd.Index]:
        labels = self.model.y.index
        changed = self.draws["k"] < len(self.model.y)
        if not (self.changepoints and changed.any()):
            return [], labels
        probability = self.change_probability.to_numpy()[:-1]
        before, after = (self.unit * self.draws[name][changed] for name in ("rate_before", "rate_after"))
        size = float(np.median(after - before))
        base = float(np.median(before))
        places = self.draws["k"][changed] - 1
        change = Change(int(probability.argmax()), "step", "rate", probability.sum(), places, before, after, size, base)
        return [change], labels

    def credible_set(self, level: float = 0.95) -> list[Label]:
        """The fewest labels that hold the change with this probability, in time order.

        Parameters
        ----------
        level : float, default 0.95
            The probability that the interval holds.

        Returns
        -------
        list
            Labels, each the last point of the old regime.

        Examples
        --------
        >>> import shiftzoo as sz
        >>> from shiftzoo.datasets import coal_disasters
        >>> fit = sz.fit(sz.PoissonSwitchpoint(coal_disasters()), seed=1)
        >>> fit.credible_set(0.5)
        [1889, 1890, 1891]
        """
        probability = self.change_probability.to_numpy()
        likeliest = np.argsort(-probability, kind="stable")
        needed = np.searchsorted(np.cumsum(probability[likeliest]), number_between("level", level, 0, 1) - 1e-12) + 1
        return labels_at(self.model.y.index, np.sort(likeliest[:needed]))

    def headline(self) -> str:
        exponent = self.log_bayes_factor / np.log(10)
        if exponent < 6:
            factor = f"{self.bayes_factor:.3g}"
        elif np.isfinite(exponent):
            factor = f"10^{exponent:.0f}"
        else:
            factor = "infinite"
        if not self.changepoints:
            doubt = " A less vague prior would find one." if self._tight_log_bayes_factor > _CONVINCING else ""
            return f"There is no clear change in the rate (Bayes factor {factor}; a change needs more than 3).{doubt}"
        [label] = self.changepoints
        dates = self.credible_set()
        before, after = self._mean_rates()
        unit = "" if self.unit == 1 else f" (in units of {self.unit:,.7g})"
        spread = f"{len(dates)} points from {show(dates[0])} to {show(dates[-1])}" if dates[1:] else "that point alone"
        return (
            f"The rate changed after {show(label)} (probability {self.change_probability.loc[label]:.3f}),"
            f" from {before:.4g} to {after:.4g}{unit}. The 95% set is {spread}."
            f" Bayes factor against no change: {factor}."
        )

    def results(self) -> dict[str, object]:
        likeliest = self.change_probability.nlargest(8).sort_index()
        return {
            "changepoints": self.changepoints,
            "credible_set": self.credible_set(),
            "log_bayes_factor": self.log_bayes_factor,
            "unit": self.unit,
            "likeliest_dates": likeliest[likeliest > 5e-4].to_frame("probability"),
        }

    def panels(self) -> list[Panel]:
        y = self.model.y
        k, before, after = (self.draws[name][:2000, None] for name in ("k", "rate_before", "rate_after"))
        # The band only bends beside a drawn switchpoint.
        at = np.unique(np.clip([0, len(y), *k[:, 0], *(k[:, 0] - 1)], 0, len(y) - 1))
        rate = band(np.where(at < k, before, after) * self.unit, y.index[at])
        return [
            Panel(f"{y.name or 'Counts'}, with the rate and its 90% band", y, rate, marks=self.changepoints),
            Panel("Probability that the old regime ends here", spikes=self.change_probability),
        ]

    def forecast_paths(self, h: int, rng: Generator) -> tuple[pd.Index, Array]:
        """The latest regime goes on. With no change so far, that is the first one."""
        rate = np.where(self.draws["k"] < len(self.model.y), self.draws["rate_after"], self.draws["rate_before"])
        return future_labels(self.model.y.index, h), rng.poisson(rate[:, None], (len(rate), h)) * self.unit

    def replicate(self, rng: Generator) -> Array:
        k, before, after = (self.draws[name][:, None] for name in ("k", "rate_before", "rate_after"))
        return rng.poisson(np.where(np.arange(len(self.model.y)) < k, before, after)).astype(float)

    def residuals(self) -> Residuals:
        """About each reported regime's own mean."""
        model = self.model
        seen = np.flatnonzero(self.model.scored)
        counts = model.observed[seen]
        scores = np.full(len(model.y), np.nan)
        last = np.argmax(self.change_probability.iloc[:-1]) if self.changepoints else len(scores)
        number = (seen > last).astype(int) - (seen[0] > last)
        mean = counts - within_regimes(counts, number)
        scores[seen] = poisson_residuals(counts, mean)
        # Anscombe's transform, under which the noise is about normal.
        values = 2 * np.sqrt(counts + 3 / 8)
        regimes = Regimes(number, values, False, normal_log_likelihood(within_regimes(values, number)), number[-1] + 2)
        shares = self.unit == 1 and counts.max() <= 1 and (counts % 1).any()
        text = (
            "The values lie between 0 and 1, and are not whole: they look like shares. A change in them will be missed."
        )
        misfits = [Misfit("not counts", float(np.mean(counts % 1 > 0)), seen=text if shares else "")]
        misfits += [*dispersion_misfits(counts, mean, mean), self._vague_prior()]
        # A rate that no point informs has only its prior's draws.
        rates = {"rate_before": mean[:1], "rate_after": mean[-1:][: number[-1]]}
        return Residuals(scores, _ADVICE, misfits, regimes, {name: x[x > 0] for name, x in rates.items()})

    def _vague_prior(self) -> Misfit:
        factor = np.exp(min(self._tight_log_bayes_factor, 700))
        text = (
            f"The Bayes factor turns on the rates' vague prior: it is {factor:,.3g} if"
            " they are expected to be of the size of the counts. A small change may have been missed."
        )
        missed = not self.changepoints and self._tight_log_bayes_factor > np.log(thresholds.STRONG_BAYES_FACTOR)
        return Misfit("vague prior", self._tight_log_bayes_factor, seen=text if missed else "")

    @cached_property
    def _tight_log_bayes_factor(self) -> float:
        """The log Bayes factor under a prior about the counts' mean, worth one point or one event."""
        sums = running_sums(self.model.observed)
        mean = max(sums.total_before[-1], 0.5) / sums.points_before[-1]
        prior = gamma(max(mean, 1), max(mean, 1) / mean)
        return log_bayes_factor(log_evidence_by_k([prior, prior], sums), self._log_prior_k)

    def _mean_rates(self) -> Array:
        return self.tables.get("mean_rates", np.array([self.draws[n].mean() for n in ("rate_before", "rate_after")]))
