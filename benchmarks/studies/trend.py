"""The paper's holdout on Tokyo stocks: the first 210 trading days of a year, with the median stock as the factor."""

import warnings

import numpy as np
import pandas as pd

import shiftzoo as sz
from benchmarks.data import vendor_file

if __name__ == "__main__":
    warnings.simplefilter("ignore", sz.DataWarning)
    closes = sz.read_table(vendor_file("jp_closes_2000_2009.csv")).dropna(thresh=100)
    logs = np.log(closes[closes > 0])
    market = logs.diff().median(axis=1).fillna(0).cumsum().rename("market")
    errors = {}
    for number, stock in enumerate(logs):
        y = logs[stock].loc[str(2000 + number % 10)].dropna().iloc[:210]
        if len(y) == 210:
            errors[stock] = sz.holdout(y, market)["error"]
    table = pd.DataFrame(errors).T
    summary = {"wins": table.idxmin(axis=1).value_counts(), "median error": table.median()}
    summary["beats the local level"] = table.lt(table["local level"], axis=0).sum()
    print(f"{len(table)} stock-years\n{pd.DataFrame(summary).round(4)}")
