import numba
import numpy as np
import pytest
from scipy import stats

from shiftzoo.models.engines.hidden_markov import banded

STEP = 0.8
GRID = STEP * (np.arange(96) - 47.2)


@numba.njit
def multiply(out, matrix, vector, factor):
    banded.multiply(out, matrix, vector, factor)


@numba.njit
def copy_row(out, matrix, row):
    return banded.copy_row(out, matrix, row)


@pytest.mark.parametrize("forward", [True, False])
@pytest.mark.parametrize("phi", [0.98, 0.4, 0.0, -0.7])
def test_a_banded_autoregression_is_the_dense_one(phi, forward):
    dense = STEP * stats.norm.pdf(GRID[:, None] - phi * GRID)
    dense = dense if forward else dense.T
    matrix = banded.autoregression(GRID, phi, 7.5, forward)

    vector = np.random.default_rng(0).random(len(GRID))
    product = np.empty(len(GRID))
    multiply(product, matrix, vector, 3.0)
    np.testing.assert_allclose(product, 3 * dense @ vector, atol=1e-7)

    rebuilt = np.zeros_like(dense)
    band = np.empty(len(GRID))
    for row in range(len(GRID)):
        first, width = copy_row(band, matrix, row)
        rebuilt[row, first : first + width] = band[:width]
    np.testing.assert_allclose(rebuilt, dense, atol=1e-8)
