import pickle

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

import ocp_ext as ox
from ocp_ext.engines import sensitivity as kkt
from tests.problems import lq, lq_state

pytestmark = pytest.mark.filterwarnings("error")


def resolved(problem, sol, key, value, read, step=3e-4, **keywords):
    """Central differences of accurate solves."""
    sides = [
        ox.solve(problem, start=sol, tol=1e-11, parameters={key: value + change}, **keywords)
        for change in (step, -step)
    ]
    return (np.asarray(read(sides[0])) - np.asarray(read(sides[1]))) / (2 * np.abs(step).max())


def car(drag=lambda v: v**2):
    """Free final time, an active control bound that is a parameter, and a weight."""
    ocp = ox.Ocp(tf=ox.Free(2.5, 0.5, 10))
    force = ocp.parameter("force", 0.9)
    x = ocp.state("x", 2, initial=[0, 0.1], final=[1, 0])
    u = ocp.control("u", lower=-2, upper=force)
    ocp.dynamics(x, [x[1], u - 0.3 * drag(x[1])])
    ocp.minimize(ocp.tf + ocp.parameter("weight", 0.4) * ocp.integral(u**2))
    return ocp


def readings(result):
    return np.r_[result.objective, result.tf, result["x"](0.7), result["u"](1.53)]


@pytest.mark.parametrize("plugin", ["ipopt", "ipopt-stock", "partitioned-bfgs", "filter-sqp"])
def test_the_initial_state_of_a_linear_problem_scales_its_solution(plugin):
    sol = ox.solve(lq()[0], plugin)
    slope = sol.sensitivity("x")
    t = np.linspace(0, 1, 7)
    assert slope.objective == pytest.approx(2 * np.tanh(1), abs=1e-6)
    assert slope["x"](t) == pytest.approx(lq_state(t), abs=1e-6)
    assert slope["u"](t) == pytest.approx(sol["u"](t), abs=1e-6)
    assert list(slope) == ["x", "u"]
    assert not slope.degenerate


@pytest.mark.parametrize("mesh", [ox.Radau(12), ox.MultipleShooting(12), ox.SingleShooting(12)])
@pytest.mark.parametrize(("name", "value"), [("weight", 0.4), ("force", 0.9)])
def test_active_bounds_and_a_free_final_time(mesh, name, value):
    ocp = car()
    sol = ox.solve(ocp, mesh=mesh)
    assert sol["u"](0.1) == pytest.approx(0.9)
    expected = resolved(ocp, sol, name, value, readings, mesh=mesh)
    assert readings(sol.sensitivity(name)) == pytest.approx(expected, abs=1e-4)
    assert sol.sensitivity(name)["u"](0.1) == pytest.approx(float(name == "force"), abs=1e-5)


def test_a_black_box_and_an_active_set_method_give_the_same():
    mesh = ox.Radau(12)
    exact = readings(ox.solve(car(), mesh=mesh).sensitivity("weight"))
    box = ox.BlackBox(lambda v: v**2, 1, 1, vectorized=True)
    for sol in (ox.solve(car(box), mesh=mesh), ox.solve(car(), "filter-sqp", mesh=mesh)):
        assert readings(sol.sensitivity("weight")) == pytest.approx(exact, rel=1e-3)


def test_a_vector_gives_a_last_axis_from_one_factorisation(monkeypatch):
    calls = []
    splu = kkt.splu
    monkeypatch.setattr(kkt, "splu", lambda matrix: calls.append(1) or splu(matrix))
    ocp = car()
    mesh = ox.Radau(12)
    sol = ox.solve(ocp, mesh=mesh)
    whole = sol.sensitivity("x")
    assert whole.objective == pytest.approx(sol.costate("x")(0), abs=1e-5)
    assert whole["x"](0) == pytest.approx(np.eye(2), abs=1e-6)
    expected = resolved(ocp, sol, "x", np.array([0, 0.1]), readings, np.array([0, 3e-4]), mesh=mesh)
    assert readings(sol.sensitivity("x[1]")) == pytest.approx(expected, abs=1e-4)
    assert whole["u"](1.53)[1] == pytest.approx(expected[-1], abs=1e-4)
    assert len(calls) == 1
    assert pickle.loads(pickle.dumps(sol)).objective == sol.objective


@pytest.mark.parametrize("start", [0.0, 1e-17, 2.0])
def test_an_initial_state_that_is_zero_tiny_or_on_its_bound(start):
    ocp = ox.Ocp(tf=1.0)
    x = ocp.state("x", initial=start, upper=2)
    u = ocp.control("u")
    ocp.dynamics(x, u)
    ocp.maximize(-ocp.integral((x - 1) ** 2 + u**2))
    slope = ox.solve(ocp).sensitivity(x)
    assert slope.objective == pytest.approx(-2 * (start - 1) * np.tanh(1), abs=1e-5)
    assert slope["x"](0.5) == pytest.approx(lq_state(0.5), abs=1e-6)


def test_opti_dictionary_and_pyomo():
    """Minimise (x − p)² + (y − x²)² with x ≤ p / 2, at p = 3: x = p / 2, y = p² / 4."""
    opti = ca.Opti()
    x, y, p = opti.variable(), opti.variable(), opti.parameter()
    opti.minimize((x - p) ** 2 + (y - x**2) ** 2)
    opti.subject_to(x <= p / 2)
    opti.set_value(p, 3)
    slope = ox.solve(opti).sensitivity(p)
    assert [slope.objective, slope[x], slope.value(y + p)] == pytest.approx([1.5, 0.5, 2.5])

    z, q = ca.SX.sym("z", 2), ca.SX.sym("q")
    cost = (z[0] - q) ** 2 + (z[1] - z[0] ** 2) ** 2
    problem = {"x": z, "p": q, "f": cost, "g": z[0] - q / 2, "ubg": 0}
    assert ox.solve(problem, parameters={"p": 3}).sensitivity("q").x == pytest.approx([0.5, 1.5])

    m = pyo.ConcreteModel()
    m.x, m.y, m.p = pyo.Var(), pyo.Var(), pyo.Param(initialize=3, mutable=True)
    m.cost = pyo.Objective(expr=(m.x - m.p) ** 2 + (m.y - m.x**2) ** 2)
    m.cap = pyo.Constraint(expr=m.x <= m.p / 2)
    slope = ox.solve(m).sensitivity("p")
    assert [slope.objective, slope.value(m.y)] == pytest.approx([1.5, 1.5])
    assert pyo.value(m.p) == 3


@pytest.mark.parametrize("plugin", ["ipopt", "filter-sqp"])
def test_a_bound_without_a_multiplier_is_named(plugin):
    x, p = ca.MX.sym("level"), ca.MX.sym("p")
    problem = {"x": x, "p": p, "f": (x - p) ** 2, "lbx": 1}
    with pytest.warns(UserWarning, match="degenerate: level is at its bound"):
        slope = ox.solve(problem, plugin, parameters={"p": 1}).sensitivity("p")
    assert "degenerate" in repr(slope)
    for value, expected in ((1.05, 1), (0.95, 0)):
        slope = ox.solve(problem, plugin, parameters={"p": value}).sensitivity("p")
        assert slope.x == pytest.approx(expected, abs=1e-4)


def test_dependent_constraints_are_named():
    x, p = ca.MX.sym("x"), ca.MX.sym("p")
    problem = {"x": x, "p": p, "f": -x, "g": ca.vertcat(x - p, x - 1), "ubg": 0}
    for plugin in ("ipopt", "filter-sqp"):
        with pytest.warns(UserWarning, match="degenerate"):
            ox.solve(problem, plugin, parameters={"p": 1}).sensitivity("p")


def test_random_quadratic_programs_agree_with_their_kkt_solution():
    rng = np.random.default_rng(0)
    for _ in range(5):
        root, rows, push = rng.normal(size=(5, 5)), rng.normal(size=(2, 5)), rng.normal(size=7)
        hessian = root @ root.T + np.eye(5)
        x, p = ca.SX.sym("x", 5), ca.SX.sym("p")
        cost = ca.bilin(hessian, x, x) / 2 - p * ca.dot(push[:5], x)
        problem = {"x": x, "p": p, "f": cost, "g": rows @ x - p * push[5:], "lbg": 0, "ubg": 0}
        matrix = np.block([[hessian, rows.T], [rows, np.zeros((2, 2))]])
        slope = ox.solve(problem, parameters={"p": rng.normal()}).sensitivity("p")
        assert slope.x == pytest.approx(np.linalg.solve(matrix, push)[:5], abs=1e-8)


def test_mistakes_are_named(tmp_path):
    ocp = car()
    ocp.dynamics(ocp.state("loose"), 0)
    sol = ox.solve(ocp, mesh=ox.Radau(12))
    for name, message in [
        ("wieght", "Did you mean 'weight'"),
        ("x[2]", "2 entries"),
        ("loose", "no given value"),
    ]:
        with pytest.raises(ox.ModelError, match=message):
            sol.sensitivity(name)
    sol.save(tmp_path / "car.json")
    with pytest.raises(ox.ModelError, match="needs the model"):
        ox.load(tmp_path / "car.json").sensitivity("weight")
    with pytest.warns(ox.ConvergenceWarning):
        unfinished = ox.solve(car(), max_iter=1)
    with pytest.raises(ox.ModelError, match="Only an optimum"):
        unfinished.sensitivity("weight")


def test_a_model_whose_numbers_have_changed_is_refused():
    opti = ca.Opti()
    x, p, q = opti.variable(), opti.parameter(), opti.parameter()
    opti.minimize((x - p * q) ** 2)
    opti.set_value(p, 1)
    opti.set_value(q, 2)
    sol = ox.solve(opti)
    opti.set_value(p, 5)
    assert sol.sensitivity(p)[x] == pytest.approx(2)
    with pytest.raises(ox.ModelError, match="have changed"):
        sol.sensitivity(q)
