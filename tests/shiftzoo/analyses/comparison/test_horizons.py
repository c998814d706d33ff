"""Scores beyond one step, the CRPS and the combined forecast, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import shiftzoo as sz
from shiftzoo import components as c
from shiftzoo import extend
from shiftzoo.models.core.predictions import sample_crps

RNG = np.random.default_rng(0)
WALK = pd.Series(RNG.normal(0, 0.5, 60).cumsum() + RNG.normal(size=60))
KNOWN = {"sigma_obs": extend.log_normal(1.0, 0.001), "sigma_level": extend.log_normal(0.5, 0.001)}


def normal_crps(y, mean, sd):
    z = (y - mean) / sd
    return sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)


@pytest.mark.parametrize("horizon", [1, 4])
def test_scores_at_a_horizon_are_the_kalman_filters(horizon):
    table = sz.compare_models([sz.LocalLevel(WALK, priors=KNOWN)], horizon=horizon, seed=1)
    peer = UnobservedComponents(WALK, "local level").filter([1.0, 0.25])
    origins = np.arange(29, 60 - horizon)
    mean, sd = peer.filtered_state[0, origins], np.sqrt(peer.filtered_state_cov[0, 0, origins] + 0.25 * horizon + 1)
    y = WALK[origins + horizon]
    assert table.pointwise().index.equals(y.index)
    np.testing.assert_allclose(table.pointwise()["LocalLevel"], stats.norm.logpdf(y, mean, sd), atol=0.01)
    # A point's CRPS from n draws has a standard error under sd / sqrt(n).
    error = sd.mean() / np.sqrt(len(y) * (1000 if horizon == 1 else 250))
    assert table.at["LocalLevel", "crps"] == pytest.approx(normal_crps(y, mean, sd).mean(), abs=4 * error)


@pytest.mark.parametrize("horizon", [1, 3])
@pytest.mark.thorough
def test_every_model_of_steady_counts_has_nearly_the_crps_of_their_true_law(horizon):
    y = np.random.default_rng(1).poisson(6, 90)
    models = [sz.PoissonSwitchpoint(y), sz.RateShift(y), sz.Structural(y, [c.Level()], "poisson")]
    table = sz.compare_models(models, start=40, horizon=horizon, draws=300, seed=1)
    grid = np.arange(60)[:, None]
    best = ((stats.poisson.cdf(grid, 6) - (grid >= y[39 + horizon :])) ** 2).sum(axis=0).mean()
    np.testing.assert_allclose(table["crps"], best, rtol=0.15)


def test_a_model_in_logs_has_its_crps_in_the_datas_units():
    y = 1000 * np.exp(WALK / 50)
    table = sz.compare_models({"plain": sz.Structural(y), "logs": sz.Structural(y, log=True)}, seed=1)
    assert table.at["logs", "crps"] == pytest.approx(table.at["plain", "crps"], rel=0.05)


@given(st.lists(st.floats(-100, 100), min_size=2, max_size=20), st.floats(-100, 100))
def test_the_crps_of_a_sample_is_its_definition(values, y):
    x = np.array(values)
    spread = np.abs(x[:, None] - x).sum() / (len(x) * (len(x) - 1))
    assert sample_crps(x, y) == pytest.approx(np.abs(x - y).mean() - spread / 2, abs=1e-9)


def test_the_combined_forecast_mixes_the_models_by_their_weights():
    y = WALK + 0.3 * np.arange(60)
    fits = {"level": sz.fit(sz.LocalLevel(y), seed=1, check=False), "drift": sz.fit(sz.LinearDrift(y), seed=1)}
    table = sz.compare_models(fits, draws=200, seed=1)
    table["weight"] = pd.Series({"level": 0.25, "drift": 0.75})
    means = {name: fit.forecast(20)["mean"].iloc[-1] for name, fit in fits.items()}
    combined = table.forecast(20).iloc[-1]
    assert means["drift"] - means["level"] > 3
    assert combined["mean"] == pytest.approx(0.25 * means["level"] + 0.75 * means["drift"], abs=0.1 * combined["sd"])
    with pytest.raises(sz.InputError, match="takes exposur in"):
        table.forecast(2, exposur=1)


def test_a_horizon_that_cannot_be_scored_says_why():
    with pytest.raises(sz.InputError, match="leaves nothing to score"):
        sz.compare_models([sz.LocalLevel(WALK)], horizon=40)
    table = sz.compare_models([sz.LocalLevel(WALK), sz.ExponentialTrend(WALK)], horizon=2, draws=100, seed=1)
    assert "only at horizon=1" in table.at["ExponentialTrend", "note"]
