import casadi as ca
import numpy as np
import pytest

from ocp_ext import ModelError
from ocp_ext.nlp.user_input import checked_vector


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (2, [2, 2, 2, 2]),
        (range(4), [0, 1, 2, 3]),
        (ca.DM([[1, 2], [3, 4]]), [1, 3, 2, 4]),
        ([ca.DM([1, 2]), None, np.array([4.0])], [1, 2, -3, 4]),
        ([1, None, np.inf, 4], [1, -2, np.inf, 4]),
        (None, [-1, -2, -3, -4]),
    ],
)
def test_every_way_to_write_a_vector(given, expected):
    assert checked_vector("x0", given, 4, default=-np.arange(1.0, 5)).tolist() == expected


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "x0 is None"),
        ("1", "x0 is '1'"),
        (1j, "x0 is 1j"),
        (ca.SX.sym("a"), "x0 is SX"),
        ([ca.MX.sym("a"), 1], "Expected 6 numbers, or one"),
        ([[1, 2], [3]], "Expected 6 numbers, or one"),
        ([1, 2], "has 2 entries"),
        (np.ones((3, 2)), r"Expected the shape \(2, 3\)"),
        (np.nan, "holds NaN"),
        (np.inf, "holds infinity"),
    ],
)
def test_what_is_no_such_vector_is_refused(given, message):
    with pytest.raises(ModelError, match=message):
        checked_vector("x0", given, (2, 3), finite=True)
