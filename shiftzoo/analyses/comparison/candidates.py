"""Guesses what kind of data a series is, and builds the models that suit it."""

from typing import Any

import numpy as np
import pandas as pd

from shiftzoo.models import MODELS
from shiftzoo.models.core.capabilities import Sequential
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series.seasons import Season


def guess_kind(y: pd.Series) -> tuple[str, str]:
    """The kind, and why."""
    values = y.dropna().to_numpy()
    if len(values) < 10:
        raise InputError(f"{len(values)} observed points are too few to compare models on")
    centred = values - values.mean()
    if values.min() >= 0 and not (values % 1).any() and np.diff(values).var() < 10 * values.mean():
        return "counts", "they are whole numbers that vary about as much as counts do"
    if abs(values.mean()) < 0.3 * values.std() and centred[1:] @ centred[:-1] < 0.3 * (centred @ centred):
        return "returns", "they centre on zero, with little autocorrelation"
    return "levels", "they are neither counts nor returns"


def candidates(
    y: pd.Series, kind: str, names: list[str], season: Any, holidays: Any = None
) -> tuple[dict[str, Any], dict[str, str], list[str]]:
    """The models, why any could not be built, and what they were given.

    Counts also get the simplest models of levels."""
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
    settings: dict[str, Any] = ({"season": found.periods} if found.periods else {}) | (
        {"elapsed": True} if absent else {}
    )
    settings |= {"holidays": holidays} if holidays else {}
    remarks = [f"{found.sentence().strip()[:-1]}, in the models that can score one."] * bool(found.periods)
    remarks += [f"{absent}, so time is elapsed in the models that allow it."] * bool(absent)
    models = {}
    refusals = {}
    for name in chosen:
        try:
            model = MODELS[name].load()
            taken = {option.name for option in model.cli_options}
            given = {key: value for key, value in settings.items() if key in taken}
            if name == "regression-shift":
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
