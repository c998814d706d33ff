"""The mean-shift paper: which series change when the source does?

    python examples/influence.py [FILE [COLUMN [TARGETS_FILE]]]

Without files it lays the changepoints of USD/JPY on the euro's other rates, from the European Central Bank.
"""

import sys

from currency_converter import CURRENCY_FILE
from pandas import read_csv

import shiftzoo as sz

if sys.argv[1:]:
    source = sz.read_series(*sys.argv[1:3])
    targets = sz.read_table(sys.argv[3] if sys.argv[3:] else sys.argv[1])
else:
    rates = read_csv(CURRENCY_FILE, index_col=0, parse_dates=True).sort_index()["2000":"2009"]
    source = (rates["JPY"] / rates["USD"]).rename("USD/JPY")
    targets = rates.drop(columns=["USD", "JPY"]).dropna(axis=1)

table = sz.rank_influence(source, targets)
print(f"The paper's rule finds {len(table.attrs['changepoints'])} changepoints.")
print(table.drop(columns="reason").head(8).round(3).to_string())
print(sz.fit(sz.SegmentedTrend(source.iloc[::10]), seed=1).headline())
sz.plot_influence(source, targets, table).savefig("influence.png")
