import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shiftzoo.inference.particles.cloud import reweigh
from shiftzoo.models.core import stacks
from shiftzoo.models.engines.resampling import choose_ancestors, pareto_k


@given(st.lists(st.floats(-2000, 50), min_size=1, max_size=40), st.floats(0, 0.999))
def test_weights_normalise_and_each_particle_gets_its_share_of_copies(densities, offset):
    count = len(densities)
    weights, ancestors = np.empty(count), np.empty(count, np.uint32)
    score, ess = reweigh(np.zeros(count), np.array(densities), weights)
    assert score == pytest.approx(np.logaddexp.reduce(densities))
    assert ess == pytest.approx(1 / np.sum(weights**2))
    choose_ancestors(weights, offset, ancestors)
    assert np.abs(np.bincount(ancestors, minlength=count) - count * weights).max() < 1 + 1e-9


def test_pareto_k_tells_a_heavy_tail_from_a_light_one():
    log_uniform = np.log(np.random.default_rng(1).random(20_000))
    assert pareto_k(-0.9 * log_uniform) == pytest.approx(0.9, abs=0.25)
    assert pareto_k(-0.1 * log_uniform) == pytest.approx(0.1, abs=0.15)


@pytest.mark.parametrize("sd", [0.3, 1.5, 4.0])
def test_the_pareto_k_is_arvizs(sd):
    log_weights, az = sd * np.random.default_rng(1).normal(size=3000), stacks.arviz()
    if hasattr(az, "psislw"):
        expected = az.psislw(log_weights.copy())[1]
    else:
        expected = pytest.importorskip("arviz_stats.base").array_stats.psislw(-log_weights)[1]
    assert pareto_k(log_weights) == pytest.approx(expected, abs=0.02)
