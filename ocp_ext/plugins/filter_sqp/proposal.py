"""Chooses the step that the main phase tries.

If the linearised constraints cannot be met within the trust region, an LP finds the share of the
violation that a step can remove, and the subproblem is relaxed to ask for less than that.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp_ext.arrays import largest
from ocp_ext.plugins.filter_sqp.convexified import attainable_share
from ocp_ext.plugins.filter_sqp.model import QuadraticModel, SqpStep, StepBounds
from ocp_ext.plugins.filter_sqp.search import Search
from ocp_ext.plugins.filter_sqp.subproblem import (
    active_set_step,
    along_negative_curvature,
    qp_step,
)
from ocp_ext.plugins.filter_sqp.trust_region import Damping


@dataclass(frozen=True)
class _Steps:
    """How steps are found and shaped."""

    # Negative curvature is followed only below this violation h. Further out it misleads.
    curvature_below: float = 3e-3
    # Where the linearised constraints cannot be met, a step aims at this part of the attainable
    # share, which leaves it room to lower the objective.
    aim: float = 0.7
    # If that removes less than this share of the violation, restoration does better.
    least_share: float = 0.03
    # After a QP that changed the active set in more places than this, the next step needs one too.
    most_changes: int = 10


_STEPS = _Steps()


@dataclass(frozen=True, eq=False)
class Proposal:
    """A step to try.

    Attributes:
        step: A solution of the subproblem, or a part of one.
        bounds: The subproblem's bounds.
        share: The share of the violation that the whole solution removes, to first order.
        length: The part of that solution that `step` is.
    """

    step: SqpStep
    bounds: StepBounds
    share: float
    length: float = 1.0

    @property
    def is_relaxed(self) -> bool:
        """Whether the linearised constraints could not be met."""
        return self.share < 1

    def shortened(self, factor: float) -> Proposal:
        """The same direction, with `factor` times the length."""
        step = replace(self.step, d=factor * self.step.d)
        return replace(self, step=step, length=factor * self.length)


class Proposer:
    """Solves the subproblems of one main phase.

    Attributes:
        damping: Added to each subproblem's Hessian.
    """

    def __init__(self, search: Search) -> None:
        self._search = search
        self._first_radius_untried = not search.task.warm
        self.damping = Damping()

    def propose(self, model: QuadraticModel, guess: SqpStep, *, doubtful: bool) -> Proposal | None:
        """A step from the iterate, or None if none removes a fair share of the violation.

        `guess` has the likely active set. If it is `doubtful` that the linearised constraints can
        be met, the LP goes before the QP, since PIQP is slow to give up on one.
        """
        search = self._search
        region = search.region
        proposal = self._solve(model, guess, doubtful)
        if proposal is None or not self._first_radius_untried:
            return proposal
        # Only a Newton step on a convex model gets the whole of the first radius.
        self._first_radius_untried = False
        length = region.length(search.here.x, proposal.step.d)
        if not proposal.step.shift and length <= 0.99 * region.radius:
            return proposal
        region.radius /= 10
        if length > region.radius or proposal.is_relaxed:
            return self._solve(model, guess, doubtful)
        return replace(proposal, bounds=search.step_bounds(search.here))

    def extended(self, model: QuadraticModel, proposal: Proposal) -> Proposal:
        """The proposal, carried on along any negative curvature that can be trusted."""
        is_convex = proposal.step.shift <= self.damping.value
        if is_convex or self._search.here.h > _STEPS.curvature_below:
            return proposal
        step = along_negative_curvature(model, proposal.bounds, proposal.step)
        return replace(proposal, step=step)

    def _solve(self, model: QuadraticModel, guess: SqpStep, doubtful: bool) -> Proposal | None:
        search = self._search
        here = search.here
        bounds = search.step_bounds(here)
        feasible = search.is_feasible(here)
        thorough = here.h <= _STEPS.curvature_below

        def by_active_set(bounds: StepBounds) -> SqpStep | None:
            if (guess.qp_changes or 0) > _STEPS.most_changes:
                return None
            return active_set_step(model, bounds, guess, self.damping.value)

        def by_qp(bounds: StepBounds, compatible: bool) -> SqpStep | None:
            damping = self.damping.value
            return qp_step(
                model, bounds, guess, damping=damping, thorough=thorough, compatible=compatible
            )

        # Try to meet the linearised constraints.
        step = by_active_set(bounds)
        if step is None and (feasible or not doubtful):
            step = by_qp(bounds, compatible=feasible)
        if step is not None or feasible:
            return None if step is None else Proposal(step, bounds, 1.0)
        share = attainable_share(model, bounds)
        if share > 1 and (step := by_qp(bounds, compatible=True)):
            return Proposal(step, bounds, 1.0)
        # They cannot be met, so ask only for a share of the violation.
        share = _STEPS.aim * min(share, 1.0)
        if share < _STEPS.least_share:
            return None
        bounds = bounds.shifted((share - 1) * search.violations(here.g))
        self.damping.value = max(self.damping.value, self._damping_of_relaxed_step(model))
        step = by_active_set(bounds) or by_qp(bounds, compatible=True)
        return None if step is None else Proposal(step, bounds, share)

    def _damping_of_relaxed_step(self, model: QuadraticModel) -> float:
        """The damping with which the gradient alone moves no variable by more than one.

        Far from feasibility the objective misleads. It would drag a variable to the edge of the
        trust region at every step, unless a bound of its own is nearer.
        """
        search = self._search
        x = search.here.x
        room = np.where(model.gradient > 0, x - search.evaluator.lbx, search.evaluator.ubx - x)
        reach = min(search.region.radius, 1.0)
        return largest(model.gradient[room > reach]) / reach
