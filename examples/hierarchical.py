"""Two zoo models under one prior: a short series borrows the size of its noise from a long one.

    python examples/hierarchical.py [FILE [COLUMN]]

Without a file it takes the Nile. The last few points stand for a second series, of which little has been seen.
"""

import sys

import numpy as np
import pymc as pm
from statsmodels.datasets import nile

import shiftzoo as sz

SHORT = 5

y = sz.read_series(*sys.argv[1:3]) if sys.argv[1:] else nile.load().data["volume"]
series = {"long": y.iloc[:-SHORT], "short": y.iloc[-SHORT:]}

with pm.Model() as both:
    typical = pm.Normal("log_typical_sigma", np.log(y.std()), 1.0)
    for name, values in series.items():
        model = sz.MeanShift(values, priors={"sigma": pm.LogNormal.dist(typical, 0.2)})
        with pm.Model(name):
            model.to_pymc(marginal=True)  # The changes are summed out, so NUTS can sample what is left.

together = sz.fit(both, seed=1)
print(together.diagnose())
for name, values in series.items():
    alone = sz.fit(sz.MeanShift(values), seed=1, check=False).summary().loc["sigma"]
    pooled = together.summary().loc[f"{name}::sigma"]
    for how, row in {"alone": alone, "under one prior": pooled}.items():
        print(f"The {name} series, {how}: sigma is between {row['q5']:.3g} and {row['q95']:.3g}, with probability 0.9.")
