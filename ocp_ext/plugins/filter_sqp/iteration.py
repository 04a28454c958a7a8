"""The main phase of the filter SQP.

One iteration solves the subproblem, and tries the step on the true functions. A step that fails
gets a second-order correction, and then some further steps that the filter does not see. If those
fail too, the trust region shrinks, the damping grows, and a shorter step is tried. If no step can
remove a fair share of the violation, restoration takes over.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp_ext.arrays import largest
from ocp_ext.hessian.curvature import ExactHessian
from ocp_ext.nlp.optimality import UNBOUNDED_SIZE
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.filter_sqp.acceptance import PredictedReduction, rounding
from ocp_ext.plugins.filter_sqp.extrapolation import StepExtrapolation
from ocp_ext.plugins.filter_sqp.model import QuadraticModel, SqpStep
from ocp_ext.plugins.filter_sqp.multipliers import MultiplierGuard, optimal_as_it_is
from ocp_ext.plugins.filter_sqp.proposal import Proposal, Proposer
from ocp_ext.plugins.filter_sqp.rescue import InnerSteps, Move, corrected_move
from ocp_ext.plugins.filter_sqp.restoration import restore
from ocp_ext.plugins.filter_sqp.search import Search
from ocp_ext.plugins.filter_sqp.subproblem import active_set_step


@dataclass(frozen=True)
class _Stopping:
    """When the main phase ends, apart from the KKT test."""

    # A violation in the user's units beyond this many tolerances is worth one more step.
    noticeable: float = 100.0
    # So many iterations in a row that change neither f nor the KKT error are a stall.
    patience: int = 15


_STOPPING = _Stopping()
# A rejected step that took a QP is cut back along its direction, which costs only evaluations.
# Below this share of its length the direction is in doubt, and the subproblem is solved again.
_SHORTEST_BACKTRACK = 0.05


class MainPhase:
    """The iterations of one search, in one scaling."""

    def __init__(self, search: Search) -> None:
        self.search = search
        self._proposer = Proposer(search)
        self._inner_steps = InnerSteps(search)
        self._extrapolation = StepExtrapolation()
        self._multiplier_guard = MultiplierGuard(search)
        # Whether the last step met the linearised constraints. A warm start is expected to.
        self._was_compatible = search.task.warm
        self._idle_iterations = 0
        self._least_error = np.inf

    def advance(self) -> Status | None:
        """Take one iteration, or say why the run is over."""
        search = self.search
        tol = search.task.tol
        before = search.here
        error_before = search.residuals.error
        if error_before <= tol:
            # Large scale factors can hide a violation that the user would notice.
            if search.residuals.user_violation > _STOPPING.noticeable * tol:
                self._polish()
            return Status.SUCCESS
        if self._has_run_away():
            return Status.UNBOUNDED
        if stop := search.monitor.limit or self._iterate():
            return stop
        # A point that passes the optimality check is enough, once convergence has turned slow.
        error = search.residuals.error
        if search.residuals.within(tol) and error > error_before / 2:
            return Status.SUCCESS
        same_f = abs(search.here.f - before.f) <= rounding(before) and search.is_feasible(before)
        is_idle = same_f and error > 0.9 * self._least_error
        self._idle_iterations = self._idle_iterations + 1 if is_idle else 0
        self._least_error = min(self._least_error, error)
        return Status.STALLED if self._idle_iterations >= _STOPPING.patience else None

    def _has_run_away(self) -> bool:
        """Whether x or f has grown beyond all reason.

        It must have in the user's units too, since a first scale factor can be far too small.
        """
        search = self.search
        here = search.here
        now = search.evaluator.scaling
        first = search.record.first_scaling
        if largest(here.x * now.variables / np.maximum(first.variables, 1.0)) > UNBOUNDED_SIZE:
            return True
        objective = here.f * now.objective / max(first.objective, 1.0)
        return objective < -UNBOUNDED_SIZE and search.is_feasible(here)

    def _polish(self) -> None:
        """Take one more Newton step from an optimal point, if it halves the violation."""
        search = self.search
        here = search.here
        last = search.last
        if search.monitor.limit:
            return
        step = active_set_step(search.model(here, last.multipliers), search.step_bounds(here), last)
        if step is not None:
            trial = search.take(here, step.d)
            step = search.without_trust_region(here, step)
            if trial.h < here.h / 2 and search.error(trial, step.multipliers) <= search.task.tol:
                search.move(trial, step)

    def _iterate(self) -> Status | None:
        """Move to a new iterate, or say why there is none."""
        search = self.search
        here = search.here
        model = search.model(here, search.last.multipliers)
        guess = search.last
        stop = Status.STALLED
        first = True
        while not (search.region.collapsed or search.monitor.limit):
            # Solve the subproblem.
            doubtful = not (first and self._was_compatible)
            proposal = self._proposer.propose(model, guess, doubtful=doubtful)
            if proposal is None:
                if not search.is_feasible(here):
                    break
                search.region.radius /= 10  # d = 0 is feasible, so the QP solver was at fault
                continue
            # Its multipliers may show that the iterate is optimal already.
            guess = search.without_trust_region(here, proposal.step)
            if first and (final := optimal_as_it_is(search, model, guess)):
                search.move(here, final)
                return None
            # Try the step.
            proposal = self._proposer.extended(model, proposal)
            guess = search.without_trust_region(here, proposal.step)
            failure = self._try(model, proposal, guess, first)
            if failure is None:
                return None
            stop = failure
            first = False
        return search.monitor.limit or (stop if search.is_feasible(here) else restore(search))

    def _try(
        self, model: QuadraticModel, proposal: Proposal, step: SqpStep, first: bool
    ) -> Status | None:
        """Move along a proposal. If that fails, shrink the region and return why it did.

        `step` is the proposal's, without the trust region's multipliers.
        """
        search = self.search
        here = search.here
        predicted = PredictedReduction(search, model, proposal)
        if (
            first
            and not proposal.is_relaxed
            and self._extrapolate(model, proposal, predicted, step)
        ):
            return None
        trial = search.take(here, step.d)
        if first:
            search.filter.note(trial, here)
        move = self._acceptable_move(model, proposal, predicted, (trial, step), first)
        if move is None or move[0] is not trial:
            self._extrapolation.reset()
        stiffness = _stiffness(model, proposal.step, step)
        while move is None or not search.is_usable(move[0]):
            # Reject the step, so that the next one is shorter.
            search.record.events["rejections"] += 1
            factor = predicted.shrinkage(trial)
            search.region.shrink(here.x, step.d, factor)
            if not proposal.is_relaxed:  # damping cannot shorten a step that the constraints force
                self._proposer.damping.shorten(stiffness / proposal.length, factor)
            # Backtrack, if a new subproblem would take another QP.
            proposal = proposal.shortened(factor)
            needed_qp = step.qp_changes is not None
            if not needed_qp or proposal.length <= _SHORTEST_BACKTRACK or search.monitor.limit:
                failed = move is not None or not np.isfinite(trial.h)
                return Status.EVALUATION_FAILED if failed else Status.STALLED
            step = replace(step, d=proposal.step.d)
            predicted = PredictedReduction(search, model, proposal)
            trial = search.take(here, step.d)
            move = (trial, step) if predicted.is_acceptable(trial) else None
        self._accept(model, proposal, predicted, move, first and proposal.length == 1)
        return None

    def _extrapolate(
        self,
        model: QuadraticModel,
        proposal: Proposal,
        predicted: PredictedReduction,
        step: SqpStep,
    ) -> bool:
        """Take a lengthened step, if one is called for and does better than was predicted."""
        search = self.search
        d = self._extrapolation.stretched(model, proposal.bounds, step)
        if d is None:
            return False
        trial = search.take(search.here, d)
        if not (predicted.is_exceeded(trial) and search.is_usable(trial)):
            self._extrapolation.reset()
            return False
        self._accept(model, proposal, predicted, (trial, replace(step, d=d)), True)
        return True

    def _acceptable_move(
        self,
        model: QuadraticModel,
        proposal: Proposal,
        predicted: PredictedReduction,
        move: Move,
        first: bool,
    ) -> Move | None:
        """The move if it is acceptable, or else one that can be made of it."""
        trial, step = move
        if not np.isfinite(trial.h):
            return None
        if predicted.is_acceptable(trial) or predicted.lowers_kkt_error(trial, step.multipliers):
            return move
        corrected = corrected_move(self.search, model, proposal, predicted, trial)
        return corrected or (self._inner_steps.move(predicted, trial, step) if first else None)

    def _accept(
        self,
        model: QuadraticModel,
        proposal: Proposal,
        predicted: PredictedReduction,
        move: Move,
        at_first_try: bool,
    ) -> None:
        """Make the move's point the iterate, and update the filter, the region and the damping."""
        search = self.search
        here = search.here
        trial, step = move
        damping = self._proposer.damping
        shifted = step.shift > damping.value
        predicted.record(trial)
        is_good = predicted.allows_larger_region(trial)
        if is_good:
            search.region.widen(here.x, step.d)
        elif isinstance(search.curvature, ExactHessian) and predicted.is_poor(trial):
            search.region.shrink(here.x, step.d)  # a learned Hessian corrects itself instead
        self._was_compatible = predicted.share == 1
        step = self._multiplier_guard.checked(model, proposal.bounds, step, shifted=shifted)
        error_before = search.residuals.error
        search.move(trial, step)
        if is_good and at_first_try and damping.value:
            damping.relax(min(search.residuals.error / error_before, 1.0), model.typical_curvature)


def _stiffness(model: QuadraticModel, step: SqpStep, without_region: SqpStep) -> float:
    """The curvature along a step that explains its length: the model's, and the trust region's."""
    d = step.d
    square = float(d @ d)
    if not square:
        return 0.0
    own = max(float(d @ model.products(d)[0]) + step.shift * square, 0.0)
    region_force = (step.multipliers - without_region.multipliers)[: len(d)]
    return (own + float(region_force @ d)) / square
