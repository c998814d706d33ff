import numpy as np
from scipy import stats

from shiftzoo.models.engines.numerics.keyed_random import fill_normal


def test_keyed_noise_is_standard_normal_and_uncorrelated():
    draws = np.empty((2, 400_001))
    fill_normal(draws[0], 1)
    fill_normal(draws[1], 2)
    assert stats.kstest(draws[0], "norm").pvalue > 1e-3
    assert abs(stats.kurtosis(draws[0])) < 4 * np.sqrt(24 / 400_000)
    for a, b in [draws, (draws[0, 1:], draws[0, :-1]), draws[0, :-1].reshape(2, -1)]:
        for power in (1, 2):
            assert abs(np.corrcoef(a**power, b**power)[0, 1]) < 4 / np.sqrt(len(a))
