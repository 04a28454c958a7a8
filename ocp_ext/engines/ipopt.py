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

_STATUSES = {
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

_DEFAULTS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "bound_relax_factor": 0.0,  # square roots and logarithms fail beyond their bounds
    "option_file_name": "",  # a stray ipopt.opt would change the method, and print warnings
}


@dataclass(frozen=True, eq=False)
class IpoptResult:
    point: Point
    status: Status
    return_status: str
    iterations: int


def run_ipopt(
    evaluator: Evaluator,
    curvature: HessianModel | None,
    start: Point,
    constraint_bounds: tuple[Array, Array],
    options: Mapping[str, Any],
    on_iterate: Callable[[Point], bool],
) -> IpoptResult:
    """Without `curvature`, IPOPT's own L-BFGS. `on_iterate` returns whether to stop."""
    n, m, dense = evaluator.n, evaluator.m, ca.Sparsity.dense
    guard = Guard()

    def value(which: int, inputs: list[Any], outputs: list[Any]) -> None:
        _deliver(evaluator.values(inputs[0])[which], outputs[0])

    def derivative(which: int, inputs: list[Any], outputs: list[Any]) -> None:
        _deliver(evaluator.derivatives(inputs[0])[which], outputs[1])

    def hessian(inputs: list[Any], outputs: list[Any]) -> None:
        assert curvature is not None
        _deliver(curvature.values(inputs[0].copy(), inputs[2][0], inputs[3]), outputs[0])

    def iterate(inputs: list[Any], outputs: list[Any]) -> None:
        """CasADi calls this before each Hessian, but not in restoration."""

        def report() -> bool:
            return on_iterate(Point(inputs[0].copy(), inputs[3].copy(), inputs[4].copy()))

        outputs[0][0] = guard.run(report)

    def callback(name: str, outputs: dict[str, Any], body: Body, **more: Any) -> BufferCallback:
        inputs = {"x": dense(n), "p": dense(0, 1), **more}
        return BufferCallback(name, inputs, outputs, partial(guard.run, body))

    f, g, jacobian = {"f": dense(1)}, {"g": dense(m, 1)}, evaluator.pattern.sparsity
    functions = [
        callback("nlp_f", f, partial(value, 0)),
        callback("nlp_g", g, partial(value, 1)),
        callback("nlp_grad_f", {**f, "grad_f_x": dense(n)}, partial(derivative, 0)),
        callback("nlp_jac_g", {**g, "jac_g_x": jacobian}, partial(derivative, 1)),
    ]
    options = {**_DEFAULTS, **options}
    options["hessian_approximation"] = "limited-memory" if curvature is None else "exact"
    if curvature is not None:
        triangle = {"triu_hess_gamma_x_x": curvature.pattern.sparsity}
        functions.append(
            callback("nlp_hess_l", triangle, hessian, lam_f=dense(1), lam_g=dense(m, 1))
        )
    oracle = callback("nlp", {**f, **g}, lambda inputs, outputs: True)  # only its shapes are used
    state = {"x": dense(n), **f, **g, "lam_x": dense(n), "lam_g": dense(m, 1), "lam_p": dense(0, 1)}
    watcher = BufferCallback("iterate", state, {"stop": dense(1)}, iterate)
    settings = {
        "cache": {function.name(): function for function in functions},
        "iteration_callback": watcher,
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "print_time": False,
        "show_eval_warnings": False,
        "warn_initial_bounds": False,
        "inputs_check": False,
        "ipopt": options,
    }
    arguments = {
        "x0": start.x,
        "lam_x0": start.lam_x,
        "lam_g0": start.lam_g,
        "lbx": evaluator.lbx,
        "ubx": evaluator.ubx,
        "lbg": constraint_bounds[0],
        "ubg": constraint_bounds[1],
    }
    point = Point(start.x.copy(), np.zeros(n), np.zeros(m))
    try:
        with guard:
            solver = ca.nlpsol("solver", "ipopt", oracle, settings)
            found = solver(**arguments)
    finally:
        for function in (*functions, oracle, watcher):
            del function.body  # frees the evaluator now, whenever CasADi lets go of the callbacks
    stats = solver.stats()
    if "iterations" in stats:  # otherwise it never started
        point = Point(*(found[name].full().ravel() for name in ("x", "lam_x", "lam_g")))
    status = _STATUSES.get(stats["return_status"], Status.STALLED)
    count = stats["iter_count"] if "iterations" in stats else 0
    return IpoptResult(point, status, stats["return_status"], count)


def _deliver(values: Array | float, output: Array | None) -> None:
    """CasADi looks for NaN and infinity itself, and tells IPOPT that the evaluation failed."""
    if output is not None:
        output[:] = values


def check_options(options: Mapping[str, Any]) -> None:
    """Raise `ModelError` for a name or value that IPOPT does not know."""
    x = ca.SX.sym("x")
    for name, value in options.items():
        if name == "obj_scaling_factor" and isinstance(value, numbers.Real) and float(value) <= 0:
            raise ModelError(
                f"The IPOPT option {name!r} is {value!r}, but the result is checked as a minimum. "
                "Give a positive factor; to maximise, turn the objective's sign."
            )
        if name in ("output_file", "option_file_name") and isinstance(value, str):
            continue  # a trial would touch the file
        said = io.StringIO()
        try:
            with contextlib.redirect_stdout(said):
                ca.nlpsol("trial", "ipopt", {"x": x, "f": x}, {"ipopt": {name: value}})
        except (RuntimeError, NotImplementedError) as error:
            if "No such IPOPT option" in str(error):
                raise ModelError(
                    f"There is no IPOPT option {name!r}. Give names as IPOPT's manual spells "
                    "them, such as 'mu_strategy', with no prefix."
                ) from None
            valid = re.findall(r"^\t(\S+) \(", said.getvalue(), re.MULTILINE)
            advice = f"Choose from: {', '.join(valid)}." if valid else "Check its type and range."
            raise ModelError(f"The IPOPT option {name!r} cannot be {value!r}. {advice}") from None
