"""Which regime held when, how long each lasts, and what comes next."""

from collections.abc import Hashable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from shiftzoo.models.core.changes import Change, ListsChanges
from shiftzoo.models.core.counts import dispersion_misfits
from shiftzoo.models.core.errors import InputError, one_of, whole_number
from shiftzoo.models.core.findings import Findings, Panel, band
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.residuals import Misfit, Residuals
from shiftzoo.models.core.risk import MeasuresRisk
from shiftzoo.models.core.series import future_labels
from shiftzoo.models.core.series.factors import future_factors
from shiftzoo.models.core.types import TableLike
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.regimes import checks, states, wording
from shiftzoo.models.regimes.densities import signals
from shiftzoo.models.regimes.forecasting import first_needed, future_values
from shiftzoo.models.regimes.form import (
    ABSENT,
    LEVEL,
    NU,
    PARTIALS,
    POISSON,
    SIGMA,
    STUDENT_T,
    unpack,
    unpack_each,
)
from shiftzoo.models.regimes.likelihood import RegimeLikelihood
from shiftzoo.models.regimes.switches import best_path, list_switches

# Each draw gives exact probabilities, so that fewer serve than if the drawn regimes were counted.
_PROBABILITY_DRAWS = 1000
_PATH_DRAWS = 1000


class RegimeFindings(Findings[Model], ListsChanges, MeasuresRisk):
    public = ("regimes", "present_regime", "durations", "forecast_regimes", "changes", "changepoints", "risk")

    def __init__(
        self, model: Model, draws: Draws, tables: Draws, likelihood: RegimeLikelihood, factors: pd.DataFrame
    ) -> None:
        super().__init__(model, draws, tables)
        self._likelihood = likelihood
        self._layout = likelihood.layout
        self._form = likelihood.form
        self._factors = factors
        self._numbers = pd.RangeIndex(self._layout.regimes, name="regime")

    def regimes(self, kind: str = "smoothed") -> pd.DataFrame:
        """Each regime's probability at each time.

        Parameters
        ----------
        kind : {"smoothed", "filtered"}, default "smoothed"
            Given all the points, or those so far. In both, the parameters have seen all the data.

        Returns
        -------
        DataFrame
            By label, with a column for each regime, from 0 in rising order. Each row sums to one.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.tile(np.repeat([0.0, 4.0], 15), 3) + np.random.default_rng(0).normal(size=90)
        >>> sz.fit(sz.MarkovSwitching(y), seed=1).regimes().loc[20].round(2).tolist()
        [0.0, 1.0]
        """
        if one_of("kind", kind, ("smoothed", "filtered")) == "smoothed":
            return self._smoothed.copy()
        return self._probabilities(smoothed=False)

    @property
    def present_regime(self) -> int:
        """The likeliest regime at the last point."""
        return int(self._smoothed.iloc[-1].argmax())

    @property
    def changepoints(self) -> list[Hashable]:
        """The last label of each stay in the likeliest regime."""
        return list(self.model.y.index[np.flatnonzero(np.diff(self._likeliest))])

    def durations(self, level: float = 0.9) -> pd.DataFrame:
        """The expected length of a stay in each regime, in steps. It is also what is left of a stay that has begun.

        Parameters
        ----------
        level : float, default 0.9
            The probability that the interval holds. It is of the expected length, about which single stays vary widely.

        Returns
        -------
        DataFrame
            By regime: the ``lower``, ``median`` and ``upper``; and the ``share`` of the series that it holds.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.tile(np.repeat([0.0, 4.0], 15), 3) + np.random.default_rng(0).normal(size=90)
        >>> sz.fit(sz.MarkovSwitching(y), seed=1).durations()["share"].round(1).tolist()
        [0.5, 0.5]
        """
        if self._layout.regimes == 1:
            raise InputError("a single regime lasts for ever; durations need regimes=2 or more")
        lengths = 1 / np.maximum(1 - self.draws["stay"], np.finfo(float).eps)
        return band(lengths, self._numbers, level)[["lower", "median", "upper"]].assign(share=self._smoothed.mean())

    def forecast_regimes(self, h: int) -> pd.DataFrame:
        """Each regime's probability at each of the next steps.

        Parameters
        ----------
        h : int
            The number of steps ahead.

        Returns
        -------
        DataFrame
            By label, with a column for each regime.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.tile(np.repeat([0.0, 4.0], 15), 3) + np.random.default_rng(0).normal(size=90)
        >>> sz.fit(sz.MarkovSwitching(y), seed=1).forecast_regimes(1).round(1).loc[90].tolist()
        [0.1, 0.9]
        """
        labels = future_labels(self.model.y.index, whole_number("h", h))
        theta = self._few_theta
        transition = unpack_each(theta, self._form).transition
        shares = states.last_probabilities(theta, self._likelihood.y, self._form)
        rows = []
        for _ in labels:
            shares = np.einsum("di,dij->dj", shares, transition)
            rows.append(shares.mean(axis=0))
        return pd.DataFrame(rows, labels, self._numbers)

    def found_changes(self) -> tuple[list[Change], pd.Index]:
        name = self._layout.order_by
        if name is None:
            return [], self.model.y.index
        draws = self.thinned(_PATH_DRAWS)
        label = self._quantity_names[self._layout.switching_rows[name]]
        return list_switches(self._likeliest, draws["state"], draws[name], name, label), self.model.y.index

    def headline(self) -> str:
        estimates = self._estimates()
        if self._layout.regimes == 1:
            return f"The model has a single regime, with {wording.describe_values(estimates, 0)}."
        unused = checks.unused_regimes(self._smoothed)
        rival = wording.describe_rival(self._rival)
        is_beaten = self._rival is not None and checks.rival_misfit(self._rival).seen
        if len(self._numbers) - len(unused) < 2 or is_beaten or self._persistence.seen:
            return f"The data do not show regimes that come back. {rival}".strip()
        sentences = [
            wording.describe_regimes(estimates, self._smoothed, self.durations()["median"]),
            wording.describe_present(self._smoothed, self._likeliest),
            f"Regime {unused[0]} is never clearly in use, so ask for fewer." if unused else "",
            rival,
        ]
        return " ".join(filter(None, sentences))

    def results(self) -> dict[str, object]:
        if self._layout.regimes == 1:
            return {"regime_estimates": self._estimates()}
        durations = self.durations()
        return {
            "present_regime": self.present_regime,
            "present_probability": float(self._smoothed.iloc[-1].max()),
            "regime_estimates": self._estimates().assign(duration=durations["median"], share=durations["share"]),
            "changepoints": self.changepoints,
        }

    def panels(self) -> list[Panel]:
        y = self.model.y
        name = y.name or "The series"
        draws = self.thinned(_PATH_DRAWS)
        paths = self._paths(draws)
        mean = band(self._means_along(self._theta(draws), paths), y.index) if self._layout.has_mean else None
        noun = "rate" if self._form.noise == POISSON else "mean"
        with_mean = "" if mean is None else f", with its {noun}"
        if self._layout.regimes == 1:
            return [Panel(f"{name}{with_mean}", y, mean)]
        estimates = self._estimates()
        probability = self._smoothed.rename(columns=lambda k: f"{k}: {wording.describe_values(estimates, k)}")
        shading = pd.DataFrame(np.eye(len(self._numbers))[self._likeliest], y.index)
        return [
            Panel(f"{name}{with_mean}, shaded by the likeliest regime", y, mean, shading=shading),
            Panel("The probability of each regime", shares=probability),
        ]

    def forecast_paths(self, h: int, rng: Generator, factors: TableLike | None = None) -> tuple[pd.Index, Array]:
        labels, steps = self._future(h, len(self._all_theta), rng, factors)
        return labels, np.column_stack(list(steps))

    def future_returns(self, h: int, paths: int, rng: Generator) -> tuple[pd.Index, Iterator[Array]]:
        if not self.model.y.min() < 0 < self.model.y.max():
            raise InputError("risk is for returns, and these values all have one sign; fit np.log(prices).diff()")
        return self._future(h, paths, rng, None)

    def replicate(self, rng: Generator) -> Array:
        replicates = []
        for theta, path in zip(self._all_theta, self._paths(self.draws), strict=True):
            values = unpack(theta, self._form)
            replicates.append(states.simulate_series(values, np.array(path), self._likelihood.y, self._form, rng))
        return np.array(replicates)

    def residuals(self) -> Residuals:
        theta = np.median(self._all_theta, axis=0)
        with np.errstate(all="ignore"):
            scores = checks.predictive_scores(self._likelihood, theta)
        misfits = self._regime_misfits() if self._layout.regimes > 1 else []
        if self._form.noise == POISSON:
            # Under one draw of the regimes, since their mean would follow the noise.
            seen = self._form.scored
            rate = self._means_along(self._all_theta[-1:], self._paths(self.draws)[-1:])[0, seen]
            misfits += dispersion_misfits(self._likelihood.y[seen], rate, rate)
        return Residuals(scores, checks.advice_for(self._layout), misfits)

    def _regime_misfits(self) -> list[Misfit]:
        """The checks of whether the regimes are real. Of those that doubt it, only the first that fails is reported."""
        doubts = [checks.rival_misfit(self._rival)] if self._rival else []
        doubts += [checks.unused_misfit(self._smoothed), self._persistence]
        if len(self._layout.switching_rows) > 1:
            paths = self.thinned(_PATH_DRAWS)["state"]
            doubts.append(checks.trading_misfit(paths, self._smoothed, str(self._layout.order_by)))
        failed = [misfit for misfit in doubts if misfit.seen]
        return [checks.brief_misfit(self._smoothed), *(misfit for misfit in doubts if not misfit.seen), *failed[:1]]

    @cached_property
    def _all_theta(self) -> Array:
        return self._theta(self.draws)

    @cached_property
    def _few_theta(self) -> Array:
        return self._theta(self.thinned(_PROBABILITY_DRAWS))

    @cached_property
    def _smoothed(self) -> pd.DataFrame:
        return self._probabilities(smoothed=True)

    @cached_property
    def _rival(self) -> checks.Rival | None:
        return checks.best_rival(self._likelihood, self._all_theta)

    @cached_property
    def _persistence(self) -> Misfit:
        return checks.persistence_misfit(self._likelihood, np.median(self._all_theta, axis=0))

    @cached_property
    def _likeliest(self) -> Array:
        return best_path(np.array(self._smoothed, order="C"))

    @property
    def _quantity_names(self) -> list[str]:
        """For each row of the table, as a sentence names it."""
        return [
            self._layout.rows[LEVEL].name,
            "sd",
            "nu",
            *(f"AR({lag + 1}) term" for lag in range(self._layout.order)),
            *(f"effect of {name}" for name in self._factors),
        ]

    def _theta(self, draws: Draws) -> Array:
        return np.array(self._likelihood.space.join(draws), float, order="C")

    def _paths(self, draws: Draws) -> Array:
        if "state" in draws:
            return draws["state"]
        return np.zeros((len(next(iter(draws.values()))), len(self.model.y)), states.STATE_TYPE)

    def _probabilities(self, smoothed: bool) -> pd.DataFrame:
        found = states.probabilities(self._few_theta, self._likelihood.y, self._form, smoothed)
        return pd.DataFrame(found, self.model.y.index, self._numbers)

    def _estimates(self) -> pd.DataFrame:
        """Posterior medians of what switches, with the ordered quantity first. Of a single regime, of everything."""
        layout = self._layout
        table, ar, _ = unpack_each(self._all_theta, self._form)
        table[:, PARTIALS : PARTIALS + layout.order] = ar
        if layout.noise == STUDENT_T:
            table[:, SIGMA] *= np.sqrt(table[:, NU] / (table[:, NU] - 2))
        present = {row.name: place for place, row in enumerate(layout.rows) if row.role != ABSENT}
        rows = layout.switching_rows or present
        places = [rows[name] for name in sorted(rows, key=lambda name: name != layout.order_by)]
        names = [self._quantity_names[place] for place in places]
        return pd.DataFrame(np.median(table[:, places], axis=0).T, self._numbers, names)

    def _means_along(self, theta: Array, paths: Array) -> Array:
        """For each draw, the mean at each time in its regime then, without the autoregression."""
        times = np.arange(paths.shape[1])
        pairs = zip(theta, paths, strict=True)
        signal = np.array([signals(unpack(point, self._form), self._form)[path, times] for point, path in pairs])
        return np.exp(signal) if self._form.noise == POISSON else signal

    def _future(
        self, h: int, paths: int, rng: Generator, factors: TableLike | None
    ) -> tuple[pd.Index, Iterator[Array]]:
        labels, later = future_factors(self.model.arguments["factors"], self._factors, h, factors)
        values = unpack_each(self._all_theta, self._form)
        recent = np.asarray(self._paths(self.draws)[:, first_needed(self._form) :])
        return labels, future_values(values, recent, self._likelihood.y, later, self._form, paths, rng)
