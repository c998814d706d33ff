import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shiftzoo as sz
from command import shiftzoo
from shiftzoo import components as c
from shiftzoo.models.core.calendar.finding import find_calendar
from shiftzoo.models.core.series.seasons import PlainPeriods, Season

RNG = np.random.default_rng
DAYS = pd.date_range("2019-01-01", "2021-10-31")
CHRISTMAS = (DAYS.month == 12) & (DAYS.day == 25)
THANKSGIVING = DAYS.isin(pd.to_datetime(["2019-11-28", "2020-11-26"]))
# A holiday takes the series to three whatever the weekday, as it does a railway's.
RIDERS = pd.Series(np.where(CHRISTMAS | THANKSGIVING, 3, np.where(DAYS.day_of_week < 5, 20.0, 6.0)), DAYS)
RIDERS += RNG(0).normal(0, 0.3, len(DAYS))
HOURS = pd.date_range("2023-01-02", periods=168 * 4, freq="h")


def quick(model):
    return sz.fit(model, seed=1, draws=150, chains=2, tune=50, check=False)


@pytest.fixture(autouse=True)
def _short_fits_may_be_doubted():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sz.ReliabilityWarning)
        yield


@pytest.mark.parametrize(
    "build",
    [
        lambda holidays: sz.LocalLevel(RIDERS, season=7, holidays=holidays),
        lambda holidays: sz.MeanShift(RIDERS, season=7, holidays=holidays),
        lambda holidays: sz.Structural(RIDERS, [c.Season(7), c.Calendar(holidays)]),
    ],
)
@pytest.mark.parametrize("holidays", ["auto", {"Christmas": ["2019-12-25", "2020-12-25", "2021-12-25"]}])
def test_holidays_are_forecast_and_survive_saving(build, holidays, tmp_path):
    fit = quick(build(holidays))
    fit.save(tmp_path / "fit.nc")
    forecast = sz.load(tmp_path / "fit.nc").forecast(60)
    pd.testing.assert_frame_equal(forecast, fit.forecast(60))
    # It falls on a Saturday, as it had not before.
    assert forecast.loc[["2021-12-22", "2021-12-25"], "mean"].tolist() == pytest.approx([20, 3], abs=1)


def test_a_countrys_holidays_are_reported_by_name():
    effects = quick(sz.Structural(RIDERS, [c.Season(7), c.Calendar("united states", after=1)])).effects()["mean"]
    names = ["Thanksgiving Day", "Christmas Day", "Labor Day", "the day after Labor Day"]
    assert effects[names].tolist() == pytest.approx([-17, -17, 0, 0], abs=1)


def test_holidays_that_do_nothing_are_shrunk_towards_it():
    y = pd.Series(RNG(1).normal(size=len(DAYS)), DAYS)
    effects = quick(sz.Structural(y, [c.Calendar("US")])).effects()["mean"]
    # Each is seen two or three times, and so alone would have an error of about 0.6.
    assert np.sqrt(np.mean(effects**2)) < 0.3


def test_a_table_of_holidays_has_its_own_days_around():
    table = pd.DataFrame({"holiday": "sale", "ds": ["2019-06-05", "2020-06-03"], "lower_window": -2, "upper_window": 0})
    days = find_calendar(RIDERS, ["AU-VIC", table], learn=False)
    assert {"Melbourne Cup Day", "sale", "the day before sale", "2 days before sale"} <= set(days.days)
    assert "the day after sale" not in days.days


def test_days_that_recur_are_learnt_and_wild_ones_are_not():
    y = pd.Series(RNG(1).normal(size=len(DAYS)) + 4 * DAYS.is_month_end, DAYS) + RIDERS
    y.iloc[[100, 500, 501]] += 50
    expected = {"the month's last day", "25 December", "the fourth Thursday of November"}
    assert set(find_calendar(y, None, learn=True).days) == expected


@pytest.mark.parametrize(
    "noise", [lambda r, n: r.standard_t(3, n), lambda r, n: r.normal(size=n).cumsum(), lambda r, n: r.poisson(0.1, n)]
)
def test_noise_has_no_special_days(noise):
    found = [find_calendar(pd.Series(noise(RNG(seed), len(DAYS)), DAYS, float), None, True).days for seed in range(10)]
    assert sum(map(bool, found)) <= 1


def test_a_months_working_days_are_counted():
    months = pd.date_range("2015-01-31", periods=84, freq="ME")
    working = np.array([len(pd.bdate_range(day.replace(day=1), day)) for day in months])
    y = pd.Series(5.0 * working + RNG(1).normal(size=84), months)
    fit = quick(sz.LocalLevel(y.iloc[:72], season="auto"))
    assert fit.effects().at["working days", "mean"] == pytest.approx(5, abs=0.5)
    np.testing.assert_allclose(fit.forecast(12)["mean"], 5 * working[72:], atol=2)


@pytest.mark.parametrize(
    ("y", "holidays", "cause"),
    [
        (RIDERS, "Jermany", r"nearest are .*Germany \(DE\)"),
        (RIDERS, "US-Texs", "no region 'Texs'; the nearest are Texas"),
        (RIDERS, {"sale": [3, 4]}, "'sale' has 3"),
        (RIDERS, {"sale": "03/04/2020"}, "'sale' is at '03/04/2020'"),
        (RIDERS, pd.DataFrame({"when": []}), "needs the columns name and date"),
        (RIDERS.to_numpy(), "US", "need a series with dates"),
    ],
)
def test_holidays_that_cannot_be_read_are_named(y, holidays, cause):
    with pytest.raises(sz.InputError, match=cause):
        sz.LocalLevel(y, holidays=holidays)


def test_the_check_asks_for_holidays_and_not_for_a_season():
    check = str(quick(sz.LocalLevel(RIDERS, season=7)).check_model())
    assert "Some dates stand out" in check
    assert 'holidays="US"' in check
    assert "has a season of" not in check


def test_a_holiday_still_to_come_does_not_spoil_maximum_likelihood():
    estimate = sz.LocalLevel(RIDERS[:"2019-12-01"], season=7, holidays="US").mle()
    assert estimate.coefficients.at["holiday_effect[Thanksgiving Day]", "estimate"] == pytest.approx(-17, abs=1)
    assert np.isnan(estimate.coefficients.at["holiday_effect[Christmas Day]", "se"])
    assert np.mean(estimate.residuals**2) == pytest.approx(1)


@given(st.integers(0, 10), st.integers(3, 13))
def test_a_season_is_centred_over_the_hours_that_are_open(opens, hours):
    labels = HOURS[(HOURS.hour >= opens) & (HOURS.hour < opens + hours)][: 7 * hours]
    columns = Season(pd.Series(RNG(0).normal(size=len(labels)), labels), 24).columns(labels)
    np.testing.assert_allclose(columns.T @ columns / len(labels), np.eye(hours - 1) / 2, atol=1e-8)
    np.testing.assert_allclose(columns.mean(axis=0), 0, atol=1e-8)


def test_an_old_fits_season_stays_as_it_was(tmp_path):
    labels = HOURS[(HOURS.hour >= 7) & (HOURS.hour <= 17)]
    y = pd.Series(RNG(0).normal(size=len(labels)), labels)
    quick(sz.LocalLevel(y, season=PlainPeriods([24.0]), harmonics=1)).save(tmp_path / "fit.nc")
    waves = sz.load(tmp_path / "fit.nc").model.design.assembly.tables["season_weight"]
    np.testing.assert_allclose(waves["cos 1/24"], np.cos(2 * np.pi * (labels.hour - 7) / 24), atol=1e-12)


@pytest.mark.parametrize("shut", ["absent", "zero"])
def test_the_level_of_a_shop_is_that_of_its_opening_hours(shut):
    is_open = (HOURS.hour >= 7) & (HOURS.hour <= 17)
    mean = pd.Series((50 + 20 * np.exp(-(((HOURS.hour - 12) / 1.5) ** 2))) * is_open, HOURS)
    y = mean + RNG(0).normal(size=len(HOURS)) * is_open
    fit = quick(sz.LocalLevel(y[is_open] if shut == "absent" else y, season="auto"))
    np.testing.assert_allclose(fit.components()["level"], mean[is_open].mean(), atol=0.5)
    forecast = fit.forecast(24)
    np.testing.assert_allclose(forecast["mean"], mean.iloc[forecast.index.hour], atol=0.8)
    assert (forecast["sd"][mean.iloc[forecast.index.hour].to_numpy() == 0] == 0).all()


def test_days_that_are_always_zero_are_shut_under_logs_and_chance_zeros_are_not():
    shut = (DAYS.day_of_week == 6) | CHRISTMAS
    y = pd.Series(np.exp(RNG(0).normal(3, 0.1, len(DAYS))) * ~shut, DAYS)
    assert np.array_equal(~sz.Structural(y, [c.Season(7)], log=True).scored, shut)
    assert sz.Structural(pd.Series(RNG(0).poisson(0.2, len(DAYS)), DAYS), [c.Season(7)], "poisson").scored.all()


def test_each_hour_of_the_week_can_have_its_own_value():
    mean = 5 + 40 * ((HOURS.hour >= 8) & (HOURS.hour < 18) & (HOURS.day_of_week < 5))
    y = pd.Series(mean + RNG(0).normal(size=len(HOURS)), HOURS)
    waves = np.column_stack([np.ones(len(y)), Season(y, "auto").columns(HOURS)])
    # Each hour's mean of four weeks misses by a half.
    assert np.std(waves @ np.linalg.lstsq(waves, y)[0] - mean) < 0.6


@pytest.mark.parametrize(
    "labels", [DAYS[:60].append(DAYS[60:100] + pd.Timedelta(days=1000)), pd.DatetimeIndex(["1970"]).append(DAYS[:99])]
)
def test_a_long_gap_makes_no_season(labels):
    assert sum(bool(Season(pd.Series(RNG(seed).normal(size=100), labels), "auto").periods) for seed in range(40)) <= 2


def test_a_stray_date_and_absent_zeros_are_named():
    with pytest.warns(sz.DataWarning, match="1970-01-01 is 17,897 steps from 2019-01-01"):
        sz.LocalLevel(RIDERS[:50].set_axis(pd.DatetimeIndex(["1970"]).append(DAYS[:49])), elapsed=True)
    counts = pd.Series(RNG(0).poisson(0.8, len(DAYS)), DAYS)
    with pytest.warns(sz.DataWarning, match=r'no count is zero.*y.asfreq\("D", fill_value=0\)'):
        sz.RateShift(counts[counts > 0])


def test_the_command_takes_a_country_and_a_file(tmp_path):
    RIDERS[-400:].rename("riders").to_csv(tmp_path / "riders.csv")
    (tmp_path / "own.csv").write_text("name,date,after\nfair,2021-03-03,1\n")
    flags = ["--season", 7, "--holidays", f"US,{tmp_path / 'own.csv'}", "--seed", 1, "--json"]
    effects = shiftzoo("fit", "structural", tmp_path / "riders.csv", *flags).json["effects"]
    assert effects["Christmas Day"]["mean"] == pytest.approx(-17, abs=1)
    assert "the day after fair" in effects


def test_a_day_in_lieu_does_not_dilute_its_holiday():
    days = pd.date_range("2021-01-01", "2023-12-31")
    y = pd.Series(np.random.default_rng(0).normal(100, 5, len(days)) - 60 * (days.strftime("%m-%d") == "12-25"), days)
    effects = sz.fit(sz.LocalLevel(y, holidays="US"), seed=1).effects()
    assert abs(effects.at["Christmas Day", "mean"] + 60) < 3 * effects.at["Christmas Day", "sd"]
    assert abs(effects.at["a day off in lieu", "mean"]) < 3 * effects.at["a day off in lieu", "sd"]
