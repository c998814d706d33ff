import numpy as np
import pytest

import shiftzoo as sz


def written(tmp_path, text):
    path = tmp_path / "data.csv"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def test_missing_values_keep_their_place_and_newest_first_is_turned(tmp_path):
    path = written(tmp_path, "\ufeffDate,A,B\n2020-01-03,3,x\n2020-01-02,.,\n2020-01-01,1.5,\n")
    for column in ("A", " a", 0):
        y = sz.read_series(path, column)
        np.testing.assert_array_equal(y, [1.5, np.nan, 3])
        assert list(y.index.day) == [1, 2, 3]


def test_a_blank_line_in_a_lone_column_is_a_missing_value(tmp_path):
    np.testing.assert_array_equal(sz.read_series(written(tmp_path, "n\n1\n\n3\n\n")), [1, np.nan, 3])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no data"),
        ("t,a,b\n1,2,3\n", "--column: a, b"),
        ("t,a\n1,2\n2,lots\n", "line 3.*'lots'"),
        ("t,a\n03/04/2020,2\n", "03/04/2020"),
        ("t,a\n2020-01-01,2\n2020-01-01,3\n", "2020-01-01 more than once"),
        ("t,a\n1,2\n2,3,4\n3,1\n", "line 3"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(tmp_path, text, cause):
    with pytest.raises(sz.InputError, match=cause):
        sz.read_series(written(tmp_path, text))
