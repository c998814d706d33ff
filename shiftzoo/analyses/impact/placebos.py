"""Placebo tests: the same estimate where there was no event. Their errors set the width of the real one's interval."""

from typing import NamedTuple

import numpy as np
from scipy import special

from shiftzoo.models.engines.numerics import Array

DATE = "date"
CONTROL = "control"
# The model's own width counts as this many placebos.
_MODEL_WEIGHT = 6.0
# A series' own past may widen what all the placebos say. They then count as this many.
_POOL_WEIGHT = 4.0
# From this many placebos on, none counts for more than this many robust sds, as it may have had an event of its own.
_FEWEST_TO_CLIP = 8
_FURTHEST = 3.5
_MEDIAN_OF_NORMAL = 0.6745
_MATCHED_LEVEL = 0.95
# Units' errors grow with the sds that their own short pasts give, to a power that has this prior mean and sd.
_POWER_PRIOR = (0.5, 0.3)
# The variance of the log of a normal's absolute value.
_LOG_VARIANCE = np.pi**2 / 8


class Window:
    """Possible paths over some steps, split into their average and the rest. All is on the model's scale.

    ``shares`` are the steps' weights in the average, and sum to one.
    """

    def __init__(self, paths: Array, shares: Array) -> None:
        self.shares = shares
        self.centre = paths.mean(axis=0)
        self._gaps = paths - self.centre
        self._averages = self._gaps @ shares
        self.sd = float(self._averages.std())
        self._loadings = self._averages @ self._gaps / (self._averages @ self._averages)
        self._scatter = float(self._rest(self._gaps).var(axis=0) @ shares)

    def errors(self, observed: Array) -> Array:
        """Zero where nothing was seen."""
        return np.where(self.shares > 0, observed - self.centre, 0.0)

    def scatter_ratio(self, observed: Array) -> float:
        """The errors' variance about their average, over what was expected. NaN for a single step."""
        has_several = np.count_nonzero(self.shares) > 1
        return float(self._rest(self.errors(observed)) ** 2 @ self.shares / self._scatter) if has_several else np.nan

    def with_width(self, width: "Width") -> Array:
        """The paths, with their average made a Student-t of that width."""
        ranks = (self._averages.argsort().argsort() + 0.5) / len(self._averages)
        averages = width.factor * self.sd * special.stdtrit(width.freedom, ranks)
        return self.centre + np.outer(averages, self._loadings) + width.scatter * self._rest(self._gaps)

    def _rest(self, gaps: Array) -> Array:
        return gaps - (gaps @ self.shares)[..., None] * self._loadings


class Placebo(NamedTuple):
    kind: str
    column: int
    start: int
    errors: Array  # on the model's scale, by step
    shares: Array
    sd: float  # of their average, as the model expects it
    scatter_ratio: float
    weight: float  # as a share of one that is independent of the others, and as long as the real span
    expected: Array  # in the column's own units
    own_unit: float  # what turns a small average error into those
    level: float  # what a share is of, on the model's scale. It is NaN unless the column is positive.

    @property
    def average(self) -> float:
        return float(self.errors @ self.shares)

    @property
    def score(self) -> float:
        return self.average / self.sd


class Width(NamedTuple):
    """The average's error is the model's sd times ``factor`` times a Student-t."""

    factor: float
    freedom: float
    scatter: float  # multiplies the errors about their average
    limit: float  # a placebo with a larger score is out of line with the others

    def p_values(self, scores: Array) -> Array:
        return 2 * special.stdtr(self.freedom, -np.abs(scores) / self.factor)


def pooled_sd(placebos: list[Placebo], sd: float, level: float) -> float:
    """A unit's ``sd``, shrunk towards the controls' typical one by regressing their log errors on their log sds."""
    known = [one for one in placebos if one.kind == CONTROL and one.level > 0 and one.average]
    if len(known) < _FEWEST_TO_CLIP or not level > 0:
        return sd
    sds, errors = np.log([[one.sd / one.level, abs(one.average) / one.level] for one in known]).T
    gaps = sds - sds.mean()
    prior_weight = _LOG_VARIANCE / _POWER_PRIOR[1] ** 2
    power = np.clip((gaps @ errors + prior_weight * _POWER_PRIOR[0]) / (gaps @ gaps + prior_weight), 0, 1)
    own_gap = np.clip(np.log(sd / level) - sds.mean(), gaps.min(), gaps.max())
    return float(sd * np.exp((power - 1) * own_gap))


def width_from(placebos: list[Placebo]) -> Width:
    """The conjugate posterior of the scores' variance, whose prior mean is one."""
    scores = np.abs([one.score for one in placebos])
    weights = np.array([one.weight for one in placebos])
    limit = np.inf
    if len(placebos) >= _FEWEST_TO_CLIP:
        limit = _FURTHEST * float(np.median(scores)) / _MEDIAN_OF_NORMAL
    squares = weights * np.minimum(scores, limit) ** 2
    freedom = _MODEL_WEIGHT + weights.sum()
    pooled = (_MODEL_WEIGHT - 2 + squares.sum()) / freedom
    is_own = np.array([one.kind == DATE for one in placebos], bool)
    own = (_POOL_WEIGHT * pooled + squares[is_own].sum()) / (_POOL_WEIGHT + weights[is_own].sum())
    factor = np.sqrt(max(pooled, own))
    on_controls = np.minimum(scores, limit)[~is_own]
    if len(on_controls) >= _FEWEST_TO_CLIP:
        # Units' errors have heavier tails than a Student-t, so their own quantile is a floor, as in a permutation test.
        quantile = np.quantile(on_controls, _MATCHED_LEVEL, method="weibull")
        factor = max(factor, quantile / special.stdtrit(freedom, (1 + _MATCHED_LEVEL) / 2))
    return Width(float(factor), float(freedom), _scatter(placebos), limit)


def _scatter(placebos: list[Placebo]) -> float:
    ratios, weights = np.reshape([(one.scatter_ratio, one.weight) for one in placebos], (-1, 2)).T
    is_known = np.isfinite(ratios)
    ratios = ratios[is_known]
    weights = weights[is_known]
    clipped = np.minimum(ratios, _FURTHEST**2 * np.median(ratios)) if len(ratios) else ratios
    return float(np.sqrt((1 + weights @ clipped) / (1 + weights.sum())))
