"""IPOPT, from CasADi's wheel, on an evaluator and a Hessian of ours."""

from __future__ import annotations

import contextlib
import io
import numbers
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.engines.guard import Guard
from ocp_ext.errors import ModelError
from ocp_ext.hessian.curvature import HessianModel
from ocp_ext.nlp.callback import Body, BufferCallback
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.status import Status

STATUSES = {
    "Solve_Succeeded": Status.SUCCESS,
    "Solved_To_Acceptable_Level": Status.SUCCESS,
    "Feasible_Point_Found": Status.SUCCESS,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Diverging_Iterates": Status.UNBOUNDED,
    "Maximum_Iterations_Exceeded": Status.MAX_ITERATIONS,
    "Maximum_CpuTime_Exceeded": Status.TIME_LIMIT,
    "Maximum_WallTime_Exceeded": Status.TIME_LIMIT,
    "Invalid_Number_Detected": Status.EVALUATION_FAILED,
}

QUIET: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # a stray ipopt.opt would change the method, and print warnings
}
# CasADi's own options. It must evaluate nothing itself, and print nothing.
_NLPSOL_OPTIONS: dict[str, Any] = {
    "no_nlp_grad": True,
    "calc_lam_p": False,
    "print_time": False,
    "show_eval_warnings": False,
    "warn_initial_bounds": False,
    "inputs_check": False,
}
_FILE_OPTIONS = ("output_file", "option_file_name")
# Options that are known to be valid, each as its name and the repr of its value.
_accepted = {("print_level", "0"), ("sb", "'yes'")}
_STOPPED = "User_Requested_Stop"


@dataclass(frozen=True, eq=False)
class IpoptResult:
    """Where IPOPT ended. `return_status` is its own word for `status`."""

    point: Point
    status: Status
    return_status: str
    iterations: int

    @property
    def was_stopped(self) -> bool:
        """Whether one of our callbacks ended the run."""
        return self.return_status == _STOPPED


def run_ipopt(
    evaluator: Evaluator,
    hessian: HessianModel | None,
    start: Point,
    constraint_bounds: tuple[Array, Array],
    options: Mapping[str, Any],
    on_iterate: Callable[[Point], bool],
    on_restoration_step: Callable[[], bool] = lambda: False,
) -> IpoptResult:
    """Run IPOPT once.

    Args:
        evaluator: The program.
        hessian: Without one, IPOPT uses its own L-BFGS.
        start: The first point and its multipliers.
        constraint_bounds: Lower and upper, in the place of the evaluator's.
        options: IPOPT's own.
        on_iterate: Is given each iterate, and returns whether to stop.
        on_restoration_step: The same for an iteration of restoration, whose point CasADi hides.
    """
    callbacks = _Callbacks(evaluator, hessian, on_iterate, on_restoration_step)
    approximation = "limited-memory" if hessian is None else "exact"
    settings = {
        **_NLPSOL_OPTIONS,
        "cache": {function.name(): function for function in callbacks.functions},
        "iteration_callback": callbacks.watcher,
        "ipopt": {**QUIET, **options, "hessian_approximation": approximation},
    }
    try:
        with callbacks.guard:
            solver = ca.nlpsol("solver", "ipopt", callbacks.oracle, settings)
            found = solver(
                x0=start.x,
                lam_x0=start.lam_x,
                lam_g0=start.lam_g,
                lbx=evaluator.lbx,
                ubx=evaluator.ubx,
                lbg=constraint_bounds[0],
                ubg=constraint_bounds[1],
            )
    finally:
        callbacks.release()
    stats = solver.stats()
    return_status = _STOPPED if callbacks.stopped_in_restoration else stats["return_status"]
    status = STATUSES.get(return_status, Status.STALLED)
    if "iterations" not in stats:  # it never started
        point = Point(start.x.copy(), np.zeros(evaluator.n), np.zeros(evaluator.m))
        return IpoptResult(point, status, return_status, 0)
    point = Point(*(found[name].full().ravel() for name in ("x", "lam_x", "lam_g")))
    return IpoptResult(point, status, return_status, stats["iter_count"])


class _Callbacks:
    """The functions that `casadi.nlpsol` would derive from a graph, served by our evaluator."""

    def __init__(
        self,
        evaluator: Evaluator,
        hessian: HessianModel | None,
        on_iterate: Callable[[Point], bool],
        on_restoration_step: Callable[[], bool],
    ) -> None:
        self.guard = Guard()
        self.stopped_in_restoration = False
        self._evaluator = evaluator
        self._hessian = hessian
        self._on_iterate = on_iterate
        self._on_restoration_step = on_restoration_step
        self._jacobians_since_iterate = 0
        self._like_x = like_x = ca.Sparsity.dense(evaluator.n)
        like_g = ca.Sparsity.dense(evaluator.m, 1)
        scalar = ca.Sparsity.dense(1)
        f = {"f": scalar}
        g = {"g": like_g}
        self.functions = [
            self._callback("nlp_f", f, self._objective),
            self._callback("nlp_g", g, self._constraints),
            self._callback("nlp_grad_f", {**f, "grad_f_x": like_x}, self._gradient),
            self._callback(
                "nlp_jac_g", {**g, "jac_g_x": evaluator.pattern.sparsity}, self._jacobian
            ),
        ]
        if hessian is not None:
            triangle = {"triu_hess_gamma_x_x": hessian.pattern.sparsity}
            self.functions.append(
                self._callback("nlp_hess_l", triangle, self._triangle, lam_f=scalar, lam_g=like_g)
            )
        # Only the oracle's shapes are used, so every call of it fails.
        self.oracle = self._callback("nlp", {**f, **g}, lambda inputs, outputs: True)
        iterate = {"x": like_x, **f, **g, "lam_x": like_x, "lam_g": like_g}
        iterate["lam_p"] = ca.Sparsity.dense(0, 1)
        self.watcher = BufferCallback("iterate", iterate, {"stop": scalar}, self._iterate)

    def release(self) -> None:
        """Free the evaluator now, however long CasADi holds on to the callbacks."""
        for function in (*self.functions, self.oracle, self.watcher):
            del function.body

    def _callback(
        self, name: str, outputs: dict[str, ca.Sparsity], body: Body, **more: ca.Sparsity
    ) -> BufferCallback:
        inputs = {"x": self._like_x, "p": ca.Sparsity.dense(0, 1), **more}
        return BufferCallback(name, inputs, outputs, partial(self.guard.run, body))

    def _objective(self, inputs: list[Any], outputs: list[Any]) -> None:
        _deliver(self._evaluator.values(inputs[0])[0], outputs[0])

    def _constraints(self, inputs: list[Any], outputs: list[Any]) -> None:
        _deliver(self._evaluator.values(inputs[0])[1], outputs[0])

    def _gradient(self, inputs: list[Any], outputs: list[Any]) -> None:
        _deliver(self._evaluator.derivatives(inputs[0])[0], outputs[1])

    def _jacobian(self, inputs: list[Any], outputs: list[Any]) -> bool:
        """A second Jacobian with no iterate between is one of restoration.

        There, only a failed evaluation can stop IPOPT. The result says whether this one fails.
        """
        self._jacobians_since_iterate += 1
        if self._jacobians_since_iterate > 1 and self._on_restoration_step():
            self.stopped_in_restoration = True
            return True
        _deliver(self._evaluator.derivatives(inputs[0])[1], outputs[1])
        return False

    def _triangle(self, inputs: list[Any], outputs: list[Any]) -> None:
        assert self._hessian is not None
        x, _, sigma, lam_g = inputs
        _deliver(self._hessian.values(x.copy(), sigma[0], lam_g), outputs[0])

    def _iterate(self, inputs: list[Any], outputs: list[Any]) -> None:
        """CasADi calls this before each Hessian, but not in restoration."""
        self._jacobians_since_iterate = 0
        x, _, _, lam_x, lam_g, _ = inputs
        point = Point(x.copy(), lam_x.copy(), lam_g.copy())
        outputs[0][0] = self.guard.run(self._on_iterate, point)


def _deliver(values: Array | float, output: Array | None) -> None:
    """CasADi looks for NaN and infinity itself, and tells IPOPT that the evaluation failed."""
    if output is not None:
        output[:] = values


def check_options(options: Mapping[str, Any]) -> None:
    """Raise `ModelError` for a name or value that IPOPT does not know."""
    for name, value in options.items():
        if name == "obj_scaling_factor" and isinstance(value, numbers.Real) and float(value) <= 0:
            raise ModelError(
                f"The IPOPT option {name!r} is {value!r}, but the result is checked as a minimum. "
                "Give a positive factor; to maximise, turn the objective's sign."
            )
    # A trial takes milliseconds, so all new options share one. It would touch a file that is named.
    untried = {
        name: value
        for name, value in options.items()
        if (name, repr(value)) not in _accepted
        and not (name in _FILE_OPTIONS and isinstance(value, str))
    }
    if untried and _fault(untried) is not None:
        for name, value in untried.items():
            if (fault := _fault({name: value})) is not None:
                raise ModelError(_explained(name, value, fault))
    _accepted.update((name, repr(value)) for name, value in untried.items())


def _fault(options: Mapping[str, Any]) -> str | None:
    """What CasADi raises and IPOPT prints for these options, or None if they are accepted."""
    x = ca.SX.sym("x")
    printed = io.StringIO()
    try:
        with contextlib.redirect_stdout(printed):
            ca.nlpsol("trial", "ipopt", {"x": x, "f": x}, {"ipopt": dict(options)})
    except (RuntimeError, NotImplementedError) as error:
        return f"{error}\n{printed.getvalue()}"
    return None


def _explained(name: str, value: Any, fault: str) -> str:
    if "No such IPOPT option" in fault:
        return (
            f"There is no IPOPT option {name!r}. Give names as IPOPT's manual spells them, such as "
            "'mu_strategy', with no prefix."
        )
    valid = re.findall(r"^\t(\S+) \(", fault, re.MULTILINE)
    advice = f"Choose from: {', '.join(valid)}." if valid else "Check its type and range."
    return f"The IPOPT option {name!r} cannot be {value!r}. {advice}"
