"""The families of counts, variances and regressions, against sums that share none of their algebra."""

from functools import cache
from itertools import pairwise, product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import shiftzoo as sz
from checks import assert_mean, draws_of
from shiftzoo.extend import beta
from shiftzoo.models.core import stacks
from shiftzoo.models.segments import gibbs

COUNTS = pd.Series([2.0, 0, 3, np.nan, 9, 7, 12, 4, 1], [0, 1, 2, 3, 4, 9, 10, 11, 14])
PER = np.array([14, 12, 20, 12, 15, 13, 20, 16, 12])
X = np.array([0.3, -1.2, 0.8, 0.1, 1.9, -0.4, 1.1, -1.5, 0.6])
SEEN = COUNTS.notna().to_numpy()
# Gauss-Legendre on (0, 1).
NODES, WEIGHTS = (np.array(special.roots_legendre(400)) + np.array([[1], [0]])) / 2
BUILD = {
    "poisson": lambda **rules: sz.RateShift(COUNTS, PER / 10, **rules),
    "negative binomial": lambda **rules: sz.RateShift(COUNTS, PER / 10, "negative-binomial", **rules),
    "binomial": lambda **rules: sz.ProportionShift(COUNTS, PER, **rules),
    "variance": lambda **rules: sz.VarianceShift(COUNTS - 2.5, **rules),
    "regression": lambda **rules: sz.RegressionShift(COUNTS, pd.Series(X, COUNTS.index), **rules),
}
RULES = {
    "plain": {},
    "least": {"min_length": 2},
    "elapsed": {"elapsed": True},
    "fixed": {"n_changes": 2, "min_length": 2},
}


def marginal(name, model, at, size, steps):
    y, per = model.y.to_numpy()[SEEN][at, None], PER[SEEN][at, None]
    prior = next(p for key, p in model.priors.items() if key not in ("size", "change_rate"))
    if name == "poisson":
        rate = 30 * NODES**2
        density = stats.poisson.pmf(y, rate * per / 10).prod(axis=0) * stats.gamma.pdf(rate, prior.a, scale=prior.scale)
        return density @ (60 * NODES * WEIGHTS)
    if name == "negative binomial":
        n, a, b = size * per / 10, 1 + size / prior.scale, prior.a
        ways = (special.gammaln(y + n) - special.gammaln(n) - special.gammaln(y + 1)).sum(axis=0)
        # Bayes' rule at p = 1/2: likelihood times prior over posterior.
        at_half = ways + (n + y).sum(axis=0) * np.log(0.5) + stats.beta.logpdf(0.5, a, b)
        return np.exp(at_half - stats.beta.logpdf(0.5, a + n.sum(axis=0), b + y.sum()))
    if name == "binomial":
        p = np.sin(np.pi * NODES / 2) ** 2
        density = stats.binom.pmf(y, per, p).prod(axis=0) * stats.beta.pdf(p, prior.a, prior.b)
        return density @ (np.pi / 2 * np.sin(np.pi * NODES) * WEIGHTS)
    mean, shape = np.zeros(len(y)), np.diag(steps[at])
    if name == "regression":
        (centre, root), x = model.resolved_arguments()["coefficient_prior"], np.c_[np.ones(9), X][SEEN][at]
        mean, shape = x @ centre, np.eye(len(y)) + x @ root @ root.T @ x.T
    return stats.multivariate_t.pdf(y[:, 0], mean, shape * prior.scale / prior.a, 2 * prior.a)


@cache
def enumerated(name, rule):
    """Over every wish for a change. One that would leave too short a segment is not granted."""
    model, rules, n = BUILD[name](**RULES[rule]), RULES[rule], SEEN.sum()
    times = COUNTS.index.to_numpy(float) if rule == "elapsed" else np.arange(9.0)
    gaps, least = np.diff(times[SEEN]) if rule == "elapsed" else np.ones(n - 1), rules.get("min_length", 1)
    size, weights = 1.0, np.ones(1)
    if name == "negative binomial":
        scores, weights = special.roots_hermitenorm(80)
        size = np.exp(np.log(model.priors["size"].scale) + 1.5 * scores.clip(-7, 7))
    steps = np.diff(times, prepend=-1)[SEEN]
    table = {(a, b): marginal(name, model, slice(a, b), size, steps) for a in range(n) for b in range(a + 1, n + 1)}
    hazard, total, changed, prior_mass = 1 - (1 - NODES) ** gaps[:, None], 0.0, np.zeros(n - 1), 0.0
    for wishes in map(np.array, product([False, True], repeat=n - 1)):
        edges = [0]
        for i in np.flatnonzero(wishes) + 1:
            edges += [i] * int(edges[-1] + least <= i <= n - least)
        prior = np.where(wishes[:, None], hazard, 1 - hazard).prod(axis=0) @ (
            stats.beta.pdf(NODES, 1, gaps.sum()) * WEIGHTS
        )
        if rule == "fixed":
            prior = float(wishes.sum() == len(edges) - 1 == 2)
        joint = prior * np.sum(weights * np.prod([table[e] for e in pairwise([*edges, n])], axis=0)) / weights.sum()
        total, prior_mass = total + joint, prior_mass + prior
        changed[np.array(edges[1:], int) - 1] += joint
    return np.log(total / prior_mass), changed / total


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("name", BUILD)
def test_exact_and_gibbs_equal_enumeration(name, rule):
    model, (evidence, probability) = BUILD[name](**RULES[rule]), enumerated(name, rule)
    exact, sampled = sz.fit(model, "exact", seed=1, draws=50), sz.fit(model, "gibbs", seed=1, tune=50)
    assert exact.log_evidence == pytest.approx(evidence, abs=1e-4)
    np.testing.assert_allclose(exact.change_probability[SEEN][:-1], probability, atol=1e-4)
    for place in np.flatnonzero((probability > 0.02) & (probability < 0.98)):
        assert_mean(sampled.findings._reported.ends()[:, place].reshape(4, -1), probability[place])


def assert_the_season_matches_quadrature():
    y = np.array([9.0, 2, 7, 3, 12, 1, 8, 4])
    model = sz.RateShift(y, n_changes=0, season=2)
    weight, rate, grid = model.priors["season_weight"], model.priors["segment_rate"], np.linspace(-3, 3, 2001)
    season = grid[:, None] * model._timeline.waves[:, 0]
    density = season @ y - (rate.a + y.sum()) * np.log(1 / rate.scale + np.exp(season).sum(axis=1))
    density = special.softmax(density + stats.norm.logpdf(grid, weight.shift, weight.scale))
    draws = draws_of(sz.fit(model, seed=1, tune=50), "season_weight")[..., 0]
    assert_mean(draws, density @ grid)
    assert_mean((draws - density @ grid) ** 2, density @ (grid - density @ grid) ** 2)


@pytest.mark.slow
def test_a_seasons_uncertainty_is_carried_and_a_broken_step_is_seen(monkeypatch):
    assert_the_season_matches_quadrature()
    monkeypatch.setattr(gibbs.Scoring, "log_proposal", lambda self, weights: 0.0)
    with pytest.raises(AssertionError):
        assert_the_season_matches_quadrature()


def test_a_backend_that_cannot_carry_a_season_refuses():
    with pytest.raises(sz.InputError, match="season"):
        sz.fit(sz.MeanShift(np.arange(40.0) % 4 + np.random.default_rng(1).normal(size=40), season=4), "exact")


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 30), min_size=8, max_size=20), st.integers(1, 4), st.floats(1e-6, 1e6))
def test_no_segment_is_too_short_and_the_unit_of_exposure_changes_nothing(y, least, unit):
    plain, scaled = (sz.fit(sz.RateShift(y, per, min_length=least), seed=1, draws=20) for per in (1.0, unit))
    assert plain.segments()["points"].min() >= least
    assert plain.segments()["points"].sum() == len(y)
    np.testing.assert_allclose(plain.change_probability, scaled.change_probability, atol=1e-6)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: sz.ProportionShift([1, 2, 7, 1], 5), "more than their trials.*7"),
        (lambda: sz.RateShift([1, -2, 7, 1]), "cannot be negative.*-2"),
        (lambda: sz.RateShift([1, 2.5, 7, 1]), "whole numbers"),
        (lambda: sz.RateShift([1, 2, 7, 1], [1, 0, 1, 1]), "needs some exposure"),
        (lambda: sz.RateShift([1, 2, 7, 1], [1, 1, 1]), "each of the 4 points"),
        (lambda: sz.RegressionShift(X**2, {"a": X, "b": 2 * X + 1}), "'a'.*'b'|'b'.*'a'"),
        (lambda: sz.ProportionShift([0, 1] * 10, season=2), "takes no season"),
        (lambda: sz.MeanShift(X, 2, min_length=4), "cannot hold 2 changes"),
    ],
)
def test_bad_input_is_refused_with_its_cause(build, cause):
    with pytest.raises(sz.InputError, match=cause):
        build()


@pytest.mark.parametrize("least", [pytest.param(1, marks=pytest.mark.slow), 3])
@pytest.mark.thorough
def test_the_declaration_counts_changes_as_the_compiled_prior_does(least):
    model, rng = (
        sz.RateShift(np.ones(14), min_length=least, priors={"change_rate": beta(8, 12)}),
        np.random.default_rng(1),
    )
    declared = stacks.pymc().draw(model.to_pymc()["n_changes"], 400, random_seed=1)
    compiled = np.array([model.simulate(model.draw_prior(rng), rng)["n_changes"] for _ in range(400)])
    assert_mean(declared, compiled.mean(), compiled.std() / 20)
