"""Makes an acceptable point of a rejected trial, before the step is shortened.

A good step can raise both the objective and the violation, because the constraints are curved (the
Maratos effect). A second-order correction bends it back onto them. Failing that, the paper's
modification 4 takes a few more steps from the trial point before the filter's verdict is final.
"""

from __future__ import annotations

from ocp_ext.arrays import largest
from ocp_ext.plugins.filter_sqp.acceptance import PredictedReduction
from ocp_ext.plugins.filter_sqp.filter import Trial
from ocp_ext.plugins.filter_sqp.model import FREE, QuadraticModel, SqpStep
from ocp_ext.plugins.filter_sqp.proposal import Proposal
from ocp_ext.plugins.filter_sqp.search import Search
from ocp_ext.plugins.filter_sqp.subproblem import active_set_step, correction

# Inner steps must end at least this share of the first step away from the iterate. Coming back to
# where they began would be no progress.
_LEAST_DISTANCE = 0.01

Move = tuple[Trial, SqpStep]  # a point, and the step whose multipliers and active set go with it


def corrected_move(
    search: Search,
    model: QuadraticModel,
    proposal: Proposal,
    predicted: PredictedReduction,
    trial: Trial,
) -> Move | None:
    """An acceptable point by second-order corrections of the step to `trial`, if there is one."""
    here = search.here
    step = first = proposal.step
    # A feasible trial needs a correction too, if it has left the inequalities that should hold it.
    held = step.activity[search.structure.n :] != FREE
    error = (trial.g - here.g - model.products(step.d)[1])[held]
    if search.is_feasible(trial) and largest(error) <= search.task.tol:
        return None
    for _ in range(search.options.corrections):
        corrected = correction(model, proposal.bounds, step, trial.g - here.g)
        if corrected is None or largest(corrected.d - first.d) > largest(first.d):
            break  # a correction longer than its step is no second-order term
        expected_f = trial.f + model.gradient @ (corrected.d - step.d)
        if predicted.for_objective and expected_f > here.f:
            break  # not worth an evaluation
        search.record.events["corrections"] += 1
        step = corrected
        last_violation = trial.h
        trial = search.take(here, step.d)
        if predicted.is_acceptable(trial):
            return trial, search.without_trust_region(here, step)
        if not trial.h < last_violation / 2:
            break
    return None


class InnerSteps:
    """Modification 4. After each failure it waits twice as long before it tries again."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._failures = 0
        self._next_iteration = 0

    def move(self, predicted: PredictedReduction, trial: Trial, step: SqpStep) -> Move | None:
        """The first acceptable point of some Newton steps from the rejected `trial`, if any."""
        search = self._search
        monitor = search.monitor
        if monitor.iterations < self._next_iteration or trial.h > search.filter.ceiling:
            return None
        least_distance = _LEAST_DISTANCE * largest(step.d)
        for _ in range(search.options.inner_steps - 1):
            is_last_allowed = monitor.iterations + 1 >= monitor.max_iter
            if monitor.limit or is_last_allowed or not search.is_usable(trial):
                break
            model = search.model(trial, step.multipliers)
            found = active_set_step(model, search.step_bounds(trial), step)
            if found is None:
                break
            monitor.iterations += 1
            search.record.events["inner_steps"] += 1
            step = search.without_trust_region(trial, found)
            trial = search.take(trial, found.d)
            if predicted.is_acceptable(trial) and largest(trial.x - search.here.x) > least_distance:
                self._failures = 0
                return trial, step
        self._failures += 1
        self._next_iteration = monitor.iterations + 2**self._failures
        return None
