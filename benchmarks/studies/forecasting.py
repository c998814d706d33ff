"""How well `forecast` does on real series, beside M3's entries, the seasonal naive forecast and Prophet.

    python -m benchmarks.studies.forecasting [speed] [m3] [hourly] [daily] [--first N] [--tuning]

The data are in ``forecasting/``, in the folder that SHIFTZOO_DATA names. Constants were picked on the even-numbered
series and backtests, so the figures are for the odd ones. Prophet runs in the Python that PROPHET_PYTHON names.
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from benchmarks.data import vendor_file
from benchmarks.worker import peak_megabytes

PARTS = ("speed", "m3", "hourly", "daily")
CORES = 2
FREQUENCIES = {"YS-JAN": "yearly", "QS-JAN": "quarterly", "MS": "monthly", None: "other"}
REGIONS = {"chicago_ridership": "US", "bike_rentals": "US", "melbourne_pedestrians": "AU-VIC", "page_views": "US"}
BACKTESTS = 8
HORIZON_DAYS = 90
FEWEST_DAYS = 360
TIMED_RUNS = 5
PROPHET_PYTHON = os.path.abspath(os.environ.get("PROPHET_PYTHON", ".venv-prophet/bin/python"))

Row = dict[str, Any]
Case = TypeVar("Case")


class Backtest(NamedTuple):
    name: str
    horizons_back: int
    past: pd.Series
    actual: pd.Series


def ahead(y: pd.Series, steps: int, region: str | None = None, cores: int = 1) -> pd.DataFrame:
    # Here, since Prophet's environment runs this module too, and has no shiftzoo.
    import shiftzoo as sz

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return sz.forecast(y, steps, region, seed=1, cores=cores, progress=False).table


def smape(actual: ArrayLike, forecast: ArrayLike) -> float:
    actual = np.asarray(actual)
    forecast = np.asarray(forecast)
    return float(200 * np.mean(np.abs(actual - forecast) / (np.abs(actual) + np.abs(forecast))))


def coverage(table: pd.DataFrame, actual: ArrayLike) -> float:
    """The share of the observed values that lie within their intervals."""
    actual = np.asarray(actual)
    return float(((table["lower"] <= actual) & (actual <= table["upper"]))[~np.isnan(actual)].mean())


def dated(values: list[float], step: str | None) -> pd.Series:
    """The samples have no dates, so these give the step and nothing more."""
    return pd.Series(values, pd.date_range("1950-01-02", periods=len(values), freq=step) if step else None)


def sample(name: str, parity: int) -> list[Row]:
    return list(json.loads(vendor_file(f"forecasting/{name}_sample.json").read_text("utf-8")).values())[parity::2]


def read(name: str) -> pd.Series:
    return pd.read_csv(vendor_file(f"forecasting/{name}.csv"), index_col=0, parse_dates=True).iloc[:, 0]


def m3_row(series: Row) -> Row:
    actual = series["future"]
    table = ahead(dated(series["past"], series["step"]), len(actual))
    forecasts = {"median": table["median"], "mean": table["mean"], **series["entries"]}
    errors = {name: smape(actual, forecast) for name, forecast in forecasts.items()}
    return {"frequency": FREQUENCIES[series["step"]], **errors, "coverage": coverage(table, actual)}


def hourly_row(series: Row) -> Row:
    actual = series["future"]
    table = ahead(dated(series["past"], "h"), len(actual))
    return {
        "median": smape(actual, table["median"]),
        "mean": smape(actual, table["mean"]),
        "seasonal naive": smape(actual, np.resize(series["past"][-24:], len(actual))),
        "coverage": coverage(table, actual),
    }


def backtests(parity: int) -> list[Backtest]:
    found = []
    for name in REGIONS:
        y = read(name).asfreq("D")
        for back in range(2 - parity, BACKTESTS + 1, 2):
            stop = len(y) - back * HORIZON_DAYS
            if stop >= FEWEST_DAYS:
                found.append(Backtest(name, back, y.iloc[:stop], y.iloc[stop : stop + HORIZON_DAYS]))
    return found


def serve_prophet() -> None:
    """Runs in Prophet's environment: reads a daily series from standard input, and prints its forecast."""
    import holidays
    from prophet import Prophet

    first_day, values, region = json.load(sys.stdin)
    days = pd.date_range(first_day, periods=len(values) + HORIZON_DAYS)
    country, _, state = region.partition("-")
    named = holidays.country_holidays(country, subdiv=state or None, years=range(days[0].year, days[-1].year + 1))
    table = pd.DataFrame({"ds": pd.to_datetime(list(named)), "holiday": list(named.values())})
    model = Prophet(holidays=table, uncertainty_samples=0).fit(pd.DataFrame({"ds": days[: len(values)], "y": values}))
    print(json.dumps(model.predict(pd.DataFrame({"ds": days[len(values) :]}))["yhat"].tolist()))


def prophet(past: pd.Series, region: str) -> np.ndarray:
    done = subprocess.run(
        [PROPHET_PYTHON, "-c", "from benchmarks.studies.forecasting import serve_prophet; serve_prophet()"],
        input=json.dumps([str(past.index[0]), past.tolist(), region]),
        capture_output=True,
        text=True,
        cwd=Path(__file__).parents[2],
        check=False,
    )
    if done.returncode:
        raise RuntimeError(f"Prophet failed:\n{done.stderr}")
    return np.array(json.loads(done.stdout.splitlines()[-1]))


def daily_row(backtest: Backtest) -> Row:
    name, back, past, actual = backtest
    table = ahead(past, HORIZON_DAYS, REGIONS[name])
    ours = (actual - table["median"].to_numpy()).abs().mean()
    theirs = (actual - prophet(past, REGIONS[name])).abs().mean()
    scores = {"error": ours, "Prophet's": theirs, "ratio": ours / theirs, "coverage": coverage(table, actual)}
    return {"series": name, "horizons back": back, **scores}


def speed_row(case: tuple[pd.Series, int, str | None]) -> Row:
    y, steps, region = case
    seconds = []
    for _ in range(1 + TIMED_RUNS):
        began = time.perf_counter()
        ahead(y, steps, region, cores=CORES)
        seconds.append(time.perf_counter() - began)
    return {"points": len(y), "steps": steps, "seconds": np.median(seconds[1:]), "peak MB": round(peak_megabytes())}


def rows_of(score: Callable[[Case], Row], cases: Sequence[Case], workers: int = CORES) -> pd.DataFrame:
    """In fresh processes, whose peak memory is their own."""
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        return pd.DataFrame(pool.map(score, cases))


def means_by(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    both = pd.concat([rows, rows.assign(**{column: "all"})]).groupby(column, sort=False)
    return both.mean().assign(cases=both.size())


def show(title: str, table: pd.DataFrame, index: bool = True) -> None:
    print(title, table.round(3).to_string(index=index), sep="\n", end="\n\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--first", type=int, metavar="N", help="only the first N cases of each part, as a trial")
    parser.add_argument("--tuning", action="store_true", help="the even-numbered cases in place of the odd")
    options = parser.parse_args()
    parts = options.parts or PARTS
    parity = 0 if options.tuning else 1
    first = slice(options.first)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(sorted(unknown))}; choose from {', '.join(PARTS)}")
    if "daily" in parts and not os.path.isfile(PROPHET_PYTHON):
        parser.error("daily needs Prophet: run `make .venv-prophet/.installed`, or set PROPHET_PYTHON")
    if options.tuning:
        print("Constants were picked on these cases, so the figures flatter.\n")
    if "speed" in parts:
        monthly = read("air_passengers").iloc[:120]
        daily = read("chicago_ridership").asfreq("D").iloc[-1826:]
        cases = [(monthly, 18, None), (daily, HORIZON_DAYS, "US")][first]
        rows = pd.concat(rows_of(speed_row, [case], workers=1) for case in cases)
        show(f"Speed on {CORES} cores: the median of {TIMED_RUNS} warm runs", rows, index=False)
    if "m3" in parts:
        rows = rows_of(m3_row, sample("m3", parity)[first])
        show("M3: sMAPE, and the coverage of 90% intervals", means_by(rows, "frequency"))
    if "hourly" in parts:
        rows = rows_of(hourly_row, sample("m4_hourly", parity)[first])
        table = rows.mean().to_frame().T.assign(ratio=rows["median"].mean() / rows["seasonal naive"].mean())
        show("M4, hourly: sMAPE, and the coverage of 90% intervals", table.assign(cases=len(rows)), index=False)
    if "daily" in parts:
        rows = rows_of(daily_row, backtests(parity)[first])
        show("Daily: the median's mean absolute error, and the coverage of 90% intervals", rows, index=False)
        show("Daily: means over the backtests", means_by(rows[["series", "ratio", "coverage"]], "series"))


if __name__ == "__main__":
    main()
