"""A third party's component: the example's, and what its author is told of each mistake."""

import math
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import shiftzoo as sz
from shiftzoo import components as c
from shiftzoo import extend
from shiftzoo.models.structural.components import checking

EXAMPLE = Path(__file__).parents[2] / "examples/own_component.py"
DEFINED = runpy.run_path(str(EXAMPLE))
Reverting, matrices = DEFINED["Reverting"], DEFINED["matrices"]
PARAMETERS = ["sigma_reverting", "reverting_half_life"]
LENGTH = 60
NOISE = np.random.default_rng(0).normal(size=(2, LENGTH))
Y = pd.Series(np.convolve(NOISE[0], 0.8 ** np.arange(20))[:LENGTH] + NOISE[1])


def test_the_example_is_short_and_uses_the_public_names_alone():
    text = EXAMPLE.read_text(encoding="utf-8")
    assert len(text.splitlines()) < 50
    assert re.findall(r"^.*import.*shiftzoo.*$|^from shiftzoo.*$", text, re.M) == [
        "import shiftzoo as sz",
        "from shiftzoo import extend",
    ]
    assert set(re.findall(r"extend\.(\w+)", text)) <= set(extend.__all__)


def test_it_forecasts_plots_and_saves_and_opens_as_draws_where_its_class_is_lacking(tmp_path):
    fit = sz.fit(sz.Structural(Y, [Reverting(3.0)]), seed=1)
    assert fit.diagnose().ok
    assert list(fit.components()) == ["level", "reverting"]
    assert len(fit.plot("components").axes) == 3
    fit.save(tmp_path / "fit.nc")
    loaded = sz.load(tmp_path / "fit.nc")
    assert loaded.model.arguments["components"][1].usual_half_life == 3.0
    pd.testing.assert_frame_equal(loaded.forecast(3), fit.forecast(3))
    code = "import shiftzoo as sz; print(sz.load('fit.nc').summary())"
    bare = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, capture_output=True, text=True)
    assert "The component Reverting is not defined" in bare.stderr
    assert "reverting_half_life" in bare.stdout


def test_a_fit_of_built_in_components_opens_whole_in_a_process_that_has_imported_none(tmp_path):
    sz.fit(sz.Structural(Y, [c.AR()]), draws=50, seed=1).save(tmp_path / "fit.nc")
    code = "import shiftzoo as sz; print(*sz.load('fit.nc').components())"
    bare = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, capture_output=True, text=True)
    assert bare.stdout.split() == ["level", "ar"]


def test_a_path_that_starts_at_zero_is_not_stuck():
    walk = block(wanders, parameters=PARAMETERS[:1])
    walk["default_priors"] = lambda self, scale: {"sigma_reverting": extend.half_normal(scale.shock)}
    fit = sz.fit(sz.Structural(Y, [type("Walk", (Reverting,), walk)()]), "exact", seed=1)
    assert fit.components()["reverting"][0] == 0
    assert fit.diagnose().ok


@pytest.mark.slow
def test_its_backends_agree_in_elapsed_time():
    model = sz.Structural(Y.drop([7, 8, 30]), [Reverting()], elapsed=True)
    extend.check_conformance(model, ["importance", "gibbs", "pymc"])


def test_the_built_in_components_pass_the_checks_that_they_are_spared():
    components = [
        c.Level(),
        c.Slope(damped=True),
        c.Season(6, 1, drifting=True),
        c.Cycle(),
        c.AR(2),
        c.Regression({"x": pd.Series(NOISE[0])}, drifting=True),
        c.Events({"sale": 20}, "fading"),
    ]
    design = sz.Structural(Y.drop([7, 8]), components, elapsed=True).design
    priors = design.default_priors
    for own in design.assembly.placed.values():
        checking.check_references(own.component, own.regressors, own.blocks, priors, design.assembly.places)
        checking.check_matrices(own.component, own.blocks, priors)
        checking.check_declaration(own.component, own.blocks, priors)


def uses_scipy(parameters, step, transition, root):
    root[0, 0] = special.jn_zeros(0, 1)[0]


def overruns(parameters, step, transition, root):
    root[0, 1] = parameters[0]


def returns(parameters, step, transition, root):
    return 0.5 * transition, root + parameters[0]


def rebinds(parameters, step, transition, root):
    root = root + parameters[0]


def wanders(parameters, step, transition, root):
    root[0, 0] = parameters[0] * math.sqrt(step)


def block(function=matrices, loadings=(1.0,), parameters=PARAMETERS, **rest):
    return {"blocks": lambda self, timeline: [extend.Block(function, loadings, parameters, **rest)]}


def two_regressors(self, timeline):
    return {"sigma_reverting": pd.DataFrame({"a": np.log1p(timeline.times), "b": np.sin(timeline.times)})}


MISTAKES = {
    "numba cannot compile Mine's function uses_scipy: Unknown attribute 'jn_zeros'": block(uses_scipy),
    r"overruns failed: index 1 .* a root of the shape \(1, 1\)": block(overruns),
    "in place, and return nothing": block(returns),
    "leaves root at zero": block(rebinds),
    'cannot start "stationary"': block(wanders, start="stationary"),
    "'speed', but default_priors gives no prior": block(parameters=["sigma_reverting", "speed"]),
    "entry 1 of 'sigma_reverting', which has 1": block(parameters=[("sigma_reverting", 1)]),
    "parameters must be a list": block(parameters="sigma_reverting"),
    "as a parameter, and as a coefficient or first state": block(start=["sigma_reverting"]),
    r"loadings have the shape \(\)": block(loadings=1.0),
    r"loadings have the shape \(59, 1\)": block(loadings=np.ones((LENGTH - 1, 1))),
    "give a column": block(loadings=np.ones(LENGTH)),
    "not 'steady'": block(start="steady"),
    "but 59 are needed": block(steps=np.ones(LENGTH)),
    "a list of extend.Block": {"blocks": lambda self, timeline: extend.Block(matrices, [1.0])},
    "must return a DataFrame": {"regressors": lambda self, timeline: {"gain": timeline.times}},
    r"its regressors need \(2,\)": {"regressors": two_regressors},
    "priors from shiftzoo.extend": {"default_priors": lambda self, scale: dict.fromkeys(PARAMETERS, 1.0)},
    "needs a name": {"name": None},
    "another variable of the model": {"name": "sigma_obs"},
    "must keep its argument 'speed'": {"__init__": lambda self, speed=1: None},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_when_the_model_is_built(message):
    with pytest.raises(sz.InputError, match=message):
        sz.Structural(Y, [type("Mine", (Reverting,), MISTAKES[message])()])


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda self, values, shocks: shocks.steps.cumsum(axis=0), r"shape \(59, 1\), but must give \(60, 1\)"),
        (lambda self, values, shocks: 1.01 * Reverting.declare(self, values, shocks), "are different models"),
    ],
)
def test_a_declaration_is_held_to_the_matrices(declare, message):
    sz.Structural(Y, [Reverting()]).to_pymc()
    with pytest.raises(sz.InputError, match=message):
        sz.Structural(Y, [type("Mine", (Reverting,), {"declare": declare})()]).to_pymc()
