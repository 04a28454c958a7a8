"""Runs a plugin until its point passes the check, in units that the point justifies."""

from __future__ import annotations

import numpy as np

from ocp_ext.arrays import largest
from ocp_ext.driver.diagnostics import describe_failure
from ocp_ext.driver.initial_point import default_tolerance, initial_point
from ocp_ext.driver.rescaling import looser_units, run_in_growing_units, stricter_units
from ocp_ext.nlp.blackbox.function import ROUNDING
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.optimality import kkt_residuals, with_fixed_multipliers
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.status import Status
from ocp_ext.nlp.validation import evaluation_fault
from ocp_ext.plugins.base import Outcome, Plugin, SolveOptions, Task
from ocp_ext.plugins.monitor import NEARLY_FEASIBLE, rank
from ocp_ext.solution.checked_result import CheckedResult
from ocp_ext.solution.solution import SolveContext

# A claim of success that fails the check is resumed from there, in stricter terms.
_MOST_ROUNDS = 3
_RUNAWAY = 1e6  # scaled multipliers beyond this are no help to the next round
UNBOUNDED_OBJECTIVE = -1e20  # a scaled objective below this has no minimum


def solve_in_rounds(unscaled: Evaluator, plugin: Plugin, request: SolveOptions) -> CheckedResult:
    monitor = request.monitor
    evaluator, point, memory = initial_point(unscaled, request.start)
    aim = tol = request.tol or default_tolerance(evaluator.nlp, evaluator.counters.boxes)
    remarks = [
        f"The black box {box.name!r} has noise of up to {noise:.0e}, and tol is {tol:.0e}."
        for box, noise in evaluator.counters.boxes.measured_noise.items()
        if noise > ROUNDING
    ]
    first_units, first_f = evaluator.scaling, _objective(evaluator, point)
    resume: Point | None = None
    for _ in range(_MOST_ROUNDS):
        start, resume = resume or point, None
        warm = bool(start.lam_x.any() or start.lam_g.any())
        task = Task(evaluator, start, warm, aim, monitor, memory, request.cache)
        evaluator, outcome = run_in_growing_units(plugin, task)
        remarks.append(outcome.remark)
        evaluator.clear_cache()  # so that the check does not rest on the plugin's work
        if not monitor.limit:  # near the optimum it is sharp already, and a limit means haste
            evaluator.use_central_differences()
        point, memory = _settled(evaluator, outcome, tol, request), outcome.memory
        residuals = kkt_residuals(evaluator, point)
        if outcome.stop is Status.UNBOUNDED:
            break
        units, fall = None, first_f - _objective(evaluator, point)
        if residuals.within(tol):
            units = stricter_units(evaluator, point.x, first_units, fall)
        elif residuals.violation <= NEARLY_FEASIBLE:
            units = looser_units(evaluator.scaling, fall)
        if units is not None:
            old, evaluator = evaluator, evaluator.with_scaling(units)
            point, memory = evaluator.to_solver(old.to_user(point)), None
            residuals = kkt_residuals(evaluator, point)
            if not residuals.within(tol):
                monitor.change_scaling(old, evaluator)
        elif outcome.stop is Status.SUCCESS:
            aim = max(aim / 100, 1e-14)
            if largest(point.lam_g) > _RUNAWAY:
                resume = Point(point.x, np.zeros(evaluator.n), np.zeros(evaluator.m))
        else:
            break
        if residuals.within(tol) or monitor.limit:
            break
    stop = (monitor.limit or outcome.stop) if outcome.stop is Status.SUCCESS else outcome.stop
    point = with_fixed_multipliers(evaluator, point)
    boxes = evaluator.counters.boxes
    if box_fault := boxes.audit(thorough=not residuals.within(tol)):
        remarks.append(box_fault)
    elif not residuals.within(tol):
        if residuals.f < UNBOUNDED_OBJECTIVE and residuals.violation <= NEARLY_FEASIBLE:
            stop = Status.UNBOUNDED
        if fault := evaluation_fault(evaluator, point.x):
            remarks.append(f"There, {fault}")
        else:
            remarks += [describe_failure(evaluator, point, tol, stop), boxes.last_fault]
    nlp, instance, (f, g) = evaluator.nlp, evaluator.instance, evaluator.values(point.x)
    point, g = nlp.postsolve(evaluator.to_user(point), g * evaluator.scaling.constraints, instance)
    return CheckedResult(
        point,
        evaluator.user_objective(f),
        g,
        residuals.user_violation,
        residuals.violation,
        residuals.optimality,
        tol,
        stop,
        " ".join(dict.fromkeys(filter(None, remarks))),
        details={**nlp.details(), **outcome.details},
        source=SolveContext(nlp, instance, evaluator.scaling, memory),
        reliable=box_fault is None,
    )


def _objective(evaluator: Evaluator, point: Point) -> float:
    """In the user's units, but as it is minimised."""
    return float(evaluator.values(point.x)[0] * evaluator.scaling.objective)


def _settled(evaluator: Evaluator, outcome: Outcome, tol: float, request: SolveOptions) -> Point:
    """The last point if it is nearly optimal, and otherwise the best that was seen."""
    last, best = outcome.point, request.monitor.best
    last = Point(np.clip(last.x, evaluator.lbx, evaluator.ubx), last.lam_x, last.lam_g)
    residuals = kkt_residuals(evaluator, last)
    if best is None or residuals.error <= max(NEARLY_FEASIBLE, 10 * tol):
        return last
    return best[1] if rank(best[0]) < rank(residuals) else last
