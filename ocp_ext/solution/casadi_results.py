"""What programs written for CasADi ask of a result: its statistics, and its `Opti`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import casadi as ca

from ocp_ext.errors import ModelError
from ocp_ext.frontends.casadi.opti import OptiNlp
from ocp_ext.frontends.casadi.symbols import as_value
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.status import Status
from ocp_ext.solution.context import SolveContext

if TYPE_CHECKING:
    from ocp_ext.solution.solution import Solution

# IPOPT's word for each status, and the word that CasADi has for all its solvers.
_RETURN_STATUSES = {
    Status.SUCCESS: ("Solve_Succeeded", "SUCCESS"),
    Status.MAX_ITERATIONS: ("Maximum_Iterations_Exceeded", "LIMITED"),
    Status.TIME_LIMIT: ("Maximum_WallTime_Exceeded", "LIMITED"),
    Status.INFEASIBLE: ("Infeasible_Problem_Detected", "INFEASIBLE"),
    Status.UNBOUNDED: ("Diverging_Iterates", "UNKNOWN"),
    Status.EVALUATION_FAILED: ("Invalid_Number_Detected", "NAN"),
}
_OTHER_FAILURE = ("Error_In_Step_Computation", "UNKNOWN")


def status_statistics(status: Status, message: str) -> dict[str, Any]:
    """The entries of CasADi's `stats()` that say how a solve ended."""
    return_status, unified = _RETURN_STATUSES.get(status, _OTHER_FAILURE)
    return {
        "success": status is Status.SUCCESS,
        "return_status": return_status,
        "unified_return_status": f"SOLVER_RET_{unified}",
        "message": message,
    }


def statistics(solution: Solution) -> dict[str, Any]:
    """A solution's figures, under the names of CasADi's `stats()`."""
    history = solution.history
    counts = solution.evaluations
    return {
        **status_statistics(solution.status, solution.message),
        "iter_count": solution.iterations,
        "iterations": {
            "obj": [iterate.objective for iterate in history],
            "inf_pr": [iterate.violation for iterate in history],
            "inf_du": [iterate.optimality for iterate in history],
        },
        "n_call_nlp_f": counts.get("function", 0),
        "n_call_nlp_g": counts.get("function", 0),
        "n_call_nlp_grad_f": counts.get("jacobian", 0),
        "n_call_nlp_jac_g": counts.get("jacobian", 0),
        "n_call_nlp_hess_l": counts.get("hessian", 0),
        "t_wall_total": solution.times.get("solve", 0.0),
    }


def solved_opti(context: SolveContext, point: Point) -> ca.Opti:
    """A copy of the Opti that holds the point. Raises `ModelError` for another kind of problem."""
    if not isinstance(context.nlp, OptiNlp):
        raise ModelError("This is not the solution of a casadi.Opti. Use its x, or value().")
    return context.nlp.solved_copy(point, context.instance)


def substituted_value(opti: ca.Opti, expression: ca.MX, substitutions: Sequence[ca.MX]) -> Any:
    """An expression's value in a solved Opti, where equations such as `x == 3` override it."""
    try:
        return as_value(ca.DM(opti.value(expression, substitutions)))
    except (RuntimeError, NotImplementedError) as error:
        raise ModelError(
            f"value() cannot evaluate {expression!s:.60} with {substitutions!s:.60}. Expected a "
            "list such as [x == 3], in the Opti's symbols."
        ) from error
