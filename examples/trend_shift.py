"""The trend-shift paper: what moved a price, where did its trend turn, and does the model forecast well?

    python examples/trend_shift.py [FILE [COLUMN [FACTOR_FILE [FACTOR_COLUMN]]]]

Without files it takes the NASDAQ in 2016, with the S&P 500 as its factor.
"""

import sys

import numpy as np
from arch.data import nasdaq, sp500

import shiftzoo as sz

if sys.argv[1:]:
    y = np.log(sz.read_series(*sys.argv[1:3]))
    events = None
    factors = np.log(sz.read_series(*sys.argv[3:5])) if sys.argv[3:] else None
else:
    y = np.log(nasdaq.load()["Adj Close"]["2016-01-04":"2016-10-31"])
    events = {"Brexit vote": "2016-06-24"}
    factors = np.log(sp500.load()["Adj Close"]).rename("S&P 500")

model = sz.TrendShift(y, factors, events)
fit = sz.fit(model, seed=1)
print(fit, fit.attribution().round(4), fit.slopes(), model.mle(), sep="\n\n")
print(sz.holdout(y, factors, events).round(4))
fit.plot("decomposition").savefig("trend-shift.png")
