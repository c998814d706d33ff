"""PyMC's own functions, given a fit and the declaration of its model."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytensor
import pytest
from scipy import stats

import shiftzoo as sz
from checks import assert_mean, slow_unless
from shiftzoo.models import MODELS
from shiftzoo.models.core import stacks
from shiftzoo.models.core.auxiliary import draw_unstored, unstored_variables
from shiftzoo.models.volatility import basis
from zoo import CORE, NAMES, example

pm = stacks.pymc()
FIXTURES = sorted((Path(__file__).parents[2] / "shiftzoo/files/fixtures").glob("*.nc"))


def quickly():
    """Made afresh, since PyMC writes in it."""
    return {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}


def changed(name, **changes):
    model = example(name)
    return model.with_data(model.y, **changes)


# Declarations whose free variables differ from those of any example in the zoo.
OTHERS = {
    "a prior on k": lambda: changed("poisson-switchpoint", priors={"k": pm.DiscreteUniform.dist(5, 50)}),
    "fixed changes": lambda: changed("mean-shift", n_changes=3, min_length=4),
    "many short lines": lambda: changed("segmented-trend", priors={"change_rate": pm.Beta.dist(400, 400)}),
    "an intercept": lambda: changed("exponential-trend", priors={"intercept": pm.Normal.dist(0, 20)}),
    "a root": lambda: changed("exponential-trend", priors={"sigma": pm.InverseGamma.dist(3, 4) ** 0.5}),
    "a normal process": lambda: changed("t-process-volatility", noise="normal"),
    "a singular root": lambda: changed("regression-shift", coefficient_prior=([20, 0], [[3, 3], [0, 0]])),
}
CASES = [*NAMES, *OTHERS]


@cache
def fitted(name):
    model = OTHERS[name]() if name in OTHERS else example(name)
    if "particle" in sz.backends_for(model) and model.kind == "returns":
        return sz.fit(model, "particle", particles=200, draws=6, chains=2, seed=1, check=False)
    return sz.fit(model, draws=6, chains=2, tune=20, seed=1, check=False)


def evaluate(declared, outputs, posterior):
    """Each of ``outputs`` for each draw of the free variables, with the draws pooled."""
    function = pytensor.function(declared.free_RVs, outputs, on_unused_input="ignore", mode="FAST_COMPILE")
    columns = [np.concatenate(posterior[variable.name].values) for variable in declared.free_RVs]
    return [np.array(values) for values in zip(*(function(*row) for row in zip(*columns, strict=True)), strict=True)]


def assert_consistent(fit, most=12):
    """From the free variables in ``idata``, the declaration computes the variables that the fit reports."""
    declared = fit.model.to_pymc()
    posterior = stacks.group(fit.idata, "posterior").isel(draw=slice(most))
    for variable in declared.free_RVs:
        assert posterior[variable.name].dims[2:] == declared.named_vars_to_dims.get(variable.name, ()), variable.name
    names = list(fit.model.variables)
    for name, values in zip(names, evaluate(declared, [declared[n] + 0 for n in names], posterior), strict=True):
        np.testing.assert_allclose(values, np.concatenate(posterior[name].values), 1e-6, 1e-8, err_msg=name)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.thorough
def test_a_fit_holds_free_variables_that_give_its_own(name):
    assert_consistent(fitted(name))


@pytest.mark.parametrize("name", slow_unless(lambda name: name in MODELS, CASES))
@pytest.mark.thorough
def test_pymc_predicts_from_the_posterior_and_redraws_nothing_else(name, caplog):
    fit = fitted(name)
    with fit.model.to_pymc(), caplog.at_level("INFO", "pymc"):
        replicates = pm.sample_posterior_predictive(fit.idata, random_seed=1, **quickly()).posterior_predictive["y"]
    assert [line for line in caplog.messages if line.startswith("Sampling")] == ["Sampling: [y]"]
    observed = fit.model.observed[fit.model.scored]
    # Two independent draws of the noise differ by less than this, and a path from the prior by far more.
    assert np.median(np.abs(replicates.values - observed)) < 1.5 * observed.std()


@pytest.mark.parametrize("name", slow_unless(lambda name: name in CORE, CASES))
def test_pymc_computes_the_log_likelihood(name):
    fit = fitted(name)
    few = stacks.container({"posterior": stacks.group(fit.idata, "posterior").isel(chain=[0], draw=[0, 1])})
    with fit.model.to_pymc():
        terms = pm.compute_log_likelihood(few, **quickly()).log_likelihood["y"]
    assert terms.shape == (1, 2, fit.model.scored.sum())
    assert -3.5 < terms.mean() < 0


@pytest.mark.parametrize(
    ("name", "backend"),
    slow_unless(
        lambda name, backend: name == "mean-shift" and backend in ("gibbs", "laplace"),
        [(name, backend) for name in NAMES for backend in sz.backends_for(example(name))],
    ),
)
def test_every_backends_fit_holds_them(name, backend):
    options = {"particles": 100} if backend in ("smc2", "particle", "dual") else {}
    options |= {"steps": 100} if backend == "advi" else {}
    assert_consistent(sz.fit(example(name), backend, draws=5, chains=1, tune=20, seed=1, check=False, **options))


@pytest.mark.parametrize(
    "path",
    slow_unless(lambda path: re.search("v2-pymc5.*(season|transformed)", path.name), FIXTURES),
    ids=lambda path: path.stem,
)
def test_a_fit_from_an_earlier_release_holds_them(path):
    assert_consistent(sz.load(path), most=2)


def test_they_are_seeded_made_late_and_neither_saved_nor_diagnosed(tmp_path):
    fit = sz.fit(example("mean-shift"), draws=30, seed=1)
    before = str(fit)
    fit.save(tmp_path / "early.nc")
    assert "idata" not in vars(fit)
    assert {"change", "segment_mean", "sigma_raw"} < set(fit.idata.posterior.data_vars)
    fit.save(tmp_path / "late.nc")
    for path in tmp_path.iterdir():
        assert list(stacks.arviz().from_netcdf(path).posterior.data_vars) == list(fit.model.variables)
        assert stacks.group(sz.load(path).idata, "posterior").equals(stacks.group(fit.idata, "posterior"))
    assert str(fit) == before
    for table in (fit.diagnose().table, fit.summary(), sz.geweke(fit.idata), sz.prior_sensitivity(fit)):
        assert {label.split("[")[0] for label in table.index} <= set(fit.model.variables)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-07", periods=60, freq="6h", tz="Asia/Tokyo"),
        pd.period_range("2000Q1", periods=60, freq="Q"),
    ],
)
def test_no_kind_of_label_makes_pymc_redraw_a_latent(index, caplog):
    fit = sz.fit(sz.MeanShift(example("mean-shift").y.set_axis(index)), draws=5, seed=1, check=False)
    with fit.model.to_pymc(), caplog.at_level("INFO", "pymc"):
        pm.sample_posterior_predictive(fit.idata, **quickly())
    assert "Sampling: [y]" in caplog.messages


def from_the_prior(model, count, rng):
    """With the data unseen the prior is the posterior, so the auxiliary variables must come out as declared."""
    made = [(p := model.draw_prior(rng)) | model.simulate(p, rng) for _ in range(count)]
    draws = {name: np.array([draw[name] for draw in made]) for name in model.variables}
    return draws | draw_unstored(model, draws, rng)


def assert_uniform(values):
    assert stats.kstest(np.ravel(values), "uniform").pvalue > 1e-4


def test_indicators_and_lines_have_their_declared_distribution():
    y = example("segmented-trend").y.iloc[10:24]
    model = sz.SegmentedTrend(y, min_length=3, elapsed=True, priors={"change_rate": pm.Uniform.dist(0.39, 0.41)})
    draws = from_the_prior(model, 500, np.random.default_rng(1))
    gaps = np.diff(model._timeline.clock)
    for column, gap in zip(draws["change"].T, gaps, strict=True):
        assert_mean(column, 1 - 0.6**gap)
    model = model.with_data(y, min_length=1)
    draws, prior = from_the_prior(model, 300, np.random.default_rng(2)), model.priors["variance"]
    assert_uniform(stats.invgamma.cdf(draws["variance"], prior.a, scale=prior.scale))
    assert_uniform(stats.norm.cdf(draws["start_score"]))
    assert_uniform(stats.norm.cdf(draws["slope_score"]))


def test_the_places_of_fixed_changes_have_their_declared_distribution():
    model = sz.MeanShift(example("mean-shift").y.iloc[:12], 3, min_length=2)
    draws = from_the_prior(model, 600, np.random.default_rng(1))
    for j, places in enumerate([7, 6, 5]):
        counts = np.bincount(draws[f"free_place_{j}"])
        assert (counts[0], len(counts)) == (0, places + 1)
        assert stats.chisquare(counts[1:]).pvalue > 1e-4


def test_the_t_processs_scale_weights_and_start_have_their_declared_distribution():
    model = sz.TProcessVolatility(example("t-process-volatility").y.iloc[:5], nu=5)
    draws = from_the_prior(model, 600, np.random.default_rng(1))
    assert_uniform(stats.invgamma.cdf(draws["process_scale"], 2.5, scale=1.5))
    assert_uniform(stats.norm.cdf(draws["standard_weights"]))
    assert_uniform(stats.norm.cdf(draws["v"][:, 0]))
    first, second = draws["v"][:, :2].T
    bend = (draws["basis_weights"] * basis.features(first, 0 * first, draws["length_scale"])).sum(axis=1)
    assert_uniform(stats.norm.cdf(second, draws["a"] * first + bend, draws["sigma"]))


def test_a_model_that_leaves_a_free_variable_out_is_told_so():
    class Forgetful(sz.ExponentialTrend):
        def declare(self, data):
            pm.Normal("shocks", dims="time")
            super().declare(data)

    assert "drift" in unstored_variables(example("exponential-trend"))
    with pytest.warns(sz.ReliabilityWarning, match="holds no draws of shocks, which"):
        Forgetful(example("exponential-trend").y).to_pymc()
