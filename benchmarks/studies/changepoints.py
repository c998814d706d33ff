"""Covering and F1 on the real series of a sample of the Turing Change Point Dataset, by its authors' definitions."""

import json
import warnings
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import pandas as pd

import shiftzoo as sz
from benchmarks.data import vendor_file


def covering(marked: list[int], found: list[int], length: int) -> float:
    theirs, ours = (list(pairwise([0, *sorted(starts), length])) for starts in (marked, found))
    overlaps = [
        (b - a) * max(max(min(b, d) - max(a, c), 0) / (max(b, d) - min(a, c)) for c, d in ours) for a, b in theirs
    ]
    return sum(overlaps) / length


def f1(annotations: list[list[int]], found: list[int], margin: int = 5) -> float:
    def hits(marked: set[int]) -> int:
        unused = {0, *found}
        for point in sorted(marked):
            near = [x for x in unused if abs(x - point) <= margin]
            unused -= {min(near, key=lambda x: abs(x - point))} if near else set()
        return len(found) + 1 - len(unused)

    sets = [{0, *marked} for marked in annotations]
    precision, recall = hits(set().union(*sets)) / (len(found) + 1), np.mean([hits(s) / len(s) for s in sets])
    return float(2 * precision * recall / (precision + recall))


def scores(detect: Callable[[np.ndarray], list[int]]) -> pd.DataFrame:
    rows = {}
    for name, series in json.loads(vendor_file("changepoints/tcpd_sample.json").read_text()).items():
        if not name.startswith("quality_control"):
            y, marks = np.array(series["values"], dtype=float), series["annotations"]
            found = [last + 1 for last in detect(y)]
            rows[name] = (np.mean([covering(marked, found, len(y)) for marked in marks]), f1(marks, found), len(found))
    return pd.DataFrame(rows, ["covering", "f1", "changes"]).T


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    methods = {
        "no changepoints": lambda y: [],
        "mdl_changepoints": sz.mdl_changepoints,
        "MeanShift": lambda y: sz.fit(sz.MeanShift(y), seed=1).changepoints,
        "SegmentedTrend": lambda y: sz.fit(sz.SegmentedTrend(y), seed=1).changepoints,
        "find_changes": lambda y: sz.find_changes(y, seed=1).changepoints,
    }
    print(pd.DataFrame({name: scores(detect).mean() for name, detect in methods.items()}).T.round(3))
