from itertools import combinations

import numpy as np
import pytest
from scipy import stats

import shiftzoo as sz
from checks import volatile
from shiftzoo import extend
from shiftzoo.analyses.comparison.predictions import backtest_value_at_risk


def test_the_backtest_matches_enumeration():
    pit = np.full(40, 0.5)
    pit[[3, 5, 9]] = 0.03
    row = backtest_value_at_risk(pit).loc[0.05]
    exact = np.mean([(np.diff(at) <= 5).all() for at in combinations(range(40), 3)])
    assert (row["breaches"], row["clustered"], row["expected"]) == (3, 2, 2.0)
    assert row["p_count"] == stats.binomtest(3, 40, 0.05).pvalue
    assert row["p_clustering"] == pytest.approx(exact, abs=4.5 * np.sqrt(exact / 10_000))


@pytest.mark.slow
def test_a_constant_variance_fails_on_clustered_breaches_and_the_true_model_passes():
    y = volatile(1600, 0.98, 0.3, seed=2)
    constant = sz.Garch(y, q=0, priors={"alpha": extend.beta(1, 1, 0, 1e-4)})
    wrong, right = (sz.check_predictions(m, draws=200, seed=1) for m in (constant, sz.StochasticVolatility(y)))
    assert wrong.backtest.at[0.05, "p_clustering"] < 0.001
    assert (wrong.ok, right.ok) == (False, True)
    assert "5% value at risk" in str(right)


@pytest.mark.thorough
def test_the_t_process_is_backtested_too():
    assert (
        sz.check_predictions(sz.TProcessVolatility(volatile(80)), draws=200, seed=1).backtest.at[0.05, "expected"] == 2
    )
