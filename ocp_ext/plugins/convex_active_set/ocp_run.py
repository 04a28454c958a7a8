"""One solve of an `Ocp`: Newton's method, repeated until the equalities at the ends are met."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ocp_ext.arrays import largest
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Outcome, Task
from ocp_ext.plugins.convex_active_set.newton import Newton, Step
from ocp_ext.plugins.convex_active_set.ocp_roles import Refusal, Roles
from ocp_ext.plugins.convex_active_set.ocp_states import SOLVED, simulate
from ocp_ext.plugins.convex_active_set.ocp_sweeps import OcpExpansion, OcpSweeps
from ocp_ext.plugins.convex_active_set.reduced import Admissible
from ocp_ext.plugins.monitor import Monitor

_FIRST_PENALTY, _LAST_PENALTY = 100.0, 1e10
_FIRST_AIM = 1e-3  # while there are gaps to close
_MOST_ROUNDS = 60
# The pieces of a cut horizon do not meet if the control is too weak to hold the state near its
# guess. So many steps that leave them this far apart are taken to show that. The whole horizon
# then gets twice as many.
_PATIENCE, _APART = 15, 1e-2


class OcpRun:
    """The outer loop of the augmented Lagrangian, which also cuts and rejoins the horizon."""

    def __init__(self, task: Task, make: Callable[[Admissible, Monitor], Newton]) -> None:
        self._task, self._make, start = task, make, task.start
        self._whole = Roles(task.evaluator)
        sweeps = OcpSweeps(task.evaluator, self._whole, start, _FIRST_PENALTY)
        lam = start.lam_g[self._whole.equations]
        self._adopt(OcpExpansion(sweeps, sweeps.admissible(start.x), lam, None))
        if np.isnan(self._here.error):
            raise Refusal(
                "at the guess, moved into its sets, the equations do not determine the states and "
                "algebraic quantities. They must be smooth there, and of index 1. Give another "
                "guess, or use 'ipopt'."
            )
        self._steps: list[dict[str, Any]] = task.monitor.notes.setdefault(Step, [])
        sweeps.count += self._steps[-1]["sweeps"] if self._steps else 0
        self._rejoined = False
        self._set_aside: OcpExpansion | None = None

    def run(self) -> Outcome:
        self._observe(Step())
        for _ in range(_MOST_ROUNDS):
            if stop := self._round():
                break
        details = {"steps": self._steps, "sweeps": self._here.sweeps.count}
        return Outcome(self._here.point(), stop or Status.STALLED, details=details)

    def _adopt(self, here: OcpExpansion) -> None:
        """Go on from an iterate whose gaps are not those of the last."""
        self._here, self._gap, self._trying = here, np.inf, 0
        self._aim = max(self._task.tol, _FIRST_AIM if here.gaps.size else 0.0)

    def _observe(self, step: Step) -> None:
        here, monitor = self._here, self._task.monitor
        monitor.report(self._task.evaluator, here.point())
        objective = monitor.history[-1].objective
        self._steps.append(step.record(objective, here.error, here.sweeps.count))

    def _round(self) -> Status | None:
        """Newton's method with the estimates at hand. None if another round is to follow."""
        if self._cut():
            return None
        newton = self._make(self._here.sweeps.sets.admissible, self._task.monitor)
        for self._here, step in newton.iterate(self._here, self._aim):  # noqa: B020
            self._observe(step)
            here = self._here
            apart = max(largest(here.gaps), largest(here.defects)) > _APART
            self._trying += apart or self._set_aside is not None
            if self._trying >= _PATIENCE * (2 if self._set_aside else 1) and self._switch():
                return None
            if self._cut():
                return None
        if newton.stop is Status.STALLED and (self._restore() or self._switch()):
            return None
        return self._tighten() if newton.stop is Status.SUCCESS else newton.stop

    def _tighten(self) -> Status | None:
        """Update the multipliers of the gaps, and raise their penalty if they close slowly."""
        here, tol = self._here, self._task.tol
        sweeps, gap = here.sweeps, largest(here.gaps)
        if gap <= tol and self._aim == tol:
            return Status.SUCCESS
        if gap > max(self._gap / 20, tol):
            if sweeps.penalty >= _LAST_PENALTY:
                if self._switch():
                    return None
                return Status.INFEASIBLE if gap > 1e3 * tol else Status.STALLED
            sweeps.penalty *= 10
        sweeps.estimates = here.end_multipliers
        self._here = OcpExpansion(sweeps, here.x, here.lam, here.weights)
        self._gap, self._aim = gap, max(tol, min(self._aim / 10, gap / 100))
        return None

    def _cut(self) -> bool:
        """Cut the horizon into more pieces, if its dynamics are too unstable for those it has."""
        here = self._here
        if self._set_aside or not (edges := here.unstable_edges()).size:
            return False
        roles = here.sweeps.roles.cut_at(edges)
        if there := here.recast(roles, here.point(), here.sweeps.penalty):
            self._adopt(there)
        return there is not None

    def _switch(self) -> bool:
        return self._resume() or self._rejoin()

    def _rejoin(self) -> bool:
        """Set the cuts aside, once, for the true states of the starting control."""
        here, evaluator = self._here, self._task.evaluator
        if here.sweeps.roles is self._whole or self._rejoined:
            return False
        self._rejoined = True
        x = simulate(evaluator, self._whole, here.sweeps.admissible(self._task.start.x))
        if x is None:
            return False
        point = Point(x, np.zeros(evaluator.n), np.zeros(evaluator.m))
        if there := here.recast(self._whole, point, _FIRST_PENALTY):
            self._set_aside = here
            self._adopt(there)
            self._observe(Step(safeguards=("states simulated",)))
        return there is not None

    def _resume(self) -> bool:
        """Go back to the cuts that were set aside."""
        there, self._set_aside = self._set_aside, None
        if there is not None:
            there.sweeps.count = self._here.sweeps.count
            self._adopt(there)
        return there is not None

    def _restore(self) -> bool:
        """The same control with its true states, for where the linearised dynamics mislead."""
        here, sweeps = self._here, self._here.sweeps
        if largest(here.defects) <= SOLVED:
            return False
        if (x := simulate(sweeps.evaluator, sweeps.roles, here.x)) is None:
            return False
        there = OcpExpansion(sweeps, x, np.zeros_like(here.lam), here.weights)
        if np.isnan(there.error):
            return False
        self._here = there
        self._observe(Step(safeguards=("states simulated",)))
        return True
