"""The trust region: bounds on the step, within which the model is believed."""

from __future__ import annotations

import numpy as np

from ocp_ext.arrays import Array, largest

_SMALLEST = 1e-14  # a step this short is lost in the rounding of a scaled variable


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
