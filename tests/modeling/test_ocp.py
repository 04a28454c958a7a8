"""The modelling vocabulary, against analytic answers and other ways of writing the same."""

import copy
import pickle

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.transcription.nlp import transcribe
from tests.problems import LQ_OPTIMUM, lq, lq_control, lq_state
from tests.transcription.cases import double_integrator, on_every_mesh

T = np.linspace(0, 1, 11)


def plant(**keywords):
    ocp = ox.Ocp(**{"tf": 1.0, "mesh": ox.Radau(8), **keywords})
    x, u = ocp.state("x", initial=1), ocp.control("u")
    ocp.dynamics(x, u)
    return ocp, x, u


def with_cost_state(ocp, x, u):
    cost = ocp.state("cost", initial=0)
    ocp.dynamics(cost, x**2 + u**2)
    ocp.minimize(ocp.at_end(cost))


def with_epigraph(ocp, x, u):
    most = ocp.variable("most")
    ocp.subject_to(ocp.integral(x**2) + ocp.integral(u**2) <= most)
    ocp.minimize(most)


def with_algebraic(ocp, x, u):
    z = ocp.algebraic("z", lower=0.1)
    ocp.subject_to(ca.log(z) == x)
    ocp.minimize(ocp.integral(ca.log(z) ** 2 + u**2))


WAYS = {
    "cost state": with_cost_state,
    "epigraph": with_epigraph,
    "algebraic": with_algebraic,
    "vector integral": lambda o, x, u: o.minimize(ca.sum1(o.integral(ca.vertcat(x, u) ** 2))),
    "by parts": lambda o, x, u: o.minimize(
        o.integral((x + u) ** 2) - o.at_end(x) ** 2 + o.at_start(x**2)
    ),
    "function of an integral": lambda o, x, u: o.minimize(
        ca.log(1 + ca.expm1(o.integral(x**2 + u**2)))
    ),
}


@on_every_mesh
@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
def test_ways_of_writing_a_model_agree(way, mesh):
    ocp, x, u = plant()
    way(ocp, x, u)
    sol = ox.solve(ocp, mesh=mesh)
    assert sol.objective == pytest.approx(LQ_OPTIMUM, abs=2e-6)
    assert sol["x"](T) == pytest.approx(lq_state(T), abs=1e-4)


def test_maximize_keeps_the_users_sign():
    ocp, x, u = plant()
    ocp.maximize(5 - ocp.integral(x**2 + u**2))
    assert ox.solve(ocp).objective == pytest.approx(5 - LQ_OPTIMUM)


def test_dynamics_may_be_given_by_entries_in_any_order():
    def solve(declare):
        ocp = ox.Ocp(tf=1.0, mesh=ox.Radau(5))
        x, y, u = ocp.state("x", 2, initial=[1, 2]), ocp.state("y", initial=3), ocp.control("u")
        declare(ocp, x, y, [x[1], u - y, x[0]])
        ocp.minimize(ocp.integral(ca.sumsqr(x) + u**2))
        return ox.solve(ocp).x

    def scattered(ocp, x, y, rates):
        ocp.dynamics(ca.vertcat(y, x[0]), np.array([rates[2], rates[0]], dtype=object))
        ocp.dynamics(x[1], rates[1])

    assert solve(scattered) == pytest.approx(solve(lambda o, x, y, f: o.dynamics([x, y], f)))


RELATIONS = {
    "plain": lambda x, u: u >= -0.5,
    "turned": lambda x, u: -u - 0.5 <= 0,
    "strict": lambda x, u: u > -0.5,
    "both sides vary": lambda x, u: u + x >= x - 0.5,
    "chain": lambda x, u: (ca.MX(-0.5) <= u) <= 3,
    "varying chain": lambda x, u: ca.MX(-0.5) <= (u <= x + 9),
    "vector": lambda x, u: ca.vertcat(u, x) >= np.array([-0.5, -9]),
    "stacked": lambda x, u: ca.vertcat(u >= -0.5, x <= 9),
    "list": lambda x, u: [u >= -0.5, u**2 >= 0],
    "generator": lambda x, u: (side >= -0.5 for side in (x, u)),
    "and": lambda x, u: ca.logic_and(u >= -0.5, u <= 3),
    "sets": lambda x, u: [ox.inside(u, ox.Box(-0.5, 3)), x <= 9],
}


@pytest.mark.parametrize("relation", RELATIONS.values(), ids=RELATIONS)
def test_relations_agree_with_a_bound(relation):
    ocp, x, u = lq()
    ocp.subject_to(relation(x, u))
    bounded = ox.solve(lq(lower=-0.5)[0]).objective
    assert ox.solve(ocp).objective == pytest.approx(bounded, abs=1e-7)


@on_every_mesh
def test_algebraic_variables_are_read_and_bounded(mesh):
    ocp, x, u = plant()
    z = ocp.algebraic("z", 2, lower=[None, 0.75], guess=1)
    ocp.subject_to([z[0] == 2 * u, z[1] ** 3 + z[1] == x**3 + x])
    ocp.minimize(ocp.integral(z[0] ** 2 + 20 * z[1]))
    sol = ox.solve(ocp, mesh=mesh)
    t, values = sol["z"].t, sol["z"].values
    assert values == pytest.approx(np.column_stack([2 * sol["u"](t), sol["x"](t)]), abs=1e-6)
    assert values[:, 1].min() == pytest.approx(0.75, abs=1e-6)
    assert sol.value(ocp.integral(z[0])) == pytest.approx(2 * (sol["x"](1) - 1), abs=1e-7)


@on_every_mesh
def test_constants_are_estimated(mesh):
    ocp = ox.Ocp(tf=1.0)
    x, k = ocp.state("x", guess=1), ocp.variable("k", 2, guess=1)
    ocp.dynamics(x, -k[0] * x + k[1])
    ocp.minimize(ocp.integral((x - 0.5 - ca.exp(-2 * ocp.t)) ** 2))
    assert np.asarray(ox.solve(ocp, mesh=mesh, tol=1e-10)["k"]) == pytest.approx([2, 1], abs=1e-3)


@on_every_mesh
def test_functionals_may_feed_the_model(mesh):
    """The least variance about its own mean, from 0 to a mean of 1, at a price on u²."""
    ocp = ox.Ocp(tf=1.0)
    x, u = ocp.state("x", initial=0), ocp.control("u")
    mean = ocp.integral(x)
    ocp.dynamics(x, u)
    ocp.subject_to(mean == 1)
    ocp.subject_to(x <= ocp.at_end(x) + 1)
    ocp.minimize(ocp.integral((x - mean) ** 2 + u**2))
    assert ox.solve(ocp, mesh=mesh).objective == pytest.approx(1 / (1 - np.tanh(1)) - 1, abs=1e-5)


@on_every_mesh
def test_a_large_integral_that_is_zero_at_the_guess_is_scaled(mesh):
    """A steady 10 kW warms the tank at the least ∫P², which is 1e8 × 3600."""
    ocp = ox.Ocp(tf=3600.0)
    temperature, power = ocp.state("T", initial=290, final=380), ocp.control("P", lower=0)
    ocp.dynamics(temperature, power / 4e5)
    ocp.minimize((1 + ocp.integral(power**2) / 3.6e11) ** 2)
    assert ox.solve(ocp, mesh=mesh).objective == pytest.approx(4, abs=1e-6)


@on_every_mesh
def test_parameters_change_without_a_rebuild(mesh):
    ocp = ox.Ocp(tf=1.0)
    first, most = ocp.parameter("first", 1), ocp.parameter("most", 10)
    weights, target = ocp.parameter("weights", np.eye(2)), ocp.parameter("target", -10)
    x = ocp.state("x", initial=first, guess=first)
    u = ocp.control("u", lower=-most, upper=2 * most)
    ocp.dynamics(x, u)
    ocp.subject_to(ocp.at_end(x) >= target)
    ocp.minimize(weights[0, 0] * ocp.integral(x**2) + ocp.integral((1 - weights[0, 1]) * u**2))
    solver = ox.Solver(ocp, mesh=mesh)

    def objective(parameters):
        return pytest.approx(solver.solve(parameters=parameters).objective, abs=1e-5)

    assert objective({"first": 3}) == 9 * LQ_OPTIMUM
    assert objective({first: 3}) == 9 * LQ_OPTIMUM
    assert objective({"x": 2}) == 4 * LQ_OPTIMUM
    assert objective({"most": 0}) == 1
    assert objective({"weights": [[4, -3], [0, 0]]}) == 4 * LQ_OPTIMUM
    assert objective({"weights": np.zeros((2, 2)), "target": 3}) == 4
    assert objective({}) == LQ_OPTIMUM


@on_every_mesh
def test_signals_can_be_replaced(mesh):
    ocp, _, u = plant()
    wanted = ocp.signal("wanted", [0, 1], [[0, 1], [0, 3]])
    ocp.minimize(ocp.integral((u - wanted[1]) ** 2))
    solver = ox.Solver(ocp, mesh=mesh)
    assert solver.solve()["u"](T) == pytest.approx(1 + 2 * T, abs=1e-6)
    changed = solver.solve(parameters={"wanted": ([-1, 0.5, 2], [[0, 1], [0, -0.5], [0, -2]])})
    assert changed["u"](T) == pytest.approx(-T, abs=1e-6)


@on_every_mesh
def test_signals_on_a_free_horizon(mesh):
    """x' = 2 t reaches 8 at t = 3, from t = 1; at twice the rate, at √5."""
    ocp = ox.Ocp(tf=ox.Free(2, upper=5), t0=1)
    x = ocp.state("x", initial=0, final=8)
    ocp.dynamics(x, ocp.signal("rate", [0, 4, 5], [0, 8, 10]))
    solver = ox.Solver(ocp, mesh=mesh)
    assert solver.solve().tf == pytest.approx(3)
    assert solver.solve(parameters={"rate": [0, 16, 20]}).tf == pytest.approx(np.sqrt(5))


@pytest.mark.parametrize("mesh", [ox.Radau(4), ox.Gauss(4), ox.Lobatto(4, controls="constant")])
def test_a_free_final_time(mesh):
    sol = ox.solve(double_integrator(ox.Free(5, lower=0.1)), mesh=mesh)
    assert (sol.objective, sol.tf, float(sol["tf"])) == pytest.approx((2, 2, 2), abs=1e-6)


@on_every_mesh
@pytest.mark.parametrize("method", ["bspline", "linear"])
def test_interpolants_need_no_option(method, mesh):
    grid = np.linspace(-3, 3, 13)
    table = ca.interpolant("table", method, [grid], grid)
    sol = ox.solve(lq(lambda x, u: table(u))[0], mesh=mesh)
    assert sol.objective == pytest.approx(LQ_OPTIMUM, abs=1e-6)


@on_every_mesh
def test_value_evaluates_any_expression(mesh):
    ocp, x, u = plant()
    weight, ramp = ocp.parameter("weight", 1), ocp.signal("ramp", [0, 1], [0, 2])
    cost = weight * ocp.integral(x**2 + u**2)
    ocp.minimize(cost)
    sol = ox.solve(ocp, mesh=mesh, parameters={"weight": 3})
    assert sol.value(cost) == pytest.approx(sol.objective, abs=1e-13)
    assert sol.value(ocp.at_start(u) + ocp.tf) == pytest.approx(1 + lq_control(0), abs=1e-4)
    assert sol.value(ocp.integral(ramp * ocp.at_end(x))) == pytest.approx(lq_state(1), abs=1e-6)
    assert sol.value(ca.DM([[1, 2], [3, 4]]) * weight).tolist() == [[3, 6], [9, 12]]
    expected = np.column_stack([lq_state(T) * lq_control(T), 2 * T + 3])
    assert sol.value([x * u, ramp + weight])(T) == pytest.approx(expected, abs=1e-3)


def test_guesses():
    ocp = ox.Ocp(tf=ox.Free(4, upper=9), t0=2)
    ramp, level = ocp.signal("ramp", [0, 9], [0, 9]), ocp.parameter("level", 5)
    x = ocp.state("x", 3, initial=[1, None, 2], final=[3, 7, None])
    ocp.dynamics(x, -x)
    ocp.control("clipped", lower=2)
    ocp.control("called", guess=lambda t: t**2, upper=10)
    ocp.control("symbolic", 2, guess=[ramp + level * ocp.t, None])
    nlp = transcribe(ocp, ox.Lobatto(2, 1))
    guess = nlp.instance({"level": 1}).guess
    assert guess[nlp.horizon.states].T.tolist() == [[1, 2, 3], [7, 7, 7], [2, 2, 2]]
    assert guess[nlp.horizon.controls].T.tolist() == [[2, 2, 2], [4, 9, 10], [4, 6, 8], [0, 0, 0]]


def test_later_changes_do_not_reach_what_is_built():
    ocp, x, u = lq()
    solver, twin = ox.Solver(ocp), copy.deepcopy(ocp)
    ocp.subject_to(u >= 0)
    x[0] = u[0] = 0
    assert ox.solve(ocp).objective == pytest.approx(1)
    assert solver.solve().objective == pytest.approx(LQ_OPTIMUM)
    assert ox.solve(twin).objective == pytest.approx(LQ_OPTIMUM)
    assert ox.solve(pickle.loads(pickle.dumps(ocp))).objective == pytest.approx(1)


@on_every_mesh
def test_models_without_states_or_without_controls(mesh):
    ocp = ox.Ocp(tf=1.0)
    u = ocp.control("u")
    ocp.minimize(ocp.integral((u - ocp.t) ** 2))
    assert ox.solve(ocp, mesh=mesh)["u"](T) == pytest.approx(T, abs=1e-7)
    ocp = ox.Ocp(tf=1.0)
    x = ocp.state("x", final=1)
    ocp.dynamics(x, -x)
    assert ox.solve(ocp, mesh=mesh)["x"](0) == pytest.approx(np.e, abs=1e-6)


def test_a_comparison_in_given_data_is_a_switch_and_no_chain():
    """x' = u, and u may be 1 only after t = 0.6."""
    for switch in (lambda u, t: u <= (t > 0.6), lambda u, t: (t < 0.6) <= 1 - u):
        ocp = ox.Ocp(tf=1.0, mesh=ox.Gauss(5, 1))
        x, u = ocp.state("x", initial=0), ocp.control("u")
        ocp.dynamics(x, u)
        ocp.subject_to(switch(u, ocp.t))
        ocp.maximize(ocp.at_end(x))
        assert ox.solve(ocp).objective == pytest.approx(0.4, abs=1e-6)


@pytest.mark.parametrize("kind", [np.array, ca.DM, ca.vec])
def test_a_matrix_is_taken_by_columns(kind):
    matrix, ocp = np.array([[1.0, 2], [3, 4]]), ox.Ocp(tf=1.0, mesh=ox.Radau(1))
    p = ocp.state("p", 4, initial=kind(matrix))
    ocp.dynamics(p, 0 * p)
    assert ox.solve(ocp).value(ocp.at_end(ca.reshape(p, 2, 2))) == pytest.approx(matrix)


@pytest.mark.parametrize(
    ("t0", "tf"), [(1e5, ox.Free()), (-3, ox.Free(0)), (2020, ox.Free(upper=2030))]
)
def test_a_free_time_is_as_accurate_from_any_start(t0, tf):
    ocp = ox.Ocp(tf=tf, t0=t0, mesh=ox.Radau(10))
    x = ocp.state("x", 2, initial=0, final=[1, 0])
    ocp.dynamics(x, [x[1], ocp.control("u", lower=-1, upper=1)])
    ocp.minimize(ocp.tf)
    solution = ox.solve(ocp)
    assert solution.tf - t0 == pytest.approx(2, abs=1e-5)
    assert f"{solution['tf']:.2f}" == f"{t0 + 2:.2f}"


def test_the_times_cannot_be_assigned():
    with pytest.raises(AttributeError, match="tf"):
        lq()[0].tf = 2
