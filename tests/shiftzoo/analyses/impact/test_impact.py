import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import shiftzoo as sz
from benchmarks.studies.impact import made_up, made_up_cases, trial
from command import shiftzoo
from shiftzoo.analyses.impact.placebos import Width, Window

DAYS = pd.date_range("2022-01-03", periods=150)
T = np.arange(150)


def pair():
    """A series that follows its control, with no event."""
    rng = np.random.default_rng(0)
    x = pd.Series(100 + rng.normal(0, 2, 150).cumsum(), DAYS)
    return 1.5 * x + rng.normal(size=150), x


def panel(seed=0, units=12):
    rng, t = np.random.default_rng(seed), np.arange(31)
    common = 120 + 3 * t - 0.14 * t**2 + rng.normal(0, 3, 31)
    own = rng.normal(0, 0.15, (31, units)).cumsum(0).cumsum(0) + rng.normal(0, 1, (31, units))
    return pd.DataFrame(common[:, None] * rng.uniform(0.8, 1.3, units) + own, 1970 + t).add_prefix("unit ")


def holds(impact, truth=0.0, row="average"):
    _, lower, upper = impact.summary().loc[row]
    return lower < truth < upper


def test_the_effect_is_found_and_adds_up():
    y, controls, start = made_up(np.random.default_rng(1), effect=6.0)
    y.iloc[-3] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        impact = sz.estimate_impact(y, start, controls, seed=1)
    table, after = impact.summary(), y[start:].dropna()
    assert list(table.index) == ["average", "cumulative", "relative"]
    assert 0 < table.at["average", "lower"] < 6 < table.at["average", "upper"]
    np.testing.assert_allclose(table.loc["cumulative"], len(after) * table.loc["average"])
    np.testing.assert_allclose(table.loc["cumulative"], impact.cumulative.iloc[-1][table.columns])
    assert table.at["relative", "mean"] == pytest.approx(6 / (after.mean() - 6), rel=0.3)
    assert (impact.controls, impact.fit.model.season, len(impact.plot().axes)) == (["control"], [12], 3)
    assert "higher" in impact.headline()


def test_nothing_after_the_start_or_the_end_reaches_the_counterfactual():
    y, controls, start = made_up(np.random.default_rng(2))
    plain, moved = (
        sz.estimate_impact(y.where(y.index < start, y + shift), start, controls, end=y.index[-6], seed=1, draws=200)
        for shift in (0, 100)
    )
    pd.testing.assert_frame_equal(plain.counterfactual, moved.counterfactual)
    assert plain.counterfactual.index[-1] == y.index[-6]
    assert "no clear effect" in plain.headline()


@pytest.mark.slow
def test_thirty_useless_controls_do_no_harm():
    widths = []
    for seed in range(6):
        y, controls, start = made_up(np.random.default_rng(seed), useless=30)
        both = [
            sz.estimate_impact(y, start, given, seed=1, draws=250).summary().loc["average"]
            for given in (controls, controls[["control"]])
        ]
        widths.append([row["upper"] - row["lower"] for row in both])
    assert 0.85 < np.divide(*np.mean(widths, axis=0)) < 1.15


@pytest.mark.slow
def test_the_interval_covers_as_it_states():
    held = np.mean([trial(case)["held"] for case in made_up_cases(False, {0: 200})])
    assert held == pytest.approx(0.9, abs=2.5 * np.sqrt(0.9 * 0.1 / 200))


def test_white_noise_gets_the_interval_of_a_difference_of_means():
    y = np.random.default_rng(0).normal(100, 10, 600)
    impact, error = sz.estimate_impact(y, 580, seed=1), y[:580].std() * np.sqrt(1 / 20 + 1 / 580)
    mean, lower, upper = impact.summary().loc["average"]
    assert mean == pytest.approx(y[580:].mean() - y[:580].mean(), abs=0.4 * error)
    # The scale that 15 placebos give is itself doubtful by a fifth.
    assert (upper - lower) / (2 * 1.96 * error) == pytest.approx(1, abs=0.35)
    assert impact.detectable["average"] / (upper - lower) == pytest.approx((1.96 + 0.84) / 3.92, abs=0.03)
    calm = sz.estimate_impact(y - mean * (np.arange(600) >= 580), 580, seed=1)
    assert f"four times in five, is {impact.detectable['average']:.3g}" in calm.headline()
    pd.testing.assert_series_equal(sz.detectable_effect(y, 20, seed=1), impact.detectable)


def test_placebos_widen_the_interval_where_the_model_is_too_sure():
    """The later half of the past has a slow swing that the first half gives no hint of."""
    t = np.arange(400)
    y = np.random.default_rng(1).normal(size=400) + 0.6 * (t > 190) * np.sign(np.sin(t / 7))
    impact = sz.estimate_impact(y, 390, season=None, seed=1)
    assert list(impact.false_starts) == ["average", "sd", "p_value"]
    assert (impact.placebos["score"] ** 2).mean() > 1.3
    scores = impact.false_starts["average"] / impact.false_starts["sd"]
    assert np.sqrt((scores**2).mean()) == pytest.approx(1, abs=0.2)


def test_a_clear_effect_that_placebos_match_is_a_warning():
    t = np.arange(200)
    y = np.random.default_rng(3).normal(size=200) + 13 * np.isin(t // 2, [57, 66, 75, 88]) + 3.5 * (t >= 195)
    with pytest.warns(sz.ModelWarning, match="placebo tests, where nothing should have happened"):
        assert sz.estimate_impact(y, 195, season=None, seed=1).check_model().ok is False


def test_a_panel_gets_synthetic_weights_and_a_placebo_on_each_control():
    table = panel()
    y = 0.6 * table["unit 0"] + 0.4 * table["unit 1"] + np.random.default_rng(1).normal(0, 0.3, 31)
    impact = sz.estimate_impact(y * np.where(y.index < 1989, 1, 0.75), 1989, table, seed=1)
    assert impact.is_clear
    assert holds(impact, -0.25, "relative")
    assert set(impact.controls[:2]) == {"unit 0", "unit 1"}
    assert impact.weights["synthetic"].sum() == pytest.approx(1)
    assert impact.weights["synthetic"].min() >= 0
    assert set(impact.placebos.query("kind == 'control'")["series"]) == set(table)
    assert len(impact.plot("placebos").axes[0].lines) == len(impact.placebos) + 2


def test_units_and_cores_change_nothing():
    table = panel(1, 5)
    y, controls = table.pop("unit 0"), table
    plain = sz.estimate_impact(y, 1989, controls, seed=1, cores=1).summary()
    scaled = sz.estimate_impact(1e5 * y, 1989, controls * [1e-9, 1, 1e3, 1e12], seed=1, cores=2).summary()
    # Rounding may reorder the draws. A bound's Monte Carlo error is about a hundredth of the interval.
    gaps = (plain - scaled.div([1e5, 1e5, 1], axis=0)).div(plain["upper"] - plain["lower"], axis=0)
    assert gaps.abs().max(axis=None) < 0.02


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda x: x.mask((T >= 130) & (T < 133), 0.0), "it is zero at 3 points from 2022-05-13"),
        (lambda x: x.iloc[:135], "it stops after 2022-05-17"),
        (lambda x: x + 40 * (T >= 130), "it breaks at 2022-05-13"),
        (lambda x: x * np.where(T >= 120, 1000, 1), "it breaks at 2022-05-03"),
        (lambda x: 0 * x + 5, "it never moves"),
    ],
    ids=["zeros", "stops", "step", "new units", "constant"],
)
def test_a_spoilt_control_is_named_and_left_out(spoil, reason):
    y, x = pair()
    with pytest.warns(sz.DataWarning) as warned:
        impact = sz.estimate_impact(y, DAYS[120], {"x": spoil(x)}, seed=1, draws=250)
    assert any(f"x is left out, since {reason}" in str(warning.message) for warning in warned)
    assert reason in impact.weights.at["x", "note"]
    assert holds(impact)
    assert impact.controls == []


def test_a_fill_value_in_the_past_is_named_and_widens_nothing():
    y = np.random.default_rng(0).normal(50, 1, 100)
    with pytest.warns(sz.DataWarning, match="left out of the past: at 45"):
        spoilt = sz.estimate_impact(np.where(np.arange(100) == 45, -999, y), 80, seed=1)
    assert spoilt.detectable["average"] == pytest.approx(sz.detectable_effect(y, 20, seed=1)["average"], rel=0.25)


def test_a_shock_that_both_share_is_no_break():
    y, x = pair()
    impact = sz.estimate_impact(y - 60 * (T >= 130), DAYS[120], {"x": x - 40 * (T >= 130)}, log=False, seed=1)
    assert impact.controls == ["x"]
    assert holds(impact)
    assert impact.weights.loc["x", ["weight", "probability"]].tolist() == pytest.approx([1.5, 1], abs=0.05)


def test_a_control_that_drifts_from_the_others_widens_the_interval():
    rng = np.random.default_rng(2)
    table = pd.DataFrame(100 + rng.normal(0, 2, (150, 1)).cumsum(0) + rng.normal(size=(150, 9)), DAYS).add_prefix("x")
    y = table["x0"] + rng.normal(0, 0.2, 150)
    table["x0"] += 0.4 * np.maximum(T - 120, 0)
    with pytest.warns(sz.DataWarning, match="x0 strays from the other controls"):
        assert holds(sz.estimate_impact(y, DAYS[120], table, seed=1, draws=250))


def test_a_passing_surge_leads_the_headline():
    surge = np.zeros(150)
    surge[100:104] = [6, 12, 8, 5]
    impact = sz.estimate_impact(
        pd.Series(50 + surge + np.random.default_rng(0).normal(size=150), DAYS), DAYS[100], seed=1
    )
    assert impact.peak[["date", "first", "last", "points", "faded"]].tolist() == [*DAYS[[101, 100, 103]], 4, True]
    assert impact.peak["lower"] < 12 < impact.peak["upper"]
    assert "for about 4 days, from 2022-04-13 to 2022-04-16" in impact.headline()
    assert "The effect has faded" in impact.headline()


def test_a_steady_share_of_a_weekly_pattern_neither_shrinks_nor_fades():
    y = pd.Series(np.where(DAYS.day_of_week < 4, 200, 30) + np.random.default_rng(0).normal(size=150), DAYS)[:147]
    headline = sz.estimate_impact(y * np.where(T[:147] < 140, 1, 1.2), DAYS[140], seed=1).headline()
    assert headline.endswith("%).")


def test_a_growing_effect_says_so():
    y, x = pair()
    assert (
        "It grew from" in sz.estimate_impact(y + 0.5 * np.maximum(T - 119, 0), DAYS[120], {"x": x}, seed=1).headline()
    )


@pytest.mark.parametrize("rate", [0.3, 3, 300])
def test_counts_follow_their_exposure_and_are_never_negative(rate):
    rng = np.random.default_rng(0)
    exposure = rng.uniform(0.5, 1.5, 400) * np.where(np.arange(400) < 360, 1, 3)
    impact = sz.estimate_impact(rng.poisson(rate * exposure), 360, exposure=exposure, seed=1)
    assert impact.counterfactual["lower"].min() >= 0
    assert impact.counterfactual["mean"].sum() == pytest.approx(
        rate * exposure[360:].sum(), rel=3 / np.sqrt(100 * rate)
    )
    assert holds(impact)


def test_days_when_it_is_shut_are_expected_to_be_zero():
    y = pd.Series(np.random.default_rng(0).normal(100, 5, 150) * (DAYS.day_of_week < 6), DAYS)
    impact = sz.estimate_impact(y * np.where(T < 122, 1, 1.1), DAYS[122], seed=1)
    assert (impact.counterfactual["upper"] == 0).tolist() == (DAYS[122:].day_of_week == 6).tolist()
    assert impact.is_clear
    assert holds(impact, 0.1, "relative")


@pytest.mark.parametrize(
    "y",
    [np.full(30, 5.0), np.arange(30.0), np.zeros(30), np.r_[np.ones(20), np.zeros(10)]],
    ids=["flat", "line", "zeros", "stop"],
)
def test_a_series_with_no_noise_gets_its_plain_answer(y):
    impact = sz.estimate_impact(y, 20, seed=1, draws=250)
    assert impact.summary().at["average", "mean"] == pytest.approx(-float(y[19] == 1), abs=1e-4)
    assert impact.is_clear == (y[19] == 1)


@pytest.mark.thorough
def test_the_published_effects_are_inside_the_intervals(data_folder):
    def estimate(name, column, start, first=None, without=()):
        table = sz.read_table(data_folder / f"studies/{name}.csv").loc[first:].drop(columns=list(without))
        return sz.estimate_impact(table.pop(column), start, table, seed=1)

    california = estimate("cigarette_sales", "California", 1989)
    britain = estimate("quarterly_gdp", "UK", "2016-07-01", "2009", ["Japan", "Italy", "US", "Spain", "Portugal"])
    campaign = estimate("campaign", "CHANGED", "2019-07-15")
    assert holds(california, -19.5)
    assert holds(california, -15.6)
    assert holds(britain, -0.031, "relative")
    assert holds(campaign, -657)
    assert all(own.probability_positive < 0.5 for own in (california, britain, campaign))


def test_the_hurricane_and_the_smoking_ban(data_folder):
    deaths = sz.estimate_impact(sz.read_series(data_folder / "studies/puerto_rico_deaths.csv"), "2017-09-20", seed=1)
    assert deaths.peak["lower"] < 300 < deaths.peak["upper"]
    assert "at 2017-10-01. The effect has faded" in deaths.headline()
    table = sz.read_table(data_folder / "studies/sicily_admissions.csv")
    ban = sz.estimate_impact(table["admissions"], "2005-01-01", exposure=table["population"], seed=1)
    assert ban.step.at["relative", "lower"] < 0.885 - 1 < ban.step.at["relative", "upper"] < 0
    assert "interrupted time series" in ban.headline()


@given(st.integers(1, 12), st.floats(0.2, 5), st.floats(0.2, 5), st.integers(0, 99))
def test_a_new_width_gives_the_average_its_student_t_and_keeps_the_centre(steps, factor, scatter, seed):
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet(np.ones(steps))
    window = Window(rng.normal(size=(400, steps)).cumsum(axis=1), shares)
    paths = window.with_width(Width(factor, 9.0, scatter, np.inf))
    np.testing.assert_allclose(paths.mean(axis=0), window.centre, atol=1e-9)
    expected = stats.t(9, window.centre @ shares, factor * window.sd).ppf((np.arange(400) + 0.5) / 400)
    np.testing.assert_allclose(np.sort(paths @ shares), expected, atol=1e-8)


def test_a_horizon_past_the_memory_limit_is_refused():
    with pytest.raises(sz.InputError, match="pass an earlier end="):
        sz.estimate_impact(np.random.default_rng(0).normal(size=300_100), 100)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"start": 5}, "5 observed points before it"),
        ({"start": 200}, "no observed point from the start"),
        ({"start": 30, "end": 20}, "no observed point from the start"),
        ({"start": 20, "season": 12}, "two whole cycles"),
        ({"start": "2020-01-01"}, "not a label"),
        ({"start": 30, "level": 95}, "level"),
        ({"start": 30, "log": True}, "positive series"),
        ({"start": 30, "exposure": 2}, "counts cannot be negative"),
    ],
)
def test_a_bad_request_is_refused(arguments, cause):
    with pytest.raises(sz.InputError, match=cause):
        sz.estimate_impact(np.random.default_rng(0).normal(size=60), **arguments)


def test_the_command(tmp_path):
    y, controls, start = made_up(np.random.default_rng(1), effect=6.0)
    controls.assign(sales=y).to_csv(tmp_path / "t.csv")
    asked = ["impact", tmp_path / "t.csv", "--column", "sales", "--start", start.date(), "--seed", 1]
    files = ["--report", tmp_path / "r.html", "--out", tmp_path / "r.xlsx"]
    result = shiftzoo(*asked, "--control-column", "control", "--json", *files).json
    assert (result["ok"], result["model_ok"], result["controls"]) == (True, True, ["control"])
    assert result["effect"] == shiftzoo(*asked, "--controls", tmp_path / "t.csv", "--json").json["effect"]
    assert result["headline"] in (tmp_path / "r.html").read_text("utf-8")
    assert result["peak"]["faded"] is False
    planned = shiftzoo(*asked[:4], "--plan", 18, "--control-column", "control", "--seed", 1, "--json").json
    assert planned["detectable"] == result["detectable"]
