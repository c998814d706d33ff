"""Whether find_changes' probabilities and intervals hold, and how it tells a step from wandering.

python -m benchmarks.studies.change_probabilities [--first-seed N] [--repeats N]
"""

import warnings
import zlib

import numpy as np
import pandas as pd

import shiftzoo as sz
from benchmarks.studies import made_up as m
from benchmarks.studies.honesty import run

LENGTH = 120
# Each seed of the command line stands for this many series of each kind.
BATCH = 8
# A reported change is real if the true one is this near, or within its interval.
MARGIN = 5
WALKS = {"a step of 7 on a walk": (7, 0), "a walk": (0, 0), "a walk with a spike": (0, 8)}
# Half have a step, of a size that is hard to see. The rest have none.
BORDERLINE = {"white": (m.white, 0.5, 2.0), "red": (m.red(0.6), 1.5, 4.5), "heavy": (m.heavy, 0.7, 2.5)}


def one(kind: str, seed: int) -> dict[str, object]:
    rng = np.random.default_rng([seed, zlib.crc32(kind.encode())])
    t = np.arange(LENGTH)
    at = int(rng.integers(20, LENGTH - 20))
    if kind in WALKS:
        size, spike = WALKS[kind]
        y = rng.normal(size=LENGTH).cumsum() + spike * (t == at) + seed % 2 * rng.normal(0, 0.5, LENGTH)
    else:
        noise, smallest, largest = BORDERLINE[kind]
        size = seed % 2 * rng.uniform(smallest, largest)
        y = noise(rng, LENGTH)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = sz.find_changes(y + size * (t > at), draws=500, chains=2, seed=seed, cores=1, progress=False)
    table = fit.changes().query("~minor").reset_index()
    dated = (table["earliest"] <= at) & (at <= table["latest"])
    real = (size != 0) & (dated | ((table["changepoint"] - at).abs() <= MARGIN))
    sized = (table["lower"] <= size) & (size <= table["upper"])
    return {"kind": kind, "found": real.any(), "false": (~real).any()} | {
        "changes": table[["kind", "probability"]].assign(real=real, dated=dated, sized=sized)
    }


def batch(kind: str, seed: int) -> dict[str, object]:
    return {"rows": [one(kind, BATCH * seed + i) for i in range(BATCH)]}


if __name__ == "__main__":
    trials = pd.DataFrame(run(batch, {kind: kind for kind in WALKS | BORDERLINE})[0]["rows"].sum())
    print(trials.groupby("kind", sort=False)[["found", "false"]].mean().round(3), f"{len(trials)} series", sep="\n")
    changes = pd.concat([table for table in trials["changes"] if len(table)])
    bins = pd.cut(changes["probability"], [0.49, 0.7, 0.9, 1.0])
    print(changes.groupby(bins, observed=False).agg(
        said=("probability", "mean"), real=("real", "mean"), changes=("real", "size")
    ).round(2))  # fmt: skip
    steps = changes[changes["real"] & (changes["kind"] == "step")]
    print(
        f"90% intervals of {len(steps)} real steps: date {steps['dated'].mean():.2f}, size {steps['sized'].mean():.2f}"
    )
