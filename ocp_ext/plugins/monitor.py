"""Watches a solve: its history, its limits, its best point and its progress display."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

from ocp_ext.arrays import Array, largest
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.optimality import KktResiduals, kkt_residuals
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.scaling import RESCALE_RATIO, Scaling
from ocp_ext.nlp.status import Status
from ocp_ext.solution.records import Iterate

# Below this scaled violation, the objective decides which of two points is better.
NEARLY_FEASIBLE = 1e-4
# Forward differences give way to central ones within this factor of their own error.
_SHARPEN_WITHIN = 1e3
_PERSISTENCE = 4  # iterates


def rank(residuals: KktResiduals) -> tuple[float, float]:
    """Orders points from best to worst."""
    f = math.inf if math.isnan(residuals.f) else residuals.f
    return max(residuals.violation, NEARLY_FEASIBLE), f


class Monitor:
    """A plugin reports its start, and then each iterate, and stops once `limit` is set.

    Work between reports that counts as iterations is added to `iterations`.
    """

    def __init__(
        self,
        max_iter: int,
        time_limit: float | None = None,
        progress: Callable[[Iterate], object] | None = None,
    ) -> None:
        self.max_iter, self._progress = max_iter, progress
        self._started = time.perf_counter()
        self._time_limit = math.inf if time_limit is None else time_limit
        self.history: list[Iterate] = []
        self.iterations = 0
        self.best: tuple[KktResiduals, Point] | None = None
        self.notes: dict[Any, Any] = {}  # a plugin's own records, which outlast a resumed run
        self.most_growth = math.inf  # a scaled iterate beyond this asks the program for new units
        self.outgrown: tuple[Array, Scaling] | None = None  # that iterate, unscaled, and those
        self.restart()

    def restart(self) -> None:
        """The next report is a starting point, and no iteration."""
        self._starting = True
        self.errors: list[float] = []  # scaled, since the last start
        self._sizes: list[float] = []

    @property
    def seconds_left(self) -> float:
        return float(self._time_limit - (time.perf_counter() - self._started))

    @property
    def limit(self) -> Status | None:
        """The limit that has been reached, if any. Outgrown units are one."""
        if self.iterations >= self.max_iter:
            return Status.MAX_ITERATIONS
        if self.seconds_left <= 0:
            return Status.TIME_LIMIT
        return Status.STALLED if self.outgrown else None

    def report(self, evaluator: Evaluator, point: Point) -> KktResiduals:
        """Measure and record an iterate. Its arrays are kept, and must not change afterwards."""
        residuals = kkt_residuals(evaluator, point)
        if self.best is None or rank(residuals) < rank(self.best[0]):
            self.best = residuals, point
        self.errors.append(residuals.error)
        boxed = [view.jacobian_error for view in evaluator.elements if view.part.boxes]
        if boxed and residuals.error < _SHARPEN_WITHIN * max(boxed):
            evaluator.use_central_differences()
        objective = evaluator.user_objective(residuals.f)
        self.record(objective, residuals.user_violation, residuals.optimality)
        self._sizes.append(largest(point.x))
        if self._has_grown() and residuals.error < math.inf:
            self.look_for_units(evaluator, point.x)
        return residuals

    def _has_grown(self) -> bool:
        """From the start or for some iterates, and not on the way back, as after one wild step."""
        sizes = self._sizes[-_PERSISTENCE:]
        return min(sizes) > self.most_growth and sizes[-1] > 0.9 * sizes[0]

    def look_for_units(self, evaluator: Evaluator, x: Array) -> None:
        """Set `outgrown` if the program has much larger units for `x`, and there is time."""
        if self.limit:
            return
        old, new = evaluator.scaling.variables, evaluator.nlp.rescaling(evaluator, x)
        if new is not None and largest(new.variables / old) > RESCALE_RATIO:
            self.outgrown = x * old, new
        else:
            self.most_growth = RESCALE_RATIO * largest(x)

    def change_scaling(self, old: Evaluator, new: Evaluator) -> None:
        """Keep the best point, now in the units of `new`."""
        if self.best is not None:
            point = new.to_solver(old.to_user(self.best[1]))
            self.best = kkt_residuals(new, point), point

    def record(self, objective: float, violation: float, optimality: float) -> None:
        """Record an iterate that the plugin has measured itself."""
        self.iterations += not self._starting
        self._starting = False
        elapsed = time.perf_counter() - self._started
        self.history.append(
            Iterate(self.iterations, float(objective), float(violation), float(optimality), elapsed)
        )
        if self._progress is not None:
            self._progress(self.history[-1])
