import numpy as np
import pandas as pd
import pytest

import shiftzoo as sz
from shiftzoo import components as c

MONTHS = pd.date_range("2015-01-01", periods=60, freq="MS")
Y = pd.Series(50 + np.random.default_rng(0).normal(size=60).cumsum(), MONTHS)
COUNTS = pd.Series(np.random.default_rng(0).poisson(5, 60), MONTHS, float)
X = pd.Series(np.random.default_rng(1).normal(size=60), MONTHS)


@pytest.mark.parametrize(
    ("components", "cause"),
    [
        (lambda: [c.Level(), c.Level()], r"Level\(.*\) and Level\(.*\) cannot be told apart"),
        (lambda: [c.AR(1), c.AR(2)], r"AR\(order=1\) and AR\(order=2\)"),
        (lambda: [c.Season(12), c.Season(12, drifting=True)], "period 12 appears more than once"),
        (lambda: [c.Season(12), c.Season(4)], "season of 4 cannot be told apart from the season of 12"),
        (lambda: [c.Season(12), c.Season()], "name each period"),
        (lambda: [c.Regression({"flat": 0 * X + 2})], "'flat' never changes"),
        (lambda: [c.Regression({"flat": 0 * X + 2}, drifting=True)], "'flat' never changes"),
        (lambda: [c.Slope(), c.Regression({"t": np.arange(60)})], "'t' and the level's own slope are collinear"),
        (lambda: [c.Regression({"x": X}), c.Regression({"x": -X})], "'x' appears more than once"),
        (lambda: [c.Season(12), c.Regression({"season": X})], "'season' appears more than once"),
        (lambda: [c.Regression({"x": X}, drifting=["z"])], "drifting names 'z'"),
        (lambda: [c.Events({"a": "2017-01"}), c.Events({"b": "2017-01"})], "'a' and 'b' both take effect"),
        (lambda: [c.Events({"a": "2019-12", "b": "2019-12"}, {"a": "pulse"})], "'a' and the event 'b' are collinear"),
        (lambda: [c.Events({"a": "2017-01"}, "spike")], "the shape of 'a' must be one of"),
        (lambda: [c.Events({"a": "2017-01"}, length=3)], "only a pulse or a ramp has a length"),
        (lambda: [c.Events({"a": "2017-01"}, {"b": "pulse"})], "shape names 'b'"),
        (lambda: [c.Cycle((10, 4))], "least, from 2 steps, and its greatest"),
        (lambda: [c.AR(0)], "order of AR"),
        (lambda: [c.AR(100_000)], "100001 states.*AR.*the limit is 200"),
        (lambda: [c.Level], r"call it, as in Level\(\)"),
        (lambda: ["level"], "must come from shiftzoo.components"),
        (lambda: c.Level(), "must be a list"),
    ],
)
def test_components_that_cannot_be_fitted_are_named(components, cause):
    with pytest.raises(sz.InputError, match=cause):
        sz.Structural(Y, components())


@pytest.mark.parametrize(
    ("y", "arguments", "cause"),
    [
        (Y, {"noise": "gamma"}, "noise must be one of"),
        (Y, {"noise": "poisson"}, "counts must be whole numbers.* at 2015-01-01"),
        (-COUNTS, {"noise": "poisson"}, "cannot be negative"),
        (Y - 50, {"log": True}, "log=True needs a positive series"),
        (COUNTS, {"noise": "poisson", "log": True}, "log scale already"),
        (Y, {"exposure": 2}, "exposure needs noise='poisson' or 'negative-binomial'"),
        (COUNTS, {"noise": "poisson", "trials": 20}, "trials needs noise='binomial'"),
        (COUNTS, {"noise": "binomial", "trials": 3}, "cannot be more than their trials"),
        (COUNTS, {"noise": "poisson", "exposure": 0 * X}, "a count needs some exposure"),
        (0 * Y, {}, "fits y exactly"),
    ],
)
def test_data_that_do_not_suit_the_noise_are_refused(y, arguments, cause):
    with pytest.raises(sz.InputError, match=cause):
        sz.Structural(y, **arguments)


@pytest.mark.parametrize("build", [sz.RateShift, lambda y: sz.Structural(y, noise="poisson")])
@pytest.mark.parametrize("size", [1, 1000])
def test_counts_within_rounding_error_are_counts(build, size):
    counts = size * COUNTS.mask(COUNTS == 2, 0.0)
    for rounded in (counts / 0.07 * 0.07 - 1e-12, (counts / 7).astype(np.float32).astype(float) * 7):
        assert build(rounded).y.equals(counts)
    with pytest.raises(sz.InputError, match=r"found 7\.0001 at"):
        build(counts.mask(MONTHS[3] == MONTHS, 7.0001))


def test_a_list_of_components_serves_many_models_and_is_not_changed():
    parts = [c.Level(), c.Season("auto"), c.Events({"a": "2017-01"})]
    before = [dict(vars(part)) for part in parts]
    seasonal = sz.Structural(Y + 9 * np.sin(np.pi * np.arange(60) / 6), parts)
    assert "season_weight" in seasonal.variables
    assert "season_weight" not in sz.Structural(Y, parts).variables
    assert [vars(part) for part in parts] == before


@pytest.mark.parametrize(
    ("y", "arguments"),
    [
        (0 * COUNTS, {"noise": "poisson"}),
        (0 * COUNTS + 1, {"noise": "binomial"}),
        (1e9 + 3e4 * Y.round(), {"noise": "negative-binomial"}),
    ],
)
def test_counts_at_their_extremes_fit(y, arguments):
    fit = sz.fit(sz.Structural(y, **arguments), seed=1, check=False)
    assert fit.diagnose().ok
    assert fit.fitted()["mean"].mean() == pytest.approx(y.mean(), rel=1e-4, abs=0.08)


def test_more_harmonics_than_can_be_fitted_are_refused():
    with pytest.raises(sz.InputError, match="harmonics=150 would take minutes"):
        sz.LocalLevel(np.random.default_rng(0).normal(size=900), season=365, harmonics=150)
