import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.trajectory import linear_trajectory
from tests.problems import lq, lq_control, lq_state


def test_a_trajectory_is_called_at_any_time_within_its_horizon():
    solution, times = ox.solve(lq()[0]), np.linspace(0, 1, 37)
    x = solution["x"]
    assert x(times) == pytest.approx(lq_state(times), abs=1e-6)
    assert solution["u"](times) == pytest.approx(lq_control(times), abs=1e-4)
    assert x(x.t) == pytest.approx(x.values, abs=1e-12)
    assert isinstance(x(0.5), float)
    with pytest.raises(ValueError, match=r"'x' is known from t = 0 to 1.*1\.5"):
        x([0.5, 1.5])


def test_a_control_keeps_its_bounds_between_the_points():
    assert ox.solve(lq(lower=-0.5)[0])["u"](np.linspace(0, 1, 999)).min() >= -0.5


def test_vectors_have_a_row_for_each_time():
    path = linear_trajectory("y", "state", np.array([0.0, 2.0]), np.array([[0, 1], [4, 1.0]]))
    assert path(0.5) == pytest.approx([1, 1])
    assert path([0.5, 1.0, 2.0]) == pytest.approx(np.array([[1, 1], [2, 1], [4, 1]]))
