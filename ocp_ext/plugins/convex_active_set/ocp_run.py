"""One solve of an `Ocp`: Newton's method, repeated until the equalities at the ends are met.

The residuals c of those equalities, the gaps, join the cost as the augmented Lagrangian
μᵀc + ρ/2 |c|². After each round the estimates μ become μ + ρ c, and ρ grows if c fell slowly.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp_ext.arrays import largest
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Outcome, Task
from ocp_ext.plugins.convex_active_set.newton import Newton, StepRecord
from ocp_ext.plugins.convex_active_set.ocp_roles import RefusalError, Roles
from ocp_ext.plugins.convex_active_set.ocp_states import SOLVED, simulate
from ocp_ext.plugins.convex_active_set.ocp_sweeps import OcpExpansion, OcpSweeps
from ocp_ext.plugins.convex_active_set.reduced import AdmissibleSet
from ocp_ext.plugins.monitor import Monitor


@dataclass(frozen=True)
class _Rounds:
    """The schedule of the augmented Lagrangian."""

    # The penalty ρ starts mild, since it worsens the conditioning that conjugate gradients see.
    first_penalty: float = 100.0
    # Gaps that are still open at this penalty cannot be closed.
    last_penalty: float = 1e10
    # The first round's tolerance. While there are gaps, a tighter one is wasted on wrong estimates.
    first_aim: float = 1e-3
    # Each round must divide the gaps by this, or the penalty grows tenfold.
    gap_reduction: float = 20.0
    most: int = 60


@dataclass(frozen=True)
class _Cuts:
    """When a cut horizon is given up. Its pieces do not meet if the control is too weak."""

    # So many steps that leave the pieces this far apart are taken to show that. The whole horizon
    # then gets twice as many.
    patience: int = 15
    apart: float = 1e-2


_ROUNDS = _Rounds()
_CUTS = _Cuts()


class OcpRun:
    """The outer loop of the augmented Lagrangian, which also cuts and rejoins the horizon."""

    def __init__(self, task: Task, make_newton: Callable[[AdmissibleSet, Monitor], Newton]) -> None:
        self._task = task
        self._make_newton = make_newton
        start = task.start
        self._whole = Roles(task.evaluator)
        sweeps = OcpSweeps(task.evaluator, self._whole, start, _ROUNDS.first_penalty)
        lam = start.lam_g[self._whole.equations]
        self._adopt(OcpExpansion(sweeps, sweeps.admissible(start.x), lam, None))
        if np.isnan(self._here.error):
            raise RefusalError(
                "at the guess, moved into its sets, the equations do not determine the states and "
                "algebraic quantities. They must be smooth there, and of index 1. Give another "
                "guess, or use 'ipopt'."
            )
        self._steps: list[dict[str, Any]] = task.monitor.notes.setdefault(StepRecord, [])
        sweeps.count += self._steps[-1]["sweeps"] if self._steps else 0
        self._rejoined = False
        self._set_aside: OcpExpansion | None = None

    def run(self) -> Outcome:
        """Take rounds until one of them ends the run."""
        self._report(StepRecord())
        for _ in range(_ROUNDS.most):
            if stop := self._round():
                break
        details = {"steps": self._steps, "sweeps": self._here.sweeps.count}
        return Outcome(self._here.point(), stop or Status.STALLED, details=details)

    def _adopt(self, here: OcpExpansion) -> None:
        """Go on from an iterate whose gaps are not those of the last."""
        self._here = here
        self._gap = np.inf
        self._fruitless_steps = 0
        self._aim = max(self._task.tol, _ROUNDS.first_aim if here.gaps.size else 0.0)

    def _report(self, step: StepRecord) -> None:
        here = self._here
        monitor = self._task.monitor
        monitor.report(self._task.evaluator, here.point())
        objective = monitor.history[-1].objective
        self._steps.append(step.record(objective, here.error, here.sweeps.count))

    def _round(self) -> Status | None:
        """Newton's method with the estimates at hand. None if another round is to follow."""
        if self._cut():
            return None
        newton = self._make_newton(self._here.sweeps.sets.admissible, self._task.monitor)
        for here, step in newton.iterate(self._here, self._aim):
            self._here = here
            self._report(step)
            apart = max(largest(here.gaps), largest(here.defects)) > _CUTS.apart
            self._fruitless_steps += apart or self._set_aside is not None
            if (
                self._fruitless_steps >= _CUTS.patience * (2 if self._set_aside else 1)
                and self._switch()
            ):
                return None
            if self._cut():
                return None
        if newton.stop is Status.STALLED and (self._restore() or self._switch()):
            return None
        return self._tighten() if newton.stop is Status.SUCCESS else newton.stop

    def _tighten(self) -> Status | None:
        """Update the multipliers of the gaps, and raise their penalty if they close slowly."""
        here = self._here
        tol = self._task.tol
        sweeps = here.sweeps
        gap = largest(here.gaps)
        if gap <= tol and self._aim == tol:
            return Status.SUCCESS
        if gap > max(self._gap / _ROUNDS.gap_reduction, tol):
            if sweeps.penalty >= _ROUNDS.last_penalty:
                if self._switch():
                    return None
                return Status.INFEASIBLE if gap > 1e3 * tol else Status.STALLED
            sweeps.penalty *= 10
        sweeps.estimates = here.end_multipliers
        self._here = OcpExpansion(sweeps, here.x, here.lam, here.weights)
        self._gap = gap
        self._aim = max(tol, min(self._aim / 10, gap / 100))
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
        """Change between the cut and the whole horizon, if the other is still to be tried."""
        return self._resume() or self._rejoin()

    def _rejoin(self) -> bool:
        """Set the cuts aside, once, for the true states of the starting control."""
        here = self._here
        evaluator = self._task.evaluator
        if here.sweeps.roles is self._whole or self._rejoined:
            return False
        self._rejoined = True
        x = simulate(evaluator, self._whole, here.sweeps.admissible(self._task.start.x))
        if x is None:
            return False
        point = Point(x, np.zeros(evaluator.n), np.zeros(evaluator.m))
        if there := here.recast(self._whole, point, _ROUNDS.first_penalty):
            self._set_aside = here
            self._adopt(there)
            self._report(StepRecord(safeguards=("states simulated",)))
        return there is not None

    def _resume(self) -> bool:
        """Go back to the cuts that were set aside."""
        there = self._set_aside
        self._set_aside = None
        if there is not None:
            there.sweeps.count = self._here.sweeps.count
            self._adopt(there)
        return there is not None

    def _restore(self) -> bool:
        """Simulate the present control's true states, for where linearised dynamics mislead."""
        here = self._here
        sweeps = self._here.sweeps
        if largest(here.defects) <= SOLVED:
            return False
        if (x := simulate(sweeps.evaluator, sweeps.roles, here.x)) is None:
            return False
        there = OcpExpansion(sweeps, x, np.zeros_like(here.lam), here.weights)
        if np.isnan(there.error):
            return False
        self._here = there
        self._report(StepRecord(safeguards=("states simulated",)))
        return True
