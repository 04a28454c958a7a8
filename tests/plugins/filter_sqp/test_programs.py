"""Small programs whose answers are known, or that stock IPOPT can solve."""

from itertools import pairwise

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.engines.kkt import DenseFactors
from ocp_ext.engines.qp import QpSolver
from ocp_ext.plugins.filter_sqp.proposal import Proposer
from ocp_ext.plugins.monitor import Monitor

x, y = ca.SX.sym("x"), ca.SX.sym("y")
XY = ca.vertcat(x, y)
INF = np.inf


def hs071():
    v = ca.SX.sym("v", 4)
    objective = v[0] * v[3] * (v[0] + v[1] + v[2]) + v[2]
    rows = ca.vertcat(v[0] * v[1] * v[2] * v[3], ca.sumsqr(v))
    limits = {"lbx": 1, "ubx": 5, "lbg": [25, 40], "ubg": [INF, 40]}
    return {"x": v, "f": objective, "g": rows, "x0": [1, 5, 5, 1], **limits}


def plane(f, g=(), x0=(0, 0), **limits):
    return {"x": XY, "f": f, "g": ca.vertcat(ca.SX(0, 1), *g), "x0": list(x0), **limits}


ROSENBROCK = plane(100 * (y - x**2) ** 2 + (1 - x) ** 2, x0=(-1.2, 1))
# The linearised row cannot be met within the bounds, nor even a useful share of it.
FAR_ROW = plane((x - 2) ** 2 + y**2, [x**2], (1e-3, 1), lbx=0, ubx=2, lbg=1, ubg=1)
KNOWN = {
    "rosenbrock": (ROSENBROCK, (1, 1)),
    "incompatible first step": (FAR_ROW, (1, 0)),
    "saddle of the violation": (plane((x - 2) ** 2 + y**2, [x**2 + y**2], lbg=1, ubg=1), (1, 0)),
    "nan on the way": (plane(x - ca.log(x) + y**2, x0=(10, 1)), (1, 0)),
    "repeated and empty rows": (
        plane(x**2 + y**2, [x + y, x + y, 0 * x], lbg=[1, 1, 0], ubg=[1, 1, 0]),
        (0.5, 0.5),
    ),
    "linear": (plane(x - y, [x + 2 * y, x - 2 * y], lbg=[0, -3], ubg=[2, 3]), (-1.5, 0.75)),
    "concave": (plane(-(x**2) - y**2, x0=(0.1, -0.2), lbx=-3, ubx=2), (2, -3)),
    "far away": (plane((x - 1e7) ** 2 + (y + 3e5) ** 2), (1e7, -3e5)),
    "no multipliers": (
        plane((x - 2) ** 2 + y**2, [(1 - x) ** 3 - y], (-2, -2), lbx=0, lbg=0, ubg=INF),
        (1, 0),
    ),
}
VARIANTS = [
    {},
    {"hessian": "partitioned-secant"},
    {"hessian": "partitioned-bfgs"},
    {"hessian": "dense-bfgs"},
    {"hessian": "dense-bfgs", "differences": True},
    {"feasible_start": True},
    {"restore_with_objective": True},
    {"restore_with_objective": True, "restoration": "l1", "penalty": 4},
    {"restoration": "l1"},
    {"restoration": "quasi-newton"},
    {"inner_steps": 1, "corrections": 0},
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", KNOWN)
def test_known_minimisers(name, capfd):
    problem, expected = KNOWN[name]
    assert ox.solve(problem, "filter-sqp").x == pytest.approx(expected, rel=1e-6, abs=1e-4)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_every_variant_finds_the_published_optimum(options):
    plugin = ox.FilterSQP(**options)
    solution = ox.solve(hs071(), plugin, tol=1e-6)
    assert solution.objective == pytest.approx(17.0140173, rel=1e-6)
    assert solution.lam_g == pytest.approx([-0.5522937, 0.1614686], abs=1e-4)
    restored = ox.solve(FAR_ROW, plugin, tol=1e-6)
    assert restored.x == pytest.approx([1, 0], abs=1e-4)
    assert restored.events["restorations"] > 0


@pytest.mark.parametrize("seed", range(12))
def test_convex_programs_agree_with_ipopt(seed):
    rng = np.random.default_rng(seed)
    n = (6, 130)[seed % 4 == 0]  # the larger takes the sparse factorisation
    v, inside = ca.SX.sym("v", n), rng.uniform(-1, 1, n)
    matrix = np.eye(n // 2, n) + np.eye(n // 2, n, n // 2) * rng.normal(size=(n // 2, 1))
    rows = ca.vertcat(ca.sparsify(ca.DM(matrix)) @ v, ca.sumsqr(v - inside))
    widths = rng.choice([0, 0.3, INF], (2, n // 2))
    problem = {
        "x": v,
        "f": ca.sum1(ca.cosh(v - rng.normal(size=n))) + ca.sumsqr(ca.diff(v)),
        "g": rows,
        "x0": rng.uniform(-2, 2, n),
        "lbx": inside - rng.choice([0, 0.5, INF], n, p=[0.1, 0.5, 0.4]),
        "ubx": inside + rng.choice([0.1, 0.5, INF], n),
        "lbg": np.append(matrix @ inside - widths[0], -INF),
        "ubg": np.append(matrix @ inside + widths[1], n / 20),
    }
    ours, theirs = (ox.solve(problem, plugin) for plugin in ("filter-sqp", "ipopt"))
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-6)


def test_a_convex_qp_takes_one_step():
    problem = plane((x - 1) ** 2 + (y - 2) ** 2 + x * y, [x + y], lbg=-INF, ubg=1, lbx=0)
    assert ox.solve(problem, "filter-sqp").iterations == 1


def test_maratos_example_converges_quadratically_with_full_steps():
    start = (np.cos(0.5), np.sin(0.5))
    problem = plane(2 * (x**2 + y**2 - 1) - x, [x**2 + y**2], start, lbg=1, ubg=1)
    solution = ox.solve(problem, ox.FilterSQP(inner_steps=1), tol=1e-12)
    errors = [max(step.violation, step.optimality) for step in solution.history]
    assert solution.x == pytest.approx([1, 0], abs=1e-10)
    assert solution.events["rejections"] == 0 < solution.events["corrections"]
    assert all(after <= 10 * before**2 + 1e-14 for before, after in pairwise(errors))
    plain = ox.solve(problem, ox.FilterSQP(inner_steps=1, corrections=0), tol=1e-12)
    assert plain.events["rejections"] > 0


def test_a_singular_minimum_is_reached_faster_than_newtons_linear_rate():
    solution = ox.solve(plane((x - 1) ** 4 + (x - y) ** 2, x0=(3, 0)), "filter-sqp")
    # Newton's method leaves 2/3 of the distance, and needs 18 steps to a slope of 1e-8.
    assert solution.iterations <= 9


@pytest.mark.parametrize("restoration", ["least-squares", "l1", "quasi-newton"])
def test_infeasibility_is_detected(restoration):
    problem = plane(x + y, [x**2 + y**2, x + y], (3, -1), lbg=[-INF, 3], ubg=[1, INF])
    with pytest.warns(ox.ConvergenceWarning):
        solution = ox.solve(problem, ox.FilterSQP(restoration=restoration))
    assert solution.status is ox.Status.INFEASIBLE
    assert 0.9 < solution.violation < 1.6  # between the least largest and the least total


def test_unboundedness_is_detected():
    with pytest.warns(ox.ConvergenceWarning):
        solution = ox.solve(plane(-x - y, [x - y], lbg=0, ubg=1), "filter-sqp")
    assert solution.status is ox.Status.UNBOUNDED


@pytest.mark.parametrize("plugin", [ox.FilterSQP(), ox.FilterSQP.paper(inner_steps=1)])
@pytest.mark.parametrize("most", [0, 2, 3])
def test_the_iteration_limit_is_kept(plugin, most):
    with pytest.warns(ox.ConvergenceWarning):
        solution = ox.solve(ROSENBROCK, plugin, max_iter=most)
    assert (solution.status, solution.iterations) == (ox.Status.MAX_ITERATIONS, most)


@pytest.mark.parametrize("plugin", [ox.FilterSQP(), ox.FilterSQP.paper()], ids=["default", "paper"])
@pytest.mark.parametrize("allowed", [1, 2, 4])
def test_the_time_limit_is_kept_inside_subproblems_and_restoration(plugin, allowed, monkeypatch):
    factorise, calls = DenseFactors.factorise, []
    monkeypatch.setattr(
        DenseFactors, "factorise", lambda *given: calls.append(0) or factorise(*given)
    )
    monkeypatch.setattr(Monitor, "seconds_left", property(lambda _: allowed - len(calls)))
    with pytest.warns(ox.ConvergenceWarning):
        solution = ox.solve(FAR_ROW, plugin, time_limit=1)
    assert solution.status is ox.Status.TIME_LIMIT
    assert len(calls) <= allowed + 1  # a fit of multipliers is not given up
    assert solution.violation <= max(min(step.violation for step in solution.history), 1e-4)


def test_a_problem_with_a_feasible_iterate_is_not_called_infeasible(monkeypatch):
    # The first step leaves the circle, and from then on no subproblem is solved.
    plan = Proposer.propose
    monkeypatch.setattr(
        Proposer,
        "propose",
        lambda self, *a, **k: None if self._search.here.h else plan(self, *a, **k),
    )
    monkeypatch.setattr(
        "ocp_ext.plugins.filter_sqp.iteration.restore", lambda _: ox.Status.INFEASIBLE
    )
    with pytest.warns(ox.ConvergenceWarning):
        solution = ox.solve(plane(x + y, [x**2 + y**2], (0, -1), lbg=1, ubg=1), "filter-sqp")
    assert (solution.status, solution.violation) == (ox.Status.STALLED, 0)


@pytest.mark.parametrize("differences", [False, True])
def test_the_paper_preset(differences):
    solution = ox.solve(hs071(), ox.FilterSQP.paper(differences=differences), tol=1e-6)
    assert solution.objective == pytest.approx(17.0140173, rel=1e-6)
    assert solution.hessian == "dense BFGS"
    assert solution.events["inner_steps"] > 0
    if differences:
        assert solution.evaluations["function"] > 4 * solution.events["inner_steps"]


@pytest.mark.parametrize(
    "options",
    [
        {"hessian": "newton"},
        {"radius": 0},
        {"radius": None},
        {"beta": 1},
        {"inner_steps": 0},
        {"corrections": 1.5},
        {"restoration": "elastic"},
        {"differences": True},
        {"penalty": 4},
        {"feasible_start": "yes"},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(ox.ModelError, match=next(iter(options))):
        ox.FilterSQP(**options)


def test_a_variable_without_effect_stays_at_its_guess():
    z = ca.SX.sym("z")
    problem = {**hs071(), "lbx": [1, 1, 1, 1, 0], "ubx": [5, 5, 5, 5, INF], "x0": [1, 5, 5, 1, 2]}
    problem["x"] = ca.vertcat(problem["x"], z)
    solution = ox.solve(problem, ox.FilterSQP(radius=1.0))
    assert solution.objective == pytest.approx(17.0140173, rel=1e-6)
    assert solution.x[-1] == 2


def test_a_steep_penalty_on_unused_slacks_does_not_hide_the_cost(monkeypatch):
    solve, results = QpSolver.solve, []
    monkeypatch.setattr(
        QpSolver, "solve", lambda *a, **k: results.append(solve(*a, **k)) or results[-1]
    )
    n = 150
    v, slack = ca.SX.sym("v", n), ca.SX.sym("slack", n)
    target = 2 * np.sin(np.linspace(0, 9, n))
    cost = ca.sumsqr(v - target) + 30 * ca.sumsqr(ca.diff(v))
    soft = {
        "x": ca.vertcat(v, slack),
        "f": cost + 1e6 * ca.sum1(slack),
        "g": ca.sinh(v) - slack,
        "lbx": np.repeat([-1.0, 0.0], n),
        "ubg": 1,
    }
    ours = ox.solve(soft, "filter-sqp", strategy="direct", tol=1e-11)
    hard = ox.solve({"x": v, "f": cost, "lbx": -1, "ubx": np.arcsinh(1)}, "ipopt")
    assert ours.x[:n] == pytest.approx(hard.x, abs=1e-3)
    assert results
    assert all(result.solved for result in results)


def test_restarts_are_attempts_with_their_reasons():
    problem = plane(x + y, [x**2 + y**2, x + y], (3, -1), lbg=[-INF, 3], ubg=[1, INF])
    with pytest.warns(ox.ConvergenceWarning):
        solution = ox.solve(problem, "filter-sqp", strategy="direct")
    first, cautious, feasible_first = solution.attempts
    assert first.status is ox.Status.INFEASIBLE
    assert "smaller trust region" in cautious.reason
    assert "feasible point" in feasible_first.reason
    assert sum(attempt.iterations for attempt in solution.attempts) == solution.iterations
