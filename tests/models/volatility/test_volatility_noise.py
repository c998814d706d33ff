import numpy as np
import pytest
from scipy import stats

from shiftzoo.models.volatility import noise


@pytest.mark.parametrize("nu", [2.001, 3, 11.3, 500, np.inf])
def test_the_noise_has_unit_variance_and_the_t_density(nu):
    peer = stats.t(nu, scale=np.sqrt(1 - 2 / nu) * np.exp(0.35))
    assert noise.log_constant(nu) + noise.log_kernel(9.0, 0.7, nu) == pytest.approx(peer.logpdf(3), abs=1e-9)


def test_a_vanishing_variance_never_fits_well():
    assert all(noise.log_kernel(1.0, v, 2.5) < -100 for v in (-300.0, -1e3, -1e9))
