import pandas as pd
import pytest

from shiftzoo.models.core.series import future_labels, show


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.RangeIndex(5), ["5", "6"]),
        (pd.Index([1990, 1995, 2000]), ["2005", "2010"]),
        (pd.bdate_range("2021-01-04", "2021-01-22").delete(3), ["2021-01-25", "2021-01-26"]),
        (pd.date_range("2021-01-01", "2021-01-22").delete(3), ["2021-01-23", "2021-01-24"]),
        (pd.date_range("2020-01-31", periods=8, freq="ME").delete(2), ["2020-09-30", "2020-10-31"]),
        (pd.period_range("2020Q1", periods=4, freq="Q"), ["2021Q1", "2021Q2"]),
    ],
)
def test_future_labels_keep_the_rhythm(index, expected):
    assert [show(label) for label in future_labels(index, 2)] == expected
