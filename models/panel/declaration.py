"""The panel models in PyMC."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from shiftzoo.models.core import stacks
from shiftzoo.models.core.model import Observed
from shiftzoo.models.core.priors import Prior
from shiftzoo.models.panel.dates import GRADES, SHARES
from shiftzoo.models.panel.form import Form

pm = stacks.pymc()


def panel(data: Observed, priors: dict[str, Prior], form: Form) -> None:
    """y[t, i] = level[t, i] + drift[i] t + loading[i] · trend[t] + noise_loading[i] · common_noise[t] + beta[i] · x[t]
              + N(0, sigma_obs[i]²)
    level[t, i] = level[t-1, i] + N(0, sigma_level[i]² + the variance of any jump)
    trend[t] = trend[t-1] + N(0, 1), from zero;   common_noise[t] ~ N(0, 1)
    beta[i] ~ N(beta_mean, beta_sd²)
    """
    sigma_obs = priors["sigma_obs"].declare("sigma_obs", "series")
    sigma_level = priors["sigma_level"].declare("sigma_level", "series")
    variances = sigma_level**2 + (_jump_variances(priors, form) if form.has_jumps else np.zeros(form.values.shape))
    step_sds = pt.set_subtensor(pt.sqrt(variances)[0], form.start_sd)
    signal = form.scales.centre + pt.cumsum(step_sds * pm.Normal("level_shocks", dims=("time", "series")), axis=0)

    drift = pm.Deterministic(
        "drift", form.drift_sd(sigma_level) * pm.Normal("drift_shocks", dims="series"), dims="series"
    )
    signal += np.arange(len(form.values))[:, None] * drift
    sds = {"sigma_level": sigma_level}
    if form.has_jumps:
        sds["trend_strength"] = priors["trend_strength"].declare("trend_strength", "common")
        sds["noise_strength"] = priors["noise_strength"].declare("noise_strength", "noise_factor")
    loading = _loadings(form, form.loading_sd(sds))
    signal += pt.dot(_trends(), loading.T)
    if form.common_noises:
        noise_loading = pm.Normal("noise_loading", 0, form.noise_loading_sd(sds), dims=("series", "noise_factor"))
        signal += pt.dot(pm.Normal("common_noise", dims=("time", "noise_factor")), noise_loading.T)
        pm.Deterministic("sigma_noise", pt.sqrt(sigma_obs**2 + pt.sum(noise_loading**2, axis=1)), dims="series")
        pm.Deterministic("sigma_wandering", pt.sqrt(sigma_level**2 + pt.sum(loading**2, axis=1)), dims="series")
    if form.factors.size:
        mean, sd = (priors[name].declare(name, "factor") for name in ("beta_mean", "beta_sd"))
        beta = mean + sd * pm.Normal("beta_shocks", dims=("series", "factor"))
        signal += pt.dot(form.factors, pm.Deterministic("beta", beta, dims=("series", "factor")).T)
    times, series = data.positions
    pm.Normal("y", signal[times, series], sigma_obs[series], observed=data.values, dims=data.dims)


def _trends() -> TensorVariable:
    steps = pt.set_subtensor(pm.Normal("trend_shocks", dims=("time", "common"))[0], 0.0)
    return pm.Deterministic("trend", pt.cumsum(steps, axis=0), dims=("time", "common"))


def _loadings(form: Form, sd: TensorVariable) -> TensorVariable:
    """Independent normal loadings, turned so that a trend's anchor loads on it positively, and on no later trend."""
    free = pm.Normal("loading_shocks", dims=("series", "common"))
    shocks = free * form.is_free
    for trend, anchor in enumerate(form.anchors):
        shocks = pt.set_subtensor(shocks[anchor, trend], pt.sqrt(pt.sum(free[anchor, trend:] ** 2)))
    return pm.Deterministic("loading", sd[:, None] * shocks, dims=("series", "common"))


def _jump_variances(priors: dict[str, Prior], form: Form) -> TensorVariable:
    """reach[t] = 0, or on a shared date 1, 2 or 3
    moved[t, i] = 0, or 1 or 2 for a small or a large jump, with a probability that the reach sets
    """
    is_later = np.arange(len(form.values)) > 0
    rate = priors["change_rate"].declare("change_rate") * is_later[:, None]
    reach = pm.Categorical(
        "reach", pt.concatenate([1 - rate, rate * np.ones(len(SHARES)) / len(SHARES)], 1), dims="time"
    )
    shares = pt.concatenate([priors["own_rate"].declare("own_rate")[None], SHARES])[reach] * is_later
    chances = pt.concatenate([1 - shares[:, None], shares[:, None] * GRADES], axis=1)
    moved = pm.Categorical("moved", chances[:, None, :], dims=("time", "series"))
    pm.Deterministic("n_changes", pt.any(moved, axis=1).sum())
    return pt.eq(moved, 1) * form.jump_sds[0] ** 2 + pt.eq(moved, 2) * form.jump_sds[1] ** 2
