"""Stock IPOPT is CasADi's own, and what it solves, the default solves."""

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox

QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 100}}
CALL = ("x0", "lbx", "ubx", "lbg", "ubg")


def by_casadi(problem):
    solver = ca.nlpsol("s", "ipopt", {k: v for k, v in problem.items() if k not in CALL}, QUIET)
    found = solver(**{key: problem[key] for key in CALL if key in problem})
    return found, solver.stats()


def random_problem(seed):
    """Feasible and nonconvex, in mixed sizes, with a guess that may lie outside the bounds."""
    rng = np.random.default_rng(seed)
    x = ca.SX.sym("x", 5)
    sizes = 10.0 ** rng.integers(-2, 5, 5)
    z, feasible = x / sizes, rng.uniform(0.5, 1.5, 5)
    g = ca.DM(rng.normal(size=(3, 5))) @ z + ca.sin(3 * z[:3]) * z[2:]
    at = ca.Function("g", [x], [g])(feasible * sizes).full().ravel()
    cost = ca.sumsqr(z - rng.normal(size=5)) + ca.sum1(ca.cos(2 * z[1:] * z[:-1]))
    return {
        "x": x,
        "f": 10.0 ** rng.integers(-1, 4) * cost,
        "g": g,
        "lbg": at,
        "ubg": at + np.array([0, 0, np.inf]),
        "lbx": 0.2 * sizes,
        "ubx": rng.choice([3, np.inf], 5) * sizes,
        "x0": rng.choice([0, 1, 30], 5) * sizes,
    }


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 6, 7])  # over many more steps, rounding parts them
def test_it_takes_the_steps_that_casadi_takes(seed):
    problem = random_problem(seed)
    found, stats = by_casadi(problem)
    solution = ox.solve(problem, "ipopt-stock")
    assert (solution.ipopt_status, len(solution.attempts)) == (stats["return_status"], 1)
    assert (solution.success, solution.iterations) == (True, stats["iter_count"])
    assert solution.x == pytest.approx(found["x"].full().ravel(), rel=1e-9)


def test_what_casadi_solves_the_default_solves():
    solved = [p for p in map(random_problem, range(30)) if by_casadi(p)[1]["success"]]
    assert len(solved) > 15
    assert all(ox.solve(problem).success for problem in solved)


@pytest.mark.parametrize("plugin", ["auto", "ipopt"])
def test_a_start_outside_the_bounds_that_only_stock_ipopt_recovers_from(plugin):
    """Hock and Schittkowski's problem 109, from its standard start."""
    x = ca.SX.sym("x", 9)
    power, angle, volts, reactive = x[:2], ca.vertcat(0, x[2:4]), x[4:7], x[7:]
    a, lag = 50.176, 0.25
    loads = [(400 - power[i], reactive[i] - 200) for i in range(2)] + [(881.779, 22.938)]
    g = []
    for i, (real, imaginary) in enumerate(loads):
        flows = [(volts[i] * volts[j], angle[i] - angle[j] - lag) for j in range(3) if j != i]
        own = volts[i] ** 2
        g.append(sum(v * ca.sin(d) for v, d in flows) + 2 * np.sin(lag) * own + a * real)
        shunt = (7.533e-4 * a - 2 * np.cos(lag)) * own
        g.append(sum(v * ca.cos(d) for v, d in flows) + shunt + a * imaginary)
    g += [0.55 + x[3] - x[2], 0.55 + x[2] - x[3], 1500**2 - power**2 - reactive**2]
    problem = {
        "x": x,
        "f": 3 * x[0] + 1e-6 * x[0] ** 3 + 2 * x[1] + 5.22074e-7 * x[1] ** 3,
        "g": ca.vertcat(*g),
        "lbx": [0, 0, -0.55, -0.55, 196, 196, 196, -400, -400],
        "ubx": [np.inf, np.inf, 0.55, 0.55, 252, 252, 252, 800, 800],
        "lbg": 0,
        "ubg": [0] * 6 + [np.inf] * 4,
    }
    solution = ox.solve(problem, plugin)
    assert solution.objective == pytest.approx(5326.8513, abs=1e-2)
    assert plugin == "auto" or {attempt.plugin for attempt in solution.attempts} == {"ipopt"}


def test_an_unused_variable_does_not_grow_from_start_to_start():
    x = ca.SX.sym("x", 2)
    guess = [1, 1]
    for step in range(20):
        top = 0.5 - 0.1 * (step % 2)
        problem = {"x": x, "f": (x[0] - 1) ** 2, "g": x[0] ** 2, "lbx": 0, "ubg": top, "x0": guess}
        guess = ox.solve(problem).x
        assert guess[0] == pytest.approx(top**0.5, abs=1e-6)
    assert guess[1] < 1e6
