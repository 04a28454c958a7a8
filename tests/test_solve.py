import gc
import importlib.metadata
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import ClassVar

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.hessian.curvature import ExactHessian
from ocp_ext.models import van_der_pol
from ocp_ext.nlp.problem import Nlp
from ocp_ext.plugins.base import Outcome, Plugin
from ocp_ext.solution.solution import failure
from tests.problems import LQ_OPTIMUM, lq


@dataclass(frozen=True)
class Tampering(Plugin):
    """Solves properly, spoils one part of the answer, and claims success."""

    name: ClassVar[str] = "tampering"
    part: str = "nothing"

    def run(self, task):
        point = ox.Ipopt().run(task).point
        task.monitor.best = None
        if self.part != "nothing":
            point = replace(point, **{self.part: getattr(point, self.part) + 1e-4})
        return Outcome(point, ox.Status.SUCCESS)


@pytest.mark.parametrize("part", ["x", "lam_x", "lam_g"])
def test_success_is_not_taken_on_a_solvers_word(part):
    with pytest.warns(ox.ConvergenceWarning, match="fails the optimality check"):
        solution = ox.solve(lq()[0], Tampering(part))
    assert not solution.success
    assert solution.status is ox.Status.NOT_VERIFIED


def test_a_multiplier_of_the_wrong_sign_is_no_success():
    @dataclass(frozen=True)
    class AtTheMaximum(Plugin):
        name: ClassVar[str] = "maximum"

        def run(self, task):
            return Outcome(replace(task.start, x=np.ones(1), lam_x=-np.ones(1)), ox.Status.SUCCESS)

    x = ca.MX.sym("x")
    with pytest.warns(ox.ConvergenceWarning):
        assert not ox.solve({"x": x, "f": x, "lbx": 0, "ubx": 1}, AtTheMaximum()).success


def test_huge_multipliers_on_redundant_rows_excuse_nothing():
    @dataclass(frozen=True)
    class Cancelling(Plugin):
        name: ClassVar[str] = "cancelling"

        def run(self, task):
            return Outcome(replace(task.start, lam_g=np.array([1e12, -1e12])), ox.Status.SUCCESS)

    x = ca.MX.sym("x", 2)
    rows = {"g": ca.repmat(ca.sum1(x), 2), "lbg": 1, "ubg": 1}
    with pytest.warns(ox.ConvergenceWarning):
        assert not ox.solve({"x": x, "f": ca.sumsqr(x), "x0": [1, 0], **rows}, Cancelling()).success


def test_another_package_adds_a_plugin(monkeypatch):
    class Entry:
        name = "tampering"

        def load(self):
            return Tampering

    monkeypatch.setattr(importlib.metadata, "entry_points", lambda group: [Entry()])
    assert ox.solve(lq()[0], "tampering").objective == pytest.approx(LQ_OPTIMUM)


def test_the_baseline_is_stock_ipopt():
    x = ca.SX.sym("x", 4)
    nlp = {"x": x, "f": x[0] * x[3] * ca.sum1(x[:3]) + x[2]}
    nlp["g"] = ca.vertcat(x[0] * x[1] * x[2] * x[3], ca.sumsqr(x))
    call = {"x0": [1, 5, 5, 1], "lbx": 1, "ubx": 5, "lbg": [25, 40], "ubg": [np.inf, 40]}
    stock = ca.nlpsol(
        "s", "ipopt", nlp, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    )
    expected, solution = stock(**call), ox.solve({**nlp, **call}, "ipopt")
    for name in ("x", "g", "lam_x", "lam_g"):
        assert getattr(solution, name) == pytest.approx(expected[name].full().ravel(), abs=1e-6)
    assert abs(solution.iterations - stock.stats()["iter_count"]) <= 1


def test_the_baseline_leaves_a_flat_start():
    x = ca.SX.sym("x", 5)  # Hock and Schittkowski's problem 45
    f = 2 - x[0] * x[1] * x[2] * x[3] * x[4] / 120
    solution = ox.solve({"x": x, "f": f, "lbx": 0, "ubx": [1, 2, 3, 4, 5]}, "ipopt")
    assert solution.objective == pytest.approx(1, abs=1e-6)


def test_no_convergence_names_the_worst_constraint():
    ocp, x, _ = lq(lower=-0.1)
    ocp.subject_to(ocp.at_end(x) <= 0.5, name="target")
    with pytest.warns(ox.ConvergenceWarning, match="target") as caught:
        solution = ox.solve(ocp)
    assert caught[0].filename == __file__
    assert solution.status is ox.Status.INFEASIBLE
    assert solution.violation > 1e-3


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda p: ox.solve(p, "partitoned-bfgs"),
            "'partitoned-bfgs'. Did you mean 'partitioned-bfgs'",
        ),
        (lambda p: ox.solve(p, maxiter=3), "'maxiter'. Did you mean 'max_iter'"),
        (lambda p: ox.compare(p, ["filter_sqp"]), "Did you mean 'filter-sqp'"),
        (lambda p: ox.compare(p, [], tolerance=1), "'tolerance'"),
        (lambda p: ox.PartitionedBFGS(pair=3), "'pair'. Did you mean 'pairs'"),
        (lambda p: ox.PartitionedBFGS(pairs=0), "pairs=0"),
        (lambda p: ox.PartitionedSecant(update="SR1"), "update='SR1'.*'sr1'"),
        (lambda p: ox.Ipopt(options={"mu_stratgy": "adaptive"}), "IPOPT option 'mu_stratgy'"),
        (
            lambda p: ox.Ipopt(options={"mu_strategy": "fast"}),
            "'fast'. Choose from: monotone, adaptive",
        ),
        (lambda p: ox.Ipopt(options={"mu_init": -1.0}), "'mu_init' cannot be -1"),
        (lambda p: ox.solve(p, tol=-1), "tol=-1"),
        (lambda p: ox.solve(p, max_iter=2.5), "max_iter=2.5"),
        (lambda p: ox.solve(p, max_iter=True), "max_iter=True"),
        (lambda p: ox.solve(p, "IPOPT"), "Did you mean 'ipopt'"),
        (lambda p: ox.solve(p, start=failure("other", "It broke.")), "no point.*It broke"),
        (lambda p: ox.solve(p, time_limit=0), "time_limit=0"),
        (lambda p: ox.solve(p, mesh=50), "mesh=50"),
        (lambda p: ox.solve(p, start=[1, 2]), "not a Solution"),
        (lambda p: ox.solve(p, parameters={"gain": 1}), "'gain'"),
        (lambda p: ox.solve(p, ox.Radau(5)), "is not a plugin"),
        (lambda p: ox.solve("model.nl"), "str"),
    ],
)
def test_a_wrong_call_names_the_thing(call, words, capfd):
    with pytest.raises(ox.ModelError, match=words):
        call(lq()[0])
    assert capfd.readouterr() == ("", "")


def test_a_limit_may_be_written_as_a_float():
    with pytest.warns(ox.ConvergenceWarning):
        assert ox.solve(van_der_pol.build(), max_iter=2e0).iterations == 2


def test_a_solution_lists_its_names_and_details():
    solution = ox.solve(lq()[0])
    assert list(solution) == ["x", "u"]
    assert {"objective", "ipopt_status"} <= set(dir(solution))


def test_ipopts_own_options_pass_through(capfd):
    plugin = ox.PartitionedBFGS(options={"max_iter": 2, "print_level": 5})
    with pytest.warns(ox.ConvergenceWarning):
        assert ox.solve(van_der_pol.build(), plugin).iterations == 2
    assert "Maximum Number of Iterations Exceeded" in capfd.readouterr().out


def test_progress_is_shown_only_when_asked(capfd):
    ocp, seen = lq(lower=-0.5)[0], []
    solution = ox.solve(ocp, progress=seen.append)
    assert capfd.readouterr() == ("", "")
    assert tuple(seen) == solution.history
    assert [step.iteration for step in seen] == list(range(solution.iterations + 1))
    ox.solve(ocp, progress=True)
    assert capfd.readouterr().out.count("objective") == len(seen)


def test_many_rounds_leave_nothing_behind():
    x = ca.MX.sym("x")

    def alive():
        gc.collect()
        return sum(isinstance(item, Nlp | ca.Callback | ExactHessian) for item in gc.get_objects())

    def rounds(count):
        for _ in range(count):
            box = ox.BlackBox(lambda v: v, 1, 1, vectorized=True)
            assert ox.solve({"x": x, "f": box(x) ** 2, "x0": 1}).success
        gc.collect()
        ox.BlackBox(np.sin, 1, 1)

    rounds(5)
    before = alive()
    rounds(200)
    assert alive() <= before


def test_the_import_is_light_and_every_public_name_exists():
    heavy = ("pyomo", "matplotlib", "rich", "skfem", "dask", "scipy.optimize", "scipy.interpolate")
    script = f"import sys, ocp_ext; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
    assert all(getattr(ox, name) for name in ox.__all__)


def test_threads_may_share_a_solver():
    solver = ox.Solver(van_der_pol.build(), mesh=ox.Radau(10))
    alone = solver.solve()
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: solver.solve(), range(12)))
    assert all(np.array_equal(solution.x, alone.x) for solution in found)


def test_a_huge_dense_hessian_is_refused_and_auto_does_without():
    x = ca.MX.sym("x", 30_000)
    problem = {"x": x, "f": ca.sumsqr(x - 1) + ca.log(1 + ca.sumsqr(x))}
    with pytest.raises(ox.ModelError, match="dense Hessian"):
        ox.solve(problem, "ipopt")
    # Every entry is the root of 2 (t - 1) + 2 t / (1 + n t²).
    assert ox.solve(problem).x == pytest.approx(1 - 1 / 30_000, abs=1e-7)
