"""A pattern that repeats with the calendar."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError, true_or_false
from shiftzoo.models.core.priors import Prior, half_normal, normal
from shiftzoo.models.core.series import seasons
from shiftzoo.models.engines.numerics import Array, Draws
from shiftzoo.models.structural.components.base import (
    Block,
    Component,
    Readout,
    Regressors,
    Scale,
    Shocks,
    Tensor,
    Timeline,
    declare_random_walks,
    random_walks,
)

# When shrinking, the most that one wave's excess variance counts for among its neighbours, in squared standard errors.
_MOST_EXCESS = 10.0
# The least prior variance of any wave, in the same units.
_LEAST_VARIANCE = 0.2
# The width of the window of waves that count as one wave's neighbours.
_NEIGHBOURS = 9
# The harmonics that drift in a shrunk season.
_SMOOTH_HARMONICS = 4


class Season(Component):
    """A pattern that repeats, as sines and cosines whose phase follows the labels.

    Its priors are ``season_weight`` and, if it drifts, ``sigma_season``. Its path is then ``season``.

    Parameters
    ----------
    period : float, list of float or "auto", default "auto"
        In the series' own steps: 12 for months, 7 or 365.25 for days. "auto" tries the calendar's periods, or the
        data's own where there are no dates, and may choose none.
    harmonics : int or list of int, optional
        Sine and cosine pairs for each period. By default all for a whole period up to 24, and otherwise BIC picks.
    drifting : bool or list of bool, default False
        Whether the pattern wanders, for all the periods or for each.
    shrink : bool, default False
        Draw each harmonic towards zero, as far as it is weak beside its own error. That forecasts better from few
        cycles. Only the first four then drift, the k-th by 1 / k of ``sigma_season``, so that the pattern can shift or
        swell without growing rough. By default all the weights have one wide prior, and drift alike.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> from shiftzoo import components as c
    >>> y = 3 * np.sin(np.pi * np.arange(96) / 6) + np.random.default_rng(0).normal(size=96)
    >>> round(sz.fit(sz.Structural(y, [c.Level(), c.Season(12)]), seed=1).components()["season"][3])
    3
    """

    name = "season"
    noun = "the season's"
    recurs = True

    def __init__(
        self,
        period: float | Sequence[float] | str = "auto",
        harmonics: int | Sequence[int | None] | None = None,
        drifting: bool | Sequence[bool] = False,
        shrink: bool = False,
    ) -> None:
        self.period = period
        self.harmonics = harmonics
        self.drifting = drifting
        self.shrink = true_or_false("shrink", shrink)

    def merged(self, other: Self) -> Self:
        if isinstance(self.period, str) or isinstance(other.period, str):
            raise InputError(f'{self!r} and {other!r} cannot be told apart; name each period, or keep only "auto"')
        lists: list[list] = [[], [], []]
        for season in (self, other):
            count = np.size(season.period)
            for whole, part in zip(lists, (season.period, season.harmonics, season.drifting), strict=True):
                whole += list(part) if np.iterable(part) else [part] * count
        periods, harmonics, drifting = lists
        return type(self)(periods, harmonics, drifting, self.shrink or other.shrink)

    def prepare(self, y: pd.Series, timeline: Timeline) -> None:
        self.waves = self.find_waves(y)
        count = len(self.waves.periods)
        flags = list(self.drifting) if np.iterable(self.drifting) else [self.drifting] * count
        if len(flags) != count:
            raise InputError(f"drifting needs one value for all the season's {count} periods, or one for each")
        self._drifting_periods = np.flatnonzero([true_or_false("drifting", flag) for flag in flags])
        self._drifting_columns = np.isin(self.waves.period_of, self._drifting_periods)
        self._drift_shares = np.ones(len(self.waves.labels))
        if self.shrink:
            self._drifting_columns &= self.waves.harmonic_of <= _SMOOTH_HARMONICS
            self._drift_shares /= self.waves.harmonic_of

    def find_waves(self, y: pd.Series) -> seasons.Season:
        """The sines and cosines that the arguments come to on these data."""
        waves = seasons.Season(y, self.period, self.harmonics)
        for number, period in enumerate(waves.periods):
            if number not in waves.period_of and not waves.automatic:
                others = " and ".join(f"{other:g}" for other in waves.periods[:number])
                rival = f"the season of {others}" if others else "the level at these labels"
                raise InputError(f"the season of {period:g} cannot be told apart from {rival}; leave it out")
        return waves

    def resolved(self) -> Self:
        kept = np.unique(self.waves.period_of)
        periods = [self.waves.periods[i] for i in kept]
        harmonics = [self.waves.harmonics[i] for i in kept]
        return type(self)(periods, harmonics, [bool(i in self._drifting_periods) for i in kept], self.shrink)

    def default_priors(self, scale: Scale) -> dict[str, Prior]:
        if not len(self.waves.labels):
            return {}
        sd = np.hypot(np.abs(scale.estimates["season_weight"]).max(), scale.noise)
        sd = self._shrunk_sds(scale) if self.shrink else sd
        priors = {"season_weight": normal(0.0, sd, self.waves.labels.shape)}
        if len(self._drifting_periods):
            by_period = np.bincount(self.waves.period_of, self._drift_shares**2, len(self.waves.periods))
            counts = by_period[self._drifting_periods]
            drift = half_normal(0.5 * scale.noise / np.sqrt(counts.clip(1)))
            priors["sigma_season"] = replace(drift, shape=counts.shape)
        return priors

    def _shrunk_sds(self, scale: Scale) -> Array:
        """Empirical Bayes. A harmonic's variance is partly its own, and partly that of the waves around it."""
        squares = scale.estimates["season_weight"] ** 2
        errors = scale.errors["season_weight"] ** 2
        excess = pd.Series(squares - errors)
        own = excess.groupby([label.split()[1] for label in self.waves.labels]).transform("mean").clip(lower=0.0)
        by_period = (excess / errors).clip(upper=_MOST_EXCESS).groupby(self.waves.period_of)
        smoothed = by_period.transform(lambda x: x.rolling(_NEIGHBOURS, min_periods=1, center=True).mean())
        around = smoothed.clip(lower=0.0)
        return np.sqrt((own + around * errors).to_numpy() / 2 + _LEAST_VARIANCE * errors)

    def dimensions(self) -> dict[str, pd.Index]:
        labels = self.waves.labels
        if not self._drifting_columns.all():
            labels = labels[self._drifting_columns].rename("drifting_harmonic")
        periods = pd.Index(np.array(self.waves.periods)[self._drifting_periods], name="period")
        return {"sigma_season": periods, "last_season_drift": labels}

    def regressors(self, timeline: Timeline) -> Regressors:
        return {"season_weight": pd.DataFrame(self.waves.columns(timeline.labels), columns=self.waves.labels)}

    def blocks(self, timeline: Timeline) -> list[Block]:
        """How far each weight has drifted from its first value."""
        if not len(self._drifting_periods):
            return []
        columns = (self.waves.columns(timeline.labels) * self._drift_shares)[:, self._drifting_columns]
        period_of = self.waves.period_of[self._drifting_columns]
        return [
            Block(random_walks, columns[:, period_of == number], [("sigma_season", place)])
            for place, number in enumerate(self._drifting_periods)
            if number in period_of
        ]

    def declare(self, values: dict[str, Tensor], shocks: Shocks) -> Tensor:
        """season[t] = Σ (season_weight[j] + drift[j, t]) wave[j, t],   wave = cos or sin(2 π harmonic t / period)
        drift[j, t] = drift[j, t-1] + N(0, sigma_season²),   from zero
        """
        places = np.searchsorted(self._drifting_periods, self.waves.period_of[self._drifting_columns])
        return declare_random_walks(values["sigma_season"][places], self.timeline.steps, shocks.steps)

    def readouts(self, loadings: Array) -> list[Readout]:
        return [Readout("season", loadings, {"season_weight": self.waves.columns(self.timeline.labels)})]

    def last_state_name(self, loadings: Array) -> str | None:
        return "last_season_drift"

    def contribution(self, draws: Draws, regressors: Regressors) -> Array:
        return draws["season"] if "season" in draws else super().contribution(draws, regressors)

    def sentence(self, draws: Draws) -> str:
        lengths = " and ".join(f"{period:g}" for period in self.waves.periods)
        return f"A season of {lengths} steps is allowed for." if lengths else "No season was found."
