import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.models import box_quadratic, genwood


def tracing(**options):
    return ox.LimitedIntegrator(mode="trajectory", **options)


def exact_path(tau):
    """Example 1 with the gain (0.5, 1)."""
    return np.column_stack([np.maximum(6 * np.exp(-tau) - 1, 0), 2 + 3 * np.exp(-2 * tau)])


@pytest.mark.parametrize("method", ["limiter", "general"])
@pytest.mark.parametrize("integrator", ["auto", "Radau", "LSODA", "RK45", "DOP853"])
def test_both_methods_trace_the_exact_path(integrator, method):
    plugin = tracing(gain=np.diag([0.5, 1]), integrator=integrator, method=method)
    solution = ox.solve(box_quadratic.build(), plugin)
    path = solution.path
    assert path.x == pytest.approx(exact_path(path.tau), abs=1e-4)
    assert path([0.3, 1, 99]) == pytest.approx(exact_path(np.array([0.3, 1, 99])), abs=1e-3)
    assert np.diff(path.objective).max() <= 0
    assert solution.x == pytest.approx([0, 2], abs=1e-7)


def test_the_gain_is_in_the_users_units_whatever_the_scaling():
    model = box_quadratic.build()
    path = ox.solve({**model, "f": 1e6 * model["f"]}, tracing(gain=[0.5e-6, 1e-6])).path
    assert path.x == pytest.approx(exact_path(path.tau), abs=1e-4)


@pytest.mark.parametrize("mode", ["steady-state", "trajectory"])
def test_the_general_method_takes_a_coupled_gain(mode):
    plugin = ox.LimitedIntegrator(mode=mode, method="general", gain=box_quadratic.COUPLED_GAIN)
    solution = ox.solve(box_quadratic.build(), plugin)
    assert solution.x == pytest.approx([0, 2], abs=1e-7)
    assert np.diff(solution.path.objective).max() <= 0


def test_a_horizon_stops_the_flow_without_a_claim_of_success():
    with pytest.warns(ox.ConvergenceWarning, match="horizon"):
        solution = ox.solve(box_quadratic.build(), tracing(gain=[0.5, 1], horizon=1))
    assert solution.path.tau[-1] == pytest.approx(1)
    assert solution.x == pytest.approx(exact_path(np.ones(1))[0], abs=1e-4)


@pytest.mark.parametrize("integrator", ["BDF", "RK45"])
def test_f_never_rises_at_the_papers_loose_tolerances(integrator):
    plugin = tracing(gain=1, rtol=1e-3, atol=1e-6, horizon=10, integrator=integrator)
    solution = ox.solve(genwood.build(20, seed=0), plugin)
    assert solution.x == pytest.approx(np.tile(genwood.MINIMISER, 5), abs=1e-6)
    assert np.diff(solution.path.objective).max() <= 0
    assert solution.path.tau[-1] < 10 + 1e-9


def test_automatic_gains_give_every_variable_the_same_pace():
    x = ca.SX.sym("x", 3)
    path = ox.solve({"x": x, "f": ca.dot(x * [1e-3, 1, 1e3], x), "x0": 1}, tracing()).path
    assert path.x == pytest.approx(np.outer(np.exp(-path.tau), np.ones(3)), abs=1e-4)
