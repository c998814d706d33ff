import io
import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import shiftzoo as sz
from checks import assert_mean, draws_of, volatile
from shiftzoo.datasets import coal_disasters
from shiftzoo.inference.comparison import grading
from shiftzoo.inference.diagnostics.accuracy import Reference
from shiftzoo.inference.fitting import make_job, run_backend
from shiftzoo.models.core import stacks

COAL = sz.PoissonSwitchpoint(coal_disasters())
WALK = np.random.default_rng(0).normal(size=60).cumsum() + np.random.default_rng(1).normal(size=60)


def planted(change, model=COAL, **options):
    def sampler(model, draws, rng):
        drawn = model.exact_posterior().draw(draws, rng)
        return drawn | change(drawn, rng)

    sz.register_backend("planted", sampler, "exact")
    return sz.compare_backends(model, ["planted"], seed=1, **options).loc["planted"]


@pytest.mark.parametrize(
    ("change", "truth", "what"),
    [(lambda x: x + 0.3 * x.std(), 0.3, "mean"), (lambda x: x.mean() + 0.8 * (x - x.mean()), 0.2, "spread")],
)
def test_a_planted_bias_is_measured(change, truth, what):
    row = planted(lambda drawn, rng: {"rate_after": change(drawn["rate_after"])})
    assert row["bias"] == pytest.approx(truth, abs=4 / np.sqrt(4000))
    assert not row["ok"]
    assert f"{what} of rate_after" in row["reason"]
    assert 4 / np.sqrt(4000) < row["detectable"] < 7 / np.sqrt(4000)


def test_right_marginals_with_a_wrong_correlation_are_seen():
    row = planted(lambda drawn, rng: {"sigma_obs": rng.permutation(drawn["sigma_obs"])}, sz.LocalLevel(WALK))
    assert "correlation of sigma_obs and sigma_level" in row["reason"]
    assert row["bias"] > 0.15


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["exact", "gibbs", pytest.param("importance", marks=pytest.mark.slow)])
def test_right_samplers_pass_in_99_of_100_seeds(backend):
    reference = Reference(run_backend(COAL, "exact", make_job(25_000, 4, None, 0, 1, False)))
    fits = (run_backend(COAL, backend, make_job(1000, 4, None, seed, 1, False)) for seed in range(1000, 1100))
    assert sum(reference.grade(fit).bias == 0 and fit.diagnose().ok for fit in fits) >= 99


def test_a_first_calls_work_counts_as_compiling_and_evaluations_are_counted(monkeypatch):
    clock, compiled = [0.0], []
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def sampler(density, draws, rng):
        clock[0] += draws / 1000 + (0 if compiled else 50)
        compiled.append(True)
        return np.array([density.log_density(density.start) * 0 + rng.normal(size=2) for _ in range(draws)])

    sz.register_backend("mine", sampler)
    row = sz.compare_backends(COAL, ["mine"], draws=500, seed=1).loc["mine"]
    assert (row["seconds"], row["compile_seconds"]) == pytest.approx((2.0, 50.0), abs=0.02)
    assert 2000 < row["evaluations"] < 2200
    assert row["ess_per_thousand"] == pytest.approx(1000 * row["min_ess"] / row["evaluations"])


@pytest.fixture(scope="module")
def repeated():
    return sz.compare_backends(COAL, ["exact", "importance", "laplace"], repeats=3, seed=1)


def test_repeats_give_spreads_and_the_evidence_is_graded(repeated):
    assert (repeated["min_ess_sd"] > 0).all()
    row = repeated.loc["importance"]
    assert 0 < abs(row["evidence_gap"]) < 4 * row["evidence_error"]
    assert " ± " in str(repeated)
    assert len(sz.plot_backends(repeated, "cost").axes[0].containers) == 3


def test_tables_fit_a_terminal_and_survive_export(repeated):
    models = sz.compare_models([sz.LocalLevel(WALK), sz.fit(sz.MeanShift(WALK), seed=1)], draws=200, seed=1)
    for table in (repeated, models, sz.fit(sz.LocalLevel(1e-7 * WALK), seed=1).summary()):
        assert max(map(len, str(table).splitlines())) <= 100
        assert "<table" in table._repr_html_()
        pd.testing.assert_frame_equal(pd.read_parquet(io.BytesIO(table.to_parquet())), pd.DataFrame(table))
        assert pd.read_csv(io.StringIO(table.to_csv()), index_col=0).shape == table.shape
        assert table.to_latex().count("_") == table.to_latex().count("\\_") > 0
    assert "reason" in str(repeated[["ok", "reason"]])


def test_a_summary_is_rounded_to_its_error():
    rows = str(sz.fit(COAL, seed=1).summary()).splitlines()
    assert [len(row.split()[1].split(".")[1]) for row in rows[1:]] == [2, 3, 3]


def test_slow_backends_are_skipped_and_named(monkeypatch):
    monkeypatch.setattr(grading, "attempt", lambda *call: grading.Attempt(None, failure="Not run."))
    table = sz.compare_backends(sz.StochasticVolatility(volatile(2500)))
    assert table.attrs["skipped"] == ["smc2", "pmmh", "pymc"]
    assert "pymc" not in table.index
    assert "Skipped" in str(table)


@pytest.fixture(scope="module")
def regression():
    """Twelve coefficients and a known noise, so that the posterior is normal."""
    pm, rng = stacks.pymc(), np.random.default_rng(2)
    x = rng.normal(size=(60, 12)) + 0.5
    with pm.Model() as model:
        pm.Normal("y", x @ pm.Normal("beta", 0, 2, shape=12), 3.0, observed=WALK)
    covariance = np.linalg.inv(x.T @ x / 9 + np.eye(12) / 4)
    evidence = stats.multivariate_normal(cov=4 * x @ x.T + 9 * np.eye(60)).logpdf(WALK)
    return model, covariance @ x.T @ WALK / 9, covariance, evidence


@pytest.mark.parametrize(("backend", "slack"), [("laplace", 0.01), pytest.param("advi", 0.03, marks=pytest.mark.slow)])
@pytest.mark.thorough
def test_a_normal_approximation_finds_a_normal_posterior(regression, backend, slack):
    model, mean, covariance, evidence = regression
    fit = sz.fit(model, backend, seed=1)
    assert fit.diagnose().ok, fit.diagnose()
    for j in (0, 11):
        assert_mean(draws_of(fit, "beta")[..., j], mean[j], slack * covariance[j, j] ** 0.5)
        assert_mean((draws_of(fit, "beta")[..., j] - mean[j]) ** 2, covariance[j, j], slack * covariance[j, j])
    assert fit.log_evidence == pytest.approx(evidence, abs=0.05)


def test_advi_reaches_the_optimum_of_the_elbo():
    """There the gradient has mean zero, and its covariance with the point is minus the identity."""
    from shiftzoo.models.core.target import target_of

    model = sz.Garch(volatile(150))
    target = target_of(model)
    z = target.space.unconstrain(target.space.join(sz.fit(model, "advi", steps=3000, seed=1).findings.draws))
    gradients = np.array([target.value_and_gradient(point)[1] for point in z])
    for j in range(z.shape[1]):
        assert_mean(gradients[:, j] * z[:, j].std(), 0, 0.02)
        assert_mean(gradients[:, j] * (z[:, j] - z[:, j].mean()), -1, 0.02)


def test_a_posterior_far_from_normal_is_flagged():
    with pytest.warns(sz.ReliabilityWarning, match="Pareto k|weights move"):
        sz.fit(sz.StochasticVolatility(volatile(60)), "laplace", seed=1)


@pytest.mark.thorough
def test_the_bridge_gives_a_regressions_closed_form_and_lets_it_join_a_comparison(regression):
    model, *_, evidence = regression
    fit = sz.fit(model, seed=1)
    bridge = sz.bridge_evidence(fit)
    assert bridge.ok
    assert abs(bridge.log_evidence - evidence) < 4 * bridge.error < 0.1
    table = sz.compare_models([fit, sz.LocalLevel(WALK)], draws=200, seed=1)
    assert table.at["PyMC model", "log_evidence"] == pytest.approx(evidence, abs=0.1)
    assert "gives LocalLevel probability 1.00" in table.attrs["verdict"]
    with pytest.raises(sz.InputError, match="different data"):
        sz.compare_models([fit, sz.LocalLevel(WALK + 1)])


@pytest.mark.slow
def test_the_bridge_follows_transforms_and_refuses_or_warns_where_it_must():
    pm, y = stacks.pymc(), np.array([3, 5, 2])
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 0.5), observed=y)
        pm.Uniform("within", 0, model["rate"])
    exact = sum(stats.nbinom(2 + y[:i].sum(), (0.5 + i) / (1.5 + i)).logpmf(y[i]) for i in range(3))
    bridge = sz.bridge_evidence(sz.fit(model, seed=1))
    assert abs(bridge.log_evidence - exact) < 4 * bridge.error
    with pytest.warns(sz.ReliabilityWarning, match="may not be from the posterior"):
        sz.bridge_evidence(sz.fit(COAL, "laplace", seed=1))
    with pm.Model() as improper:
        pm.Normal("y", pm.Flat("mean"), observed=y)
    with pytest.raises(sz.InputError, match="improper"):
        sz.bridge_evidence(sz.fit(improper, draws=50, tune=50, seed=1))


@pytest.mark.thorough
def test_a_series_gets_candidates_and_the_best_of_a_bad_lot_is_not_called_good():
    table = sz.compare_models(coal_disasters(), draws=100, seed=1)
    assert {"poisson-switchpoint", "rate-shift"} <= set(table.index)
    assert table.at["poisson-switchpoint", "model_ok"]
    wave = 5 * np.sin(np.arange(120) * np.pi / 3) + np.random.default_rng(0).normal(size=120)
    bad = sz.compare_models([sz.LocalLevel(wave), sz.LinearDrift(wave)], draws=100, seed=1)
    assert "best of a bad lot" in bad.attrs["verdict"]


def test_a_name_that_was_free_in_the_first_release_can_still_be_registered():
    sz.register_backend("laplace", lambda model, draws, rng: model.exact_posterior().draw(draws, rng), "exact")
    assert "pareto_k" not in sz.fit(COAL, "laplace", draws=20).run.tables
    sz.unregister_backend("laplace")
    assert "pareto_k" in sz.fit(COAL, "laplace", draws=20).run.tables
