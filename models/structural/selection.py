"""The paper's two comparisons: of sets of factors, and of the models on held-out points."""

from collections.abc import Callable
from itertools import combinations

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import DataWarning, InputError, quietly, warn, whole_number
from shiftzoo.models.core.series import as_label, as_series, carry_forward, position_from
from shiftzoo.models.core.types import (
    NamedEvents,
    SeriesLike,
    TableLike,
)
from shiftzoo.models.structural.components.events import event_dates
from shiftzoo.models.structural.presets import LinearDrift, LocalLevel, SmoothTrend, TrendModel, TrendShift

_MOST_CANDIDATES = 12


def select_factors(
    y: SeriesLike, factors: TableLike, events: NamedEvents | None = None, *, offset: SeriesLike | None = None
) -> pd.DataFrame:
    """Every subset of ``factors`` with its local level's ``aic``, best first.

    The diffuse AIC depends on units, so it is taken with the series and each factor standardised.

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    factors : DataFrame, Series or dict
        Regressors, on any calendar. Their values are only ever carried forward.
    events : dict or DataFrame, optional
        Names and dates. Each becomes a step, from the first observed point on its date or after.
    offset : Series, optional
        A known part of the series, such as the running sum of the micro factors.

    Returns
    -------
    DataFrame
        The columns ``factors`` and ``aic``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> x, other, noise = np.random.default_rng(1).normal(size=(3, 100))
    >>> "x" in sz.select_factors(3 * x + noise, {"x": x, "other": other})["factors"][0]
    True
    """
    whole = LocalLevel(y, factors, events, offset=offset)
    names = list(whole.factors)
    if len(names) > _MOST_CANDIDATES:
        raise InputError(f"{len(names)} factors have too many subsets to try; pass at most {_MOST_CANDIDATES}")
    rows = []
    for size in range(len(names) + 1):
        for chosen in combinations(names, size):
            subset = list(chosen)
            model = whole.with_data(whole.y, factors=whole.factors[subset])
            rows.append((subset, model.mle().standardised_aic))
    return pd.DataFrame(rows, columns=["factors", "aic"]).sort_values("aic", kind="stable", ignore_index=True)


def holdout(
    y: SeriesLike,
    factors: TableLike | None = None,
    events: NamedEvents | None = None,
    *,
    h: int = 20,
    offset: SeriesLike | None = None,
    min_length: int = 20,
    n_trends: int = 9,
) -> pd.DataFrame:
    """Each trend model's mean absolute ``error`` on the last ``h`` points, with the factors known.

    Knots and estimates come from the earlier points alone. A model that cannot be fitted gives its ``reason``.

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    factors : DataFrame, Series or dict, optional
        Regressors, on any calendar. Their values are only ever carried forward.
    events : dict or DataFrame, optional
        Names and dates. Each becomes a step, from the first observed point on its date or after.
    h : int, default 20
        The points to hold out.
    offset : Series, optional
        A known part of the series, such as the running sum of the micro factors.
    min_length : int, default 20
        The fewest steps in a trend under TP-TBSM.
    n_trends : int, default 9
        The number of trends under dynamic programming.

    Returns
    -------
    DataFrame
        By model: ``error``, ``aic``, ``ljung_box``, ``shapiro_wilk`` and ``reason``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> y = np.abs(np.arange(81) - 40) + np.random.default_rng(0).normal(0, 0.1, 81)
    >>> sz.holdout(y, h=10)["error"].idxmax() in ("local level", "linear drift")
    True
    """
    series = as_series(y)
    if len(series) - whole_number("h", h) < 4 or not series.iloc[-h:].count():
        raise InputError(f"holding out {h} of {len(series)} points leaves too few to fit, or none to score")
    index = series.index
    past = series.iloc[:-h]
    aligned = LocalLevel(series, factors, events, offset=offset).factors
    dates = event_dates(events)
    last = np.flatnonzero(past.notna())[-1]
    late = [name for name, date in dates.items() if position_from(as_label(date, index, name), index) > last]
    if late:
        warn(f"Events among the held-out points cannot be estimated, and are left out: {', '.join(late)}.", DataWarning)
    known = np.zeros(len(series))
    if offset is not None:
        known = np.asarray(carry_forward(as_series(offset), index, "offset")[0].fillna(0.0))
    past = past - known[:-h]
    past_factors = aligned.iloc[:-h]
    past_events = {name: date for name, date in dates.items() if name not in late}
    builders: dict[str, Callable[[], TrendModel]] = {
        "local level": lambda: LocalLevel(past, past_factors, past_events),
        "linear drift": lambda: LinearDrift(past, past_factors, past_events),
        "smooth trend": lambda: SmoothTrend(past, past_factors, past_events),
        "trend shift": lambda: TrendShift(past, past_factors, past_events, min_length=min_length),
        "trend shift (dp)": lambda: TrendShift(past, past_factors, past_events, knots="dp", n_trends=n_trends),
    }
    rows: list[list[float | str]] = []
    for build in builders.values():
        try:
            with quietly():
                model = build()
        except InputError as error:
            rows.append([np.nan, np.nan, np.nan, np.nan, str(error)])
            continue
        estimate = model.mle()
        forecast = estimate.forecast(h, aligned.iloc[-h:].reset_index(drop=True)).to_numpy() + known[-h:]
        mean_error = (series.iloc[-h:] - forecast).abs().mean()
        rows.append([mean_error, estimate.aic, estimate.ljung_box, estimate.shapiro_wilk, ""])
    columns = ["error", "aic", "ljung_box", "shapiro_wilk", "reason"]
    return pd.DataFrame(rows, pd.Index(list(builders), name="model"), columns)
