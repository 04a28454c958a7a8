"""One solve of an `Ocp`: Newton's method, repeated until the equalities at the ends are met."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, cast

import numpy as np

from ocp_ext.arrays import largest
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Outcome, Task
from ocp_ext.plugins.convex_active_set.newton import Newton, Step
from ocp_ext.plugins.convex_active_set.ocp_sweeps import OcpExpansion, OcpSweeps
from ocp_ext.plugins.convex_active_set.reduced import Admissible
from ocp_ext.solution.monitor import Monitor

_FIRST_PENALTY, _LAST_PENALTY = 100.0, 1e10
_MOST_ROUNDS = 60


def solve_ocp(task: Task, make: Callable[[Admissible, Monitor], Newton]) -> Outcome:
    evaluator, monitor = task.evaluator, task.monitor
    sweeps = OcpSweeps(evaluator, task.start)
    newton = make(sweeps.sets.admissible, monitor)
    newton.noise = 1e-13  # the objective is scaled
    steps: list[dict[str, Any]] = []
    point = task.start

    def observe(step: Step) -> None:
        nonlocal point
        if not np.isfinite(step.error):
            return
        point = cast(OcpExpansion, newton.expansion).point()
        if step.inner or not steps:  # a later round starts where the last one ended
            monitor.report(evaluator, point)
            steps.append({**asdict(step), "cost": monitor.history[-1].objective})

    control = task.start.x[sweeps.sets.variables] * sweeps.sets.units
    sweeps.penalty, gap = _FIRST_PENALTY, np.inf
    aim = max(task.tol, 1e-3) if sweeps.estimates.size else task.tol
    for _ in range(_MOST_ROUNDS):
        left = monitor.max_iter - monitor.iterations
        stop = newton.run(sweeps.simulate, control, aim, left, observe)
        if stop not in (Status.SUCCESS, Status.STALLED) or not sweeps.estimates.size:
            break
        end, control = cast(OcpExpansion, newton.expansion), newton.control
        before, gap = gap, largest(end.at.gaps)
        if gap <= task.tol and aim == task.tol:
            break
        sweeps.estimates = end.end_multipliers
        if gap > max(before / 20, task.tol):
            if sweeps.penalty >= _LAST_PENALTY:
                stop = Status.INFEASIBLE if gap > 1e3 * task.tol else Status.STALLED
                break
            sweeps.penalty *= 10
        aim = max(task.tol, min(aim / 10, gap / 100)) if gap > task.tol else task.tol
    else:
        stop = Status.STALLED
    details = {"steps": steps, "sweeps": newton.sweeps}
    return Outcome(point, stop, _remark(sweeps, stop), details)


def _remark(sweeps: OcpSweeps, stop: Status) -> str:
    if stop is not Status.EVALUATION_FAILED:
        return ""
    return (
        "The dynamics could not be solved with the guessed control, from "
        f"{sweeps.evaluator.nlp.row_name(sweeps.states.failed_at)} on. This plugin needs a guess "
        "with which the states exist, and algebraic equations of index 1; 'ipopt' does not."
    )
