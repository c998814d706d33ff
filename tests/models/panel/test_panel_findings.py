import json

import numpy as np
import pandas as pd
import pytest

import shiftzoo as sz
from command import shiftzoo

DAYS = pd.date_range("2022-01-01", periods=80)
QUICK = {"draws": 150, "chains": 2, "tune": 60, "seed": 1, "check": False}
pytestmark = pytest.mark.filterwarnings("ignore::shiftzoo.ReliabilityWarning")


def noise(width=5, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(80, width)), DAYS, list("abcdefgh")[:width])


def shifted():
    table = noise()
    table.iloc[40:, :3] += [4, -4, 4]
    table.iloc[60:, 4] += 6
    return table


def with_factor():
    rng = np.random.default_rng(1)
    x, trend = pd.Series(rng.normal(size=80).cumsum(), DAYS, name="x"), rng.normal(size=80).cumsum()
    return 0.2 * noise(4) + np.outer(trend, [2, 1, 1, -1]) + np.outer(x, [3, 2, 2, 2]), x, trend


@pytest.fixture(scope="module")
def shared():
    return sz.fit(sz.SharedShift(shifted()), "gibbs", **QUICK)


@pytest.fixture(scope="module")
def common():
    table, x, _ = with_factor()
    later = pd.concat([x, pd.Series(0.0, pd.date_range("2022-03-22", periods=3), name="x")])
    return sz.fit(sz.CommonTrends(table, factors=later, anchors=["a"]), "gibbs", **QUICK)


def test_it_says_who_moved_when_and_by_how_much(shared):
    changes = shared.changes()
    assert shared.changepoints == [DAYS[39], DAYS[59]]
    assert list(zip(changes["series"], changes["shared"], strict=True)) == [("a", 1), ("b", 1), ("c", 1), ("e", 0)]
    np.testing.assert_allclose(changes["size"], [4, -4, 4, 6], atol=0.8)
    assert shared.headline().startswith("3 of the 5 series changed together after 2022-02-09")
    assert shared.headline().endswith("alone among the 5 series.")
    assert shared.change_probability.loc[DAYS[39], "a"] > 0.9
    assert shared.check_model().ok


def test_units_gaps_and_own_spans_change_nothing():
    table = shifted() * [1e-6, 1, 1e6, 1, 1] + [0, 1e4, 0, 0, 0]
    columns = {"a": table["a"][10:], "b": table["b"][:70], "c": table["c"].drop(DAYS[20:26]), "d": table["d"]}
    changes = sz.fit(sz.SharedShift(columns), "gibbs", **QUICK).changes()
    assert set(changes.index) == {DAYS[39]}
    np.testing.assert_allclose(changes["size"] / [1e-6, 1, 1e6], [4, -4, 4], atol=0.8)


def test_a_fall_and_its_rebound_are_two_changes_and_a_fall_in_two_steps_is_one():
    table = noise().cumsum()
    table.iloc[30:] -= 30
    table.iloc[31:] -= 40
    table.iloc[32:] += 25
    changes = sz.fit(sz.SharedShift(table), "gibbs", **QUICK).changes()
    np.testing.assert_allclose(changes["size"].groupby(level=0).mean()[DAYS[[29, 31]]], [-70, 25], atol=3)


@pytest.mark.parametrize("table", [0.3 * noise() + noise(1, 5).to_numpy(), noise().cumsum()], ids=["noise", "walks"])
@pytest.mark.thorough
def test_common_noise_and_wandering_are_no_change(table):
    assert "no abrupt change" in sz.fit(sz.SharedShift(table), "gibbs", **QUICK).headline()


def test_a_season_fails_the_model_check():
    fit = sz.fit(sz.SharedShift(noise(3) + np.outer(np.arange(80) % 7 > 4, [9, 0, 0])), "gibbs", **QUICK)
    assert "(a)" in fit.check_model().problems[0]


def test_find_changes_takes_a_table_and_names_what_it_leaves_out():
    table = shifted().assign(flat=1.0, empty=np.nan)
    table.iloc[10, 3] = -9999
    with pytest.warns(sz.DataWarning) as caught:
        fit = sz.find_changes(table, draws=40, chains=1, seed=1)
    said = " ".join(str(warning.message) for warning in caught)
    assert "left out: flat, empty" in said
    assert "set aside in d" in said
    assert fit.changepoints == [DAYS[39], DAYS[59]]
    with pytest.raises(sz.InputError, match="season is for one series"):
        sz.find_changes(table, season=7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sz.SharedShift({"a": noise()["a"][:40], "b": noise()["b"][40:]}), "no dates in common"),
        (lambda: sz.CommonTrends(noise(2), trends=3), "more than the table's 2 columns"),
        (lambda: sz.CommonTrends(noise(2), anchors=["z"]), "anchors must name"),
        (lambda: sz.SharedShift(np.zeros((5, 1001))), "the limit is 1,000"),
        (lambda: sz.SharedShift(noise(1)), "two or more columns"),
        (lambda: sz.SharedShift(noise(2).assign(b="text")), "the column 'b'"),
        (lambda: sz.SharedShift([1.0, 2.0]), "a column for each series"),
    ],
)
def test_bad_tables_are_refused(build, message):
    with pytest.raises(sz.InputError, match=message):
        build()


def test_common_trends_recovers_its_parts_and_splits_a_gap(common):
    table, x, trend = with_factor()
    loadings = common.loadings()["mean"].to_numpy()
    np.testing.assert_allclose(loadings / loadings[0], [1, 0.5, 0.5, -0.5], atol=0.07)
    effects = common.effects()
    assert (np.abs(effects["mean"] - [3, 2, 2, 2]) < 4 * effects["sd"]).all()
    gap = common.gap("a", "d")
    assert gap.loc["total", "mean"] == pytest.approx((table["a"] - table["d"]).iloc[[0, -1]].diff().iloc[-1])
    assert gap["mean"].iloc[:-1].sum() == pytest.approx(gap.loc["total", "mean"])
    for part, true in (("trend", 3 * (trend[-1] - trend[0])), ("x", x.iloc[-1] - x.iloc[0])):
        assert abs(gap.loc[part, "mean"] - true) < 4 * gap.loc[part, "sd"]


def test_forecasts_go_on_from_each_series_level(shared, common):
    ahead = shared.forecast(3).xs(DAYS[-1] + pd.Timedelta(days=1))
    np.testing.assert_allclose(ahead["median"], [4, -4, 4, 0, 6], atol=0.8)
    np.testing.assert_allclose(ahead["upper"] - ahead["lower"], 2 * 1.645, rtol=0.35)
    _, _, trend = with_factor()
    np.testing.assert_allclose(common.forecast(1)["mean"], trend[-1] * np.array([2, 1, 1, -1]), atol=3)


@pytest.mark.parametrize("name", ["shared", "common"])
@pytest.mark.thorough
def test_a_fit_is_saved_whole_and_reported(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit.nc")
    opened = sz.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(opened.model.y, fit.model.y, check_freq=False)
    pd.testing.assert_frame_equal(opened.forecast(2), fit.forecast(2))
    assert opened.headline() == fit.headline()
    opened.report(tmp_path / "fit.html")
    assert fit.headline()[:20] in (tmp_path / "fit.html").read_text("utf-8")
    assert opened.add_groups("posterior_predictive").idata.posterior_predictive["y"].shape == (
        2,
        150,
        *fit.model.y.shape,
    )


@pytest.mark.parametrize("command", [["fit", "shared-shift"], ["changes", "--together"], ["fit", "common-trends"]])
@pytest.mark.thorough
def test_the_command_takes_a_table(command, tmp_path):
    shifted().to_csv(tmp_path / "table.csv")
    outputs = ["--json", "--out", tmp_path / "out.xlsx"]
    status, out, err = shiftzoo(*command, tmp_path / "table.csv", "--draws", 30, "--chains", 1, "--seed", 1, *outputs)
    assert status == 0, err
    assert ("shared trend" if "common-trends" in command else "3 of the 5 series") in json.loads(out)["headline"]


def test_shared_knots_are_those_of_the_columns_whatever_their_units():
    tent = np.abs(np.arange(81.0) - 40)
    table = pd.DataFrame({"a": tent, "b": -1e3 * tent, "c": np.where(np.arange(81) == 40, np.nan, 5 + tent)})
    assert sz.tp_tbsm(table, min_length=30) == [40]


def test_the_second_ranking_sees_a_jump_in_a_walk_and_holds_its_null():
    rng = np.random.default_rng(0)
    walks = pd.DataFrame(rng.normal(size=(120, 200)).cumsum(axis=0))
    walks.iloc[60:, 0] += 7
    table = sz.rank_influence(rng.normal(size=120), walks, changepoints=[59], shared=True)
    assert table.loc[0, "shared_rank"] == 1
    assert table.loc[0, "shared_probability"] > 0.99
    assert abs(np.mean(table["shared_p_value"].drop(0) < 0.2) - 0.2) < 4 * np.sqrt(0.16 / 199)


@pytest.mark.slow
def test_the_runners_log(data_folder):
    from benchmarks.studies.several_series import run_log_scores

    with pytest.warns(sz.ModelWarning):
        _, f1 = run_log_scores(data_folder / "changepoints/run_log.json", seed=1)
    assert f1 >= 0.9
