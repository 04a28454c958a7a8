"""Finishes a solve from a coarse mesh's result, with iterations far cheaper than IPOPT's.

Only the driver uses it, and only under "auto". It gives up early, since IPOPT stands behind it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

from ocp_ext.engines.barrier import BarrierMethod
from ocp_ext.hessian.curvature import ExactHessian, HessianModel
from ocp_ext.hessian.partitioned import secant_blocks, why_not_partitioned
from ocp_ext.nlp.optimality import TOL_FACTOR, kkt_residuals
from ocp_ext.nlp.problem import Nlp
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Outcome, Plugin, Task
from ocp_ext.plugins.ipopt.options import complementarity_tol, constraint_bounds, violation_tol


@dataclass(frozen=True)
class _Settings:
    # The first barrier parameter of a start without multipliers, as in IPOPT.
    cold_barrier: float = 0.1
    # It gives up when this many iterations have not halved the least KKT error.
    patience: int = 50
    # Once the point passes the check, or its error is below the second, rounding or noise is what
    # holds it up, and it waits only this long.
    final_patience: int = 5
    tiny_error: float = 1e-8


_SETTINGS = _Settings()
# The method stands in for an IPOPT plugin, so its results say how it ended in IPOPT's words too.
_IPOPT_STATUSES = {
    Status.SUCCESS: "Solve_Succeeded",
    Status.MAX_ITERATIONS: "Maximum_Iterations_Exceeded",
    Status.TIME_LIMIT: "Maximum_WallTime_Exceeded",
    Status.STALLED: "User_Requested_Stop",
}


@dataclass(frozen=True)
class WarmBarrier(Plugin):
    """The barrier method of `engines.barrier`, with the exact Hessian or else secant blocks."""

    name: ClassVar[str] = "warm-barrier"

    def refusal(self, nlp: Nlp) -> str | None:
        return super().refusal(nlp) or (
            None if nlp.has_true_hessian() else why_not_partitioned(nlp)
        )

    def run(self, task: Task) -> Outcome:
        evaluator = task.evaluator
        hessian: HessianModel
        if evaluator.nlp.has_true_hessian():
            hessian = ExactHessian(evaluator)
        else:
            hessian = secant_blocks(evaluator, memory=task.memory)
        barrier = _first_barrier(task)
        method = BarrierMethod(evaluator, hessian, task.start, constraint_bounds(task), barrier)
        stop = _iterate(method, task)
        details = {**hessian.details(), "ipopt_status": _IPOPT_STATUSES[stop]}
        return Outcome(method.point, stop, details=details, memory=hessian.memory())


def _first_barrier(task: Task) -> float:
    """One variable's share of the scaled objective, unless the start is more accurate than that."""
    if not task.warm:
        return _SETTINGS.cold_barrier
    objective_size = complementarity_tol(task, task.start, 0.0) / task.tol
    error = kkt_residuals(task.evaluator, task.start).error
    return min(objective_size / task.evaluator.n, max(error, task.tol))


def _iterate(method: BarrierMethod, task: Task) -> Status:
    """Advance until the point meets what we ask of IPOPT, or until progress stops."""
    least_error = math.inf
    waited = 0
    while True:
        point = method.point
        residuals = task.monitor.report(task.evaluator, point)
        # As in IPOPT, the barrier ends an order below the complementarity that is asked for.
        complementarity = complementarity_tol(task, point, 0.0)
        least_barrier = complementarity / TOL_FACTOR
        barrier_is_down = method.mean_complementarity <= 2 * least_barrier
        converged = (
            residuals.error <= task.tol
            and residuals.violation <= violation_tol(task)
            and residuals.complementarity <= complementarity
        )
        if converged and barrier_is_down:
            return Status.SUCCESS
        if task.monitor.limit:
            return task.monitor.limit
        waited += 1
        if residuals.error < least_error / 2:
            least_error = residuals.error
            waited = 0
        passes = barrier_is_down and residuals.within(task.tol)
        is_final = passes or residuals.error < _SETTINGS.tiny_error
        patience = _SETTINGS.final_patience if is_final else _SETTINGS.patience
        if waited >= patience or math.isinf(residuals.error) or not method.advance(least_barrier):
            return Status.SUCCESS if passes else Status.STALLED
