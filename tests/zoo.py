"""One small example of each model."""

from functools import cache

import numpy as np
import pandas as pd

from checks import counts
from shiftzoo import components as c
from shiftzoo.models import MODELS

LENGTH = 60
DATES = pd.bdate_range("2021-01-04", periods=LENGTH)
# It runs on, so that there is something to forecast with.
FACTOR = pd.Series(np.random.default_rng(5).normal(size=LENGTH + 10), pd.bdate_range(DATES[0], periods=LENGTH + 10))
# Within the stretch on which the declarations' densities are compared.
EVENTS = c.Events(
    {"fall": DATES[21], "strike": DATES[23], "law": DATES[22]},
    {"fall": "fading", "strike": "pulse", "law": "ramp"},
    {"strike": 2, "law": 9},
)

# Each option on a model that takes it, to be held to the same rules as the plain models.
VARIANTS = {
    "local-level with a drifting season": {"season": 5, "harmonics": 1, "season_drift": True},
    "smooth-trend with a season, elapsed": {"season": 5, "elapsed": True},
    "mean-shift with a season, elapsed": {"season": 5, "elapsed": True},
    "stochastic-volatility with leverage and a mean": {"leverage": True, "mean": "ar1"},
    "garch, asymmetric with a mean": {"asymmetric": True, "mean": "ar1"},
    "rate-shift, negative binomial": {"noise": "negative-binomial"},
    "rate-shift with a season and a least length": {"season": 5, "harmonics": 1, "min_length": 3},
    "structural with a damped slope and AR, elapsed": {
        "components": [c.Level(), c.Slope(damped=True), c.AR(2)],
        "elapsed": True,
    },
    "structural with a cycle, a drifting factor and events, in logs": {
        "components": [c.Cycle(), c.Regression({"x": FACTOR}, drifting=True), EVENTS],
        "log": True,
    },
    "structural, student-t with outliers": {"components": [c.Level(), c.Outliers()], "noise": "student-t"},
    "structural, poisson with a drifting season": {
        "components": [c.Level(), c.Season(5, 1, drifting=True)],
        "noise": "poisson",
        "exposure": 2.5,
    },
    "structural with jumps of every kind": {
        "components": [c.Level(), c.Slope(shrink=True), c.Season(5, 1), c.Regression({"x": FACTOR}), c.Jumps()],
        "noise": "student-t",
    },
    "structural, poisson with jumps": {"components": [c.Level(), c.Jumps()], "noise": "poisson"},
    "structural, negative binomial": {"components": [c.Level()], "noise": "negative-binomial"},
    "structural, binomial with outliers": {"components": [c.Level(), c.Outliers()], "noise": "binomial", "trials": 20},
    "markov-switching with lags and a factor, student-t": {
        "order": 2,
        "switching": ("mean", "variance", "ar", "factors"),
        "factors": {"x": FACTOR},
        "noise": "student-t",
        "order_by": "mean",
    },
    "markov-switching, poisson in three regimes": {"regimes": 3, "noise": "poisson"},
}
NEEDS = {"proportion-shift": {"trials": 20}, "regression-shift": {"factors": {"x": FACTOR}}}
NAMES = [*MODELS, *VARIANTS]
# One of each family. The rest share its code, and mostly add compiling.
CORE = ["poisson-switchpoint", "mean-shift", "local-level", "exponential-trend", "stochastic-volatility", "garch"]


@cache
def example(name):
    model = MODELS[name.split()[0].rstrip(",")].load()
    arguments = (VARIANTS | NEEDS).get(name, {})
    kind = "counts" if arguments.get("noise") in ("poisson", "negative-binomial", "binomial") else model.kind
    rng = np.random.default_rng(4)
    y = {
        "counts": counts([6.0, 2.0], LENGTH // 2).astype(float),
        "levels": 20 + np.repeat([0.0, 3.0], LENGTH // 2) + rng.normal(size=LENGTH),
        "returns": rng.standard_t(6, LENGTH) * np.exp(np.sin(np.arange(LENGTH) / 8) / 2),
    }[kind]
    y[17] = np.nan
    return model(pd.Series(y, DATES), **arguments)
