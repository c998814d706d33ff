import numpy as np
import pandas as pd
import pytest
from arch import arch_model

import shiftzoo as sz
from checks import AWKWARD, assert_agree, assert_mean, awkward, draws_of, sp500_returns, volatile


def test_the_estimate_is_archs_on_the_sp500():
    np.testing.assert_allclose(sz.Garch(sp500_returns()).mle().params, [0.01543, 0.13987, 0.85821, 5.023], rtol=4e-4)


@pytest.mark.parametrize(("p", "q", "noise"), [(1, 1, "t"), (2, 1, "normal"), (1, 2, "t"), (3, 0, "normal")])
def test_the_likelihood_and_the_forecast_match_arch(p, q, noise):
    returns = sp500_returns().iloc[:800]
    peer = arch_model(returns, mean="Zero", p=p, q=q, dist=noise).fit(disp="off")
    model = sz.Garch(returns, p, q, noise)
    assert model.likelihood().log_likelihood(peer.params.to_numpy()[None])[0] == pytest.approx(
        peer.loglikelihood, abs=1e-5
    )
    assert model.mle().loglike == pytest.approx(peer.loglikelihood, abs=1e-3)
    findings = model.findings(model.likelihood().space.split(peer.params.to_numpy()[None]), {})
    np.testing.assert_allclose(findings.volatility()["mean"], peer.conditional_volatility, rtol=1e-6)
    steps = findings._steps(4, 50_000, np.random.default_rng(1))
    for (sd, _), expected in zip(steps, peer.forecast(horizon=4).variance.iloc[-1], strict=True):
        assert abs(np.mean(sd**2) - expected) <= 4.5 * np.std(sd**2) / np.sqrt(len(sd)) + 1e-6


@pytest.mark.thorough
def test_nuts_shortens_its_steps_after_a_divergence_unless_they_were_chosen():
    model = sz.Garch(sp500_returns().iloc[1000:1250])
    assert sz.fit(model, "nuts", target_accept=0.85, seed=2).diagnose().divergences > 0
    fit = sz.fit(model, "nuts", seed=2)
    assert fit.diagnose().divergences == 0
    assert any("run again with target_accept" in note for note in fit.diagnose().notes)
    assert_agree(fit, sz.fit(model, "importance", seed=2))


def test_the_posterior_matches_quadrature():
    y = volatile(150)
    omega, alpha = np.meshgrid((np.arange(300) + 0.5) / 100, (np.arange(200) + 0.5) / 200)
    model = sz.Garch(y, q=0, noise="normal")
    variance = omega[..., None] + alpha[..., None] * np.r_[model.start_variance, y[:-1] ** 2]
    log_density = -0.5 * (np.log(variance) + y**2 / variance).sum(axis=-1) - 0.5 * (omega / np.mean(y**2)) ** 2
    weights = np.exp(log_density - log_density.max())
    for backend in ("importance", "nuts"):
        assert_mean(draws_of(sz.fit(model, backend, seed=1), "alpha")[..., 0], np.average(alpha, weights=weights))


@pytest.mark.parametrize("options", [{}, {"asymmetric": True, "mean": "ar1"}])
@pytest.mark.thorough
def test_the_scan_declares_the_same_likelihood_with_gaps(options):
    y = volatile(40)
    y[[0, 7, 8]] = np.nan
    model = sz.Garch(y, p=2, q=2, **options)
    scan, compiled = (
        declared.compile_logp(mode="FAST_COMPILE")({k: x + 0.3 for k, x in declared.initial_point().items()})
        for declared in (model.to_pymc(), model.to_pymc(True))
    )
    assert scan == pytest.approx(compiled)


@pytest.mark.slow
@pytest.mark.parametrize("case", AWKWARD)
def test_two_samplers_agree_on_awkward_data(case):
    model = sz.Garch(awkward(case))
    importance = sz.fit(model, "importance", seed=1)
    assert importance.diagnose().ok
    assert_agree(sz.fit(model, "nuts", seed=1, draws=500), importance)


@pytest.mark.parametrize("factor", [100, 0.001])
def test_rescaling_changes_only_omega(factor):
    plain, scaled = (sz.fit(sz.Garch(volatile(200) * f), "importance", seed=1, draws=100) for f in (1, factor))
    for name, power in {"omega": 2, "alpha": 0, "beta": 0, "nu": 0}.items():
        np.testing.assert_allclose(draws_of(scaled, name) / factor**power, draws_of(plain, name), rtol=1e-3)


@pytest.mark.parametrize(("mean", "noise", "p"), [("constant", "t", 1), ("ar1", "normal", 1), ("ar1", "t", 2)])
def test_asymmetry_and_a_mean_match_arch(mean, noise, p):
    returns = sp500_returns().iloc[:1200] + 0.05
    form = {"mean": "AR", "lags": 1} if mean == "ar1" else {"mean": "Constant"}
    peer = arch_model(returns, p=p, o=1, q=1, dist=noise, **form).fit(disp="off", tol=1e-12)
    theirs = peer.params.rename({"mu": "intercept", "Const": "intercept", "Adj Close[1]": "ar"})
    model = sz.Garch(returns, p, noise=noise, asymmetric=True, mean=mean)
    ours = model.mle()
    assert ours.loglike == pytest.approx(peer.loglikelihood, abs=1e-4)
    np.testing.assert_allclose(ours.params[theirs.index], theirs, rtol=2e-3, atol=2e-4)
    theta = ours.params.to_numpy().copy()
    theta[p + 2] += theta[1]
    findings = model.findings(model.likelihood().space.split(theta[None]), {})
    forecast = peer.forecast(horizon=3)
    expected = zip(forecast.residual_variance.iloc[-1], forecast.mean.iloc[-1], strict=True)
    for (sd, x), (variance, centre) in zip(findings._steps(3, 50_000, np.random.default_rng(1)), expected, strict=True):
        assert_mean(sd**2, variance, 1e-3 * variance)
        assert_mean(x, centre)


def test_the_mark_against_the_pound_gives_the_benchmark(data_folder):
    y = pd.read_csv(data_folder / "studies/dem_gbp.csv").iloc[:, -1]
    names, settings = ["intercept", "omega", "alpha[1]", "beta[1]"], {"noise": "normal", "mean": "constant"}
    np.testing.assert_allclose(
        sz.Garch(y, **settings).mle().params[names], [-0.006076, 0.009915, 0.14548, 0.81684], 2e-3
    )
    published = sz.Garch(y, start_variance=y.var(ddof=0), **settings).mle().params[names]
    np.testing.assert_allclose(published, [-0.00619041, 0.0107613, 0.153134, 0.805974], 5e-3)
