"""Stops IPOPT where rounding or noise keeps it from passing its own test."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ocp_ext.nlp.blackbox.function import ROUNDING
from ocp_ext.nlp.optimality import NEARLY_FEASIBLE, TOL_FACTOR
from ocp_ext.nlp.problem import Point
from ocp_ext.plugins.base import Task


@dataclass(frozen=True)
class _Settings:
    # An iterate makes progress if it brings the least KKT error down to this share.
    progress: float = 0.8
    # Iterations without progress that are allowed once a point passes our check.
    patience_if_passing: int = 5
    # The same, where the error is down at the noise of finite differences.
    patience_in_noise: int = 200
    # An error this many times `tol`, after a point that passed, means that a flat start is left.
    leaving_flat_start: float = 1e3


_SETTINGS = _Settings()


class StagnationCallback:
    """Reports each of IPOPT's iterates to the monitor, and returns whether to stop.

    Attributes:
        point: The iterate that last made progress.
    """

    def __init__(self, task: Task, *, stop_if_passing: bool) -> None:
        self.point = task.start
        self._task = task
        self._stop_if_passing = stop_if_passing
        noise = max((view.jacobian_error for view in task.evaluator.elements), default=ROUNDING)
        self._noise_level = max(NEARLY_FEASIBLE, noise) if noise > ROUNDING else 0.0
        self._error = math.inf
        self._waited = 0
        self._lowest_objective = math.inf  # since the first point that passed

    @property
    def passes(self) -> bool:
        """Whether `point` passes our check."""
        return bool(self._error <= TOL_FACTOR * self._task.tol)

    def __call__(self, point: Point) -> bool:
        task = self._task
        now = task.monitor.report(task.evaluator, point)
        if task.monitor.stop_requested:
            return True
        self._waited += 1
        # A flat start can look optimal. Moving away from it, or downhill, is progress too.
        downhill = now.f < self._lowest_objective - TOL_FACTOR * task.tol * min(abs(now.f), 1.0)
        leaving = downhill or now.error > _SETTINGS.leaving_flat_start * task.tol
        if now.error < _SETTINGS.progress * self._error or (self.passes and leaving):
            self.point = point
            self._error = now.error
            self._waited = 0
        if self.passes or self._lowest_objective < math.inf:
            self._lowest_objective = min(self._lowest_objective, now.f)
        if self.passes:
            return self._stop_if_passing and self._waited >= _SETTINGS.patience_if_passing
        return self._error < self._noise_level and self._waited >= _SETTINGS.patience_in_noise
