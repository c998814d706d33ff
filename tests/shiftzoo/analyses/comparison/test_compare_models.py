import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

import shiftzoo as sz
from checks import counts, volatile
from shiftzoo.datasets import coal_disasters
from shiftzoo.models.core import priors, stacks

NOISE = np.random.default_rng(3).normal(size=(2, 240))


def ranked(models, **options):
    return sz.compare_models({model.__class__.__name__: model for model in models}, seed=1, draws=400, **options)


def test_the_switchpoints_scores_are_ratios_of_its_closed_form_evidence():
    y = coal_disasters()
    scores = ranked([sz.PoissonSwitchpoint(y)], start=1880).attrs["scores"]["PoissonSwitchpoint"]
    evidence = [
        sz.fit(sz.PoissonSwitchpoint(y.where(y.index <= year)), draws=1).log_evidence for year in range(1879, 1963)
    ]
    np.testing.assert_allclose(scores, np.diff(evidence), atol=1e-9)


@pytest.mark.thorough
def test_reweighted_scores_match_the_exact_evidence_and_refit_only_when_needed():
    y = NOISE[0].cumsum() + NOISE[1] * np.interp(np.arange(240), [130, 239], [1, 4])
    table = sz.compare_models({"level": sz.LocalLevel(y)}, seed=1, draws=2000)
    fixed = sz.LocalLevel(y[:120]).priors
    whole, past = (sz.fit(sz.LocalLevel(part, priors=fixed), draws=1).log_evidence for part in (y, y[:120]))
    runs = [
        sz.compare_models({"level": sz.LocalLevel(y)}, seed=seed, draws=2000).at["level", "log_score"]
        for seed in range(2, 7)
    ]
    assert abs(table.at["level", "log_score"] - (whole - past)) < 5 * np.std(runs, ddof=1) < 3
    assert table.at["level", "log_evidence"] == pytest.approx(whole)
    assert 1 < table.at["level", "refits"] < 20


def test_a_density_is_scored_on_each_integer_against_a_count_model():
    y = counts([2], 60)
    narrow = {"segment_mean": priors.normal(2.0, 1e-4), "sigma": priors.beta(1.0, 1.0, 0.6999, 0.7001)}
    table = ranked([sz.MeanShift(y, priors=narrow), sz.PoissonSwitchpoint(y)])
    expected = np.log(stats.norm.cdf(y + 0.5, 2, 0.7) - stats.norm.cdf(y - 0.5, 2, 0.7))[30:]
    np.testing.assert_allclose(table.attrs["scores"]["MeanShift"], expected, atol=2e-3)
    assert table.index[0] == "PoissonSwitchpoint"
    assert table["log_evidence"].isna().all()
    assert "does not compare" in table["note"].iloc[0]


def test_autoregressions_are_aligned():
    y = lfilter([1], [1, -0.5, 0.2, -0.5], NOISE[0])
    y[200] = np.nan
    table = sz.compare_models({order: sz.ExponentialTrend(y, order) for order in (0, 2)}, seed=1)
    assert list(table.index) == [2, 0]
    assert table.attrs["scores"][0].index.equals(table.attrs["scores"][2].index)
    assert 203 not in table.attrs["scores"][0].index
    whole = sz.compare_models({order: sz.ExponentialTrend(y[:200], order) for order in (0, 2)}, seed=1)
    assert whole.at[2, "probability"] > 0.99
    assert whole.at[0, "evidence_error"] > 0


def test_an_autoregressions_leave_one_out_terms_are_the_gaussian_conditionals():
    y = NOISE[0, :30].cumsum()
    fit = sz.fit(sz.ExponentialTrend(y, 1), seed=1, draws=5).add_groups("log_likelihood")
    draw = {name: values[0] for name, values in fit.findings.draws.items()}
    grid = np.linspace(-12, 12, 4801)
    for t in (2, 15, 29):
        trial = np.tile(y, (len(grid), 1)) + np.outer(grid, np.arange(30) == t)
        expected = draw["intercept"] + draw["weights"][0] * trial[:, 1:-1] + draw["weights"][1] * trial[:, :-2]
        joint = stats.norm.pdf(trial[:, 2:], expected, draw["sigma"]).prod(axis=1)
        assert fit.idata.log_likelihood["y"].sel(time=t)[0, 0] == pytest.approx(
            np.log(joint[2400] / np.trapezoid(joint, grid))
        )


LEVELS = [sz.LocalLevel, sz.SmoothTrend, sz.MeanShift, sz.ExponentialTrend]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "y"),
    [
        (sz.LocalLevel, NOISE[0].cumsum() + 2 * NOISE[1]),
        (sz.SmoothTrend, 0.2 * NOISE[0].cumsum().cumsum() + NOISE[1]),
        (sz.MeanShift, np.repeat([0, 7, -4, 5, 0, 9], 40) + NOISE[1]),
        (sz.ExponentialTrend, lfilter([1], [1, -1.2, 0.7], NOISE[0])),
    ],
)
def test_the_true_model_of_levels_wins(truth, y):
    table = ranked([family(y) for family in LEVELS])
    assert table.index[0] == table["probability"].idxmax() == truth.__name__
    assert table["weight"].sum() == pytest.approx(1)
    assert len(sz.plot_comparison(table).axes[0].lines) == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "y"),
    [
        (sz.LinearDrift, (0.3 * NOISE[0] + 0.5).cumsum() + NOISE[1]),
        (sz.TrendShift, np.abs(np.arange(240) - 60) / 2 + 0.3 * NOISE[0].cumsum() + NOISE[1]),
        (sz.SegmentedTrend, np.tile(np.arange(40), 6) * np.repeat([1, -0.5] * 3, 40) + NOISE[1]),
    ],
)
def test_the_true_model_of_slopes_has_the_most_evidence(truth, y):
    rivals = {sz.LocalLevel, sz.LinearDrift, sz.SmoothTrend, sz.MeanShift, truth}
    table = ranked([family(y) for family in sorted(rivals, key=lambda family: family.__name__)])
    assert table["probability"].idxmax() == truth.__name__
    assert table.at[truth.__name__, "difference"] >= -2 * table.at[truth.__name__, "se"]


def test_a_v_goes_to_a_trend_model():
    y = np.abs(np.arange(240) - 90) / 3 + NOISE[0]
    table = ranked([sz.MeanShift(y), sz.TrendShift(y, events={"late": 200}), sz.SmoothTrend(y)])
    assert table.index[-1] == "MeanShift"
    assert table["difference"].iloc[-1] < -2 * table["se"].iloc[-1]


@pytest.mark.slow
def test_the_true_model_of_returns_wins():
    garch = sz.Garch(volatile(800), noise="normal")
    made = garch.simulate({"omega": 0.1, "alpha": np.array([0.45]), "beta": np.array([0.5])}, np.random.default_rng(1))[
        "y"
    ]
    for y, truth in [(made, "Garch"), (volatile(800, 0.9, 0.7, 1000), "StochasticVolatility")]:
        assert ranked([sz.Garch(y, noise="normal"), sz.StochasticVolatility(y, "normal")]).index[0] == truth


def test_near_twins_cannot_be_separated_and_a_model_without_scores_says_why():
    y = NOISE[0].cumsum()
    table = ranked([sz.LocalLevel(y), sz.LinearDrift(y), sz.MeanShift(y, n_changes=2)])
    assert "cannot separate" in table.attrs["verdict"]
    assert np.isnan(table.at["MeanShift", "log_score"])
    assert "n_changes" in table.at["MeanShift", "note"]


def test_models_of_different_data_are_refused_before_fitting(monkeypatch):
    monkeypatch.setattr("shiftzoo.inference.comparison.models.score_steps", None)
    y = counts([50], 40)
    for pair, cause in [
        ((sz.LocalLevel(y), sz.LocalLevel(np.log(y))), "different data: at 0"),
        ((sz.LocalLevel(y), sz.Garch(np.diff(np.log(y)))), "labels differ"),
        ((sz.PoissonSwitchpoint(y), sz.PoissonSwitchpoint(y, unit=2)), "different units"),
        ((sz.PoissonSwitchpoint(y, unit=2), sz.LocalLevel(y)), "integers with unit=1"),
        ((sz.PoissonSwitchpoint(y / 7), sz.LocalLevel(y / 7)), "integers with unit=1"),
    ]:
        with pytest.raises(sz.InputError, match=cause):
            sz.compare_models(dict(enumerate(pair)))


def test_the_check_of_predictions_tells_a_right_model_from_a_wrong_one():
    assert sz.check_predictions(sz.PoissonSwitchpoint(counts([3, 8], [100, 300])), seed=1).ok
    assert sz.check_predictions(sz.StochasticVolatility(volatile(400)), seed=1, draws=300).ok
    wrong = sz.check_predictions(sz.PoissonSwitchpoint(5 * counts([3], 400)), seed=1)
    assert not wrong.ok
    assert wrong.coverage[0.9] < 0.7
    assert wrong.plot().axes


@pytest.mark.thorough
def test_arviz_compares_and_plots_fits_directly():
    az, y = stacks.arviz(), NOISE[0].cumsum() + NOISE[1]
    fits = {
        family.__name__: sz.fit(family(y), seed=1, draws=250).add_groups().idata
        for family in (sz.LocalLevel, sz.SmoothTrend)
    }
    assert az.compare(fits).index[0] == "LocalLevel"
    plot = az.plot_ppc if hasattr(az, "plot_ppc") else az.plot_ppc_dist
    assert plot(fits["LocalLevel"]) is not None
