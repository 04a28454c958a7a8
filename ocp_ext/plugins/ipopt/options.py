"""Where IPOPT's settings depart from its defaults, to suit a task's start, units and tolerance."""

from __future__ import annotations

from typing import Any

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.nlp.optimality import TOL_FACTOR, kkt_residuals
from ocp_ext.nlp.problem import Point
from ocp_ext.plugins.base import Task

# The barrier drives a variable with one bound and no effect to 1 / this. At IPOPT's own 1e-5 it
# would outgrow every new unit. Only resumed runs get it, as it can slow a quasi-Newton run badly.
_DAMPING = 0.02
_TIGHTEST = 1e-13  # that rounding allows


def suited_options(task: Task, floor: float) -> dict[str, Any]:
    """`floor` is the complementarity to reach."""
    monitor, units, tol = task.monitor, task.evaluator.scaling, task.tol
    options = {
        # Rows in large units are met closely in those units too.
        "constr_viol_tol": max(100 * tol / units.constraints.max(initial=1), tol / 1000, _TIGHTEST),
        "acceptable_tol": TOL_FACTOR * tol,
        "max_iter": min(max(monitor.max_iter - monitor.iterations, 0), 2**31 - 1),
        "max_wall_time": float(np.clip(monitor.seconds_left, 1e-9, 1e20)),
    }
    if units.scales_variables and monitor.iterations:
        options["kappa_d"] = _DAMPING
    if floor < tol:
        options["compl_inf_tol"] = floor
    return {**options, **_warm_options(task)} if task.warm else options


def complementarity_tol(task: Task, point: Point, least: float) -> float:
    """A complementarity that is small beside the scaled objective at `point`, or beside `least`.

    The miss of a set-point such as 300 K is far below the unit that we gave the objective.
    """
    if not task.evaluator.scaling.scales_variables:
        return task.tol
    size = 4 * max(abs(task.evaluator.values(point.x)[0]), least)
    return float(min(max(size * task.tol, _TIGHTEST), task.tol))


def constraint_bounds(task: Task) -> tuple[Array, Array]:
    """The rows' limits, opened where they would leave IPOPT no interior."""
    evaluator, pattern = task.evaluator, task.evaluator.pattern
    opening = task.tol * np.clip(1 / evaluator.scaling.constraints, 1e-6, 1e-2)
    slack = np.where(evaluator.lbg < evaluator.ubg, opening, 0.0)
    lower, upper = evaluator.lbg - slack, evaluator.ubg + slack
    free = (evaluator.lbx < evaluator.ubx)[pattern.columns]
    constant = np.bincount(pattern.rows[free], minlength=evaluator.m) == 0
    if constant.any():
        g = evaluator.values(task.start.x)[1]
        idle = constant & (g >= lower - task.tol) & (g <= upper + task.tol)
        lower[idle], upper[idle] = -np.inf, np.inf
    return lower, upper


def _warm_options(task: Task) -> dict[str, Any]:
    """Resume with a barrier that suits how far the start is from optimal."""
    error = kkt_residuals(task.evaluator, task.start).error
    barrier = float(np.clip(1e-3 * error, task.tol / 10, 1e-2))
    push = barrier if error > TOL_FACTOR * task.tol else 1e-6 * barrier
    pushed = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
    return {
        "warm_start_init_point": "yes",
        "mu_init": barrier,
        **{f"warm_start_{name}": push for name in pushed},
    }
