import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from shiftzoo.models.engines.regression import powers, profile


@given(st.integers(0, 1000), st.sampled_from([-0.5, 0.0, 0.9]), st.sampled_from([0.05, 0.6, 1.0]))
def test_the_quick_regression_is_dense_generalised_least_squares(seed, phi, share):
    y, x = np.random.default_rng(seed).normal(size=30), powers(np.arange(30.0), 2)
    covariance = share * phi ** np.abs(np.subtract.outer(range(30), range(30))) / (1 - phi**2) + (1 - share) * np.eye(
        30
    )
    inverse = np.linalg.inv(covariance)
    errors = y - np.linalg.solve(x @ inverse @ x.T, x @ inverse @ y) @ x
    expected = stats.multivariate_normal.logpdf(errors, cov=covariance * (errors @ inverse @ errors) / 30)
    assert profile(y, x, np.array([[phi, share]])).log_likelihood[-1] == pytest.approx(expected, abs=1e-7)
