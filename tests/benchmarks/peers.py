"""Solvers from CasADi's wheel, run on the same scaled program and start as a plugin."""

import multiprocessing
import os
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.optimality import kkt_residuals, passes
from ocp_ext.nlp.problem import Point
from tests.benchmarks.measuring import fastest

TOL = 1e-8
_QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
PEERS = {
    "uno": {"uno": {"preset": "filtersqp", "logger": "SILENT"}},
    "sqpmethod": {
        "qpsol": "piqp",
        "qpsol_options": {"error_on_fail": False},
        "convexify_strategy": "eigen-reflect",
        "max_iter": 300,
        "tol_pr": TOL,
        "tol_du": TOL,
        "print_header": False,
        "print_iteration": False,
        "print_status": False,
    },
}


@dataclass(frozen=True)
class Run:
    """`verified` is by our own check, at the tolerance that `run_peer` was given."""

    claimed: bool = False
    verified: bool = False
    iterations: int = 0
    evaluations: int = 0
    seconds: float = np.inf


def as_expressions(evaluator):
    """The evaluator's scaled program as an nlpsol dictionary, expanded where that is possible."""
    nlp, instance, units = evaluator.nlp, evaluator.instance, evaluator.scaling
    x = ca.MX.sym("x", nlp.n)
    raw = x * units.variables
    total = ca.DM(sparse.csc_matrix(nlp.linear)) @ raw
    if instance.offset is not None:
        total += instance.offset
    for element in nlp.elements:
        inputs = ca.reshape(raw[element.variables.ravel().tolist()], element.inputs, element.points)
        data = ca.DM(instance.data[element.data].T)
        outputs = element.function.map(element.points)(inputs, data)
        total += ca.DM(sparse.csc_matrix(element.weights)) @ ca.vec(outputs)
    function = ca.Function(
        "nlp", [x], ca.vertsplit(ca.densify(total / units.functions), [0, 1, nlp.m + 1])
    )
    try:
        function = function.expand()
        x = ca.SX.sym("x", nlp.n)
    except RuntimeError:
        pass  # lookup tables stay as they are
    f, g = function(x)
    return {"x": x, "f": f, "g": g}


def scaled_as(solution):
    """The program of an earlier solve, in the units that a cold start is given."""
    nlp, instance = solution._source.nlp, solution._source.instance
    unscaled = Evaluator(nlp, instance)
    start = np.clip(instance.guess, instance.lbx, instance.ubx)
    evaluator = unscaled.with_scaling(nlp.scaling(unscaled, start))
    return evaluator, start / evaluator.scaling.variables


def _solve(name, evaluator, start, tol, repeats):
    solver = ca.nlpsol(name, name, as_expressions(evaluator), {**_QUIET, **PEERS[name]})
    limits = {key: getattr(evaluator, key) for key in ("lbx", "ubx", "lbg", "ubg")}
    found, seconds = fastest(lambda: solver(x0=start, **limits), repeats)
    x, lam_x, lam_g = (found[key].full().ravel() for key in ("x", "lam_x", "lam_g"))
    residuals = kkt_residuals(evaluator, Point(x, lam_x, lam_g))
    stats = solver.stats()
    return Run(
        bool(stats["success"]),
        passes(residuals.violation, residuals.optimality, tol),
        stats.get("iter_count", 0),
        max(stats.get(key, 0) for key in ("n_call_nlp_f", "n_call_nlp_fg", "n_call_nlp_jac_fg")),
        seconds,
    )


def run_peer(name, solution, *, time_limit, tol=1e-6, repeats=1):
    """Solve the problem behind `solution` from its guess. Building the solver is not timed.

    It runs in a process of its own, since a peer may crash, or never return from a QP.
    """
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def work():
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Uno prints even when told not to
        try:
            sender.send(_solve(name, *scaled_as(solution), tol, repeats))
        except RuntimeError:
            sender.send(Run())

    process = context.Process(target=work)
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(time_limit) else Run()
    except EOFError:
        return Run()
    finally:
        process.kill()
        process.join()
