import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from shiftzoo.models.engines.numerics.sampling import draw_index


@given(st.lists(st.sampled_from([-np.inf, -900.0, -60.0, -1.0, 0.0, 2.0]), max_size=60), st.integers(0, 60))
def test_a_drawn_index_inverts_the_whole_distribution(log_weights, at):
    log_weights = np.insert(log_weights, min(at, len(log_weights)), 1.0)
    totals = np.cumsum(np.exp(log_weights))
    for seed in range(5):
        expected = np.searchsorted(totals, np.random.default_rng(seed).random() * totals[-1], side="right")
        assert draw_index(log_weights.copy(), np.random.default_rng(seed)) == expected
