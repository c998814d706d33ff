"""Does pooling a factor's effects over similar series predict held-out prices better than fitting each alone?

    python examples/pooling.py [FILE [COLUMN]]

FILE has a column of prices for each series. Up to 12 are predicted, COLUMN among them. The mean log price of all the
others is the factor, which is known over the held-out days. Without a file it takes the European Central Bank's rates.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from currency_converter import CURRENCY_FILE

import shiftzoo as sz

PREDICTED = 12
# The points fitted and the points held out, in each of so many stretches.
FITTED = 60
HELD_OUT = 20
STRETCHES = 8 if sys.argv[1:] else 2

if sys.argv[1:]:
    prices = sz.read_table(sys.argv[1]).dropna(how="all")
    prices = prices[[*sys.argv[2:3], *prices.columns.drop(sys.argv[2:3])]]
else:
    prices = pd.read_csv(CURRENCY_FILE, index_col=0, parse_dates=True).sort_index()["2015":"2019"]
prices = prices.loc[:, prices.notna().mean() > 0.95].dropna().reset_index(drop=True)
prices = prices.loc[:, prices.nunique() > FITTED / 4]
if (is_positive := (prices > 0).all()).mean() > 0.5:
    if not is_positive.all():
        print("Left out, since a price is not positive:", *prices.columns[~is_positive])
    prices = np.log(prices.loc[:, is_positive])
table = prices.iloc[:, :PREDICTED]
others = prices.iloc[:, PREDICTED:]
factors = others.mean(axis=1).to_frame("market") if others.size else None

rows = []
for start in np.unique(np.linspace(0, len(table) - FITTED - HELD_OUT, STRETCHES).astype(int)):
    past = table.iloc[start : start + FITTED]
    future = table.iloc[start + FITTED : start + FITTED + HELD_OUT]
    with warnings.catch_warnings():
        # Daily prices have wild days, of which most fits would warn. Only their forecasts are scored here.
        warnings.simplefilter("ignore", sz.ModelWarning)
        pooled = sz.fit(sz.CommonTrends(past, factors=factors), seed=1)
        together = pooled.forecast(HELD_OUT)
        for name in pooled.model.y:
            alone = sz.fit(sz.TrendShift(past[name], factors), seed=1).forecast(HELD_OUT)
            for model, forecast in {"CommonTrends": together.xs(name, level="series"), "TrendShift": alone}.items():
                actual = future[name].to_numpy()
                inside = (forecast["lower"].to_numpy() < actual) & (actual < forecast["upper"].to_numpy())
                error = np.abs(forecast["mean"].to_numpy() - actual).mean()
                rows.append({"start": start, "series": name, "model": model, "error": error, "coverage": inside.mean()})

scores = pd.DataFrame(rows)
print(scores.groupby("model")[["error", "coverage"]].mean().round(4))
errors = scores.pivot(index=["start", "series"], columns="model", values="error")
wins = (errors["CommonTrends"] < errors["TrendShift"]).mean()
print(f"Pooling has the smaller mean absolute error in {wins:.0%} of cases.")
first, second = pooled.model.y.columns[:2]
print(pooled.headline(), f"The gap between {first} and {second}:", pooled.gap(first, second).round(3), sep="\n")
