"""What every model must do, under every backend that serves it."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from pytensor.graph import graph_replace
from scipy import stats

import shiftzoo as sz
from benchmarks.studies.calibration import informative_models
from checks import assert_agree, assert_mean, draws_of, slow_unless
from shiftzoo import extend
from shiftzoo.inference.backends import BACKENDS
from shiftzoo.inference.diagnostics.accuracy import grade
from shiftzoo.models import MODELS
from shiftzoo.models.core import stacks
from shiftzoo.models.core.auxiliary import unstored_variables
from shiftzoo.models.core.capabilities import LeavesOneOut, Marginal, Sequential
from shiftzoo.models.core.target import weighable_likelihood
from shiftzoo.models.engines.numerics import spilling
from zoo import CORE, DATES, LENGTH, NAMES, NEEDS, example

# In posterior sds: the most bias of a normal approximation that raises no doubt, and of one that does.
CLOSE, FAR_OFF = 0.3, 6.0


@cache
def fitted(name, backend):
    size = {"draws": 20, "tune": 10, "chains": 1} if backend == "pymc" else {"draws": 300, "tune": 200}
    return sz.fit(example(name), backend, seed=1, **size, **few_particles(backend, 400))


def few_particles(backend, count):
    return (
        {"particles": count}
        if backend in ("smc2", "particle", "dual")
        else {"steps": count}
        if backend == "advi"
        else {}
    )


def offers(name, capability):
    return isinstance(example(name), capability) and not example(name).obstacle(capability)


PAIRS = [(name, backend) for name in NAMES for backend in sz.backends_for(example(name))]
FAST_PAIRS = [pair for pair in PAIRS if pair[1] != "pymc"]
MARGINAL = [name for name in NAMES if offers(name, Marginal)]


def reference(name):
    return sz.backends_for(example(name))[0]


def quick(name, backend=None):
    """A family's first model on every backend but PyMC, which compiles for long, and every model on its best."""
    return backend != "pymc" if name in CORE else backend == reference(name)


@pytest.mark.parametrize(("name", "backend"), slow_unless(quick, PAIRS))
def test_every_backend_returns_the_same_kind_of_fit(name, backend):
    model, fit = example(name), fitted(name, backend)
    assert type(fit) is sz.Fit
    assert list(fit.idata.posterior.data_vars) == [*model.variables, *unstored_variables(model)]
    for variable, dims in model.variables.items():
        assert fit.idata.posterior[variable].dims == ("chain", "draw", *dims)
        assert np.isfinite(draws_of(fit, variable)).all()
    assert fit.idata.observed_data.indexes["time"].equals(DATES)
    np.testing.assert_array_equal(fit.idata.observed_data["y"], model.observed)
    attrs = fit.idata.posterior.attrs
    assert (attrs["backend"], attrs["seed"]) == (backend, 1)
    assert {"seconds", "created_at", "shiftzoo_version", "pymc_version"} <= set(attrs)
    assert len(stacks.arviz().summary(fit.idata, kind="stats")) >= len(fit.summary()) > 0
    assert fit.headline().endswith(".")
    assert fit.plot().axes
    forecast = fit.forecast(3)
    assert list(forecast) == ["mean", "sd", "lower", "median", "upper"]
    assert forecast.index.equals(pd.bdate_range("2021-03-29", periods=3))
    assert (forecast["lower"] <= forecast["upper"]).all()


OTHERS = [(name, backend) for name, backend in FAST_PAIRS if backend != reference(name)]


@pytest.mark.parametrize(
    ("name", "backend"), slow_unless(quick, [pair for pair in OTHERS if not BACKENDS[pair[1]].approximate])
)
def test_a_backend_agrees_with_the_best_one(name, backend):
    fit, best = fitted(name, backend), fitted(name, reference(name))
    assert_agree(fit, best)
    # The same comparison must see a fault, or it would show nothing.
    scalar = next(v for v, dims in fit.model.variables.items() if not dims and draws_of(fit, v).dtype == float)
    draws = fit.run.draws | {scalar: draws_of(fit, scalar) + 1.5 * draws_of(best, scalar).std()}
    assert grade(sz.Fit(fit.model, replace(fit.run, draws=draws), fit.provenance), best).problem


@pytest.mark.parametrize(
    ("name", "backend"), slow_unless(quick, [pair for pair in OTHERS if pair[1] in ("particle", "dual")])
)
def test_an_approximate_filter_tracks_the_state(name, backend):
    state = example(name).dynamics().state_name
    ours, best = (draws_of(fitted(name, b), state) for b in (backend, reference(name)))
    # A regime may be the same in every draw. It then gets the sd that it would have if one draw differed.
    least = (best.shape[0] * best.shape[1]) ** -0.5 if best.dtype.kind == "i" else 0.0
    gaps = (ours.mean(axis=(0, 1)) - best.mean(axis=(0, 1))) / np.maximum(best.std(axis=(0, 1)), least)
    assert np.sqrt(np.mean(gaps**2)) < (0.5 if backend == "particle" else 1.5)


@pytest.mark.parametrize(
    ("name", "backend"), slow_unless(quick, [pair for pair in OTHERS if pair[1] in ("laplace", "advi")])
)
def test_a_normal_approximation_is_close_or_says_that_it_is_not(name, backend):
    fit = fitted(name, backend)
    accuracy = grade(fit, fitted(name, reference(name)))
    # Too few draws would fail the diagnosis as well, so it is the method's own verdict that counts.
    is_doubted = bool(fit.run.problems or fit.run.approximation)
    assert accuracy.bias < (FAR_OFF if is_doubted else CLOSE)


@pytest.mark.parametrize("name", slow_unless(quick, MARGINAL))
@pytest.mark.thorough
def test_the_bridge_gives_the_evidence_of_the_best_backend(name):
    best = fitted(name, "exact" if (name, "exact") in PAIRS else "importance")
    bridge = sz.bridge_evidence(sz.fit(example(name), "gibbs" if (name, "gibbs") in PAIRS else "nuts", seed=1))
    assert abs(bridge.log_evidence - best.log_evidence) < 3 * np.hypot(bridge.error, best.log_evidence_error)
    assert bridge.error < 0.1


@pytest.mark.parametrize("name", slow_unless(quick, NAMES))
@pytest.mark.thorough
def test_the_public_check_passes(name):
    extend.check_conformance(example(name), [b for b in ("exact", "importance") if (name, b) in PAIRS])


@pytest.mark.parametrize(("name", "backend"), slow_unless(quick, FAST_PAIRS))
@pytest.mark.thorough
def test_a_seed_gives_the_same_draws_on_any_number_of_cores(name, backend):
    size = {"draws": 25, "chains": 3, "tune": 40, **few_particles(backend, 50)}
    one, three, other = (sz.fit(example(name), backend, seed=s, cores=c, **size) for s, c in [(5, 1), (5, 3), (6, 3)])
    for variable in example(name).variables:
        np.testing.assert_array_equal(draws_of(one, variable), draws_of(three, variable))
    assert any((draws_of(one, v) != draws_of(other, v)).any() for v in example(name).variables)


@pytest.mark.parametrize("name", [name for name in NAMES if offers(name, Sequential)])
@pytest.mark.thorough
def test_one_step_predictions_multiply_to_the_likelihood_and_their_components_to_the_density(name):
    model, rng = example(name), np.random.default_rng(1)
    theta = weighable_likelihood(model).starting_points()[:1]
    log_density, predicted, updated, pit = model.one_step(np.repeat(theta, 2000, axis=0), LENGTH, rng)
    # Under logs a component is a straight-line approximation, which is exact at the point that it was updated on.
    location, scale, freedom = updated if model.arguments.get("log") else predicted
    # Where there is no exact likelihood, the family's own tests hold the predictions to quadrature.
    if name in MARGINAL:
        assert log_density[0].sum() == pytest.approx(model.likelihood().log_likelihood(theta)[0], abs=1e-5)
    for t in (18, 25, 50):
        if model.kind == "counts" and pit is not None:
            # The components give only moments, but the mean PIT is the middle of the predictive's step there.
            each = [
                model.with_data(model.y.mask(np.arange(LENGTH) == t, k), **model.resolved_arguments())
                for k in range(int(model.y.iloc[t]) + 1)
            ]
            mass = np.exp([other.one_step(theta, t + 1, rng).log_density[0, t] for other in each])
            assert_mean(pit[:, t], mass.sum() - mass[-1] / 2, 1e-6)
        elif model.scored[t]:
            assert_mean(
                stats.t.pdf(model.observed[t], freedom[:, t], location[:, t], scale[:, t]),
                np.exp(log_density[0, t]),
                1e-6,
            )


@pytest.mark.parametrize("name", slow_unless(quick, [name for name in NAMES if "shift with a season" not in name]))
@pytest.mark.thorough
def test_later_values_change_no_earlier_score(name):
    model = example(name)
    later = 3 * model.y + 7 if model.arguments.get("trials") is None else model.y // 3 + 12
    changed = model.with_data(model.y.where(np.arange(LENGTH) < 45, later))
    ours, theirs = (sz.compare_models({"it": m}, seed=1, draws=200).attrs["scores"]["it"] for m in (model, changed))
    np.testing.assert_allclose(ours[: DATES[44]], theirs[: DATES[44]], atol=1e-9)
    assert abs(ours[DATES[45]] - theirs[DATES[45]]) > 0.1


@pytest.mark.parametrize("name", slow_unless(quick, NAMES))
@pytest.mark.thorough
def test_arviz_takes_the_added_groups(name):
    fit = sz.fit(example(name), "particle" if name.startswith("t-process") else "auto", draws=250, seed=1).add_groups()
    assert fit.idata.posterior_predictive["y"].shape == (4, 250, LENGTH)
    assert list(fit.idata.prior.data_vars) == list(fit.model.variables)
    if offers(name, LeavesOneOut):
        assert (stacks.arviz().loo(fit.idata, pointwise=True).pareto_k.values > 0.7).mean() < 0.05
    else:
        with pytest.raises(sz.InputError, match="compare_models"):
            fit.add_groups("log_likelihood")


@pytest.mark.parametrize("name", [n for n in MARGINAL if offers(n, LeavesOneOut) and n != "exponential-trend"])
@pytest.mark.thorough
def test_leave_one_out_terms_match_refits(name):
    model = example(name)
    fit = sz.fit(model, "importance", seed=1).add_groups("log_likelihood")
    theta = model.likelihood().space.join(fit.findings.draws)[:1]
    for t in (0, 18, 30, LENGTH - 1):
        without = model.with_data(model.y.mask(np.arange(LENGTH) == t), **model.resolved_arguments())
        terms = fit.idata.log_likelihood["y"].sel(time=DATES[t]).values
        expected = model.likelihood().log_likelihood(theta) - without.likelihood().log_likelihood(theta)
        assert terms[0, 0] == pytest.approx(expected[0], abs=1e-5)
    refit = sz.fit(without, "importance", seed=2)
    gap = refit.log_evidence - fit.log_evidence
    assert_mean(np.exp(-terms - gap), 1, np.hypot(fit.log_evidence_error, refit.log_evidence_error))


@pytest.mark.parametrize("name", slow_unless(quick, MARGINAL))
def test_a_marginal_declaration_scores_other_data_or_refuses_them(name):
    pm, model = stacks.pymc(), example(name)
    declared = model.to_pymc(marginal=True)
    parameters = {rv: 0.5 + np.zeros(rv.eval(mode="FAST_COMPILE").shape) for rv in declared.free_RVs}

    def score(shift):
        term = pm.logp(declared["y"], model.observed[model.scored] + shift)
        return graph_replace(term, {rv: pt.as_tensor(x) for rv, x in parameters.items()}).eval(mode="FAST_COMPILE")

    own = score(0.0)
    if getattr(model.likelihood(), "reads_series", True):
        assert abs(score(1.0) - own) > 1e-3
    else:
        with pytest.raises(AssertionError, match="its own data"):
            score(1.0)


def own_gibbs(model, draws, rng):
    chain = model.gibbs_chain(0, 1, rng)
    chain.advance(200, True)
    return chain.advance(draws, False)


@pytest.mark.parametrize(
    ("name", "backend"), slow_unless(quick, [pair for pair in PAIRS if pair[1] in ("exact", "gibbs")])
)
@pytest.mark.thorough
def test_a_users_sampler_can_call_what_it_asks_for(name, backend):
    if backend == "exact":
        sz.register_backend("own", lambda model, draws, rng: model.exact_posterior().draw(draws, rng), "exact")
    else:
        sz.register_backend("own", own_gibbs, "conditionals")
    assert_agree(sz.fit(example(name), "own", draws=300, chains=2, seed=2), fitted(name, backend))


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_full_declaration_has_the_posterior_of_the_compiled_backends(name, monkeypatch):
    """Calibration's few textbook fits show only gross errors. One long run shows far smaller ones."""
    vague, rng = informative_models()[name], np.random.default_rng(1)
    if name == "smooth-trend with a season, elapsed":
        # Its shocks are so correlated that PyMC's defaults diverge, and the declaration is what is tested.
        careful = partial(stacks.pymc().sample, init="jitter+adapt_full", target_accept=0.95)
        monkeypatch.setattr(stacks.pymc(), "sample", lambda draws, **given: careful(draws, **given | {"tune": 1500}))
    # PyMC's own steps cannot mix on every series. The first on which they do is taken, whatever its answer.
    for _ in range(3):
        model = vague.on_simulated(vague.simulate(vague.draw_prior(rng), rng))
        textbook = sz.fit(model, "pymc", draws=1500, tune=700, seed=1)
        if textbook.diagnose().min_ess > 100:
            break
    best = sz.fit(model, draws=2500, seed=2)
    assert min(textbook.diagnose().min_ess, best.diagnose().min_ess) > 100
    assert_agree(textbook, best)


@pytest.mark.parametrize(
    ("name", "marginal"),
    slow_unless(lambda name, _: name in CORE, [(n, False) for n in NAMES] + [(n, True) for n in MARGINAL]),
)
def test_pymc_can_draw_predictions_from_the_declaration(name, marginal):
    pm = stacks.pymc()
    quickly = {"random_seed": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    with example(name).to_pymc(marginal=marginal):
        prior = pm.sample_prior_predictive(5, **quickly)
        trace = stacks.container({"posterior": stacks.group(prior, "prior")})
        posterior = pm.sample_posterior_predictive(trace, progressbar=False, **quickly)
    shape = (1, 5, prior.observed_data["y"].size)
    assert prior.prior_predictive["y"].shape == posterior.posterior_predictive["y"].shape == shape


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("y", "cause"),
    [
        ([1, 2, np.inf, *[1, 2] * 30], "finite.*position 2"),
        ([1, 2, "many", *[1, 2] * 30], "'many' at position 2"),
        ("12345", "one-dimensional"),
        ([], "empty"),
        ([np.nan, None, np.nan], "missing"),
        ([3], "at least"),
        (np.ones((40, 2)), r"shape \(40, 2\)"),
        (pd.Series(1.0, DATES[::-1]), "oldest to newest"),
        (pd.Series(1.0, DATES.insert(0, DATES[0])), "2021-01-04 more than once"),
    ],
)
def test_bad_data_is_refused_with_its_cause(name, y, cause):
    with pytest.raises(sz.InputError, match=cause):
        MODELS[name].load()(y, **NEEDS.get(name, {}))


@pytest.mark.parametrize(
    ("name", "backend"), [("segmented-trend", "exact"), ("trend-shift", "exact"), ("stochastic-volatility", "gibbs")]
)
def test_draws_on_disk_give_all_that_draws_in_memory_do(name, backend, monkeypatch, tmp_path):
    plain = sz.fit(example(name), backend, draws=100, seed=1)
    monkeypatch.setattr(spilling, "LARGEST_IN_MEMORY", 10_000)
    monkeypatch.setattr(spilling, "_PIECE_BYTES", 20_000)
    spilled = sz.fit(example(name), backend, draws=100, seed=1)
    assert any(isinstance(values, spilling.Spilled) for values in spilled.run.draws.values())
    assert str(spilled) == str(plain)
    pd.testing.assert_frame_equal(spilled.forecast(2), plain.forecast(2))
    assert spilled.plot().axes
    spilled.save(tmp_path / "fit.nc")
    for copy in (spilled, sz.load(tmp_path / "fit.nc")):
        assert stacks.group(copy.idata, "posterior").equals(stacks.group(plain.idata, "posterior"))
