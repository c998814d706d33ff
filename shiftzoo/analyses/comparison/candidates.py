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

# The default list is every model of the series' kind, with these changes.
# These need what one column cannot give: factors, or a choice of components.
_LEFT_OUT = ("regression-shift", "structural")
# Without trials, this suits only a series of yes and no.
_ONLY_FOR_YES_AND_NO = ("proportion-shift",)
_ALSO_FOR_COUNTS = ("mean-shift", "local-level")
# These are fitted a second time with the noise named, or with the flag that lets a return's sign matter.
_OTHER_NOISE = {"rate-shift": "negative-binomial"}
_ASYMMETRY_FLAG = {"stochastic-volatility": "leverage", "garch": "asymmetric"}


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
    for name in names or _default_names(y, kind):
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
    if not names:
        models |= _variants(models, y)
    if not models:
        raise InputError(next(iter(refusals.values())))
    return models, refusals, remarks


def _default_names(y: pd.Series, kind: str) -> list[str]:
    left_out = _LEFT_OUT + _ONLY_FOR_YES_AND_NO if y.max() > 1 else _LEFT_OUT
    names = [name for name, entry in MODELS.items() if entry.load().kind == kind and name not in left_out]
    if kind == "counts" and not (y.dropna() % 1).any():
        names += _ALSO_FOR_COUNTS
    return names


def _variants(models: dict[str, Model], y: pd.Series) -> dict[str, Model]:
    variants = {}
    for name, noise in _OTHER_NOISE.items():
        if name in models:
            variants[f"{name}, {noise.replace('-', ' ')}"] = models[name].with_data(y, noise=noise)
    for name, flag in _ASYMMETRY_FLAG.items():
        if name in models:
            mean = _suggested_mean(y)
            variants[f"{name}, {flag}"] = models[name].with_data(y, **{flag: True})
            variants[f"{name}, {flag}, {mean} mean"] = models[name].with_data(y, mean=mean, **{flag: True})
    return variants


def _suggested_mean(y: pd.Series) -> str:
    """An autoregression, if the first half shows autocorrelation, since the second is what is scored."""
    values = y.dropna().iloc[: y.count() // 2]
    return "ar1" if abs(values.autocorr()) > 2 / np.sqrt(len(values)) else "constant"
