import pickle

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext import models
from ocp_ext.solution.solution import Internals
from tests.problems import LQ_OPTIMUM, lq
from tests.transcription.cases import double_integrator, on_every_mesh


def warned(problem, mesh, **keywords):
    with pytest.warns(ox.AccuracyWarning) as caught:
        sol = ox.solve(problem, mesh=mesh, **keywords)
    assert sol.success
    return sol, str(caught[0].message)


def growth(rate, model=lambda x: x):
    ocp = ox.Ocp(tf=1.0)
    x = ocp.state("x", initial=1)
    ocp.dynamics(x, rate * model(x))
    ocp.minimize(ocp.at_end(x) + ocp.integral(x + ocp.control("idle") ** 2))
    return ocp, np.exp(rate) + (np.exp(rate) - 1) / rate


def jacobson():
    """A bang arc and then a singular one. The least cost is 0.37699193."""
    ocp = ox.Ocp(tf=5.0)
    x, u = ocp.state("x", 2, initial=[0, 1]), ocp.control("u", lower=-1, upper=1)
    ocp.dynamics(x, [x[1], u])
    ocp.minimize(ocp.integral(ca.sumsqr(x) / 2))
    return ocp


@pytest.mark.filterwarnings("ignore::ocp_ext.AccuracyWarning")
@pytest.mark.parametrize(
    "mesh",
    [
        ox.Radau(20, 1),
        ox.Radau(6, 2),
        ox.Gauss(10, 1),
        ox.Gauss(3, 2),
        ox.Lobatto(10, 1),
        ox.Lobatto(3, 2),
        ox.MultipleShooting(20, integrator="euler"),
        ox.MultipleShooting(4, integrator="rk4", steps=1),
        ox.SingleShooting(2, integrator="rk4", steps=2),
        ox.MultipleShooting(2, integrator="radau", steps=1),
    ],
)
def test_the_estimates_are_within_a_factor_of_the_true_errors(mesh):
    ocp, exact = growth(1.5)
    sol = ox.solve(ocp, mesh=mesh)
    true_error = abs(sol.objective / exact - 1)
    assert true_error / 3 < Internals(sol).accuracy.objective_error < 3 * true_error
    local = sol.verify().local_errors["x"]
    assert sol.mesh_error < 3 * local
    if not isinstance(mesh, ox.MultipleShooting):  # whose states have errors between the steps too
        assert sol.mesh_error > local / 10


@pytest.mark.filterwarnings("error")
@on_every_mesh
def test_a_sound_result_has_no_warning(mesh):
    assert ox.solve(lq(lower=-0.5)[0], mesh=mesh).mesh_error < 1e-2


@pytest.mark.filterwarnings("error")
def test_switches_instability_and_a_vanishing_objective_are_no_cause_for_a_warning():
    ox.solve(double_integrator(ox.Free(3)), mesh=ox.Radau(31))
    assert ox.solve(lq(lambda x, u: 40 * x + u)[0], mesh=ox.Radau(40)).verify().worst > 1
    offset = ox.Ocp(tf=1.0)
    x, u = offset.state("x", initial=1), offset.control("u")
    offset.dynamics(x, u)
    offset.minimize(offset.integral(x**2 + u**2) - LQ_OPTIMUM)
    assert abs(ox.solve(offset, mesh=ox.Radau(10, 2)).objective) < 1e-4


def test_chatter_on_the_users_mesh_is_named_and_its_remedy_works():
    mesh = ox.Gauss(15)
    sol, message = warned(jacobson(), mesh)
    assert sol.mesh == mesh
    assert "'u' chatters" in message
    assert "mesh=ox.Gauss(60, controls='constant')" in message
    assert "chatters" in sol.summary()
    cured = ox.solve(jacobson(), mesh=ox.Gauss(60, controls="constant"))
    assert cured.verify().objective == pytest.approx(0.37699193, rel=1e-4)
    assert sol.verify().objective > cured.verify().objective


def test_a_coarse_mesh_is_named_with_its_remedy():
    sol, message = warned(models.build("hypersensitive"), ox.Radau(10))
    assert sol.objective > 100
    assert "too coarse" in message
    assert "ox.refine" in message


def test_too_few_explicit_steps_and_a_stiff_transient():
    assert "steps=" in warned(growth(3)[0], ox.MultipleShooting(3, integrator="rk4", steps=1))[1]
    ocp = ox.Ocp(tf=1.0)
    x = ocp.state("x", initial=1)
    ocp.dynamics(x, -300 * x)
    ocp.minimize(ocp.integral(x**2))
    for mesh in (ox.Radau(20), ox.MultipleShooting(10, integrator="radau")):
        sol, _ = warned(ocp, mesh)
        assert abs(600 * sol.objective - 1) > 0.05


def test_a_wrong_trajectory_is_reported_without_an_objective():
    ocp = ox.Ocp(tf=1.0)
    x = ocp.state("x", 2, initial=[1, 0])
    ocp.dynamics(x, 30 * ca.vertcat(x[1], -x[0]))
    assert "within one interval" in warned(ocp, ox.Radau(6))[1]


@pytest.mark.parametrize("mesh", [ox.Radau(10), ox.MultipleShooting(10, integrator="rk4")])
def test_a_black_box_gives_the_same_estimate_and_its_calls_are_counted(mesh):
    calls = []
    box = ox.BlackBox(lambda x: calls.append(1) or x, 1, 1)
    ocp = growth(1.5, box)[0]
    calls.clear()
    sol = ox.solve(ocp, mesh=mesh)
    assert sol.mesh_error == pytest.approx(ox.solve(growth(1.5)[0], mesh=mesh).mesh_error, rel=0.1)
    assert len(calls) == sol.evaluations["black_box"]


@pytest.mark.filterwarnings("error")
def test_the_model_sees_no_state_beyond_its_bounds():
    ocp = ox.Ocp(tf=3.0, mesh=ox.Radau(20))
    x, u = ocp.state("x", initial=1, lower=0), ocp.control("u", lower=-1, upper=1)
    ocp.dynamics(x, u)
    ocp.minimize(ocp.integral(x + x**2.5 + 0.1 * u**2))
    assert ox.solve(ocp).mesh_error < 1e-2


def test_a_black_box_that_raises_between_the_points_does_not_cost_the_result():
    def only_at_the_points(t):
        if abs(4 * t[0] - round(4 * t[0])) > 1e-3:
            raise LookupError("no data for this time")
        return t

    ocp = ox.Ocp(tf=1.0)
    x, u = ocp.state("x", initial=0), ocp.control("u")
    ocp.dynamics(x, u + ox.BlackBox(only_at_the_points, 1, 1)(ocp.t))
    ocp.minimize(ocp.integral(u**2))
    sol, _ = warned(ocp, ox.Radau(4, 1))
    assert sol["x"](1) == pytest.approx(10 / 16, abs=1e-6)


def test_a_jump_on_a_breakpoint_is_no_error():
    ocp = ox.Ocp(tf=2.0)
    x = ocp.state("x", initial=0)
    ocp.dynamics(x, ocp.signal("feed", [0, 1, 2], [1, 5, 5], hold=True) + (ocp.t > 0.5))
    for mesh in (ox.Radau(4), ox.Lobatto(4), ox.MultipleShooting(4)):
        assert ox.solve(ocp, mesh=mesh).mesh_error < 1e-9


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mesh", [ox.Radau(10), ox.Lobatto(10, 2), ox.MultipleShooting(10)])
def test_a_bound_that_jumps_on_a_breakpoint_is_no_error(mesh):
    ocp, x, _ = lq()
    ocp.subject_to(x >= ocp.signal("floor", [0, 0.7, 1], [-1, 0.9, 0.9], hold=True))
    sol = ox.solve(ocp, mesh=mesh)
    assert sol["x"](0.7) == pytest.approx(0.9)
    assert Internals(sol).accuracy.objective_error < 1e-6


def test_the_estimate_of_phases_survives_pickling():
    sol = ox.solve(models.build("goddard_phases"))
    assert 0 < pickle.loads(pickle.dumps(sol)).mesh_error == sol.mesh_error < 1e-5
