"""A model gives the same answer in whatever units it is written."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

import ocp_ext as ox
from tests import problems
from tests.frontends.pyomo.test_dae import lq
from tests.three_ways import PROBLEMS, as_opti, as_pyomo

PLUGINS = ["ipopt", "partitioned-bfgs", "filter-sqp"]


def in_units(problem, states, control, cost):
    def rates(x, u, lib):
        own = problem.rates([a / b for a, b in zip(x, states, strict=True)], u / control, lib)
        return [a * b for a, b in zip(own, states, strict=True)]

    def running(x, u, lib):
        return cost * problem.cost(
            [a / b for a, b in zip(x, states, strict=True)], u / control, lib
        )

    initial, limits = np.multiply(problem.initial, states), np.multiply(problem.control, control)
    return replace(
        problem, rates=rates, cost=running, initial=initial.tolist(), control=limits.tolist()
    )


@pytest.mark.parametrize("plugin", PLUGINS)
@pytest.mark.parametrize(
    "units", [((1e5, 1e7), 1e6, 1e9), ((1e5, 1e-2), 1e6, 1), ((1, 1), 1e-6, 1), ((1, 1), 1, 1e-9)]
)
def test_an_optimal_control_problem_in_other_units(plugin, units):
    plain = PROBLEMS["Van der Pol"]
    truth, problem = ox.solve(as_opti(plain, 6)), in_units(plain, *units)
    for model, mesh in ((as_opti(problem, 6), None), (as_pyomo(problem), ox.Radau(6))):
        solution = ox.solve(model, plugin, mesh=mesh)
        assert solution.objective / units[2] == pytest.approx(truth.objective, rel=1e-5)
        assert solution.iterations <= 50


@pytest.mark.parametrize("plugin", PLUGINS)
@pytest.mark.parametrize("guess", [None, 1.0, 1e6])
@pytest.mark.parametrize("weight", [1e-12, 1.0])
def test_a_dispatch_in_watts(plugin, guess, weight):
    m = pyo.ConcreteModel()
    m.power = pyo.Var([1, 2], bounds=(0, 1e7), initialize=guess)
    m.demand = pyo.Constraint(expr=m.power[1] + m.power[2] >= 3e6)
    m.goal = pyo.Objective(expr=weight * (m.power[1] ** 2 + 2 * m.power[2] ** 2))
    assert ox.solve(m, plugin).x == pytest.approx([2e6, 1e6], rel=1e-5)


@pytest.mark.parametrize("plugin", PLUGINS)
@pytest.mark.parametrize("weight", [1e-24, 1e-12, 1.0])
def test_a_size_that_only_the_result_shows(plugin, weight):
    x = ca.SX.sym("x")
    f = weight * 1e12 * ((x / 1e6 - 2) ** 2 + (x / 1e6 - 2) ** 4)
    assert ox.solve({"x": x, "f": f}, plugin).x == pytest.approx(2e6, rel=1e-5)


def test_a_fine_mesh_does_not_make_a_control_large():
    z, h = ca.SX.sym("z", 3, 201), 1 / 200
    g = ca.vertcat(ca.vec(z[:2, 1:] - z[:2, :-1] - h * z[1:, :-1]), z[:2, 0] - [1, 0], z[:2, -1])
    problem = {"x": ca.vec(z), "f": h * ca.sumsqr(z[2, :]), "g": g, "lbg": 0, "ubg": 0}
    solution = ox.solve({**problem, "lbx": -1e6, "ubx": 1e6})
    assert (solution._source.scaling.variables == 1).all()
    assert solution.objective == pytest.approx(12, rel=1e-4)


@pytest.mark.parametrize("guess", [[-1.2, 1], [0, 0], [1e-8, 1e-8]])
def test_loose_bounds_and_token_guesses_are_no_units(guess):
    x = ca.SX.sym("x", 2)
    f = (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
    solution = ox.solve({"x": x, "f": f, "x0": guess, "lbx": -1e8, "ubx": 1e8})
    assert (solution._source.scaling.variables == 1).all()
    assert solution.x == pytest.approx([1, 1], abs=1e-6)


def test_a_guess_far_too_large_does_not_loosen_the_tolerance():
    x = ca.SX.sym("x", 2)
    problem = {"x": x, "f": ca.sumsqr(x - 1), "g": x[0] + x[1], "lbg": 3, "x0": [1e7, 1e6]}
    assert ox.solve(problem).x == pytest.approx([1.5, 1.5], abs=1e-6)


@pytest.mark.parametrize("mesh", [ox.Radau(10), ox.Gauss(10, 2)])
def test_a_control_that_nothing_determines_sets_no_unit(mesh):
    """With one bound, IPOPT's barrier drives u off at the points that are not collocated."""
    m = lq(bounds=(-0.5, None))
    solution = ox.solve(m, "ipopt", mesh=mesh)
    assert solution.objective == pytest.approx(ox.solve(problems.lq(lower=-0.5)[0]).objective, 1e-4)
    assert solution._source.scaling.variables.max() <= 4
    assert m.u[0].value == pytest.approx(-0.5, abs=1e-3)


def test_nor_does_one_that_is_tied_only_to_another_such_variable():
    def solved(plugin):
        opti = ca.Opti()
        x = opti.variable(21)
        u = opti.variable(21)
        y = opti.variable(21)
        opti.subject_to([x[1:] == x[:-1] + y[:-1] / 20, y == u, x[0] == 4, u >= -2])
        opti.set_initial(x, 4)
        opti.minimize((ca.sumsqr(x[1:]) + ca.sumsqr(u[:-1])) / 20)
        return ox.solve(opti, plugin).objective

    assert solved("ipopt") == pytest.approx(solved("filter-sqp"))
