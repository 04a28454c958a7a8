"""`ocp.at`: values at given times, on the mesh or between its points."""

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.transcription.nlp import transcribe
from tests.transcription.cases import MESHES, on_every_mesh

HELD = [ox.Radau(9, controls="constant"), ox.MultipleShooting(9), ox.SingleShooting(9, steps=2)]


@pytest.mark.filterwarnings("ignore::ocp_ext.AccuracyWarning")  # the meshes are coarse
@pytest.mark.parametrize(
    "mesh",
    [*MESHES.values(), *HELD, ox.MultipleShooting(5, integrator="radau", controls="linear")],
)
def test_a_condition_holds_exactly_on_the_solutions_own_curves(mesh):
    ocp = ox.Ocp(tf=2)
    x = ocp.state("x", 2, initial=[1, 0])
    u = ocp.control("u")
    ocp.dynamics(x, [x[1], u - ca.sin(x[0])])
    both = ocp.at([1.37, 0.5], x[0] + ocp.t)
    ocp.subject_to(both == ca.DM([[1.8, 1.3]]))
    ocp.subject_to(ocp.at(1.9, u) == 0.25)
    ocp.minimize(ocp.integral(u**2))
    sol = ox.solve(ocp, mesh=mesh)
    assert sol.success
    assert sol["x"]([1.37, 0.5])[:, 0] == pytest.approx([0.43, 0.8], abs=1e-7)
    assert sol["u"](1.9) == pytest.approx(0.25, abs=1e-6)


def waypoint(tf):
    """x' = u from 0 through x(0.73) = 1, at the least ∫u²: a straight line, and 1 / 0.73."""
    ocp = ox.Ocp(tf=tf)
    x = ocp.state("x", initial=0)
    u = ocp.control("u")
    ocp.dynamics(x, u)
    ocp.subject_to(ocp.at(0.73, x) == 1)
    return ocp, x, ocp.integral(u**2)


@pytest.mark.parametrize("plugin", ["ipopt", "partitioned-bfgs", "filter-sqp"])
def test_the_default_mesh_has_a_breakpoint_at_a_waypoint(plugin):
    ocp, _, effort = waypoint(2)
    ocp.minimize(effort)
    sol = ox.solve(ocp, plugin)
    assert sol.objective == pytest.approx(1 / 0.73, abs=1e-6)
    assert sol.costate("x")([0.3, 1.5]) == pytest.approx([-2 / 0.73, 0], abs=1e-4)


@on_every_mesh
def test_the_time_moves_through_a_free_horizon(mesh):
    ocp = ox.Ocp(tf=ox.Free(1.2))
    x = ocp.state("x", final=1)
    ocp.dynamics(x, -x)
    ocp.subject_to(ocp.at(0.9, x) == np.exp(1.6))
    sol = ox.solve(ocp, mesh=mesh)
    assert sol.tf == pytest.approx(2.5, abs=2e-4)
    assert sol["x"](0.9) == pytest.approx(np.exp(1.6), abs=1e-7)


@pytest.mark.parametrize("mesh", [ox.Radau(5), ox.MultipleShooting(5)])
def test_a_free_horizon_does_not_end_before_the_time(mesh):
    ocp, _, effort = waypoint(ox.Free(0.5))
    ocp.minimize(effort + 10 * ocp.tf)
    sol = ox.solve(ocp, mesh=mesh)
    assert sol.tf == pytest.approx(0.73, abs=1e-6)
    assert sol.objective == pytest.approx(1 / 0.73 + 7.3, abs=1e-5)


def test_a_value_can_feed_the_dynamics():
    ocp = ox.Ocp(tf=2, mesh=ox.Radau(3))
    x = ocp.state("x", initial=1)
    ocp.dynamics(x, ocp.at(0.5, x))  # x(0.5) = 1 + 0.5 x(0.5) = 2
    assert ox.solve(ocp)["x"](2) == pytest.approx(5)


def test_values_in_phases_and_in_their_links():
    trip = ox.Phases()
    first = trip.phase("first", tf=1, mesh=ox.Radau(3))
    x1 = first.state("x", initial=0)
    first.dynamics(x1, trip.variable("a"))
    second = trip.phase("second", tf=3, mesh=ox.MultipleShooting(3))
    x2 = second.state("x")
    second.dynamics(x2, trip.variable("b"))
    first.minimize(ca.sumsqr(first.at([0.2, 0.9], x1) - ca.DM([[0.4, 1.8]])))
    trip.subject_to(first.at(0.5, x1) * second.at(2.5, x2) == 8)
    sol = ox.solve(trip)
    assert [float(sol["a"]), float(sol["b"])] == pytest.approx([2, 4], abs=1e-6)


def test_a_step_model_is_sampled_at_its_steps():
    ocp = ox.Ocp(tf=6, mesh=ox.MultipleShooting(2, steps=3))
    x = ocp.state("x")
    ocp.step(x, 2 * x)
    ocp.subject_to(ocp.at(4, x) == 48)
    assert ox.solve(ocp)["x"](0) == pytest.approx(3)


def decay_fit(samples, box=False):
    times = np.random.default_rng(0).uniform(0, 2, samples)
    ocp = ox.Ocp(tf=2)
    x = ocp.state("x", guess=1)
    k = ocp.variable("k", guess=0.5)
    ocp.dynamics(x, -k * x)
    output = ox.BlackBox(lambda z: z**2, 1, 1, vectorized=True)(x) if box else x**2
    ocp.minimize(ca.sumsqr(ocp.at(times, output) - ca.DM(9 * np.exp(-2.6 * times)).T))
    return ocp


@pytest.mark.parametrize("box", [False, True])
@pytest.mark.parametrize("mesh", [ox.Radau(20), ox.MultipleShooting(10), ox.SingleShooting(10)])
def test_a_least_squares_fit_finds_the_rate(mesh, box):
    samples = 12 if box and isinstance(mesh, ox.SingleShooting) else 150
    sol = ox.solve(decay_fit(samples, box), mesh=mesh)
    assert [float(sol["k"]), sol["x"](0)] == pytest.approx([1.3, 3], abs=1e-4)


def test_many_samples_cost_linearly_with_no_more_symbols():
    few, many = (transcribe(decay_fit(n), ox.Radau(20)) for n in (200, 2000))
    for small, large in zip(few.elements, many.elements, strict=True):
        assert large.function.n_instructions() == small.function.n_instructions()
    entries = [sum(len(p.hessian[1]) * p.element.points for p in n.compiled) for n in (few, many)]
    assert entries[1] < 10 * entries[0]
