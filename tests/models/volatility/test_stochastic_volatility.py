import numpy as np
import pandas as pd
import pytest
from scipy import stats

import shiftzoo as sz
from checks import AWKWARD, assert_agree, assert_mean, awkward, draws_of, sp500_returns, volatile
from command import shiftzoo
from shiftzoo.models.core import stacks
from shiftzoo.models.volatility import grid_smoother
from shiftzoo.models.volatility.leverage import Form

# R's stochvol 3.2.9 with 200,000 draws: mean, sd, and a bound on the mean's own error.
STOCHVOL = {
    "mu": (-0.424, 0.203, 0.003),
    "phi": (0.9730, 0.0074, 1.5e-4),
    "sigma": (0.2477, 0.0286, 6e-4),
    "nu": (12.6, 4.3, 0.15),
}


def dense_filter(y, mu, phi, sigma, nu, reach=25):
    """The plain forward-backward algorithm on a fine grid. Gives the likelihood, and filtered and smoothed means."""
    v = np.linspace(mu - reach, mu + reach, 1501)
    move = stats.norm.pdf(v, mu + phi * (v[:, None] - mu), sigma) * (v[1] - v[0])
    seen = np.nan_to_num(stats.t.pdf(np.array(y)[:, None], nu, scale=np.exp(v / 2) * np.sqrt(1 - 2 / nu)), nan=1)
    mass, filtered, total = stats.norm.pdf(v, mu, sigma / np.sqrt(1 - phi**2)) * (v[1] - v[0]), [], 0
    for density in seen:
        total += np.log(mass @ density)
        filtered.append(mass * density / (mass @ density))
        mass = filtered[-1] @ move
    later, smoothed = np.ones(len(v)), []
    for mass, density in zip(filtered[::-1], seen[::-1], strict=True):
        smoothed.append(mass * later / (mass @ later))
        later = move @ (density * later / later.max())
    return total, np.array(filtered) @ v, np.array(smoothed[::-1]) @ v


def test_the_grid_likelihood_of_the_sp500():
    likelihood = sz.StochasticVolatility(sp500_returns()).likelihood()
    assert likelihood.log_likelihood(np.array([[-0.42, 0.973, 0.246, 11.3]]))[0] == pytest.approx(-3091.4277, abs=1e-4)


@pytest.mark.parametrize(
    "theta",
    [
        (0, 0.9, 0.4, 8),
        (1, 0.9995, 0.1, 5),
        (-1, -0.7, 1.5, 2.5),
        (0, 0.0, 0.3, 4),
        (-3, 0.8, 0.1, 30),
        (0, 0.9, 0.25, np.inf),
    ],
)
def test_the_grid_holds_at_awkward_parameters_with_gaps_and_an_outlier(theta):
    y = volatile(60)
    y[:5], y[30:34], y[45] = np.nan, np.nan, 50
    ours = grid_smoother.log_likelihood(np.array(theta[:3], float), y, np.empty(0), Form(float(theta[3]), False, 0))
    assert ours == pytest.approx(dense_filter(y, *theta)[0], abs=2e-3)


def test_paths_have_the_filtered_and_smoothed_means():
    y = volatile(30)
    y[10] = np.nan
    _, *means = dense_filter(y, 0.2, 0.9, 0.5, 6, reach=10)
    theta = np.tile([0.2, 0.9, 0.5], (4000, 1))
    for smoothed, expected in zip([False, True], means, strict=True):
        paths = grid_smoother.draw_paths(theta, y, Form(6.0, False, 0), smoothed, np.random.default_rng(1))
        for t in (0, 10, 20, 29):
            assert_mean(paths[:, t], expected[t])


slow = pytest.mark.slow


@pytest.mark.parametrize(
    "backend", ["importance", "gibbs", pytest.param("nuts", marks=slow), pytest.param("smc2", marks=slow)]
)
@pytest.mark.thorough
def test_the_sp500_posterior_is_stochvols(backend):
    effort = {"importance": {"draws": 500}, "smc2": {"chains": 6}}.get(backend, {})
    fit = sz.fit(sz.StochasticVolatility(sp500_returns()), backend, seed=1, **effort)
    assert fit.diagnose().ok, fit.diagnose()
    for name, (mean, sd, error) in STOCHVOL.items():
        row = fit.summary().loc[name]
        assert abs(row["mean"] - mean) < 4 * np.hypot(row["mcse_mean"], error)
        assert_mean((draws_of(fit, name) - mean) ** 2, sd**2, 0.05 * sd**2)
    if fit.log_evidence is not None:
        assert abs(fit.log_evidence + 3104.20) < 0.05 + 4 * fit.log_evidence_error


@pytest.mark.slow
@pytest.mark.parametrize("case", AWKWARD)
def test_two_unrelated_samplers_agree_on_awkward_data(case):
    model = sz.StochasticVolatility(awkward(case))
    importance, gibbs = sz.fit(model, "importance", seed=1), sz.fit(model, "gibbs", seed=1, draws=2000)
    assert importance.diagnose().ok
    assert_agree(gibbs, importance)


def test_zeros_are_missing_and_say_so():
    with pytest.warns(sz.DataWarning, match="20 of 200 returns are exactly zero.*missing"):
        model = sz.StochasticVolatility(awkward("zeros"))
    assert np.isnan(model.observed[::10]).all()


@pytest.mark.parametrize("model", [sz.StochasticVolatility, sz.Garch, sz.TProcessVolatility])
def test_prices_get_a_warning(model):
    with pytest.warns(sz.DataWarning, match="look like prices"):
        model(100 * np.exp(np.cumsum(volatile(200) / 100)))


@pytest.mark.parametrize("factor", [100, 0.001])
@pytest.mark.parametrize("backend", ["importance", "gibbs"])
def test_rescaling_changes_only_the_level(backend, factor):
    plain, scaled = (
        sz.fit(sz.StochasticVolatility(volatile(100) * f), backend, seed=1, draws=100) for f in (1, factor)
    )
    for name, shift in {
        "mu": 2 * np.log(factor),
        "phi": 0,
        "sigma": 0,
        "nu": 0,
        "log_variance": 2 * np.log(factor),
    }.items():
        np.testing.assert_allclose(draws_of(scaled, name) - shift, draws_of(plain, name), atol=1e-3, rtol=1e-3)


def test_risk_matches_the_closed_form_when_the_variance_is_known():
    pm = stacks.pymc()
    priors = {"mu": pm.Normal.dist(np.log(4), 1e-3), "sigma": pm.HalfNormal.dist(1e-4), "phi": pm.Uniform.dist(0, 0.1)}
    fit = sz.fit(sz.StochasticVolatility(2 * volatile(50), noise="normal", priors=priors), seed=1)
    z, risk = stats.norm.ppf(0.99), fit.risk(4)
    error = 2 * np.sqrt(0.01 * 0.99 / 200_000) / stats.norm.pdf(z)
    np.testing.assert_allclose(risk["value_at_risk"], 2 * z, atol=4 * error)
    np.testing.assert_allclose(risk["expected_shortfall"], 200 * stats.norm.pdf(z), atol=5 * error)
    assert risk["cumulative_value_at_risk"].iloc[-1] == pytest.approx(4 * z, abs=8 * error)
    for table in (fit.forecast_volatility(3), fit.volatility(), fit.volatility("filtered")):
        np.testing.assert_allclose(table["median"], 2, atol=1e-3)


@pytest.mark.slow
def test_nutpie_samples_the_marginal_declaration():
    import nutpie

    model = sz.StochasticVolatility(volatile(100), nu=8)
    compiled = nutpie.compile_pymc_model(model.to_pymc(marginal=True))
    trace = nutpie.sample(compiled, draws=500, chains=2, seed=1, progress_bar=False)
    reference = sz.fit(model, seed=1).summary()
    for name in ("phi", "sigma"):
        assert_mean(trace.posterior[name].values, *reference.loc[name, ["mean", "mcse_mean"]])


def test_the_command_line_turns_prices_into_returns(tmp_path):
    prices = pd.Series(50 * np.exp(np.cumsum(volatile(80) / 100)), pd.bdate_range("2020-01-01", periods=80), name="p")
    prices.iloc[5] = np.nan
    prices.to_csv(tmp_path / "p.csv")
    result = shiftzoo(
        "fit", "garch", tmp_path / "p.csv", "--log-returns", "--noise", "normal", "--seed", 1, "--json"
    ).json
    returns = np.log(prices.dropna()).diff().reindex(prices.index).iloc[1:]
    expected = sz.fit(sz.Garch(returns, noise="normal"), seed=1).summary()
    assert result["summary"]["omega"]["mean"] == pytest.approx(expected.at["omega", "mean"], rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"nu": 2}, "above 2"),
        ({"noise": "cauchy"}, "noise"),
        ({"noise": "normal", "nu": 5}, "nu belongs"),
        ({"returns": [0.0] * 50}, "not zero"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(sz.InputError, match=cause):
        sz.StochasticVolatility(**{"returns": volatile(50), **arguments})
