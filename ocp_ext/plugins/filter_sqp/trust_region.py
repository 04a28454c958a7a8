"""A box around the iterate, within which the model is believed."""

from __future__ import annotations

import numpy as np

from ocp_ext.arrays import Array, largest

_SMALLEST = 1e-14


class TrustRegion:
    """If `relative`, a variable larger than one may move in proportion to its size."""

    def __init__(self, radius: float, *, relative: bool) -> None:
        self.radius, self._relative = radius, relative

    def units(self, x: Array) -> Array:
        return np.maximum(np.abs(x), 1.0) if self._relative else np.ones(len(x))

    def widths(self, x: Array) -> Array:
        return self.radius * self.units(x)

    def length(self, x: Array, d: Array) -> float:
        return largest(d / self.units(x))

    def shrink(self, x: Array, d: Array, factor: float = 0.5) -> None:
        """Make it exclude the step `d` from `x`."""
        self.radius = factor * min(self.radius, self.length(x, d))

    def widen(self, x: Array, d: Array) -> None:
        """After a good step: leave room for one twice as long."""
        self.radius = max(self.radius, 2 * self.length(x, d))

    def reopen(self, least: float) -> None:
        self.radius = max(self.radius, least)

    @property
    def collapsed(self) -> bool:
        return self.radius < _SMALLEST
