import numpy as np

import shiftzoo as sz
from checks import volatile


def test_the_sweep_finds_heavy_tails_and_agrees_with_the_evidence():
    model = sz.StochasticVolatility(volatile(400, 0.98, 0.1, nu=3))
    filtered = sz.sweep_nu(model, [3, np.inf], runs=6, seed=1)
    exact = sz.sweep_nu(model, [3, np.inf], "importance", seed=1)
    assert filtered["log_likelihood"].idxmax() == exact["log_likelihood"].idxmax() == 3
    assert abs(filtered.at[3, "log_likelihood"] - exact.at[3, "log_likelihood"]) < 5 * filtered.at[3, "error"]
