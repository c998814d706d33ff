import numba
import numpy as np

from shiftzoo.models.engines.numerics import vector_math


@numba.njit(fastmath={"reassoc", "contract", "nsz", "arcp"})
def exp_and_log(x, positive):
    return [vector_math.exp(value) for value in x], [vector_math.log(value) for value in positive]


def test_exp_and_log_stay_accurate_inside_fast_arithmetic():
    x = np.random.default_rng(0).uniform(-1, 1, 6000) * np.repeat([1e-3, 2, 699], 2000)
    exps, logs = exp_and_log(x, np.exp(x))
    np.testing.assert_allclose(exps, np.exp(x), rtol=2e-13)
    np.testing.assert_allclose(logs, np.log(np.exp(x)), rtol=1e-13)
