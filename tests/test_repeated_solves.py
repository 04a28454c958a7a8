from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext import models
from ocp_ext.models import reactor_mpc
from tests.problems import lq

GENERAL = ("ipopt", "ipopt-lbfgs", "partitioned-bfgs", "partitioned-secant", "filter-sqp")


def drifting():
    """min ∫ u² + w x(1)² with x' = u + d(t). With a = x(0) + ∫ d, the optimum is w a²/(1 + w)."""
    ocp = ox.Ocp(tf=1.0, mesh=ox.Radau(4))
    x, u = ocp.state("x", initial=1), ocp.control("u")
    ocp.dynamics(x, u + ocp.signal("d", [0, 1], [0, 0]))
    ocp.minimize(ocp.integral(u**2) + ocp.parameter("w", 1) * ocp.at_end(x) ** 2)
    return ocp


@pytest.mark.parametrize("plugin", GENERAL)
def test_new_parameters_signals_and_initial_states(plugin):
    solver, random, last = ox.Solver(drifting(), plugin), np.random.default_rng(0), None
    for _ in range(3):
        w, x, *d = random.uniform(0.5, 3, size=5)
        changes = {"w": w, "x": x, "d": ([0, 0.25, 1], d)}
        last = solver.solve(start=last, parameters=changes)
        reach = x + np.trapezoid(d, [0, 0.25, 1])
        assert last.objective == pytest.approx(w * reach**2 / (1 + w))
    assert solver.solve().objective == pytest.approx(0.5)


@pytest.mark.parametrize("plugin", GENERAL)
def test_a_further_solve_builds_nothing(plugin, monkeypatch):
    solver = ox.Solver(drifting(), plugin)
    solver.solve(start=solver.solve(), parameters={"x": 3})
    last = solver.solve()
    for name in ("jacobian", "hessian", "substitute"):
        monkeypatch.setattr(ca, name, lambda *_, name=name: pytest.fail(f"{name} was called"))
    again = solver.solve(start=last, parameters={"w": 3, "x": 2, "d": ([0, 0.5, 1], [1, 1, 1])})
    assert (again.objective, again.times["build"]) == (pytest.approx(6.75), 0)


@pytest.mark.parametrize("plugin", GENERAL)
def test_cold_solves_leave_nothing_behind(plugin):
    solver = ox.Solver(lq(lower=-0.5)[0], plugin)
    a, _, again = (solver.solve(parameters={"x": x}) for x in (1, -3, 1))
    assert [step.objective for step in a.history] == [step.objective for step in again.history]


def with_and_without_blocks(plugin, state):
    """Two re-solves that differ only in what they remember."""
    solver = ox.Solver(models.build("van_der_pol"), plugin, mesh=ox.Radau(20))
    first = solver.solve()
    blank = replace(first, _source=replace(first._source, memory=None))
    kept, lost = (solver.solve(start=start, parameters={"x": state}) for start in (first, blank))
    assert kept.objective == pytest.approx(lost.objective)
    return kept, lost


@pytest.mark.parametrize("state", [[0.02, 0.98], [0.1, 0.9], [-0.05, 1.05]])
def test_secant_blocks_carry_over_and_save_their_probes(state):
    kept, lost = with_and_without_blocks("partitioned-secant", state)
    assert kept.evaluations["jacobian"] < lost.evaluations["jacobian"]


@pytest.mark.parametrize("state", [[0.02, 0.98], [0.1, 0.9], [-0.05, 1.05]])
def test_bfgs_blocks_carry_over_and_give_a_better_first_step(state):
    kept, lost = with_and_without_blocks("partitioned-bfgs", state)
    assert kept.history[1].optimality < lost.history[1].optimality


def test_the_controller_holds_the_unstable_steady_state():
    record = reactor_mpc.closed_loop(steps=45)
    temperature = record.states[:, 1]
    assert temperature[20:] == pytest.approx(reactor_mpc.TARGET, abs=0.05)
    assert temperature.max() < reactor_mpc.MAX_TEMPERATURE
    assert (record.moves.min(), record.moves.max()) == pytest.approx(reactor_mpc.COOLANT_RANGE)
    assert max(record.iterations[25:]) < record.iterations[0] / 2
