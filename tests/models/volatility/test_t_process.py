import numpy as np
import pytest
from scipy import special, stats

import shiftzoo as sz
from checks import AWKWARD, assert_agree, assert_mean, awkward, draws_of, volatile
from shiftzoo import extend
from shiftzoo.inference.particles import loops
from shiftzoo.inference.particles.sequential import bootstrap
from shiftzoo.models.core.target import Target
from shiftzoo.models.volatility import basis

A, B, GAMMA, LENGTH, SIGMA, NU = 0.7, -0.2, 1.0, 2.0, 0.25, 5.0
SHORT = np.array([0.3, -1.9, 2.4, 0.2, -0.1, 1.1, -2.8, 0.4])


def kernel(first, second, length=LENGTH):
    return np.exp(-((first[..., :, None, :] - second[..., None, :, :]) ** 2).sum(axis=-1) / length**2)


def full_conditional(nu, count=100_000):
    """Paths from the exact t-process, each step conditioned on the whole past. Gives them and their log weights."""
    rng, lagged = np.random.default_rng(0), np.r_[0, SHORT[:-1]]
    # With the scale drawn first the process is Gaussian, and the path's own noise is not scaled.
    amplitude = GAMMA * ((nu - 2) / rng.chisquare(nu, count) if np.isfinite(nu) else np.ones(count))
    v, inputs, residuals = np.empty((count, len(SHORT) + 1)), np.empty((count, 0, 2)), np.empty((count, 0, 1))
    v[:, 0] = rng.normal(size=count)
    for t, x in enumerate(lagged):
        inputs = np.concatenate([inputs, np.column_stack([v[:, t], np.full(count, x)])[:, None]], axis=1)
        covariance = amplitude[:, None, None] * kernel(inputs, inputs) + SIGMA**2 * np.eye(t + 1)
        gain = np.linalg.solve(covariance[:, :t, :t], covariance[:, :t, t:])
        sd = np.sqrt(covariance[:, t, t] - (gain * covariance[:, :t, t:]).sum(axis=(1, 2)))
        residual = (gain * residuals).sum(axis=(1, 2)) + sd * rng.normal(size=count)
        residuals = np.concatenate([residuals, residual[:, None, None]], axis=1)
        v[:, t + 1] = A * v[:, t] + B * x + residual
    return v[:, 1:], stats.t.logpdf(SHORT, nu, scale=np.exp(v[:, 1:] / 2) * np.sqrt(1 - 2 / nu)).sum(axis=1)


@pytest.mark.parametrize(("length", "tolerance"), [(1.5, 0.04), (3.0, 1e-3), (6.0, 1e-6)])
def test_the_basis_reproduces_the_kernel(length, tolerance):
    points = np.random.default_rng(0).uniform(-2, 2, (50, 2))
    features = basis.features(*points.T, np.array(length)).T
    np.testing.assert_allclose(features.T @ features, kernel(points, points, length), atol=tolerance)


@pytest.mark.parametrize("nu", [NU, np.inf])
@pytest.mark.thorough
def test_the_filter_and_the_joint_density_match_the_full_conditional(nu):
    paths, log_weights = full_conditional(nu)
    weights = special.softmax(log_weights)
    known = [A, B, GAMMA, LENGTH, SIGMA]
    model = sz.TProcessVolatility(SHORT, nu=nu, scale=1.0)

    rng = np.random.default_rng(1)
    runs = [bootstrap(model.dynamics(), known, 2000, rng)[:, loops.SCORE].sum() for _ in range(20)]
    exact = special.logsumexp(log_weights) - np.log(len(weights))
    assert_mean(np.exp(np.array(runs) - exact), 1, np.sqrt(np.sum(weights**2)))

    joint = model.joint_likelihood()
    theta = np.column_stack([np.tile(known, (50_000, 1)), rng.normal(size=(50_000, joint.space.size - 5))])
    ours, drawn = special.softmax(joint.log_likelihood(theta)), joint.draw_latents(theta, rng)["log_variance"]
    mean = weights @ paths
    error = np.sqrt(weights**2 @ (paths - mean) ** 2 + ours**2 @ (drawn - mean) ** 2)
    assert (abs(ours @ drawn - mean) < 4.5 * error).all()


@pytest.mark.parametrize(
    ("backend", "noise", "draws"),
    [
        ("auto", "t", 4000),
        pytest.param("nuts", "t", 400, marks=pytest.mark.slow),
        pytest.param("auto", "normal", 4000, marks=pytest.mark.slow),
    ],
)
@pytest.mark.thorough
def test_a_sampler_matches_weighted_draws_from_the_prior(backend, noise, draws):
    model, rng = sz.TProcessVolatility(SHORT, noise), np.random.default_rng(1)
    fit = sz.fit(model, backend, seed=1, draws=draws, chains=2, tune=300)
    assert fit.backend == backend.replace("auto", "particle-gibbs")
    count, y = 100_000, SHORT / model.scale
    known = {name: prior.draw(count, rng)[:, 0] for name, prior in model.priors.items()}
    nu, v, log_weights = known.get("nu", np.full(count, 1e9)), rng.normal(size=count), 0
    f = np.sqrt(known["gamma"] * (nu - 2) / rng.chisquare(nu))[:, None] * rng.normal(size=(count, basis.SIZE))
    for x, value in zip(np.r_[0, y[:-1]], y, strict=True):
        bend = (f * basis.features(v, np.array(x), known["length_scale"])).sum(axis=1)
        v = known["a"] * v + known["b"] * x + bend + known["sigma"] * rng.normal(size=count)
        log_weights += stats.t.logpdf(value, nu, scale=np.exp(v / 2) * np.sqrt(1 - 2 / nu))
    weights = special.softmax(log_weights)
    for name, values in known.items():
        assert_mean(draws_of(fit, name), weights @ values, np.sqrt(weights**2 @ (values - weights @ values) ** 2))


def test_the_joint_gradient_is_right():
    y = volatile(25)
    y[4] = np.nan
    target = Target(sz.TProcessVolatility(y).joint_likelihood(), 25)
    z = 0.5 * np.random.default_rng(0).normal(size=target.space.size)
    slopes = [
        (target.value_and_gradient(z + h)[0] - target.value_and_gradient(z - h)[0]) / 2e-5
        for h in 1e-5 * np.eye(len(z))
    ]
    np.testing.assert_allclose(target.value_and_gradient(z)[1], slopes, atol=1e-5)


def nonlinear(length):
    """A moderate fall raises the variance, and a large one or a rise does not."""
    rng, v, x = np.random.default_rng(3), 0.0, [0.0]
    for _ in range(length):
        v = 0.5 * v + 2.2 * np.exp(-((x[-1] + 1) ** 2) / 1.5) - 1 + 0.15 * rng.normal()
        x.append(np.exp(v / 2) * rng.normal())
    return np.array(x[1:])


@pytest.mark.slow
def test_it_predicts_a_nonlinear_series_better_than_the_linear_model():
    y = nonlinear(700)
    ours = sz.fit(sz.TProcessVolatility(y), "particle", seed=1, chains=2, draws=200)
    linear = sz.fit(sz.StochasticVolatility(y), "particle", seed=1, chains=2, draws=10)
    gain = (ours.history()["log_score"] - linear.history()["log_score"]).iloc[200:]
    assert gain.mean() > 3 * gain.sem()
    left, middle, right = ours.learned_function(0.0, [-3, -1, 1.5])["mean"]
    assert middle > max(left, right) + 0.7
    assert len(ours.plot("function").axes) == 3
    filtered = ours.volatility("filtered")["median"]
    assert np.corrcoef(np.log(filtered), ours.history()["log_variance"])[0, 1] > 0.9


@pytest.mark.parametrize("factor", [100, 0.001])
def test_rescaling_changes_only_the_level(factor):
    plain, scaled = (
        sz.fit(sz.TProcessVolatility(volatile(40) * f), "particle", seed=1, draws=20, particles=200)
        for f in (1, factor)
    )
    np.testing.assert_allclose(draws_of(scaled, "b"), draws_of(plain, "b"), atol=1e-6)
    np.testing.assert_allclose(
        draws_of(scaled, "log_variance") - 2 * np.log(factor), draws_of(plain, "log_variance"), atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data_give_the_linear_models_volatility_or_a_named_collapse(case):
    y = awkward(case)
    fit = sz.fit(sz.TProcessVolatility(y), "particle", seed=1, draws=100, particles=100 if case == "outlier" else 500)
    assert np.isfinite(draws_of(fit, "log_variance")).all()
    if case == "outlier":
        assert "collapsed at 100" in str(fit.diagnose())
        return
    ours, linear = fit.volatility()["median"], sz.fit(sz.StochasticVolatility(y), seed=1, draws=250).volatility()
    assert ours.between(linear["lower"], linear["upper"]).mean() > 0.9


@pytest.mark.slow
def test_particle_gibbs_agrees_with_a_long_clean_run_of_nuts():
    model = sz.TProcessVolatility(volatile(120, 0.7, 0.6), priors={"gamma": extend.gamma(2.0, 60.0)})
    nuts = sz.fit(model, "nuts", draws=2500, target_accept=0.98, seed=1)
    assert nuts.diagnose().ok, nuts.diagnose()
    assert_agree(sz.fit(model, draws=2500, seed=2), nuts)


def test_its_onward_predictions_are_the_filters_given_the_same_function():
    y, rng = volatile(30), np.random.default_rng(1)
    model, count = sz.TProcessVolatility(y, nu=NU, scale=1.3), 200
    weights, last = 0.3 * rng.normal(size=basis.SIZE), 0.2
    known = {"a": A, "b": B, "length_scale": LENGTH, "sigma": SIGMA, "basis_weights": weights}
    draws = {name: np.array([x] * count) for name, x in known.items()} | {"log_variance": np.full((count, 29), last)}
    v, x = np.array(last - 2 * np.log(1.3)), np.array(y[28] / 1.3)
    onward = (
        A * v
        + B * x
        + weights @ basis.features(v, x, np.array(LENGTH))
        + SIGMA * stats.norm.ppf((np.arange(999) + 0.5) / 999)
    )
    expected = stats.t.pdf(y[29], NU, scale=1.3 * np.exp(onward / 2) * np.sqrt(1 - 2 / NU)).mean()
    assert_mean(np.exp(model.predict_onward(draws, rng).log_density[:, 29]), expected, 1e-4)
