"""Studies of samplers, and the curve of robustness."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from arch.data import sp500

import shiftzoo as sz
from shiftzoo.datasets import coal_disasters

MODELS = {"coal": sz.PoissonSwitchpoint(coal_disasters()), "level": sz.LocalLevel(coal_disasters())}
TIMED = ["seconds", "cpu_seconds", "compile_seconds", "ess_per_second", "ess_per_cpu_second"]


def normal(target, draws, rng, sd=1.0):
    target.value_and_gradient(target.start)
    return sd * rng.standard_normal((draws, target.size))


@pytest.mark.thorough
def test_a_study_has_a_row_for_each_run_and_survives_a_csv_file(tmp_path):
    sz.register_backend("normal", normal)
    backends = {"gibbs": "gibbs", "narrow": ("normal", {"sd": 0.5}), "particle-gibbs": {}}
    runs = sz.study(MODELS, backends, [3, 4], workers=1)
    assert len(runs) == 12
    assert runs.groupby("backend")["ok"].mean().to_dict() == {"gibbs": 1, "narrow": 0, "particle-gibbs": 0}
    assert "cannot fit this model" in runs["reason"].iloc[-1]
    assert (runs["gradient_evaluations"][runs["backend"] == "narrow"] > 0).all()
    assert runs["numpy_version"].iloc[0] == np.__version__
    runs.to_csv(tmp_path / "runs.csv", index=False)
    saved = pd.read_csv(tmp_path / "runs.csv")
    table = sz.summarise_study(saved)
    pd.testing.assert_frame_equal(pd.DataFrame(table), pd.DataFrame(sz.summarise_study(runs)))
    narrow = runs.query("model == 'coal' and backend == 'narrow'")["bias"]
    assert table.at[("coal", "narrow"), "bias_se"] == pytest.approx(narrow.std() / 2**0.5)
    assert "coal, narrow" in repr(table)
    assert [axis.get_title("left") for axis in sz.plot_study(saved).axes] == list(MODELS)


def test_a_study_resumes_only_what_is_unchanged(tmp_path):
    def run(seeds, sampler=normal, model=MODELS["coal"], **given):
        sz.register_backend("normal", sampler)
        return sz.study([model], ["normal"], seeds, draws=100, checkpoint=tmp_path / "runs", workers=1, **given)

    first = run(2)
    with ThreadPoolExecutor(1) as pool:
        longer = run(3, executor=pool)
    assert longer.attrs["resumed"] == 2
    pd.testing.assert_frame_equal(longer[:2], first)
    assert run(2, lambda target, draws, rng: normal(target, draws, rng, 2.0)).attrs["resumed"] == 0
    assert run(2, model=sz.PoissonSwitchpoint(coal_disasters()[1:])).attrs["resumed"] == 0


@pytest.mark.slow
def test_a_studys_workers_change_nothing_but_its_times():
    sz.register_backend("normal", lambda target, draws, rng: rng.standard_normal((draws, target.size)))
    alone, pooled = (sz.study(MODELS, ["normal", "gibbs"], 2, draws=100, workers=n) for n in (1, 2))
    pd.testing.assert_frame_equal(alone.drop(columns=TIMED), pooled.drop(columns=TIMED))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"backends": [("gibbs", {"nonsense": 1})]}, "no option 'nonsense'"),
        ({"backends": ["gibs"]}, "no backend named 'gibs'"),
        ({"seeds": []}, "at least one"),
        ({"reference": {"other": "exact"}}, "by model: coal, level"),
    ],
)
def test_a_bad_study_is_refused_before_any_run(arguments, cause):
    with pytest.raises(sz.InputError, match=cause):
        sz.study(**{"models": MODELS, "backends": ["gibbs"]} | arguments)


@pytest.mark.thorough
def test_heavy_tails_make_a_volatility_model_more_robust():
    returns = 100 * np.log(sp500.load()["Adj Close"]).diff().iloc[-250:]
    models = {noise: sz.StochasticVolatility(returns, noise=noise) for noise in ("t", "normal")}
    result = sz.robustness(models, [0, 0.02], ["gibbs"], repeats=2, draws=250, seed=1)
    errors = result.table["error"].droplevel("backend")
    assert errors["t", 0.0] < errors["t", 0.02] / 3
    assert errors["t", 0.02] < errors["normal", 0.02]
    assert len(result.plot().legends[0].texts) == 2
    with pytest.raises(sz.InputError, match="not a model of volatility"):
        sz.robustness(MODELS)
