import numpy as np
import pandas as pd
import pytest

import shiftzoo as sz
from benchmarks.studies import finding_changes
from command import shiftzoo

QUICK = {"seed": 1, "draws": 300}


@pytest.mark.slow
@pytest.mark.parametrize("kinds", [finding_changes.CHANGING, finding_changes.CALM], ids=["changing", "calm"])
def test_a_quick_part_of_the_study(kinds, monkeypatch):
    monkeypatch.setattr(finding_changes, "peers", lambda y: {})
    wrong = [kind for kind in kinds if not finding_changes.trial(kind, 0)["find_changes"]]
    assert len(wrong) <= 1, wrong


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("real_interest", ["1972-07-01", "1980-07-01"]),
        ("boston_homicides", ["1996-07-01"]),
        ("german_money", ["1990-07-01"]),
        ("salmonella_hadar", [279]),
        ("yellowstone_ndvi", ["1988-08-01"]),
    ],
)
def test_each_published_change_is_in_an_interval(data_folder, name, published):
    table = sz.read_table(data_folder / f"studies/{name}.csv")
    fit = sz.find_changes(table.iloc[:, 0], factors=table.iloc[:, 1:] if table.shape[1] > 1 else None, **QUICK)
    found = fit.change_intervals()
    assert all(((found["lower"] <= label) & (label <= found["upper"])).any() for label in published)
    assert len(found) == len(published) or name in ("salmonella_hadar", "yellowstone_ndvi")


def test_wandering_is_an_answer():
    fit = sz.find_changes(np.random.default_rng(1).normal(size=150).cumsum(), **QUICK)
    assert fit.changepoints == []
    assert "It wanders, with no abrupt change." in fit.headline()


@pytest.mark.filterwarnings("ignore::shiftzoo.ModelWarning")
@pytest.mark.parametrize("sign", [1, -1])
def test_a_step_on_a_random_walk_is_found_or_named(sign):
    named = 0
    for seed in range(4):
        moves = np.random.default_rng(seed).normal(size=120)
        moves[60] = 4.5 * sign
        y = pd.Series(moves.cumsum(), pd.date_range("2020-01-01", periods=120))
        fit = sz.find_changes(y, season=None, **QUICK)
        named += "its move at 2020-03-01" in fit.headline()
        assert y.index[59] in fit.changepoints or "its move at 2020-03-01" in fit.headline()
        assert "no abrupt change" not in fit.headline()
    assert named


def test_a_spike_among_small_counts_is_no_change():
    y = np.random.default_rng(1).poisson(3, 80) + 500 * (np.arange(80) == 40)
    with pytest.warns(sz.DataWarning, match="outliers"):
        assert sz.find_changes(y, **QUICK).changepoints == []


def test_the_headline_says_when_its_figures_are_logs():
    rng = np.random.default_rng(1)
    fit = sz.find_changes(np.repeat([10.0, 1000.0], 50) * rng.lognormal(0, 0.2, 100), **QUICK)
    assert fit.changepoints == [49]
    assert "of the logs" in fit.headline()


def test_overdispersed_counts_get_the_negative_binomial():
    y = np.random.default_rng(1).negative_binomial(2, 0.1, 200)
    assert sz.find_changes(y, **QUICK).model.arguments["noise"] == "negative-binomial"


def test_a_gap_in_a_line_is_no_change():
    days = np.r_[:60, 260:320]
    y = pd.Series(
        0.2 * days + np.random.default_rng(1).normal(size=120), pd.Timestamp("2020") + pd.to_timedelta(days, "D")
    )
    assert sz.find_changes(y, **QUICK).changepoints == []


def test_the_command_and_scan_and_a_saved_fit(tmp_path):
    rng, people = np.random.default_rng(1), np.linspace(100, 400, 60).round()
    columns = {"cases": rng.poisson(people * np.repeat([0.2, 0.05], 30)), "people": people, "calm": rng.normal(size=60)}
    table = pd.DataFrame(columns, pd.date_range("2020-01-01", periods=60, freq="MS"))
    table.to_csv(file := tmp_path / "cases.csv")
    flags = ["--column", "cases", "--exposure", "people", "--seed", 1, "--save", tmp_path / "fit.nc"]
    result = shiftzoo("changes", file, *flags, "--json", "--report", tmp_path / "page.html").json
    assert "The rate fell from 0.2 to 0.05" in result["headline"]
    assert "after June 2022" in result["headline"]
    saved = sz.load(tmp_path / "fit.nc")
    assert saved.headline() == result["headline"]
    assert saved.candidates.loc[saved.candidates["chosen"], "model"].tolist() == ["RateShift"]
    rows = sz.scan(table[["cases", "calm"]], sz.find_changes, workers=1)
    assert ["no clear change" in text for text in rows["headline"]] == [False, True]


def test_only_one_kind_of_data_can_be_named():
    with pytest.raises(sz.InputError, match="only one of"):
        sz.find_changes(np.arange(20), exposure=2, trials=30)


def test_the_candidates_fit_a_terminal_with_a_remark(tmp_path):
    y = np.exp(np.repeat([1.0, 4.0], 40) + 0.3 * np.random.default_rng(1).normal(size=80))
    pd.Series(y, name="y").rename_axis("t").to_csv(tmp_path / "y.csv")
    printed = shiftzoo("changes", tmp_path / "y.csv", "--seed", 1).out
    assert "of the logs" in " ".join(printed.split())
    assert max(map(len, printed.splitlines())) <= 100
