from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import shiftzoo as sz
from checks import assert_mean, draws_of, sp500_returns
from command import shiftzoo

PATH = np.tile(np.repeat([0, 1], [12, 28]), 5)
NOISE = np.random.default_rng(0).normal(size=len(PATH))
Y = pd.Series(5.0 * PATH + NOISE, pd.period_range("1970Q1", periods=len(PATH), freq="Q"), name="growth")


@cache
def fitted():
    return sz.fit(sz.MarkovSwitching(Y), seed=1)


def test_it_finds_the_regimes_their_lengths_and_their_changes():
    fit = fitted()
    assert fit.diagnose().ok
    assert fit.check_model().ok
    assert (fit.regimes().idxmax(axis=1) == PATH).mean() > 0.99
    assert fit.present_regime == 1
    durations = fit.durations()
    assert (durations["lower"] < [12, 28]).all()
    assert (durations["upper"] > [12, 28]).all()
    changes = fit.changes()
    assert list(changes.index) == fit.changepoints == list(Y.index[np.flatnonzero(np.diff(PATH))])
    np.testing.assert_allclose(changes["size"], np.resize([5, -5], 9), atol=0.4)


def test_filtered_probabilities_end_where_the_smoothed_do():
    fit = fitted()
    np.testing.assert_allclose(fit.regimes("filtered").iloc[-1], fit.regimes().iloc[-1])
    assert not np.allclose(fit.regimes("filtered"), fit.regimes())


def test_a_forecast_has_the_mean_that_the_chain_implies():
    fit = fitted()
    transition = draws_of(fit, "transition").reshape(-1, 2, 2)
    last = draws_of(fit, "state")[..., -1].ravel()
    shares = np.linalg.matrix_power(transition, 10)[np.arange(len(last)), last]
    expected = np.sum(shares * draws_of(fit, "mean").reshape(-1, 2), axis=1).mean()
    assert_mean(fit.forecast(10, draws=True).iloc[:, -1].to_numpy(), expected)
    assert fit.forecast_regimes(10).iloc[-1, 1] == pytest.approx(shares[:, 1].mean(), abs=0.01)


def test_risk_is_the_quantile_of_the_mixture():
    fit = sz.fit(sz.MarkovSwitching(sp500_returns().iloc[-600:], switching="variance"), seed=1)
    shares = fit.forecast_regimes(1).iloc[0].to_numpy()
    sigma = draws_of(fit, "sigma").reshape(-1, 2)
    loss = optimize.brentq(lambda x: np.mean(stats.norm.cdf(-x / sigma) @ shares) - 0.01, 0, 20)
    assert fit.risk(1, level=0.99).iloc[0, 0] == pytest.approx(loss, rel=0.02)
    with pytest.raises(sz.InputError, match="risk is for returns"):
        sz.fit(sz.MarkovSwitching(Y + 100), draws=50, seed=1).risk(1)


@settings(max_examples=5)
@given(st.floats(-8, 8), st.floats(-1000, 1000))
def test_the_units_change_nothing(power, shift):
    scale = 10.0**power
    fit = sz.fit(sz.MarkovSwitching((Y + shift) * scale), draws=200, seed=1, check=False)
    np.testing.assert_allclose(fit.regimes(), fitted().regimes(), atol=0.03)


def test_missing_points_keep_their_place():
    y = Y.copy()
    y.iloc[[0, 20, 21, -1]] = np.nan
    low = sz.fit(sz.MarkovSwitching(y), draws=200, seed=1).regimes()[0]
    assert low.index.equals(Y.index)
    assert low.iloc[0] > 0.8
    assert low.iloc[20] < 0.05


def test_a_regime_that_is_never_used_is_named():
    fit = sz.fit(sz.MarkovSwitching(Y, 3), seed=1)
    assert "never clearly in use, so ask for fewer" in fit.headline()
    assert "regimes=2" in str(fit.check_model())


@pytest.mark.parametrize(
    "y", [NOISE, NOISE.cumsum(), NOISE + np.arange(len(NOISE)) / 20], ids=["noise", "walk", "line"]
)
def test_a_series_with_no_regimes_says_so(y):
    fit = sz.fit(sz.MarkovSwitching(y), seed=1)
    assert not fit.check_model().ok
    assert fit.headline().startswith("The data do not show regimes that come back.")


@pytest.mark.thorough
def test_evidence_picks_the_number_of_regimes():
    models = {str(count): sz.MarkovSwitching(Y, count) for count in (1, 2, 3)}
    table = sz.compare_models(models, seed=1, progress=False)
    assert table["log_evidence"].idxmax() == "2"


def test_a_saved_fit_gives_the_same_findings(tmp_path):
    fitted().save(tmp_path / "fit.nc")
    opened = sz.load(tmp_path / "fit.nc")
    assert opened.headline() == fitted().headline()
    assert opened.regimes().equals(fitted().regimes())


def test_the_command(tmp_path):
    Y.to_csv(tmp_path / "growth.csv")
    found = shiftzoo("fit", "markov-switching", tmp_path / "growth.csv", "--switching", "mean,variance", "--json").json
    assert found["present_regime"] == 1


@pytest.mark.parametrize(
    ("y", "arguments", "message"),
    [
        (Y, {"regimes": 4, "order": 6}, r"4\*\*7 states"),
        (Y, {"regimes": 9}, "at most 8"),
        (Y, {"regimes": 0}, "regimes"),
        (Y[:5], {}, "at least 7 points"),
        (Y, {"switching": "level"}, "switching"),
        (Y, {"switching": "ar"}, "order is 0"),
        (Y, {"switching": "factors"}, "there are none"),
        (Y, {"noise": "poisson"}, "1970Q"),
        (PATH, {"noise": "poisson", "order": 1}, "no variance or autoregression"),
        (PATH, {}, "only 2 different values"),
        (np.ones(50), {}, "no regimes"),
    ],
)
def test_bad_input_is_refused_at_once(y, arguments, message):
    with pytest.raises(sz.InputError, match=message):
        sz.MarkovSwitching(y, **arguments)
