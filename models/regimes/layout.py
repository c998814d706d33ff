"""Which quantities a model has, which of them switch, and their default priors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.priors import Prior, beta, gamma, inverse_gamma, log_normal, normal
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.engines.regression import robust_sd
from shiftzoo.models.regimes import form as forms
from shiftzoo.models.regimes.form import ABSENT, ATANH, COMMON, FREE, IDENTITY, LOG, ORDERED, POISSON, Form

# The beta prior of the probability of staying in a regime. It counts as ten steps of data, and its median stay is 13.
# Its density does not fall towards one, or the evidence would favour splitting a long regime into two that are alike.
_STAY = (9.0, 1.0)
# Of where the chain goes when it leaves. Above one, a regime that is never entered is unlikely.
_MOVE = 2.0
# The shape of the inverse gamma of a gap between regimes. Its density vanishes quickly at zero, so that the evidence
# counts against a regime that nearly repeats another.
_GAP_SHAPE = 3.0
# The typical gap between means, in the series' sds, times the number of regimes. It puts two regimes 1.5 apart.
_MEAN_GAPS = 3.0
# However many regimes there are, the typical gap is at least this, in sds of the noise.
_LEAST_MEAN_GAP = 1.5
# For sigma it is a log ratio, and makes a regime about three times as noisy as the one below.
_SIGMA_GAP = 1.2
_PARTIAL_GAP = 0.6
# The sd of a mean's or an effect's prior, in the series' sds.
_PRIOR_SD = 2.0
# The shape of sigma's inverse gamma, and its scale over the noise that neighbouring points show. It is nearly flat in
# the logarithm above that. Below, it falls fast enough that no regime can close in on a few equal values.
_SIGMA_SHAPE = 1.0
_SIGMA_SCALE = 0.25
# The share of the values at each end that are winsorised, so that a wild one sets no scale.
_TRIMMED = 0.005


class Row(NamedTuple):
    name: str
    role: int
    link: int

    @property
    def anchor(self) -> str:
        """If this is the ordered row, the name of its location's prior. ``gap`` names that of its spacings."""
        return f"{self.name}_lowest" if self.name == "sigma" else f"{self.name}_centre"

    @property
    def gap(self) -> str:
        return f"{self.name}_gap"


@dataclass(frozen=True)
class Layout:
    """``order_by`` names the row that is in rising order. Without one, the regimes' numbers mean nothing."""

    regimes: int
    order: int  # of the autoregression
    switching: tuple[str, ...]
    noise: int  # the code of its family
    has_mean: bool
    factors: int
    order_by: str | None = None

    @cached_property
    def rows(self) -> list[Row]:
        """The rows of the table of values, which has a row for each quantity and a column for each regime."""
        counts = self.noise == POISSON
        return [
            self._row("rate" if counts else "mean", "mean", LOG if counts else IDENTITY, self.has_mean),
            self._row("sigma", "variance", LOG, not counts),
            self._row("nu", "", LOG, self.noise == forms.STUDENT_T),
            *(self._row(f"partial_{lag + 1}", "ar", ATANH) for lag in range(self.order)),
            *(self._row(f"beta_{j + 1}", "factors", IDENTITY) for j in range(self.factors)),
        ]

    def _row(self, name: str, switch: str, link: int, is_present: bool = True) -> Row:
        if not is_present:
            return Row(name, ABSENT, link)
        if not self.switches(switch):
            return Row(name, COMMON, link)
        return Row(name, ORDERED if name == self.order_by else FREE, link)

    def switches(self, what: str) -> bool:
        return self.regimes > 1 and what in self.switching

    @property
    def switching_rows(self) -> dict[str, int]:
        """Their places in the table, by name."""
        return {row.name: place for place, row in enumerate(self.rows) if row.role in (FREE, ORDERED)}

    @property
    def depth(self) -> int:
        """How many earlier regimes Hamilton's filter must track."""
        return self.order if self.switches("mean") or self.switches("factors") else 0

    def form(self, scored: Array, factors: Array) -> Form:
        sizes = [{ABSENT: 0, COMMON: 1}.get(row.role, self.regimes) for row in self.rows]
        roles = np.array([row.role for row in self.rows])
        links = np.array([row.link for row in self.rows])
        columns = np.cumsum([0, *sizes])
        return Form(self.regimes, self.order, self.depth, self.noise, roles, links, columns, scored, factors)


class Scale(NamedTuple):
    """From one regression for all the regimes. For counts, all is on the scale of the log rate."""

    level: float
    effects: Array
    residuals: Array  # (times,), NaN where missing
    spread: float  # their sd, which includes the differences between regimes
    noise: float  # the sd within a regime, from the differences between neighbouring points
    factor_means: Array  # zeros if the model has no mean
    factor_sds: Array


def measure(y: Array, factors: Array, layout: Layout) -> Scale:
    seen = ~np.isnan(y)
    # Half a count keeps the logarithm finite.
    values = np.log(y + 0.5) if layout.noise == POISSON else y
    x = factors[:, seen].T
    origin = x.mean(axis=0) * layout.has_mean
    sds = np.sqrt(np.mean((x - origin) ** 2, axis=0))
    clipped = _winsorised(values[seen])
    centre = clipped.mean() * layout.has_mean
    effects = np.linalg.lstsq((x - origin) / sds, clipped - centre)[0] / sds
    level = centre - effects @ origin
    residuals = values - level - effects @ factors
    spread = float(np.sqrt(np.mean(_winsorised(residuals[seen]) ** 2)))
    noise = robust_sd(np.diff(residuals[seen])) / np.sqrt(2)
    return Scale(float(level), effects, residuals, spread, noise or spread, origin, sds)


def _winsorised(values: Array) -> Array:
    lower = np.quantile(values, _TRIMMED, method="higher")
    upper = np.quantile(values, 1 - _TRIMMED, method="lower")
    return np.clip(values, lower, upper) if lower < upper else values


def typical_gaps(layout: Layout, scale: Scale) -> Array:
    """The typical gap between neighbouring regimes, for each row, on the scale of its link."""
    mean = max(_MEAN_GAPS * scale.spread / layout.regimes, _LEAST_MEAN_GAP * scale.noise)
    # nu never switches, so its entry only holds the place.
    return np.r_[mean, _SIGMA_GAP, 1.0, [_PARTIAL_GAP] * layout.order, mean / scale.factor_sds]


def default_priors(layout: Layout, scale: Scale) -> dict[str, Prior]:
    """In the order of the parameters in `form`."""
    regimes = layout.regimes
    priors: dict[str, Prior] = {}
    for row, prior, gap in zip(layout.rows, _row_priors(layout, scale), typical_gaps(layout, scale), strict=True):
        if row.role == ORDERED:
            priors[row.anchor] = prior
            priors[row.gap] = replace(inverse_gamma(_GAP_SHAPE, _GAP_SHAPE * gap), shape=(regimes - 1,))
        elif row.role != ABSENT:
            priors[row.name] = replace(prior, shape=(regimes,) if row.role == FREE else ())
    if regimes > 1:
        priors["stay"] = beta(*_STAY, shape=(regimes,))
    if regimes > 2:
        # Stick breaking, for a symmetric Dirichlet distribution of where the chain goes when it leaves.
        others_left = np.tile(np.arange(regimes - 2.0, 0.0, -1.0), regimes)
        priors["move"] = beta(_MOVE, _MOVE * others_left, shape=(len(others_left),))
    return priors


def _row_priors(layout: Layout, scale: Scale) -> list[Prior]:
    effect_sds = _PRIOR_SD * scale.spread / scale.factor_sds
    # The level is that where the factors are zero, which may be far from the data.
    level_sd = float(np.linalg.norm([_PRIOR_SD * scale.spread, *(effect_sds * scale.factor_means)]))
    level = log_normal(np.exp(scale.level), level_sd) if layout.noise == POISSON else normal(scale.level, level_sd)
    # As in the Minnesota prior, a longer lag is expected to matter less. The variances are 1/3, 1/12, 1/27...
    shapes = [(3 * lag**2 - 1) / 2 for lag in range(1, layout.order + 1)]
    return [
        level,
        inverse_gamma(_SIGMA_SHAPE, _SIGMA_SCALE * scale.noise),
        gamma(2.0, 0.1, shift=2.0),
        *(beta(shape, shape, -1.0, 1.0) for shape in shapes),
        *(normal(effect, sd) for effect, sd in zip(scale.effects, effect_sds, strict=True)),
    ]
