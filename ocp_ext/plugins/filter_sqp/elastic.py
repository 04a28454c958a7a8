"""A trust-region descent on the violation, in which the subproblem's constraints are elastic.

It minimises w f + ‖v‖₁ or w f + ½ ‖v‖², where v holds the constraints' violations. The objective's
weight w is zero, except under the paper's modification 2.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.plugins.filter_sqp.acceptance import ARMIJO
from ocp_ext.plugins.filter_sqp.filter import Trial
from ocp_ext.plugins.filter_sqp.model import Penalty, QuadraticModel, SqpStep, StepBounds, penalised
from ocp_ext.plugins.filter_sqp.options import hessian_model
from ocp_ext.plugins.filter_sqp.search import Search
from ocp_ext.plugins.filter_sqp.subproblem import correction, solve_subproblem


@dataclass(frozen=True)
class _Patience:
    """When the descent drops its objective, or gives up."""

    # The weight of an objective that holds steps back is divided by ten this often, then dropped.
    weight_cuts: int = 4
    # The descent has stalled when `window` steps have not lowered the violation by this share.
    window: int = 15
    progress: float = 0.05


_PATIENCE = _Patience()


class ElasticDescent:
    """Minimises `weight` × f plus a penalty on the violations.

    Steps are Levenberg and Marquardt's while those do well, and then use second derivatives.
    """

    def __init__(self, search: Search, penalty: Penalty, weight: float) -> None:
        self.search = search
        self.penalty = penalty
        self._curvature = hessian_model(search.options, search.evaluator)
        size = largest(search.violations(search.here.g)) if penalty == "squared" else 1.0
        self._weight = weight * size
        self._cuts = 0
        self._last = replace(search.last, multipliers=0 * search.last.multipliers, shift=0.0)
        self._second_order = False
        self._damping = 1e-2  # relative to the violation, for a step of one in every variable

    def run(self, is_done: Callable[[bool], bool]) -> bool:
        """Descend until `is_done` says so, and return whether it did.

        `is_done` is told whether the last step met the linearised constraints.
        """
        search = self.search
        seen = []
        while not search.monitor.limit:
            seen.append(self._violation(search.here))
            slow = (
                len(seen) > _PATIENCE.window
                and seen[-1] > (1 - _PATIENCE.progress) * seen[-1 - _PATIENCE.window]
            )
            compatible = None if slow else self._advance()
            if is_done(bool(compatible)):
                return True
            if compatible is None:
                if not self._weight:
                    break
                self._weight = 0.0
                seen = []
                search.region.reopen(1e-2)
        return False

    def _violation(self, trial: Trial) -> float:
        return penalised(self.search.violations(trial.g), self.penalty)

    def _decrease(self, trial: Trial) -> float:
        here = self.search.here
        if not np.isfinite(trial.h):
            return -np.inf
        return self._weight * (here.f - trial.f) + self._violation(here) - self._violation(trial)

    def _model(self) -> QuadraticModel:
        search = self.search
        x = search.here.x
        hessian: Array | float = 0.0
        gradient, jacobian = search.evaluator.derivatives(x)
        if self._weight or self._second_order:
            multipliers = self._last.multipliers[search.structure.n :] * self._second_order
            hessian = self._curvature.values(x, self._weight, multipliers)
        return QuadraticModel(
            search.structure, self._weight * gradient, jacobian, hessian, search.checkpoint
        )

    def _advance(self) -> bool | None:
        """Take a step. Returns whether it met the linearised constraints, or None for no step."""
        search = self.search
        here = search.here
        region = search.region
        model = self._model()
        guess = self._last
        violation = self._violation(here)
        damping_scale = violation / (len(here.x) * largest(region.sizes(here.x)) ** 2)
        while not (region.collapsed or search.monitor.limit):
            bounds = search.step_bounds(here, self.penalty)
            damping = self._damping * damping_scale
            step = solve_subproblem(
                model, bounds, guess, damping=damping, thorough=self._second_order
            )
            if step is None:
                region.radius /= 10
                continue
            left = penalised(search.violations(here.g + model.products(step.d)[1]), self.penalty)
            predicted = violation - model.cost(bounds, step.d)
            reach = min(region.radius, 1.0)
            if self._weight and violation - left < max(predicted / 2, 0.01 * reach * violation):
                self._cuts += 1  # the objective is holding the step back
                self._weight *= 0.1 if self._cuts <= _PATIENCE.weight_cuts else 0.0
                model = self._model()
                continue
            if predicted <= (1e-9 * reach + 1e-14) * violation:
                return None
            trial = self._tried(model, bounds, step, predicted)
            guess = search.without_trust_region(here, step)
            # Accept a step that achieves some of its prediction, and otherwise damp it and shrink
            # the region.
            ratio = self._decrease(trial) / predicted
            if ratio >= ARMIJO and search.is_usable(trial):
                self._accept(trial, guess, ratio, damping)
                return left <= (1e-2 if self.penalty == "squared" else 1e-6) * violation
            search.record.events["rejections"] += 1
            # Enough damping to take back a good part of what this step predicted.
            self._damping = max(
                4 * self._damping, 0.3 * predicted / (damping_scale * float(step.d @ step.d))
            )
            region.shrink(here.x, step.d, 0.5 if ratio > -1 else 0.25)
        return None

    def _tried(
        self, model: QuadraticModel, bounds: StepBounds, step: SqpStep, predicted: float
    ) -> Trial:
        """The point after the step, or after its correction if that is needed and better."""
        search = self.search
        here = search.here
        trial = search.take(here, step.d)
        if not (search.options.corrections and -np.inf < self._decrease(trial) < predicted / 4):
            return trial
        # Without a correction, a slow descent would creep along its curved valley.
        corrected = correction(model, bounds, step, trial.g - here.g, by_qp=self._second_order)
        if corrected is None or largest(corrected.d - step.d) <= 1e-12 * largest(step.d):
            return trial
        search.record.events["corrections"] += 1
        return max(trial, search.take(here, corrected.d), key=self._decrease)

    def _accept(self, trial: Trial, step: SqpStep, ratio: float, damping: float) -> None:
        search = self.search
        here = search.here
        if ratio >= 0.5:
            search.region.widen(here.x, step.d)
            self._damping /= 5
        elif ratio < 0.1:
            search.region.shrink(here.x, step.d)
        self._last = step
        slow = self._violation(trial) > 0.9 * self._violation(here)
        # Second derivatives help only if they are convex. A shift makes the step shorter still.
        self._second_order = slow and not (self._second_order and step.shift > damping)
        search.move(trial, SqpStep(step.d, 0 * step.multipliers, np.sign(step.activity)))
