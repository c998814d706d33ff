import numpy as np
import pytest
from scipy import stats

import shiftzoo as sz
from checks import assert_mean, draws_of
from shiftzoo.datasets import coal_disasters
from shiftzoo.models.core import stacks

pm = stacks.pymc()


def textbook_switchpoint():
    y = coal_disasters().to_numpy()
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 1, len(y))
        before, after = pm.Gamma("before", 0.01, 0.01), pm.Gamma("after", 0.01, 0.01)
        pm.Poisson("y", pm.math.switch(np.arange(len(y)) < k, before, after), observed=y)
    return model


def assert_coal(posterior):
    assert_mean(posterior["k"].values == 41, 0.242149)
    assert_mean(posterior["before"].values, 3.119639)
    assert_mean(posterior["after"].values, 0.922605)


@pytest.mark.thorough
def test_the_step_method_matches_the_exact_switchpoint_on_any_number_of_cores():
    with textbook_switchpoint():
        one, two = (
            pm.sample(800, tune=100, chains=2, cores=c, step=sz.RandomScanGibbs(), random_seed=1, progressbar=False)
            for c in (1, 2)
        )
    assert_coal(one.posterior)
    np.testing.assert_array_equal(one.posterior["before"], two.posterior["before"])


@pytest.mark.slow
def test_the_step_method_shares_a_model_and_slices_unbounded_counts():
    with pm.Model():
        count, flags = pm.Poisson("count", 6), pm.Bernoulli("flags", [0.2, 0.7])
        pm.Binomial("seen", count, 0.5, observed=3)
        pm.Normal("other")
        trace = pm.sample(
            1500, tune=200, chains=1, step=sz.RandomScanGibbs([count, flags]), random_seed=1, progressbar=False
        )
    assert_mean(trace.posterior["count"].values, 6)
    assert_mean(trace.posterior["count"].values == 3, stats.poisson.pmf(0, 3))
    assert_mean(trace.posterior["flags"].values[..., 1], 0.7)


def test_fit_takes_a_model_with_a_discrete_variable():
    model = textbook_switchpoint()
    assert sz.backends_for(model) == ["gibbs", "pymc"]
    fit = sz.fit(model, seed=1, draws=400, tune=100)
    assert fit.diagnose().ok
    assert_coal(fit.idata.posterior)
    assert fit.idata.observed_data["y"].sum() == 191


@pytest.mark.slow
def test_a_continuous_model_gets_nuts_first_and_matches_its_closed_form():
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        rate = pm.Gamma("rate", 2.0, 1.0, dims="side")
        pm.Deterministic("total", rate.sum())
        pm.Poisson("y", rate, observed=[3, 9], dims="side")
    fit = sz.fit(model, seed=1, draws=500)
    assert fit.backend == "nuts"
    assert list(fit.summary().index) == ["rate[left]", "rate[right]", "total"]
    assert_mean(draws_of(fit, "total"), 8)
    assert len(fit.plot().axes) == 2
    assert sz.compare_backends(model, ["nuts", "gibbs"], seed=1, draws=500)["ok"].all()


@pytest.mark.parametrize(
    ("needs", "result", "cause"),
    [
        ("likelihood", np.zeros((5, 2)), r"shape \(5, 2\), where \(10, 2\)"),
        ("pymc", {"k": np.ones(10)}, "rate_before, rate_after"),
    ],
)
def test_a_sampler_that_returns_the_wrong_thing_is_told_so(needs, result, cause):
    sz.register_backend("wrong", lambda subject, draws, rng: result, needs)
    try:
        with pytest.raises(sz.InputError, match=cause):
            sz.fit(sz.PoissonSwitchpoint(coal_disasters()), "wrong", draws=10)
    finally:
        sz.unregister_backend("wrong")
    with pytest.raises(sz.InputError, match="shiftzoo's own"):
        sz.register_backend("nuts", print)
