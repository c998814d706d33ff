import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import shiftzoo as sz
from shiftzoo import extend

EXAMPLE = Path(__file__).parents[2] / "examples/own_model.py"
SHARE = np.random.default_rng(2).normal(1 / (1 + np.exp((20 - np.arange(50)) / 4)), 0.05)


@pytest.fixture
def s_curve():
    return runpy.run_path(str(EXAMPLE))["SCurve"]


def test_the_example_is_short_and_uses_the_public_names_alone():
    text = EXAMPLE.read_text(encoding="utf-8")
    assert len(text.splitlines()) < 80
    assert re.findall(r"^.*import.*shiftzoo.*$|^from shiftzoo.*$", text, re.M) == [
        "import shiftzoo as sz",
        "from shiftzoo import extend",
    ]
    assert set(re.findall(r"extend\.(\w+)", text)) <= set(extend.__all__)


@pytest.mark.slow
def test_a_registered_model_is_scanned_forecast_and_reported(s_curve, tmp_path):
    rows = sz.scan(pd.DataFrame({"a": SHARE, "b": np.roll(SHARE, 5) * (np.arange(50) > 4)}), s_curve, workers=2)
    np.testing.assert_allclose(rows["midpoint"], [20, 25], atol=1)
    fit = sz.fit(s_curve(SHARE), seed=1)
    assert fit.forecast(2)["mean"].between(0.98, 1.02).all()
    fit.report(tmp_path / "page.html")
    assert "sz.fit(SCurve(y)" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_a_fit_whose_class_is_gone_opens_with_its_draws_and_saves_whole(s_curve, tmp_path):
    fit = sz.fit(s_curve(SHARE), seed=1)
    fit.save(tmp_path / "fit.nc")
    extend.unregister_model(s_curve)
    with pytest.warns(sz.DataWarning, match="SCurve is not a registered model"):
        bare = sz.load(tmp_path / "fit.nc")
    xr.testing.assert_equal(bare.idata.posterior["width"], fit.idata.posterior["width"])
    assert bare.diagnose().ok
    assert "midpoint" in str(bare)
    bare.report(tmp_path / "page.html")
    bare.save(tmp_path / "again.nc")
    extend.register_model(s_curve)
    assert sz.load(tmp_path / "again.nc").headline() == fit.headline()


def noisier(parent):
    return {"simulate": lambda self, p, rng: parent.simulate(self, p | {"sigma": 1.2 * p["sigma"]}, rng)}


def other_predictions(parent):
    return {"one_step": lambda self, theta, stop, rng: parent.one_step(self, 1.01 * theta, stop, rng)}


def other_declaration(parent):
    return {"declare": lambda self, data: parent.declare(self, data._replace(positions=data.positions + 1))}


@pytest.mark.parametrize(
    ("fault", "backends", "words"),
    [
        (noisier, [], "simulate and the likelihood"),
        (other_predictions, [], "multiply to the likelihood"),
        (lambda parent: {"simulate": lambda self, p, rng: {"y": np.zeros(3)}}, [], r"y the shape \(50,\)"),
        (other_declaration, ["importance", "pymc"], "different posteriors"),
        (lambda parent: {}, ["importance"], "register_model"),
    ],
)
@pytest.mark.thorough
def test_the_check_names_each_planted_fault(s_curve, fault, backends, words):
    with pytest.raises(AssertionError, match=words):
        extend.check_conformance(type("Faulty", (s_curve,), fault(s_curve))(SHARE), backends)


@pytest.mark.parametrize("wrong", [sz.MeanShift, type("Garch", (sz.Garch,), {}), int, "SCurve"])
def test_only_a_new_model_class_can_be_registered_or_removed(wrong):
    for change in (extend.register_model, extend.unregister_model):
        with pytest.raises(sz.InputError):
            change(wrong)
