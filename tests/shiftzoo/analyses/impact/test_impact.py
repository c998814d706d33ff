import warnings

import numpy as np
import pandas as pd
import pytest

import shiftzoo as sz
from benchmarks.studies.impact import coverage, made_up
from command import shiftzoo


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
    assert 0.85 <= coverage(200, useless=0)["covered"] <= 0.95


def test_false_starts_that_find_effects_are_a_warning():
    rng = np.random.default_rng(3)
    y = rng.normal(size=120) + 8 * (np.arange(120) >= 64)
    with pytest.warns(sz.ModelWarning, match="False starts"):
        assert sz.estimate_impact(y, 100, seed=1, draws=250).check_model().ok is False


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"start": 5}, "5 observed points before it"),
        ({"start": 200}, "no observed point from the start"),
        ({"start": 30, "end": 20}, "no observed point from the start"),
        ({"start": 20, "season": 12}, "two whole cycles"),
        ({"start": "2020-01-01"}, "not a label"),
        ({"start": 30, "level": 95}, "level"),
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
