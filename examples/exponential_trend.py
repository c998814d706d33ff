"""The exponential-trend paper: is growth explosive, and when?

    python examples/exponential_trend.py [FILE [COLUMN]]

Without a file it takes the NASDAQ's run-up to March 2000.
"""

import sys

from arch.data import nasdaq

import shiftzoo as sz

y = sz.read_series(*sys.argv[1:3]) if sys.argv[1:] else nasdaq.load()["Adj Close"]["1999-10-19":"2000-03-10"]
model = sz.ExponentialTrend(y, order=2)
print(model.least_squares())
print(sz.fit(model, seed=1))

windows = sz.explosive_episodes(y)
print(windows.episodes if len(windows.episodes) else "No window is surely explosive.")
windows.plot().savefig("exponential-trend.png")
