import warnings

import numpy as np
import pandas as pd
import pytest
from arch.data import nasdaq, sp500
from scipy import special, stats
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.structural import UnobservedComponents

import shiftzoo as sz
from checks import assert_agree, assert_mean, draws_of
from command import shiftzoo
from shiftzoo.models.core import stacks

FAMILY = [sz.LocalLevel, sz.LinearDrift, sz.SmoothTrend, sz.TrendShift]
Y = np.log(nasdaq.load()["Adj Close"])["2016-01-04":"2016-10-31"]
MARKET = np.log(sp500.load()[["Adj Close"]]).set_axis(["sp500"], axis=1)


def small(model, length=50):
    """Gaps, three slow factors, an event and an offset."""
    rng = np.random.default_rng(2)
    factors = pd.DataFrame(7 + 1e-3 * rng.normal(size=(length, 3)).cumsum(axis=0), columns=list("abc"))
    y = 2 * factors["a"] + 1e-3 * (rng.normal(size=length).cumsum() + rng.normal(size=length))
    y[[0, 9, 10, length - 1]] = np.nan
    more = {"knots": [20]} if model is sz.TrendShift else {}
    return model(y, factors, {"e": 30}, offset=np.linspace(0, 0.01, length), **more)


def dense(model, sigma_obs, sigma_state):
    """Regressors built afresh with the first state's in front, and the covariances of the walk and of the data."""
    t = np.arange(len(model.y))
    reach = np.maximum(t[:, None] - t[1:], 0) if isinstance(model, sz.SmoothTrend) else 1.0 * (t[:, None] >= t[1:])
    hinges = {sz.LocalLevel: [], sz.TrendShift: [t, np.maximum(t - 20, 0)]}.get(type(model), [t])
    x = np.column_stack([t**0, *hinges, model.factors - model.factors.iloc[0], t >= 30])
    walk = sigma_state**2 * reach @ reach.T
    return x, walk, walk + sigma_obs**2 * np.eye(len(t))


def peer_fit(y, trend, exog=None):
    """statsmodels' own maximum, with the coefficients as diffuse states."""
    peer = UnobservedComponents(np.asarray(y), trend, exog=exog, mle_regression=False, use_exact_diffuse=True)
    return peer.fit(peer.fit(method="nm", maxiter=2000, disp=False, xtol=1e-10).params, method="powell", disp=False)


def test_the_nile():
    flow = nile.load().data["volume"]
    estimate, peer = sz.LocalLevel(flow).mle(), peer_fit(flow, "local level")
    np.testing.assert_allclose(estimate.variances, peer.params, rtol=1e-4)
    assert estimate.loglike == pytest.approx(peer.llf, abs=1e-5)


def bends_and_market(knots):
    """In hundreds and about the first day, so that statsmodels' diffuse start keeps its digits."""
    t, market = np.arange(len(Y)), MARKET.loc[Y.index, "sp500"].to_numpy()
    return np.column_stack([*(np.maximum(t - knot, 0) for knot in (0, *knots)), 100 * (market - market[0])])


@pytest.mark.slow
def test_the_nasdaq():
    model = sz.TrendShift(Y.iloc[:190], factors=MARKET)
    assert model.knots == sz.tp_tbsm(Y.iloc[:190])
    estimate = model.mle()
    peer = peer_fit(100 * Y.iloc[:190], "local level", bends_and_market(Y.index.get_indexer(model.knots))[:190])
    np.testing.assert_allclose(1e4 * estimate.variances, peer.params, rtol=1e-3)
    coefficients = peer.smoothed_state[1:, -1]
    np.testing.assert_allclose(estimate.coefficients["estimate"].iloc[-1], coefficients[-1], rtol=1e-4)
    np.testing.assert_allclose(estimate.coefficients["estimate"].iloc[:-1], coefficients[:-1] / 100, rtol=1e-3)
    assert estimate.aic == pytest.approx((-2 * estimate.loglike + 2 * 8) / 190)
    assert len(estimate.residuals) == 190 - 6
    assert np.mean(estimate.residuals**2) == pytest.approx(1)


def test_the_residuals_are_statsmodels_recursive_ones():
    exog = 100 * (MARKET.loc[Y.index] - MARKET.loc[Y.index[0]]).to_numpy()
    estimate = sz.LocalLevel(Y, MARKET).mle()
    peer = UnobservedComponents(Y.to_numpy(), "local level", exog=exog, mle_regression=False, use_exact_diffuse=True)
    np.testing.assert_allclose(
        estimate.residuals, peer.filter(estimate.variances.to_numpy()).standardized_forecasts_error[0, 2:], atol=1e-6
    )


def test_many_knots_keep_the_likelihood_right():
    estimate = sz.TrendShift(Y, MARKET, knots=Y.index[20:200:20]).mle()
    t = np.arange(len(Y))
    x = np.column_stack([t**0, *(np.maximum(t - knot, 0) for knot in range(0, 200, 20)), MARKET.loc[Y.index]])
    covariance = (
        estimate.variances["level"] * np.minimum.outer(t, t)
        + (estimate.variances["obs"] + 1e-18) * np.eye(len(t))
        + 1e-4
    )
    information = x.T @ np.linalg.solve(covariance, x)
    fitted = x @ np.linalg.solve(information, x.T @ np.linalg.solve(covariance, Y))
    expected = stats.multivariate_normal.logpdf(Y, fitted, covariance) - np.linalg.slogdet(information)[1] / 2
    assert estimate.loglike == pytest.approx(expected, abs=1e-5)
    assert np.mean(estimate.residuals**2) == pytest.approx(1)


def test_the_nasdaq_holdout():
    table = sz.holdout(Y, MARKET)
    regressors = bends_and_market(Y.index.get_indexer(sz.tp_tbsm(Y.iloc[:190])))
    peers = {
        "local level": ("local level", regressors[:, -1:]),
        "linear drift": ("local level", regressors[:, [0, -1]]),
        "smooth trend": ("smooth trend", regressors[:, -1:]),
        "trend shift": ("local level", regressors),
    }
    for name, (trend, exog) in peers.items():
        forecast = peer_fit(100 * Y.iloc[:190], trend, exog[:190]).forecast(20, exog=exog[190:]) / 100
        assert table.at[name, "error"] == pytest.approx(np.abs(Y.iloc[190:] - forecast).mean(), rel=2e-3)
    assert table.drop(columns="reason").notna().all(axis=None)


@pytest.mark.parametrize("family", FAMILY)
def test_the_mle_matches_dense_least_squares(family):
    model = small(family)
    estimate = model.mle()
    seen = model.y.notna().to_numpy()
    x, _, covariance = dense(model, *np.sqrt(estimate.variances))
    x, covariance, y = x[seen], covariance[np.ix_(seen, seen)], (model.y - np.linspace(0, 0.01, 50))[seen]
    information = x.T @ np.linalg.solve(covariance, x)
    coefficients = np.linalg.solve(information, x.T @ np.linalg.solve(covariance, y))
    expected = stats.multivariate_normal.logpdf(y, x @ coefficients, covariance) - np.linalg.slogdet(information)[1] / 2
    assert estimate.loglike == pytest.approx(expected, abs=1e-5)
    own = x.shape[1] - len(estimate.coefficients)
    np.testing.assert_allclose(estimate.coefficients["estimate"], coefficients[own:], rtol=1e-5)
    np.testing.assert_allclose(
        estimate.coefficients["se"], np.sqrt(np.diag(np.linalg.inv(information)))[own:], rtol=1e-5
    )


@pytest.mark.parametrize("family", FAMILY)
def test_the_core_matches_dense_algebra(family):
    model, theta = small(family), np.array([1e-3, 4e-4])
    seen = model.y.notna().to_numpy()
    x, walk, covariance = dense(model, *theta)
    mean, sd = np.vstack([prior.rows for prior in list(model.priors.values())[2:]]).T[3:]
    covariance = (covariance + x * sd**2 @ x.T)[np.ix_(seen, seen)]
    gap = (model.observed - np.linspace(0, 0.01, 50) - x @ mean)[seen]
    likelihood = model.likelihood()
    assert likelihood.log_likelihood(theta[None])[0] == pytest.approx(
        stats.multivariate_normal.logpdf(gap, cov=covariance)
    )

    draws = likelihood.draw_latents(np.tile(theta, (4000, 1)), np.random.default_rng(1))
    signal = walk + x * sd**2 @ x.T
    gain = np.linalg.solve(covariance, signal[seen]).T
    expected, variance = x @ mean + gain @ gap, np.diag(signal - gain @ signal[seen])
    paths = sum(model.findings(draws, {})._parts(draws, slice(None)).values()) - np.linspace(0, 0.01, 50)
    for t in (0, 9, 30, 49):
        assert_mean(paths[:, t], expected[t])
        assert_mean((paths[:, t] - expected[t]) ** 2, variance[t])


@pytest.mark.parametrize(("family", "level"), [(sz.LocalLevel, "local level"), (sz.SmoothTrend, "smooth trend")])
def test_the_likelihood_and_forecast_match_statsmodels(family, level):
    y = nile.load().data["volume"].to_numpy(copy=True)
    y[[3, 40, 41]] = np.nan
    pm, state = stacks.pymc(), "sigma_slope" if family is sz.SmoothTrend else "sigma_level"
    model = family(y, priors={"sigma_obs": pm.Uniform.dist(119.99, 120.01), state: pm.Uniform.dist(9.999, 10.001)})
    peer = UnobservedComponents(y, level)
    starts = np.vstack([prior.rows for prior in list(model.priors.values())[2:]])
    peer.ssm.initialize_known(starts[:, 3].copy(), np.diag(starts[:, 4] ** 2))
    result = peer.smooth([120**2, 10**2])
    fit = sz.fit(model, seed=1)
    assert fit.log_evidence == pytest.approx(result.llf_obs.sum(), abs=1e-3)
    expected, forecast = result.get_forecast(10), fit.forecast(10)
    assert (abs(forecast["mean"] - expected.predicted_mean) < 4.5 * expected.se_mean / np.sqrt(4000)).all()
    np.testing.assert_allclose(forecast["sd"], expected.se_mean, rtol=4.5 / np.sqrt(8000))


def test_quadrature_matches_a_plain_grid():
    model = small(sz.LinearDrift)
    scale = model.priors["sigma_obs"].scale
    axis = (np.arange(150) + 0.5) * scale / 60
    theta = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    joint = model.likelihood().log_likelihood(theta) + stats.halfnorm.logpdf(theta, scale=scale).sum(axis=1)
    fit = sz.fit(model, "exact", draws=10_000, seed=1)
    assert fit.log_evidence == pytest.approx(special.logsumexp(joint) + 2 * np.log(scale / 60), abs=1e-5)
    mean = special.softmax(joint) @ theta[:, 0]
    assert_mean(draws_of(fit, "sigma_obs"), mean)
    assert_mean((draws_of(fit, "sigma_obs") - mean) ** 2, special.softmax(joint) @ (theta[:, 0] - mean) ** 2)


@pytest.mark.parametrize("family", [sz.SmoothTrend, sz.TrendShift])
@pytest.mark.parametrize("backend", ["gibbs", "importance", pytest.param("nuts", marks=pytest.mark.slow), "smc2"])
def test_the_samplers_match_exact(family, backend):
    exact, fit = sz.fit(small(family), "exact", seed=1), sz.fit(small(family), backend, seed=1)
    assert fit.diagnose().min_ess > 400
    assert_agree(fit, exact)
    if fit.log_evidence is not None:
        assert abs(fit.log_evidence - exact.log_evidence) < 6 * fit.log_evidence_error


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILY)
def test_the_full_declaration_has_the_same_prior_predictive(family):
    model, pm = small(family), stacks.pymc()
    declared, rng = model.to_pymc(), np.random.default_rng(1)
    theirs = pm.draw(declared["y"], 400, random_seed=1, mode="FAST_COMPILE")[:, -1]
    assert stats.ks_2samp(theirs, [model.simulate({}, rng)["y"][-2] for _ in range(1000)]).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("zero", ["obs", "level"])
def test_the_papers_size_fits_cleanly_with_a_variance_of_zero(zero):
    rng = np.random.default_rng(1)
    shocks = rng.normal(size=191)
    noise = (shocks[1:] + 0.5 * shocks[:-1]).cumsum() if zero == "obs" else shocks[1:] - 0.5 * shocks[:-1]
    y = MARKET["sp500"].reindex(Y.index[:190]) + 0.003 * noise
    events = {f"event {i}": y.index[5 + 7 * i] for i in range(26)}
    model = sz.TrendShift(y, MARKET, events, knots=y.index[22:170:22])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert model.mle().variances[zero] == 0
        # Only autocorrelated noise puts an estimate on its edge, and the model's check rightly objects to it.
        exact = sz.fit(model, seed=1, check=False)
        for backend in ("gibbs", "importance"):
            assert_agree(sz.fit(model, backend, seed=1, check=False), exact)
    assert len(exact.slopes()) == 8
    assert exact.decomposition().shape[1] == 29


def test_the_parts_sum_to_the_fit_and_recover_what_was_put_in():
    rng, t = np.random.default_rng(1), np.arange(190)
    y = 1.5 * MARKET["sp500"].reindex(Y.index[:190]) + 0.05 * (t >= 120) + 0.002 * np.minimum(t, 80)
    y += 1e-3 * (rng.normal(size=190).cumsum() + rng.normal(size=190))
    fit = sz.fit(sz.TrendShift(y, MARKET, {"vote": y.index[120]}, knots=[y.index[80]]), seed=1)
    parts, posterior = fit.decomposition(), fit.idata.posterior.mean(["chain", "draw"])
    assert list(parts) == ["level", "trend", "sp500", "vote"]
    equation = (
        posterior["level"].values
        + posterior["beta"].item() * fit.model.factors["sp500"]
        + parts["trend"]
        + parts["vote"]
    )
    np.testing.assert_allclose(parts.sum(axis=1), equation)
    np.testing.assert_allclose(fit.fitted()["median"], equation, atol=3e-4)
    assert (abs(fit.slopes()["mean"] - [0.002, 0]) < 4 * fit.slopes()["sd"]).all()
    assert abs(fit.attribution().at["vote", "mean"] - 0.05) < 4 * fit.attribution().at["vote", "sd"]
    assert len(fit.plot("decomposition").axes) == 5
    ahead = MARKET.loc[Y.index[190:]].drop(Y.index[192])
    assert fit.forecast(5, factors=ahead).index.equals(ahead.index[:5])
    np.testing.assert_allclose(fit.forecast(5, factors=ahead.to_numpy()[:5]), fit.forecast(5, factors=ahead))
    with pytest.raises(sz.InputError, match=r"to 2016-11-14, but .* to 2016-10-31"):
        fit.forecast(30, factors=ahead)


def test_factors_are_only_carried_forward_and_events_wait_for_an_observed_day():
    y = Y.iloc[:40].mask(Y.index[:40] == "2016-01-19")
    with pytest.warns(sz.DataWarning, match="2 of sp500"):
        model = sz.LocalLevel(y, MARKET.drop(pd.to_datetime(["2016-01-04", "2016-01-07"])), {"holiday": "2016-01-18"})
    assert list(model.factors["sp500"].iloc[[0, 3]]) == list(MARKET["sp500"][["2015-12-31", "2016-01-06"]])
    assert y.index[model.design.assembly.tables["event_effect"]["holiday"].argmax()] == pd.Timestamp("2016-01-20")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"factors": MARKET.assign(twin=2 * MARKET["sp500"] + 1)}, "'sp500' and the factor 'twin' are collinear"),
        ({"factors": MARKET.assign(flat=3.0)}, "'flat' never changes"),
        ({"factors": MARKET["2016-02-01":]}, "'sp500' has no value at or before 2016-01-04"),
        ({"factors": MARKET.tz_localize("UTC")}, "time zone"),
        ({"factors": Y}, "fits y exactly"),
        ({"events": {"a": "2016-03-05", "b": "2016-03-07"}}, "'a' and 'b' both take effect at 2016-03-07"),
        ({"events": {"late": "2017-01-01"}}, "'late' at 2017-01-01 is outside"),
        ({"events": {"early": "2016-01-04"}}, "'early' at 2016-01-04 is outside"),
        ({"events": {"x": "03/04/2016"}}, "'x' is at '03/04/2016'"),
        ({"events": {"x": Y.index[51]}, "knots": Y.index[[50, 51]]}, "slope change.*the event 'x' are collinear"),
        ({"knots": ["2020-01-01"]}, "knot at 2020-01-01"),
        ({"knots": "best"}, "knots must be"),
    ],
)
def test_what_cannot_be_estimated_is_named(arguments, cause):
    with pytest.raises(sz.InputError, match=cause):
        sz.TrendShift(Y, **arguments)


def test_factor_selection_ignores_units():
    factors = MARKET.loc[Y.index].assign(noise=np.random.default_rng(1).normal(size=len(Y)).cumsum())
    table = sz.select_factors(Y, factors)
    assert table.at[0, "factors"] == ["sp500"]
    np.testing.assert_allclose(sz.select_factors(100 * Y, factors * [1e4, 1e-4])["aic"], table["aic"])


def test_one_command_gives_the_attribution_from_two_calendars(tmp_path):
    np.exp(Y).to_csv(tmp_path / "fund.csv")
    np.exp(MARKET.drop(Y.index[[5, 50]])).assign(other=1).to_csv(tmp_path / "market.csv")
    (tmp_path / "events.csv").write_text("name,date\nvote,2016-06-24\n")
    flags = [
        "--log",
        "--factors",
        tmp_path / "market.csv",
        "--factor-column",
        "sp500",
        "--events",
        tmp_path / "events.csv",
    ]
    result = shiftzoo("fit", "trend-shift", tmp_path / "fund.csv", *flags, "--json", "--seed", 1).json
    assert list(result["attribution"]) == ["level", "trend", "sp500", "vote"]
    assert sum(row["mean"] for row in result["attribution"].values()) == pytest.approx(Y.iloc[-1] - Y.iloc[0], abs=3e-3)
    assert any("2 of sp500" in note for note in result["notes"])
