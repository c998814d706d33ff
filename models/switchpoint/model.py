"""One change in the rate of Poisson counts."""

from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc, logsumexp, softmax

from shiftzoo.models.core.capabilities import Conditional, Exact, ExactlySequential, ExactPosterior, Workers
from shiftzoo.models.core.errors import InputError, number_between
from shiftzoo.models.core.model import Model, Observed, Option
from shiftzoo.models.core.priors import Overrides, ParameterSpace, Prior, discrete_log_prior, gamma, resolve_priors
from shiftzoo.models.core.priors.improper import refuse_improper
from shiftzoo.models.core.priors.overrides import read_parent_prior
from shiftzoo.models.core.priors.parents import parent_variables
from shiftzoo.models.core.series import as_series, refuse_where
from shiftzoo.models.core.series.counts import absent_zeros
from shiftzoo.models.core.types import SeriesLike
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.switchpoint import prediction
from shiftzoo.models.switchpoint.evidence import is_conjugate, log_evidence_by_k
from shiftzoo.models.switchpoint.findings import SwitchFindings
from shiftzoo.models.switchpoint.gibbs import SwitchChain, starting_switchpoint
from shiftzoo.models.switchpoint.likelihood import SwitchLikelihood
from shiftzoo.models.switchpoint.sums import dispersion, running_sums

# Beyond this total, rounding in the log-gamma function shows in the probabilities.
_PRECISE_TOTAL = 1e13


def _unit(text: str) -> float | str:
    return text if text == "auto" else float(text)


class PoissonSwitchpoint(Model):
    """Counts whose rate changes once: ``rate_before`` for the first ``k`` points, then ``rate_after``.

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    unit : float or "auto", default 1
        ``y / unit`` is taken as Poisson, and need not be whole. The rates are in units. "auto" takes the unit from the
        dispersion.
    priors : dict, optional
        Overrides for ``k`` (on 1..T), ``rate_before`` and ``rate_after``.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo.datasets import coal_disasters
    >>> fit = sz.fit(sz.PoissonSwitchpoint(coal_disasters()), seed=1)
    >>> fit.changepoints
    [1891]
    """

    kind = "counts"
    cli_options = (Option("unit", _unit, "What counts as one event: a number, or 'auto'. Default 1."),)

    def __init__(self, y: SeriesLike, unit: float | str = 1, *, priors: Overrides = None) -> None:
        super().__init__(as_series(y), unit=unit, priors=priors)
        refuse_where(self.y < 0, self.y, "counts cannot be negative")
        if absent := absent_zeros(self.y):
            self.add_caveat(absent)
        if isinstance(unit, str) and unit == "auto":
            unit = dispersion(self.y.to_numpy())[0] or 1.0
        self.unit = number_between('unit, unless it is "auto",', unit, 0)
        if not self.y.max() < 1e100 * self.unit:
            raise InputError(f"the count {self.y.max():g} is too large for a unit of {self.unit:g}; raise the unit")
        # The paper's prior is flat in the log of a rate only up to about 100. Above that it is stretched to stay so.
        vague = gamma(0.01, 1 / max(100.0, float(np.nanmean(self.observed))))
        defaults = {"rate_before": vague, "rate_after": vague}
        self.priors = resolve_priors(defaults, priors, also=("k",))
        refuse_improper(self.priors, "its arbitrary height would set the probability of a change")
        self.variables = {"k": (), "rate_before": (), "rate_after": ()}
        length = len(self.y)
        self._log_prior_k = np.full(length, -np.log(length))
        self._parent_k: dict[str, Prior] = {}
        if priors and parent_variables(priors.get("k")):
            self._parent_k["k"] = read_parent_prior("k", priors["k"], (), (1, length), discrete=True)
        elif priors and "k" in priors:
            self._log_prior_k = discrete_log_prior("k", priors["k"], np.arange(1, length + 1))
        self.auxiliary = {} if np.ptp(self._log_prior_k) == 0 else {"k_raw": ()}
        self._sums = running_sums(self.observed)
        self._check_scale()

    @property
    def observed(self) -> Array:
        return self.y.to_numpy() / self.unit

    def declare(self, data: Observed) -> None:
        from shiftzoo.models.switchpoint.declaration import poisson_switchpoint

        poisson_switchpoint(data, self._every_prior(), self._log_prior_k)

    def draw_auxiliary(self, draws: Draws, rng: Generator) -> Draws:
        return {"k_raw": draws["k"] - 1} if self.auxiliary else {}

    def _every_prior(self) -> dict[str, Prior]:
        return self.priors | self._parent_k

    def _declare_marginal(self, data: Observed) -> None:
        from shiftzoo.models.switchpoint.declaration import marginal_switchpoint

        if self._parent_k:
            raise InputError("k comes from the enclosing PyMC model, so it cannot be summed out; use marginal=False")
        marginal_switchpoint(data, self.priors, self._log_prior_k)

    def likelihood(self) -> SwitchLikelihood:
        return SwitchLikelihood(ParameterSpace(self.priors), self._sums, self._log_prior_k, self._probability_k)

    def gibbs_chain(self, number: int, chains: int, rng: Generator) -> SwitchChain:
        start = starting_switchpoint(number, chains, self._log_prior_k)
        return SwitchChain(self._sums, self._log_prior_k, self._gammas(), start, rng)

    def exact_posterior(self, workers: Workers | None = None) -> ExactPosterior:
        sums = self._sums
        gammas = self._gammas()
        probability = self._probability_k
        shapes = gammas[:, :1] + [sums.total_before, sums.total_after]
        rates = gammas[:, 1:] + [sums.points_before, sums.points_after]

        def draw(n: int, rng: Generator) -> Draws:
            at = rng.choice(len(probability), n, p=probability)
            before, after = rng.standard_gamma(shapes[:, at]) / rates[:, at]
            return {"k": at + 1, "rate_before": before, "rate_after": after}

        tables = {"change_probability": probability, "mean_rates": (shapes / rates * probability).sum(axis=1)}
        return ExactPosterior(draw, float(logsumexp(self._log_evidence_k + self._log_prior_k)), tables)

    def exact_steps(self, start: int, rng: Generator) -> tuple[Array, ...]:
        before, after = self.priors.values()
        return prediction.exact_steps(self.observed, before, after, self._log_prior_k, start, rng)

    def leave_one_out(self, draws: Draws) -> Array:
        theta = ParameterSpace(self.priors).join(draws)
        return np.array([prediction.leave_one_out(self.observed, rates, self._log_prior_k) for rates in theta])

    def obstacle(self, capability: type) -> str | None:
        if capability in (Exact, Conditional, ExactlySequential):
            for name, prior in self.priors.items():
                if not is_conjugate(prior):
                    return f"it needs a Gamma prior for {name}"
        return self.fitting_obstacle()

    def known_marginals(self) -> dict[str, pd.Series]:
        return {"k": pd.Series(self._probability_k, index=pd.RangeIndex(1, len(self.y) + 1))}

    def findings(self, draws: Draws, tables: Draws) -> SwitchFindings:
        return SwitchFindings(self, draws, tables, self.unit, self._log_evidence_k, self._log_prior_k)

    def simulate(self, parameters: Draws, rng: Generator) -> Draws:
        k = rng.choice(len(self.y), p=softmax(self._log_prior_k)) + 1
        rate = np.where(np.arange(len(self.y)) < k, parameters["rate_before"], parameters["rate_after"])
        return {"k": np.array(k), "y": rng.poisson(rate).astype(float)}

    def truncated(self, stop: int, **changes: object) -> Self:
        """The later points are hidden and not cut off, since the prior of ``k`` spans them."""
        return self.with_data(self.y.where(np.arange(len(self.y)) < stop), **changes)

    def as_data(self, values: Array) -> pd.Series:
        return super().as_data(values * self.unit)

    def resolved_arguments(self) -> dict[str, object]:
        return super().resolved_arguments() | {"unit": self.unit}

    @cached_property
    def _log_evidence_k(self) -> Array:
        return log_evidence_by_k(list(self.priors.values()), self._sums)

    @cached_property
    def _probability_k(self) -> Array:
        return softmax(self._log_evidence_k + self._log_prior_k)

    def _gammas(self) -> Array:
        return np.array([[prior.a, 1 / prior.scale] for prior in self.priors.values()], dtype=float)

    def _check_scale(self) -> None:
        ratio, freedom = dispersion(self.observed)
        # More changes or a trend also raise the ratio, but not the scatter between neighbours. A unit cures only that.
        counts = self.observed[self.scored]
        local = np.sum(np.diff(counts) ** 2) / max(np.sum(counts[1:] + counts[:-1]), 1e-300)
        if local > max(1.2, 0.7 * ratio) and chdtrc(freedom / 2, min(ratio, local) * freedom / 2) < 1e-4:
            self.add_caveat(
                f"The counts are overdispersed: their variance is {ratio:,.2f} times their mean, so the date is"
                f' less sure than it looks. Use unit="auto" (--unit auto), which here is {ratio * self.unit:,.7g}.'
            )
        if self._sums.total_before[-1] > _PRECISE_TOTAL:
            self.add_caveat("The counts are so large that rounding blurs the probabilities. Use a larger unit.")
