"""How often `estimate_impact`'s interval holds the truth, and how often it shows an effect that was planted.

    python -m benchmarks.studies.impact [made-up panels daily published] [--tuning]

Constants were picked at the dates of ``--tuning``, and on made-up series with seeds under 1,000.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd

import shiftzoo as sz
from benchmarks.data import vendor_file
from shiftzoo.models.core.types import Label
from shiftzoo.models.engines.numerics.cores import available_cores

FIRST_SEED = 1000
# The start and the end, for reporting and for tuning. California's own programme began in 1989.
PANELS = {
    "cigarette_sales": ("California", [(1989, 2000), (1982, 1991)], [(1986, 1996), (1991, 2000)]),
    "quarterly_gdp": (
        "UK",
        [("2016-07-01", "2019-10-01"), ("2018-01-01", "2022-01-01")],
        [("2014-07-01", "2017-04-01")],
    ),
}
PLANTED_IN_PANELS = 0.25
# Each launch runs for four weeks from the first of a month that is not at the turn of the year.
DAILY = {"chicago_ridership": (0.2, [2015, 2016], [2013, 2014]), "melbourne_pedestrians": (0.2, [2019], [2018])}
ORDINARY_MONTHS = range(3, 11)
LAUNCH_DAYS = 28


class Case(NamedTuple):
    """``y`` is as it would have been with no event."""

    group: str
    y: pd.Series
    start: Label
    controls: pd.DataFrame | None
    added: pd.Series | float
    level: float = 0.95


def made_up(
    rng: np.random.Generator, effect: float = 0.0, useless: int = 0
) -> tuple[pd.Series, pd.DataFrame, pd.Timestamp]:
    """A season, a wandering control, a level that wanders by a random amount, and unit noise."""
    dates = pd.date_range("2010", periods=114, freq="MS")
    before = 96
    t = np.arange(len(dates))
    level, control, *others = rng.normal(size=(2 + useless, len(t))).cumsum(axis=1)
    y = 100 + rng.uniform(0, 0.3) * level + 1.5 * control + 4 * np.sin(np.pi * t / 6 + rng.uniform(0, 6))
    controls = {"control": control} | {f"useless {i}": walk for i, walk in enumerate(others)}
    y += rng.normal(size=len(t)) + effect * (t >= before)
    return pd.Series(y, dates), pd.DataFrame(controls, dates), dates[before]


def made_up_cases(tuning: bool, counts: dict[int, int] | None = None) -> Iterator[Case]:
    """``counts`` are the cases for each number of useless controls."""
    for useless, count in (counts or {0: 200, 30: 50}).items():
        for seed in np.arange(count) + (0 if tuning else FIRST_SEED):
            y, controls, start = made_up(np.random.default_rng(seed), useless=useless)
            yield Case(f"{useless} useless controls, 90%", y, start, controls, 3.0, 0.9)


def panel_cases(tuning: bool) -> Iterator[Case]:
    for name, (treated, *spans) in PANELS.items():
        table = sz.read_table(vendor_file(f"studies/{name}.csv")).drop(columns=treated)
        for start, end in spans[tuning]:
            for unit, y in table.loc[:end].items():
                yield Case(f"{name}, {start} to {end}", y, start, table.drop(columns=unit), -PLANTED_IN_PANELS * y)


def daily_cases(tuning: bool) -> Iterator[Case]:
    for name, (share, *years) in DAILY.items():
        whole = sz.read_series(vendor_file(f"forecasting/{name}.csv"))
        for start in (pd.Timestamp(year, month, 1) for year in years[tuning] for month in ORDINARY_MONTHS):
            if (end := start + pd.Timedelta(days=LAUNCH_DAYS - 1)) <= whole.index[-1]:
                yield Case(name, whole[:end], start, None, share * whole[:end])


def trial(case: Case) -> dict[str, object]:
    """The counterfactual does not see the later points, so one estimate serves with the effect and without it."""
    began = time.perf_counter()
    impact = sz.estimate_impact(case.y, case.start, case.controls, level=case.level, seed=1, cores=1, progress=False)
    _, lower, upper = impact.summary().loc["average"]
    after = case.y.loc[impact.start :]
    added = (case.added + 0 * case.y)[after.index].mean()
    return {
        "group": case.group,
        "held": lower <= 0 <= upper,
        "planted shown": (lower + added) * (upper + added) > 0 and (lower + added) * added > 0,
        "headline of an effect": "no clear effect" not in impact.headline(),
        "half-width": (upper - lower) / 2 / after.mean(),
        "warned": not impact.check_model().ok,
        "CPU s": time.perf_counter() - began,
    }


def published() -> None:
    def table(name: str) -> pd.DataFrame:
        return sz.read_table(vendor_file(f"studies/{name}.csv"))

    gdp = table("quarterly_gdp")["2009":].drop(columns=["Japan", "Italy", "US", "Spain", "Portugal"])
    sicily = table("sicily_admissions")
    panels = [(table("cigarette_sales"), "California", 1989), (gdp, "UK", "2016-07-01")]
    panels.append((table("campaign"), "CHANGED", "2019-07-15"))
    calls = [{"y": own[name], "start": start, "controls": own.drop(columns=name)} for own, name, start in panels]
    calls.append({"y": table("puerto_rico_deaths")["deaths"], "start": "2017-09-20"})
    calls.append({"y": sicily["admissions"], "start": "2005-01-01", "exposure": sicily["population"]})
    calls.append({"y": table("../forecasting/chicago_ridership").iloc[:1490, 0], "start": "2015-01-02"})
    for call in calls:
        began = time.perf_counter()
        impact = sz.estimate_impact(**call, seed=1, progress=False)
        relative = "{:+.1%} ({:+.1%} to {:+.1%})".format(*impact.summary().loc["relative"])
        print(f"{time.perf_counter() - began:.1f} s, {relative}: {impact.headline()}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"made-up": made_up_cases, "panels": panel_cases, "daily": daily_cases}
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=[*parts, "published"])
    parser.add_argument("--tuning", action="store_true")
    asked = parser.parse_args()
    with ProcessPoolExecutor(available_cores()) as pool:
        for part in (name for name in asked.parts if name in parts):
            groups = pd.DataFrame(pool.map(trial, parts[part](asked.tuning))).groupby("group", sort=False)
            print(groups.mean().assign(cases=groups.size()).round(3).to_string(), flush=True)
    if "published" in asked.parts:
        published()
