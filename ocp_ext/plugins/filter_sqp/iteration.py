"""The main phase of the filter SQP.

One iteration solves the subproblem, and tries the step on the true functions. A step that fails
gets a second-order correction, then some further steps that the filter does not see (the paper's
modification 4), and then a smaller trust region. If the linearised constraints cannot be met
within the region, the step aims to remove only a share of the violation. If hardly any can be
removed, restoration takes over.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ocp_ext.arrays import largest
from ocp_ext.nlp.optimality import UNBOUNDED_SIZE
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.filter_sqp.acceptance import PredictedReduction, rounding
from ocp_ext.plugins.filter_sqp.convexified import attainable_share
from ocp_ext.plugins.filter_sqp.extrapolation import StepExtrapolation
from ocp_ext.plugins.filter_sqp.filter import Trial
from ocp_ext.plugins.filter_sqp.model import QuadraticModel, SqpStep, StepBounds
from ocp_ext.plugins.filter_sqp.restoration import restore
from ocp_ext.plugins.filter_sqp.search import Search
from ocp_ext.plugins.filter_sqp.subproblem import (
    active_set_step,
    along_negative_curvature,
    correction,
    qp_step,
)
from ocp_ext.plugins.filter_sqp.systems import fitted_multipliers


@dataclass(frozen=True)
class _Stopping:
    """When the main phase ends, apart from the KKT test."""

    # A violation in the user's units beyond this many tolerances is worth one more step.
    noticeable: float = 100.0
    # So many iterations in a row that change neither f nor the KKT error are a stall.
    patience: int = 15


@dataclass(frozen=True)
class _Steps:
    """How steps are shaped."""

    # Negative curvature is followed only below this violation h. Further out it misleads.
    curvature_below: float = 3e-3
    # Where the linearised constraints cannot be met, a step aims at this part of the attainable
    # share, which leaves it room to lower the objective.
    aim: float = 0.7
    # If that removes less than this share of the violation, restoration does better.
    least_share: float = 0.03
    # A correction that is longer than this, relative to its step, is no second-order term.
    longest_correction: float = 1.0


@dataclass(frozen=True)
class _Multipliers:
    """When a step's multipliers give way to least-squares ones, which must be ten times smaller."""

    # They are this many times the last ones and the gradient, as where bounds barely allow a step.
    sudden_growth: float = 1e3
    # Or this many times the gradient after a shift. A shift inflates the multipliers, which inflate
    # the Hessian, and so the next shift.
    shifted_growth: float = 10.0


_STOPPING = _Stopping()
_STEPS = _Steps()
_MULTIPLIERS = _Multipliers()

Move = tuple[Trial, SqpStep]


@dataclass(frozen=True, eq=False)
class _Proposal:
    """A step, and the bounds it was found in, which ask it to remove `share` of the violation."""

    step: SqpStep
    bounds: StepBounds
    share: float


class MainPhase:
    """The iterations of one search, in one scaling."""

    def __init__(self, search: Search) -> None:
        self.search = search
        self._first_radius_untried = not search.task.warm  # no step has tested the first radius
        # The linearised constraints could not be met in the last step, or have never been tried.
        self._relaxed = not search.task.warm
        self._inner_failures = self._inner_steps_from = 0
        self._extrapolation = StepExtrapolation()
        self._idle_iterations = 0
        self._least_error = np.inf

    def advance(self) -> Status | None:
        """Take one iteration, or say why the run is over."""
        search = self.search
        before = self.search.here
        if search.residuals.error <= search.task.tol:
            # Large scale factors can hide a violation that the user would notice.
            if search.residuals.user_violation > _STOPPING.noticeable * search.task.tol:
                self._polish()
            return Status.SUCCESS
        if self._has_run_away():
            return Status.UNBOUNDED
        if stop := search.monitor.limit or self._iterate():
            return stop
        error = search.residuals.error
        same = abs(search.here.f - before.f) <= rounding(before) and search.is_feasible(before)
        self._idle_iterations = (
            self._idle_iterations + 1 if same and error > 0.9 * self._least_error else 0
        )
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
        here = self.search.here
        last = self.search.last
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
        here = self.search.here
        region = self.search.region
        model = search.model(here, search.last.multipliers)
        guess = search.last
        stop = Status.STALLED
        first = True
        while not (region.collapsed or search.monitor.limit):
            # Solve the subproblem.
            proposal = self._propose(model, guess, doubtful=self._relaxed or not first)
            if proposal is None:
                if not search.is_feasible(here):
                    break
                region.radius /= 10  # standing still is compatible, so the QP solver was at fault
                continue
            # Its multipliers may show that the iterate is optimal already.
            if first and (
                final := self._with_final_multipliers(
                    model, search.without_trust_region(here, proposal.step)
                )
            ):
                search.move(here, final)
                return None
            if here.h <= _STEPS.curvature_below:
                proposal = replace(
                    proposal, step=along_negative_curvature(model, proposal.bounds, proposal.step)
                )
            # Try the step: first lengthened, if the last few call for that, and then as it is.
            step = proposal.step
            guess = search.without_trust_region(here, proposal.step)
            multiplier_sizes = np.abs(step.multipliers[search.structure.n :])
            predicted = PredictedReduction(
                search, -model.cost(proposal.bounds, step.d), proposal.share, multiplier_sizes
            )
            if (
                first
                and proposal.share == 1
                and self._extrapolated(model, proposal, predicted, guess)
            ):
                return None
            trial = search.take(here, step.d)
            if first:
                search.filter.note(trial, here)
            move = self._acceptable_move(model, proposal, predicted, (trial, guess), first)
            if move is None or move[0] is not trial:
                self._extrapolation.reset()
            if move is not None and search.is_usable(move[0]):
                self._accept(model, proposal, predicted, *move)
                return None
            # Nothing could be made of it, so shrink the trust region.
            failed = move is not None or not np.isfinite(trial.h)
            stop = Status.EVALUATION_FAILED if failed else Status.STALLED
            first = False
            search.record.events["rejections"] += 1
            region.shrink(
                here.x, step.d, predicted.shrinkage(trial, float(model.gradient @ step.d))
            )
        return search.monitor.limit or (stop if search.is_feasible(here) else restore(search))

    def _propose(
        self, model: QuadraticModel, guess: SqpStep, *, doubtful: bool
    ) -> _Proposal | None:
        """A step, or None if none removes a fair share of the violation."""
        search = self.search
        here = self.search.here
        region = self.search.region
        proposal = self._compatible_proposal(model, guess, doubtful)
        if proposal is not None and self._first_radius_untried:
            # Only a Newton step on a convex model gets the whole of the first radius.
            self._first_radius_untried = False
            length = region.length(here.x, proposal.step.d)
            if proposal.step.shift or length > 0.99 * region.radius:
                region.radius /= 10
                if length > region.radius or proposal.share < 1:
                    proposal = self._compatible_proposal(model, guess, doubtful)
                else:
                    proposal = replace(proposal, bounds=search.step_bounds(here))
        return proposal

    def _compatible_proposal(
        self, model: QuadraticModel, guess: SqpStep, doubtful: bool
    ) -> _Proposal | None:
        """A step that meets the linearised constraints, relaxed if they must be.

        If it is `doubtful` that they can be met, an LP goes first, as PIQP is slow to give up.
        """
        search = self.search
        here = self.search.here
        bounds = search.step_bounds(here)
        feasible = search.is_feasible(here)
        thorough = here.h <= _STEPS.curvature_below
        step = active_set_step(model, bounds, guess)
        if step is None and (feasible or not doubtful):
            step = qp_step(model, bounds, guess, thorough=thorough, compatible=feasible)
        if step is not None or feasible:
            return None if step is None else _Proposal(step, bounds, 1.0)
        # Find how much of the violation a step can remove, and ask for no more than that.
        share = attainable_share(model, bounds)
        solve = partial(qp_step, model, guess=guess, thorough=thorough, compatible=True)
        if share > 1 and (step := solve(bounds)):
            return _Proposal(step, bounds, 1.0)
        share = _STEPS.aim * min(share, 1.0)
        if share < _STEPS.least_share:
            return None
        bounds = bounds.shifted((share - 1) * search.violations(here.g))
        step = active_set_step(model, bounds, guess) or solve(bounds)
        return None if step is None else _Proposal(step, bounds, share)

    def _with_final_multipliers(self, model: QuadraticModel, step: SqpStep) -> SqpStep | None:
        """The step, with multipliers that make the iterate optimal as it is, if there are such."""
        search = self.search
        tol = self.search.task.tol
        if search.residuals.violation > tol or largest(step.d) > np.sqrt(tol) / 10:
            return None
        if search.error(search.here, step.multipliers) <= tol:
            return step
        errors = search.monitor.errors
        if len(errors) < 2 or errors[-1] < errors[-2] / 10:
            return None
        # Where constraints become dependent, Newton's multipliers run away or lag behind.
        for ridge in (1e-10, 0.0):
            fitted = fitted_multipliers(model, step.activity, ridge)
            if search.error(search.here, fitted) <= tol:
                return replace(step, multipliers=fitted)
        return None

    def _extrapolated(
        self,
        model: QuadraticModel,
        proposal: _Proposal,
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
        self._accept(model, proposal, predicted, trial, replace(step, d=d))
        return True

    def _acceptable_move(
        self,
        model: QuadraticModel,
        proposal: _Proposal,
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
        corrected = self._corrected_move(model, proposal, predicted, trial)
        return corrected or (self._inner_steps(predicted, trial, step) if first else None)

    def _corrected_move(
        self,
        model: QuadraticModel,
        proposal: _Proposal,
        predicted: PredictedReduction,
        trial: Trial,
    ) -> Move | None:
        """Second-order corrections, which bend a rejected step back onto the constraints."""
        search = self.search
        here = self.search.here
        step = proposal.step
        for _ in range(0 if search.is_feasible(trial) else search.options.corrections):
            corrected = correction(model, proposal.bounds, step, trial.g - here.g)
            if corrected is None or largest(
                corrected.d - proposal.step.d
            ) > _STEPS.longest_correction * largest(proposal.step.d):
                break
            if (
                predicted.for_objective
                and trial.f + model.gradient @ (corrected.d - step.d) > here.f
            ):
                break  # not worth an evaluation
            search.record.events["corrections"] += 1
            step = corrected
            before = trial
            trial = search.take(here, corrected.d)
            if predicted.is_acceptable(trial):
                return trial, search.without_trust_region(here, step)
            if not trial.h < before.h / 2:
                break
        return None

    def _inner_steps(
        self, predicted: PredictedReduction, trial: Trial, step: SqpStep
    ) -> Move | None:
        """Further steps from a rejected point, until the filter accepts one.

        After each failure it waits twice as long before it tries again.
        """
        search = self.search
        monitor = self.search.monitor
        origin = self.search.here
        if monitor.iterations < self._inner_steps_from or trial.h > search.filter.ceiling:
            return None
        first = step.d
        for _ in range(search.options.inner_steps - 1):
            last_allowed = monitor.iterations + 1 >= monitor.max_iter
            if monitor.limit or last_allowed or not search.is_usable(trial):
                break
            found = active_set_step(
                search.model(trial, step.multipliers), search.step_bounds(trial), step
            )
            if found is None:
                break
            monitor.iterations += 1
            search.record.events["inner_steps"] += 1
            step = search.without_trust_region(trial, found)
            trial = search.take(trial, found.d)
            # Coming back to where it began would be no progress.
            if predicted.is_acceptable(trial) and largest(trial.x - origin.x) > 0.01 * largest(
                first
            ):
                self._inner_failures = 0
                return trial, step
        self._inner_failures += 1
        self._inner_steps_from = monitor.iterations + 2**self._inner_failures
        return None

    def _accept(
        self,
        model: QuadraticModel,
        proposal: _Proposal,
        predicted: PredictedReduction,
        trial: Trial,
        step: SqpStep,
    ) -> None:
        """Make the trial the iterate, and update the filter, the region and the multipliers."""
        search = self.search
        here = self.search.here
        n = self.search.structure.n
        if here.h and not predicted.lowers_objective(trial):
            search.filter.add(here)
        if predicted.allows_larger_region(trial):
            search.region.widen(here.x, step.d)
        self._relaxed = proposal.share < 1
        # Inflated multipliers give way to fitted ones.
        size = largest(step.multipliers[n:])
        gradient_size = largest(model.gradient)
        last_size = max(largest(search.last.multipliers[n:]), gradient_size)
        sudden = size > _MULTIPLIERS.sudden_growth * last_size
        if sudden or (step.shift and size > _MULTIPLIERS.shifted_growth * gradient_size):
            fitted = proposal.bounds.signed(
                fitted_multipliers(model, step.activity, 1e-8), step.activity
            )
            if largest(fitted[n:]) < size / 10:
                step = replace(step, multipliers=fitted)
        search.move(trial, step)
