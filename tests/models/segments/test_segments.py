import warnings
from functools import cache
from itertools import pairwise, product

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.signal import lfilter
from statsmodels.datasets import nile

import shiftzoo as sz
from benchmarks.studies import thinning
from benchmarks.studies.calibration import informative_models
from checks import assert_agree, assert_mean, draws_of
from shiftzoo.models.core import stacks

SHORT = np.array([0.1, -0.4, 0.5, np.nan, 2.4, 1.7, 2.9, 2.2, 0.9, 0.3, 1.2, -0.6, 0.2])
MODELS = [sz.MeanShift, sz.SegmentedTrend]


def steps(levels, lengths, seed=0):
    mean = np.repeat(levels, lengths).astype(float)
    return mean + np.random.default_rng(seed).normal(size=len(mean))


@cache
def enumerated(family, n_changes):
    """Every segmentation of SHORT by dense covariances, with the shared parameter by Gauss-Legendre."""
    model = family(SHORT, n_changes)
    times = np.flatnonzero(~np.isnan(SHORT))
    y, n = SHORT[times], len(times)
    nodes, weights = np.polynomial.legendre.leggauss(120)
    if family is sz.MeanShift:
        prior, level = model.priors["sigma"], model.priors["segment_mean"]
        shared = prior.shift + 3.5 * prior.scale * (nodes + 1)
        weights = weights * 3.5 * prior.scale * stats.halfnorm.pdf(shared, prior.shift, prior.scale)

        def segment(a, b, sigma):
            return stats.multivariate_normal.logpdf(y[a:b] - level.shift, cov=level.scale**2 + sigma**2 * np.eye(b - a))
    else:
        # Nodes crowd towards one, where the integrand has a square-root edge.
        shared, weights, prior = 1 - ((nodes + 1) / 2) ** 2, weights * (nodes + 1) / 2, model.priors["variance"]

        def segment(a, b, rho):
            x = (times[a:b] - times[a]) / model._family.line.span
            shape = model._family.line.reach**2 * (1 + np.outer(x, x)) + rho ** abs(
                np.subtract.outer(range(a, b), range(a, b))
            ) / (1 - rho**2)
            return stats.multivariate_t.logpdf(y[a:b] - y.mean(), shape=shape * prior.scale / prior.a, df=2 * prior.a)

    table = {(a, b): np.array([segment(a, b, s) for s in shared]) for a in range(n) for b in range(a + 1, n + 1)}
    changes = np.array([c for c in product([0, 1], repeat=n - 1) if n_changes in (None, sum(c))])
    count = changes.sum(axis=1)
    prior = (
        special.beta(1 + count, 2 * (n - 1) - count) * (n - 1)
        if n_changes is None
        else np.full(len(count), 1 / len(count))
    )
    joint = np.array([np.exp(sum(table[edge] for edge in pairwise([0, *np.flatnonzero(c) + 1, n]))) for c in changes])
    joint *= prior[:, None] * weights
    posterior = joint.sum(axis=1) / joint.sum()
    return (
        np.log(joint.sum()),
        posterior @ changes,
        np.bincount(count, posterior),
        joint.sum(axis=0) @ shared / joint.sum(),
    )


@pytest.mark.parametrize("n_changes", [None, 0, 2])
@pytest.mark.parametrize("family", MODELS)
def test_exact_equals_enumeration(family, n_changes):
    evidence, probability, counts, shared = enumerated(family, n_changes)
    fit = sz.fit(family(SHORT, n_changes), "exact", draws=5000, seed=1)
    assert fit.diagnose().ok
    assert fit.log_evidence == pytest.approx(evidence, abs=1e-5)
    np.testing.assert_allclose(fit.change_probability.drop([3, 12]), probability, atol=1e-5)
    np.testing.assert_allclose(fit.count_probability, counts, atol=1e-5)
    assert_mean(draws_of(fit, fit.model._parameters[0]), shared)
    assert_mean(draws_of(fit, "n_changes"), counts @ np.arange(len(counts)))


slow = pytest.mark.slow


@pytest.mark.parametrize("backend", ["gibbs", "importance", pytest.param("nuts", marks=pytest.mark.slow)])
@pytest.mark.parametrize("n_changes", [None, 2])
@pytest.mark.parametrize("family", MODELS)
@pytest.mark.thorough
def test_the_samplers_match_exact(family, n_changes, backend):
    model = family(SHORT, n_changes)
    fit = sz.fit(model, backend, seed=1, draws=2500 if backend == "gibbs" else 1000)
    assert_agree(fit, sz.fit(model, "exact", seed=2))
    for place, expected in enumerate(enumerated(family, n_changes)[1]):
        if expected > 0.02:
            assert_mean(fit.findings._reported.ends()[:, place].reshape(4, -1), expected)


@slow
@pytest.mark.parametrize("name", ["mean-shift", "segmented-trend"])
def test_the_full_declaration_of_a_fixed_number_of_changes_matches_exact(name):
    free = informative_models()[name]
    chosen = free.resolved_arguments()
    del chosen["priors"]["change_rate"]
    model = free.with_data(free.y.iloc[:12] + np.repeat([0, 1.5, 0], 4), n_changes=2, **chosen)
    fit = sz.fit(model, "pymc", draws=2500, seed=1)
    assert fit.diagnose().min_ess > 100
    assert_agree(fit, sz.fit(model, "exact", seed=2))


@pytest.mark.parametrize("family", MODELS)
def test_the_full_declaration_has_the_priors_that_exact_assumes(family):
    model, rng = family(SHORT), np.random.default_rng(1)
    declared = model.to_pymc()
    count, mean = stacks.pymc().draw([declared["n_changes"], declared["mean"]], 600, random_seed=1, mode="FAST_COMPILE")
    ours = [
        model.simulate({name: prior.draw(1, rng)[0, 0] for name, prior in model.priors.items()}, rng)
        for _ in range(600)
    ]
    assert_mean(count == 0, 0.5)
    assert stats.ks_2samp(mean[:, 9], [draw["mean"][9] for draw in ours]).pvalue > 1e-3


@pytest.mark.parametrize("family", MODELS)
def test_the_nile_changed_once_after_1898(family):
    data = nile.load().data
    y = pd.Series(data["volume"].to_numpy(), data["year"].astype(int))
    fit = sz.fit(family(y), seed=1)
    assert fit.changepoints == sz.mdl_changepoints(y) == sz.mdl_changepoints(y, search="optimal") == [1898]
    lower, upper = fit.change_intervals().loc[1898, ["lower", "upper"]]
    assert lower <= 1898 <= upper
    if family is sz.MeanShift:
        assert upper - lower < 10


@pytest.mark.parametrize("family", MODELS)
@pytest.mark.parametrize(("scale", "shift"), [(1e-4, 0), (1e4, 0), (1, 1e9)])
@pytest.mark.thorough
def test_units_change_nothing(family, scale, shift):
    y = steps([0, 6], [15, 25])
    plain, moved = (sz.fit(family(series), seed=1, draws=200) for series in (y, y * scale + shift))
    assert moved.changepoints == plain.changepoints == sz.mdl_changepoints(y * scale + shift, 1) == [14]
    assert sz.mdl_changepoints(y * scale + shift) == sz.mdl_changepoints(y)
    np.testing.assert_allclose(moved.change_probability, plain.change_probability, atol=1e-5)


@pytest.mark.parametrize("family", MODELS)
@pytest.mark.thorough
def test_gaps_and_constant_stretches(family):
    y = steps([0, 8], 30)
    y[[0, 1, 30, 58, 59]] = np.nan
    assert sz.fit(family(y), seed=1).changepoints == sz.mdl_changepoints(y) == [29]
    for series, expected in [
        (np.r_[steps([0], 30), [8.0] * 30], [29]),
        (np.repeat([1.0, 2], 20), [19]),
        ([3.0] * 20, []),
    ]:
        fit = sz.fit(family(series), seed=1)
        assert fit.changepoints == expected
        assert fit.diagnose().ok


@slow
@pytest.mark.parametrize("family", MODELS)
@pytest.mark.parametrize("total", [40, 200])
def test_noise_seldom_gets_a_changepoint(family, total):
    found = [bool(sz.fit(family(steps([0], 100, seed)), draws=10, seed=1).changepoints) for seed in range(total)]
    assert np.mean(found) <= 0.05


def test_mean_shift_points_to_the_robust_model_which_is_not_fooled():
    wandering = lfilter([1], [1, -0.9], steps([0], 300))
    for y in (wandering, np.arange(300) / 10 + steps([0], 300)):
        with pytest.warns(sz.ModelWarning, match="SegmentedTrend"):
            assert len(sz.fit(sz.MeanShift(y), seed=1, draws=200).changepoints) > 3
        assert sz.fit(sz.SegmentedTrend(y), seed=1, draws=200).changepoints == []
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sz.fit(sz.MeanShift(steps([0, 2, 4, 6, 8, 10], 50)), seed=1)


def test_the_robust_model_sees_slopes_and_variances_and_sets_spikes_aside():
    y = np.abs(np.arange(200.0) - 120) / 4 + steps([0], 200)
    y[40] += 25
    with pytest.warns(sz.DataWarning, match=r"outliers \(1: 40\)"):
        [turn] = sz.fit(sz.SegmentedTrend(y), seed=1).changepoints
    assert abs(turn - 120) <= 8
    model = sz.SegmentedTrend(steps([0], 200) * np.repeat([1, 6], 100))
    [switch] = sz.fit(model, seed=1).changepoints
    assert abs(switch - 99) <= 4
    assert model.outliers == []


def test_the_robust_model_on_the_turing_sample(data_folder):
    from benchmarks.studies.changepoints import turing_scores, turing_series

    rows = []
    for series in turing_series().values():
        fit = sz.fit(sz.SegmentedTrend(np.array(series["values"], dtype=float)), seed=1, draws=250)
        rows.append(turing_scores(series, fit.changepoints))
    assert np.all(np.mean(rows, axis=0) >= [0.68, 0.75])


@pytest.mark.parametrize(
    ("family", "signal"),
    [
        ("MeanShift", "a faint step"),
        ("SegmentedTrend", "a clear step"),
        ("RateShift", "twelve steps"),
        ("VarianceShift", "a spike"),
    ],
)
def test_thinning_keeps_its_bounds(family, signal):
    probability, evidence = thinning.gaps(family, signal, 700, 1)
    assert probability < 0.01
    assert 0 < evidence < 0.05


@pytest.mark.thorough
def test_a_thinned_fit_says_so_and_the_full_one_does_not():
    model = sz.MeanShift(np.repeat([0.0, 0.6], 250) + np.random.default_rng(0).normal(size=500), min_length=4)
    thinned, full = (sz.fit(model, "exact", full=full, seed=1) for full in (False, True))
    assert "full=True" in str(thinned.diagnose())
    assert "thinned" not in str(full.diagnose())
    assert thinned.changepoints == full.changepoints
    assert_agree(thinned, full)
    assert_agree(sz.fit(model, "importance", draws=300, seed=1), full)
