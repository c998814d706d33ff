import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from shiftzoo.inference.particles.cloud import reweigh
from shiftzoo.models.engines.numerics import vector_math
from shiftzoo.models.engines.numerics.keyed_random import fill_normal
from shiftzoo.models.engines.numerics.sampling import draw_index
from shiftzoo.models.engines.resampling import choose_ancestors
from shiftzoo.models.volatility import noise


@numba.njit(fastmath={"reassoc", "contract", "nsz", "arcp"})
def exp_and_log(x, positive):
    return [vector_math.exp(value) for value in x], [vector_math.log(value) for value in positive]


def test_exp_and_log_stay_accurate_inside_fast_arithmetic():
    x = np.random.default_rng(0).uniform(-1, 1, 6000) * np.repeat([1e-3, 2, 699], 2000)
    exps, logs = exp_and_log(x, np.exp(x))
    np.testing.assert_allclose(exps, np.exp(x), rtol=2e-13)
    np.testing.assert_allclose(logs, np.log(np.exp(x)), rtol=1e-13)


@pytest.mark.parametrize("nu", [2.001, 3, 11.3, 500, np.inf])
def test_the_noise_has_unit_variance_and_the_t_density(nu):
    peer = stats.t(nu, scale=np.sqrt(1 - 2 / nu) * np.exp(0.35))
    assert noise.log_constant(nu) + noise.log_kernel(9.0, 0.7, nu) == pytest.approx(peer.logpdf(3), abs=1e-9)


def test_a_vanishing_variance_never_fits_well():
    assert all(noise.log_kernel(1.0, v, 2.5) < -100 for v in (-300.0, -1e3, -1e9))


def test_keyed_noise_is_standard_normal_and_uncorrelated():
    draws = np.empty((2, 400_001))
    fill_normal(draws[0], 1)
    fill_normal(draws[1], 2)
    assert stats.kstest(draws[0], "norm").pvalue > 1e-3
    assert abs(stats.kurtosis(draws[0])) < 4 * np.sqrt(24 / 400_000)
    for a, b in [draws, (draws[0, 1:], draws[0, :-1]), draws[0, :-1].reshape(2, -1)]:
        for power in (1, 2):
            assert abs(np.corrcoef(a**power, b**power)[0, 1]) < 4 / np.sqrt(len(a))


@given(st.lists(st.floats(-2000, 50), min_size=1, max_size=40), st.floats(0, 0.999))
def test_weights_normalise_and_each_particle_gets_its_share_of_copies(densities, offset):
    count = len(densities)
    weights, ancestors = np.empty(count), np.empty(count, np.uint32)
    score, ess = reweigh(np.zeros(count), np.array(densities), weights)
    assert score == pytest.approx(np.logaddexp.reduce(densities))
    assert ess == pytest.approx(1 / np.sum(weights**2))
    choose_ancestors(weights, offset, ancestors)
    assert np.abs(np.bincount(ancestors, minlength=count) - count * weights).max() < 1 + 1e-9


@given(st.lists(st.sampled_from([-np.inf, -900.0, -60.0, -1.0, 0.0, 2.0]), max_size=60), st.integers(0, 60))
def test_a_drawn_index_inverts_the_whole_distribution(log_weights, at):
    log_weights = np.insert(log_weights, min(at, len(log_weights)), 1.0)
    totals = np.cumsum(np.exp(log_weights))
    for seed in range(5):
        expected = np.searchsorted(totals, np.random.default_rng(seed).random() * totals[-1], side="right")
        assert draw_index(log_weights.copy(), np.random.default_rng(seed)) == expected
