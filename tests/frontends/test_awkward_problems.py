"""Small problems that trouble solvers, through Pyomo and through Opti."""

import casadi as ca
import pyomo.environ as pyo
import pytest

import ocp_ext as ox


def in_pyomo(statement, guess):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=guess), pyo.Var(initialize=guess)
    objective, rules = statement(m.x, m.y, pyo)
    m.goal, m.rules = pyo.Objective(expr=objective), pyo.ConstraintList()
    for rule in rules:
        m.rules.add(rule)
    return m


def in_opti(statement, guess):
    opti = ca.Opti()
    x = opti.variable()
    y = opti.variable()
    objective, rules = statement(x, y, ca)
    opti.minimize(objective)
    for rule in rules:
        opti.subject_to(rule)
    opti.set_initial(ca.vertcat(x, y), guess)
    return opti


def cone(x, y, lib):
    return (x - 1) ** 2 + (y - 1) ** 2, [lib.sqrt(x**2 + y**2) <= 1]


CASES = {
    "cone": (cone, 0.5, 0.171573),
    "NaN on the way": (lambda x, y, lib: (x - lib.log(x), []), 10, 1),
    "domain edge": (lambda x, y, lib: (x**1.5 + x, [x >= 0]), 1, 0),
    "infeasible first QP": (lambda x, y, lib: ((x - 2) ** 2, [x**2 == 1, x >= 0, x <= 2]), 0.1, 1),
    "degenerate rows": (
        lambda x, y, lib: (x**2 + y**2, [x + y == 1, x + y == 1, 2 * x + y - x - (x + y) == 0]),
        *(0, 0.5),
    ),
    "no curvature": (lambda x, y, lib: (x, [2 * x + 1 >= 0, 2 * x + 1 <= 2]), 0, -0.5),
    "fixed by a row": (lambda x, y, lib: (x * (2 + y**2), [x == 1]), 1, 2),
}


@pytest.mark.parametrize("plugin", ["partitioned-bfgs", "filter-sqp"])
@pytest.mark.parametrize("written", [in_pyomo, in_opti])
@pytest.mark.parametrize("name", CASES)
def test_the_known_optimum_is_reached(name, written, plugin):
    statement, guess, optimum = CASES[name]
    assert ox.solve(written(statement, guess), plugin).objective == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize(("written", "row"), [(in_pyomo, r"rules\[1\]"), (in_opti, r"g\[0\]")])
def test_a_derivative_that_is_nan_at_the_start_is_named(written, row):
    with pytest.raises(ox.ModelError, match=rf"derivative of {row}.* with respect to x = 0"):
        ox.solve(written(cone, 0))
