"""What keeps steps short enough for the model to be believed: a trust region, and a damping.

The region bounds each entry of the step. Where the model is nearly flat, that alone sends every
variable to one of its bounds, and the ragged step follows a curved valley badly. The damping μ adds
μ/2 |d|² to the model, as Levenberg and Marquardt do, which gives a smooth step of the same length.
"""

from __future__ import annotations

import numpy as np

from ocp_ext.arrays import Array, largest

_SMALLEST = 1e-14  # a step this short is lost in the rounding of a scaled variable
# A good step divides the damping by at least this. More makes it swing between extremes.
_DAMPING_DECAY = 4.0
# A damping below this share of the typical curvature is dropped, for Newton's rate of convergence.
_NEGLIGIBLE_DAMPING = 1e-6


class TrustRegion:
    """If `relative`, a variable larger than one may move in proportion to its size."""

    def __init__(self, radius: float, *, relative: bool) -> None:
        self.radius = radius
        self._relative = relative

    def sizes(self, x: Array) -> Array:
        """What each variable's move is measured against."""
        return np.maximum(np.abs(x), 1.0) if self._relative else np.ones(len(x))

    def widths(self, x: Array) -> Array:
        """How far each variable may move from `x`."""
        return self.radius * self.sizes(x)

    def length(self, x: Array, d: Array) -> float:
        """The least radius that would allow the step `d` from `x`."""
        return largest(d / self.sizes(x))

    def shrink(self, x: Array, d: Array, factor: float = 0.5) -> None:
        """Make it exclude the step `d` from `x`."""
        self.radius = factor * min(self.radius, self.length(x, d))

    def widen(self, x: Array, d: Array) -> None:
        """After a good step: leave room for one twice as long."""
        self.radius = max(self.radius, 2 * self.length(x, d))

    def reopen(self, least: float) -> None:
        """Make the radius at least `least`."""
        self.radius = max(self.radius, least)

    @property
    def collapsed(self) -> bool:
        """Whether it is too small for any step."""
        return self.radius < _SMALLEST


class Damping:
    """The multiple `value` of the identity that is added to the Hessian. It starts at zero."""

    def __init__(self) -> None:
        self.value = 0.0

    def shorten(self, stiffness: float, factor: float) -> None:
        """Add what multiplies a step by about `factor`, if the model has this `stiffness`."""
        self.value += stiffness * (1 / factor - 1)

    def relax(self, error_ratio: float, typical_curvature: float) -> None:
        """Allow a longer step, after a good one that multiplied the KKT error by `error_ratio`."""
        # Near a solution it must vanish faster than the error, or convergence would be linear.
        self.value *= min(1 / _DAMPING_DECAY, error_ratio**2)
        if self.value < _NEGLIGIBLE_DAMPING * typical_curvature:
            self.value = 0.0
