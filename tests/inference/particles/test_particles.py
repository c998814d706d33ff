import numpy as np
import pandas as pd
import pytest

import shiftzoo as sz
from checks import assert_agree, assert_mean, volatile
from shiftzoo.inference.particles import loops
from shiftzoo.inference.particles.sequential import bootstrap

MODEL = sz.StochasticVolatility(volatile(120))


def test_the_bootstrap_likelihood_is_unbiased():
    theta, rng = np.array([0.1, 0.9, 0.4, 6.0]), np.random.default_rng(1)
    estimates = np.array([bootstrap(MODEL.dynamics(), theta, 101, rng)[:, loops.SCORE].sum() for _ in range(1500)])
    assert_mean(np.exp(estimates - MODEL.likelihood().log_likelihood(theta[None])), 1)


@pytest.mark.thorough
def test_smc2_is_exact_and_the_one_pass_filters_are_graded():
    reference, smc2 = sz.fit(MODEL, "importance", seed=1), sz.fit(MODEL, "smc2", seed=1, particles=800)
    assert smc2.diagnose().min_ess > 200
    assert_agree(smc2, reference)
    assert abs(smc2.log_evidence - reference.log_evidence) < 5 * np.hypot(
        smc2.log_evidence_error, reference.log_evidence_error
    )
    table = sz.compare_backends(MODEL, ["importance", "particle", "dual"], seed=1)
    assert table.at["particle", "error"] < table.at["dual", "error"]
    assert not table.at["dual", "ok"]


@pytest.mark.parametrize("backend", ["particle", "dual"])
def test_an_approximation_never_passes_on_its_own_word(backend):
    with pytest.warns(sz.ReliabilityWarning, match="bias that no diagnostic can see"):
        fit = sz.fit(MODEL, backend, seed=1, particles=300)
    means = fit.idata.posterior["sigma"].mean("draw").values
    assert fit.summary().at["sigma", "mcse_mean"] >= 0.85 * means.std(ddof=1) / 2
    assert list(fit.history())[:6] == ["ess", "log_score", "log_variance", "log_variance_sd", "mu", "mu_sd"]
    assert len(fit.plot("history").axes) == 6


@pytest.mark.parametrize("backend", ["particle", "dual", "smc2"])
def test_a_collapse_is_dated(backend):
    y = pd.Series(volatile(120), pd.date_range("2020-01-01", periods=120))
    y["2020-03-15"] = 50 * y.std()
    with pytest.warns(sz.ReliabilityWarning, match="collapsed at 2020-03-15"):
        fit = sz.fit(sz.StochasticVolatility(y, noise="normal"), backend, seed=1, particles=100, draws=50)
    assert np.isfinite(fit.history()).all(axis=None)
    assert np.isfinite(fit.summary()["mean"]).all()
