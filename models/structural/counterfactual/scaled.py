"""A series and its controls on one scale, logs or their own units, ready to be forecast from any date."""

from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.types import Holidays, Periods
from shiftzoo.models.engines.numerics import Array, Generator
from shiftzoo.models.engines.regression import robust_sd
from shiftzoo.models.engines.spike_and_slab import Grams
from shiftzoo.models.structural.automatic import Setting, settings_for
from shiftzoo.models.structural.components.autoregression import AR
from shiftzoo.models.structural.components.base import Component
from shiftzoo.models.structural.components.level import Level
from shiftzoo.models.structural.components.regression import Regression as Factors
from shiftzoo.models.structural.components.slope import Slope
from shiftzoo.models.structural.counterfactual.errors import GRID_SIZE, Errors, Span
from shiftzoo.models.structural.counterfactual.methods import Method, Regression, SyntheticControl
from shiftzoo.models.structural.model import Structural

SERIES = 0
ALL_MODELS = np.arange(GRID_SIZE)
# The first guess at the errors' sd, in that of the series' own moves. It is low, so that it shrinks no season away.
_FIRST_SIZE = 0.3
# A past point is set aside if its one-step error is this many robust sds, and among this share of the largest.
_WILD = 5.0
_MOST_WILD = 0.05
_FEWEST_FOR_A_MIX = 2
_SMALL_COUNT = 10
# Where most errors are tiny, a robust sd is no less than this share of the plain one.
_LEAST_ROBUST = 0.5
_STEP_DRAWS = 4000


def trend_components() -> list[Component]:
    return [Level(), Slope(shrink=True), AR()]


class Drawn(NamedTuple):
    paths: Array  # (draws, steps), on the scale of the model
    weights: Array  # (columns,): the posterior means, on that scale too


class Scaled:
    """Column zero is the series, for a unit of exposure. The setting's own copy is missing from ``start`` on."""

    def __init__(
        self, model: Structural, setting: Setting, y: pd.Series, controls: pd.DataFrame, exposure: Array, start: int
    ) -> None:
        self.setting = setting
        self.model = model
        self.design = design = model.design
        self.given = y
        self.start = start
        self.count = 1 + controls.shape[1]
        self.is_seen = y.notna().to_numpy() & ~design.closed
        self._exposure = exposure
        self._spread = np.median(exposure) / exposure
        table = np.column_stack([setting.y.fillna(y / exposure), controls])
        table[design.closed] = np.nan
        self.is_positive = np.r_[setting.y[~design.closed].min(), np.nanmin(table[:, 1:], axis=0)] > 0
        self.is_logged = self.is_positive & setting.log
        with np.errstate(all="ignore"):
            self.values = np.where(self.is_logged, np.log(table), table)
        past = self.values[:start][design.observed[:start]]
        self._means = past.mean(axis=0)
        self.sizes = np.sqrt(np.mean(np.diff(past, axis=0) ** 2, axis=0))
        self._columns = np.nan_to_num((self.values - self._means) / self.sizes, posinf=0.0, neginf=0.0)
        self._set_errors(design.observed, _FIRST_SIZE * design.scale.noise)

    @property
    def log_evidence(self) -> float:
        """Of the series in its own units, by the likelier method, up to a constant that every scale shares."""
        past = self.values[: self.start, SERIES][self.errors.observed[: self.start]]
        log_unit = np.log(self.sizes[SERIES]) + past.mean() * self.setting.log
        return max(method.log_evidence for method in self.methods) - self.grams.freedom * log_unit

    @property
    def inclusion(self) -> Array:
        """The probability that each control is in the regression."""
        return next(method.inclusion[1:] for method in self.methods if isinstance(method, Regression))

    @property
    def synthetic_weights(self) -> Array:
        """Each control's weight in the synthetic control, or NaN where there are too few controls to mix."""
        mixes = (method.weights[1:] for method in self.methods if isinstance(method, SyntheticControl))
        return next(mixes, np.full(self.count - 1, np.nan))

    def refine(self, rng: Generator) -> None:
        """Fits again, with the errors' size known, and without the past's wild values."""
        errors = self.one_step_errors(rng)
        least = max(_WILD * robust_sd(errors[~np.isnan(errors)]), np.nanquantile(np.abs(errors), 1 - _MOST_WILD))
        is_wild = (np.abs(errors) > least) & (not self._has_small_counts)
        size = np.sqrt(np.nanmean(errors[~is_wild] ** 2)) * self.sizes[SERIES]
        self._set_errors(self.errors.observed & ~is_wild, size)

    def one_step_errors(self, rng: Generator) -> Array:
        """Of the series, by the likelier method, in units of its moves. They are NaN where it is not seen."""
        method = max(self.methods, key=lambda method: method.log_evidence)
        weights = np.vstack([piece.weights for piece in method.pieces(64, 4, rng)]).mean(axis=0)
        span = Span(self.start, self.start)
        errors = np.full(len(self.values), np.nan)
        model = int(method.model_weights.argmax())
        errors[: self.start] = self.errors.residuals(self._columns @ -weights[:, None], span, model)[:, 0]
        return np.where(self.errors.observed, errors, np.nan)

    @property
    def takes_every_point(self) -> bool:
        """Whether every point has a value on this scale. Logs cannot take a zero after the start."""
        return bool(np.isfinite(self.values[self.is_seen, SERIES]).all())

    def with_controls(self, controls: pd.DataFrame) -> "Scaled":
        return Scaled(self.model, self.setting, self.given, controls, self._exposure, self.start)

    def surprises(self) -> Array:
        """Each column's one-step errors at all the points, with no controls, in robust sds of the earlier ones."""
        squares = np.einsum("mii->mi", self.grams.products).clip(1e-300)
        models = np.argmax(self.grams.log_weights[:, None] - 0.5 * self.grams.freedom * np.log(squares), axis=0)
        errors = self._errors_of_all()
        whole = Span(len(self.values), len(self.values))
        found = np.empty(self.values.shape)
        for model in np.unique(models):
            found[:, models == model] = errors.residuals(self._columns[:, models == model], whole, model)
        past = found[: self.start][self.errors.observed[: self.start]]
        return found / np.maximum([robust_sd(column) for column in past.T], _LEAST_ROBUST * past.std(axis=0))

    def earlier_model(self, weights: Array) -> Structural:
        """Of the points before the start, with the controls in these weights as one factor."""
        combined = pd.Series(self.values[: self.start, 1:] @ weights, self.given.index[: self.start]).ffill().bfill()
        factors = [Factors({"controls": combined})] if np.ptp(combined) else []
        setting = replace(self.setting, y=self.setting.y.iloc[: self.start])
        return setting.model([*trend_components(), *factors])

    def grams_before(self, start: int, models: Array) -> Grams:
        return self.errors.grams(self._columns, start, models)

    def methods_for(self, grams: Grams, target: int) -> list[Method]:
        """The series is never a control, since the event has moved it."""
        moves = grams.products[0].diagonal() > 1e-12
        controls = [column for column in range(1, self.count) if column != target and moves[column]]
        methods: list[Method] = [Regression(grams, target, controls)]
        if self.count > _FEWEST_FOR_A_MIX and controls:
            methods.append(SyntheticControl(grams, target, controls, self._units(target)))
        return methods

    def forecast(
        self, method: Method, target: int, span: Span, models: Array, sizes: tuple[int, int], rng: Generator
    ) -> Drawn:
        """``models`` are those of the method's Gram matrices. ``sizes`` are the pieces, and the draws of each."""
        columns = self._columns[: span.stop].copy()
        columns[span.start :, target] = 0.0
        paths = []
        weights = []
        for model, group in groupby(list(method.pieces(*sizes, rng)), lambda piece: piece.model):
            _, own, sds = zip(*group, strict=True)
            weights.append(np.vstack(own))
            paths.append(self.errors.forecasts(columns, weights[-1], np.concatenate(sds), span, models[model], rng))
        scaled = self._means[target] + self.sizes[target] * rng.permutation(np.vstack(paths))
        return Drawn(scaled, np.vstack(weights).mean(axis=0) * self.sizes[target] / self.sizes)

    def own(self, values: Array, target: int = SERIES) -> Array:
        """In the column's own units."""
        return np.exp(values.clip(max=700.0)) if self.is_logged[target] else values

    def lasting_step(self, rng: Generator) -> Array:
        """Draws of one step at the start, on this scale, from all the points."""
        errors = self._errors_of_all()
        count = len(self.values)
        columns = np.column_stack([self._columns[:, SERIES], np.arange(count) >= self.start])
        grams = errors.grams(columns, count, ALL_MODELS)
        squares, products, precisions = grams.products.reshape(-1, 4).T[[0, 1, 3]]
        left = squares - products**2 / precisions
        freedom = grams.freedom - 1
        # The step's prior is flat in the series' units, as the level's is.
        log_weights = grams.log_weights - 0.5 * (np.log(precisions) + freedom * np.log(left))
        models = np.argmax(log_weights + rng.gumbel(size=(_STEP_DRAWS, GRID_SIZE)), axis=1)
        errors_of_step = np.sqrt(left / precisions / freedom)[models] * rng.standard_t(freedom, len(models))
        return self.sizes[SERIES] * ((products / precisions)[models] + errors_of_step)

    @property
    def _has_small_counts(self) -> bool:
        """Whether the past has zeros or small counts. Their largest values are not wild, and the mean needs them."""
        past = self.given.iloc[: self.start][self.is_seen[: self.start]]
        if past.min() == 0:
            return True
        return bool(past.min() > 0 and past.median() < _SMALL_COUNT and not (past % 1).any())

    @property
    def _span(self) -> float:
        return float(self.design.data.times[self.start] - self.design.data.times[0])

    def _errors_of_all(self) -> Errors:
        later = (np.arange(len(self.values)) >= self.start) & np.isfinite(self.values[:, SERIES])
        return Errors(self.design, self.errors.observed | later, self._spread, self._size, self._span)

    def _set_errors(self, observed: Array, size: float) -> None:
        self._size = size
        self.errors = Errors(self.design, observed, self._spread, size, self._span)
        self.grams = self.grams_before(self.start, ALL_MODELS)
        self.methods = self.methods_for(self.grams, SERIES)

    def _units(self, target: int) -> Array:
        """Of the columns, for a synthetic control: logs are alike already, and positive series are made indices."""
        is_like = self.is_positive & self.is_positive[target]
        relative = self.sizes if self.setting.log else self.sizes / np.where(is_like, self._means, 1.0)
        return np.where(is_like, relative, relative[target])


def scales_for(
    y: pd.Series,
    controls: pd.DataFrame,
    exposure: Array,
    start: int,
    season: Periods,
    holidays: Holidays,
    log: bool | None,
) -> list[Scaled]:
    """In logs if the past allows, and in the series' own units. Nothing of ``y`` from ``start`` on shapes them."""
    past = (y / exposure).mask(np.arange(len(y)) >= start)
    scales = []
    choices = [True, False] if log is None else [log]
    for is_logged in choices:
        try:
            [setting] = settings_for(past, season, holidays, log=is_logged)
        except InputError:
            # If the cause is not a zero, the series' own units raise it again.
            if is_logged and log is None:
                continue
            raise
        scales.append(Scaled(setting.model(trend_components()), setting, y, controls, exposure, start))
    return scales
