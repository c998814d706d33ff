"""Scores on real series whose changes people have marked, and how often the two verdicts pass on real series.

    python -m benchmarks.studies.changepoints [turing latency chromosomes stories] [--tuning]

Constants were picked on the even-numbered series of the first two sets, and the odd-numbered ones are scored.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from typing import TypedDict

import numpy as np
import pandas as pd

import shiftzoo as sz
from benchmarks.data import vendor_file
from shiftzoo.models.core.types import SeriesLike
from shiftzoo.models.engines.numerics.cores import available_cores

Row = dict[str, float]
PEERS: dict[str, Callable[[np.ndarray], list[int]]] = {
    "no changepoints": lambda y: [],
    "mdl_changepoints": sz.mdl_changepoints,
    "MeanShift": lambda y: sz.fit(sz.MeanShift(y), seed=1).changepoints,
    "SegmentedTrend": lambda y: sz.fit(sz.SegmentedTrend(y), seed=1).changepoints,
}
STORIES = [
    *(f"studies/{name}" for name in ("real_interest", "boston_homicides", "german_money", "salmonella_hadar")),
    *(f"studies/{name}" for name in ("yellowstone_ndvi", "payrolls", "global_temperature", "puerto_rico_deaths")),
    *(f"studies/{name}" for name in ("database_cpu", "hamilton_gnp", "sicily_admissions")),
    *(f"forecasting/{name}" for name in ("air_passengers", "bike_rentals", "melbourne_pedestrians")),
    *(f"forecasting/{name}" for name in ("chicago_ridership", "page_views")),
]


class Labelled(TypedDict, total=False):
    """A series with its marks. Each set has one of the last three."""

    values: list[float | None]
    annotations: list[list[int]]
    changes: list[int]
    altered: bool


def covering(marked: list[int], found: list[int], length: int) -> float:
    """As the Turing Change Point Dataset's authors define it."""
    theirs, ours = (list(pairwise([0, *sorted(starts), length])) for starts in (marked, found))
    overlaps = [
        (b - a) * max(max(min(b, d) - max(a, c), 0) / (max(b, d) - min(a, c)) for c, d in ours) for a, b in theirs
    ]
    return sum(overlaps) / length


def hits(marked: set[int], found: set[int], margin: int) -> int:
    """Each found one is used once."""
    unused = set(found)
    for point in sorted(marked):
        near = [x for x in unused if abs(x - point) <= margin]
        unused -= {min(near, key=lambda x: abs(x - point))} if near else set()
    return len(found) - len(unused)


def f1(annotations: list[list[int]], found: list[int], margin: int = 5) -> float:
    """By the same authors' definition, in which the first point counts as a change."""
    sets = [{0, *marked} for marked in annotations]
    ours = {0, *found}
    precision = hits(set().union(*sets), ours, margin) / len(ours)
    recall = np.mean([hits(marked, ours, margin) / len(marked) for marked in sets])
    return float(2 * precision * recall / (precision + recall))


def labelled(name: str) -> dict[str, Labelled] | list[Labelled]:
    return json.loads(vendor_file(f"changepoints/{name}.json").read_text())


def found_by_default(y: SeriesLike, **given: object) -> tuple[sz.Fit, Row]:
    began = time.perf_counter()
    fit = sz.find_changes(y, **given, seed=1, cores=1, progress=False)
    return fit, {"draws ok": fit.diagnose().ok, "model ok": fit.check_model().ok, "CPU s": time.perf_counter() - began}


def turing_series() -> dict[str, Labelled]:
    """The real ones."""
    return {name: series for name, series in labelled("tcpd_sample").items() if not name.startswith("quality_control")}


def turing_scores(series: Labelled, changepoints: list[int]) -> tuple[float, float]:
    """The covering and F1."""
    found = [last + 1 for last in changepoints]
    marks = series["annotations"]
    return float(np.mean([covering(marked, found, len(series["values"])) for marked in marks])), f1(marks, found)


def turing(series: Labelled) -> Row:
    y = np.array(series["values"], dtype=float)
    fit, row = found_by_default(y)
    for name, lasts in ({"find_changes": fit.changepoints} | {name: find(y) for name, find in PEERS.items()}).items():
        row[f"covering {name}"], row[f"F1 {name}"] = turing_scores(series, lasts)
    return row


def latency(series: Labelled) -> Row:
    """Its F1 is within 2 points, and gives no credit for the first point."""
    fit, row = found_by_default(np.array(series["values"], dtype=float))
    marked = set(series["changes"])
    found = {last + 1 for last in fit.changepoints}
    right = hits(marked, found, 2)
    return row | {
        "F1": 2 * right / (len(marked) + len(found)),
        "marked": len(marked),
        "found": len(found),
        "right": right,
    }


def chromosome(series: Labelled) -> Row:
    fit, row = found_by_default(np.array(series["values"], dtype=float))
    changed = bool(fit.changepoints)
    return row | {"altered and found": changed and series["altered"], "others found": changed and not series["altered"]}


def story(name: str) -> Row:
    table = sz.read_table(vendor_file(f"{name}.csv"))
    given = {}
    if "money" in name:
        given["factors"] = table.iloc[:, 1:]
    elif "population" in table:
        given["exposure"] = table["population"]
    fit, row = found_by_default(table.iloc[:, 0], **given)
    print(
        f"{name}: {fit.headline()}",
        *fit.check_model().problems,
        *fit.run.notes[-1:] * (not row["draws ok"]),
        flush=True,
    )
    return row | {"points": len(table)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["turing", "latency", "chromosomes", "stories"])
    parser.add_argument("--tuning", action="store_true", help="score the half on which constants were picked")
    asked = parser.parse_args()
    half = slice(0 if asked.tuning else 1, None, 2)
    parts = {
        "turing": (turing, dict(list(turing_series().items())[half])),
        "latency": (latency, dict(list(labelled("latency").items())[half])),
        "chromosomes": (chromosome, dict(enumerate(labelled("chromosomes"), 1))),
        "stories": (story, {name: name for name in STORIES}),
    }
    with ProcessPoolExecutor(available_cores()) as pool:
        for part in asked.parts:
            score, cases = parts[part]
            table = pd.DataFrame(pool.map(score, cases.values()), list(cases)).astype(float)
            table.loc["mean"] = table.mean()
            print(part, table.round(3).to_string(), sep="\n", flush=True)
