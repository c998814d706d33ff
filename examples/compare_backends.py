"""Which sampler can be trusted? Each is graded against the exact posterior.

    python examples/compare_backends.py [FILE [COLUMN]]

Without a file it takes the Nile's yearly flow.
"""

import sys

from statsmodels.datasets import nile

import shiftzoo as sz

y = sz.read_series(*sys.argv[1:3]) if sys.argv[1:] else nile.load().data["volume"]
table = sz.compare_backends(sz.LocalLevel(y), ["exact", "importance", "gibbs", "nuts", "particle", "dual"], seed=1)
print(table)
sz.plot_backends(table).savefig("backends.png")
