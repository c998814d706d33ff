"""Declarations as parts of a user's own PyMC model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import shiftzoo as sz
from checks import slow_unless
from shiftzoo.models.core import stacks
from zoo import CORE, NAMES, example

pm = stacks.pymc()
Y = example("mean-shift").y
COUNTS = example("poisson-switchpoint").y


def draw(variables, count=4):
    return pm.draw(variables, count, random_seed=1, mode="FAST_COMPILE")


def log_density(declared, point=None, variables=None):
    point = declared.initial_point() if point is None else point
    return sum(map(np.sum, declared.compile_logp(variables, sum=False, mode="FAST_COMPILE")(point)))


def scalar_prior(model):
    """The name of a parameter that is declared once and may have any distribution, and a value for it."""
    name = next(name for name, prior in model.priors.items() if not prior.shape and model.variables.get(name) == ())
    return name, float(np.median(model.priors[name].draw(99, np.random.default_rng(0))))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.thorough
def test_two_series_of_other_lengths_share_a_parent_under_their_own_names(name):
    model = example(name)
    models = {"a": model, "b": model.with_data(model.y.iloc[20:])}
    with pm.Model(coords={"time": ["the parent's own"]}) as parent:
        for label, each in models.items():
            with pm.Model(label):
                each.to_pymc()
    expected = {}
    for label, each in models.items():
        alone = each.to_pymc()
        expected |= {f"{label}::{variable}": None for variable in alone.named_vars}
        for variable, dims in alone.named_vars_to_dims.items():
            nested = parent.named_vars_to_dims[f"{label}::{variable}"]
            assert [parent.coords[dim] for dim in nested] == [alone.coords[dim] for dim in dims]
        assert parent.coords[f"{label}::time"] == tuple(each.y.index)
    assert list(parent.named_vars) == list(expected)


@pytest.mark.parametrize("name", slow_unless(lambda name: name in CORE, NAMES))
@pytest.mark.thorough
def test_a_parents_variable_is_shared_and_no_backend_takes_it_for_a_prior(name):
    model = example(name)
    parameter, value = scalar_prior(model)
    with pm.Model() as parent:
        shared = pm.Uniform("shared", *sorted([0.9 * value, value]))
        part = model.with_data(model.y, priors={parameter: shared})
        with pm.Model("a"):
            part.to_pymc()
    np.testing.assert_array_equal(*draw([shared, parent[f"a::{parameter}"]]))
    assert np.isfinite(log_density(parent))
    assert sz.backends_for(part) == []
    for backend in ("auto", *sz.backends_for(model)):
        with pytest.raises(sz.InputError, match=f"the prior for {parameter} uses variables of another PyMC model"):
            sz.fit(part, backend)


@pytest.mark.parametrize("name", slow_unless(lambda name: name in CORE, NAMES))
@pytest.mark.thorough
def test_do_and_observe_fix_a_parameter(name):
    declared = example(name).to_pymc()
    variable = next(variable for variable in declared.free_RVs if variable.dtype == "float64" and not variable.ndim)
    point = declared.initial_point()
    transform, value = declared.rvs_to_transforms[variable], point[declared.rvs_to_values[variable].name]
    value = transform.backward(value, *variable.owner.inputs).eval(mode="FAST_COMPILE") if transform else value
    expected = log_density(declared, point, declared.observed_RVs)
    del point[declared.rvs_to_values[variable].name]
    for fix in (pm.do, pm.observe):
        fixed = fix(declared, {variable.name: value})
        assert log_density(fixed, point, [fixed["y"]]) == pytest.approx(expected)


@pytest.mark.parametrize("name", slow_unless(lambda name: name in CORE, NAMES))
@pytest.mark.thorough
def test_observing_another_series_scores_it_rightly_or_is_refused(name):
    model = example(name)
    other = model.with_data(model.y + (model.y > 1) * (model.y < 19), **model.resolved_arguments())
    other = (
        other
        if (other.y != model.y)[model.scored].any()
        else model.with_data(model.y + 1, **model.resolved_arguments())
    )
    declared = other.to_pymc()
    observed = pm.observe(model.to_pymc(), {"y": other.observed[other.scored].astype(declared["y"].dtype)})
    point = {key: x + 0.1 if x.dtype == float else x for key, x in declared.initial_point().items()}
    try:
        found = log_density(observed, point)
    except AssertionError as error:
        assert "bound to its own data" in str(error)
    else:
        assert found == pytest.approx(log_density(declared, point))


def test_prefixes_nest_and_an_unnamed_parent_keeps_plain_names():
    with pm.Model("outer") as parent, pm.Model("inner"):
        part = sz.MeanShift(Y).to_pymc(marginal=True)
    assert part["sigma"] is parent["outer::inner::sigma"]
    assert parent.named_vars_to_dims["outer::inner::y"] == ("outer::inner::observed_time",)
    with pm.Model(coords={"time": Y.index}) as parent:
        sigma = pm.HalfNormal("sigma")
        sz.MeanShift(Y, priors={"sigma": sigma}).to_pymc()
    assert parent["sigma"] is sigma
    assert parent.named_vars_to_dims["mean"] == ("time",)


@pytest.mark.parametrize(("second", "clash"), [(Y, "a variable named 'sigma_raw'"), (Y.iloc[5:], "dimension 'time'")])
def test_two_series_without_names_are_told_to_take_some(second, clash):
    with pm.Model(), pytest.raises(sz.InputError, match=f"{clash}.*named submodel"):
        sz.MeanShift(Y).to_pymc(), sz.MeanShift(second).to_pymc()


@pytest.mark.parametrize("marginal", [False, True])
@pytest.mark.thorough
def test_a_distribution_an_expression_or_data_may_depend_on_the_parent(marginal):
    with pm.Model() as parent:
        scale, width = pm.Gamma("scale", 4, 2), pm.Data("width", 2.0)
        priors = {
            "centred": pm.HalfNormal.dist(scale),
            "non_centred": scale * pm.HalfNormal.dist(),
            "expression": pm.math.sqrt(scale) + 1,
            "data": pm.HalfNormal.dist(width),
        }
        for label, prior in priors.items():
            with pm.Model(label):
                sz.MeanShift(Y.iloc[:8], priors={"sigma": prior}).to_pymc(marginal)
        pm.set_data({"width": 5.0})
    point = parent.initial_point() | {"scale_log__": np.log(3.0), "centred::sigma_log__": 0.0, "data::sigma_log__": 0.0}
    for label, sd in [("centred", 3), ("data", 5)]:
        assert log_density(parent, point, [parent[f"{label}::sigma"]]) == pytest.approx(stats.halfnorm.logpdf(1, 0, sd))
    names = ["scale", "non_centred::sigma_raw", "non_centred::sigma", "expression::sigma"]
    scale, raw, product, expression = draw([parent[name] for name in names])
    np.testing.assert_allclose([product, expression], [scale * raw, np.sqrt(scale) + 1])
    assert np.isfinite(log_density(parent, point))


def test_segments_draw_their_means_apart_about_a_shared_centre():
    with pm.Model() as parent:
        centre = pm.Normal("centre", 0, 100)
        for label, prior in {"a": pm.StudentT.dist(9, mu=centre), "b": centre + pm.Normal.dist()}.items():
            with pm.Model(label):
                sz.MeanShift(Y, priors={"segment_mean": prior}).to_pymc()
        with pm.Model("c"), pytest.raises(sz.InputError, match="would make them all equal"):
            sz.MeanShift(Y, priors={"segment_mean": centre}).to_pymc()
    centre, *means = draw([parent[name] for name in ("centre", "a::segment_mean", "b::segment_mean")])
    for values in means:
        assert 0.7 < np.std(values - centre[:, None]) < 1.5


def test_two_series_can_share_their_switchpoint():
    with pm.Model() as parent:
        k = pm.DiscreteUniform("k", 1, len(COUNTS))
        model = sz.PoissonSwitchpoint(COUNTS, priors={"k": k})
        with pm.Model("a"):
            model.to_pymc()
        with pm.Model("b"), pytest.raises(sz.InputError, match="cannot be summed out"):
            model.to_pymc(marginal=True)
    np.testing.assert_array_equal(*draw([k, parent["a::k"]]))
    with pytest.raises(sz.InputError, match="the prior for k uses variables"):
        sz.fit(model)


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        (lambda: pm.Normal("x", 10, 1), r"covers \(-inf, inf\)"),
        (lambda: pm.HalfNormal("x") - 1, "must lie in"),
        (lambda: pm.HalfNormal("x", shape=2), "must be a scalar"),
        (lambda: pm.Poisson("x", 3), "must be continuous"),
        (lambda: pm.HalfNormal.dist(pm.HalfNormal.dist(pm.HalfNormal("x"))), "one scalar distribution"),
    ],
)
def test_a_parents_variable_that_cannot_be_the_parameter_is_refused(prior, cause):
    with pm.Model(), pytest.raises(sz.InputError, match=f"the prior for sigma .*{cause}"):
        sz.MeanShift(Y, priors={"sigma": prior()})


def test_a_parents_variable_is_known_outside_its_context_and_is_never_drawn_alone():
    with pm.Model():
        shared = pm.HalfNormal("shared", pm.HalfFlat("vague"))
    model = sz.MeanShift(Y, priors={"sigma": shared})
    volatility = sz.StochasticVolatility(example("garch").y, priors={"sigma": shared})
    attempts = [
        model.to_pymc,
        model.exact_posterior,
        lambda: sz.calibrate(model, "exact"),
        lambda: sz.compare_backends(model),
        lambda: sz.compare_models([model, sz.MeanShift(Y)], draws=100),
        lambda: sz.check_predictions(model),
        lambda: sz.OnlineFilter(volatility),
        lambda: sz.sweep_nu(volatility),
    ]
    for attempt in attempts:
        with pytest.raises(sz.InputError, match="another PyMC model"):
            attempt()


def test_a_prior_of_any_family_is_declared_for_each_segment():
    declared = sz.MeanShift(pd.Series([1.0, 2, 5]), priors={"segment_mean": pm.Laplace.dist(0, 3)}).to_pymc()
    assert len(np.unique(draw(declared["segment_mean"]))) == 4 * 3


@pytest.mark.slow
def test_a_fit_made_inside_a_pymc_model_leaves_it_alone():
    with pm.Model("mine") as parent:
        fit = sz.fit(example("poisson-switchpoint"), "pymc", draws=20, tune=20, chains=1, seed=1)
    assert (list(parent.named_vars), list(fit.summary().index)) == ([], ["k", "rate_before", "rate_after"])
