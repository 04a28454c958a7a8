"""One solve of an `Ocp`: Newton's method, repeated until the equalities at the ends are met."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ocp_ext.arrays import largest
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Outcome, Task
from ocp_ext.plugins.convex_active_set.newton import Newton, Step
from ocp_ext.plugins.convex_active_set.ocp_roles import Refusal, Roles
from ocp_ext.plugins.convex_active_set.ocp_states import SOLVED, simulate
from ocp_ext.plugins.convex_active_set.ocp_sweeps import OcpExpansion, OcpSweeps
from ocp_ext.plugins.convex_active_set.reduced import Admissible
from ocp_ext.solution.monitor import Monitor

_FIRST_PENALTY, _LAST_PENALTY = 100.0, 1e10
_MOST_ROUNDS = 60


def solve_ocp(task: Task, make: Callable[[Admissible, Monitor], Newton]) -> Outcome:
    evaluator, monitor, start, tol = task.evaluator, task.monitor, task.start, task.tol
    sweeps = OcpSweeps(evaluator, Roles(evaluator), start, _FIRST_PENALTY)
    here = OcpExpansion(
        sweeps, sweeps.admissible(start.x), start.lam_g[sweeps.roles.equations], None
    )
    if np.isnan(here.error):
        raise Refusal(
            "at the guess, moved into its sets, the equations do not determine the states and "
            "algebraic quantities. They must be smooth there, and of index 1. Give another guess, "
            "or use 'ipopt'."
        )
    # One solve may run the plugin again in stricter terms; its record goes on across those runs.
    records = task.cache.setdefault(Step, WeakKeyDictionary())
    steps: list[dict[str, Any]] = records.setdefault(monitor, [])
    sweeps.count += steps[-1]["sweeps"] if steps else 0

    def observe(step: Step) -> None:
        monitor.report(evaluator, here.point())
        steps.append(step.record(monitor.history[-1].objective, here.error, here.sweeps.count))

    observe(Step())
    aim, gap = max(tol, 1e-3) if here.gaps.size else tol, np.inf
    for _ in range(_MOST_ROUNDS):
        sweeps, cut = here.sweeps, here.cut()
        newton = make(sweeps.sets.admissible, monitor)
        iterates = newton.iterate(here, aim)
        while cut is None and (found := next(iterates, None)):
            here, step = found
            observe(step)
            cut = here.cut()
        if cut is not None:
            here, aim, gap = cut, max(aim, 1e-3), np.inf
            continue
        stop = newton.stop
        if stop is Status.STALLED and (restored := _restored(here)) is not None:
            here = restored
            observe(Step(safeguards=("states simulated",)))
            continue
        before, gap = gap, largest(here.gaps)
        if stop is not Status.SUCCESS or (gap <= tol and aim == tol):
            break
        if gap > max(before / 20, tol):
            if sweeps.penalty >= _LAST_PENALTY:
                stop = Status.INFEASIBLE if gap > 1e3 * tol else Status.STALLED
                break
            sweeps.penalty *= 10
        sweeps.estimates = here.end_multipliers
        here = OcpExpansion(sweeps, here.x, here.lam, here.weights)
        aim = max(tol, min(aim / 10, gap / 100))
    else:
        stop = Status.STALLED
    return Outcome(here.point(), stop, details={"steps": steps, "sweeps": here.sweeps.count})


def _restored(here: OcpExpansion) -> OcpExpansion | None:
    """The same control with its true states, for where the linearised dynamics mislead."""
    sweeps = here.sweeps
    if largest(here.defects) <= SOLVED:
        return None
    x = simulate(sweeps.evaluator, sweeps.roles, here.x)
    there = None if x is None else OcpExpansion(sweeps, x, np.zeros_like(here.lam), here.weights)
    return None if there is None or np.isnan(there.error) else there
