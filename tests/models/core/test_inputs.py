import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import shiftzoo as sz
from shiftzoo.extend import as_series, future_labels

VALUES = np.random.default_rng(0).normal(size=40)
DAYS = pd.date_range("2020-01-20", periods=40)
FORMS = {
    "text": lambda days: pd.Series(VALUES, days.strftime("%d/%m/%Y")),
    "compact text": lambda days: pd.Series(VALUES, days.strftime("%Y%m%d")),
    "dates": lambda days: pd.Series(VALUES, days.date),
    "arrow": lambda days: pd.Series(VALUES, pd.Index(days.date, dtype="date32[pyarrow]")),
    "categories": lambda days: pd.Series(VALUES, pd.CategoricalIndex(days.astype(str))),
    "xarray": lambda days: xr.DataArray(VALUES[:, None], {"time": days, "site": ["a"]}),
    "dataset": lambda days: xr.Dataset({"v": ("time", VALUES)}, {"time": days}),
    "polars": lambda days: pl.DataFrame({"v": VALUES, "day": list(days.date)}),
    "arrow table": lambda days: pa.table({"day": days, "v": VALUES}),
    "frame": lambda days: pd.DataFrame({"day": days, "v": VALUES}),
}


@pytest.mark.parametrize("form", FORMS)
def test_dates_are_kept_and_never_run_backwards(form):
    assert as_series(FORMS[form](DAYS)).to_dict() == dict(zip(DAYS, VALUES, strict=True))
    with pytest.raises(sz.InputError, match="order"):
        as_series(FORMS[form](DAYS[::-1]))


@pytest.mark.parametrize("data", [VALUES[:, None], pl.Series(VALUES), pa.array(VALUES), [[x] for x in VALUES]])
def test_one_column_without_labels(data):
    assert as_series(data).to_dict() == dict(enumerate(VALUES))


def without(index, *positions):
    return pd.DatetimeIndex(list(index.delete(list(positions))))


def sessions(hours, days):
    return pd.DatetimeIndex(
        [day + pd.Timedelta(hours=h) for day in pd.bdate_range("2021-02-01", periods=days) for h in hours]
    )


@pytest.mark.parametrize(
    "labels",
    [
        *(
            without(pd.date_range("2015-01-05", periods=70, freq=f), 9, 30)
            for f in [
                "D",
                "B",
                "W-FRI",
                "14D",
                "28D",
                "MS",
                "ME",
                "BME",
                "BMS",
                "SMS",
                "SME",
                "QS",
                "QE-NOV",
                "YE",
                "WOM-3FRI",
                "2MS",
                "h",
                "15min",
                "36h",
                "3D",
            ]
        ),
        *(pd.period_range("2015-01-05", periods=40, freq=f) for f in ("15min", "D", "W", "M", "2Q", "Y")),
        pd.date_range("2015-01-15", periods=40, freq=pd.DateOffset(months=1)),
        pd.DatetimeIndex([d for d in pd.date_range("2015", periods=90, freq="D") if d.day_of_week in (0, 2, 4)]),
        pd.DatetimeIndex([d for d in pd.date_range("2015", periods=400, freq="D") if d.day in (1, 11, 21)]),
        pd.DatetimeIndex([d for d in pd.date_range("2015", periods=80, freq="MS") if 5 <= d.month <= 9]),
        sessions(range(9, 15), 11)[:-2],
        sessions([9, 9.5, 10, 12.5, 13], 45).tz_localize("America/New_York"),
        pd.date_range(end="2021-10-31 05:00", periods=60, freq="h", tz="Europe/Berlin"),
        pd.date_range(end="2021-03-30 02:30", periods=60).tz_localize("Europe/Berlin", nonexistent="shift_forward"),
        pd.timedelta_range(0, periods=30, freq="10s"),
    ],
    ids=lambda labels: f"{labels[-2]} {labels[-1]}",
)
def test_the_next_labels_are_the_calendars_own(labels):
    assert list(future_labels(labels[:-7], 7)) == list(labels[-7:])


FACTOR = pd.Series(np.random.default_rng(1).normal(size=400), pd.date_range(DAYS[0], periods=400), name="x")


def test_future_factors_keep_the_series_step_and_are_never_filled_silently():
    weekly = sz.fit(sz.LinearDrift(pd.Series(VALUES, FACTOR.index[:280:7]), FACTOR), draws=20, seed=1)
    assert list(weekly.forecast(3).index) == list(FACTOR.index[280:301:7])
    daily = sz.fit(sz.LinearDrift(pd.Series(VALUES, DAYS), FACTOR[:40]), draws=20, seed=1)
    with pytest.raises(sz.InputError, match="from 2020-02-29 to 2020-03-01"):
        daily.forecast(2, factors=FACTOR[100:])
    with pytest.warns(sz.DataWarning, match="for 1 of its 4 steps, from 2020-03-01"):
        assert list(daily.forecast(4, factors=FACTOR.drop(FACTOR.index[41])).index) == list(FACTOR.index[40:44])


def test_a_markets_holiday_in_the_factors_is_one_for_the_series_too():
    days = pd.bdate_range("2020-01-20", periods=47).delete([10, 43])
    fit = sz.fit(sz.LocalLevel(pd.Series(VALUES, days[:40]), FACTOR[days]), draws=20, seed=1)
    assert list(fit.forecast(5).index) == list(days[40:])
