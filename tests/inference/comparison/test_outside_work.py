"""A researcher's own samplers, models and draws on the bench."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import shiftzoo as sz
from checks import assert_mean
from shiftzoo.datasets import coal_disasters
from shiftzoo.models.core import stacks

COAL = sz.PoissonSwitchpoint(coal_disasters())
Y = np.array([[0.5, -1.0], [1.5, 0.0], [1.0, -0.5]])
# Of each entry of mu.
MEAN, SD = Y.sum(axis=0) / 4, 0.5


@cache
def two_means():
    with pm.Model() as model:
        mu = pm.Normal("mu", shape=2)
        pm.Deterministic("padded", pm.math.concatenate([[0.0], mu]))
        pm.Normal("y", mu, 1, observed=Y)
    return model


def exact_draws(shift=0.0, draws=1000, seed=0):
    return np.random.default_rng(seed).normal(MEAN + shift, SD, (4, draws, 2))


def as_arviz(mu):
    import xarray

    coords = {"chain": range(mu.shape[0]), "draw": range(mu.shape[1])}
    return stacks.container({"posterior": xarray.Dataset({"mu": (("chain", "draw", "k"), mu)}, coords)})


def stan_files(folder, mu):
    for number, chain in enumerate(mu):
        header = f"# model = means\n# method = sample (Default)\n#   sample\n#     num_samples = {len(chain)}\n"
        header += "#     num_warmup = 1000\n#     save_warmup = 0 (Default)\n#     thin = 1 (Default)\n"
        rows = "".join(f"-1,0,{a},{b}\n" for a, b in chain)
        times = "#  Elapsed Time: 0.2 seconds (Warm-up)\n#   0.3 seconds (Sampling)\n#   0.5 seconds (Total)\n"
        text = f"{header}lp__,divergent__,mu.1,mu.2\n# Adaptation terminated\n{rows}{times}"
        (folder / f"chain_{number}.csv").write_text(text)
    return sorted(folder.glob("chain_*.csv"))


def metropolis(target, draws, rng, power=1.0, step=2.0, thin=4):
    point, height, kept, accepted = target.start, target.log_density(target.start), [], 0
    for _ in range(thin * draws + 100):
        proposal = point + step * rng.standard_normal(target.size)
        proposed = target.log_density(proposal)
        if power * (height - proposed) < rng.standard_exponential():
            point, height, accepted = proposal, proposed, accepted + 1
        kept.append(point)
    return np.array(kept[100::thin]), {"acceptance": accepted / len(kept)}


@pytest.mark.thorough
def test_outside_draws_are_graded_against_outside_draws_in_every_form(tmp_path):
    as_arviz(exact_draws(draws=5000, seed=1)).to_netcdf(tmp_path / "reference.nc")
    external = {
        "stan": stan_files(tmp_path, exact_draws()),
        "by pattern": str(tmp_path / "chain_*.csv"),
        "shifted": as_arviz(exact_draws(shift=0.25)),
    }
    table = sz.compare_backends(
        two_means(), ["laplace"], reference=tmp_path / "reference.nc", external=external, seed=1
    )
    assert table["ok"].to_dict() == {"laplace": True, "stan": True, "by pattern": True, "shifted": False}
    assert table.at["shifted", "bias"] == pytest.approx(0.25 / SD, abs=0.07)
    assert table.at["stan", "seconds"] == 2.0
    assert len(sz.plot_backends(table).axes) == 5


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"theta": exact_draws()}, r"has no mu. Expected mu \(chain, draw, 2\); found theta"),
        ({"mu": exact_draws()[..., 0]}, r"Expected numbers of shape \(chain, draw, 2\)"),
        ({"mu": exact_draws(draws=10)}, "Expected at least"),
        ({"mu": exact_draws().cumsum(axis=1)}, "effective draws"),
        ({"mu": np.full((4, 500, 2), np.nan)}, "not finite"),
        ("absent.nc", "no such file"),
        (3, "must be ArviZ's draws"),
    ],
)
def test_bad_outside_draws_are_refused_with_what_was_expected(given, cause):
    for arguments in ({"reference": given}, {"external": {"theirs": given}}):
        with pytest.raises(sz.InputError, match=cause):
            sz.compare_backends(two_means(), ["laplace"], **arguments)


def test_the_bridge_takes_outside_draws():
    expected = sum(stats.multivariate_normal.logpdf(column, cov=np.eye(3) + 1) for column in Y.T)
    evidence = sz.bridge_evidence(as_arviz(exact_draws()), two_means(), seed=1)
    assert abs(evidence.log_evidence - expected) < 4 * evidence.error < 0.05


@pytest.mark.thorough
def test_a_registered_sampler_is_the_reference_only_by_name():
    sz.register_backend("squared", partial(metropolis, power=2.0))
    table = sz.compare_backends(two_means(), ["squared"], seed=1)
    assert not table.at["squared", "ok"]
    assert np.isnan(table.at["squared", "bias"])
    assert "none is graded" in repr(table)
    table = sz.compare_backends(two_means(), ["nuts", "squared"], seed=1)
    assert table["reference"].tolist() == ["nuts"] * 2
    assert table.at["squared", "bias"] == pytest.approx(1 - 0.5**0.5, abs=0.07)
    assert sz.compare_backends(two_means(), ["nuts"], reference="squared", seed=1).at["nuts", "bias"] > 0.2


def test_one_backend_is_entered_with_several_options():
    sz.register_backend("walk", metropolis)
    entries = {"right": ("walk", {}), "wrong": {"backend": "walk", "power": 2.0}, "gibbs": {"draws": 1500}}
    assert sz.compare_backends(COAL, entries, seed=1)["ok"].to_dict() == {"right": True, "wrong": False, "gibbs": True}
    table = sz.compare_backends(COAL, [("walk", {"thin": 1}), ("walk", {"thin": 2})], draws=100, seed=1)
    assert table["evaluations"]["walk(thin=2)"] - table["evaluations"]["walk(thin=1)"] == 4 * 100
    for wrong in ({"walk": {"stp": 1}}, [("gibbs", {"stp": 1})]):
        with pytest.raises(sz.InputError, match="has no option 'stp'"):
            sz.compare_backends(COAL, wrong)


def test_a_samplers_statistics_are_kept_and_its_divergences_count():
    def diverging(target, draws, rng):
        return metropolis(target, draws, rng)[0], {"diverging": np.arange(draws) == 0, "rate": 0.25}

    sz.register_backend("mine", diverging)
    with pytest.warns(sz.ReliabilityWarning, match="4 of the sampler's steps diverged"):
        fit = sz.fit(COAL, "mine", seed=1)
    assert float(fit.idata.sample_stats["rate"].mean()) == 0.25


def test_tune_reaches_a_sampler_or_is_dropped_from_its_start():
    seen = []
    sz.register_backend("told", lambda target, draws, rng, tune=1: seen.append(tune) or np.zeros((draws, target.size)))
    sz.register_backend("untold", lambda model, draws, rng: {"mu": np.arange(2.0 * draws).reshape(-1, 2)}, "pymc")
    with pytest.warns(sz.ReliabilityWarning):
        sz.fit(COAL, "told", tune=7, chains=1, check=False)
    assert seen == [7]
    with pytest.warns(sz.ReliabilityWarning):
        fit = sz.fit(two_means(), "untold", tune=7, draws=30, chains=1)
    assert fit.run.draws["padded"][0, 0].tolist() == [0, 14, 15]


def test_a_sampler_gets_a_pymc_models_gradient():
    def checking(target, draws, rng):
        slope, steps = target.value_and_gradient(target.start)[1], 1e-5 * np.eye(target.size)
        differences = [target.log_density(target.start + h) - target.log_density(target.start - h) for h in steps]
        np.testing.assert_allclose(slope, np.array(differences) / 2e-5, atol=1e-5)
        return metropolis(target, draws, rng)

    sz.register_backend("mine", checking)
    fit = sz.fit(two_means(), "mine", seed=1)
    assert_mean(fit.run.draws["mu"][..., 0], MEAN[0])
    assert fit.run.gradient_evaluations == 4


def test_a_constant_entry_of_a_deterministic_is_no_stuck_chain_even_once_saved(tmp_path):
    fit = sz.fit(two_means(), "nuts", seed=1)
    fit.save(tmp_path / "fit.nc")
    assert fit.diagnose().ok
    assert sz.load(tmp_path / "fit.nc").diagnose().ok


def test_the_cost_plot_needs_only_the_saved_table(tmp_path):
    sz.compare_backends(COAL, ["exact", "gibbs"], seed=1).to_csv(tmp_path / "t.csv")
    saved = pd.read_csv(tmp_path / "t.csv")
    assert [text.get_text() for text in sz.plot_backends(saved, "cost").legends[0].texts] == ["exact", "gibbs"]
    with pytest.raises(sz.InputError, match="holds no draws"):
        sz.plot_backends(saved)
