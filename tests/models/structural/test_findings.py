import re

import numpy as np
import pandas as pd
import pytest
from statsmodels.datasets import co2

import shiftzoo as sz
from checks import assert_agree
from command import shiftzoo
from shiftzoo import components as c

T = np.arange(96)
MONTHS = pd.date_range("2015-01-01", periods=96, freq="MS")
WAVE = np.sin(np.pi * T / 6)


def fitted(y, components, **arguments):
    return sz.fit(sz.Structural(pd.Series(y, MONTHS), components, **arguments), seed=1, draws=500, check=False)


def covers(row, value):
    return abs(row["mean"] - value) < 4 * row["sd"]


def test_a_level_with_a_season_factors_and_events_is_the_preset():
    rng = np.random.default_rng(1)
    x = pd.Series(rng.normal(size=96), MONTHS, name="x")
    y = 2 * x + WAVE + rng.normal(size=96).cumsum()
    preset = sz.LocalLevel(y, x, {"a": "2018-01"}, season=12)
    built = sz.Structural(y, [c.Regression(x), c.Events({"a": "2018-01"}), c.Level(), c.Season(12)])
    first, second = sz.fit(preset, seed=1, check=False), sz.fit(built, seed=2, check=False)
    assert isinstance(preset, sz.Structural)
    assert first.log_evidence == pytest.approx(second.log_evidence, abs=1e-6)
    assert_agree(first, second)


def test_components_are_the_equations_terms():
    rng = np.random.default_rng(1)
    x = 100 + rng.normal(size=96)
    y = 5 + 0.5 * T + 3 * WAVE + 2 * x + 0.1 * rng.normal(size=96)
    fit = fitted(y, [c.Slope(), c.Season(12), c.Regression({"x": x})])
    table = fit.components()
    assert list(table) == ["level", "slope", "season", "x"]
    np.testing.assert_allclose(table["level"], fit.idata.posterior["level"].mean(["chain", "draw"]))
    np.testing.assert_allclose(table.drop(columns="slope").sum(axis=1), fit.fitted()["mean"])
    np.testing.assert_allclose(table["season"], 3 * WAVE, atol=0.15)
    np.testing.assert_allclose(table["slope"], 0.5, atol=0.03)
    np.testing.assert_allclose(table["x"], 2 * x, rtol=0.03)
    assert len(fit.plot("components").axes) == 5


def test_under_logs_all_is_in_the_series_own_units():
    level = 1000 * 1.01**T
    y = level * np.exp(0.2 * WAVE + 0.01 * np.random.default_rng(1).normal(size=96)) * np.where(T < 60, 1, 0.8)
    fit = fitted(y, [c.Slope(drifting=False), c.Season(12), c.Events({"ban": MONTHS[60]})], log=True)
    table = fit.components()
    np.testing.assert_allclose(table["level"], level, rtol=0.015)
    np.testing.assert_allclose(table["slope"], 0.01 * level, rtol=0.05)
    np.testing.assert_allclose(table.drop(columns="slope").sum(axis=1), y, rtol=0.04)
    assert covers(fit.effects().loc["ban"], 0.8)
    assert fit.effects().at["ban", "measure"] == "ratio"
    assert re.search(r"'ban' changed the series by -(19|20)\.?\d?% .* from 2020-01-01", fit.headline())
    assert fit.forecast(1)["median"].iloc[0] == pytest.approx(800 * 1.01**96, rel=0.03)
    assert np.array_equal(fit.idata.observed_data["y"], y)


@pytest.mark.parametrize(
    ("shape", "length", "profile"),
    [
        ("step", None, 1.0 * (T >= 40)),
        ("pulse", None, 1.0 * (T == 40)),
        ("pulse", 5, 1.0 * (T >= 40) * (T < 45)),
        ("ramp", 10, np.clip((T - 39) / 10, 0, 1)),
        ("ramp", None, np.maximum(T - 39, 0)),
        ("fading", None, (T >= 40) * 0.5 ** (np.maximum(T - 40, 0) / 6)),
    ],
)
def test_each_shape_of_event_recovers_what_was_put_in(shape, length, profile):
    y = 10 + 8 * profile + 0.2 * np.random.default_rng(1).normal(size=96)
    fit = fitted(y, [c.Events({"e": MONTHS[40]}, shape, length)])
    assert covers(fit.effects().loc["e"], 8)
    np.testing.assert_allclose(fit.components()["e"], 8 * profile, atol=0.6)
    assert fit.forecast(1)["mean"].iloc[0] == pytest.approx(10 + 8 * (2 * profile[-1] - profile[-2]), abs=0.3)


def test_a_forecast_of_counts_follows_its_exposure():
    exposure = np.linspace(100, 200, 96)
    fit = fitted(np.random.default_rng(1).poisson(3 * exposure), [c.Level()], noise="poisson", exposure=exposure)
    assert "no clear change" in fit.headline()
    assert fit.forecast(1)["mean"].iloc[0] == pytest.approx(600, rel=0.04)
    np.testing.assert_allclose(fit.forecast(2, exposure=[1000, 10])["mean"], [3000, 30], rtol=0.04)
    with pytest.raises(sz.InputError, match="poisson noise takes no trials"):
        fit.forecast(1, trials=5)


@pytest.mark.parametrize("noise", ["normal", "poisson"])
@pytest.mark.thorough
def test_outliers_are_named_and_move_nothing(noise):
    y = np.random.default_rng(1).poisson(100, 96).astype(float)
    y[[0, 30, 95]] = 1e6, 0, 400
    fit = fitted(y, [c.Level(), c.Outliers()], noise=noise)
    assert list(np.flatnonzero(fit.outlier_probability > 0.5)) == [0, 30, 95]
    assert "3 points are outliers: 2015-01-01, 2017-07-01, 2022-12-01" in fit.headline()
    assert fit.components()["level"].between(90, 110).all()


def test_advice_names_only_what_the_model_lacks():
    y = 4 * WAVE + np.random.default_rng(1).normal(size=96)
    assert "Add Season(12)." in str(fitted(y, [c.Level()]).check_model())
    y[50] += 30
    advice = str(fitted(y, [c.Season(12)]).check_model())
    assert 'noise="student-t" or Outliers()' in advice


@pytest.mark.slow
def test_a_narrow_peak_that_holds_most_of_the_posterior_is_found():
    """An AR(2) that swings once a year lets this series' season grow. No start from the prior climbs to it."""
    y = co2.load().data["co2"].resample("MS").mean()
    fit = sz.fit(sz.Structural(y, [c.Level(), c.Slope(), c.Season(12), c.AR(2)]), seed=1, check=False)
    assert fit.diagnose().ok
    assert fit.summary().at["ar_partial[2]", "median"] < -0.95


def test_sicilys_smoking_ban_from_the_counts(data_folder):
    table = sz.read_table(data_folder / "studies/sicily_admissions.csv")
    parts = [c.Slope(drifting=False), c.Season(12, harmonics=2), c.Events({"ban": "2005-01"})]
    model = sz.Structural(table["admissions"], parts, "negative-binomial", exposure=table["population"])
    assert sz.fit(model, seed=1).effects().at["ban", "mean"] == pytest.approx(0.885, abs=0.005)


def test_a_saved_fit_keeps_its_components(tmp_path):
    x = pd.Series(np.random.default_rng(2).normal(size=100), pd.date_range(MONTHS[0], periods=100, freq="MS"))
    y = np.random.default_rng(1).poisson(np.exp(3 + 0.5 * WAVE))
    events = pd.DataFrame(
        {"name": ["a", "b"], "date": MONTHS[[20, 70]], "shape": ["fading", "pulse"], "length": [None, 2]}
    )
    fit = fitted(y, [c.Level(), c.Season(), c.Regression({"x": x}), c.Events(events)], noise="poisson", exposure=2)
    fit.save(tmp_path / "fit.nc")
    loaded = sz.load(tmp_path / "fit.nc")
    assert loaded.headline() == fit.headline()
    pd.testing.assert_frame_equal(loaded.components(), fit.components())
    pd.testing.assert_frame_equal(loaded.forecast(3), fit.forecast(3))


def test_the_command_builds_components_from_its_flags(tmp_path):
    people = np.linspace(1000, 2000, 96)
    cases = np.random.default_rng(1).poisson(people * np.exp(0.3 * WAVE) * np.where(T < 60, 0.5, 0.25))
    pd.DataFrame({"cases": cases, "people": people}, MONTHS).to_csv(tmp_path / "cases.csv")
    (tmp_path / "events.csv").write_text("name,date,shape\nban,2020-01-01,step\n")
    flags = ["--column", "cases", "--noise", "poisson", "--exposure", "people", "--season", 12, "--seed", 1]
    result = shiftzoo(
        "fit", "structural", tmp_path / "cases.csv", *flags, "--events", tmp_path / "events.csv", "--json"
    )
    assert covers(result.json["effects"]["ban"], 0.5)


@pytest.mark.parametrize("components", [[c.Level()], [c.Level(), c.Slope(), c.Season(12), c.AR(2)]])
def test_one_parameter_vector_has_the_likelihood_that_it_has_among_many(components):
    y = pd.Series(np.random.default_rng(1).normal(size=900).cumsum()).drop([500, 501, 800])
    y[[0, 300, 301, 600]] = np.nan
    likelihood = sz.Structural(y, components, elapsed=True).likelihood()
    theta = likelihood.space.constrain(likelihood.space.draw(5, np.random.default_rng(2)))
    singly = [likelihood.log_likelihood(point[None])[0] for point in theta]
    np.testing.assert_allclose(singly, likelihood.log_likelihood(theta), rtol=1e-10)


@pytest.mark.parametrize("noise", ["normal", "student-t"])
@pytest.mark.thorough
def test_gibbs_that_holds_many_coefficients_matches_importance(noise):
    rng = np.random.default_rng(1)
    y = pd.Series(np.tile(rng.normal(size=24), 4) + 0.3 * rng.normal(size=96).cumsum() + rng.standard_t(5, 96))
    model = sz.Structural(y, [c.Level(), c.Season(24), c.Events({"e": 50})], noise)
    assert_agree(sz.fit(model, "gibbs", seed=1, check=False), sz.fit(model, "importance", seed=1, check=False))
