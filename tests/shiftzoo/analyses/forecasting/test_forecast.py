import numpy as np
import pandas as pd
import pytest
from scipy import stats

import shiftzoo as sz
from command import shiftzoo

RNG = np.random.default_rng
T = np.arange(108)
MONTHS = pd.date_range("2012-01-01", periods=108, freq="MS")
GROWING = pd.Series(100 * 1.02**T * (1 + 0.3 * np.sin(np.pi * T / 6)), MONTHS, name="sales")
NOISY = GROWING * np.exp(RNG(0).normal(0, 0.02, 108))


@pytest.fixture(scope="module")
def result():
    return sz.forecast(NOISY[:96], 12, seed=1, backtest=2)


def test_a_season_that_grows_with_the_level_is_forecast_in_its_own_units(result):
    assert result.weights.filter(like="logs").sum() > 0.99
    assert result.weights.sum() == pytest.approx(1)
    assert list(result.table) == ["mean", "sd", "lower", "median", "upper"]
    np.testing.assert_allclose(result.table["median"], GROWING[96:], rtol=0.04)
    assert result.table.index.equals(MONTHS[96:])
    assert result.season == [12]
    assert result.diagnose().ok
    assert result.check_model().ok


def test_a_total_has_the_interval_of_the_paths_sums(result):
    sums = result.draws.iloc[:, 3:6].sum(axis=1)
    assert result.total("2020-04", "2020-06")[["lower", "upper"]].tolist() == pytest.approx(
        sums.quantile([0.05, 0.95]).tolist()
    )
    with pytest.raises(sz.InputError, match="runs from 2020-01-01 to 2020-12-01"):
        result.total("2019-04", "2020-06")


def test_a_backtest_sees_only_the_past(result):
    assert result.backtest.index.tolist() == [MONTHS[71], MONTHS[83]]
    earlier = sz.forecast(NOISY[:84], 12, seed=1).table["median"]
    assert result.backtest["error"].iloc[-1] == pytest.approx((earlier - NOISY[84:96]).abs().mean())
    assert result.backtest["naive_error"].iloc[-1] == pytest.approx(NOISY.diff(12)[84:96].abs().mean())


def test_it_has_a_headline_a_plot_and_a_report(result, tmp_path):
    assert result.headline().startswith("sales is forecast to average 7")
    assert "From 2 earlier dates" in result.headline()
    assert len(result.plot().axes) == 1
    result.report(tmp_path / "page.html")
    assert "sz.forecast(y, 12" in (tmp_path / "page.html").read_text()


def test_a_random_walks_forecast_has_its_known_spread():
    y = RNG(1).normal(size=3000).cumsum()
    table = sz.forecast(y, 25, seed=1).table
    np.testing.assert_allclose(
        (table["upper"] - table["lower"]).iloc[[0, -1]], 2 * stats.norm.ppf(0.95) * np.array([1, 5]), rtol=0.15
    )


def test_a_series_that_reverts_is_forecast_to():
    y = RNG(1).normal(size=200)
    for t in range(1, 200):
        y[t] += 0.6 * y[t - 1]
    assert sz.forecast(np.r_[y, 2.0, 3.0], 20, seed=1).table["median"].iloc[-1] == pytest.approx(0, abs=0.5)


def test_units_and_cores_change_nothing():
    first, second = sz.forecast(NOISY[:48], 3, seed=1, cores=1), sz.forecast(1e6 * NOISY[:48], 3, seed=1, cores=2)
    np.testing.assert_allclose(1e6 * first.table["median"], second.table["median"], rtol=0.005)


@pytest.mark.parametrize(
    "y", [np.linspace(100, 5, 50) + RNG(0).random(50), RNG(0).poisson(np.linspace(6, 0.3, 60)), np.zeros(20)]
)
def test_a_series_that_was_never_negative_is_not_forecast_to_be(y):
    forecast = sz.forecast(y, 20, seed=1)
    assert forecast.draws.min(axis=None) == 0
    assert forecast.table["median"].iloc[-1] < 2


@pytest.mark.parametrize("slope", [0, 2])
def test_a_series_with_no_noise_goes_on(slope):
    table = sz.forecast(slope * np.arange(30) - 7.5, 3, seed=1).table
    np.testing.assert_allclose(table[["lower", "upper"]].T, [slope * np.arange(30, 33) - 7.5] * 2, atol=1e-3)


def test_factors_and_exposure_must_run_on():
    x = pd.Series(RNG(2).normal(size=108), MONTHS, name="price")
    y = (10 - 3 * x + 0.1 * RNG(3).normal(size=108))[:96]
    np.testing.assert_allclose(sz.forecast(y, 12, factors=x, seed=1).table["median"], 10 - 3 * x[96:], atol=0.3)
    with pytest.raises(sz.InputError, match="needs the factors' values from 2020-01-01"):
        sz.forecast(y, 12, factors=x[:96])
    people = pd.Series(np.where(T < 96, 100.0, 1000.0), MONTHS)
    counts = pd.Series(RNG(4).poisson(people), MONTHS)[:96]
    assert sz.forecast(counts, 1, exposure=people, seed=1).table["median"].iloc[0] == pytest.approx(1000, rel=0.06)


@pytest.mark.thorough
def test_a_recent_storm_is_a_warning():
    y = 100 + RNG(1).normal(size=120) * np.where(np.arange(120) < 96, 1, 4)
    with pytest.warns(sz.ModelWarning, match="intervals may be too narrow"):
        sz.forecast(y, 5, seed=1)


def test_a_fits_forecast_gives_its_paths():
    fit = sz.fit(sz.LocalLevel(RNG(0).normal(size=40)), seed=1)
    np.testing.assert_allclose(fit.forecast(3, draws=True).mean(), fit.forecast(3)["mean"])


def test_a_scan_forecasts_each_column():
    rows = sz.scan({"a": NOISY[:48], "b": [1.0, np.inf]}, sz.forecast, steps=2, workers=1)
    assert rows.at["a", "median"] == pytest.approx(GROWING[48:50].tolist(), rel=0.05)
    assert "finite" in rows.at["b", "error"]


def test_the_command_keeps_the_units_under_logs(tmp_path):
    NOISY[:48].to_csv(tmp_path / "sales.csv")
    found = shiftzoo("forecast", tmp_path / "sales.csv", "--steps", 2, "--log", "--json", "--seed", 1).json
    assert [row["median"] for row in found["forecast"].values()] == pytest.approx(GROWING[48:50].tolist(), rel=0.05)


@pytest.mark.slow
def test_christmas_in_chicago(data_folder):
    y = sz.read_series(data_folder / "forecasting/chicago_ridership.csv")
    table = sz.forecast(y[:"2015-10-31"], 60, "US", seed=1).table
    assert table.at["2015-12-25", "lower"] < y["2015-12-25"] < table.at["2015-12-25", "median"] + 1 < 6
