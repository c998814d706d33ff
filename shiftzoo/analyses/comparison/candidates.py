"""Guesses what kind of data a series is, and builds the models that suit it."""

import numpy as np
import pandas as pd

from shiftzoo.models import MODELS
from shiftzoo.models.core.capabilities import Sequential
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.series.seasons import Season
from shiftzoo.models.core.types import Holidays, Periods

_FEWEST_POINTS = 10
# The steps of Poisson counts have twice their mean for a variance. This leaves room for overdispersion.
_MOST_DISPERSION = 10
# Returns have a mean below this many sds, and a lag-one autocorrelation below the second number.
_LARGEST_MEAN = 0.3
_LARGEST_AUTOCORRELATION = 0.3


def guess_kind(y: pd.Series) -> tuple[str, str]:
    """The kind, and why."""
    values = y.dropna().to_numpy()
    if len(values) < _FEWEST_POINTS:
        raise InputError(f"{len(values)} observed points are too few to compare models on")
    centred = values - values.mean()
    if values.min() >= 0 and not (values % 1).any() and np.diff(values).var() < _MOST_DISPERSION * values.mean():
        return "counts", "they are whole numbers that vary about as much as counts do"
    is_centred = abs(values.mean()) < _LARGEST_MEAN * values.std()
    if is_centred and centred[1:] @ centred[:-1] < _LARGEST_AUTOCORRELATION * (centred @ centred):
        return "returns", "they centre on zero, with little autocorrelation"
    return "levels", "they are neither counts nor returns"


def candidates(
    y: pd.Series, kind: str, names: list[str], season: Periods, holidays: Holidays = None
) -> tuple[dict[str, Model], dict[str, str], list[str]]:
    """The models, why any could not be built, and what they were given.

    Counts also get the simplest models of levels."""
    from shiftzoo.models.segments.model import RegressionShift

    for name in names:
        if name not in MODELS:
            raise InputError(f"there is no model named {name!r}; choose among {', '.join(MODELS)}")
    chosen = names or [name for name, entry in MODELS.items() if entry.load().kind == kind]
    if not names:
        # They need what one column cannot give: factors, a choice of components, or trials.
        left_out = ["regression-shift", "structural", *(["proportion-shift"] if y.max() > 1 else [])]
        chosen = [name for name in chosen if name not in left_out]
    if kind == "counts" and not names and not (y.dropna() % 1).any():
        chosen += ["mean-shift", "local-level"]
    found = Season(y, None if kind == "returns" and season == "auto" else season)
    absent = found.clock.absences()
    settings: dict[str, object] = {}
    remarks = []
    if found.periods:
        settings["season"] = found.periods
        remarks.append(f"{found.sentence().strip()[:-1]}, in the models that can score one.")
    if absent:
        settings["elapsed"] = True
        remarks.append(f"{absent}, so time is elapsed in the models that allow it.")
    if holidays:
        settings["holidays"] = holidays
    models: dict[str, Model] = {}
    refusals = {}
    for name in chosen:
        try:
            model = MODELS[name].load()
            taken = {option.name for option in model.cli_options}
            given = {key: value for key, value in settings.items() if key in taken}
            if model is RegressionShift:
                raise InputError("it needs factors, which compare does not take")
            models[name] = model(y, **model.arguments_from(given))
            if models[name].obstacle(Sequential) and {"season", "holidays"} & set(given):
                # With a season or a calendar it would have no score at all.
                given = {key: value for key, value in given.items() if key not in ("season", "holidays")}
                models[name] = model(y, **model.arguments_from(given))
        except InputError as error:
            refusals[name] = str(error)
    if "rate-shift" in models and not names:
        models["rate-shift, negative binomial"] = models["rate-shift"].with_data(y, noise="negative-binomial")
    for name, option in (("stochastic-volatility", "leverage"), ("garch", "asymmetric")):
        if name in models and not names:
            models[f"{name}, {option}"] = models[name].with_data(y, **{option: True})
            mean = _suggested_mean(y)
            models[f"{name}, {option}, {mean} mean"] = models[name].with_data(y, mean=mean, **{option: True})
    if not models:
        raise InputError(next(iter(refusals.values())))
    return models, refusals, remarks


def _suggested_mean(y: pd.Series) -> str:
    """An autoregression, if the first half shows autocorrelation, since the second is what is scored."""
    values = y.dropna().iloc[: y.count() // 2]
    return "ar1" if abs(values.autocorr()) > 2 / np.sqrt(len(values)) else "constant"
