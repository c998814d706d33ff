"""Noise that is not normal: against a filter on a grid of levels, and against NUTS on the declaration."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import shiftzoo as sz
from checks import assert_agree, assert_mean, draws_of, slow_unless
from shiftzoo import components as c
from shiftzoo.inference.comparison.leave_future_out import _log_mass_over_density
from shiftzoo.models.core import priors, stacks

# Each has a missing point, a wild one, and one that may or may not be. Small counts are far from Gaussian.
LEVELS = np.array([0.3, -0.4, 0.9, np.nan, 0.6, 9.0, 1.4, 0.2, -1.9, 1.1, 1.8, 1.3])
COUNTS = np.array([2, 0, 1, np.nan, 3, 14, 1, 0, 7, 0, 0, 1.0])
EXPOSURE = np.array([1.0, 0.5, 1.5, 1.0, 2.0, 1.0, 0.7, 1.0, 1.2, 0.4, 2.0, 1.0])
TRIALS = np.array([10, 4, 12, 10, 15, 14, 8, 10, 14, 3, 20, 10])
WILD = 5
# Wide enough that nothing wraps round it, and finer than any point's likelihood.
GRID = np.linspace(-9, 9, 192, endpoint=False)
START = stats.norm(0.0, 0.8)
# The median and the sd of the log, for each log-normal prior.
LOG_NORMAL = {
    "sigma_level": (0.3, 0.35),
    "sigma_obs": (0.7, 0.3),
    "nu": (4.0, 0.5),
    "size": (3.0, 0.6),
    "sigma_outlier": (6.0, 0.5),
    "outlier_mean": (8.0, 0.5),
}
RATE = (3.0, 20.0)
SCRAMBLES = 8


class Case(NamedTuple):
    noise: str
    outliers: bool = False
    drifting: bool = True
    log: bool = False

    def __str__(self):
        extras = {"outliers": self.outliers, "constant": not self.drifting, "logs": self.log}
        return "-".join([self.noise, *(word for word, present in extras.items() if present)])


NOISES = ["student-t", "poisson", "negative-binomial", "binomial"]
CASES = [
    *(Case(noise, outliers) for noise in NOISES for outliers in (False, True)),
    Case("normal", outliers=True),
    Case("student-t", outliers=True, log=True),
    Case("poisson", drifting=False),
    Case("binomial", drifting=False),
]
# `make test` samples from each noise, and from each kind of wild point.
SAMPLED = slow_unless(
    lambda case: not case.log and (case.outliers != (case.noise == "negative-binomial") or not case.drifting),
    [(case,) for case in CASES],
)


def series_arguments(case):
    if case.noise in ("normal", "student-t"):
        return {"y": np.exp(LEVELS) if case.log else LEVELS, "log": case.log}
    return {"y": COUNTS} | ({"trials": TRIALS} if case.noise == "binomial" else {"exposure": EXPOSURE})


@cache
def tiny(case):
    components = [c.Level(case.drifting), *[c.Outliers()] * case.outliers]
    model = sz.Structural(components=components, noise=case.noise, **series_arguments(case))
    known = {name: priors.log_normal(*arguments) for name, arguments in LOG_NORMAL.items()}
    known |= {"outlier_rate": priors.beta(*RATE), "start": priors.normal(START.mean(), START.std())}
    return model.with_data(model.y, priors={name: known[name] for name in model.priors})


def densities(case, values, t, y=None):
    """Of point ``t`` and its being regular, and of it and its being wild, at each level of the grid."""
    y = series_arguments(case)["y"][t] if y is None else y
    if np.isnan(y):
        return np.ones(len(GRID)), 0.0
    rate, mean = values.get("outlier_rate", 0.0), EXPOSURE[t] * np.exp(GRID)
    if case.noise == "binomial":
        regular, wild = stats.binom.pmf(y, TRIALS[t], special.expit(GRID)), 1 / (TRIALS[t] + 1)
    elif case.noise in ("poisson", "negative-binomial"):
        size = values.get("size")
        regular = stats.poisson.pmf(y, mean) if size is None else stats.nbinom.pmf(y, size, size / (size + mean))
        wild = stats.geom.pmf(y + 1, 1 / (1 + EXPOSURE[t] * values.get("outlier_mean", 1.0)))
    else:
        family, sigma = stats.t(values["nu"]) if "nu" in values else stats.norm, values["sigma_obs"]
        error, stretch = (np.log(y) - GRID, y) if case.log else (y - GRID, 1.0)
        wider = np.hypot(sigma, values.get("sigma_outlier", 0.0))
        regular, wild = (family.pdf(error / sd) / sd / stretch for sd in (sigma, wider))
    return (1 - rate) * regular, rate * wild


def walk(mass, values):
    """A step of the random walk, as a convolution."""
    frequencies = 2 * np.pi * np.fft.rfftfreq(len(GRID), GRID[1] - GRID[0])
    return np.fft.irfft(np.fft.rfft(mass) * np.exp(-0.5 * (values.get("sigma_level", 0.0) * frequencies) ** 2))


def grid_filter(case, values):
    """Each point's regular and wild densities, the level's masses before it, and its one-step density."""
    terms = [densities(case, values, t) for t in range(len(LEVELS))]
    masses, steps = [START.pdf(GRID) * (GRID[1] - GRID[0])], []
    for regular, wild in terms:
        joint = masses[-1] * (regular + wild)
        steps.append(joint.sum(axis=-1, keepdims=True))
        masses.append(walk(joint / steps[-1], values))
    return terms, masses, steps


def expectations(case, values):
    """For each row of ``values``: the likelihood, and posterior means by name."""
    terms, masses, steps = grid_filter(case, values)
    means = {(name, power): np.log(x[:, 0]) ** power for name, x in values.items() for power in (1, 2)}
    later = np.ones(len(GRID))
    for t in reversed(range(len(terms))):
        regular, wild = terms[t]
        smoothed = masses[t] * later * (regular + wild) / steps[t]
        means |= {(t, power): smoothed @ GRID**power for power in (1, 2)}
        means["wild", t] = np.sum(masses[t] * later * wild / steps[t], axis=-1)
        later = walk(later * (regular + wild) / steps[t], values)
    return np.prod(np.broadcast_arrays(*steps), axis=0).ravel(), means


@cache
def reference(case):
    """Each posterior mean, and the log evidence, with its error: by scrambled Sobol points of the parameters."""
    names = [name for name in tiny(case).priors if name != "start"]
    points = np.vstack([stats.qmc.Sobol(max(len(names), 1), seed=seed).random(128) for seed in range(SCRAMBLES)])
    families = {name: stats.lognorm(sd, scale=median) for name, (median, sd) in LOG_NORMAL.items()}
    families["outlier_rate"] = stats.beta(*RATE)
    # Where no noise takes the wild point, it drives the level's sd into the tail of its prior.
    proposals = families | {"sigma_level": stats.lognorm(0.6, scale=0.45)}
    values = {name: proposals[name].ppf(points[:, [i]]) for i, name in enumerate(names)}
    likelihood, means = expectations(case, values)
    for name, x in values.items():
        likelihood = likelihood * (families[name].pdf(x) / proposals[name].pdf(x))[:, 0]
    weights = np.broadcast_to(likelihood, len(points)).reshape(SCRAMBLES, -1)

    def with_error(value, terms):
        return value, terms.mean(axis=1).std(ddof=1) / weights.mean() / np.sqrt(SCRAMBLES)

    result = {"log_evidence": with_error(np.log(weights.mean()), weights)}
    for key, given in means.items():
        given = np.broadcast_to(given, len(points)).reshape(weights.shape)
        mean = np.average(given, weights=weights)
        result[key] = with_error(mean, weights * (given - mean))
    return result


def assert_posterior(fit, case):
    expected = reference(case)
    # Resampling repeats draws, which no autocorrelation shows.
    distinct = float(fit.run.tables.get("weights_ess", np.inf))
    paths = draws_of(fit, "level")
    found = {name: np.log(draws_of(fit, name)) for name in fit.model.priors if name != "start"}
    for key, values in (found | {t: paths[..., t] for t in (0, 3, WILD, 8, 11)}).items():
        for power in (1, 2):
            mean, error = expected[key, power]
            assert_mean(values**power, mean, np.hypot(error, np.std(values**power) / np.sqrt(distinct)))
    for t in (0, WILD, 8):
        # The findings average over a thousand draws, each a probability.
        mean, error = expected["wild", t]
        assert_mean([fit.outlier_probability[t]] * 8, mean, np.hypot(error, np.sqrt(mean * (1 - mean) / 1000)))


@pytest.mark.parametrize("case", SAMPLED, ids=str)
@pytest.mark.thorough
def test_gibbs_finds_the_posterior(case):
    assert_posterior(sz.fit(tiny(case), "gibbs", draws=1500, tune=100, chains=2, seed=1, check=False), case)


@pytest.mark.parametrize("case", SAMPLED, ids=str)
def test_importance_sampling_finds_the_posterior_and_the_evidence(case):
    fit = sz.fit(tiny(case), "importance", draws=1500, seed=1, check=False)
    assert_posterior(fit, case)
    expected, error = reference(case)["log_evidence"]
    error = np.hypot(error, fit.log_evidence_error)
    assert abs(fit.log_evidence - expected) < 4.5 * error < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_long_run_of_gibbs_finds_it_too(case):
    assert_posterior(sz.fit(tiny(case), "gibbs", draws=10_000, tune=200, seed=2, check=False), case)


@pytest.mark.parametrize("backend", ["gibbs", "importance"])
@pytest.mark.parametrize("outliers", [False, True])
@pytest.mark.thorough
def test_a_posterior_that_is_far_from_normal_gets_its_tails_right(outliers, backend):
    """Zeros bound the level on one side alone. Gaussian sites with no correction would give most moments, not this."""
    y, levels = np.array([0, 0, 0, 0, 3 if outliers else 0, 0, 0, 0]), np.arange(-30, 5, 0.02) + 0.01
    rates = stats.beta.ppf((np.arange(100)[:, None, None] + 0.5) / 100, *RATE) * outliers
    terms = (1 - rates) * stats.binom.pmf(y[:, None], 6, special.expit(levels)) + rates / 7
    mass = terms.prod(axis=1).mean(axis=0) * stats.norm.pdf(levels, 0, 4)
    given = {"start": priors.normal(0.0, 4.0)} | ({"outlier_rate": priors.beta(*RATE)} if outliers else {})
    model = sz.Structural(y, [c.Outliers()] * outliers, "binomial", trials=6, priors=given)
    fit = sz.fit(model, backend, draws=1500, seed=1, check=False)
    distinct = float(fit.run.tables.get("weights_ess", np.inf))
    for edge in (-10, -6, -4, -3):
        share = mass[levels < edge].sum() / mass.sum()
        assert_mean(draws_of(fit, "level")[..., 0] < edge, share, np.sqrt(share * (1 - share) / distinct))
    # Above a half the weights have no variance, and most seeds would give the far tail too little.
    assert fit.run.tables.get("pareto_k", 0.0) < 0.5


def at_medians(case):
    """The parameters by name, and as a vector."""
    space = tiny(case).estimated_likelihood().space
    values = {name: median for name, (median, _) in LOG_NORMAL.items()} | {"outlier_rate": 0.1, "key": 0.0}
    return {name: values[name] for name in space.priors}, space.join(values)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_one_step_predictions_are_near_the_exact_ones(case):
    """They take the level to be normal given the earlier points, as it is at the first."""
    model, (values, theta) = tiny(case), at_medians(case)
    _, masses, steps = grid_filter(case, values)
    found = model.one_step(np.repeat(theta, 2000, axis=0), len(LEVELS), np.random.default_rng(0))
    gaps = found.log_density[0] - np.log(np.ravel(steps))
    assert abs(gaps[0]) < 1e-4
    assert np.abs(gaps[:WILD]).max() < 0.05
    # The tails are not normal, so a wild point's score is rough, and those just after it make up for most of that.
    assert abs(gaps.sum()) < 0.25
    for t in (0, WILD - 1) if model.kind == "counts" else ():
        mass = [masses[t] @ sum(densities(case, values, t, y)) for y in range(int(COUNTS[t]) + 1)]
        assert_mean(found.pit[:, t], sum(mass) - mass[-1] / 2, 0.002 if t else 0.0)


@pytest.mark.parametrize("case", [Case("normal", True), Case("student-t"), Case("student-t", True, log=True)], ids=str)
@pytest.mark.parametrize("first", [2.0, 25.0])
def test_a_whole_numbers_probability_and_its_pit_follow_from_the_components(case, first):
    """A comparison with models of counts needs it. A wild point lies in a wide class, where the density is flat."""
    first = 4 * first if case.log else first
    model, (values, theta) = tiny(case), at_medians(case)
    model = model.with_data(np.r_[first, model.y[1:]])
    found = model.one_step(np.repeat(theta, 4000, axis=0), 1, np.random.default_rng(0))
    noise = stats.t(values["nu"]) if "nu" in values else stats.norm
    sds, rate = np.hypot(values["sigma_obs"], [0.0, values.get("sigma_outlier", 0.0)]), values.get("outlier_rate", 0)

    def cdf(y):
        errors = (np.log(y) if case.log else y) - GRID
        return np.average(noise.cdf(errors[:, None] / sds) @ [1 - rate, rate], weights=START.pdf(GRID))

    expected = cdf(first + 0.5) - cdf(first - 0.5)
    masses = np.exp(found.log_density + _log_mass_over_density(first, *found.updated))
    # Under logs the components are right to first order.
    assert_mean(masses[:, 0], expected, expected * (1e-3 if case.log else 1e-5))
    pit = stats.norm.cdf(first, *found.predicted[:2]) if found.pit is None else found.pit
    assert_mean(pit[:, 0], cdf(first), 1e-4)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_simulated_point_has_the_noises_distribution(case):
    model, rng = tiny(case), np.random.default_rng(0)
    values, signal = at_medians(case)[0], np.full((4000, 1), GRID[100])
    per = series_arguments(case).get("trials", EXPOSURE)[4:5]
    drawn = model.estimated_likelihood().design.noise.draw(signal, values, per, rng)[:, 0]
    if model.kind == "counts":
        for y in (0, 2, 5, 11):
            mass = sum(densities(case, values, 4, y))[100]
            assert stats.binomtest(int(np.sum(drawn == y)), len(drawn), mass).pvalue > 1e-4
        return
    points = np.linspace(-4, 4, 81)
    points = np.exp(points) if case.log else points
    mass = np.trapezoid([sum(densities(case, values, 4, y))[100] for y in points], points)
    assert stats.binomtest(int(np.sum((drawn > points[0]) & (drawn < points[-1]))), len(drawn), mass).pvalue > 1e-4


@pytest.mark.parametrize("noise", ["normal", "student-t"])
@pytest.mark.thorough
def test_gibbs_is_right_where_it_holds_a_long_seasons_weights_fixed(noise):
    rng = np.random.default_rng(0)
    y = np.resize(2 * rng.normal(size=20), 70) + 0.3 * rng.normal(size=70).cumsum() + rng.standard_t(5, 70)
    model = sz.Structural(y, [c.Level(), c.Season(20)], noise)
    assert_agree(*(sz.fit(model, backend, draws=600, seed=1, check=False) for backend in ("gibbs", "importance")))


def richer(case):
    """Default priors, with a season, a factor, an event and uneven labels."""
    rng, length = np.random.default_rng(1), 36
    labels = np.cumsum(np.resize([1, 1, 1, 1, 2], length))
    x = pd.Series(rng.normal(size=length), labels)
    signal = 1 + 0.1 * rng.normal(size=length).cumsum() + 0.3 * x + 0.4 * np.sin(labels * np.pi / 2) - (labels > 24)
    y, amounts = {
        "poisson": (rng.poisson(2 * np.exp(signal)), {"exposure": 2.0}),
        "negative-binomial": (rng.poisson(np.exp(signal) * rng.gamma(3, 1 / 3, length)), {}),
        "binomial": (rng.binomial(12, special.expit(signal - 2)), {"trials": 12}),
    }.get(case.noise, (signal + 0.5 * rng.standard_t(4, length), {}))
    y = pd.Series(y, labels, float)
    y.iloc[[7, 30]] = np.nan
    if case.outliers:
        y.iloc[[12, 27]] = 12 if case.noise == "binomial" else 40
    components = [c.Level(case.drifting), c.Season(4, 1), c.Regression({"x": x}), c.Events({"fall": 25})]
    components += [c.Outliers()] * case.outliers
    return sz.Structural(np.exp(y) if case.log else y, components, case.noise, case.log, elapsed=True, **amounts)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_samplers_match_nuts_on_the_declaration(case, monkeypatch):
    model = richer(case)
    # Short steps, since PyMC's defaults may diverge, and the declaration is what is tested.
    monkeypatch.setattr(stacks.pymc(), "sample", partial(stacks.pymc().sample, target_accept=0.9))
    textbook = sz.fit(model, "pymc", draws=2500, tune=400, chains=2, cores=1, seed=1, check=False)
    assert textbook.diagnose().min_ess > 100
    for backend in ("gibbs", "importance"):
        fit = sz.fit(model, backend, draws=1500, seed=2, check=False)
        assert fit.diagnose().min_ess > 100
        assert_agree(fit, textbook)


@pytest.mark.parametrize(
    ("case", "name"),
    slow_unless(
        lambda case, name: case.noise == "poisson", [(Case("poisson"), "sigma_level"), (Case("student-t"), "sigma_obs")]
    ),
    ids=str,
)
def test_a_flat_prior_gives_the_posterior_of_a_very_wide_one_and_no_evidence(case, name):
    pm, model = stacks.pymc(), tiny(case)
    flat, wide = (
        sz.fit(model.with_data(model.y, priors=model.priors | {name: prior}), backend, seed=1)
        for prior, backend in [(pm.HalfFlat.dist(), "auto"), (pm.HalfNormal.dist(100), "gibbs")]
    )
    assert flat.log_evidence is None
    assert_agree(flat, wide)


Y = pd.Series(np.resize(COUNTS, 36))


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("nu", {"noise": "student-t"}, "fits alike"),
        ("size", {"noise": "negative-binomial"}, "fits alike"),
        ("sigma_outlier", {"components": [c.Outliers()]}, "fits alike"),
        ("outlier_mean", {"components": [c.Outliers()], "noise": "poisson"}, "fits alike"),
        ("cycle_period", {"components": [c.Cycle()]}, "fits alike"),
        ("half_life", {"components": [c.Events({"fall": 8}, "fading")]}, "fits alike"),
        ("sigma_level", {"components": [c.Level(), c.Outliers()], "noise": "poisson"}, "taken for wild"),
        ("sigma_level", {"y": Y.clip(0, 1), "noise": "binomial"}, "too few of the counts"),
        ("outlier_rate", {"components": [c.Outliers()]}, r"must lie in \(0, 1\)"),
        ("damping", {"components": [c.Slope(damped=True)]}, r"must lie in \(0, 1\)"),
        ("cycle_damping", {"components": [c.Cycle()]}, r"must lie in \(0, 1\)"),
        ("ar_partial", {"components": [c.AR()]}, r"must lie in \(-1, 1\)"),
    ],
)
def test_a_flat_prior_that_would_leave_no_posterior_is_refused(name, arguments, cause):
    with pytest.raises(sz.InputError, match=f"{name}.*{cause}"):
        sz.Structural(**{"y": Y} | arguments, priors={name: stacks.pymc().HalfFlat.dist()})


@pytest.mark.thorough
def test_any_prior_may_be_a_parents_variable():
    pm, x = stacks.pymc(), np.cos(np.arange(36.0))
    components = [c.Level(), c.Slope(damped=True), c.Season(4, drifting=True), c.Cycle(), c.AR(2), c.Outliers()]
    components += [c.Regression({"x": x}, drifting=True), c.Events({"fall": 8}, "fading")]
    model = sz.Structural(Y, components, "negative-binomial")
    with pm.Model() as parent:
        shared = pm.Uniform("shared", 0.1, 0.2)
        with pm.Model("a"):
            model.with_data(Y, priors=dict.fromkeys(model.priors, shared)).to_pymc()
    found = pm.draw([shared, *(parent[f"a::{name}"] for name in model.priors)], random_seed=1, mode="FAST_COMPILE")
    assert all(np.all(value == found[0]) for value in found)
    assert np.isfinite(parent.compile_logp(mode="FAST_COMPILE")(parent.initial_point()))
