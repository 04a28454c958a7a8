import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext import models
from tests.problems import lq
from tests.transcription.cases import on_every_mesh

# Many of these meshes are coarse on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::ocp_ext.AccuracyWarning")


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


def test_a_problem_without_dynamics_has_nothing_to_verify():
    y = ca.MX.sym("y")
    with pytest.raises(ox.ModelError, match="dynamics to verify"):
        ox.solve({"x": y, "f": y**2}).verify()


@pytest.mark.parametrize("sign", [1, -1])
def test_the_objective_and_integrals_are_those_of_the_exact_solution(sign):
    ocp = ox.Ocp(tf=1.0)
    x = ocp.state("x", initial=1)
    ocp.dynamics(x, x)
    mean = ocp.integral(x)
    spread = ocp.integral((x - mean) ** 2)
    ocp.subject_to(mean <= 1.5, "budget")
    (ocp.minimize if sign > 0 else ocp.maximize)(spread + ocp.at_end(x) * ocp.at(0.3, x))
    report = ox.solve(ocp, mesh=ox.MultipleShooting(4, integrator="euler")).verify()
    variance = (np.e**2 - 1) / 2 - (np.e - 1) ** 2
    assert report.integrals == pytest.approx({"integral 1": np.e - 1, "integral 2": variance})
    assert report.objective == pytest.approx(variance + np.exp(1.3), rel=1e-9)
    assert report.violations["budget"] == pytest.approx(np.e - 2.5)


@on_every_mesh
def test_a_good_solution_achieves_its_objective(mesh):
    ocp = ox.Ocp(tf=2.0)
    x, u, z = ocp.state("x", initial=1), ocp.control("u", lower=-2), ocp.algebraic("z")
    ocp.subject_to(z == 2 * x)
    price = ocp.signal("price", [0, 1, 2], [1, 3, 3], hold=True)
    ocp.dynamics(x, u + 0.5 * (ocp.t >= 1))
    ocp.minimize(ocp.integral(z**2 + price * u**2) + ocp.peak(x) + ca.fabs(ocp.at_end(x) - 3))
    sol = ox.solve(ocp, mesh=mesh)
    report = sol.verify()
    assert report.objective == pytest.approx(sol.objective, rel=1e-4)
    assert list(report.errors) == ["x"]


def test_jumps_between_the_points_are_simulated_exactly():
    ocp = ox.Ocp(tf=1.0)
    x = ocp.state("x", initial=0)
    ocp.dynamics(x, ocp.signal("feed", [0, 0.31, 1], [1, 2, 2], hold=True) + (ocp.t > 0.77))
    ocp.minimize(ocp.integral(ocp.t < 0.123))
    report = ox.solve(ocp, mesh=ox.Radau(2)).verify()
    assert report.simulated["x"](1) == pytest.approx(0.31 + 2 * 0.69 + 0.23, abs=1e-10)
    assert report.objective == pytest.approx(0.123, abs=1e-10)


@pytest.mark.parametrize("mesh", [ox.MultipleShooting(5), ox.SingleShooting(5, steps=2)])
def test_a_step_model_is_stepped_again(mesh):
    ocp = ox.Ocp(tf=5.0)
    x, u = ocp.state("x", initial=1, lower=0.2), ocp.control("u")
    price = ocp.signal("price", [0, 2, 5], [1, 2, 2], hold=True)
    ocp.step(x, x + ocp.dt * (u - 0.1 * x**2))
    ocp.subject_to(u * x >= -0.3, "draw")
    ocp.minimize(ocp.integral(x**2 + price * u**2) + ocp.at_end(x))
    sol = ox.solve(ocp, mesh=mesh)
    report = sol.verify()
    assert report.objective == pytest.approx(sol.objective, abs=1e-7)
    assert max(report.worst, *report.violations.values()) < 1e-7
    assert sol.mesh_error == 0


def test_a_stepped_state_is_held_while_the_others_flow():
    ocp = ox.Ocp(tf=2.0)
    x, gain = ocp.state("x", initial=1), ocp.state("gain", initial=1)
    ocp.dynamics(x, gain * x)
    ocp.step(gain, 2 * gain)
    report = ox.solve(ocp, mesh=ox.MultipleShooting(2, integrator="rk4")).verify()
    assert report.simulated["x"](2) == pytest.approx(np.exp(3), rel=1e-9)
    assert report.errors["gain"] < 1e-7 < report.errors["x"]


def test_the_objective_of_phases():
    sol = ox.solve(models.build("goddard_phases"))
    assert sol.verify().objective == pytest.approx(sol.objective, rel=1e-7)
