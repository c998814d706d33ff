"""An improper prior gives a posterior, but no evidence, no model probability and no draws of its own."""

from dataclasses import replace

import numpy as np
import pytest

import shiftzoo as sz
from checks import assert_agree, assert_mean, draws_of, slow_unless
from shiftzoo import extend
from shiftzoo.models.core import stacks
from zoo import example

pm = stacks.pymc()
FLAT = {
    "mean-shift": ("sigma", pm.HalfFlat),
    "local-level": ("sigma_level", pm.HalfFlat),
    "exponential-trend": ("sigma", pm.HalfFlat),
    "garch": ("omega", pm.HalfFlat),
    "stochastic-volatility": ("mu", pm.Flat),
}


def with_prior(name, parameter, prior):
    return example(name).with_data(example(name).y, priors={parameter: prior})


MODELS = {name: with_prior(name, parameter, kind.dist()) for name, (parameter, kind) in FLAT.items()}
PAIRS = [(name, backend) for name, model in MODELS.items() for backend in sz.backends_for(model)]


def quick(name, backend):
    return backend == sz.backends_for(MODELS[name])[0] or (name == "exponential-trend" and backend != "pymc")


@pytest.mark.parametrize(("name", "backend"), slow_unless(quick, PAIRS))
def test_a_fit_has_a_model_check_and_says_why_it_has_no_evidence(name, backend):
    fit = sz.fit(MODELS[name], backend, draws=50, tune=50, chains=2, seed=1)
    assert (fit.log_evidence, fit.log_evidence_error) == (None, None)
    assert f"no evidence, since {FLAT[name][0]} has an improper prior" in str(fit)
    assert "log evidence" not in str(fit)
    assert fit.check_model().ok is not None
    assert np.isfinite(fit.forecast(2)).all(axis=None)
    with pytest.raises(sz.InputError, match="improper prior"):
        sz.bridge_evidence(fit)


@pytest.mark.parametrize("name", ["exponential-trend", "local-level"])
def test_importance_sampling_finds_the_posterior_of_a_very_wide_prior(name):
    wide = sz.fit(with_prior(name, FLAT[name][0], pm.HalfNormal.dist(1e4)), "exact", seed=1)
    fit = sz.fit(MODELS[name], "importance", seed=2)
    assert fit.diagnose().ok
    assert_agree(fit, wide)
    assert np.isnan(MODELS[name].exact_posterior().log_evidence)


def test_a_comparison_scores_it_and_leaves_it_out_of_the_probabilities():
    models = {"flat": MODELS["mean-shift"], "steps": example("mean-shift"), "lines": example("segmented-trend")}
    table = sz.compare_models(models, draws=100, seed=1)
    assert table.loc["flat", ["log_evidence", "probability"]].isna().all()
    assert np.isfinite(table.at["flat", "log_score"])
    assert "sigma has an improper prior" in table.at["flat", "note"]
    assert table["probability"].sum() == pytest.approx(1)


def test_what_needs_draws_from_the_prior_says_so(tmp_path):
    model = MODELS["exponential-trend"]
    fit = sz.fit(model, draws=50, seed=1)
    with pytest.warns(sz.DataWarning, match="left out, since sigma has an improper prior"):
        assert {"prior", "posterior_predictive"} & set(stacks.groups(fit.add_groups().idata)) == {
            "posterior_predictive"
        }
    assert np.isfinite(sz.prior_sensitivity(fit)["prior"]).all()
    assert np.isfinite(model.simulate({"sigma": np.array(1.0)}, np.random.default_rng(0))["y"][model.scored]).all()
    volatility = MODELS["stochastic-volatility"]
    assert not [name for name in sz.backends_for(volatility) if name in ("smc2", "pmmh", "particle", "dual")]
    attempts = [
        lambda: fit.add_groups("prior"),
        lambda: sz.calibrate(model, "exact"),
        lambda: sz.fit(volatility, "particle"),
        lambda: sz.OnlineFilter(volatility),
        lambda: sz.sweep_nu(volatility, backend="importance"),
    ]
    for attempt in attempts:
        with pytest.raises(sz.InputError, match="has an improper prior"):
            attempt()


def test_a_file_that_holds_such_an_evidence_opens_without_it(tmp_path):
    fit = sz.fit(MODELS["mean-shift"], draws=30, seed=1)
    fit.run = replace(fit.run, log_evidence=-54.6, log_evidence_error=0.0, notes=[])
    fit.save(tmp_path / "fit.nc")
    loaded = sz.load(tmp_path / "fit.nc")
    assert loaded.log_evidence is None
    assert "improper prior" in str(loaded)


@pytest.mark.parametrize(
    ("name", "parameter", "prior", "cause"),
    [
        ("poisson-switchpoint", "rate_after", pm.HalfFlat.dist(), "would set the probability of a change"),
        ("mean-shift", "segment_mean", pm.Flat.dist(), "would set the probability of a change"),
        ("variance-shift", "variance", pm.HalfFlat.dist(), "would set the probability of a change"),
        ("rate-shift, negative binomial", "size", pm.HalfFlat.dist(), "posterior would be improper"),
        ("rate-shift, negative binomial", "segment_rate", pm.LogNormal.dist(), "needs a Gamma prior"),
        ("t-process-volatility", "length_scale", pm.HalfFlat.dist(), "posterior would be improper"),
        ("mean-shift", "sigma", pm.Truncated.dist(pm.Flat.dist(), 1, 2), "use pm.Uniform"),
    ],
)
def test_a_prior_that_would_leave_no_sound_result_is_refused(name, parameter, prior, cause):
    with pytest.raises(sz.InputError, match=cause):
        with_prior(name, parameter, prior)


def test_a_file_whose_prior_is_now_refused_keeps_its_draws(tmp_path, monkeypatch):
    with monkeypatch.context() as unchecked:
        unchecked.setattr("shiftzoo.models.switchpoint.model.refuse_improper", lambda *unused: None)
        model = with_prior("poisson-switchpoint", "rate_before", pm.HalfFlat.dist())
        fit = sz.fit(model, "laplace", draws=30, seed=1)
        fit.save(tmp_path / "fit.nc")
    with pytest.warns(sz.DataWarning, match="Only the draws.*rate_before has an improper prior"):
        loaded = sz.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(draws_of(loaded, "k"), draws_of(fit, "k"))


def test_a_likelihood_of_ones_own_finds_starting_points_without_a_proper_prior():
    priors = extend.resolve_priors({"mean": extend.normal(0, 1)}, {"mean": pm.Flat.dist()})
    posterior = extend.by_quadrature(extend.NumericalLikelihood(priors, lambda p: -((p["mean"] - 5) ** 2) / 2))
    assert_mean(posterior.draw(2000, np.random.default_rng(0))["mean"], 5)
    assert np.isnan(posterior.log_evidence)


def test_a_pymc_model_with_a_flat_prior_has_no_evidence():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mean"), observed=[1.0, 2.0])
    fit = sz.fit(model, "laplace", draws=50, seed=1)
    assert fit.log_evidence is None
    assert "mean has an improper prior" in str(fit)
