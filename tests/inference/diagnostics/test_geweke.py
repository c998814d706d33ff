import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import shiftzoo as sz
from shiftzoo.models.core import stacks

# seed, n, rho, drift, then z from R's coda 0.19 for the windows (0.1, 0.5) and (0.2, 0.4)
CODA = [
    (1, 1000, 0, 0, 0.38968482202, 1.41426631215),
    (2, 1000, 0.9, 0, -0.27029090541, 1.07641330795),
    (3, 5003, 0.99, 0, 1.4037019248, 2.7966199784),
    (4, 2000, 0.5, 1, -4.3478219459, -4.7763809565),
    (5, 137, -0.4, 0, -0.143374204972, 0.064576757499),
]


def chain(seed, n, rho=0.5, drift=0):
    return lfilter([1], [1, -rho], np.random.RandomState(seed).standard_normal(n)) + drift * np.linspace(0, 1, n)


@pytest.mark.parametrize("row", CODA)
def test_it_matches_coda(row):
    assert sz.geweke(chain(*row[:4])) == pytest.approx(row[4], abs=1e-9)
    assert sz.geweke(chain(*row[:4]), first=0.2, last=0.4) == pytest.approx(row[5], abs=1e-9)


@given(st.integers(0, 100), st.integers(20, 300), st.integers(-200, 200), st.floats(-1e4, 1e4))
def test_scale_and_shift_change_nothing(seed, n, power, shift):
    assert sz.geweke((chain(seed, n) + shift) * 10.0**power) == pytest.approx(sz.geweke(chain(seed, n)), abs=1e-6)


def test_a_container_gives_a_score_per_variable_and_chain():
    values = np.random.default_rng(0).normal(size=(3, 200, 2))
    posterior = xr.Dataset({"a": (("chain", "draw"), values[..., 0]), "b": (("chain", "draw", "i"), values)})
    idata = stacks.container({"posterior": posterior})
    table = sz.geweke(idata)
    assert list(table.index) == ["a", "b[0]", "b[1]"]
    assert table.loc["b[1]", 2] == sz.geweke(values[2, :, 1]) == sz.geweke(values)[2, 1]
    assert [axis.get_title() for axis in sz.plot_geweke(idata).axes] == ["a", "b[0]", "b[1]"]


def test_a_constant_chain_has_no_score_and_a_step_an_infinite_one():
    assert np.isnan(sz.geweke(np.full(100, 0.1)))
    assert sz.geweke(np.repeat([0, 1], [30, 70])) == -np.inf


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((chain(1, 100), 0.6, 0.5), "overlap"),
        ((chain(1, 100), 0, 0.5), "first"),
        ((chain(1, 5),), "too few"),
        (([1, np.nan] * 50,), "position 1"),
        (("text",), "array of draws"),
    ],
)
def test_bad_input_is_refused(arguments, cause):
    with pytest.raises(sz.InputError, match=cause):
        sz.geweke(*arguments)
