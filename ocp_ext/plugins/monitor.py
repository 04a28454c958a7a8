"""Records a solve: its iterates, its attempts, its best point, and what is left of its limits."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from ocp_ext.modeling.mesh import Mesh
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.optimality import NEARLY_FEASIBLE, KktResiduals, kkt_residuals
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.status import Status
from ocp_ext.solution.records import Attempt, Iterate

__all__ = ["NEARLY_FEASIBLE", "Monitor", "Observer", "rank"]

_log = logging.getLogger("ocp_ext")


def rank(residuals: KktResiduals) -> tuple[float, float]:
    """Sorts the best point first: by violation, or by objective if nearly feasible."""
    f = math.inf if math.isnan(residuals.f) else residuals.f
    return max(residuals.violation, NEARLY_FEASIBLE), f


class Observer:
    """Is told of a run's progress, and may ask for the run to stop. This one never does."""

    wants_stop = False

    def on_iterate(self, evaluator: Evaluator, point: Point, residuals: KktResiduals) -> None:
        """The plugin has reported an iterate."""

    def on_hidden_iteration(self) -> None:
        """The plugin has made an iteration whose point it cannot report."""


class Monitor:
    """A plugin reports its start and then each iterate here, and stops once `limit` is set.

    The monitor only records. The driver decides what follows from the records, through `observer`.

    Attributes:
        iterations: Over all attempts. A plugin adds those that it makes between reports.
        errors: The scaled KKT error of each iterate since the last `restart`.
        best: The best point since the last `new_start`, scaled, with its residuals.
        notes: A plugin's own records, which it keeps when the driver resumes its run.
    """

    def __init__(
        self,
        max_iter: int,
        time_limit: float | None = None,
        progress: Callable[[Iterate], object] | None = None,
        on_point: Callable[[Evaluator, Point], object] | None = None,
    ) -> None:
        self.max_iter = max_iter
        self.observer = Observer()
        self.history: list[Iterate] = []
        self.attempts: list[Attempt] = []
        self.iterations = 0
        self._progress = progress
        self._on_point = on_point
        self._stopped_by_caller = False
        self._started = time.perf_counter()
        self._time_limit = math.inf if time_limit is None else time_limit
        self._open_attempt: Attempt | None = None  # with the counts at its beginning
        self.errors: list[float] = []
        self.best: tuple[KktResiduals, Point] | None = None
        self.notes: dict[Any, Any] = {}
        self._iterations_before_start = 0
        self._starting = True

    @property
    def seconds_left(self) -> float:
        """Until the time limit."""
        return self._time_limit - self._elapsed

    @property
    def _elapsed(self) -> float:
        return time.perf_counter() - self._started

    @property
    def limit(self) -> Status | None:
        """Why the plugin must stop now, or None. `STALLED` means that a stop is asked for."""
        if self.iterations >= self.max_iter:
            return Status.MAX_ITERATIONS
        if self.seconds_left <= 0:
            return Status.TIME_LIMIT
        return Status.STALLED if self.stop_requested else None

    @property
    def stop_requested(self) -> bool:
        """Whether the observer wants this run to end, or the caller the whole solve."""
        return self.observer.wants_stop or self._stopped_by_caller

    @property
    def is_resumed(self) -> bool:
        """Whether any iteration has been made since the last `new_start`."""
        return self.iterations > self._iterations_before_start

    def report(self, evaluator: Evaluator, point: Point) -> KktResiduals:
        """Measure and record an iterate.

        Args:
            evaluator: The task's evaluator.
            point: The scaled iterate. Its arrays are kept, and must not change afterwards.

        Returns:
            Its KKT residuals. `error` is the largest of them.
        """
        residuals = kkt_residuals(evaluator, point)
        if self.best is None or rank(residuals) < rank(self.best[0]):
            self.best = residuals, point
        self.errors.append(residuals.error)
        objective = evaluator.user_objective(residuals.f)
        self.record(objective, residuals.user_violation, residuals.optimality)
        if self._on_point is not None and self._on_point(evaluator, point):
            self._stopped_by_caller = True
        self.observer.on_iterate(evaluator, point, residuals)
        return residuals

    def record(self, objective: float, violation: float, optimality: float) -> None:
        """Record an iterate that the plugin has measured itself."""
        if not self._starting:
            self.iterations += 1
        self._starting = False
        iterate = Iterate(
            self.iterations, float(objective), float(violation), float(optimality), self._elapsed
        )
        self.history.append(iterate)
        _log.debug("%s", iterate)
        if self._progress is not None:
            self._progress(iterate)

    def restart(self, reason: str | None = None, ended: Status = Status.STALLED) -> None:
        """Take the next report as a starting point, and not as an iteration.

        Args:
            reason: Why the plugin runs again. With it, the new run is an attempt of its own.
            ended: How the run before ended.
        """
        self._starting = True
        self.errors = []
        if reason is not None and (attempt := self._open_attempt) is not None:
            self.end_attempt(ended)
            self.begin_attempt(reason, attempt.plugin, attempt.mesh)

    def new_start(self) -> None:
        """Forget the best point and the plugin's notes, which may belong to another mesh."""
        self.best = None
        self.notes = {}
        self._iterations_before_start = self.iterations

    def change_scaling(self, old: Evaluator, new: Evaluator) -> None:
        """Express the best point in the scale factors of `new`."""
        if self.best is not None:
            point = new.to_solver(old.to_user(self.best[1]))
            self.best = kkt_residuals(new, point), point

    def begin_attempt(
        self, reason: str, plugin: str, mesh: Mesh | Mapping[str, Mesh] | None = None
    ) -> None:
        """Open the next entry of `attempts`, and log it."""
        _log.info("Attempt %d, by %s: %s", len(self.attempts) + 1, plugin, reason)
        self._open_attempt = Attempt(
            reason, plugin, mesh, Status.ERROR, self.iterations, self._elapsed
        )
        self.restart()

    def end_attempt(self, status: Status) -> None:
        """Close the open entry of `attempts`, if there is one, and log it."""
        if self._open_attempt is None:
            return
        attempt = replace(
            self._open_attempt,
            status=status,
            iterations=self.iterations - self._open_attempt.iterations,
            seconds=self._elapsed - self._open_attempt.seconds,
        )
        self.attempts.append(attempt)
        self._open_attempt = None
        _log.info(
            "Attempt %d ended with %s after %d iterations and %.3g s",
            len(self.attempts),
            status.name,
            attempt.iterations,
            attempt.seconds,
        )
