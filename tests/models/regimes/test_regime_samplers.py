import itertools
import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import shiftzoo as sz
from checks import assert_mean, draws_of
from shiftzoo.models.regimes import gibbs, states

RNG = np.random.default_rng(0)
X = RNG.normal(size=90)
Y = np.tile(np.repeat([0.0, 2.0], 15), 3) + 0.5 * X + RNG.normal(size=90)
EVERYTHING = ("mean", "variance", "ar", "factors")
# With more than one lag, statsmodels takes a switching variance from an earlier regime than the present one.
SHAPES = [
    (2, 0, ("mean",)),
    (3, 0, ("mean", "variance", "factors")),
    (5, 0, ("variance",)),
    (2, 1, EVERYTHING),
    (3, 2, ("mean", "ar")),
    (2, 4, ("mean",)),
    (2, 3, ("ar",)),
]


def point_of(model, seed):
    """A draw of the prior, as the likelihood's row of parameters and by name."""
    likelihood = model.likelihood()
    drawn = model.draw_prior(np.random.default_rng(seed))
    # Under a tiny sigma, statsmodels' densities underflow.
    drawn |= {name: np.maximum(drawn[name], 1.0) for name in ("sigma", "sigma_lowest") if name in drawn}
    theta = likelihood.space.join(drawn).astype(float)
    named = likelihood.space.split(theta) | likelihood.derived(theta)
    return theta, {name: values[0] for name, values in named.items()}


def statsmodels_at(named, regimes, order, switching):
    how = {f"switching_{theirs}": ours in switching for ours, theirs in (("mean", "trend"), ("variance", "variance"))}
    how |= {"exog": X, "switching_exog": "factors" in switching}
    if order:
        peer = MarkovAutoregression(Y, regimes, order, switching_ar="ar" in switching, **how)
    else:
        peer = MarkovRegression(Y, regimes, **how)

    def value(name):
        if moved := re.fullmatch(r"p\[(\d)->(\d)\]", name):
            return named["transition"][int(moved[1]), int(moved[2])]
        quantity, regime = re.fullmatch(r"([\w.]+)(?:\[(\d)\])?", name).groups()
        if quantity.startswith("ar.L"):
            values = named["ar"][..., int(quantity[4:]) - 1]
        else:
            values = {"const": named["mean"], "x1": named["beta"][..., 0], "sigma2": named["sigma"] ** 2}[quantity]
        return np.broadcast_to(values, regimes)[int(regime or 0)]

    return peer.smooth([value(name) for name in peer.param_names], cov_type="none")


@pytest.mark.parametrize(("regimes", "order", "switching"), SHAPES)
@settings(max_examples=4)
@given(seed=st.integers(0, 1000))
def test_the_likelihood_and_the_probabilities_are_statsmodels(regimes, order, switching, seed):
    first = {"mean": "mean", "variance": "sigma", "ar": "partial_1"}[switching[0]]
    model = sz.MarkovSwitching(Y, regimes, order, switching, {"x": X}, order_by=first)
    theta, named = point_of(model, seed)
    peer = statsmodels_at(named, regimes, order, switching)
    likelihood = model.likelihood()
    assert likelihood.log_likelihood(theta)[0] == pytest.approx(peer.llf, rel=1e-9)
    for smoothed, theirs in (
        (True, peer.smoothed_marginal_probabilities),
        (False, peer.filtered_marginal_probabilities),
    ):
        ours = states.probabilities(theta, likelihood.y, likelihood.form, smoothed)
        np.testing.assert_allclose(ours[order:], theirs, atol=1e-8)


@pytest.mark.parametrize("noise", ["student-t", "poisson"])
def test_other_noises_and_a_gap_match_enumeration(noise):
    y = np.array([1, 0, 2, np.nan, 7, 5, 9, 1, 2, 6])
    model = sz.MarkovSwitching(y, noise=noise)
    theta, named = point_of(model, 1)
    paths = np.array(list(itertools.product(range(2), repeat=len(y))))
    if noise == "poisson":
        terms = stats.poisson.logpmf(y, named["rate"][paths])
    else:
        terms = stats.t.logpdf(y, named["nu"], named["mean"][paths], named["sigma"])
    transition = named["transition"]
    first = np.linalg.matrix_power(transition, 10_000)[0, paths[:, 0]]
    joint = np.nansum(terms, axis=1) + np.log(first) + np.log(transition[paths[:, :-1], paths[:, 1:]]).sum(axis=1)
    likelihood = model.likelihood()
    assert likelihood.log_likelihood(theta)[0] == pytest.approx(special.logsumexp(joint))
    exact = special.softmax(joint) @ paths
    np.testing.assert_allclose(states.probabilities(theta, y, likelihood.form, True)[:, 1], exact, atol=1e-9)
    drawn = likelihood.draw_latents(np.repeat(theta, 4000, axis=0), np.random.default_rng(2))["state"]
    assert_mean(
        np.diff(drawn).astype(bool).sum(axis=1), special.softmax(joint) @ np.diff(paths).astype(bool).sum(axis=1)
    )


def test_hamiltons_published_fit_and_his_recessions(data_folder):
    table = pd.read_csv(data_folder / "studies/hamilton_gnp.csv", index_col=0, parse_dates=True)
    model = sz.MarkovSwitching(table["growth"], order=4)
    estimate = model.mle()
    assert estimate.loglike == pytest.approx(-181.26339, abs=1e-4)
    found = estimate.params[["mean[0]", "mean[1]", "stay[0]", "stay[1]"]]
    np.testing.assert_allclose(found, [-0.3588, 1.1635, 0.7547, 0.9041], atol=2e-4)
    assert estimate.params["sigma"] ** 2 == pytest.approx(0.5914, abs=2e-4)
    fit = sz.fit(model, seed=1)
    assert fit.diagnose().ok
    ours, his = (((low[0] > 0.5) == table["recession"]).iloc[4:].mean() for low in (fit.regimes(), estimate.regimes))
    assert ours > his - 0.03


def test_the_published_fit_of_three_variances(data_folder):
    returns = pd.read_csv(data_folder / "studies/excess_returns.csv")["excess_return"]
    estimate = sz.MarkovSwitching(returns, 3, switching="variance").mle()
    assert estimate.loglike == pytest.approx(1001.90, abs=0.01)
    variances = estimate.params[["sigma[0]", "sigma[1]", "sigma[2]"]] ** 2
    np.testing.assert_allclose(variances, [0.00123, 0.00399, 0.0311], rtol=0.005)


def small(**arguments):
    priors = {"mean_centre": pm.Normal.dist(0, 0.5), "mean_gap": pm.LogNormal.dist(0.7, 0.3)}
    return sz.MarkovSwitching(Y[5:29], priors=priors | {"sigma": pm.LogNormal.dist(0, 0.3)}, **arguments)


@pytest.mark.thorough
def test_a_sweep_passes_the_joint_test():
    result = sz.geweke_joint(small(order=1), steps=1000, seed=1, progress=False)
    assert result.ok, result


@pytest.mark.thorough
def test_a_sweep_that_misreads_the_series_fails_it(monkeypatch):
    right = gibbs.sweep.run

    def wrong(z, draws, thinning, jumps, setting, rng):
        return right(z, draws, thinning, jumps, setting._replace(series=1.2 * setting.series), rng)

    monkeypatch.setattr(gibbs.sweep, "run", wrong)
    assert not sz.geweke_joint(small(), steps=500, seed=1, progress=False).ok


@pytest.mark.thorough
def test_the_evidence_is_the_mean_likelihood_under_the_prior():
    """The ordered prior is proper, so it needs no count of the labellings."""
    model, rng = small(), np.random.default_rng(1)
    likelihood = model.likelihood()
    theta = np.vstack([likelihood.space.join(model.draw_prior(rng)) for _ in range(5000)]).astype(float)
    fit = sz.fit(model, "importance", seed=1, check=False)
    ratios = np.exp(likelihood.log_likelihood(theta) - fit.log_evidence)
    assert_mean(ratios, 1.0, fit.log_evidence_error)


@pytest.mark.parametrize("backend", ["gibbs", "importance"])
def test_labels_never_switch_even_where_the_regimes_overlap(backend):
    fit = sz.fit(sz.MarkovSwitching(X, 3), backend, draws=200, seed=1, check=False)
    assert (np.diff(draws_of(fit, "mean")) > 0).all()
