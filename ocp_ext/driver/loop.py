"""The driver's loop: run the plugin, check its point, and ask the rules what comes next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from ocp_ext.arrays import largest
from ocp_ext.driver import recovery, restarting, resuming
from ocp_ext.driver.arguments import Strategy
from ocp_ext.driver.conclusion import checked_result
from ocp_ext.driver.opening import opening
from ocp_ext.driver.state import Plan, Purpose, Run, SolveState, Start
from ocp_ext.driver.supervisor import MOST_GROWTH, Supervisor
from ocp_ext.errors import ModelError
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.optimality import NEARLY_FEASIBLE, TOL_FACTOR, kkt_residuals
from ocp_ext.nlp.problem import Nlp, Point
from ocp_ext.nlp.status import Status
from ocp_ext.nlp.validation import checked_instance
from ocp_ext.plugins.base import Outcome, Plugin, SolveOptions, Task
from ocp_ext.plugins.monitor import Monitor, Observer, rank
from ocp_ext.scaling.rescaling import (
    looser_objective_factor,
    smaller_function_factors,
    stricter_factors,
)
from ocp_ext.solution.checked_result import CheckedResult
from ocp_ext.transcription.nlp import OcpNlp

_LIMITS = (Status.MAX_ITERATIONS, Status.TIME_LIMIT)


def solve_nlp(
    nlp: Nlp,
    plugin: Plugin,
    options: SolveOptions,
    strategy: Strategy,
    *,
    may_change_plugin: bool,
    limit_is_per_start: bool,
) -> CheckedResult:
    """One solve of a program. `SolveState` explains the last two arguments."""
    with nlp.lock:
        given = nlp.instance(options.parameters)
        problem = Evaluator(nlp, plugin.narrow_bounds(nlp, checked_instance(nlp, given)))
        state = SolveState(
            plugin, options, problem, given.guess, may_change_plugin, limit_is_per_start
        )
        try:
            _run_until_done(state, *opening(state, strategy))
            if state.guess_error and not (state.solved or options.monitor.limit):
                raise state.guess_error  # which is more use than where a guess of ours led
            return checked_result(state)
        finally:
            problem.counters.boxes.clear_cache()


def _run_until_done(state: SolveState, first: Start, rules: Sequence[recovery.Rule]) -> None:
    """Make runs until no rule offers another, or a limit is reached."""
    monitor = state.options.monitor
    plan: Plan | None = first.plan()
    while plan is not None:
        run = _execute(state, plan)
        state.add(run)
        monitor.end_attempt(run.status)
        if not _limit_reached(state, run):
            plan = _next_plan(state, run, rules)
        elif any(earlier.start.purpose is Purpose.RESULT for earlier in state.runs):
            return
        else:
            # The result must be on the user's mesh, even if no iteration is left for it.
            plan = restarting.finish_from_guess(state, run) or restarting.direct_start(state).plan()


def _limit_reached(state: SolveState, run: Run) -> bool:
    monitor = state.options.monitor
    if monitor.limit is Status.MAX_ITERATIONS and state.limit_is_per_start:
        return monitor.seconds_left <= 0
    # A plugin may have a limit among its own options, which the monitor does not know.
    return monitor.limit is not None or run.status in _LIMITS


def _next_plan(state: SolveState, run: Run, rules: Sequence[recovery.Rule]) -> Plan | None:
    for rule in rules:
        try:
            plan = rule(state, run)
        except ModelError:
            if not any(earlier.start.purpose is Purpose.RESULT for earlier in state.runs):
                raise
            continue  # the model cannot be evaluated at that rule's start
        if plan is not None:
            return plan
    return None


def _execute(state: SolveState, plan: Plan) -> Run:
    """Run the plugin once, and check where it stops."""
    options = state.options
    monitor = options.monitor
    start = plan.start
    evaluator = plan.evaluator
    if state.runs and state.runs[-1].start is start:
        monitor.change_scaling(state.runs[-1].evaluator, evaluator)
    elif state.runs:
        monitor.new_start()
        if state.limit_is_per_start:
            monitor.max_iter = monitor.iterations + start.plugin.default_max_iter
        evaluator.use_central_differences(False)
    mesh = evaluator.nlp.details()["mesh"] if isinstance(evaluator.nlp, OcpNlp) else None
    monitor.begin_attempt(plan.reason, start.plugin.name, mesh)
    warm = bool(plan.point.lam_x.any() or plan.point.lam_g.any())
    by_program = options.cache.setdefault(Task, WeakKeyDictionary())
    cache = by_program.setdefault(evaluator.nlp, {}).setdefault(type(start.plugin), {})
    task = Task(evaluator, plan.point, warm, plan.tol, monitor, plan.memory, cache, start.stock)
    monitor.observer = supervisor = Supervisor(plan, monitor)
    outcome = start.plugin.run(task)
    supervisor.on_end(evaluator, outcome)
    monitor.observer = Observer()
    if supervisor.growth is not None:
        residuals = kkt_residuals(evaluator, outcome.point)
        run = Run(plan, evaluator, outcome, residuals, growth=supervisor.growth)
        if resuming.improves_without_end(state, run):
            return Run(plan, evaluator, replace(outcome, stop=Status.UNBOUNDED), residuals)
    else:
        run = _check(plan, outcome, monitor)
    return replace(run, gave_up=supervisor.gave_up, early_point=supervisor.early_point)


def _check(plan: Plan, outcome: Outcome, monitor: Monitor) -> Run:
    """Evaluate the plugin's point afresh, with scale factors that the point justifies."""
    start = plan.start
    evaluator = plan.evaluator
    if plan.before_growth is not None:
        # If the growth was only an excursion, the larger factors would flatter the result.
        earlier = plan.before_growth.evaluator
        if largest(earlier.to_solver(evaluator.to_user(outcome.point)).x) <= MOST_GROWTH:
            outcome = _rescaled(outcome, evaluator, earlier, monitor)
            evaluator = earlier
    evaluator.clear_cache()  # so that the check does not rest on the plugin's work
    if not monitor.limit:  # near the optimum they are central already, and a limit means haste
        evaluator.use_central_differences()
    if start.stock is None:
        outcome = replace(outcome, point=_last_or_best(evaluator, outcome, start.tol, monitor))
    residuals = kkt_residuals(evaluator, outcome.point)
    decrease = start.objective - residuals.f * evaluator.scaling.objective
    factors = None
    if outcome.stop is not Status.UNBOUNDED:
        if residuals.within(start.tol) and start.stock is not None:
            factors = smaller_function_factors(evaluator, outcome.point.x)
        elif residuals.within(start.tol):
            first = start.evaluator.scaling
            factors = stricter_factors(evaluator, outcome.point.x, first, decrease)
        elif residuals.violation <= NEARLY_FEASIBLE:
            factors = looser_objective_factor(evaluator.scaling, decrease)
    if factors is None:
        return Run(plan, evaluator, outcome, residuals)
    revised = evaluator.with_scaling(factors)
    outcome = _rescaled(outcome, evaluator, revised, monitor)
    return Run(plan, revised, outcome, kkt_residuals(revised, outcome.point), revised=True)


def _rescaled(outcome: Outcome, old: Evaluator, new: Evaluator, monitor: Monitor) -> Outcome:
    """The outcome in other scale factors, in which the plugin's memory is of no use."""
    monitor.change_scaling(old, new)
    return replace(outcome, point=new.to_solver(old.to_user(outcome.point)), memory=None)


def _last_or_best(evaluator: Evaluator, outcome: Outcome, tol: float, monitor: Monitor) -> Point:
    """The last point if it is nearly optimal, and otherwise the best that was seen."""
    last = replace(outcome.point, x=np.clip(outcome.point.x, evaluator.lbx, evaluator.ubx))
    residuals = kkt_residuals(evaluator, last)
    if monitor.best is None or residuals.error <= max(NEARLY_FEASIBLE, TOL_FACTOR * tol):
        return last
    best_residuals, best = monitor.best
    return best if rank(best_residuals) < rank(residuals) else last
