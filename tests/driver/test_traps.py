"""The small programs that trouble solvers, through every way in.

The conformance suite puts each plugin through them, as dictionaries.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

import ocp_ext as ox
import ocp_ext.pyomo

INF = np.inf


@dataclass
class Trap:
    """`f` and `rows` take the variables and a module with `log` and `sqrt`."""

    f: Callable
    guess: list
    rows: Callable = lambda x, m: []  # of (lower, expression, upper)
    lower: tuple = (-INF, -INF)
    upper: tuple = (INF, INF)
    optimum: list | None = None
    multiplier: float | None = None  # of the last row, with CasADi's sign


def in_a_disc(guess):
    return Trap(
        lambda x, m: (x[0] - 1) ** 2 + (x[1] - 1) ** 2,
        guess,
        lambda x, m: [(-INF, m.sqrt(x[0] ** 2 + x[1] ** 2), 1)],
        optimum=[0.5**0.5] * 2,
        multiplier=2 * (2**0.5 - 1),
    )


SOLVABLE = {
    "nan on the way": Trap(lambda x, m: x[0] - m.log(x[0]), [10], optimum=[1]),
    "a norm": in_a_disc([0.5, 0.5]),
    "domain edge": Trap(lambda x, m: x[0] ** 1.5 + x[0], [1], lower=[0], optimum=[0]),
    "infeasible first step": Trap(
        lambda x, m: (x[0] - 2) ** 2, [0.1], lambda x, m: [(1, x[0] ** 2, 1)], [0], [2], [1]
    ),
    "a row given twice": Trap(
        lambda x, m: x[0] ** 2 + x[1] ** 2,
        [3, -1],
        lambda x, m: [(1, x[0] + x[1], 1), (1, x[0] + x[1], 1)],
        optimum=[0.5, 0.5],
    ),
    "no curvature": Trap(
        lambda x, m: x[0], [0], lambda x, m: [(0, 2 * x[0] + 1, 2)], optimum=[-0.5]
    ),
    "coupling only in the objective": Trap(
        lambda x, m: (x[0] - x[1]) ** 2 + (x[0] - 1) ** 2,
        [0, 0],
        lambda x, m: [(-INF, x[0], 5), (-INF, x[1], 5)],
        optimum=[1, 1],
    ),
    "dual signs": Trap(
        lambda x, m: x[0],
        [1, 1],
        lambda x, m: [(0, x[0] - x[1] ** 2, 0)],
        optimum=[0, 0],
        multiplier=-1,
    ),
    "fixed variable": Trap(
        lambda x, m: x[0] * (2 + x[1] ** 2), [1, 1], lower=[1, -INF], upper=[1, INF], optimum=[1, 0]
    ),
}


def bounds(trap):
    return list(trap.lower[: len(trap.guess)]), list(trap.upper[: len(trap.guess)])


def relations(rows):
    for lower, expression, upper in rows:
        if lower == upper:
            yield expression == lower
            continue
        if lower > -INF:
            yield expression >= lower
        if upper < INF:
            yield expression <= upper


def result(success, x, multipliers):
    return SimpleNamespace(success=success, x=np.ravel(x), multipliers=np.ravel(multipliers))


def by_nlpsol(trap, plugin):
    x = ca.SX.sym("x", len(trap.guess))
    lbg, g, ubg = ([row[part] for row in trap.rows(x, ca)] for part in range(3))
    solver = ox.nlpsol("s", plugin, {"x": x, "f": trap.f(x, ca), "g": ca.vertcat(*g)})
    lbx, ubx = bounds(trap)
    found = solver(x0=trap.guess, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
    return result(solver.stats()["success"], found["x"].full(), found["lam_g"].full())


def by_opti(trap, plugin):
    opti = ca.Opti()
    x = opti.variable(len(trap.guess))
    opti.minimize(trap.f(x, ca))
    opti.set_initial(x, trap.guess)
    lower, upper = bounds(trap)
    for relation in relations(
        [*zip(lower, ca.vertsplit(x), upper, strict=True), *trap.rows(x, ca)]
    ):
        opti.subject_to(relation)
    solution = ox.solve(opti, plugin)
    return result(solution.success, solution.value(x), solution.lam_g)


def by_ocp(trap, plugin):
    ocp = ox.Ocp(tf=1.0, mesh=ox.Radau(1))
    ocp.dynamics(ocp.state("clock", initial=0), 1)
    lower, upper = bounds(trap)
    x = ocp.variable("x", len(trap.guess), lower=lower, upper=upper, guess=trap.guess)
    ocp.minimize(trap.f(x, ca))
    for relation in relations(trap.rows(x, ca)):
        ocp.subject_to(relation)
    solution = ox.solve(ocp, plugin)
    return result(solution.success, np.asarray(solution["x"]), solution.lam_g)


def as_pyomo(trap):
    model = pyo.ConcreteModel()
    limits = dict(enumerate(zip(*bounds(trap), strict=True)))
    model.x = pyo.Var(list(limits), bounds=limits, initialize=dict(enumerate(trap.guess)))
    model.f = pyo.Objective(expr=trap.f(model.x, pyo))
    model.rows = pyo.ConstraintList()
    for relation in relations(trap.rows(model.x, pyo)):
        model.rows.add(relation)
    return model


def by_solver_factory(trap, plugin):
    model = as_pyomo(trap)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = pyo.SolverFactory(ocp_ext.__name__).solve(model, plugin=plugin)
    duals = [-model.dual.get(row, np.nan) for row in model.rows.values()]
    values = [entry.value for entry in model.x.values()]
    return result(pyo.check_optimal_termination(results), values, duals)


def by_nl_file(trap, plugin):
    as_pyomo(trap).write("trap.nl", io_options={"symbolic_solver_labels": True})
    solution = ox.solve(ox.Nlp.from_nl("trap.nl"), plugin)
    order = np.argsort(np.loadtxt("trap.col", dtype=str, ndmin=1))
    return result(solution.success, solution.x[order], solution.lam_g)


every_way = pytest.mark.parametrize(
    "way", [by_nlpsol, by_opti, by_ocp, by_solver_factory, by_nl_file]
)
each_family = pytest.mark.parametrize("plugin", ["ipopt", "partitioned-bfgs", "filter-sqp"])


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@every_way
@each_family
@pytest.mark.parametrize("name", SOLVABLE)
def test_the_known_answer_is_found(name, way, plugin):
    trap = SOLVABLE[name]
    found = way(trap, plugin)
    assert found.success
    assert found.x == pytest.approx(trap.optimum, abs=2e-5)
    if trap.multiplier is not None:
        assert found.multipliers[-1] == pytest.approx(trap.multiplier, abs=1e-5)


@every_way
@each_family
@pytest.mark.filterwarnings("ignore::ocp_ext.ConvergenceWarning")
def test_conflicting_rows_are_no_success(way, plugin):
    trap = Trap(lambda x, m: x[0] ** 2, [0], lambda x, m: [(1, x[0], INF), (-INF, x[0], 0)])
    assert not way(trap, plugin).success


@every_way
def test_a_derivative_that_is_nan_at_the_start_is_named(way):
    with pytest.raises(ox.ModelError, match=r"derivative of .* with respect to .*x"):
        way(in_a_disc([0, 0]), "auto")
