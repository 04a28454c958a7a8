import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae

import ocp_ext as ox
from ocp_ext import models
from tests import problems
from tests.problems import LQ_OPTIMUM, lq_control, lq_state


def lq(integral=True, **control):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, initialize=0.3, **control)
    m.dx = dae.DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.start = pyo.Constraint(expr=m.x[0] == 1)
    if integral:
        m.cost = dae.Integral(m.t, rule=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
        m.goal = pyo.Objective(expr=m.cost)
    else:
        m.cost = pyo.Var(m.t)
        m.rate = dae.DerivativeVar(m.cost)
        m.adding = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.x[t] ** 2 + m.u[t] ** 2)
        m.cost[0].fix(0)
        m.goal = pyo.Objective(expr=m.cost[1])
    return m


def worst_residual(m):
    rows = m.component_data_objects(pyo.Constraint, active=True)
    return max(max(-row.lslack(), -row.uslack()) for row in rows)


@pytest.mark.parametrize("integral", [True, False])
@pytest.mark.parametrize(
    "mesh", [ox.Radau(10), ox.Gauss(10), ox.Radau([0, 0.05, 0.2, 0.5, 0.7, 1], 4)]
)
def test_a_mesh_gives_trajectories_and_a_control_at_every_point(mesh, integral, capfd, caplog):
    m = lq(integral)
    solution, times = ox.solve(m, "partitioned-bfgs", mesh=mesh), np.linspace(0, 1, 23)
    assert solution.objective == pytest.approx(LQ_OPTIMUM, abs=1e-6) == m.goal()
    np.testing.assert_allclose(solution["x"](times), lq_state(times), atol=1e-5)
    np.testing.assert_allclose(solution[m.u](times), lq_control(times), atol=1e-4)
    loaded = [m.u[t].value for t in m.t]
    np.testing.assert_allclose(loaded, lq_control(np.array(list(m.t))), atol=1e-4)
    assert solution["u"].values.tolist() == loaded
    assert worst_residual(m) < 1e-7
    assert capfd.readouterr() == ("", "")
    assert not caplog.records


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("dae.collocation", {"nfe": 10, "ncp": 3}),
        ("dae.finite_difference", {"nfe": 200}),
        ("dae.finite_difference", {"nfe": 200, "scheme": "FORWARD"}),
    ],
)
@pytest.mark.parametrize("skipped", [False, True])
def test_a_discretised_model_is_solved_as_it_is(name, options, skipped):
    m = lq(integral=False, bounds=(-2, 2))
    pyo.TransformationFactory(name).apply_to(m, **options)
    if skipped and "scheme" not in options:
        m.ode[0].deactivate()
        m.adding[0].deactivate()
    assert ox.solve(m).objective == pytest.approx(LQ_OPTIMUM, abs=3e-3)
    assert [m.u[0].value, m.u[1].value] == pytest.approx([-LQ_OPTIMUM, 0], abs=6e-3)


def test_a_model_is_never_discretised_twice():
    m = lq()
    with pytest.raises(ox.ModelError, match=r"dx needs t to be discretised. Give a mesh"):
        ox.solve(m)
    solutions = [ox.solve(m, mesh=mesh) for mesh in (ox.Radau(5), ox.Radau(5), None)]
    assert len(m.t) == 16
    assert [len(s.x) for s in solutions] == [48] * 3
    assert [s.objective for s in solutions] == pytest.approx([LQ_OPTIMUM] * 3)
    with pytest.raises(ox.ModelError, match="already discretised"):
        ox.solve(m.clone(), mesh=ox.Radau(6))
    with pytest.raises(ox.ModelError, match="no scheme"):
        ox.solve(lq(), mesh=ox.Lobatto(6))


def with_blocks_and_data(m):
    def valve(block, t):
        block.flow = pyo.Var()
        block.law = pyo.Constraint(expr=block.flow == 2 * m.x[t])

    m.valve = pyo.Block(m.t, rule=valve)
    m.wind = pyo.Param(m.t, default=lambda _, t: 1 + t, mutable=True)
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.valve[t].flow <= 5 * m.wind[t])
    m.flows = pyo.Reference(m.valve[:].flow)
    m.weight = pyo.Param(initialize=1, mutable=True)
    m.del_component(m.goal)
    m.goal = pyo.Objective(rule=lambda m: m.cost + m.weight * sum(m.u[t] ** 2 for t in m.t) / 50)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def test_another_mesh_gives_what_a_fresh_model_would():
    m, solutions = with_blocks_and_data(lq()), []
    for weight, mesh in enumerate([ox.Radau(4), ox.Gauss(3, 2), ox.Radau(6, 2), ox.Radau(4)]):
        fresh = with_blocks_and_data(lq())
        m.weight = fresh.weight = weight
        solution, truth = ox.solve(m, mesh=mesh), ox.solve(fresh, mesh=mesh)
        assert (list(m.t), len(solution.x), len(m.dual)) == (
            list(fresh.t),
            len(truth.x),
            len(truth.g),
        )
        assert m.goal() == pytest.approx(truth.objective, abs=1e-8)
        assert m.goal() > LQ_OPTIMUM + weight / 100 - 1e-5
        solutions.append(solution)
    ox.Solver(m, mesh=ox.Radau(2))
    assert ox.solve(m.clone()).success
    assert solutions[0]["x"](0.3) == pytest.approx(lq_state(0.3), abs=1e-5)
    with pytest.raises(ox.ModelError, match="another mesh"):
        solutions[0].value(m.goal)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda m: m.u[0.5].fix(0), "u"),
        (lambda m: m.u.setlb(-0.5), "u"),
        (lambda m: m.wind[0.5].set_value(0.1), "wind"),
        (lambda m: m.ode[0.5].deactivate(), "ode"),
        (lambda m: m.valve[0.5].flow.fix(1), r"valve\[0.5\].flow"),
        (lambda m: m.goal.set_value(m.x[0.5]), "goal"),
        (lambda m: m.add_component("gate", pyo.Constraint(expr=m.x[0.5] >= 0.9)), "gate"),
    ],
)
def test_a_change_that_another_mesh_would_lose_is_refused(change, name):
    m = with_blocks_and_data(lq())
    ox.Solver(m, mesh=ox.Radau(2))
    change(m)
    with pytest.raises(ox.ModelError, match=f"and {name} has since changed"):
        ox.solve(m, mesh=ox.Radau(3))
    assert len(m.t) == 7


@pytest.mark.parametrize("way", ["expression", "rule", "list"])
def test_discretising_keeps_an_edited_objective(way):
    m = lq()
    m.del_component(m.goal)
    if way == "list":
        m.goals = pyo.ObjectiveList()
        goal = m.goals.add(m.cost)
    else:
        goal = m.goal = pyo.Objective(rule=(lambda m: m.cost) if way == "rule" else m.cost)
    goal.expr = goal.expr + 5
    assert ox.solve(m, mesh=ox.Radau(5)).objective == pytest.approx(5 + LQ_OPTIMUM) == goal()


def test_what_pyomo_would_leave_out_in_silence_is_reported():
    m, ceiling = lq(), {0: 1, 1: 2}
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= ceiling[t])
    with pytest.raises(ox.ModelError, match=r"rule of limit fails at 0\.5"):
        ox.solve(m, mesh=ox.Radau(2, 1))
    m.limit.deactivate()
    m.u.setlb(-0.5)
    with pytest.warns(UserWarning, match="u has a lower bound only at"):
        ox.solve(m, mesh=ox.Radau(2, 1))
    m.du = dae.DerivativeVar(m.u)
    for mesh in (None, ox.Radau(2, 1)):
        with pytest.raises(ox.ModelError, match="du was declared after t was discretised"):
            ox.solve(m, mesh=mesh)


def test_each_block_may_have_its_own_time():
    m = pyo.ConcreteModel()
    m.a, m.b = lq(), lq()
    m.a.goal.deactivate()
    m.b.goal.deactivate()
    m.goal = pyo.Objective(expr=m.a.cost + m.b.cost)
    solution = ox.solve(m, mesh=ox.Radau(10))
    assert [m.a.u[0].value, m.b.u[0].value] == pytest.approx([-LQ_OPTIMUM] * 2, abs=1e-4)
    assert solution["b.x"](0.3) == pytest.approx(lq_state(0.3), abs=1e-5)


@pytest.mark.parametrize("guess", [None, 0])
def test_a_final_time_without_a_useful_guess(guess):
    """100 m from rest to rest, pushing at 1 and braking at 3, takes √(800/3) s."""
    m = pyo.ConcreteModel()
    m.t, m.tf = dae.ContinuousSet(bounds=(0, 1)), pyo.Var(initialize=guess)
    m.x, m.v = pyo.Var(m.t, bounds=(0, 150)), pyo.Var(m.t, bounds=(0, None))
    m.a = pyo.Var(m.t, bounds=(-3, 1))
    m.dx, m.dv = dae.DerivativeVar(m.x), dae.DerivativeVar(m.v)
    m.moving = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.tf * m.v[t])
    m.pushing = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.tf * m.a[t])
    for entry, value in ((m.x[0], 0), (m.v[0], 0), (m.x[1], 100), (m.v[1], 0)):
        entry.fix(value)
    m.goal = pyo.Objective(expr=m.tf)
    solution = ox.solve(m, mesh=ox.Radau(12 if guess == 0 else 8))
    assert solution.objective == pytest.approx((800 / 3) ** 0.5, 1e-4)


def test_the_result_says_which_quadrature_an_integral_got():
    def squared_time():
        m = pyo.ConcreteModel()
        m.t = dae.ContinuousSet(bounds=(0, 1))
        m.area = pyo.Var([1, 2])
        m.power = dae.Integral([1, 2], m.t, wrt=m.t, rule=lambda m, k, t: t ** (2 * k))
        m.rows = pyo.Constraint([1, 2], rule=lambda m, k: m.area[k] == m.power[k])
        return m

    solution = ox.solve(squared_time(), mesh=ox.Radau(1, 3))
    assert solution.x == pytest.approx([1 / 3, 1 / 5], abs=1e-6)
    assert solution.quadrature == {"power": "Radau"}
    m = lq()
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    m.late = dae.Integral(m.t, rule=lambda m, t: m.u[t] ** 2)
    assert ox.solve(m).quadrature == {"cost": "trapezoid", "late": "trapezoid"}


def test_discretising_keeps_the_objectives_sense_and_state():
    m = lq()
    m.other = pyo.Objective(expr=-m.cost)
    m.other.sense = pyo.maximize
    m.goal.deactivate()
    assert ox.solve(m, mesh=ox.Radau(5)).objective == pytest.approx(-LQ_OPTIMUM)


@pytest.mark.parametrize("mutable", [False, True])
def test_missing_data_is_named_with_its_time(mutable, capfd, caplog):
    m = lq()
    m.wind = pyo.Param(m.t, initialize={0: 1, 1: 2}, mutable=mutable)
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] + m.u[t] <= m.wind[t])
    with pytest.raises(ox.ModelError, match=r"wind\[0.5\] has no value"):
        ox.solve(m, mesh=ox.Radau(2, 1))
    assert capfd.readouterr() == ("", "")
    assert not caplog.records
    if mutable:
        m.wind[0.5] = 1.5
    else:
        assert len(m.t) == 2
        m.wind.set_default(1.5)
    assert ox.solve(m, mesh=ox.Radau(2, 1)).success


def test_times_of_measurements_stay_points_of_the_mesh():
    m, measured = pyo.ConcreteModel(), {t: np.exp(-2 * t) for t in (0.13, 0.4, 1.0)}
    m.t = dae.ContinuousSet(bounds=(0, 1), initialize=list(measured))
    m.x, m.k = pyo.Var(m.t), pyo.Var(initialize=1)
    m.dx = dae.DerivativeVar(m.x)
    m.x[0].fix(1)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.x[t])
    m.goal = pyo.Objective(expr=sum((m.x[t] - y) ** 2 for t, y in measured.items()))
    solution = ox.solve(m, "partitioned-secant", mesh=ox.Radau(10))
    assert float(solution["k"]) == pytest.approx(2, abs=1e-5)
    assert solution.linking == ("k",)


def heat():
    m = pyo.ConcreteModel()
    m.x, m.t = dae.ContinuousSet(bounds=(0, 1)), dae.ContinuousSet(bounds=(0, 0.1))
    m.y = pyo.Var(m.x, m.t)
    m.yt, m.yxx = dae.DerivativeVar(m.y, wrt=m.t), dae.DerivativeVar(m.y, wrt=(m.x, m.x))

    def law(m, x, t):
        if x in (0, 1) or t == 0:
            return m.y[x, t] == np.sin(np.pi * x) * (t == 0)
        return m.yt[x, t] == m.yxx[x, t]

    m.law = pyo.Constraint(m.x, m.t, rule=law)
    return m


def test_a_pde_converges_in_space():
    with pytest.raises(ox.ModelError, match="yxx is a second derivative in x"):
        ox.solve(heat(), mesh=ox.Radau(4))
    errors = []
    for count in (10, 20):
        m = heat()
        differences = pyo.TransformationFactory("dae.finite_difference")
        differences.apply_to(m, wrt=m.x, nfe=count, scheme="CENTRAL")
        solution = ox.solve(m, mesh=ox.Radau(4))
        assert solution["y"](0.1)[count // 2] == pytest.approx(m.y[0.5, 0.1].value)
        errors.append(m.y[0.5, 0.1].value - 0.372708)
    assert errors[1] == pytest.approx(errors[0] / 4, rel=0.02)
    assert abs(errors[1]) < 1e-3


def test_variables_in_blocks_over_time_are_trajectories():
    m = lq()

    def valve(block, t):
        block.flow = pyo.Var()
        block.law = pyo.Constraint(expr=block.flow == 2 * m.x[t])

    m.valve = pyo.Block(m.t, rule=valve)
    assert ox.solve(m, mesh=ox.Radau(5))["valve[:].flow"](0.5) == pytest.approx(
        2 * lq_state(0.5), 1e-4
    )


def test_starts_from_its_own_solution_another_mesh_or_an_ocp():
    m = lq(bounds=(-0.5, None))
    cold = ox.solve(m, mesh=ox.Radau(10))
    assert ox.solve(m, start=cold).iterations <= 3
    for start in (cold, ox.solve(problems.lq(lower=-0.5)[0])):
        finer = ox.solve(lq(bounds=(-0.5, None)), mesh=ox.Radau(15), start=start)
        assert finer.history[0].objective == pytest.approx(cold.objective, abs=1e-2)


@pytest.mark.parametrize(
    ("name", "options"), [("van_der_pol", {}), ("goddard", {}), ("diesel", {"case": "a"})]
)
def test_the_case_studies_agree_with_their_ocps(name, options):
    truth = ox.solve(models.build(name, **options)).objective
    solution = ox.solve(models.build(f"{name}_pyomo", **options), "partitioned-secant")
    assert solution.objective == pytest.approx(truth, rel=2e-6)
