"""A trust-region descent on the violation, in which the subproblem's rows are elastic."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.plugins.filter_sqp.acceptance import ARMIJO
from ocp_ext.plugins.filter_sqp.filter import Trial
from ocp_ext.plugins.filter_sqp.model import Limits, Penalty, Quadratic, Step, penalised
from ocp_ext.plugins.filter_sqp.search import Search
from ocp_ext.plugins.filter_sqp.subproblem import correction, solve_subproblem

_WEIGHT_CUTS = 4  # the objective's weight is divided by ten this often before it is dropped
# It has stalled when this many steps have not lowered the violation by this share.
_WINDOW, _PROGRESS = 15, 0.05


class ElasticDescent:
    """Minimises `weight` × f plus a penalty on the rows.

    Steps are Levenberg and Marquardt's while those do well, and otherwise use the rows' curvature.
    """

    def __init__(self, search: Search, penalty: Penalty, weight: float) -> None:
        self.search, self.penalty = search, penalty
        self._curvature = search.options._curvature(search.evaluator)
        size = largest(search.broken(search.here.g)) if penalty == "squared" else 1.0
        self._weight, self._cuts = weight * size, 0
        self._last = replace(search.last, multipliers=0 * search.last.multipliers, shift=0.0)
        self._second_order = False
        self._damping = 1e-2  # relative to the violation, for a step of one in every variable

    def run(self, is_done: Callable[[bool], bool]) -> bool:
        """Whether it ended as `is_done`, which is told if the linearised rows were met."""
        search, seen = self.search, []
        while not search.monitor.limit:
            seen.append(self._violation(search.here))
            slow = len(seen) > _WINDOW and seen[-1] > (1 - _PROGRESS) * seen[-1 - _WINDOW]
            compatible = None if slow else self._advance()
            if is_done(bool(compatible)):
                return True
            if compatible is None:
                if not self._weight:
                    break
                self._weight, seen = 0.0, []
                search.region.reopen(1e-2)
        return False

    def _violation(self, trial: Trial) -> float:
        return penalised(self.search.broken(trial.g), self.penalty)

    def _gain(self, trial: Trial) -> float:
        here = self.search.here
        if not np.isfinite(trial.h):
            return -np.inf
        return self._weight * (here.f - trial.f) + self._violation(here) - self._violation(trial)

    def _model(self) -> Quadratic:
        search, x = self.search, self.search.here.x
        hessian: Array | float = 0.0
        gradient, slopes = search.evaluator.derivatives(x)
        if self._weight or self._second_order:
            multipliers = self._last.multipliers[search.layout.n :] * self._second_order
            hessian = self._curvature.values(x, self._weight, multipliers)
        return Quadratic(search.layout, self._weight * gradient, slopes, hessian, search.checkpoint)

    def _advance(self) -> bool | None:
        """Take a step. Returns whether it met the linearised rows, or None if there is no step."""
        search, here, region = self.search, self.search.here, self.search.region
        model, guess, violation = self._model(), self._last, self._violation(here)
        unit = violation / (len(here.x) * largest(region.units(here.x)) ** 2)
        while not (region.collapsed or search.monitor.limit):
            limits, damping = search.limits(here, self.penalty), self._damping * unit
            step = solve_subproblem(
                model, limits, guess, damping=damping, thorough=self._second_order
            )
            if step is None:
                region.radius /= 10
                continue
            left = penalised(search.broken(here.g + model.products(step.d)[1]), self.penalty)
            promised, reach = violation - model.cost(limits, step.d), min(region.radius, 1.0)
            if self._weight and violation - left < max(promised / 2, 0.01 * reach * violation):
                self._cuts += 1  # the objective is holding the step back
                self._weight *= 0.1 if self._cuts <= _WEIGHT_CUTS else 0.0
                model = self._model()
                continue
            if promised <= (1e-9 * reach + 1e-14) * violation:
                return None
            trial, guess = (
                self._tried(model, limits, step, promised),
                search.without_region(here, step),
            )
            ratio = self._gain(trial) / promised
            if ratio >= ARMIJO and search.is_usable(trial):
                self._accept(trial, guess, ratio)
                return left <= (1e-2 if self.penalty == "squared" else 1e-6) * violation
            search.record.events["rejections"] += 1
            # Enough damping to take back a good part of what this step promised.
            self._damping = max(4 * self._damping, 0.3 * promised / (unit * float(step.d @ step.d)))
            region.shrink(here.x, step.d, 0.5 if ratio > -1 else 0.25)
        return None

    def _tried(self, model: Quadratic, limits: Limits, step: Step, promised: float) -> Trial:
        """The point after the step, or after its correction if that is needed and better."""
        search, here = self.search, self.search.here
        trial = search.take(here, step.d)
        if not (search.options.corrections and -np.inf < self._gain(trial) < promised / 4):
            return trial
        # Without a correction, a slow descent would creep along its curved valley.
        bent = correction(model, limits, step, trial.g - here.g, by_qp=self._second_order)
        if bent is None or largest(bent.d - step.d) <= 1e-12 * largest(step.d):
            return trial
        search.record.events["corrections"] += 1
        return max(trial, search.take(here, bent.d), key=self._gain)

    def _accept(self, trial: Trial, step: Step, ratio: float) -> None:
        search, here = self.search, self.search.here
        if ratio >= 0.5:
            search.region.widen(here.x, step.d)
            self._damping /= 5
        elif ratio < 0.1:
            search.region.shrink(here.x, step.d)
        self._last = step
        self._second_order = self._violation(trial) > 0.9 * self._violation(here)
        search.move(trial, Step(step.d, 0 * step.multipliers, np.sign(step.states)))
