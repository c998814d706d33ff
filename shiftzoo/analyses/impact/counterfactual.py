"""What was to be expected without the event: the methods' average, as wide as its placebo tests say."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from shiftzoo.analyses.impact.placebos import CONTROL, DATE, Placebo, Window, pooled_sd, width_from
from shiftzoo.inference.job import Job
from shiftzoo.models.engines.numerics import Array, Generator
from shiftzoo.models.structural.counterfactual.errors import Span
from shiftzoo.models.structural.counterfactual.methods import Method
from shiftzoo.models.structural.counterfactual.scaled import ALL_MODELS, SERIES, Scaled

FEWEST_BEFORE = 10
_MOST_DATES = 24
_MOST_CONTROLS = 100
# A placebo's paths come from this many draws of the errors' model, with this many for each.
_PLACEBO_SIZES = (20, 16)
PLACEBO_PATHS = 2 * math.prod(_PLACEBO_SIZES)
_DRAWS_A_PIECE = 20
# Earlier dates try only the models of the errors that have this much probability.
_NEGLIGIBLE = 1e-4
# A method's weight is its mean squared error to a power: minus one, and a half more for each independent placebo.
_HIGHEST_POWER = 4.0
# Each control adds this much to the power of the errors on the controls.
_CONTROL_POWER = 0.1
# Below this share a method is left out.
_LEAST_SHARE = 0.02
# A control that strays matters if it moves the counterfactual by this many of its sds.
_WEIGHTY_STRAY = 0.5


class _Trial(NamedTuple):
    """Each method's paths over one span."""

    column: int
    span: Span
    paths: dict[str, Array]


class Counterfactual:
    """``paths`` are in the series' own units. ``weights`` are each method's, by column, on the model's scale."""

    def __init__(self, scaled: Scaled, exposure: Array, job: Job) -> None:
        self.scaled = scaled
        self._exposure = exposure
        self.span = Span(scaled.start, len(exposure))
        self._models = ALL_MODELS[np.max([own.model_weights for own in scaled.methods], axis=0) > _NEGLIGIBLE]
        spans, independent = self._earlier_spans()
        earlier = job.each(self._at_date, zip(spans, job.generators(len(spans)), strict=True), "Placebo dates")
        columns = self._placebo_controls()
        others = job.each(self._on_control, zip(columns, job.generators(len(columns)), strict=True), "Placebo controls")
        self.shares = self._method_shares(earlier, independent, others)
        # Each earlier date counts for less the more that they overlap, and the shorter they are than the real span.
        relevance = independent * (spans[0].stop - spans[0].start) / self._steps / len(spans) if spans else 0.0
        on_controls = [self._placebo(CONTROL, trial, 1.0) for trial in others]
        self.placebos = [self._placebo(DATE, trial, relevance) for trial in earlier]
        self.placebos += [one._replace(sd=pooled_sd(on_controls, one.sd, one.level)) for one in on_controls]

        sizes = (-(-job.chains * job.draws // _DRAWS_A_PIECE), _DRAWS_A_PIECE)
        [rng] = job.generators(1)
        drawn = {own.name: scaled.forecast(own, SERIES, self.span, ALL_MODELS, sizes, rng) for own in scaled.methods}
        self.weights = pd.DataFrame({name: own.weights for name, own in drawn.items()}).drop(index=SERIES)
        real = _Trial(SERIES, self.span, {name: own.paths for name, own in drawn.items()})
        self.window = self._window(real)
        self.own_units = self._own_units(real, self.window.centre)
        self.window.sd = pooled_sd(on_controls, self.window.sd, self._level(SERIES, self.window))
        self.width = width_from(self.placebos)
        strays = self._strays() / self.window.sd
        strays = strays[strays > _WEIGHTY_STRAY * self.width.factor]
        self.weighty_strays: list[int] = strays.index.tolist()
        widened = np.hypot(self.width.factor, np.linalg.norm(strays))
        self.paths = self._in_own_units(self.window.with_width(self.width._replace(factor=float(widened))))

    @property
    def _steps(self) -> int:
        return self.span.stop - self.span.start

    def _earlier_spans(self) -> tuple[list[Span], float]:
        """The spans of the placebo tests in time, and how many of them would fit without overlapping.

        They lie in the later half of the past, and are as long as the real span if two such fit there.
        """
        seen = np.flatnonzero(self.scaled.errors.observed)
        stop = self.span.start
        first = int(seen[max(len(seen) // 2, FEWEST_BEFORE) - 1]) + 1 if len(seen) > FEWEST_BEFORE else stop
        length = min(self._steps, max((stop - first) // 2, 1))
        if first >= stop:
            return [], 0.0
        # They overlap by no more than three quarters.
        count = min(4 * (stop - first - length) // length + 1, _MOST_DATES)
        starts = np.unique(np.linspace(stop - length, first, count).round().astype(int))
        spans = [
            Span(int(at), int(at) + length) for at in starts if self.scaled.design.observed[at : at + length].any()
        ]
        return spans, min((stop - first) / length, len(spans))

    def _placebo_controls(self) -> list[int]:
        """One control alone has no other to be set against."""
        likeliest = 1 + np.argsort(-self.scaled.inclusion, kind="stable")[:_MOST_CONTROLS]
        return likeliest.tolist() if len(likeliest) > 1 else []

    def _at_date(self, task: tuple[Span, Generator]) -> _Trial:
        span, rng = task
        methods = self.scaled.methods_for(self.scaled.grams_before(span.start, self._models), SERIES)
        return self._trial(methods, SERIES, span, self._models, rng)

    def _on_control(self, task: tuple[int, Generator]) -> _Trial:
        column, rng = task
        methods = self.scaled.methods_for(self.scaled.grams, column)
        return self._trial(methods, column, self.span, ALL_MODELS, rng)

    def _trial(self, methods: list[Method], column: int, span: Span, models: Array, rng: Generator) -> _Trial:
        forecast = partial(self.scaled.forecast, target=column, span=span, models=models, sizes=_PLACEBO_SIZES, rng=rng)
        paths = {method.name: forecast(method).paths for method in methods}
        # Before any control moves, there is no synthetic one.
        return _Trial(
            column, span, {own.name: paths.get(own.name, paths[methods[0].name]) for own in self.scaled.methods}
        )

    def _method_shares(self, earlier: list[_Trial], independent: float, others: list[_Trial]) -> pd.Series:
        """Weighs the methods by their errors before the start, and on the controls, as a short past says little."""
        names = [method.name for method in self.scaled.methods]
        scores = np.zeros(len(names))
        if earlier:
            scores += min(1 + independent / 2, _HIGHEST_POWER) * np.log(sum(map(self._squared_errors, earlier)))
        if others:
            power = min(len(others) * _CONTROL_POWER, _HIGHEST_POWER)
            scores += power * np.log([self._squared_errors(trial) for trial in others]).mean(axis=0)
        shares = special.softmax(-scores)
        shares[shares < _LEAST_SHARE] = 0.0
        return pd.Series(shares / shares.sum(), pd.Index(names, name="method"), name="share")

    def _squared_errors(self, trial: _Trial) -> Array:
        """Each method's mean squared error."""
        observed = self.scaled.values[slice(*trial.span), trial.column]
        return np.array([np.nanmean((observed - own.mean(axis=0)) ** 2) + 1e-300 for own in trial.paths.values()])

    def _level(self, column: int, window: Window) -> float:
        if self.scaled.is_logged[column]:
            return 1.0
        return float(window.centre @ window.shares) if self.scaled.is_positive[column] else np.nan

    def _window(self, trial: _Trial) -> Window:
        """The methods' centres are averaged, and each lends its share of the paths about that."""
        centre = sum(share * trial.paths[name].mean(axis=0) for name, share in self.shares.items())
        edges = np.round(np.r_[0, self.shares.cumsum()] * len(trial.paths[self.shares.index[0]])).astype(int)
        gaps = [paths - paths.mean(axis=0) for paths in trial.paths.values()]
        paths = centre + np.vstack([own[a:b] for own, a, b in zip(gaps, edges[:-1], edges[1:], strict=True)])
        units = self._own_units(trial, np.asarray(centre))
        return Window(paths, units / units.sum())

    def _own_units(self, trial: _Trial, centre: Array) -> Array:
        """What a small error at each step is multiplied by. It is zero where nothing was seen."""
        at = slice(*trial.span)
        scaled = self.scaled
        units = scaled.own(centre, trial.column) if scaled.is_logged[trial.column] else np.ones(len(centre))
        return units * (self._exposure[at] * scaled.is_seen[at] if trial.column == SERIES else scaled.is_seen[at])

    def _placebo(self, kind: str, trial: _Trial, weight: float) -> Placebo:
        window = self._window(trial)
        at = slice(*trial.span)
        scaled = self.scaled
        observed = scaled.values[at, trial.column]
        units = self._own_units(trial, window.centre)
        expected = scaled.own(window.centre, trial.column) * (self._exposure[at] if trial.column == SERIES else 1.0)
        return Placebo(
            kind,
            trial.column,
            trial.span.start,
            window.errors(observed),
            window.shares,
            window.sd,
            window.scatter_ratio(observed),
            weight,
            expected * ~scaled.design.closed[at],
            float(units[units > 0].mean()),
            self._level(trial.column, window),
        )

    def _strays(self) -> pd.Series:
        """For each control whose own placebo is out of line, how far that would move the counterfactual."""
        weights = self.weights @ self.shares
        strays = [one for one in self.placebos if one.kind == CONTROL and abs(one.score) > self.width.limit]
        return pd.Series({one.column: abs(one.average * weights[one.column]) for one in strays}, dtype=float)

    def _in_own_units(self, paths: Array) -> Array:
        scaled = self.scaled
        at = slice(*self.span)
        is_open = ~scaled.design.closed[at]
        paths = scaled.own(paths) * self._exposure[at] * is_open
        if paths.min() < 0 <= np.nanmin(scaled.given[: scaled.start]):
            paths[:, is_open] = _from_zero_up(paths[:, is_open])
        return paths


def _from_zero_up(paths: Array) -> Array:
    """Gives each step, and the total, a gamma distribution with the same mean and sd."""
    steps = _as_gamma(paths)
    totals = _as_gamma(paths.sum(axis=1, keepdims=True))
    steps += 1e-9 * steps.mean()
    return steps * totals / steps.sum(axis=1, keepdims=True)


def _as_gamma(values: Array) -> Array:
    """By Wilson and Hilferty's cube root. A mean is kept at a third of its sd or more, where that still holds."""
    sds = values.std(axis=0)
    means = np.maximum(values.mean(axis=0), sds / 3)
    spreads = sds / (3 * means)
    cubes = np.maximum(1 - spreads**2 + spreads * (values - values.mean(axis=0)) / sds, 0.0) ** 3
    return cubes * means / cubes.mean(axis=0)
