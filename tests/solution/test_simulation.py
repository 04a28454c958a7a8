import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from tests.problems import lq
from tests.transcription.cases import on_every_mesh


def growth(rate, tf=1.0):
    ocp = ox.Ocp(tf=tf)
    x = ocp.state("x", initial=100)
    ocp.dynamics(x, rate * x)
    return ocp


def test_the_error_of_euler_steps_is_the_analytic_one():
    report = ox.solve(growth(1), mesh=ox.MultipleShooting(4, integrator="euler")).verify()
    assert report.errors["x"] == pytest.approx(100 * (np.e - 1.25**4), rel=1e-8)
    assert report.worst == pytest.approx(np.e / 1.25**4 - 1, rel=1e-8)
    assert report.local_errors["x"] == pytest.approx(np.exp(0.25) / 1.25 - 1, rel=1e-8)
    assert report.simulated["x"](0.6) == pytest.approx(100 * np.exp(0.6), rel=1e-9)
    assert "2.77e+01" in str(report)


@on_every_mesh
def test_a_good_solution_passes(mesh):
    ocp = ox.Ocp(tf=ox.Free(2, upper=3), t0=1)
    x, u, z = ocp.state("x", initial=1), ocp.control("u"), ocp.algebraic("z")
    ocp.subject_to(ca.sinh(z) == x)
    ocp.dynamics(x, u - ocp.parameter("k", 0.5) * z + ocp.signal("s", [0, 3], [0, 1]))
    ocp.minimize(ocp.integral(x**2 + u**2) + 5 * (ocp.tf - 2) ** 2)
    assert 0 < ox.solve(ocp, mesh=mesh).verify().worst < 1e-5


def test_a_pulse_between_the_points_is_noticed():
    ocp = ox.Ocp(tf=1.0)
    x = ocp.state("x", initial=1)
    ocp.dynamics(x, ocp.signal("pulse", [0, 0.3, 0.301, 0.302, 1], [0, 0, 1000, 0, 0]))
    assert ox.solve(ocp, mesh=ox.Radau(2)).verify().errors["x"] == pytest.approx(1, rel=1e-7)


def test_violations_between_the_points_are_reported():
    ocp = ox.Ocp(tf=1.0)
    x = ocp.state("x", initial=0, upper=0.2)
    ocp.dynamics(x, 1 - 2 * ocp.t)
    ocp.subject_to(2 * x <= 0.3, "cap")
    violations = ox.solve(ocp, mesh=ox.MultipleShooting(1)).verify().violations
    assert violations == pytest.approx({"x": 0.05, "cap": 0.2})


def test_instability_shows_in_the_whole_but_not_locally():
    ocp = lq(lambda x, u: 40 * x + u)[0]
    report = ox.solve(ocp, mesh=ox.Radau(40)).verify()
    assert report.worst > 1
    assert report.local_errors["x"] < 1e-2


def test_a_simulation_that_fails_is_infinite_and_silent(capfd):
    ocp = ox.Ocp(tf=1.0)
    x = ocp.state("x", initial=2)
    ocp.dynamics(x, x**2)
    assert ox.solve(ocp, mesh=ox.MultipleShooting(2, integrator="euler")).verify().worst == np.inf
    assert capfd.readouterr() == ("", "")


def test_black_boxes_stay_within_the_controls_bounds():
    box = ox.BlackBox(lambda u: u, 1, 1, lower=-0.5)
    assert ox.solve(lq(lambda x, u: box(u), lower=-0.5)[0]).verify().worst < 1e-3


def test_what_cannot_be_verified_says_why():
    ocp = ox.Ocp(tf=1.0)
    x = ocp.state("x", initial=1)
    ocp.step(x, x / 2)
    with pytest.raises(ox.ModelError, match="no differential equation"):
        ox.solve(ocp).verify()
    y = ca.MX.sym("y")
    with pytest.raises(ox.ModelError, match="dynamics to verify"):
        ox.solve({"x": y, "f": y**2}).verify()
