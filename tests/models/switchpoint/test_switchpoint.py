import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import shiftzoo as sz
from checks import assert_mean, counts, draws_of
from shiftzoo.datasets import coal_disasters
from shiftzoo.models.core import stacks

pm = stacks.pymc()
SAMPLERS = ["gibbs", "nuts", "importance"]
ANA_PROBABILITIES = [0.0554, 0.1714, 0.4623, 0.2029, 0.0900, 0.0021]


@pytest.fixture(scope="module")
def ana(data_folder):
    return sz.read_series(data_folder / "ana_volume_2018_2023.csv")


def test_exact_gives_the_coal_values():
    y = coal_disasters()
    assert (len(y), y.sum()) == (112, 191)
    fit = sz.fit(sz.PoissonSwitchpoint(y), seed=1)
    assert fit.backend == "exact"
    assert fit.changepoints == [1891]
    assert fit.change_probability[1891] == pytest.approx(0.242149, abs=1e-6)
    assert fit.log_evidence == pytest.approx(-183.858893, abs=1e-6)
    np.testing.assert_allclose(fit.run.tables["mean_rates"], [3.119639, 0.922605], atol=1e-6)


@pytest.mark.parametrize("backend", ["exact", *SAMPLERS])
def test_draws_give_the_coal_values(backend):
    fit = sz.fit(sz.PoissonSwitchpoint(coal_disasters()), backend, draws=2500, seed=2)
    assert fit.diagnose().ok
    assert_mean(draws_of(fit, "k") == 41, 0.242149)
    assert_mean(draws_of(fit, "rate_before"), 3.119639)
    assert_mean(draws_of(fit, "rate_after"), 0.922605)
    if backend == "importance":
        assert abs(fit.log_evidence + 183.858893) < 4 * fit.log_evidence_error < 0.05


@pytest.mark.slow
def test_the_full_declaration_gives_the_coal_values_on_any_number_of_cores():
    one, two = (sz.fit(sz.PoissonSwitchpoint(coal_disasters()), "pymc", chains=2, seed=3, cores=c) for c in (1, 2))
    np.testing.assert_array_equal(draws_of(one, "k"), draws_of(two, "k"))
    assert_mean(draws_of(one, "rate_before"), 3.119639)
    assert_mean(draws_of(one, "k") == 41, 0.242149)


@pytest.mark.parametrize("backend", ["exact", *SAMPLERS])
def test_ana_matches_the_paper(ana, backend):
    fit = sz.fit(sz.PoissonSwitchpoint(ana, unit=1e6), backend, draws=2500, seed=1)
    assert fit.diagnose().ok
    assert fit.changepoints == [pd.Timestamp("2020-02-21")]
    for k, expected in enumerate(ANA_PROBABILITIES, 517):
        assert_mean(draws_of(fit, "k") == k, expected)
    assert_mean(draws_of(fit, "rate_before"), 1.076385)
    assert_mean(draws_of(fit, "rate_after"), 3.915168)
    if backend == "exact":
        np.testing.assert_allclose(fit.change_probability.iloc[516:522], ANA_PROBABILITIES, atol=5e-5)


def test_the_full_declaration_does_not_truncate():
    y = np.array([0.9, 1.7, np.nan, 3.2])
    point = {"k": 2, "rate_before_log__": 0.0, "rate_after_log__": 1.0}
    declared = sz.PoissonSwitchpoint(y).to_pymc()
    rates = np.exp([0, 0, 1, 1])
    expected = np.nansum(y * np.log(rates) - rates - special.gammaln(y + 1))
    assert declared.compile_logp(declared.observed_RVs, mode="FAST_COMPILE")(point) == pytest.approx(expected)


def by_integration(y, before, after, prior_k):
    def side(values, prior):
        values = values[~np.isnan(values)]
        ends = prior.ppf([1e-12, 1 - 1e-12])
        return integrate.quad(
            lambda r: stats.poisson.pmf(values, r).prod() * prior.pdf(r), *ends, points=[2, 5], epsabs=0, limit=200
        )[0]

    return np.array([side(y[:k], before) * side(y[k:], after) for k in range(1, len(y) + 1)]) * prior_k


@pytest.mark.parametrize(
    ("dist", "frozen", "backends"),
    [
        (lambda: pm.Gamma.dist(3, 2), stats.gamma(3, scale=0.5), ["exact", *SAMPLERS]),
        (lambda: pm.LogNormal.dist(1, 0.5), stats.lognorm(0.5, scale=np.e), ["nuts", "importance"]),
        (lambda: pm.Uniform.dist(1, 6), stats.uniform(1, 5), ["nuts", "importance"]),
        (lambda: pm.Weibull.dist(2, 3), stats.weibull_min(2, scale=3), ["nuts", "importance"]),
    ],
)
@pytest.mark.thorough
def test_overridden_priors_and_missing_values_match_numerical_integration(dist, frozen, backends):
    y = np.array([np.nan, 5, 7, 4, np.nan, 1, 0, 2, 1, np.nan])
    priors = {"rate_before": dist(), "rate_after": pm.Exponential.dist(0.5), "k": pm.DiscreteUniform.dist(2, 10)}
    joint = by_integration(y, frozen, stats.expon(scale=2), np.r_[0, np.full(9, 1 / 9)])
    model = sz.PoissonSwitchpoint(y, priors=priors)
    assert set(sz.backends_for(model)) == {*backends, "laplace", "advi", "pymc"}
    for backend in backends:
        fit = sz.fit(model, backend, seed=1)
        assert_mean(draws_of(fit, "k"), joint @ np.arange(1, 11) / joint.sum())
        assert fit.bayes_factor == pytest.approx(joint[1:-1].mean() / joint[-1], rel=1e-4)
        if fit.log_evidence is not None:
            assert abs(fit.log_evidence - np.log(joint.sum())) < 4 * fit.log_evidence_error + 1e-6


def test_a_backend_refuses_a_prior_that_it_cannot_honour():
    model = sz.PoissonSwitchpoint([1, 2, 8, 9], priors={"rate_after": pm.HalfNormal.dist(5)})
    with pytest.raises(sz.InputError, match=r"Gamma prior for rate_after.*importance, nuts, laplace, advi, pymc"):
        sz.fit(model, "gibbs")


@pytest.mark.parametrize("backend", ["exact", *SAMPLERS])
def test_raw_share_volumes_neither_overflow_nor_hang(backend):
    y = np.round(np.random.default_rng(0).gamma(4, np.repeat([3e5, 1e6], [500, 800])))
    with pytest.warns(sz.DataWarning, match="overdispersed"):
        model = sz.PoissonSwitchpoint(y)
    fit = sz.fit(model, backend, seed=1)
    assert fit.diagnose().ok
    assert abs(fit.changepoints[0] - 499) <= 3
    assert draws_of(fit, "rate_before").mean() == pytest.approx(y[: fit.changepoints[0] + 1].mean(), rel=1e-4)


def test_the_automatic_unit_is_the_dispersion():
    y = 1000.0 * counts([3, 6], 400)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = sz.PoissonSwitchpoint(y, unit="auto")
        sz.PoissonSwitchpoint(y, unit=1000)
    assert model.unit == pytest.approx(1000, rel=4 * np.sqrt(2 / 800))
    assert sz.PoissonSwitchpoint(7 * y, unit="auto").unit == pytest.approx(7 * model.unit)


@pytest.mark.parametrize("backend", SAMPLERS)
def test_two_modes_are_sampled_correctly_or_flagged(backend):
    half = counts([2, 6], [60, 30])
    fit = sz.fit(sz.PoissonSwitchpoint(np.r_[half, half[::-1]]), backend, seed=1)
    assert fit.diagnose().ok == (backend != "nuts")
    if fit.diagnose().ok:
        assert_mean(draws_of(fit, "k") < 90, 0.5)


@pytest.mark.parametrize("backend", ["exact", *SAMPLERS])
def test_a_certain_date_is_not_taken_for_a_stuck_chain(backend):
    fit = sz.fit(sz.PoissonSwitchpoint(counts([1, 100], 50)), backend, seed=1)
    assert fit.credible_set(0.999) == fit.changepoints == [49]
    assert fit.diagnose().ok
    assert "k is certain" in str(fit.diagnose())


@pytest.mark.parametrize("backend", ["exact", *SAMPLERS])
@pytest.mark.parametrize("rate", [0, 4])
@pytest.mark.thorough
def test_noise_has_no_changepoint_and_no_nan(backend, rate):
    fit = sz.fit(sz.PoissonSwitchpoint(counts([rate], 200)), backend, seed=1)
    assert fit.changepoints == []
    assert np.isfinite(fit.summary()[["mean", "sd"]]).all(axis=None)
    assert fit.change_probability.sum() == pytest.approx(1)
    if backend == "nuts" and not fit.diagnose().ok:
        return  # It cannot reach the arms where one rate follows its prior, and says so.
    exact = sz.fit(fit.model, "exact", draws=1).change_probability
    assert_mean(draws_of(fit, "k") == 200, exact.iloc[-1])
    assert fit.forecast(1)["mean"].iloc[0] == pytest.approx(rate, abs=0.6)


def test_the_first_chain_starts_where_the_paper_does_and_the_rest_apart():
    y = coal_disasters()
    model = sz.PoissonSwitchpoint(y)
    starts = np.array([model.gibbs_chain(n, 4, np.random.default_rng()).state for n in range(4)])
    np.testing.assert_allclose(starts[0], [55, np.log(y.iloc[:56].mean()), np.log(y.iloc[56:].mean())])
    assert len(set(starts[:, 0])) == 4
    assert np.ptp(starts[:, 0]) > 56


@given(st.lists(st.floats(0, 1e4), min_size=2, max_size=40), st.floats(1e-3, 1e6))
def test_the_unit_only_rescales_and_the_credible_set_is_the_smallest(y, unit):
    plain = sz.fit(sz.PoissonSwitchpoint(y), draws=1)
    scaled = sz.fit(sz.PoissonSwitchpoint(np.array(y) * unit, unit=unit), draws=1)
    np.testing.assert_allclose(plain.change_probability, scaled.change_probability, atol=1e-6)
    held = plain.change_probability[plain.credible_set(0.9)]
    assert held.sum() - held.min() < 0.9 <= held.sum() + 1e-9


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"y": pd.Series([1, -2], pd.date_range("2020-01-01", periods=2))}, "negative: found -2 at 2020-01-02"),
        ({"unit": 0}, "unit"),
        ({"unit": "big"}, "unit"),
        ({"priors": {"rate": 1}}, "no prior named 'rate'"),
        ({"priors": {"rate_after": 1}}, "PyMC distribution"),
        ({"priors": {"rate_after": pm.Normal.dist()}}, r"must lie in \(0, inf\)"),
        ({"priors": {"rate_after": pm.Gamma.dist(-1, 1)}}, "not valid"),
        ({"priors": {"rate_after": pm.Exponential.dist(pm.Gamma.dist(1, 1))}}, "another random variable"),
        ({"priors": {"k": pm.Poisson.dist(2)}}, r"outside 1\.\.3"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(sz.InputError, match=cause):
        sz.PoissonSwitchpoint(**{"y": [1, 2, 3], **arguments})
