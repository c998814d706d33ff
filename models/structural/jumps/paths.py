"""The paths from which changes are read, at the observed points of a few hundred draws."""

from functools import cached_property

import numpy as np
import pandas as pd

from shiftzoo.models.core.changes import Change, variance_about_line
from shiftzoo.models.engines.numerics import Array, Draws
from shiftzoo.models.structural import parts
from shiftzoo.models.structural.design import Design
from shiftzoo.models.structural.jumps.clusters import Events
from shiftzoo.models.structural.jumps.shapes import COEFFICIENTS, JumpForm

NOISE = "noise"
SWING = "season"
# A Student-t's variance is taken as if it had at least this many degrees of freedom, as its tails are no movement.
_LEAST_FREEDOM = 5.0


class Paths:
    """Arrays are (draws, points) or (points,), and on the scale where components add up unless they say otherwise."""

    def __init__(self, design: Design, form: JumpForm, draws: Draws) -> None:
        self.design = design
        self.form = form
        self.draws = draws
        self.seen = np.flatnonzero(design.observed)
        self.times = design.data.times[self.seen] - design.data.times[self.seen[0]]
        self.count = len(draws["level"])
        self.noun = {"exposure": "rate", "trials": "probability", None: "level"}[design.noise.out_of]
        self._at = slice(None) if design.observed.all() else self.seen

    def own(self, signal: Array) -> Array:
        """The signal in the series' own units, for one trial or a unit of exposure."""
        return self.design.unit * self.design.noise.centre(signal, np.ones(1)).reshape(np.shape(signal))

    def without_pattern(self, values: pd.Series) -> pd.Series:
        """Observed values, for one trial or a unit of exposure, less the season and the like."""
        trend = self.mean_trend
        if self.design.noise.link:
            return values * self.own(trend) / self.own(trend + self.mean_pattern)
        return values - self.mean_pattern

    def rise(self, level: Array, slope: Array) -> Array:
        """What a slope adds to a level over one step, in the series' own units."""
        return self.own(level + slope) - self.own(level) if self.design.noise.link else slope

    def own_unit(self, time: int) -> float:
        """What a small move of the signal is multiplied by, at that time."""
        return float(self.rise(self.mean_trend[time - 1], np.array(1e-6)) / 1e-6)

    @cached_property
    def trend(self) -> Array:
        """The level, with the factors at their means."""
        assembly = self.design.assembly
        level = self.draws["level"][:, self._at]
        if "beta" not in self.draws:
            return level
        return level + (self.draws["beta"] @ (assembly.tables["beta"].mean().to_numpy() + self._origins))[:, None]

    @cached_property
    def with_bursts(self) -> Array:
        if "burst" not in self.form.kinds:
            return self.trend
        return self.trend + self.form.path(self.draws, self.form.loadings()["bursts"])[:, self._at]

    @cached_property
    def slope(self) -> Array:
        return self.draws["slope"][:, self._at] if "slope" in self.draws else np.zeros((self.count, len(self.seen)))

    @cached_property
    def mean_trend(self) -> Array:
        return self.trend.mean(axis=0)

    @cached_property
    def mean_jumps(self) -> Array:
        """What the steps, turns and ramps have added to the level."""
        return self.form.path(self.draws, self.form.level_weights)[:, self._at].mean(axis=0)

    @cached_property
    def mean_parts(self) -> Draws:
        return {name: x.mean(axis=0) for name, x in parts.on_signal_scale(self.design, self.draws, self._at).items()}

    @cached_property
    def mean_pattern(self) -> Array:
        """What the season, the calendar, the events and the factors add to the trend."""
        passing = ("level", "bursts", "ar", "cycle")
        known = sum((x for name, x in self.mean_parts.items() if name not in passing), self.mean_parts["level"])
        return known - self.mean_trend

    @cached_property
    def recurring_variance(self) -> float:
        return float(self.mean_pattern.var())

    @cached_property
    def movement(self) -> float:
        """The series' variance about a straight line, without what recurs and the wild values."""
        return variance_about_line(self.mean_trend) + self.passing_variance

    @cached_property
    def passing_variance(self) -> float:
        """The variance of the bursts, the stationary parts and the usual noise together."""
        stationary = sum(float(np.mean(self.draws[name] ** 2)) for name in ("ar", "cycle") if name in self.draws)
        return stationary + float(np.var(self.mean_parts.get("bursts", 0.0))) + float(np.median(self.noise_variance))

    @cached_property
    def noise_variance(self) -> Array:
        """For counts it is that of the log or the log odds, and at most one."""
        design = self.design
        draws = self.draws
        if design.noise.out_of:
            mean = design.noise.centre(self.mean_trend, design.data.per[self.seen])
            mean *= 1 - mean / design.data.per[self.seen] if design.noise.out_of == "trials" else 1.0
            return np.minimum(1 / np.maximum(mean, 1e-9) + np.median(1 / draws.get("size", np.inf)), 1.0)
        return np.median(self.noise_sd, axis=0) ** 2

    @cached_property
    def wandering_sd(self) -> float:
        """The sd of one step of the level and the stationary parts together."""
        variances = sum(self.draws.get(name, 0.0) ** 2 for name in ("sigma_level", "sigma_ar", "sigma_cycle"))
        return float(np.sqrt(np.median(variances)))

    @cached_property
    def coefficients(self) -> Draws:
        """The path of each factor's coefficient, by the factor's name."""
        form = self.form
        draws = self.draws
        found = {}
        for place, name in enumerate(form.factor_names):
            state = COEFFICIENTS + form.coefficient_names.index(name)
            factor_sd = self.design.assembly.tables["beta"][name].std(ddof=0)
            changes = form.state_path(draws, state)[:, self._at] / factor_sd
            found[name] = draws["beta"][:, place, None] + changes
        return found

    @cached_property
    def swing(self) -> tuple[Array, float]:
        """The season's size as a multiple of its rough pattern, and that pattern's sd."""
        pattern = self.form.component.pattern
        waves = self.design.assembly.tables["season_weight"].to_numpy()[self._at]
        shape = waves @ pattern
        first = self.draws["season_weight"] @ (waves.T @ shape) / (shape @ shape)
        return first[:, None] + self.form.state_path(self.draws, COEFFICIENTS)[:, self._at], float(shape.std())

    @cached_property
    def noise_sd(self) -> Array:
        """The sd of normal or Student-t noise, on the signal's scale."""
        sigma = self.draws["sigma"][:, self._at] if "sigma" in self.draws else self.draws["sigma_obs"][:, None]
        return np.broadcast_to(sigma * np.sqrt(self._tail_factor), self.trend.shape)

    def quantities(self) -> Draws:
        """What describes a segment, in the series' own units."""
        design = self.design
        mean = self.own(self.with_bursts)
        found = {"mean": mean}
        if design.noise.out_of or not (design.y.dropna() % 1).any():
            found["probability" if design.noise.out_of == "trials" else "rate"] = mean
        if "slope" in self.draws:
            found["slope"] = self.rise(self.trend, self.slope)
        if not design.noise.out_of:
            found["sigma"] = self._own_noise_sd
        if self.coefficients:
            means = design.assembly.tables["beta"].mean().to_numpy() + self._origins
            found["intercept"] = self.with_bursts - np.tensordot(means, list(self.coefficients.values()), 1)
        return found | self.coefficients

    def changing(self, changes: list[Change]) -> Draws:
        """The paths of the noise's sd and of the coefficients, where one of these changes is theirs."""
        paths = {} if self.design.noise.out_of else {NOISE: self._own_noise_sd}
        quantities = {change.quantity for change in changes}
        return {name: path for name, path in (paths | self.coefficients).items() if name in quantities}

    def quantity_of(self, kind: str, events: Events) -> tuple[str, Array, float]:
        """For a spread, a swing or a coefficient: its name, its path, and the sd that a unit adds to the signal."""
        if kind == "spread":
            return NOISE, self.noise_sd, 1.0
        if kind == "swing":
            return SWING, *self.swing
        sds = self.design.assembly.tables["beta"].std(ddof=0)
        moves = {
            name: (path[events.draws, events.times] - path[events.draws, events.times - 1]) * sds[name]
            for name, path in self.coefficients.items()
        }

        def clearness(factor: str) -> float:
            return abs(moves[factor].mean()) / (moves[factor].std() + 1e-3 * self.design.scale.noise)

        name = max(moves, key=clearness)
        return name, self.coefficients[name], float(sds[name])

    def other_movements(self) -> dict[str, tuple[Array, float]]:
        """For each quantity but the level: its mean path as an sd of the signal, and the variance to set it beside."""
        movement = self.movement
        found = {NOISE: (np.sqrt(self.noise_variance), movement + float(self.noise_variance.mean()))}
        if "swing" in self.form.kinds:
            found[SWING] = (self.swing[0].mean(axis=0) * self.swing[1], movement + self.recurring_variance)
        for name, path in self.coefficients.items():
            found[name] = (path.mean(axis=0) * self.design.assembly.tables["beta"][name].std(ddof=0), movement)
        return found

    def spread_ratio(self, change: Change) -> float:
        """By what factor a change of spread alters the size of the moves from point to point."""
        sds = np.array([np.median(change.before), np.median(change.after)]) / self.own_unit(change.position + 1)
        return float(np.exp(np.abs(np.diff(np.log(self.wandering_sd**2 + 2 * sds**2)))[0] / 2))

    @property
    def _own_noise_sd(self) -> Array:
        return self.noise_sd * self.own(self.trend) if self.design.noise.link else self.noise_sd

    @property
    def _origins(self) -> Array:
        return self.design.origins["beta"].to_numpy()

    @cached_property
    def _tail_factor(self) -> float:
        """A Student-t's variance over the square of its scale."""
        return 1 / (1 - 2 / max(float(np.median(self.draws.get("nu", np.inf))), _LEAST_FREEDOM))
