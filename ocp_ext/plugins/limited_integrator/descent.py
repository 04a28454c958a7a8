"""What both modes share: the current point, its record, and the reasons to stop."""

from __future__ import annotations

import numpy as np

from ocp_ext.arrays import NO_BOUND, Array, largest
from ocp_ext.nlp.blackbox.function import ROUNDING
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Task
from ocp_ext.plugins.limited_integrator.bounded import BoundedProblem
from ocp_ext.plugins.limited_integrator.hessians import HessianSource
from ocp_ext.plugins.limited_integrator.path import PathRecorder

# An objective gathers the rounding of its many operations.
_OBJECTIVE_ROUNDING = 16 * ROUNDING
# A difference of two values of a black box is trusted beyond this many times its noise.
_NOISE_MARGIN = 4


class Descent:
    """One run on the scaled problem. It begins by reporting the start.

    Attributes:
        x: The iterate.
        f: The objective there.
        gradient: Its gradient.
        point: The iterate with its multipliers.
        error: Its KKT error.
        remarks: Sentences for the solution's message.
        scale: Below one for an objective so flat that the plain tolerance would pass any point.
        rounding: The relative error of f, black boxes aside.
        longest_step: The most virtual time that one step adds to the path.
    """

    def __init__(
        self, task: Task, problem: BoundedProblem, hessians: HessianSource, recorder: PathRecorder
    ) -> None:
        self.problem = problem
        self.hessians = hessians
        self.recorder = recorder
        self.monitor = task.monitor
        self.tol = task.tol
        self.remarks: list[str] = []
        self.scale = 1.0
        self.longest_step = np.inf
        self.rounding = _OBJECTIVE_ROUNDING
        self._black_boxes = [box for part in problem.evaluator.nlp.compiled for box in part.boxes]
        self.move(problem.clip(task.start.x), 0.0)
        self._unbounded_objective = -NO_BOUND * max(abs(self.f), 1.0)

    def move(self, x: Array, duration: float) -> None:
        """Take `x` as the next iterate, so much virtual time later."""
        problem = self.problem
        self.x = x
        self.f = problem.value(x)
        self.gradient = problem.gradient(x)
        self.point = problem.point(x)
        self.error = self.monitor.report(problem.evaluator, self.point).error
        self.recorder.add(min(duration, self.longest_step), x, self.f)

    @property
    def noise(self) -> float:
        """The change in f that cannot be told from rounding, or from a black box's noise."""
        session = self.problem.evaluator.counters.boxes
        noises = [_NOISE_MARGIN * session.noise(box) for box in self._black_boxes]
        return max([self.rounding, *noises]) * max(abs(self.f), self.scale)

    @property
    def stationary(self) -> bool:
        """Whether the projected gradient is small, and not merely because `x` is far out."""
        if self.error > self.tol * self.scale:
            return False
        leverage = largest(self.problem.projected(self.x, self.gradient) * self.x)
        return bool(leverage <= np.sqrt(self.tol) * max(abs(self.f), 1.0))

    @property
    def stop(self) -> Status | None:
        """A reason to stop short of a minimum."""
        fallen = self.f < self._unbounded_objective
        if (fallen or largest(self.x) >= NO_BOUND) and self.monitor.iterations:
            heading = -np.sign(self.gradient)
            open_ended = np.where(heading > 0, self.problem.upper, -self.problem.lower) >= NO_BOUND
            # Either f is past all reason, or a variable is, and is still on its way out.
            leaving = heading * self.x >= (1.0 if fallen else NO_BOUND)
            if (open_ended & leaving).any():
                return Status.UNBOUNDED
        return self.monitor.limit
