import bz2
import gzip
import io
import json
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shiftzoo as sz
from command import shiftzoo
from shiftzoo.files.reading import cells


def read(folder, text, reader=sz.read_series, encoding="utf-8", **options):
    path = folder / "data.txt"
    path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
    return reader(path, **options)


def labels_of(text):
    return [pd.Timestamp(x) if "-" in x else float(x) for x in text.split()]


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("平成30年12月|平成31年4月|令和元年5月", "2018-12 2019-04 2019-05"),
        ("昭和63年|平成元年|2", "1988 1989 1990"),
        ("2019年 11月|12月|1月", "2019-11 2019-12 2020-01"),
        ("2020年第3季度|2020年10-12月|2021년 1분기", "2020-07 2020-10 2021-01"),
        ("2020. 1. 25.|2020. 1. 26.|2020. 2. 3.", "2020-01-25 2020-01-26 2020-02-03"),
        ("1871.09|1871.1|1871.11", "1871-09 1871-10 1871-11"),
        ("1998/99|1999/00|2000/01", "1998 1999 2000"),
        ("2020H1|2020-S2|H1 2021", "2020-01 2020-07 2021-01"),
        ("Jan-Mar 2020|2Q20|2020K3", "2020-01 2020-04 2020-07"),
        ("2020W52|2020-W53|2021-W01", "2020-12-21 2020-12-28 2021-01-04"),
        ("2020M10 (p)|2020M11*|2020-M12 r", "2020-10 2020-11 2020-12"),
        ("1 janv. 2020|2 de febrero de 2020|3. März 2020", "2020-01-01 2020-02-02 2020-03-03"),
        ("12/30/48|12/30/49|12/30/50", "1948-12-30 1949-12-30 1950-12-30"),
        ("21/12/30|21/12/31|22/01/01", "2021-12-30 2021-12-31 2022-01-01"),
        ("01/01/05|01/01/06|01/01/07", "2005-01 2006-01 2007-01"),
        ("2020010122|2020010123|2020010200", "2020-01-01T22 2020-01-01T23 2020-01-02"),
        ("2020-01-01 23:00|2020-01-01 24:00|2020-01-02 01:00", "2020-01-01T23 2020-01-02 2020-01-02T01"),
        ("1600000000|1600000060|1600000120", "2020-09-13T12:26:40 2020-09-13T12:27:40 2020-09-13T12:28:40"),
    ],
)
def test_ways_to_write_a_time(tmp_path, written, expected):
    y = read(tmp_path, "date,v\n" + "".join(f"{label},{i}.5\n" for i, label in enumerate(written.split("|"))))
    assert y.to_dict() == dict(zip(labels_of(expected), [0.5, 1.5, 2.5], strict=True))


MONTHS = "2019-11 2019-12 2020-01"
STATION = """Lake Station
Location 450900E 207200N, 63 metres
Estimated data is marked with a * after the value.
   yyyy  mm   tmax    tmin      af
              degC    degC    days
   2019  11    1.5     2.1     ---
   2019  12    2.5*    0.4       7
   2020   1    3.5    -1.8       4  Provisional
"""


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (STATION, {"column": "tmax"}, MONTHS),
        ("Series,Year,Period,Value\nA,2020,M01,3.5\nA,2019,M12,2.5\nA,2019,M11,1.5\n", {}, MONTHS),
        ("年,月,値\n2019,11,1.5\n,12,2.5\n2020,1,3.5\n", {}, MONTHS),
        (
            "Jahr;Monat;Wert\n2019;November;1,5\n2019;Dezember;2,5\n2020;Januar;3,5\n__________\n© Amt, 2021\n",
            {},
            MONTHS,
        ),
        ("Month,Year,v\nNov,2019,1.5\nDec,2019,2.5\nJan,2020,3.5\n", {}, MONTHS),
        ("date,month,v\n2019-11-01,2019-11,1.5\n2019-12-01,2019-12,2.5\n2020-01-01,2020-01,3.5\n", {}, MONTHS),
        ("date,year,v\n2019-11-01,2019,1.5\n2019-12-01,2019,2.5\n2020-01-01,2020,3.5\n", {}, MONTHS),
        (
            "id,updated,when,v\n9,2021-05-05,201911,1.5\n9,2021-05-05,201912,2.5\n9,2021-05-05,202001,3.5\n",
            {"column": "v", "time": "when"},
            MONTHS,
        ),
        (
            "Sales,,,\n,2019,,2020\nShop,Nov,Dec,Jan\nNorth,1.5,2.5,3.5\nSouth,1,2,3\n",
            {"where": {"Shop": "north"}},
            MONTHS,
        ),
        ("Month,2019,2020,2021\nJan,,3.5,\nNov,1.5,,\nDec,2.5,,\n", {}, MONTHS),
        ("date,v\n2019-11,1.5\nA break in the series\n2019-12,2.5\ndate,v\n2020-01,3.5\n", {}, MONTHS),
        ("freq,period,v\nA,2019,9\nM,2019-11,1.5\nM,2019-12,2.5\nM,2020-01,3.5\n", {"where": {"freq": "M"}}, MONTHS),
        ("date,v,status\n2019-11,1.5,final\n2019-12,2.5,final\n2020-01,3.5,provisional\n", {}, MONTHS),
        ("# made today\n# date,v\n2019-11,1.5\n2019-12,2.5\n2020-01,3.5\n", {"column": "v"}, MONTHS),
        (
            '[{"page":1},[{"c":{"id":"X"},"date":"2020M01","v":3.5},{"c":{"id":"X"},"date":"2019M12","v":2.5},{"c":{"id":"X"},"date":"2019M11","v":1.5}]]',
            {},
            MONTHS,
        ),
        ('{"lat":1.5,"monthly":{"time":["2019-11","2019-12","2020-01"],"rain":[1.5,2.5,3.5]}}', {}, MONTHS),
        ('{"about":{"unit":"mm"},"data":{"201911":"1.5","201912":"2.5","202001":"3.5"}}', {}, MONTHS),
        ('{"t":"2019-11","v":1.5}\n{"t":"2019-12","v":2.5}\n{"t":"2020-01","v":3.5}\n', {}, MONTHS),
        (
            '{"id":["geo","time"],"value":[0,0,0,1.5,2.5,3.5],"dimension":{"geo":{"category":{"index":{"A":0,"B":1}}},"time":{"category":{"index":["2019M11","2019M12","2020M01"]}}}}',
            {"where": {"geo": "B"}},
            MONTHS,
        ),
        ("YEAR,WEEK,v\n2014,52,1.5\n2014,53,2.5\n2015,1,3.5\n", {}, "2014-12-21 2014-12-28 2015-01-04"),
        (
            "Date,Hour,v\n2020-03-05,23,1.5\n2020-03-05,24,2.5\n2020-03-06,1,3.5\n",
            {},
            "2020-03-05T23 2020-03-06 2020-03-06T01",
        ),
        (
            "#YY MM DD hh mm WSPD\n2020 03 05 23 40 1.5\n2020 03 05 23 50 2.5\n2020 03 06 00 00 3.5\n",
            {},
            "2020-03-05T23:40 2020-03-05T23:50 2020-03-06",
        ),
        (
            "when level\n2020-03-05 23:40 1.5\n2020-03-05 23:50 2.5\n2020-03-06 00:00 3.5\n",
            {"column": "level"},
            "2020-03-05T23:40 2020-03-05T23:50 2020-03-06",
        ),
        (
            "Country,Code,2018 [YR2018],2019 [YR2019],2020 [YR2020]\nA,a,1.5,2.5,3.5\n,,,,\nLast Updated: 2021,,,,\n",
            {},
            "2018 2019 2020",
        ),
        ("time,v\n0.3,3.5\n0.2,2.5\n0.1,1.5\n", {}, "0.1 0.2 0.3"),
    ],
)
def test_layouts(tmp_path, text, options, expected):
    assert read(tmp_path, text, **options).dropna().to_dict() == dict(
        zip(labels_of(expected), [1.5, 2.5, 3.5], strict=True)
    )


def rows(*columns):
    return "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


YEARS = np.repeat([2018, 2019, 2020], 4)
HOURS = pd.date_range("2021-10-30 22:00", periods=12, freq="h", tz="Europe/Berlin")


@pytest.mark.parametrize(
    ("text", "argument"),
    [
        ("Year,Shop,v\n" + rows(YEARS, [1, 2, 3, 4] * 3, np.arange(12) / 7), "where="),
        ("Year,v\n" + rows(YEARS, np.arange(12) / 7), "time="),
        ("era,v\n" + rows([f"season {i} of rain" for i in range(12)], range(12)), "time="),
        ("plot,v\n" + rows(["east", "west"] * 6, range(12)), "where="),
        ("time,v\n" + rows(HOURS.strftime("%Y-%m-%d %H:%M"), range(12)), "timezone="),
        ("t,v\n2020-01-01,1\n2020-02-01,2\n2020-03-01,3\n2020-01-13,4\n2020-01-14,5\n", "dayfirst="),
        ("t,v\n2020-01-01,1\n2002-01-02,2\n2020-01-23,3\n2020-01-24,4\n2020-01-25,5\n", "mend it"),
        ("t,v\n21/01/01,1\n21/02/01,2\n21/03/01,3\n", "yearfirst="),
        ("t,v\n" + rows(range(8), [0, 3, 250, 12, -99.9, 0, -99.9, 7]), "missing="),
        ("t,v\n2020-01,1\n2020-02,2\n2020-03,1\n2020-04,1\n2020-05,1\n" + "in 2020 again,3\n" * 3, "time label"),
    ],
)
def test_what_may_be_time_or_a_key_is_never_dropped_and_no_advice_hides_it(tmp_path, text, argument):
    with pytest.raises(sz.InputError, match=argument) as refusal:
        read(tmp_path, text)
    assert "--duplicates" not in str(refusal.value)
    assert "--sort" not in str(refusal.value)


@pytest.mark.parametrize("step", [1, -1])
def test_the_hour_that_repeats(tmp_path, step):
    text = "time,v\n" + rows(HOURS.strftime("%Y-%m-%d %H:%M")[::step], np.arange(12)[::step])
    assert read(tmp_path, text, timezone="Europe/Berlin").to_dict() == dict(zip(HOURS, range(12), strict=True))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("gbk", "成本"), ("gbk", "销售额"), ("cp949", "매출액"), ("big5", "收盤價"), ("cp1251", "Стоимость товара")],
)
def test_more_encodings(tmp_path, encoding, name):
    time = {"cp949": "날짜", "cp1251": "Дата"}.get(encoding, "日期")
    assert read(tmp_path, f"{time},{name}\n2020-01-01,1\n2020-01-02,2\n", encoding=encoding).name == name


def test_entities_become_columns_and_the_command_takes_the_flags(tmp_path):
    text = "shop,yr,mo,sales,staff\n" + rows(
        ["a"] * 12 + ["b"] * 10, [2020] * 22, [*range(1, 13), *range(3, 13)], [-999] * 2 + [4, 6] * 10, [1] * 22
    )
    table = read(tmp_path, text, sz.read_table, column="sales", missing=[-999])
    assert table.count().to_dict() == {"a": 10, "b": 10}
    assert read(tmp_path, text, sz.read_table, missing=[])["a sales"].iloc[0] == -999
    flags = ["--column", "sales", "--missing=-999", "--draws", 50]
    result = shiftzoo("fit", "mean-shift", tmp_path / "data.txt", "--where", "shop=a", "--time", "yr,mo", *flags)
    assert "time from 'yr' and 'mo', 2 missing" in result.err.splitlines()[0]
    assert list(
        shiftzoo("scan", "mean-shift", tmp_path / "data.txt", "--workers", 1, "--json", *flags).json["columns"]
    ) == ["a", "b"]


CALENDARS = {
    "D": [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%d.%m.%Y",
        "%m/%d/%Y",
        "%d/%m/%y",
        "%y/%m/%d",
        "%Y%m%d",
        "%d %b %Y",
        "%Y年%m月%d日",
        "%Y,%m,%d",
    ],
    "W-MON": ["%G-W%V", "%Y-%m-%d", "%b %d %Y"],
    "MS": ["%Y-%m", "%YM%m", "%b %Y", "%Y%m", "%Y년 %m월", "%Y,%m", "%Y,%B", "%d/%m/%Y"],
    "h": ["%Y-%m-%d %H:%M", "%Y%m%d %H%M%S", "%m/%d/%Y %I:%M %p", "%Y-%m-%d,%H:%M"],
}


@st.composite
def files(draw):
    """A series, a file that holds it, and the arguments that pick it out."""
    frequency = draw(st.sampled_from(list(CALENDARS)))
    pattern, rng = draw(st.sampled_from(CALENDARS[frequency])), np.random.default_rng(draw(st.integers(0, 999)))
    start = pd.Timestamp("1985-01-01") + pd.Timedelta(days=int(rng.integers(13_000)))
    index = pd.date_range(start, periods=draw(st.integers(4, 60)), freq=frequency)
    y = pd.Series((rng.normal(size=len(index)) * 10.0 ** rng.integers(4)).round(2), index)
    y.iloc[rng.integers(len(y))] = np.nan
    names = {0: "date", 1: "date,time" if frequency == "h" else "year,month", 2: "year,month,day"}[pattern.count(",")]
    mark, order = draw(st.sampled_from(["NA", "..", ":", "***"])), slice(None, None, draw(st.sampled_from([1, -1])))
    labels, values = index.strftime(pattern)[order], [mark if np.isnan(x) else f"{x:.2f}" for x in y[order]]
    layout, options = draw(st.sampled_from(["plain", "long", "wide", "json"])), {}
    if layout == "long":
        text, options = (
            f"area,{names},v\n"
            + "".join(rows([a] * len(y), labels, values if a == "two" else [7] * len(y)) for a in ("one", "two")),
            {"where": {"area": "two"}},
        )
    elif layout == "wide" and "," not in pattern:
        text, options = (
            f"area,{','.join(labels)}\none{',7' * len(y)}\ntwo,{','.join(values)}\n",
            {"where": {"area": "two"}},
        )
    elif layout == "json" and "," not in pattern:
        return y, json.dumps({"data": [{"date": t, "v": x} for t, x in zip(labels, values, strict=True)]}).encode(), {}
    else:
        text = f"{names},v\n" + rows(labels, values)
    text = (
        draw(st.sampled_from(["", "Some figures\n\n", "# made up\n"]))
        + text
        + draw(st.sampled_from(["", "\nSource: none\n"]))
    )
    data = text.replace(",", draw(st.sampled_from(",;\t| "))).encode(
        draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
    )
    return y, draw(st.sampled_from([bytes, gzip.compress, bz2.compress]))(data), options


@settings(max_examples=400)
@given(files())
@pytest.mark.thorough
def test_a_series_comes_back_or_is_refused(tmp_path_factory, made):
    y, data, options = made
    try:
        found = read(tmp_path_factory.getbasetemp(), data, **options)
    except sz.InputError:
        return
    assert found.dropna().to_dict() == y.dropna().to_dict()
    assert len(found) == len(y)


def packed(kind):
    table, buffer = pd.DataFrame({"v": np.arange(9) / 4}, pd.date_range("2020", periods=9, name="date")), io.BytesIO()
    table.to_csv(buffer, compression="zip") if kind == "zip" else getattr(table, f"to_{kind}")(buffer)
    return buffer.getvalue()


@settings(max_examples=400)
@given(
    files().map(lambda made: made[1]) | st.sampled_from([STATION.encode(), *map(packed, ["zip", "excel", "parquet"])]),
    st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 30),
            st.binary(max_size=3) | st.sampled_from([b"\n", b",", b'"', b" ", b"9", b"-"]),
        ),
        min_size=1,
        max_size=4,
    ),
)
@pytest.mark.thorough
def test_a_mutated_file_gives_a_result_or_an_input_error(tmp_path_factory, data, edits):
    for share, length, new in edits:
        at = int(share * len(data))
        data = data[:at] + new + data[at + length // 10 * length :]
    try:
        table = read(tmp_path_factory.getbasetemp(), data, sz.read_table)
    except sz.InputError:
        return
    assert table.index.is_monotonic_increasing and table.index.is_unique


def test_what_would_swamp_the_memory_is_refused_first(tmp_path):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/workbook.xml", "")
        book.writestr("xl/worksheets/sheet1.xml", '<row r="1048576"><c r="XFD1048576"><v>1</v></c></row>')
    bombs = [
        (gzip.compress(bytes(10_000_000)) * 60, "500 MB"),
        (archive.getvalue(), "500 MB"),
        (b"[" * 200_000, "nested"),
        (b'{"a":' * 50 + b"1" + b"}" * 50, "nested"),
    ]
    for data, cause in bombs:
        tracemalloc.start()
        with pytest.raises(sz.InputError, match=cause):
            read(tmp_path, data)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 50e6


@pytest.mark.parametrize("layout", ["plain", "newest first", "american", "zoned", "long", "across", "footer", "years"])
@pytest.mark.thorough
def test_the_fast_path_reads_what_the_careful_one_does(tmp_path, monkeypatch, layout):
    index = pd.date_range(
        "2001",
        periods=6000,
        freq="h" if layout == "zoned" else "D",
        name="date",
        tz="Asia/Tokyo" if layout == "zoned" else None,
    )
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(6000, 3)).round(3), index, ["a", "b", "c"]).mask(
        lambda x: x > 2
    )
    text = {
        "newest first": table[::-1].to_csv,
        "american": lambda: table.to_csv(date_format="%m/%d/%Y"),
        "long": table.rename_axis(columns="shop").stack().rename("v").to_csv,
        "across": table.T.rename_axis("shop").to_csv,
        "footer": lambda: table.to_csv() + "Total,1,2,3\n",
        "years": table.assign(year=index.year, month=index.month, day=index.day)
        .set_index(["year", "month", "day"])
        .to_csv,
    }.get(layout, table.to_csv)()
    assert (cells._clean_csv(text.encode()) is None) == (layout == "footer")
    fast = read(tmp_path, text, sz.read_table)
    monkeypatch.setattr(cells, "FAST_PATH_BYTES", 10**9)
    for found in (fast, read(tmp_path, text, sz.read_table)):
        assert list(found.index) == list(index)
        np.testing.assert_array_equal(found[["a", "b", "c"]], table)
