from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.signal import lfilter

import shiftzoo as sz
from command import shiftzoo

DATES = pd.bdate_range("2010-01-01", periods=600)
SOURCE = pd.Series(np.repeat([0.0, 4, -3, 2, -4, 3], [70, 130, 100, 60, 150, 90]), DATES, name="source")
SOURCE += 0.3 * np.random.default_rng(0).normal(size=600)


def squared_error(y, lasts):
    return sum(np.var(piece) * len(piece) for piece in np.split(np.asarray(y), np.array(lasts, dtype=int) + 1))


@pytest.mark.parametrize(
    ("search", "counts", "error"),
    [
        ("optimal", [254, 920, 2206], 60551.350),
        ("greedy", [254, 933, 2051], 66656.659),
        ("optimal", [254, 934, 1443, 1978, 2217], 30639.273),
    ],
)
def test_the_dollar_yen_values(data_folder, search, counts, error):
    y = sz.read_series(data_folder / "providers/fred_usdjpy.csv")["2000":"2009"]
    found = y.dropna().index.get_indexer(sz.mdl_changepoints(y, len(counts), search))
    assert list(found + 1) == counts
    assert squared_error(y.dropna(), found) == pytest.approx(error, abs=1e-3)


@given(st.integers(0, 1000), st.integers(4, 13), st.integers(0, 3))
def test_the_optimal_search_matches_enumeration(seed, length, changes):
    y = np.random.default_rng(seed).normal(size=length).cumsum()
    best = min(squared_error(y, lasts) for lasts in combinations(range(length - 1), changes))
    assert squared_error(y, sz.mdl_changepoints(y, changes, "optimal")) == pytest.approx(best)


@given(st.integers(0, 1000))
def test_the_optimal_count_has_the_least_description_length(seed):
    rng = np.random.default_rng(seed)
    y = np.repeat(2 * rng.normal(size=6), 20) + rng.normal(size=120)

    def length(lasts):
        return 60 * np.log(squared_error(y, lasts) / 120) + (len(lasts) + 0.5) * np.log(120)

    best = min(length(sz.mdl_changepoints(y, k, "optimal")) for k in range(15))
    assert length(sz.mdl_changepoints(y, search="optimal")) == pytest.approx(best)
    assert length(sz.mdl_changepoints(y)) >= best - 1e-9


@pytest.mark.parametrize("persistence", [1, 0.9, 0])
def test_unrelated_series_are_significant_one_time_in_twenty(persistence):
    targets = pd.DataFrame(
        lfilter([1], [1, -persistence], np.random.default_rng(1).normal(size=(600, 600)), axis=0), DATES
    )
    table = sz.rank_influence(SOURCE, targets)
    assert abs((table["p_value"] < 0.05).mean() - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 600)
    assert (table["q_value"] > 0.05).all()


def test_a_follower_that_flips_its_sign_ranks_high_on_another_calendar(tmp_path):
    rng = np.random.default_rng(2)
    targets = pd.DataFrame(rng.normal(size=(600, 30)).cumsum(axis=0), DATES).add_prefix("walk")
    flipped = SOURCE * np.where(np.arange(600) < 360, 1, -1) + 0.3 * rng.normal(size=600)
    targets = targets.assign(flipped=flipped.iloc[20:], flat=1.0).iloc[rng.random(600) < 0.9]
    table = sz.rank_influence(SOURCE, targets)
    row = table.loc["flipped"]
    assert row["likelihood_rank"] <= 2
    assert row["p_value"] < 0.02
    assert row["correlation"] < 0.2
    assert "constant" in table.at["flat", "reason"]

    z = stats.zscore(targets["flipped"].dropna())
    segment = pd.DatetimeIndex(table.attrs["changepoints"]).searchsorted(targets["flipped"].dropna().index)
    residuals = z - pd.Series(z).groupby(segment).transform("mean").to_numpy()
    assert row["likelihood"] == pytest.approx(stats.norm.logpdf(residuals, scale=np.std(residuals)).mean())

    SOURCE.to_csv(tmp_path / "source.csv")
    targets.to_csv(tmp_path / "targets.csv")
    result = shiftzoo(
        "influence", tmp_path / "source.csv", tmp_path / "targets.csv", "--json", "--plot", tmp_path / "top.png"
    )
    assert list(result.json["targets"]) == list(table.index)
    assert (tmp_path / "top.png").exists()
