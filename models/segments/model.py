"""Any number of changes: in a mean, a line, a rate, a proportion, a variance or a regression."""

from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from shiftzoo.models.core.errors import InputError, number_between, one_of
from shiftzoo.models.core.model import Option
from shiftzoo.models.core.priors import Overrides
from shiftzoo.models.core.series import as_series, future_labels
from shiftzoo.models.core.series.counts import CountsOutOf, as_counts, counts_out_of, later_amounts
from shiftzoo.models.core.series.factors import (
    align_factors,
    carried_caveat,
    factor_table,
    future_factors,
    refuse_collinear,
    refuse_repeats,
)
from shiftzoo.models.core.types import Harmonics, Holidays, Periods, SeriesLike, TableLike, WildPoints
from shiftzoo.models.engines.numerics import Array, Draws
from shiftzoo.models.segments.base import CommonArguments, SegmentModel
from shiftzoo.models.segments.families.counts import BinomialFamily, NegativeBinomialFamily, PoissonFamily
from shiftzoo.models.segments.families.line import LineFamily
from shiftzoo.models.segments.families.mean import MeanFamily
from shiftzoo.models.segments.families.regression import RegressionFamily
from shiftzoo.models.segments.families.variance import VarianceFamily

# The largest return must lie within this factor of one, so that sums of squares neither overflow nor vanish.
_WIDEST_SCALE = 1e100
# Added to each squared return, as a share of the typical one, so that a return near zero has no wild log.
_SQUARE_OFFSET = 0.2


class MeanShift(SegmentModel):
    """A piecewise-constant ``mean`` in independent noise of sd ``sigma``.

    On a series that trends or wanders it finds far too many changes. Use `SegmentedTrend` there.

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    n_changes : int, optional
        Fixes the number of changes. By default it is inferred.
    min_length : int, default 1
        The fewest observed points in a segment.
    season : float, list of float or "auto", optional
        The period of a season, or several, in the series' own steps: 12 for months, 7 or 365.25 for days. Its phase
        follows the labels. "auto" tries the calendar's periods, or the data's own where there are no dates, and may
        choose none.
    harmonics : int or list of int, optional
        Sine and cosine pairs for each period. By default all for a whole period up to 24, and otherwise BIC picks.
    holidays : str, dict, DataFrame or list, optional
        A country or region such as "US", or names with their dates: see `components.Calendar`. "auto" learns the
        days that stand out every year or month, as ``season="auto"`` does. False allows for none.
    elapsed : bool, default False
        Run on the time between labels, in the series' usual step, and not on rows.
    outliers : "auto" or list, optional
        Labels that count as missing. "auto" finds isolated spikes.
    priors : dict, optional
        Priors to override, by name, such as ``{"sigma": pm.HalfNormal.dist(2)}``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> y = np.repeat([0.0, 6.0], 30) + np.random.default_rng(0).normal(size=60)
    >>> sz.fit(sz.MeanShift(y), seed=1).changepoints
    [29]
    """

    family = MeanFamily


class SegmentedTrend(SegmentModel):
    """Each segment has its own line, ``mean``, and innovation sd, ``sigma``. The noise has autocorrelation ``rho``.

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    n_changes : int, optional
        Fixes the number of changes. By default it is inferred.
    centre : float, optional
        Where a line starts, a priori. By default the series' mean.
    reach : float, optional
        How many sigmas from ``centre`` a line starts, a priori. By default it follows the data.
    span : float, optional
        The steps in which a line moves as far again. By default it follows the data.
    min_length : int, default 1
        The fewest observed points in a segment.
    season : float, list of float or "auto", optional
        The period of a season, or several, in the series' own steps: 12 for months, 7 or 365.25 for days. Its phase
        follows the labels. "auto" tries the calendar's periods, or the data's own where there are no dates, and may
        choose none.
    harmonics : int or list of int, optional
        Sine and cosine pairs for each period. By default all for a whole period up to 24, and otherwise BIC picks.
    holidays : str, dict, DataFrame or list, optional
        A country or region such as "US", or names with their dates: see `components.Calendar`. "auto" learns the
        days that stand out every year or month, as ``season="auto"`` does. False allows for none.
    elapsed : bool, default False
        Run on the time between labels, in the series' usual step, and not on rows.
    outliers : "auto" or list, default "auto"
        Labels that count as missing. "auto" finds isolated spikes.
    priors : dict, optional
        Priors to override, by name, such as ``{"sigma": pm.HalfNormal.dist(2)}``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> y = np.repeat([0.0, 6.0], 30) + np.random.default_rng(0).normal(size=60)
    >>> sz.fit(sz.SegmentedTrend(y), seed=1).changepoints
    [29]
    """

    family = LineFamily
    _family: LineFamily

    def __init__(
        self,
        y: SeriesLike,
        n_changes: int | None = None,
        *,
        centre: float | None = None,
        reach: float | None = None,
        span: float | None = None,
        min_length: int = 1,
        season: Periods = None,
        harmonics: Harmonics = None,
        holidays: Holidays = None,
        elapsed: bool = False,
        outliers: WildPoints = "auto",
        priors: Overrides = None,
    ) -> None:
        common = CommonArguments(n_changes, min_length, season, harmonics, holidays, elapsed, outliers, priors)
        line = {"centre": centre, "reach": reach, "span": span}
        self._build(as_series(y, least=3), self.family, {}, common, **line)
        least = {"centre": -np.inf, "reach": 0, "span": 0}
        given = {name: number_between(name, value, least[name]) for name, value in line.items() if value is not None}
        self._family.line = self._family.line._replace(**given)

    def resolved_arguments(self) -> dict[str, object]:
        return super().resolved_arguments() | self._family.line._asdict()


class _CountModel(SegmentModel):
    """Counts out of something, whose name is the model's only ``forecast_inputs``."""

    kind = "counts"

    def _checked(self, counts: SeriesLike, given: SeriesLike | None, name: str) -> CountsOutOf:
        """The counts, the argument as it is kept, and its values. Where it is zero, nothing was seen."""
        [what] = self.forecast_inputs
        checked = counts_out_of(as_counts(counts, name, "for shares or amounts use MeanShift"), given, what)
        self._unseen = checked.per == 0
        return checked

    @property
    def observed(self) -> Array:
        return np.where(self._unseen, np.nan, super().observed)

    def _for_season(self) -> pd.Series:
        [per] = self._known.values()
        # The offset keeps zeros finite, and rare events from looking like spikes.
        offset = 0.5 + 2 / (1 + self.y.mean())
        return np.log((self.y + offset) / np.where(per > 0, per, np.nan)).mask(self._spikes)

    def _future(self, h: int, **given: SeriesLike | TableLike) -> tuple[pd.Index, Draws]:
        """By default the last observed exposure or number of trials goes on."""
        [what] = self.forecast_inputs
        labels = future_labels(self.y.index, h)
        return labels, {what: later_amounts(given.get(what, self._family.known[what][-1]), labels, what)}


class RateShift(_CountModel):
    """Counts whose ``rate`` changes any number of times. A season multiplies the rate.

    Parameters
    ----------
    counts : array_like
        Whole numbers, oldest first. NaN marks a missing one.
    exposure : float or array_like, optional
        What each count is out of, such as a population or a number of days. The rate is per unit of it.
    noise : {"poisson", "negative-binomial"}, default "poisson"
        The second allows a variance above the mean, with a ``size`` that the segments share.
    n_changes : int, optional
        Fixes the number of changes. By default it is inferred.
    min_length : int, default 1
        The fewest observed points in a segment.
    season : float, list of float or "auto", optional
        The period of a season, or several, in the series' own steps: 12 for months, 7 or 365.25 for days. Its phase
        follows the labels. "auto" tries the calendar's periods, or the data's own where there are no dates, and may
        choose none.
    harmonics : int or list of int, optional
        Sine and cosine pairs for each period. By default all for a whole period up to 24, and otherwise BIC picks.
    holidays : str, dict, DataFrame or list, optional
        A country or region such as "US", or names with their dates: see `components.Calendar`. "auto" learns the
        days that stand out every year or month, as ``season="auto"`` does. False allows for none.
    elapsed : bool, default False
        Run on the time between labels, in the series' usual step, and not on rows.
    outliers : "auto" or list, optional
        Labels that count as missing. "auto" finds isolated spikes.
    priors : dict, optional
        Priors to override, by name, such as ``{"sigma": pm.HalfNormal.dist(2)}``.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo.datasets import coal_disasters
    >>> sz.fit(sz.RateShift(coal_disasters()), seed=1).changepoints[0]
    1891
    """

    family = PoissonFamily
    forecast_inputs = ("exposure",)
    cli_options = (
        Option("exposure", "column", "A column of FILE, or a number: what each count is out of."),
        Option("noise", str, "'poisson' (the default) or 'negative-binomial'."),
        *SegmentModel.cli_options,
    )

    def __init__(
        self,
        counts: SeriesLike,
        exposure: float | SeriesLike | None = None,
        noise: str = "poisson",
        *,
        n_changes: int | None = None,
        min_length: int = 1,
        season: Periods = None,
        harmonics: Harmonics = None,
        holidays: Holidays = None,
        elapsed: bool = False,
        outliers: WildPoints = None,
        priors: Overrides = None,
    ) -> None:
        common = CommonArguments(n_changes, min_length, season, harmonics, holidays, elapsed, outliers, priors)
        y, exposure, per = self._checked(counts, exposure, "counts")
        poisson = one_of("noise", noise, ("poisson", "negative-binomial")) == "poisson"
        family = PoissonFamily if poisson else NegativeBinomialFamily
        self._build(y, family, {"exposure": per}, common, exposure=exposure, noise=noise)


class ProportionShift(_CountModel):
    """Successes out of trials, or yes-and-no data, whose ``probability`` changes any number of times.

    Parameters
    ----------
    successes : array_like
        Whole numbers, oldest first. NaN marks a missing one.
    trials : int or array_like, default 1
        The number of trials at each point.
    n_changes : int, optional
        Fixes the number of changes. By default it is inferred.
    min_length : int, default 1
        The fewest observed points in a segment.
    season : None, optional
        It takes none. Use `RateShift` with the trials as exposure, or `MeanShift` on the shares.
    harmonics : None, optional
        As ``season``.
    holidays : str, dict, DataFrame or list, optional
        A country or region such as "US", or names with their dates: see `components.Calendar`. "auto" learns the
        days that stand out every year or month, as ``season="auto"`` does. False allows for none.
    elapsed : bool, default False
        Run on the time between labels, in the series' usual step, and not on rows.
    outliers : "auto" or list, optional
        Labels that count as missing. "auto" finds isolated spikes.
    priors : dict, optional
        Priors to override, by name, such as ``{"sigma": pm.HalfNormal.dist(2)}``.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> sz.fit(sz.ProportionShift([0] * 20 + [1] * 20), seed=1).changepoints
    [19]
    """

    family = BinomialFamily
    forecast_inputs = ("trials",)
    cli_options = (Option("trials", "column", "A column of FILE, or a number. Default 1."), *SegmentModel.cli_options)

    def __init__(
        self,
        successes: SeriesLike,
        trials: int | SeriesLike = 1,
        *,
        n_changes: int | None = None,
        min_length: int = 1,
        season: Periods = None,
        harmonics: Harmonics = None,
        holidays: Holidays = None,
        elapsed: bool = False,
        outliers: WildPoints = None,
        priors: Overrides = None,
    ) -> None:
        common = CommonArguments(n_changes, min_length, season, harmonics, holidays, elapsed, outliers, priors)
        y, trials, per = self._checked(successes, trials, "successes")
        self._build(y, self.family, {"trials": per}, common, trials=trials)


class VarianceShift(SegmentModel):
    """Returns whose standard deviation, ``sigma``, changes any number of times. A season multiplies the variance.

    Parameters
    ----------
    returns : array_like
        Returns with mean zero, oldest first. NaN marks a missing one.
    n_changes : int, optional
        Fixes the number of changes. By default it is inferred.
    centre : float, default 0.0
        The returns' mean.
    min_length : int, default 1
        The fewest observed points in a segment.
    season : float, list of float or "auto", optional
        The period of a season, or several, in the series' own steps: 12 for months, 7 or 365.25 for days. Its phase
        follows the labels. "auto" tries the calendar's periods, or the data's own where there are no dates, and may
        choose none.
    harmonics : int or list of int, optional
        Sine and cosine pairs for each period. By default all for a whole period up to 24, and otherwise BIC picks.
    holidays : str, dict, DataFrame or list, optional
        A country or region such as "US", or names with their dates: see `components.Calendar`. "auto" learns the
        days that stand out every year or month, as ``season="auto"`` does. False allows for none.
    elapsed : bool, default False
        Run on the time between labels, in the series' usual step, and not on rows.
    outliers : "auto" or list, optional
        Labels that count as missing. "auto" finds isolated spikes.
    priors : dict, optional
        Priors to override, by name, such as ``{"sigma": pm.HalfNormal.dist(2)}``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> returns = np.repeat([1, 20], 50) * np.random.default_rng(0).normal(size=100)
    >>> sz.fit(sz.VarianceShift(returns), seed=1).changepoints
    [49]
    """

    kind = "returns"
    family = VarianceFamily
    cli_options = (Option("centre", float, "The returns' mean. Default 0."), *SegmentModel.cli_options)

    def __init__(
        self,
        returns: SeriesLike,
        n_changes: int | None = None,
        *,
        centre: float = 0.0,
        min_length: int = 1,
        season: Periods = None,
        harmonics: Harmonics = None,
        holidays: Holidays = None,
        elapsed: bool = False,
        outliers: WildPoints = None,
        priors: Overrides = None,
    ) -> None:
        common = CommonArguments(n_changes, min_length, season, harmonics, holidays, elapsed, outliers, priors)
        y = as_series(returns, name="returns")
        self._centre = number_between("centre", centre, -np.inf)
        largest = (y - centre).abs().max()
        if not 1 / _WIDEST_SCALE < largest < _WIDEST_SCALE:
            raise InputError(f"returns that are at most {largest:g} from their centre have no variance to fit")
        self._build(y, self.family, {"centre": np.full(len(y), self._centre)}, common, centre=centre)

    def _for_season(self) -> pd.Series:
        squares = (self.y - self._centre) ** 2
        return np.log(squares + _SQUARE_OFFSET * squares[squares > 0].median()).mask(self._spikes)

    def _future(self, h: int, **given: SeriesLike | TableLike) -> tuple[pd.Index, Draws]:
        return future_labels(self.y.index, h), {"centre": np.full(h, self._centre)}


class RegressionShift(SegmentModel):
    """A regression whose ``coefficients`` and ``sigma`` break any number of times. It has an intercept.

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    factors : DataFrame, Series or dict
        Regressors, on any calendar. Their values are only ever carried forward.
    n_changes : int, optional
        Fixes the number of changes. By default it is inferred.
    coefficient_prior : pair of arrays, optional
        ``centre`` and ``root``: a segment's coefficients are ``centre + sigma * root @ N(0, I)``. By default a unit-
        information prior about the whole series' fit.
    min_length : int, default 1
        The fewest observed points in a segment.
    season : float, list of float or "auto", optional
        The period of a season, or several, in the series' own steps: 12 for months, 7 or 365.25 for days. Its phase
        follows the labels. "auto" tries the calendar's periods, or the data's own where there are no dates, and may
        choose none.
    harmonics : int or list of int, optional
        Sine and cosine pairs for each period. By default all for a whole period up to 24, and otherwise BIC picks.
    holidays : str, dict, DataFrame or list, optional
        A country or region such as "US", or names with their dates: see `components.Calendar`. "auto" learns the
        days that stand out every year or month, as ``season="auto"`` does. False allows for none.
    elapsed : bool, default False
        Run on the time between labels, in the series' usual step, and not on rows.
    outliers : "auto" or list, optional
        Labels that count as missing. "auto" finds isolated spikes.
    priors : dict, optional
        Priors to override, by name, such as ``{"sigma": pm.HalfNormal.dist(2)}``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 100))
    >>> sz.fit(sz.RegressionShift(np.repeat([5, -5], 50) * x + noise, {"x": x}), seed=1).changepoints
    [49]
    """

    family = RegressionFamily
    forecast_inputs = ("factors",)
    cli_options = (
        Option("factors", "table", "A file of factors, on any calendar. May be repeated."),
        *SegmentModel.cli_options,
    )
    _family: RegressionFamily

    def __init__(
        self,
        y: SeriesLike,
        factors: TableLike,
        n_changes: int | None = None,
        *,
        coefficient_prior: tuple[ArrayLike, ArrayLike] | None = None,
        min_length: int = 1,
        season: Periods = None,
        harmonics: Harmonics = None,
        holidays: Holidays = None,
        elapsed: bool = False,
        outliers: WildPoints = None,
        priors: Overrides = None,
    ) -> None:
        common = CommonArguments(n_changes, min_length, season, harmonics, holidays, elapsed, outliers, priors)
        y = as_series(y, least=4)
        table = factor_table(factors)
        if not table:
            raise InputError("RegressionShift needs factors (--factors); with none, use MeanShift or SegmentedTrend")
        refuse_repeats(["intercept", "sigma", "start", "end", "points", *table], "factors and built-in names")
        self.factors, filled = align_factors(table, y)
        design = np.column_stack([np.ones(len(y)), self.factors])
        if y.count() < design.shape[1] + 2:
            raise InputError(
                f"{y.count()} observed points are too few for {design.shape[1]} coefficients and a variance"
            )
        refuse_collinear(np.diff(design[y.notna(), 1:], axis=0), [f"the factor {name!r}" for name in table])
        self._build(y, self.family, {"design": design}, common, factors=table, coefficient_prior=coefficient_prior)
        self.coords["factor"] = pd.Index(["intercept", *table], name="factor")
        if coefficient_prior is not None:
            centre, root = (np.asarray(part, dtype=float) for part in coefficient_prior)
            if (centre.shape, root.shape) != (self._family.centre.shape, self._family.root.shape):
                raise InputError(
                    f"coefficient_prior must be a vector of {design.shape[1]} and a square matrix of that size"
                )
            self._family.centre = centre
            self._family.root = root
        if filled.any():
            self.add_caveat(carried_caveat(filled))

    def resolved_arguments(self) -> dict[str, object]:
        return super().resolved_arguments() | {"coefficient_prior": (self._family.centre, self._family.root)}

    def truncated(self, stop: int, **changes: object) -> Self:
        return super().truncated(stop, **({"factors": self.factors} | changes))

    def _for_season(self) -> pd.Series:
        """Less the factors' part, since they may carry the season themselves."""
        y = super()._for_season()
        design = self._known["design"]
        return y - design @ np.linalg.lstsq(design[y.notna()], y.dropna())[0]

    def _future(self, h: int, **given: SeriesLike | TableLike) -> tuple[pd.Index, Draws]:
        labels, values = future_factors(self.arguments["factors"], self.factors, h, given.get("factors"))
        return labels, {"design": np.column_stack([np.ones(h), values])}
