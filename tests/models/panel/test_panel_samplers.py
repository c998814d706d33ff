import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from statsmodels.tsa.statespace.mlemodel import MLEModel

import shiftzoo as sz
from checks import assert_agree, assert_mean
from shiftzoo.models.panel import ridges


def small(kind, length=12, width=3, **arguments):
    rng = np.random.default_rng(3)
    table = pd.DataFrame(rng.normal(size=(length, width)).cumsum(axis=0) * np.arange(1, width + 1))
    table.iloc[0, 1] = table.iloc[5, 0] = table.iloc[-1, 2] = np.nan
    priors = {name: pm.LogNormal.dist(-0.5, 0.4, shape=width) for name in ("sigma_obs", "sigma_level")}
    if kind is sz.SharedShift:
        priors |= {"change_rate": pm.Beta.dist(4, 16), "own_rate": pm.Beta.dist(3, 50)}
    elif "trends" not in arguments:
        arguments = {"trends": 2, "factors": {"x": rng.normal(size=length)}}
    return kind(table, priors=priors, **arguments)


BOTH = pytest.mark.parametrize("kind", [sz.SharedShift, sz.CommonTrends])


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_the_likelihood_of_common_trends_is_statsmodels(seed):
    """With the trends as states too, it is ours times their prior, over their posterior."""
    model, rng = small(sz.CommonTrends), np.random.default_rng(seed)
    form, state = model.form, model.simulate(model.draw_prior(rng), rng)
    (length, width), size = form.values.shape, form.values.shape[1] + form.trends
    known = np.arange(length)[:, None] * state["drift"] + form.factors @ state["beta"].T
    peer = MLEModel(form.values - known, size)
    peer["design"] = np.hstack([np.eye(width), state["loading"]])
    peer["transition"] = peer["selection"] = np.eye(size)
    peer["obs_cov"] = np.diag(state["sigma_obs"] ** 2)
    peer["state_cov"] = np.diag(np.r_[state["sigma_level"] ** 2, np.ones(form.trends)])
    peer.ssm.initialize_known(np.zeros(size), np.diag(np.r_[form.start_sd**2, np.zeros(form.trends)]))

    def log_joint(steps):
        trend = np.vstack([np.zeros(form.trends), steps.reshape(-1, form.trends).cumsum(axis=0)])
        return form.log_likelihood(state | {"trend": trend}) + stats.norm.logpdf(steps).sum()

    # It is quadratic in the trends' steps, so differences give its integral over them exactly.
    units = np.eye((length - 1) * form.trends)
    at_zero, up = log_joint(0 * units[0]), np.array([log_joint(unit) for unit in units])
    precision = np.array(
        [[up[a] + up[b] - at_zero - log_joint(x + y) for b, y in enumerate(units)] for a, x in enumerate(units)]
    )
    slope = up - at_zero + np.diag(precision) / 2
    ours = at_zero + slope @ np.linalg.solve(precision, slope) / 2 - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
    assert ours == pytest.approx(peer.ssm.loglike(), abs=1e-6)


@pytest.mark.thorough
def test_shared_changes_match_enumeration():
    """Every pattern of jumps in two series of four points, with the sds and the rates held and no common paths."""
    table = np.array([[0.0, 0.3], [0.4, -0.2], [2.9, 1.6], [2.2, 1.1]])
    rate, own_rate, noise, wandering = 0.3, 0.1, 0.6, 0.2
    held = {"sigma_obs": noise, "sigma_level": wandering}
    priors = {name: pm.LogNormal.dist(np.log(x), 1e-3, shape=2) for name, x in held.items()}
    priors |= {name: pm.HalfNormal.dist(1e-4, shape=1) for name in ("trend_strength", "noise_strength")}
    priors |= {
        name: pm.Beta.dist(1e6 * p, 1e6 * (1 - p)) for name, p in (("change_rate", rate), ("own_rate", own_rate))
    }
    model = sz.SharedShift(table, priors=priors)
    patterns, times = np.array(list(itertools.product(range(3), repeat=6))).reshape(-1, 3, 2), np.arange(4)

    def log_weight(moved):
        chances = [np.r_[1 - p, 0.75 * p, 0.25 * p][moved].prod(axis=1) for p in (own_rate, 0.15, 0.45, 0.9)]
        total = np.log((1 - rate) * chances[0] + rate * np.mean(chances[1:], axis=0)).sum()
        for i in range(2):
            steps = np.r_[
                model.form.start_sd[i] ** 2, wandering**2 + np.r_[0, model.form.jump_sds[:, i] ** 2][moved[:, i]]
            ]
            covariance = steps.cumsum()[np.minimum.outer(times, times)] + noise**2 * np.eye(4)
            covariance += (0.5 * wandering) ** 2 * np.outer(times, times)
            total += stats.multivariate_normal.logpdf(table[:, i] - table[0, i], cov=covariance)
        return total

    weights = special.softmax([log_weight(moved) for moved in patterns])
    moved = sz.fit(model, "gibbs", draws=1000, chains=2, tune=50, seed=1, check=False).run.draws["moved"][:, :, 1:]
    for t, i, grade in itertools.product(range(3), range(2), (1, 2)):
        assert_mean(moved[:, :, t, i] == grade, weights @ (patterns[:, t, i] == grade), 0.002)
    assert_mean(moved[:, :, 1].all(axis=-1), weights @ patterns[:, 1].all(axis=-1))


@BOTH
@pytest.mark.thorough
def test_a_sweep_passes_the_joint_test(kind):
    result = sz.geweke_joint(small(kind, width=5), steps=1000, sweeps=1, seed=1, progress=False)
    assert result.ok, result


@pytest.mark.thorough
def test_a_wrong_rescaling_fails_it(monkeypatch):
    right = ridges.rescaling
    monkeypatch.setattr(ridges, "rescaling", lambda *given: 1.3 * right(*given))
    assert not sz.geweke_joint(small(sz.CommonTrends), steps=500, sweeps=1, seed=1, progress=False).ok


@pytest.mark.slow
@BOTH
def test_a_long_joint_test_and_calibration(kind):
    model = small(kind, width=5)
    joint = sz.geweke_joint(model, steps=20_000, sweeps=1, seed=2, progress=False)
    assert joint.ok, joint
    ranks = sz.calibrate(model, "gibbs", simulations=200, tune=100, seed=2, progress=False)
    assert ranks.ok, ranks


@pytest.mark.slow
def test_gibbs_agrees_with_nuts_on_the_declaration():
    model = small(sz.CommonTrends, trends=1, factors={"x": np.cos(np.arange(12))})
    reference = sz.fit(model, "pymc", draws=2000, seed=1, check=False)
    assert_agree(sz.fit(model, "gibbs", draws=2000, seed=1, check=False), reference)


@BOTH
def test_the_declaration_has_the_samplers_prior_and_likelihood(kind):
    """Its free variables, filled in from a draw of ours, give the same paths and the same errors."""
    model, rng = small(kind), np.random.default_rng(0)
    drawn = sz.fit(model, "gibbs", draws=300, chains=1, tune=20, seed=1, check=False).idata.posterior
    declared = model.to_pymc()
    outputs = [*declared.deterministics, *declared["y"].owner.inputs[-2:]]
    function = pm.compile(declared.free_RVs, outputs, on_unused_input="ignore", mode="FAST_COMPILE")
    errors = []
    for draw in rng.choice(300, 60, replace=False):
        one = drawn.isel(chain=0, draw=draw)
        *values, mean, sd = function(*(one[x.name].values.astype(x.dtype) for x in declared.free_RVs))
        for variable, value in zip(declared.deterministics, values, strict=True):
            np.testing.assert_allclose(value, one[variable.name], atol=1e-8, err_msg=variable.name)
        errors.append((model.observed[model.scored] - mean) / sd)
    assert 0.5 < np.std(errors) < 1.5
    ours = [model.simulate(model.draw_prior(rng), rng)["y"][model.scored] for _ in range(1000)]
    theirs = pm.draw(declared["y"], 1000, random_seed=1, mode="FAST_COMPILE")
    for cell in (0, 10, -1):
        assert stats.ks_2samp(np.array(ours)[:, cell], theirs[:, cell]).pvalue > 1e-3
