import io
import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shiftzoo as sz
from command import shiftzoo

DAYS = pd.to_datetime(["2016-01-04", "2016-01-05", "2016-01-13"])
VALUES = [1234.5, np.nan, -2.25]


def written(folder, text, encoding="utf-8"):
    path = folder / "data.csv"
    path.write_bytes(text.encode(encoding))
    return path


def assert_read(series, values=VALUES, labels=DAYS):
    np.testing.assert_array_equal(series, values)
    assert list(series.index) == list(labels)


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("DATE,RATE\n2016-01-04,1234.5\n2016-01-05,.\n2016-01-13,-2.25\n", None),
        (
            '"Date","Price","Vol."\r\n"01/13/2016","-2.25","1.2M"\r\n"01/05/2016","-",""\r\n"01/04/2016","1,234.50","3K"\r\n',
            " price",
        ),
        (
            "Price,Close,Volume\nTicker,X,X\nDate,,\n2016-01-04,1234.5,1\n2016-01-05,null,0\n2016-01-13,-2.25,3\n",
            "CLOSE",
        ),
        (
            "Price,Close,Close,Open,Open\nTicker,X,Y,X,Y\nDate,,\n2016-01-04,1,1234.5\n2016-01-05,1\n2016-01-13,1,-2.25\n",
            "Close Y",
        ),
        (
            '"";A.B;A.B_FLAGS\nEinheit;USD;\nStellen;4;\n'
            '04.01.2016;1.234,5;\n05.01.2016;.;Kein Wert\n13.01.2016;-2,25;\n"";Quelle: EZB\n',
            None,
        ),
        ("Date,USD,OLD,\n2016-01-13,-2.25,N/A,\n2016-01-05,N/A,N/A,\n2016-01-04,1234.5,N/A,\n", None),
        (
            "A fund\n\nSource,A bank\nDate,NAV\n2016/1/4,$1234.50\n\n2016/1/5,NA\n2016/1/13,($2.25)\nTotal,1232.25\n",
            "nav",
        ),
        ("2016.01.04\t00:00\t7\t1234.5\n2016.01.05\t00:00\t7\t\n2016.01.13\t00:00\t7\t-2.25%\n", 1),
        ('id,day,v\nx,4 Jan 2016,1.2345K\nx,5-Jan-16,\nx,"January 13, 2016",\u22122.25\n', None),
        ("date;v\n20160104;1 234,5 €\n20160105;\n20160113;-2,25 €\n", None),
        ("Date,v\n42373,1234.5\n42374,\n42382,-2.25\n", None),
        (
            "Date,v\n2016-01-04 00:00:00+09:00,1234.5\n2016-01-05 00:00:00+09:00,\n2016-01-13 00:00:00+09:00,-2.25\n",
            None,
        ),
    ],
)
def test_each_shape_gives_the_same_series(tmp_path, text, column):
    assert_read(sz.read_series(written(tmp_path, text), column))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("utf-8-sig", "基準価額(円)"),
        ("utf-16", "基準価額(円)"),
        ("utf-16-be", "Kurs"),
        ("cp932", "基準価額(円)"),
        ("cp1252", "Clôture été €"),
    ],
)
def test_encodings(tmp_path, encoding, name):
    dates = ["2016年1月4日", "2016年1月5日", "2016年1月13日"] if "円" in name else DAYS.astype(str)
    series = sz.read_series(written(tmp_path, "Date,{}\n{},1234.5\n{},\n{},-2.25\n".format(name, *dates), encoding))
    assert_read(series)
    assert series.name == name


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["1999", "2000"], [1999, 2000]),
        (["2020-01", "2020-02"], pd.to_datetime(["2020-01", "2020-02"])),
        (["2020Q4", "Q1 2021"], pd.to_datetime(["2020-10", "2021-01"])),
        (["1/13/2020 9:30 AM", "1/13/2020 1:00 PM"], pd.to_datetime(["2020-01-13 09:30", "2020-01-13 13:00"])),
        (
            ["2020-10-25T02:30+02:00", "2020-10-25T02:30+01:00"],
            pd.to_datetime(["2020-10-25 00:30", "2020-10-25 01:30"], utc=True),
        ),
    ],
)
def test_other_labels(tmp_path, labels, expected):
    assert_read(sz.read_series(written(tmp_path, "when,v\n{},5\n{},7\n".format(*labels))), [5, 7], expected)


def test_files_without_labels(tmp_path):
    assert_read(sz.read_series(written(tmp_path, "n\n1\n\n3\n\n")), [1, np.nan, 3], range(3))
    assert_read(sz.read_series(written(tmp_path, "Wert\n1,5\n2,25\n")), [1.5, 2.25], range(2))
    assert list(sz.read_table(written(tmp_path, "a,b\n4,1\n1,2\n7,3\n"))) == ["a", "b"]


def test_workbooks_parquet_and_standard_input(tmp_path, monkeypatch):
    table = pd.DataFrame({"v": VALUES}, DAYS.rename("Date"))
    table.to_parquet(tmp_path / "a.parquet")
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        table.to_excel(book, sheet_name="Prices", startrow=2, startcol=1)
        (table * 2).to_excel(book, sheet_name="Other")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(table.to_csv().encode())))
    for series in (
        sz.read_series(tmp_path / "a.parquet"),
        sz.read_series(tmp_path / "a.xlsx", sheet="prices"),
        sz.read_series("-"),
    ):
        assert_read(series)
    with pytest.raises(sz.InputError, match="--sheet: Prices, Other"):
        sz.read_series(tmp_path / "a.xlsx")


@given(
    st.lists(st.integers(-(10**10), 10**10), min_size=3, max_size=3),
    st.sampled_from([",.", ".,", " ,", "'."]),
    st.sampled_from(";\t"),
)
def test_any_locale_reads_back(tmp_path_factory, cents, marks, delimiter):
    cells = [f"{cent / 100:,.2f}".translate(str.maketrans(",.", marks)) for cent in cents]
    text = "".join(f"{day:%d/%m/%Y}{delimiter}{cell}\n" for day, cell in zip(DAYS, cells, strict=True))
    assert_read(sz.read_series(written(tmp_path_factory.mktemp("locale"), text)), np.array(cents) / 100)


@pytest.mark.parametrize(
    ("text", "cause", "option", "values"),
    [
        ("t,a\n03/04/2020,2\n04/04/2020,3\n", "'03/04/2020'.*--dayfirst", {"dayfirst": True}, [2, 3]),
        ('t,a\n2020-01-01,"1,234"\n2020-01-02,"2,345"\n', "'1,234'.*--decimal", {"decimal": ","}, [1.234, 2.345]),
        ("t,a\n2020-01-01,2\n2020-01-01,3\n", "rows 2 and 3.*--duplicates", {"duplicates": "last"}, [3]),
        (
            "t,a\n2020-01-01,1\n2020-01-03,3\n2020-01-02,2\n2020-01-04,4\n",
            "row 4.*--sort",
            {"sort": True},
            [1, 2, 3, 4],
        ),
        ("t,a,b\n1,2,3\n2,3,4\n", "--column: a, b", {"column": 1}, [3, 4]),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(tmp_path, text, cause, option, values):
    with pytest.raises(sz.InputError, match=cause):
        sz.read_series(written(tmp_path, text))
    assert sz.read_series(tmp_path / "data.csv", **option).tolist() == values


@pytest.mark.parametrize("rows", [3, 5000])
@pytest.mark.parametrize(("last", "read"), [("136.120", [135.45, 136.12]), ("987", [135450, 987])])
def test_a_dot_that_may_group_thousands_between_semicolons_gets_a_warning(tmp_path, rows, last, read):
    days = pd.date_range("2000", periods=rows + 1)
    cells = ["135.450"] * rows + [last]
    path = written(tmp_path, "t;a\n" + "".join(f"{d:%Y-%m-%d};{x}\n" for d, x in zip(days, cells, strict=True)))
    with pytest.warns(sz.DataWarning, match=f"row 2.*'135.450'.*read as {read[0]};.*--decimal"):
        assert sz.read_series(path).iloc[[0, -1]].tolist() == read
    with warnings.catch_warnings(action="error"):
        assert sz.read_series(path, decimal=",").iloc[0] == 135450
        assert sz.read_series(path, decimal=".").iloc[0] == 135.45


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no numbers"),
        ("t,a\n1,2\n2,lots\n3,4\n", "row 3.*'lots'"),
        ("t,a\n2020-01-01,2\n2020-01-02,2\n2020-02-30,3\n", "row 4.*no date on the calendar"),
        ("t,a\n2020-01-01,2\n2020-01-02,2\n2020-01-0x,3\n", "row 4.*'2020-01-0x'"),
        ("t,a\n2020-01-01,2\n2020-01-02,3,400\n2020-01-03,1\n", "row 3.*more cells"),
        ("t;a\n2020-01-01;2.5\n2020-01-02;2.75\n2020-01-03;1,5\n", "row 4.*decimal mark"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(tmp_path, text, cause):
    with pytest.raises(sz.InputError, match=cause):
        sz.read_series(written(tmp_path, text))


def test_sizes_beyond_the_limits_are_refused(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(600_000_000)
    with pytest.raises(sz.InputError, match="500 MB"):
        sz.read_series(tmp_path / "huge.csv")
    with pytest.raises(sz.InputError, match="limit is 20,000,000"):
        sz.MeanShift(range(30_000_000))
    with pytest.raises(sz.InputError, match="fewer draws"):
        sz.fit(sz.MeanShift(np.arange(1000.0)), draws=1_000_000)


def test_every_providers_file(data_folder):
    for row in pd.read_csv(
        data_folder / "providers/expected.csv", dtype={"column": str}, keep_default_na=False
    ).itertuples():
        y = sz.read_series(data_folder / "providers" / row.file, row.column or None).dropna()
        assert (len(y), str(y.index[0]), str(y.index[-1])) == (row.observed, row.first, row.last), row.file
        assert [y.iloc[0], y.sum()] == pytest.approx([row.first_value, row.sum], rel=1e-9), row.file


@pytest.mark.parametrize(
    ("flag", "said"), [([], "16 zeros kept"), (["--drop-holidays"], "16 empty or zero rows dropped")]
)
def test_the_raw_ana_file_gives_the_papers_date(data_folder, flag, said):
    flags = ["--column", "Volume", "--start", "2018", "--end", "2023-06-23", "--unit", "1e6", "--json", *flag]
    result = shiftzoo("fit", "poisson-switchpoint", data_folder / "providers/yfinance_ana.csv", *flags)
    assert result.json["changepoints"] == ["2020-02-21"]
    assert said in result.err


def test_every_layout(data_folder):
    for row in pd.read_csv(data_folder / "layouts/expected.csv", dtype=str).itertuples():
        path, arguments = data_folder / "layouts" / row.file, json.loads(row.arguments)
        if row.outcome == "refuse":
            with pytest.raises(sz.InputError, match=r"(time|where|table|missing|decimal)=") as refusal:
                sz.read_series(path, **arguments)
            assert not re.search("--duplicates|--sort", str(refusal.value))
            continue
        y = sz.read_series(path, **arguments).dropna()
        kind = pd.Timestamp if isinstance(y.index, pd.DatetimeIndex) else float
        assert ("-" in row.first_time) == (kind is pd.Timestamp), row.file
        assert (len(y), y.index[0], y.index[-1]) == (int(row.observed), kind(row.first_time), kind(row.last_time)), (
            row.file
        )
        assert [y.iloc[0], y.sum()] == pytest.approx([float(row.first_value), float(row.sum)]), row.file
