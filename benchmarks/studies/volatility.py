"""The figures on the volatility page: the paper's experiment, and how far the one-pass filters are from the truth."""

import sys
import warnings

import numpy as np
import pandas as pd

import shiftzoo as sz
from benchmarks.data import sp500_returns, vendor_file

NUS = [2.5, 4, 8, 15, 30, np.inf]


def usdjpy(hours: int) -> pd.Series:
    bars = pd.read_csv(vendor_file("providers/metatrader_usdjpy_hourly.csv"), header=None)
    close = pd.Series(bars[5].to_numpy(), pd.to_datetime(bars[0] + " " + bars[1]))
    return (100 * np.log(close.resample(f"{hours}h").last().dropna()).diff())["2010-02-19":].iloc[:469]


def real_windows() -> dict[str, pd.Series]:
    """Ten stretches of 469 percentage log returns."""
    from arch.data import nasdaq, sp500, wti
    from currency_converter import CURRENCY_FILE

    rates = pd.read_csv(CURRENCY_FILE, index_col=0, parse_dates=True).sort_index()
    stocks = sz.read_table(vendor_file("jp_closes_2000_2009.csv"))
    stocks = stocks.loc[:, stocks.count() > 2400]
    prices = {
        "NASDAQ to 2018": nasdaq.load()["Adj Close"],
        "NASDAQ to 2001": nasdaq.load()["Adj Close"][:"2001"],
        "S&P 500 to 2009": sp500.load()["Adj Close"][:"2009"],
        "S&P 500 to 2014": sp500.load()["Adj Close"][:"2014"],
        "oil to 1991": wti.load().iloc[:, 0][:"1991"],
        "oil to 2016": wti.load().iloc[:, 0][:"2016"],
        "EUR/USD to 2012": rates["USD"][:"2012"],
        "EUR/GBP to 2017": rates["GBP"][:"2017"],
        "a Tokyo share to 2009": stocks.iloc[:, 10],
        "another, to 2004": stocks.iloc[:, 50][:"2004"],
    }
    return {name: (100 * np.log(x.dropna()).diff()).iloc[-469:] for name, x in prices.items()}


def outlier_response(returns: pd.Series, noise: str) -> str:
    """How much the largest return moves the filter, against the same series without it."""
    at = int(returns.abs().argmax())
    model = sz.TProcessVolatility(returns, noise)
    without = sz.TProcessVolatility(returns.mask(returns.index == returns.index[at]), noise, scale=model.scale)
    seen, unseen = (sz.fit(m, "particle", chains=6, draws=1, seed=1).history() for m in (model, without))
    gap = seen - unseen
    return (
        f"{noise}: volatility x{np.exp(gap['log_variance'].iloc[at] / 2):.2f},"
        f" its own score {seen['log_score'].iloc[at]:.1f},"
        f" next 20 scores {gap['log_score'].iloc[at + 1 : at + 21].sum():+.1f}, least ESS {seen['ess'].iloc[at]:.0f}"
    )


def grade_approximations() -> None:
    models = [sz.StochasticVolatility(sp500_returns().iloc[-length:]) for length in (250, 2500)]
    models.append(sz.TProcessVolatility(real_windows()["NASDAQ to 2018"]))
    for model, best in zip(models, ("gibbs", "gibbs", "particle-gibbs"), strict=True):
        table = sz.compare_backends(model, [best, "particle", "dual", "advi"], seed=1)
        print(type(model).__name__, len(model.y), table, sep="\n")
        exact = sz.fit(model, best, seed=1).volatility("filtered")["median"]
        for backend in ("particle", "dual"):
            online = np.exp(sz.fit(model, backend, seed=1, draws=1).history()["log_variance"] / 2)
            print(f"{backend}: filtered volatility off by a median of {(online / exact - 1).abs().median():.1%}")


def robustness_curves() -> None:
    returns = sp500_returns().iloc[-250:]
    kinds = {"stochastic": sz.StochasticVolatility, "GARCH": sz.Garch, "t-process": sz.TProcessVolatility}
    models = {
        f"{name}, {noise}": kind(returns, noise=noise) for name, kind in kinds.items() for noise in ("t", "normal")
    }
    result = sz.robustness(models, (0, 0.01, 0.05), ("auto", "advi"), repeats=2, draws=500, seed=1)
    print(result, result.table.round(3).to_string(), sep="\n")
    result.plot().savefig("robustness.png", dpi=110)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:] == ["robustness"]:
        robustness_curves()
        sys.exit()
    for hours in (3, 12):
        returns = usdjpy(hours)
        print(f"{hours} hours: {len(returns)} returns, skew {returns.skew():.2f}, excess kurtosis {returns.kurt():.1f}")
        table = sz.sweep_nu(sz.TProcessVolatility(returns), NUS, seed=1, particles=500)
        table["linear_evidence"] = sz.sweep_nu(sz.StochasticVolatility(returns), NUS, "importance", seed=1)[
            "log_likelihood"
        ]
        print(table.drop(columns="problem").round(1), flush=True)
    returns = usdjpy(3)
    print(f"Outlier of {returns.abs().max() / returns.std():.1f} sds at {returns.abs().idxmax()}")
    for noise in ("t", "normal"):
        print(outlier_response(returns, noise), flush=True)
    grade_approximations()
    for name, returns in real_windows().items():
        fit = sz.fit(sz.TProcessVolatility(returns), seed=1000)
        print(f"{name}: {fit.backend}, {fit.seconds:.0f} s, ok {fit.diagnose().ok}, ESS {fit.diagnose().min_ess:.0f}")
