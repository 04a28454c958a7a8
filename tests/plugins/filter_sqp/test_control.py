import importlib
from itertools import pairwise

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext import models
from ocp_ext.engines.qp import QpSolver
from tests.problems import LQ_OPTIMUM, lq


@pytest.mark.parametrize("name", models.CLASSIC)
def test_the_classic_problems(name):
    module = importlib.import_module(f"ocp_ext.models.{name}")
    solution = ox.solve(module.build(), "filter-sqp", max_iter=100)
    assert solution.objective == pytest.approx(module.OPTIMUM, rel=1e-3)


def test_the_cart_pole_converges_quadratically():
    solution = ox.solve(models.build("cart_pole"), "filter-sqp", tol=1e-11)
    errors = [max(step.violation, step.optimality) for step in solution.history]
    near = [(a, b) for a, b in pairwise(errors) if a < 1e-2]
    assert 1 <= len(near) <= 3
    assert all(after <= 30 * before**2 + 1e-11 for before, after in near)


def test_a_small_change_of_parameters_takes_a_few_newton_steps():
    ocp = models.build("van_der_pol")
    solver, changed = ox.Solver(ocp, "filter-sqp"), {"x": [0.01, 1.01]}
    first = solver.solve()
    assert solver.solve(start=first).iterations == 0
    again = solver.solve(start=first, parameters=changed)
    assert again.iterations <= 3
    assert again.objective == pytest.approx(ox.solve(ocp, "ipopt", parameters=changed).objective)


def test_a_black_box_gets_secant_blocks_and_is_refused_the_exact_hessian():
    box = ox.BlackBox(lambda z: z[1:], 2, 1)
    ocp, _, _ = lq(lambda x, u: box(ca.vertcat(x, u)))
    solution = ox.solve(ocp, "filter-sqp")
    assert (solution.hessian, solution.objective) == ("secant blocks", pytest.approx(LQ_OPTIMUM))
    with pytest.raises(ox.ModelError, match="black box"):
        ox.solve(ocp, ox.FilterSQP(hessian="exact"))


def test_a_fine_mesh_does_not_spoil_a_convex_problem():
    solution = ox.solve(models.build("bryson_denham"), "filter-sqp", mesh=ox.Radau(300))
    assert solution.objective == pytest.approx(4, rel=1e-5)
    assert solution.iterations <= 8


def culture():
    """Cells grow from one to hundreds, while a share u of the effort goes into a product."""
    ocp = ox.Ocp(tf=7.0, mesh=ox.Radau(14))
    cells, product = ocp.state("cells", initial=1, lower=0), ocp.state("product", initial=0)
    u = ocp.control("u", lower=0, upper=1, guess=1)
    ocp.dynamics([cells, product], [(1 - u) * cells, u * cells])
    ocp.maximize(ocp.at_end(product))
    return ocp


def test_quantities_that_outgrow_their_guess_get_new_units():
    solution = ox.solve(culture(), "filter-sqp")
    # Grow until one unit of time is left, and then only produce.
    assert solution.objective == pytest.approx(np.exp(6), rel=1e-3)
    assert solution.filter.objectives[0] <= solution.objective * (1 + 1e-6)
    numbers = [step.iteration for step in solution.history]
    [change, *_] = [a for a, b in pairwise(numbers) if a == b]
    with pytest.warns(ox.ConvergenceWarning):
        cut = ox.solve(culture(), "filter-sqp", max_iter=change + 1)
    assert cut.iterations == change + 1
    assert any(cut.objective == pytest.approx(step.objective) for step in cut.history)


@pytest.mark.parametrize("intervals", [35, 50])
def test_a_flat_curved_valley_takes_tens_of_iterations(intervals):
    # A path of least action over a barrier. When it crosses hardly matters, which is the valley.
    ocp = ox.Ocp(tf=30, mesh=ox.Radau(intervals))
    x = ocp.state(
        "x",
        2,
        initial=[-1, 0],
        final=[1, 0],
        guess=lambda t: [t / 15 - 1, 0.3 * (1 - (t / 15 - 1) ** 2)],
    )
    w = ocp.control("w", 2)
    ocp.dynamics(x, ca.vertcat(x[0] - x[0] ** 3 - x[0] * x[1] ** 2, -(1 + x[0] ** 2) * x[1]) + w)
    ocp.minimize(ocp.integral(ca.sumsqr(w)))
    solution = ox.solve(ocp, "filter-sqp", strategy="direct", max_iter=150)
    # The drift is a gradient with a barrier of 1/4, and the least action is four times that.
    assert solution.objective == pytest.approx(1, rel=1e-3)


def test_the_hanging_chain_ends_smooth():
    # With a control at each Radau point, jagged slopes have less energy than the true catenary.
    ocp = ox.Ocp(tf=1.0)
    y = ocp.state("y", initial=1, final=3, lower=-10, upper=10)
    slope = ocp.control("slope", lower=-20, upper=20, guess=2)
    ocp.dynamics(y, slope)
    ocp.subject_to(ocp.integral(ca.sqrt(1 + slope**2)) == 4)
    ocp.minimize(ocp.integral(y * ca.sqrt(1 + slope**2)))
    solution = ox.solve(ocp, "filter-sqp")
    assert solution.objective == pytest.approx(5.068480, rel=1e-5)
    assert (np.diff(np.ravel(solution["slope"](np.linspace(0, 1, 60)))) > 0).all()


def test_rejected_steps_cost_few_qps(monkeypatch):
    solve, calls = QpSolver.solve, []
    monkeypatch.setattr(QpSolver, "solve", lambda *a, **k: calls.append(0) or solve(*a, **k))
    solution = ox.solve(models.build("orbit_raising"), "filter-sqp", strategy="direct")
    assert solution.events["rejections"] > 0
    assert len(calls) <= solution.iterations + 3
