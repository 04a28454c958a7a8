"""One solve of a nonlinear program: scale it, run the plugin, and check where it stopped."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ocp_ext.arrays import largest
from ocp_ext.errors import ModelError
from ocp_ext.nlp.box_function import ROUNDING
from ocp_ext.nlp.diagnosis import checked_instance, evaluable_start, evaluation_fault
from ocp_ext.nlp.differences import derivative_error
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, Nlp, Point
from ocp_ext.nlp.sampler import BoxSession
from ocp_ext.nlp.scaling import SLACK, Scaling
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Outcome, Plugin, Request, Task
from ocp_ext.solution.check import Residuals, measure, with_fixed_multipliers
from ocp_ext.solution.complaints import complaints
from ocp_ext.solution.monitor import NEARLY_FEASIBLE, Monitor, rank
from ocp_ext.solution.solution import Origin, Solution
from ocp_ext.solution.verdict import Finding

DEFAULT_TOL = 1e-8
_LOOSEST_UNASKED = 1e-4  # noise that the user did not declare excuses no more than this
# A claim of success that fails the check is resumed from there, in stricter terms.
_MOST_ROUNDS = 3
# Sound runs stay within a few hundred units; beyond a thousand, solvers crawl.
_MOST_GROWTH, _MOST_UNIT_CHANGES = 1024.0, 10
_RUNAWAY = 1e6  # scaled multipliers beyond this are no help to the next round
_BOTTOMLESS = -1e20  # a scaled objective below this has no minimum


def default_tolerance(nlp: Nlp, session: BoxSession | None = None) -> float:
    """No tighter than the accuracy of the model's derivatives."""
    floors, session = [DEFAULT_TOL], session or BoxSession()
    for part in nlp.compiled:
        for box in part.boxes:
            noise = session.noise(box)
            floor = 10 * (
                noise if box.jacobian else max(derivative_error(noise, True), DEFAULT_TOL)
            )
            floors.append(floor if box.noise_declared else min(floor, _LOOSEST_UNASKED))
        if part.foreign_differences:
            floors.append(10 * derivative_error(ROUNDING, central=False))
    return max(floors)


def solve_program(nlp: Nlp, plugin: Plugin, request: Request) -> Finding:
    instance = plugin.narrowed(nlp, checked_instance(nlp, nlp.instance(request.parameters)))
    unscaled = Evaluator(nlp, instance)
    try:
        return _solve(unscaled, plugin, request)
    finally:
        unscaled.ledger.boxes.forget()


def _solve(unscaled: Evaluator, plugin: Plugin, request: Request) -> Finding:
    monitor = request.monitor
    evaluator, point, memory = _beginning(unscaled, request.start)
    aim = tol = request.tol or default_tolerance(evaluator.nlp, evaluator.ledger.boxes)
    remarks = [
        f"The black box {box.name!r} has noise of up to {noise:.0e}, and tol is {tol:.0e}."
        for box, noise in evaluator.ledger.boxes.measured_noise.items()
        if noise > ROUNDING
    ]
    resume: Point | None = None
    for _ in range(_MOST_ROUNDS):
        start, resume = resume or point, None
        warm = bool(start.lam_x.any() or start.lam_g.any())
        task = Task(evaluator, start, warm, aim, monitor, memory, request.cache)
        evaluator, outcome = _run_in_growing_units(plugin, task)
        remarks.append(outcome.remark)
        evaluator.forget()  # so that the check does not rest on the plugin's work
        evaluator.sharpen()
        point, memory = _settled(evaluator, outcome, tol, request), outcome.memory
        residuals = measure(evaluator, point)
        if outcome.stop is Status.UNBOUNDED:
            break
        if residuals.within(tol):
            units = evaluator.nlp.rescaling(evaluator, point.x)
        else:
            units = _justified_by_the_fall(evaluator, residuals, monitor)
        if units is not None:
            raw, evaluator = evaluator.to_user(point), evaluator.with_scaling(units)
            point, memory, monitor.best = evaluator.to_solver(raw), None, None
            residuals = measure(evaluator, point)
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
    if not residuals.within(tol):
        if residuals.f < _BOTTOMLESS and residuals.violation <= NEARLY_FEASIBLE:
            stop = Status.UNBOUNDED
        if fault := evaluation_fault(evaluator, point.x):
            remarks.append(f"There, {fault}")
        else:
            remarks += [complaints(evaluator, point, tol, stop), evaluator.ledger.boxes.last_fault]
    nlp, instance, (f, g) = evaluator.nlp, evaluator.instance, evaluator.values(point.x)
    point, g = nlp.outward(evaluator.to_user(point), g * evaluator.scaling.rows[1:], instance)
    return Finding(
        point,
        evaluator.user_objective(f),
        g,
        residuals.user_violation,
        residuals.violation,
        residuals.optimality,
        tol,
        stop,
        " ".join(dict.fromkeys(filter(None, remarks))),
        evaluator.ledger.counts(),
        {**nlp.details(), **outcome.details},
        Origin(nlp, instance, evaluator.scaling, memory),
        evaluator.ledger.seconds,
    )


def _run_in_growing_units(plugin: Plugin, task: Task) -> tuple[Evaluator, Outcome]:
    """Run the plugin, and resume it in larger units wherever an iterate outgrows them.

    A reaction that is all but off at the guess gives its product a unit that is far too small.
    """
    first, monitor = task.evaluator, task.monitor
    chosen = bool((first.scaling.variables != 1).any())  # a program without units is left so
    most = _MOST_GROWTH * max(largest(task.start.x), 1.0) if chosen else np.inf
    for changes in range(_MOST_UNIT_CHANGES + 1):
        monitor.most_growth = most if changes < _MOST_UNIT_CHANGES else np.inf
        monitor.restart()
        outcome, evaluator = plugin.run(task), task.evaluator
        outgrown, monitor.outgrown = monitor.outgrown, None
        if outgrown is None:
            break
        x, units = outgrown
        start = Point(x / units.variables, np.zeros(first.n), np.zeros(first.m))
        larger = evaluator.with_scaling(units)
        monitor.change_units(evaluator, larger)
        task = replace(task, evaluator=larger, start=start, warm=False, memory=None)
    point = first.to_solver(evaluator.to_user(outcome.point))
    if evaluator is first or largest(point.x) > most:
        return evaluator, outcome
    # The growth was only an excursion, and the larger units would flatter the result.
    monitor.change_units(evaluator, first)
    return first, replace(outcome, point=point, memory=None)


def _justified_by_the_fall(
    evaluator: Evaluator, residuals: Residuals, monitor: Monitor
) -> Scaling | None:
    """A larger unit for an objective that was magnified at a flat start, and then fell far."""
    units = evaluator.scaling
    if not monitor.history or residuals.violation > NEARLY_FEASIBLE:
        return None
    fall = abs(evaluator.user_objective(residuals.f) - monitor.history[0].objective)
    unit = min(fall / SLACK, 1.0)
    return (
        Scaling(units.variables, np.append(unit, units.rows[1:]))
        if unit > SLACK * units.rows[0]
        else None
    )


def _beginning(unscaled: Evaluator, earlier: Solution | None) -> tuple[Evaluator, Point, Any]:
    """The scaled evaluator, the scaled start, and what the plugin learned before."""
    nlp, instance = unscaled.nlp, unscaled.instance
    source = None if earlier is None else earlier._source
    own = source if isinstance(source, Origin) and source.nlp is nlp else None
    point = _given_start(nlp, instance, earlier, own is not None)
    x = np.clip(point.x, instance.lbx, instance.ubx)
    if not np.isfinite(x).all():
        raise ModelError("The start holds NaN. Give another, or none.")
    if own is not None:
        evaluator = unscaled.with_scaling(own.scaling)
        x = evaluable_start(evaluator, x / own.scaling.variables) * own.scaling.variables
    else:
        # Units come from the model's own guess where possible, so that a start does not move them.
        usable = earlier is not None and evaluation_fault(unscaled, instance.guess) is None
        scaling = nlp.scaling(unscaled, instance.guess) if usable else None
        x = evaluable_start(unscaled, x)
        evaluator = unscaled.with_scaling(scaling or nlp.scaling(unscaled, x))
    multipliers = np.nan_to_num(point.lam_x), np.nan_to_num(point.lam_g)
    return evaluator, evaluator.to_solver(Point(x, *multipliers)), own and own.memory


def _given_start(nlp: Nlp, instance: Instance, earlier: Solution | None, own: bool) -> Point:
    if earlier is None:
        return Point(instance.guess, *(instance.multipliers or (np.zeros(nlp.n), np.zeros(nlp.m))))
    if own:
        return nlp.inward(earlier._point, instance)
    return nlp.start_from(earlier._point, earlier._reading, instance)


def _settled(evaluator: Evaluator, outcome: Outcome, tol: float, request: Request) -> Point:
    """The last point if it is nearly optimal, and otherwise the best that was seen."""
    last, best = outcome.point, request.monitor.best
    last = Point(np.clip(last.x, evaluator.lbx, evaluator.ubx), last.lam_x, last.lam_g)
    residuals = measure(evaluator, last)
    if best is None or residuals.error <= max(NEARLY_FEASIBLE, 10 * tol):
        return last
    return best[1] if rank(best[0]) < rank(residuals) else last
