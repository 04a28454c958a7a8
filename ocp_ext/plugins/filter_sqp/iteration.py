"""The main phase: steps that the filter judges, with a test of sufficient decrease."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ocp_ext.arrays import largest
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.filter_sqp.acceptance import Promise, rounding
from ocp_ext.plugins.filter_sqp.convexified import attainable_share
from ocp_ext.plugins.filter_sqp.filter import Trial
from ocp_ext.plugins.filter_sqp.model import Limits, Quadratic, Step
from ocp_ext.plugins.filter_sqp.restoration import restore
from ocp_ext.plugins.filter_sqp.search import Search
from ocp_ext.plugins.filter_sqp.subproblem import correction, deepened, qp_step, quick_step
from ocp_ext.plugins.filter_sqp.systems import fitted_multipliers
from ocp_ext.plugins.filter_sqp.trend import Trend

_HUGE = 1e20
_NOTICEABLE = 100.0  # times the tolerance
_PATIENCE = 15  # iterations in a row that may change nothing measurable
# Negative curvature is followed only this near feasibility; further out it misleads.
_NEARLY_FEASIBLE = 3e-3
# Where the linearised rows cannot be met, a step aims at this part of the attainable share,
# which leaves it room to lower the objective. Below the least share, restoration takes over.
_AIM, _LEAST_SHARE = 0.7, 0.03
_MOST_BEND = 1.0  # of a correction, relative to its step

Move = tuple[Trial, Step]


@dataclass(frozen=True, eq=False)
class _Plan:
    """A step, and the limits it was found in, which ask it to remove `share` of the violation."""

    step: Step
    limits: Limits
    share: float


class MainPhase:
    def __init__(self, search: Search) -> None:
        self.search = search
        self._untried = not search.task.warm  # no step has tested the first radius
        # The linearised rows could not be met in the last step, or have never been tried.
        self._relaxed = not search.task.warm
        self._failed_pursuits = self._pursue_from = 0
        self._trend = Trend()
        self._idle, self._least_error = 0, np.inf

    def advance(self) -> Status | None:
        """Take one iteration, or say why the run is over."""
        search, before = self.search, self.search.here
        if search.residuals.error <= search.task.tol:
            # Large units can hide a violation that the user would notice; one step removes it.
            if search.residuals.user_violation > _NOTICEABLE * search.task.tol:
                self._polish()
            return Status.SUCCESS
        if self._has_run_away():
            return Status.UNBOUNDED
        if stop := search.monitor.limit or self._iterate():
            return stop
        error = search.residuals.error
        same = abs(search.here.f - before.f) <= rounding(before) and search.is_feasible(before)
        self._idle = self._idle + 1 if same and error > 0.9 * self._least_error else 0
        self._least_error = min(self._least_error, error)
        return Status.STALLED if self._idle >= _PATIENCE else None

    def _has_run_away(self) -> bool:
        """In the user's units too, since a first unit can be twenty orders too small."""
        search, here = self.search, self.search.here
        now, first = search.evaluator.scaling, search.record.first_units
        if largest(here.x * now.variables / np.maximum(first.variables, 1.0)) > _HUGE:
            return True
        return here.f * now.objective / max(first.objective, 1.0) < -_HUGE and search.is_feasible(
            here
        )

    def _polish(self) -> None:
        search, here, last = self.search, self.search.here, self.search.last
        if search.monitor.limit:
            return
        step = quick_step(search.model(here, last.multipliers), search.limits(here), last)
        if step is not None:
            trial, step = search.take(here, step.d), search.without_region(here, step)
            if trial.h < here.h / 2 and search.error(trial, step.multipliers) <= search.task.tol:
                search.move(trial, step)

    def _iterate(self) -> Status | None:
        """Move to a new iterate, or say why there is none."""
        search, here, region = self.search, self.search.here, self.search.region
        model, guess = search.model(here, search.last.multipliers), search.last
        stop, first = Status.STALLED, True
        while not (region.collapsed or search.monitor.limit):
            plan = self._plan(model, guess, doubtful=self._relaxed or not first)
            if plan is None:
                if not search.is_feasible(here):
                    break
                region.radius /= 10  # standing still is compatible, so the QP solver was at fault
                continue
            if first and (final := self._final(model, search.without_region(here, plan.step))):
                search.move(here, final)
                return None
            if here.h <= _NEARLY_FEASIBLE:
                plan = replace(plan, step=deepened(model, plan.limits, plan.step))
            step, guess = plan.step, search.without_region(here, plan.step)
            prices = np.abs(step.multipliers[search.layout.n :])
            promise = Promise(search, -model.cost(plan.limits, step.d), plan.share, prices)
            if first and plan.share == 1 and self._leapt(model, plan, promise, guess):
                return None
            trial = search.take(here, step.d)
            if first:
                search.filter.note(trial, here)
            move = self._judged(model, plan, promise, (trial, guess), first)
            if move is None or move[0] is not trial:
                self._trend.reset()
            if move is not None and search.is_usable(move[0]):
                self._accept(model, plan, promise, *move)
                return None
            failed = move is not None or not np.isfinite(trial.h)
            stop, first = Status.EVALUATION_FAILED if failed else Status.STALLED, False
            search.record.events["rejections"] += 1
            region.shrink(here.x, step.d, promise.shrinkage(trial, float(model.gradient @ step.d)))
        return search.monitor.limit or (stop if search.is_feasible(here) else restore(search))

    def _plan(self, model: Quadratic, guess: Step, *, doubtful: bool) -> _Plan | None:
        """None if no step removes a fair share of the violation."""
        search, here, region = self.search, self.search.here, self.search.region
        plan = self._compatible_plan(model, guess, doubtful)
        if plan is not None and self._untried:
            # Only a Newton step on a convex model gets the whole of the first radius.
            self._untried, length = False, region.length(here.x, plan.step.d)
            if plan.step.shift or length > 0.99 * region.radius:
                region.radius /= 10
                if length > region.radius or plan.share < 1:
                    plan = self._compatible_plan(model, guess, doubtful)
                else:
                    plan = replace(plan, limits=search.limits(here))
        return plan

    def _compatible_plan(self, model: Quadratic, guess: Step, doubtful: bool) -> _Plan | None:
        """If `doubtful`, an LP goes before the QP, since PIQP is slow to give up on one."""
        search, here = self.search, self.search.here
        limits, feasible = search.limits(here), search.is_feasible(here)
        thorough = here.h <= _NEARLY_FEASIBLE
        step = quick_step(model, limits, guess)
        if step is None and (feasible or not doubtful):
            step = qp_step(model, limits, guess, thorough=thorough, compatible=feasible)
        if step is not None or feasible:
            return None if step is None else _Plan(step, limits, 1.0)
        share = attainable_share(model, limits)
        solve = partial(qp_step, model, guess=guess, thorough=thorough, compatible=True)
        if share > 1 and (step := solve(limits)):
            return _Plan(step, limits, 1.0)
        share = _AIM * min(share, 1.0)
        if share < _LEAST_SHARE:
            return None
        limits = limits.shifted((share - 1) * search.broken(here.g))
        step = quick_step(model, limits, guess) or solve(limits)
        return None if step is None else _Plan(step, limits, share)

    def _final(self, model: Quadratic, step: Step) -> Step | None:
        """The step, with multipliers that make the iterate optimal as it is, if there are such."""
        search, tol = self.search, self.search.task.tol
        if search.residuals.violation > tol or largest(step.d) > np.sqrt(tol) / 10:
            return None
        if search.error(search.here, step.multipliers) <= tol:
            return step
        errors = search.monitor.errors
        if len(errors) < 2 or errors[-1] < errors[-2] / 10:
            return None
        # Where rows become dependent, Newton's multipliers run away or lag behind.
        for ridge in (1e-10, 0.0):
            fitted = fitted_multipliers(model, step.states, ridge)
            if search.error(search.here, fitted) <= tol:
                return replace(step, multipliers=fitted)
        return None

    def _leapt(self, model: Quadratic, plan: _Plan, promise: Promise, step: Step) -> bool:
        """Whether a lengthened step was called for, did better than promised, and was taken."""
        search = self.search
        d = self._trend.stretched(model, plan.limits, step)
        if d is None:
            return False
        trial = search.take(search.here, d)
        if not (promise.is_exceeded(trial) and search.is_usable(trial)):
            self._trend.reset()
            return False
        self._accept(model, plan, promise, trial, replace(step, d=d))
        return True

    def _judged(
        self, model: Quadratic, plan: _Plan, promise: Promise, move: Move, first: bool
    ) -> Move | None:
        """The move if it is acceptable, or else one that can be made of it."""
        trial, step = move
        if not np.isfinite(trial.h):
            return None
        if promise.is_kept(trial) or promise.is_kept_in_the_residuals(trial, step.multipliers):
            return move
        corrected = self._corrected(model, plan, promise, trial)
        return corrected or (self._pursued(promise, trial, step) if first else None)

    def _corrected(
        self, model: Quadratic, plan: _Plan, promise: Promise, trial: Trial
    ) -> Move | None:
        """Second-order corrections, which bend a rejected step back onto the constraints."""
        search, here, step = self.search, self.search.here, plan.step
        for _ in range(0 if search.is_feasible(trial) else search.options.corrections):
            bent = correction(model, plan.limits, step, trial.g - here.g)
            if bent is None or largest(bent.d - plan.step.d) > _MOST_BEND * largest(plan.step.d):
                break
            if promise.for_objective and trial.f + model.gradient @ (bent.d - step.d) > here.f:
                break  # not worth an evaluation
            search.record.events["corrections"] += 1
            step, before, trial = bent, trial, search.take(here, bent.d)
            if promise.is_kept(trial):
                return trial, search.without_region(here, step)
            if not trial.h < before.h / 2:
                break
        return None

    def _pursued(self, promise: Promise, trial: Trial, step: Step) -> Move | None:
        """Further steps from a rejected point, until the filter accepts one.

        After each failure it waits twice as long before it tries again.
        """
        search, monitor, origin = self.search, self.search.monitor, self.search.here
        if monitor.iterations < self._pursue_from or trial.h > search.filter.ceiling:
            return None
        first = step.d
        for _ in range(search.options.inner_steps - 1):
            last_allowed = monitor.iterations + 1 >= monitor.max_iter
            if monitor.limit or last_allowed or not search.is_usable(trial):
                break
            found = quick_step(search.model(trial, step.multipliers), search.limits(trial), step)
            if found is None:
                break
            monitor.iterations += 1
            search.record.events["inner_steps"] += 1
            step, trial = search.without_region(trial, found), search.take(trial, found.d)
            # Coming back to where it began would be no progress.
            if promise.is_kept(trial) and largest(trial.x - origin.x) > 0.01 * largest(first):
                self._failed_pursuits = 0
                return trial, step
        self._failed_pursuits += 1
        self._pursue_from = monitor.iterations + 2**self._failed_pursuits
        return None

    def _accept(
        self, model: Quadratic, plan: _Plan, promise: Promise, trial: Trial, step: Step
    ) -> None:
        search, here, n = self.search, self.search.here, self.search.layout.n
        if here.h and not promise.lowers_objective(trial):
            search.filter.add(here)
        if promise.is_well_kept(trial):
            search.region.widen(here.x, step.d)
        self._relaxed = plan.share < 1
        # A shift inflates the multipliers, which inflate the Hessian, and so the next shift.
        # Limits that only just allow a step inflate them too.
        size, slope = largest(step.multipliers[n:]), largest(model.gradient)
        leapt = size > 1e3 * max(largest(search.last.multipliers[n:]), slope)
        if leapt or (step.shift and size > 10 * slope):
            fitted = plan.limits.signed(fitted_multipliers(model, step.states, 1e-8), step.states)
            if largest(fitted[n:]) < size / 10:
                step = replace(step, multipliers=fitted)
        search.move(trial, step)
