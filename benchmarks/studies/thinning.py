"""The thinned recursion against the full one: the largest gaps in a change's probability and in the log evidence."""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import shiftzoo as sz
from shiftzoo.models.core.model import Model

# Each makes a model of a signal, in sds of the noise.
FAMILIES: dict[str, Callable[[np.ndarray, np.random.Generator], Model]] = {
    "MeanShift": lambda m, rng: sz.MeanShift(rng.normal(m)),
    "SegmentedTrend": lambda m, rng: sz.SegmentedTrend(rng.normal(m)),
    "RateShift": lambda m, rng: sz.RateShift(rng.poisson((3 + m / 2) ** 2)),
    "ProportionShift": lambda m, rng: sz.ProportionShift(rng.binomial(1, 1 / (1 + np.exp(-2 * m)))),
    "VarianceShift": lambda m, rng: sz.VarianceShift(rng.normal(0, np.exp(0.7 * m))),
    "RegressionShift": lambda m, rng: sz.RegressionShift(rng.normal(m), rng.normal(size=len(m))),
}
SIGNALS: dict[str, Callable[[np.ndarray, np.random.Generator], np.ndarray]] = {
    "no change": lambda t, rng: 0 * t,
    "a faint step": lambda t, rng: 0.25 * (t > 0.4),
    "a clear step": lambda t, rng: 1.0 * (t > 0.3),
    "twelve steps": lambda t, rng: rng.normal(0, 0.6, 13)[np.searchsorted(np.sort(rng.random(12)), t)],
    "a slow drift": lambda t, rng: 0.8 * t,
    "a spike": lambda t, rng: 4.0 * (t == t[len(t) // 2]),
}


def gaps(family: str, signal: str, length: int, seed: int) -> tuple[float, float]:
    rng = np.random.default_rng(seed)
    model = FAMILIES[family](SIGNALS[signal](np.linspace(0, 1, length), rng), rng)
    thinned, full = (sz.fit(model, "exact", draws=20, check=False, seed=1, full=full) for full in (False, True))
    return (thinned.change_probability - full.change_probability).abs().max(), abs(
        thinned.log_evidence - full.log_evidence
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    length, seed = map(int, sys.argv[1:]) if sys.argv[1:] else (1500, 1000)
    found = {(family, signal): gaps(family, signal, length, seed) for family in FAMILIES for signal in SIGNALS}
    print(pd.DataFrame(found, ["probability", "log evidence"]).T.unstack().round(4).to_string())
