import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import shiftzoo as sz
from checks import AWKWARD, assert_agree, assert_mean, awkward, draws_of, sp500_returns, volatile
from shiftzoo.inference.particles import loops
from shiftzoo.inference.particles.sequential import bootstrap
from shiftzoo.models.core import stacks


def levered(length, rho=-0.7, seed=0):
    rng, v, y = np.random.default_rng(seed), 0.0, []
    for shock, other in rng.normal(size=(length, 2)):
        y.append(np.exp(v / 2) * shock)
        v = 0.9 * v + 0.4 * (rho * shock + np.sqrt(1 - rho**2) * other)
    return np.array(y)


def omori_likelihood(y, mu, phi, sigma, rho, nu):
    """On a dense grid, with the t's random scale summed out by quadrature."""
    v = np.linspace(mu - 7, mu + 7, 351)
    nodes, weights = special.roots_genlaguerre(24, (nu - 1) / 2) if np.isfinite(nu) else (np.ones(1), np.ones(1))
    mass, total = stats.norm.pdf(v, mu, sigma / np.sqrt(1 - phi**2)) * (v[1] - v[0]), 0.0
    for value in y:
        r, centre, sd = value * np.exp(-v / 2), np.tile(mu + phi * (v - mu), (len(nodes), 1)), sigma
        if np.isfinite(value):
            mass = mass * stats.t.pdf(value, nu, scale=np.exp(v / 2) * np.sqrt(1 - 2 / nu))
            total, mass, sd = total + np.log(mass.sum()), mass / mass.sum(), sigma * np.sqrt(1 - rho**2)
            centre += sigma * rho * r * (np.sqrt(2 * nodes[:, None] / (nu - 2 + r**2)) if np.isfinite(nu) else 1)
        move = np.tensordot(weights / weights.sum(), np.exp(-0.5 * ((v - centre[..., None]) / sd) ** 2), 1)
        mass = mass @ move * (v[1] - v[0]) / (sd * np.sqrt(2 * np.pi))
    return total


@pytest.mark.parametrize(("rho", "nu", "tolerance"), [(-0.7, np.inf, 1e-4), (0.95, np.inf, 1e-3), (-0.7, 6.0, 0.01)])
def test_the_grid_and_the_particles_give_the_likelihood_of_a_dense_filter(rho, nu, tolerance):
    y, theta = levered(50, rho), [0.1, 0.9, 0.4, rho]
    y[20] = np.nan
    model, expected = sz.StochasticVolatility(y, nu=nu, leverage=True), omori_likelihood(y, *theta, nu)
    assert model.likelihood().log_likelihood(np.array([theta]))[0] == pytest.approx(expected, abs=tolerance)
    rng = np.random.default_rng(1)
    runs = np.array([bootstrap(model.dynamics(), theta, 2000, rng)[:, loops.SCORE].sum() for _ in range(30)])
    assert_mean(np.exp(runs - expected), 1, tolerance)


def assert_near(fit, published):
    assert fit.diagnose().ok, fit.diagnose()
    for name, (mean, sd) in published.items():
        assert abs(draws_of(fit, name).mean() - mean) < 0.25 * sd, name
        assert draws_of(fit, name).std() == pytest.approx(sd, rel=0.2), name


def test_the_sp500_with_leverage_is_stochvols():
    fit = sz.fit(sz.StochasticVolatility(sp500_returns(), "normal", leverage=True), seed=1)
    published = {"mu": (-0.547, 0.121), "phi": (0.9573, 0.0069), "sigma": (0.3265, 0.0246), "rho": (-0.710, 0.038)}
    assert_near(fit, published)
    assert fit.backend == "gibbs"
    assert "Falls raise it more" in fit.headline()


@pytest.mark.parametrize(
    "backend",
    [
        "gibbs",
        pytest.param("importance", marks=pytest.mark.slow),
        pytest.param("particle-gibbs", marks=pytest.mark.slow),
    ],
)
def test_the_pound_under_the_literatures_priors_is_stochvols_and_is_saved(backend, data_folder, tmp_path):
    pm, y = stacks.pymc(), pd.read_csv(data_folder / "studies/pound_dollar.csv").iloc[:, -1]
    priors = {"phi": 2 * pm.Beta.dist(20, 1.5) - 1, "sigma": pm.math.sqrt(pm.InverseGamma.dist(2.5, 0.025))}
    fit = sz.fit(sz.StochasticVolatility(y - y.mean(), "normal", priors=priors), backend, seed=1)
    assert abs(draws_of(fit, "mu").mean() + 0.88) < 0.25 * 0.31
    assert_near(fit, {"phi": (0.9781, 0.0105), "sigma": (0.157, 0.031)})
    fit.save(tmp_path / "fit.nc")
    loaded = sz.load(tmp_path / "fit.nc").model
    for name in priors:
        np.testing.assert_array_equal(loaded.priors[name].rows, fit.model.priors[name].rows)


@pytest.mark.slow
@pytest.mark.parametrize("case", AWKWARD)
def test_unrelated_samplers_agree_on_awkward_data(case):
    model = sz.StochasticVolatility(awkward(case) + 0.3, leverage=True, mean="constant")
    importance = sz.fit(model, "importance", seed=1, draws=500)
    for backend in ("gibbs", "particle-gibbs"):
        assert_agree(sz.fit(model, backend, seed=1), importance)


def test_leave_one_out_terms_are_ratios_of_likelihoods():
    y, theta = levered(40), np.array([[0.1, 0.9, 0.4, -0.7, 0.2, 6.0]])
    model = sz.StochasticVolatility(y, leverage=True, mean="constant")
    terms = model.leave_one_out(model.likelihood().space.split(theta))[0]
    for t in (0, 17, 39):
        without = model.with_data(np.where(np.arange(40) == t, np.nan, y)).likelihood().log_likelihood(theta)
        assert terms[t] == pytest.approx((model.likelihood().log_likelihood(theta) - without)[0], abs=1e-5)


def test_a_last_fall_raises_the_forecast_by_the_closed_form():
    y = np.r_[levered(30), -2.0]
    model, count = sz.StochasticVolatility(y, "normal", leverage=True, mean="ar1"), 20_000
    known = {"mu": 0.0, "phi": 0.9, "sigma": 0.4, "rho": -0.7, "intercept": 0.1, "ar": 0.5}
    draws = {name: np.full(count, x) for name, x in known.items()} | {"log_variance": np.zeros((count, len(y)))}
    (sd, first), (_, second) = model.findings(draws, {})._steps(2, None, np.random.default_rng(1))
    assert_mean(np.log(sd**2), 0.4 * -0.7 * (y[-1] - 0.1 - 0.5 * y[-2]))
    assert_mean(first, 0.1 - 1.0)
    assert_mean(second, 0.1 + 0.5 * -0.9)


def test_the_online_filter_goes_on_as_if_it_had_seen_it_all(tmp_path):
    y = levered(60)
    y[55] = np.nan
    early = sz.StochasticVolatility(y[:50], leverage=True, mean="ar1")
    whole, online = (
        sz.OnlineFilter(m, particles=300, seed=1) for m in (early.with_data(y, **early.resolved_arguments()), early)
    )
    online.save(tmp_path / "filter.npz")
    online = sz.OnlineFilter.load(tmp_path / "filter.npz")
    last = [online.update(value) for value in y[50:]][-1]
    assert online.log_score == pytest.approx(whole.log_score)
    assert {"rho", "intercept", "ar"} <= set(last.index)


@pytest.mark.slow
def test_no_asymmetry_is_claimed_where_there_is_none():
    for model in (sz.StochasticVolatility(volatile(300), leverage=True), sz.Garch(volatile(300), asymmetric=True)):
        assert "do not show" in sz.fit(model, seed=1, draws=300).headline()


@pytest.mark.parametrize(("arguments", "cause"), [({"mean": "ar2"}, "mean"), ({"leverage": "yes"}, "True or False")])
def test_bad_options_are_refused(arguments, cause):
    with pytest.raises(sz.InputError, match=cause):
        sz.StochasticVolatility(volatile(50), **arguments)
