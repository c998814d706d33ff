from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest

import shiftzoo as sz
from benchmarks.studies.calibration import informative_models, run
from checks import counts, slow_unless
from shiftzoo.models.core import priors
from zoo import CORE, NAMES

SHARP = sz.PoissonSwitchpoint(
    counts([8, 30], 30), priors={"rate_before": priors.gamma(16.0, 2.0), "rate_after": priors.gamma(30.0, 1.0)}
)


def test_the_full_run_covers_every_model():
    assert set(informative_models()) == set(NAMES)


@pytest.mark.parametrize(
    "name", slow_unless(CORE.__contains__, [name for name in NAMES if name != "t-process-volatility"])
)
def test_a_quick_part_of_the_full_run(name):
    result = run((name, "importance" if name.startswith("garch") else "gibbs"), 0.005, 60)
    assert result.ok, result


def planted(change):
    def sampler(model, draws, rng):
        exact = model.exact_posterior().draw(draws, rng)
        return exact | change(exact, model, rng)

    return sampler


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d, model, rng: {"rate_after": 1.1 * d["rate_after"]}, "rate_after are too high"),
        (lambda d, model, rng: {"k": d["k"] + 1}, "k are too high"),
        (
            lambda d, model, rng: {"rate_before": (d["rate_before"] + d["rate_before"].mean()) / 2},
            "rate_before are too narrow",
        ),
        (
            lambda d, model, rng: {n: p.draw(len(d["k"]), rng)[:, 0] for n, p in model.priors.items()},
            "log_likelihood are too low",
        ),
    ],
)
def test_a_planted_bias_fails_both_checks(change, words):
    sz.register_backend("planted", planted(change), needs="exact")
    try:
        result = sz.calibrate(SHARP, "planted", seed=1)
        table = sz.compare_backends(SHARP, ["exact", "planted"], seed=1)
    finally:
        sz.unregister_backend("planted")
    assert not result.ok
    assert words in str(result)
    assert table["ok"].to_dict() == {"exact": True, "planted": False}


@pytest.mark.thorough
def test_ties_are_broken_and_an_executor_changes_nothing():
    serial = sz.calibrate(SHARP, "exact", seed=1)
    assert serial.ok
    assert len(serial.plot().axes) == 3 + 1 + 3  # the parameters, the likelihood and the pairs
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        pd.testing.assert_frame_equal(sz.calibrate(SHARP, "exact", seed=1, executor=pool).ranks, serial.ranks)


def test_a_vague_prior_gets_a_warning():
    with pytest.warns(sz.DataWarning, match="too vague.*all zero"):
        sz.calibrate(sz.PoissonSwitchpoint(np.ones(30)), "exact", simulations=30, seed=1)
