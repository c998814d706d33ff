"""Regimes that come back: how many there are, which one holds now, and how long it may last.

    python examples/regimes.py [FILE [COLUMN]]

Without a file it takes the quarterly growth of US real GDP from 1959 to 2009, which comes with statsmodels.
"""

import sys

import numpy as np
import pandas as pd
from statsmodels.datasets import macrodata

import shiftzoo as sz

if sys.argv[1:]:
    y = sz.read_series(*sys.argv[1:3])
else:
    gdp = macrodata.load().data["realgdp"]
    gdp.index = pd.period_range("1959Q1", periods=len(gdp), freq="Q")
    y = 100 * np.log(gdp).diff().iloc[1:].rename("US GDP growth")

models = {
    "one regime": sz.MarkovSwitching(y, 1),
    "two means": sz.MarkovSwitching(y, 2),
    "three means": sz.MarkovSwitching(y, 3),
}
print(sz.compare_models(models, seed=1))

fit = sz.fit(models["two means"], seed=1)
print(fit.headline(), fit.durations().round(2), fit.forecast_regimes(4).round(2), sep="\n")
fit.plot().savefig("regimes.png")
