"""Reading a clean file, beside ``pandas.read_csv``."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import Contender, check_agreement, figure, run, seconds
from benchmarks.worker import Answer, Task

COLUMNS = ["file", "pandas", "shiftzoo", "ratio of times", "ratio of peak memory"]


def read(_: np.ndarray, path: str, ours: bool, layout: str) -> Task:
    """pandas gets told where the dates are, and makes the same table."""
    import shiftzoo as sz

    def by_pandas() -> pd.DataFrame:
        if layout == "column":
            return pd.read_csv(path)
        table = pd.read_csv(
            path, sep=r"\s+" if layout == "spaces" else ",", index_col=0, parse_dates=layout != "across"
        )
        if layout == "across":
            return table.T.set_axis(pd.to_datetime(table.columns))
        return table.pivot(columns="shop", values="sales") if layout == "entities" else table

    def work() -> pd.DataFrame:
        return sz.read_table(path) if ours else by_pandas()

    return Task(work, lambda table: Answer({"sum": (float(table.sum().sum()), 0.0)}), fewest_repeats=2)


def rows() -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    minutes = pd.date_range("2020", periods=1_000_000, freq="min", name="time")
    days = pd.date_range("2000", periods=2500, name="date")
    wide = pd.DataFrame(rng.normal(100, 5, (2500, 400)).round(2), days).add_prefix("shop ")
    long = pd.DataFrame({"level": rng.normal(100, 5, len(minutes)).round(3)}, minutes)
    files = {
        "a million rows": (long, "plain"),
        "the same, separated by spaces": (long, "spaces"),
        "the same, with no dates": (long, "column"),
        "400 columns of 2,500 rows": (wide, "plain"),
        "the same, as a long table": (wide.melt(var_name="shop", value_name="sales", ignore_index=False), "entities"),
        "the same, with time across": (wide.T.rename_axis("shop"), "across"),
    }
    with tempfile.TemporaryDirectory() as folder:
        for title, (table, layout) in files.items():
            path = Path(folder, "table.csv")
            table.to_csv(path, sep=" " if layout == "spaces" else ",", index=layout != "column")
            settings = {"path": str(path), "layout": layout}
            theirs, ours = (run(Contender("", read, settings | {"ours": x}), np.empty(0)) for x in (False, True))
            check_agreement(ours, theirs, 1e-9)
            ratios = (f"**{figure(x)}**" for x in (ours.seconds / theirs.seconds, ours.megabytes / theirs.megabytes))
            yield [title, seconds(theirs.seconds), seconds(ours.seconds), *ratios]
