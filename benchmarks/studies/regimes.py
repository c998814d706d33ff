"""How often the evidence picks the true number of regimes, and how well Hamilton's model dates recessions.

    python -m benchmarks.studies.regimes [evidence recessions] [--first-seed 1000] [--repeats 20]

Constants were picked on seeds under 1,000.
"""

import numpy as np
import pandas as pd

import shiftzoo as sz
from benchmarks.data import vendor_file
from benchmarks.studies.parts import print_parts

LENGTH = 400
LEAVING = 0.05
# Neighbouring means are so many sds apart, and neighbouring sds are in this ratio.
SEPARATION = 3.0
HAMILTONS_LAGS = 4


def simulate(regimes: int, switching: str, rng: np.random.Generator) -> np.ndarray:
    moves = (rng.random(LENGTH) < LEAVING) * rng.integers(1, max(regimes, 2), LENGTH)
    path = moves.cumsum() % regimes
    noise = rng.normal(size=LENGTH)
    return SEPARATION * path + noise if switching == "mean" else SEPARATION**path * noise


def evidence(seeds: range) -> pd.DataFrame:
    rows = []
    for switching in ("mean", "variance"):
        for regimes in range(1, 5):
            for seed in seeds:
                y = simulate(regimes, switching, np.random.default_rng([seed, regimes]))
                models = [sz.MarkovSwitching(y, count, switching=switching) for count in range(1, regimes + 2)]
                fits = [sz.fit(model, "importance", draws=100, seed=seed, check=False) for model in models]
                picked = 1 + np.argmax([fit.log_evidence for fit in fits])
                rows.append({"switching": switching, "regimes": regimes, "right": picked == regimes})
    return pd.DataFrame(rows).pivot_table("right", "switching", "regimes")


def recessions(seeds: range) -> pd.DataFrame:
    table = pd.read_csv(vendor_file("studies/hamilton_gnp.csv"), index_col=0, parse_dates=True)
    model = sz.MarkovSwitching(table["growth"], order=HAMILTONS_LAGS)
    low = pd.DataFrame({"mle": model.mle().regimes[0], "posterior": sz.fit(model, seed=seeds[0]).regimes()[0]})
    errors = low.sub(table["recession"], axis=0).iloc[HAMILTONS_LAGS:]
    return pd.DataFrame({"quarters right": (errors.abs() < 0.5).mean(), "Brier score": (errors**2).mean()})


if __name__ == "__main__":
    print_parts({"recessions": recessions, "evidence": evidence}, __doc__, digits=3)
