import numpy as np
import pandas as pd
import pytest
from arch.data import nasdaq
from scipy import integrate, stats
from scipy.signal import lfilter
from statsmodels.tsa.stattools import adfuller

import shiftzoo as sz
from checks import assert_mean, draws_of

RUN_UP = nasdaq.load()["Adj Close"]["1999-10-19":"2000-03-10"]


def bubble(seed):
    rng, y = np.random.default_rng(seed), [100.0]
    for t in range(1, 120):
        y.append((1.05 if 60 < t <= 80 else 1) * y[-1] + rng.normal())
    return np.array(y)


def test_the_nasdaq_values():
    estimate = sz.ExponentialTrend(RUN_UP, order=2).least_squares()
    assert estimate.w == pytest.approx(0.99468235, abs=1e-8)
    assert pytest.approx(8303.136, abs=1e-3) == estimate.P0
    np.testing.assert_allclose(estimate.a, [-0.09505078, -0.13644739], atol=1e-8)
    np.testing.assert_allclose(estimate.weights, [0.89963157, -0.04190206, 0.13572181], atol=1e-8)
    assert estimate.growth == pytest.approx(estimate.w)
    np.testing.assert_allclose(
        estimate.trend, estimate.P0 + (RUN_UP.iloc[0] - estimate.P0) * estimate.w ** np.arange(100)
    )
    assert estimate.moving_average.iloc[3] == pytest.approx(
        estimate.P0 + estimate.weights @ (RUN_UP.iloc[2::-1] - estimate.P0)
    )


def test_aic_finds_the_order_that_leaves_white_residuals():
    y = lfilter([1], [1, -0.2, 0.6], np.random.default_rng(1).normal(size=600)).cumsum()
    assert sz.ExponentialTrend(y).order == 2
    assert sz.ExponentialTrend(y).least_squares().whiteness > 0.01 > sz.ExponentialTrend(y, 0).least_squares().whiteness


@pytest.mark.parametrize("y", [3 + 0.1 * np.arange(50), np.full(50, 2.0)])
def test_w_of_exactly_one_gives_no_nan(y):
    model = sz.ExponentialTrend(y, order=1)
    estimate = model.least_squares()
    assert (estimate.w, estimate.P0) == (1, np.inf)
    assert np.isfinite([*estimate.weights, estimate.intercept, estimate.whiteness]).all()
    np.testing.assert_allclose(estimate.trend, y)
    np.testing.assert_allclose(
        sz.fit(model, seed=1).forecast(2)["mean"], y[-1] + (y[1] - y[0]) * np.array([1, 2]), rtol=1e-6
    )


@pytest.mark.parametrize("backend", ["exact", "gibbs", "nuts", "importance"])
def test_the_posterior_matches_dense_integration(backend):
    y = RUN_UP.to_numpy()[:25] / 100
    model = sz.ExponentialTrend(y, order=0)
    prior, x, steps = model.priors["sigma"], y[:-1] - y[0], np.diff(y)
    signal = model.priors["drift"].scale ** 2 + np.outer(x, x)

    def joint(sigma):
        covariance = signal + sigma**2 * np.eye(24)
        gain = np.linalg.solve(covariance, x)
        density = stats.multivariate_normal.pdf(steps, cov=covariance) * stats.halfnorm.pdf(sigma, scale=prior.scale)
        return density * np.array([1, sigma, 1 + gain @ steps, stats.norm.cdf(gain @ steps / np.sqrt(1 - gain @ x))])

    evidence, *sums = integrate.quad_vec(joint, 0.05 * prior.scale, 4 * prior.scale, epsabs=0, epsrel=1e-9)[0]
    fit = sz.fit(model, backend, seed=1)
    assert fit.diagnose().ok
    for values, total in zip(
        [draws_of(fit, "sigma"), draws_of(fit, "weights")[..., 0], draws_of(fit, "growth") > 1], sums, strict=True
    ):
        assert_mean(values, total / evidence)
    if backend == "exact":
        assert fit.log_evidence == pytest.approx(np.log(evidence), abs=1e-6)


def test_units_change_nothing_and_an_overflow_is_named():
    y = bubble(0)[60:81]
    plain, moved = (sz.fit(sz.ExponentialTrend(series), seed=1) for series in (y, 1e4 * y + 1e9))
    assert plain.probability_explosive > 0.99
    np.testing.assert_allclose(draws_of(moved, "growth"), draws_of(plain, "growth"), rtol=1e-6)
    with pytest.raises(sz.InputError, match="overflows at step"):
        plain.forecast(10_000)


@pytest.mark.parametrize("seed", range(5))
def test_an_episode_is_found_and_dated(seed):
    result = sz.explosive_episodes(bubble(seed))
    [(start, end, alarm, growth, direction)] = result.episodes.itertuples(index=False)
    assert (start, end, direction) == (60, 80, "rise")
    assert sz.explosive_episodes(-np.array(bubble(seed))).episodes["direction"].tolist() == ["fall"]
    assert 60 < alarm < 67
    assert growth == pytest.approx(1.05, abs=0.02)
    assert len(result.plot().axes) == 3


@pytest.mark.slow
@pytest.mark.parametrize("drift", [0, 0.5])
def test_random_walks_seldom_raise_an_alarm(drift):
    walks = (drift + np.random.default_rng(1).normal(size=(150, 120))).cumsum(axis=1)
    assert np.mean([sz.explosive_episodes(walk).windows["alarm"].any() for walk in walks]) <= 0.05


def test_steps_with_momentum_seldom_raise_an_alarm():
    walks = lfilter([1], [1, -0.7], np.random.default_rng(1).normal(size=(100, 120))).cumsum(axis=1)
    assert np.mean([len(sz.explosive_episodes(walk).episodes) > 0 for walk in walks]) <= 0.02 + 3 * 0.014


@pytest.mark.filterwarnings("ignore:adfuller")
@pytest.mark.parametrize("lags", [0, 2])
def test_the_recursive_score_is_the_largest_of_statsmodels_dickey_fuller_scores(lags):
    y = np.array(bubble(0))[30:90]
    score = sz.explosive_episodes(y, 15, method="recursive", lags=lags).windows["score"]
    for end in (14, 35, 59):
        each = [adfuller(y[start : end + 1], lags, autolag=None)[0] for start in range(end - 13)]
        assert score[end] == pytest.approx(max(each))


@pytest.mark.slow
@pytest.mark.parametrize("window", [None, 36])
def test_the_recursive_method_finds_the_known_bubbles_and_says_how_weak_they_are(window, data_folder):
    y = sz.read_series(data_folder / "studies/sp500_price_dividend.csv")
    with pytest.warns(sz.ModelWarning, match="not for so long a series"):
        result = sz.explosive_episodes(y, window, method="recursive")
    assert result.statistic == pytest.approx(4.2069, abs=1e-4)
    assert result.windows["score"].idxmax() == pd.Timestamp("1999-07")
    rises = result.episodes.query("direction == 'rise'")
    for date in ("1929-01", "1998-06"):
        assert ((rises["start"] <= date) & (rises["end"] >= date)).any()


@pytest.mark.thorough
def test_the_recursive_method_dates_a_bubble_and_spares_walks_with_momentum():
    [episode] = sz.explosive_episodes(bubble(0), method="recursive").episodes.itertuples()
    assert (episode.start, episode.end, episode.direction) == (60, 80, "rise")
    walks = lfilter([1], [1, -0.7], np.random.default_rng(1).normal(size=(100, 120))).cumsum(axis=1)
    assert np.mean([len(sz.explosive_episodes(y, method="recursive").episodes) > 0 for y in walks]) <= 0.02 + 3 * 0.014
