import pickle

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext import models
from ocp_ext.solution.solution import failure
from tests.problems import lq, lq_state
from tests.transcription.cases import double_integrator


def test_a_bang_bang_control_is_on_each_bound_for_half_the_time():
    mesh = ox.MultipleShooting(10)
    text = ox.solve(double_integrator(ox.Free(3)), "ipopt", mesh=mesh).summary()
    assert "u: upper bound at t = 0 to 1\n" in text
    assert "u: lower bound at t = 1 to 2\n" in text
    for words in ("success", "MultipleShooting, 10 intervals", "mesh error", "Attempts", "ipopt"):
        assert words in text


def test_only_active_constraints_are_listed():
    ocp, x, u = lq()
    ocp.subject_to(u >= -0.5, "slow")
    ocp.subject_to(x <= 5, "loose")
    ocp.subject_to(ocp.at_end(x) >= 0.7, "reserve")
    text = ox.solve(ocp).summary()
    assert "slow: lower bound at t = " in text
    assert "reserve: lower bound" in text
    assert "loose" not in text


def test_an_opti_constraint_that_became_a_bound_is_listed():
    opti = ca.Opti()
    level = opti.variable()
    other = opti.variable()
    opti.minimize(ca.sumsqr(ca.vertcat(level, other) - 2))
    opti.subject_to([level <= 1, other <= 3, level + other <= 9])
    sol = ox.solve(opti)
    assert sol.summary().split("constraints\n")[1].startswith("  level: upper bound\n\n")
    assert sol.mesh_error is None


@pytest.mark.parametrize(
    "build",
    [
        lambda: lq(lower=-0.5)[0],
        lambda: models.build("goddard_phases"),
        lambda: models.build("semilinear_heat", cells=3, steps=4),
        lambda: models.build("isope_example"),
    ],
)
def test_the_summary_survives_saving_and_pickling(build, tmp_path):
    sol = ox.solve(build())
    sol.save(tmp_path / "result.json")
    for other in (ox.load(tmp_path / "result.json"), pickle.loads(pickle.dumps(sol))):
        assert other.summary() == sol.summary()
        assert other.mesh_error == sol.mesh_error
    assert f"{sol.objective:.10g}" in sol.summary()


def test_a_failure_says_why():
    assert "no licence" in failure("mine", "no licence").summary()
    with pytest.warns(ox.ConvergenceWarning):
        sol = ox.solve(lq(lower=-0.5)[0], max_iter=1)
    assert "Raise max_iter" in sol.summary()


def test_names_stay_text_in_a_notebook():
    ocp = ox.Ocp(tf=1.0, mesh=ox.Radau(2))
    ocp.minimize(ocp.integral((ocp.control("<b>u</b>") - 3) ** 2))
    html = ox.solve(ocp)._repr_html_()
    assert "&lt;b&gt;u&lt;/b&gt;" in html
    assert "<b>" not in html


def test_a_data_frame_is_indexed_by_time_or_by_variable():
    pytest.importorskip("pandas")
    frame = ox.solve(lq()[0]).to_pandas(np.linspace(0, 1, 5), costates=True)
    assert list(frame) == ["x", "u", "costate of x"]
    assert frame["x"].to_numpy() == pytest.approx(lq_state(frame.index.to_numpy()), abs=1e-6)
    y = ca.MX.sym("y")
    frame = ox.solve({"x": y, "f": (y - 2) ** 2, "ubx": 1}).to_pandas()
    assert frame.loc["y"].tolist() == pytest.approx([1, 2], abs=1e-6)
