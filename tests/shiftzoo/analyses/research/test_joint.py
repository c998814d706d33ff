"""Geweke's joint test and calibration, on right samplers and on planted bugs."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pymc as pm
import pytest

import shiftzoo as sz
from benchmarks.studies import planted_bugs
from benchmarks.studies.calibration import informative_models
from checks import assert_mean, slow_unless
from shiftzoo.models.switchpoint.gibbs import SwitchChain

MODELS = informative_models()
SWEEPING = [
    (name, b) for name, model in MODELS.items() for b in ("gibbs", "particle-gibbs") if b in sz.backends_for(model)
]
BUGS = [name for name in planted_bugs.SWEEPS if name != "none"]
regression = cache(planted_bugs.regression)


def is_quick(name, backend):
    return name in ("poisson-switchpoint", "stochastic-volatility", "mean-shift", "exponential-trend", "local-level")


@pytest.mark.parametrize(("name", "backend"), slow_unless(is_quick, SWEEPING))
def test_each_sweep_of_the_zoo_keeps_the_joint_distribution(name, backend):
    steps = 200 if is_quick(name, backend) else 2000
    result = sz.geweke_joint(MODELS[name], backend, steps=steps, false_alarm=0.05 / len(SWEEPING), seed=1)
    assert result.ok, result


def test_a_zoo_sweep_whose_rate_is_a_fifth_too_high_fails(monkeypatch):
    advance = SwitchChain.advance

    def too_high(self, sweeps, tuning):
        draws = advance(self, sweeps, tuning)
        return draws | {"rate_after": 1.2 * draws["rate_after"]}

    monkeypatch.setattr(SwitchChain, "advance", too_high)
    result = sz.geweke_joint(MODELS["poisson-switchpoint"], steps=500, seed=1)
    assert "The centre of rate_after is too high" in str(result)
    assert len(result.plot().axes) == 1


@pytest.mark.parametrize("bug", slow_unless(lambda bug: bug.startswith("stale"), BUGS))
@pytest.mark.thorough
def test_a_bug_in_a_users_conditional_fails_the_joint_test(bug):
    step = sz.RandomScanGibbs(model=regression(), conditionals=planted_bugs.SWEEPS[bug])
    assert not sz.geweke_joint(regression(), step, tune=0, seed=1).ok


@pytest.mark.thorough
def test_right_conditionals_pass_and_an_executor_changes_nothing():
    settings = {"steps": 300, "tune": 0, "seed": 1, "conditionals": {"a": planted_bugs.draw_a}}
    result = sz.geweke_joint(regression(), quantities={"fit": lambda v: v["a"] - v["y"][0]}, **settings)
    assert result.ok
    assert "spread of fit" in result.table.index
    with ThreadPoolExecutor(2) as pool:
        again = sz.geweke_joint(
            regression(), quantities={"fit": lambda v: v["a"] - v["y"][0]}, executor=pool, **settings
        )
    assert again.table.equals(result.table)


@pytest.mark.thorough
def test_a_users_conditionals_give_the_posterior_under_pm_sample():
    best = sz.fit(regression(), "nuts", seed=1).summary()
    with regression():
        step = sz.RandomScanGibbs(conditionals={"a": planted_bugs.draw_a, "tau": planted_bugs.draw_tau})
        trace = pm.sample(1000, tune=20, chains=1, step=step, random_seed=1, progressbar=False)
    for name in ("a", "b", "tau"):
        assert_mean(trace.posterior[name].values, best.at[name, "mean"], best.at[name, "mcse_mean"])


def test_calibration_sees_a_scrambled_path():
    sz.register_backend("scrambled", planted_bugs.scrambled, "exact")
    result = sz.calibrate(planted_bugs.local_level(), "scrambled", simulations=30, seed=1)
    assert "mean step of level are too high" in str(result)


@pytest.mark.thorough
def test_calibration_sees_a_lost_dependence_in_a_pymc_model():
    def independent(target, draws, rng):
        """Right for each variable alone."""
        return rng.normal(
            target.value_and_gradient(np.zeros(2))[1] @ covariance, np.diag(covariance) ** 0.5, (draws, 2)
        )

    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") + pm.Normal("b"), 0.5, observed=np.zeros(2))
    # Of the density's own points, which are in quarters.
    covariance = 16 * np.linalg.inv(np.eye(2) + 8)
    sz.register_backend("independent", independent)
    result = sz.calibrate(model, "independent", simulations=60, quantities={"sum": lambda v: v["a"] + v["b"]}, seed=1)
    failed = result.table.index[result.table["p_value"] < result.false_alarm]
    assert set(failed) == {"log_likelihood", "a with b", "sum"}
    assert sz.calibrate(model, "laplace", simulations=30, seed=1).ok


def test_what_cannot_be_tested_is_refused():
    with pm.Model() as ordered:
        pm.Potential("positive", pm.math.log(pm.Normal("a") > 0))
        pm.Normal("y", ordered["a"], observed=[0.0])
    with pytest.raises(sz.InputError, match=r"ignore its potentials and orderings \(positive\)"):
        sz.calibrate(ordered, "gibbs")
    with pytest.raises(sz.InputError, match="no sweep to test, so use calibrate; these have one: gibbs"):
        sz.geweke_joint(MODELS["local-level"], "nuts")
    for conditionals, cause in [
        ({"c": planted_bugs.draw_a}, "the free variables are tau, b, a"),
        ({"a": lambda v, rng: np.zeros(2)}, r"returned the shape \(2,\)"),
        ({"tau": lambda v, rng: -1.0}, "outside its support"),
    ]:
        with pytest.raises(sz.InputError, match=cause):
            sz.geweke_joint(regression(), conditionals=conditionals)


@pytest.mark.parametrize(("sd", "ok"), [(1.0, True), (0.4, False)])
@pytest.mark.thorough
def test_a_pymc_models_predictions_are_checked(sd, ok):
    y = np.random.default_rng(0).normal(size=120)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), sd, observed=y)
    result = sz.check_predictions(model, seed=1)
    assert result.ok == ok
    known = np.arange(60, 120)
    variance = 1 / (1 + known / sd**2)
    scores = (y[60:] - variance * y.cumsum()[59:-1] / sd**2) / np.sqrt(sd**2 + variance)
    assert np.abs(result.pit - pm.math.invprobit(scores).eval(mode="FAST_COMPILE")).max() < 0.12
