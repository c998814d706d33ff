"""The paper's two comparisons: of sets of factors, and of the models on held-out points."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from shiftzoo.models.core.calendars import as_label, carry_forward, position_from
from shiftzoo.models.core.errors import DataWarning, InputError, quietly, warn, whole_number
from shiftzoo.models.core.series import as_series
from shiftzoo.models.trend import design
from shiftzoo.models.trend.family import LinearDrift, LocalLevel, SmoothTrend, TrendShift
from shiftzoo.models.trend.mle import DiffuseFit

_MOST_CANDIDATES = 12


def select_factors(y: Any, factors: Any, events: Any = None, *, offset: Any = None) -> pd.DataFrame:
    """Every subset of ``factors`` with its local level's ``aic``, best first.

    The diffuse AIC depends on units, so it is taken with the series and each factor standardised.
    """
    whole = LocalLevel(y, factors, events, offset=offset)
    names = list(whole.factors)
    if len(names) > _MOST_CANDIDATES:
        raise InputError(f"{len(names)} factors have too many subsets to try; pass at most {_MOST_CANDIDATES}")
    rows = []
    for subset in (list(chosen) for size in range(len(names) + 1) for chosen in combinations(names, size)):
        fit = DiffuseFit(whole._rebuilt(whole.y, factors=whole.factors[subset]))
        rows.append((subset, fit.aic(fit.loglike)))
    return pd.DataFrame(rows, columns=["factors", "aic"]).sort_values("aic", kind="stable", ignore_index=True)


def holdout(
    y: Any,
    factors: Any = None,
    events: Any = None,
    *,
    h: int = 20,
    offset: Any = None,
    min_length: int = 20,
    n_trends: int = 9,
) -> pd.DataFrame:
    """Each trend model's mean absolute ``error`` on the last ``h`` points, with the factors known.

    Knots and estimates come from the earlier points alone. A model that cannot be fitted gives its ``reason``.
    """
    y = as_series(y)
    if len(y) - whole_number("h", h) < 4 or not y.iloc[-h:].count():
        raise InputError(f"holding out {h} of {len(y)} points leaves too few to fit, or none to score")
    past = y.iloc[:-h]
    aligned = LocalLevel(y, factors, events, offset=offset).factors
    dates = design.event_dates(events)
    last = np.flatnonzero(past.notna())[-1]
    late = [name for name, date in dates.items() if position_from(as_label(date, y.index, name), y.index) > last]
    if late:
        warn(f"Events among the held-out points cannot be estimated, and are left out: {', '.join(late)}.", DataWarning)
    known = np.zeros(len(y)) if offset is None else carry_forward(as_series(offset), y.index, "offset")[0].fillna(0.0)
    past = past - np.asarray(known)[:-h]
    shared: dict[str, Any] = {"factors": aligned.iloc[:-h], "events": {n: d for n, d in dates.items() if n not in late}}
    builders = {
        "local level": lambda: LocalLevel(past, **shared),
        "linear drift": lambda: LinearDrift(past, **shared),
        "smooth trend": lambda: SmoothTrend(past, **shared),
        "trend shift": lambda: TrendShift(past, **shared, min_length=min_length),
        "trend shift (dp)": lambda: TrendShift(past, **shared, knots="dp", n_trends=n_trends),
    }
    rows: list[list[Any]] = []
    for build in builders.values():
        try:
            with quietly():
                model = build()
        except InputError as error:
            rows.append([*[np.nan] * 4, str(error)])
            continue
        estimate = model.mle()
        forecast = estimate.forecast(h, aligned.iloc[-h:].reset_index(drop=True)).to_numpy() + np.asarray(known)[-h:]
        rows.append(
            [(y.iloc[-h:] - forecast).abs().mean(), estimate.aic, estimate.ljung_box, estimate.shapiro_wilk, ""]
        )
    return pd.DataFrame(
        rows, pd.Index(list(builders), name="model"), ["error", "aic", "ljung_box", "shapiro_wilk", "reason"]
    )
