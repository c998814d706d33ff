"""The few structural models that a forecast averages, and their weights.

Weights near equal forecast better than those that the past would pick, since a trend seldom goes on as it was. So a
model loses its share only where the data leave no doubt.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from shiftzoo.inference.fitting import run_backend
from shiftzoo.inference.job import Job
from shiftzoo.inference.posterior import Posterior
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series.clock import Clock
from shiftzoo.models.structural.automatic import Setting
from shiftzoo.models.structural.components.autoregression import AR
from shiftzoo.models.structural.components.base import Component
from shiftzoo.models.structural.components.level import Level
from shiftzoo.models.structural.components.slope import Slope
from shiftzoo.models.structural.model import Structural

LEVEL = "level"
TREND = "steady trend"
DAMPED = "damped trend"
REVERTING = "reverting"
CHANGING = "changing season"
_TRENDS: dict[str, Callable[[], list[Component]]] = {
    LEVEL: lambda: [Level()],
    TREND: lambda: [Level(), Slope(drifting=False)],
    DAMPED: lambda: [Level(), Slope(damped=True)],
    REVERTING: lambda: [AR()],
    CHANGING: lambda: [Level()],
}
# From this many points on, passing departures can be told from the level, and every model has them.
_LONG = 300
# Scales are weighed by their likelihood raised to this power.
_TEMPERING = 0.3
# A long series counts as only this many points there.
_LONG_TEMPERING = 4.0
# A scale is tried unless its rough log weight is this far behind.
_FAR_BEHIND = 3.0
# In log likelihood: the lead at which a steady trend halves the flat model's weight, and how sharply; and how much of
# that lead each unit of the damped trend's own lead cancels, as it shows that the trend is not steady.
_NO_DOUBT = 10.0
_SHARPNESS = 2.0
_UNSTEADY = 3.0
# The lead that a fixed level needs for half of the weight.
_REVERTING_LEAD = 2.0
_SCORED_DRAWS = 8


class Candidate(NamedTuple):
    trend: str
    setting: Setting
    model: Structural


class Member(NamedTuple):
    trend: str
    setting: Setting
    model: Structural
    posterior: Posterior
    log_likelihood: float  # its mean over the posterior

    @property
    def name(self) -> str:
        return f"{self.trend}, in {self.setting.scale_name}"


def candidate_models(settings: list[Setting]) -> list[Candidate]:
    """``settings`` come likeliest first."""
    best = settings[0]
    is_long = best.y.count() >= _LONG
    kept = [setting for setting in settings if best.score - setting.score < _FAR_BEHIND / _power(best.y.count())]
    models = []
    refusal = None
    for setting in kept:
        trends = _long_trends(setting)[1 - len(kept) :] if is_long else [LEVEL, TREND, DAMPED, REVERTING]
        for trend in trends:
            try:
                components = _TRENDS[trend]() + ([AR()] if is_long else [])
                models.append(Candidate(trend, setting, setting.model(components, drifting_season=trend == CHANGING)))
            except InputError as error:
                # A slope needs one more point than a level does, and cannot be told from a factor that is a line.
                refusal = refusal or error
    if refusal and not models:
        raise refusal
    return models


def _power(count: int) -> float:
    """The power that tempers the likelihood when scales are weighed.

    It is small for a long series, whose likelihood mostly judges the shape of the noise.
    """
    return _TEMPERING if count < _LONG else _LONG_TEMPERING / count


def _long_trends(setting: Setting) -> list[str]:
    """Within the day it is the pattern that moves, more than the trend. Two scales get only the last each."""
    season = setting.season
    clock = Clock(setting.y.index)
    periods = np.atleast_1d(season.period if season else [])
    is_within_day = clock.step < 1 if clock.dated else 24 in periods
    return [LEVEL, CHANGING] if is_within_day and len(periods) else [LEVEL, TREND]


def fit_member(job: Job, candidate: Candidate) -> Member:
    trend, setting, model = candidate
    posterior = run_backend(model, "gibbs", replace(job, progress=False))
    draws = posterior.findings.thinned(_SCORED_DRAWS)
    theta = model.design.theta(draws, len(draws["level"]))
    steps = model.one_step(theta, len(model.y), np.random.default_rng(0))
    return Member(trend, setting, model, posterior, float(steps.log_density.sum(axis=1).mean()))


def weights_of(members: list[Member]) -> pd.Series:
    scales = list(dict.fromkeys(member.setting.scale_name for member in members))
    log_likelihoods = [
        {one.trend: one.log_likelihood for one in members if one.setting.scale_name == scale} for scale in scales
    ]
    shares = special.softmax([_power(members[0].setting.y.count()) * max(own.values()) for own in log_likelihoods])
    by_scale = {
        scale: share * _trend_weights(own) for scale, share, own in zip(scales, shares, log_likelihoods, strict=True)
    }
    weights = [by_scale[member.setting.scale_name][member.trend] for member in members]
    return pd.Series(weights, pd.Index([member.name for member in members], name="model"), name="weight")


def _trend_weights(log_likelihoods: dict[str, float]) -> pd.Series:
    weights = pd.Series(1.0, [trend for trend in log_likelihoods if trend != REVERTING])
    if LEVEL in log_likelihoods and TREND in log_likelihoods:
        unsteady = max(log_likelihoods.get(DAMPED, -np.inf) - log_likelihoods[TREND], 0.0)
        lead = log_likelihoods[TREND] - log_likelihoods[LEVEL] - _UNSTEADY * unsteady
        weights[LEVEL] = special.expit((_NO_DOUBT - lead) / _SHARPNESS)
    if LEVEL in log_likelihoods and CHANGING in log_likelihoods:
        weights[LEVEL] = special.expit((_NO_DOUBT - log_likelihoods[CHANGING] + log_likelihoods[LEVEL]) / _SHARPNESS)
    weights /= weights.sum()
    if REVERTING in log_likelihoods:
        share = special.expit(
            log_likelihoods[REVERTING] - max(log_likelihoods[trend] for trend in weights.index) - _REVERTING_LEAD
        )
        weights *= 1 - share
        weights[REVERTING] = share
    return weights
