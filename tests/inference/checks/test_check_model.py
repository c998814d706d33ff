"""Each misfit is named, its advice works when it is followed, and a suitable model is left in peace."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.datasets import nile

import shiftzoo as sz
from benchmarks.studies import made_up as m
from benchmarks.studies.honesty import near
from command import shiftzoo
from shiftzoo import extend
from shiftzoo.datasets import coal_disasters
from shiftzoo.inference.checks import residual_tests as tests
from shiftzoo.models import MODELS
from shiftzoo.models.core import stacks, thresholds
from zoo import example


def made(maker, seed=1, length=200):
    return maker(np.random.default_rng(seed), length)


def quick(model, y, **arguments):
    return sz.fit(model(y, **arguments), seed=1, draws=250)


MISFITS = {
    "season": (sz.SegmentedTrend, m.steps([0, 3], season=5), "season of 12 steps"),
    "weekend dips": (sz.MeanShift, m.steps(season=[0, 0, 0, 0, 0, -12, -12]), "season of 7 steps"),
    "dips set aside": (sz.SegmentedTrend, m.steps(season=[0, 0, 0, 0, 0, -30, -30]), "season of 7 steps"),
    "season in a level": (sz.LocalLevel, m.forecastable(0.1, season=3), "season of 12 steps"),
    "red noise": (sz.MeanShift, m.steps(noise=m.red(0.7)), "wanders|autocorrelated"),
    "ramp": (sz.PoissonSwitchpoint, m.counts([10], factor=lambda rng, t: 1 + t / 100), "smooth trend"),
    "three rates": (sz.PoissonSwitchpoint, m.counts([20, 30, 45]), "one switch"),
    "drift": (sz.LocalLevel, m.forecastable(slope=1), "LinearDrift"),
    "t noise": (sz.LocalLevel, m.steps(noise=m.heavy), "heavy tails|wild"),
    "skew": (sz.MeanShift, m.steps(noise=m.skewed), "heavy tails|wild"),
    "one bad value": (sz.LocalLevel, m.spoiled(m.steps(), 300, place=0.5), "wild.*at 99"),
    "fill values": (sz.MeanShift, m.spoiled(m.steps([0, 6]), -5000, 5, 0.2), "5 times in a row from 39"),
    "variance": (sz.LocalLevel, m.variances([1, 2.2]), "times as large after"),
    "overdispersion": (sz.PoissonSwitchpoint, m.counts([20], size=10), "overdispersed.*unit="),
    "underdispersion": (sz.PoissonSwitchpoint, lambda rng, n: m.Series(rng.binomial(10, 0.8, n), []), "underdispersed"),
    "rounding": (sz.LocalLevel, lambda rng, n: m.Series(np.round(20 + 0.4 * m.white(rng, n)), []), "rounded"),
    "zeros": (sz.MeanShift, m.counts([0.1]), "exactly zero"),
    "shares": (sz.PoissonSwitchpoint, m.shares([0.1, 0.14], 1000), "look like shares"),
    "momentum": (sz.Garch, m.returns("garch", momentum=0.5), "autocorrelated"),
    "a mean": (sz.Garch, m.returns("garch", mean=0.6), "above their predictions"),
    "parabola": (sz.ExponentialTrend, m.curve(lambda x: 400 * x**2), "parabola"),
}


@pytest.mark.parametrize("name", MISFITS)
def test_a_misfit_is_named_first(name):
    model, maker, words = MISFITS[name]
    with pytest.warns(sz.ModelWarning, match=words):
        fit = quick(model, made(maker).y)
    check = fit.check_model()
    assert check.ok is False
    assert pd.Series(check.problems[:1]).str.contains(words).all()
    assert not check.table["ok"].all()
    assert check.problems[0] in str(fit)


@pytest.mark.parametrize(
    ("name", "backend"),
    [(n, sz.backends_for(example(n))[0]) for n in MODELS if n != "t-process-volatility"]
    + [("t-process-volatility", "particle"), ("mean-shift", "gibbs"), ("local-level", "dual")],
)
@pytest.mark.thorough
def test_every_model_is_checked_and_its_priors_are_scaled(name, backend):
    fit = sz.fit(example(name), backend, seed=1, draws=100)
    check, sensitivity = fit.check_model(), sz.prior_sensitivity(fit)
    assert check.residuals.count() >= fit.model.scored.sum() - 2
    assert 0.7 < check.residuals.std() < 1.3
    assert len(check.plot().axes) == 3
    assert sensitivity.index.equals(fit.summary().index)
    assert (sensitivity[["prior", "likelihood"]] >= 0).all(axis=None)


def test_the_classic_series_suit_their_models_and_the_check_can_be_turned_off():
    flow = nile.load().data["volume"]
    with warnings.catch_warnings():
        warnings.simplefilter("error", sz.ModelWarning)
        for model in (
            sz.PoissonSwitchpoint(coal_disasters()),
            sz.MeanShift(flow),
            sz.SegmentedTrend(flow),
            sz.LocalLevel(flow),
        ):
            assert sz.fit(model, seed=1).check_model().ok
        unsuited = sz.fit(sz.MeanShift(np.arange(100.0) + flow / 100), seed=1, check=False)
    assert (unsuited.diagnose().ok, unsuited.check_model().ok) == (True, False)


@pytest.mark.thorough
def test_each_test_holds_its_size_on_white_noise():
    rng, labels, trials = np.random.default_rng(1), pd.RangeIndex(100), 1000
    times, one, p_values = np.arange(100.0), np.zeros(100, int), []
    for z in rng.standard_normal((trials, 100)):
        found = [tests.wild_values(z, labels, 0)[0], tests.season(z, times), tests.autocorrelation(z), tests.mean(z)]
        found += [tests.trend(z, times, one, False), tests.another_change(z, labels, one), tests.spread(z)]
        p_values.append(
            {misfit.kind: misfit.p_value for misfit in (*found, *tests.changing_variance(z, labels), *tests.shape(z))}
        )
    rejected = (pd.DataFrame(p_values) < 0.02).mean()
    assert (rejected < 0.02 + 3 * np.sqrt(0.02 / trials)).all(), rejected
    assert (pd.DataFrame(p_values) < thresholds.ALPHA).any(axis=1).mean() < 0.03


def test_a_small_misfit_in_a_long_series_is_let_be():
    z = m.red(0.05)(np.random.default_rng(1), 50_000)
    misfit = tests.autocorrelation(z)
    assert (misfit.p_value < 1e-10, misfit.seen) == (True, "")


@pytest.mark.parametrize(
    ("model", "y", "priors", "name"),
    [
        (sz.PoissonSwitchpoint, made(m.counts([50, 70])).y, {"rate_before": extend.gamma(2, 1)}, "rate_before"),
        (sz.MeanShift, 50 + made(m.steps()).y, {"segment_mean": extend.normal(0, 5)}, "segment_mean"),
        (sz.LocalLevel, made(m.steps()).y, {"sigma_obs": extend.log_normal(0.2, 0.2)}, "sigma_obs"),
    ],
)
def test_a_prior_in_conflict_is_named(model, y, priors, name):
    assert f"put {name} near" in quick(model, y, priors=priors).check_model().problems[-1]


def test_a_bayes_factor_that_rests_on_the_vague_prior_says_so():
    y = np.tile([1, 0, 3, 2, 4, 1, 3, 2], 20) + np.repeat([0, 1], 80)
    fit = quick(sz.PoissonSwitchpoint, y)
    assert (fit.changepoints, fit.bayes_factor < 3) == ([], True)
    assert "less vague prior" in fit.headline()
    assert quick(
        sz.PoissonSwitchpoint, y, priors=dict.fromkeys(["rate_before", "rate_after"], extend.gamma(2, 1))
    ).changepoints


def test_power_scaling_tells_a_weak_prior_from_a_conflicting_and_a_dominant_one():
    y, x = np.random.default_rng(1).normal(size=(2, 100))
    for prior, expected in [
        ((0, 10), ""),
        ((0, 0.3), "prior and data pull apart"),
        ((2, 0.003), "the prior dominates"),
    ]:
        fit = sz.fit(sz.LocalLevel(y + 2 * x, {"x": x}, priors={"beta": extend.normal(*prior)}), seed=1)
        assert sz.prior_sensitivity(fit).at["beta[x]", "diagnosis"].startswith(expected[:9])
        assert bool(sz.prior_sensitivity(fit).at["beta[x]", "diagnosis"]) == bool(expected)
    terms = fit.add_groups("log_prior").idata.log_prior
    np.testing.assert_allclose(terms["beta"], stats.norm.logpdf(fit.idata.posterior["beta"], *prior), atol=1e-8)
    np.testing.assert_allclose(
        terms["sigma_obs"],
        stats.halfnorm.logpdf(fit.idata.posterior["sigma_obs"], 0, fit.model.priors["sigma_obs"].scale),
    )


@pytest.mark.slow
def test_a_plain_pymc_model_is_not_called_suitable_and_has_a_sensitivity():
    pm = stacks.pymc()
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean", 0, 0.3), observed=[5.0] * 10)
    fit = sz.fit(model, seed=1)
    assert fit.check_model().ok is None
    assert sz.prior_sensitivity(fit).at["mean", "diagnosis"] == "prior and data pull apart"


def test_both_verdicts_reach_the_command_the_report_the_json_and_a_scan(tmp_path):
    table = pd.DataFrame({"flat": made(m.steps(), length=80).y, "line": made(m.steps(slope=0.2), length=80).y})
    table.to_csv(tmp_path / "t.csv", index=False)
    printed = shiftzoo(
        "fit",
        "mean-shift",
        tmp_path / "t.csv",
        "--column",
        "line",
        "--seed",
        1,
        "--report",
        tmp_path / "r.html",
        "--out",
        tmp_path / "r.json",
    )
    page, content = (tmp_path / "r.html").read_text("utf-8"), json.loads((tmp_path / "r.json").read_text("utf-8"))
    for text in (printed.out, page):
        assert "draws can be trusted" in text
        assert "does not suit the data" in text
    assert page.count("<picture>") == 2
    assert (content["ok"], content["model_ok"], len(content["model_problems"])) == (True, False, 1)
    rows = sz.scan(table, sz.MeanShift, workers=1)
    assert (rows["ok"].tolist(), rows["model_ok"].tolist()) == ([True, True], [True, False])


@pytest.mark.parametrize("slope", [0, 1, 1000])
@pytest.mark.parametrize("place", [None, 0.0, 1.0])
def test_neither_a_slope_nor_a_spike_at_an_end_hides_a_step(slope, place):
    y, truth, _ = made(m.steps([0, 8], slope=slope), length=100)
    if place is not None:
        y[-int(place)] += 300
    fit = quick(sz.SegmentedTrend, y)
    assert fit.changepoints == truth
    assert fit.model.outliers == ([] if place is None else [int(99 * place)])
    assert 0.7 < fit.idata.posterior["sigma"].mean() < 1.3


@pytest.mark.parametrize("rate", [1e2, 1e4, 1e8])
def test_a_shift_of_ten_standard_errors_is_found_at_any_rate(rate):
    y, truth, _ = made(m.counts([rate, rate + 2 * np.sqrt(rate)]), length=100)
    assert near(quick(sz.PoissonSwitchpoint, y).changepoints, truth, 3)


@pytest.mark.thorough
def test_a_knot_is_a_turn_only_if_the_slope_changed():
    for maker in (m.steps(slope=0.1), m.steps(noise=m.red(1))):
        fits = [quick(sz.TrendShift, made(maker, seed).y) for seed in range(20)]
        assert all(fit.knots for fit in fits)
        assert sum("turned" in fit.headline() for fit in fits) <= 1
    y, truth, _ = made(m.kink(-0.5, 0.5))
    assert near(quick(sz.TrendShift, y).turns, truth)


def test_a_part_leads_only_if_it_is_clear_of_zero():
    y, x = np.random.default_rng(2).normal(size=(2, 150)).cumsum(axis=1)
    assert "useless" not in quick(sz.LocalLevel, y, factors={"useless": x}).headline()
    assert "led by useful" in quick(sz.LocalLevel, y / 10 + 3 * x, factors={"useful": x}).headline()


@pytest.mark.parametrize("length", [200, 550])
def test_an_explosive_series_keeps_its_noise(length):
    fit = quick(sz.ExponentialTrend, made(m.autoregression(lambda n: 1.05), length=length).y, order=0)
    assert fit.summary().at["sigma", "mean"] == pytest.approx(1, abs=4 / np.sqrt(2 * length))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5, 8))
def test_garch_forecasts_from_a_short_sample_stay_in_bounds(seed):
    fit = sz.fit(sz.Garch(m.white(np.random.default_rng(seed), 40)), "importance", seed=1)
    assert fit.forecast(100)["sd"].max() < 10
    assert fit.risk(50)["expected_shortfall"].max() < 20
