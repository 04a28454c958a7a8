import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.transcription.quadrature import rule
from tests.problems import LQ_OPTIMUM, lq, lq_control, lq_state
from tests.transcription import cases
from tests.transcription.cases import UNEVEN, on_every_scheme


def order_of(scheme, degree):
    return 2 * degree - (scheme is ox.Radau)


@on_every_scheme
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_states_and_costates_converge_at_the_theoretical_order(scheme, degree):
    ocp, states, costates = cases.bilinear(), [], []
    for intervals in (6, 12) if degree == 3 else (16, 32):
        sol = ox.solve(ocp, mesh=scheme(intervals, degree), tol=1e-13)
        states.append(sol["y"](2) - cases.bilinear_state(2))
        costates.append(sol.costate("y")(0) - cases.bilinear_costate(0))
    assert cases.observed_order(states) == pytest.approx(order_of(scheme, degree), abs=0.25)
    assert cases.observed_order(costates) == pytest.approx(order_of(scheme, degree), abs=0.25)


@on_every_scheme
@pytest.mark.parametrize("degree", [1, 2, 5, 30])
def test_quadrature_is_exact_below_the_order(scheme, degree):
    one = rule(scheme, degree)
    powers = np.arange(order_of(scheme, degree))
    moments = one.weights @ one.nodes[one.collocated, None] ** powers
    assert moments == pytest.approx(1 / (powers + 1), rel=1e-11)


def test_one_radau_interval_integrates_a_square():
    ocp = lq()[0]
    sol = ox.solve(ocp, mesh=ox.Radau(1, 3))
    assert sol.value(ocp.integral(ocp.t**2)) == pytest.approx(1 / 3, abs=1e-14)


@on_every_scheme
def test_uneven_meshes_and_mixed_degrees(scheme):
    sol = ox.solve(lq()[0], mesh=scheme(UNEVEN, [4, 6, 4, 7, 5, 6, 5]))
    t = np.linspace(0, 1, 41)
    assert sol.objective == pytest.approx(LQ_OPTIMUM, abs=1e-10)
    assert sol["x"](t) == pytest.approx(lq_state(t), abs=1e-7)
    assert sol["u"](t) == pytest.approx(lq_control(t), abs=1e-6)


@on_every_scheme
def test_one_interval_of_high_degree(scheme):
    assert ox.solve(lq()[0], mesh=scheme(1, 40)).objective == pytest.approx(LQ_OPTIMUM, abs=1e-10)


@on_every_scheme
def test_held_controls_agree_with_shooting(scheme):
    ocp = lq(lower=-0.5)[0]
    held = ox.solve(ocp, mesh=scheme(UNEVEN, 3, controls="constant"), tol=1e-11)
    shot = ox.solve(ocp, mesh=ox.MultipleShooting(UNEVEN), tol=1e-11)
    assert held["u"].t == pytest.approx(UNEVEN[:-1])
    assert held["u"].values == pytest.approx(shot["u"].values, abs=1e-7)
    assert held["u"](UNEVEN[:-1]) == pytest.approx(held["u"].values)
    assert held.objective == pytest.approx(shot.objective, abs=1e-9)


@on_every_scheme
def test_an_equality_in_held_controls_has_one_row_an_interval(scheme):
    ocp = ox.Ocp(tf=1.0)
    x, u = ocp.state("x", 2, initial=0), ocp.control("u", 2, guess=[1, 0])
    ocp.dynamics(x, u)
    ocp.subject_to(u[0] ** 2 + u[1] ** 2 == 1, "unit")
    ocp.maximize(ocp.at_end(3 * x[0] + 4 * x[1]))
    sol = ox.solve(ocp, mesh=scheme(4, 2, controls="constant"))
    assert sol.objective == pytest.approx(5)
    assert sol.multiplier("unit").values == pytest.approx([2.5] * 4)


@on_every_scheme
def test_constraints_on_states_hold_at_the_start_too(scheme):
    def start(relation):
        ocp = ox.Ocp(tf=1.0)
        x, u = ocp.state("x"), ocp.control("u")
        ocp.dynamics(x, u)
        ocp.subject_to(relation(x - ocp.t))
        ocp.minimize(ocp.integral(1e-3 * u**2) - ocp.at_start(x))
        return ox.solve(ocp, mesh=scheme(3, 2))["x"](0)

    assert start(lambda gap: gap <= 0) == pytest.approx(0, abs=1e-7)
    assert start(lambda gap: gap == 0) == pytest.approx(0, abs=1e-7)


def test_a_huge_mesh_is_refused_before_it_is_built():
    with pytest.raises(ox.ModelError, match="coarser mesh"):
        ox.solve(lq()[0], mesh=ox.Radau(1_000_000, 20))


def test_many_states_with_one_control():
    """Each state is a copy of LQ's, and the cost is their mean."""
    ocp = ox.Ocp(tf=1.0, mesh=ox.Gauss(1, 4))
    x, u = ocp.state("x", 150, initial=1), ocp.control("u")
    ocp.dynamics(x, u * np.ones(150))
    ocp.minimize(ocp.integral(ca.sumsqr(x) / 150 + u**2))
    assert ox.solve(ocp).objective == pytest.approx(np.tanh(1), abs=1e-6)


@pytest.mark.parametrize("mesh", [ox.Radau(20), ox.Radau(20, controls="constant")])
def test_an_algebraic_variable_that_a_constraint_on_the_states_determines(mesh):
    """A mass on a unit rod at unit speed, without gravity: q = (cos t, sin t), and a pull of 1."""
    ocp = ox.Ocp(tf=1, mesh=mesh)
    q, v = ocp.state("q", 2, initial=[1, 0]), ocp.state("v", 2, initial=[0, 1])
    ocp.dynamics([q, v], [v, -ocp.algebraic("pull") * q])
    ocp.subject_to(q[0] ** 2 + q[1] ** 2 == 1)
    sol = ox.solve(ocp)
    assert sol["q"](1) == pytest.approx([np.cos(1), np.sin(1)], abs=1e-4)
    assert sol["pull"](0.5) == pytest.approx(1, abs=1e-2)
    with pytest.raises(ox.ModelError, match="use a collocation mesh"):
        ox.solve(ocp, mesh=ox.MultipleShooting(20))
