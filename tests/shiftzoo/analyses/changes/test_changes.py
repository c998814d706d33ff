import inspect
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shiftzoo as sz
from benchmarks.studies import finding_changes
from command import shiftzoo
from shiftzoo.inference.backends import gibbs
from shiftzoo.models.core.changes import trivial_cuts
from shiftzoo.models.core.series.ties import dithered

# So few draws seldom pass their diagnosis, and are enough to read plain changes from.
pytestmark = pytest.mark.filterwarnings("ignore::shiftzoo.ReliabilityWarning")
DAYS = pd.date_range("2021-01-01", periods=200)
T = np.arange(200)


def found(y, **given):
    return sz.find_changes(y, **({"seed": 1, "draws": 60, "chains": 2} | given))


def noise(length=200, seed=1):
    return np.random.default_rng(seed).normal(size=length)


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
        pytest.param("yellowstone_ndvi", ["1988-08-01"], marks=pytest.mark.slow),
    ],
)
@pytest.mark.thorough
def test_each_published_change_is_in_an_interval(data_folder, name, published):
    table = sz.read_table(data_folder / f"studies/{name}.csv")
    fit = found(table.iloc[:, 0], factors=table.iloc[:, 1:] if table.shape[1] > 1 else None, draws=300)
    intervals = fit.change_intervals()
    assert all(((intervals["lower"] <= label) & (label <= intervals["upper"])).any() for label in published)
    assert len(intervals) == len(published) or name == "yellowstone_ndvi"


@pytest.mark.parametrize(
    ("name", "story"),
    [
        ("payrolls", "peak of .* January 2008, then a trough of .* February 2010"),
        ("global_temperature", "sped up around 197"),
        ("puerto_rico_deaths", r"rose from 5\d\d to 8\d\d .* after 2017-09-.*came back within about 2 months"),
    ],
)
@pytest.mark.thorough
def test_the_headline_tells_what_a_reader_sees(data_folder, name, story):
    assert re.search(story, found(sz.read_series(data_folder / f"studies/{name}.csv"), draws=200).headline())


def test_a_steps_size_and_interval_are_those_of_a_difference_of_means():
    y = pd.Series(50 + 10 * (T >= 120) + noise(), DAYS)
    fit = found(y, draws=300)
    [row] = fit.changes().itertuples()
    gap, error = y[120:].mean() - y[:120].mean(), np.sqrt(1 / 80 + 1 / 120) * y.groupby(T >= 120).std().mean()
    assert (row.Index, row.earliest, row.latest, row.kind, row.minor) == (*[DAYS[119]] * 3, "step", False)
    assert row.size == pytest.approx(gap, abs=error)
    assert 0.9 < (row.upper - row.lower) / (2 * 1.645 * error) < 1.8
    assert row.relative == pytest.approx(0.2, abs=0.01)
    assert re.match(r"The level rose from (49\.9|50) to (59\.9|60) \(\+20%\) after 2021-04-30\.", fit.headline())
    assert fit.change_probability.idxmax() == DAYS[119]
    assert fit.segments()["mean"].tolist() == pytest.approx([y[:120].mean(), y[120:].mean()], abs=0.1)
    assert fit.forecast(3)["median"].tolist() == pytest.approx([60] * 3, abs=0.5)


@pytest.mark.parametrize(
    ("y", "kind", "before", "after"),
    [
        (noise() + 0.3 * np.maximum(T - 100, 0), "turn", 0, 0.3),
        (noise() + 30 * np.clip((T - 100) / 15, 0, 1), "ramp", 0, 30),
        (noise() + 20 * (T >= 100) * 0.5 ** np.abs((T - 100) / 8), "burst", 0, 20),
        (noise() * np.where(T < 100, 1, 5), "spread", 1, 5),
        (noise() + np.where(T < 100, 3, 9) * np.sqrt(2) * np.cos(T * np.pi / 5), "swing", 3, 9),
    ],
    ids=["turn", "ramp", "burst", "spread", "swing"],
)
@pytest.mark.thorough
def test_each_kind_is_named_and_measured(y, kind, before, after):
    [row] = found(y, draws=200).changes().query("~minor").itertuples()
    assert (row.kind, row.Index) == (kind, pytest.approx(100, abs=6))
    assert [row.before, row.after] == pytest.approx([before, after], abs=0.15 * after)


@pytest.mark.parametrize("second", [95, 75], ids=["plateau", "peak"])
def test_a_straight_rise_and_fall_are_two_ramps_whatever_jumps_make_them(second):
    y = 50 + 30 * (np.clip((T - 60) / 15, 0, 1) - np.clip((T - second) / 15, 0, 1)) + noise(seed=2)
    table = found(y, draws=200).changes().query("~minor")
    assert table["kind"].tolist() == ["ramp", "ramp"]
    assert table.index.tolist() == pytest.approx([60, second], abs=3)
    assert table["size"].tolist() == pytest.approx([30, -30], abs=3)


def test_a_changed_coefficient_is_measured_and_drawn():
    x = 4 * noise(seed=2)
    fit = found(np.where(T < 150, 0.9, 0.1) * x + noise(), factors={"market": x})
    assert fit.segments()["market"].tolist() == pytest.approx([0.9, 0.1], abs=0.1)
    assert fit.headline().startswith("The coefficient of market fell")
    assert np.allclose(fit.plot().axes[1].lines[0].get_ydata()[:140], 0.9, atol=0.1)


def test_the_largest_change_leads_and_trivial_ones_are_minor():
    y = np.repeat([40, 42, 40, 99], 50) + 0.2 * noise()
    fit = found(y)
    assert fit.changepoints == [149]
    assert fit.changes()["minor"].to_dict() == {49: True, 99: True, 149: False}
    assert not fit.changes(min_size="3%")["minor"].any()
    every = found(y, min_size=1)
    assert every.changepoints == [49, 99, 149]
    assert re.match(r"The level rose from 40 to 99 .* after 149, by far the largest of 3 changes", every.headline())
    assert [text.get_text() for text in fit.plot().axes[0].texts] in (["+147%"], ["+148%"])


def test_a_plain_step_on_a_steep_line_is_not_minor():
    fit = found(5 * T + 7 * (T >= 100) + noise())
    assert fit.changepoints == [99]
    assert "Apart from that, it rose by about 5 a step." in fit.headline()


@pytest.mark.thorough
def test_wandering_is_an_answer_and_hides_no_step():
    walk = noise(150).cumsum()
    # The headline turns on a level against an AR(1), which takes more draws to weigh.
    fit = found(walk, draws=400)
    assert fit.changepoints == []
    assert "It wanders, with no abrupt change." in fit.headline()
    assert found(walk + 8 * (np.arange(150) >= 70)).changepoints == [69]


@pytest.mark.parametrize("left", [0, 3], ids=["back", "part of the way back"])
def test_a_spike_on_a_walk_is_no_change_even_as_two_steps(left):
    y = noise(150).cumsum() + 12 * (T[:150] == 70) + left * (T[:150] > 70)
    assert found(y, draws=200).changepoints == []


def test_a_step_that_overshoots_is_still_a_change():
    assert found(noise() + 12 * (T == 70) + 4 * (T > 70), draws=200).changepoints in ([69], [70])


def test_a_trend_is_told_by_the_year():
    y = pd.Series(0.02 * np.arange(54) + 0.1 * noise(54), range(1970, 2024))
    pace = re.search(r"no abrupt change, but the level rose .* by about ([\d.]+) a year", found(y).headline())
    assert float(pace[1]) == pytest.approx(np.polyfit(y.index, y, 1)[0], rel=0.1)


@pytest.mark.parametrize("points", [1, 2, 3])
@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.thorough
def test_a_departure_in_the_last_points_leads_the_headline(points, counts):
    y = np.random.default_rng(1).poisson(3, 100) if counts else 15_000 + 20 * noise(100)
    y[-points:] += 40 if counts else -3000
    fit = found(y)
    assert fit.changepoints == []
    assert re.match(rf"The last .* began at {100 - points}, and is too recent to tell from a blip", fit.headline())
    assert fit.findings.results()["recent_departure"] == 100 - points


@pytest.mark.thorough
def test_a_spike_among_small_counts_is_no_change():
    y = np.random.default_rng(1).poisson(3, 80) + 500 * (np.arange(80) == 40)
    with pytest.warns(sz.DataWarning, match="outliers"):
        fit = found(y)
    assert (fit.changepoints, fit.model.outliers, fit.model.y[40]) == ([], [40], y[40])
    assert found(y, outliers=[]).model.outliers == []


def test_a_named_event_is_measured_and_is_no_change():
    fit = found(noise() + 6 * (T >= 90), events={"launch": 90})
    assert fit.changepoints == []
    assert fit.effects().at["launch", "mean"] == pytest.approx(6, abs=0.5)
    assert fit.headline().startswith("'launch' changed the series")


def test_figures_are_in_the_series_own_units_under_logs():
    fit = found(np.repeat([10.0, 1000.0], 100) * np.exp(0.2 * noise()))
    assert fit.model.arguments["log"]
    assert fit.changes().loc[99, ["before", "after"]].tolist() == pytest.approx([10, 1000], rel=0.1)


@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.thorough
def test_units_do_not_matter(counts):
    y = np.random.default_rng(1).poisson(0.3 + 2 * (T >= 70)) if counts else noise() + 4 * (T >= 70)
    fits = {unit: found(y * unit) for unit in (1, 1024, 2.0**-20)}
    for unit, fit in fits.items():
        assert fit.changepoints == pytest.approx([69], abs=2)
        assert fit.changes()["size"].iloc[0] / unit == pytest.approx(fits[1].changes()["size"].iloc[0], rel=0.1)
        assert fit.forecast(1)["mean"].iloc[0] / unit == pytest.approx(y[70:].mean(), rel=0.3)


@pytest.mark.parametrize(
    ("y", "means"),
    [
        (np.where(T < 100, 0, 20 + noise()), [0, 20]),
        (np.where(T < 100, 2.5, 7.5), [2.5, 7.5]),
        (np.round(20.3 + 0.3 * noise() + 2 * (T >= 100)), [20.3, 22.3]),
        (np.full(200, 3.25), [3.25]),
        (0.5 * T, [49.75]),
    ],
    ids=["a launch from zero", "no noise", "rounded", "constant", "a line"],
)
@pytest.mark.thorough
def test_ties_are_no_trouble(y, means):
    assert found(y).segments()["mean"].tolist() == pytest.approx(means, abs=0.2)


@pytest.mark.parametrize("days", [DAYS.day_of_week == 6, DAYS.is_month_end], ids=["Sundays", "month ends"])
def test_far_values_that_recur_are_a_pattern_and_only_the_others_are_set_aside(days):
    y = pd.Series(np.where(days, 2.0, 100 + noise()), DAYS).mask(T == 40, -999.0)
    fit = found(y)
    assert fit.model.outliers == [DAYS[40]]
    assert fit.forecast(14)["median"].min() < 10


def test_a_gap_in_a_line_is_no_change():
    days = np.r_[:60, 260:320]
    y = pd.Series(0.2 * days + noise(120), pd.Timestamp("2020") + pd.to_timedelta(days, "D"))
    assert found(y).changepoints == []


def test_advice_names_only_its_own_arguments_and_none_in_use():
    y = 20 + 3 * np.sin(T * np.pi / 6) + 3 * np.sin(T * 2 * np.pi / 5) + noise()
    with pytest.warns(sz.ModelWarning, match=r"season=\[12, 5\]"):
        fit = found(y, season=12, log=True)
    named = set(re.findall(r"(\w+)=", " ".join([*fit.run.advice.values(), str(fit.diagnose())])))
    assert named <= set(inspect.signature(sz.find_changes).parameters) - {"log"}
    assert found(y, season=[12, 5]).check_model().ok


@pytest.mark.parametrize("y", [noise(80), np.random.default_rng(1).poisson(3, 80)], ids=["amounts", "counts"])
def test_neither_the_cores_nor_the_machines_speed_change_the_draws(y, monkeypatch):
    monkeypatch.setattr(gibbs, "_BATCH_SECONDS", 0.0)
    one = found(y, cores=1).run.draws
    monkeypatch.setattr(gibbs, "_BATCH_SECONDS", 100.0)
    two = found(y, cores=2).run.draws
    assert all(np.array_equal(one[name], two[name]) for name in one)


@pytest.mark.thorough
def test_the_command_and_scan_and_a_saved_fit(tmp_path):
    rng, people = np.random.default_rng(1), np.linspace(100, 400, 60).round()
    columns = {"cases": rng.poisson(people * np.repeat([0.2, 0.05], 30)), "people": people, "calm": rng.normal(size=60)}
    table = pd.DataFrame(columns, pd.date_range("2020-01-01", periods=60, freq="MS"))
    table.to_csv(file := tmp_path / "cases.csv")
    flags = [
        "--column",
        "cases",
        "--exposure",
        "people",
        "--min-size",
        "10%",
        "--seed",
        1,
        "--save",
        tmp_path / "fit.nc",
    ]
    result = shiftzoo("changes", file, *flags, "--json", "--report", tmp_path / "page.html").json
    assert re.match(r"The rate fell from 0\.(19|2)\d* to 0\.0[45]\d* \(-7\d%\) after June 2022", result["headline"])
    page = (tmp_path / "page.html").read_text()
    assert page.index("<h2>Changes") < page.index("<details>") < page.index("<h2>Posterior")
    saved = sz.load(tmp_path / "fit.nc")
    assert saved.headline() == result["headline"]
    assert saved.candidates["chosen"].to_dict() == {"jumps": True, "no jump, however small": False}
    assert saved.candidates["probability"].sum() == pytest.approx(1)
    rows = sz.scan(table[["cases", "calm"]], sz.find_changes, workers=1, draws=100)
    assert ["no clear change" in text for text in rows["headline"]] == [False, True]
    printed = shiftzoo("changes", file, "--column", "cases", "--seed", 1, "--draws", 60).out
    assert max(map(len, printed.splitlines())) <= 100


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"exposure": 2, "trials": 30}, "only one of"),
        ({"min_size": "big"}, "min_size"),
        ({"min_length": 0}, "min_length"),
        ({"outliers": [99]}, "not a label"),
        ({"outliers": "some"}, "outliers must be"),
        ({"draws": 10**8}, "the limit is"),
    ],
)
def test_bad_arguments_are_named(given, message):
    with pytest.raises(sz.InputError, match=message):
        sz.find_changes(np.arange(20), **given)


@pytest.mark.parametrize(
    ("model", "kind", "sides"),
    [
        (sz.MeanShift(noise() + np.where(T < 100, 10, 15)), "step", [10, 15]),
        (sz.VarianceShift(noise() * np.where(T < 100, 1, 5)), "spread", [1, 5]),
        (sz.RateShift(np.random.default_rng(1).poisson(np.where(T < 100, 4, 12))), "step", [4, 12]),
        (sz.PoissonSwitchpoint(np.random.default_rng(1).poisson(np.where(T < 100, 4, 12))), "step", [4, 12]),
        (sz.TrendShift(noise() + np.abs(T - 99), knots=[99]), "turn", [-1, 1]),
    ],
    ids=lambda x: type(x).__name__ if hasattr(x, "y") else "",
)
def test_every_model_with_changes_gives_the_table(model, kind, sides):
    [row] = sz.fit(model, seed=1, draws=300, check=False).changes().itertuples()
    assert (row.kind, row.minor) == (kind, False)
    assert row.earliest <= 99 <= row.latest
    assert [row.before, row.after] == pytest.approx(sides, rel=0.2)
    assert row.lower < row.size < row.upper


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.integers(-50, 50), min_size=2, max_size=6), st.floats(0.1, 100), st.floats(-5, 5))
def test_what_is_trivial_depends_on_neither_units_nor_a_line(levels, unit, slope):
    path, cuts = np.repeat(levels, 30) + 0.01 * noise(30 * len(levels)), list(range(29, 30 * len(levels) - 1, 30))
    moved = unit * (path + slope * np.arange(len(path)))
    assert trivial_cuts(path, cuts, 101.0).tolist() == trivial_cuts(moved, cuts, 101.0 * unit**2).tolist()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 4), min_size=8, max_size=40))
def test_dithering_breaks_long_ties_and_moves_nothing_far(values):
    y = pd.Series(values, dtype=float)
    broken = dithered(y, is_positive=True)
    assert (broken > 0).all()
    assert (broken - y).abs().max() <= max(np.ptp(y) / 2, 1e-6)
    assert not ((broken.diff() == 0) & (broken.diff().shift() == 0)).any()
