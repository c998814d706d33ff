"""Every Gaussian component, alone and together, against statsmodels' ``UnobservedComponents``."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from statsmodels.tsa.statespace.structural import UnobservedComponents

import shiftzoo as sz
from checks import assert_mean
from shiftzoo import components as c
from shiftzoo.models.core import priors
from shiftzoo.models.core.auxiliary import draw_unstored
from shiftzoo.models.structural import likelihood as likelihood_module

LENGTH, AHEAD = 70, 6
TIMES = np.arange(LENGTH + AHEAD)
RNG = np.random.default_rng(3)
FACTORS = pd.DataFrame(2 + RNG.normal(size=(len(TIMES), 2)), columns=["a", "b"])
WHOLE = pd.Series(10 + (0.4 * RNG.normal(size=LENGTH)).cumsum() + RNG.normal(size=LENGTH))
# Gaps of one, two and five points, of which one comes just before the end.
INNER_GAPS = [9, 20, 21, 40, 41, 42, 43, 44, 68]
Y = WHOLE.mask(np.isin(WHOLE.index, INNER_GAPS))
VALUES = {
    "sigma_obs": 0.9,
    "sigma_level": 0.35,
    "sigma_slope": 0.08,
    "damping": 0.8,
    "sigma_season": [0.12],
    "sigma_cycle": 0.5,
    "cycle_period": 9.3,
    "cycle_damping": 0.85,
    "sigma_ar": 0.6,
    "half_life": [4.0],
    "sigma_beta": [0.07],
}
PARTIALS = np.array([0.6, -0.35, 0.25, 0.3, -0.2, 0.2, 0.3, -0.3, 0.2, 0.25, -0.3, 0.3])
EVENTS = c.Events(
    {"step": 12, "pulse": 18, "ramp": 30, "turn": 50, "fading": 37},
    {"pulse": "pulse", "ramp": "ramp", "turn": "ramp", "fading": "fading"},
    {"pulse": 5, "ramp": 8},
)
EVENT_PROFILES = np.column_stack(
    [
        TIMES >= 12,
        (TIMES >= 18) & (TIMES < 23),
        np.clip((TIMES - 29) / 8, 0, 1),
        np.maximum(TIMES - 49, 0),
        (TIMES >= 37) * 0.5 ** ((TIMES - 37) / 4.0),
    ]
)
CASES = {
    "a constant": [],
    "level": [c.Level()],
    "smooth slope": [c.Slope()],
    "fixed slope": [c.Level(), c.Slope(drifting=False)],
    "level and slope": [c.Level(), c.Slope()],
    "damped slope": [c.Level(), c.Slope(damped=True)],
    "dying slope": [c.Slope(damped=True, drifting=False)],
    "season": [c.Season(7, 2)],
    "drifting season": [c.Season(7, 2, drifting=True)],
    "cycle": [c.Cycle()],
    "AR(1)": [c.AR(1)],
    "AR(4)": [c.AR(4)],
    "regression": [c.Regression(FACTORS)],
    "drifting regression": [c.Level(), c.Regression(FACTORS, drifting=["b"])],
    "events": [EVENTS],
    "together": [
        c.Level(),
        c.Slope(damped=True),
        c.Season(7, 2, drifting=True),
        c.Cycle(),
        c.AR(3),
        c.Regression(FACTORS, drifting=["b"]),
        EVENTS,
    ],
}


def values_for(model):
    values = VALUES | {"ar_partial": PARTIALS[: len(model.coords.get("lag", ()))]}
    return {name: np.array(values[name]) for name in model.likelihood().space.priors}


def theta_for(model):
    return model.likelihood().space.join(values_for(model))


def ar_coefficients(partials):
    coefficients = np.empty(0)
    for partial in partials:
        coefficients = np.r_[coefficients - partial * coefficients[::-1], partial]
    return coefficients


class Peer(NamedTuple):
    smoothed: object
    # For each of our variables, its weights on the peer's states: (entries, states).
    weights: dict[str, np.ndarray]


def peer_of(model, y, values):
    """On ``y``, whose labels count steps. It lacks damping and drifting coefficients, which go into its matrices."""
    prior, order = model.priors, len(values.get("ar_partial", ()))
    y = y.reindex(np.arange(y.index[-1] + 1 + AHEAD))
    tables = {"beta": FACTORS.to_numpy(), "event_effect": EVENT_PROFILES}
    tables = {name: table for name, table in tables.items() if name in prior}
    has_cycle, has_season = "sigma_cycle" in prior, "season_weight" in prior
    peer = UnobservedComponents(
        y.to_numpy(),
        **dict.fromkeys(["level", "irregular", "stochastic_level"], True),
        **dict.fromkeys(["trend", "stochastic_trend"], "start_slope" in prior),
        **dict.fromkeys(["cycle", "stochastic_cycle", "damped_cycle"], has_cycle),
        freq_seasonal=[{"period": 7, "harmonics": 2}] if has_season else None,
        autoregressive=order,
        exog=np.hstack(list(tables.values())) if tables else None,
        mle_regression=False,
    )
    sds = {"irregular": "obs", "level": "level", "trend": "slope", "freq_seasonal_7(2)": "season"}
    sds |= {"cycle": "cycle", "ar": "ar"}
    named = {f"sigma2.{theirs}": np.sum(values.get(f"sigma_{ours}", 0.0)) ** 2 for theirs, ours in sds.items()}
    named |= {
        "frequency.cycle": 2 * np.pi / values.get("cycle_period", 1),
        "damping.cycle": values.get("cycle_damping"),
    }
    named |= {f"ar.L{lag}": x for lag, x in enumerate(ar_coefficients(values.get("ar_partial", ())), 1)}
    peer.update([float(named[name]) for name in peer.param_names])

    sizes = {"start": 1, "start_slope": int("start_slope" in prior), "season_weight": 4 * has_season}
    sizes |= {"cycle": 2 * has_cycle, "ar": order} | {name: table.shape[1] for name, table in tables.items()}
    unit = np.eye(peer.k_states)
    rows = dict(zip(sizes, np.split(unit, np.cumsum(list(sizes.values()))), strict=False))
    transition, noise = peer["transition"].copy(), peer["selection"] @ peer["state_cov"] @ peer["selection"].T
    if "damping" in values:
        transition[1, 1] = values["damping"]
    if "sigma_beta" in values:
        noise += values["sigma_beta"] ** 2 * np.outer(rows["beta"][1], rows["beta"][1])

    mean, covariance = np.zeros(peer.k_states), np.zeros(unit.shape)
    for name, own in rows.items():
        if name in prior:
            mean += prior[name].shift * np.ones(len(own)) @ own
            covariance += own.T * prior[name].scale ** 2 @ own
        elif len(own):
            step = own @ transition @ own.T
            stationary = np.linalg.solve(np.eye(step.size) - np.kron(step, step), (own @ noise @ own.T).ravel())
            covariance += own.T @ stationary.reshape(step.shape) @ own
    # The prior of `start` is for the level with the factors' first values in it.
    without_factors = unit - np.outer(unit[0], FACTORS.iloc[0] @ rows["beta"]) if "beta" in rows else unit
    smoother = KalmanSmoother(1, peer.k_states, peer.k_states, nobs=len(y), tolerance=0)
    smoother.bind(y.to_numpy(copy=True))
    matrices = {"transition": transition, "state_cov": noise, "selection": unit}
    for name, matrix in (matrices | {"design": peer["design"], "obs_cov": peer["obs_cov"]}).items():
        smoother[name] = matrix
    smoother.initialize_known(without_factors @ mean, without_factors @ covariance @ without_factors.T)

    weights = {"level": unit[:1], "slope": rows["start_slope"], "cycle": rows["cycle"][:1], "ar": rows["ar"][:1]}
    weights |= {"season": rows["season_weight"][::2].sum(axis=0, keepdims=True)}
    weights |= {name: rows[name] for name in ("season_weight", *tables)}
    return Peer(smoother.smooth(), weights | ({"drifting_beta": rows["beta"][1:]} if "beta" in rows else {}))


def exact_moments(model, monkeypatch):
    """A draw is linear in its normals, so zeros and the unit vectors give each variable's exact mean and variance."""
    likelihood = model.likelihood()
    width = likelihood_module.normal_count(likelihood.system)
    with monkeypatch.context() as patched:
        patched.setattr(likelihood_module, "normal_rows", lambda *unused: np.vstack([np.zeros(width), np.eye(width)]))
        draws = likelihood.draw_latents(np.repeat(theta_for(model), width + 1, axis=0), np.random.default_rng(0))
    return {name: (x[0], np.sum((x[1:] - x[0]) ** 2, axis=0)) for name, x in draws.items()}


def draws_at(model, count, rng):
    likelihood, theta = model.likelihood(), np.repeat(theta_for(model), count, axis=0)
    return likelihood.space.split(theta) | likelihood.draw_latents(theta, rng)


def build(name, form):
    """With the series on the peer's scale."""
    if form == "absent rows":
        return sz.Structural(Y.dropna(), CASES[name], elapsed=True), Y
    if form == "logs":
        return sz.Structural(np.exp(Y), CASES[name], log=True), Y
    y = WHOLE if form == "whole" else Y.mask(Y.index.isin([0, LENGTH - 1]))
    return sz.Structural(y, CASES[name]), y


FORMS = [(name, form) for name in CASES for form in ("missing points", "absent rows")]
FORMS += [("together", "whole"), ("together", "logs")]


@pytest.mark.parametrize(("name", "form"), FORMS)
def test_the_likelihood_and_the_smoothed_states_match(name, form, monkeypatch):
    model, y = build(name, form)
    smoothed, weights = peer_of(model, y, values_for(model))
    terms = (smoothed.llf_obs[:LENGTH] - (form == "logs") * y.fillna(0).to_numpy())[model.y.index]
    likelihood, theta = model.likelihood(), theta_for(model)
    assert likelihood.log_likelihood(theta)[0] == pytest.approx(terms.sum(), abs=1e-7)
    assert likelihood.value_and_gradient(theta[0])[0] == pytest.approx(terms.sum(), abs=1e-7)
    one_step = model.one_step(theta, len(model.y), np.random.default_rng(0))
    np.testing.assert_allclose(one_step.log_density[0], terms, atol=1e-7)

    moments = exact_moments(model, monkeypatch)
    assert {variable for variable in moments if not variable.startswith("last_")} <= set(weights)
    for variable in set(moments) & set(weights):
        own, at = weights[variable], model.y.index if "time" in model.variables[variable] else [0]
        mean = (own @ smoothed.smoothed_state)[:, at].T
        variance = np.einsum("ij,jkt,ik->ti", own, smoothed.smoothed_state_cov, own)[at]
        for found, expected in zip(moments[variable], (mean, variance), strict=True):
            np.testing.assert_allclose(found.ravel(), expected.ravel(), rtol=1e-5, atol=1e-6, err_msg=variable)


@pytest.mark.parametrize(("name", "form"), FORMS)
def test_the_fit_and_the_forecast_match(name, form):
    (model, y), rng = build(name, form), np.random.default_rng(1)
    smoothed, draws = peer_of(model, y, values_for(model)).smoothed, draws_at(model, 3000, rng)
    findings, to_signal = model.findings(draws, {}), np.log if form == "logs" else np.asarray
    labels, paths = findings.forecast_paths(AHEAD, rng)
    assert list(labels) == list(TIMES[LENGTH:])
    for step in (0, 2, AHEAD - 1):
        errors = to_signal(paths[:, step]) - smoothed.forecasts[0, LENGTH + step]
        assert_mean(errors, 0)
        assert_mean(errors**2, smoothed.forecasts_error_cov[0, 0, LENGTH + step])
    design = np.broadcast_to(smoothed.design[0], smoothed.smoothed_state.shape)
    replicates, signal = to_signal(findings.replicate(rng)), (design * smoothed.smoothed_state).sum(axis=0)
    for place in (0, 18, 35, -1):
        assert_mean(replicates[:, place], signal[model.y.index[place]])


def test_a_long_autoregression_is_right_across_gaps_of_every_length():
    labels = np.r_[0, np.cumsum(np.r_[np.arange(1, 12), np.ones(30, int)])]
    y = pd.Series(np.random.default_rng(0).normal(size=len(labels)), labels)
    model = sz.Structural(y, [c.AR(12)], elapsed=True)
    expected = peer_of(model, y, values_for(model)).smoothed.llf_obs.sum()
    assert model.likelihood().log_likelihood(theta_for(model))[0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("damping", [0.3, 0.99, 1 - 1e-4, 1 - 3e-6, 1 - 1e-9])
def test_a_damping_near_one_keeps_its_digits_over_long_steps(damping):
    model = build("damped slope", "absent rows")[0]
    values = values_for(model) | {"damping": np.array(damping), "sigma_slope": np.array(1.0)}
    expected, likelihood = peer_of(model, Y, values).smoothed.llf_obs.sum(), model.likelihood()
    assert likelihood.log_likelihood(likelihood.space.join(values))[0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("form", ["whole", "absent rows"])
def test_simulations_have_the_distribution_that_the_likelihood_states(form):
    """Then their one-step errors are independent and standard normal."""
    model, rng, errors = build("together", form)[0], np.random.default_rng(2), []
    for _ in range(40):
        y = pd.Series(model.simulate(values_for(model), rng)["y"], model.y.index)
        errors.append(peer_of(model, y, values_for(model)).smoothed.standardized_forecasts_error[0, y.index])
    assert_mean(np.ravel(errors), 0)
    assert_mean(np.ravel(errors) ** 2, 1)
    assert_mean((np.array(errors)[:, 1:] * np.array(errors)[:, :-1]).ravel(), 0)


@pytest.mark.parametrize("form", ["missing points", "absent rows"])
def test_the_shocks_that_are_worked_out_from_a_prior_draw_are_standard_normal(form):
    """The kept paths leave some of them open, such as a cycle's second state."""
    model, rng = build("together", form)[0], np.random.default_rng(2)
    made = [(given := model.draw_prior(rng)) | model.simulate(given, rng) for _ in range(60)]
    found = draw_unstored(model, {name: np.array([draw[name] for draw in made]) for name in model.variables}, rng)
    for name in ("start", "start_slope"):
        np.testing.assert_allclose(found[name], [draw[name] for draw in made], atol=1e-4)
    for name in (name for name in found if name.endswith("_shocks")):
        for column in found[name].reshape(-1, found[name].shape[-1]).T:
            assert stats.kstest(column, "norm").pvalue > 1e-4, name


@pytest.mark.parametrize("form", ["missing points", "absent rows", "logs"])
def test_the_particle_form_has_the_likelihood(form):
    model, rng = build("together", form)[0], np.random.default_rng(0)
    dynamics, theta = model.dynamics(), theta_for(model) * [[1.0], [0.9], [1.05]]
    columns, total = theta.T.copy(), np.zeros(3)
    states = dynamics.start(columns, rng)
    for row in dynamics.rows:
        log_density = np.zeros(3)
        dynamics.step(states, columns, dynamics.constants, row, np.zeros((1, 3)), log_density)
        total += log_density
    np.testing.assert_allclose(total, model.likelihood().log_likelihood(theta), atol=1e-6)


def test_a_model_in_logs_is_the_model_of_the_logs():
    logged, plain = sz.Structural(np.exp(Y), log=True), sz.Structural(Y)
    ours, theirs = (sz.fit(model, "exact", seed=1) for model in (logged, plain))
    assert ours.log_evidence == pytest.approx(theirs.log_evidence - Y.sum(), abs=1e-4)
    np.testing.assert_allclose(np.log(ours.forecast(3)["median"]), theirs.forecast(3)["median"], atol=1e-3)
    np.testing.assert_allclose(ours.components()["level"], ours.fitted()["mean"])
    np.testing.assert_allclose(np.log(ours.fitted()["median"]), theirs.fitted()["median"], atol=1e-3)
    assert logged.mle().loglike == pytest.approx(plain.mle().loglike - Y.sum())
    draws = {"sigma_obs": np.array([0.9]), "sigma_level": np.array([0.3])}
    np.testing.assert_allclose(logged.leave_one_out(draws)[0], plain.leave_one_out(draws)[0] - Y.fillna(0), atol=1e-8)


def made_up(components, values, seed):
    """A longer series, in which every parameter can be seen."""
    rng = np.random.default_rng(seed)
    y = sz.Structural(rng.normal(size=250), components).simulate(values, rng)["y"]
    return np.where(np.isin(np.arange(250), INNER_GAPS), np.nan, y)


MAXIMISED = {
    "slope": ([c.Level(), c.Slope()], {"level": "local linear trend"}),
    "AR": ([c.Level(), c.AR(2)], {"level": "local level", "autoregressive": 2}),
    "cycle": (
        [c.Level(), c.Cycle()],
        {"level": "local level", "cycle": True, "stochastic_cycle": True, "damped_cycle": True},
    ),
    "season": (
        [c.Level(), c.Season(7, 2, drifting=True)],
        {"level": "local level", "freq_seasonal": [{"period": 7, "harmonics": 2}]},
    ),
}


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", MAXIMISED)
def test_the_mle_is_statsmodels(name):
    components, arguments = MAXIMISED[name]
    values = {name: np.array(x) for name, x in VALUES.items()} | {"ar_partial": np.array([0.7, -0.6])}
    y = made_up(components, values | {"sigma_obs": np.array(0.5)}, seed=1)
    estimate, peer = sz.Structural(y, components).mle(), UnobservedComponents(y, use_exact_diffuse=True, **arguments)
    further = estimate.parameters.to_numpy()
    if name == "AR":
        further = ar_coefficients(further)
    if name == "cycle":
        further = [2 * np.pi / further[0], further[1]]
        peer.ssm.initialization.clear()
        peer.ssm.initialization.set((0, 1), "diffuse")
        peer.ssm.initialization.set((1, 3), "stationary")
    parameters = np.r_[estimate.variances, further]
    there = peer.smooth(parameters)
    assert estimate.loglike == pytest.approx(there.llf_obs.sum(), abs=1e-5)
    np.testing.assert_allclose(estimate.forecast(AHEAD), there.forecast(AHEAD), rtol=1e-6)
    np.testing.assert_allclose(
        estimate.residuals, there.standardized_forecasts_error[0, estimate.residuals.index], atol=1e-4
    )
    for start in (None, parameters):
        assert peer.fit(start, disp=False).llf_obs.sum() < estimate.loglike + 1e-4


def test_the_mle_of_a_fading_event_and_a_damped_slope_is_least_squares():
    """With no shocks, the diffuse likelihood is a regression's restricted one."""
    t, rng = TIMES[:LENGTH], np.random.default_rng(0)

    def regressors(damping, half_life):
        return np.column_stack([t**0, (1 - damping**t) / (1 - damping), (t >= 37) * 0.5 ** ((t - 37) / half_life)])

    def restricted(x):
        estimate, [squares] = np.linalg.lstsq(x, y)[:2]
        variance = squares / (LENGTH - 3)
        logs = LENGTH * np.log(2 * np.pi) + (LENGTH - 3) * (np.log(variance) + 1) + np.linalg.slogdet(x.T @ x)[1]
        return -logs / 2, estimate[2], np.sqrt(variance * np.linalg.inv(x.T @ x)[2, 2])

    y = regressors(0.9, 4.0) @ [3.0, 2.0, 8.0] + 0.3 * rng.normal(size=LENGTH)
    estimate = sz.Structural(y, [c.Slope(damped=True, drifting=False), c.Events({"fall": 37}, "fading")]).mle()
    found = estimate.parameters.to_numpy()
    np.testing.assert_allclose([estimate.loglike, *estimate.coefficients.iloc[0]], restricted(regressors(*found)), 1e-6)
    for change in np.vstack([np.eye(2), -np.eye(2)]):
        assert restricted(regressors(*found * (1 + 1e-3 * change)))[0] < estimate.loglike


def test_the_evidence_of_one_parameter_is_its_integral():
    model = sz.Structural(Y, [], priors={"sigma_obs": priors.log_normal(1.5, 0.5), "start": priors.normal(9.0, 2.0)})
    logs, y = np.linspace(-0.5, 1.5, 101), Y.dropna()
    heights = [stats.multivariate_normal.logpdf(y - 9, cov=4 + np.exp(2 * x) * np.eye(len(y))) for x in logs]
    expected = special.logsumexp(heights + stats.norm.logpdf(logs, np.log(1.5), 0.5)) + np.log(logs[1] - logs[0])
    assert sz.fit(model, "exact", draws=50, seed=1).log_evidence == pytest.approx(expected, abs=1e-4)
