"""How often season="auto" finds a season as large as the noise in eight cycles, and claims one where there is none."""

import numpy as np
import pandas as pd

from benchmarks.studies import made_up as m
from shiftzoo.models.core.series.seasons import Season

SEEDS = range(1000, 1200)
CALENDARS = {4: "QS", 7: "D", 12: "MS", 24: "h"}
CALM = {"white noise": m.white, "red noise": m.red(0.7), "random walk": m.red(1)}


def share(kind: str, period: int, dated: bool) -> float:
    hits = []
    count = 8 * period
    for rng in map(np.random.default_rng, SEEDS):
        sine = np.sin(2 * np.pi * np.arange(period) / period + rng.uniform(0, 2 * np.pi))
        pattern = sine if kind == "a sine" else rng.normal(size=period)
        y = CALM[kind](rng, count) if kind in CALM else np.tile(pattern / pattern.std(), 8) + m.white(rng, count)
        labels = pd.date_range("2001-01-01", periods=count, freq=CALENDARS[period]) if dated else None
        found = Season(pd.Series(y, labels), "auto").periods
        hits.append(bool(found) if kind in CALM else any(abs(length / period - 1) < 0.03 for length in found))
    return float(np.mean(hits))


if __name__ == "__main__":
    rows = {
        (kind, "dated" if dated else "undated"): {period: share(kind, period, dated) for period in CALENDARS}
        for kind in ("a sine", "any pattern", *CALM)
        for dated in (True, False)
    }
    print(pd.DataFrame(rows).T.to_string())
