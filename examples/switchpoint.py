"""The switchpoint paper: when did a rate of counts change?

    python examples/switchpoint.py [FILE [COLUMN]]

Without a file it takes the NASDAQ's daily trading volume from 2003 to mid-2004.
"""

import sys

from arch.data import nasdaq

import shiftzoo as sz

y = sz.read_series(*sys.argv[1:3]) if sys.argv[1:] else nasdaq.load()["Volume"]["2003":"2004-06"]
model = sz.PoissonSwitchpoint(y, unit="auto")

sampled = sz.fit(model, "gibbs", seed=1)
exact = sz.fit(model, "exact", seed=1)
print(sampled)
print(sz.geweke(sampled).round(2))
likeliest = exact.change_probability.nlargest(6).sort_index().to_frame("exact")
print(likeliest.assign(gibbs=sampled.change_probability).round(3))
sampled.report("switchpoint.html")
