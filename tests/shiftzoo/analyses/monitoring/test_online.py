import pickle

import numpy as np
import pandas as pd
import pytest

import shiftzoo as sz
from checks import volatile


@pytest.mark.parametrize("model", [sz.StochasticVolatility, sz.TProcessVolatility])
def test_an_online_filter_resumes_exactly_in_fixed_memory(model, tmp_path):
    y = volatile(150)
    y[[70, 90]] = np.nan, 0
    straight = sz.OnlineFilter(model(y[:50]), particles=200, seed=1)
    size = len(pickle.dumps(straight))
    for value in y[50:100]:
        straight.update(value)
    straight.save(tmp_path / "filter")
    resumed = sz.OnlineFilter.load(tmp_path / "filter")
    for value in y[100:]:
        pd.testing.assert_series_equal(straight.update(value), resumed.update(value), check_exact=True)
    assert abs(len(pickle.dumps(resumed)) - size) < 500
    at_once = sz.OnlineFilter(model(y, **model(y[:50]).resolved_arguments()), particles=200, seed=1)
    assert (resumed.steps, resumed.log_score) == (150, pytest.approx(at_once.log_score))
    with pytest.raises(sz.InputError, match="step 151"):
        resumed.update(np.inf)
    (tmp_path / "cut").write_bytes((tmp_path / "filter").read_bytes()[:500])
    with pytest.raises(sz.InputError, match="damaged"):
        sz.OnlineFilter.load(tmp_path / "cut")
