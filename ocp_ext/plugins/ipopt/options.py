"""Where we depart from IPOPT's defaults, to suit a task's start, scaling and tolerance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.nlp.optimality import TOL_FACTOR, kkt_residuals
from ocp_ext.nlp.problem import Point
from ocp_ext.plugins.base import Task


@dataclass(frozen=True)
class _Settings:
    # No tolerance can be tighter than rounding allows.
    tightest_tol: float = 1e-13
    # In the user's units, constraints are met to this many `tol`; but scaled, to no less than the
    # second. So a pressure in pascals is met closely too.
    user_violation: float = 100.0
    least_scaled_violation: float = 1e-3
    # The barrier pushes a variable with one bound and no effect to 1 / kappa_d. At IPOPT's own
    # 1e-5 it would outgrow its scale factor again and again. Only resumed runs get this value, as
    # it can slow a quasi-Newton run badly.
    resumed_kappa_d: float = 0.02
    # Complementarity must reach `tol` times this many times the scaled objective.
    objective_multiple: float = 4.0
    # Inequalities are opened by `tol` in the user's units, but within these shares of `tol` scaled.
    least_opening: float = 1e-6
    most_opening: float = 1e-2
    # A warm start's barrier is this share of its KKT error, and at most the second.
    warm_barrier_share: float = 1e-3
    most_warm_barrier: float = 1e-2
    # A start that is optimal already is pushed off its bounds by only this share of the barrier.
    optimal_push: float = 1e-6


_SETTINGS = _Settings()
# Where the Jacobian loses rank, MUMPS's defaults delay so many pivots that its time grows with the
# cube of the mesh. With these it stays linear. IPOPT still refines a step that needs it, and raises
# the pivot tolerance if that is not enough.
LINEAR_SOLVER: dict[str, Any] = {
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 7,  # by rows and columns, at each factorisation
    "mumps_pivot_order": 6,  # minimum degree, with dense rows such as a free final time's set aside
    "mumps_pivtol": 1e-8,
    "min_refinement_steps": 0,
}
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")


def limit_options(task: Task) -> dict[str, Any]:
    """What is left of the solve's limits."""
    monitor = task.monitor
    return {
        "max_iter": min(max(monitor.max_iter - monitor.iterations, 0), 2**31 - 1),
        "max_wall_time": float(np.clip(monitor.seconds_left, 1e-9, 1e20)),
    }


def suited_options(task: Task, complementarity: float) -> dict[str, Any]:
    """Our options for a run that is to reach this complementarity."""
    scaling = task.evaluator.scaling
    tol = task.tol
    options = {
        **limit_options(task),
        **LINEAR_SOLVER,
        "bound_relax_factor": 0.0,  # square roots and logarithms fail beyond their bounds
        "constr_viol_tol": violation_tol(task),
        "acceptable_tol": TOL_FACTOR * tol,
    }
    if scaling.scales_variables and task.monitor.is_resumed:
        options["kappa_d"] = _SETTINGS.resumed_kappa_d
    if complementarity < tol:
        options["compl_inf_tol"] = complementarity
    if task.warm:
        options.update(warm_options(kkt_residuals(task.evaluator, task.start).error, tol))
    return options


def violation_tol(task: Task) -> float:
    """A scaled violation that is small in the user's units too."""
    share = _SETTINGS.user_violation / task.evaluator.scaling.constraints.max(initial=1)
    share = max(share, _SETTINGS.least_scaled_violation)
    return float(max(share * task.tol, _SETTINGS.tightest_tol))


def complementarity_tol(task: Task, point: Point, least_objective: float) -> float:
    """A complementarity that is small beside the scaled objective at `point`.

    The objective counts as at least `least_objective`. It can be far below its scale factor, as the
    miss of a set-point such as 300 K is, and the barrier terms would then be a good part of it.
    """
    if not task.evaluator.scaling.scales_variables:
        return task.tol
    objective = max(abs(task.evaluator.values(point.x)[0]), least_objective)
    wanted = _SETTINGS.objective_multiple * objective * task.tol
    return float(min(max(wanted, _SETTINGS.tightest_tol), task.tol))


def constraint_bounds(task: Task) -> tuple[Array, Array]:
    """The constraints' bounds, opened where they would leave IPOPT no interior."""
    evaluator = task.evaluator
    shares = 1 / evaluator.scaling.constraints
    opening = task.tol * np.clip(shares, _SETTINGS.least_opening, _SETTINGS.most_opening)
    opening = np.where(evaluator.lbg < evaluator.ubg, opening, 0.0)
    lower = evaluator.lbg - opening
    upper = evaluator.ubg + opening
    # A constraint in fixed variables alone is dropped, if it is met.
    pattern = evaluator.pattern
    free = (evaluator.lbx < evaluator.ubx)[pattern.columns]
    constant = np.bincount(pattern.rows[free], minlength=evaluator.m) == 0
    if constant.any():
        g = evaluator.values(task.start.x)[1]
        met = constant & (g >= lower - task.tol) & (g <= upper + task.tol)
        lower[met] = -np.inf
        upper[met] = np.inf
    return lower, upper


def warm_options(error: float, tol: float) -> dict[str, Any]:
    """Resume with a barrier that suits the start's KKT error."""
    barrier = _SETTINGS.warm_barrier_share * error
    barrier = float(np.clip(barrier, tol / TOL_FACTOR, _SETTINGS.most_warm_barrier))
    push = barrier if error > TOL_FACTOR * tol else _SETTINGS.optimal_push * barrier
    return {
        "warm_start_init_point": "yes",
        "mu_init": barrier,
        **{f"warm_start_{name}": push for name in _PUSHES},
    }
