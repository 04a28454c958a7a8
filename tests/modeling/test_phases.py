import pickle

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.models import goddard_phases
from tests.problems import LQ_OPTIMUM, lq_control, lq_state
from tests.transcription.cases import lq_costate, on_every_mesh

T = np.linspace(0, 1, 21)


def split_lq(switch=0.4, **second):
    """LQ in two phases, with no objective yet. Returns the problem, and each phase's cost."""
    problem, costs = ox.Phases(), []
    for name, tf, initial, keywords in (("a", switch, 1, {}), ("b", 1.0, None, second)):
        phase = problem.phase(name, tf, **{"mesh": ox.Radau(4, 4), **keywords})
        x, u = phase.state("x", initial=initial), phase.control("u")
        phase.dynamics(x, u)
        costs.append(phase.integral(x**2 + u**2))
    return problem, costs


def state_of(phase):
    return phase._declarations.of_kind("state")[0].symbol


@on_every_mesh
def test_splitting_a_horizon_changes_nothing(mesh):
    problem, costs = split_lq()
    problem.minimize(sum(costs))
    sol = ox.solve(problem, mesh={"b": mesh})
    assert sol.objective == pytest.approx(LQ_OPTIMUM, abs=1e-7)
    assert sol["x"](T) == pytest.approx(lq_state(T), abs=1e-5)
    assert sol["u"](T) == pytest.approx(lq_control(T), abs=1e-4)
    assert sol["b.x"].t[[0, -1]] == pytest.approx([0.4, 1])
    assert sol.costate("x")(T) == pytest.approx(lq_costate(T), abs=2e-4)
    assert sol.value(costs[0] + costs[1]) == pytest.approx(sol.objective, abs=1e-12)
    assert sol.verify().worst < 1e-5


def test_objectives_add_up_and_may_be_nonlinear():
    problem, costs = split_lq()
    for phase, cost in zip(map(problem.__getitem__, problem), costs, strict=True):
        phase.minimize(cost)
    assert ox.solve(problem).objective == pytest.approx(LQ_OPTIMUM)
    problem, costs = split_lq()
    problem.maximize(1 / (costs[0] + costs[1]))
    sol = ox.solve(problem)
    assert sol.objective == pytest.approx(1 / LQ_OPTIMUM)
    assert set(sol.trajectories) == {"x", "u", "a.x", "a.u", "b.x", "b.u"}


@pytest.mark.parametrize(
    "plugin", ["ipopt", "ipopt-lbfgs", "partitioned-bfgs", "partitioned-secant", "filter-sqp"]
)
def test_the_published_rocket(plugin):
    sol = ox.solve(goddard_phases.build(), plugin)
    switches = [float(sol[f"{name}.tf"]) for name in ("boost", "singular", "coast")]
    assert sol.objective == pytest.approx(goddard_phases.OPTIMUM, abs=2e-3)
    assert switches == pytest.approx(goddard_phases.SWITCHING_TIMES, abs=1e-3)
    assert sol.hamiltonian.values == pytest.approx(0, abs=0.05)  # its terms are of size 800


def test_free_switching_times_find_a_bang_bang_control():
    problem = ox.Phases(t0=1)
    for name, guess, push, ends in (("go", 1.5, 1, "initial"), ("stop", 5, -3, "final")):
        phase = problem.phase(name, ox.Free(guess), mesh=ox.Radau(1, 2))
        x = phase.state("x", 2, **{ends: [6 * (name == "stop"), 0]})
        phase.dynamics(x, [x[1], push])
    problem.minimize(problem.tf)
    sol = ox.solve(pickle.loads(pickle.dumps(problem)))
    assert (float(sol["go.tf"]), sol.tf) == pytest.approx((4, 5))


def test_a_phase_cannot_run_backwards():
    problem, _ = split_lq(ox.Free(0.5))
    problem.maximize(problem["a"].tf)
    last = problem.phase("c", ox.Free(2))
    problem.subject_to(last.tf <= 0.75 + problem["a"].tf / 2)
    assert ox.solve(problem).objective == pytest.approx(1)


def test_jumps_shared_symbols_and_fixed_durations():
    problem = ox.Phases()
    drop, gain = problem.parameter("drop", 1), problem.variable("gain", upper=2)
    wind = problem.signal("wind", [0, 10], [0, 10])
    first = problem.phase("first", ox.Free(1, upper=3), mesh=ox.Radau(2))
    m, y = first.state("m", initial=5), first.state("y", initial=0)
    first.dynamics([m, y], [-1, gain])
    second = problem.phase("second", first.tf + 2, mesh=ox.Gauss(2), jumps="m")
    n, z = second.state("m"), second.state("y")
    second.dynamics([n, z], [-second.parameter("burn", 0.5), gain * wind])
    problem.subject_to(second.at_start(n) == first.at_end(m) - drop, "staging")
    problem.subject_to(second.at_end(n) * first.at_start(m) >= 5, "reserve")
    problem.maximize(second.at_end(z))
    solver = ox.Solver(problem)

    def best(switch):
        return pytest.approx(2 * switch + (switch + 2) ** 2 - switch**2)

    sol = solver.solve()
    assert sol.objective == best(2)
    assert (sol["first.m"](2), sol["second.m"](2)) == pytest.approx((3, 2), abs=1e-6)
    assert float(sol.multiplier("staging")) == pytest.approx(6, abs=1e-5)
    assert sol.value(gain * wind)([2, 4]) == pytest.approx([4, 8], abs=1e-5)
    assert solver.solve(parameters={"drop": 2, "second.burn": 0}).objective == best(2)
    assert solver.solve(parameters={"m": 5, "drop": 2.5}).objective == best(0.5)
    with pytest.raises(ox.ModelError, match="different phases"):
        sol.value(m + n)


def test_an_initial_value_resets_a_state_and_guesses_are_inherited():
    problem = ox.Phases()
    for name, tf, initial in (("a", 1, [4, 0]), ("b", 2, [None, 0])):
        phase = problem.phase(name, tf, mesh=ox.Radau(3))
        x = phase.state("x", 2, initial=initial)
        phase.dynamics(x, [1 / x[0], 1])  # which could not start from a guess of zero
    assert ox.solve(problem)["x"](2) == pytest.approx([np.sqrt(20), 1])


def test_a_start_from_other_meshes():
    problem = goddard_phases.build()
    cold = ox.solve(problem)
    warm = ox.solve(problem, mesh=ox.Gauss(6, 4), start=cold)
    assert warm.objective == pytest.approx(cold.objective, abs=1e-3)
    assert warm.iterations <= cold.iterations / 2


def resized(problem):
    x = problem.phase("c", 2).state("x", 2)
    problem["c"].dynamics(x, -x)
    ox.solve(problem)


def opposed(problem):
    problem["a"].minimize(1)
    problem["b"].maximize(1)
    ox.solve(problem)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda p: p.phase("a", 2), "already a phase named 'a'"),
        (lambda p: p.phase("c", 0.5), r"c\.tf = 0\.5 is not after t0 = 1"),
        (lambda p: p.phase("c", p.tf - 1), r"c\.tf at 0"),
        (lambda p: p.phase("c", ca.MX.sym("other")), r"c\.tf is other"),
        (lambda p: p.subject_to(state_of(p["a"]) <= 1, "cap"), "'cap' varies in time"),
        (lambda p: p["b"].subject_to(state_of(p["a"]) <= 1), r"'a\.x', which belongs to another"),
        (lambda p: ox.solve(p["a"]), "'a' is one phase"),
        (lambda p: ox.solve(p, mesh={"bb": ox.Radau(3)}), "Did you mean 'b'"),
        (lambda p: ox.solve(split_lq(jumps=["y"])[0]), "no such state 'y'"),
        (lambda p: ox.solve(ox.Phases()), "no phase"),
        (resized, r"'b\.x' has size 1, but 'c\.x' has size 2"),
        (opposed, "some are minimised and some maximised"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ox.ModelError, match=message):
        mistake(split_lq()[0])
