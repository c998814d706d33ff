"""Seasons, elapsed time and outliers in the trend models, against statsmodels and dense algebra."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.datasets import co2
from statsmodels.tsa.statespace.structural import UnobservedComponents

import shiftzoo as sz
from benchmarks.studies import made_up as m
from checks import assert_agree, assert_mean
from command import shiftzoo
from shiftzoo.models.core.series.clock import Clock
from shiftzoo.models.core.series.seasons import Season

CO2 = co2.load().data["co2"].resample("MS").mean().loc[:"1968"]
RNG = np.random.default_rng


def peer(model, y):
    """The same model in statsmodels, with our priors as its known start."""
    level = "smooth trend" if isinstance(model, sz.SmoothTrend) else "local level"
    waves = [
        {"period": p, "harmonics": n}
        for p, n in zip(model.season, model.resolved_arguments()["harmonics"], strict=True)
    ]
    drifts = ["sigma_season" in model.priors] * len(waves)
    other = UnobservedComponents(y.to_numpy(), level, freq_seasonal=waves, stochastic_freq_seasonal=drifts)
    starts = [model.priors[name] for name in ("start", "start_slope") if name in model.priors]
    spare = other.k_states - len(starts)
    variances = [prior.scale**2 for prior in starts] + [model.priors["season_weight"].scale ** 2] * spare
    other.ssm.initialize_known(np.r_[[prior.shift for prior in starts], np.zeros(spare)], np.diag(variances))
    other.loglikelihood_burn, other.ssm.tolerance = 0, 0.0
    return other


@pytest.mark.parametrize("gaps", ["none", "missing", "absent"])
@pytest.mark.parametrize(
    ("season", "harmonics", "drift"), [(12, None, False), (12, None, True), ([12, 5.5], [3, 1], True)]
)
@pytest.mark.parametrize("family", [sz.LocalLevel, sz.SmoothTrend])
def test_the_likelihood_states_and_forecast_are_statsmodels(family, season, harmonics, drift, gaps):
    y = CO2.interpolate()
    y.iloc[[*range(30, 39), 70, -2] * (gaps != "none")] = np.nan
    model = family(
        y.dropna() if gaps == "absent" else y,
        season=season,
        harmonics=harmonics,
        season_drift=drift,
        elapsed=gaps == "absent",
    )
    likelihood = model.likelihood()
    theta = np.array([0.2, 0.05, 0.02, 0.04])[: likelihood.space.size]
    expected = peer(model, y).smooth(theta**2)
    assert likelihood.log_likelihood(theta[None])[0] == pytest.approx(expected.llf, abs=1e-6)
    draws = likelihood.space.split(np.tile(theta, (2000, 1))) | likelihood.draw_latents(
        np.tile(theta, (2000, 1)), RNG(1)
    )
    findings = model.findings(draws, {})
    seasons = findings._parts(draws, slice(None))["season"]
    for label in y.index[[0, 39, 100, -1]]:
        ours, theirs = model.y.index.get_loc(label), y.index.get_loc(label)
        level = expected.level.smoothed[theirs]
        assert_mean(draws["level"][:, ours], level)
        assert_mean((draws["level"][:, ours] - level) ** 2, expected.level.smoothed_cov[theirs])
        assert_mean(seasons[:, ours], sum(part.smoothed[theirs] for part in expected.freq_seasonal))
    forecast, paths = expected.get_forecast(7), findings.forecast_paths(7, RNG(2))[1]
    for step in (0, 6):
        assert_mean(paths[:, step], forecast.predicted_mean[step])
        assert_mean((paths[:, step] - forecast.predicted_mean[step]) ** 2, forecast.var_pred_mean[step])


@pytest.mark.parametrize("drift", [False, True])
def test_the_diffuse_estimate_is_statsmodels(drift):
    estimate = sz.SmoothTrend(CO2, season=12, harmonics=3, season_drift=drift).mle()
    waves = {"freq_seasonal": [{"period": 12, "harmonics": 3}], "stochastic_freq_seasonal": [drift]}
    other = UnobservedComponents(CO2.to_numpy(), "smooth trend", use_exact_diffuse=True, **waves)
    expected = other.smooth(estimate.variances.to_numpy())
    assert estimate.loglike == pytest.approx(expected.llf, abs=1e-3)
    assert estimate.loglike >= other.fit(disp=False).llf - 1e-3
    np.testing.assert_allclose(estimate.forecast(5), expected.forecast(5), atol=1e-4)


def test_every_backend_that_takes_a_drifting_season_agrees():
    model = sz.LocalLevel(CO2.iloc[:48], season=12, harmonics=1, season_drift=True)
    assert "exact" not in sz.backends_for(model)
    reference = sz.fit(model, seed=1)
    assert reference.diagnose().ok
    assert_agree(sz.fit(model, "gibbs", seed=1), reference)
    particles = sz.fit(model, "smc2", particles=300, seed=1)
    assert particles.log_evidence == pytest.approx(reference.log_evidence, abs=5 * particles.log_evidence_error + 0.05)


def test_sicilys_smoking_ban(data_folder):
    table = sz.read_table(data_folder / "studies/sicily_admissions.csv")
    y = np.log(table["admissions"] / table["population"])
    fit = sz.fit(sz.LinearDrift(y, events={"ban": "2005-01"}, season=12), seed=1)
    lower, upper = np.exp(fit.attribution(0.95).loc["ban", ["lower", "upper"]])
    assert lower < 0.885 < upper < 1


def test_the_phase_follows_the_dates_through_weekends_holidays_and_clock_changes():
    days = pd.bdate_range("2021-01-04", periods=200).delete([3, 50, 51, 52, 120])
    hours = pd.date_range("2021-03-08", periods=400, freq="h", tz="America/New_York")
    for labels, phase, periods in [
        (days, lambda x: x.day_of_week == 4, (5, 7, "auto")),
        (hours, lambda x: x.hour == 9, (24, "auto")),
    ]:
        y = pd.Series(10.0 * phase(labels) + RNG(1).normal(size=len(labels)), labels)
        for period in periods:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                forecast = sz.fit(sz.LocalLevel(y, season=period), seed=1, draws=500).forecast(30)["mean"]
            np.testing.assert_allclose(forecast, 10.0 * phase(forecast.index), atol=1)


@pytest.mark.parametrize(
    ("noise", "size", "least", "most"),
    [
        (m.white, 2**0.5, 0.95, 1),
        (m.red(1), 2.2, 0.95, 1),
        (m.white, 0, 0, 0.03),
        (m.red(0.8), 0, 0, 0.03),
        (m.red(1), 0, 0, 0.03),
    ],
)
@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.thorough
def test_auto_finds_a_season_and_makes_none_up(noise, size, least, most, dated):
    labels = pd.date_range("2000", periods=96, freq="MS") if dated else None
    found = [
        Season(pd.Series(m.steps(noise=noise, season=size)(RNG(seed), 96).y, labels), "auto").periods
        for seed in range(5000, 5200)
    ]
    assert (
        least
        <= np.mean([any(abs(p - 12) < 0.5 for p in periods) if size else bool(periods) for periods in found])
        <= most
    )


def test_auto_says_what_it_chose_and_takes_several_and_fractional_periods():
    t = np.arange(1100)
    y = 3 * np.sin(2 * np.pi * t / 365.25) + 2.0 * (t % 7 == 2) + RNG(1).normal(size=len(t))
    model = sz.LocalLevel(pd.Series(y, pd.date_range("2019", periods=len(t))), season="auto")
    assert model.season == [7, 365.25]
    fit = sz.fit(model, seed=1, draws=250)
    assert "season of 7 and 365.25 steps was found" in fit.headline()
    assert fit.check_model().ok
    assert fit.decomposition()["season"].corr(pd.Series(y, model.y.index)) > 0.9
    assert "No season was found" in sz.fit(sz.LocalLevel(RNG(1).normal(size=99), season="auto"), seed=1).headline()


@given(st.sampled_from(["MS", "ME", "QS", "W", "D", "h", "SMS", "YS"]), st.sets(st.integers(1, 58), max_size=20))
def test_the_clock_counts_the_steps_that_were_dropped(frequency, dropped):
    kept = np.setdiff1d(np.arange(60), list(dropped))
    clock = Clock(pd.date_range("2001-03-05", periods=60, freq=frequency)[kept])
    np.testing.assert_array_equal(clock.times(), kept)
    assert (clock.absences() is not None) == bool(dropped)


def test_absent_days_warn_and_elapsed_time_mends_them_but_a_markets_closures_do_not():
    t = np.r_[0:100, 300:400]
    y = pd.Series(0.1 * t + RNG(1).normal(size=200), pd.Timestamp("2020") + pd.to_timedelta(t, "D"))
    with pytest.warns(sz.DataWarning, match="skip 200 steps.*elapsed=True"):
        sz.LinearDrift(y)
    sessions = pd.DatetimeIndex(
        [day + pd.Timedelta(hours=h) for day in pd.bdate_range("2020", periods=30) for h in range(9, 16)]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        lower, upper = sz.fit(sz.LinearDrift(y, elapsed=True), seed=1).slopes(0.99).iloc[0][["lower", "upper"]]
        for labels in (pd.bdate_range("2019", periods=206).delete(range(80, 86)), sessions[:200]):
            sz.LinearDrift(y.set_axis(labels))
    assert 0.09 < lower < 0.1 < upper < 0.11


def test_outliers_are_set_aside_only_when_asked_and_a_season_is_not_taken_for_them():
    y = 50 + 20.0 * (np.arange(120) % 12 == 11) + RNG(1).normal(size=120)
    y[60] = 500
    assert sz.LocalLevel(y, season=12).outliers == []
    with pytest.warns(sz.DataWarning, match=r"outliers \(1: 60\)"):
        fit = sz.fit(sz.LocalLevel(y, season="auto", outliers="auto"), seed=1)
    assert fit.check_model().ok
    assert fit.forecast(1)["sd"].iloc[0] < 1.3


def test_the_advice_to_add_a_season_works_and_compare_follows_it(tmp_path):
    y = pd.Series(m.forecastable(0.2, season=4)(RNG(1), 96).y, pd.date_range("2010", periods=96, freq="MS"))
    assert "Use season=12 " in sz.fit(sz.LocalLevel(y), seed=1).check_model().problems[0]
    y.rename("y").to_csv(tmp_path / "y.csv")
    result = shiftzoo("fit", "local-level", tmp_path / "y.csv", "--season", 12, "--elapsed", "--json", "--seed", 1).json
    assert (result["model_ok"], result["season"]) == (True, [12])
    compared = shiftzoo(
        "compare", tmp_path / "y.csv", "--model", "local-level,exponential-trend", "--json", "--seed", 1
    ).json
    assert "season of 12" in compared["notes"][0]
    assert next(iter(compared["models"])) == "local-level"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"season": 1.5}, "at least 2"),
        ({"season": 0}, "above 0"),
        ({"season": 31}, "two whole cycles"),
        ({"season": "monthly"}, "unless it is"),
        ({"season": [7, 7]}, "more than once"),
        ({"season": 12, "harmonics": 7}, "at most 6"),
        ({"harmonics": 2}, "needs a season"),
        ({"season_drift": True}, "needs a season"),
        ({"elapsed": "yes"}, "True or False"),
    ],
)
def test_a_bad_season_is_refused(arguments, cause):
    with pytest.raises(sz.InputError, match=cause):
        sz.LocalLevel(RNG(1).normal(size=60), **arguments)


def test_a_shrunk_season_drifts_in_four_harmonics_and_less_in_the_higher():
    t = np.arange(96)
    y = 5 * np.sin(t * np.pi / 6) + RNG(0).normal(size=96)
    model = sz.Structural(y, [sz.components.Season(12, drifting=True, shrink=True)])
    loadings = model.design.assembly.loadings[:, 1:]
    waves = [wave(t * k * np.pi / 6) / k for k in (1, 2, 3, 4) for wave in (np.cos, np.sin)]
    np.testing.assert_allclose(loadings, np.transpose(waves), atol=1e-9)
