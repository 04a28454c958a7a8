"""Chooses which run gives the result of a solve, and says in the user's terms how it ended."""

from __future__ import annotations

import numpy as np

from ocp_ext.driver.diagnostics import describe_failure
from ocp_ext.driver.mesh_improvement import accuracy_of
from ocp_ext.driver.state import Purpose, Run, SolveState
from ocp_ext.nlp.blackbox.function import ROUNDING
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.optimality import (
    NEARLY_FEASIBLE,
    UNBOUNDED_SIZE,
    kkt_residuals,
    with_fixed_multipliers,
)
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.status import Status
from ocp_ext.nlp.validation import evaluation_fault
from ocp_ext.plugins.warm_barrier import WarmBarrier
from ocp_ext.solution.checked_result import CheckedResult
from ocp_ext.solution.context import SolveContext
from ocp_ext.solution.records import ScaleFactors


def checked_result(state: SolveState) -> CheckedResult:
    """The result of a solve whose loop has ended."""
    run = _chosen_run(state)
    evaluator = run.evaluator
    residuals = run.residuals
    tol = run.start.tol
    if run is not state.runs[-1]:
        evaluator.clear_cache()  # the black boxes are audited at the last point that they saw
        monitor = state.options.monitor
        monitor.restart()  # and the history ends at the result
        objective = evaluator.user_objective(residuals.f)
        monitor.record(objective, residuals.user_violation, residuals.optimality)
    point = with_fixed_multipliers(evaluator, run.outcome.point)
    stop = _stop(state, run)
    boxes = evaluator.counters.boxes
    remarks = [
        f"The black box {box.name!r} has noise of up to {noise:.0e}, and tol is {tol:.0e}."
        for box, noise in boxes.measured_noise.items()
        if noise > ROUNDING
    ]
    remarks += [earlier.outcome.remark for earlier in state.runs if earlier.start is run.start]
    evaluator.derivatives(point.x)
    if box_fault := boxes.audit(thorough=not residuals.within(tol)):
        remarks.append(box_fault)
    elif not residuals.within(tol):
        if residuals.f < -UNBOUNDED_SIZE and residuals.violation <= NEARLY_FEASIBLE:
            stop = Status.UNBOUNDED
        if fault := evaluation_fault(evaluator, point.x):
            remarks.append(f"There, {fault}")
        else:
            remarks += [describe_failure(evaluator, point, tol, stop), boxes.last_fault]
    if not run.passes and (count := len(state.options.monitor.attempts)) > 1:
        remarks.append(f"It made {count} attempts, which solution.attempts lists.")
    accuracy = accuracy_of(state, run) if run.passes else None
    nlp = evaluator.nlp
    instance = evaluator.instance
    violation = residuals.user_violation
    if (
        run.start.stock is not None
    ):  # its check had relaxed bounds, and the report has the true ones
        instance = state.problem.instance
        violation = kkt_residuals(state.problem, run.point).user_violation
    f, g = evaluator.values(point.x)
    point, g = nlp.postsolve(evaluator.to_user(point), g * evaluator.scaling.constraints, instance)
    return CheckedResult(
        point=point,
        objective=nlp.reported_objective(evaluator.user_objective(f), point, instance),
        g=g,
        violation=violation,
        scaled_violation=residuals.violation,
        optimality=residuals.optimality,
        tol=tol,
        stop=stop,
        remark=" ".join(dict.fromkeys(filter(None, remarks))),
        evaluations=evaluator.counters.counts(),
        details={**nlp.details(), **run.outcome.details},
        source=SolveContext(nlp, instance, evaluator.scaling, run.outcome.memory),
        model_seconds=evaluator.counters.seconds,
        scale_factors=_scale_factors(evaluator),
        reliable=box_fault is None,
        plugin=_plugin_name(state, run),
        accuracy=accuracy,
    )


def _chosen_run(state: SolveState) -> Run:
    """A run that passed; or else the end of the first chain that came to a verdict of its own."""
    if state.solved is not None:
        return state.solved
    for run in state.runs:
        if run.passes and run.start.stock is not None:
            return run
    ends = {run.start: run for run in state.runs if run.start.purpose is Purpose.RESULT}
    verdicts = [run for run in ends.values() if not run.gave_up]
    return (verdicts or list(ends.values()))[0]


def _plugin_name(state: SolveState, run: Run) -> str:
    """A name that `solve` takes. The warm barrier method only stands in for the solve's plugin."""
    plugin = run.start.plugin
    return (state.plugin if isinstance(plugin, WarmBarrier) else plugin).name


def _stop(state: SolveState, run: Run) -> Status:
    """Why the solve ended: a limit, if that cut the chosen run's chain short."""
    unfinished = run.outcome.stop is Status.SUCCESS or run.gave_up or run.growth is not None
    limit = state.options.monitor.limit
    return limit if limit and unfinished else run.outcome.stop


def _scale_factors(evaluator: Evaluator) -> ScaleFactors:
    scaling = evaluator.scaling
    nlp = evaluator.nlp
    # `postsolve` numbers multipliers as the user does, so it can number the factors too. It gives
    # zero for a constraint that became a bound, and such a one has no factor of its own.
    zeros = np.zeros(nlp.n)
    carrier = Point(zeros, zeros, scaling.constraints)
    constraints = nlp.postsolve(carrier, scaling.constraints, evaluator.instance)[0].lam_g
    return ScaleFactors(
        scaling.objective,
        scaling.variables.copy(),
        np.where(constraints == 0, 1.0, constraints),
        {name: scaling.variables[entries] for name, entries in nlp.named_variables().items()},
    )
