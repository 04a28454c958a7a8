import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.hessian import partitioned
from ocp_ext.models import brachistochrone, cart_pole, diesel, goddard, van_der_pol

PLUGINS = ["partitioned-bfgs", "partitioned-secant"]


@pytest.mark.parametrize("plugin", PLUGINS)
@pytest.mark.parametrize("scheme", [ox.Radau, ox.Gauss, ox.Lobatto])
def test_every_scheme_with_a_free_final_time_and_no_second_derivative(plugin, scheme, monkeypatch):
    monkeypatch.setattr(ca, "hessian", lambda *_: pytest.fail("a Hessian was built"))
    solution = ox.solve(brachistochrone.build(), plugin, mesh=scheme(10, 3))
    assert solution.objective == pytest.approx(brachistochrone.OPTIMUM, abs=1e-6)
    assert list(solution.partition) == [3]  # speed, angle, and the final time that all share


@pytest.mark.parametrize(
    "plugin",
    [
        ox.PartitionedBFGS(published=True),
        ox.PartitionedBFGS(published=True, initial=0.01),
        ox.PartitionedBFGS(dense=True),
        ox.PartitionedBFGS(safeguard=False, pairs=5),
        ox.PartitionedSecant(update="sr1"),
        ox.PartitionedSecant(update="differences"),
        ox.PartitionedSecant(probes=0),
    ],
    ids=repr,
)
def test_the_variants_reach_the_optimum(plugin):
    ocp, mesh = van_der_pol.build(), ox.Radau(8)
    exact, solution = ox.solve(ocp, "ipopt", mesh=mesh), ox.solve(ocp, plugin, mesh=mesh)
    assert solution.objective == pytest.approx(exact.objective, abs=1e-6)
    assert solution.details.get("switched_at") is None


def test_a_move_to_indefinite_blocks_is_needed_and_reported():
    solution = ox.solve(goddard.build(), "partitioned-bfgs")
    assert solution.switched_at > 0
    assert f"took over at iteration {solution.switched_at}" in solution.message
    with pytest.warns(ox.ConvergenceWarning):
        ox.solve(goddard.build(), ox.PartitionedBFGS(published=True), max_iter=solution.iterations)


def test_bfgs_blocks_halve_the_iterations_of_stock_lbfgs_on_the_diesel():
    ours = ox.solve(diesel.build(), "partitioned-bfgs")
    with pytest.warns(ox.ConvergenceWarning, match="iteration limit"):
        ox.solve(diesel.build(), "ipopt-lbfgs", max_iter=2 * ours.iterations)


def test_learned_blocks_make_a_second_solve_cheaper():
    box = ox.BlackBox(cart_pole.rates, 5, 4, vectorized=True)
    solver = ox.Solver(cart_pole.build(box), "partitioned-secant", mesh=ox.Radau(10))
    first, moved = solver.solve(), {"x": [0.01, 0, 0, 0]}
    carried = solver.solve(start=first, parameters=moved)
    fresh = ox.solve(cart_pole.build(box), mesh=ox.Radau(10), start=first, parameters=moved)
    assert carried.objective == pytest.approx(fresh.objective, rel=1e-8)
    assert carried.evaluations["black_box"] < fresh.evaluations["black_box"]


@pytest.mark.parametrize("plugin", PLUGINS)
def test_without_small_blocks_it_falls_back_and_says_so(plugin, monkeypatch):
    monkeypatch.setattr(partitioned, "LARGEST_BLOCK", 10)
    x = ca.MX.sym("x", 12)
    box = ox.BlackBox(lambda v: np.sum((v - 1) ** 2) + np.sum(v - 1) ** 4, 12, 1)
    solution = ox.solve({"x": x, "f": box(x)}, plugin)
    assert solution.x == pytest.approx(np.ones(12), abs=1e-5)
    assert "limited-memory" in solution.message


def test_a_wide_black_box_is_not_probed():
    x, weights = ca.MX.sym("x", 80), np.linspace(1, 3, 80)
    box = ox.BlackBox(lambda v: weights @ np.cosh(v - 1), 80, 1, vectorized=True)
    solution = ox.solve({"x": x, "f": box(x)})
    assert solution.x == pytest.approx(np.ones(80), abs=1e-5)
    assert solution.evaluations["jacobian"] <= solution.iterations + 5


def test_a_huge_dense_hessian_is_refused():
    with pytest.raises(ox.ModelError, match="dense Hessian is limited"):
        ox.solve(van_der_pol.build(), ox.PartitionedBFGS(dense=True), mesh=ox.Radau(1000))
