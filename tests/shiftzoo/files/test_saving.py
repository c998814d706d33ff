import datetime
from pathlib import Path

import dateutil.tz
import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import shiftzoo as sz
from checks import counts
from shiftzoo.models import MODELS
from shiftzoo.models.core import stacks
from shiftzoo.models.core.series.conversion import VERBATIM
from zoo import NAMES, example

IN_VERSION_ONE = [
    *("poisson-switchpoint", "stochastic-volatility", "t-process-volatility", "garch", "exponential-trend"),
    *("local-level", "linear-drift", "smooth-trend", "trend-shift", "mean-shift", "segmented-trend"),
]
FIXTURES = Path(__file__).parent / "fixtures"


def round_trip(fit, folder):
    fit.save(folder / "fit.nc")
    loaded = sz.load(folder / "fit.nc")
    for name, group in stacks.groups(fit.idata).items():
        xr.testing.assert_equal(stacks.group(loaded.idata, name), group)
    assert (str(loaded), loaded.provenance, loaded.log_evidence) == (str(fit), fit.provenance, fit.log_evidence)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    return loaded


@pytest.mark.parametrize("name", NAMES)
def test_every_models_fit_survives(name, tmp_path):
    fit = sz.fit(example(name), "particle" if "volatility" in name else "auto", draws=30, chains=2, seed=1)
    loaded = round_trip(fit, tmp_path)
    pd.testing.assert_frame_equal(loaded.forecast(3), fit.forecast(3))
    assert loaded.plot().axes
    assert list(stacks.arviz().from_netcdf(tmp_path / "fit.nc").posterior.data_vars) == list(fit.model.variables)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-07", periods=40, freq="6h", tz="America/New_York"),
        pd.period_range("2000Q1", periods=40, freq="Q"),
        pd.RangeIndex(40),
    ],
)
@pytest.mark.thorough
def test_labels_factors_events_and_added_groups_survive(index, tmp_path):
    y, x = np.random.default_rng(0).normal(size=(2, 40)).cumsum(axis=1)
    y[5] = np.nan
    model = sz.TrendShift(
        pd.Series(y, index).iloc[:35], pd.DataFrame({"円/$": x}, index), {"=1+1": index[20]}, knots=[index[10]]
    )
    fit = sz.fit(model, draws=30, seed=1).add_groups()
    pd.testing.assert_frame_equal(round_trip(fit, tmp_path).forecast(5), fit.forecast(5))


@pytest.mark.thorough
def test_any_prior_and_a_users_own_model_survive(tmp_path):
    pm = stacks.pymc()
    priors = {
        "rate_before": pm.Weibull.dist(2, 3),
        "rate_after": pm.Truncated.dist(pm.Gamma.dist(2, 1), upper=20),
        "k": pm.DiscreteUniform.dist(2, 8),
    }
    fit = sz.fit(sz.PoissonSwitchpoint(counts([2, 7], 5), priors=priors), draws=30, seed=1)
    assert round_trip(fit, tmp_path).bayes_factor == pytest.approx(fit.bayes_factor)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", shape=2), observed=[1.0, 2.0])
    assert round_trip(sz.fit(model, "gibbs", draws=30, tune=5, seed=1), tmp_path).plot().axes


@pytest.mark.parametrize("stack", ["pymc5", "pymc6"])
@pytest.mark.parametrize("name", IN_VERSION_ONE)
def test_version_one_files_from_both_stacks_keep_opening(name, stack):
    fit = sz.load(FIXTURES / f"v1-{stack}-{name}.nc")
    assert fit.provenance["pymc_version"][0] == stack[-1]
    assert type(fit.model).__name__ == MODELS[name].class_name
    assert f"{stack} {name} {fit.summary()['mean'].iloc[0]:.6g}" in (FIXTURES / "v1-means.txt").read_text().splitlines()
    assert np.isfinite(fit.forecast(2)).all(axis=None)


@pytest.mark.parametrize("line", (FIXTURES / "v2-means.txt").read_text().splitlines(), ids=lambda line: line.split()[0])
def test_version_two_files_from_both_stacks_keep_opening(line):
    name, model, mean = line.split()
    fit = sz.load(FIXTURES / name)
    assert (type(fit.model).__name__, f"{fit.summary()['mean'].iloc[0]:.6g}") == (model, mean)
    assert np.isfinite(fit.forecast(2)).all(axis=None)
    assert hasattr(fit, "candidates") == ("find-changes" in name)


def test_bad_files_are_refused_and_a_failed_write_leaves_the_old_one(tmp_path, monkeypatch):
    fit, path = sz.fit(example("poisson-switchpoint"), seed=1), tmp_path / "fit.nc"
    fit.save(path)
    whole = path.read_bytes()

    def fail(self, target, **options):
        target.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(xr.DataTree, "to_netcdf", fail)
    with pytest.raises(sz.InputError, match="No space"):
        fit.save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (whole, [path])
    with h5netcdf.File(path, "a") as file:
        file["shiftzoo"].attrs["format_version"] = 4
    with pytest.raises(sz.InputError, match=r"format version 4.*upgrade"):
        sz.load(path)
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(sz.InputError, match="cut short"):
        sz.load(path)


@pytest.mark.parametrize(
    ("name", "score"),
    [
        ("v1-online-stochastic-volatility", -1.23287004),
        ("v1-online-t-process-volatility", -1.18509090),
        ("v2-online-leverage", -1.13529437),
    ],
)
def test_a_saved_filter_goes_on_as_it_would_have(name, score):
    assert sz.OnlineFilter.load(FIXTURES / f"{name}.npz").update(0.5)["log_score"] == pytest.approx(score)


NOISE = np.random.default_rng(0).normal(size=30)


@pytest.mark.parametrize(
    "zone",
    [
        dateutil.tz.gettz("Europe/Berlin"),
        dateutil.tz.tzoffset("IST", 19_800),
        dateutil.tz.tzutc(),
        datetime.timezone(datetime.timedelta(hours=9), "JST"),
        datetime.timezone(datetime.timedelta(hours=-3)),
    ],
    ids=str,
)
@pytest.mark.thorough
def test_any_time_zone_survives(zone, tmp_path):
    fit = sz.fit(sz.MeanShift(pd.Series(NOISE, pd.date_range("2020-03-15", periods=30).tz_localize(zone))), draws=20)
    fit.save(tmp_path / "fit.nc")
    labels = [
        [day.isoformat() for day in (*f.model.y.index, *f.forecast(2).index)]
        for f in (fit, sz.load(tmp_path / "fit.nc"))
    ]
    assert labels[0] == labels[1]


@pytest.mark.parametrize(
    "prior",
    [
        lambda pm: pm.HalfCauchy.dist(2),
        lambda pm: pm.HalfStudentT.dist(4, 2),
        lambda pm: pm.TruncatedNormal.dist(1, 2, lower=0),
        lambda pm: pm.Truncated.dist(pm.StudentT.dist(4, mu=1, sigma=2), lower=0),
        lambda pm: pm.Triangular.dist(0, 3, 1),
        lambda pm: pm.Wald.dist(1, 2),
        lambda pm: pm.Pareto.dist(2, 0.1),
        lambda pm: pm.ChiSquared.dist(2),
        lambda pm: pm.Kumaraswamy.dist(2, 2),
        lambda pm: pm.Rice.dist(nu=1, sigma=1),
    ],
)
@pytest.mark.thorough
def test_a_prior_that_a_model_accepts_survives(prior, tmp_path):
    fit = sz.fit(sz.LocalLevel(NOISE, priors={"sigma_obs": prior(stacks.pymc())}), draws=20, seed=1)
    fit.save(tmp_path / "fit.nc")
    loaded, z = sz.load(tmp_path / "fit.nc").model, np.array([[-0.4, 0.3]])
    np.testing.assert_allclose(*(model.likelihood().space.evaluate(z).log_prior for model in (loaded, fit.model)), 1e-6)
    assert loaded.to_pymc().free_RVs


def test_a_subclass_and_a_long_seed_survive_and_the_permissions_stay(tmp_path):
    class Cautious(sz.MeanShift):
        def __init__(self, y, shortest):
            super().__init__(y, min_length=shortest)

    path = tmp_path / "fit.nc"
    path.touch(0o640)
    sz.fit(Cautious(NOISE, 5), draws=20, seed=2**127 + 1).save(path)
    loaded = sz.load(path)
    assert (loaded.model.arguments["min_length"], loaded.provenance["seed"]) == (5, 2**127 + 1)
    assert path.stat().st_mode & 0o777 == 0o640
    sz.extend.register_model(Cautious)
    with pytest.raises(sz.InputError, match="would not open again"):
        sz.fit(Cautious(NOISE, 5), draws=20).save(tmp_path / "other.nc")
    assert list(tmp_path.iterdir()) == [path]


def test_a_saved_fits_labels_stay_as_they_were_fitted(tmp_path):
    """The first release took dates in text as they stood, even newest first."""
    y = pd.Series(NOISE, pd.date_range("2020", periods=30)[::-1].astype(str))
    y.attrs[VERBATIM] = True
    sz.fit(sz.MeanShift(y), draws=20).save(tmp_path / "fit.nc")
    assert list(sz.load(tmp_path / "fit.nc").model.y.index) == list(y.index)
