"""The t-process paper: filter volatility online, and see which degrees of freedom the data like.

    python examples/volatility.py [FILE [COLUMN]]

A file holds prices. Without one it takes 469 daily USD/JPY returns from the European Central Bank's rates.
"""

import sys

import numpy as np
from currency_converter import CURRENCY_FILE
from pandas import read_csv

import shiftzoo as sz

if sys.argv[1:]:
    prices = sz.read_series(*sys.argv[1:3]).dropna()
else:
    rates = read_csv(CURRENCY_FILE, index_col=0, parse_dates=True).sort_index()
    prices = (rates["JPY"] / rates["USD"])["2010-02-19":].iloc[:470]
returns = 100 * np.log(prices).diff().iloc[1:]

fit = sz.fit(sz.TProcessVolatility(returns, nu=8), "particle", particles=300, seed=1)
print(fit.history().tail().round(3))
fit.plot("history").savefig("volatility-history.png")
fit.plot("function").savefig("volatility-function.png")

sweep = sz.sweep_nu(sz.StochasticVolatility(returns), [3, 5, 8, 15, np.inf], runs=4, particles=2000, seed=1)
print(sweep.drop(columns="problem").round(1))
