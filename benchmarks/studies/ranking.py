"""GARCH, stochastic volatility and the t-process, ranked on two real series."""

import warnings

import shiftzoo as sz
from benchmarks.data import sp500_returns
from benchmarks.studies.volatility import usdjpy

if __name__ == "__main__":
    warnings.simplefilter("ignore", sz.DataWarning)
    for name, returns in {"S&P 500": sp500_returns(), "USD/JPY": usdjpy(3)}.items():
        families = (sz.Garch, sz.StochasticVolatility, sz.TProcessVolatility)
        models = {family.__name__: family(returns) for family in families}
        models["asymmetric"] = sz.Garch(returns, asymmetric=True)
        models["leverage"] = sz.StochasticVolatility(returns, leverage=True)
        table = sz.compare_models(models, seed=1)
        print(name, table.attrs["verdict"], table.round(2).to_string(), sep="\n")
