"""The skeletal algorithm as it is printed, in section 2.1.3 of the paper."""

from __future__ import annotations

import numpy as np

from ocp_ext.nlp.status import Status
from ocp_ext.plugins.filter_sqp.filter import Trial
from ocp_ext.plugins.filter_sqp.model import SqpStep
from ocp_ext.plugins.filter_sqp.restoration import restore
from ocp_ext.plugins.filter_sqp.search import Search
from ocp_ext.plugins.filter_sqp.subproblem import solve_subproblem

STOPPED = "The paper's stopping test held; it does not look at optimality."


def run_published(search: Search) -> tuple[Status, str]:
    """Iterate as printed. Returns why it stopped, and a remark.

    The paper leaves ε, η and the constant in γₖ open. Here all three are the tolerance.
    """
    tol = search.task.tol
    region = search.region
    if search.is_feasible(search.here):
        search.filter.add(search.here)
    while not (search.monitor.limit or region.collapsed):
        # Take QP steps. If even the first QP is infeasible, restore feasibility.
        here = search.here
        found = _inner_steps(search)
        if found is None:
            if search.is_feasible(here):
                region.radius /= 2
            elif stop := restore(search):
                return stop, ""
            else:
                search.filter.add(search.here)
            continue
        trial, step = found
        d = trial.x - here.x
        if trial.h < tol:
            # As printed, any rise in f would end the run too; we leave a rise to the filter.
            slow = abs(trial.f - here.f) <= tol / (search.monitor.iterations + 1)
            if slow or np.linalg.norm(d) < tol:
                search.move(trial, step)
                return Status.STALLED, STOPPED
        # The filter alone decides. The radius doubles if an accepted step reached it, and halves
        # after a rejection.
        if search.filter.accepts(trial) and search.is_usable(trial):
            search.filter.add(trial)
            region.radius *= 2 if region.length(here.x, d) >= 0.99 * region.radius else 1
            search.move(trial, step)
        else:
            search.record.events["rejections"] += 1
            search.monitor.iterations += 1
            region.shrink(here.x, d)
    return search.monitor.limit or Status.STALLED, ""


def _inner_steps(search: Search) -> tuple[Trial, SqpStep] | None:
    """Modification 4: QP steps that the filter does not see. None if the first QP is infeasible."""
    at = search.here
    guess = search.last
    taken: list[tuple[Trial, SqpStep]] = []
    for _ in range(search.options.inner_steps):
        step = solve_subproblem(search.model(at, guess.multipliers), search.step_bounds(at), guess)
        if step is None:
            # Step 4.4 goes back to the last point whose QP was feasible.
            taken = taken[:-1] or taken
            break
        guess = search.without_trust_region(at, step)
        at = search.take(at, step.d)
        taken.append((at, guess))
        ended = np.linalg.norm(step.d) < search.task.tol or search.monitor.limit
        if ended or len(taken) == search.options.inner_steps or not search.is_usable(at):
            break
        search.record.events["inner_steps"] += 1
    return taken[-1] if taken else None
