"""The way that the variables took, in the user's units."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array
from ocp_ext.nlp.evaluator import Evaluator

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NUMBERS = 4_000_000  # 32 MB; beyond this, points are thinned out
_MOST_NAMED = 8  # more names would not fit in a legend


@dataclass(frozen=True, eq=False)
class FlowPath:
    """The variables over virtual time.

    Attributes:
        tau: The virtual times. Those of steady-state steps are only a rough guide to the flow's.
        x: A row for each time, within the bounds.
        objective: With the user's sign.
        names: The variables' names, if there are few.
    """

    tau: Array
    x: Array
    objective: Array
    names: tuple[str, ...] = ()

    def __call__(self, tau: ArrayLike) -> Array:
        """The variables at any times: a monotone cubic between the points, at rest after them.

        Args:
            tau: A virtual time, or an array of them.

        Returns:
            The variables, along a last axis.
        """
        from scipy.interpolate import PchipInterpolator

        times = np.clip(np.asarray(tau, dtype=float), self.tau[0], self.tau[-1])
        if len(self.tau) == 1:
            return np.tile(self.x[0], (*times.shape, 1))
        return np.asarray(PchipInterpolator(self.tau, self.x)(times))

    def _figure(self) -> Any:  # `load` evaluates these annotations, without Matplotlib
        from ocp_ext.report.flow_plots import path_figure

        return path_figure(self.tau, self.x, self.objective, self.names)

    def plot(self, file: str | PathLike[str] | None = None) -> Figure:
        """Draw the variables and the objective over virtual time.

        Args:
            file: Where to save the figure, if it is to be saved.

        Returns:
            The Matplotlib figure.
        """
        from ocp_ext.report.plots import finish

        return finish(self._figure(), file)


class PathRecorder:
    """Collects a path in bounded memory. The first and last points are always kept."""

    def __init__(self, evaluator: Evaluator, earlier: FlowPath | None = None) -> None:
        self._evaluator = evaluator
        self._capacity = max(_MOST_NUMBERS // evaluator.n, 4)
        self._points: list[tuple[float, Array, float]] = []
        if earlier is not None:
            self._points = list(zip(earlier.tau, earlier.x, earlier.objective, strict=True))
        self._stride = 1
        self._count = 0

    @property
    def tau(self) -> float:
        """The virtual time of the last point."""
        return self._points[-1][0] if self._points else 0.0

    def add(self, duration: float, x: Array, f: float) -> None:
        """Add a point, so much later than the last. One that takes no time adds nothing."""
        if self._points and not duration:
            return
        evaluator = self._evaluator
        tau = max(self.tau + duration, float(np.nextafter(self.tau, np.inf))) if duration else 0.0
        # Between every stride-th point, the latest replaces the one before. A full record is
        # halved, and its stride doubled.
        if self._count % self._stride and len(self._points) > 1:
            self._points.pop()
        self._count += 1
        if len(self._points) >= self._capacity:
            self._points = self._points[::2]
            self._stride = 2 * self._stride
        self._points.append((tau, x * evaluator.scaling.variables, evaluator.user_objective(f)))

    def path(self) -> FlowPath:
        """The points so far."""
        nlp = self._evaluator.nlp
        names = map(nlp.variable_name, range(nlp.n)) if nlp.n <= _MOST_NAMED else ()
        tau, x, objective = map(np.array, zip(*self._points, strict=True))
        return FlowPath(tau, x, objective, tuple(names))
