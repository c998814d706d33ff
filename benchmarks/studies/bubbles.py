"""How often explosive_episodes alarms on random walks, where it states 2%, and on series with bubbles."""

import sys

import numpy as np
import pandas as pd

import shiftzoo as sz
from benchmarks.studies import made_up as m


def bubbles(*starts: int) -> m.Noise:
    def steps(rng: np.random.Generator, n: int) -> np.ndarray:
        y = [100.0]
        for t in range(n):
            y.append((1 + 0.04 * any(start <= t < start + 15 for start in starts)) * y[-1] + rng.normal())
        return np.diff(y)

    return steps


STEPS = {
    "even steps": m.white,
    "a drift": lambda rng, n: 0.5 + m.white(rng, n),
    "AR(0.7) steps": m.red(0.7),
    "GARCH steps": lambda rng, n: m.returns("garch")(rng, n).y,
    "one bubble": bubbles(60),
    "two bubbles": bubbles(40, 130),
}

if __name__ == "__main__":
    seeds = range(*map(int, sys.argv[1:])) if sys.argv[1:] else range(1000, 1400)
    walks = {kind: [steps(np.random.default_rng(s), 200).cumsum() for s in seeds] for kind, steps in STEPS.items()}
    shares = {
        method: {
            k: np.mean([len(sz.explosive_episodes(y, method=method).episodes) > 0 for y in walks[k]]) for k in walks
        }
        for method in ("rolling", "recursive")
    }
    print(pd.DataFrame(shares))
