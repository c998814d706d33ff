from itertools import combinations, pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shiftzoo as sz
from shiftzoo.models.structural.knots import _Splitter

walks = st.builds(
    lambda seed, n, whole: np.random.default_rng(seed).normal(size=n).round(0 if whole else 12).cumsum(),
    st.integers(0, 1000),
    st.integers(2, 300),
    st.booleans(),
)


@given(walks, st.integers(1, 30))
def test_no_trend_is_too_short(y, min_length):
    knots = sz.tp_tbsm(y, min_length)
    assert not knots or np.diff([0, *knots, len(y) - 1]).min() >= min_length


@given(walks, st.floats(-1e5, 1e5), st.sampled_from([1e-6, 0.3, -7, 1e8]))
def test_shifting_or_scaling_moves_no_knot(y, shift, scale):
    assert sz.tp_tbsm((y + shift) * scale, 7) == sz.tp_tbsm(y, 7)


@given(st.floats(-1e9, 1e9), st.floats(-10, 10))
def test_a_straight_line_has_no_knot(start, slope):
    assert sz.tp_tbsm(start + slope * np.arange(200)) == []


def test_a_plateau_is_kept_whole_and_gaps_keep_their_place():
    y = np.interp(np.arange(120), [0, 45, 75, 119], [0, 10, 10.2, 0])
    # The farthest point is 75, and every point within 20 of it is within half its distance.
    assert _Splitter(y[:, None], 20).split(0, 119) == [55, 95]
    v = np.abs(np.arange(100.0) - 40)
    v[[0, 1, 20, 70, 99]] = np.nan
    assert 40 in sz.tp_tbsm(v, 5)
    assert sz.dp_knots(v, 2) == [40]


@pytest.mark.parametrize(("n_trends", "min_length"), [(1, 1), (3, 1), (4, 3)])
def test_dynamic_programming_matches_enumeration(n_trends, min_length):
    y = np.random.default_rng(n_trends).normal(size=18).cumsum()

    def score(knots):
        pieces = [y[s : e + 1] for s, e in pairwise([0, *knots, 17])]
        return sum(
            np.mean((p - np.linspace(p[0], p[-1], len(p))) ** 2) if len(p) > min_length else np.inf for p in pieces
        )

    assert score(sz.dp_knots(y, n_trends, min_length)) == pytest.approx(
        min(map(score, combinations(range(1, 17), n_trends - 1)))
    )
    with pytest.raises(sz.InputError, match="cannot hold"):
        sz.dp_knots(y, 4, 5)
