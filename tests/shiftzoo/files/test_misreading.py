"""Files whose times, entities or zeros could be lost without a word."""

import bz2
import datetime as dt
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl.styles import PatternFill
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import shiftzoo as sz
from command import shiftzoo
from shiftzoo.files.reading import cells

MINUTES = pd.date_range("2020-01-01", periods=90, freq="min")
DAYS = pd.date_range("2020-01-01", periods=40)
RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=90).round(2)


@pytest.fixture
def read(tmp_path):
    def read_it(content, *column, reader=sz.read_series, **options):
        path = tmp_path / "data"
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            text = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
            path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return reader(path, *column, **options)

    return read_it


def workbook(rows, mac=False, **formats):
    book = openpyxl.Workbook()
    if mac:
        book.epoch = CALENDAR_MAC_1904
    for row in rows:
        book.active.append(row)
    for column, number_format in formats.items():
        for cell in book.active[column][1:]:
            cell.number_format = number_format
    return book


def logs_of_two_things():
    seconds = np.r_[60 * np.arange(50), 7 + 77 * np.arange(40)]
    clocks = pd.DataFrame({"time": MINUTES[0] + pd.to_timedelta(seconds, "s"), "who": ["a"] * 50 + ["b"] * 40})
    who = RNG.choice(["a", "b"], 90)
    yield "in rotation", pd.DataFrame({"time": MINUTES, "who": ["a", "b"] * 45, "v": NOISE})
    yield "by their own clocks", clocks.assign(v=NOISE).sort_values("time")
    yield "at their own levels", pd.DataFrame({"time": MINUTES, "who": who, "v": NOISE + 30 * (who == "a")})


@pytest.mark.parametrize("log", [pytest.param(log, id=name) for name, log in logs_of_two_things()])
def test_entities_with_times_of_their_own_are_not_merged(read, log):
    with pytest.raises(sz.InputError, match="told apart by who"):
        read(log)
    assert read(log, where={"who": "b"}).tolist() == log["v"][log["who"] == "b"].tolist()
    assert len(read(log, where={"who": "*"})) == 90


@pytest.mark.parametrize("times", [MINUTES, pd.date_range("2020", periods=90)], ids=["minutes", "days"])
def test_a_word_that_describes_each_row_is_no_entity(read, times):
    assert len(read(pd.DataFrame({"time": times, "sky": RNG.choice(["sun", "rain"], 90), "v": NOISE}))) == 90


@pytest.mark.parametrize("length", [2, 12])
def test_a_prometheus_reply_is_chosen_among_by_its_labels(read, length):
    def series(base, **labels):
        return {"metric": labels, "values": [[1.7e9 + 15.5 * i, str(base + i)] for i in range(length)]}

    result = [series(0, __name__="up", job="api"), series(50, __name__="up", job="db", zone="b")]
    reply = json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}})
    y = read(reply, where={"job": "db"})
    assert (y.iloc[1], y.index[1]) == (51, pd.Timestamp("2023-11-14 22:13:35.5"))
    assert list(read(reply, reader=sz.read_table)) == ["api", "db"]


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("name", ["timestamp", "seen", "created_at"])
@pytest.mark.parametrize("is_first", [True, False])
def test_unix_times_in_any_unit_under_any_name(read, unit, name, is_first):
    times = MINUTES + pd.to_timedelta(np.arange(90) % 7, "s")
    table = pd.DataFrame({name: times.as_unit(unit).asi8, "v": NOISE})
    assert read(table if is_first else table[["v", name]]).index.tolist() == times.tolist()


def test_a_population_is_no_unix_time(read):
    table = pd.DataFrame({"people": 1_250_000_000 + RNG.integers(5e6, 9e6, 30).cumsum(), "v": NOISE[:30]})
    assert list(read(table, reader=sz.read_table)) == ["people", "v"]


@pytest.mark.parametrize("mac", [False, True])
def test_a_workbooks_times_follow_its_date_system(read, mac):
    epoch = pd.Timestamp("1904-01-01" if mac else "1899-12-30")
    serials = [["date", "v"], *([(day - epoch).days, 0.5 + day.day] for day in DAYS)]
    assert read(workbook(serials, mac)).index.tolist() == DAYS.tolist()
    hours = [["date", "time", "v"], *([day.date(), h / 24, h + 0.5] for day in DAYS[:3] for h in range(1, 25))]
    for number_format in ("h:mm", "[h]:mm"):
        times = read(workbook(hours, mac, B=number_format)).index
        assert times.tolist() == pd.date_range("2020-01-01 01:00", periods=72, freq="h").tolist()


@pytest.mark.parametrize("step", ["h", "250ms"])
@pytest.mark.parametrize("formats", [{}, {"A": "yyyy-mm-dd hh:mm:ss.000"}], ids=["serials", "dates"])
def test_times_added_up_in_a_workbook_keep_their_step(read, step, formats):
    times = pd.date_range("2020-01-01", periods=9000 if step == "h" else 40, freq=step)
    serials = np.cumsum([43831.0, *[(times[1] - times[0]) / pd.Timedelta(days=1)] * (len(times) - 1)])
    book = workbook([["time", "v"], *([x, i % 7 + 0.5] for i, x in enumerate(serials.tolist()))], **formats)
    assert read(book).index.tolist() == times.tolist()


def test_a_coloured_empty_cell_takes_no_room_and_a_filled_one_does(read):
    book = workbook([["date", "v"], *([day.date(), 0.5] for day in DAYS)])
    book.active["XFD900000"].fill = PatternFill("solid", fgColor="FFFF00")
    assert len(read(book)) == 40
    book.active["XFD900000"] = 1
    with pytest.raises(sz.InputError, match="500 MB"):
        read(book)


@pytest.mark.parametrize("freq", ["Q-MAR", "Y-JUN", "M", "W-WED", "h"])
def test_periods_in_parquet_are_dated_by_their_starts(read, freq):
    index = pd.period_range("2020-04", periods=12, freq=freq, name="period")
    assert read(pd.DataFrame({"v": NOISE[:12]}, index).to_parquet()).index.tolist() == index.start_time.tolist()


def test_row_numbers_in_parquet_are_dropped_and_years_are_kept(read):
    table = pd.DataFrame({"date": DAYS, "v": NOISE[:40]})
    assert read(table[table["v"] > 0].to_parquet()).name == "v"
    assert read(table[["v"]].set_axis(range(1980, 2020)).to_parquet()).index[0] == 1980


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2_at_any_level(read, level):
    assert read(bz2.compress(b"year,v\n2001,3\n2002,4", level)).tolist() == [3, 4]


def test_a_dash_that_may_mean_zero_is_asked_about(read, recwarn):
    text = "year,v\n2001,2\n2002,-\n2003,1\n2004,..\n2005,4"
    with pytest.warns(sz.DataWarning, match=r"zeros=\['-'\]"):
        read(text)
    recwarn.clear()
    np.testing.assert_array_equal(read(text, zeros="-"), [2, 0, 1, np.nan, 4])
    np.testing.assert_array_equal(read(text, missing=["-"]), [2, np.nan, 1, np.nan, 4])
    assert read("year,price\n2001,102\n2002,-\n2003,101").isna().sum() == 1
    assert not recwarn.list


def test_an_unreadable_table_does_not_cost_the_one_above_it(read):
    text = "Nth day,Users\n0000,7\n0001,9\n0002,4\n0003,8\n0004,6\n0005,5\n\n# Cohorts\nDate,Week 0,Week 1\n"
    text += "Feb 4 - Feb 10,9,3\nFeb 11 - Feb 17,8,2\nFeb 18 - Feb 24,7,1\n"
    assert read(text, table=0).tolist() == [7, 9, 4, 8, 6, 5]


@pytest.mark.parametrize("title", ["Output (in Crore) - {0}-{1}", "sales_{0}", "Population ({0})"])
def test_times_at_the_end_of_column_names(read, title):
    head = ",".join(title.format(year, year - 1899) for year in range(1980, 1984))
    y = read(f"Industry,{head}\nFarms,10,12,13,15\nMines,3,4,4,5\n", where={"Industry": "Mines"})
    assert y.to_dict() == {1980: 3, 1981: 4, 1982: 4, 1983: 5}
    beside_times = read(f"step,{head}\n1,10,12,13,15\n2,3,4,4,5\n3,1,1,1,1\n", reader=sz.read_table)
    assert beside_times.shape == (3, 4)


@pytest.mark.filterwarnings("ignore::shiftzoo.DataWarning")
@given(st.lists(st.integers(0, 24 * 400), min_size=2, max_size=40, unique=True), st.sampled_from(["D", "W", "M", "Q"]))
def test_a_log_by_period_keeps_every_event_and_every_empty_period(tmp_path_factory, hours, every):
    log = pd.DataFrame({"time": DAYS[0] + pd.to_timedelta(hours, "h"), "amount": np.arange(len(hours)) + 0.5})
    log.to_csv(path := tmp_path_factory.mktemp("log") / "log.csv", index=False)
    periods = log["time"].dt.to_period(every)
    expected = log.groupby(periods)["amount"].agg(["size", "sum"])
    expected = expected.reindex(pd.period_range(periods.min(), periods.max()), fill_value=0)
    table = sz.read_table(path, every=every)
    assert table.index.tolist() == expected.index.start_time.tolist()
    np.testing.assert_allclose(table, expected)


def test_a_log_of_times_alone_is_counted(read, tmp_path):
    text = "opened,team\n2020-01-03 10:00,a\n2020-01-01 09:00,b\n2020-01-01 09:00,a\n"
    with pytest.raises(sz.InputError, match="every="):
        read(text)
    assert read(text, every="D").tolist() == [2, 0, 1]
    assert read(text, every="D", where={"team": "a"}).tolist() == [1, 0, 1]
    with pytest.raises(sz.InputError, match="every must be a period"):
        read(text, every="often")
    times = DAYS.repeat(np.where(np.arange(40) < 20, 2, 12))
    pd.DataFrame({"opened": times}).to_csv(tmp_path / "log.csv", index=False)
    assert "2020-01-20" in shiftzoo("fit", "poisson-switchpoint", tmp_path / "log.csv", "--every", "D", "--seed", 1)[1]


def test_several_readings_a_second_are_averaged_and_a_partial_period_is_named(read):
    log = pd.DataFrame({"time": pd.date_range("2020", periods=30, freq="s").repeat(3), "v": NOISE})
    np.testing.assert_allclose(read(log, "v", every="s", how="mean"), NOISE.reshape(30, 3).mean(axis=1))
    with pytest.warns(sz.DataWarning, match="only a part of the period from 2020-02-01"):
        read(pd.DataFrame({"date": DAYS}), every="M")


LONG = pd.DataFrame(
    {"time": pd.date_range("2020", periods=300, freq="D").strftime("%Y-%m-%d"), "v": np.resize(NOISE, 300)}
)


@pytest.mark.parametrize(
    "text",
    [
        LONG.to_csv(sep=" ", index=False),
        LONG.to_string(index=False).replace("\n", " \r\n"),
        LONG.to_csv(index=False, header=False),
        LONG[["v"]].to_csv(index=False).replace(f"\n{NOISE[5]}\n", "\n\n") + "\n\n",
        LONG[["v"]].to_csv(index=False, header=False),
    ],
    ids=["spaces", "aligned", "no header", "one column with gaps", "one column with no header"],
)
def test_the_fast_parser_takes_plain_files_and_agrees_with_the_careful_one(read, text, monkeypatch):
    careful = read(text)
    monkeypatch.setattr(cells, "FAST_PATH_BYTES", 0)
    monkeypatch.setattr(cells, "split_text", None)
    pd.testing.assert_series_equal(read(text), careful)


def test_too_many_rows_are_refused_before_they_are_parsed(read, monkeypatch):
    monkeypatch.setattr(cells, "MOST_POINTS", 100)
    monkeypatch.setattr(cells, "split_text", None)
    with pytest.raises(sz.InputError, match="301 rows, and the limit is 100"):
        read(LONG)


def test_dates_of_any_century_survive_a_saved_fit_and_a_workbook(tmp_path):
    days = pd.DatetimeIndex(np.array([dt.datetime(year, 1, 1) for year in range(1600, 1960, 4)], "datetime64[s]"))
    pd.Series(np.arange(90) // 30, days, name="v").to_csv(tmp_path / "in.csv")
    words = ["--save", tmp_path / "fit.nc", "--out", tmp_path / "fit.xlsx"]
    assert shiftzoo("fit", "poisson-switchpoint", tmp_path / "in.csv", *words)[0] == 0
    assert sz.load(tmp_path / "fit.nc").model.y.index.tolist() == days.tolist()
    assert sz.read_series(tmp_path / "fit.xlsx", "y", sheet="By time").index.tolist() == days.tolist()


def test_nanosecond_dates_may_span_centuries_and_run_past_their_range():
    y = pd.Series(np.resize(NOISE, 560), pd.date_range("1700", periods=560, freq="YS", unit="ns"))
    assert sz.fit(sz.LocalLevel(y), seed=1, check=False).forecast(10).index[-1].year == 2269
