"""What both modes share: the current point, its record, and the reasons to stop."""

from __future__ import annotations

import numpy as np

from ocp_ext.arrays import NO_BOUND, Array, largest
from ocp_ext.nlp.blackbox.function import ROUNDING
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Task
from ocp_ext.plugins.limited_integrator.box import BoxProblem
from ocp_ext.plugins.limited_integrator.hessians import Hessians
from ocp_ext.plugins.limited_integrator.path import Recorder


class Descent:
    """One run, in scaled units. It begins by reporting the start.

    Attributes:
        scale: Below one for an objective so flat that the plain tolerance would pass any point.
        rounding: The relative error of f, black boxes aside.
        longest: The most virtual time that one step adds to the path.
    """

    def __init__(self, task: Task, box: BoxProblem, hessians: Hessians, recorder: Recorder) -> None:
        self.box, self.hessians, self.recorder = box, hessians, recorder
        self.monitor, self.tol = task.monitor, task.tol
        self.remarks: list[str] = []
        self.scale, self.longest = 1.0, np.inf
        self.rounding = 16 * ROUNDING
        self._boxes = [black for part in box.evaluator.nlp.compiled for black in part.boxes]
        self.move(box.clip(task.start.x), 0.0)
        self._endless_fall = -NO_BOUND * max(abs(self.f), 1.0)

    def move(self, x: Array, duration: float) -> None:
        """Take `x` as the next iterate, so much virtual time later."""
        box = self.box
        self.x, self.f, self.gradient = x, box.value(x), box.gradient(x)
        self.point = box.point(x)
        self.error = self.monitor.report(box.evaluator, self.point).error
        self.recorder.add(min(duration, self.longest), x, self.f)

    @property
    def noise(self) -> float:
        """Changes in f below this cannot be told from rounding, or from a black box's noise."""
        noises = [4 * self.box.evaluator.counters.boxes.noise(black) for black in self._boxes]
        return max([self.rounding, *noises]) * max(abs(self.f), self.scale)

    @property
    def stationary(self) -> bool:
        """Whether the projected gradient is small, and not merely because `x` is far out."""
        if self.error > self.tol * self.scale:
            return False
        leverage = largest(self.box.projected(self.x, self.gradient) * self.x)
        return bool(leverage <= np.sqrt(self.tol) * max(abs(self.f), 1.0))

    @property
    def stop(self) -> Status | None:
        """A reason to stop short of a minimum."""
        fallen = self.f < self._endless_fall
        if (fallen or largest(self.x) >= NO_BOUND) and self.monitor.iterations:
            heading = -np.sign(self.gradient)
            open_ended = np.where(heading > 0, self.box.upper, -self.box.lower) >= NO_BOUND
            # Either f is past all reason, or a variable is, and is still on its way out.
            leaving = heading * self.x >= (1.0 if fallen else NO_BOUND)
            if (open_ended & leaving).any():
                return Status.UNBOUNDED
        return self.monitor.limit
